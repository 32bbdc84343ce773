"""The engine for uneven times: the columns of `clusters.py`, written out at the samples.

The chart and the expansion are those of the cascade, with each cluster in the place of a chain and
exp(t·A) in the place of Aⁿ. docs/engine.md has the symbols.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxslra.backend.arrays import from_real, to_real
from jaxslra.backend.control import fori_loop, over_channels
from jaxslra.backend.linalg import adjoint, invert_triangle, product
from jaxslra.engines.cascade import determined
from jaxslra.engines.cluster_charts import ClusterChart, cluster_chart
from jaxslra.engines.clusters import Clusters, Extent, Waves, clusters_of
from jaxslra.engines.constraints import fixed_changes
from jaxslra.engines.hessian import HessianFactors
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
from jaxslra.engines.removal import constraint_costs
from jaxslra.model.poles import UNUSED, Poles
from jaxslra.model.problem import Problem
from jaxslra.model.state_space import StateSpace
from jaxslra.model.weights import Weights

# Results count a mode from the last sample if it grows by more than this exponent over the span.
BACKWARD_GROWTH = 4.0


class ContinuousPoint(NamedTuple):
    """The `Point` for uneven times."""

    model: LocalModel
    chart: ClusterChart
    jac_parallel: jax.Array  # of each channel's `Reduced`
    amplitudes: Amplitudes
    signal: jax.Array  # within the window
    determined: jax.Array

    @property
    def poles(self) -> Poles:
        return self.chart.clusters.poles

    def moved(self, step: jax.Array) -> Poles:
        return self.chart.moved(step)


class ContinuousMinimum(NamedTuple):
    """The `Minimum` for uneven times. The clusters' centres, origins and rates are frozen."""

    parameters: Parameters
    chart: ClusterChart
    extent: Extent
    hessian: HessianFactors

    def state_space(self, parameters: Parameters, problem: Problem) -> StateSpace:
        clusters, start, end = self._clusters(problem), self.extent.start, self.extent.end
        delta, amplitudes = self._unpack(parameters, problem)
        backward = clusters.centre.real * (end - start) > BACKWARD_GROWTH
        # The amplitudes move from each cluster's origin to its end, by the transposed system.
        waves = clusters.waves(jnp.where(backward, end, start)[:, None])
        transposed = clusters._replace(turn=clusters.turn.T)
        matrix = (clusters.matrix + clusters.coupling(delta)).T
        at_end = jax.vmap(lambda q: transposed.states(matrix, q, waves)[:, 0])(amplitudes)
        inverted = -clusters.exponents.conj() if clusters.real else -clusters.exponents
        used = clusters.role != UNUSED
        return StateSpace(
            matrix=jnp.where(backward, -1, 1)[:, None] * clusters.generator(delta),
            b=clusters.b,
            amplitudes=at_end,
            poles=used * jnp.exp(jnp.where(backward, inverted, clusters.exponents)),
            backward=backward,
            role=clusters.role,
            held=self.chart.held,
            first=start,
            last=end,
        )

    def signal(self, parameters: Parameters, problem: Problem) -> jax.Array:
        clusters = self._clusters(problem)
        delta, amplitudes = self._unpack(parameters, problem)
        waves = clusters.waves(problem.times.ticks)
        matrix = clusters.matrix + clusters.coupling(delta)
        return amplitudes @ clusters.states(matrix, clusters.b, waves)

    def signal_change(self, at: Parameters, change: Parameters, problem: Problem) -> jax.Array:
        return jax.jvp(lambda parameters: self.signal(parameters, problem), (at,), (change,))[1]

    def solve(self, right_side: Parameters) -> Parameters:
        return self.hessian.solve(right_side)

    def _clusters(self, problem: Problem) -> Clusters:
        """The clusters, as a function of the fixed poles."""
        clusters = self.chart.clusters
        if not len(problem.fixed):
            return clusters
        changes = fixed_changes(clusters.poles, problem) * jnp.exp(-clusters.exponents)
        return clusters.with_fixed(jnp.log1p(changes))

    def _unpack(self, parameters: Parameters, problem: Problem) -> tuple[jax.Array, jax.Array]:
        """The shift δ and the amplitudes q."""
        amplitudes = from_real(parameters.amplitudes, self.chart.clusters.real)
        return self.chart.shift(parameters.theta, problem), amplitudes


