"""The chart of poles that may move anywhere. Each basis has its own for poles within bounds."""

from typing import Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxslra.backend.axes import record
from jaxslra.engine.local_model import along
from jaxslra.engine.protocol import OwnBasis, PoleChart
from jaxslra.model.poles import FREE, Poles
from jaxslra.model.problem import Problem


@record
class FreeChart(PoleChart[OwnBasis]):
    """θ is a scaled δ, or its real and imaginary parts."""

    scale: jax.Array  # the `directions`

    @classmethod
    def of(cls, basis: OwnBasis, scale: jax.Array, real: bool) -> Self:  # type: ignore[misc]
        """`scale` is the δ of a unit of θ for each state, or zero for one that must not move."""
        return cls(basis, scale if real else jnp.hstack([jnp.diag(scale), 1j * jnp.diag(scale)]))

    @property
    def directions(self) -> jax.Array:
        return self.scale

    @property
    def held(self) -> jax.Array:
        return jnp.stack([self.basis.poles.role != FREE] * 2, axis=-1)

    def shift(self, theta: jax.Array, problem: Problem | None = None) -> jax.Array:
        return along(theta, self.directions.T)

    def curvature(self, negative_gradient: jax.Array) -> None:
        return None

    def moved(self, theta: jax.Array) -> Poles:
        return self.basis.moved(self.shift(theta))


def stepped(
    value: jax.Array, theta: jax.Array, unit: ArrayLike, low: jax.Array, high: jax.Array
) -> jax.Array:
    """value + unit·θ within its limits. A step that was cut at a limit ends exactly on it."""
    step, nearly = unit * theta, 1 - 1e-12
    inside = jnp.where(step >= nearly * (high - value), high, value + step)
    return jnp.where(step <= nearly * (low - value), low, inside)
