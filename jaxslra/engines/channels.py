"""How the cascade's columns meet one channel: its weighted sums against tabulated columns.

`channel.in_basis(block_basis)` prepares a channel for one set of poles. On the result,
`correlate(columns, signal)` gives the cost of the residual x - signal, and for each block the
products of the conjugate weighted residual with `columns` (width, k). `rows(outer, inner)` gives
a few rows with the weighted Gram matrix of the columns `outer[:, j] @ inner[i]`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.control import cond
from jaxslra.backend.linalg import adjoint
from jaxslra.backend.precision import EPS, TINY
from jaxslra.engines.tables import Grid, Tables
from jaxslra.model.weights import Diagonal, Weights

# A cost below this share of the data's energy would lose two digits if found by subtraction.
SUBTRACTION_FLOOR = 1e-2
# Up to this length blocks save under a millisecond a step, and take seconds longer to compile.
SHORT = 4096


class DenseObservation(NamedTuple):
    """A channel as it is, for `written_out.py`: it is short, or has banded weights."""

    x: jax.Array
    weights: Weights


class BlockObservation(NamedTuple):
    """A channel with diagonal weights, cut into blocks. Its columns are never written out."""

    x: jax.Array  # (blocks, width)
    weights: jax.Array  # in the same blocks
    weighted: jax.Array  # conj(Wx)
    energy: jax.Array  # xᴴWx
    uniform: jax.Array  # whether the window fills a block, and has one weight throughout

    @classmethod
    def of(cls, x: jax.Array, weights: Diagonal, grid: Grid) -> "BlockObservation":
        """Prepare one series, which is zero where it is missing, for many evaluations."""
        x, values, length = grid.cut(x), grid.cut(weights.values.astype(float)), grid.window.length
        weighted = x.conj() if weights.is_unit else values * x.conj()
        uniform = (jnp.sum(values.ravel() == values[0, 0], axis=-1) == length) & (
            length >= grid.width
        )
        return cls(x, values, weighted, _dot(weighted, x), uniform & (values[0, 0] > 0))

    def in_basis(self, block_basis: jax.Array, grid: Grid) -> "CompressedChannel":
        """Reduce each block to its coordinates in the orthonormal columns `block_basis`."""
        roots = cond(
            self.uniform,
            lambda: self._uniform_roots(block_basis, grid),
            lambda: self._weighted_roots(block_basis),
            like=block_basis,
        )
        return CompressedChannel(self, block_basis, self.weighted @ block_basis, roots)

    def residual_sums(self, basis: jax.Array, signal: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The cost and conj(W·residual) @ basis, for a signal given by its blocks' coordinates."""
        residual = self.x - signal @ basis.T
        weighted = self.weights * residual.conj()
        return _dot(weighted, residual), weighted @ basis

    def _uniform_roots(self, basis: jax.Array, grid: Grid) -> jax.Array:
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


class CompressedChannel(NamedTuple):
    """A channel in a basis that holds every column of interest within a block.

    The basis is orthonormal, so only the weights inside one block pass through normal
    equations, and ill-conditioned columns do not.
    """

    channel: BlockObservation
    basis: jax.Array  # (width, k)
    sums: jax.Array  # (blocks, k): conj(Wx) @ basis
    roots: jax.Array  # (blocks, k, k): the Cholesky factor of basisᵀ W conj(basis)

    def correlate(self, columns: jax.Array, signal: Tables | None) -> tuple[jax.Array, jax.Array]:
        cost, sums = self.channel.energy, self.sums
        if signal is not None:
            local = signal.outer[0] @ self._coordinates(signal.inner[:, 0]).T
            white = jnp.sum(local[:, :, None] * self.roots, axis=1)
            rest = sums - jnp.sum(self.roots * white.conj()[:, None], axis=2)
            estimate = cost - jnp.linalg.diagonal(local.T @ (sums + rest)).real.sum()
            cost, sums = cond(
                estimate / cost > SUBTRACTION_FLOOR,
                lambda: (estimate, rest),
                lambda: self.channel.residual_sums(self.basis, local),
            )
        return cost, sums @ self._coordinates(columns)

    def rows(self, outer: jax.Array, inner: jax.Array) -> jax.Array:
        # The leading columns of the basis span these, so the factors' leading blocks suffice.
        k = inner.shape[1]
        local = outer @ self._coordinates(inner)[:k].T
        return jnp.einsum("cjs,jsm->jmc", local, self.roots[:, :k, :k]).reshape(-1, len(outer))

    def _coordinates(self, columns: jax.Array) -> jax.Array:
        return adjoint(self.basis) @ columns


Observation = BlockObservation | DenseObservation


def compresses(grid: Grid, slots: int) -> bool:
    """Whether it pays to shrink each block to 3·slots numbers."""
    return grid.width >= 8 * slots and grid.n > SHORT


def _dot(weighted: jax.Array, v: jax.Array) -> jax.Array:
    return (weighted.ravel() @ v.ravel()).real


def _cholesky(grams: jax.Array) -> jax.Array:
    """Cholesky factors from lower triangles, for blocks that may hold few samples or none."""
    k = grams.shape[-1]
    raised = jnp.where(jnp.eye(k, dtype=bool), grams * (1 + 2 * k * EPS) + TINY, grams)
    return jnp.linalg.cholesky(raised, symmetrize_input=False)
