"""All n powers of a small matrix, held in two tables of about √n entries.

With n = jB + i, Mⁿ = M^(jB)·Mⁱ. A sum over n is then one matrix product with the series cut
into blocks of B samples. The last block overlaps the one before it and ends at the last sample,
so that states which run backward in time use the same blocks.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxslra.core.batching import varying_like


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Grid:
    """How n samples are cut into blocks."""

    n: int

    @property
    def radix(self) -> int:
        """Every power below n has four digits in this base."""
        return math.isqrt(math.isqrt(self.n - 1)) + 1

    @property
    def width(self) -> int:
        return min(self.radix**2, self.n)

    @property
    def blocks(self) -> int:
        return -(-self.n // self.width)

    @property
    def overlap(self) -> int:
        return self.blocks * self.width - self.n

    def cut(self, series: jax.Array) -> jax.Array:
        """(..., n) to (..., blocks, width), with zeros where the last block overlaps."""
        if self.overlap:
            split = (self.blocks - 1) * self.width
            zeros = jnp.zeros((*series.shape[:-1], self.overlap), series.dtype)
            series = jnp.concatenate([series[..., :split], zeros, series[..., split:]], axis=-1)
        return series.reshape(*series.shape[:-1], self.blocks, self.width)

    def join(self, blocks: jax.Array) -> jax.Array:
        """(..., blocks, width) to (..., n)."""
        flat = blocks.reshape(*blocks.shape[:-2], -1)
        if not self.overlap:
            return flat
        split = (self.blocks - 1) * self.width
        return jnp.concatenate([flat[..., :split], flat[..., split + self.overlap :]], axis=-1)


class Tables(NamedTuple):
    """`read @ Mⁿ @ start` is `outer[j] @ inner[i].T` at sample i of block j."""

    outer: jax.Array  # (blocks, rows of read, states)
    inner: jax.Array  # (width, columns of start, states)

    def series(self, grid: Grid) -> jax.Array:
        """The first column written out, with shape (rows of read, n)."""
        return grid.join(jnp.einsum("jcs,is->cji", self.outer, self.inner[:, 0]))


def tabulate(
    grid: Grid, matrix: jax.Array, read: jax.Array, start: jax.Array, backward: jax.Array
) -> Tables:
    """The tables of `read @ Mⁿ @ start.T`, where backward states use the power N - 1 - n.

    `matrix` must not couple backward states with the others.
    """
    ones, tens, hundreds, thousands = _digit_powers(matrix, grid.radix)
    inner = _products(start, ones.mT, tens.mT)[: grid.width]
    inner = jnp.where(backward[None, None], inner[::-1], inner)
    outer = _products(read, hundreds, thousands)[: grid.blocks]
    if not grid.overlap:
        return Tables(jnp.where(backward[None, None], outer[::-1], outer), inner)
    high, low = divmod(grid.width - grid.overlap, grid.radix)
    late = outer[:-1] @ (tens[high] @ ones[low])
    forward_order = jnp.concatenate([outer[:-1], late[-1:]])
    backward_order = jnp.concatenate([late[::-1], outer[:1]])
    return Tables(jnp.where(backward[None, None], backward_order, forward_order), inner)


def synthesise(
    grid: Grid, matrix: jax.Array, read: jax.Array, start: jax.Array, backward: jax.Array
) -> jax.Array:
    """The series `read @ Mⁿ @ start`, of shape (rows of read, n), for a vector `start`."""
    return tabulate(grid, matrix, read, start[None], backward).series(grid)


def _digit_powers(matrix: jax.Array, radix: int) -> jax.Array:
    """M^(d·radix^place) at [place, d]. Loops keep the compiled size independent of n."""
    identity = varying_like(jnp.eye(len(matrix), dtype=matrix.dtype), matrix)

    def place(base: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        return jax.lax.scan(lambda power, _: (power @ base, power), identity, length=radix)

    return jax.lax.scan(place, matrix, length=4)[1]


def _products(rows: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
    """`rows @ high[a] @ low[b]` at [a·radix + b]."""
    table = jnp.einsum("aos,bst->abot", jnp.einsum("or,ars->aos", rows, high), low)
    return table.reshape(-1, *rows.shape)
