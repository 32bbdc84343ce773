"""When a descent ends, and the status that it ends with."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxslra.backend.batching import any_in_batch
from jaxslra.backend.control import cond
from jaxslra.backend.linalg import abs2
from jaxslra.backend.precision import EPS, TINY
from jaxslra.model.problem import Problem
from jaxslra.model.status import Status
from jaxslra.search.tuning import STOP


class Progress(Protocol):
    """What the tests of convergence read."""

    @property
    def cost(self) -> jax.Array:
        """The squared W-norm of the residual."""

    @property
    def tangent(self) -> jax.Array:
        """The W-norm of the residual's part in the tangent space."""


class Stopping(NamedTuple):
    """When a descent ends."""

    max_iter: jax.Array
    tol: jax.Array
    rounding: jax.Array  # the W-norm by which rounding can move the signal
    best_cost: jax.Array  # give up early if the cost will clearly stay above this,
    steps_to_beat_best: jax.Array  # or is still above it after this many steps
    best_is_minimum: jax.Array
    cost_to_beat: ArrayLike = np.inf  # for a whole search, as in `Data`

    @classmethod
    def for_data(
        cls, energy: jax.Array, length: jax.Array, max_iter: ArrayLike, tol: ArrayLike
    ) -> "Stopping":
        """For data of this squared norm. A pole's n-th power errs by n·ε, and a sum by a few ε."""
        return cls(
            max_iter=jnp.asarray(max_iter, float),
            tol=jnp.asarray(tol, float),
            rounding=4 * (length + 8) * EPS * jnp.sqrt(energy),
            best_cost=jnp.asarray(np.inf, float),
            steps_to_beat_best=jnp.asarray(np.inf, float),
            best_is_minimum=jnp.asarray(False),
        )

    def reached(self, model: Progress) -> jax.Array:
        """Whether a descent may stop here at once."""
        return model.tangent <= self.tol * jnp.sqrt(model.cost) + self.rounding / 8

    def ends(
        self, model: Progress, steps: jax.Array, stalled_steps: jax.Array, stall_limit: ArrayLike
    ) -> jax.Array:
        """Whether a descent stops here, after these steps and trials without progress."""
        share = self.stationarity(model)
        # The closer a descent is to stationary, the less another trial can gain.
        allowed = jnp.where(share == 0, 1, jnp.where(share <= STOP.good_enough, 4, stall_limit))
        stalled = stalled_steps >= allowed
        lag, expected = model.cost - self.best_cost, model.tangent**2
        cannot_catch_up = (
            lag > jnp.take(np.array(STOP.lags_to_give_up), steps, mode="clip") * expected
        )
        cannot_catch_up |= (steps >= self.steps_to_beat_best) & (lag > 0)
        returning = (lag > expected / 4) & (
            jnp.maximum(lag, expected) < STOP.returning_share * model.cost
        )
        cannot_catch_up |= returning & self.best_is_minimum
        ran_out = steps >= self.max_iter
        return self.reached(model) | jnp.isnan(share) | stalled | cannot_catch_up | ran_out

    def is_stationary(self, model: Progress) -> jax.Array:
        """Whether a descent that can go no further than this has converged."""
        share = self.stationarity(model)
        return (share <= self.tol) | (share <= STOP.good_enough)

    def stationarity(self, model: Progress) -> jax.Array:
        """The share of the residual in the tangent space, beyond what rounding explains."""
        return jnp.maximum(model.tangent - self.rounding, 0) / jnp.sqrt(model.cost + TINY)

    def cost_noise(self, cost: jax.Array) -> jax.Array:
        """How far rounding can move a cost."""
        return self.rounding * (2 * jnp.sqrt(cost) + self.rounding)

    def margin(self, cost: jax.Array) -> jax.Array:
        """How far from this cost another must be, to belong to another minimum."""
        return STOP.distinct_share * cost + self.cost_noise(cost)

    def rounding_decides(self, model: Progress) -> jax.Array:
        """Whether rounding could account for a noticeable share of the cost."""
        excused = jnp.minimum(model.tangent, self.rounding)
        return (excused**2 > STOP.noticeable_share * model.cost) | (self.rounding**2 > model.cost)


def final_status(
    problem: Problem,
    stopping: Stopping,
    model: Progress,
    signal: jax.Array,
    iterations: jax.Array,
    determined: jax.Array,
) -> jax.Array:
    """The `Status` of a signal with this local model."""
    stationarity = stopping.stationarity(model)
    ran_out = iterations >= stopping.max_iter
    reached = jnp.where(ran_out, stationarity <= stopping.tol, stopping.is_stationary(model))
    lost = is_lost_in_rounding(problem, signal, stopping.rounding_decides(model))
    status = jnp.where(ran_out, Status.MAX_ITER, Status.STALLED)
    status = jnp.where(reached & determined & ~lost, Status.CONVERGED, status)
    finite = jnp.isfinite(stationarity + model.cost)
    return jnp.where(finite, status, Status.BREAKDOWN).astype(jnp.int32)


def is_lost_in_rounding(problem: Problem, signal: jax.Array, suspect: jax.Array) -> jax.Array:
    """Whether rounding, which is `suspect` of deciding the cost, has hidden the data's detail.

    It may decide the cost harmlessly: if the fit is all but exact, or if the data is a constant.
    """
    return cond(
        any_in_batch(suspect), lambda: suspect & _misses_detail(problem, signal), lambda: suspect
    )


def _misses_detail(problem: Problem, signal: jax.Array) -> jax.Array:
    """Whether the signal misses the data's variation, as under a huge offset or weight."""
    first, length = problem.window
    offsets = np.arange(STOP.probes) * -(-length // STOP.probes)
    x, fitted, seen = (
        jnp.take(values, first + offsets, axis=1, mode="clip")
        for values in (problem.x, signal, problem.weights.observed)
    )
    seen &= (offsets < length)[None] & problem.used_channels[:, None]
    count = jnp.maximum(seen.sum(axis=1, keepdims=True), 1)
    level = jnp.where(seen, x, 0).sum(axis=1, keepdims=True) / count
    variation = jnp.where(seen, abs2(x - level), 0).max()
    matched = abs2(x - fitted) <= STOP.noticeable_share**2 * variation
    return (jnp.where(seen, matched - STOP.matched_share, 0).sum() < 0) & (
        variation > (64 * EPS) ** 2
    )
