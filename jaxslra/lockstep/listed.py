"""A list of bounds in the first stage: which mode of a free minimum each listed box should hold."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.lanes import from_lanes
from jaxslra.engine.constraints import depths, listed_modes, serves_all
from jaxslra.lockstep.sections import Sections, partner
from jaxslra.lockstep.tuning import LOCKSTEP
from jaxslra.model.poles import FREE, UNUSED, Poles, slot_counts
from jaxslra.model.problem import Problem


def has_list(problem: Problem) -> bool:
    return problem.bounds is not None and problem.boxes.listed > 0


def in_listed_boxes(problem: Problem, modes: Sections) -> tuple[Sections, jax.Array]:
    """A batch's modes with a box for each, and whether no other choice of boxes could do."""
    box, is_clear = jax.vmap(_choose_boxes)(problem, _poles(modes), from_lanes(modes.growth))
    return modes._replace(box=jnp.where(modes.is_angle, partner(box.T), box.T)), is_clear


def obeys_list(problem: Problem, modes: Sections) -> jax.Array:
    """For each series, whether each listed box holds a mode of its own."""
    owners = jax.vmap(listed_modes)(_poles(modes), problem)
    return jax.vmap(serves_all)(owners, problem.boxes)


def _choose_boxes(problem: Problem, poles: Poles, growth: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A box takes a mode that it holds already, or else the only one within reach."""
    boxes, real, owner = problem.boxes, problem.real, listed_modes(poles, problem)
    numbers = np.arange(1, boxes.listed + 1)[:, None]
    is_waiting = ~(owner == numbers).any(axis=1)
    reach = LOCKSTEP.box_reach * (jnp.abs(growth) + np.pi / problem.span)
    near = (depths(poles.values, problem)[1:].min(axis=2) > -reach) & (poles.role == FREE)
    near &= is_waiting[:, None]
    takes = near & (slot_counts(poles.values, real) == boxes.mode_sizes(real)[1:, None])
    one_each = (near.sum(axis=1) == is_waiting) & (takes.sum(axis=1) == is_waiting)
    unshared = takes.sum(axis=0) + (owner > 0) <= 1
    return jnp.maximum(owner, (takes * numbers).max(axis=0)), one_each.all() & unshared.all()


def _poles(modes: Sections) -> Poles:
    """With the batch first. A section's first slot stands for a pair, or for a complex pole."""
    values = jax.lax.complex(*modes.power(np.ones(1)))
    return from_lanes(Poles(values, jnp.where(modes.is_angle, UNUSED, modes.role)))
