"""The search for a response behind an unknown delay.

The input is interpolated linearly. So the cost is smooth within each cell from one whole delay to
the next, and has a kink between cells. A descent crosses kinks freely. The search then descends
within single cells, whose ends are bounds, which also finds a minimum that lies on a kink.
"""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxslra.backend.arrays import shifted
from jaxslra.backend.axes import expect, record
from jaxslra.backend.control import cond, fori_loop, over_channels, while_loop
from jaxslra.backend.linalg import abs2, invert_triangle
from jaxslra.backend.precision import TINY
from jaxslra.engine.cascade.basis import CascadeBasis
from jaxslra.engine.cascade.chart import cascade_chart
from jaxslra.engine.response.columns import ResponseColumns
from jaxslra.engine.response.delay import Delay, DelayedBasis, DelayedChannel, DelayedChart
from jaxslra.engine.shell import ModalEngine, Point
from jaxslra.model.data import Data
from jaxslra.model.drive import Drive
from jaxslra.model.estimate import Scanned, ScannedDelays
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

        sources, anchor = whole.for_each_channel(), jnp.floor(jnp.clip(0, low, high))

        def in_channel(source: Input) -> tuple[jax.Array, jax.Array]:
            """The columns that a delay leaves alone, and those that it merely shifts."""
            drive, _ = source.delayed(anchor)
            held = Drive(source.transient * source.values[:, :1] + 0 * source.values, source.period)
            still, both = (ResponseColumns.of(source, own, modes).values for own in (held, drive))
            return still, both - still

        def explained(
            delay: jax.Array, x: jax.Array, weights: Weights, *parts: jax.Array
        ) -> jax.Array:
            columns = parts[0] + Drive(parts[1], whole.period).delayed(delay - anchor)[0].values
            rows = weights.whiten(jnp.concatenate([columns, x[None]]))
            gram = rows[:-1].conj() @ rows.T
            ridge = jnp.diag(STARTS.smallest_norm * jnp.diag(gram).real + TINY)
            root = invert_triangle(jnp.linalg.cholesky(gram[:, :-1] + ridge, upper=True))
            return abs2(gram[:, -1].conj() @ root).sum()

        def try_delay(k: jax.Array, best: tuple[jax.Array, jax.Array]) -> Any:
            delay = jnp.minimum(low + k * STARTS.delay_step, high)
            gain = over_channels(
                functools.partial(explained, delay), problem.x, problem.weights, *parts
            ).sum()
            return jax.tree.map(lambda *v: jnp.where(gain > best[0], *v), (gain, delay), best)

        parts = over_channels(in_channel, sources)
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


class _Polish(NamedTuple):
    best: Descent[Point[DelayedChart]]
    move: jax.Array  # 0 scans the range; 1, 2 and 3 try the delay's own cell and its neighbours
    descents: jax.Array
    rivals: ScannedDelays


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

        def attempt(state: _Polish) -> _Polish:
            move, chart = state.move, state.best.point.chart
            poles, delay = chart.modes.poles, chart.delay
            cell = delay.cell + jnp.array([0, 0, -1, 1])[move]
            start, end = jnp.clip(cell, low, high), jnp.clip(cell + 1, low, high)
            in_cell = Delay(jnp.where(move == 1, delay.value, (start + end) / 2), start, end)
            trial = cond(move == 0, lambda: engine.trial(poles), lambda: (poles, in_cell), engine)
            best, lower, rival = challenge(engine, stopping, trial, state.best)
            rise = rival.model.cost / (best.point.model.cost + TINY) - 1
            found = ScannedDelays(rival.chart.delay.value - best.point.chart.delay.value, rise)
            is_side = np.arange(2, 4) == move
            rivals = jax.tree.map(
                lambda new, old: jnp.where(is_side, new, old), found, state.rivals
            )
            return _Polish(best, jnp.where(lower, 0, move + 1), state.descents + 1, rivals)

        def unfinished(state: _Polish) -> jax.Array:
            return (state.move < 4) & (state.descents < STARTS.delay_descents)

        # Unless it explores, the search has just scanned the range with nearly these poles.
        first, none = (
            jnp.where(explore, 0, 1).astype(int),
            ScannedDelays(jnp.zeros(2), jnp.zeros(2)),
        )
        last = while_loop(unfinished, attempt, _Polish(descent, first, jnp.zeros((), int), none))
        return last.best, last.rivals

    def even_series(self, problem: Problem, guess: jax.Array) -> EvenSeries:
        """The impulse response from its peak within the range, which lies after its onset."""
        response, lags, _ = super().even_series(problem, guess)
        lag, source = jnp.arange(problem.n), expect(problem.observation, DelayedInput)
        allowed = (lag < source.longest_delay - source.delay + 1) & (
            lag + 2 * problem.rank + 1 < lags
        )
        peak = jnp.argmax(jnp.where(allowed, abs2(response).sum(axis=0), 0))
        return EvenSeries(shifted(response, peak), lags - peak)
