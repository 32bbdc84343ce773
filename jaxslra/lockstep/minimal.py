"""`effort="minimal"`: the first stage alone, with a fixed budget and an answer for every series.

`mode_by_mode.py` finds the modes. Nothing is handed on, so the arithmetic must stay finite: the
modes keep within a safe box, and singular matrices are damped. A series that ends anywhere but at a
sound minimum says so in its status.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxslra.backend.batching import where_each
from jaxslra.backend.settings import default_settings
from jaxslra.lockstep.descent import CostAndTangent, descend
from jaxslra.lockstep.evaluation import ExponentialEngine
from jaxslra.lockstep.fits import Fits
from jaxslra.lockstep.mode_by_mode import mode_by_mode
from jaxslra.lockstep.sections import Sections
from jaxslra.lockstep.stage import given_modes
from jaxslra.lockstep.tuning import LOCKSTEP, MINIMAL
from jaxslra.model.boxes import Boxes
from jaxslra.model.data import Data
from jaxslra.model.poles import FIXED
from jaxslra.model.problem import Problem, normalize
from jaxslra.model.status import Status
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
        fits = mode_by_mode(problem, engine, stopping, start)
    else:
        fits = Fits.at(engine, *descend(engine, stopping, start, 0, stopping.max_iter))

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
