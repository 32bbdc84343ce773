"""The first stage under a loss: the rounds of `reweighting.py`, for a batch in lockstep.

The first round searches. It shows that the modes stand out and that none is missing, which other
weights do not undo. Each later round takes a single step of Newton's method, in the modes and their
amplitudes together. A series whose surrogate asks for a longer search is handed on.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxslra.backend.batching import where_each
from jaxslra.backend.control import while_loop, zeros_like_result
from jaxslra.backend.lanes import to_lanes
from jaxslra.backend.settings import default_settings
from jaxslra.engines.exponential import ExponentialEngine, ExponentialPoint
from jaxslra.engines.exponential_minimum import series
from jaxslra.model.data import Data
from jaxslra.model.problem import normalize
from jaxslra.model.status import Status
from jaxslra.solver.first_stage import Outcome, first_stage, outcome_of
from jaxslra.solver.lockstep import USABLE, Descents, Motion, limited_step, straggler_count
from jaxslra.solver.lockstep_fits import Fits
from jaxslra.solver.reweighting import (
    Round,
    Rounds,
    after_round,
    before_rounds,
    conclude_rounds,
    round_data,
    round_problem,
)
from jaxslra.solver.stopping import GOOD_ENOUGH, Stopping
from jaxslra.solver.surrogates import Phase

# A robust fit takes about seven rounds, and counts nine, or twice that if their mean touches zero.
MAX_ROUNDS = 24


class _State(NamedTuple):
    progress: Rounds  # its poles are θ, with the batch first
    point: ExponentialPoint  # of the last round
    number: jax.Array


@default_settings
def first_stage_under_loss(data: Data, hasty: ArrayLike) -> Outcome:
    """Try a batch, as `first_stage` does."""
    problem = jax.vmap(normalize)(data)
    progress = jax.vmap(before_rounds)(problem, None)
    plain = jax.vmap(round_data)(data, problem, progress)
    first = first_stage(dataclasses.replace(plain, init_poles=data.init_poles), hasty)
    theta, modes = first.minimum.modes.theta, to_lanes(first.minimum.modes)

    def after(progress: Rounds, result: Round, least_phase: Phase) -> Rounds:
        following = jax.vmap(after_round)(data, problem, progress, result)
        done = following.done | (following.surrogate.phase < least_phase)
        return where_each(progress.done, progress, following._replace(done=done))

    def prepare(progress: Rounds) -> tuple[ExponentialEngine, Stopping]:
        engine = ExponentialEngine.of(jax.vmap(round_problem)(problem, progress.surrogate))
        tol = jnp.maximum(data.tol, GOOD_ENOUGH)
        stopping = Stopping.for_data(engine.energy, problem.span, data.max_iter, tol)
        return engine._replace(uniform=None), stopping

    def advance(state: _State) -> _State:
        engine, stopping = prepare(state.progress)
        here = modes._replace(theta=state.progress.poles.T)
        point = engine.evaluate(here)
        there = here._replace(theta=here.theta + limited_step(here, point, problem.span))
        there = there.within(problem.bounds, problem.real)
        change = (point.response(here) * (there.theta - here.theta)).sum(axis=2)
        result = Round(
            signal=series(there, problem, point.amplitudes - change),
            poles=there.theta.T,
            leftover=point.tangent,
            rounding=stopping.rounding,
            iterations=jnp.ones_like(state.progress.iterations),
            broken=~(point.separation > USABLE),
        )
        return _State(after(state.progress, result, Phase.NEWTON), point, state.number + 1)

    def unfinished(state: _State) -> jax.Array:
        many = jnp.sum(~state.progress.done) > straggler_count(hasty, len(data.x))
        return many & (state.number < MAX_ROUNDS)

    progress = progress._replace(poles=theta, done=~first.finished)
    progress = after(progress, Round.of(first.solution, theta), Phase.SEARCH)
    no_point = zeros_like_result(prepare(progress)[0].evaluate, modes)
    start = _State(progress, no_point, jnp.int32(0))
    progress, point, number = while_loop(unfinished, advance, start, like=data)

    left = first.interrupted | (~progress.done & (number < MAX_ROUNDS))
    motion = jnp.select([progress.converged, left], [Motion.ARRIVED, Motion.LEFT], Motion.FAILED)
    descents = Descents(modes._replace(theta=progress.poles.T), motion, progress.iterations)
    engine, stopping = prepare(progress)
    outcome = outcome_of(engine, stopping, Fits.at(engine, descents, point))
    solution = jax.vmap(conclude_rounds)(data, problem, progress, outcome.solution)
    return outcome._replace(solution=solution).only(solution.status == Status.CONVERGED)
