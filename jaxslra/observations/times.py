"""The modes, sampled at uneven times."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxslra.backend.axes import array, record
from jaxslra.backend.linalg import first_and_last
from jaxslra.engine.continuous.basis import ClusterBasis
from jaxslra.engine.continuous.clusters import Extent, clusters_of
from jaxslra.engine.shell import Engine
from jaxslra.model.planes import Exponents
from jaxslra.model.poles import Poles
from jaxslra.model.problem import Problem, Window
from jaxslra.model.status import Status
from jaxslra.observations.aliases import find_aliases
from jaxslra.observations.base import EvenSeries, Observation
from jaxslra.observations.uneven_scan import Samples, UnevenSpectra
from jaxslra.search.bounded_moves import BoxFactors
from jaxslra.search.newton import Descent
from jaxslra.search.scan import Aliases
from jaxslra.search.search import search
from jaxslra.search.stopping import Stopping


@record
class Times(Observation):
    """Samples at uneven times.

    The solver's poles are exponents for one tick. A tick is a fraction of the shortest steps, so
    that every frequency which the samples can show turns by less than half a cycle in it.
    """

    plane = Exponents

    ticks: jax.Array = array("time")  # each sample's time
    # Once prepared: the ticks between the first two observed times, and between the last two.
    end_steps: jax.Array = array("end", default=None)

    def prepared(
        self, length: jax.Array, rank: jax.Array, observed: jax.Array, used_channels: jax.Array
    ) -> tuple["Times", jax.Array]:
        index = jnp.arange(len(self.ticks))
        seen = observed.any(axis=0)
        first, last = first_and_last(seen)
        rising = (jnp.diff(self.ticks) >= 0) | (index[1:] >= length)
        valid = rising.all() & jnp.isfinite(self.ticks).all()
        valid &= self.ticks[last] > self.ticks[first]
        ticks = jnp.where(valid, self.ticks, index)
        second = first_and_last(seen & (ticks > ticks[first]))[0]
        second_last = first_and_last(seen & (ticks < ticks[last]))[1]
        end_steps = jnp.stack([ticks[second] - ticks[first], ticks[last] - ticks[second_last]])
        # Replicates lower the noise, but only distinct times determine the modes.
        latest = jax.lax.cummax(jnp.where(seen, ticks, -jnp.inf))
        distinct = 1 + jnp.sum((latest[1:] > latest[:-1]) & (index[:-1] >= first))
        needed = jnp.where(used_channels.sum() == 1, 2 * rank, rank + 1)
        fault = jnp.where(distinct < needed, Status.TOO_FEW_SAMPLES, 0)
        return Times(ticks, end_steps), jnp.where(valid, fault, Status.INVALID_TIMES).astype(
            jnp.int32
        )

    def steps(self, window: Window) -> Window:
        start, end = self._ends(*window)
        return Window(start, end - start + 1)

    def basis(self, poles: Poles, problem: Problem) -> ClusterBasis:
        extent = Extent.of(self._ends(*problem.window), self.end_steps, problem)
        return ClusterBasis(clusters_of(poles, extent, problem.real), extent)

    def spectra(
        self, problem: Problem, residual: jax.Array, box_factors: BoxFactors | None
    ) -> UnevenSpectra:
        return UnevenSpectra(self._samples(problem, box_factors), residual)

    def aliases(self, problem: Problem, poles: Poles, box_factors: BoxFactors | None) -> Aliases:
        return find_aliases(problem, self._samples(problem, box_factors), poles)

    def search(
        self, engine: Engine, stopping: Stopping, hint: Poles, explore: ArrayLike
    ) -> tuple[Descent, jax.Array]:
        highest = self._samples(engine.problem, None).searched(engine.problem)
        return search(engine, stopping, hint, explore), highest

    def even_series(self, problem: Problem, guess: jax.Array) -> EvenSeries:
        """Straight lines between the observed samples, read at as many even times.

        The first start covers all of them. A later one covers the densest half, which shows
        faster modes.
        """
        times, (first, length) = self.ticks, problem.window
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

    def _ends(self, first: jax.Array, length: jax.Array) -> jax.Array:
        """The first and the last time of a window of samples."""
        return self.ticks[jnp.stack([first, first + length - 1])]

    def _samples(self, problem: Problem, box_factors: BoxFactors | None) -> Samples:
        start, end = self._ends(*problem.window)
        times = jnp.clip(self.ticks, start, end) - start
        return Samples.of(problem, times, end - start, self.end_steps.min(), box_factors)
