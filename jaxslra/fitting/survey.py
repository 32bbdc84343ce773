"""What a residual still holds: the damped exponentials that would lower the cost most."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.core.batching import varying_like
from jaxslra.core.dense import squared
from jaxslra.core.metric import Diagonal
from jaxslra.core.precision import TINY
from jaxslra.fitting.esprit import fast_length
from jaxslra.fitting.problem import Problem

# How many candidates of each kind a survey keeps.
CANDIDATES = 6
# The ratio between neighbouring decay rates; a mode between two loses under 8% of its gain.
RATE_STEP = 3.0


class Candidates(NamedTuple):
    """Poles to try, the most promising first."""

    peaks: jax.Array  # for real data, the upper poles of pairs
    reals: jax.Array
    gain: jax.Array  # the largest fall in cost that one of them offers on its own

    @classmethod
    def none(cls) -> "Candidates":
        return cls(jnp.zeros(CANDIDATES, complex), jnp.zeros(CANDIDATES, complex), jnp.zeros(()))


def candidates(
    problem: Problem, signal: jax.Array, undamped: bool, tapered: jax.Array
) -> Candidates:
    """Scan the residual's spectrum under exponential tapers, or if not `tapered` as it is."""
    n, real = signal.shape[1], not jnp.iscomplexobj(signal)
    metric = problem.metric
    # Whitening by a banded W keeps an exponential's pole, so it needs no envelope.
    envelope = (metric.weights if isinstance(metric, Diagonal) else metric.observed).astype(float)
    envelope = envelope / (envelope.max(axis=1, keepdims=True) + TINY)
    residual = problem.whiten(problem.x - signal) * jnp.sqrt(envelope)
    rates = jnp.asarray([0.0] if undamped else _rates(n))
    size = 2 * fast_length(n if n < 2**22 else n * 9 // 16)
    size += size % 2

    def scan(k: jax.Array, found: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        highest, taper_of, on_axis = found
        taper = jnp.exp(rates[k] * (jnp.arange(n) - jnp.where(rates[k] > 0, n - 1, 0)))[None]
        norm = jnp.sum(envelope * taper**2, axis=1, keepdims=True) + 1e-30
        spectrum = (jnp.fft.rfft if real else jnp.fft.fft)(residual * taper, size)
        gain = jnp.sum(squared(spectrum) / norm, axis=0)
        on_axis = on_axis.at[k].set(gain[:: size // 2])
        return jnp.maximum(gain, highest), jnp.where(gain > highest, k, taper_of), on_axis

    bins = size // 2 + 1 if real else size
    start = jnp.zeros(bins), jnp.zeros(bins, jnp.int32), jnp.zeros((len(rates), 2))
    count = jnp.where(tapered, len(rates), 1).astype(jnp.int32)
    highest, taper_of, on_axis = jax.lax.fori_loop(0, count, scan, varying_like(start, residual))

    if real:
        highest = 2 * jnp.pad(highest[1:-1], 1)
    summits = (highest >= jnp.roll(highest, 1)) & (highest > jnp.roll(highest, -1))
    peak = _largest(jnp.where(summits, highest, 0))
    peaks = jnp.exp(rates[taper_of[peak]] + 2j * jnp.pi * peak / size)
    if real:
        peaks = jnp.where((peak == 0) | (peak == bins - 1), 1j, peaks)
    axis = _largest(on_axis.ravel())
    reals = jnp.exp(rates[axis // 2]) * (1 - 2 * (axis % 2)) + 0j
    return Candidates(peaks, reals, jnp.maximum(highest.max(), on_axis.max()))


def _rates(n: int) -> list[float]:
    """Zero, then decays and growths from 2/n to more than one per sample."""
    steps = 2 / n * RATE_STEP ** np.arange(np.ceil(np.log(n / 2) / np.log(RATE_STEP)) + 1)
    return [0.0, *-steps, *steps]


def _largest(values: jax.Array) -> jax.Array:
    """The indices of the `CANDIDATES` largest values, repeated if there are fewer."""
    scaled = (values / (values.max() + TINY)).astype(jnp.float32)
    return jnp.resize(jax.lax.top_k(scaled, min(CANDIDATES, len(values)))[1], (CANDIDATES,))
