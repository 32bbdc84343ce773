"""Newton's method on plain exponentials, for all series of a batch at once.

Arrays have the batch on their last axis. No series affects the steps of another.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxslra.backend.control import while_loop, zeros_like_result
from jaxslra.backend.linalg import stored
from jaxslra.lockstep.evaluation import ExponentialEngine, ExponentialPoint
from jaxslra.lockstep.sections import Sections, partner
from jaxslra.lockstep.tuning import LOCKSTEP
from jaxslra.search.stopping import Stopping


class Motion(enum.IntEnum):
    """Where a series' descent stands."""

    MOVING = 0
    ARRIVED = 1
    FAILED = 2
    DEFERRED = 3  # still moving when the others were done


class Descents(NamedTuple):
    """A batch's modes, and how they came about."""

    modes: Sections
    motion: jax.Array
    iterations: jax.Array


class CostAndTangent(NamedTuple):
    """What `Stopping` reads."""

    cost: jax.Array
    tangent: jax.Array


class _State(NamedTuple):
    theta: jax.Array  # the trial; once a series has stopped, the one that it stopped at
    step: jax.Array  # that led there from the best point
    best: CostAndTangent
    motion: jax.Array
    iterations: jax.Array
    trials: jax.Array  # one count for all
    point: ExponentialPoint  # at the trial before


def most_deferred(may_defer: ArrayLike, lanes: int) -> jax.Array:
    """How many series a pass may defer while they still move."""
    return jnp.where(may_defer, int(LOCKSTEP.deferred_share * lanes), 0)


def limited_step(
    modes: Sections, point: ExponentialPoint, length: jax.Array, max_step: float = LOCKSTEP.max_step
) -> jax.Array:
    """The point's step, shortened until no mode moves much beyond its line width."""
    width = jnp.abs(modes.growth) + np.pi / length
    return point.step * jnp.minimum(1, max_step / jnp.max(jnp.abs(point.step) / width, axis=0))


def without_overshoot(
    step: jax.Array, modes: Sections, point: ExponentialPoint, length: jax.Array
) -> jax.Array:
    """Newton's step less its leading errors, which are known for a mode that stands alone.

    With time in lengths of the series, such a mode at a distance a + ib in growth and angle gets
    the step (a + s(3a² + b²)/2, b + sab)·(1 + 2v(a² + b²)). Here v and sv are the variance and the
    third cumulant of time under the mode's power. Taking them out saves one trial in five.
    """
    own, other = length * step, length * modes.paired * partner(step)
    rate = 2 * length * modes.growth
    variance = 1 / (12 + 0.6 * rate**2)  # exact to second order for an even weight
    skew = -1.2 * rate * variance
    distance = variance * (own**2 + other**2)
    excess = skew * jnp.where(modes.is_angle, own * other, (3 * own**2 + other**2) / 2)
    applies = (
        point.convex
        & (point.basis_separation.min(axis=0) > LOCKSTEP.lone_separation)
        & (distance < LOCKSTEP.near_share)
    )
    return jnp.where(applies & point.free, (own - excess) / (1 + 2 * distance) / length, step)


def descend(
    engine: ExponentialEngine,
    stopping: Stopping,
    start: Descents,
    max_deferred: ArrayLike,
    max_trials: ArrayLike = LOCKSTEP.max_trials,
    max_step: float = LOCKSTEP.max_step,
) -> tuple[Descents, ExponentialPoint]:
    """Each series at its best point, once at most `max_deferred` of them still move."""
    length = engine.problem.span
    # A cost found by subtraction stops resolving progress early, but the gradient does not.
    noise = stopping.rounding * jnp.sqrt(engine.energy)

    def iterate(state: _State) -> _State:
        modes = start.modes._replace(theta=state.theta)
        point, best = engine.evaluate(modes), state.best
        new = stored(CostAndTangent(jnp.maximum(engine.energy - point.explained, 0), point.tangent))
        level = (point.separation > LOCKSTEP.usable_separation) & (new.cost <= best.cost + noise)
        accepted = level & ((new.cost < best.cost) | (new.tangent < best.tangent))
        at_floor = level & (new.tangent <= stopping.rounding) & (new.tangent > best.tangent / 2)
        arrived = (accepted & stopping.reached(new)) | at_floor
        moving = state.motion == Motion.MOVING
        iterations = state.iterations + (moving & accepted & (state.trials > 0))
        ran_out = (state.trials >= max_trials) | (iterations >= stopping.max_iter)
        # After a last trial that failed, one more returns to the best point.
        failed = jnp.where(accepted, ran_out, (state.trials == 0) | (state.trials > max_trials))
        motion = jnp.where(arrived, Motion.ARRIVED, jnp.where(failed, Motion.FAILED, Motion.MOVING))
        motion = stored(jnp.where(moving, motion, state.motion).astype(jnp.int32))

        newton = limited_step(modes, point, length, max_step)
        newton = without_overshoot(newton, modes, point, length)
        shorter = jnp.where(ran_out, 0, LOCKSTEP.shortening) * state.step
        change = jnp.where(accepted, newton, shorter - state.step)
        moved = modes._replace(theta=state.theta + jnp.where(motion == Motion.MOVING, change, 0))
        theta = moved.within(engine.problem.bounds, engine.problem.real).theta
        return _State(
            theta=theta,
            step=jnp.where(accepted, theta - state.theta, shorter),
            best=jax.tree.map(lambda new, old: jnp.where(accepted, new, old), new, best),
            motion=motion,
            iterations=iterations,
            trials=state.trials + 1,
            point=point,
        )

    def unfinished(state: _State) -> jax.Array:
        return (state.trials == 0) | (jnp.sum(state.motion == Motion.MOVING) > max_deferred)

    unknown = jnp.full_like(engine.energy, np.inf)
    initial = _State(
        theta=start.modes.within(engine.problem.bounds, engine.problem.real).theta,
        step=jnp.zeros_like(start.modes.theta),
        best=CostAndTangent(unknown, unknown),
        motion=start.motion,
        iterations=start.iterations,
        trials=jnp.int32(0),
        point=zeros_like_result(engine.evaluate, start.modes),
    )
    last = while_loop(unfinished, iterate, initial, like=engine)
    motion = jnp.where(last.motion == Motion.MOVING, np.int32(Motion.DEFERRED), last.motion)
    return Descents(start.modes._replace(theta=last.theta), motion, last.iterations), last.point
