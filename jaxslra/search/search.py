"""The search for the best sum of modes: descend, change some modes, and descend again."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxslra.backend.control import cond, placeholder, scan, select, switch, while_loop
from jaxslra.engine.shell import ModalEngine, Point
from jaxslra.model.data import Data
from jaxslra.model.estimate import Scanned
from jaxslra.model.poles import UNUSED, Poles
from jaxslra.model.problem import Problem
from jaxslra.search import moves
from jaxslra.search.base import Search, finishes, is_lower, is_minimum
from jaxslra.search.newton import Descent, descend
from jaxslra.search.plans import Kind, Move, Plan, normal_plan, quick_plan, wide_plan
from jaxslra.search.scan import ResidualScan, scan_residual
from jaxslra.search.scanner import Scanner
from jaxslra.search.start import Pool, given_start, start_from
from jaxslra.search.steps import trust_region
from jaxslra.search.stopping import Stopping
from jaxslra.search.tuning import LOW_RANK, SEARCH, RankRules, rules_at


class Phase(enum.IntEnum):
    """Where the next descent starts."""

    FIRST = 0  # the plan's first move, with no fit to compare with
    HINT = 1  # the caller's hint, once the moves have run out
    MOVE = 2  # a move from the best fit
    PRUNE = 3  # the latest fit, which is above the rank, less its weakest mode
    DONE = 4


class _State(NamedTuple):
    phase: jax.Array
    descents: jax.Array  # so far
    steps_since_gain: jax.Array  # since the last notable gain
    move_index: jax.Array
    extra_poles: jax.Array  # of the latest fit
    best: Descent
    best_scan: Any  # a `ResidualScan`, unless the plan has no exchanges
    latest_scan: Any  # that of the latest fit, for a plan that exceeds the rank


class ModeSearch(Search[ModalEngine, Poles], Scanner):
    """The search for a sum of modes. A subclass supplies its engine, starts and spectra."""

    def first_hint(self, data: Data, problem: Problem) -> Poles:
        return given_start(data, problem) or Poles.of(*data.hint)

    def run(
        self, engine: ModalEngine, stopping: Stopping, data: Data, hint: Poles, explore: ArrayLike
    ) -> tuple[Descent[Point], Scanned]:
        if not data.has_start:
            return search(self, engine, stopping, hint, explore), None
        rule = trust_region(rules_at(data.rank, data.config.max_rank))
        return descend(engine.evaluate, engine.trial(hint), rule, stopping), None


def search(
    scanner: Scanner,
    engine: ModalEngine,
    stopping: Stopping,
    hint: Poles,
    explore: ArrayLike = True,
) -> Descent:
    """The best descent at the problem's `effort`.

    `hint` is a last start, or unless `explore` the only one.
    """
    rank, config = engine.problem.rank, engine.problem.config
    normal = normal_plan(rank, gated=scanner.has_sound_gains(engine.problem))
    if config.effort != "thorough":
        quick = config.effort == "quick"
        plan = quick_plan(rules_at(rank, config.max_rank)) if quick else normal
        return _follow(scanner, engine, stopping, plan, config.max_rank, hint, explore)

    def follow(hint: Poles, plan: Plan) -> tuple[Poles, jax.Array]:
        rough = stopping._replace(tol=jnp.maximum(stopping.tol, plan.least_tol))
        point, iterations = _follow(scanner, engine, rough, plan, len(hint.role), hint, explore)
        return point.chart.modes.poles, iterations

    # The wide plan only adds a start to the normal one, so the search cannot end higher.
    plans = wide_plan(config.max_rank).then(normal)
    poles, iterations = scan(
        follow, hint.resized(config.max_rank + SEARCH.spare_slots), plans, stopping
    )
    return Descent(engine.evaluate(engine.trial(poles.resized(config.max_rank))), iterations[-1])


def _follow(
    scanner: Scanner,
    engine: ModalEngine,
    stopping: Stopping,
    plan: Plan,
    slots: int,
    hint: Poles,
    explore: ArrayLike,
) -> Descent:
    """The best descent that `plan` finds."""
    problem, gated = engine.problem, jnp.asarray(plan.gated)
    rules = rules_at(problem.rank, problem.config.max_rank)
    last_phase = jnp.where((hint.role != UNUSED).any(), Phase.HINT, Phase.DONE)
    step_budget = jnp.where(gated, rules.work_without_gain / _work_of_step(problem), np.inf)

    def scanned(point: Point, tapered: jax.Array) -> ResidualScan:
        return scan_residual(scanner, engine, stopping, point, gated, tapered)

    def attempt(state: _State) -> _State:
        move = _next_move(plan, state, spare_slots=slots - problem.rank)
        pool = _pool(scanner, engine, rules, plan, state, move, hint.resized(slots + 1))
        start = engine.trial(start_from(problem, pool, slots, move.extra_poles))
        first, at_rank = state.descents == 0, move.extra_poles == 0
        limits = stopping._replace(
            max_iter=jnp.where(at_rank, stopping.max_iter, SEARCH.rough_steps),
            tol=jnp.where(at_rank, stopping.tol, SEARCH.rough_tol),
            best_cost=jnp.where(first, jnp.inf, state.best.point.model.cost),
            best_is_minimum=is_minimum(stopping, state.best.point),
            steps_to_beat_best=jnp.where(
                state.phase == Phase.HINT, np.inf, step_budget - state.steps_since_gain
            ),
        )
        result = descend(engine.evaluate, start, trust_region(rules), limits)

        lower = first | (at_rank & is_lower(stopping, result.point, state.best.point))
        keep = lower | (at_rank & finishes(stopping, result.point, state.best.point))
        phase = jnp.where(state.phase == Phase.HINT, Phase.DONE, last_phase).astype(int)
        following = state._replace(
            phase=phase, descents=state.descents + 1, best=select(keep, result, state.best)
        )
        if not plan.has_exchanges:
            return following

        latest_scan = cond(
            (keep | ~at_rank) & (state.phase != Phase.HINT),
            lambda: scanned(result.point, at_rank),
            lambda: state.best_scan,
        )
        best_scan = (
            select(at_rank, latest_scan, state.best_scan) if plan.exceeds_rank else latest_scan
        )
        move_index = jnp.where(lower, 1, state.move_index + at_rank)
        move_index = plan.first_from(move_index, best_scan.modes(problem.real).sum())

        futile = (move_index >= len(plan.moves)) | ~best_scan.promising
        ran_out = state.descents + 1 >= plan.descents
        notable = first | (result.point.model.cost < (1 - SEARCH.notable_gain) * limits.best_cost)
        has_gained = notable & (result.iterations < limits.max_iter)
        steps_since_gain = jnp.where(has_gained, 0, state.steps_since_gain + result.iterations + 1)
        ran_out |= steps_since_gain >= step_budget
        ends = (state.phase == Phase.HINT) | ran_out | (at_rank & futile)
        return following._replace(
            phase=jnp.where(ends, phase, jnp.where(at_rank, Phase.MOVE, Phase.PRUNE)),
            steps_since_gain=steps_since_gain,
            move_index=move_index,
            extra_poles=move.extra_poles,
            best_scan=best_scan,
            latest_scan=latest_scan if plan.exceeds_rank else None,
        )

    no_trial = placeholder(engine.trial, Poles.of(jnp.zeros(slots)))
    no_point, zero = placeholder(engine.evaluate, no_trial), jnp.zeros((), int)
    no_scan = placeholder(scanned, no_point, gated) if plan.has_exchanges else None
    initial = _State(
        phase=jnp.where(explore, Phase.FIRST, Phase.HINT).astype(int),
        descents=zero,
        steps_since_gain=zero,
        move_index=zero,
        extra_poles=zero,
        best=Descent(no_point, jnp.int32(0)),
        best_scan=no_scan,
        latest_scan=no_scan if plan.exceeds_rank else None,
    )
    return while_loop(lambda state: state.phase != Phase.DONE, attempt, initial, like=stopping).best


def _work_of_step(problem: Problem) -> jax.Array:
    """About how many multiplications a step takes."""
    # A long series is compressed to about this many rows for each unit of rank.
    rows = jnp.minimum(problem.window.length, 64 * problem.rank)
    # XLA takes three times as long as the count says for a complex product.
    return (2.0 * rows + 30 * problem.rank) * problem.rank**2 * (1 if problem.real else 12)


def _next_move(plan: Plan, state: _State, spare_slots: jax.Array) -> Move:
    """The plan's move, with as many extra poles as the phase and the slots allow."""
    move = plan.move(state.move_index)
    if not plan.exceeds_rank:
        return move._replace(extra_poles=jnp.zeros((), int))
    pruned = jnp.maximum(state.extra_poles - 2, 0)
    extra_poles = jnp.where(state.phase == Phase.PRUNE, pruned, move.extra_poles)
    extra_poles = jnp.where(state.phase == Phase.HINT, 0, extra_poles)
    return move._replace(extra_poles=jnp.minimum(extra_poles, spare_slots))


