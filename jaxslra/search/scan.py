"""What each mode of a fit is worth, the new modes that its residual holds, and whether to go on."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxslra.backend.arrays import take_clipped
from jaxslra.backend.control import fori_loop
from jaxslra.backend.linalg import abs2, largest_indices
from jaxslra.backend.precision import TINY
from jaxslra.engine.shell import ModalEngine, Point
from jaxslra.model.boxes import DAMPING
from jaxslra.model.poles import FREE, Poles, slot_counts
from jaxslra.model.problem import Problem
from jaxslra.model.weights import Diagonal
from jaxslra.search.bounded_moves import BoxFactors
from jaxslra.search.scanner import Aliases, Scanner
from jaxslra.search.spectrum import taper_rate
from jaxslra.search.stopping import Stopping
from jaxslra.search.tuning import SCAN


class Candidates(NamedTuple):
    """Poles to try, the most promising first."""

    peaks: jax.Array  # for real data, the upper poles of pairs
    reals: jax.Array
    gains: jax.Array  # the largest fall in cost that any one offers, and that a real pole does


class ResidualScan(NamedTuple):
    """What the moves need to know about a fit."""

    poles: Poles
    removal_cost: jax.Array  # the rise in cost without each pole
    candidates: Candidates
    aliases: Aliases | None  # of the fit's own poles
    promising: jax.Array  # whether an exchange could gain

    def modes(self, real: bool) -> jax.Array:
        """Which poles stand for a free mode."""
        return (self.poles.role == FREE) & (slot_counts(self.poles.values, real) > 0)

    def strength_order(self, real: bool) -> jax.Array:
        """For each pole, how many modes cost less to remove."""
        weaker = self.removal_cost[None] < self.removal_cost[:, None]
        return jnp.sum(self.modes(real)[None] & weaker, axis=1)


@jax.jit
def scan_residual(
    scanner: Scanner,
    engine: ModalEngine,
    stopping: Stopping,
    point: Point,
    gated: jax.Array,
    tapered: jax.Array,
) -> ResidualScan:
    """Find the poles that would lower the cost most, from the residual's spectrum.

    Args:
        scanner: Gives the spectra.
        engine: Gave the point.
        stopping: Says what is exact, stationary, or too high to win.
        point: The fit.
        gated: Count a fit as promising only if a candidate could gain, and not if merely inexact.
        tapered: Look for decaying and growing modes too, where the plain spectrum could hide them.
    """
    problem, poles, cost = engine.problem_at(point), point.chart.modes.poles, point.model.cost
    removal_cost, signal = engine.removal_costs(point), engine.signal(point)
    weakest, ungated = jnp.where(poles.role == FREE, removal_cost, jnp.inf).min(), ~gated
    tapered &= ungated | needs_tapers(problem, signal, cost, weakest)
    box_factors = None if problem.bounds is None else BoxFactors.of(problem, poles, removal_cost)
    candidates = find_candidates(scanner, problem, signal, cost, tapered, box_factors)
    worth_trying = ungated | could_gain(problem, candidates.gains, cost, weakest, weakest)
    aliases = scanner.aliases(problem, poles, box_factors)
    if aliases is not None:
        worth_trying |= aliases.shares[0] > SCAN.close_alias
    converged = stopping.is_stationary(point.model) & point.determined
    promising = ~(cost <= stopping.rounding**2) & (worth_trying | ~converged)
    offer = candidates.gains[0]
    is_beaten = cost - jnp.maximum(SCAN.offer_margin * offer - weakest, 0) > stopping.cost_to_beat
    promising &= ~is_beaten | ungated | _stands_out_of_noise(problem, offer, cost, weakest)
    return ResidualScan(poles, removal_cost, candidates, aliases, promising)


def find_candidates(
    scanner: Scanner,
    problem: Problem,
    signal: jax.Array,
    cost: jax.Array,
    tapered: ArrayLike,
    box_factors: BoxFactors | None = None,
) -> Candidates:
    """The poles at the peaks of the residual's spectrum; if `tapered`, at each rate of decay."""
    if problem.bounds is not None:  # with one damping allowed, all tapers would be the same
        tapered &= problem.bounds.lower[0, DAMPING] < problem.bounds.upper[0, DAMPING]
    residual = _weighted_residual(problem, signal) * jax.lax.rsqrt(cost + TINY)
    spectra = scanner.spectra(problem, residual, box_factors)

    def rate_of(taper: jax.Array) -> jax.Array:
        rate = taper_rate(taper, problem.span)
        return rate if box_factors is None else box_factors.growth(rate)

    def add_taper(k: jax.Array, state: tuple[Any, jax.Array]) -> tuple[Any, jax.Array]:
        found, on_axis = spectra.with_taper(state[0], k, rate_of(k))
        return found, jnp.where(np.arange(len(state[1]))[:, None] == k, on_axis[None], state[1])

    tapers = jnp.where(tapered, spectra.taper_count, 1)
    found, on_axis = fori_loop(tapers, add_taper, spectra.empty(), like=problem)
    signs = on_axis.shape[1]
    if box_factors is not None:
        on_axis *= box_factors.for_reals()[None, :signs].astype(np.float32)
    peaks, of_peak = spectra.peaks(found, rate_of)
    best = largest_indices(on_axis.ravel(), SCAN.candidates)
    of_real = on_axis.ravel()[best[0]]
    return Candidates(
        peaks=peaks,
        reals=problem.plane.radius_for(rate_of(best // signs)) * (1 - 2 * (best % signs)) + 0j,
        gains=cost * jnp.stack([jnp.maximum(of_peak, of_real), of_real]),
    )


def could_gain(
    problem: Problem, gains: jax.Array, cost: jax.Array, weakest: jax.Array, of_pair: jax.Array
) -> jax.Array:
    """The gate: whether `Candidates.gains` make an exchange worth trying.

    `weakest` is the least rise in cost that frees one slot, and `of_pair` at most that for two.
    """
    of_any, of_real = gains
    close = (of_any > SCAN.close_call * of_pair) | (of_real > SCAN.close_call * weakest)
    return close | _stands_out_of_noise(problem, of_any, cost, weakest)


def needs_tapers(
    problem: Problem, signal: jax.Array, cost: jax.Array, weakest: jax.Array
) -> jax.Array:
    """Whether the plain spectrum of the residual could hide a reason for an exchange.

    No new mode can gain more than the whole cost, so none could simply replace a stronger one.
    But a fast mode that is missing or wrong shows only at an end of the series.
    """
    residual = problem.whiten(problem.residual(signal))
    (first, length), offsets = problem.window, np.arange(SCAN.end_samples)
    ends = first + jnp.where(np.array([[True], [False]]), offsets[None], length - 1 - offsets[None])
    power = abs2(take_clipped(residual, ends)).sum(axis=(0, 2)).max()
    expected = cost / problem.samples * SCAN.end_samples * problem.used_channels.sum()
    return (weakest <= cost) | (power > SCAN.end_excess * expected)


def _stands_out_of_noise(
    problem: Problem, gain: jax.Array, cost: jax.Array, weakest: jax.Array
) -> jax.Array:
    """Whether a candidate that offers `gain` shows that some mode is wrong.

    The highest peak of white noise offers about 2·log(length) variances. The threshold adds a
    margin that noise exceeds in about 0.1% of series, or in 0.001% where every mode is worth more
    than the whole cost, so that a wrong one is unlikely.
    """
    margin = jnp.where(weakest > cost, 20, 15) + 3 * problem.used_channels.sum()
    # In a few samples nothing could stand out of the noise, so a large share counts too.
    variances = 2 * jnp.log(1.0 * problem.window.length) + margin
    return gain > jnp.minimum(variances / problem.samples, 0.2) * cost


def _weighted_residual(problem: Problem, signal: jax.Array) -> jax.Array:
    """What to correlate a new mode with."""
    if isinstance(problem.weights, Diagonal):
        return problem.weigh(problem.residual(signal))
    return problem.whiten(problem.residual(signal)) * problem.weights.observed
