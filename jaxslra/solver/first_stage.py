"""The first stage: a batch in lockstep, on plain exponentials, from the peaks of its spectra.

Each round adds the residual's highest peaks as modes, and descends. A series is finished only if
its basis is well conditioned, its point is a minimum, and its residual offers no exchange. The rest
go to the second stage. No series affects the steps of another.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxslra.backend.batching import replace_in_chunks, where_each
from jaxslra.backend.control import cond, fori_loop, while_loop, zeros_like_result
from jaxslra.backend.lanes import to_lanes
from jaxslra.backend.linalg import abs2
from jaxslra.backend.precision import TINY
from jaxslra.backend.settings import default_settings
from jaxslra.engines.exponential import ExponentialEngine, ExponentialPoint
from jaxslra.engines.exponential_minimum import ExponentialMinimum
from jaxslra.engines.sections import NewModes, Sections
from jaxslra.model.data import Data
from jaxslra.model.poles import FIXED, FREE, UNUSED, Poles
from jaxslra.model.problem import Problem, normalize
from jaxslra.model.status import Status
from jaxslra.model.weights import Diagonal
from jaxslra.solver import peaks
from jaxslra.solver.listed import has_list, in_listed_boxes, obeys_list
from jaxslra.solver.lockstep import Descents, Motion, Residual, descend, straggler_count
from jaxslra.solver.solution import Solution, residual_statistics
from jaxslra.solver.spectrum import (
    CLOSE_CALL,
    needs_tapers,
    stands_out_of_noise,
    taper_count,
    taper_rate,
)
from jaxslra.solver.start import given_start
from jaxslra.solver.stopping import Stopping

# Above this rank few series have all their modes apart, and the small matrices are no longer small.
MAX_RANK = 16
# Above this separation of the columns, normal equations leave the tangent's norm within the
# rounding that `Stopping` allows for.
WELL_CONDITIONED = 1e-5
# A mode may grow by up to exp(this) over the series, or fall by as much before its first sample.
MAX_GROWTH = 16.0
# A mode that changes faster than this, for one sample, has its energy in under five of them.
SHORT_LIVED = 0.1
# While modes are still missing, a descent stops at this stationarity.
ROUGH_TOL = 0.03
# The series that need tapered spectra are gathered this many at a time: one vector of an FFT.
TAPER_WIDTH = 16


class Outcome(NamedTuple):
    """What the first stage gives for each series."""

    # Its poles are unused unless they are a minimum. They are then a hint for the second stage.
    solution: Solution
    minimum: ExponentialMinimum  # zero unless `finished`
    finished: jax.Array
    interrupted: jax.Array  # a hasty pass left it, and a patient one may still finish it

    def only(self, passed: jax.Array) -> "Outcome":
        """The outcome in which a series is finished only if it has `passed` too."""
        finished = self.finished & passed
        minimum = where_each(finished, self.minimum, jax.tree.map(jnp.zeros_like, self.minimum))
        return self._replace(minimum=minimum, finished=finished)


def suits(data: Data) -> bool:
    """Whether the first stage can try this kind of data."""
    return (
        data.init_glrr is None
        and data.observation is None
        and isinstance(data.weights, Diagonal)
        and data.config.max_rank <= MAX_RANK
    )


class Fits(NamedTuple):
    """A batch after a descent."""

    descents: Descents
    point: ExponentialPoint
    signal: jax.Array  # in the user's units, with the batch first
    cost: jax.Array  # from the residual itself
    correlation: jax.Array


class _Search(NamedTuple):
    fits: Fits
    gain: jax.Array  # `Spectrum.best_gains` of the residual
    rounds: jax.Array
    done: jax.Array


@default_settings
def first_stage(data: Data, hasty: ArrayLike) -> Outcome:
    """Try a batch, in which every array has the batch's axis first.

    In lockstep all series wait for the slowest. So a `hasty` pass leaves its last few, and the
    caller gathers those of many batches for a patient pass.
    """
    problem = jax.vmap(normalize)(data)
    engine = ExponentialEngine.of(problem)
    stopping = Stopping.for_data(engine.energy, problem.window.length, data.max_iter, data.tol)
    stragglers = straggler_count(hasty, len(data.x))
    start = _start(data, problem)
    if data.init_poles is None:
        fits, gain = _search(engine, stopping, start, stragglers)
        may_gain = _may_gain(problem, fits, gain)
    else:
        fits, may_gain = _fit(engine, stopping, start, stragglers), jnp.array(False)

    settled = ~may_gain | (fits.cost <= stopping.rounding**2)
    if has_list(problem):
        fits, is_best = _within_list(engine, stopping, fits, stragglers)
        settled &= is_best
    return outcome_of(engine, stopping, fits).only(settled)


def outcome_of(engine: ExponentialEngine, stopping: Stopping, fits: Fits) -> Outcome:
    """The outcome in which every series that has arrived at a sound minimum is finished."""
    problem, motion, modes = engine.problem, fits.descents.motion, fits.descents.modes
    arrived, complete = motion == Motion.ARRIVED, _room(problem, modes) == 0
    sound = arrived & complete & _is_sound(engine, stopping, fits)
    if has_list(problem):
        sound &= obeys_list(problem, modes)
    minimum = engine.minimum(modes, fits.point)
    system = jax.vmap(ExponentialMinimum.state_space)(minimum, minimum.parameters, problem)
    solution = Solution(
        signal=fits.signal,
        scale=problem.scale,
        cost=problem.weight_scale * fits.cost,
        samples=problem.samples,
        rounding_cost=problem.weight_scale * stopping.rounding**2,
        status=jnp.full(len(fits.cost), Status.CONVERGED, jnp.int32),
        iterations=fits.descents.iterations,
        stationarity=stopping.stationarity(Residual(fits.cost, fits.point.tangent)),
        correlation=fits.correlation,
        state_space=system._replace(role=jnp.where(sound[:, None], system.role, np.int32(UNUSED))),
    )
    interrupted = (motion == Motion.LEFT) | (arrived & ~complete)
    return Outcome(solution=solution, minimum=minimum, finished=sound, interrupted=interrupted)


def _start(data: Data, problem: Problem) -> Descents:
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
        modes = modes.joined(new, _slots(problem))
    motion = jnp.where(problem.fault == 0, Motion.MOVING, Motion.FAILED).astype(jnp.int32)
    return Descents(modes, motion, iterations=jnp.zeros(lanes, jnp.int32))


def _fit(
    engine: ExponentialEngine, stopping: Stopping, start: Descents, stragglers: jax.Array
) -> Fits:
    problem = engine.problem
    tol = jnp.where(_room(problem, start.modes) > 0, ROUGH_TOL, stopping.tol)
    return fits_at(engine, *descend(engine, stopping._replace(tol=tol), start, stragglers))


def fits_at(engine: ExponentialEngine, descents: Descents, point: ExponentialPoint) -> Fits:
    signal = engine.signal(descents.modes, point)
    cost, correlation = residual_statistics(_whitened_residual(engine.problem, signal))
    return Fits(descents, point, signal, cost, correlation)


def _search(
    engine: ExponentialEngine, stopping: Stopping, start: Descents, stragglers: jax.Array
) -> tuple[Fits, jax.Array]:
    """Add modes and descend, until the slots are full. The last round only scans."""
    problem = engine.problem
    # Fixed modes are fitted first, so that their peaks are not taken for free ones.
    if not problem.fixed.size:
        start = start._replace(motion=jnp.maximum(start.motion, Motion.ARRIVED))

    def next_round(state: _Search) -> _Search:
        before = state.fits.descents
        found = peaks.spectrum(problem, _unit_residual(problem, state.fits))
        room = jnp.where(before.motion == Motion.ARRIVED, _room(problem, before.modes), 0)

        def with_new_modes() -> Fits:
            new = peaks.new_modes(problem, found, before.modes, room)
            added = (new.role != UNUSED).any(axis=0)
            motion = jnp.where(
                added, Motion.MOVING, jnp.where(room > 0, Motion.FAILED, before.motion)
            )
            modes = before.modes.joined(new, _slots(problem))
            after = Descents(modes, motion.astype(jnp.int32), before.iterations)
            return _fit(engine, stopping, after, stragglers)

        done = (state.rounds > 0) & (jnp.sum(room > 0) <= stragglers)
        fits = cond(done, lambda: state.fits, with_new_modes, like=engine)
        return _Search(fits, found.best_gains, state.rounds + 1, done)

    point = zeros_like_result(engine.evaluate, start.modes)
    no_fit = Fits(start, point, jnp.zeros_like(problem.x), engine.energy, engine.energy)
    initial = _Search(no_fit, jnp.zeros((len(problem.x), 2)), jnp.int32(0), jnp.array(False))
    last = while_loop(lambda state: ~state.done, next_round, initial, like=engine)
    return last.fits, last.gain


def _within_list(
    engine: ExponentialEngine, stopping: Stopping, free: Fits, stragglers: jax.Array
) -> tuple[Fits, jax.Array]:
    """Descend from the free minimum into the listed boxes; and whether nothing else can be lower.

    Any other way to fill the boxes would lose a mode.
    """
    problem, before = engine.problem, free.descents
    modes, is_clear = in_listed_boxes(problem, before.modes)
    ready = (before.motion == Motion.ARRIVED) & (_room(problem, modes) == 0)
    motion = jnp.where(ready, jnp.where(is_clear, Motion.MOVING, Motion.FAILED), before.motion)
    start = Descents(modes, motion.astype(jnp.int32), before.iterations)
    fits = _fit(engine, stopping, start, stragglers)
    return fits, fits.cost - free.cost <= CLOSE_CALL * _weakest(free)


def _may_gain(problem: Problem, fits: Fits, plain_gain: jax.Array) -> jax.Array:
    """Whether each residual offers an exchange that is worth trying."""
    weakest = _weakest(fits)

    def is_promising(gain: jax.Array) -> jax.Array:
        of_any, of_real = gain.T * fits.cost
        return (
            jax.vmap(stands_out_of_noise)(problem, of_any, fits.cost, weakest)
            | (of_any > CLOSE_CALL * _price_of_pair(fits))
            | (of_real > CLOSE_CALL * weakest)
        )

    whitened = _whitened_residual(problem, fits.signal)
    open_question = jax.vmap(needs_tapers)(problem, whitened, fits.cost, weakest)
    open_question &= (fits.descents.motion == Motion.ARRIVED) & ~is_promising(plain_gain)
    inputs = problem, _unit_residual(problem, fits), plain_gain
    gain = replace_in_chunks(_gain_under_tapers, TAPER_WIDTH, open_question, plain_gain, *inputs)
    return is_promising(gain) | _may_be_aliased(problem, fits.descents.modes)


def _may_be_aliased(problem: Problem, modes: Sections) -> jax.Array:
    """Whether gaps may have left too few samples of a short-lived oscillation to fix it."""
    short_lived = (modes.role == FREE) & modes.paired & (jnp.abs(modes.growth) > SHORT_LIVED)
    has_gaps = problem.samples < problem.window.length * problem.used_channels.sum(axis=1)
    return has_gaps & short_lived.any(axis=0)


def _gain_under_tapers(problem: Problem, residual: jax.Array, plain_gain: jax.Array) -> jax.Array:
    """`Spectrum.best_gains` for new modes with any decay or growth."""
    length = problem.window.length
    tapers = jax.vmap(taper_count)(length)

    def add_taper(k: jax.Array, gain: jax.Array) -> jax.Array:
        found = peaks.spectrum(problem, residual, taper_rate(k + 1, length))
        return where_each(k + 1 < tapers, jnp.maximum(gain, found.best_gains), gain)

    return fori_loop(tapers.max() - 1, add_taper, plain_gain)


def _is_sound(engine: ExponentialEngine, stopping: Stopping, fits: Fits) -> jax.Array:
    """Whether each point is a minimum, shown by arithmetic that can be trusted there."""
    problem, point, modes = engine.problem, fits.point, fits.descents.modes
    residual = Residual(fits.cost, point.tangent)
    is_minimum = (stopping.stationarity(residual) <= stopping.tol) & point.convex
    in_range = modes.growth * problem.length < MAX_GROWTH
    in_range &= modes.growth * problem.window.first > -MAX_GROWTH
    if problem.real:
        in_range &= ~modes.is_angle | ((modes.theta > 0) & (modes.theta < np.pi))
        if problem.bounds is not None:
            positive, negative = (allowed[:, 0] for allowed in problem.bounds.reaches_axis())
            is_real = (modes.role == FREE) & ~modes.paired
            in_range &= ~is_real | jnp.where(modes.negative, negative, positive)

    def stands_out() -> jax.Array:
        """Whether the modes, and the data's variation, are far above the rounding."""
        weights = problem.weights.values.astype(float)
        level = abs2(jnp.sum(weights * problem.x, axis=2)) / weights.sum(axis=2)
        return (
            jnp.minimum(_weakest(fits), engine.energy - level.sum(axis=1)) > 1e-10 * engine.energy
        )

    suspect = stopping.rounding_decides(residual)
    resolved = cond(suspect.any(), lambda: ~suspect | stands_out(), lambda: ~suspect)
    return is_minimum & in_range.all(axis=0) & resolved & (point.separation > WELL_CONDITIONED)


