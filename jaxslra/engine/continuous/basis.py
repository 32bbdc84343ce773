"""The `Basis` for uneven times: the columns of `clusters.py`, written out at the samples.

The chart and the expansion are those of the cascade, with each cluster in the place of a chain and
exp(t·A) in the place of Aⁿ. docs/engine.md has the symbols.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxslra.backend.arrays import from_real
from jaxslra.backend.axes import expect, record
from jaxslra.backend.control import fori_loop
from jaxslra.backend.linalg import product
from jaxslra.engine.constraints import fixed_changes
from jaxslra.engine.continuous.clusters import Clusters, Extent, Waves
from jaxslra.engine.local_model import Amplitudes
from jaxslra.engine.protocol import Coefficients, Derivatives, PoleBasis
from jaxslra.engine.removal import constraint_costs
from jaxslra.engine.tuning import CLUSTERING
from jaxslra.model.fitted import StateSpace
from jaxslra.model.observation import Times
from jaxslra.model.poles import UNUSED, Poles
from jaxslra.model.problem import Problem


@record
class ClusterBasis(PoleBasis):
    """Divided differences of exp(μt) within each cluster of exponents μ."""

    clusters: Clusters
    extent: Extent

    @property
    def poles(self) -> Poles:
        return self.clusters.poles

    def columns(self, problem: Problem) -> "_ClusterColumns":
        clusters, extent = self.clusters, self.extent
        # Outside the window nothing is observed, and a fast mode would be huge.
        waves = clusters.waves(
            jnp.clip(expect(problem.observation, Times).ticks, extent.start, extent.end)
        )
        values = clusters.states(clusters.matrix, clusters.b, waves, clusters.terms)
        return _ClusterColumns(clusters, waves, values)

    def moved(self, shift: jax.Array) -> Poles:
        return self.clusters.moved(shift)

    def removal_costs(self, amplitudes: Amplitudes) -> jax.Array:
        clusters = self.clusters
        vectors = clusters.eigenvectors()
        return constraint_costs(vectors, clusters.exponents, amplitudes, clusters.real)

    def model(self, at: Coefficients, held: jax.Array, problem: Problem) -> StateSpace:
        clusters, start, end = self._with_fixed(problem), self.extent.start, self.extent.end
        delta, amplitudes = at.shift, from_real(at.amplitudes, clusters.real)
        backward = clusters.centre.real * (end - start) > CLUSTERING.backward_growth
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
            poles=used * jnp.where(backward, inverted, clusters.exponents),
            backward=backward,
            role=clusters.role,
            held=held,
            first=start,
            last=end,
        )

    def signal(self, at: Coefficients, problem: Problem) -> jax.Array:
        clusters = self._with_fixed(problem)
        waves = clusters.waves(expect(problem.observation, Times).ticks)
        states = clusters.states(clusters.matrix + clusters.coupling(at.shift), clusters.b, waves)
        return from_real(at.amplitudes, clusters.real) @ states

    def _with_fixed(self, problem: Problem) -> Clusters:
        """The clusters, as a function of the fixed poles."""
        clusters = self.clusters
        if not len(problem.fixed):
            return clusters
        return clusters.with_fixed(fixed_changes(clusters.poles, problem))


class _Series(NamedTuple):
    """The power series in u, up to one of its terms."""

    term: jax.Array  # Mᵏ/k! on the starting columns
    power: jax.Array  # uᵏ
    derivatives: jax.Array
    sums: jax.Array


class _ClusterColumns(NamedTuple):
    clusters: Clusters
    waves: Waves
    values: jax.Array

    def derivatives(self, amplitudes: jax.Array, weighted: jax.Array) -> Derivatives:
        """As in the cascade, all are blocks of a function of one block-triangular matrix M."""
        clusters, waves, _ = self
        a, b, r = clusters.matrix, clusters.b, len(clusters.b)
        # A transpose conjugates the clusters that are held as parts, and these signs undo that.
        signs = jnp.where(clusters.part > 0, -1, 1).astype(a.dtype)
        zero, transposed = jnp.zeros_like(a), signs[:, None] * a.T * signs[None]
        feed_signal, feed_basis = clusters.coupling(amplitudes), clusters.coupling(b)
        matrix = jnp.block(
            [[a, zero, feed_basis], [feed_signal, a, zero], [zero, zero, transposed]]
        )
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
        slopes = clusters.modulated(waves.values, series.derivatives)
        return Derivatives(slopes, series.sums[:r, 1:], series.sums[r:, 1:])
