"""The second stage: one series, by ESPRIT, descents and the search. It handles every problem.

Nothing here is differentiated, and on a CPU nothing is vectorised.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxslra.backend.arrays import PyTree
from jaxslra.engine.local_model import LocalModel
from jaxslra.engine.minimum import Minimum
from jaxslra.engine.shell import Engine
from jaxslra.model.data import Data
from jaxslra.model.problem import normalize
from jaxslra.model.status import Status
from jaxslra.search.base import OwnEngine, Search
from jaxslra.search.newton import Descent
from jaxslra.search.steps import inverse_hessian_root
from jaxslra.search.stopping import Stopping, final_status
from jaxslra.solve.solution import Solution


def second_stage(
    search: Search, data: Data, explore: ArrayLike = True, hint: PyTree = None
) -> tuple[Solution, Minimum]:
    """The best solution that `search` finds for one series, and its minimum for the derivative.

    `hint` replaces the start that the data holds. Unless `explore`, no other start is tried.
    """
    engine, stopping = prepare(search, data)
    hint = search.first_hint(data, engine.problem) if hint is None else hint
    descent, scanned = search.run(engine, stopping, data, hint, explore)
    solution, minimum = conclude(engine, stopping, descent, descent.point.model)
    return replace(solution, scanned=scanned), minimum


def prepare(search: Search[OwnEngine, Any], data: Data) -> tuple[OwnEngine, Stopping]:
    """The engine for one series, and the rule that ends its descents."""
    engine = search.engine(normalize(data))
    problem = engine.problem
    stopping = Stopping.for_data(engine.energy, problem.rounding_steps, data.max_iter, data.tol)
    return engine, stopping._replace(cost_to_beat=data.cost_to_beat / problem.weight_scale)


def conclude(
    engine: Engine,
    stopping: Stopping,
    descent: Descent,
    model: LocalModel,
) -> tuple[Solution, Minimum]:
    """The outcome of a descent, judged by this local model."""
    problem, (point, iterations) = engine.problem, descent
    # Away from a minimum the Hessian can be nearly singular. The derivative of Gauss-Newton's
    # method is a projection, and so lengthens nothing.
    exact = stopping.is_stationary(point.model) & point.determined
    own = point._replace(jac_parallel=point.jac_parallel * exact)
    minimum = engine.minimum(own, inverse_hessian_root(point.model, exact))
    signal = engine.whole_signal(point, minimum)
    status = final_status(problem, stopping, model, signal, iterations, point.determined)
    status = jnp.where(problem.fault == 0, status, problem.fault)
    broken = status == Status.BREAKDOWN

    def finite(leaf: jax.Array) -> jax.Array:
        """After a breakdown, zeros keep every output and derivative finite."""
        return jnp.where(broken, 0, leaf) if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf

    minimum, signal, cost, hint = jax.tree.map(
        finite, (minimum, signal, model.cost, engine.as_hint(point))
    )
    solution = Solution(
        signal=problem.scale * signal,
        scale=problem.scale,
        cost=problem.weight_scale * cost,
        samples=problem.samples,
        rounding_cost=problem.weight_scale * stopping.rounding**2,
        status=status,
        iterations=iterations,
        stationarity=jnp.where(status >= Status.BREAKDOWN, 1, stopping.stationarity(model)),
        model=minimum.model(minimum.parameters, problem),
        hint=hint,
    )
    return solution, minimum
