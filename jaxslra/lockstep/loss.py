"""The first stage under a loss: the rounds of `solve/rounds.py`, for a batch in lockstep.

The first round searches. It shows that the modes stand out and that none is missing, which other
weights do not undo. Each later round takes a single step of Newton's method, in the modes and their
amplitudes together. A series whose surrogate asks for a longer search is handed on.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxslra.backend.axes import expect
from jaxslra.backend.batching import where_each
from jaxslra.backend.lanes import to_lanes
from jaxslra.backend.settings import default_settings
from jaxslra.lockstep.basis import SectionChart
from jaxslra.lockstep.descent import Descents, Motion, limited_step, most_deferred
from jaxslra.lockstep.evaluation import ExponentialEngine, ExponentialPoint
from jaxslra.lockstep.fits import Fits
from jaxslra.lockstep.searches import LockstepSearch
from jaxslra.lockstep.stage import first_stage, outcome_of
from jaxslra.lockstep.tuning import LOCKSTEP
from jaxslra.model.data import Data
from jaxslra.model.problem import normalize
from jaxslra.model.status import Status
from jaxslra.search.stopping import Stopping
from jaxslra.search.tuning import STOP
from jaxslra.solve.rounds import (
    Round,
    Rounds,
    after_round,
    before_rounds,
    conclude_rounds,
    round_data,
    round_problem,
    run_rounds,
)
from jaxslra.solve.schedule import Outcome
from jaxslra.solve.surrogates import RoundKind


@default_settings
def first_stage_under_loss(search: LockstepSearch, data: Data, may_defer: ArrayLike) -> Outcome:
    """The outcome for each series of a batch, as from `first_stage`."""
    problem = jax.vmap(normalize)(data)
    progress = jax.vmap(before_rounds)(problem, None)
    plain = jax.vmap(round_data)(data, problem, progress)
    first = first_stage(search, replace(plain, init_poles=data.init_poles), may_defer)
    modes = to_lanes(expect(first.minimum.chart, SectionChart).modes)
    theta = modes.theta.T

    def after(progress: Rounds, result: Round, least_kind: RoundKind = RoundKind.NEWTON) -> Rounds:
        following = jax.vmap(after_round)(data, problem, progress, result)
        done = following.done | (following.surrogate.kind < least_kind)
        done |= following.rounds > LOCKSTEP.max_rounds
        return where_each(progress.done, progress, following._replace(done=done))

    def prepare(progress: Rounds) -> tuple[ExponentialEngine, Stopping]:
        engine = search.engine(jax.vmap(round_problem)(problem, progress.surrogate))
        tol = jnp.maximum(data.tol, STOP.good_enough)
        stopping = Stopping.for_data(engine.energy, problem.span, data.max_iter, tol)
        return replace(engine, uniform=None), stopping

    def fit_round(progress: Rounds) -> tuple[Round, ExponentialPoint]:
        engine, stopping = prepare(progress)
        here = modes._replace(theta=progress.hint.T)
        point = engine.evaluate(here)
        there = here._replace(theta=here.theta + limited_step(here, point, problem.span))
        there = there.within(problem.bounds, problem.real)
        change = (point.response(here) * (there.theta - here.theta)).sum(axis=2)
        result = Round(
            signal=engine.signal(there, point.amplitudes - change),
            hint=there.theta.T,
            leftover=point.tangent,
            rounding=stopping.rounding,
            iterations=jnp.ones_like(progress.iterations),
            broken=~(point.separation > LOCKSTEP.usable_separation),
        )
        return result, point

    progress = progress._replace(hint=theta, done=~first.finished)
    progress = after(progress, Round.of(first.solution, theta), RoundKind.SEARCH)
    progress, point = run_rounds(fit_round, after, progress, most_deferred(may_defer, len(theta)))

    deferred = first.deferred | ~progress.done
    motion = jnp.select(
        [progress.converged, deferred], [Motion.ARRIVED, Motion.DEFERRED], Motion.FAILED
    )
    descents = Descents(modes._replace(theta=progress.hint.T), motion, progress.iterations)
    engine, stopping = prepare(progress)
    outcome = outcome_of(engine, stopping, Fits.at(engine, descents, point))
    solution = jax.vmap(conclude_rounds)(data, problem, progress, outcome.solution)
    return outcome._replace(solution=solution).only(solution.status == Status.CONVERGED)
