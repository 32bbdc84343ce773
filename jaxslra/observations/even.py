"""The modes themselves, sampled at even steps."""

import jax
import jax.numpy as jnp

from jaxslra.backend.axes import expect, record
from jaxslra.backend.control import over_channels
from jaxslra.backend.linalg import abs2
from jaxslra.engine.cascade.basis import CascadeBasis, with_missing_ends
from jaxslra.engine.cascade.blocks import BlockChannel, compresses
from jaxslra.engine.cascade.chart import cascade_chart
from jaxslra.engine.cascade.tables import BlockGrid
from jaxslra.engine.channels import DenseChannel
from jaxslra.engine.minimum import Minimum
from jaxslra.engine.protocol import Coefficients, PoleChart
from jaxslra.engine.shell import ModalEngine, Point
from jaxslra.model.poles import Poles
from jaxslra.model.problem import Problem
from jaxslra.model.weights import Diagonal
from jaxslra.observations.gaps import bridge_gaps
from jaxslra.observations.tuning import STARTS
from jaxslra.search.bounded_moves import BoxFactors
from jaxslra.search.scanner import EvenSeries
from jaxslra.search.search import ModeSearch
from jaxslra.search.spectrum import BinnedSpectra, in_single_precision, tapered_spectrum


@record
class CascadeEngine(ModalEngine[Poles, CascadeBasis, PoleChart[CascadeBasis]]):
    """The cost of modes at even steps."""

    def basis(self, trial: Poles) -> CascadeBasis:
        return CascadeBasis.of(trial, self.problem.steps, self.problem)

    def chart(self, basis: CascadeBasis, negative_gradient: jax.Array) -> PoleChart[CascadeBasis]:
        return cascade_chart(basis, self.problem)

    def whole_signal(self, point: Point, minimum: Minimum) -> jax.Array:
        """The point has its signal within the window, so only missing ends are computed."""
        basis, problem = expect(minimum.basis, CascadeBasis), self.problem
        at = Coefficients(jnp.zeros_like(basis.chains.b), minimum.parameters.amplitudes)
        return with_missing_ends(self.signal(point), basis.system(at, problem).outside, problem)


@record
class EvenSearch(ModeSearch):
    """The search of `fit` at even steps."""

    has_kernel = True

    def engine(self, problem: Problem) -> CascadeEngine:
        grid, weights = BlockGrid(problem.n, problem.window), problem.weights
        if isinstance(weights, Diagonal) and compresses(grid, problem.config.max_rank):
            blocks = over_channels(lambda x, own: BlockChannel.of(x, own, grid), problem.x, weights)
            return CascadeEngine.of(problem, blocks)
        return CascadeEngine.of(problem, DenseChannel(problem.x, weights))

    def even_series(self, problem: Problem, guess: jax.Array) -> EvenSeries:
        """The window, with gaps filled from `guess`, or from their neighbours where that fails."""
        window = problem.window
        x, observed, guess = map(window.to_front, (problem.x, problem.weights.observed, guess))
        trusted = ~observed & (abs2(guess) < STARTS.largest_guess**2)
        filled = jnp.where(trusted, guess, bridge_gaps(x, observed, window.length))
        return EvenSeries(filled, window.length)

    def spectra(
        self, problem: Problem, residual: jax.Array, box_factors: BoxFactors | None
    ) -> BinnedSpectra:
        residual = in_single_precision(residual)
        return BinnedSpectra(
            problem, lambda rate: tapered_spectrum(problem, residual, rate)[1], box_factors
        )
