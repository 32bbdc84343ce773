"""Find spikes before there is a fit, by Tukey's fences on the quartiles of nearby samples."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.linalg import abs2
from jaxslra.backend.precision import EPS, TINY
from jaxslra.model.glrr import windows
from jaxslra.solve.tuning import LOSSES


class Spikes(NamedTuple):
    """For each sample of each channel."""

    median: jax.Array  # of the samples nearby
    far_out: jax.Array
    # Whether at least three of the five nearest samples are far out, as a fast mode's may be.
    in_burst: jax.Array
    level: jax.Array  # (channels, 1): the median of the medians
    # Whether a sample is far from that level, as a burst is that outlasts the nearby samples.
    far_from_all: jax.Array
    suspect: jax.Array  # beyond much nearer fences, as a spike on a large oscillation may be


def find_spikes(x: jax.Array, observed: jax.Array) -> Spikes:
    """The spikes of channels (axis 0). A complex sample is far out if either part is."""
    if jnp.iscomplexobj(x):
        parts = jax.vmap(_fences, (0, None))(jnp.stack([x.real, x.imag]), observed)
        median, level = (jax.lax.complex(*part) for part in parts[:2])
        far_out, far_from_all, suspect = (part.any(axis=0) for part in parts[2:])
    else:
        median, level, far_out, far_from_all, suspect = _fences(x, observed)
    padded = jnp.pad(far_out.astype(np.int8), ((0, 0), (2, 2)))
    nearby = sum(padded[:, k : k + x.shape[1]] for k in range(5))
    return Spikes(median, far_out, far_out & (nearby >= 3), level, far_from_all, suspect)


def relative_weights(deviation: jax.Array, observed: jax.Array) -> jax.Array:
    """1/(own² + typical²) of the deviations from a level, with the median of five for the typical.

    No sample can then cost more than one, whether it is a spike or the peak of a decay.
    """
    squares = jnp.where(observed, abs2(deviation), np.nan)
    nearby = windows(jnp.pad(squares, ((0, 0), (2, 2)), constant_values=np.nan), 5)
    total = jnp.nan_to_num(squares + jnp.nanmedian(nearby, axis=-2))
    least = jnp.nanmedian(squares) + EPS * total.max() + TINY
    return least / (total + least)


def _fences(x: jax.Array, observed: jax.Array) -> tuple[jax.Array, ...]:
    """The medians, their level, and the flags `far_out`, `far_from_all` and `suspect`."""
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
        return jnp.where(last[..., 0] < 0, np.nan, values)

    def at_samples(values: jax.Array) -> jax.Array:
        return jnp.repeat(jnp.nan_to_num(values), LOSSES.fence_block, axis=1)[:, :n]

    low, median, high = map(at_rank, ((last + 2) // 4, last // 2, last - (last + 2) // 4))

    def beyond(fence: float) -> jax.Array:
        reach = fence * (high - low)
        return observed & ((x < at_samples(low - reach)) | (x > at_samples(high + reach)))

    level = jnp.nanmedian(median, axis=1, keepdims=True)
    spread = jnp.nanmedian(jnp.maximum(high - level, level - low), axis=1, keepdims=True)
    far_from_all = observed & (abs(x - level) > (1 + 2 * LOSSES.fence) * spread)
    flags = beyond(LOSSES.fence), far_from_all, beyond(LOSSES.near_fence)
    return at_samples(median), jnp.nan_to_num(level), *flags
