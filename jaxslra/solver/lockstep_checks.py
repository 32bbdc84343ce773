"""What the first stage must show to finish a series: a sound minimum, and no exchange to try."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.batching import replace_in_chunks, where_each
from jaxslra.backend.control import cond, fori_loop
from jaxslra.backend.linalg import abs2
from jaxslra.engines.exponential import ExponentialEngine
from jaxslra.engines.sections import Sections
from jaxslra.model.poles import FREE
from jaxslra.model.problem import Problem
from jaxslra.solver import peaks
from jaxslra.solver.lockstep import Motion, Residual
from jaxslra.solver.lockstep_fits import Fits, whitened_residual
from jaxslra.solver.spectrum import (
    CLOSE_CALL,
    needs_tapers,
    stands_out_of_noise,
    taper_count,
    taper_rate,
)
from jaxslra.solver.stopping import Stopping

# Above this separation of the columns, normal equations leave the tangent's norm within the
# rounding that `Stopping` allows for.
WELL_CONDITIONED = 1e-5
# A mode may grow by up to exp(this) over the series, or fall by as much before its first sample.
MAX_GROWTH = 16.0
# A mode that changes faster than this, for one sample, has its energy in under five of them.
SHORT_LIVED = 0.1
# The series that need tapered spectra are gathered this many at a time: one vector of an FFT.
TAPER_WIDTH = 16


def is_sound(engine: ExponentialEngine, stopping: Stopping, fits: Fits) -> jax.Array:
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
        return jnp.minimum(fits.weakest, engine.energy - level.sum(axis=1)) > 1e-10 * engine.energy

    suspect = stopping.rounding_decides(residual)
    resolved = cond(suspect.any(), lambda: ~suspect | stands_out(), lambda: ~suspect)
    return is_minimum & in_range.all(axis=0) & resolved & (point.separation > WELL_CONDITIONED)


def offers_exchange(problem: Problem, fits: Fits, plain_gain: jax.Array) -> jax.Array:
    """Whether each residual offers an exchange that is worth trying."""
    weakest = fits.weakest

    def is_promising(gain: jax.Array) -> jax.Array:
        of_any, of_real = gain.T * fits.cost
        return (
            jax.vmap(stands_out_of_noise)(problem, of_any, fits.cost, weakest)
            | (of_any > CLOSE_CALL * _price_of_pair(fits))
            | (of_real > CLOSE_CALL * weakest)
        )

    whitened = whitened_residual(problem, fits.signal)
    open_question = jax.vmap(needs_tapers)(problem, whitened, fits.cost, weakest)
    open_question &= (fits.descents.motion == Motion.ARRIVED) & ~is_promising(plain_gain)
    inputs = problem, fits.unit_residual(problem), plain_gain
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


def _price_of_pair(fits: Fits) -> jax.Array:
    """The least rise in cost that frees two slots: a pair must go, or two real poles."""
    costs = fits.removal_costs
    # A pair has its cost in both slots, so this is the second least of all.
    others = jnp.where(np.eye(len(costs), dtype=bool)[..., None], np.inf, costs[None])
    return others.min(axis=1).max(axis=0)
