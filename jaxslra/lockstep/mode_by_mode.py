"""The search of `effort="minimal"`: add the residual's highest peak as a mode, and descend.

A slow peak can be a decay, a ramp or a few cycles. Each reading then gets a round of its own, and
the best stays. A series whose modes are complete waits for the others, so that a batch runs its
long last descent only once. No series affects the steps of another.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.arrays import Tree
from jaxslra.backend.control import while_loop, zeros_like_result
from jaxslra.lockstep import peaks
from jaxslra.lockstep.descent import Descents, Motion, descend
from jaxslra.lockstep.evaluation import ExponentialEngine
from jaxslra.lockstep.fits import Fits
from jaxslra.lockstep.sections import NewModes, Sections
from jaxslra.lockstep.stage import all_slots, free_slots
from jaxslra.lockstep.tuning import LOCKSTEP, MINIMAL
from jaxslra.model.boxes import ANGLE, DAMPING
from jaxslra.model.poles import FIXED, FREE, UNUSED
from jaxslra.model.problem import Problem
from jaxslra.search.bounded_moves import GOLDEN
from jaxslra.search.spectrum import fft_size
from jaxslra.search.stopping import Stopping


class Attempt(enum.IntEnum):
    """What a series has done in its latest round."""

    PLAIN = 0  # it has added a mode, or gone on with those that it had
    AS_READ = 1  # it has added a slow peak as the spectrum reads it
    AS_RAMP = 2
    AS_CYCLES = 3


class _Doubt(NamedTuple):
    """A slow peak whose kind is being tried."""

    before: Sections
    cost: jax.Array  # before it
    peak: NewModes  # as a pair, if the series may have one
    best: Sections
    best_share: jax.Array  # of the cost that `best` leaves, for each slot that it takes


class _State(NamedTuple):
    fits: Fits
    latest: jax.Array  # each series' `Attempt`
    doubt: _Doubt
    is_ramp: jax.Array  # and fitted as closely as the columns allow, so that a step could only lose
    repeats: jax.Array  # rounds that added no mode; -1 until the fixed modes have been fitted
    done: jax.Array


def mode_by_mode(
    problem: Problem, engine: ExponentialEngine, stopping: Stopping, start: Descents
) -> Fits:
    """The fits once the rank is used, and the last descent has ended."""

    def next_round(state: _State) -> _State:
        fits, modes = state.fits, state.fits.descents.modes
        room, is_plain = _room(problem, modes), state.latest == Attempt.PLAIN
        is_ramp = (state.latest == Attempt.AS_RAMP) & (
            fits.cost <= MINIMAL.trend_gap**4 * engine.energy
        )
        is_ramp |= state.is_ramp
        is_exact = (fits.cost <= stopping.rounding**2) | is_ramp
        goes_on = fits.point.tangent**2 > MINIMAL.nearly_exact**2 * fits.cost
        goes_on &= ~is_exact & (state.repeats < MINIMAL.most_repeats)
        goes_on = is_plain & (room > 0) & (goes_on | (state.repeats < 0))
        new, pair = _next_mode(problem, fits, jnp.where(is_plain & ~goes_on, room, 0), is_exact)
        in_doubt = _is_in_doubt(problem, modes, new) & ~is_exact
        doubt = _in_lanes(
            in_doubt, _Doubt(modes, fits.cost, pair, modes, fits.cost), _judged(state)
        )

        latest = jnp.where(is_plain, in_doubt, state.latest + 1)
        latest += (latest == Attempt.AS_CYCLES) & ((doubt.peak.role[0] == UNUSED) | is_ramp)
        is_decided, as_cycles = latest > Attempt.AS_CYCLES, latest == Attempt.AS_CYCLES
        modes = _in_lanes(is_decided, doubt.best, _in_lanes(as_cycles, doubt.before, modes))
        modes = modes.joined(_in_lanes(as_cycles, doubt.peak, new), all_slots(problem))
        modes = _in_lanes(latest == Attempt.AS_RAMP, _as_ramp(problem, doubt.before, modes), modes)
        latest = jnp.where(is_decided, Attempt.PLAIN, latest).astype(np.int32)

        is_complete = (_room(problem, modes) == 0) & (latest == Attempt.PLAIN)
        is_last = is_complete.all()
        moves = (is_last | ~is_complete) & (problem.fault == 0)
        moves &= ~is_ramp & (latest != Attempt.AS_RAMP)
        motion = jnp.where(moves, Motion.MOVING, Motion.ARRIVED).astype(np.int32)
        rule = stopping._replace(tol=jnp.where(is_last, stopping.tol, LOCKSTEP.rough_tol))
        trials = jnp.where(is_last, stopping.max_iter, MINIMAL.rough_trials)
        after = Descents(modes, motion, start.iterations)
        fits = Fits.at(engine, *descend(engine, rule, after, 0, trials, MINIMAL.max_step))
        return _State(fits, latest, doubt, is_ramp, state.repeats + goes_on, is_last)

    point, zeros = zeros_like_result(engine.evaluate, start.modes), 0 * engine.energy
    no_peak = NewModes(zeros[None], zeros[None], zeros[None] > 0, start.modes.role[:1])
    initial = _State(
        fits=Fits(start, point, jnp.zeros_like(problem.x), engine.energy),
        latest=start.iterations,
        doubt=_Doubt(start.modes, zeros, no_peak, start.modes, zeros),
        is_ramp=zeros > 0,
        repeats=start.iterations - int(problem.fixed.size > 0),
        done=jnp.array(False),
    )
    return while_loop(lambda state: ~state.done, next_round, initial, like=engine).fits


def _in_lanes(flags: jax.Array, if_true: Tree, if_false: Tree) -> Tree:
    return jax.tree.map(lambda one, other: jnp.where(flags, one, other), if_true, if_false)


def _judged(state: _State) -> _Doubt:
    """The doubt, with the latest fit as its best if that gains the most for each slot."""
    share = state.fits.cost / state.doubt.cost
    share = jnp.where(state.latest == Attempt.AS_CYCLES, jnp.sqrt(share), share)
    new = state.fits.descents.modes, share
    is_better = (state.latest == Attempt.AS_READ) | (share < state.doubt.best_share)
    best, share = _in_lanes(is_better, new, (state.doubt.best, state.doubt.best_share))
    return state.doubt._replace(best=best, best_share=share)


def _is_decay(modes: Sections) -> jax.Array:
    return modes.used & ~modes.paired & ~modes.negative


def _is_in_doubt(problem: Problem, modes: Sections, new: NewModes) -> jax.Array:
    """Whether each new mode is a second positive real pole, or a pair of under one cycle."""
    is_decay = (new.angle == 0) & _is_decay(modes).any(axis=0)
    is_slow = problem.real & (new.angle * problem.window.length < 2 * np.pi)
    return ((new.role != UNUSED) & jnp.where(new.paired, is_slow, is_decay))[0]


def _as_ramp(problem: Problem, before: Sections, modes: Sections) -> Sections:
    """The modes with a double pole at 1, for the new pair or for the new and the slowest real pole.

    A pair that barely turns stands for it. Beside a fixed pole, the new one only comes close.
    """
    gap, slot = MINIMAL.trend_gap / problem.window.length, np.arange(len(modes.role))[:, None]
    is_new, is_real = modes.used & ~before.used, before.used & ~before.paired
    slowest = slot == jnp.argmin(jnp.where(_is_decay(before), abs(modes.theta), np.inf), axis=0)
    slowest &= (is_new & ~modes.paired).any(axis=0)
    # Real poles fill the slots from the end, so the first of them takes the place that is freed.
    first = jnp.argmax(is_real, axis=0)[None]
    rest = _in_lanes(
        slowest, jax.tree.map(lambda v: jnp.take_along_axis(v, first, 0), before), before
    )
    rest = rest._replace(role=jnp.where((slot == first) & slowest.any(axis=0), UNUSED, rest.role))
    pair = NewModes(0 * gap[None], gap[None], gap[None] > 0, jnp.full_like(first, FREE))
    is_beside_fixed = (slowest & (before.role == FIXED)).any(axis=0)
    beside_fixed = modes._replace(theta=jnp.where(is_new, -gap, modes.theta))
    return _in_lanes(is_beside_fixed, beside_fixed, rest.joined(pair, all_slots(problem)))


def _room(problem: Problem, modes: Sections) -> jax.Array:
    """The slots that can still be filled. A band of frequencies has no use for a single one."""
    room = jnp.where(problem.fault == 0, free_slots(problem, modes), 0)
    if problem.bounds is None or not problem.real:
        return room
    positive, negative = problem.bounds.reaches_axis()
    return jnp.where((room == 1) & ~(positive | negative)[:, 0], 0, room)


def _next_mode(
    problem: Problem, fits: Fits, room: jax.Array, is_exact: jax.Array
) -> tuple[NewModes, NewModes]:
    """The mode at the residual's highest peak within the bounds; and that peak as a pair.

    Each is unused in a series that has no room for it, and the second if the first is a pair.
    """
    found, modes = peaks.Spectrum.of(problem, fits), fits.descents.modes
    gains = found.gains
    if problem.bounds is not None:
        gains = jnp.where(_in_band(problem, gains.shape[1]), gains, -1)
    highest = jnp.argmax(gains, axis=1)[None].astype(np.int32)
    growth, angle = peaks.exponents_at(problem, found, highest)
    # The rounding of an exact fit peaks at its own modes, so surplus ones go elsewhere.
    spare = np.pi * (0.05 + 0.9 * (GOLDEN * (1 + modes.used.sum(axis=0)) % 1))
    growth, angle = jnp.where(is_exact, 0, growth), jnp.where(is_exact, spare, angle)
    role = jnp.where(room > 0, FREE, UNUSED)[None]
    new = NewModes(*peaks.as_modes(problem, modes, growth, angle, room), role)
    is_single = is_exact & ~new.paired
    new = new._replace(
        growth=jnp.where(is_single, -1 - spare / np.pi, new.growth),
        angle=jnp.where(is_single, np.pi, new.angle),
    )
    has_room = room > 1
    if problem.bounds is not None and problem.real:
        new = _admitted(problem, modes, new, angle, room)
        has_room &= problem.boxes.mode_sizes(real=True)[:, 0] > 1
    # A pair with no turn at all could not start to turn.
    angle = jnp.maximum(angle, np.pi / problem.window.length)
    role = jnp.where(has_room & ~new.paired, role, UNUSED).astype(np.int32)
    return new, NewModes(0 * growth, angle, jnp.ones_like(new.paired), role)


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
