"""A rough filling of gaps, for methods that need a complete series."""

import jax
import jax.numpy as jnp

from jaxslra.core.dense import tally

# An observed sample at distance d weighs about d to the minus this power.
FALL = 3


def bridge_gaps(x: jax.Array, observed: jax.Array) -> jax.Array:
    """Channels (axis 0) with each missing sample replaced by a mean of the observed ones near it.

    The mean widens with the distance from the data. So a short gap is interpolated, while in a
    long one oscillations fade and a trend carries on. `x` is zero where it is missing.
    """
    n = x.shape[1]

    def shifted(values: jax.Array, offset: jax.Array) -> jax.Array:
        index = jnp.arange(n) + offset
        inside = (index >= 0) & (index < n)
        return jnp.where(inside[None, None], jnp.take(values, index, 2, mode="clip"), 0)

    def widen(level: jax.Array, sums: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        """Double the width of a triangular window, and add it to the total."""
        window, total = sums
        left, right = (shifted(window, sign << level) for sign in (-1, 1))
        window = (window + (left + right) / 2) * 2.0**-FALL
        return window, total + window

    def bridged() -> jax.Array:
        both = jnp.where(jnp.arange(2)[:, None, None] == 0, x[None], observed[None])
        _, (sums, counts) = jax.lax.fori_loop(0, (n - 1).bit_length(), widen, (both, both))
        return jnp.where(observed | (counts == 0), x, sums / counts)

    return jax.lax.cond(jnp.all(tally(observed) == n), lambda: x, bridged)
