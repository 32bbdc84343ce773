"""S_τ and its inverse."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from series import relative

import jaxslra

N, GLRR, BOUNDARY = 19, np.array([-0.8, 1.7, -1.9, 1.0]), np.array([0.5, -1.0, 2.0])


def dense_series(boundary, coefs, tau):
    glrr = jnp.insert(coefs, tau, -1.0)
    relation = jnp.stack([jnp.pad(glrr, (i, N - 4 - i)) for i in range(N - 3)])
    ends = jnp.eye(N)[np.r_[:tau, N - 3 + tau : N]]
    return jnp.linalg.solve(jnp.vstack([ends, relation]), jnp.pad(boundary, (0, N - 3)))


@pytest.mark.parametrize("tau", [0, pytest.param(1, marks=pytest.mark.quick), 2, 3])
def test_round_trip_jacobian_and_theorem_2_3(tau):
    coefs = np.delete(GLRR / -GLRR[tau], tau)
    s = jaxslra.parameterize(BOUNDARY, coefs, tau, N)
    assert relative(s, dense_series(BOUNDARY, coefs, tau)) < 1e-12
    np.testing.assert_allclose(jaxslra.coordinates(s, 3, tau), [BOUNDARY, coefs], atol=1e-11)

    def jacobian(function):
        return np.hstack(jax.jit(jax.jacrev(function, (0, 1)))(BOUNDARY, coefs))

    ours = jacobian(lambda b, c: jaxslra.parameterize(b, c, tau, N))
    assert relative(ours, jacobian(lambda b, c: dense_series(b, c, tau))) < 1e-10
    tangent = np.asarray(jaxslra.tangent_basis(GLRR, N))
    assert np.linalg.matrix_rank(ours) == 6
    assert relative(tangent @ (tangent.T @ ours), ours) < 1e-11


@pytest.mark.parametrize("tau", [1, 3])
def test_second_derivatives(tau):
    coefs = np.delete(GLRR / -GLRR[tau], tau)
    ours, dense = (
        jax.jit(jax.hessian(lambda c, f=f: jnp.sum(f(BOUNDARY, c, tau) ** 2)))(coefs)
        for f in (lambda *a: jaxslra.parameterize(*a, N), dense_series)
    )
    assert relative(ours, dense) < 1e-9


def test_coordinates_differentiate_under_vmap():
    s = jaxslra.parameterize([BOUNDARY, BOUNDARY[::-1]], -GLRR[:3], 3, N)
    check_grads(jax.jit(jax.vmap(lambda s: jaxslra.coordinates(s, 3, 1))), (s,), 1, eps=1e-6)


@pytest.mark.parametrize(("n", "turns"), [(N, 5), (5000, 1)])
def test_a_singular_chart_is_reported(n, turns):
    def series(turns):
        return jaxslra.parameterize(
            [1.0, 2.0], jnp.ones(2) / (2 * jnp.cos(turns * np.pi / (n - 1))), 1, n
        )

    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        series(turns)
    singular, regular = jax.vmap(series)(jnp.array([turns, turns + 0.5]))
    assert np.isnan(singular).all()
    np.testing.assert_allclose(regular[np.array([0, -1])], [1, 2])


@pytest.mark.quick
def test_bad_arguments():
    with pytest.raises(np.linalg.LinAlgError, match="rank below 3"):
        jaxslra.coordinates(np.cos(np.arange(N)), 3, 1)
    with pytest.raises(ValueError, match="`tau`"):
        jaxslra.parameterize(BOUNDARY, GLRR[:3], 4, N)
    with pytest.raises(ValueError, match="`boundary`"):
        jaxslra.parameterize(BOUNDARY[:2], GLRR[:3], 1, N)
