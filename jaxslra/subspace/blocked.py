"""One channel, and its weighted sums against tabulated columns.

`channel.seen_through(unit)` prepares a channel for one set of poles. On the result,
`correlate(columns, signal)` gives the cost of the residual x - signal, and for each block the
products of the conjugate weighted residual with `columns` (width, k). `rows(outer, inner)` gives
a few rows with the weighted Gram matrix of the columns `outer[:, j] @ inner[i]`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.core.batching import varying_like
from jaxslra.core.dense import adjoint, tally
from jaxslra.core.metric import Diagonal, Metric
from jaxslra.core.precision import EPS, TINY
from jaxslra.subspace.tables import Grid, Tables

# A cost below this share of the data's energy is not found by subtraction.
SUBTRACTION_FLOOR = 1e-2


class WrittenOut(NamedTuple):
    """A channel with banded weights, or too short for the tables to save work."""

    x: jax.Array
    metric: Metric
    grid: Grid

    def seen_through(self, unit: jax.Array) -> "WrittenOut":
        return self

    def correlate(self, columns: jax.Array, signal: Tables | None) -> tuple[jax.Array, jax.Array]:
        residual = self.x if signal is None else self.x - signal.series(self.grid)[0]
        weighted = self.metric.apply(residual).conj()
        return (weighted @ residual).real, self.grid.cut(weighted) @ columns

    def rows(self, outer: jax.Array, inner: jax.Array) -> jax.Array:
        return self.metric.whiten(Tables(outer, inner[:, None]).series(self.grid)).T


class Tabulated(NamedTuple):
    """A channel with diagonal weights. Its columns are never written out."""

    x: jax.Array
    weights: jax.Array
    energy: jax.Array
    uniform: jax.Array
    grid: Grid

    def seen_through(self, unit: jax.Array) -> "Compressed":
        """Reduce each block to its coordinates in the orthonormal columns `unit`."""
        sums = self.residual_sums(unit, None)[1]
        unit = varying_like(unit, self.weights)
        roots = jax.lax.cond(self.uniform, self._uniform_roots, self._weighted_roots, unit)
        return Compressed(self, unit, sums, roots)

    def residual_sums(self, unit: jax.Array, local: jax.Array | None) -> tuple[jax.Array, ...]:
        """One pass over the data, less the signal whose blocks have coordinates `local`."""

        def chunk(
            fresh: jax.Array, series: tuple[jax.Array, jax.Array], local: jax.Array | None
        ) -> tuple[jax.Array, jax.Array]:
            x, weights = series
            residual = x if local is None else x - local @ unit.T
            weighted = jnp.where(fresh, weights * residual.conj(), 0)
            return (weighted.ravel() @ residual.ravel()).real, weighted @ unit

        costs, sums = self.grid.stream(chunk, (self.x, self.weights), local)
        return costs.sum(), sums.reshape(-1, unit.shape[1])

    def _uniform_roots(self, unit: jax.Array) -> jax.Array:
        grid, k = self.grid, unit.shape[1]
        roots = jnp.tile(jnp.eye(k, dtype=unit.dtype), (grid.chunks * grid.group, 1, 1))
        if grid.overlap:
            skipped, offset = divmod(grid.overlap, grid.width)
            partial = _root(unit[offset:].T @ unit[offset:].conj())[None]
            patch = jnp.pad(partial, ((skipped, 0), (0, 0), (0, 0)))
            roots = jax.lax.dynamic_update_slice_in_dim(roots, patch, len(roots) - grid.group, 0)
        return jnp.sqrt(self.weights[0].astype(float)) * roots

    def _weighted_roots(self, unit: jax.Array) -> jax.Array:
        k = unit.shape[1]
        row, column = np.tril_indices(k)
        products = unit[:, row] * unit[:, column].conj()
        packed = self.grid.stream(
            lambda fresh, weights, _: jnp.where(fresh, weights, 0).astype(float) @ products,
            self.weights,
        ).reshape(-1, len(row))
        row, column = np.indices((k, k))
        return _root(packed[:, row * (row + 1) // 2 + np.minimum(column, row)])


class Compressed(NamedTuple):
    """A tabulated channel in a basis that holds every column of interest within a block.

    The basis is orthonormal, so only the weights inside one block pass through normal
    equations, and ill-conditioned columns do not.
    """

    channel: Tabulated
    unit: jax.Array  # (width, k)
    sums: jax.Array  # (blocks, k): conj(Wx) @ unit
    roots: jax.Array  # (blocks, k, k): the Cholesky factor of unitᵀ W conj(unit)

    def correlate(self, columns: jax.Array, signal: Tables | None) -> tuple[jax.Array, jax.Array]:
        cost, sums = self.channel.energy, self.sums
        if signal is not None:
            local = signal.outer[0] @ self._coordinates(signal.inner[:, 0]).T
            white = jnp.einsum("js,jsm->jm", local, self.roots)
            rest = sums - jnp.einsum("jsm,jm->js", self.roots, white.conj())
            estimate = cost - jnp.vdot(local.conj(), sums + rest).real
            cost, sums = jax.lax.cond(
                estimate > SUBTRACTION_FLOOR * cost,
                lambda: (estimate, rest),
                lambda: self.channel.residual_sums(self.unit, local),
            )
        return cost, sums @ self._coordinates(columns)

    def rows(self, outer: jax.Array, inner: jax.Array) -> jax.Array:
        # The leading columns of `unit` span these, so the factors' leading blocks suffice.
        k = inner.shape[1]
        local = outer @ self._coordinates(inner)[:k].T
        return jnp.einsum("cjs,jsm->jmc", local, self.roots[:, :k, :k]).reshape(-1, len(outer))

    def _coordinates(self, columns: jax.Array) -> jax.Array:
        # Folding the transpose into the product would select a much slower routine.
        return jax.lax.optimization_barrier(adjoint(self.unit)) @ columns


Channel = Tabulated | WrittenOut


def as_channel(x: jax.Array, metric: Metric, energy: jax.Array, slots: int) -> Channel:
    """Prepare one series, whose squared W-norm is `energy`, for many evaluations at this rank."""
    grid = Grid(len(x))
    # Each block shrinks to 3·slots numbers, which only pays if it is well wider than that.
    if not isinstance(metric, Diagonal) or grid.width < 8 * slots or grid.n < 1024:
        return WrittenOut(x, metric, grid)
    return Tabulated(
        x, metric.weights, energy, tally(metric.weights != metric.weights[0]) == 0, grid
    )


def _root(grams: jax.Array) -> jax.Array:
    """Cholesky factors from lower triangles, for blocks that may hold few samples or none."""
    slack = 2 * EPS * jnp.trace(grams, axis1=-2, axis2=-1).real + TINY
    identity = jnp.broadcast_to(jnp.eye(grams.shape[-1]), grams.shape)
    return jnp.linalg.cholesky(grams + slack[..., None, None] * identity, symmetrize_input=False)
