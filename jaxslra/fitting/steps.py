"""The rules that turn a local model into a step, and shorten it after a failure."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxslra.core.dense import invert_triangle, triangle
from jaxslra.subspace.local_model import LocalModel


class StepRule(NamedTuple):
    """`propose(model, reach)` gives a step and the reach that it used, at most 1."""

    propose: Callable[[LocalModel, jax.Array], tuple[jax.Array, jax.Array]]
    shrink: float  # the reach after a failure, as a share of that used
    grow: float  # the factor on the reach after a success
    patience: int  # trials without progress before giving up


# At full reach a step may be this many times the model's `scale`.
RADIUS = 4.0


def newton_step(model: LocalModel, damping: jax.Array, exact: bool = True) -> jax.Array:
    """Newton's step if `exact` and the Hessian is positive definite, else Gauss-Newton's."""
    whitener, curvature_root = inverse_hessian(model, damping)
    step = model.descent @ whitener
    return whitener @ (curvature_root @ (step @ curvature_root) if exact else step)


def inverse_hessian(model: LocalModel, damping: jax.Array) -> tuple[jax.Array, jax.Array]:
    """(P, S), where PPᵀ inverts the Gauss-Newton matrix and PSSᵀPᵀ the Hessian.

    Both matrices have diag(damping²) added. S is the identity if the Hessian is not positive
    definite. Working from the roots keeps the condition number from being squared.
    """
    whitener = invert_triangle(triangle(jnp.concatenate([model.root, jnp.diag(damping)])))
    identity = jnp.eye(len(whitener))
    lower = jnp.linalg.cholesky(identity - whitener.T @ model.excess @ whitener)
    return whitener, invert_triangle(jnp.where(jnp.isnan(lower[-1, -1]), identity, lower.T))


def _trusted(model: LocalModel, reach: jax.Array) -> tuple[jax.Array, jax.Array]:
    # This damping keeps a Gauss-Newton step within the radius, and fades with the gradient.
    radius = RADIUS * reach
    step = newton_step(model, model.tangent / (2 * radius * model.scale))
    length = jnp.max(jnp.abs(step) / model.scale)
    return step * (radius / jnp.maximum(length, radius)), jnp.minimum(length / RADIUS, reach)


def _halved(exact: bool) -> StepRule:
    def propose(model: LocalModel, reach: jax.Array) -> tuple[jax.Array, jax.Array]:
        return reach * newton_step(model, jnp.zeros_like(model.scale), exact), reach

    return StepRule(propose, shrink=0.5, grow=2.0**51, patience=51)


TRUST_REGION = StepRule(_trusted, shrink=0.3, grow=2.0, patience=24)
# The paper's line search: γ = 1, 1/2, ..., 2⁻⁵⁰, begun afresh at each iteration.
GAUSS_NEWTON_BACKTRACKING = _halved(exact=False)
NEWTON_BACKTRACKING = _halved(exact=True)
