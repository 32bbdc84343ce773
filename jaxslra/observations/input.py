"""The modes as impulse responses, seen through known inputs.

The chains span the lags of the impulse response that reach an observed sample, so an unstable
trial pole runs backward from the last of them and nothing overflows. A channel's amplitudes are
those of each input's impulse response, and then any of: the transient's, each input's feedthrough,
and the offset.

Under a periodic input the lags k, k + N, k + 2N, … act as one. Their sum has the same poles, so the
engine fits that sum over one period, and the result unfolds it.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.arrays import Array, from_real, to_real, widen
from jaxslra.backend.axes import array, record, static
from jaxslra.backend.batching import any_in_batch
from jaxslra.backend.control import cond, over_channels
from jaxslra.backend.linalg import abs2, first_and_last
from jaxslra.backend.precision import power_of_two_below
from jaxslra.engine.cascade.basis import CascadeBasis
from jaxslra.engine.channels import DenseChannel
from jaxslra.engine.local_model import Amplitudes, are_determined
from jaxslra.engine.protocol import Coefficients, Columns, Derivatives, Jacobian
from jaxslra.model.drive import Drive
from jaxslra.model.problem import Problem, Window
from jaxslra.model.state_space import StateSpace
from jaxslra.model.status import Status
from jaxslra.observations.base import EvenSeries, Observation
from jaxslra.observations.deconvolution import impulse_response, response_gains
from jaxslra.observations.tuning import STARTS
from jaxslra.search.bounded_moves import BoxFactors
from jaxslra.search.spectrum import BinnedSpectra


@record
class Input(Observation):
    """x is the response of the modes to known inputs, plus any of three further terms."""

    has_coloured_noise = True

    values: jax.Array = array("channel", "input", "time")
    offset: bool = static(default=False)
    feedthrough: bool = static(default=False)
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

    @property
    def has_sound_gains(self) -> bool:
        """The scan takes several inputs for uncorrelated, which those of a closed loop are not."""
        return self.inputs == 1

    @property
    def is_one_filter(self) -> bool:
        return self.modal_terms == 1

    def filtered(self, rows: jax.Array, problem: Problem) -> jax.Array:
        drive, rows = self.drive(), jnp.where(_reach_a_sample(problem), rows, 0)
        driven = drive.later(self.first_lag).convolve(rows)
        return jnp.concatenate([driven, self.plain_columns(drive)], axis=1)

    def drive(self) -> Drive:
        """The inputs after their delay."""
        drive = Drive(self.values, self.period)
        return drive if self.delay is None else drive.delayed(self.delay)[0]

    def plain_columns(self, drive: Drive) -> jax.Array:
        """The columns of the feedthrough and the offset, if fitted: (..., count, n)."""
        direct = drive.values[..., : self.feedthrough * self.inputs, :]
        return jnp.concatenate(
            [direct, jnp.ones_like(drive.values[..., : int(self.offset), :])], -2
        )

    def extra_columns(self, rank: Array) -> Array:
        return (self.modal_terms - 1) * rank + self.feedthrough * self.inputs + self.offset

    def prepared(
        self, length: jax.Array, rank: jax.Array, observed: jax.Array, used_channels: jax.Array
    ) -> tuple["Input", jax.Array]:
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

    def basis(self, poles: Any, problem: Problem) -> Any:
        return CascadeBasis.of(poles, problem.steps, problem)

    def channels(self, problem: Problem) -> DenseChannel:
        return DenseChannel(problem.x, problem.weights, Convolution(self.for_each_channel()))

    def for_each_channel(self) -> "Input":
        """The observation with a channel axis on every array."""
        rest: Any = replace(self, values=None)  # type: ignore[arg-type]
        rest = jax.tree.map(lambda v: jnp.broadcast_to(v, (len(self.values), *v.shape)), rest)
        return replace(rest, values=self.values)

    def determines(self, amplitudes: Amplitudes, used: jax.Array, problem: Problem) -> jax.Array:
        used = jnp.tile(used, self.modal_terms)
        used = jnp.pad(used, (0, amplitudes.values.shape[1] - len(used)), constant_values=True)
        modest = abs2(amplitudes.values).sum() <= STARTS.largest_gain**2 * abs2(problem.x).sum()
        return are_determined(amplitudes, used) & modest

    def modal_amplitudes(self, amplitudes: Amplitudes, slots: int) -> Amplitudes:
        """Each term counts as a channel, which ignores that the terms are correlated."""
        count = self.modal_terms * slots
        return jax.tree.map(lambda v: v[:, :count].reshape(-1, slots, *v.shape[2:]), amplitudes)

    def signal(self, basis: Any, at: Coefficients, problem: Problem) -> jax.Array:
        return self.output(basis, at, self.drive(), problem)

    def output(self, basis: Any, at: Coefficients, drive: Drive, problem: Problem) -> jax.Array:
        """`signal` for these inputs, from the basis's `Parts`."""
        amplitudes, slots = from_real(at.amplitudes, problem.real), len(at.shift)
        modal, plain = jnp.split(amplitudes, [self.modal_terms * slots], axis=1)
        at = at._replace(amplitudes=to_real(modal.reshape(-1, slots)))
        near, far = basis.parts(at, problem)

        def observed(series: jax.Array) -> jax.Array:
            driven, free = jnp.split(series.reshape(len(plain), -1, problem.n), [self.inputs], 1)
            return drive.later(self.first_lag).convolve(driven).sum(axis=1) + free.sum(axis=1)

        inside = observed(near)
        inside += jnp.sum(plain[:, :, None] * self.plain_columns(drive), axis=1)
        if self.periodic:
            return inside
        index, end = jnp.arange(problem.n)[None], problem.window.first + problem.window.length

        def continued() -> jax.Array:
            # Later lags can be huge, so the rounding of their FFT is kept from observed samples.
            later = observed(jnp.where(_reach_a_sample(problem), far(), 0))
            return inside + jnp.where(index >= end, later, 0)

        return cond(any_in_batch(end < problem.length), continued, lambda: inside, like=problem.x)

    def jacobian(self, basis: Any, at: Coefficients, problem: Problem) -> Jacobian:
        return jax.linearize(lambda at: self.signal(basis, at, problem), at)[1]

    def state_space(self, system: StateSpace) -> StateSpace:
        """The impulse responses, with a leading axis of amplitudes that `split_terms` reads.

        A term with one amplitude uses its first slot, and one that is not fitted is zero.
        """
        slots = len(system.b)
        sizes = [slots] * self.inputs + [self.transient * slots]
        sizes += [int(self.feedthrough)] * self.inputs + [int(self.offset)]
        parts = jnp.split(system.amplitudes, np.cumsum(sizes), axis=1)
        terms = jnp.stack([jnp.pad(part, [(0, 0), (0, slots - part.shape[1])]) for part in parts])
        scales = jnp.concatenate([self.scale, jnp.ones(1), self.scale, jnp.ones(2)])
        return system._replace(
            amplitudes=terms / scales[:, None, None],
            first=system.first + self.first_lag,
            last=system.last + self.first_lag,
        )

    def split_terms(self, terms: Array) -> tuple[Array, Array, Array, Array, Array]:
        """From `state_space`: the modal amplitudes, the transient, the feedthrough, the offset,
        and what a subclass has appended.
        """
        terms, inputs = terms.swapaxes(-3, -2), self.inputs
        modal, transient, single = terms[..., :inputs, :], terms[..., inputs, :], terms[..., 0]
        return modal, transient, single[..., inputs + 1 : -2], single[..., -2], single[..., 0, -1]

    def even_series(self, problem: Problem, guess: jax.Array) -> EvenSeries:
        drive = self.drive().later(self.first_lag)
        return EvenSeries(*impulse_response(problem, drive, self.offset))

    def spectra(
        self, problem: Problem, residual: jax.Array, box_factors: BoxFactors | None
    ) -> BinnedSpectra:
        gains = response_gains(problem, residual, self.drive().later(self.first_lag))
        return BinnedSpectra(problem, gains, box_factors)


