"""The modes themselves, sampled at even steps."""

import jax
import jax.numpy as jnp

from jaxslra.backend.axes import expect, record
from jaxslra.backend.control import over_channels
from jaxslra.backend.linalg import abs2
from jaxslra.engine.cascade.basis import CascadeBasis, with_missing_ends
from jaxslra.engine.cascade.blocks import BlockChannel, compresses
from jaxslra.engine.cascade.tables import BlockGrid
from jaxslra.engine.channels import Channel
from jaxslra.engine.minimum import Minimum
from jaxslra.engine.protocol import Coefficients
from jaxslra.model.poles import Poles
from jaxslra.model.problem import Problem
from jaxslra.model.weights import Diagonal
from jaxslra.observations.base import EvenSeries, Observation
from jaxslra.observations.gaps import bridge_gaps
from jaxslra.observations.tuning import STARTS
from jaxslra.search.bounded_moves import BoxFactors
from jaxslra.search.spectrum import BinnedSpectra, in_single_precision, tapered_spectrum


@record
class Even(Observation):
    """s[n] is the sum of the modes at step n."""

    is_identity = True

    def basis(self, poles: Poles, problem: Problem) -> CascadeBasis:
        return CascadeBasis.of(poles, problem.window, problem)

    def channels(self, problem: Problem) -> Channel:
        grid, weights = BlockGrid(problem.n, problem.window), problem.weights
        if isinstance(weights, Diagonal) and compresses(grid, problem.config.max_rank):
            return over_channels(lambda x, own: BlockChannel.of(x, own, grid), problem.x, weights)
        return super().channels(problem)

    def completed(self, inside: jax.Array, minimum: Minimum, problem: Problem) -> jax.Array:
        basis = expect(minimum.chart.basis, CascadeBasis)
        at = Coefficients(jnp.zeros_like(basis.chains.b), minimum.parameters.amplitudes)
        return with_missing_ends(inside, basis.system(at, problem).outside, problem)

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
