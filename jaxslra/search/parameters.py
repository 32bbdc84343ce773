"""The search of `fit_model`: scan the parameters that have no start, and descend from the best.

One or two parameters get a grid. More get quasi-random points, and then one group after another is
scanned again from the best fit, which exchanges a line as the moves of `fit` exchange a mode.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxslra.backend.axes import expect, record
from jaxslra.backend.control import cond, fori_loop, placeholder, while_loop
from jaxslra.backend.precision import EPS
from jaxslra.engine.custom.amplitudes import gram_matrices, positive_columns, solve
from jaxslra.engine.custom.basis import CustomBasis, CustomChannel
from jaxslra.engine.custom.function import Custom
from jaxslra.engine.local_model import Amplitudes
from jaxslra.engine.shell import Engine, Point
from jaxslra.model.data import Data
from jaxslra.model.estimate import Scanned, ScannedGrid
from jaxslra.model.problem import Problem
from jaxslra.search.base import Search, challenge
from jaxslra.search.newton import Descent
from jaxslra.search.ranges import Ranges
from jaxslra.search.stopping import Stopping
from jaxslra.search.tuning import PARAMETERS


class _Scan(NamedTuple):
    """Points 0 to `count` - 1 of a sequence."""

    places: Callable[[jax.Array], jax.Array]  # from their numbers, as `Ranges.points` takes them
    count: jax.Array  # type: ignore[assignment]
    cells: jax.Array
    moving: jax.Array


class _Candidates(NamedTuple):
    costs: jax.Array  # rising, and infinite for none
    places: jax.Array


class _State(NamedTuple):
    best: Descent
    scans: jax.Array  # so far
    scans_since_gain: jax.Array  # in a row


@record
class ModelEngine(Engine[jax.Array, CustomBasis, CustomBasis]):
    """The cost as a function of the user's parameters."""

    @jax.jit
    def evaluate(self, trial: jax.Array) -> Point[CustomBasis]:
        """A parameter far from zero, such as a Unix time, moves in coarse steps.

        The part of the residual that only a finer step could remove is rounding.
        """
        point = super().evaluate(trial)
        units, model = point.chart.units, point.model
        finest = EPS * abs(trial) / jnp.where(units > 0, units, np.inf)
        rounding = jnp.linalg.norm(model.jacobian, axis=0) @ finest
        return point._replace(
            model=model._replace(tangent=jnp.maximum(model.tangent - rounding, 0))
        )

    def basis(self, trial: jax.Array) -> CustomBasis:
        return CustomBasis.of(expect(self.problem.observation, Custom).form, trial, self.problem)

    def chart(self, basis: CustomBasis, negative_gradient: jax.Array) -> CustomBasis:
        return basis

    def observed_basis(self, point: Point[CustomBasis]) -> CustomBasis:
        return point.chart

    def determines(self, chart: CustomBasis, amplitudes: Amplitudes) -> jax.Array:
        """The basis has already held the amplitudes of dependent columns at zero."""
        return jnp.array(True)

    def as_hint(self, point: Point[CustomBasis]) -> jax.Array:
        return point.chart.parameters


@record
class ParameterSearch(Search[ModelEngine, jax.Array]):
    """The search of `fit_model`. A hint is a vector of parameters, or NaN for none."""

    def engine(self, problem: Problem) -> ModelEngine:
        numbers = jnp.arange(len(problem.x))
        return ModelEngine.of(problem, CustomChannel(problem.x, problem.weights, numbers))

    def first_hint(self, data: Data, problem: Problem) -> jax.Array:
        return jnp.full_like(expect(problem.observation, Custom).start, np.nan)

    def run(
        self,
        engine: ModelEngine,
        stopping: Stopping,
        data: Data,
        hint: jax.Array,
        explore: ArrayLike,
    ) -> tuple[Descent[Point], Scanned]:
        return _search(engine, stopping, hint, explore)


