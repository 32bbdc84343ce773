"""The modes, sampled at uneven times."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxslra.backend.axes import expect, record
from jaxslra.engine.channels import DenseChannel
from jaxslra.engine.continuous.basis import ClusterBasis
from jaxslra.engine.continuous.chart import cluster_chart
from jaxslra.engine.continuous.clusters import Extent, clusters_of
from jaxslra.engine.protocol import PoleChart
from jaxslra.engine.shell import ModalEngine, Point
from jaxslra.model.data import Data
from jaxslra.model.estimate import Scanned
from jaxslra.model.observation import Times
from jaxslra.model.poles import Poles
from jaxslra.model.problem import Problem
from jaxslra.observations.aliases import find_aliases
from jaxslra.observations.uneven_scan import Samples, UnevenSpectra
from jaxslra.search.bounded_moves import BoxFactors
from jaxslra.search.newton import Descent
from jaxslra.search.scanner import Aliases, EvenSeries
from jaxslra.search.search import ModeSearch
from jaxslra.search.stopping import Stopping


@record
class ClusterEngine(ModalEngine[Poles, ClusterBasis, PoleChart[ClusterBasis]]):
    """The cost of modes at uneven times."""

    def basis(self, trial: Poles) -> ClusterBasis:
        problem, times = self.problem, expect(self.problem.observation, Times)
        extent = Extent.of(times.ends(problem.window), times.end_steps, problem)
        return ClusterBasis(clusters_of(trial, extent, problem.real), extent)

    def chart(self, basis: ClusterBasis, negative_gradient: jax.Array) -> PoleChart[ClusterBasis]:
        return cluster_chart(basis, self.problem, negative_gradient)


@record
class TimesSearch(ModeSearch):
    """The search of `fit` at uneven times."""

    def engine(self, problem: Problem) -> ClusterEngine:
        return ClusterEngine.of(problem, DenseChannel(problem.x, problem.weights))

    def spectra(
        self, problem: Problem, residual: jax.Array, box_factors: BoxFactors | None
    ) -> UnevenSpectra:
        return UnevenSpectra(_samples(problem, box_factors), residual)

    def aliases(self, problem: Problem, poles: Poles, box_factors: BoxFactors | None) -> Aliases:
        return find_aliases(problem, _samples(problem, box_factors), poles)

    def run(
        self, engine: ModalEngine, stopping: Stopping, data: Data, hint: Poles, explore: ArrayLike
    ) -> tuple[Descent[Point], Scanned]:
        best, _ = super().run(engine, stopping, data, hint, explore)
        return best, None if data.has_start else _samples(engine.problem, None).band(engine.problem)

    def even_series(self, problem: Problem, guess: jax.Array) -> EvenSeries:
        """Straight lines between the observed samples, read at as many even times.

        The first start covers all of them. A later one covers the densest half, which shows
        faster modes.
        """
        times, (first, length) = expect(problem.observation, Times).ticks, problem.window
        index = jnp.arange(problem.n)
        count = jnp.where(jnp.isnan(guess[0, 0]), length - 1, length // 2)
        spans = jnp.take(times, index + count, mode="clip") - times
        start = jnp.argmin(
            jnp.where((index >= first) & (index + count < first + length), spans, jnp.inf)
        )
        step = spans[start] / (length - 1)
        grid = times[start] + step * index
        place = jnp.searchsorted(times, grid, side="right") - 1

        observed, axis = problem.weights.observed, 1
        before = jax.lax.cummax(jnp.where(observed, index[None], -1), axis)[:, place]
        after = jax.lax.cummin(jnp.where(observed, index[None], problem.n), axis, reverse=True)
        after = jnp.take(after, place + 1, axis, mode="clip")
        # Beyond a channel's own ends its nearest sample is held.
        before = jnp.where(before < 0, after, before)
        after = jnp.where(after == problem.n, before, after)
        early, late = (
            jnp.take_along_axis(problem.x, k, axis, mode="clip") for k in (before, after)
        )
        width = times[after] - times[before]
        share = (grid[None] - times[before]) / jnp.where(width > 0, width, jnp.inf)
        return EvenSeries(early + share * (late - early), length, step)


def _samples(problem: Problem, box_factors: BoxFactors | None) -> Samples:
    observation = expect(problem.observation, Times)
    start, end = observation.ends(problem.window)
    times = jnp.clip(observation.ticks, start, end) - start
    return Samples.of(problem, times, end - start, observation.end_steps.min(), box_factors)
