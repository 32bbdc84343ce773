"""A signal before its first observed sample and after its last, by powers of its state matrix."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.arrays import shifted
from jaxslra.backend.linalg import abs2, inverse
from jaxslra.backend.powers import powers
from jaxslra.engine.cascade.tables import Grid

# A fast mode that is continued far enough overflows. It levels off at about this size instead, so
# that a product of three such numbers, and with it every gradient, stays finite.
CEILING = 1e70


def extrapolate(
    grid: Grid, matrix: jax.Array, rows: jax.Array, b: jax.Array, backward: jax.Array
) -> jax.Array:
    """`rows @ Mᵐ @ b` outside the grid's window and zero inside, with m as in `tabulate`.

    It has shape (rows, n), and is linear in `rows`.
    """
    n, (first, length), k = grid.n, grid.window, len(b)
    width = 1 << (n.bit_length() // 2)
    # A pole at zero has no inverse, so it gets one that is merely huge.
    inverted = _limited(inverse(matrix + jnp.eye(k) / CEILING))
    # The first columns become M^(jB), and the others Mⁱb.
    starts = np.repeat(np.arange(0.0, n, width), k)
    vectors = jnp.hstack([np.tile(np.eye(k), len(starts) // k), jnp.tile(b[:, None], width)])
    exponents, is_inner = np.r_[starts, 1 : width + 1], np.arange(vectors.shape[1]) >= len(starts)

    def outward(from_far_end: jax.Array) -> jax.Array:
        """The samples beyond one end. Some states are counted from the other, and run on."""
        step = jnp.where(from_far_end[:, None], matrix, inverted)
        counts = exponents[None] + jnp.where(from_far_end[:, None] & is_inner[None], length - 1, 0)
        table = powers(step, vectors, counts, (n + width).bit_length(), _limited)
        outer = (rows @ table[:, : len(starts)]).reshape(-1, k)
        return (outer @ table[:, len(starts) :]).reshape(len(rows), -1)[:, :n]

    before, after = jax.vmap(outward)(jnp.stack([backward, ~backward]))
    return shifted(before[:, ::-1], n - first) + shifted(after, -first - length)


def _limited(values: jax.Array) -> jax.Array:
    """The values, with `CEILING` for any that are larger or not a number."""
    return jnp.where(abs2(jax.lax.stop_gradient(values)) <= CEILING**2, values, CEILING)
