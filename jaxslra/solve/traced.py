"""Carry out the schedule inside a JAX program, and give its result a derivative."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxslra.backend.arrays import Array
from jaxslra.backend.batching import (
    batch_size,
    broadcast_batch,
    in_chunks,
    map_series,
    over_chunks,
    replace_in_chunks,
    replace_where,
    take_series,
    vmap_series,
    with_batch_rule,
    zeros_for_batch,
)
from jaxslra.backend.control import fori_loop
from jaxslra.backend.platforms import by_available_platform
from jaxslra.engine.minimum import Minimum
from jaxslra.model.data import Data
from jaxslra.solve.implicit import StageMinimum, implicit_solution
from jaxslra.solve.schedule import Outcome, Stages, lockstep_width, schedule
from jaxslra.solve.solution import Solution
from jaxslra.solve.tuning import CHUNKS


def solve_traced(data: Data, stages: Stages) -> Solution:
    """The solution for each series of a batch, differentiable in its data."""

    def of_chunk(data: Data) -> Solution:
        solve = with_batch_rule(functools.partial(_solve_batch, stages))
        differentiable = functools.partial(vmap_series, implicit_solution)
        found = solve(jax.lax.stop_gradient(data))
        if stages.first is None or stages.second is None:
            return differentiable(data, *found)
        return in_chunks(differentiable, _derivative_width(data), data, *found)

    return over_chunks(of_chunk, data.batch, data)


def _derivative_width(data: Data) -> int:
    """How many series run the second stage's derivative if one of them needs it."""
    on_cpu = jax.default_backend() == "cpu"
    samples = CHUNKS.cpu_samples if on_cpu else CHUNKS.accelerator_samples
    # With a width of one, a batch of symbolic size would get a loop that has no transpose.
    return max(samples // math.prod(data.x.shape[-2:]), 2)


def _solve_batch(stages: Stages, data: Data) -> tuple[Solution, tuple[StageMinimum, ...]]:
    def in_chunks_of(samples: int) -> Callable[[Data], Any]:
        return lambda data: schedule(_Traced(stages, data, samples), stages)

    return by_available_platform(
        in_chunks_of(CHUNKS.cpu_samples), in_chunks_of(CHUNKS.accelerator_samples), data
    )


class _Traced:
    """The `Executor` whose loops are part of the program."""

    def __init__(self, stages: Stages, data: Data, samples: int) -> None:
        self.data, self._stages, self._size = data, stages, batch_size(data)
        size, width = self._size, lockstep_width(math.prod(data.x.shape[-2:]), samples)
        is_known = isinstance(size, int)  # and not a symbol, from `jax.export`
        self._is_one_chunk = is_known and size <= width
        if is_known:  # chunks of one size, as even as whole vectors allow
            width = min(width, 8 * math.ceil(size / math.ceil(size / width) / 8))
        self._width, self.has_several_chunks = width, width > 1 and not self._is_one_chunk

    def repeat(self, count: int, step: Callable[[Array, Any], Outcome]) -> Outcome:
        if self._is_one_chunk:
            return step(0, None)
        chunk = take_series(self.data, jnp.zeros(self._width, int))
        start = zeros_for_batch(self._size, self._first, chunk, True)
        return fori_loop(count, step, start._replace(deferred=~start.deferred), like=self.data)

    def run_first(self, before: Any, may_defer: Array) -> Outcome:
        first = functools.partial(self._first, may_defer=may_defer)
        if self._is_one_chunk:
            return first(broadcast_batch(self.data))
        return replace_in_chunks(first, self._width, before.deferred, before, self.data)

    def run_second(self, data: Data, first: Outcome | None) -> tuple[Solution, Minimum]:
        second: Callable[..., Any] = jax.jit(self._stages.second)
        if first is None:
            return map_series(second, data)
        one = take_series(data, jnp.zeros(1, int))
        _, filler = zeros_for_batch(self._size, functools.partial(map_series, second), one)
        return replace_where(~first.finished, second, (first.solution, filler), data)

    def _first(self, chunk: Data, may_defer: Array) -> Outcome:
        stage: Any = self._stages.first
        return jax.jit(stage)(chunk, jnp.asarray(may_defer, bool))
