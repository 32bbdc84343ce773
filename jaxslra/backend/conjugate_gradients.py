"""Preconditioned conjugate gradients, on pytrees."""

import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxslra.backend.arrays import PyTree
from jaxslra.backend.control import Tree, while_loop
from jaxslra.backend.precision import power_of_two_below

# The iteration stops at this share of the first residual.
TOLERANCE = 1e-12


class _Iterate(NamedTuple):
    solution: PyTree
    residual: PyTree
    direction: PyTree
    norm: jax.Array  # the residual's, squared, under the preconditioner
    steps: jax.Array


def conjugate_gradients(
    times: Callable[[Tree], Tree],
    right_side: Tree,
    max_steps: int,
    precondition: Callable[[Tree], Tree] = lambda residual: residual,
) -> Tree:
    """Solve times(x) = right_side from zero, within the range of `precondition`.

    `jax.scipy.sparse.linalg.cg` measures the residual outside that range too, and does not stop.
    """

    def step(state: _Iterate) -> _Iterate:
        image = times(state.direction)
        length = state.norm / _dot(state.direction, image)
        residual = _plus(state.residual, -length, image)
        preconditioned = precondition(residual)
        norm = _dot(residual, preconditioned)
        return _Iterate(
            solution=_plus(state.solution, length, state.direction),
            residual=residual,
            direction=_plus(preconditioned, norm / state.norm, state.direction),
            norm=norm,
            steps=state.steps + 1,
        )

    def unfinished(state: _Iterate) -> jax.Array:
        return (state.norm > TOLERANCE**2 * start.norm) & (state.steps < max_steps)

    # The squares of a far larger or smaller right side would overflow or vanish.
    largest = jax.tree.reduce(jnp.maximum, jax.tree.map(lambda part: abs(part).max(), right_side))
    size = power_of_two_below(largest)
    right_side = jax.tree.map(lambda part: part / size, right_side)
    direction, zero = precondition(right_side), jax.tree.map(jnp.zeros_like, right_side)
    start = _Iterate(zero, right_side, direction, _dot(right_side, direction), jnp.int32(0))
    return _plus(zero, size, while_loop(unfinished, step, start).solution)


def _dot(first: Tree, second: Tree) -> jax.Array:
    products = jax.tree.map(lambda a, b: jnp.sum(a.conj() * b).real, first, second)
    return jax.tree.reduce(operator.add, products)


def _plus(first: Tree, factor: jax.Array, second: Tree) -> Tree:
    return jax.tree.map(lambda a, b: a + factor * b, first, second)
