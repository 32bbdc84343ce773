"""Sums Σ y[n]·nᵈ·u[n] over the columns u of plain exponentials, for d = 0, 1, 2.

With n = jB + i and B near √N, λⁿ = λ^(jB)·λⁱ. So two small tables and one matrix product with the
series give every sum, and the columns need not be written out. The series and the tables have the
batch first and time last, as the product wants them. All else has the batch last.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.arrays import take_clipped
from jaxslra.backend.lanes import from_lanes, to_lanes
from jaxslra.backend.linalg import rows_against_few, stored
from jaxslra.lockstep.sections import SectionMatrix, Sections, partner
from jaxslra.lockstep.tuning import LOCKSTEP


def block_width(n: int) -> int:
    """B, the least power of two whose square is at least n."""
    return 1 << ((n - 1).bit_length() + 1) // 2


def in_blocks(series: jax.Array) -> jax.Array:
    """(..., n) to (..., blocks, B), with zeros at the end."""
    width = block_width(series.shape[-1])
    padding = [(0, 0)] * (series.ndim - 1) + [(0, -series.shape[-1] % width)]
    return jnp.pad(series, padding).reshape(*series.shape[:-1], -1, width)


class Powers(NamedTuple):
    """The columns of some modes, in two tables."""

    fine: jax.Array  # (lanes, slots, B): u[i]
    coarse: jax.Array  # (lanes, slots, blocks): u[jB]
    paired: jax.Array  # (lanes, slots, 1)
    anchors: SectionMatrix  # (3, slots, lanes): λ, λ^B and λ^length

    @classmethod
    def of(cls, modes: Sections, n: int, length: jax.Array) -> "Powers":
        width = block_width(n)
        # From λ^B itself, and not from λ, a power is right to about B·ε however large n is.
        exponents = jnp.where(np.arange(3)[:, None] == 2, length, np.array([[1], [width], [0]]))
        anchors = stored(modes.power(exponents[:, None]))
        c, s = (from_lanes(part[:2])[..., None] for part in anchors)
        real, imag = modes.used.T[:, None, :, None] * 1.0, jnp.zeros(())
        for level in range(width.bit_length() - 1):
            bit = np.arange(width) >> level & 1 == 1
            by_real, by_imag = jnp.where(bit, c, 1), jnp.where(bit, s, 0)
            real, imag = real * by_real - imag * by_imag, real * by_imag + imag * by_real
            c, s = c * c - s * s, 2 * c * s
        table = stored(real + imag)
        return cls(
            table[:, 0], table[:, 1, :, : -(-n // width)], modes.paired.T[..., None], anchors
        )

    def sums(self, blocks: jax.Array) -> jax.Array:
        """Σ y·nᵈ·u[k] at [d, row, k], for the series y in `blocks` (lanes, rows, blocks, B)."""
        return self._total(self._shift(self.coarse, 2).times(_within_blocks(blocks, self.fine)))

    def grams(self, weights: jax.Array) -> jax.Array:
        """Σ w·nᵈ·u[k]·u[l] at [d, row, k, l], for weights w in blocks."""
        # The products are symmetric, so only those with k ≥ l meet the weights.
        slots = self.fine.shape[1]
        left, right = (take_clipped(self.fine, index, 1) for index in np.tril_indices(slots))
        low, high = np.sort(np.indices((slots, slots)), axis=0)
        sums = take_clipped(_within_blocks(weights, left * right), high * (high + 1) // 2 + low, -2)
        shift = self._shift(self.coarse, 2)
        return self._total(shift.times_columns(shift.for_rows().times(sums)))

    def series(self, amplitudes: jax.Array, ramp_amplitudes: jax.Array | None = None) -> jax.Array:
        """Σ_k (amplitudes[k] + n·ramp_amplitudes[k])·u[k], as (lanes, rows, samples)."""
        (lanes, _, width), blocks = self.fine.shape, self.coarse.shape[-1]
        shift = self._shift(self.coarse, 1).transposed()
        fine, coarse = self.fine, shift.times(from_lanes(amplitudes)[..., None])
        if ramp_amplitudes is not None:
            ramp = shift.times(from_lanes(ramp_amplitudes)[..., None])
            coarse = jnp.concatenate([coarse + width * np.arange(blocks) * ramp, ramp], axis=-2)
            fine = jnp.concatenate([fine, np.arange(width) * fine], axis=-2)
        series = coarse.mT.reshape(lanes, -1, fine.shape[1]) @ fine
        return series.reshape(lanes, len(amplitudes), -1)

    def columns(self) -> jax.Array:
        """u[k] written out, as (lanes, slots, samples)."""
        own, other = (part[..., None] for part in self._shift(self.coarse, 0))
        blocks = own * self.fine[:, :, None] + other * partner(self.fine)[:, :, None]
        return blocks.reshape(*blocks.shape[:2], -1)

    def _total(self, sums: jax.Array) -> jax.Array:
        """From each block's sums with factors iᵈ to whole ones with nᵈ = (jB + i)ᵈ, in lanes."""
        *shape, count = sums.shape
        ramps = (float(self.fine.shape[-1]) * np.arange(count))[:, None] ** np.arange(3)
        moments = to_lanes((sums.reshape(-1, count) @ ramps).reshape(*shape, 3))

        def term(of_place: int, of_block: int) -> jax.Array:
            return moments[:, of_place, ..., of_block, :]

        degree = np.arange(3).reshape(3, *[1] * (len(shape) - 1))
        linear, quadratic = term(1, 0) + term(0, 1), term(2, 0) + 2 * term(1, 1) + term(0, 2)
        return stored(jnp.where(degree == 0, term(0, 0), jnp.where(degree == 1, linear, quadratic)))

    def _shift(self, table: jax.Array, new_axes: int) -> SectionMatrix:
        """From u[m] to the matrices that take u[n] to u[n + m], with new axes after the batch."""
        other = jnp.where(self.paired, partner(table), table)
        parts = (table + other) / 2, (table - other) / 2
        return SectionMatrix(*(jnp.expand_dims(v, range(1, 1 + new_axes)) for v in parts))


