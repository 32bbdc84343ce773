"""The engine: variable projection, for any basis and any observation.

For each channel it solves for the amplitudes, and expands the cost around them to second order.
`local_model.py` then eliminates the amplitudes and adds up the channels.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxslra.backend.arrays import PyTree, to_real
from jaxslra.backend.control import over_channels
from jaxslra.backend.linalg import adjoint, invert_triangle
from jaxslra.engine.channels import Channel, Projection
from jaxslra.engine.local_model import (
    Amplitudes,
    LocalModel,
    Reduced,
    combine,
    eliminate,
    factorise,
)
from jaxslra.engine.minimum import Hessian, Minimum, Parameters
from jaxslra.engine.protocol import Chart
from jaxslra.model.poles import UNUSED, Poles
from jaxslra.model.problem import Problem


class Point(NamedTuple):
    """The best signal with given poles, and the shape of the cost around it."""

    model: LocalModel  # NaN if the basis cannot handle these poles
    chart: Chart
    jac_parallel: jax.Array  # of each channel's `Reduced`
    amplitudes: Amplitudes
    signal: PyTree  # in the channels' own form, since a long one is seldom needed written out
    determined: jax.Array  # whether the observed samples determine every amplitude

    @property
    def poles(self) -> Poles:
        return self.chart.basis.poles

    def moved(self, step: jax.Array) -> PyTree:
        """The trial after a step in θ."""
        return self.chart.moved(step)


class Engine(NamedTuple):
    """A problem's cost as a function of its poles."""

    problem: Problem
    channels: Channel  # along axis 0
    energy: jax.Array  # xᴴWx, the cost of no signal

    @classmethod
    def of(cls, problem: Problem) -> "Engine":
        energy = problem.cost(jnp.zeros_like(problem.x))
        return cls(problem, problem.observation.channels(problem), energy)

    @jax.jit
    def trial(self, poles: Poles) -> PyTree:
        """What `evaluate` takes for these poles, which may have any number of slots."""
        return self.problem.observation.trial(poles, self.problem)

    @jax.jit
    def evaluate(self, trial: PyTree) -> Point:
        """Project the data on the subspace of a trial's poles."""
        problem = self.problem
        basis = problem.observation.basis(trial, problem)
        columns = self.channels.columns(basis, problem)
        reduced, amplitudes, signal = over_channels(
            lambda channel: _reduce(channel.project(columns)), self.channels
        )
        negative_gradient = reduced.negative_gradient.sum(0)
        chart = basis.chart(problem, negative_gradient)
        used = basis.poles.role != UNUSED
        return Point(
            model=combine(reduced, chart.directions, chart.curvature(negative_gradient)),
            chart=chart,
            jac_parallel=reduced.jac_parallel,
            amplitudes=amplitudes,
            signal=signal,
            determined=problem.observation.determines(amplitudes, used, problem),
        )

    def signal(self, point: Point) -> jax.Array:
        """The point's signal, at least within the problem's window: (channels, n)."""
        return self.channels.written_out(point.signal, self.problem)

    def whole_signal(self, point: Point, minimum: Minimum) -> jax.Array:
        """The signal of a point and its minimum at every sample, missing ends too."""
        return self.problem.observation.completed(self.signal(point), minimum, self.problem)

    def removal_costs(self, point: Point) -> jax.Array:
        """For each of `point.poles`, the rise in cost if it is dropped with its conjugate."""
        modal = self.problem.observation.modal_amplitudes(point.amplitudes, len(point.poles.role))
        return point.chart.basis.removal_costs(modal)

    def minimum(self, point: Point, inverse_hessian_root: jax.Array) -> Minimum:
        """What the derivative needs. The root times its transpose inverts the model's Hessian."""
        theta = jnp.zeros(len(inverse_hessian_root))
        hessian = Hessian.from_factors(
            point.amplitudes, point.jac_parallel, point.chart.directions, inverse_hessian_root
        )
        return Minimum(Parameters(theta, to_real(point.amplitudes.values)), point.chart, hessian)


def _reduce(channel: Projection) -> tuple[Reduced, Amplitudes, PyTree]:
    """The semi-normal equations give the amplitudes, and `eliminate` refines them once."""
    rows, moments = channel.least_squares()
    whitener = invert_triangle(factorise(rows, len(moments)))
    reduced, amplitudes = eliminate(channel.expand(whitener @ (adjoint(whitener) @ moments)))
    return reduced, amplitudes, channel.signal(amplitudes.values)
