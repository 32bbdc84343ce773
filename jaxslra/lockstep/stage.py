"""The first stage: a batch in lockstep, on plain exponentials, from the peaks of its spectra.

Each round adds the residual's highest peaks as modes, and descends. A series is finished only if
its basis is well conditioned, its point is a minimum, and its residual offers no exchange. The rest
go to the second stage. No series affects the steps of another.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxslra.backend.control import cond, while_loop, zeros_like_result
from jaxslra.backend.lanes import to_lanes
from jaxslra.backend.linalg import abs2
from jaxslra.backend.precision import TINY
from jaxslra.backend.settings import default_settings
from jaxslra.lockstep.checks import is_sound, may_be_aliased
from jaxslra.lockstep.descent import Descents, Motion, descend, most_deferred
from jaxslra.lockstep.evaluation import ExponentialEngine
from jaxslra.lockstep.fits import Fits
from jaxslra.lockstep.listed import has_list, in_listed_boxes, obeys_list
from jaxslra.lockstep.searches import LockstepSearch
from jaxslra.lockstep.sections import NewModes, Sections
from jaxslra.lockstep.tuning import LOCKSTEP
from jaxslra.model.data import Data
from jaxslra.model.poles import FIXED, UNUSED, Poles
from jaxslra.model.problem import Problem, normalize
from jaxslra.model.status import Status
from jaxslra.search.start import given_start
from jaxslra.search.stopping import Stopping
from jaxslra.search.tuning import SCAN
from jaxslra.solve.schedule import Outcome


class _Search(NamedTuple):
    fits: Fits
    gain: jax.Array  # `Spectrum.best_gains` of the residual
    rounds: jax.Array
    done: jax.Array


@default_settings
def first_stage(search: LockstepSearch, data: Data, may_defer: ArrayLike) -> Outcome:
    """The outcome for each series of a batch, in which every array has the batch's axis first.

    If it `may_defer`, it leaves its slowest few series to the remainder pass.
    """
    engine = search.engine(jax.vmap(normalize)(data))
    problem = engine.problem
    stopping = Stopping.for_data(engine.energy, problem.span, data.max_iter, data.tol)
    max_deferred = most_deferred(may_defer, len(data.x))
    engine, start = _without_few_gapped(engine, given_modes(data, problem), max_deferred)
    if data.init_poles is None:
        fits, gain = _search(search, engine, stopping, start, max_deferred)
        may_gain = search.offers_exchange(problem, fits, gain * fits.cost[:, None])
        may_gain |= may_be_aliased(problem, fits.descents.modes)
    else:
        fits, may_gain = _fit(engine, stopping, start, max_deferred), jnp.array(False)

    settled = ~may_gain | (fits.cost <= stopping.rounding**2)
    if has_list(problem):
        fits, is_best = _within_list(engine, stopping, fits, max_deferred)
        settled &= is_best
    return outcome_of(engine, stopping, fits).only(settled)


def outcome_of(engine: ExponentialEngine, stopping: Stopping, fits: Fits) -> Outcome:
    """The outcome in which every series that has arrived at a sound minimum is finished."""
    problem, motion, modes = engine.problem, fits.descents.motion, fits.descents.modes
    arrived, complete = motion == Motion.ARRIVED, free_slots(problem, modes) == 0
    sound = arrived & complete & is_sound(engine, stopping, fits)
    if has_list(problem):
        sound &= obeys_list(problem, modes)
    minimum = engine.minimum(modes, fits.point)
    solution = fits.solution(problem, stopping, minimum, jnp.full(len(sound), Status.CONVERGED))
    role = jnp.where(sound[:, None], solution.hint.role, np.int32(UNUSED))
    solution = replace(solution, hint=solution.hint._replace(role=role))
    deferred = (motion == Motion.DEFERRED) | (arrived & ~complete)
    return Outcome(solution=solution, minimum=minimum, finished=sound, deferred=deferred)


def given_modes(data: Data, problem: Problem) -> Descents:
    """The modes that the user gave, or else just the fixed ones."""
    lanes = len(data.x)
    modes = Sections.empty(problem.config.max_rank * (1 if problem.real else 2), lanes)
    given = jax.vmap(given_start)(data, problem)
    values, role = to_lanes(Poles.of(problem.fixed, FIXED) if given is None else given)
    if len(values):
        new = NewModes(
            growth=jnp.log(abs2(values) + TINY) / 2,
            angle=jnp.abs(jnp.angle(values)) if problem.real else jnp.angle(values),
            paired=(values.imag != 0) | (not problem.real),
            role=jnp.where(problem.real & (values.imag < 0), UNUSED, role),
        )
        modes = modes.joined(new, all_slots(problem))
    motion = jnp.where(problem.fault == 0, Motion.MOVING, Motion.FAILED).astype(jnp.int32)
    return Descents(modes, motion, iterations=jnp.zeros(lanes, jnp.int32))


def _without_few_gapped(
    engine: ExponentialEngine, start: Descents, max_deferred: jax.Array
) -> tuple[ExponentialEngine, Descents]:
    """Defer the series with gaps if they are few, since their tables would slow all the others."""
    uniform = jnp.asarray(engine.uniform)
    deferred = ~uniform & (jnp.sum(~uniform) <= max_deferred)
    motion = jnp.where(deferred, np.int32(Motion.DEFERRED), start.motion)
    return replace(engine, uniform=uniform | deferred), start._replace(motion=motion)


def _fit(
    engine: ExponentialEngine, stopping: Stopping, start: Descents, max_deferred: jax.Array
) -> Fits:
    problem = engine.problem
    tol = jnp.where(free_slots(problem, start.modes) > 0, LOCKSTEP.rough_tol, stopping.tol)
    return Fits.at(engine, *descend(engine, stopping._replace(tol=tol), start, max_deferred))


def _search(
    search: LockstepSearch,
    engine: ExponentialEngine,
    stopping: Stopping,
    start: Descents,
    max_deferred: jax.Array,
) -> tuple[Fits, jax.Array]:
    """Add modes and descend, until the slots are full. The last round only scans."""
    problem = engine.problem
    # Fixed modes are fitted first, so that their peaks are not taken for free ones.
    if not problem.fixed.size:
        start = start._replace(motion=jnp.maximum(start.motion, Motion.ARRIVED))

    def next_round(state: _Search) -> _Search:
        before = state.fits.descents
        found = search.scan(problem, state.fits)
        room = jnp.where(before.motion == Motion.ARRIVED, free_slots(problem, before.modes), 0)

        def with_new_modes() -> Fits:
            new = found.new_modes(problem, state.fits, room)
            added = (new.role != UNUSED).any(axis=0)
            motion = jnp.where(
                added, Motion.MOVING, jnp.where(room > 0, Motion.FAILED, before.motion)
            )
            modes = before.modes.joined(new, all_slots(problem))
            after = Descents(modes, motion.astype(jnp.int32), before.iterations)
            return _fit(engine, stopping, after, max_deferred)

        done = (state.rounds > 0) & (jnp.sum(room > 0) <= max_deferred)
        fits = cond(done, lambda: state.fits, with_new_modes, like=engine)
        return _Search(fits, found.best_gains, state.rounds + 1, done)

    point = zeros_like_result(engine.evaluate, start.modes)
    no_fit = Fits(start, point, jnp.zeros_like(problem.x), engine.energy)
    initial = _Search(no_fit, jnp.zeros((len(problem.x), 2)), jnp.int32(0), jnp.array(False))
    last = while_loop(lambda state: ~state.done, next_round, initial, like=engine)
    return last.fits, last.gain


def _within_list(
    engine: ExponentialEngine, stopping: Stopping, free: Fits, max_deferred: jax.Array
) -> tuple[Fits, jax.Array]:
    """Descend from the free minimum into the listed boxes; and whether nothing else can be lower.

    Any other way to fill the boxes would lose a mode.
    """
    problem, before = engine.problem, free.descents
    modes, is_clear = in_listed_boxes(problem, before.modes)
    ready = (before.motion == Motion.ARRIVED) & (free_slots(problem, modes) == 0)
    motion = jnp.where(ready, jnp.where(is_clear, Motion.MOVING, Motion.FAILED), before.motion)
    start = Descents(modes, motion.astype(jnp.int32), before.iterations)
    fits = _fit(engine, stopping, start, max_deferred)
    return fits, fits.cost - free.cost <= SCAN.close_call * free.weakest


def all_slots(problem: Problem) -> jax.Array:
    """The slots that the rank fills."""
    return problem.rank * (1 if problem.real else 2)


def free_slots(problem: Problem, modes: Sections) -> jax.Array:
    """The slots that the rank leaves for more modes."""
    return all_slots(problem) - modes.used.sum(axis=0)
