"""One channel cut into blocks, and its weighted sums against tabulated columns."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxslra.core.batching import varying_like
from jaxslra.core.metric import Diagonal, Metric
from jaxslra.core.precision import EPS, TINY
from jaxslra.subspace.tables import Grid, Tables


class Tabulated(NamedTuple):
    """A channel with diagonal weights. Its columns are never written out."""

    x: jax.Array
    weights: jax.Array
    uniform: jax.Array

    def weigh(self, blocks: jax.Array) -> jax.Array:
        """W times a series in blocks."""
        return self.weights * blocks

    def rows(self, outer: jax.Array, inner: jax.Array) -> jax.Array:
        """A few rows with the Gram matrix of the columns `outer[j] @ inner[i]`.

        The inner table is made orthonormal first. Only the weights inside one block then pass
        through normal equations, and ill-conditioned columns do not.
        """
        unit, size = jnp.linalg.qr(inner)

        def roots(weights: jax.Array) -> jax.Array:
            k = unit.shape[1]
            products = (unit[:, :, None] * unit[:, None, :].conj()).reshape(-1, k * k)
            grams = (weights @ products).reshape(-1, k, k)
            slack = 2 * EPS * jnp.trace(grams, axis1=1, axis2=2).real + TINY
            grams += slack[:, None, None] * jnp.eye(k)[None]
            return jnp.linalg.cholesky(grams, symmetrize_input=False)

        def uniform_roots(weights: jax.Array) -> jax.Array:
            first, last = roots(weights[jnp.array([0, -1])])
            return jnp.concatenate([jnp.tile(first, (len(weights) - 1, 1, 1)), last[None]])

        lower = jax.lax.cond(self.uniform, uniform_roots, roots, varying_like(self.weights, unit))
        return (lower.mT @ (outer @ size.T).mT).reshape(-1, outer.shape[1])


class WrittenOut(NamedTuple):
    """A channel with banded weights, or too short for the tables to save work."""

    x: jax.Array
    metric: Metric
    grid: Grid

    def weigh(self, blocks: jax.Array) -> jax.Array:
        return self.grid.cut(self.metric.apply(self.grid.join(blocks)))

    def rows(self, outer: jax.Array, inner: jax.Array) -> jax.Array:
        return self.metric.whiten(Tables(outer, inner[:, None]).series(self.grid)).T


Channel = Tabulated | WrittenOut


def cut_channel(x: jax.Array, metric: Metric, slots: int) -> Channel:
    """Prepare one series for many evaluations at this rank."""
    grid = Grid(len(x))
    # Each block shrinks to 2·slots rows, which only pays if it is well wider than that.
    if not isinstance(metric, Diagonal) or grid.width < 6 * slots:
        return WrittenOut(grid.cut(x), metric, grid)
    uniform = jnp.all(metric.weights == metric.weights[0])
    return Tabulated(grid.cut(x), grid.cut(metric.weights), uniform)
