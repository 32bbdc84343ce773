"""What each mode of a fit is worth, and the new modes that its residual still holds."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxslra.backend.control import fori_loop
from jaxslra.backend.fourier import padded_dft
from jaxslra.backend.linalg import abs2, largest_indices, unit_phasor
from jaxslra.backend.precision import TINY
from jaxslra.engines.protocol import Engine, Point
from jaxslra.model.boxes import DAMPING
from jaxslra.model.observation import Input, Times
from jaxslra.model.poles import FREE, Poles, slot_counts
from jaxslra.model.problem import Problem
from jaxslra.model.weights import Diagonal
from jaxslra.solver.bounded_moves import Openings
from jaxslra.solver.deconvolution import response_gains
from jaxslra.solver.spectrum import (
    CLOSE_CALL,
    fft_size,
    needs_tapers,
    stands_out_of_noise,
    taper_count,
    taper_rate,
)
from jaxslra.solver.stopping import Stopping
from jaxslra.solver.uneven_scan import Aliases, Samples, find_aliases, scan_uneven

# How many candidates of each kind a scan keeps: the most that any plan tries.
CANDIDATES = 6
# An alias that explains this share of what its mode does may be lower once all modes have moved.
CLOSE_ALIAS = 0.9

# From a taper's rate to the share of the cost that a complex mode offers at each bin of the FFT.
Gains = Callable[[jax.Array], jax.Array]


class Candidates(NamedTuple):
    """Poles to try, the most promising first."""

    peaks: jax.Array  # for real data, the upper poles of pairs
    reals: jax.Array
    gain: jax.Array  # the largest fall in cost that one of them offers on its own
    aliases: Aliases | None = None  # of the fit's own poles, at uneven times


class ResidualScan(NamedTuple):
    """What the moves need to know about a fit."""

    poles: Poles
    removal_cost: jax.Array  # the rise in cost without each pole
    candidates: Candidates
    promising: jax.Array  # whether an exchange could gain

    def modes(self, real: bool) -> jax.Array:
        """Which poles stand for a free mode."""
        return (self.poles.role == FREE) & (slot_counts(self.poles.values, real) > 0)

    def strength_order(self, real: bool) -> jax.Array:
        """For each pole, how many modes cost less to remove."""
        weaker = self.removal_cost[None] < self.removal_cost[:, None]
        return jnp.sum(self.modes(real)[None] & weaker, axis=1)

    @classmethod
    def empty(cls, problem: Problem, poles: Poles) -> "ResidualScan":
        none = jnp.zeros(CANDIDATES, complex)
        uneven = isinstance(problem.observation, Times)
        aliases = Aliases(none, none.real.astype(np.int32), none.real) if uneven else None
        candidates = Candidates(peaks=none, reals=none, gain=jnp.zeros(()), aliases=aliases)
        return cls(poles, poles.values.real, candidates, promising=jnp.array(False))


def scan_residual(
    engine: Engine, stopping: Stopping, point: Point, gated: bool, tapered: jax.Array
) -> ResidualScan:
    """Unless `tapered`, one spectrum is enough. Unless `gated`, any inexact fit is promising."""
    problem, poles, cost = engine.problem, point.poles, point.model.cost
    removal_cost = engine.removal_costs(point)
    weakest = jnp.min(jnp.where(poles.role == FREE, removal_cost, jnp.inf))
    signal = engine.signal(point)
    if gated:
        tapered &= needs_tapers(problem, problem.whiten(problem.residual(signal)), cost, weakest)
    openings = None if problem.bounds is None else Openings.of(problem, poles, removal_cost)
    candidates = find_candidates(problem, signal, cost, tapered, openings)
    could_gain = candidates.gain > CLOSE_CALL * weakest
    could_gain |= stands_out_of_noise(problem, candidates.gain, cost, weakest)
    if isinstance(problem.observation, Times):
        samples = Samples.of(problem, _envelope(problem), openings)
        aliases = find_aliases(problem, samples, poles, CANDIDATES)
        candidates = candidates._replace(aliases=aliases)
        could_gain |= aliases.shares[0] > CLOSE_ALIAS
    converged = stopping.is_stationary(point.model) & point.determined
    exact = cost <= stopping.rounding**2
    promising = ~exact & (could_gain | ~converged | (not gated))
    return ResidualScan(poles, removal_cost, candidates, promising)


class _Spectra(NamedTuple):
    """The gain that a new pole offers, over the tapers so far."""

    highest: jax.Array  # at each frequency
    taper: jax.Array  # the one that offers it
    on_axis: jax.Array  # for each taper, at frequencies 0 and 1/2


def find_candidates(
    problem: Problem,
    signal: jax.Array,
    cost: jax.Array,
    tapered: ArrayLike,
    openings: Openings | None = None,
) -> Candidates:
    """Scan the residual's spectrum under exponential tapers, or if not `tapered` as it is."""
    if problem.bounds is not None:  # with one damping allowed, all tapers would be the same
        tapered &= problem.bounds.lower[0, DAMPING] < problem.bounds.upper[0, DAMPING]
    residual = _weighted_residual(problem, signal) * jax.lax.rsqrt(cost + TINY)
    envelope = _envelope(problem)
    if isinstance(problem.observation, Times):
        samples = Samples.of(problem, envelope, openings)
        peaks, reals = scan_uneven(samples, residual, tapered, CANDIDATES)
        return Candidates(
            peaks=jnp.exp(peaks.exponents),
            reals=jnp.exp(reals.exponents),
            gain=cost * jnp.maximum(peaks.gains[0], reals.gains[0]),
        )

    real, length = problem.real, problem.span
    gains_of = response_gains if isinstance(problem.observation, Input) else _direct_gains
    gains = gains_of(problem, residual, envelope)

    def growth(taper: jax.Array) -> jax.Array:
        rate = taper_rate(taper, length)
        return rate if openings is None else openings.growth(rate)

    tapers = jnp.where(tapered, taper_count(length), 1)
    spectra = _spectra(problem, lambda taper: gains(growth(taper)), tapers)
    on_axis = spectra.on_axis
    if openings is not None:
        on_axis *= openings.for_reals()[None].astype(np.float32)

    # Only the bins that the window's own length would give are read, so padding changes nothing.
    size, index = fft_size(length), jnp.arange(len(spectra.highest))
    stride = fft_size(problem.n) // size

    def gain_at(bins: jax.Array) -> jax.Array:
        gain = jnp.take(spectra.highest, bins % size * stride, mode="clip")
        if openings is None:
            return gain
        spacing = 2 * np.pi / size
        return gain * openings.for_peaks(spacing * bins, spacing).astype(np.float32)

    inside = (index > 0) & (index < size // 2) if real else index < size
    gain = gain_at(index)
    summits = jnp.where(
        inside & (gain >= gain_at(index - 1)) & (gain > gain_at(index + 1)), gain, 0
    )
    peak = largest_indices(summits, CANDIDATES)
    peak = jnp.clip(peak, 1, size // 2 - 1) if real else peak % size
    axis = largest_indices(on_axis.ravel(), CANDIDATES)
    moduli = jnp.exp(growth(spectra.taper[peak * stride]))
    return Candidates(
        peaks=moduli * unit_phasor(2 * jnp.pi / size * peak),
        reals=jnp.exp(growth(axis // 2)) * (1 - 2 * (axis % 2)) + 0j,
        gain=cost * jnp.maximum(summits[peak[0]], on_axis.ravel()[axis[0]]),
    )


def _weighted_residual(problem: Problem, signal: jax.Array) -> jax.Array:
    """What to correlate a new mode with."""
    if isinstance(problem.weights, Diagonal):
        return problem.weigh(problem.residual(signal))
    return problem.whiten(problem.residual(signal)) * problem.weights.observed


def _envelope(problem: Problem) -> jax.Array:
    """The weights of a new mode's norm. Whitening by a banded W keeps its pole, and needs none."""
    weights = problem.weights
    return weights.values if isinstance(weights, Diagonal) else weights.observed


def _direct_gains(problem: Problem, residual: jax.Array, envelope: jax.Array) -> Gains:
    """Single precision is enough to rank the peaks of a residual of unit norm."""
    real, window = problem.real, problem.window
    residual = window.to_front(residual.astype(np.float32 if real else np.complex64))
    envelope = window.to_front(envelope.astype(np.float32))

    def gains(rate: jax.Array) -> jax.Array:
        exponent = rate * (jnp.arange(problem.n) - jnp.where(rate > 0, window.length - 1, 0))
        taper = jnp.exp(jnp.minimum(exponent, 0).astype(np.float32))[None]
        norm = jnp.sum(envelope * taper**2, axis=1, keepdims=True)
        spectrum = padded_dft(residual * taper, fft_size(problem.n))
        return jnp.sum(abs2(spectrum) / (norm + 1e-30), axis=0)

    return gains


def _spectra(
    problem: Problem, gains: Callable[[jax.Array], jax.Array], tapers: jax.Array
) -> _Spectra:
    """The best of `gains(taper)` over the first `tapers` tapers."""
    real, size, most_tapers = problem.real, fft_size(problem.n), int(taper_count(problem.n))

    def add_taper(k: jax.Array, spectra: _Spectra) -> _Spectra:
        gain = gains(k)
        ends = jnp.where(np.arange(2) == 0, gain[0], gain[size // 2])
        if real:
            # The ends belong to real poles, and must not hide a peak beside them.
            gain = jnp.pad(2 * gain[1:-1], 1)
        return _Spectra(
            highest=jnp.maximum(gain, spectra.highest),
            taper=jnp.where(gain > spectra.highest, k.astype(np.int8), spectra.taper),
            on_axis=jnp.where((np.arange(most_tapers) == k)[:, None], ends[None], spectra.on_axis),
        )

    bins = size // 2 + 1 if real else size
    start = _Spectra(
        highest=jnp.zeros(bins, np.float32),
        taper=jnp.zeros(bins, np.int8),
        on_axis=jnp.zeros((most_tapers, 2), np.float32),
    )
    return fori_loop(tapers, add_taper, start, like=problem)
