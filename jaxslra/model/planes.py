"""The two planes in which a pole can be written, and what the search and the charts do in each.

At even steps a pole is the factor λ for one step. At uneven times it is the exponent μ for one
tick: a factor near 1 could not hold a rate that is 1e16 times slower than another.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.arrays import Array
from jaxslra.backend.linalg import abs2, unit_phasor
from jaxslra.backend.precision import TINY
from jaxslra.model.poles import reciprocal

# A pair that turns by less than this angle in a step may stand in for a real pole.
SLOW_ANGLE = 0.1


class Factors:
    """λ = exp(μ). Its radius is the modulus."""

    is_periodic = True  # in the angle

    @staticmethod
    def damping(values: jax.Array) -> jax.Array:
        return -jnp.log(abs2(values) + TINY) / 2

    @staticmethod
    def angle(values: jax.Array) -> jax.Array:
        return jnp.angle(values)

    @staticmethod
    def radius(values: jax.Array) -> jax.Array:
        return jnp.abs(values)

    @staticmethod
    def is_negative(values: jax.Array) -> jax.Array:
        """Whether each pole lies nearer to the frequency at which a real pole alternates."""
        return values.real < 0

    @staticmethod
    def growth(radius: jax.Array) -> jax.Array:
        return jnp.log(radius + TINY)

    @staticmethod
    def radius_for(growth: jax.Array) -> jax.Array:
        return jnp.exp(growth)

    @staticmethod
    def mean(radius: jax.Array, other: jax.Array) -> jax.Array:
        """The radius of the mean growth."""
        return jnp.sqrt(radius * other)

    @staticmethod
    def change(radius: jax.Array, growth: jax.Array) -> jax.Array:
        """By how much a radius changes with this much more growth."""
        return radius * jnp.expm1(growth)

    @staticmethod
    def stretch(radius: jax.Array) -> jax.Array:
        """The derivative of the radius in the growth."""
        return radius

    @staticmethod
    def at(radius: jax.Array, angle: jax.Array, real: bool) -> jax.Array:
        """The pole. For real data it is exactly real at both ends of the range."""
        phasor = unit_phasor(angle)
        return radius * (jnp.where(abs(angle) >= np.pi, -1, phasor) if real else phasor)

    @staticmethod
    def moved(values: jax.Array, exponent: jax.Array) -> jax.Array:
        """The poles after a small change of their exponents."""
        return values * (1 + exponent)

    @staticmethod
    def nearest_real(values: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The real pole with the same damping, and whether it lies near."""
        is_slow = abs(values.imag) < SLOW_ANGLE * abs(values.real)
        return jnp.sign(values.real) * abs(values), is_slow

    @staticmethod
    def reversed(values: Array) -> Array:
        """The poles in reversed time, for NumPy or JAX."""
        return reciprocal(values)


class Exponents(Factors):
    """μ itself. Its radius is the growth, and in real data no pole alternates."""

    is_periodic = False

    @staticmethod
    def damping(values: jax.Array) -> jax.Array:
        return -values.real

    @staticmethod
    def angle(values: jax.Array) -> jax.Array:
        return values.imag

    @staticmethod
    def radius(values: jax.Array) -> jax.Array:
        return values.real

    @staticmethod
    def is_negative(values: jax.Array) -> jax.Array:
        return jnp.zeros_like(values, bool)

    @staticmethod
    def growth(radius: jax.Array) -> jax.Array:
        return radius

    @staticmethod
    def radius_for(growth: jax.Array) -> jax.Array:
        return growth

    @staticmethod
    def mean(radius: jax.Array, other: jax.Array) -> jax.Array:
        return (radius + other) / 2

    @staticmethod
    def change(radius: jax.Array, growth: jax.Array) -> jax.Array:
        return growth

    @staticmethod
    def stretch(radius: jax.Array) -> jax.Array:
        return jnp.ones_like(radius)

    @staticmethod
    def at(radius: jax.Array, angle: jax.Array, real: bool) -> jax.Array:
        return radius + 1j * angle

    @staticmethod
    def moved(values: jax.Array, exponent: jax.Array) -> jax.Array:
        return values + exponent

    @staticmethod
    def nearest_real(values: jax.Array) -> tuple[jax.Array, jax.Array]:
        return values.real, abs(values.imag) < SLOW_ANGLE

    @staticmethod
    def reversed(values: Array) -> Array:
        return -values


Plane = type[Factors]
