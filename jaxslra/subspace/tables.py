"""All n powers of a small matrix, held in two tables of about √n entries.

With n = jB + i, Mⁿ = M^(jB)·Mⁱ. A sum over n is then one matrix product with the series cut
into blocks of B samples. The last block overlaps the one before it and ends at the last sample,
so that states that run backward in time use the same blocks.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.core.dense import matvec, product


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Grid:
    """How n samples are cut into blocks."""

    n: int

    @property
    def width(self) -> int:
        # A block costs more than a sample of the inner table, so long series get wider ones.
        return 1 << ((self.n.bit_length() + (self.n > 2**12) + (self.n > 2**16)) // 2)

    @property
    def starts(self) -> np.ndarray:
        """The first sample of each block."""
        return np.minimum(np.arange(0, self.n, self.width), self.n - self.width)

    @property
    def overlap(self) -> int:
        """The samples at the start of the last block that belong to the one before it."""
        return -self.n % self.width

    def cut(self, series: jax.Array) -> jax.Array:
        """(n,) to (blocks, width), with zeros in the overlap."""
        if self.overlap:
            # A concatenation that XLA fuses with its input is a hundred times slower.
            split = self.n + self.overlap - self.width
            last = jnp.pad(series[split:], (self.overlap, 0))
            series = jax.lax.dynamic_update_slice(jnp.pad(series, (0, self.overlap)), last, [split])
        return series.reshape(-1, self.width)

    def join(self, blocks: jax.Array) -> jax.Array:
        """(rows, blocks, width) to (rows, n)."""
        flat = blocks.reshape(len(blocks), -1)
        if not self.overlap:
            return flat
        early = jnp.arange(self.n) < self.n + self.overlap - self.width
        return jnp.where(early[None], flat[:, : self.n], flat[:, self.overlap :])


class Tables(NamedTuple):
    """`read @ Mⁿ @ start.T` is `outer[:, j] @ inner[i].T` at sample i of block j."""

    outer: jax.Array  # (rows of read, blocks, states)
    inner: jax.Array  # (width, rows of start, states)

    def series(self, grid: Grid) -> jax.Array:
        """The first column written out, with shape (rows of read, n)."""
        return grid.join(self.outer @ self.inner[:, 0].T)

    def transposable_series(self, grid: Grid) -> jax.Array:
        """The first row of `series`, in a form whose transpose only slices its argument."""
        outer, inner, (whole, rest) = self.outer[0], self.inner[:, 0], divmod(grid.n, grid.width)
        body = jnp.pad((outer[:whole] @ inner.T).ravel(), (0, rest))
        tail = matvec(inner[grid.width - rest :], outer[-1])
        return body + jnp.pad(tail, (grid.n - rest, 0)) if rest else body


def tabulate(
    grid: Grid, matrix: jax.Array, read: jax.Array, start: jax.Array, backward: jax.Array
) -> Tables:
    """The tables of `read @ Mⁿ @ start.T`, where backward states use the power N - 1 - n.

    `matrix` must not couple backward states with the others.
    """
    squares = [matrix]
    while 1 << len(squares) < grid.n:
        squares.append(product(squares[-1], squares[-1]))
    # Left to itself XLA folds and merges the products below, and compiles a kernel for each.
    low = grid.width.bit_length() - 1
    steps, strides = jax.lax.optimization_barrier(([s.T for s in squares[:low]], squares[low:]))
    backward = backward[None, None]

    inner = _doubled(start, steps).reshape(grid.width, *start.shape)
    whole, rest = divmod(grid.n, grid.width)
    outer = _doubled(read, strides[: (whole - 1).bit_length()])
    # Backward, a block's power is that of the samples after it.
    ahead, behind = np.divmod([grid.starts, grid.n - grid.width - grid.starts], grid.width)
    order = ahead + (behind > 0) * (len(outer) // len(read))
    if rest:
        bits = [square for k, square in enumerate(squares) if rest >> k & 1]
        outer = jnp.concatenate([outer, outer @ functools.reduce(jnp.matmul, bits)])
    outer = outer.reshape(-1, *read.shape)
    return Tables(
        jnp.where(backward, outer[order[1]], outer[order[0]]).swapaxes(0, 1),
        jnp.where(backward, inner[::-1], inner),
    )


def _doubled(rows: jax.Array, squares: list[jax.Array]) -> jax.Array:
    """The rows of `rows @ P^k` for each k below 2^m, given the m matrices P, P², P⁴ and so on."""
    table = rows
    for level, square in enumerate(squares):
        table = jnp.concatenate([table, table @ square])
        if level == 0:
            # A concatenation of products alone is a plain copy, and needs no kernel.
            table @= np.eye(len(square), dtype=table.dtype)
    return table