class ContinuousEngine(NamedTuple):
    """The `Engine` for uneven times."""

    problem: Problem
    extent: Extent
    energy: jax.Array

    @classmethod
    def of(cls, problem: Problem) -> "ContinuousEngine":
        return cls(problem, Extent.of(problem), problem.cost(jnp.zeros_like(problem.x)))

    @jax.jit
    def evaluate(self, poles: Poles) -> ContinuousPoint:
        problem, extent = self.problem, self.extent
        clusters = clusters_of(poles, extent, problem.real)
        # Outside the window nothing is observed, and a fast mode would be huge.
        times = jnp.clip(problem.times.ticks, extent.start, extent.end)
        waves = clusters.waves(times)
        basis = clusters.states(clusters.matrix, clusters.b, waves, clusters.terms)
        channels, amplitudes = over_channels(
            lambda x, weights: _reduce(clusters, waves, basis, x, weights),
            problem.x,
            problem.weights,
        )
        downhill = channels.downhill.sum(0)
        chart = cluster_chart(clusters, extent, problem, downhill)
        return ContinuousPoint(
            model=combine(channels, chart.directions, chart.curvature(downhill)),
            chart=chart,
            jac_parallel=channels.jac_parallel,
            amplitudes=amplitudes,
            signal=amplitudes.values @ basis,
            determined=determined(clusters.role != UNUSED, amplitudes),
        )

    def signal(self, point: ContinuousPoint) -> jax.Array:
        return point.signal

    def whole_signal(self, point: ContinuousPoint) -> jax.Array:
        minimum = self.minimum(point, jnp.eye(len(point.model.downhill)))
        return minimum.signal(minimum.parameters, self.problem)

    def removal_costs(self, point: ContinuousPoint) -> jax.Array:
        clusters = point.chart.clusters
        vectors = clusters.eigenvectors()
        return constraint_costs(vectors, clusters.exponents, point.amplitudes, clusters.real)

    def minimum(self, point: ContinuousPoint, inverse_hessian_root: jax.Array) -> ContinuousMinimum:
        theta = jnp.zeros(len(inverse_hessian_root))
        return ContinuousMinimum(
            parameters=Parameters(theta, to_real(point.amplitudes.values)),
            chart=point.chart,
            extent=self.extent,
            hessian=HessianFactors(
                amplitudes=point.amplitudes,
                jac_parallel=point.jac_parallel,
                directions=point.chart.directions,
                inverse_root=inverse_hessian_root,
            ),
        )


def _reduce(
    clusters: Clusters, waves: Waves, basis: jax.Array, x: jax.Array, weights: Weights
) -> tuple[Reduced, Amplitudes]:
    """Solve for one channel's amplitudes, and expand its cost around them."""
    r, white_basis = len(basis), weights.whiten(basis)
    whitener = invert_triangle(factorise(white_basis.T, r))
    moments = basis.conj() @ weights.apply(x)
    amplitudes = whitener @ (adjoint(whitener) @ moments)
    residual = x - amplitudes @ basis
    weighted = weights.apply(residual).conj()
    derivatives, sums = _derivatives(clusters, waves, amplitudes, weighted)
    expansion = Expansion(
        amplitudes=amplitudes,
        cost=(weighted @ residual).real,
        factor=factorise(jnp.concatenate([white_basis, weights.whiten(derivatives)]).T, r),
        moments=sums[:, 0].conj(),
        mixed=sums[:r, 1:],
        second_order=sums[r:, 1:],
    )
    return eliminate(expansion)


class _Series(NamedTuple):
    """The power series in u, up to one of its terms."""

    term: jax.Array  # Mᵏ/k! on the starting columns
    power: jax.Array  # uᵏ
    derivatives: jax.Array
    sums: jax.Array


def _derivatives(
    clusters: Clusters, waves: Waves, amplitudes: jax.Array, weighted: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The columns F, and the sums of `weighted` against [Z F] and their second derivatives.

    As in the cascade, all are blocks of the exponential of one block-triangular matrix M.
    """
    a, b, r = clusters.matrix, clusters.b, len(clusters.b)
    # A transpose conjugates the clusters that are held as parts, and these signs undo that.
    signs = jnp.where(clusters.part > 0, -1, 1).astype(a.dtype)
    zero, transposed = jnp.zeros_like(a), signs[:, None] * a.T * signs[None]
    feed_signal, feed_basis = clusters.coupling(amplitudes), clusters.coupling(b)
    matrix = jnp.block([[a, zero, feed_basis], [feed_signal, a, zero], [zero, zero, transposed]])
    third = jnp.eye(3 * r, dtype=a.dtype)[:, 2 * r :] * signs[None]
    weighted_waves = waves.values * weighted[None]

    def add_term(k: jax.Array, series: _Series) -> _Series:
        moments = jnp.sum(weighted_waves * series.power, axis=1, keepdims=True)
        blocks = [clusters.modulated(moments, series.term[i : i + r]) for i in (0, r)]
        return _Series(
            term=product(matrix, series.term) / (k + 1),
            power=series.power * waves.scaled_times,
            derivatives=series.derivatives + series.term[r : 2 * r, :1] * series.power,
            sums=series.sums + jnp.concatenate(blocks),
        )

    start = _Series(
        term=jnp.hstack([jnp.pad(b, (0, 2 * r))[:, None], third]),
        power=jnp.ones_like(waves.scaled_times),
        derivatives=jnp.zeros(waves.values.shape, a.dtype),
        sums=jnp.zeros((2 * r, r + 1), a.dtype),
    )
    series = fori_loop(clusters.terms, add_term, start, like=weighted)
    return clusters.modulated(waves.values, series.derivatives), series.sums
