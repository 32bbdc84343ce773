"""How the samples of a series relate to its model: the base class, and the two plainest kinds."""

import enum
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxslra.backend.arrays import Array, shifted
from jaxslra.backend.axes import array, record
from jaxslra.backend.linalg import first_and_last
from jaxslra.model.planes import Exponents, Factors, Plane
from jaxslra.model.status import Status


class Window(NamedTuple):
    """The samples from the first observed one to the last. The fit depends on no others."""

    first: jax.Array
    length: jax.Array

    def to_front(self, series: jax.Array) -> jax.Array:
        """The series (last axis), moved so that the window starts at index 0."""
        return shifted(series, self.first)


class Padding(enum.Enum):
    """How far a direct call may enlarge the data, so that calls share a program."""

    NONE = enum.auto()
    FINE = enum.auto()
    COARSE = enum.auto()  # for a fit whose steps take little longer on a longer series


class Observation:
    """What is known of how a series was sampled. It is a pytree, whose fields name their axes.

    It only describes. `solver_choice.py` says which engine and which search fit each kind.
    """

    plane: ClassVar[Plane] = Factors  # in which its poles are written
    padding: ClassVar[Padding] = Padding.FINE

    def prepared(
        self, length: jax.Array, needed: jax.Array, observed: jax.Array, used_channels: jax.Array
    ) -> tuple[Self, jax.Array]:
        """The observation of one series, safe to use; and the `Status` of a fault, or zero.

        The fit has unknowns that take `needed` distinct times.
        """
        return self, jnp.int32(0)

    def steps(self, window: Window) -> Window:
        """The steps of the modes that lie behind a window of samples."""
        return window

    def amplitude_count(self, rank: Array) -> Array:
        """How many linear unknowns each channel has."""
        return rank

    def shared_count(self, rank: Array) -> Array:
        """How many nonlinear unknowns the channels share, with any fixed poles."""
        return rank


@record
class Even(Observation):
    """s[n] is the sum of the modes at step n."""

    padding = Padding.COARSE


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
        self, length: jax.Array, needed: jax.Array, observed: jax.Array, used_channels: jax.Array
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
        fault = jnp.where(distinct < needed, Status.TOO_FEW_SAMPLES, 0)
        return Times(ticks, end_steps), jnp.where(valid, fault, Status.INVALID_TIMES).astype(
            jnp.int32
        )

    def steps(self, window: Window) -> Window:
        start, end = self.ends(window)
        return Window(start, end - start + 1)

    def ends(self, window: Window) -> jax.Array:
        """The first and the last time of a window of samples."""
        return self.ticks[jnp.stack([window.first, window.first + window.length - 1])]
