"""A long channel with diagonal weights, for which the cascade's columns are never written out.

Each block of samples shrinks to 3r numbers, by one product with the data for a whole iteration.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.axes import record
from jaxslra.backend.control import cond
from jaxslra.backend.linalg import orthonormal, stored_adjoint
from jaxslra.backend.precision import EPS, TINY
from jaxslra.engine.cascade.basis import CascadeBasis
from jaxslra.engine.cascade.tables import BlockGrid, Tables, tabulate
from jaxslra.engine.channels import Channel
from jaxslra.engine.local_model import Expansion, factorise
from jaxslra.engine.tuning import CASCADE
from jaxslra.model.problem import Problem
from jaxslra.model.weights import Diagonal


class _BlockColumns(NamedTuple):
    basis: CascadeBasis
    tables: Tables  # of Z
    orthonormal: jax.Array  # (width, 3r): its first kr columns span Z(aᵏ) within a block
    adjoint: jax.Array  # of those


@record
class BlockChannel(Channel[CascadeBasis, _BlockColumns]):
    """A `Channel` with diagonal weights, cut into blocks."""

    x: jax.Array  # (blocks, width)
    weights: jax.Array  # in the same blocks
    weighted: jax.Array  # conj(Wx)
    energy: jax.Array  # xᴴWx
    uniform: jax.Array  # whether the window fills a block, and has one weight throughout

    @classmethod
    def of(cls, x: jax.Array, weights: Diagonal, grid: BlockGrid) -> "BlockChannel":
        """Prepare one series, which is zero where it is missing, for many evaluations."""
        x, values, length = grid.cut(x), grid.cut(weights.values.astype(float)), grid.window.length
        weighted = x.conj() if weights.is_unit else values * x.conj()
        uniform = (jnp.sum(values.ravel() == values[0, 0], axis=-1) == length) & (
            length >= grid.width
        )
        return cls(x, values, weighted, _dot(weighted, x), uniform & (values[0, 0] > 0))

    def columns(self, basis: CascadeBasis, problem: Problem) -> _BlockColumns:
        """Three powers hold the signal and its first two derivatives, whatever the amplitudes."""
        chains = basis.chains
        a, b, r = chains.matrix, chains.b, len(chains.b)
        link, zero = chains.coupling(chains.c), jnp.zeros_like(a)
        matrix = jnp.block([[a, zero, zero], [link, a, zero], [zero, link, a]])
        rows = jnp.eye(len(matrix), dtype=a.dtype)[:r]
        column = jnp.pad(b, (0, len(matrix) - r))[None]
        outer, inner = tabulate(basis.grid, matrix, rows, column, jnp.tile(chains.backward, 3))
        tables = Tables(outer[:, :, :r], inner[:, :, :r])
        local = orthonormal(inner[:, 0])
        return _BlockColumns(basis, tables, local, stored_adjoint(local))

    def project(self, columns: _BlockColumns) -> "_BlockProjection":
        """Reduce each block to its coordinates in the orthonormal columns."""
        local = columns.orthonormal
        roots = cond(
            self.uniform,
            lambda: self._uniform_roots(local, columns.basis.grid),
            lambda: self._weighted_roots(local),
            like=local,
        )
        return _BlockProjection(self, columns, self.weighted @ local, roots)

    def written_out(self, signal: Tables, problem: Problem) -> jax.Array:
        tables = Tables(signal.outer[:, 0], signal.inner[0])
        return tables.series(BlockGrid(problem.n, problem.window))

    def residual_sums(self, basis: jax.Array, signal: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The cost and conj(W·residual) @ basis, for a signal given by its blocks' coordinates."""
        residual = self.x - signal @ basis.T
        weighted = self.weights * residual.conj()
        return _dot(weighted, residual), weighted @ basis

    def _uniform_roots(self, basis: jax.Array, grid: BlockGrid) -> jax.Array:
        """With one weight, a full block's Gram matrix is the identity. Only the last differs."""
        fresh = jnp.where((np.arange(grid.width) >= grid.overlap)[:, None], basis, 0)
        block = np.arange(grid.blocks)[:, None, None]
        last = jnp.where(block == grid.full_blocks, _cholesky(fresh.T @ fresh.conj())[None], 0)
        roots = jnp.where(block < grid.full_blocks, jnp.eye(basis.shape[1])[None], last)
        return jnp.sqrt(self.weights[0, 0]) * roots

    def _weighted_roots(self, basis: jax.Array) -> jax.Array:
        k = basis.shape[1]
        row, column = np.tril_indices(k)
        packed = self.weights @ (basis[:, row] * basis[:, column].conj())
        row, column = np.indices((k, k))
        return _cholesky(packed[:, row * (row + 1) // 2 + np.minimum(column, row)])


class _BlockProjection(NamedTuple):
    """A channel in orthonormal columns that span every column of interest within a block.

    So only the weights inside one block pass through normal equations, and ill-conditioned columns
    do not.
    """

    channel: BlockChannel
    columns: _BlockColumns
    sums: jax.Array  # (blocks, k): conj(Wx) @ orthonormal
    roots: jax.Array  # (blocks, k, k): the Cholesky factor of orthonormalᵀ W conj(orthonormal)

    def least_squares(self) -> tuple[jax.Array, jax.Array]:
        outer, inner = self.columns.tables.outer, self.columns.tables.inner[:, 0]
        moments = jnp.tensordot(outer, self._correlate(inner, None)[1], 2).conj()
        return self._rows(outer, inner), moments

    def expand(self, amplitudes: jax.Array) -> Expansion:
        r = len(amplitudes)
        outer, inner = _derivative_tables(self.columns.basis, amplitudes)
        cost, by_block = self._correlate(inner.reshape(len(inner), -1), self.signal(amplitudes))
        sums = jnp.einsum("kjs,jcs->kc", outer, by_block.reshape(-1, *inner.shape[1:]))
        return Expansion(
            amplitudes=amplitudes,
            cost=cost,
            factor=factorise(self._rows(outer[:, :, : 2 * r], inner[:, 0, : 2 * r]), r),
            moments=sums[:, 0].conj(),
            mixed=sums[:r, 1:],
            second_order=sums[r:, 1:],
        )

    def signal(self, amplitudes: jax.Array) -> Tables:
        return self.columns.tables.combined(amplitudes[None])

    def _correlate(self, columns: jax.Array, signal: Tables | None) -> tuple[jax.Array, jax.Array]:
        """The cost of x - signal, and each block's conj(ρ) @ columns, for columns (width, k)."""
        cost, sums = self.channel.energy, self.sums
        if signal is not None:
            local = signal.outer[0] @ self._coordinates(signal.inner[:, 0]).T
            white = jnp.einsum("js,jsm->jm", local, self.roots)
            rest = sums - jnp.einsum("jsm,jm->js", self.roots, white.conj())
            estimate = cost - _dot(local, sums + rest)
            cost, sums = cond(
                estimate / cost > CASCADE.subtraction_floor,
                lambda: (estimate, rest),
                lambda: self.channel.residual_sums(self.columns.orthonormal, local),
            )
        return cost, sums @ self._coordinates(columns)

    def _rows(self, outer: jax.Array, inner: jax.Array) -> jax.Array:
        """A few rows with the weighted Gram matrix of the columns `outer[:, j] @ inner[i]`."""
        # The leading columns of the basis span these, so the factors' leading blocks suffice.
        k = inner.shape[1]
        local = outer @ self._coordinates(inner)[:k].T
        return jnp.einsum("cjs,jsm->jmc", local, self.roots[:, :k, :k]).reshape(-1, len(outer))

    def _coordinates(self, columns: jax.Array) -> jax.Array:
        return self.columns.adjoint @ columns


def compresses(grid: BlockGrid, slots: int) -> bool:
    """Whether it pays to shrink each block to 3·slots numbers."""
    return grid.width >= 8 * slots and grid.n > CASCADE.longest_written_out


def _derivative_tables(basis: CascadeBasis, amplitudes: jax.Array) -> Tables:
    """All derivatives of the signal are blocks of the powers of one block-triangular matrix.

    Its states are ordered (Z, F, a transposed chain). Started from b in Z's place it gives the
    columns [Z F]. Started from the identity in the third place it gives ∂²s/∂δ∂q and ∂²s/∂δ∂δ.
    """
    chains, grid = basis.chains, basis.grid
    a, b, r = chains.matrix, chains.b, len(chains.b)
    zero, identity = jnp.zeros_like(a), jnp.eye(3 * r, dtype=a.dtype)
    feed_signal, feed_basis = chains.coupling(amplitudes), chains.coupling(b)
    matrix = jnp.block([[a, zero, feed_basis], [feed_signal, a, zero], [zero, zero, a.T]])
    columns = jnp.vstack([jnp.pad(b, (0, 2 * r)), identity[2 * r :]])
    return tabulate(grid, matrix, identity[: 2 * r], columns, jnp.tile(chains.backward, 3))


def _dot(weighted: jax.Array, v: jax.Array) -> jax.Array:
    return (weighted.ravel() @ v.ravel()).real


def _cholesky(grams: jax.Array) -> jax.Array:
    """Cholesky factors from lower triangles, for blocks that may hold few samples or none."""
    k = grams.shape[-1]
    raised = jnp.where(jnp.eye(k, dtype=bool), grams * (1 + 2 * k * EPS) + TINY, grams)
    return jnp.linalg.cholesky(raised, symmetrize_input=False)
