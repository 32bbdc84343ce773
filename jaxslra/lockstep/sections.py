"""Modes in the coordinates of damping and frequency, laid out two slots to a section.

The column of a slot with pole λ is u[n] = Re λⁿ + Im λⁿ. A section holds a conjugate pair, whose
two columns then span its real subspace, or else up to two real poles. In complex data every pole
takes a whole section, for the real and the imaginary part of its amplitude.

Arrays here have the batch on their last axis (`backend/lanes.py`), and the slots before it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.model.boxes import Boxes
from jaxslra.model.poles import FREE, UNUSED


class NewModes(NamedTuple):
    """Modes to lay out, each given by the logarithm of its pole or upper pole."""

    growth: jax.Array
    angle: jax.Array
    paired: jax.Array
    role: jax.Array  # UNUSED for an entry to skip


class SectionMatrix(NamedTuple):
    """A matrix that acts within each section: row k is own[k] at k and other[k] at its partner."""

    own: jax.Array
    other: jax.Array

    def times(self, values: jax.Array) -> jax.Array:
        """The product with vectors (..., slots, lanes), or with the rows of a matrix."""
        return self.own * values + self.other * partner(values)

    def times_columns(self, matrix: jax.Array) -> jax.Array:
        """The product with each column of matrices (..., slots, columns, lanes)."""
        return self.own[..., None, :] * matrix + self.other[..., None, :] * partner(matrix, -3)

    def for_rows(self) -> "SectionMatrix":
        """The same matrix with room for the axis of another matrix's rows."""
        return SectionMatrix(self.own[..., None, :, :], self.other[..., None, :, :])

    def transposed(self) -> "SectionMatrix":
        return SectionMatrix(self.own, partner(self.other))

    def dense(self) -> jax.Array:
        """The matrix written out: (..., slots, slots, lanes)."""
        return self.times_columns(np.eye(self.own.shape[-2])[..., None])  # type: ignore[arg-type]


