"""`effort="minimal"`: the first stage alone, with a fixed budget and an answer for every series.

Each round adds the residual's highest peak as a mode, and takes a few steps. Nothing is handed on,
so the arithmetic must stay finite: the modes keep within a safe box, and singular matrices are
damped. A series that ends anywhere but at a sound minimum says so in its status.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxslra.backend.batching import where_each
from jaxslra.backend.control import while_loop, zeros_like_result
from jaxslra.backend.settings import default_settings
from jaxslra.lockstep import peaks
from jaxslra.lockstep.descent import CostAndTangent, Descents, Motion, descend
from jaxslra.lockstep.evaluation import ExponentialEngine
from jaxslra.lockstep.fits import Fits
from jaxslra.lockstep.sections import NewModes, Sections
from jaxslra.lockstep.stage import all_slots, free_slots, given_modes
from jaxslra.lockstep.tuning import LOCKSTEP, MINIMAL
from jaxslra.model.boxes import ANGLE, DAMPING, Boxes
from jaxslra.model.data import Data
from jaxslra.model.poles import FIXED, FREE, UNUSED
from jaxslra.model.problem import Problem, normalize
from jaxslra.model.status import Status
from jaxslra.search.spectrum import fft_size
from jaxslra.search.stopping import Stopping
from jaxslra.solve.schedule import Outcome


@default_settings
def minimal_stage(data: Data, may_defer: ArrayLike) -> Outcome:
    """Finish every series of a batch, in which every array has the batch's axis first."""
    problem = jax.vmap(normalize)(data)
    safe = replace(problem, bounds=_safe_box(problem))
    engine = replace(ExponentialEngine.of(safe), uniform=None, damping=MINIMAL.damping)
    stopping = Stopping.for_data(engine.energy, problem.window.length, data.max_iter, data.tol)
    start, as_given = given_modes(data, problem), jnp.array(True)
    if data.init_poles is not None or problem.fixed.shape[-1] > 1:
        modes, as_given = _apart(start.modes, problem.window.length)
        start = start._replace(modes=modes)
    if data.init_poles is None:
        fits = _mode_by_mode(problem, engine, stopping, start)
    else:
        fits = Fits.at(engine, *descend(engine, stopping, start, 0, MINIMAL.final_trials))

    status = _status(problem, safe, stopping, fits, as_given)
    minimum = engine.minimum(fits.descents.modes, fits.point, exact=status == Status.CONVERGED)
    solution = fits.solution(problem, stopping, minimum, status)
    if problem.fixed.size or problem.bounds is not None:  # these can lie outside the safe box
        zeros = jax.tree.map(jnp.zeros_like, (solution, minimum))
        zeros = replace(zeros[0], status=solution.status, scale=problem.scale), zeros[1]
        solution, minimum = where_each(status == Status.BREAKDOWN, zeros, (solution, minimum))
    stationarity = jnp.where(status >= Status.BREAKDOWN, 1, solution.stationarity)
    solution = replace(solution, stationarity=stationarity)
    everyone = jnp.ones(len(status), bool)
    return Outcome(solution, minimum, finished=everyone, deferred=~everyone)


def _mode_by_mode(
    problem: Problem, engine: ExponentialEngine, stopping: Stopping, start: Descents
) -> Fits:
    """Add a mode and descend, until the rank is used. Fixed modes have a round of their own."""

    def next_round(state: tuple[Fits, jax.Array]) -> tuple[Fits, jax.Array]:
        fits, waits = state
        before, room = fits.descents, jnp.where(waits, 0, _room(problem, fits.descents.modes))
        new = _next_mode(problem, fits, room)
        modes = before.modes.joined(new, all_slots(problem))
        motion = jnp.where(room > 0, np.int32(Motion.MOVING), before.motion)
        is_rough = _room(problem, modes) > 0
        rule = stopping._replace(tol=jnp.where(is_rough, LOCKSTEP.rough_tol, stopping.tol))
        trials = jnp.where(is_rough, MINIMAL.rough_trials, MINIMAL.final_trials)
        after = Descents(modes, motion, before.iterations)
        descent = descend(engine, rule, after, 0, trials, MINIMAL.max_step)
        return Fits.at(engine, *descent), jnp.array(False)

    def unfinished(state: tuple[Fits, jax.Array]) -> jax.Array:
        return state[1] | (_room(problem, state[0].descents.modes) > 0).any()

    point = zeros_like_result(engine.evaluate, start.modes)
    no_fit = Fits(start, point, jnp.zeros_like(problem.x), engine.energy, 0 * engine.energy)
    initial = no_fit, jnp.array(problem.fixed.size > 0)
    return while_loop(unfinished, next_round, initial, like=engine)[0]


def _room(problem: Problem, modes: Sections) -> jax.Array:
    """The slots that can still be filled. A band of frequencies has no use for a single one."""
    room = jnp.where(problem.fault == 0, free_slots(problem, modes), 0)
    if problem.bounds is None or not problem.real:
        return room
    positive, negative = problem.bounds.reaches_axis()
    return jnp.where((room == 1) & ~(positive | negative)[:, 0], 0, room)


