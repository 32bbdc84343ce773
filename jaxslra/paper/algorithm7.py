"""Algorithm 7: variable projection with Gauss-Newton steps, and the paper's line search."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxslra.backend.control import placeholder, select, while_loop
from jaxslra.engine.local_model import LocalModel
from jaxslra.engine.minimum import Minimum
from jaxslra.engine.shell import ModalEngine
from jaxslra.model.data import Data
from jaxslra.model.glrr import finite_glrr, from_roots, normalise, roots
from jaxslra.model.poles import Poles
from jaxslra.observations.even import EvenSearch
from jaxslra.paper import vpgn
from jaxslra.search.esprit import esprit_start
from jaxslra.search.newton import Descent, descend
from jaxslra.search.search import search
from jaxslra.search.start import given_start
from jaxslra.search.steps import StepRule, inverse_hessian
from jaxslra.search.stopping import Stopping
from jaxslra.solve.second_stage import conclude, prepare
from jaxslra.solve.solution import Solution


def solve(data: Data) -> tuple[Solution, Minimum]:
    """Fit one series by one of the paper's methods, in the place of the second stage."""
    engine, stopping = prepare(EvenSearch(), data)
    found, iterations = _descend_or_search(data, engine, stopping)
    # The default engine gives the derivative, and checks the answer independently.
    point = engine.evaluate(Poles.of(roots(found.glrr)))
    mismatch = jnp.linalg.norm(engine.problem.whiten(found.signal - engine.signal(point)))
    tangent = jnp.hypot(point.model.tangent, mismatch)
    model = point.model._replace(cost=found.model.cost, tangent=tangent)
    return conclude(engine, stopping, Descent(point, iterations), model, found.signal)


def _line_search(newton: bool) -> StepRule:
    """Step 6: γ = 1, 1/2, ..., 2⁻⁵⁰, begun afresh at each iteration."""

    def propose(model: LocalModel, radius: jax.Array) -> tuple[jax.Array, jax.Array]:
        whitener, correction = inverse_hessian(model, 0.0)
        factor = whitener @ correction if newton else whitener
        gamma = jnp.minimum(radius, 1)
        return gamma * factor @ (model.negative_gradient @ factor), gamma

    return StepRule(propose, shrink=0.5, grow=2.0**51, stall_limit=51)


class _Attempts(NamedTuple):
    tried: jax.Array
    best: Descent


def _descend_or_search(data: Data, engine: ModalEngine, stopping: Stopping) -> Descent:
    """From the given start; or from ESPRIT's, and then from a lower minimum if there is one."""
    problem, config = engine.problem, data.config
    rule = _line_search(newton=config.method == "fft-vpgn")

    def evaluate(glrr: jax.Array) -> vpgn.GlrrPoint:
        return vpgn.evaluate(glrr, problem.x, problem.weights, config.method)

    def run(start: jax.Array) -> Descent:
        return descend(evaluate, start, rule, stopping)

    if data.init_glrr is not None:
        return run(normalise(finite_glrr(data.init_glrr)))
    if (given := given_start(data, problem)) is not None:
        return run(from_roots(given.values))
    no_guess = jnp.full_like(problem.x, jnp.nan)
    first = from_roots(
        esprit_start(EvenSearch(), problem, no_guess, config.max_rank, problem.rank).values
    )
    if config.effort == "quick":
        return run(first)

    lowest = search(EvenSearch(), engine, stopping, data.hint).point
    starts = jnp.stack([first, from_roots(lowest.chart.modes.poles.values)])
    target = lowest.model.cost + stopping.margin(lowest.model.cost)

    def unfinished(state: _Attempts) -> jax.Array:
        return (state.tried == 0) | ((state.tried == 1) & ~(state.best.point.model.cost <= target))

    def attempt(state: _Attempts) -> _Attempts:
        result = run(starts[state.tried])
        cost = result.point.model.cost
        worse = (state.tried > 0) & (jnp.isnan(cost) | (cost > state.best.point.model.cost))
        return _Attempts(state.tried + 1, select(worse, state.best, result))

    initial = _Attempts(jnp.int32(0), Descent(placeholder(evaluate, first), jnp.int32(0)))
    return while_loop(unfinished, attempt, initial, like=stopping).best
