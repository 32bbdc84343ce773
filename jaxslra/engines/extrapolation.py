"""A signal before its first observed sample and after its last, by powers of its state matrix."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.arrays import shifted
from jaxslra.backend.control import scan
from jaxslra.backend.linalg import abs2, inverse
from jaxslra.model.state_space import StateSpace

# A fast mode that is continued far enough overflows. It levels off at about this size instead, so
# that a product of three such numbers, and with it every gradient, stays finite.
CEILING = 1e70


def extrapolate(system: StateSpace, n: int) -> jax.Array:
    """The signal at those of n samples that lie outside its window, and zero inside."""
    first, last = system.first.astype(int), system.last.astype(int)
    # A pole at zero has no inverse, so it gets one that is merely huge.
    inverted = _limited(inverse(system.matrix + jnp.eye(len(system.b)) / CEILING))
    width = 1 << (n.bit_length() // 2)

    def outward(from_far_end: jax.Array) -> jax.Array:
        """The samples beyond one end. Some states are counted from the other, and run on."""
        matrix = jnp.where(from_far_end[:, None], system.matrix, inverted)
        offsets = np.arange(1, width + 1)[:, None] + jnp.where(from_far_end, last - first, 0)[None]
        starts = np.arange(0, n, width)[:, None, None]
        outer, inner = _powers(matrix, system.amplitudes, starts, system.b, offsets, n + width)
        return jnp.einsum("jck,ik->cji", outer, inner).reshape(len(system.amplitudes), -1)[:, :n]

    before, after = jax.vmap(outward)(jnp.stack([system.backward, ~system.backward]))
    return shifted(before[:, ::-1], n - first) + shifted(after, -last - 1)


def _powers(
    matrix: jax.Array,
    rows: jax.Array,
    row_exponents: np.ndarray,
    column: jax.Array,
    column_exponents: jax.Array | np.ndarray,
    limit: int,
) -> tuple[jax.Array, jax.Array]:
    """rows @ matrix^m and matrix^m @ column, for exponents m up to `limit`, by their bits."""

    def apply_bit(state: tuple[jax.Array, ...], bit: jax.Array) -> tuple[tuple, None]:
        square, rows, columns = state
        rows = jnp.where(row_exponents >> bit & 1, _limited(rows @ square), rows)
        columns = jnp.where(column_exponents >> bit & 1, _limited(columns @ square.T), columns)
        return (_limited(square @ square), rows, columns), None

    rows = jnp.broadcast_to(rows, (len(row_exponents), *rows.shape))
    start = matrix, rows, jnp.broadcast_to(column, column_exponents.shape)
    (_, rows, columns), _ = scan(apply_bit, start, np.arange(limit.bit_length()))
    return rows, columns


def _limited(values: jax.Array) -> jax.Array:
    """The values, with `CEILING` for any that are larger or not a number."""
    return jnp.where(abs2(jax.lax.stop_gradient(values)) <= CEILING**2, values, CEILING)
