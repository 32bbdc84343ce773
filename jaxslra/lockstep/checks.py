"""What the first stage must show to finish a series: a sound minimum, with no alias."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.lockstep.descent import CostAndTangent
from jaxslra.lockstep.evaluation import ExponentialEngine
from jaxslra.lockstep.fits import Fits
from jaxslra.lockstep.sections import Sections
from jaxslra.lockstep.tuning import LOCKSTEP
from jaxslra.model.poles import FREE
from jaxslra.model.problem import Problem
from jaxslra.search.stopping import Stopping, is_lost_in_rounding


def is_sound(engine: ExponentialEngine, stopping: Stopping, fits: Fits) -> jax.Array:
    """Whether each point is a minimum, shown by arithmetic that can be trusted there."""
    problem, point, modes = engine.problem, fits.point, fits.descents.modes
    residual = CostAndTangent(fits.cost, point.tangent)
    is_minimum = (stopping.stationarity(residual) <= stopping.tol) & point.convex
    in_range = modes.growth * problem.length < LOCKSTEP.max_growth
    in_range &= modes.growth * problem.window.first > -LOCKSTEP.max_growth
    if problem.real:
        in_range &= ~modes.is_angle | ((modes.theta > 0) & (modes.theta < np.pi))
        if problem.bounds is not None:
            positive, negative = (allowed[:, 0] for allowed in problem.bounds.reaches_axis())
            is_real = (modes.role == FREE) & ~modes.paired
            in_range &= ~is_real | jnp.where(modes.negative, negative, positive)
    suspect = stopping.rounding_decides(residual)
    resolved = ~jax.vmap(is_lost_in_rounding)(problem, fits.scaled_signal(problem), suspect)
    resolved &= ~suspect | (fits.weakest > LOCKSTEP.least_mode_share * engine.energy)
    return (
        is_minimum
        & in_range.all(axis=0)
        & resolved
        & (point.separation > LOCKSTEP.sound_separation)
    )


def may_be_aliased(problem: Problem, modes: Sections) -> jax.Array:
    """Whether gaps may have left too few samples of a short-lived oscillation to fix it."""
    short_lived = (
        (modes.role == FREE) & modes.paired & (jnp.abs(modes.growth) > LOCKSTEP.short_lived_rate)
    )
    has_gaps = problem.samples < problem.window.length * problem.used_channels.sum(axis=1)
    return has_gaps & short_lived.any(axis=0)
