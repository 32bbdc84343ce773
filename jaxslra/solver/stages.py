"""Fit a batch inside a JAX program: the first stage in lockstep, and the second where it must."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxslra.backend.batching import (
    Output,
    batch_size,
    broadcast_batch,
    map_series,
    over_batch,
    replace_in_chunks,
    replace_where,
    take_series,
    with_batch_rule,
    zeros_for_batch,
)
from jaxslra.backend.control import fori_loop
from jaxslra.backend.platforms import by_platform
from jaxslra.engines.protocol import Minimum
from jaxslra.model.axes import core_ndim
from jaxslra.model.data import Data
from jaxslra.model.poles import Poles
from jaxslra.solver.first_stage import Outcome
from jaxslra.solver.implicit import StageMinimum, implicit_solution
from jaxslra.solver.solution import Solution

# The samples that the first stage takes at a time. On a CPU its arrays then stay in the cache.
CPU_SAMPLES, ACCELERATOR_SAMPLES = 2**15, 2**22

# A stage may give more results, for a caller of its own.
SecondStage = Callable[[Data], tuple[Solution, Minimum, *tuple[jax.Array, ...]]]


class Stages(NamedTuple):
    """The functions that fit a kind of data."""

    second: SecondStage  # of one series; it handles every problem
    # Of a batch, if the data suits it. Its second argument asks for a hasty pass.
    first: Callable[[Data, jax.Array], Outcome] | None = None


def solve_traced(data: Data, stages: Stages) -> Solution:
    """The solution for each series of a batch, differentiable in its data."""

    def series(data: Data) -> Solution:
        solve = with_batch_rule(functools.partial(_solve_batch, stages))
        return implicit_solution(data, *solve(jax.lax.stop_gradient(data)))

    return over_series(series, data)


def with_hint(data: Data, first: Solution) -> Data:
    """The data for the second stage, which then never ends above a minimum that the first found."""
    system = first.state_space  # all its states run forward
    return dataclasses.replace(data, hint=Poles(system.poles, system.role))


def over_series(function: Callable[[Data], Output], data: Data) -> Output:
    """`function` of each series of a batch."""
    return over_batch(function, data.batch, (data, core_ndim(data)))


def lockstep_width(samples_in_series: int, samples: int = CPU_SAMPLES) -> int:
    """How many series the first stage takes at a time: whole vectors of 8 lanes, or one series."""
    return max(samples // samples_in_series // 8 * 8, 1)


def _solve_batch(stages: Stages, data: Data) -> tuple[Solution, tuple[StageMinimum, ...]]:
    second, size = jax.jit(stages.second), batch_size(data)
    if stages.first is None:
        solution, minimum = map_series(second, data)
        return solution, (StageMinimum(minimum, jnp.ones(size, bool)),)

    first = functools.partial(_first_for_all, jax.jit(stages.first))
    on_cpu, elsewhere = (functools.partial(first, n) for n in (CPU_SAMPLES, ACCELERATOR_SAMPLES))
    outcome = by_platform(on_cpu, elsewhere, data)
    pending = ~outcome.finished
    data = with_hint(data, outcome.solution)
    filler = zeros_for_batch(
        size, functools.partial(map_series, second), take_series(data, jnp.zeros(1, int))
    )
    solution, minimum = replace_where(pending, second, (outcome.solution, filler[1]), data)
    return solution, (StageMinimum(outcome.minimum, ~pending), StageMinimum(minimum, pending))


def _first_for_all(first: Callable[..., Outcome], samples: int, data: Data) -> Outcome:
    """A hasty pass over all series, and a patient one over those that it left."""
    size, width = batch_size(data), lockstep_width(math.prod(data.x.shape[-2:]), samples)
    if isinstance(size, int):  # and not a symbol, from `jax.export`
        if size <= width:
            return first(broadcast_batch(data), jnp.array(False))
        # Chunks of one size, as even as whole vectors allow.
        width = min(width, 8 * math.ceil(size / math.ceil(size / width) / 8))

    def one_pass(k: jax.Array, outcome: Outcome) -> Outcome:
        hasty = jnp.asarray(k == 0, bool)
        pending = hasty | outcome.interrupted
        return replace_in_chunks(lambda chunk: first(chunk, hasty), width, pending, outcome, data)

    empty = zeros_for_batch(size, first, take_series(data, jnp.zeros(width, int)), jnp.array(True))
    return fori_loop(2, one_pass, empty, like=data)
