"""What the engine asks of a basis, and of the chart around it.

A basis Z has a row for each state, and spans the signals of one trial: s = qᵀZ. A shift δ moves the
basis, and a chart maps real coordinates θ to δ.
"""

import abc
from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import jax

from jaxslra.backend.axes import record
from jaxslra.engine.local_model import Amplitudes, Constraint
from jaxslra.model.fitted import Model, StateSpace
from jaxslra.model.poles import Poles
from jaxslra.model.problem import Problem

# What the engine evaluates: poles, poles with a delay, or a user's parameters.
Trial = TypeVar("Trial")


class Coefficients(NamedTuple):
    """A signal near a basis, or a change of one."""

    shift: jax.Array  # δ, (slots,)
    amplitudes: jax.Array  # q, (channels, columns); imaginary parts, if any, are appended


# The linear map from a change (dδ, dq) to that of the signal, F·dδ + Z·dq.
Jacobian = Callable[[Coefficients], jax.Array]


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


class Basis(abc.ABC, Generic[Model]):
    """The signals near one trial, as smooth functions of their coefficients. It is a pytree.

    They may also depend smoothly on the problem's fixed poles and its observation. With every array
    zero they must stay finite, since a batch holds such filler for the series of the other stage.
    """

    @abc.abstractmethod
    def model(self, at: Coefficients, held: jax.Array, problem: Problem) -> Model:
        """The signal in the form that results read. `held` is the chart's."""

    @abc.abstractmethod
    def signal(self, at: Coefficients, problem: Problem) -> jax.Array:
        """The signal at every sample, observed or not: (channels, n)."""

    def jacobian(self, at: Coefficients, problem: Problem) -> Jacobian:
        """The derivative of `signal`. The work that does not depend on the change is done once."""
        return jax.linearize(lambda at: self.signal(at, problem), at)[1]


class SplitBasis(Basis[StateSpace]):
    """A basis of even steps, which can stand behind a known input."""

    @abc.abstractmethod
    def parts(
        self, at: Coefficients, problem: Problem
    ) -> tuple[jax.Array, Callable[[], jax.Array]]:
        """The signal at the steps that reach an observed sample, and a function for the others.

        Each is zero where the other is not. The second can be huge, and is seldom needed.
        """


class PoleBasis(Basis[StateSpace]):
    """A basis that a descent can move, and whose shift changes nothing but poles."""

    @property
    @abc.abstractmethod
    def poles(self) -> Poles:
        """The pole of each state, in forward time and in an order of the basis's choice."""

    @abc.abstractmethod
    def columns(self, problem: Problem) -> Columns:
        """The basis, written out at the problem's samples."""

    @abc.abstractmethod
    def moved(self, shift: jax.Array) -> Poles:
        """The poles after a shift δ."""

    @abc.abstractmethod
    def removal_costs(self, amplitudes: Amplitudes) -> jax.Array:
        """For each of `poles`, the rise in cost if it is dropped with its conjugate."""


class Coordinates(abc.ABC):
    """Real coordinates θ of the shifts of a basis. It is a pytree."""

    @property
    @abc.abstractmethod
    def held(self) -> jax.Array:
        """What is fixed or on a bound: each pole's damping and frequency, or each parameter."""

    @abc.abstractmethod
    def shift(self, theta: jax.Array, problem: Problem | None = None) -> jax.Array:
        """δ(θ). Given a problem, whatever lies on a bound also follows that bound."""


class Chart(Coordinates, Generic[Trial]):
    """Coordinates in which a descent can take a step."""

    @property
    @abc.abstractmethod
    def directions(self) -> jax.Array:
        """∂δ/∂θ, (len(δ), len(θ)), or its diagonal."""

    @abc.abstractmethod
    def curvature(self, negative_gradient: jax.Array) -> Constraint | None:
        """For a chart with limits: those, and the Hessian of Re(negative_gradientᴴ δ(θ))."""

    @abc.abstractmethod
    def moved(self, theta: jax.Array) -> Trial:
        """The trial after a step."""


class ModalChart(Chart[Trial]):
    """The chart of a model that is made of modes."""

    @property
    @abc.abstractmethod
    def modes(self) -> PoleBasis:
        """The basis of the modes at θ = 0."""


OwnBasis = TypeVar("OwnBasis", bound=PoleBasis, covariant=True)


@record
class PoleChart(ModalChart[Poles], Generic[OwnBasis]):
    """A chart that moves nothing but the poles of its basis."""

    basis: OwnBasis

    @property
    def modes(self) -> OwnBasis:
        return self.basis
