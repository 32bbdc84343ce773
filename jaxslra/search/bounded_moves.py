"""What bounds mean for the search: which poles a start may have, and where new ones are welcome."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.precision import TINY
from jaxslra.engine.constraints import (
    FASTEST_STEP,
    angle_within,
    claim_modes,
    depths,
    leeway,
    listed_modes,
)
from jaxslra.model.boxes import ANGLE, DAMPING, Boxes
from jaxslra.model.poles import FREE, UNUSED, Poles, slot_counts
from jaxslra.model.problem import Problem

# Steps of this share of a range spread any number of points evenly over it.
GOLDEN = (np.sqrt(5) - 1) / 2


class BoxFactors(NamedTuple):
    """What a new pole is worth in each box, as a factor of the gain that it offers.

    The search compares a gain with the weakest mode. A pole for a listed box must replace that
    box's own mode. So its gain is multiplied by (weakest removal cost) / (that mode's removal
    cost).
    """

    boxes: Boxes
    share: jax.Array
    oscillates: jax.Array  # whether a box admits peaks of the spectrum

    @classmethod
    def of(cls, problem: Problem, poles: Poles, removal_cost: jax.Array) -> "BoxFactors":
        boxes, real = problem.boxes, problem.real
        share = jnp.ones(1)
        if boxes.listed:
            modes = (poles.role == FREE) & (slot_counts(poles.values, real) > 0)
            members = listed_modes(poles, problem)[None] == np.arange(boxes.listed + 1)[:, None]
            weakest = jnp.where(members & modes[None], removal_cost[None] + TINY, np.inf).min(1)
            share = jnp.where(weakest < np.inf, weakest.min() / weakest, 0)
        return cls(boxes, share, oscillates=(boxes.mode_sizes(real) == 2) | (not real))

    def growth(self, rate: jax.Array) -> jax.Array:
        """The nearest growth for a step that a free pole may have."""
        return jnp.clip(rate, -self.boxes.upper[0, DAMPING], -self.boxes.lower[0, DAMPING])

    def for_peaks(self, angles: jax.Array, spacing: jax.Array) -> jax.Array:
        """The factor for bins at these angles. A band between two bins gets the nearer."""
        lower, upper = self.boxes.lower[:, ANGLE, None], self.boxes.upper[:, ANGLE, None]
        offset = angles[None] - (lower + upper) / 2
        offset -= 2 * np.pi * jnp.round(offset / (2 * np.pi))
        inside = (2 * abs(offset) <= upper - lower + spacing) & self.oscillates[:, None]
        return jnp.where(inside, self.share[:, None], 0).max(axis=0)

    def for_reals(self) -> jax.Array:
        """The factors for a positive and for a negative real pole."""
        lower, upper = self.boxes.lower[:, ANGLE], self.boxes.upper[:, ANGLE]
        inside = jnp.stack([(lower <= 0) & (upper >= 0), upper >= np.pi])
        return jnp.where(inside, self.share[None], 0).max(axis=1)


def admissible(problem: Problem, poles: Poles, priority: jax.Array) -> tuple[Poles, jax.Array]:
    """A pool from which any choice by priority can be clipped to the bounds, and its priorities.

    A mode for each listed box comes first. Poles far from every allowed frequency are left out,
    and new ones that cover the band come last.
    """
    boxes, real, count = problem.boxes, problem.real, len(priority)
    priority = jnp.nan_to_num(priority)
    depth, near = depths(poles.values, problem), _near(problem, poles.values)
    usable = near[0] & (poles.role == FREE)
    if real:
        usable &= (poles.values.imag != 0) | jnp.logical_or(*boxes.reaches_axis())[0]
    spare = _new_poles(problem, np.zeros(count, int), np.arange(count))
    spare_priority = priority.min() - 1 - np.arange(count)
    if not boxes.listed:
        pool = Poles.of(poles.values, jnp.where(usable, FREE, UNUSED)).join(Poles.of(spare))
        return pool, jnp.concatenate([priority, spare_priority])

    # Among the poles inside a box the priority decides, and among the others the distance.
    outside = jnp.maximum(-depth[1:], 0).sum(axis=-1)
    merit = jnp.where(outside < leeway(problem), priority[None] - priority.min(), -outside)
    allowed = near[1:]
    if real:
        allowed &= (poles.values.imag != 0)[None] | jnp.logical_or(*boxes.reaches_axis())[1:, None]
    inside = allowed & (outside < leeway(problem))
    allowed = jnp.where(_can_serve(problem, poles, inside)[:, None], inside, allowed)
    box = claim_modes(poles, allowed, merit, boxes, real)
    listed = np.arange(1, boxes.listed + 1)
    served = (box[None] == listed[:, None]).any(axis=1)
    first = priority.max() + 1
    kept = Poles.of(clipped(problem, poles.values, box), jnp.where(usable, FREE, UNUSED))
    added = Poles.of(
        _new_poles(problem, listed, _earlier_alike(boxes)), jnp.where(served, UNUSED, FREE)
    )
    priorities = [
        jnp.where(box > 0, first, priority),
        jnp.full(boxes.listed, first),
        spare_priority,
    ]
    return kept.join(added).join(Poles.of(spare)), jnp.concatenate(priorities)


def usable_rank(problem: Problem, count: jax.Array) -> jax.Array:
    """How many of `count` free poles fit the bounds: only whole pairs fit a band off the axis."""
    if not problem.real:
        return count
    return jnp.where(jnp.logical_or(*problem.boxes.reaches_axis())[0], count, count - count % 2)


def clipped(problem: Problem, values: jax.Array, box: jax.Array) -> jax.Array:
    """The nearest poles within their boxes. Real poles stay real, and pairs stay pairs."""
    real, lower, upper = problem.real, problem.boxes.lower[box], problem.boxes.upper[box]
    damping = jnp.clip(problem.plane.damping(values), -FASTEST_STEP, FASTEST_STEP)
    damping = jnp.clip(damping, lower[:, DAMPING], upper[:, DAMPING])
    angle = jnp.clip(angle_within(values, lower, upper, problem), lower[:, ANGLE], upper[:, ANGLE])
    if real:
        positive, negative = (reaches[box] for reaches in problem.boxes.reaches_axis())
        on_axis = jnp.where(positive & (~problem.plane.is_negative(values) | ~negative), 0, np.pi)
        angle = jnp.where(values.imag == 0, on_axis, jnp.sign(values.imag) * angle)
    return problem.pole_at(-damping, angle)


def for_nearest_box(problem: Problem, pole: jax.Array) -> jax.Array:
    """A candidate, moved into the nearest of the listed boxes that are near its frequency."""
    boxes, pole = problem.boxes, pole[None]
    near = _near(problem, pole)[1:, 0]
    near &= boxes.mode_sizes(problem.real)[1:] == slot_counts(pole, problem.real)[0]
    outside = jnp.maximum(-depths(pole, problem)[1:, 0], 0).sum(axis=-1)
    box = 1 + jnp.argmin(jnp.where(near, outside, np.inf))
    return jnp.where(near.any(), clipped(problem, pole, box[None]), pole)[0]


def _near(problem: Problem, values: jax.Array) -> jax.Array:
    """For each box, the poles whose line reaches its band, or is a DFT bin from it."""
    line_width = jnp.minimum(abs(problem.plane.damping(values)), 1) + 2 * np.pi / problem.span
    return depths(values, problem)[..., ANGLE] > -line_width[None]


def _can_serve(problem: Problem, poles: Poles, allowed: jax.Array) -> jax.Array:
    """Whether each listed box can make a mode of the poles that it is allowed."""
    sizes = jnp.where(poles.role == FREE, slot_counts(poles.values, problem.real), 0)[None]
    needs = problem.boxes.mode_sizes(problem.real)[1:]
    return jnp.where(allowed & (sizes <= needs[:, None]), sizes, 0).sum(axis=1) >= needs


def _earlier_alike(boxes: Boxes) -> jax.Array:
    """For each listed box, how many earlier ones have the same band."""
    same = (boxes.lower[1:, None, ANGLE] == boxes.lower[None, 1:, ANGLE]) & (
        boxes.upper[1:, None, ANGLE] == boxes.upper[None, 1:, ANGLE]
    )
    return jnp.tril(same, -1).sum(axis=1)


def _new_poles(problem: Problem, box: np.ndarray, number: jax.Array | np.ndarray) -> jax.Array:
    """Upper or real poles in these boxes, distinct for each number.

    Each is damped until its line covers much of the band, so that a peak there can attract it.
    """
    lower, upper = problem.boxes.lower[box], problem.boxes.upper[box]
    band = upper[:, ANGLE] - lower[:, ANGLE]
    angle = lower[:, ANGLE] + band * ((0.5 + GOLDEN * number) % 1)
    slowest = jnp.clip(0, lower[:, DAMPING], upper[:, DAMPING])
    sign = jnp.where(upper[:, DAMPING] > slowest, 1, -1)
    room = jnp.minimum(
        jnp.where(sign > 0, upper[:, DAMPING] - slowest, slowest - lower[:, DAMPING]), 2
    )
    wanted = band / 4 + (number + 1) ** 2 / problem.span
    damping = slowest + sign * room * wanted / (room + wanted)
    return problem.pole_at(-damping, angle)
