"""The engine for a known input: the cascade's basis, observed through a convolution.

The chains span the lags of the impulse response that reach an observed sample, so an unstable
trial pole runs backward from the last of them and nothing overflows. A channel's amplitudes are
those of the impulse response, and then any of: the transient's, the feedthrough and the offset.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxslra.backend.arrays import to_real
from jaxslra.backend.batching import any_in_batch
from jaxslra.backend.control import cond, over_channels
from jaxslra.backend.convolution import convolve, correlate
from jaxslra.backend.linalg import abs2, adjoint, invert_triangle
from jaxslra.engines.all_pass import AllPassBasis, all_pass_basis
from jaxslra.engines.cascade import derivative_tables, determined
from jaxslra.engines.cascade_minimum import CascadeMinimum, signal
from jaxslra.engines.charts import Chart, chart_at
from jaxslra.engines.extrapolation import extrapolate
from jaxslra.engines.local_model import (
    Amplitudes,
    Expansion,
    LocalModel,
    Reduced,
    combine,
    eliminate,
    factorise,
)
from jaxslra.engines.protocol import Parameters
from jaxslra.engines.removal import removal_costs
from jaxslra.engines.tables import Grid, Tables, tabulate
from jaxslra.model.observation import Input
from jaxslra.model.poles import UNUSED, Poles
from jaxslra.model.problem import Problem, Window
from jaxslra.model.state_space import StateSpace
from jaxslra.model.weights import Weights

# An FFT errs by ε times the norm of the impulse response. A mode that the input barely reaches can
# make that norm so large that rounding would decide the cost. The input has norm about one.
LARGEST_GAIN = 1e7


class ResponsePoint(NamedTuple):
    """The `Point` for a known input."""

    model: LocalModel
    chart: Chart
    jac_parallel: jax.Array  # of each channel's `Reduced`
    amplitudes: Amplitudes
    signal: jax.Array  # up to the last observed sample
    determined: jax.Array

    @property
    def poles(self) -> Poles:
        return self.chart.chains.outward_poles

    def moved(self, step: jax.Array) -> Poles:
        return self.chart.moved(step)


class ResponseMinimum(NamedTuple):
    """The `Minimum` for a known input: the cascade's over the lags, with more amplitudes."""

    cascade: CascadeMinimum

    @property
    def parameters(self) -> Parameters:
        return self.cascade.parameters

    def state_space(self, parameters: Parameters, problem: Problem) -> StateSpace:
        """The impulse response, with the amplitudes of all terms as `Input.terms` lays them out."""
        source = problem.source
        system = self.cascade.state_space(parameters, _over_lags(problem))
        return system._replace(
            amplitudes=source.terms(system.amplitudes, len(system.b)),
            first=system.first + source.delay,
            last=system.last + source.delay,
        )

    def signal(self, parameters: Parameters, problem: Problem) -> jax.Array:
        source, lags = problem.source, _over_lags(problem)
        system = self.cascade.state_space(parameters, lags)
        r, channels = len(system.b), len(problem.x)
        modal, plain = jnp.split(system.amplitudes, [source.modal_terms * r], axis=1)
        system = system._replace(amplitudes=modal.reshape(-1, r))

        def observed(series: jax.Array) -> jax.Array:
            series = series.reshape(channels, -1, problem.n)
            return convolve(series[:, 0], source.delayed) + series[:, 1:].sum(axis=1)

        inside = observed(signal(system, Grid(problem.n, lags.window)))
        inside += jnp.sum(plain[:, :, None] * source.plain_columns(), axis=1)
        index, end = jnp.arange(problem.n)[None], problem.window.first + problem.window.length

        def continued() -> jax.Array:
            # Later lags can be huge, so the rounding of their FFT is kept from observed samples.
            reaches = index < lags.window.length + problem.length - end
            later = observed(jnp.where(reaches, extrapolate(system, problem.n), 0))
            return inside + jnp.where(index >= end, later, 0)

        return cond(any_in_batch(end < problem.length), continued, lambda: inside, like=problem.x)

    def signal_change(self, at: Parameters, change: Parameters, problem: Problem) -> jax.Array:
        return jax.jvp(lambda parameters: self.signal(parameters, problem), (at,), (change,))[1]

    def solve(self, right_side: Parameters) -> Parameters:
        return self.cascade.solve(right_side)


