"""Linear least squares from Gram matrices, for many at once, with amplitudes free or nonnegative.

The matrices are those of the rows [Z x], with the batch on their last axis (`backend/lanes.py`).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.arrays import to_real
from jaxslra.backend.control import over_channels, while_loop
from jaxslra.backend.lanes import lane_diagonal, sweep, to_lanes
from jaxslra.backend.precision import TINY
from jaxslra.engine.tuning import CUSTOM
from jaxslra.model.problem import Problem
from jaxslra.model.weights import Weights


def real_rows(columns: jax.Array, real_amplitudes: bool) -> jax.Array:
    """Columns (..., k, n) as real ones for real amplitudes. A complex amplitude takes two."""
    if jnp.iscomplexobj(columns) and not real_amplitudes:
        columns = jnp.concatenate([columns, 1j * columns], axis=-2)
    return to_real(columns)


def gram_matrices(problem: Problem, columns: jax.Array, real_amplitudes: bool) -> jax.Array:
    """For columns (sets, k, n), the matrix of each channel and set, in that order."""

    def of_channel(x: jax.Array, weights: Weights) -> jax.Array:
        rows = real_rows(weights.whiten(columns.astype(x.dtype)), real_amplitudes)
        data = jnp.broadcast_to(to_real(weights.whiten(x)), (len(rows), 1, rows.shape[-1]))
        rows = jnp.concatenate([rows, data], axis=1)
        return rows @ rows.mT

    grams = over_channels(of_channel, problem.x, problem.weights)
    return to_lanes(grams.reshape(-1, *grams.shape[2:]))


def solve(grams: jax.Array, used: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The best amplitudes of the columns that are `used`, and the cost that they leave."""
    kept = jnp.pad(used, ((0, 1), (0, 0)), constant_values=True)
    sizes = jnp.where(used, lane_diagonal(grams)[:-1], 1) + TINY
    masked = jnp.where(kept[None] & kept[:, None], grams, 0)
    swept, _ = sweep(masked, sizes, CUSTOM.least_pivot)
    return swept[:-1, -1], swept[-1, -1]


class _ActiveSet(NamedTuple):
    amplitudes: jax.Array  # never negative
    used: jax.Array
    done: jax.Array
    steps: jax.Array


def positive_columns(grams: jax.Array) -> jax.Array:
    """Which amplitudes are positive at the nonnegative minimum, by Lawson and Hanson's method."""
    count, norms = len(grams) - 1, jnp.sqrt(lane_diagonal(grams) + TINY)
    index = np.arange(count)[:, None]

    def step(state: _ActiveSet) -> _ActiveSet:
        target, _ = solve(grams, state.used)
        # Go towards the unconstrained solution until an amplitude reaches zero, and drop that one.
        blocked = state.used & (target <= 0)
        shares = jnp.where(blocked, state.amplitudes / (state.amplitudes - target + TINY), 1)
        amplitudes = state.amplitudes + shares.min(axis=0)[None] * (target - state.amplitudes)
        used = state.used & ~(blocked & (index == shares.argmin(axis=0)[None]))
        # Once that solution is reached, add the column that lowers the cost the fastest.
        slopes = grams[:-1, -1] - jnp.sum(grams[:-1, :-1] * amplitudes[None], axis=1)
        slopes = jnp.where(used, 0, slopes / (norms[:-1] * norms[-1:]))
        arrived, gains = ~blocked.any(axis=0), slopes.max(axis=0) > CUSTOM.least_slope
        used |= (arrived & gains)[None] & (index == slopes.argmax(axis=0)[None])
        return _ActiveSet(jnp.where(used, amplitudes, 0), used, arrived & ~gains, state.steps + 1)

    def unfinished(state: _ActiveSet) -> jax.Array:
        return ~state.done.all() & (state.steps < CUSTOM.steps_for_a_column * count + 2)

    zeros = jnp.zeros_like(norms[:-1])
    start = _ActiveSet(zeros, zeros > 0, zeros[0] > 0, jnp.int32(0))
    return while_loop(unfinished, step, start, like=grams).amplitudes > 0
