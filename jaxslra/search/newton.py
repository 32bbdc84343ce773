"""The descent from one start, for any engine: evaluate a trial, accept or reject it, and step."""

from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp

from jaxslra.backend.arrays import PyTree
from jaxslra.backend.control import cond, placeholder, select, while_loop
from jaxslra.engine.local_model import LocalModel
from jaxslra.engine.protocol import Trial
from jaxslra.search.steps import StepRule
from jaxslra.search.stopping import Stopping
from jaxslra.search.tuning import STOP


class Evaluated(Protocol):
    """A trial, once it has been evaluated."""

    @property
    def model(self) -> LocalModel:
        """The cost around it."""

    def moved(self, step: jax.Array, /) -> PyTree:
        """The trial after a step."""


AnyPoint = TypeVar("AnyPoint", bound=Evaluated)


class Descent(NamedTuple, Generic[AnyPoint]):
    """Where a descent ended."""

    point: AnyPoint
    iterations: jax.Array


class _State(NamedTuple, Generic[AnyPoint]):
    point: AnyPoint  # the best so far; filler until `started`
    trial: PyTree
    started: jax.Array
    steps: jax.Array  # accepted trials, after the start
    stalled_steps: jax.Array  # trials since the last progress
    record_tangent: jax.Array  # at that progress
    radius: jax.Array  # the length allowed for the trial's step, relative to the first
    step_length: jax.Array  # the length that it took
    done: jax.Array


def descend(
    evaluate: Callable[[Trial], AnyPoint],
    start: Trial,
    rule: StepRule,
    stopping: Stopping,
    noted: Callable[[AnyPoint, AnyPoint, jax.Array, jax.Array], AnyPoint] | None = None,
) -> Descent[AnyPoint]:
    """The lowest point that steps by `rule` reach from `start`, before `stopping` ends them.

    `noted(point, point before, number of the step, its length)` may add a log to each point.
    """

    def iterate(state: _State) -> _State:
        trial = evaluate(state.trial)
        new, old, first = trial.model, state.point.model, ~state.started
        # Close to a minimum the cost no longer resolves progress, but the gradient does.
        noise = stopping.cost_noise(old.cost)
        flatter = (new.cost <= old.cost + noise) & (new.tangent < old.tangent)
        better = ((new.cost < old.cost) | flatter) & jnp.isfinite(new.tangent)
        if noted is not None:
            trial = noted(trial, state.point, state.steps + ~first, state.step_length)
        point = select(first | better, trial, state.point)
        model = point.model
        steps = state.steps + (better & ~first)

        progress = first | (model.cost < old.cost - noise)
        progress |= model.tangent < STOP.progress_share * state.record_tangent
        stalled_steps = jnp.where(progress, 0, state.stalled_steps + 1)
        grown = jnp.maximum(rule.grow * state.step_length, state.radius)
        radius = jnp.where(first | better, grown, rule.shrink * state.step_length)
        done = stopping.ends(model, steps, stalled_steps, rule.stall_limit)

        def advance() -> tuple[Trial, jax.Array]:
            step, length = rule.propose(model, radius)
            return point.moved(step), length

        following, step_length = cond(done, lambda: (state.trial, state.step_length), advance)
        return _State(
            point=point,
            trial=following,
            started=jnp.array(True),
            steps=steps,
            stalled_steps=stalled_steps,
            record_tangent=jnp.where(progress, model.tangent, state.record_tangent),
            radius=radius,
            step_length=step_length,
            done=done,
        )

    initial = _State(
        point=placeholder(evaluate, start),
        trial=start,
        started=jnp.array(False),
        steps=jnp.int32(0),
        stalled_steps=jnp.int32(0),
        record_tangent=jnp.ones(()),
        radius=jnp.ones(()),
        step_length=jnp.ones(()),
        done=jnp.array(False),
    )
    last = while_loop(lambda state: ~state.done, iterate, initial, like=stopping)
    return Descent(last.point, last.steps)
