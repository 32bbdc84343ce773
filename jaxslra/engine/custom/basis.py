"""The `Basis` of the user's columns. A shift δ moves their parameters."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.arrays import from_real, to_real
from jaxslra.backend.axes import expect, record
from jaxslra.backend.linalg import abs2
from jaxslra.backend.precision import TINY, power_of_two_below
from jaxslra.engine.channels import Channel, DenseProjection
from jaxslra.engine.charts import stepped
from jaxslra.engine.constraints import bound_change
from jaxslra.engine.custom.amplitudes import gram_matrices, positive_columns
from jaxslra.engine.custom.function import Custom, Form
from jaxslra.engine.local_model import Constraint
from jaxslra.engine.protocol import Basis, Chart, Coefficients, Derivatives
from jaxslra.engine.tuning import CUSTOM
from jaxslra.model.fitted import ColumnModel
from jaxslra.model.problem import Problem
from jaxslra.model.weights import Weights


class Geometry(NamedTuple):
    """The span of the columns at one point, over all samples that any channel observes."""

    sizes: jax.Array  # about the columns' norms
    independent: jax.Array  # whether each column lies outside the span of those before it
    # For each parameter, the fastest that a column turns out of the span, in radians for each unit.
    speeds: jax.Array

    @classmethod
    def of(cls, form: Form, columns: jax.Array, slopes: jax.Array, problem: Problem) -> "Geometry":
        """From Z and from its derivative in some of the parameters."""
        root = jnp.sqrt(problem.envelope.mean(axis=0, dtype=float))
        sizes = power_of_two_below(abs(columns * root[None]).max(axis=1))
        scale = root[None] / sizes[:, None]
        columns, slopes = columns * scale, slopes * scale[None]
        if form.real_amplitudes:
            columns, slopes = to_real(columns), to_real(slopes)
        norms = jnp.sqrt(abs2(columns).sum(axis=1))
        # The ridge keeps rounding in a dependent column from spoiling the later ones.
        ridge = jnp.diag(CUSTOM.dependent**1.5 * norms + TINY)
        span, upper = jnp.linalg.qr(jnp.concatenate([columns.T, ridge]))
        independent = abs(jnp.diag(upper)) > CUSTOM.dependent * norms + 2 * TINY
        span = span[: columns.shape[1]] * independent[None]
        across = abs2(slopes - (slopes @ span.conj()) @ span.T).sum(axis=2)
        across = jnp.where(across > CUSTOM.dependent**2 * abs2(slopes).sum(axis=2), across, 0)
        speeds = jnp.sqrt(across) / jnp.where(norms > 0, norms, np.inf)[None]
        return cls(sizes, independent, speeds.max(axis=1))


@record
class CustomBasis(Basis[ColumnModel], Chart[jax.Array]):
    """The columns Z(p + units·δ)/sizes. It is its own `Chart`, in which θ is δ."""

    parameters: jax.Array
    units: jax.Array  # zero for a parameter that has no effect
    sizes: jax.Array
    used: jax.Array  # (channels, columns): false for an amplitude that is held at zero
    low: jax.Array
    high: jax.Array

    @classmethod
    def of(cls, form: Form, parameters: jax.Array, problem: Problem) -> "CustomBasis":
        columns = form.function(parameters)
        geometry = Geometry.of(form, columns, form.function.slopes(parameters), problem)
        used = jnp.broadcast_to(geometry.independent, (len(problem.x), len(columns)))
        if form.nonnegative:
            scaled = columns / geometry.sizes[:, None]
            used = positive_columns(gram_matrices(problem, scaled[None], real_amplitudes=True)).T
        # Where a column barely turns, as in a flat tail, a parameter's own size is the better unit.
        size = jnp.maximum(abs(parameters), abs(expect(problem.observation, Custom).start))
        extent = jnp.minimum(
            form.high - form.low, CUSTOM.longest_unit * jnp.where(size > 0, size, np.inf)
        )
        units = jnp.where(geometry.speeds == 0, 0, jnp.minimum(1 / geometry.speeds, extent))
        return cls(parameters, units, geometry.sizes, used, form.low, form.high)

    @property
    def held(self) -> jax.Array:
        return (self.parameters <= self.low) | (self.parameters >= self.high)

    @property
    def directions(self) -> jax.Array:
        return jnp.where(self.units > 0, 1.0, 0.0)

    def shift(self, theta: jax.Array, problem: Problem | None = None) -> jax.Array:
        return self.directions * theta

    def curvature(self, negative_gradient: jax.Array) -> Constraint:
        lower, upper = (
            jnp.where(self.units > 0, (limit - self.parameters) / self.units, 0)
            for limit in (self.low, self.high)
        )
        return Constraint(jnp.zeros(2 * lower.shape), lower, upper)

    def moved(self, theta: jax.Array) -> jax.Array:
        return stepped(self.parameters, theta, self.units, self.low, self.high)

    def model(self, at: Coefficients, held: jax.Array, problem: Problem) -> ColumnModel:
        amplitudes = self._amplitudes(at, problem)
        is_free = (amplitudes != 0) | (not _form(problem).nonnegative)
        return ColumnModel(self._parameters(at, problem), held, amplitudes, is_free)

    def signal(self, at: Coefficients, problem: Problem) -> jax.Array:
        columns = _form(problem).function(self._parameters(at, problem))
        # After a breakdown the sizes are zero, and the columns may not be numbers.
        columns = jnp.where(self.sizes[:, None] > 0, columns, 0)
        return (self._amplitudes(at, problem) @ columns).astype(problem.x.dtype)

    def _parameters(self, at: Coefficients, problem: Problem) -> jax.Array:
        low, high = _form(problem).low, _form(problem).high
        following = bound_change(low, high, self.parameters == low, self.parameters == high)
        return self.parameters + self.units * at.shift + following

    def _amplitudes(self, at: Coefficients, problem: Problem) -> jax.Array:
        amplitudes = from_real(at.amplitudes, _form(problem).real_amplitudes)
        return jnp.where(self.used, amplitudes, 0) / jnp.where(self.sizes > 0, self.sizes, 1)[None]


class CustomColumns(NamedTuple):
    """`Columns` for the channels, of which each may hold other amplitudes at zero."""

    form: Form
    basis: CustomBasis
    values: jax.Array
    slopes: jax.Array  # ∂Z/∂p, unscaled, since it is large

    @classmethod
    def of(cls, basis: CustomBasis, problem: Problem) -> "CustomColumns":
        form = _form(problem)
        values = form.function(basis.parameters).astype(problem.x.dtype) / basis.sizes[:, None]
        return cls(form, basis, values, form.function.slopes(basis.parameters))

    def of_channel(self, channel: jax.Array) -> "CustomColumns":
        used = self.basis.used[channel]
        return self._replace(
            basis=replace(self.basis, used=used), values=self.values * used[:, None]
        )

    def derivatives(self, amplitudes: jax.Array, weighted: jax.Array) -> Derivatives:
        basis = self.basis
        scale, units = basis.used / basis.sizes, basis.units[:, None]

        def against_residual(shift: jax.Array) -> jax.Array:
            columns = self.form.function(basis.parameters + basis.units * shift)
            return jnp.sum(((amplitudes * scale) @ columns * weighted).real)

        return Derivatives(
            slopes=units * jnp.sum(self.slopes * (amplitudes * scale)[None, :, None], axis=1),
            mixed=units * scale[None] * (self.slopes @ weighted),
            second_order=jax.hessian(against_residual)(jnp.zeros_like(basis.units)) / 2,
        )


@record
class CustomChannel(Channel[CustomBasis, CustomColumns]):
    """A `Channel` that knows its number, and so which of its amplitudes are held."""

    x: jax.Array
    weights: Weights
    number: jax.Array

    def columns(self, basis: CustomBasis, problem: Problem) -> CustomColumns:
        return CustomColumns.of(basis, problem)

    def project(self, columns: CustomColumns) -> DenseProjection:
        own, real_amplitudes = columns.of_channel(self.number), columns.form.real_amplitudes
        return DenseProjection.of(self.x, self.weights, own, real_amplitudes)


def _form(problem: Problem) -> Form:
    return expect(problem.observation, Custom).form
