"""The one schedule: which stage fits which series of a batch, and in what order.

`direct.py` carries it out from the host, and `traced.py` inside a JAX program.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jaxslra.backend.arrays import Array, namespace
from jaxslra.backend.batching import where_each
from jaxslra.engine.minimum import Minimum
from jaxslra.model.data import Data
from jaxslra.model.status import Status
from jaxslra.search.tuning import STOP
from jaxslra.solve.implicit import StageMinimum
from jaxslra.solve.solution import Solution
from jaxslra.solve.tuning import CHUNKS


class Outcome(NamedTuple):
    """What the first stage gives for each series."""

    solution: Solution
    minimum: Any  # a `Minimum`, zero unless `finished`; the host keeps none
    finished: Array
    deferred: Array  # the first pass left it, and the remainder pass may still finish it

    def only(self, passed: jax.Array) -> "Outcome":
        """The outcome in which a series is finished only if it has `passed` too."""
        finished = self.finished & passed
        minimum = where_each(finished, self.minimum, jax.tree.map(jnp.zeros_like, self.minimum))
        return self._replace(minimum=minimum, finished=finished)


# Of a batch. Its second argument lets it defer its slowest series.
FirstStage = Callable[[Data, Array], Outcome]
# Of one series. A stage may give more results, for a caller of its own.
SecondStage = Callable[[Data], tuple[Solution, Minimum, *tuple[jax.Array, ...]]]


class Stages(NamedTuple):
    """The functions that fit a kind of data."""

    second: Any  # a `SecondStage`, which handles every problem; None if the first finishes all
    first: FirstStage | None = None  # an accelerator, if the data suits it
    second_for_all: bool = False  # even for the series that the first stage has finished


class Executor(Protocol):
    """A batch, and a way to run the stages on its series."""

    @property
    def data(self) -> Data:
        """The batch, in the layout of the solutions."""

    @property
    def has_several_chunks(self) -> bool:
        """Whether the first stage takes the batch in more than one chunk, each of many series."""

    def repeat(self, count: int, step: Callable[[Array, Any], Outcome]) -> Outcome:
        """`step(k, outcome so far)` for each k, from an outcome in which all are deferred."""

    def run_first(self, before: Any, may_defer: Array) -> Outcome:
        """`before`, with the first stage's outcome for each series that it has deferred."""

    def run_second(self, data: Data, first: Outcome | None) -> tuple[Solution, Any]:
        """Solutions and minima, with the second stage's for all that `first` has not finished."""


def schedule(executor: Executor, stages: Stages) -> tuple[Solution, tuple[StageMinimum, ...]]:
    """The solution of each series, and for each stage the minima that it supplied."""
    if stages.first is None:
        solution, minimum = executor.run_second(executor.data, None)
        return solution, (StageMinimum(minimum),)

    if stages.second is None:
        first = executor.repeat(1, lambda _, before: executor.run_first(before, False))
        return first.solution, (StageMinimum(first.minimum),)

    # In lockstep all series wait for the slowest. So a first pass defers the last few of each
    # chunk, and a remainder pass gathers those.
    passes = 2 if executor.has_several_chunks else 1
    first = executor.repeat(passes, lambda k, before: executor.run_first(before, k + 1 < passes))
    # With this hint, the second stage never ends above a minimum that the first has found.
    data, finished = replace(executor.data, hint=first.solution.hint), first.finished
    solution, minimum = executor.run_second(data, None if stages.second_for_all else first)
    if stages.second_for_all:
        finished = finished & _is_lower(namespace(finished), first.solution, solution)
        solution = where_each(finished, first.solution, solution)
    return solution, (StageMinimum(first.minimum, finished), StageMinimum(minimum, ~finished))


def lockstep_width(samples_in_series: int, samples: int = CHUNKS.cpu_samples) -> int:
    """How many series the first stage takes at a time: whole vectors of 8 lanes, or one series."""
    return max(samples // samples_in_series // 8 * 8, 1)


def _is_lower(xp: Any, one: Solution, other: Solution) -> Array:
    """Whether `one` is the lower by more than rounding, or `other` is no fit at all."""
    cost, scale, other_cost, other_scale, rounding, status = map(
        xp.asarray,
        (one.cost, one.scale, other.cost, other.scale, other.rounding_cost, other.status),
    )
    lower = cost * (scale / other_scale) ** 2 < (1 - STOP.distinct_share) * other_cost - rounding
    return lower | (status >= Status.BREAKDOWN)