def _next_mode(problem: Problem, fits: Fits, room: jax.Array) -> NewModes:
    """The mode at the residual's highest peak within the bounds, for each series that has room."""
    found, modes = peaks.Spectrum.of(problem, fits), fits.descents.modes
    gains = found.gains
    if problem.bounds is not None:
        gains = jnp.where(_in_band(problem, gains.shape[1]), gains, -1)
    highest = jnp.argmax(gains, axis=1)[None].astype(np.int32)
    growth, angle = peaks.exponents_at(problem, found, highest)
    role = jnp.where(room > 0, FREE, UNUSED)[None]
    new = NewModes(*peaks.as_modes(problem, modes, growth, angle, room), role)
    if problem.bounds is None or not problem.real:
        return new
    return _admitted(problem, modes, new, angle, room)


def _in_band(problem: Problem, bins: int) -> jax.Array:
    """Which bins lie within the bounds on the frequency, or next to them: (lanes, bins)."""
    angles = 2 * np.pi * np.fft.fftfreq(fft_size(problem.n))[None, :bins]
    angles = abs(angles) if problem.real else angles
    margin = (2 * np.pi / fft_size(problem.window.length))[:, None]
    low, high = problem.boxes.lower[:, :1, ANGLE], problem.boxes.upper[:, :1, ANGLE]
    return (angles >= low - margin) & (angles <= high + margin)


def _admitted(
    problem: Problem, modes: Sections, new: NewModes, peak: jax.Array, room: jax.Array
) -> NewModes:
    """A real pole becomes a pair if the bounds forbid it, or would put it on another one."""
    boxes, is_negative = problem.boxes, new.angle > np.pi / 2
    positive, negative = (allowed[:, 0] for allowed in boxes.reaches_axis())
    growth = jnp.clip(new.growth, -boxes.upper[:, 0, DAMPING], -boxes.lower[:, 0, DAMPING])
    taken = modes.used & ~modes.paired & (modes.negative == is_negative)
    taken &= abs(modes.theta - growth) * problem.window.length < MINIMAL.coincidence
    forbidden = ~jnp.where(is_negative, negative, positive) | taken.any(axis=0)
    paired = (new.paired | forbidden) & (room > 1) & (boxes.mode_sizes(real=True)[:, 0] > 1)
    is_negative = jnp.where(positive & negative, is_negative ^ forbidden, negative)
    return new._replace(angle=jnp.where(paired, peak, np.pi * is_negative), paired=paired)


def _safe_box(problem: Problem) -> Boxes:
    """The part of the user's box in which plain exponentials neither overflow nor vanish."""
    growth = jnp.minimum(MINIMAL.growth / problem.length, MINIMAL.fastest_growth)
    decay = jnp.minimum(MINIMAL.decay / (problem.window.first + 1), MINIMAL.fastest_decay)
    margin = MINIMAL.coincidence / problem.window.length
    lowest, highest = (margin, np.pi - margin) if problem.real else (0 * margin - np.pi, np.pi)
    limits = [
        jnp.stack(jnp.broadcast_arrays(*ends), axis=-1)[:, None]
        for ends in ((-growth, lowest), (decay, highest))
    ]
    if problem.bounds is not None:
        limits = [jnp.clip(ends, problem.bounds.lower, problem.bounds.upper) for ends in limits]
    return Boxes(*limits)


def _apart(modes: Sections, length: jax.Array) -> tuple[Sections, jax.Array]:
    """The modes with coinciding ones moved apart, and whether each series keeps its fixed poles.

    Equal poles have equal columns. A small gap makes those span the polynomial that they stand for.
    """
    distance = abs(modes.growth - modes.growth[:, None]) + abs(modes.angle - modes.angle[:, None])
    movable = modes.used & (modes.is_angle | ~modes.paired)
    same = (distance * length < MINIMAL.coincidence) & movable & movable[:, None]
    same &= (modes.paired == modes.paired[:, None]) & (modes.negative == modes.negative[:, None])
    is_fixed, earlier = modes.role == FIXED, np.tri(len(same), k=-1, dtype=bool)[..., None]
    # Fixed poles spread evenly around their place, and free ones line up on one side of it.
    among_fixed = (same & is_fixed & earlier).sum(1) - ((same & is_fixed).sum(1) - 1) / 2
    place = jnp.where(is_fixed & movable, among_fixed, (same & (is_fixed | earlier)).sum(1))
    gap = MINIMAL.spread ** (0.5 / jnp.maximum(same.sum(1) - 1, 1)) / length
    return modes._replace(theta=modes.theta - place * gap), ~(is_fixed & (place != 0)).any(axis=0)


def _status(
    problem: Problem, safe: Problem, stopping: Stopping, fits: Fits, as_given: jax.Array
) -> jax.Array:
    """`CONVERGED` only for a minimum of the user's problem, shown by sound arithmetic."""
    point, modes = fits.point, fits.descents.modes
    lower, upper = modes.limits(safe.boxes, problem.real)
    held = (modes.theta <= lower) | (modes.theta >= upper)
    if problem.bounds is not None:
        lower, upper = modes.limits(problem.bounds, problem.real)
        held &= (modes.theta > lower) & (modes.theta < upper)
    stationarity = stopping.stationarity(CostAndTangent(fits.cost, point.tangent))
    separation = jnp.minimum(point.separation, point.pivots[1])
    is_sound = (separation > LOCKSTEP.sound_separation) & ~held.any(axis=0) & as_given
    status = jnp.where(is_sound, Status.CONVERGED, Status.STALLED)
    status = jnp.where(stationarity <= stopping.tol, status, Status.MAX_ITER)
    status = jnp.where(jnp.isfinite(fits.cost + stationarity), status, Status.BREAKDOWN)
    return jnp.where(problem.fault == 0, status, problem.fault)
