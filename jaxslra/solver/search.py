"""The search for the best minimum: descend, change some modes, and descend again."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxslra.backend.control import cond, placeholder, select, switch, while_loop
from jaxslra.engines.protocol import Engine, Point
from jaxslra.model.poles import UNUSED, Poles
from jaxslra.model.problem import Problem
from jaxslra.solver import moves
from jaxslra.solver.kernel import suits_kernel_start
from jaxslra.solver.newton import Descent, descend
from jaxslra.solver.plans import HIGH_RANK, Kind, Move, Plan
from jaxslra.solver.scan import ResidualScan, scan_residual
from jaxslra.solver.start import Pool, start_from
from jaxslra.solver.steps import trust_region
from jaxslra.solver.stopping import Stopping

# A fit above the rank only has to show which mode is the weakest, so it stops early.
ROUGH_STEPS, ROUGH_TOL = 20.0, 1e-3
# At a high rank a search could go on for minutes. A gated one then ends after this many
# multiplications, two to four seconds, without a notable gain.
FRUITLESS_WORK, NOTABLE_GAIN = 2.5e9, 1e-3


class Phase(enum.IntEnum):
    """Where the next descent starts."""

    FIRST = 0  # the plan's first move, with no fit to compare with
    MOVE = 1  # a move from the best fit
    PRUNE = 2  # the latest fit, which is above the rank, less its weakest mode
    HINT = 3  # the caller's hint, once the moves have run out
    DONE = 4


class _State(NamedTuple):
    phase: jax.Array
    descents: jax.Array  # so far
    fruitless_steps: jax.Array  # since the last notable gain
    move_index: jax.Array
    extra_poles: jax.Array  # of the latest fit
    best: Descent
    best_scan: ResidualScan
    latest_scan: ResidualScan  # the same, unless the latest fit is above the rank


def search(
    engine: Engine, stopping: Stopping, plan: Plan, slots: int, hint: Poles, explore: ArrayLike
) -> Descent:
    """The best descent that `plan` finds. `hint` is a last start, or unless `explore` the only."""
    problem = engine.problem
    last_phase = jnp.where((hint.role != UNUSED).any(), Phase.HINT, Phase.DONE)

    patience = _patience(problem) if plan.gated else np.inf

    def attempt(state: _State) -> _State:
        move = _next_move(plan, state, spare_slots=slots - problem.rank)
        start = start_from(problem, _pool(engine, state, move, hint), slots, move.extra_poles)
        first, at_rank = state.descents == 0, move.extra_poles == 0
        limits = stopping._replace(
            max_iter=jnp.where(at_rank, stopping.max_iter, ROUGH_STEPS),
            tol=jnp.where(at_rank, stopping.tol, ROUGH_TOL),
            best_cost=jnp.where(first, jnp.inf, state.best.point.model.cost),
            best_is_minimum=_is_minimum(stopping, state.best.point),
            steps_to_beat_best=jnp.where(
                state.phase == Phase.HINT, np.inf, patience - state.fruitless_steps
            ),
        )
        result = descend(engine.evaluate, start, trust_region(problem.rank), limits)

        lower = first | (at_rank & _is_lower(stopping, result.point, state.best.point))
        keep = lower | (at_rank & _finishes(stopping, result.point, state.best.point))
        latest_scan = cond(
            (keep | ~at_rank) & (state.phase != Phase.HINT) & (len(plan.moves) > 1),
            lambda: scan_residual(engine, stopping, result.point, plan.gated, at_rank),
            lambda: state.best_scan,
        )
        best_scan = select(at_rank, latest_scan, state.best_scan)
        move_index = jnp.where(lower, 1, state.move_index + at_rank)
        move_index = plan.first_from(move_index, best_scan.modes(problem.real).sum())

        futile = (move_index >= len(plan.moves)) | ~best_scan.promising
        ran_out = state.descents + 1 >= plan.most_descents(problem.rank)
        notable = first | (result.point.model.cost < (1 - NOTABLE_GAIN) * limits.best_cost)
        fruitful = notable & (result.iterations < limits.max_iter)
        fruitless_steps = jnp.where(fruitful, 0, state.fruitless_steps + result.iterations + 1)
        ran_out |= fruitless_steps >= patience
        phase = jnp.select(
            [state.phase == Phase.HINT, ran_out, ~at_rank, futile],
            [Phase.DONE, last_phase, Phase.PRUNE, last_phase],
            Phase.MOVE,
        )
        return _State(
            phase=phase.astype(int),
            descents=state.descents + 1,
            fruitless_steps=fruitless_steps,
            move_index=move_index,
            extra_poles=move.extra_poles,
            best=select(keep, result, state.best),
            best_scan=best_scan,
            latest_scan=latest_scan,
        )

    no_poles, zero = Poles.of(jnp.zeros(slots)), jnp.zeros((), int)
    initial = _State(
        phase=jnp.where(explore, Phase.FIRST, Phase.HINT).astype(int),
        descents=zero,
        fruitless_steps=zero,
        move_index=zero,
        extra_poles=zero,
        best=Descent(placeholder(engine.evaluate, no_poles), jnp.int32(0)),
        best_scan=ResidualScan.empty(problem, no_poles),
        latest_scan=ResidualScan.empty(problem, no_poles),
    )
    return while_loop(lambda state: state.phase != Phase.DONE, attempt, initial, like=stopping).best


def _patience(problem: Problem) -> ArrayLike:
    """How many steps a gated search may take without a notable gain."""
    if problem.config.max_rank <= HIGH_RANK:
        return np.inf
    # A long series is compressed to about this many rows for each unit of rank.
    rows = jnp.minimum(problem.window.length, 64 * problem.rank)
    # XLA takes three times as long as the count says for a complex product.
    step = (2.0 * rows + 30 * problem.rank) * problem.rank**2 * (1 if problem.real else 12)
    return jnp.where(problem.rank > HIGH_RANK, FRUITLESS_WORK / step, np.inf)


def _next_move(plan: Plan, state: _State, spare_slots: jax.Array) -> Move:
    """The plan's move, with as many extra poles as the phase and the slots allow."""
    move = plan.move(state.move_index)
    if not plan.exceeds_rank:
        return move._replace(extra_poles=jnp.zeros((), int))
    pruned = jnp.maximum(state.extra_poles - 2, 0)
    extra_poles = jnp.where(state.phase == Phase.PRUNE, pruned, move.extra_poles)
    extra_poles = jnp.where(state.phase == Phase.HINT, 0, extra_poles)
    return move._replace(extra_poles=jnp.minimum(extra_poles, spare_slots))


