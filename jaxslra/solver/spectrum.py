"""How both stages see a residual's spectrum: its size, its tapers, and what counts as a peak."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.arrays import Array, namespace, take_clipped
from jaxslra.backend.linalg import abs2
from jaxslra.model.problem import Problem

# The ratio between neighbouring decay rates; a mode between two loses under 8% of its gain.
RATE_STEP = 3.0
# An exchange could gain if a candidate offers this share of what the weakest mode is worth. A
# candidate's own offer ignores that the other modes would adjust, so it is an underestimate.
CLOSE_CALL = 0.2
# Over this many samples, white noise has this many times its mean power once in a thousand series.
END_SAMPLES, END_EXCESS = 8, 3.3


def fft_size(length: Array) -> Array:
    """The power of two from 1.5 to 3 times `length`, which may be traced.

    A tone between two bins then keeps two thirds of its power, and the bins of a short series are
    among those of any longer one.
    """
    least = length + (length + 1) // 2
    if isinstance(length, int):
        return 1 << (least - 1).bit_length()
    return 1 << 64 - jax.lax.clz((least - 1).astype(np.int64))


def taper_count(length: Array) -> Array:
    """How many tapers reach from none to a decay, and a growth, of more than one per sample."""
    return 3 + 2 * namespace(length).sum(2 * RATE_STEP ** np.arange(20) < length)


def taper_rate(index: jax.Array, length: jax.Array) -> jax.Array:
    """The growth per sample of a taper: zero, ∓2/length, and then `RATE_STEP` times more each."""
    size = 2 / length * jnp.exp(np.log(RATE_STEP) * ((index - 1) // 2).astype(float))
    return jnp.where(index == 0, 0, jnp.where(index % 2 == 1, -size, size))


def needs_tapers(
    problem: Problem, residual: jax.Array, cost: jax.Array, weakest: jax.Array
) -> jax.Array:
    """Whether the plain spectrum of a whitened residual could hide a reason for an exchange.

    No new mode can gain more than the whole cost, so none could simply replace a stronger one.
    But a fast mode that is missing or wrong shows only at an end of the series.
    """
    (first, length), offsets = problem.window, np.arange(END_SAMPLES)
    ends = first + jnp.where(np.array([[True], [False]]), offsets[None], length - 1 - offsets[None])
    power = abs2(take_clipped(residual, ends)).sum(axis=(0, 2)).max()
    expected = cost / problem.samples * END_SAMPLES * problem.used_channels.sum()
    return (weakest <= cost) | (power > END_EXCESS * expected)


def stands_out_of_noise(
    problem: Problem, gain: jax.Array, cost: jax.Array, weakest: jax.Array
) -> jax.Array:
    """Whether a candidate that offers `gain` shows that some mode is wrong.

    The highest peak of white noise offers about 2·log(length) variances. The threshold adds a
    margin that noise exceeds in about 0.1% of series, or in 0.001% where every mode is worth more
    than the whole cost, so that a wrong one is unlikely.
    """
    margin = jnp.where(weakest > cost, 20, 15) + 3 * problem.used_channels.sum()
    # In a few samples nothing could stand out of the noise, so a large share counts too.
    variances = 2 * jnp.log(1.0 * problem.window.length) + margin
    return gain > jnp.minimum(variances / problem.samples, 0.2) * cost
