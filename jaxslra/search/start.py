"""Choose the poles that a descent starts from, out of a larger pool."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxslra.backend.control import scan
from jaxslra.model.data import Data
from jaxslra.model.glrr import finite_glrr, roots
from jaxslra.model.poles import FIXED, FREE, UNUSED, Poles, assign_slots, finite_poles, slot_counts
from jaxslra.model.problem import Problem
from jaxslra.search import bounded_moves


class Pool(NamedTuple):
    """The poles that a start is chosen from."""

    poles: Poles
    priority: jax.Array
    filler: jax.Array  # a real pole, for a slot that nothing else fits

    @classmethod
    def of(cls, problem: Problem, poles: Poles, priority: jax.Array) -> "Pool":
        return cls(poles, priority, problem.pole_at(jnp.log(0.5), jnp.zeros(())))


def start_from(problem: Problem, pool: Pool, slots: int, extra_poles: ArrayLike = 0) -> Poles:
    """A start made of the fixed poles and the best of a pool, `extra_poles` above the rank."""
    fixed = Poles.of(problem.fixed, FIXED)
    if len(problem.fixed) == slots:
        return fixed
    count = problem.rank + extra_poles - len(problem.fixed)
    slots -= len(problem.fixed)
    if problem.bounds is None:
        return best_of(pool, count, slots, problem).join(fixed)
    pool = Pool(*bounded_moves.admissible(problem, pool.poles, pool.priority), pool.filler)
    free = best_of(pool, bounded_moves.usable_rank(problem, count), slots, problem)
    values = bounded_moves.clipped(problem, free.values, jnp.zeros(slots, int))
    return Poles.of(values, free.role).join(fixed)


def given_start(data: Data, problem: Problem) -> Poles | None:
    """The start that the user gave, if any. Their estimates of the fixed poles are left out."""
    if data.init_glrr is not None:
        values = roots(finite_glrr(data.init_glrr))
    elif data.init_poles is not None:
        values = finite_poles(data.init_poles, problem.real)
    else:
        return None
    poles = Poles.of(values, jnp.where(np.arange(len(values)) < problem.rank, FREE, UNUSED))
    return start_from(problem, Pool.of(problem, poles, novelty(poles, problem.fixed)), len(values))


def best_of(pool: Pool, count: jax.Array | int, slots: int, problem: Problem) -> Poles:
    """The `count` free poles of highest priority, in `slots` slots.

    For real data the upper pole of a pair stands for both. If only half of a pair fits, a slow
    oscillation becomes a real pole, and any other gives way to the filler.
    """
    (poles, priority, filler), real = pool, problem.real
    counts = jnp.where(poles.role == FREE, slot_counts(poles.values, real), 0)
    owner, place = assign_slots(counts, slots, -jnp.nan_to_num(priority))
    values, slot = poles.values[owner], np.arange(slots)
    values = jnp.where(place == 1, values.conj(), values)
    if real:
        nearest, is_near = problem.plane.nearest_real(values)
        single = jnp.where(is_near, nearest, filler)
        values = jnp.where((slot == count - 1) & (values.imag > 0), single, values)
    return Poles.of(jnp.where(place < 0, filler, values), jnp.where(slot < count, FREE, UNUSED))


def novelty(poles: Poles, fixed: jax.Array) -> jax.Array:
    """A priority that is lowest for the one pole nearest to each fixed pole."""

    def claim(priority: jax.Array, pole: jax.Array) -> tuple[jax.Array, None]:
        distance = jnp.abs(poles.values - pole)
        nearest = jnp.argmin(jnp.where(priority == 1, distance, jnp.inf))
        return priority.at[nearest].set(-1 / (1 + distance[nearest])), None

    return scan(claim, jnp.where(poles.role == FREE, 1.0, 0.0), fixed, like=poles)[0]
