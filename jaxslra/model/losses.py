"""Losses other than the squared one, for independent samples.

Each equals the weighted squared residual where that is small. The methods take one series: its
data x, a signal s and the diagonal w of its weights, which is zero where x is missing.
"""

import abc
from dataclasses import replace
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.axes import array, record
from jaxslra.backend.linalg import abs2

# A count of zero pulls the signal down without end. Every count gets this much more, which is a
# logarithmic barrier, and costs a deviance of twice as much for each sample that it holds up.
BARRIER = 1e-8
# As shares of the largest count: the least barrier that the signal's rounding can resolve, and how
# far that rounding may take the signal below zero.
LEAST_BARRIER, ROUNDING = 1e-12, 1e-14
# An expected count is never taken to be below this share of the largest, so its square is a float.
UNDERFLOW = 1e-100


class Loss(abc.ABC):
    """A loss, or a batch of them. It is a pytree."""

    @abc.abstractmethod
    def is_valid(self, x: jax.Array, observed: jax.Array) -> jax.Array:
        """Whether the loss is defined for this series."""

    @abc.abstractmethod
    def scaled(self, x_scale: jax.Array, weight_size: jax.Array, largest: jax.Array) -> Self:
        """The loss for x / x_scale under w / weight_size², given the largest |x|."""

    @abc.abstractmethod
    def cost(self, x: jax.Array, s: jax.Array, w: jax.Array) -> jax.Array:
        """The loss of a signal."""

    @abc.abstractmethod
    def score(self, x: jax.Array, s: jax.Array, w: jax.Array) -> jax.Array:
        """Minus half the gradient of `cost` in the signal. For the squared loss it is w·(x - s)."""


@record
class Robust(Loss):
    """Σ f²·ρ(u/f²), with u = w·|x - s|². The scale f is None until it has been estimated."""

    # The scale, in standard deviations, at which the fit is 95% efficient in Gaussian noise.
    TUNING: ClassVar[float]

    scale: jax.Array = array(default=None)

    @staticmethod
    @abc.abstractmethod
    def rho(v: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """ρ(v), ρ'(v) and v·ρ''(v)."""

    def with_scale(self, scale: jax.Array) -> Self:
        return replace(self, scale=scale)

    def is_valid(self, x: jax.Array, observed: jax.Array) -> jax.Array:
        return jnp.array(True) if self.scale is None else (self.scale > 0) & (self.scale < np.inf)

    def scaled(self, x_scale: jax.Array, weight_size: jax.Array, largest: jax.Array) -> Self:
        if self.scale is None:
            return self
        usable = (self.scale > 0) & (self.scale < np.inf)
        # Beyond these limits a square would overflow, and the fit no longer depends on the scale.
        return self.with_scale(
            jnp.clip(jnp.where(usable, self.scale, 1) / (x_scale * weight_size), 1e-100, 1e100)
        )

    def cost(self, x: jax.Array, s: jax.Array, w: jax.Array) -> jax.Array:
        return self.scale**2 * self.rho(self._ratio(x, s, w))[0].sum()

    def score(self, x: jax.Array, s: jax.Array, w: jax.Array) -> jax.Array:
        return w * self.rho(self._ratio(x, s, w))[1] * residual(x, s, w)

    def slope_and_curvature(
        self, x: jax.Array, s: jax.Array, w: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """The score and its derivative, as shares of those of the squared loss.

        A complex residual has one curvature along it and another across. This is their mean.
        """
        _, slope, bend = self.rho(self._ratio(x, s, w))
        return slope, slope + (1 if jnp.iscomplexobj(x) else 2) * bend

    def _ratio(self, x: jax.Array, s: jax.Array, w: jax.Array) -> jax.Array:
        return w * abs2(residual(x, s, w) / self.scale)


@record
class Huber(Robust):
    """Squared up to the scale, and linear beyond it."""

    TUNING = 1.345

    @staticmethod
    def rho(v: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        root = jnp.sqrt(jnp.where(v <= 1, 1, v))
        return jnp.where(v <= 1, v, 2 * root - 1), 1 / root, jnp.where(v <= 1, 0, -0.5 / root)


@record
class Cauchy(Robust):
    """Logarithmic beyond the scale, so that a far spike has no pull."""

    TUNING = 2.385

    @staticmethod
    def rho(v: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        slope = 1 / (1 + v)
        return jnp.log1p(v), slope, -v * slope * slope


@record
class Poisson(Loss):
    """The deviance 2·Σ w·(s - x + x·log(x/s)). Its fields are set by `scaled`."""

    one: jax.Array = array(default=None)  # one count
    largest: jax.Array = array(default=None)

    def is_valid(self, x: jax.Array, observed: jax.Array) -> jax.Array:
        return ~jnp.any(observed & (x < 0))

    def scaled(self, x_scale: jax.Array, weight_size: jax.Array, largest: jax.Array) -> Self:
        largest = jnp.where(largest > 0, largest, 1)
        return replace(self, one=1 / x_scale, largest=largest / x_scale)

    @property
    def least_count(self) -> jax.Array:
        """One count, or less for data that has been scaled down."""
        return jnp.minimum(self.one, self.largest)

    @property
    def barrier(self) -> jax.Array:
        return jnp.maximum(BARRIER * self.least_count, LEAST_BARRIER * self.largest)

    def offset(self, x: jax.Array) -> jax.Array:
        """What is added to the signal under the logarithm."""
        return self.largest * jnp.where(x > 0, UNDERFLOW, ROUNDING)

    def expected(self, x: jax.Array, s: jax.Array, w: jax.Array) -> jax.Array:
        """The signal as a positive number."""
        offset = self.offset(x)
        return jnp.where((w > 0) & (s + offset > 0), s + offset, offset)

    def cost(self, x: jax.Array, s: jax.Array, w: jax.Array) -> jax.Array:
        mean, counts = self.expected(x, s, w), jnp.where(x > 0, x, self.barrier)
        # For large counts the terms of the deviance cancel, and log1p keeps their digits.
        close = abs(counts - mean) < mean / 2
        excess = jnp.where(close, counts - mean, 0) / mean
        logarithm = jnp.where(close, jnp.log1p(excess), jnp.log(counts / mean))
        # The barrier shapes the minimum, but is no part of the value.
        barrier = self.barrier * (jnp.log(mean) - jax.lax.stop_gradient(jnp.log(mean)))
        return 2 * self.one * jnp.sum(w * (mean - x + x * logarithm - barrier))

    def score(self, x: jax.Array, s: jax.Array, w: jax.Array) -> jax.Array:
        return self.one * w * ((x + self.barrier) / self.expected(x, s, w) - 1)


def residual(x: jax.Array, s: jax.Array, w: jax.Array) -> jax.Array:
    """x - s, and zero where x is missing."""
    return jnp.where(w > 0, x - s, 0)
