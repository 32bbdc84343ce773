"""The modes as an impulse response, seen through a known input.

The chains span the lags of the impulse response that reach an observed sample, so an unstable
trial pole runs backward from the last of them and nothing overflows. A channel's amplitudes are
those of the impulse response, and then any of: the transient's, the feedthrough and the offset.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.arrays import Array, namespace, shifted, widen
from jaxslra.backend.batching import any_in_batch
from jaxslra.backend.control import cond
from jaxslra.backend.convolution import convolve, correlate
from jaxslra.backend.linalg import abs2, first_and_last
from jaxslra.backend.precision import power_of_two_below
from jaxslra.engine.cascade.basis import CascadeBasis
from jaxslra.engine.channels import DenseChannel
from jaxslra.engine.local_model import Amplitudes, are_determined
from jaxslra.engine.protocol import Coefficients, Columns, Derivatives, Jacobian
from jaxslra.model.axes import array, record, static
from jaxslra.model.poles import Poles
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

    def basis(self, poles: Poles, problem: Problem) -> CascadeBasis:
        return CascadeBasis.of(poles, Window(jnp.zeros((), int), problem.span), problem)

    def channels(self, problem: Problem) -> DenseChannel:
        return DenseChannel(problem.x, problem.weights, dataclasses.replace(self, scale=None))  # type: ignore[arg-type]

    def observe(self, columns: Columns) -> "_ResponseColumns":
        """As the `Filter` of one channel: a column for each of its amplitudes."""
        transient = [columns.values] if self.transient else []
        parts = convolve(columns.values, self.delayed), *transient, self.plain_columns()
        return _ResponseColumns(self, columns, jnp.concatenate(parts))

    def determines(self, amplitudes: Amplitudes, used: jax.Array, problem: Problem) -> jax.Array:
        used = jnp.tile(used, self.modal_terms)
        used = jnp.pad(used, (0, amplitudes.values.shape[1] - len(used)), constant_values=True)
        modest = abs2(amplitudes.values).sum() <= STARTS.largest_gain**2 * abs2(problem.x).sum()
        return are_determined(amplitudes, used) & modest

    def modal_amplitudes(self, amplitudes: Amplitudes, slots: int) -> Amplitudes:
        """A transient counts as one more channel, which ignores that the two are correlated."""
        count = self.modal_terms * slots
        return jax.tree.map(lambda v: v[:, :count].reshape(-1, slots, *v.shape[2:]), amplitudes)

    def signal(self, basis: CascadeBasis, at: Coefficients, problem: Problem) -> jax.Array:
        system, slots = basis.system(at, problem), len(at.shift)
        modal, plain = jnp.split(system.rows, [self.modal_terms * slots], axis=1)
        system = system._replace(rows=modal.reshape(-1, slots))

        def observed(series: jax.Array) -> jax.Array:
            series = series.reshape(len(problem.x), -1, problem.n)
            return convolve(series[:, 0], self.delayed) + series[:, 1:].sum(axis=1)

        inside = observed(system.inside()) + jnp.sum(plain[:, :, None] * self.plain_columns(), 1)
        index, end = jnp.arange(problem.n)[None], problem.window.first + problem.window.length

        def continued() -> jax.Array:
            # Later lags can be huge, so the rounding of their FFT is kept from observed samples.
            reaches = index < basis.grid.window.length + problem.length - end
            later = observed(jnp.where(reaches, system.outside(), 0))
            return inside + jnp.where(index >= end, later, 0)

        return cond(any_in_batch(end < problem.length), continued, lambda: inside, like=problem.x)

    def jacobian(self, basis: CascadeBasis, at: Coefficients, problem: Problem) -> Jacobian:
        return jax.linearize(lambda at: self.signal(basis, at, problem), at)[1]

    def state_space(self, system: StateSpace) -> StateSpace:
        """The impulse response, with the amplitudes of all terms as `terms` lays them out."""
        return system._replace(
            amplitudes=self.terms(system.amplitudes, len(system.b)),
            first=system.first + self.delay,
            last=system.last + self.delay,
        )

    def even_series(self, problem: Problem, guess: jax.Array) -> EvenSeries:
        return EvenSeries(*impulse_response(problem, self.delayed, self.offset))

    def spectra(
        self, problem: Problem, residual: jax.Array, box_factors: BoxFactors | None
    ) -> BinnedSpectra:
        return BinnedSpectra(problem, response_gains(problem, residual, self.delayed), box_factors)


class _ResponseColumns(NamedTuple):
    source: Input  # of one channel
    modes: Columns
    values: jax.Array

    def derivatives(self, amplitudes: jax.Array, weighted: jax.Array) -> Derivatives:
        r, delayed = len(self.modes.values), self.source.delayed
        # The adjoint of the convolution takes the residual to the lags, where the modes meet it.
        at_lags = correlate(weighted.conj(), delayed).conj()
        slopes, mixed, second_order = self.modes.derivatives(amplitudes[:r], at_lags)
        slopes = convolve(slopes, delayed)
        if self.source.transient:
            free = self.modes.derivatives(amplitudes[r : 2 * r], weighted)
            slopes, second_order = slopes + free.slopes, second_order + free.second_order
            mixed = jnp.hstack([mixed, free.mixed])
        mixed = jnp.pad(mixed, [(0, 0), (0, len(amplitudes) - mixed.shape[1])])
        return Derivatives(slopes, mixed, second_order)