def _unit_residual(problem: Problem, fits: Fits) -> jax.Array:
    """Single precision is enough to rank the peaks of a weighted residual of unit norm."""
    weighted = problem.weights.values * _residual(problem, fits.signal)
    unit = weighted * jax.lax.rsqrt(fits.cost + TINY)[:, None, None]
    return unit.astype(np.float32 if problem.real else np.complex64)


def _whitened_residual(problem: Problem, signal: jax.Array) -> jax.Array:
    weights = problem.weights.values
    return (weights if weights.dtype == bool else jnp.sqrt(weights)) * _residual(problem, signal)


def _residual(problem: Problem, signal: jax.Array) -> jax.Array:
    return problem.x - signal * (1 / problem.scale)[:, None, None]


def _weakest(fits: Fits) -> jax.Array:
    modes = fits.descents.modes
    return jnp.where(modes.role == FREE, fits.point.removal_costs(modes), np.inf).min(axis=0)


def _price_of_pair(fits: Fits) -> jax.Array:
    """The least rise in cost that frees two slots: a pair must go, or two real poles."""
    modes = fits.descents.modes
    costs = jnp.where(modes.role == FREE, fits.point.removal_costs(modes), np.inf)
    # A pair has its cost in both slots, so this is the second least of all.
    others = jnp.where(np.eye(len(costs), dtype=bool)[..., None], np.inf, costs[None])
    return others.min(axis=1).max(axis=0)


def _slots(problem: Problem) -> jax.Array:
    return problem.rank * (1 if problem.real else 2)


def _room(problem: Problem, modes: Sections) -> jax.Array:
    return _slots(problem) - modes.used.sum(axis=0)
