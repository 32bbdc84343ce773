"""Algorithms 3 to 6 and Lemma 3.3, against dense formulas and mpmath."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from dense_weights import BUILD, KINDS, dense_matrix, weight_values
from paper_example import GLRR as TRIPLE_ROOT
from paper_example import paper_example
from series import noise, relative

import jaxslra

pytestmark = pytest.mark.slow

N, GLRR = 21, np.array([0.4, -1.0, 0.3, 0.6])
METHODS = ["vp", "s-vp", "s-vp-h"]


def textbook(x, glrr, covariance, observed):
    """The constrained least-squares problem, by its dense optimality system."""
    q = jnp.tensordot(glrr, np.array([np.eye(N - 3, N, k) for k in range(4)]), 1)
    seen = np.flatnonzero(observed)
    block = np.ix_(seen, seen)
    w = jnp.zeros((N, N)).at[block].set(jnp.linalg.inv(covariance[block]))
    system = jnp.block([[w, q.T], [q, jnp.zeros((N - 3, N - 3))]])
    return jnp.linalg.solve(system, jnp.pad(w @ jnp.where(observed, x, 0), (0, N - 3)))[:N]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", METHODS)
def test_projection_and_derivatives_equal_the_dense_formula(method, kind):
    values, turn = weight_values(kind, N), weight_values(kind, N, seed=1) / 10
    covariance = lambda values: np.linalg.inv(dense_matrix(kind, values, N))  # noqa: E731
    # Richardson's extrapolation of the dense W⁻¹ along `turn`.
    slope = lambda h: (covariance(values + h * turn) - covariance(values - h * turn)) / (2 * h)  # noqa: E731
    dcovariance = (4 * slope(1e-3) - slope(2e-3)) / 3
    dx, dglrr, cotangent = noise(N, 1), noise(4, 2), noise(N, 3)

    @jax.jit
    def ours(x):
        def line(t):
            weights = BUILD[kind](values + t[2] * turn)
            return jaxslra.project(x + t[0] * dx, GLRR + t[1] * dglrr, weights, method)

        signal, pull = jax.vjp(line, jnp.zeros(3))
        coefs = np.delete(GLRR, 1)
        return (
            signal,
            pull(cotangent)[0],
            jaxslra.vpgn_jacobian(x, coefs, 1, BUILD[kind](values), method),
        )

    for gaps in [[]] if method == "vp" else [[], [0, 8, 9]]:
        observed = ~np.isin(np.arange(N), gaps)
        x = np.where(observed, noise(N), np.nan)

        def dense(t, glrr=GLRR, x=x, observed=observed):
            matrix = covariance(values) + t[2] * dcovariance
            return textbook(x + t[0] * dx, glrr + t[1] * dglrr, matrix, observed)

        signal, gradient, jacobian = ours(x)
        assert relative(signal, dense(np.zeros(3))) < 1e-9
        expected = cotangent @ jax.jacfwd(dense)(jnp.zeros(3))
        np.testing.assert_allclose(gradient, expected, rtol=1e-9, atol=1e-12)
        assert (
            relative(jacobian, np.delete(jax.jacfwd(dense, 1)(np.zeros(3), GLRR), 1, axis=1)) < 1e-9
        )


@pytest.mark.parametrize(
    ("method", "derivative"),
    [("vp", "analytic"), ("s-vp-h", "analytic"), ("vp", "autodiff"), ("s-vp-h", "autodiff")],
)
def test_second_derivatives(method, derivative):
    x, w, everything = noise(N), weight_values("diagonal", N), np.ones(N, bool)

    def hessian(function):
        def loss(p):
            return jnp.sum(function(x * (1 + p[4] * w), p[:4], w * jnp.exp(p[5] * x)) ** 3)

        return jax.jit(jax.hessian(loss))(np.r_[GLRR, 0, 0])

    ours = hessian(lambda x, a, w: jaxslra.project(x, a, w, method, derivative))
    assert (
        relative(ours, hessian(lambda x, a, w: textbook(x, a, jnp.diag(1 / w), everything))) < 1e-9
    )


def test_autodiff_bypasses_the_custom_rule():
    def rules(derivative):
        jaxpr = jax.make_jaxpr(lambda a: jaxslra.project(noise(N), a, derivative=derivative))(GLRR)
        return str(jaxpr).count("_project_directly")

    assert rules("analytic") > 0 == rules("autodiff")


@pytest.mark.optimised
def test_ill_conditioned_case_matches_mpmath():
    n = 600
    x, glrr = noise(n), np.poly([1, 0.999, 1.002])[::-1]

    def exact(glrr):
        columns = [[mpmath.mpf(i == k) for i in range(3)] for k in range(3)]
        for column in columns:
            while len(column) < n:
                column.append(-mpmath.fdot(glrr[:3], column[-3:]) / glrr[3])
        z = mpmath.matrix(columns).T
        return z * mpmath.lu_solve(z.T * z, z.T * mpmath.matrix(x))

    with mpmath.workdps(80):
        precise, h = [mpmath.mpf(-c / glrr[3]) for c in glrr], mpmath.mpf(10) ** -30
        signal = exact(precise)
        columns = [
            (exact([c + h * (j == k) for k, c in enumerate(precise)]) - signal) / h
            for j in range(3)
        ]
    assert relative(jaxslra.project(x, glrr), np.array(list(signal), float)) < 1e-11
    expected = np.array([list(column) for column in columns], float).T
    assert relative(jaxslra.vpgn_jacobian(x, -glrr[:3], 3), expected) < 1e-9


def error(n, method):
    x, answer = paper_example(n, degree=2)
    return np.linalg.norm(
        jax.jit(lambda x, a: jaxslra.project(x, a, method=method))(x, TRIPLE_ROOT) - answer
    )


@pytest.mark.optimised
def test_order_of_figure_1():
    assert error(200, "vp") < 1e-6
    assert np.isnan(error(5000, "vp"))
    plain, compensated = error(50_000, "s-vp"), error(50_000, "s-vp-h")
    assert compensated <= 1e-9 and 100 * compensated < plain < 1e-2


@pytest.mark.quick
@pytest.mark.optimised
def test_breakdowns_and_limits_are_reported():
    x = paper_example(5000, degree=2)[0]
    with pytest.raises(np.linalg.LinAlgError, match="s-vp-h"):
        jaxslra.project(x, TRIPLE_ROOT, method="vp")
    with pytest.raises(ValueError, match=r"2000 samples.*'s-vp' or 's-vp-h'"):
        jaxslra.project(x, TRIPLE_ROOT, jaxslra.ar_weights([0.5]), method="vp")
    with pytest.raises(ValueError, match="zero weight"):
        jaxslra.project(noise(N), GLRR, np.arange(N), method="vp")
    with pytest.raises(np.linalg.LinAlgError, match="do not determine"):
        jaxslra.project(noise(N), GLRR, 1.0 * (np.arange(N) < 2))
    with pytest.raises(np.linalg.LinAlgError, match="do not determine"):
        jaxslra.project(np.where(np.arange(100) < 70, np.nan, 1), [0.5, -1])
    with pytest.raises(ValueError, match="Did you mean 'autodiff'"):
        jaxslra.project(x, GLRR, derivative="autodif")


def test_leading_axes_broadcast_and_float32_is_kept():
    x, glrrs = noise((2, 1, N)).astype(np.float32), np.array([GLRR, TRIPLE_ROOT, GLRR[::-1]])
    result = jaxslra.project(x, glrrs)
    assert result.shape == (2, 3, N) and result.dtype == np.float32
    expected = textbook(x[1, 0].astype(float), glrrs[2], np.eye(N), np.ones(N, bool))
    np.testing.assert_allclose(result[1, 2], expected, atol=1e-6)
