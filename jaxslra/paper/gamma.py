"""Algorithm 5: solves with Γ(a) = Qᵀ(a) W⁻¹ Q(a), by Cholesky factorisation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxslra.backend import banded
from jaxslra.backend.linalg import inverse, pseudorandom
from jaxslra.backend.precision import EPS
from jaxslra.model.glrr import apply_relation, spread_relation, windows
from jaxslra.model.weights import BandedCovariance, Diagonal, Precision, Weights


class Gamma(NamedTuple):
    """Γ, factorised. It exists only if every sample is observed with positive weight."""

    weights: Weights
    factor: jax.Array  # the bands of its Cholesky factor, or the dense factor's inverse
    diagonal: jax.Array
    sound: jax.Array  # whether Γ exists and the factorisation went through

    def solve(self, v: jax.Array) -> jax.Array:
        """Γ⁻¹v along the last axis."""
        if isinstance(self.weights, Precision):
            return v @ self.factor.T @ self.factor
        return banded.solve_factored(self.factor, v)

    def resolved(self) -> jax.Array:
        """Whether the smallest eigenvalue stands above rounding, by inverse iteration.

        The factorisation often goes through well beyond that point, with meaningless results.
        """
        root, v = jnp.sqrt(self.diagonal), pseudorandom(len(self.diagonal), 1)[:, 0]
        for _ in range(2):
            v = root * self.solve(root * v / jnp.linalg.norm(v))
        return EPS * jnp.linalg.norm(v) < 0.5


def gamma(glrr: jax.Array, weights: Weights) -> Gamma:
    """Form and factorise Γ: banded if W⁻¹ is, and dense otherwise."""
    exists = weights.observed.all()
    if isinstance(weights, Precision):
        q = spread_relation(glrr, jnp.eye(len(weights.observed) - len(glrr) + 1))
        dense = apply_relation(glrr, covariance_times(weights, q))
        lower = jnp.linalg.cholesky(dense)
        return Gamma(weights, inverse(lower), jnp.diag(dense), exists & jnp.isfinite(lower).all())
    bands = _bands(glrr, _covariance_root(weights))
    lower, positive = banded.cholesky(bands)
    return Gamma(weights, lower, bands[0], exists & positive)


def covariance_times(weights: Weights, v: jax.Array) -> jax.Array:
    """W⁻¹v along the last axis."""
    if isinstance(weights, Precision):
        return banded.solve_factored(weights.root, v)
    root = _covariance_root(weights)
    return banded.multiply(root, banded.multiply_transposed(root, v))


def _covariance_root(weights: Weights) -> jax.Array:
    """L with W⁻¹ = L Lᵀ, for a banded covariance or a diagonal W."""
    if isinstance(weights, BandedCovariance):
        return weights.root
    assert isinstance(weights, Diagonal)
    return jax.lax.rsqrt(jnp.where(weights.observed, weights.values, 1).astype(float))[None]


def _bands(glrr: jax.Array, root: jax.Array) -> jax.Array:
    """The bands of (LᵀQ)ᵀ(LᵀQ), where W⁻¹ = L Lᵀ."""
    p, r = len(root) - 1, len(glrr) - 1
    # product[d, i] is the entry of LᵀQ in column i and row i + d - p.
    taps = windows(jnp.pad(glrr, p), p + 1)
    product = jnp.sum(taps[:, :, None] * windows(jnp.pad(root, ((0, 0), (p, 0))), p + r + 1), 0)
    return jnp.stack(
        [
            jnp.sum(product[k:] * banded.shift(product[: p + r + 1 - k], k), axis=0)
            for k in range(p + r + 1)
        ]
    )
