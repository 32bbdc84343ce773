"""A signal before its first observed sample and after its last, by powers of its state matrix."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.arrays import shifted
from jaxslra.backend.linalg import abs2, inverse
from jaxslra.backend.powers import powers
from jaxslra.engine.cascade.tables import BlockGrid, Tables

# A fast mode that is continued far enough overflows. It levels off at about this size instead, so
# that a product of three such numbers, and with it every gradient, stays finite.
CEILING = 1e70


def outward_tables(
    grid: BlockGrid, matrix: jax.Array, rows: jax.Array, b: jax.Array, backward: jax.Array
) -> Tables:
    """The tables of `rows @ Mᵐ @ b` before the grid's window and after it, along a new first axis.

    Each counts its samples away from the window. m is as in `tabulate`.
    """
    n, k = grid.n, len(b)
    width = 1 << (n.bit_length() // 2)
    # A pole at zero has no inverse, so it gets one that is merely huge.
    inverted = _limited(inverse(matrix + jnp.eye(k) / CEILING))
    starts, places = np.tile(np.arange(0.0, n, width), len(rows)), np.arange(1.0, width + 1)
    # The rows and the column meet their powers in one loop, so both get as many vectors.
    count = max(len(starts), width)
    row_vectors = rows.T[:, np.arange(count) * len(rows) // len(starts) % len(rows)]
    vectors = jnp.stack([row_vectors, jnp.tile(b[:, None], count)])
    exponents = np.stack([np.resize(starts, count), np.resize(places, count)])[:, None]

    def outward(from_far_end: jax.Array) -> Tables:
        """Beyond one end. Some states are counted from the other, and run on."""
        step = jnp.where(from_far_end[:, None], matrix, inverted)
        ahead = np.array([False, True])[:, None, None] & from_far_end[None, :, None]
        counts = exponents + jnp.where(ahead, grid.window.length - 1, 0)
        both = powers(
            jnp.stack([step.T, step]), vectors, counts, (n + width).bit_length(), _limited
        )
        outer, inner = both.mT
        return Tables(outer[: len(starts)].reshape(len(rows), -1, k), inner[:width, None])

    return jax.vmap(outward)(jnp.stack([backward, ~backward]))


def outward_series(grid: BlockGrid, tables: Tables) -> jax.Array:
    """`outward_tables` written out: (rows, n), with zeros within the window."""
    n, (first, length) = grid.n, grid.window
    both = jnp.einsum("erjs,eis->erji", tables.outer, tables.inner[:, :, 0])
    before, after = both.reshape(*both.shape[:2], -1)[..., :n]
    return shifted(before[:, ::-1], n - first) + shifted(after, -first - length)


def _limited(values: jax.Array) -> jax.Array:
    """The values, with `CEILING` for any that are larger or not a number."""
    return jnp.where(abs2(jax.lax.stop_gradient(values)) <= CEILING**2, values, CEILING)
