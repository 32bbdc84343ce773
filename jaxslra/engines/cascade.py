"""The cascade engine: the local model of the cost in the coordinates of all-pass chains.

It stays accurate where poles meet, as in a trend. docs/engine.md has the derivation, and the
symbols used here.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxslra.backend.arrays import to_real
from jaxslra.backend.control import over_channels
from jaxslra.backend.linalg import adjoint, invert_triangle, orthonormal
from jaxslra.engines import written_out
from jaxslra.engines.all_pass import AllPassBasis, all_pass_basis
from jaxslra.engines.cascade_minimum import CascadeMinimum, with_missing_ends
from jaxslra.engines.channels import (
    BlockObservation,
    CompressedChannel,
    DenseObservation,
    Observation,
    compresses,
)
from jaxslra.engines.charts import Chart, chart_at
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
from jaxslra.model.poles import UNUSED, Poles
from jaxslra.model.problem import Problem
from jaxslra.model.weights import Diagonal

# An amplitude this many times less certain than another is not determined by the data. The ridge
# of `factorise` begins to hold it at 1e14.
UNDETERMINED = 1e10


class CascadePoint(NamedTuple):
    """The cascade's `Point`."""

    model: LocalModel
    chart: Chart
    jac_parallel: jax.Array  # of each channel's `Reduced`
    amplitudes: Amplitudes
    signal: Tables | jax.Array  # a long one is not written out until it is needed
    determined: jax.Array

    @property
    def poles(self) -> Poles:
        return self.chart.chains.outward_poles

    def moved(self, step: jax.Array) -> Poles:
        return self.chart.moved(step)


class CascadeEngine(NamedTuple):
    """The cascade's `Engine`."""

    problem: Problem
    channels: Observation  # along axis 0
    energy: jax.Array

    @classmethod
    def of(cls, problem: Problem) -> "CascadeEngine":
        grid = Grid(problem.n, problem.window)
        energy = problem.cost(jnp.zeros_like(problem.x))
        if not (
            isinstance(problem.weights, Diagonal) and compresses(grid, problem.config.max_rank)
        ):
            return cls(problem, DenseObservation(problem.x, problem.weights), energy)
        blocks = over_channels(
            lambda x, weights: BlockObservation.of(x, weights, grid), problem.x, problem.weights
        )
        return cls(problem, blocks, energy)

    @property
    def grid(self) -> Grid:
        return Grid(self.problem.n, self.problem.window)

    @jax.jit
    def evaluate(self, poles: Poles) -> CascadePoint:
        grid = self.grid
        chains = all_pass_basis(poles, grid.window.length, self.problem.real)
        reduce: Callable[..., Any] = (
            _reduce_blocks if isinstance(self.channels, BlockObservation) else _reduce_dense
        )
        channels, amplitudes, signal = reduce(chains, grid, self.channels)
        chart = chart_at(chains, self.problem)
        curvature = chart.curvature(channels.downhill.sum(0))
        return CascadePoint(
            model=combine(channels, chart.directions, curvature),
            chart=chart,
            jac_parallel=channels.jac_parallel,
            amplitudes=amplitudes,
            signal=signal,
            determined=determined(chains.role != UNUSED, amplitudes),
        )

    def signal(self, point: CascadePoint) -> jax.Array:
        return point.signal.series(self.grid) if isinstance(point.signal, Tables) else point.signal

    def whole_signal(self, point: CascadePoint) -> jax.Array:
        minimum = self.minimum(point, jnp.eye(len(point.model.downhill)))
        system = minimum.state_space(minimum.parameters, self.problem)
        return with_missing_ends(self.signal(point), system, self.problem)

    def removal_costs(self, point: CascadePoint) -> jax.Array:
        return removal_costs(point.chart.chains, point.amplitudes)

    def minimum(self, point: CascadePoint, inverse_hessian_root: jax.Array) -> CascadeMinimum:
        theta = jnp.zeros(len(inverse_hessian_root))
        return CascadeMinimum(
            parameters=Parameters(theta, to_real(point.amplitudes.values)),
            chart=point.chart,
            directions=point.chart.directions,
            amplitudes=point.amplitudes,
            jac_parallel=point.jac_parallel,
            inverse_hessian_root=inverse_hessian_root,
        )


def determined(used: jax.Array, amplitudes: Amplitudes) -> jax.Array:
    """False if the observed samples barely see a mode, so that the ridge may be holding it."""
    sizes = jnp.where(used[None, :, None], jnp.abs(amplitudes.whitener), 0)
    least = jnp.where(used[None], jnp.linalg.diagonal(sizes), jnp.inf).min(axis=1)
    return ~jnp.any(sizes.max(axis=(1, 2)) > UNDETERMINED * least)


