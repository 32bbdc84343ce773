"""What the first stage must show to finish a series: a sound minimum, and no exchange to try."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.batching import replace_in_chunks
from jaxslra.lockstep.descent import CostAndTangent, Motion
from jaxslra.lockstep.evaluation import ExponentialEngine
from jaxslra.lockstep.fits import Fits
from jaxslra.lockstep.sections import Sections
from jaxslra.lockstep.tapers import under_tapers
from jaxslra.lockstep.tuning import LOCKSTEP
from jaxslra.model.poles import FREE
from jaxslra.model.problem import Problem
from jaxslra.search.scan import could_gain, needs_tapers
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


def offers_exchange(problem: Problem, fits: Fits, best_gains: jax.Array) -> jax.Array:
    """Whether each residual offers an exchange that is worth trying."""
    signal, cost, weakest = fits.scaled_signal(problem), fits.cost, fits.weakest
    gains, modes = best_gains * cost[:, None], fits.descents.modes
    if not problem.observation.is_identity:
        # Behind a pulse all real poles look alike. Their offers then say little, so any candidate
        # is held against the weakest mode; and a negative pole can pass for a fast decay.
        is_promising = jax.vmap(could_gain)(problem, gains, cost, weakest, weakest)
        is_negative = ((modes.role == FREE) & modes.negative).any(axis=0)
        return is_promising | is_negative | _may_be_aliased(problem, modes)

    def may_gain(gains: jax.Array) -> jax.Array:
        return jax.vmap(could_gain)(problem, gains, cost, weakest, _price_of_pair(fits))

    # The search has read only the plain spectrum.
    undecided = jax.vmap(needs_tapers)(problem, signal, cost, weakest)
    undecided &= (fits.descents.motion == Motion.ARRIVED) & ~may_gain(gains)
    gains = replace_in_chunks(
        _tapered_gains, LOCKSTEP.taper_width, undecided, gains, problem, signal, cost
    )
    return may_gain(gains) | _may_be_aliased(problem, modes)


def _tapered_gains(problem: Problem, signal: jax.Array, cost: jax.Array) -> jax.Array:
    return under_tapers(problem, signal, cost).gains


def _may_be_aliased(problem: Problem, modes: Sections) -> jax.Array:
    """Whether gaps may have left too few samples of a short-lived oscillation to fix it."""
    short_lived = (
        (modes.role == FREE) & modes.paired & (jnp.abs(modes.growth) > LOCKSTEP.short_lived_rate)
    )
    has_gaps = problem.samples < problem.window.length * problem.used_channels.sum(axis=1)
    return has_gaps & short_lived.any(axis=0)


def _price_of_pair(fits: Fits) -> jax.Array:
    """The least rise in cost that frees two slots: a pair must go, or two real poles."""
    costs = fits.removal_costs
    # A pair has its cost in both slots, so this is the second least of all.
    others = jnp.where(np.eye(len(costs), dtype=bool)[..., None], np.inf, costs[None])
    return others.min(axis=1).max(axis=0)
