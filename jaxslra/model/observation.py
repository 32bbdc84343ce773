"""How the modes are observed, when it is not directly at even steps: `Data.observation`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.arrays import Array, namespace, shifted, widen
from jaxslra.backend.linalg import first_and_last
from jaxslra.backend.precision import EPS, power_of_two_below
from jaxslra.model.axes import array, record, static
from jaxslra.model.status import Status

# The most that a mode grows or decays in one tick, as an exponent: about log(FAR_POLE).
FASTEST_RATE = 200.0
# The most that a mode turns in one tick. At half a turn a pair would become two negative poles.
WIDEST_ANGLE = 0.9 * np.pi


@record
class Times:
    """Samples at uneven times.

    The solver's poles are the factors by which modes change in one tick. A tick is a fraction of
    the typical step, so that they can stand for frequencies above that step's Nyquist frequency.
    """

    ticks: jax.Array = array("time")  # each sample's time

    def prepared(
        self, length: jax.Array, rank: jax.Array, observed: jax.Array, used_channels: jax.Array
    ) -> tuple["Times", jax.Array]:
        """Times that are safe to use, and the `Status` of faulty ones or zero."""
        index = jnp.arange(len(self.ticks))
        rising = (jnp.diff(self.ticks) > 0) | (index[1:] >= length)
        valid = rising.all() & jnp.isfinite(self.ticks).all()
        fault = jnp.where(valid, 0, Status.INVALID_TIMES).astype(jnp.int32)
        return Times(jnp.where(valid, self.ticks, index)), fault

    def ends(self, first: jax.Array, length: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The first and the last time of a window of samples."""
        return self.ticks[first], self.ticks[first + length - 1]

    def span(self, first: jax.Array, length: jax.Array) -> jax.Array:
        """The ticks that a window of samples covers."""
        start, end = self.ends(first, length)
        return end - start + 1

    def end_steps(self, observed: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The ticks between the first two observed samples, and between the last two."""
        first, last = first_and_last(observed)
        index = jnp.arange(len(observed))
        second = first_and_last(observed & (index != first))[0]
        second_last = first_and_last(observed & (index != last))[1]
        return self.ticks[second] - self.ticks[first], self.ticks[last] - self.ticks[second_last]


@record
class Input:
    """x is the response of the modes to a known input, plus any of three further terms."""

    values: jax.Array = array("channel", "time")
    offset: bool = static(default=False)
    feedthrough: bool = static(default=False)
    transient: bool = static(default=False)
    scale: jax.Array = array(default=None)  # once prepared, the input was divided by this

    @property
    def delay(self) -> int:
        """The lag at which the modes start. With `feedthrough`, lag 0 is a term of its own."""
        return int(self.feedthrough)

    @property
    def modal_terms(self) -> int:
        """How many terms have an amplitude for each pole."""
        return 1 + self.transient

    @property
    def delayed(self) -> jax.Array:
        """The input as the modes receive it."""
        return shifted(self.values, -self.delay) if self.delay else self.values

    def plain_columns(self) -> Array:
        """The columns of the feedthrough and the offset, if fitted: (..., 0 to 2, n)."""
        xp = namespace(self.values)
        both = xp.stack([self.values, xp.ones_like(self.values)], axis=-2)
        return both[..., 1 - self.feedthrough : 1 + self.offset, :]

    def terms(self, amplitudes: jax.Array, slots: int) -> jax.Array:
        """The channels' amplitudes for the user's input, as (4, channels, slots).

        The four are the impulse response, the transient, the feedthrough and the offset. The last
        two use only their first slot, and a term that is not fitted is zero.
        """
        sizes = [slots, self.transient * slots, int(self.feedthrough), int(self.offset)]
        parts = jnp.split(amplitudes, np.cumsum(sizes)[:-1], axis=1)
        modal, transient, feedthrough, offset = (
            jnp.pad(part, [(0, 0), (0, slots - part.shape[1])]) for part in parts
        )
        return jnp.stack([modal / self.scale, transient, feedthrough / self.scale, offset])

    def extra_columns(self, rank: Array) -> Array:
        """How many amplitudes a channel has beyond those of its impulse response."""
        return self.transient * rank + self.feedthrough + self.offset

    def prepared(
        self, length: jax.Array, rank: jax.Array, observed: jax.Array, used_channels: jax.Array
    ) -> tuple["Input", jax.Array]:
        """An input of norm about one for each channel, and the `Status` of a fault or zero."""
        index = jnp.arange(observed.shape[1])[None]
        values = jnp.where(index < length, jnp.broadcast_to(widen(self.values), observed.shape), 0)
        last = jnp.where(observed, index, 0).max(axis=1, keepdims=True)
        acts = ((values != 0) & (index + self.delay <= last)).any(axis=1)
        valid = jnp.isfinite(values).all() & acts.all()
        values = jnp.where(valid, values, index == 0)
        largest = power_of_two_below(jnp.abs(values).max())
        scale = largest * power_of_two_below(jnp.linalg.norm(values / largest, axis=1).max())
        spare = jnp.sum(observed, axis=-1) - rank - self.extra_columns(rank)
        spare = jnp.where(used_channels, spare, 0)
        enough = (spare >= 0).all() & (spare.sum() > rank)
        fault = jnp.where(valid, jnp.where(enough, 0, Status.TOO_FEW_SAMPLES), Status.INVALID_INPUT)
        prepared = dataclasses.replace(self, values=values / scale, scale=scale)
        return prepared, fault.astype(jnp.int32)

    def span(self, first: jax.Array, length: jax.Array) -> jax.Array:
        """How many lags of the impulse response reach a window of samples."""
        onset = 0 if self.transient else first_and_last((self.values != 0).any(axis=0))[0]
        return jnp.maximum(first + length - onset, 2)


def exponents_of(poles: Array, real: bool) -> Array:
    """log(poles), for NumPy or JAX. Between samples a real pole can have no sign."""
    xp = poles.__array_namespace__()
    limit = np.exp(FASTEST_RATE)
    growth = xp.log(xp.clip(abs(poles), 1 / limit, limit))
    angle = xp.angle(poles)
    # A pole on the unit circle is there only up to its rounding.
    growth = xp.where(abs(growth) <= 2 * EPS, 0, growth)
    return growth + 1j * (xp.where(poles.imag == 0, 0, angle) if real else angle)
