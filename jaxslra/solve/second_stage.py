"""The second stage: one series, by ESPRIT, descents and the search. It handles every problem.

Nothing here is differentiated, and on a CPU nothing is vectorised.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxslra.engine.local_model import LocalModel
from jaxslra.engine.minimum import Minimum
from jaxslra.engine.shell import Engine
from jaxslra.model.data import Data
from jaxslra.model.problem import normalize
from jaxslra.model.status import Status
from jaxslra.search.newton import Descent, descend
from jaxslra.search.start import given_start
from jaxslra.search.steps import inverse_hessian_root, trust_region
from jaxslra.search.stopping import Stopping, final_status
from jaxslra.search.tuning import rules_at
from jaxslra.solve.solution import Solution, residual_statistics


def second_stage(data: Data, explore: ArrayLike = True) -> tuple[Solution, Minimum]:
    """Descend from the given start, or search; unless `explore`, only from the hint."""
    engine, stopping = prepare(data)
    start, observation = given_start(data, engine.problem), engine.problem.observation
    if start is None:
        descent, searched = observation.search(engine, stopping, data.hint, explore)
    else:
        rule = trust_region(rules_at(data.rank, data.config.max_rank))
        descent, searched = descend(engine.evaluate, engine.trial(start), rule, stopping), None
    descent = observation.finished(engine, stopping, descent)
    solution, minimum = conclude(engine, stopping, descent, descent.point.model)
    return replace(solution, searched=searched), minimum


def prepare(data: Data) -> tuple[Engine, Stopping]:
    """The engine for one series, and the rule that ends its descents."""
    engine = Engine.of(normalize(data))
    problem = engine.problem
    stopping = Stopping.for_data(engine.energy, problem.rounding_steps, data.max_iter, data.tol)
    return engine, stopping._replace(cost_to_beat=data.cost_to_beat / problem.weight_scale)


def conclude(
    engine: Engine,
    stopping: Stopping,
    descent: Descent,
    model: LocalModel,
    signal: jax.Array | None = None,
) -> tuple[Solution, Minimum]:
    """The outcome of a descent, judged by this local model and by its own signal or this one."""
    problem, (point, iterations) = engine.problem, descent
    minimum = engine.minimum(point, inverse_hessian_root(point.model))
    signal = engine.whole_signal(point, minimum) if signal is None else signal
    status = final_status(problem, stopping, model, signal, iterations, point.determined)
    status = jnp.where(problem.fault == 0, status, problem.fault)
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
