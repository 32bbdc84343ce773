"""A known input behind an unknown delay, which is one more coordinate of the descent.

The input is interpolated linearly. So the cost is smooth within each cell from one whole delay to
the next, and has a kink between cells. A descent crosses kinks freely. `finished` then descends
within single cells, whose ends are bounds, which also finds a minimum that lies on a kink.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.arrays import shifted
from jaxslra.backend.axes import array, expect, record
from jaxslra.backend.control import cond, fori_loop, over_channels, while_loop
from jaxslra.backend.linalg import abs2, invert_triangle
from jaxslra.engine.cascade.basis import CascadeBasis
from jaxslra.engine.channels import DenseChannel
from jaxslra.engine.charts import stepped
from jaxslra.engine.constraints import bound_change
from jaxslra.engine.local_model import Amplitudes, Constraint, factorise
from jaxslra.engine.protocol import Chart, Coefficients, Columns, Derivatives
from jaxslra.engine.shell import Engine
from jaxslra.model.drive import Drive
from jaxslra.model.poles import Poles
from jaxslra.model.problem import Problem
from jaxslra.model.state_space import StateSpace
from jaxslra.model.status import Status
from jaxslra.model.weights import Weights
from jaxslra.observations.base import EvenSeries
from jaxslra.observations.input import Input, ResponseColumns
from jaxslra.observations.tuning import STARTS
from jaxslra.search.newton import Descent
from jaxslra.search.search import challenge
from jaxslra.search.stopping import Stopping


class Delay(NamedTuple):
    """A delay in samples, and the range that a descent may move it in."""

    value: jax.Array
    low: jax.Array
    high: jax.Array

    @property
    def cell(self) -> jax.Array:
        """The whole number at which the delay's cell starts. The cell lies in the range."""
        return jnp.minimum(jnp.floor(self.value), jnp.ceil(self.high) - 1)


@record
class DelayedInput(Input):
    """An `Input` whose delay is fitted between `delay` and `longest_delay`."""

    longest_delay: jax.Array = array(default=None)

    @property
    def latest_delay(self) -> jax.Array:
        return self.longest_delay

    @property
    def is_one_filter(self) -> bool:
        return False

    def prepared(
        self, length: jax.Array, rank: jax.Array, observed: jax.Array, used_channels: jax.Array
    ) -> tuple["DelayedInput", jax.Array]:
        prepared: Any
        prepared, fault = Input.prepared(self, length, rank, observed, used_channels)
        valid = (self.delay <= self.longest_delay) & (self.longest_delay < length)
        longest = jnp.where(valid & (fault == 0), self.longest_delay, prepared.delay)
        fault = jnp.where(valid, fault, np.int32(Status.INVALID_INPUT))
        return replace(prepared, longest_delay=longest), fault

    def trial(self, poles: Poles, problem: Problem) -> tuple[Poles, Delay]:
        """The poles with the delay that suits them best, from a scan of the range."""
        modes, low, high = Input.basis(self, poles, problem).columns(problem), *self._range
        count = jnp.ceil((high - low) / STARTS.delay_step).astype(int) + 1

        def explained(x: jax.Array, weights: Weights, source: Input) -> jax.Array:
            columns = ResponseColumns.of(source, source.drive(), modes).values
            root = invert_triangle(factorise(weights.whiten(columns).T, len(columns)))
            return abs2((columns @ weights.apply(x).conj()) @ root).sum()

        def try_delay(k: jax.Array, best: tuple[jax.Array, jax.Array]) -> Any:
            delay = jnp.minimum(low + k * STARTS.delay_step, high)
            sources = replace(self, delay=delay).for_each_channel()
            gain = over_channels(explained, problem.x, problem.weights, sources).sum()
            return jax.tree.map(lambda *v: jnp.where(gain > best[0], *v), (gain, delay), best)

        _, delay = fori_loop(count, try_delay, (jnp.zeros(()), low), like=problem)
        return poles, Delay(delay, low, high)

    def basis(self, trial: tuple[Poles, Delay], problem: Problem) -> Any:
        poles, delay = trial
        return DelayedBasis(Input.basis(self, poles, problem), delay)

    def channels(self, problem: Problem) -> DenseChannel:
        return DenseChannel(
            problem.x, problem.weights, _DelayedConvolution(self.for_each_channel())
        )

    def at(self, basis: "DelayedBasis") -> "DelayedInput":
        return replace(self, delay=basis.delay.value)

    def finished(self, engine: Engine, stopping: Stopping, descent: Descent) -> Descent:
        """Scan the range again, and try the delay's cell and its neighbours, while that gains."""
        low, high = self._range

        def attempt(state: tuple[Descent, jax.Array, jax.Array]) -> Any:
            best, move, budget = state
            poles, delay = best.point.poles, best.point.chart.basis.delay
            cell = delay.cell + jnp.array([0, 0, -1, 1])[move]
            start, end = jnp.clip(cell, low, high), jnp.clip(cell + 1, low, high)
            in_cell = Delay(jnp.where(move == 1, delay.value, (start + end) / 2), start, end)
            trial = cond(move == 0, lambda: engine.trial(poles), lambda: (poles, in_cell), engine)
            best, lower = challenge(engine, stopping, trial, best)
            return best, jnp.where(lower, 0, move + 1), budget - 1

        start = descent, jnp.zeros((), int), jnp.asarray(STARTS.delay_descents, int)
        return while_loop(lambda state: (state[1] < 4) & (state[2] > 0), attempt, start)[0]

    def signal(self, basis: "DelayedBasis", at: Coefficients, problem: Problem) -> jax.Array:
        delay = basis.delay.value + at.shift[-1].real
        drive, _ = Drive(self.values, self.period).delayed(delay, basis.delay.cell)
        return self.output(basis.modes, at._replace(shift=at.shift[:-1]), drive, problem)

    def even_series(self, problem: Problem, guess: jax.Array) -> EvenSeries:
        """The impulse response from its peak within the range, which lies after its onset."""
        response, lags, _ = Input.even_series(self, problem, guess)
        lag = jnp.arange(problem.n)
        allowed = (lag < self.longest_delay - self.delay + 1) & (lag + 2 * problem.rank + 1 < lags)
        peak = jnp.argmax(jnp.where(allowed, abs2(response).sum(axis=0), 0))
        return EvenSeries(shifted(response, peak), lags - peak)

    @property
    def _range(self) -> tuple[jax.Array, jax.Array]:
        return self.delay, self.longest_delay


