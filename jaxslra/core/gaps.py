"""A rough filling of gaps, for methods that need a complete series."""

import jax
import jax.numpy as jnp

from jaxslra.core.dense import tally


def bridge_gaps(x: jax.Array, observed: jax.Array) -> jax.Array:
    """Channels (axis 0) with gaps bridged by straight lines, and continued level at the ends."""
    n, index = x.shape[1], jnp.arange(x.shape[1], dtype=jnp.int32)[None]

    def nearest(direction: int) -> jax.Array:
        """The closest observed sample on one side, or the end; each pass doubles the reach."""

        def jump(_: int, link: jax.Array) -> jax.Array:
            return jnp.take_along_axis(link, link, axis=1, mode="clip")

        link = jnp.where(observed, index, jnp.clip(index + direction, 0, n - 1))
        return jax.lax.fori_loop(0, n.bit_length(), jump, link)

    def bridged() -> jax.Array:
        def at(values: jax.Array, where: jax.Array) -> jax.Array:
            return jnp.take_along_axis(values, where, axis=1, mode="clip")

        before, after = nearest(-1), nearest(1)
        left, right = at(x, before), at(x, after)
        left, right = (
            jnp.where(at(observed, before), left, right),
            jnp.where(at(observed, after), right, left),
        )
        return left + (right - left) * ((index - before) / jnp.maximum(after - before, 1))

    return jax.lax.cond(jnp.all(tally(observed) == n), lambda: x, bridged)