def _search(
    engine: ModelEngine, stopping: Stopping, hint: jax.Array, explore: ArrayLike
) -> tuple[Descent[Point], Scanned]:
    """Scan the parameters that have no start, with the others at theirs, and descend."""
    problem, has_hint = engine.problem, ~jnp.isnan(hint[0])
    custom = expect(problem.observation, Custom)
    form, groups, start = custom.form, custom.groups, jnp.where(has_hint, hint, custom.start)
    no_fit = Descent(placeholder(engine.evaluate, start), jnp.int32(0))
    if not groups:
        return challenge(engine, stopping, start, no_fit, is_first=True).best, None
    which = np.unique(np.concatenate(groups))
    ranges, effort = Ranges.of(form, start, which, problem), problem.config.effort
    entries = problem.x.size * form.function.count
    budget = max(
        int(PARAMETERS.entries * PARAMETERS.efforts[effort] / entries), PARAMETERS.least_points
    )
    kept = max(int(PARAMETERS.candidates * PARAMETERS.efforts[effort] ** (2 / 3)), 1)
    masks = np.array([np.isin(which, group) for group in [tuple(which), *groups]])
    is_grid = len(which) <= 2

    def attempt(state: _State) -> _State:
        is_first = state.scans == 0
        base = jnp.where(is_first, start, engine.as_hint(state.best.point))
        moving = jnp.asarray(masks)[jnp.where(is_first, 0, 1 + (state.scans - 1) % len(groups))]
        scan = _grid(ranges, budget) if is_grid else _scattered(ranges, budget, moving, state.scans)
        scan = scan._replace(count=jnp.where(explore, scan.count, 0))
        found = _best_points(problem, ranges, base, scan, kept)
        count = jnp.sum(found.costs < np.inf)
        count = jnp.where(is_first, count, jnp.minimum(count, PARAMETERS.later_candidates))
        starts = jnp.vstack([base, ranges.points(base, found.places, moving)])
        skipped = (~is_first | (~has_hint & (count > 0))).astype(int)

        def descend_from(
            k: jax.Array, state: tuple[Descent, jax.Array]
        ) -> tuple[Descent, jax.Array]:
            best, lower, _ = challenge(
                engine, stopping, starts[k + skipped], state[0], is_first & (k == 0)
            )
            return best, state[1] | lower

        best, gained = fori_loop(count + 1 - skipped, descend_from, (state.best, jnp.array(False)))
        return _State(best, state.scans + 1, jnp.where(gained, 0, state.scans_since_gain + 1))

    def unfinished(state: _State) -> jax.Array:
        in_budget = state.scans <= PARAMETERS.most_sweeps * len(groups)
        inexact = state.best.point.model.cost > stopping.rounding**2
        sweeps = (
            in_budget & inexact & (state.scans_since_gain < len(groups)) & explore & (not is_grid)
        )
        return (state.scans == 0) | sweeps

    initial = _State(no_fit, jnp.int32(0), jnp.int32(0))
    demanded = ranges.cells.prod() if is_grid else ranges.cells.max()
    best = while_loop(unfinished, attempt, initial, like=engine).best
    return best, ScannedGrid(jnp.minimum(budget / demanded, 1))


def _grid(ranges: Ranges, budget: int) -> _Scan:
    """The grid that the columns demand, or a coarser one within the budget."""
    d = len(ranges.which)
    shrink = jnp.minimum(budget / ranges.cells.prod(), 1) ** (1 / d)
    spare = min(PARAMETERS.blind_cells, int(PARAMETERS.blind_share * budget))
    cells = jnp.where(ranges.is_blind, jnp.maximum(2 * ranges.cells, spare), ranges.cells)
    cells = jnp.clip(jnp.floor(cells * shrink), 2, budget).astype(int)
    # Two like parameters must not meet, where their columns would be one.
    offsets = np.array([0.5] if d == 1 else [0.3, 0.7])

    def places(numbers: jax.Array) -> jax.Array:
        index = jnp.stack([numbers // cells[-1], numbers % cells[-1]], axis=1)[:, -d:]
        return (index + offsets[None]) / cells[None]

    return _Scan(places, cells.prod(), cells, jnp.ones(d, bool))


def _scattered(ranges: Ranges, budget: int, moving: jax.Array, number: jax.Array) -> _Scan:
    """A stretch of the additive recurrence with the square roots of primes, for each scan anew."""
    d = len(ranges.which)
    primes = [p for p in range(2, 16 * d) if all(p % q for q in range(2, p))][:d]
    wanted = 2 * jnp.where(moving, ranges.cells, 1).prod()
    most = jnp.where(moving.sum() == 1, budget, min(budget, PARAMETERS.scattered_points))

    def places(numbers: jax.Array) -> jax.Array:
        return (0.5 + (numbers + 1000 * number)[:, None] * np.sqrt(primes)[None]) % 1

    return _Scan(places, jnp.minimum(wanted, most).astype(int), ranges.cells * moving, moving)


def _best_points(
    problem: Problem, ranges: Ranges, base: jax.Array, scan: _Scan, kept: int
) -> _Candidates:
    """The lowest points of a scan that have no lower one beside them, chunk by chunk."""
    form = expect(problem.observation, Custom).form
    entries = problem.x.size * form.function.count
    width = int(np.clip(PARAMETERS.chunk_entries // entries, 1, PARAMETERS.widest_chunk))

    def add_chunk(k: jax.Array, best: _Candidates) -> _Candidates:
        numbers = k * width + np.arange(width)
        places = scan.places(numbers)
        columns = jax.vmap(form.function.values)(ranges.points(base, places, scan.moving))
        grams = gram_matrices(problem, columns, form.real_amplitudes)
        used = positive_columns(grams) if form.nonnegative else jnp.ones_like(grams[1:, 0], bool)
        costs = solve(grams, used)[1].reshape(-1, width).sum(axis=0)
        new = _Candidates(
            jnp.where((numbers < scan.count) & jnp.isfinite(costs), costs, np.inf), places
        )
        return cond(
            new.costs.min() < best.costs[-1], lambda: _merged(best, new, scan), lambda: best
        )

    none = _Candidates(jnp.full(kept, np.inf), jnp.full((kept, len(ranges.which)), 0.5))
    return fori_loop(-(-scan.count // width), add_chunk, none, like=problem)


def _merged(old: _Candidates, new: _Candidates, scan: _Scan) -> _Candidates:
    costs, places = map(jnp.concatenate, zip(old, new, strict=True))
    distance = (abs(places[:, None] - places[None]) * scan.cells[None, None]).max(axis=2)
    hidden = ((distance < PARAMETERS.neighbour) & (costs[None] < costs[:, None])).any(axis=1)
    costs = jnp.where(hidden, np.inf, costs)
    order = jnp.argsort(costs)[: len(old.costs)]
    return _Candidates(costs[order], places[order])
