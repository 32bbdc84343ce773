"""The first stage behind a known input.

Behind a short pulse every undamped mode looks much like that pulse, and a plain spectrum misleads.
So new modes come from the second stage's scan.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.axes import expect, record
from jaxslra.backend.lanes import from_lanes
from jaxslra.backend.precision import TINY
from jaxslra.engine.response.basis import ResponseBasis, filtered
from jaxslra.lockstep.basis import SectionBasis
from jaxslra.lockstep.evaluation import ExponentialEngine
from jaxslra.lockstep.fits import Fits
from jaxslra.lockstep.power_sums import Powers
from jaxslra.lockstep.products import Products
from jaxslra.lockstep.searches import LockstepSearch, under_tapers
from jaxslra.lockstep.sections import NewModes, Sections
from jaxslra.lockstep.tuning import LOCKSTEP
from jaxslra.model.data import Data
from jaxslra.model.input import Input
from jaxslra.model.poles import FREE, UNUSED
from jaxslra.model.problem import Problem
from jaxslra.observations.input import ResponseSearch
from jaxslra.search.scan import Candidates, could_gain


class TaperedScan(NamedTuple):
    """The candidates of a batch of real series, with the batch first."""

    candidates: Candidates
    best_gains: jax.Array  # as in `peaks.Spectrum`

    @classmethod
    def of(cls, problem: Problem, fits: Fits) -> "TaperedScan":
        found = under_tapers(ResponseSearch(), problem, fits.scaled_signal(problem), fits.cost)
        return cls(found, found.gains / (fits.cost[:, None] + TINY))

    def new_modes(self, problem: Problem, fits: Fits, room: jax.Array) -> NewModes:
        """The best candidate of each series that has room."""
        (peak, *_), (real, *_), (of_any, of_real) = (values.T for values in self.candidates)
        # A peak within its line width of either end is a real pole.
        from_end = jnp.minimum(jnp.angle(peak), np.pi - jnp.angle(peak))
        paired = from_end > np.pi / problem.span + abs(jnp.log(abs(peak)))
        # A pair takes two slots. Under a periodic input its offer can exceed the whole cost.
        paired &= (room > 1) & (jnp.minimum(of_any, fits.cost) > 2 * of_real)
        pole = jnp.where(paired, peak, real)
        role = jnp.where(room > 0, FREE, UNUSED)
        return NewModes(
            *(v[None] for v in (jnp.log(abs(pole)), abs(jnp.angle(pole)), paired, role))
        )


@record
class FilteredEngine(ExponentialEngine):
    """The engine whose columns are written out, and then convolved with the input."""

    def signal(self, modes: Sections, amplitudes: jax.Array) -> jax.Array:
        modal, plain = jnp.split(amplitudes, [len(modes.role)], axis=1)
        columns = jax.vmap(filtered)(self.problem, super().signal(modes, modal)[:, :, None])
        plain = from_lanes(self.problem.scale * plain)[..., None]
        return columns[:, :, 0] + jnp.sum(plain * columns[:, :, 1:], axis=2)

    def basis(self, modes: Sections) -> ResponseBasis:
        return ResponseBasis(SectionBasis(modes))

    def _products(self, modes: Sections) -> Products:
        powers = Powers.of(modes, self.problem.n, self.problem.window.length)
        return Products.from_columns(modes, powers, self.problem)


@record
class FilteredSearch(LockstepSearch):
    """The search for a few real modes behind one input, with no transient."""

    def suits(self, data: Data) -> bool:
        is_plain = expect(data.observation, Input).modal_terms == 1 and not jnp.iscomplexobj(data.x)
        return is_plain and data.config.max_rank <= LOCKSTEP.max_filtered_rank

    def engine(self, problem: Problem) -> FilteredEngine:
        return FilteredEngine.of(problem)

    def scan(self, problem: Problem, fits: Fits) -> TaperedScan:
        return TaperedScan.of(problem, fits)

    def offers_exchange(self, problem: Problem, fits: Fits, gains: jax.Array) -> jax.Array:
        # Behind a pulse all real poles look alike. Their offers then say little, so any candidate
        # is held against the weakest mode; and a negative pole can pass for a fast decay.
        modes, weakest = fits.descents.modes, fits.weakest
        is_negative = ((modes.role == FREE) & modes.negative).any(axis=0)
        return is_negative | jax.vmap(could_gain)(problem, gains, fits.cost, weakest, weakest)
