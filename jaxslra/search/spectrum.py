"""The spectrum of an evenly sampled residual under exponential tapers, and its peaks."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.arrays import Array, namespace
from jaxslra.backend.fourier import padded_dft
from jaxslra.backend.linalg import abs2, largest, stored, unit_phasor
from jaxslra.model.problem import Problem
from jaxslra.search.bounded_moves import BoxFactors
from jaxslra.search.tuning import SCAN


def fft_size(length: Array) -> Array:
    """The power of two from 1.5 to 3 times `length`, which may be traced.

    A tone between two bins then keeps two thirds of its power, and the bins of a short series are
    among those of any longer one.
    """
    least = length + (length + 1) // 2
    if isinstance(length, int):
        return 1 << (least - 1).bit_length()
    return 1 << 64 - jax.lax.clz((least - 1).astype(np.int64))


def taper_count(length: Array) -> Array:
    """How many tapers reach from none to a decay, and a growth, of more than one per sample."""
    return 3 + 2 * namespace(length).sum(2 * SCAN.rate_step ** np.arange(SCAN.most_rates) < length)


def taper_rate(index: jax.Array, length: jax.Array) -> jax.Array:
    """The growth per sample of a taper: zero, ∓2/length, and then `rate_step` times more each."""
    size = 2 / length * jnp.exp(np.log(SCAN.rate_step) * ((index - 1) // 2).astype(float))
    return jnp.where(index == 0, 0, jnp.where(index % 2 == 1, -size, size))


def in_single_precision(residual: jax.Array) -> jax.Array:
    """That is enough to rank the peaks of a residual of unit norm."""
    return residual.astype(np.complex64 if jnp.iscomplexobj(residual) else np.float32)


def tapered_spectrum(
    problem: Problem, residual: jax.Array, rate: jax.Array | None = None
) -> tuple[jax.Array, jax.Array]:
    """The DFT of W·residual (channels, n), under a taper that grows by `rate` a sample.

    Also, at each bin, |⟨ρ, u⟩|²/‖u‖² for the complex mode u there: what it would lower the cost by.
    """
    envelope = problem.envelope.astype(np.float32)
    if rate is not None:
        first, length = problem.window
        exponent = rate * (jnp.arange(problem.n) - first - jnp.where(rate > 0, length - 1, 0))
        taper = stored(jnp.exp(jnp.clip(exponent, SCAN.taper_floor, 0).astype(np.float32)))[None]
        residual, envelope = residual * taper, stored(envelope * taper**2)
    bins = padded_dft(residual, fft_size(problem.n))
    return bins, jnp.sum(abs2(bins) * (1 / (envelope.sum(axis=1, keepdims=True) + 1e-30)), axis=0)


def highest_peaks(
    gain: jax.Array, below: jax.Array, above: jax.Array, merit: jax.Array, count: int
) -> tuple[jax.Array, jax.Array]:
    """The merits and the places of the best `count` local maxima along the last axis.

    `below` and `above` hold each gain's neighbours. Places beyond the peaks have no merit.
    """
    summits = jnp.where((gain >= below) & (gain > above), merit, 0)
    missing = [(0, 0)] * (summits.ndim - 1) + [(0, max(count - summits.shape[-1], 0))]
    return largest(jnp.pad(summits, missing), count)


class _Envelope(NamedTuple):
    gain: jax.Array  # the highest at each bin, over the tapers so far
    taper: jax.Array  # the one that offers it


class BinnedSpectra(NamedTuple):
    """`Spectra` on the bins of one FFT, for an observation that supplies its `gains`."""

    problem: Problem
    # From a taper's rate to the share of the cost that a complex mode offers at each bin.
    gains: Callable[[jax.Array], jax.Array]
    box_factors: BoxFactors | None

    @property
    def taper_count(self) -> jax.Array:
        return taper_count(self.problem.span)

    def empty(self) -> tuple[_Envelope, jax.Array]:
        size, tapers = fft_size(self.problem.n), int(taper_count(self.problem.n))
        bins = size // 2 + 1 if self.problem.real else size
        envelope = _Envelope(jnp.zeros(bins, np.float32), jnp.zeros(bins, np.int8))
        return envelope, jnp.zeros((tapers, 2), np.float32)

    def with_taper(
        self, found: _Envelope, taper: jax.Array, rate: jax.Array
    ) -> tuple[_Envelope, jax.Array]:
        gain = self.gains(rate)
        on_axis = jnp.where(np.arange(2) == 0, gain[0], gain[fft_size(self.problem.n) // 2])
        if self.problem.real:
            # The ends belong to real poles, and must not hide a peak beside them.
            gain = jnp.pad(2 * gain[1:-1], 1)
        best = jnp.where(gain > found.gain, taper.astype(np.int8), found.taper)
        return _Envelope(jnp.maximum(gain, found.gain), best), on_axis

    def peaks(
        self, found: _Envelope, rate_of: Callable[[jax.Array], jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        # Only the bins that the window's own length would give are read: padding changes nothing.
        real, size, index = (
            self.problem.real,
            fft_size(self.problem.span),
            jnp.arange(len(found.gain)),
        )
        stride, spacing = fft_size(self.problem.n) // size, 2 * np.pi / size

        def gain_at(bins: jax.Array) -> jax.Array:
            gain = jnp.take(found.gain, bins % size * stride, mode="clip")
            if self.box_factors is None:
                return gain
            return gain * self.box_factors.for_peaks(spacing * bins, spacing).astype(np.float32)

        inside = (index > 0) & (index < size // 2) if real else index < size
        gain, below, above = gain_at(index), gain_at(index - 1), gain_at(index + 1)
        heights, bins = highest_peaks(gain, below, above, inside * gain, SCAN.candidates)
        bins = jnp.clip(bins, 1, size // 2 - 1) if real else bins % size
        moduli = jnp.exp(rate_of(found.taper[bins * stride]))
        return moduli * unit_phasor(spacing * bins), heights[0]
