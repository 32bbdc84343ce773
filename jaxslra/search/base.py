"""What the second stage asks of a search, and how any search compares two descents."""

import abc
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxslra.backend.arrays import PyTree
from jaxslra.backend.control import select
from jaxslra.engine.shell import Engine, Point
from jaxslra.model.data import Data
from jaxslra.model.estimate import Scanned
from jaxslra.model.problem import Problem
from jaxslra.search.newton import Descent, descend
from jaxslra.search.steps import trust_region
from jaxslra.search.stopping import Stopping
from jaxslra.search.tuning import LOW_RANK

OwnEngine = TypeVar("OwnEngine", bound=Engine)
Hint = TypeVar("Hint")  # poles, or a user's parameters


class Search(abc.ABC, Generic[OwnEngine, Hint]):
    """How the minimum is found for one kind of observation. It holds no data."""

    @abc.abstractmethod
    def engine(self, problem: Problem) -> OwnEngine:
        """The engine that evaluates this problem's trials."""

    @abc.abstractmethod
    def first_hint(self, data: Data, problem: Problem) -> Hint:
        """The start that the data holds: the user's, or else one from an earlier fit."""

    @abc.abstractmethod
    def run(
        self, engine: OwnEngine, stopping: Stopping, data: Data, hint: Hint, explore: ArrayLike
    ) -> tuple[Descent[Point], Scanned]:
        """The best descent, and how far the search has looked if that can vary.

        `hint` is one more start. If the user gave it, or unless `explore`, it is the only one.
        """


class Challenge(NamedTuple):
    """What one more descent has changed."""

    best: Descent
    is_lower: jax.Array  # whether it reached a lower minimum
    challenger: Point  # where it ended


def challenge(
    engine: Engine, stopping: Stopping, start: PyTree, best: Descent, is_first: ArrayLike = False
) -> Challenge:
    """The outcome of a descent from `start`, against the best so far."""
    limits = stopping._replace(
        best_cost=jnp.where(is_first, np.inf, best.point.model.cost),
        best_is_minimum=is_minimum(stopping, best.point),
    )
    result = descend(engine.evaluate, start, trust_region(LOW_RANK), limits)
    lower = is_lower(stopping, result.point, best.point) | is_first
    kept = select(lower | finishes(stopping, result.point, best.point), result, best)
    return Challenge(kept, lower, result.point)


def is_lower(stopping: Stopping, new: Point, old: Point) -> jax.Array:
    """Whether `new` belongs to a lower minimum than `old`, and is no less sound."""
    lower = new.model.cost < old.model.cost - stopping.margin(old.model.cost)
    as_sound = new.determined | ~old.determined
    return ((lower & as_sound) | jnp.isnan(old.model.tangent)) & jnp.isfinite(new.model.tangent)


def finishes(stopping: Stopping, new: Point, old: Point) -> jax.Array:
    """Whether `new` has converged, at no higher cost, where `old` has not."""
    gained = is_minimum(stopping, new) & ~is_minimum(stopping, old)
    return gained & (new.model.cost <= old.model.cost + stopping.cost_noise(old.model.cost))


def is_minimum(stopping: Stopping, point: Point) -> jax.Array:
    return stopping.is_stationary(point.model) & point.determined
