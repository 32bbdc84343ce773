"""The modes as impulse responses, seen through known inputs."""

from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.arrays import Array, widen
from jaxslra.backend.axes import array, record, static
from jaxslra.backend.linalg import first_and_last
from jaxslra.backend.precision import power_of_two_below
from jaxslra.model.drive import Drive
from jaxslra.model.observation import Observation, Window
from jaxslra.model.status import Status

# A delay this close to a whole number of samples is one, but for the rounding of `dt` or of a fit.
WHOLE_DELAY = 1e-8


@record
class Input(Observation):
    """x is the response of the modes to known inputs, plus any of three further terms."""

    values: jax.Array = array("channel", "input", "time")
    offset: bool = static(default=False)
    feedthrough: bool = static(default=False)
    # Whether the feedthrough is only left out until the data demand it.
    may_add_feedthrough: bool = static(default=False)
    transient: bool = static(default=False)
    periodic: bool = static(default=False)
    delay: jax.Array = array(default=None)  # in samples, unless there is none
    # Once prepared: what the input was divided by, its first sample that is not zero, and its
    # length if it is periodic.
    scale: jax.Array = array(default=None)
    onset: jax.Array = array(default=None)
    period: jax.Array = array(default=None)

    @property
    def inputs(self) -> int:
        return self.values.shape[-2]

    @property
    def first_lag(self) -> int:
        """The lag at which the modes start. With `feedthrough`, lag 0 is a term of its own."""
        return int(self.feedthrough)

    @property
    def latest_delay(self) -> jax.Array:
        return self.delay

    @property
    def modal_terms(self) -> int:
        """How many terms have an amplitude for each pole."""
        return self.inputs + self.transient

    def drive(self) -> Drive:
        """The inputs after their delay."""
        return (
            Drive(self.values, self.period) if self.delay is None else self.delayed(self.delay)[0]
        )

    def delayed(self, delay: Array, cell: Array | None = None) -> tuple[Drive, Drive]:
        """The inputs after another delay, and their slope in it. See `Drive.delayed`."""
        return Drive(self.values, self.period).delayed(delay, cell, holds=self.transient)

    def plain_columns(self, drive: Drive) -> jax.Array:
        """The columns of the feedthrough and the offset, if fitted: (..., count, n)."""
        direct = drive.values[..., : self.feedthrough * self.inputs, :]
        return jnp.concatenate(
            [direct, jnp.ones_like(drive.values[..., : int(self.offset), :])], -2
        )

    def amplitude_count(self, rank: Array) -> Array:
        return self.modal_terms * rank + self.feedthrough * self.inputs + self.offset

    def prepared(
        self, length: jax.Array, needed: jax.Array, observed: jax.Array, used_channels: jax.Array
    ) -> tuple[Self, jax.Array]:
        """Inputs of norm about one for each channel, and the `Status` of a fault or zero."""
        index = jnp.arange(observed.shape[1])[None, None]
        values = jnp.broadcast_to(widen(self.values), (len(observed), *self.values.shape[1:]))
        values = jnp.where(index < length, values, 0)
        last = jnp.where(observed[:, None], index, 0).max(axis=2, keepdims=True)
        reaches = index + self.first_lag + (0 if self.delay is None else self.delay) < last + 1
        # A negative delay drops the samples that it moves before the first.
        reaches &= True if self.delay is None else index + self.latest_delay > -1
        acts = ((values != 0) & (reaches | self.periodic)).any(axis=2)
        valid = jnp.isfinite(values).all() & acts.all()
        valid &= True if self.delay is None else abs(self.delay) < length
        values = jnp.where(valid, values, index == 0)
        # Inputs may have any units, so each gets a scale of its own.
        largest = power_of_two_below(jnp.abs(values).max(axis=(0, 2), keepdims=True))
        norms = jnp.linalg.norm(values / largest, axis=2, keepdims=True).max(0, keepdims=True)
        scale = largest * power_of_two_below(norms)
        prepared = replace(
            self,
            values=values / scale,
            scale=scale.ravel(),
            onset=first_and_last((values != 0).any(axis=(0, 1)))[0],
            delay=None if self.delay is None else jnp.where(valid, self.delay, 0),
            period=length if self.periodic else None,  # type: ignore[arg-type]
        )
        return prepared, jnp.where(valid, 0, Status.INVALID_INPUT).astype(jnp.int32)

    def steps(self, window: Window) -> Window:
        """The lags of the impulse response that reach a window of samples."""
        zero = jnp.zeros_like(window.first)
        if self.periodic:
            return Window(zero, self.period)
        onset = self.onset
        if self.delay is not None:
            onset = jnp.maximum(onset + jnp.floor(self.delay).astype(int), 0)
        end = window.first + window.length
        return Window(zero, jnp.maximum(end - (0 if self.transient else onset), 2))

    def for_each_channel(self) -> "Input":
        """The observation with a channel axis on every array."""
        rest: Any = replace(self, values=None)  # type: ignore[arg-type]
        rest = jax.tree.map(lambda v: jnp.broadcast_to(v, (len(self.values), *v.shape)), rest)
        return replace(rest, values=self.values)


@record
class DelayedInput(Input):
    """An `Input` whose delay is fitted between `delay` and `longest_delay`."""

    longest_delay: jax.Array = array(default=None)

    @property
    def latest_delay(self) -> jax.Array:
        return self.longest_delay

    def prepared(
        self, length: jax.Array, needed: jax.Array, observed: jax.Array, used_channels: jax.Array
    ) -> tuple[Self, jax.Array]:
        prepared, fault = Input.prepared(self, length, needed, observed, used_channels)
        valid = (self.delay <= self.longest_delay) & (self.longest_delay < length)
        longest = jnp.where(valid & (fault == 0), self.longest_delay, prepared.delay)
        fault = jnp.where(valid, fault, np.int32(Status.INVALID_INPUT))
        return replace(prepared, longest_delay=longest), fault