def _reach_a_sample(problem: Problem) -> jax.Array:
    """Which lags reach a sample of the series, observed or not."""
    missing = problem.length - problem.window.first - problem.window.length
    return jnp.arange(problem.n) < jnp.minimum(problem.span + missing, problem.length)


class Convolution(NamedTuple):
    """The `Filter` of one channel."""

    source: Input

    def observe(self, columns: Columns) -> "ResponseColumns":
        return ResponseColumns.of(self.source, self.source.drive(), columns)


class ResponseColumns(NamedTuple):
    """A column for each of one channel's amplitudes."""

    source: Input
    drive: Drive
    modes: Columns
    values: jax.Array

    @classmethod
    def of(cls, source: Input, drive: Drive, modes: Columns) -> "ResponseColumns":
        driven = drive.later(source.first_lag).for_rows().convolve(modes.values[None])
        transient = [modes.values] if source.transient else []
        parts = driven.reshape(-1, driven.shape[-1]), *transient, source.plain_columns(drive)
        return cls(source, drive, modes, jnp.concatenate(parts))

    def derivatives(self, amplitudes: jax.Array, weighted: jax.Array) -> Derivatives:
        return self.of_output(self.of_terms(amplitudes, weighted))

    def of_terms(self, amplitudes: jax.Array, weighted: jax.Array) -> Derivatives:
        """Those of each impulse response and of the transient, along axis 0."""
        source, slots = self.source, len(self.modes.values)
        # The adjoint of the convolution takes the residual to the lags, where the modes meet it.
        at_lags = self.drive.later(source.first_lag).correlate(weighted.conj()[None]).conj()
        residuals = jnp.concatenate([at_lags, weighted[None][: int(source.transient)]])
        modal = amplitudes[: source.modal_terms * slots].reshape(-1, slots)
        return over_channels(self.modes.derivatives, modal, residuals)

    def of_output(self, terms: Derivatives) -> Derivatives:
        """The derivatives of the output, from those of its terms."""
        driven, free = jnp.split(terms.slopes, [self.source.inputs])
        later = self.drive.later(self.source.first_lag)
        slopes = later.for_rows().convolve(driven).sum(axis=0) + free.sum(axis=0)
        mixed = jnp.hstack(list(terms.mixed))
        mixed = jnp.pad(mixed, [(0, 0), (0, len(self.values) - mixed.shape[1])])
        return Derivatives(slopes, mixed, terms.second_order.sum(axis=0))