def uniform_grams(modes: Sections, powers: Powers, length: jax.Array, real: bool) -> jax.Array:
    """`Powers.grams` for unit weights on the first `length` samples, from geometric series.

    It is NaN if two poles are so placed that the closed form would lose its digits. For complex
    data, the terms that the imaginary parts cancel are left out.
    """
    n = length.astype(float)
    row, column = np.indices((len(modes.role),) * 2)[..., None]
    c, s = powers.anchors

    def products(k: int, sign: np.ndarray) -> _Complex:
        return _Complex(c[k][:, None], sign * s[k][:, None]) * _Complex(c[k], s[k])

    # (c + s)(c' + s') is the real part of conj(λⁿ)·λ'ⁿ plus the imaginary part of λⁿ·λ'ⁿ.
    signs = np.array([-1.0, 1.0])[:, None, None, None]
    z, last = products(0, signs), products(2, signs)
    gap = (z.real - 1) ** 2 + z.imag**2
    scale = 1 / jnp.where(gap * n**2 > LOCKSTEP.closed_form_gap**2, gap, jnp.nan)
    over_gap = _Complex((z.real - 1) * scale, -z.imag * scale)
    plain = _Complex(last.real - 1, last.imag) * over_gap
    linear = (last.scaled(n) - z * plain) * over_gap
    quadratic = (last.scaled(n**2) - z * (linear.scaled(2) - plain.scaled(-1))) * over_gap

    def by_degree(part: int) -> jax.Array:
        degree = np.arange(3)[:, None, None, None]
        first, second, third = (sums[part][part] for sums in (plain, linear, quadratic))
        return jnp.where(degree == 0, first, jnp.where(degree == 1, second, third))

    # A pole times its own conjugate is real, and may be exactly 1.
    cosines = jnp.where(row == column, _real_sums(2 * modes.growth, n)[:, None], by_degree(0))
    conjugate = jnp.where(modes.paired, row ^ 1 == column, row == column)
    sines = jnp.where(conjugate, 0, by_degree(1))
    if not real:
        cosines = jnp.where(row % 2 == column % 2, cosines, 0)
        sines = jnp.where(row % 2 == column % 2, 0, sines)
    return jnp.where(modes.used & modes.used[:, None], cosines + sines, 0)


class _Complex(NamedTuple):
    """Complex numbers in two real arrays, which vectorise where XLA's complex type does not."""

    real: jax.Array
    imag: jax.Array

    def __mul__(self, other: "_Complex") -> "_Complex":  # type: ignore[override]
        return _Complex(
            self.real * other.real - self.imag * other.imag,
            self.real * other.imag + self.imag * other.real,
        )

    def __sub__(self, other: "_Complex") -> "_Complex":
        return _Complex(self.real - other.real, self.imag - other.imag)

    def scaled(self, factor: jax.Array | float) -> "_Complex":
        return _Complex(factor * self.real, factor * self.imag)


def _real_sums(rate: jax.Array, n: jax.Array) -> jax.Array:
    """Σ mᵈ·exp(rate·m) over m < n at [d], from the total, the mean of m and its variance."""
    y = rate * jnp.where(np.arange(2)[:, None, None] == 0, n, 1)
    small, square = jnp.abs(y) < 0.1, y * y
    grown = jnp.expm1(y)
    total = jnp.where(y == 0, 1, grown / y)
    # The Bernoulli series of the mean, and of its derivative, where the closed forms cancel.
    mean = 1 / 2 + y * (1 / 12 - square * (1 / 720 - square * (1 / 30240 - square / 1209600)))
    variance = 1 / 12 - square * (1 / 240 - square * (1 / 6048 - square / 172800))
    mean = jnp.where(small, mean, 1 + 1 / grown - 1 / y)
    variance = jnp.where(small, variance, 1 / square - (1 + grown) / grown**2)
    mean, variance = n * mean[0] - mean[1], n**2 * variance[0] - variance[1]
    degree = np.arange(3)[:, None, None]
    moments = jnp.where(degree == 0, 1, jnp.where(degree == 1, mean, variance + mean**2))
    return stored(n * total[0] / total[1] * moments)


def _within_blocks(blocks: jax.Array, table: jax.Array) -> jax.Array:
    """For each block j, Σ_i y[j, i]·iᵈ·table[i], at [lane, row, d, k, j]."""
    lanes, rows, count, width = blocks.shape
    ramps = np.arange(width, dtype=float) ** np.arange(3)[:, None, None]
    ramped = (table[:, None] * ramps).reshape(lanes, -1, width)
    sums = rows_against_few(blocks.reshape(lanes, -1, width), ramped)
    return jnp.moveaxis(sums.reshape(lanes, rows, count, 3, -1), 2, -1)