class DelayedBasis(NamedTuple):
    """A basis whose shift ends in the change of the delay. `DelayedInput` makes its signals."""

    modes: CascadeBasis
    delay: Delay

    @property
    def poles(self) -> Poles:
        return self.modes.poles

    def columns(self, problem: Problem) -> tuple[Columns, Delay]:
        return self.modes.columns(problem), self.delay

    def chart(self, problem: Problem, negative_gradient: jax.Array) -> "_DelayedChart":
        return _DelayedChart(self.modes.chart(problem, negative_gradient[:-1]), self.delay)

    def removal_costs(self, amplitudes: Amplitudes) -> jax.Array:
        return self.modes.removal_costs(amplitudes)

    def state_space(self, at: Coefficients, held: jax.Array, problem: Problem) -> StateSpace:
        """The delay follows each channel's amplitudes."""
        system = self.modes.state_space(at._replace(shift=at.shift[:-1]), held, problem)
        delay = jnp.full((len(system.amplitudes), 1), self.delay.value + at.shift[-1].real)
        return system._replace(amplitudes=jnp.hstack([system.amplitudes, delay]))


class _DelayedChart(NamedTuple):
    """The poles' chart, and then a coordinate that counts samples of delay."""

    of_poles: Chart
    delay: Delay

    @property
    def basis(self) -> DelayedBasis:
        return DelayedBasis(expect(self.of_poles.basis, CascadeBasis), self.delay)

    @property
    def held(self) -> jax.Array:
        return self.of_poles.held

    @property
    def directions(self) -> jax.Array:
        own = self.of_poles.directions
        if own.ndim == 1:
            return jnp.append(own, 1)
        return jnp.pad(own, (0, 1)).at[-1, -1].set(1)

    def shift(self, theta: jax.Array, problem: Problem | None = None) -> jax.Array:
        change = theta[-1]
        if problem is not None:
            low, high = expect(problem.observation, DelayedInput)._range
            change += bound_change(low, high, self.delay.value == low, self.delay.value == high)
        return jnp.append(self.of_poles.shift(theta[:-1], problem), change)

    def curvature(self, negative_gradient: jax.Array) -> Constraint:
        own = self.of_poles.curvature(negative_gradient[:-1])
        if own is None:
            unlimited = jnp.full(self.of_poles.directions.shape[-1], np.inf)
            own = Constraint(jnp.zeros(2 * unlimited.shape), -unlimited, unlimited)
        value, low, high = self.delay
        lower, upper = jnp.append(own.lower, low - value), jnp.append(own.upper, high - value)
        return Constraint(jnp.pad(own.curvature, (0, 1)), lower, upper)

    def moved(self, theta: jax.Array) -> tuple[Poles, Delay]:
        value = stepped(self.delay.value, theta[-1], 1.0, self.delay.low, self.delay.high)
        return self.of_poles.moved(theta[:-1]), self.delay._replace(value=value)


class _DelayedConvolution(NamedTuple):
    """The `Filter` of one channel."""

    source: Input

    def observe(self, columns: Any) -> "_DelayedColumns":
        (modes, delay), source = columns, self.source
        drive, slope = Drive(source.values, source.period).delayed(delay.value, delay.cell)
        return _DelayedColumns(ResponseColumns.of(source, drive, modes), slope)


class _DelayedColumns(NamedTuple):
    columns: ResponseColumns
    slope: Drive  # of the inputs, in the delay

    @property
    def values(self) -> jax.Array:
        return self.columns.values

    def derivatives(self, amplitudes: jax.Array, weighted: jax.Array) -> Derivatives:
        """The output is linear in the input, so its slope is the output for the input's slope."""
        source, _, modes, _ = self.columns
        terms = self.columns.of_terms(amplitudes, weighted)
        slopes, mixed, second_order = self.columns.of_output(terms)
        slots, inputs = len(modes.values), source.inputs
        is_driven = np.repeat(
            [True, False, True, False],
            [inputs * slots, source.transient * slots, source.feedthrough * inputs, source.offset],
        )
        moved = is_driven[:, None] * ResponseColumns.of(source, self.slope, modes).values
        at_lags = self.slope.later(source.first_lag).correlate(weighted.conj()[None]).conj()
        with_poles = jnp.einsum("ikn,in->k", terms.slopes[:inputs], at_lags)
        return Derivatives(
            slopes=jnp.vstack([slopes, amplitudes @ moved]),
            mixed=jnp.vstack([mixed, moved @ weighted]),
            second_order=jnp.pad(jnp.vstack([second_order, with_poles]), [(0, 0), (0, 1)]),
        )
