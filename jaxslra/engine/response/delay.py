"""A known input behind an unknown delay, which is one more coordinate of the descent."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.axes import expect, record
from jaxslra.engine.cascade.basis import CascadeBasis
from jaxslra.engine.cascade.columns import CascadeColumns
from jaxslra.engine.channels import Channel, DenseProjection
from jaxslra.engine.charts import stepped
from jaxslra.engine.constraints import bound_change
from jaxslra.engine.local_model import Constraint
from jaxslra.engine.protocol import Coefficients, Derivatives, ModalChart, PoleChart
from jaxslra.engine.response.basis import ResponseBasis
from jaxslra.engine.response.columns import ResponseColumns, driven
from jaxslra.model.drive import Drive
from jaxslra.model.fitted import ResponseModel
from jaxslra.model.input import DelayedInput, Input
from jaxslra.model.poles import Poles
from jaxslra.model.problem import Problem
from jaxslra.model.weights import Weights


class Delay(NamedTuple):
    """A delay in samples, and the range that a descent may move it in."""

    value: jax.Array
    low: jax.Array
    high: jax.Array

    @property
    def cell(self) -> jax.Array:
        """The whole number at which the delay's cell starts. The cell lies in the range."""
        return jnp.minimum(jnp.floor(self.value), jnp.ceil(self.high) - 1)


@record
class DelayedBasis(ResponseBasis):
    """A response whose shift ends in the change of the delay."""

    modes: CascadeBasis
    delay: Delay

    def model(self, at: Coefficients, held: jax.Array, problem: Problem) -> ResponseModel:
        source, value = expect(problem.observation, DelayedInput), self.delay.value
        return replace(
            super().model(at._replace(shift=at.shift[:-1]), held, problem),
            delay=value + at.shift[-1].real,
            delay_is_free=(value > source.delay) & (value < source.longest_delay),
        )

    def signal(self, at: Coefficients, problem: Problem) -> jax.Array:
        source, delay = expect(problem.observation, Input), self.delay.value + at.shift[-1].real
        drive, _ = source.delayed(delay, self.delay.cell)
        return self.output(at._replace(shift=at.shift[:-1]), drive, problem)


@record
class DelayedChart(ModalChart[tuple[Poles, Delay]]):
    """The poles' chart, and then a coordinate that counts samples of delay."""

    of_poles: PoleChart[CascadeBasis]
    delay: Delay

    @property
    def modes(self) -> CascadeBasis:
        return self.of_poles.basis

    @property
    def held(self) -> jax.Array:
        return self.of_poles.held

    @property
    def directions(self) -> jax.Array:
        own = self.of_poles.directions
        if own.ndim == 1:
            return jnp.append(own, 1)
        return jnp.pad(own, (0, 1)).at[-1, -1].set(1)

    def shift(self, theta: jax.Array, problem: Problem | None = None) -> jax.Array:
        change = theta[-1]
        if problem is not None:
            source = expect(problem.observation, DelayedInput)
            low, high = source.delay, source.longest_delay
            change += bound_change(low, high, self.delay.value == low, self.delay.value == high)
        return jnp.append(self.of_poles.shift(theta[:-1], problem), change)

    def curvature(self, negative_gradient: jax.Array) -> Constraint:
        own = self.of_poles.curvature(negative_gradient[:-1])
        if own is None:
            unlimited = jnp.full(self.of_poles.directions.shape[-1], np.inf)
            own = Constraint(jnp.zeros(2 * unlimited.shape), -unlimited, unlimited)
        value, low, high = self.delay
        lower, upper = jnp.append(own.lower, low - value), jnp.append(own.upper, high - value)
        return Constraint(jnp.pad(own.curvature, (0, 1)), lower, upper)

    def moved(self, theta: jax.Array) -> tuple[Poles, Delay]:
        value = stepped(self.delay.value, theta[-1], 1.0, self.delay.low, self.delay.high)
        return self.of_poles.moved(theta[:-1]), self.delay._replace(value=value)


@record
class DelayedChannel(Channel[DelayedBasis, tuple[CascadeColumns, Delay]]):
    """A channel with its own inputs, which each trial delays anew."""

    x: jax.Array
    weights: Weights
    source: Input

    def columns(self, basis: DelayedBasis, problem: Problem) -> tuple[CascadeColumns, Delay]:
        return basis.modes.columns(problem), basis.delay

    def project(self, columns: tuple[CascadeColumns, Delay]) -> DenseProjection:
        (modes, delay), source = columns, self.source
        drive, slope = source.delayed(delay.value, delay.cell)
        own = _DelayedColumns(ResponseColumns.of(source, drive, modes), slope)
        return DenseProjection.of(self.x, self.weights, own)


class _DelayedColumns(NamedTuple):
    columns: ResponseColumns
    slope: Drive  # of the inputs, in the delay

    @property
    def values(self) -> jax.Array:
        return self.columns.values

    def derivatives(self, amplitudes: jax.Array, weighted: jax.Array) -> Derivatives:
        """The output is linear in the input, so its slope is the output for the input's slope."""
        source, modes = self.columns.source, self.columns.modes
        terms = self.columns.of_terms(amplitudes, weighted)
        slopes, mixed, second_order = self.columns.of_output(terms)
        slots, inputs = len(modes.values), source.inputs
        is_driven = np.repeat(
            [True, False, True, False],
            [inputs * slots, source.transient * slots, source.feedthrough * inputs, source.offset],
        )
        moved = is_driven[:, None] * ResponseColumns.of(source, self.slope, modes).values
        with_poles = driven(source, self.slope, modes, terms.slopes[:inputs]).sum(axis=0) @ weighted
        return Derivatives(
            slopes=jnp.vstack([slopes, amplitudes @ moved]),
            mixed=jnp.vstack([mixed, moved @ weighted]),
            second_order=jnp.pad(jnp.vstack([second_order, with_poles]), [(0, 0), (0, 1)]),
        )
