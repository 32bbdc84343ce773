"""The one iteration loop, for every engine, and the test of convergence."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxslra.core.batching import blank_result, select, varying_like
from jaxslra.core.precision import EPS, TINY
from jaxslra.fitting.steps import StepRule
from jaxslra.subspace.local_model import LocalModel

# A descent that can go no further still counts as converged at this stationarity: the cost is
# then within 1e-12 of the minimum.
GOOD_ENOUGH = 1e-6
# A descent is dropped once its lag behind a rival is this many times what it expects to gain.
HOPELESS = 100.0


class Stopping(NamedTuple):
    """When a descent ends."""

    max_iter: Any
    tol: Any
    rounding: jax.Array  # the W-norm by which rounding the poles can move the signal

    @classmethod
    def for_data(cls, energies: jax.Array, n: int, max_iter: Any, tol: Any) -> "Stopping":
        """For channels of n samples with these squared norms: a pole's n-th power errs by n·ε."""
        rounding = 4 * (n + 8) * EPS * jnp.sqrt(energies.sum())
        return varying_like(cls(max_iter, tol, rounding), energies, max_iter, tol)

    def is_stationary(self, model: LocalModel) -> jax.Array:
        return self.stationarity(model) <= jnp.maximum(self.tol, GOOD_ENOUGH)

    def stationarity(self, model: LocalModel) -> jax.Array:
        """The share of the residual in the tangent space, beyond what rounding explains."""
        return jnp.maximum(model.tangent - self.rounding, 0) / jnp.sqrt(model.cost + TINY)

    def cost_noise(self, cost: jax.Array) -> jax.Array:
        """How far rounding can move a cost."""
        return self.rounding * (2 * jnp.sqrt(cost) + self.rounding)


class Descent(NamedTuple):
    """Where a descent ended. `point` has a `model`, and `moved(step)` gives the next trial."""

    point: Any
    iterations: jax.Array


class _State(NamedTuple):
    point: Any
    trial: Any
    iterations: jax.Array  # accepted steps; -1 until the start has been evaluated
    idle: jax.Array  # trials since the last real progress
    record: jax.Array  # the tangent at that progress
    reach: jax.Array
    used_reach: jax.Array
    done: jax.Array


def descend(
    evaluate: Callable[[Any], Any],
    start: Any,
    rule: StepRule,
    stopping: Stopping,
    rival: jax.Array | float = jnp.inf,
) -> Descent:
    """Lower the cost from `start`; give up early if it will clearly stay above `rival`."""

    def iterate(state: _State) -> _State:
        trial, first = evaluate(state.trial), state.iterations < 0
        new, old = trial.model, state.point.model
        # Close to a minimum the cost no longer resolves progress, but the gradient does.
        noise = stopping.cost_noise(old.cost)
        flatter = (new.cost <= old.cost + noise) & (new.tangent < old.tangent)
        accept = first | (((new.cost < old.cost) | flatter) & jnp.isfinite(new.tangent))
        point = select(accept, trial, state.point)
        model, iterations = point.model, state.iterations + accept

        # Measured against a record, so that a cycle in the rounding noise is no progress.
        progress = first | (model.cost < old.cost - noise) | (model.tangent < 0.9 * state.record)
        record = jnp.where(progress, model.tangent, state.record)
        idle = jnp.where(progress, 0, state.idle + 1)
        share = stopping.stationarity(model)
        patience = jnp.where(share == 0, 1, jnp.where(share <= GOOD_ENOUGH, 4, rule.patience))
        target = stopping.tol * jnp.sqrt(model.cost) + stopping.rounding / 8
        hopeless = (iterations > 2) & (model.cost - rival > HOPELESS * model.tangent**2)
        done = ~(model.tangent > target) | (idle >= patience) | hopeless
        done |= iterations >= stopping.max_iter

        grown = jnp.maximum(rule.grow * state.used_reach, state.reach)
        reach = jnp.where(accept, grown, rule.shrink * state.used_reach)

        def advance() -> tuple[Any, jax.Array]:
            step, used = rule.propose(model, reach)
            return point.moved(step), used

        following, used = jax.lax.cond(done, lambda: (state.trial, reach), advance)
        state = _State(point, following, iterations, idle, record, reach, used, done)
        return varying_like(state, start, stopping)

    zero, one = jnp.zeros((), jnp.int32), jnp.ones(())
    state = _State(blank_result(evaluate, start), start, zero - 1, zero, one, one, one, zero > 0)
    state = jax.lax.while_loop(lambda s: ~s.done, iterate, varying_like(state, start, stopping))
    return Descent(state.point, state.iterations)
