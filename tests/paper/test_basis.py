"""Algorithms 1 and 2, the operators of section 2, and the theory behind them."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg
from jax.test_util import check_grads
from series import noise

import jaxslra
from jaxslra.model.glrr import apply_relation, spread_relation
from jaxslra.paper.circulant import circulant
from jaxslra.paper.horner import horner

pytestmark = [pytest.mark.optimised, pytest.mark.slow]

CUBIC_ROOT = [1.0, -3, 3, -1]
GLRRS = np.array(
    [CUBIC_ROOT, [0.3, -1, 0.5, 0.9], [0, 1, -1, 0], [0, 0, 2, 0], [1, -1, -1, 1], [1, 0, 0, -1]]
)


def dense_relation(glrr, n):
    return np.array([np.pad(glrr, (i, n - len(glrr) - i)) for i in range(n - len(glrr) + 1)])


def distance(basis, expected):
    """The sine of the largest angle between two spans, the first orthonormal."""
    expected = np.linalg.qr(expected)[0]
    return np.linalg.norm(expected - basis @ (basis.T @ expected), 2)


@pytest.mark.quick
def test_operators_equal_their_matrices():
    x, a = noise((2, 9)), GLRRS[1]
    np.testing.assert_array_equal(jaxslra.hankel(x, 4)[1], scipy.linalg.hankel(x[1, :4], x[1, 3:]))
    np.testing.assert_allclose(apply_relation(a, x), x @ dense_relation(a, 9).T)
    np.testing.assert_allclose(spread_relation(a, x[:, :6]), x[:, :6] @ dense_relation(a, 9))


@pytest.mark.quick
def test_compensated_horner_under_jit_matches_mpmath():
    coefs = np.poly([1.0] * 5)[::-1] * (0.3 + 0.7j)
    z = np.exp(1j * np.linspace(2e-3, 4e-3, 40))
    with mpmath.workdps(60):
        exact = np.array(
            [
                complex(sum(mpmath.mpc(c) * mpmath.mpc(v) ** k for k, c in enumerate(coefs)))
                for v in z
            ]
        )
    plain, careful = (jax.jit(horner, static_argnums=2)(coefs, z, c) for c in (False, True))
    assert np.abs(careful / exact - 1).max() < 1e-15 < 1e-4 < np.abs(plain / exact - 1).max()


@pytest.mark.parametrize(
    ("n", "compensated"), [(4, True), pytest.param(37, True, marks=pytest.mark.quick), (36, False)]
)
def test_basis_is_the_null_space(n, compensated):
    for glrr, basis in zip(GLRRS, np.asarray(jaxslra.basis(GLRRS, n, compensated)), strict=True):
        np.testing.assert_allclose(basis.T @ basis, np.eye(3), atol=1e-13)
        assert distance(basis, scipy.linalg.null_space(dense_relation(glrr, n))) < 1e-11


def test_tangent_basis_is_the_null_space_of_the_square():
    for glrr, basis in zip(GLRRS, np.asarray(jaxslra.tangent_basis(GLRRS, 23)), strict=True):
        np.testing.assert_allclose(basis.T @ basis, np.eye(6), atol=1e-13)
        assert (
            distance(basis, scipy.linalg.null_space(dense_relation(np.convolve(glrr, glrr), 23)))
            < 1e-9
        )


def test_long_polynomial_bases():
    n = 10_007
    legendre = np.polynomial.legendre.legvander(np.linspace(-1, 1, n), 5)
    assert distance(jaxslra.basis(CUBIC_ROOT, n), legendre[:, :3]) < 1e-11
    assert distance(jaxslra.tangent_basis(CUBIC_ROOT, n), legendre) < 1e-8


def test_a_hopeless_basis_is_reported():
    with pytest.raises(np.linalg.LinAlgError, match="cluster"):
        jaxslra.basis(np.poly([1.0] * 6), 5000, compensated=False)


def test_bases_are_smooth_in_the_glrr():
    check_grads(
        jax.jit(lambda a: jaxslra.tangent_basis(a, 12)), (jnp.array(GLRRS[1]),), 1, eps=1e-6
    )


def test_theorem_4_1_the_smallest_eigenvalue_falls_as_n_to_the_minus_t():
    glrrs = [np.poly([1.0] * t + [0.5] * (3 - t))[::-1] for t in (1, 2, 3)]
    short, long = (
        np.abs(jax.jit(jax.vmap(lambda a, n=n: circulant(a, n, True).eigenvalues))(np.array(glrrs)))
        for n in (200, 2000)
    )
    np.testing.assert_allclose(np.log10(short.min(1) / long.min(1)), [1, 2, 3], atol=0.01)
    np.testing.assert_allclose(short.max(1), long.max(1), rtol=0.01)
    # The best rotation puts a triple root midway between two nodes.
    np.testing.assert_allclose(long[2].min(), (np.pi / 2000) ** 3, rtol=1e-3)


@pytest.mark.quick
@pytest.mark.parametrize(
    "terms", [[(0, 0.2)], [(2, 0.0)], [(1, 0.5), (0, 0.1)], [(1, 0.3), (1, 0.0), (0, 0.15)]]
)
def test_rank_formula_of_the_appendix(terms):
    t = np.arange(40)
    s = sum((1 + t / 20) ** m * np.exp(-0.01 * t) * np.sin(2 * np.pi * f * t + 1) for m, f in terms)
    expected = sum((m + 1) * (2 if 0 < f < 0.5 else 1) for m, f in terms)
    assert np.linalg.matrix_rank(jaxslra.hankel(s, 20), tol=1e-10) == expected
