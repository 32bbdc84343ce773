"""All n powers of a small matrix, held in two tables of about √n entries.

With m = jB + i, M^m = M^(jB)·Mⁱ. A sum over the samples is then one matrix product with the series
cut into blocks of B samples. The blocks cover the problem's window. The last one overlaps the one
before it and ends with the window, so that states that run backward in time use the same blocks.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.arrays import take_clipped
from jaxslra.backend.axes import record, static
from jaxslra.backend.control import fori_loop
from jaxslra.backend.linalg import abs2, product
from jaxslra.model.observation import Window


@record
class BlockGrid:
    """How a window within n samples is cut into blocks. Blocks beyond the window are empty."""

    n: int = static()
    window: Window

    @classmethod
    def whole(cls, n: int) -> "BlockGrid":
        return cls(n, Window(first=jnp.asarray(0), length=jnp.asarray(n)))

    @property
    def width(self) -> int:
        # A block costs more than a sample of the inner table, so long series get wider ones.
        return 1 << ((self.n.bit_length() + (self.n > 2**11) + (self.n > 2**16)) // 2)

    @property
    def blocks(self) -> int:
        return -(-self.n // self.width)

    @property
    def used_width(self) -> jax.Array:
        """The samples in a block: fewer than `width` only if the whole window is shorter."""
        return jnp.minimum(self.window.length, self.width)

    @property
    def full_blocks(self) -> jax.Array:
        """How many blocks lie side by side from the start of the window."""
        return jnp.maximum(self.window.length // self.width, 1)

    @property
    def remainder(self) -> jax.Array:
        """The samples after the full blocks."""
        return self.window.length - self.full_blocks * self.used_width

    @property
    def overlap(self) -> jax.Array:
        """The samples at the start of the last block that belong to the one before it."""
        return self.width - self.remainder

    def cut(self, series: jax.Array) -> jax.Array:
        """(n,) to (blocks, width), with zeros in the overlap and beyond the window."""
        place, split = jnp.arange(self.blocks * self.width), self.window.length - self.remainder
        sample = jnp.where(place < split, place, place - self.overlap)
        fresh = (place < split) | ((sample >= split) & (sample < self.window.length))
        flat = jnp.where(fresh, take_clipped(series, self.window.first + sample), 0)
        return flat.reshape(self.blocks, self.width)

    def join(self, blocks: jax.Array) -> jax.Array:
        """(rows, blocks, width) to (rows, n), with zeros outside the window."""
        sample = jnp.arange(self.n) - self.window.first
        place = jnp.where(
            sample < self.window.length - self.remainder, sample, sample + self.overlap
        )
        inside = (sample >= 0) & (sample < self.window.length)
        return jnp.where(inside[None], take_clipped(blocks.reshape(len(blocks), -1), place), 0)


class Tables(NamedTuple):
    """`rows @ M^m @ columns.T` is `outer[:, j] @ inner[i].T` at sample i of block j."""

    outer: jax.Array  # (rows, blocks, states)
    inner: jax.Array  # (width, columns, states)

    def combined(self, coefficients: jax.Array) -> "Tables":
        """The tables with `coefficients @ rows` in place of `rows`."""
        outer = jnp.tensordot(coefficients, self.outer, 1)
        return Tables(outer, self.inner)

    def series(self, grid: BlockGrid) -> jax.Array:
        """The first column written out, with shape (rows, n)."""
        return grid.join(self.outer @ self.inner[:, 0].T)


def tabulate(
    grid: BlockGrid, matrix: jax.Array, rows: jax.Array, columns: jax.Array, backward: jax.Array
) -> Tables:
    """The tables of `rows @ M^m @ columns.T`, with m counted within the window.

    Forward states count from its first sample, and backward states from its last. `matrix` must
    not couple the two kinds.
    """
    *steps, stride = _squares(matrix.T, 2 * grid.width)
    strides = _squares(stride.matrix.T, grid.blocks)

    place = np.arange(grid.width)
    inner = _doubled_table(columns, steps).swapaxes(0, 1)
    inner = jnp.where(
        backward[None, None], take_clipped(inner, grid.used_width - 1 - place, axis=0), inner
    )
    inner = jnp.where((place < grid.used_width)[:, None, None], inner, 0)

    # Entry 2j of this table has the exponent jB, and entry 2j + 1 has jB + remainder.
    both = _doubled_table(rows, [_Doubler.of(_Doubler.power(steps, grid.remainder).T), *strides])
    block, full = np.arange(grid.blocks), grid.full_blocks
    from_first = jnp.where(block < full, 2 * block, 2 * full - 1)
    from_last = jnp.where(block < full, 2 * (full - block) - 1, 0)
    outer = jnp.where(
        backward[None, None], take_clipped(both, from_last, 1), take_clipped(both, from_first, 1)
    )
    return Tables(outer, inner)


def all_powers(matrix: jax.Array, b: jax.Array, n: int) -> jax.Array:
    """Mᵐb in column m, for each m below n."""
    return _doubled_table(b[None], _squares(matrix.T, n))[0, :n].T


class _Doubler(NamedTuple):
    """A matrix P beside [I P]: one product with the latter doubles a table, and copies nothing.

    Each squaring is a library call and two kernels that all squarings share.
    """

    matrix: jax.Array
    wide: jax.Array

    @classmethod
    def of(cls, matrix: jax.Array) -> "_Doubler":
        k = len(matrix)
        wide = jax.lax.pad(matrix, matrix.dtype.type(0), [(0, 0, 0), (k, 0, 0)]) + np.eye(k, 2 * k)
        return cls(matrix, wide)

    @classmethod
    def power(cls, squares: list["_Doubler"], exponent: jax.Array) -> jax.Array:
        """P^exponent, given P, P², P⁴ and so on."""
        bits = (exponent >> np.arange(len(squares)) & 1).astype(bool)[:, None, None]
        identity = jnp.eye(len(squares[0].matrix), dtype=squares[0].matrix.dtype)
        factors = jnp.where(bits, jnp.stack([square.matrix for square in squares]), identity[None])
        return fori_loop(len(squares), lambda k, product: product @ factors[k], identity, factors)

    @jax.jit
    def squared(self) -> "_Doubler":
        """P². A power that a table uses never comes near the limit; those beyond are dropped."""
        square = self.matrix @ self.matrix
        return _Doubler.of(jnp.where(abs2(jax.lax.stop_gradient(square)) < 1e60, square, 0))


def _doubled_table(rows: jax.Array, squares: list[_Doubler]) -> jax.Array:
    """`rows[i] @ P^k` at [i, k], for each k below 2^m, given the m matrices P, P², P⁴ and so on."""
    table = rows
    for square in reversed(squares):
        # One row would compile two kernels as a library call.
        times = product if len(table) == 1 else jax.lax.dot
        table = times(table, square.wide).reshape(-1, rows.shape[1])
    return table.reshape(len(rows), -1, rows.shape[1])


def _squares(matrix: jax.Array, count: int) -> list[_Doubler]:
    """P, P², P⁴ and so on: enough for a table of `count` powers."""
    squares = [_Doubler.of(matrix)]
    while 1 << len(squares) < count:
        squares.append(squares[-1].squared())
    return squares
