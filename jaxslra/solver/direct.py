"""Fit a batch of known data from the host, chunk by chunk, through a few shared programs.

The second stage is compiled only when some series needs it.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import numpy as np

from jaxslra.backend.arrays import Array, aligned_empty
from jaxslra.backend.batching import broadcast_batch, map_series
from jaxslra.backend.blas import single_threaded_blas
from jaxslra.backend.compilation import Program, compiling, default_device
from jaxslra.backend.host import ProgressBar, in_threads, to_host
from jaxslra.backend.settings import default_settings
from jaxslra.inputs.padding import FEW, Capacity, capacity_for, padded
from jaxslra.model.axes import Axes, map_with_axes
from jaxslra.model.data import Data
from jaxslra.solver.first_stage import Outcome
from jaxslra.solver.outlook import expects_second_stage
from jaxslra.solver.solution import Solution, cropped
from jaxslra.solver.stages import (
    ACCELERATOR_SAMPLES,
    SecondStage,
    Stages,
    lockstep_width,
    with_hint,
)

# The second stage takes this many series in one call, which shares out the host's work for a call.
SECOND_STAGE_WIDTH = 8

# The kinds of single series for which the first stage has been compiled.
_kinds_seen: set[Hashable] = set()


class _Chunk(NamedTuple):
    """What a program gives for some series."""

    solution: Solution
    finished: Array
    interrupted: Array


def solve_direct(data: Data, stages: Stages, bar: ProgressBar) -> Solution:
    """The solution for each series of NumPy data.

    Its arrays are NumPy's or JAX's, and none is the caller's.
    """
    if not data.batch:
        return _solve_one(data, stages, bar)
    batch = _Batch(data, bar)
    if stages.first is not None:
        capacity = capacity_for(data, batch.size)
        width = _first_width(batch.size, capacity.channel * capacity.time)
        # A batch of one chunk gains nothing from leaving its slowest series for later.
        for hasty in (np.array(batch.size > width > 1), np.array(False)):
            program = functools.partial(
                _first if width == 1 else _first_of_batch, stages.first, hasty
            )
            batch.run(program, np.flatnonzero(batch.interrupted), capacity, width)
    pending = np.flatnonzero(~batch.finished)
    # A thorough search takes long enough to be shown, and interrupted, series by series.
    width = 1 if data.config.effort == "thorough" else _second_width(len(pending), data)
    if len(pending):
        if stages.first is not None:
            batch.take_hints()
        with single_threaded_blas():
            capacity = capacity_for(data, len(pending))
            batch.run(functools.partial(_second, stages.second), pending, capacity, width)
    return batch.solution()


def _first_width(size: int, samples: int) -> int:
    """How many of `size` series, each of this many samples, the first stage takes in one call."""
    if default_device().platform != "cpu":
        return _accelerator_width(size, samples)
    return 1 if size <= FEW else lockstep_width(samples)


def _second_width(size: int, data: Data) -> int:
    if default_device().platform != "cpu":
        return _accelerator_width(size, math.prod(data.x.shape[-2:]) * data.config.max_rank)
    return 1 if size <= FEW else SECOND_STAGE_WIDTH


def _accelerator_width(size: int, samples: int) -> int:
    """Powers of two let batches of many sizes share a program."""
    return min(lockstep_width(samples, ACCELERATOR_SAMPLES), 1 << (size - 1).bit_length())


def _solve_one(data: Data, stages: Stages, bar: ProgressBar) -> Solution:
    """The arrays that need no cropping stay on the device, which saves a short fit much time."""
    series = padded(data, capacity_for(data, 1))
    result = None
    if stages.first is not None:
        with _second_stage_ahead(stages, series):
            result = _first(stages.first, np.array(False), series)
    if result is None or not np.asarray(result.finished):
        if result is not None:
            series = with_hint(series, to_host(result.solution))
        with single_threaded_blas():
            [(_, result)] = in_threads(functools.partial(_second, stages.second), [series], bar)
    bar.advance(fits=1)
    return cropped(result.solution, data)


def _second_stage_ahead(stages: Stages, series: Data) -> contextlib.AbstractContextManager:
    """Compile the second stage beside the first, if that is new and unlikely to finish."""
    kind = stages, jax.tree.structure(series), series.x.shape, series.x.dtype
    is_new = kind not in _kinds_seen
    _kinds_seen.add(kind)
    if is_new and expects_second_stage(series):
        return compiling(_second.lower(stages.second, series))
    return contextlib.nullcontext()


@default_settings
def _first_program(stage: Callable[..., Outcome], hasty: np.ndarray, data: Data) -> _Chunk:
    batch = data if data.batch else jax.tree.map(lambda leaf: leaf[None], data)
    outcome = stage(broadcast_batch(batch), hasty)
    result = _Chunk(outcome.solution, outcome.finished, outcome.interrupted)
    return result if data.batch else jax.tree.map(lambda leaf: leaf.reshape(leaf.shape[1:]), result)


# One series is worth the quicker compiler, and a batch the one whose code is twice as fast.
_first = Program(_first_program, static_argnums=0)
_first_of_batch = jax.jit(_first_program, static_argnums=0)


@functools.partial(Program, static_argnums=0)
def _second(stage: SecondStage, data: Data) -> _Chunk:
    solution = (map_series(stage, data) if data.batch else stage(data))[0]
    return _Chunk(solution, np.ones(data.batch, bool), np.zeros(data.batch, bool))


class _Batch:
    """A batch on the host, and the solutions so far."""

    def __init__(self, data: Data, bar: ProgressBar) -> None:
        self._data, self._flat, self._bar = data, _flattened(data), bar
        self.size = math.prod(data.batch)
        self.finished = np.zeros(self.size, bool)
        self.interrupted = np.ones(self.size, bool)  # at first, all await the first stage
        self._arrays: list[np.ndarray] = []

    def run(
        self, program: Callable[[Data], _Chunk], rows: np.ndarray, capacity: Capacity, width: int
    ) -> None:
        """Run a program on these series, `width` at a time, and keep what it gives."""

        def on_rows(rows: np.ndarray) -> _Chunk:
            # A short chunk is filled up with copies of its own series.
            chunk = _rows(self._flat, rows[0] if width == 1 else np.resize(rows, width))
            return program(padded(chunk, capacity))

        chunks = [rows[k : k + width] for k in range(0, len(rows), width)]
        for own, result in in_threads(on_rows, chunks, self._bar):
            leaves, self._structure = jax.tree.flatten(cropped(result.solution, self._data))
            self._store(own, [*leaves, result.finished, result.interrupted], single=width == 1)
            self._bar.advance(fits=int(self.finished[own].sum()))

    def take_hints(self) -> None:
        """Let the solutions so far be starts for the next program."""
        self._flat = with_hint(self._flat, jax.tree.unflatten(self._structure, self._arrays[:-2]))

    def solution(self) -> Solution:
        shape = self._data.batch
        return jax.tree.unflatten(
            self._structure, [v.reshape(shape + v.shape[1:]) for v in self._arrays[:-2]]
        )

    def _store(self, rows: np.ndarray, leaves: list[Array], single: bool) -> None:
        leaves = [np.asarray(leaf)[None] if single else np.asarray(leaf) for leaf in leaves]
        if not self._arrays:
            self._arrays = [aligned_empty((self.size, *v.shape[1:]), v.dtype) for v in leaves[:-2]]
            self._arrays += [self.finished, self.interrupted]
        for array, leaf in zip(self._arrays, leaves, strict=True):
            array[rows] = leaf[: len(rows)]


def _flattened(data: Data) -> Data:
    """The data with one batch axis. An array that all series share has size one there."""

    def flatten(leaf: np.ndarray, axes: Axes) -> np.ndarray:
        core = leaf.shape[leaf.ndim - len(axes) :]
        shared = leaf.size == math.prod(core)
        batch = (1,) * len(data.batch) if shared else data.batch
        return np.broadcast_to(leaf, batch + core).reshape(math.prod(batch), *core)

    return map_with_axes(flatten, data)


def _rows(flat: Data, rows: np.ndarray) -> Data:
    """Some series of a flattened batch, or for one index a single series."""
    shared = slice(1) if np.ndim(rows) else 0
    chunk = jax.tree.map(lambda leaf: leaf[shared if len(leaf) == 1 else rows], flat)
    return dataclasses.replace(chunk, x=flat.x[rows])
