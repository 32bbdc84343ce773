"""Algorithm 7: variable projection with Gauss-Newton steps, and the paper's line search."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxslra.backend.control import placeholder, select, while_loop
from jaxslra.engine.local_model import LocalModel
from jaxslra.engine.minimum import Minimum
from jaxslra.engine.shell import ModalEngine, Point
from jaxslra.model.data import Data
from jaxslra.model.glrr import finite_glrr, from_roots, normalise, roots
from jaxslra.model.history import History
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
    own, point, iterations = _descend_or_search(data, engine, stopping)
    problem = engine.problem
    mismatch = jnp.linalg.norm(problem.whiten(own.signal - engine.signal(point)))
    model = point.model._replace(tangent=jnp.hypot(point.model.tangent, mismatch))
    model = model._replace(cost=jnp.where(jnp.isnan(own.model.cost), jnp.nan, model.cost))
    solution, minimum = conclude(engine, stopping, Descent(point, iterations), model)
    if own.history is None:
        return solution, minimum
    cost = own.history.cost * problem.weight_scale * problem.scale**2
    return replace(solution, history=replace(own.history, cost=cost)), minimum


def _line_search(newton: bool) -> StepRule:
    """Step 6: γ = 1, 1/2, ..., 2⁻⁵⁰, begun afresh at each iteration."""

    def propose(model: LocalModel, radius: jax.Array) -> tuple[jax.Array, jax.Array]:
        whitener, correction = inverse_hessian(model, 0.0)
        factor = whitener @ correction if newton else whitener
        gamma = jnp.minimum(radius, 1)
        return gamma * factor @ (model.negative_gradient @ factor), gamma

    return StepRule(propose, shrink=0.5, grow=2.0**51, stall_limit=51)


class _Run(NamedTuple):
    """Where a descent ended.

    A method that loses accuracy leaves the series of its rank, and can report a cost that none of
    them has. So the default engine evaluates its poles again, for the result and its derivative.
    """

    own: vpgn.GlrrPoint
    point: Point
    iterations: jax.Array


class _Attempts(NamedTuple):
    tried: jax.Array
    best: _Run


def _noted(
    point: vpgn.GlrrPoint, before: vpgn.GlrrPoint, row: jax.Array, gamma: jax.Array
) -> vpgn.GlrrPoint:
    """The point with the history of the one before it, and a row of its own."""
    log = select(row == 0, point.history, before.history)
    entry = History(point.model.cost, jnp.where(row == 0, 0, gamma), point.glrr)
    return point._replace(history=jax.tree.map(lambda v, new: v.at[row].set(new), log, entry))


def _descend_or_search(data: Data, engine: ModalEngine, stopping: Stopping) -> _Run:
    """From the given start; or from ESPRIT's, and then from a lower minimum if there is one."""
    problem, config = engine.problem, data.config
    rule = _line_search(newton=config.method == "fft-vpgn")
    nothing = jnp.full((config.history, config.max_rank + 1), jnp.nan)
    blank = History(nothing[:, 0], nothing[:, 0], nothing) if config.history else None

    def evaluate(glrr: jax.Array) -> vpgn.GlrrPoint:
        return vpgn.evaluate(glrr, problem.x, problem.weights, config)._replace(history=blank)

    @jax.jit
    def run(start: jax.Array) -> _Run:
        own, iterations = descend(evaluate, start, rule, stopping, _noted if blank else None)
        return _Run(own, engine.evaluate(Poles.of(roots(own.glrr))), iterations)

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

    def cost(result: _Run) -> jax.Array:
        is_sound = jnp.isfinite(result.own.model.cost + result.point.model.cost)
        return jnp.where(is_sound, result.point.model.cost, jnp.inf)

    def unfinished(state: _Attempts) -> jax.Array:
        return (state.tried == 0) | ((state.tried == 1) & (cost(state.best) > target))

    def attempt(state: _Attempts) -> _Attempts:
        result = run(starts[state.tried])
        worse = (state.tried > 0) & (cost(result) >= cost(state.best))
        return _Attempts(state.tried + 1, select(worse, state.best, result))

    initial = _Attempts(jnp.int32(0), placeholder(run, first))
    return while_loop(unfinished, attempt, initial, like=stopping).best