def _reduce_dense(
    chains: AllPassBasis, grid: Grid, channels: DenseObservation
) -> tuple[Reduced, Amplitudes, jax.Array]:
    basis = written_out.basis_columns(chains, grid.window, grid.n)
    reduced, amplitudes = over_channels(
        lambda channel: eliminate(written_out.expand(chains, basis, grid.window, channel)), channels
    )
    return (
        reduced,
        amplitudes,
        amplitudes.values @ written_out.at_samples(chains, grid.window, basis),
    )


def _reduce_blocks(
    chains: AllPassBasis, grid: Grid, channels: BlockObservation
) -> tuple[Reduced, Amplitudes, Tables]:
    basis, block_basis = _bases(chains, grid)
    reduced, amplitudes = over_channels(
        lambda channel: _reduce(chains, basis, grid, channel.in_basis(block_basis, grid)), channels
    )
    return reduced, amplitudes, basis.combined(amplitudes.values)


def _bases(chains: AllPassBasis, grid: Grid) -> tuple[Tables, jax.Array]:
    """The tables of Z, and orthonormal columns whose first kr span Z(aᵏ) within a block.

    Three powers hold the signal and its first and second derivatives, whatever the amplitudes.
    """
    a, b, r = chains.matrix, chains.b, len(chains.b)
    link, zero = chains.coupling(chains.c), jnp.zeros_like(a)
    matrix = jnp.block([[a, zero, zero], [link, a, zero], [zero, link, a]])
    rows = jnp.eye(len(matrix), dtype=a.dtype)[:r]
    column = jnp.pad(b, (0, len(matrix) - r))[None]
    outer, inner = tabulate(grid, matrix, rows, column, jnp.tile(chains.backward, 3))
    return Tables(outer[:, :, :r], inner[:, :, :r]), orthonormal(inner[:, 0])


def _reduce(
    chains: AllPassBasis, basis: Tables, grid: Grid, channel: CompressedChannel
) -> tuple[Reduced, Amplitudes]:
    """Solve for one channel's amplitudes, and expand its cost around them."""
    outer, inner = basis.outer, basis.inner[:, 0]
    whitener = invert_triangle(factorise(channel.rows(outer, inner), len(chains.b)))
    moments = jnp.tensordot(outer, channel.correlate(inner, None)[1], 2).conj()
    amplitudes = whitener @ (adjoint(whitener) @ moments)
    signal = basis.combined(amplitudes[None])
    return eliminate(_expand(chains, amplitudes, signal, grid, channel))


def derivative_tables(chains: AllPassBasis, amplitudes: jax.Array, grid: Grid) -> Tables:
    """All derivatives of the signal are blocks of the powers of one block-triangular matrix.

    Its states are ordered (Z, F, a transposed chain). Started from b in Z's place it gives the
    columns [Z F]. Started from the identity in the third place it gives ∂²s/∂δ∂q and ∂²s/∂δ∂δ.
    """
    a, b, r = chains.matrix, chains.b, len(chains.b)
    zero, identity = jnp.zeros_like(a), jnp.eye(3 * r, dtype=a.dtype)
    feed_signal, feed_basis = chains.coupling(amplitudes), chains.coupling(b)
    matrix = jnp.block([[a, zero, feed_basis], [feed_signal, a, zero], [zero, zero, a.T]])
    columns = jnp.vstack([jnp.pad(b, (0, 2 * r)), identity[2 * r :]])
    return tabulate(grid, matrix, identity[: 2 * r], columns, jnp.tile(chains.backward, 3))


def _expand(
    chains: AllPassBasis,
    amplitudes: jax.Array,
    signal: Tables,
    grid: Grid,
    channel: CompressedChannel,
) -> Expansion:
    """The cost to second order around these amplitudes."""
    r = len(chains.b)
    outer, inner = derivative_tables(chains, amplitudes, grid)
    cost, by_block = channel.correlate(inner.reshape(len(inner), -1), signal)
    sums = jnp.einsum("kjs,jcs->kc", outer, by_block.reshape(-1, *inner.shape[1:]))
    return Expansion(
        amplitudes=amplitudes,
        cost=cost,
        factor=factorise(channel.rows(outer[:, :, : 2 * r], inner[:, 0, : 2 * r]), r),
        moments=sums[:, 0].conj(),
        mixed=sums[:r, 1:],
        second_order=sums[r:, 1:],
    )