class ResponseEngine(NamedTuple):
    """The `Engine` for a known input."""

    problem: Problem
    lags: Window
    energy: jax.Array

    @classmethod
    def of(cls, problem: Problem) -> "ResponseEngine":
        return cls(problem, _over_lags(problem).window, problem.cost(jnp.zeros_like(problem.x)))

    @jax.jit
    def evaluate(self, poles: Poles) -> ResponsePoint:
        problem, grid = self.problem, Grid(self.problem.n, self.lags)
        chains = all_pass_basis(poles, self.lags.length, problem.real)
        basis = chain_states(chains, grid)

        def reduce(x: jax.Array, weights: Weights, values: jax.Array) -> tuple:
            source = dataclasses.replace(problem.source, values=values)
            return _reduce(chains, grid, basis, x, weights, source)

        channels, amplitudes, fitted = over_channels(
            reduce, problem.x, problem.weights, problem.source.values
        )
        chart = chart_at(chains, problem)
        curvature = chart.curvature(channels.downhill.sum(0))
        used = jnp.tile(chains.role != UNUSED, problem.source.modal_terms)
        used = jnp.pad(used, (0, amplitudes.values.shape[1] - len(used)), constant_values=True)
        modest = abs2(amplitudes.values).sum() <= LARGEST_GAIN**2 * abs2(problem.x).sum()
        return ResponsePoint(
            model=combine(channels, chart.directions, curvature),
            chart=chart,
            jac_parallel=channels.jac_parallel,
            amplitudes=amplitudes,
            signal=fitted,
            determined=determined(used, amplitudes) & modest,
        )

    def signal(self, point: ResponsePoint) -> jax.Array:
        return point.signal

    def whole_signal(self, point: ResponsePoint) -> jax.Array:
        minimum = self.minimum(point, jnp.eye(len(point.model.downhill)))
        return minimum.signal(minimum.parameters, self.problem)

    def removal_costs(self, point: ResponsePoint) -> jax.Array:
        """A transient counts as one more channel, which ignores that the two are correlated."""
        chains = point.chart.chains
        r, terms = len(chains.b), self.problem.source.modal_terms
        modal = jax.tree.map(
            lambda leaf: leaf[:, : terms * r].reshape(-1, r, *leaf.shape[2:]), point.amplitudes
        )
        return removal_costs(chains, modal)

    def minimum(self, point: ResponsePoint, inverse_hessian_root: jax.Array) -> ResponseMinimum:
        theta = jnp.zeros(len(inverse_hessian_root))
        cascade = CascadeMinimum(
            parameters=Parameters(theta, to_real(point.amplitudes.values)),
            chart=point.chart,
            directions=point.chart.directions,
            amplitudes=point.amplitudes,
            jac_parallel=point.jac_parallel,
            inverse_hessian_root=inverse_hessian_root,
        )
        return ResponseMinimum(cascade)


def chain_states(chains: AllPassBasis, grid: Grid) -> jax.Array:
    """The basis Z written out: (slots, n)."""
    rows = jnp.eye(len(chains.b), dtype=chains.matrix.dtype)
    return tabulate(grid, chains.matrix, rows, chains.b[None], chains.backward).series(grid)


def linear_columns(basis: jax.Array, source: Input) -> jax.Array:
    """A row for each amplitude of the channel whose input is `source`."""
    transient = [basis] if source.transient else []
    return jnp.concatenate([convolve(basis, source.delayed), *transient, source.plain_columns()])


def _over_lags(problem: Problem) -> Problem:
    """The problem with the lags of its impulse response as its window."""
    return dataclasses.replace(problem, window=Window(jnp.zeros((), int), problem.span))


def _reduce(
    chains: AllPassBasis,
    grid: Grid,
    basis: jax.Array,
    x: jax.Array,
    weights: Weights,
    source: Input,
) -> tuple[Reduced, Amplitudes, jax.Array]:
    """Solve for one channel's amplitudes, and expand its cost around them. Also its signal."""
    r, columns = len(basis), linear_columns(basis, source)
    white_columns = weights.whiten(columns)
    whitener = invert_triangle(factorise(white_columns.T, len(columns)))
    amplitudes = whitener @ (adjoint(whitener) @ (columns.conj() @ weights.apply(x)))
    fitted = amplitudes @ columns
    weighted = weights.apply(x - fitted)

    # The adjoint of the convolution takes the residual to the lags, where the tables meet it.
    derivatives, sums = _derivatives(
        chains, grid, amplitudes[:r], correlate(weighted, source.delayed)
    )
    derivatives, mixed, second_order = convolve(derivatives, source.delayed), sums[:r], sums[r:]
    if source.transient:
        free, sums = _derivatives(chains, grid, amplitudes[r : 2 * r], weighted)
        derivatives, second_order = derivatives + free, second_order + sums[r:]
        mixed = jnp.hstack([mixed, sums[:r]])
    rows = jnp.concatenate([white_columns, weights.whiten(derivatives)])
    expansion = Expansion(
        amplitudes=amplitudes,
        cost=jnp.vdot(weighted, x - fitted).real,
        factor=factorise(rows.T, len(columns)),
        moments=jnp.concatenate([columns.conj() @ weighted, derivatives.conj() @ weighted]),
        mixed=jnp.pad(mixed, [(0, 0), (0, len(columns) - mixed.shape[1])]),
        second_order=second_order,
    )
    return *eliminate(expansion), fitted


def _derivatives(
    chains: AllPassBasis, grid: Grid, amplitudes: jax.Array, weighted: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The columns F of the series with these amplitudes, and its Y above its U."""
    r = len(amplitudes)
    outer, inner = derivative_tables(chains, amplitudes, grid)
    by_block = jnp.tensordot(grid.cut(weighted.conj()), inner[:, 1:], 1)
    derivatives = Tables(outer[r:, :, : 2 * r], inner[:, :1, : 2 * r]).series(grid)
    return derivatives, jnp.einsum("kjs,jcs->kc", outer, by_block)
