"""What the search for modes must know of an observation: a series to start from, and spectra."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

import jax

from jaxslra.model.poles import Poles
from jaxslra.model.problem import Problem
from jaxslra.search.bounded_moves import BoxFactors


class EvenSeries(NamedTuple):
    """A complete, evenly spaced series with about the problem's poles, for a start.

    The cost never fills a gap or interpolates.
    """

    x: jax.Array  # (channels, n)
    length: jax.Array  # how many of its samples count
    step: jax.Array | None = None  # in ticks, if the poles are exponents


class Spectra(Protocol):
    """An observation's view of a residual, taper by taper. Gains are shares of the cost."""

    @property
    def taper_count(self) -> jax.Array:
        """How many tapers reach the fastest mode that the samples can show."""

    def empty(self) -> tuple[Any, jax.Array]:
        """What is found under no taper; and zeros, with a row for each taper and a column for
        each sign that a real pole can have.
        """

    def with_taper(self, found: Any, taper: jax.Array, rate: jax.Array) -> tuple[Any, jax.Array]:
        """What is found with one more taper, and that taper's gain as a real pole of each sign."""

    def peaks(
        self, found: Any, rate_of: Callable[[jax.Array], jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        """The `SCAN.candidates` best oscillations as poles, and the gain of the first."""


class Aliases(NamedTuple):
    """Poles that could each take the place of one of a fit's, the most promising first."""

    poles: jax.Array
    replaces: jax.Array  # the slot of that pole
    shares: jax.Array  # what each would explain, as a share of what that pole does


class Scanner(abc.ABC):
    """Where one kind of observation gets its starts and its new modes from. It holds no data."""

    # Whether `even_series` is the data itself, so that a short one may start from its kernel.
    has_kernel: ClassVar[bool] = False

    @abc.abstractmethod
    def even_series(self, problem: Problem, guess: jax.Array) -> EvenSeries:
        """What ESPRIT starts from, given the best signal so far or NaN."""

    @abc.abstractmethod
    def spectra(
        self, problem: Problem, residual: jax.Array, box_factors: BoxFactors | None
    ) -> Spectra:
        """What new modes would gain, given W·residual for a residual of unit cost."""

    def has_sound_gains(self, problem: Problem) -> bool:
        """Whether `spectra` can be trusted to show that no exchange would gain."""
        return True

    def aliases(
        self, problem: Problem, poles: Poles, box_factors: BoxFactors | None
    ) -> Aliases | None:
        """Far poles that could each replace one of these, if the sampling has any."""
        return None
