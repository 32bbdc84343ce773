"""Small arrays for a whole batch at once, with the batch on the last axis: a lane for a series.

A CPU's vector instructions and a GPU's threads then run along the batch, however small a series'
own matrices are. With the batch first, XLA's CPU code for the same arithmetic is five times slower.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.control import fori_loop
from jaxslra.backend.linalg import stored

Tree = TypeVar("Tree")


def to_lanes(tree: Tree) -> Tree:
    """Move each array's batch axis from the front to the back."""
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), tree)


def from_lanes(tree: Tree) -> Tree:
    """The inverse of `to_lanes`."""
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), tree)


def one_lane(tree: Tree) -> Tree:
    """The arrays of one series, as a batch of one."""
    return jax.tree.map(lambda leaf: leaf[..., None], tree)


def lane_diagonal(matrices: jax.Array) -> jax.Array:
    """The diagonals of matrices (..., k, k, lanes)."""
    *leading, k, _, lanes = matrices.shape
    flat = matrices.reshape(*leading, k * k, lanes)
    return jax.lax.slice_in_dim(flat, 0, k * k, stride=k + 1, axis=-2)


def sweep(
    matrices: jax.Array, sizes: jax.Array, floor: float | None = None
) -> tuple[jax.Array, jax.Array]:
    """Gauss-Jordan elimination of the first k rows of symmetric matrices (..., m, m, lanes).

    This sweep operator turns [[A, B], [Bᵀ, C]] into [[-A⁻¹, A⁻¹B], [BᵀA⁻¹, C - BᵀA⁻¹B]]. It also
    gives the least pivot as a share of `sizes` (..., k, lanes), which is positive if A is positive
    definite. A pivot below the share `floor` is raised to it, as by a ridge on that entry of A.
    """
    index = np.arange(matrices.shape[-2], dtype=np.int32)[:, None]

    def entry(array: jax.Array, k: jax.Array, axis: int) -> jax.Array:
        return jax.lax.dynamic_index_in_dim(
            array, k, array.ndim + axis, allow_negative_indices=False
        )

    def eliminate(k: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        matrices, least = state
        row = entry(matrices, k, -3)
        pivot, size = entry(row, k, -2), entry(sizes, k, -2)[..., None, :, :]
        share = (pivot / size)[..., 0, 0, :]
        pivot = pivot if floor is None else jnp.maximum(pivot, floor * size)
        row = jnp.where(index == k, -1, row)
        row, multipliers = stored(row), row / pivot
        rest = jnp.where((index == k) | (index == k)[:, None], 0, matrices)
        return rest - row.swapaxes(-2, -3) * multipliers, jnp.minimum(least, share)

    start = matrices, jnp.ones(matrices.shape[:-3] + matrices.shape[-1:])
    return fori_loop(sizes.shape[-2], eliminate, start, like=sizes)
