"""The second stage: one series, by ESPRIT, descents and the search. It handles every problem.

Nothing here is differentiated, and on a CPU nothing is vectorised.
"""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxslra.engines.choice import engine_for
from jaxslra.engines.local_model import LocalModel
from jaxslra.engines.protocol import Engine, Minimum, Point
from jaxslra.model.data import Data
from jaxslra.model.poles import Poles
from jaxslra.model.problem import normalize
from jaxslra.model.status import Status
from jaxslra.solver.newton import Descent, descend
from jaxslra.solver.plans import NORMAL_PLAN, SPARE_SLOTS, quick_plan, wide_plan
from jaxslra.solver.search import search
from jaxslra.solver.solution import Solution, residual_statistics
from jaxslra.solver.start import given_start
from jaxslra.solver.steps import inverse_hessian_root, trust_region
from jaxslra.solver.stopping import GOOD_ENOUGH, Stopping, final_status


def second_stage(data: Data, explore: ArrayLike = True) -> tuple[Solution, Minimum]:
    """Descend from the given start, or search; unless `explore`, only from the hint."""
    engine, stopping = prepare(data)
    start = given_start(data, engine.problem)
    if start is None:
        point, iterations = search_at_effort(engine, stopping, data.hint, explore)
    else:
        rule = trust_region(engine.problem.rank)
        point, iterations = descend(engine.evaluate, start, rule, stopping)
    return conclude(engine, stopping, point, point.model, engine.whole_signal(point), iterations)


def prepare(data: Data) -> tuple[Engine, Stopping]:
    """The engine for one series, and the rule that ends its descents."""
    engine = engine_for(normalize(data))
    return engine, Stopping.for_data(engine.energy, engine.problem.span, data.max_iter, data.tol)


def search_at_effort(
    engine: Engine, stopping: Stopping, hint: Poles, explore: ArrayLike = True
) -> Descent:
    """The search that the problem's `effort` asks for."""
    config = engine.problem.config
    if config.effort == "thorough":
        # The wide search only adds a start to the normal one, so it cannot end higher.
        rough = stopping._replace(tol=jnp.maximum(stopping.tol, GOOD_ENOUGH))
        slots = config.max_rank + SPARE_SLOTS
        hint = search(engine, rough, wide_plan(config.max_rank), slots, hint, explore).point.poles
    plan = quick_plan(config.max_rank) if config.effort == "quick" else NORMAL_PLAN
    return search(engine, stopping, plan, config.max_rank, hint, explore)


def conclude(
    engine: Engine,
    stopping: Stopping,
    point: Point,
    model: LocalModel,
    signal: jax.Array,
    iterations: jax.Array,
) -> tuple[Solution, Minimum]:
    """The outcome of a descent that ended at `point`, with this signal and its local model."""
    problem = engine.problem
    status = final_status(problem, stopping, model, signal, iterations, point.determined)
    status = jnp.where(problem.fault == 0, status, problem.fault)
    minimum = engine.minimum(point, inverse_hessian_root(point.model))
    broken = status == Status.BREAKDOWN

    def finite(leaf: jax.Array) -> jax.Array:
        """After a breakdown, zeros keep every output and derivative finite."""
        return jnp.where(broken, 0, leaf) if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf

    minimum, signal, cost = jax.tree.map(finite, (minimum, signal, model.cost))
    solution = Solution(
        signal=problem.scale * signal,
        scale=problem.scale,
        cost=problem.weight_scale * cost,
        samples=problem.samples,
        rounding_cost=problem.weight_scale * stopping.rounding**2,
        status=status,
        iterations=iterations,
        stationarity=jnp.where(status >= Status.BREAKDOWN, 1, stopping.stationarity(model)),
        correlation=residual_statistics(problem.whiten(problem.residual(signal)))[1],
        state_space=minimum.state_space(minimum.parameters, problem),
    )
    return solution, minimum
