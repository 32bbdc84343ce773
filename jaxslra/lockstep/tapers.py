"""New modes for the first stage from the second stage's scan, where a plain spectrum misleads.

Behind a short pulse, every undamped mode looks much like that pulse.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.precision import TINY
from jaxslra.lockstep.fits import Fits
from jaxslra.lockstep.sections import NewModes
from jaxslra.model.poles import FREE, UNUSED
from jaxslra.model.problem import Problem
from jaxslra.search.scan import Candidates, find_candidates


class TaperedScan(NamedTuple):
    """The candidates of a batch of real series, with the batch first."""

    candidates: Candidates
    best_gains: jax.Array  # as in `peaks.Spectrum`

    @classmethod
    def of(cls, problem: Problem, fits: Fits) -> "TaperedScan":
        found = under_tapers(problem, fits.scaled_signal(problem), fits.cost)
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


@jax.vmap
def under_tapers(problem: Problem, signal: jax.Array, cost: jax.Array) -> Candidates:
    """`find_candidates` for a batch."""
    return find_candidates(problem, signal, cost, tapered=True)
