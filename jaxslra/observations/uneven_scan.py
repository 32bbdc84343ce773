"""The new modes that a residual at uneven times still holds.

Under each taper the residual is spread onto a fine grid, which covers only the stretch where the
taper is alive. So fast modes are seen where the samples are dense. The frequencies are scanned
in bands, as many as the samples' own steps call for.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxslra.backend.control import fori_loop, scan
from jaxslra.backend.linalg import (
    abs2,
    largest_indices,
    unit_phasor,
)
from jaxslra.backend.precision import TINY
from jaxslra.model.boxes import ANGLE, Boxes
from jaxslra.model.estimate import ScannedBand
from jaxslra.model.poles import WIDEST_ANGLE
from jaxslra.model.problem import Problem
from jaxslra.observations.tuning import UNEVEN
from jaxslra.search.bounded_moves import BoxFactors
from jaxslra.search.spectrum import highest_peaks, taper_count
from jaxslra.search.tuning import SCAN

# `taper_count` gives no more.
_MOST_TAPERS = 3 + 2 * SCAN.most_rates


class Peaks(NamedTuple):
    """Exponents for one tick, and the share of the cost that each offers, the largest first."""

    exponents: jax.Array
    gains: jax.Array


class Samples(NamedTuple):
    """When a problem was sampled, in ticks."""

    times: jax.Array  # from the first observed sample, and clipped to the window
    steps: jax.Array  # to each observed sample from the one before it; zero for the others
    envelope: jax.Array  # each channel's diagonal weights
    span: jax.Array
    end_step: jax.Array  # the shorter of the first and the last step
    ceiling: jax.Array  # higher frequencies are only aliases
    box_factors: BoxFactors | None

    @classmethod
    def of(
        cls,
        problem: Problem,
        times: jax.Array,
        span: jax.Array,
        end_step: jax.Array,
        box_factors: BoxFactors | None,
    ) -> "Samples":
        observed = problem.weights.observed.any(axis=0)
        steps = jnp.diff(jax.lax.cummax(jnp.where(observed, times, 0)), prepend=0.0)
        return cls(
            times=times,
            steps=steps,
            envelope=problem.envelope.astype(float),
            span=span,
            end_step=end_step,
            ceiling=_lattice_frequency(problem, steps) / 2,
            box_factors=box_factors,
        )

    def highest_frequency(self, chosen: jax.Array, boxes: Boxes | None) -> jax.Array:
        """How far to scan over the chosen steps. Any frequency that a bound names is reached."""
        highest = jnp.minimum(_highest_frequency(self.steps, chosen), self.ceiling)
        if boxes is not None:
            named = abs(jnp.stack([boxes.lower, boxes.upper]))[..., ANGLE]
            named = jnp.where(named < WIDEST_ANGLE, named, 0).max()
            highest = jnp.maximum(highest, named / (2 * np.pi))
        return jnp.minimum(highest, WIDEST_ANGLE / (2 * np.pi))

    def band(self, problem: Problem) -> ScannedBand:
        """The frequencies that a scan reaches."""
        wanted = self.highest_frequency(self.steps > 0, problem.bounds)
        in_a_band = _grid_size(problem.n) / (4 * self.span)
        highest, limit = jnp.minimum(wanted, UNEVEN.most_bands * in_a_band), self.ceiling
        if problem.bounds is not None:
            widest = abs(jnp.stack([problem.bounds.lower, problem.bounds.upper]))[:, 0, ANGLE].max()
            limit = jnp.where(widest < WIDEST_ANGLE, widest / (2 * np.pi), limit)
        return ScannedBand(jnp.minimum(limit, highest), is_complete=limit <= highest)

    def modes(self, exponents: jax.Array) -> jax.Array:
        """A row for each exponent, of size one at its larger end."""
        elapsed = self.times[None] - jnp.where(exponents.real > 0, self.span, 0)[:, None]
        waves = unit_phasor(exponents.imag[:, None] * elapsed)
        return jnp.exp(exponents.real[:, None] * elapsed) * waves


class UnevenSpectra(NamedTuple):
    """The `Spectra` of a weighted residual of unit cost. Between samples no pole is negative."""

    samples: Samples
    residual: jax.Array

    @property
    def taper_count(self) -> jax.Array:
        return taper_count(self.samples.span / self.samples.end_step)

    def empty(self) -> tuple[Peaks, jax.Array]:
        return no_peaks(SCAN.candidates, self.samples.span), jnp.zeros(
            (_MOST_TAPERS, 1), np.float32
        )

    def with_taper(
        self, found: Peaks, taper: jax.Array, rate: jax.Array
    ) -> tuple[Peaks, jax.Array]:
        bands = jnp.where(taper == 0, UNEVEN.most_bands, UNEVEN.most_tapered_bands)
        found, on_axis = scan_taper(self.samples, self.residual, rate, bands, found)
        return found, on_axis[None].astype(np.float32)

    def peaks(
        self, found: Peaks, rate_of: Callable[[jax.Array], jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        return found.exponents, found.gains[0]


def no_peaks(count: int, span: jax.Array) -> Peaks:
    """Until better ones are found, the slowest oscillations stand in."""
    return Peaks(1j * np.pi * np.arange(1, count + 1) / span, jnp.zeros(count))


def _typical_step(steps: jax.Array, chosen: jax.Array) -> jax.Array:
    """The geometric mean of the chosen steps, which a few long gaps barely change."""
    chosen &= steps > 0
    return jnp.exp(jnp.log(jnp.where(chosen, steps, 1)).sum() / jnp.maximum(chosen.sum(), 1))


def _highest_frequency(steps: jax.Array, chosen: jax.Array) -> jax.Array:
    """As far as the typical step allows, or the Nyquist frequency of the shorter steps."""
    typical = _typical_step(steps, chosen)
    short = _typical_step(steps, chosen & (steps <= 1.01 * typical))
    return jnp.maximum(UNEVEN.cycles_in_step / typical, 0.5 / short)


def _lattice_frequency(problem: Problem, steps: jax.Array) -> jax.Array:
    """The lowest frequency at which nearly all steps are whole cycles, or infinity."""
    first, length = problem.window
    some = steps[first + 1 + np.arange(UNEVEN.lattice_steps) * (length - 1) // UNEVEN.lattice_steps]
    lowest, highest = 0.5 / _typical_step(steps, steps > 0), _highest_frequency(steps, steps > 0)
    frequencies = lowest + (2.1 * highest - lowest) * np.linspace(0, 1, UNEVEN.lattice_trials)
    cosines = jnp.cos((2 * np.pi * frequencies[:, None] * some[None]).astype(np.float32))
    coherence = jnp.where(some[None] > 0, cosines, 0).sum(axis=1) / jnp.sum(some > 0, axis=-1)
    summit = (coherence[:-1] > UNEVEN.lattice_coherence) & (coherence[:-1] >= coherence[1:])
    return jnp.where(summit, frequencies[1:], jnp.inf).min()


def scan_taper(
    samples: Samples,
    residual: jax.Array,
    rate: jax.Array,
    most_bands: ArrayLike,
    peaks: Peaks,
    is_precise: bool = False,
) -> tuple[Peaks, jax.Array]:
    """`peaks` with those under one more taper, and the gain of that taper as a real pole.

    With `is_precise`, the heights can rank aliases: a peak in real data is as high as its cosine
    and sine gain together, and clumped samples get finer bins.
    """
    real, n, span = not jnp.iscomplexobj(residual), len(samples.times), samples.span
    stretch = jnp.minimum(span, UNEVEN.taper_reach / (abs(rate) + TINY))
    elapsed = samples.times - jnp.where(rate > 0, span - stretch, 0)
    alive = (elapsed >= 0) & (elapsed <= stretch)
    taper = jnp.where(alive, jnp.exp(rate * (elapsed - jnp.where(rate > 0, stretch, 0))), 0)
    norm = jnp.sum(samples.envelope * taper[None] ** 2, axis=1, keepdims=True)
    tapered = residual * taper[None] * jax.lax.rsqrt(norm + TINY)

    within = alive & (samples.steps <= stretch)
    typical = _typical_step(samples.steps, within)
    # The grid's period is twice the stretch. Clumps give narrow fringes, which need finer bins.
    is_clumped = is_precise & (stretch > UNEVEN.clumping * typical * jnp.sum(within))
    fineness = jnp.where(is_clumped, UNEVEN.clumped_fineness, 1)
    size, spacing, most_bands = _grid_size(n), 1 / (2 * stretch * fineness), fineness * most_bands
    highest = samples.highest_frequency(within, samples.box_factors and samples.box_factors.boxes)
    place = jnp.where(alive, elapsed, 0) * spacing * size
    # Only the middle half of the grid's spectrum is read, where spreading does little harm.
    width, sides = size // 2, 1 if real else 2
    bins = np.arange(-width // 2 - 1, width // 2 + 1)
    bands = jnp.minimum(jnp.ceil(sides * highest / spacing / width), sides * most_bands).astype(int)

    def add_band(band: jax.Array, peaks: Peaks) -> Peaks:
        middle = spacing * width * (band + 0.5 - (0 if real else bands / 2))
        phasors = unit_phasor(-2 * np.pi * middle * elapsed)
        index = jnp.arange(bins[0], bins[-1] + 1)

        def transform(row: jax.Array, multiple: int) -> jax.Array:
            """Σ row·exp(-iωt) at this multiple of each of the band's frequencies."""
            cell = jnp.floor(multiple * place)
            shares = jnp.stack([cell + 1 - multiple * place, multiple * place - cell])
            spread = ((row * phasors**multiple)[None] * shares).astype(np.complex64)
            cells = jnp.stack([cell, cell + 1]).astype(int) % size
            spectrum = jnp.fft.fft(jnp.zeros(size, np.complex64).at[cells].add(spread))
            spectrum = jnp.append(spectrum[bins[0] :], spectrum[: bins[-1] + 1])
            return spectrum / jnp.sinc(index.astype(np.float32) / size) ** 2

        def add_channel(total: jax.Array, rows: tuple[jax.Array, ...]) -> tuple[jax.Array, None]:
            moment = transform(rows[0], 1)
            if not (real and is_precise):
                return total + abs2(moment), None
            # As in the periodogram of Lomb and Scargle, a mode overlaps its conjugate.
            overlap = transform(rows[1], 2)
            gain = abs2(moment) - (overlap.conj() * moment**2).real
            return total + jnp.maximum(gain, 0) / jnp.maximum(
                1 - abs2(overlap), UNEVEN.least_apart
            ), None

        # One channel at a time, since the grid is many times as long as the data.
        rows = tapered, samples.envelope * taper[None] ** 2 / (norm + TINY)
        gain, _ = scan(add_channel, jnp.zeros(len(bins), np.float32), rows, like=phasors)
        offset, height = _parabolas(gain)
        frequency = middle + spacing * (index[1:-1] + offset)
        inside = (abs(frequency) <= highest) & ((frequency > spacing / 2) | (not real))
        height = jnp.where(inside, (2 if real else 1) * height, 0)
        is_discounted = (abs(frequency) * typical > 0.5) & ~is_clumped
        height = jnp.where(is_discounted, UNEVEN.alias_discount * height, height)
        if samples.box_factors is not None:
            share = samples.box_factors.for_peaks(2 * np.pi * frequency, 2 * np.pi * spacing)
            height *= share.astype(np.float32)
        height, best = highest_peaks(gain[1:-1], gain[:-2], gain[2:], height, len(peaks.gains))
        found = Peaks(rate + 2j * np.pi * frequency[best], height.astype(float))
        return _merged(peaks, found, span)

    peaks = fori_loop(bands, add_band, peaks, like=tapered)
    return peaks, abs2(tapered.sum(axis=1)).sum()


