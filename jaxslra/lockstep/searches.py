"""Where the first stage gets its new modes from, and when it doubts those that it has."""

import abc
import functools
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.axes import record
from jaxslra.backend.batching import replace_in_chunks
from jaxslra.lockstep.descent import Motion
from jaxslra.lockstep.evaluation import ExponentialEngine
from jaxslra.lockstep.fits import Fits
from jaxslra.lockstep.peaks import Spectrum
from jaxslra.lockstep.sections import NewModes
from jaxslra.lockstep.tuning import LOCKSTEP
from jaxslra.model.data import Data
from jaxslra.model.problem import Problem
from jaxslra.observations.even import EvenSearch
from jaxslra.search.scan import Candidates, could_gain, find_candidates, needs_tapers
from jaxslra.search.scanner import Scanner


class Offers(Protocol):
    """The modes that a batch's residuals hold."""

    @property
    def best_gains(self) -> jax.Array:
        """(lanes, 2): the share of the cost that any mode offers, and that a real pole does."""

    def new_modes(self, problem: Problem, fits: Fits, room: jax.Array) -> NewModes:
        """The best of them, for at most `room` slots of each series."""


class LockstepSearch(abc.ABC):
    """What differs in the first stage from one kind of observation to another. It holds no data."""

    @abc.abstractmethod
    def suits(self, data: Data) -> bool:
        """Whether it can try this kind of data."""

    @abc.abstractmethod
    def engine(self, problem: Problem) -> ExponentialEngine:
        """The engine for a batch."""

    @abc.abstractmethod
    def scan(self, problem: Problem, fits: Fits) -> Offers:
        """The modes that the residuals hold."""

    @abc.abstractmethod
    def offers_exchange(self, problem: Problem, fits: Fits, gains: jax.Array) -> jax.Array:
        """Whether each series has an exchange worth trying, given the falls in cost on offer."""


@record
class PlainSearch(LockstepSearch):
    """The search for modes that are sampled as they are."""

    def suits(self, data: Data) -> bool:
        return data.config.max_rank <= LOCKSTEP.max_rank

    def engine(self, problem: Problem) -> ExponentialEngine:
        return ExponentialEngine.of(problem)

    def scan(self, problem: Problem, fits: Fits) -> Spectrum:
        return Spectrum.of(problem, fits)

    def offers_exchange(self, problem: Problem, fits: Fits, gains: jax.Array) -> jax.Array:
        signal, cost, weakest = fits.scaled_signal(problem), fits.cost, fits.weakest

        def may_gain(gains: jax.Array) -> jax.Array:
            return jax.vmap(could_gain)(problem, gains, cost, weakest, _price_of_pair(fits))

        def tapered_gains(problem: Problem, signal: jax.Array, cost: jax.Array) -> jax.Array:
            return under_tapers(EvenSearch(), problem, signal, cost).gains

        # The scan has read only the plain spectrum.
        undecided = jax.vmap(needs_tapers)(problem, signal, cost, weakest)
        undecided &= (fits.descents.motion == Motion.ARRIVED) & ~may_gain(gains)
        width = LOCKSTEP.taper_width
        return may_gain(
            replace_in_chunks(tapered_gains, width, undecided, gains, problem, signal, cost)
        )


def under_tapers(
    scanner: Scanner, problem: Problem, signal: jax.Array, cost: jax.Array
) -> Candidates:
    """`find_candidates` for a batch."""
    return jax.vmap(functools.partial(find_candidates, scanner, tapered=True))(
        problem, signal, cost
    )


def _price_of_pair(fits: Fits) -> jax.Array:
    """The least rise in cost that frees two slots: a pair must go, or two real poles."""
    costs = fits.removal_costs
    # A pair has its cost in both slots, so this is the second least of all.
    others = jnp.where(np.eye(len(costs), dtype=bool)[..., None], np.inf, costs[None])
    return others.min(axis=1).max(axis=0)
