"""One channel, and its weighted sums against tabulated columns.

`correlate(columns, signal)` gives the cost of the residual x - signal, and for each block the
products of the conjugate weighted residual with `columns` (width, k). `rows(outer, inner)` gives
a few rows with the weighted Gram matrix of the columns `outer[:, j] @ inner[i]`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxslra.core.batching import varying_like
from jaxslra.core.dense import triangle
from jaxslra.core.metric import Diagonal, Metric
from jaxslra.core.precision import EPS, TINY
from jaxslra.subspace.tables import Grid, Tables


class Tabulated(NamedTuple):
    """A channel with diagonal weights. Its columns are never written out."""

    x: jax.Array
    weights: jax.Array
    uniform: jax.Array
    grid: Grid

    def correlate(self, columns: jax.Array, signal: Tables | None) -> tuple[jax.Array, jax.Array]:
        def chunk(
            fresh: jax.Array, series: tuple[jax.Array, jax.Array], outer: jax.Array
        ) -> tuple[jax.Array, jax.Array]:
            x, weights = series
            residual = x if signal is None else x - outer @ signal.inner[:, 0].T
            weighted = jnp.where(fresh, weights * residual.conj(), 0)
            return (weighted.ravel() @ residual.ravel()).real, weighted @ columns

        outer = None if signal is None else signal.outer[0]
        costs, sums = self.grid.stream(chunk, (self.x, self.weights), outer)
        return costs.sum(), sums.reshape(-1, columns.shape[1])

    def rows(self, outer: jax.Array, inner: jax.Array) -> jax.Array:
        inner = varying_like(inner, self.weights)
        columns = jax.lax.cond(self.uniform, self._uniform, self._weighted, outer, inner)
        return columns.reshape(len(outer), -1).T

    def _uniform(self, outer: jax.Array, inner: jax.Array) -> jax.Array:
        """Whole blocks share one triangular factor of the inner table."""
        grid, inner = self.grid, jnp.sqrt(self.weights[0]) * inner
        columns = outer @ triangle(inner).T
        if not grid.overlap:
            return columns
        skipped, offset = divmod(grid.overlap, grid.width)
        first = (grid.chunks - 1) * grid.group
        partial = outer[:, first + skipped] @ triangle(inner.at[:offset].set(0)).T
        patch = jnp.pad(partial[:, None], ((0, 0), (skipped, 0), (0, 0)))
        return jax.lax.dynamic_update_slice_in_dim(columns, patch, first, axis=1)

    def _weighted(self, outer: jax.Array, inner: jax.Array) -> jax.Array:
        """Each block has its own factor, from one more product with the data's shape.

        The inner table is made orthonormal first. Only the weights inside one block then pass
        through normal equations, and ill-conditioned columns do not.
        """
        unit, size = jnp.linalg.qr(inner)
        k = len(size)
        products = (unit[:, :, None] * unit[:, None, :].conj()).reshape(-1, k * k)
        grams = self.grid.stream(
            lambda fresh, weights, _: jnp.where(fresh, weights, 0.0) @ products, self.weights
        ).reshape(-1, k, k)
        slack = 2 * EPS * jnp.trace(grams, axis1=1, axis2=2).real + TINY
        grams += slack[:, None, None] * jnp.eye(k)[None]
        lower = jnp.linalg.cholesky(grams, symmetrize_input=False)
        return jnp.einsum("kjs,jsm->kjm", outer @ size.T, lower)


class WrittenOut(NamedTuple):
    """A channel with banded weights, or too short for the tables to save work."""

    x: jax.Array
    metric: Metric
    grid: Grid

    def correlate(self, columns: jax.Array, signal: Tables | None) -> tuple[jax.Array, jax.Array]:
        residual = self.x if signal is None else self.x - signal.series(self.grid)[0]
        weighted = self.metric.apply(residual).conj()
        return (weighted @ residual).real, self.grid.cut(weighted) @ columns

    def rows(self, outer: jax.Array, inner: jax.Array) -> jax.Array:
        return self.metric.whiten(Tables(outer, inner[:, None]).series(self.grid)).T


Channel = Tabulated | WrittenOut


def as_channel(x: jax.Array, metric: Metric, slots: int) -> Channel:
    """Prepare one series for many evaluations at this rank."""
    grid = Grid(len(x))
    # Each block shrinks to 2·slots rows, which only pays if it is well wider than that.
    if not isinstance(metric, Diagonal) or grid.width < 6 * slots:
        return WrittenOut(x, metric, grid)
    return Tabulated(x, metric.weights, jnp.all(metric.weights == metric.weights[0]), grid)
