"""All n powers of a small matrix, held in two tables of about √n entries.

With n = jB + i, Mⁿ = M^(jB)·Mⁱ. A sum over n is then one matrix product with the series cut
into blocks of B samples. Blocks are grouped in chunks that fit in the cache. The last chunk
overlaps the one before it and ends at the last sample, so nothing needs padding, and states that
run backward in time use the same blocks.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

CHUNK_SAMPLES = 2**17


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Grid:
    """How n samples are cut into chunks of `group` blocks of `width` samples."""

    n: int

    @property
    def width(self) -> int:
        # A block costs more than a sample of the inner table, so long series get wider ones.
        return 1 << ((self.n.bit_length() + (self.n > 2**12) + (self.n > 2**16)) // 2)

    @property
    def chunks(self) -> int:
        return max(-(-self.n // CHUNK_SAMPLES), 2 if self.n % self.width else 1)

    @property
    def group(self) -> int:
        return -(-self.n // (self.chunks * self.width))

    @property
    def span(self) -> int:
        """The samples in a chunk."""
        return self.group * self.width

    @property
    def overlap(self) -> int:
        """The samples at the start of the last chunk that belong to the one before it."""
        return self.chunks * self.span - self.n

    def cut(self, series: jax.Array) -> jax.Array:
        """(n,) to (blocks, width), with zeros in the overlap."""
        split = (self.chunks - 1) * self.span
        zeros = jnp.zeros(self.overlap, series.dtype)
        return jnp.concatenate([series[:split], zeros, series[split:]]).reshape(-1, self.width)

    def join(self, blocks: jax.Array) -> jax.Array:
        """(rows, blocks, width) to (rows, n)."""
        flat, split = blocks.reshape(len(blocks), -1), (self.chunks - 1) * self.span
        if not self.overlap:
            return flat
        return jnp.concatenate([flat[:, :split], flat[:, split + self.overlap :]], axis=1)

    def stream(self, function: Callable[..., Any], series: Any, by_block: Any = None) -> Any:
        """Stack `function(fresh, series, by_block)` over the chunks, with no copy of size n.

        It gets each series as (group, width), the chunk's rows of `by_block`, and a mask that is
        false in the overlap.
        """

        def chunk(index: jax.Array) -> Any:
            start = jnp.minimum(index * self.span, self.n - self.span)
            fresh = jnp.arange(self.span) >= index * self.span - start

            def blocks(values: jax.Array) -> jax.Array:
                return jax.lax.dynamic_slice_in_dim(values, start, self.span).reshape(shape)

            def rows(table: jax.Array) -> jax.Array:
                return jax.lax.dynamic_slice_in_dim(table, index * self.group, self.group)

            shape = self.group, self.width
            return function(
                fresh.reshape(shape), jax.tree.map(blocks, series), jax.tree.map(rows, by_block)
            )

        return jax.lax.map(chunk, jnp.arange(self.chunks))


class Tables(NamedTuple):
    """`read @ Mⁿ @ start.T` is `outer[:, j] @ inner[i].T` at sample i of block j."""

    outer: jax.Array  # (rows of read, blocks, states)
    inner: jax.Array  # (width, rows of start, states)

    def series(self, grid: Grid) -> jax.Array:
        """The first column written out, with shape (rows of read, n)."""
        return grid.join(self.outer @ self.inner[:, 0].T)


def tabulate(
    grid: Grid, matrix: jax.Array, read: jax.Array, start: jax.Array, backward: jax.Array
) -> Tables:
    """The tables of `read @ Mⁿ @ start.T`, where backward states use the power N - 1 - n.

    `matrix` must not couple backward states with the others.
    """
    squares = [matrix]
    while 1 << len(squares) < grid.n:
        squares.append(squares[-1] @ squares[-1])
    backward, group = backward[None, None], grid.group

    inner = _doubled(start, [square.T for square in squares], grid.width)
    inner = jnp.where(backward, inner[::-1], inner)
    whole = (grid.chunks - bool(grid.overlap)) * group
    early = _doubled(read, squares[grid.width.bit_length() - 1 :], whole)
    forward_order, backward_order = early, early[::-1]
    if grid.overlap:
        rest = grid.span - grid.overlap
        bits = [square for k, square in enumerate(squares) if rest >> k & 1]
        late = early @ functools.reduce(jnp.matmul, bits)
        forward_order = jnp.concatenate([early, late[-group:]])
        backward_order = jnp.concatenate([early[:group], late])[::-1]
    return Tables(jnp.where(backward, backward_order, forward_order).swapaxes(0, 1), inner)


def _doubled(rows: jax.Array, squares: list[jax.Array], count: int) -> jax.Array:
    """`rows @ P^k` for k below `count`, given P, P², P⁴ and so on."""
    table, total = rows, count * len(rows)
    # Two doublings for each concatenation halve the kernels to compile.
    for level in range(0, (count - 1).bit_length(), 2):
        parts = [table]
        for square in squares[level : level + 2]:
            parts += [part @ square for part in parts]
        table = jnp.concatenate(parts[: -(-total // len(table))])
    return table[:total].reshape(count, *rows.shape)
