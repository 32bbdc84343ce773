"""Find spikes before there is a fit, by Tukey's fences on the quartiles of nearby samples."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.solve.tuning import LOSSES


class Spikes(NamedTuple):
    """For each sample of each channel."""

    median: jax.Array  # of the samples nearby
    far_out: jax.Array
    # Whether at least three of the five nearest samples are far out, as a fast mode's may be.
    in_burst: jax.Array


def find_spikes(x: jax.Array, observed: jax.Array) -> Spikes:
    """The spikes of channels (axis 0). A complex sample is far out if either part is."""
    if jnp.iscomplexobj(x):
        medians, outside = jax.vmap(_fences, (0, None))(jnp.stack([x.real, x.imag]), observed)
        median, far_out = jax.lax.complex(*medians), outside.any(axis=0)
    else:
        median, far_out = _fences(x, observed)
    padded = jnp.pad(far_out.astype(np.int8), ((0, 0), (2, 2)))
    nearby = sum(padded[:, k : k + x.shape[1]] for k in range(5))
    return Spikes(median=median, far_out=far_out, in_burst=far_out & (nearby >= 3))


def _fences(x: jax.Array, observed: jax.Array) -> tuple[jax.Array, jax.Array]:
    channels, n = x.shape
    ends = (LOSSES.fence_block // 2, LOSSES.fence_block // 2 + -n % LOSSES.fence_block)
    padded = jnp.pad(jnp.where(observed, x, np.inf), ((0, 0), ends), constant_values=np.inf)
    halves = padded.reshape(channels, -1, LOSSES.fence_block)
    windows = jnp.concatenate([halves[:, :-1], halves[:, 1:]], axis=2)
    # Counting the smaller samples is several times quicker than XLA's sort.
    smaller = jnp.sum(windows[:, :, :, None] < windows[:, :, None, :], axis=2, dtype=np.int32)
    last = jnp.sum(windows < np.inf, axis=2, keepdims=True) - 1

    def at_rank(rank: jax.Array) -> jax.Array:
        values = jnp.where(smaller <= rank, windows, -np.inf).max(axis=2)
        return jnp.repeat(jnp.where(last[..., 0] < 0, 0, values), LOSSES.fence_block, axis=1)[:, :n]

    low, median, high = (
        at_rank((last + 2) // 4),
        at_rank(last // 2),
        at_rank(last - (last + 2) // 4),
    )
    reach = LOSSES.fence * (high - low)
    return median, observed & ((x < low - reach) | (x > high + reach))