def _pool(
    scanner: Scanner,
    engine: ModalEngine,
    rules: RankRules,
    plan: Plan,
    state: _State,
    move: Move,
    hint: Poles,
) -> Pool:
    """The poles that the phase offers for the next start. `hint` has the pool's number of slots."""
    problem, slots = engine.problem, len(hint.role) - 1

    def restart() -> Pool:
        first = state.phase == Phase.FIRST
        guess = jnp.where(first, jnp.nan, engine.signal(state.best.point))
        if rules is LOW_RANK or not scanner.has_kernel:
            return moves.restart(scanner, problem, guess, move, slots)
        return cond(
            first & (problem.window.length <= rules.kernel_samples_per_pole * problem.rank),
            lambda: moves.from_kernel(scanner, problem, slots),
            lambda: moves.restart(scanner, problem, guess, move, slots),
        )

    sources = {
        Phase.FIRST: restart,
        Phase.HINT: lambda: Pool.of(problem, hint, jnp.zeros(slots + 1)),
    }
    if plan.has_exchanges:
        sources[Phase.MOVE] = lambda: moves.exchange(problem, state.best_scan, move)
    if plan.exceeds_rank:
        sources[Phase.PRUNE] = lambda: moves.prune(problem, state.latest_scan)
    restarts = (state.phase == Phase.MOVE) & (move.kind == Kind.RESTART)
    return switch(jnp.where(restarts, Phase.FIRST, state.phase), list(sources.values()))
