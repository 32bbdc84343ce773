"""What the engine asks of a basis, and of the chart around it.

A basis Z has a row for each state, and spans the signals with given poles: s = qᵀZ. A shift δ moves
the poles, and a chart maps real coordinates θ to δ. The engine, the search and the derivative use a
basis only through these classes. `Observation.basis` chooses one, and that observation may know
more of it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax

from jaxslra.engine.local_model import Amplitudes, Constraint
from jaxslra.model.poles import Poles
from jaxslra.model.problem import Problem
from jaxslra.model.state_space import StateSpace


class Coefficients(NamedTuple):
    """A signal near a basis, or a change of one."""

    shift: jax.Array  # δ, (slots,)
    amplitudes: jax.Array  # q, (channels, columns); imaginary parts, if any, are appended


# The linear map from a change (dδ, dq) to that of the signal, F·dδ + Z·dq.
Jacobian = Callable[[Coefficients], jax.Array]
# For a basis behind a known input: its signal at the steps that reach an observed sample, and a
# function for the rest, which can be huge. Each is zero where the other is not.
Parts = tuple[jax.Array, Callable[[], jax.Array]]


class Derivatives(NamedTuple):
    """The derivatives of one channel's signal in δ, with ρ = W(x - s)."""

    slopes: jax.Array  # F = ∂s/∂δ, (slots, n)
    mixed: jax.Array  # Y[i, k] = ρᴴ ∂²s/∂δ_i∂q_k, (slots, columns)
    second_order: jax.Array  # U, with U + Uᵀ = ρᴴ ∂²s/∂δ∂δ, (slots, slots)


class Columns(Protocol):
    """A basis, written out at the samples."""

    @property
    def values(self) -> jax.Array:
        """Z, (columns, n)."""

    def derivatives(self, amplitudes: jax.Array, weighted: jax.Array) -> Derivatives:
        """Those of the signal qᵀZ, given conj(ρ) as `weighted`."""


class Signals(Protocol):
    """The signals near a basis, as smooth functions. It is a pytree.

    They may also depend smoothly on the problem's fixed poles and its times. With every array zero
    they must stay finite, since a batch holds such filler for the series of the other stage.
    """

    def state_space(self, at: Coefficients, held: jax.Array, problem: Problem) -> StateSpace:
        """The signal in the form that results read."""

    def signal(self, at: Coefficients, problem: Problem) -> jax.Array:
        """The signal at every sample, observed or not: (channels, n)."""

    def jacobian(self, at: Coefficients, problem: Problem) -> Jacobian:
        """The derivative of `signal`. The work that does not depend on the change is done once."""


class Basis(Signals, Protocol):
    """The basis for one set of poles."""

    @property
    def poles(self) -> Poles:
        """The pole of each state, in forward time and in an order of the basis's choice."""

    def columns(self, problem: Problem) -> Columns:
        """The basis at the problem's samples."""

    def chart(self, problem: Problem, negative_gradient: jax.Array) -> "Chart":
        """The chart that the problem's constraints call for, given F⊥ᴴρ."""

    def removal_costs(self, amplitudes: Amplitudes) -> jax.Array:
        """For each of `poles`, the rise in cost if it is dropped with its conjugate."""


class PoleBasis(Basis, Protocol):
    """A basis whose shift moves nothing but poles."""

    def moved(self, shift: jax.Array) -> Poles:
        """The poles after a shift δ."""


class Coordinates(Protocol):
    """Real coordinates θ of the signals near a basis. It is a pytree."""

    @property
    def basis(self) -> Signals:
        """The basis at θ = 0."""

    @property
    def held(self) -> jax.Array:
        """(slots, 2): whether each pole's damping, and its frequency, is fixed or on a bound."""

    def shift(self, theta: jax.Array, problem: Problem | None = None) -> jax.Array:
        """δ(θ). Given a problem, a pole on a bound also follows that bound."""


class Chart(Coordinates, Protocol):
    """Coordinates in which a descent can take a step."""

    @property
    def basis(self) -> Basis:
        """The basis at θ = 0."""

    @property
    def directions(self) -> jax.Array:
        """∂δ/∂θ, (slots, len(θ)), or its diagonal."""

    def curvature(self, negative_gradient: jax.Array) -> Constraint | None:
        """For a chart with limits: those, and the Hessian of Re(negative_gradientᴴ δ(θ))."""

    def moved(self, theta: jax.Array) -> Any:
        """The trial after a step: its poles, and any parameters of the observation."""
