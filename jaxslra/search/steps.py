"""The rules that turn a local model into a step, and shorten it after a failure."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxslra.backend.control import while_loop
from jaxslra.backend.linalg import (
    invert_triangle,
    product,
)
from jaxslra.backend.precision import TINY
from jaxslra.engine.local_model import LocalModel, StepLimits
from jaxslra.search.tuning import STOP, RankRules


class StepRule(NamedTuple):
    """`propose(model, radius)` gives a step within the radius, and its length on that scale."""

    propose: Callable[[LocalModel, jax.Array], tuple[jax.Array, jax.Array]]
    shrink: ArrayLike  # the radius after a failure, as a share of the step's length
    grow: ArrayLike  # the least radius after a success, as a multiple of it
    stall_limit: ArrayLike  # trials without progress before giving up


@jax.jit
def inverse_hessian(model: LocalModel, shift: ArrayLike) -> tuple[jax.Array, jax.Array]:
    """(P, S), where PPᵀ inverts the Gauss-Newton matrix and PSSᵀPᵀ the Hessian.

    Both have `shift` added to their diagonal. S is the identity if the Hessian is not positive
    definite. Working from the factors keeps the condition number from being squared.
    """
    identity = jnp.eye(len(model.negative_gradient))
    stacked = jnp.concatenate([model.jacobian, jnp.sqrt(shift * identity)])
    whitener = invert_triangle(jnp.linalg.qr(stacked, mode="r"))
    upper = jnp.linalg.cholesky(identity - product(whitener.T, model.excess, whitener), upper=True)
    return whitener, invert_triangle(jnp.where(jnp.isnan(upper[-1, -1]), identity, upper))


def inverse_hessian_root(model: LocalModel, exact: jax.Array) -> jax.Array:
    """R, where RRᵀ inverts the Hessian in the coordinates that no bound holds, and is else zero.

    Unless `exact`, the Gauss-Newton matrix stands in for the Hessian.
    """
    root = product(*inverse_hessian(model._replace(excess=model.excess * exact), 0.0))
    return root if model.limits is None else jnp.where(model.limits.active[:, None], 0, root)


class _Path(NamedTuple):
    reached: jax.Array  # a step within the bounds
    target: jax.Array  # the model's minimum, with the stopped coordinates where they are
    factor: jax.Array  # of the inverse Hessian in the other coordinates
    stopped: jax.Array


def _within(limits: StepLimits, step: jax.Array, factor: jax.Array) -> jax.Array:
    """Follow a step to the first bound, stop that coordinate, and go on to the new minimum.

    The model falls all the way, which it need not for a clipped step. factor·factorᵀ is the inverse
    Hessian, and stopping a coordinate is a projection of that factor.
    """

    def beyond(path: _Path) -> jax.Array:
        return ~path.stopped & ((path.target < limits.lower) | (path.target > limits.upper))

    def stop_one(path: _Path) -> _Path:
        ahead, bound = path.target - path.reached, jnp.clip(path.target, limits.lower, limits.upper)
        shares = jnp.where(beyond(path), (bound - path.reached) / ahead, np.inf)
        first = np.arange(len(step)) == jnp.argmin(shares)
        reached = jnp.where(first, bound, path.reached + shares.min() * ahead)
        row = jnp.where(first[:, None], path.factor, 0).sum(axis=0)
        response = path.factor @ row / (jnp.sum(row**2) + TINY)
        target = path.target + response * jnp.sum(bound - path.target, where=first)
        stopped = path.stopped | first
        return _Path(
            reached=reached,
            target=jnp.where(stopped, reached, target),
            factor=jnp.where(stopped[:, None], 0, path.factor - jnp.outer(response, row)),
            stopped=stopped,
        )

    start = _Path(jnp.zeros_like(step), jnp.where(limits.active, 0, step), factor, limits.active)
    return while_loop(lambda path: beyond(path).any(), stop_one, start).target


class _Trial(NamedTuple):
    step: jax.Array
    length: jax.Array
    shift: jax.Array  # for the next trial
    count: jax.Array  # type: ignore[assignment]


@jax.jit
def _trust_region_step(model: LocalModel, radius: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Newton's step, shifted until it fits the radius by Hebden's iteration on 1/length."""

    def attempt(trial: _Trial) -> _Trial:
        factor = product(*inverse_hessian(model, trial.shift))
        step = factor @ (factor.T @ model.negative_gradient)
        norm = jnp.linalg.norm(step)
        slope = jnp.sum((factor.T @ step) ** 2)
        length = norm / STOP.unit_radius
        shift = trial.shift + norm**2 / slope * (length / radius - 1)
        if model.limits is not None:
            # The next shift stays that of the free step, whose length depends on it smoothly.
            step = _within(model.limits, step, factor)
            length, shift = (
                jnp.linalg.norm(step) / STOP.unit_radius,
                jnp.maximum(shift, trial.shift),
            )
        return _Trial(step=step, length=length, shift=shift, count=trial.count + 1)

    def too_long(trial: _Trial) -> jax.Array:
        # The iteration converges in two or three turns. What is left over is cut off below.
        return (trial.count < 8) & (trial.length > 1.5 * radius)

    start = _Trial(
        model.negative_gradient, jnp.asarray(jnp.inf, float), jnp.zeros(()), jnp.int32(0)
    )
    last = while_loop(too_long, attempt, start, like=radius)
    return last.step * jnp.minimum(radius / last.length, 1), jnp.minimum(last.length, radius)


def trust_region(rules: RankRules) -> StepRule:
    """Newton's step within a trust region."""
    return StepRule(_trust_region_step, rules.shrink, rules.grow, rules.stall_limit)