def _grid_size(n: int) -> int:
    """The points of the grid that n samples are spread onto."""
    return UNEVEN.grid_ratio << (n - 1).bit_length()


def _parabolas(gain: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The offset and the height of the vertex at each inner bin, which matter only at a peak."""
    size = jnp.sqrt(gain)
    below, at, above = size[:-2], size[1:-1], size[2:]
    bend = (at - below) + (at - above)
    offset = jnp.clip(jnp.where(bend > 0, (above - below) / (2 * bend), 0), -0.5, 0.5)
    return offset, (at + offset * (above - below) / 4) ** 2


def half_widths(exponents: jax.Array, span: jax.Array) -> jax.Array:
    """Within this angle, another peak is the same line."""
    return np.pi / span + abs(exponents.real)


def _merged(old: Peaks, new: Peaks, span: jax.Array) -> Peaks:
    """The best of both, less those that are a higher peak again under another taper."""
    exponents, gains = map(jnp.concatenate, zip(old, new, strict=True))
    widths = half_widths(exponents, span)
    distance = abs(exponents.imag[:, None] - exponents.imag[None])
    hidden = (distance < jnp.maximum(widths[:, None], widths[None])) & (
        gains[None] > gains[:, None]
    )
    gains = jnp.where(hidden.any(axis=1), 0, gains)
    best = largest_indices(gains.astype(np.float32), len(old.gains))
    return Peaks(exponents[best], gains[best])
