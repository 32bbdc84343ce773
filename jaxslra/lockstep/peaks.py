"""The first stage's view of a batch's residuals: their spectra, and new modes from their peaks."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.linalg import abs2, stored
from jaxslra.backend.precision import TINY
from jaxslra.lockstep.fits import Fits
from jaxslra.lockstep.sections import NewModes, Sections
from jaxslra.lockstep.tuning import LOCKSTEP
from jaxslra.model.poles import FREE, UNUSED
from jaxslra.model.problem import Problem
from jaxslra.search.spectrum import fft_size, highest_peaks, tapered_spectrum


class Spectrum(NamedTuple):
    """The DFTs of a batch's weighted residuals, with the batch first."""

    bins: jax.Array  # (lanes, channels, bins)
    # The share of the cost that a new mode offers, at the bins that the window alone would give.
    gains: jax.Array

    @property
    def best_gains(self) -> jax.Array:
        """(lanes, 2): the most that any mode offers, and the most that a real pole does."""
        ends = jnp.maximum(self.gains[:, 0], self.gains[:, -1])
        return jnp.stack([self.gains.max(axis=1), ends], axis=1).astype(float)

    @classmethod
    def of(cls, problem: Problem, fits: Fits) -> "Spectrum":
        """The plain spectra of W·residual, for residuals of unit W-norm."""
        residual = fits.unit_residual(problem)
        size, (bins, power) = fft_size(problem.n), jax.vmap(tapered_spectrum)(problem, residual)
        index = jnp.arange(bins.shape[2], dtype=np.int32)
        # In real data a pair gains at its mirror image too.
        copies = jnp.where(problem.real & (index > 0) & (index < size // 2), np.float32(2), 1)
        own = index & (_stride(problem)[:, None] - 1) == 0
        return cls(bins, stored(jnp.where(own, copies * power, 0)))

    def new_modes(self, problem: Problem, fits: Fits, room: jax.Array) -> NewModes:
        """The modes at the highest peaks, for at most `room` slots of each series."""
        count = (problem.config.max_rank + 1) // 2 if problem.real else problem.config.max_rank
        gain, peaks = _highest_peaks(problem, self, count)
        (growth, angle), length = exponents_at(problem, self, peaks), problem.window.length
        # A peak within the line width of a higher one is a ripple on it.
        width = 2 * jnp.abs(growth) + 2 * jnp.pi / length
        higher = np.tri(count, k=-1, dtype=bool)[..., None]
        ripple = jnp.any(higher & (jnp.abs(angle[:, None] - angle) < width), axis=1)
        wanted = ~ripple & (gain > LOCKSTEP.companion_share * gain[0])
        growth, angle, paired = as_modes(problem, fits.descents.modes, growth, angle, room)
        slots = np.tri(count) @ (wanted * (1.0 + paired))
        role = jnp.where(wanted & (slots <= room), FREE, UNUSED)
        return NewModes(growth, angle, paired, stored(role))


def exponents_at(
    problem: Problem, found: Spectrum, peaks: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The growth and the angle of the mode that makes the peak at each of these bins."""
    size, stride, (first, length) = fft_size(problem.n), _stride(problem), problem.window
    around = peaks + stride * np.arange(-1, 2, dtype=np.int32)[:, None, None]
    lane = np.arange(len(stride))
    bins = jnp.moveaxis(found.bins[lane, :, _wrapped(problem, around)], -1, 1)
    if problem.real:
        bins = jnp.where(((around < 0) | (around > size // 2))[:, None], bins.conj(), bins)
    below, at, above = bins
    spacing = 2 * jnp.pi / size * stride

    # A parabola through the logarithms of three powers gives the frequency.
    left, middle, right = jnp.log(abs2(bins).sum(axis=1).astype(float) + TINY)
    offset = jnp.clip((left - right) / jnp.minimum(2 * (left - 2 * middle + right), -TINY), -1, 1)
    angle = 2 * jnp.pi / size * peaks + spacing * offset
    # The slope of the phase is the centre of the mode's envelope, which gives the growth.
    turn = jnp.angle(jnp.sum(below * at.conj() + at * above.conj(), axis=0)).astype(float)
    turn = (turn - spacing * (first + (length - 1) / 2) + jnp.pi) % (2 * jnp.pi) - jnp.pi
    centre = jnp.clip(turn / (spacing * length / 2), -0.95, 0.95)
    inverse_langevin = centre * (3 - centre**2) / (1 - centre**2)
    return stored((2 / length * inverse_langevin, angle))


def as_modes(
    problem: Problem, modes: Sections, growth: jax.Array, angle: jax.Array, room: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The growth and the angle of a new mode for each peak, and whether it takes a section.

    In real data a peak is a real pole if it lies at an end, beside a decay, or in the last slot.
    """
    if not problem.real:  # bounds have their angles on both sides of zero
        angle = jnp.where(angle > np.pi, angle - 2 * np.pi, angle)
        return growth, angle, jnp.ones(angle.shape, bool)
    length = problem.window.length
    decays = modes.used & ~modes.paired & ~modes.negative
    fastest = jnp.where(decays, jnp.minimum(modes.theta, 0) - 1 / length, 0).min(axis=0)
    # A second decay leaves a residual whose spectrum peaks beside zero, not at it.
    beside_decay = (fastest < 0) & (angle < 2 * jnp.pi / length - LOCKSTEP.decay_ratio * fastest)
    at_end = jnp.minimum(angle, jnp.pi - angle) < jnp.pi / length
    single = beside_decay | at_end | (room == 1)
    negative = at_end & (angle > jnp.pi / 2)
    growth = jnp.where(single & (fastest < 0) & ~negative, LOCKSTEP.decay_ratio * fastest, growth)
    return growth, jnp.where(single, jnp.pi * negative, angle), ~single


def _highest_peaks(problem: Problem, found: Spectrum, count: int) -> tuple[jax.Array, jax.Array]:
    """The gains and the bins of the highest local maxima, with the batch last."""
    gains, stride = found.gains, _stride(problem)[:, None]
    index = jnp.arange(gains.shape[1], dtype=np.int32)

    def beside(offset: jax.Array) -> jax.Array:
        return jnp.take_along_axis(
            gains, _wrapped(problem, index + offset), 1, mode="promise_in_bounds"
        )

    gain, peaks = highest_peaks(gains, beside(-stride), beside(stride), gains, count)
    return gain.T, peaks.T


def _stride(problem: Problem) -> jax.Array:
    """Only every so many bins are read, so that padding changes nothing."""
    return jax.lax.div(
        np.int32(fft_size(problem.n)), fft_size(problem.window.length).astype(np.int32)
    )


def _wrapped(problem: Problem, index: jax.Array) -> jax.Array:
    """The place of any bin in a spectrum, of which real data stores one half."""
    size = fft_size(problem.n)
    index &= size - 1
    return jnp.minimum(index, size - index) if problem.real else index
