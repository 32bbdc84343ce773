"""A rough filling of gaps, for methods that need a complete series."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxslra.backend.arrays import shifted
from jaxslra.backend.control import fori_loop
from jaxslra.observations.tuning import STARTS


def bridge_gaps(x: jax.Array, observed: jax.Array, length: ArrayLike) -> jax.Array:
    """Channels (axis 0) with each missing sample replaced by a mean of the observed ones near it.

    The mean widens with the distance from the data. So a short gap is interpolated, while in a
    long one oscillations fade and a trend carries on. `x` is zero where it is missing, and only
    the first `length` samples count.
    """
    complete = jnp.all(jnp.sum(observed, axis=-1) == length)
    levels = jnp.where(complete, 0, 64 - jax.lax.clz(jnp.asarray(length - 1, jnp.int64)))
    inside = (jnp.arange(x.shape[1]) < length)[None, None]
    both = jnp.where(jnp.arange(2)[:, None, None] == 0, x[None], observed[None])

    def narrow(done: jax.Array, total: jax.Array) -> jax.Array:
        """Horner's rule for a sum of triangular windows, each half as wide as the last."""
        width = 1 << (levels - 1 - done)
        smoothed = total + (shifted(total, -width) + shifted(total, width)) / 2
        return jnp.where(inside, both + smoothed * 2.0**-STARTS.gap_power, 0)

    sums, counts = fori_loop(levels, narrow, both)
    return jnp.where(observed | (counts == 0), x, sums / counts)
