"""The engine: variable projection, for any basis and any observation.

For each channel it solves for the amplitudes, and expands the cost around them to second order.
`local_model.py` then eliminates the amplitudes and adds up the channels.
"""

import abc
from typing import Any, Generic, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp

from jaxslra.backend.arrays import PyTree, to_real
from jaxslra.backend.axes import record
from jaxslra.backend.control import over_channels
from jaxslra.backend.linalg import adjoint, invert_triangle
from jaxslra.engine.channels import Channel, Projection
from jaxslra.engine.local_model import (
    Amplitudes,
    LocalModel,
    Reduced,
    are_determined,
    combine,
    eliminate,
    factorise,
)
from jaxslra.engine.minimum import Hessian, Minimum, Parameters
from jaxslra.engine.protocol import Basis, Chart, ModalChart, Trial
from jaxslra.model.poles import UNUSED, Poles
from jaxslra.model.problem import Problem

OwnChart = TypeVar("OwnChart", bound=Chart)
ChartOfModes = TypeVar("ChartOfModes", bound=ModalChart)
Span = TypeVar("Span")  # what an engine's channels take their columns from


class Point(NamedTuple, Generic[OwnChart]):
    """The best signal for one trial, and the shape of the cost around it."""

    model: LocalModel  # NaN if the basis cannot handle this trial
    chart: OwnChart
    jac_parallel: jax.Array  # of each channel's `Reduced`
    amplitudes: Amplitudes
    signal: PyTree  # in the channels' own form, since a long one is seldom needed written out
    determined: jax.Array  # whether the observed samples determine every amplitude

    def moved(self, step: jax.Array) -> PyTree:
        """The trial after a step in θ."""
        return self.chart.moved(step)


@record
class Engine(abc.ABC, Generic[Trial, Span, OwnChart]):
    """A problem's cost as a function of a trial. Each kind of observation has a subclass."""

    problem: Problem
    channels: Channel[Span, Any]  # along axis 0
    energy: jax.Array  # xᴴWx, the cost of no signal

    @classmethod
    def of(cls, problem: Problem, channels: Channel[Span, Any]) -> Self:
        return cls(problem, channels, problem.cost(jnp.zeros_like(problem.x)))

    @abc.abstractmethod
    def basis(self, trial: Trial) -> Span:
        """The basis of a trial."""

    @abc.abstractmethod
    def chart(self, basis: Span, negative_gradient: jax.Array) -> OwnChart:
        """The chart around a basis, given F⊥ᴴρ."""

    @abc.abstractmethod
    def observed_basis(self, point: Point) -> Basis:
        """A point's basis as the samples see it."""

    @abc.abstractmethod
    def determines(self, chart: OwnChart, amplitudes: Amplitudes) -> jax.Array:
        """Whether the observed samples determine every amplitude."""

    @abc.abstractmethod
    def as_hint(self, point: Point) -> Poles | jax.Array:
        """What a later search needs in order to start at a point."""

    @jax.jit
    def evaluate(self, trial: Trial) -> Point[OwnChart]:
        """The projection of the data on a trial's basis, with the local model of the cost."""
        basis = self.basis(trial)
        columns = self.channels.columns(basis, self.problem)
        reduced, amplitudes, signal = over_channels(
            lambda channel: _reduce(channel.project(columns)), self.channels
        )
        negative_gradient = reduced.negative_gradient.sum(0)
        chart = self.chart(basis, negative_gradient)
        return Point(
            model=combine(reduced, chart.directions, chart.curvature(negative_gradient)),
            chart=chart,
            jac_parallel=reduced.jac_parallel,
            amplitudes=amplitudes,
            signal=signal,
            determined=self.determines(chart, amplitudes),
        )

    def signal(self, point: Point) -> jax.Array:
        """The point's signal, at least within the problem's window: (channels, n)."""
        return self.channels.written_out(point.signal, self.problem)

    def whole_signal(self, point: Point, minimum: Minimum) -> jax.Array:
        """The signal of a point and its minimum at every sample, missing ends too."""
        return minimum.signal(minimum.parameters, self.problem)

    def minimum(self, point: Point, inverse_hessian_root: jax.Array) -> Minimum:
        """What the derivative needs. The root times its transpose inverts the model's Hessian."""
        theta = jnp.zeros(len(inverse_hessian_root))
        hessian = Hessian.from_factors(
            point.amplitudes, point.jac_parallel, point.chart.directions, inverse_hessian_root
        )
        parameters = Parameters(theta, to_real(point.amplitudes.values))
        return Minimum(parameters, self.observed_basis(point), point.chart, hessian)


class ModalEngine(Engine[Trial, Span, ChartOfModes]):
    """An engine for a model of modes. The defaults suit modes that are sampled as they are."""

    def trial(self, poles: Poles) -> PyTree:
        """What `evaluate` takes for a start at these poles, which may have any number of slots."""
        return poles

    def observed_basis(self, point: Point[ModalChart]) -> Basis:
        return point.chart.modes

    def determines(self, chart: ModalChart, amplitudes: Amplitudes) -> jax.Array:
        return are_determined(amplitudes, chart.modes.poles.role != UNUSED)

    def as_hint(self, point: Point[ModalChart]) -> Poles:
        return point.chart.modes.poles

    def removal_costs(self, point: Point[ModalChart]) -> jax.Array:
        """For each of the point's poles, the rise in cost if it is dropped with its conjugate."""
        return point.chart.modes.removal_costs(point.amplitudes)

    def problem_at(self, point: Point) -> Problem:
        """The problem, with any parameter of its observation fixed where this point has it."""
        return self.problem


def _reduce(channel: Projection) -> tuple[Reduced, Amplitudes, PyTree]:
    """The semi-normal equations give the amplitudes, and `eliminate` refines them once."""
    rows, moments = channel.least_squares()
    whitener = invert_triangle(factorise(rows, len(moments)))
    reduced, amplitudes = eliminate(channel.expand(whitener @ (adjoint(whitener) @ moments)))
    return reduced, amplitudes, channel.signal(amplitudes.values)
