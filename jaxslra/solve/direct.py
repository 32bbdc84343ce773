"""Carry out the schedule on known data from the host, through a few shared programs.

The first stage runs on the default device, and the second on the host's CPU. That one is compiled
only when some series needs it.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxslra.backend import devices
from jaxslra.backend.arrays import Array, aligned_empty
from jaxslra.backend.axes import core_ndim
from jaxslra.backend.batching import (
    broadcast_batch,
    flatten_batch,
    map_series,
    take_series,
    unflatten_batch,
)
from jaxslra.backend.blas import single_threaded_blas
from jaxslra.backend.compilation import Program
from jaxslra.backend.host import in_threads, to_host
from jaxslra.backend.platforms import on_any_platform
from jaxslra.backend.terminal import Advance
from jaxslra.model.data import Data
from jaxslra.solve.padding import capacity_for, padded
from jaxslra.solve.schedule import (
    FirstStage,
    Outcome,
    SecondStage,
    Stages,
    lockstep_width,
    schedule,
)
from jaxslra.solve.solution import Solution, cropped
from jaxslra.solve.tuning import CHUNKS


def solve_direct(data: Data, stages: Stages, advance: Advance) -> Solution:
    """The solution for each series of NumPy data.

    Its arrays are NumPy's or JAX's, and none is the caller's.
    """
    if not data.batch:
        solution, _ = schedule(
            _Series(stages, padded(data, capacity_for(data, 1)), advance), stages
        )
        advance(1)
        return cropped(solution, data)
    flat = flatten_batch(data, core_ndim(data), data.batch)
    solution, _ = schedule(_Batch(stages, flat, advance), stages)
    return unflatten_batch(solution, data.batch)


def solve_some(data: Data, stages: Stages, wanted: np.ndarray, otherwise: Solution) -> Solution:
    """`otherwise`, with the solution of each series that is `wanted` in its place."""
    if wanted.all():
        return solve_direct(data, stages, lambda fits: None)
    flat = flatten_batch(data, core_ndim(data), data.batch)
    found = solve_direct(take_series(flat, np.flatnonzero(wanted)), stages, lambda fits: None)

    def placed(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        whole = np.array(old)
        whole[wanted] = new
        return whole

    return jax.tree.map(placed, otherwise, found)


class _Host:
    """What the host's executors share."""

    def __init__(self, stages: Stages, data: Data, advance: Advance) -> None:
        self.data, self._stages, self._advance = data, stages, advance

    def repeat(self, count: int, step: Callable[[Array, Any], Outcome]) -> Outcome:
        outcome: Any = None
        for k in range(count):
            outcome = step(k, outcome)
        return outcome


class _Series(_Host):
    """The `Executor` of one padded series. Its arrays stay on the device, which saves much time."""

    has_several_chunks = False

    def run_first(self, before: Any, may_defer: Array) -> Outcome:
        outcome = _first(self._stages.first, np.array(False), _at_one_effort(self.data))
        return outcome._replace(finished=np.asarray(outcome.finished))

    def run_second(self, data: Data, first: Outcome | None) -> tuple[Solution, None]:
        if first is not None and first.finished:
            return first.solution, None
        with _on_host():
            solution = _second(self._stages.second, to_host(data)).solution
            return to_host(solution), None


