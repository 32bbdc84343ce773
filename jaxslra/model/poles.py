"""A set of poles in a fixed number of slots, each free, fixed or unused."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.arrays import Array
from jaxslra.backend.precision import EPS, FAR_POLE

FREE, FIXED, UNUSED = 0, 1, 2
# The most that a mode grows or decays in one tick of uneven times: about log(FAR_POLE).
FASTEST_RATE = 200.0
# The most that a mode turns in one tick. At half a turn a pair would become two negative poles.
WIDEST_ANGLE = 0.9 * np.pi


class Poles(NamedTuple):
    """For real data, the poles of each role are closed under conjugation, in any order."""

    values: jax.Array
    role: jax.Array

    @classmethod
    def of(cls, values: jax.Array, role: int | jax.Array = FREE) -> "Poles":
        roles = jnp.broadcast_to(jnp.asarray(role, jnp.int32), values.shape)
        return cls(jnp.where(roles == UNUSED, 0, values).astype(complex), roles)

    def resized(self, slots: int) -> "Poles":
        """The same poles with unused slots added at the end, or taken from it."""
        extra = max(slots - len(self.values), 0)
        role = jnp.pad(self.role, (0, extra), constant_values=UNUSED)
        return Poles(jnp.pad(self.values, (0, extra))[:slots], role[:slots])

    def join(self, other: "Poles") -> "Poles":
        return Poles(*map(jnp.concatenate, zip(self, other, strict=True)))


def reciprocal(values: Array) -> Array:
    """1/values, with `FAR_POLE` for 1/0, for NumPy or JAX."""
    xp, zero = values.__array_namespace__(), abs(values) < 1 / FAR_POLE
    return xp.where(zero, FAR_POLE, 1 / xp.where(zero, 1, values))


def exponents_of(poles: Array, real: bool) -> Array:
    """log(poles), for NumPy or JAX. Between samples a real pole can have no sign."""
    xp = poles.__array_namespace__()
    limit = np.exp(FASTEST_RATE)
    growth = xp.log(xp.clip(abs(poles), 1 / limit, limit))
    angle = xp.angle(poles)
    # A pole on the unit circle is there only up to its rounding.
    growth = xp.where(abs(growth) <= 2 * EPS, 0, growth)
    return growth + 1j * (xp.where(poles.imag == 0, 0, angle) if real else angle)


def slot_counts(values: jax.Array, real: bool) -> jax.Array:
    """How many slots each pole stands for: the upper pole of a pair stands for both."""
    if not real:
        return jnp.ones(len(values), jnp.int32)
    return 1 + jnp.sign(values.imag).astype(jnp.int32)


def assign_slots(counts: jax.Array, slots: int, *keys: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Give `counts[k]` adjacent slots to each item k, in ascending order of the keys.

    Returns the item in each slot and the slot's place within its item; the place is -1 where
    the items run out. Comparing all pairs is quicker than a sort, to run and to compile.

    XLA computes a cheap key anew for each side of a comparison, and may round a sum of products
    differently on each. Near ties would then share a slot, so pass integers or what XLA stores:
    a loop's state, a logarithm, or a multiple of one.
    """
    index = np.arange(len(counts))
    before = jnp.asarray(index[None] < index[:, None])
    for key in reversed(keys):
        before = jnp.where(key[None] == key[:, None], before, key[None] < key[:, None])
    before &= index[None] != index[:, None]
    place = np.arange(slots)[:, None] - jnp.sum(before * counts[None], axis=1)[None]
    owns = (place >= 0) & (place < counts[None])
    return jnp.sum(owns * index[None], axis=1), jnp.sum(owns * (place + 1), axis=1) - 1


def valid_poles(poles: Array, real: bool) -> Array:
    """Whether poles (last axis) have no NaN and, for real data, come in conjugate pairs."""
    xp = poles.__array_namespace__()
    valid = ~xp.isnan(poles).any(axis=-1)
    if not real:
        return valid
    poles = _snap_to_axis(xp.where(xp.isfinite(poles), poles, 0))
    first, second = poles[..., :, None], poles[..., None, :]
    # Single precision rounds the two poles of a pair apart by up to this.
    tolerance = 1e-6 * abs(first)
    equals = (abs(first - second) <= tolerance).sum(axis=-1)
    conjugates = (abs(first - second.conj()) <= tolerance).sum(axis=-1)
    return valid & (equals == conjugates).all(axis=-1) & (xp.sign(poles.imag).sum(axis=-1) == 0)


def finite_poles(values: jax.Array, real: bool) -> jax.Array:
    """A user's poles as the solver takes them: finite, complex, and exactly real where meant so."""
    values = jnp.where(jnp.isinf(values), FAR_POLE, values.astype(complex))
    values = jnp.where(jnp.isnan(values), 0, values)
    return _snap_to_axis(values) if real else values


def _snap_to_axis(poles: Array) -> Array:
    """Make real the poles that are so up to rounding, such as exp(iπ)."""
    xp = poles.__array_namespace__()
    return xp.where(abs(poles.imag) <= 1e-14 * abs(poles), poles.real, poles)
