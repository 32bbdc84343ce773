"""The modes as impulse responses, seen through known inputs."""

import jax
import jax.numpy as jnp

from jaxslra.backend.axes import expect, record
from jaxslra.backend.control import select
from jaxslra.backend.linalg import abs2
from jaxslra.engine.cascade.basis import CascadeBasis
from jaxslra.engine.cascade.chart import cascade_chart
from jaxslra.engine.local_model import Amplitudes, are_determined
from jaxslra.engine.protocol import ModalChart, PoleChart, Trial
from jaxslra.engine.response.basis import ResponseBasis
from jaxslra.engine.response.columns import ResponseChannel
from jaxslra.engine.shell import ChartOfModes, ModalEngine, Point, Span
from jaxslra.model.data import Data
from jaxslra.model.input import Input
from jaxslra.model.poles import UNUSED, Poles
from jaxslra.model.problem import Problem
from jaxslra.observations.deconvolution import arx_poles, impulse_response, response_gains
from jaxslra.observations.tuning import STARTS
from jaxslra.search.bounded_moves import BoxFactors
from jaxslra.search.scanner import EvenSeries
from jaxslra.search.search import ModeSearch
from jaxslra.search.spectrum import BinnedSpectra


class DrivenEngine(ModalEngine[Trial, Span, ChartOfModes]):
    """An engine whose channels have several amplitudes for each pole, and some for none."""

    def determines(self, chart: ModalChart, amplitudes: Amplitudes) -> jax.Array:
        """A transient may have died away before the first observed sample, and does not count."""
        source, used = _source(self.problem), chart.modes.poles.role != UNUSED
        used = jnp.concatenate([used] * source.inputs + [used & False] * source.transient)
        used = jnp.pad(used, (0, amplitudes.values.shape[1] - len(used)), constant_values=True)
        largest = STARTS.largest_gain**2 * abs2(self.problem.x).sum()
        return are_determined(amplitudes, used) & (
            abs2(amplitudes.values * used[None]).sum() <= largest
        )

    def removal_costs(self, point: Point[ModalChart]) -> jax.Array:
        """Each term counts as a channel, which ignores that the terms are correlated."""
        slots = len(point.chart.modes.poles.role)
        count = _source(self.problem).modal_terms * slots
        modal = jax.tree.map(
            lambda v: v[:, :count].reshape(-1, slots, *v.shape[2:]), point.amplitudes
        )
        return point.chart.modes.removal_costs(modal)


@record
class ResponseEngine(DrivenEngine[Poles, CascadeBasis, PoleChart[CascadeBasis]]):
    """The cost of a response with no delay, or with a given one."""

    def basis(self, trial: Poles) -> CascadeBasis:
        return CascadeBasis.of(trial, self.problem.steps, self.problem)

    def chart(self, basis: CascadeBasis, negative_gradient: jax.Array) -> PoleChart[CascadeBasis]:
        return cascade_chart(basis, self.problem)

    def observed_basis(self, point: Point) -> ResponseBasis:
        return ResponseBasis(expect(point.chart.modes, CascadeBasis))


@record
class ResponseSearch(ModeSearch):
    """The search of `fit_response`."""

    def engine(self, problem: Problem) -> ModalEngine:
        sources = _source(problem).for_each_channel()
        return ResponseEngine.of(problem, ResponseChannel(problem.x, problem.weights, sources))

    def first_hint(self, data: Data, problem: Problem) -> Poles:
        """An impulse response shows no unstable pole, but the equation of an ARX model does."""
        hint = super().first_hint(data, problem)
        if data.has_start or not _source(problem).transient:
            return hint
        return select(
            (hint.role != UNUSED).any(), hint, arx_poles(problem, _source(problem).drive())
        )

    def has_sound_gains(self, problem: Problem) -> bool:
        """The scan takes several inputs for uncorrelated, which those of a closed loop are not."""
        return _source(problem).inputs == 1

    def even_series(self, problem: Problem, guess: jax.Array) -> EvenSeries:
        """A rough impulse response, by least squares."""
        source = _source(problem)
        drive = source.drive().later(source.first_lag)
        return EvenSeries(*impulse_response(problem, drive, source.offset))

    def spectra(
        self, problem: Problem, residual: jax.Array, box_factors: BoxFactors | None
    ) -> BinnedSpectra:
        source = _source(problem)
        gains = response_gains(problem, residual, source.drive().later(source.first_lag))
        return BinnedSpectra(problem, gains, box_factors)


def _source(problem: Problem) -> Input:
    return expect(problem.observation, Input)