class Sections(NamedTuple):
    """A pole exp(growth + i·angle) in each slot. Pairs come first, and real poles last."""

    theta: jax.Array  # the angle in a pair's second slot, and the growth in any other
    paired: jax.Array
    negative: jax.Array  # whether a real pole is negative
    role: jax.Array
    box: jax.Array | None = None  # of the bounds, that holds each slot; None means box 0

    @classmethod
    def empty(cls, slots: int, lanes: int) -> "Sections":
        shape = slots + slots % 2, lanes
        false = jnp.zeros(shape, bool)
        return cls(jnp.zeros(shape), false, false, jnp.full(shape, UNUSED, jnp.int32))

    @property
    def used(self) -> jax.Array:
        return self.role != UNUSED

    @property
    def is_angle(self) -> jax.Array:
        """Which coordinates are angles."""
        return self.paired & (np.arange(len(self.paired))[:, None] % 2 == 1)

    @property
    def growth(self) -> jax.Array:
        return jnp.where(self.is_angle, partner(self.theta), self.theta)

    @property
    def angle(self) -> jax.Array:
        """Positive in a pair's first slot, and zero for any real pole."""
        return jnp.where(self.is_angle, -self.theta, self.paired * partner(self.theta))

    def limits(self, bounds: Boxes, real: bool) -> tuple[jax.Array, jax.Array]:
        """The range of each coordinate within its box. The bounds have the batch first."""

        def own(ends: jax.Array) -> jax.Array:
            if self.box is None:
                return ends[:, 0].T
            return jnp.take_along_axis(ends.T, self.box[None], axis=1, mode="clip")

        (low_damping, low_angle), (high_damping, high_angle) = own(bounds.lower), own(bounds.upper)
        # In complex data the whole circle is no limit.
        unlimited = (self.role != FREE) | (
            self.is_angle & (not real) & (high_angle - low_angle >= 2 * np.pi)
        )
        lower = jnp.where(self.is_angle, low_angle, -high_damping)
        upper = jnp.where(self.is_angle, high_angle, -low_damping)
        return jnp.where(unlimited, -np.inf, lower), jnp.where(unlimited, np.inf, upper)

    def within(self, bounds: Boxes | None, real: bool) -> "Sections":
        """The nearest modes within the bounds."""
        if bounds is None:
            return self
        return self._replace(theta=jnp.clip(self.theta, *self.limits(bounds, real)))

    def joined(self, new: NewModes, rank: jax.Array) -> "Sections":
        """These modes and the new ones, which must fit into `rank` slots."""
        slot = np.arange(len(self.role))[:, None, None]
        wanted = new.role != UNUSED
        pairs, singles = wanted & new.paired, wanted & ~new.paired
        pair_slot = self.paired.sum(0) + 2 * _count_before(pairs)
        single_slot = rank - 1 - (self.used & ~self.paired).sum(0) - _count_before(singles)
        lands = (pairs & (slot - slot % 2 == pair_slot)) | (singles & (slot == single_slot))
        source = jnp.where(lands, np.arange(len(wanted))[:, None], -1).max(axis=1)

        def placed(values: jax.Array, old: jax.Array) -> jax.Array:
            return jnp.where(source >= 0, jnp.take_along_axis(values, source, 0, mode="clip"), old)

        paired = placed(new.paired, self.paired)
        theta = jnp.where(
            paired & (slot[:, 0] % 2 == 1),
            placed(new.angle, self.theta),
            placed(new.growth, self.theta),
        )
        negative = placed(~new.paired & (new.angle > 0), self.negative)
        return Sections(theta, paired, negative, placed(new.role, self.role).astype(jnp.int32))

    def derivatives(self, sums: jax.Array) -> SectionMatrix:
        """From Σ y·n·u[k] for each slot k to Σ y·∂u[k]/∂θ[t], at [t, k]."""
        own = jnp.where(self.is_angle, -partner(sums), sums)
        other = jnp.where(self.is_angle, sums, self.paired * partner(sums))
        return SectionMatrix(own, other)

    def slopes(self, amplitudes: jax.Array) -> SectionMatrix:
        """S, with ∂s/∂θ[t] = Σ_k S[t, k]·n·u[k] for the signal s = Σ_k amplitudes[k]·u[k]."""
        own = jnp.where(self.is_angle, partner(amplitudes), amplitudes)
        other = jnp.where(self.is_angle, -amplitudes, self.paired * partner(amplitudes))
        return SectionMatrix(own, other)

    def power(self, exponent: jax.Array | np.ndarray) -> SectionMatrix:
        """The real and the imaginary part of λ^m, which as a matrix take u[n] to u[n + m]."""
        sign = jnp.where(self.negative & (exponent % 2 == 1), -1, 1)
        modulus = self.used * sign * jnp.exp(self.growth * exponent)
        angle = self.angle * exponent
        return SectionMatrix(modulus * jnp.cos(angle), modulus * jnp.sin(angle))


def partner(values: jax.Array, axis: int = -2) -> jax.Array:
    """The values of the other slot in each section."""
    axis %= values.ndim
    shape = values.shape
    split = jax.lax.reshape(values, (*shape[:axis], shape[axis] // 2, 2, *shape[axis + 1 :]))
    return jax.lax.reshape(jax.lax.rev(split, [axis + 1]), shape)


def imaginary_part(values: jax.Array, axis: int = -2) -> jax.Array:
    """For complex data, from the real parts of the columns (along `axis`) to their imaginary parts.

    The two columns of a pole are (1 - i)λⁿ and (1 + i)λⁿ.
    """
    signs = np.resize([-1.0, 1.0], values.shape[axis])
    return partner(values, axis) * signs.reshape(-1, *[1] * (-1 - axis))


def _count_before(flags: jax.Array) -> jax.Array:
    return jnp.sum(flags & np.tri(len(flags), k=-1, dtype=bool)[..., None], axis=1)