class _Batch(_Host):
    """The `Executor` of a flat batch. It pads each chunk, and keeps its results in NumPy."""

    def __init__(self, stages: Stages, data: Data, advance: Advance) -> None:
        super().__init__(stages, data, advance)
        self._rows = np.arange(len(data.x))
        capacity = capacity_for(data, len(data.x))
        self._width = _first_width(len(data.x), capacity.channel * capacity.time)
        self.has_several_chunks = len(data.x) > self._width > 1

    def run_first(self, before: Any, may_defer: Array) -> Outcome:
        program: Any = _first if self._width == 1 else _first_of_batch
        first = functools.partial(program, self._stages.first, np.array(may_defer))
        rows = self._rows if before is None else np.flatnonzero(before.deferred)
        data, is_final = _at_one_effort(self.data), not self._stages.second_for_all
        return self._run(first, data, rows, len(self._rows), self._width, before, is_final)

    def run_second(self, data: Data, first: Outcome | None) -> tuple[Solution, None]:
        rows = self._rows if first is None else np.flatnonzero(~first.finished)
        if first is not None and not len(rows):
            return first.solution, None
        with _on_host():
            # A thorough search takes long enough to be shown, and interrupted, series by series.
            width = 1 if data.config.effort == "thorough" else _second_width(len(rows))
            second = functools.partial(_second, self._stages.second)
            return self._run(second, data, rows, len(rows), width, first, True).solution, None

    def _run(
        self,
        program: Callable[[Data], Outcome],
        data: Data,
        rows: np.ndarray,
        count: int,
        width: int,
        results: Any,
        is_final: bool,
    ) -> Outcome:
        """Write a program's results for these series into `results`, or into new arrays.

        It takes `width` series at a time, at the capacity that suits `count` of them.
        """
        capacity = capacity_for(data, count)

        def on_rows(rows: np.ndarray) -> Outcome:
            return program(padded(_rows(data, rows, width), capacity))

        def allocate(leaf: np.ndarray) -> np.ndarray:
            return aligned_empty((len(self._rows), *leaf.shape[1:]), leaf.dtype)

        chunks = [rows[k : k + width] for k in range(0, len(rows), width)]
        for own, outcome in in_threads(on_rows, chunks):
            outcome = outcome._replace(solution=cropped(outcome.solution, data))
            outcome = jax.tree.map(lambda v: np.asarray(v)[None if width == 1 else ...], outcome)
            results = jax.tree.map(allocate, outcome) if results is None else results
            for array, leaf in zip(*map(jax.tree.leaves, (results, outcome)), strict=True):
                array[own] = leaf[: len(own)]
            self._advance(is_final * int(results.finished[own].sum()))
        return results


@contextlib.contextmanager
def _on_host() -> Iterator[None]:
    """Where the second stage runs. A GPU would take its many small eigenproblems one by one."""
    with jax.default_device(devices.host_device()), single_threaded_blas():
        yield


def _first_program(stage: FirstStage, may_defer: np.ndarray, data: Data) -> Outcome:
    batch = data if data.batch else jax.tree.map(lambda leaf: leaf[None], data)
    outcome = stage(broadcast_batch(batch), may_defer)._replace(minimum=None)
    return outcome if data.batch else jax.tree.map(lambda v: v.reshape(v.shape[1:]), outcome)


# One series is worth the quicker compiler, and a batch the one whose code is twice as fast.
_first: Any = Program(_first_program, static=(0,))
_first_of_batch = Program(_first_program, static=(0,), quick=False)


@functools.partial(Program, static=(0,))
def _second(stage: SecondStage, data: Data) -> Outcome:
    solution = (map_series(stage, data, choose=on_any_platform) if data.batch else stage(data))[0]
    return Outcome(solution, None, np.ones(data.batch, bool), np.zeros(data.batch, bool))


def _at_one_effort(data: Data) -> Data:
    """The first stage does not read the effort, so all efforts share its program."""
    if data.config.effort == "normal":
        return data
    return replace(data, config=replace(data.config, effort="normal"))


def _first_width(size: int, samples: int) -> int:
    """How many of `size` series, each of this many samples, the first stage takes in one call."""
    if devices.is_accelerator(devices.default_device()):
        # Powers of two let batches of many sizes share a program.
        width = lockstep_width(samples, CHUNKS.accelerator_samples)
        return min(width, 1 << (size - 1).bit_length())
    return 1 if size <= CHUNKS.few_series else lockstep_width(samples)


def _second_width(size: int) -> int:
    return 1 if size <= CHUNKS.few_series else CHUNKS.second_stage_width


def _rows(flat: Data, rows: np.ndarray, width: int) -> Data:
    """Some series of a flat batch, repeated up to `width`. A width of one gives a single series."""
    rows = np.resize(rows, width)
    chunk = replace(take_series(replace(flat, x=flat.x[:1]), rows), x=flat.x[rows])
    return chunk if width > 1 else unflatten_batch(chunk, ())
