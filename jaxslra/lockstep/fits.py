"""A batch after a descent in lockstep: its signals, its residuals, and what each mode is worth."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.linalg import abs2
from jaxslra.backend.precision import TINY
from jaxslra.engine.minimum import Minimum
from jaxslra.lockstep.descent import CostAndTangent, Descents
from jaxslra.lockstep.evaluation import ExponentialEngine, ExponentialPoint
from jaxslra.model.fitted import ResponseModel
from jaxslra.model.poles import FREE, Poles
from jaxslra.model.problem import Problem
from jaxslra.search.spectrum import in_single_precision
from jaxslra.search.stopping import Stopping
from jaxslra.solve.solution import Solution


class Fits(NamedTuple):
    """A batch after a descent."""

    descents: Descents
    point: ExponentialPoint
    signal: jax.Array  # in the user's units, with the batch first
    cost: jax.Array  # from the residual itself

    @classmethod
    def at(cls, engine: ExponentialEngine, descents: Descents, point: ExponentialPoint) -> "Fits":
        signal = engine.signal(descents.modes, point.amplitudes)
        cost = abs2(_whitened_residual(engine.problem, signal)).sum(axis=(-2, -1))
        return cls(descents=descents, point=point, signal=signal, cost=cost)

    @property
    def removal_costs(self) -> jax.Array:
        """For each slot, and infinite unless its mode is free."""
        modes = self.descents.modes
        return jnp.where(modes.role == FREE, self.point.removal_costs(modes), np.inf)

    @property
    def weakest(self) -> jax.Array:
        """The least removal cost."""
        return self.removal_costs.min(axis=0)

    def solution(
        self, problem: Problem, stopping: Stopping, minimum: Minimum, status: jax.Array
    ) -> Solution:
        """These fits as a stage returns them."""
        model = jax.vmap(Minimum.model)(minimum, minimum.parameters, problem)
        modes = model.modes if isinstance(model, ResponseModel) else model
        return Solution(
            signal=self.signal,
            scale=problem.scale,
            cost=problem.weight_scale * self.cost,
            samples=problem.samples,
            rounding_cost=problem.weight_scale * stopping.rounding**2,
            status=status.astype(jnp.int32),
            iterations=self.descents.iterations,
            stationarity=stopping.stationarity(CostAndTangent(self.cost, self.point.tangent)),
            model=model,
            hint=Poles(modes.poles, modes.role),  # all these states run forward
        )

    def unit_residual(self, problem: Problem) -> jax.Array:
        """W·residual for residuals of unit W-norm, as a spectrum takes it."""
        weighted = problem.weights.values * _residual(problem, self.signal)
        return in_single_precision(weighted * jax.lax.rsqrt(self.cost + TINY)[:, None, None])

    def scaled_signal(self, problem: Problem) -> jax.Array:
        """The signal in the problem's units."""
        return self.signal * (1 / problem.scale)[:, None, None]


def _whitened_residual(problem: Problem, signal: jax.Array) -> jax.Array:
    weights = problem.weights.values
    return (weights if weights.dtype == bool else jnp.sqrt(weights)) * _residual(problem, signal)


def _residual(problem: Problem, signal: jax.Array) -> jax.Array:
    return problem.x - signal * (1 / problem.scale)[:, None, None]
