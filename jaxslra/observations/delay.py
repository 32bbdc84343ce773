"""The search for a response behind an unknown delay.

The input is interpolated linearly. So the cost is smooth within each cell from one whole delay to
the next, and has a kink between cells. A descent crosses kinks freely. The search then descends
within single cells, whose ends are bounds, which also finds a minimum that lies on a kink.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxslra.backend.arrays import shifted
from jaxslra.backend.axes import expect, record
from jaxslra.backend.control import cond, fori_loop, over_channels, while_loop
from jaxslra.backend.linalg import abs2, invert_triangle
from jaxslra.engine.cascade.basis import CascadeBasis
from jaxslra.engine.cascade.chart import cascade_chart
from jaxslra.engine.local_model import factorise
from jaxslra.engine.response.columns import ResponseColumns
from jaxslra.engine.response.delay import Delay, DelayedBasis, DelayedChannel, DelayedChart
from jaxslra.engine.shell import ModalEngine, Point
from jaxslra.model.data import Data
from jaxslra.model.estimate import Scanned
from jaxslra.model.input import DelayedInput, Input
from jaxslra.model.poles import Poles
from jaxslra.model.problem import Problem
from jaxslra.model.weights import Weights
from jaxslra.observations.input import DrivenEngine, ResponseSearch
from jaxslra.observations.tuning import STARTS
from jaxslra.search.base import challenge
from jaxslra.search.newton import Descent
from jaxslra.search.scanner import EvenSeries
from jaxslra.search.stopping import Stopping


@record
class DelayEngine(DrivenEngine[tuple[Poles, Delay], DelayedBasis, DelayedChart]):
    """The cost as a function of the poles and the delay."""

    @jax.jit
    def trial(self, poles: Poles) -> tuple[Poles, Delay]:
        """The poles with the delay that suits them best, from a scan of the range."""
        problem, whole = self.problem, expect(self.problem.observation, DelayedInput)
        modes = CascadeBasis.of(poles, problem.steps, problem).columns(problem)
        low, high = whole.delay, whole.longest_delay
        count = jnp.ceil((high - low) / STARTS.delay_step).astype(int) + 1

        def explained(x: jax.Array, weights: Weights, source: Input) -> jax.Array:
            columns = ResponseColumns.of(source, source.drive(), modes).values
            root = invert_triangle(factorise(weights.whiten(columns).T, len(columns)))
            return abs2((columns @ weights.apply(x).conj()) @ root).sum()

        def try_delay(k: jax.Array, best: tuple[jax.Array, jax.Array]) -> Any:
            delay = jnp.minimum(low + k * STARTS.delay_step, high)
            sources = replace(whole, delay=delay).for_each_channel()
            gain = over_channels(explained, problem.x, problem.weights, sources).sum()
            return jax.tree.map(lambda *v: jnp.where(gain > best[0], *v), (gain, delay), best)

        _, delay = fori_loop(count, try_delay, (jnp.zeros(()), low), like=problem)
        return poles, Delay(delay, low, high)

    def basis(self, trial: tuple[Poles, Delay]) -> DelayedBasis:
        return DelayedBasis(CascadeBasis.of(trial[0], self.problem.steps, self.problem), trial[1])

    def chart(self, basis: DelayedBasis, negative_gradient: jax.Array) -> DelayedChart:
        return DelayedChart(cascade_chart(basis.modes, self.problem), basis.delay)

    def observed_basis(self, point: Point) -> DelayedBasis:
        return DelayedBasis(point.chart.modes, point.chart.delay)

    def problem_at(self, point: Point[DelayedChart]) -> Problem:
        source = expect(self.problem.observation, DelayedInput)
        return replace(self.problem, observation=replace(source, delay=point.chart.delay.value))


@record
class DelaySearch(ResponseSearch):
    """The search of `fit_response` with a range for its `delay`."""

    def engine(self, problem: Problem) -> DelayEngine:
        sources = expect(problem.observation, DelayedInput).for_each_channel()
        return DelayEngine.of(problem, DelayedChannel(problem.x, problem.weights, sources))

    def run(
        self, engine: ModalEngine, stopping: Stopping, data: Data, hint: Poles, explore: ArrayLike
    ) -> tuple[Descent[Point], Scanned]:
        """After the search for modes, scan the range again and try the nearby cells."""
        descent, _ = super().run(engine, stopping, data, hint, explore)
        source = expect(engine.problem.observation, DelayedInput)
        low, high = source.delay, source.longest_delay

        def attempt(state: tuple[Descent, jax.Array, jax.Array]) -> Any:
            best, move, budget = state
            poles, delay = best.point.chart.modes.poles, best.point.chart.delay
            cell = delay.cell + jnp.array([0, 0, -1, 1])[move]
            start, end = jnp.clip(cell, low, high), jnp.clip(cell + 1, low, high)
            in_cell = Delay(jnp.where(move == 1, delay.value, (start + end) / 2), start, end)
            trial = cond(move == 0, lambda: engine.trial(poles), lambda: (poles, in_cell), engine)
            best, lower = challenge(engine, stopping, trial, best)
            return best, jnp.where(lower, 0, move + 1), budget - 1

        start = descent, jnp.zeros((), int), jnp.asarray(STARTS.delay_descents, int)
        return while_loop(lambda state: (state[1] < 4) & (state[2] > 0), attempt, start)[0], None

    def even_series(self, problem: Problem, guess: jax.Array) -> EvenSeries:
        """The impulse response from its peak within the range, which lies after its onset."""
        response, lags, _ = super().even_series(problem, guess)
        lag, source = jnp.arange(problem.n), expect(problem.observation, DelayedInput)
        allowed = (lag < source.longest_delay - source.delay + 1) & (
            lag + 2 * problem.rank + 1 < lags
        )
        peak = jnp.argmax(jnp.where(allowed, abs2(response).sum(axis=0), 0))
        return EvenSeries(shifted(response, peak), lags - peak)