def _pool(engine: Engine, state: _State, move: Move, hint: Poles) -> Pool:
    """The poles that the phase offers for the next start."""
    problem, slots = engine.problem, len(state.best_scan.poles.values)

    def restart() -> Pool:
        guess = jnp.where(state.phase == Phase.FIRST, jnp.nan, engine.signal(state.best.point))
        if problem.config.max_rank <= HIGH_RANK or problem.observation is not None:
            return moves.restart(problem, guess, move, slots)
        return cond(
            (state.phase == Phase.FIRST) & (problem.rank > HIGH_RANK) & suits_kernel_start(problem),
            lambda: moves.from_kernel(problem, slots),
            lambda: moves.restart(problem, guess, move, slots),
        )

    def exchange() -> Pool:
        return moves.exchange(problem, state.best_scan, move)

    def prune() -> Pool:
        return moves.prune(problem, state.latest_scan)

    def from_hint() -> Pool:
        return Pool.of(hint.resized(slots + 1), jnp.zeros(slots + 1))

    sources = {
        Phase.FIRST: restart,
        Phase.MOVE: exchange,
        Phase.PRUNE: prune,
        Phase.HINT: from_hint,
    }
    restarts = (state.phase == Phase.MOVE) & (move.kind == Kind.RESTART)
    return switch(jnp.where(restarts, Phase.FIRST, state.phase), list(sources.values()))


def _is_lower(stopping: Stopping, new: Point, old: Point) -> jax.Array:
    """Whether `new` belongs to a lower minimum than `old`, and is no less sound."""
    lower = new.model.cost < old.model.cost - stopping.margin(old.model.cost)
    as_sound = new.determined | ~old.determined
    return ((lower & as_sound) | jnp.isnan(old.model.tangent)) & jnp.isfinite(new.model.tangent)


def _finishes(stopping: Stopping, new: Point, old: Point) -> jax.Array:
    """Whether `new` has converged, at no higher cost, where `old` has not."""
    gained = _is_minimum(stopping, new) & ~_is_minimum(stopping, old)
    return gained & (new.model.cost <= old.model.cost)


def _is_minimum(stopping: Stopping, point: Point) -> jax.Array:
    return stopping.is_stationary(point.model) & point.determined
