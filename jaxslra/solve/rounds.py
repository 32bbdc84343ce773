"""A fit under a loss: rounds of weighted least squares, by either stage.

`surrogates.py` says what each round fits. The first rounds search for the modes, and the others
only descend from the poles of the round before.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxslra.backend.arrays import PyTree
from jaxslra.backend.axes import expect
from jaxslra.backend.batching import Output, where_each
from jaxslra.backend.control import placeholder, while_loop
from jaxslra.backend.linalg import abs2
from jaxslra.backend.precision import TINY
from jaxslra.engine.minimum import Minimum
from jaxslra.model.data import Data
from jaxslra.model.estimate import ScannedBand
from jaxslra.model.losses import Poisson, Robust
from jaxslra.model.problem import Problem, normalize
from jaxslra.model.status import Status
from jaxslra.model.weights import Diagonal
from jaxslra.search.base import Search
from jaxslra.search.tuning import STOP
from jaxslra.solve.noise import with_noise
from jaxslra.solve.second_stage import second_stage
from jaxslra.solve.solution import Solution
from jaxslra.solve.surrogates import RobustSurrogate, RoundKind, Surrogate, first_surrogate
from jaxslra.solve.tuning import LOSSES


class Rounds(NamedTuple):
    """One series between two rounds. Once it is done, another round repeats its last."""

    surrogate: Surrogate
    hint: PyTree  # that the next round starts from
    rounds: jax.Array
    iterations: jax.Array  # over all descents
    stationarity: jax.Array
    close_rounds: jax.Array  # in a row, with a stationarity that is good enough
    converged: jax.Array
    done: jax.Array


class Round(NamedTuple):
    """What one round gave, in the units of the loss's `Problem`."""

    signal: jax.Array
    hint: PyTree  # in the engine's own form
    leftover: jax.Array  # the tangent that the round's own fit ended with
    rounding: jax.Array
    iterations: jax.Array
    broken: jax.Array

    @classmethod
    def of(cls, solution: Solution, hint: PyTree) -> "Round":
        return cls(
            signal=solution.signal,
            hint=hint,
            leftover=solution.scale * solution.stationarity * jnp.sqrt(solution.cost),
            rounding=solution.scale * jnp.sqrt(solution.rounding_cost),
            iterations=solution.iterations,
            broken=solution.status >= Status.BREAKDOWN,
        )


def reweighted_second_stage(search: Search, data: Data) -> tuple[Solution, Minimum]:
    """The minimum of the loss for one series."""
    problem = normalize(data)

    def fit_round(progress: Rounds) -> tuple[Round, tuple[Solution, Minimum]]:
        explore = (progress.surrogate.kind != RoundKind.NEWTON) & (not data.has_start)
        explore &= progress.rounds < LOSSES.max_searches
        plain = round_data(data, problem, progress)
        solution, minimum = second_stage(search, plain, explore, progress.hint)
        return Round.of(solution, solution.hint), (solution, minimum)

    start = before_rounds(problem, search.first_hint(data, problem))
    progress, (solution, minimum) = run_rounds(
        fit_round, functools.partial(after_round, data, problem), start
    )
    solution = (
        replace(solution, scanned=None)
        if data.has_start and isinstance(solution.scanned, ScannedBand)
        else solution
    )
    return conclude_rounds(data, problem, progress, solution), minimum


def run_rounds(
    fit_round: Callable[[Rounds], tuple[Round, Output]],
    after: Callable[[Rounds, Round], Rounds],
    start: Rounds,
    max_deferred: ArrayLike = 0,
) -> tuple[Rounds, Output]:
    """Fit rounds until at most `max_deferred` series are not done; also what the last one gave."""
    fit_round = jax.jit(fit_round)  # so that it is traced once

    def advance(state: tuple[Rounds, Output]) -> tuple[Rounds, Output]:
        result, output = fit_round(state[0])
        return after(state[0], result), output

    initial = start, placeholder(fit_round, start)[1]
    return while_loop(lambda state: jnp.sum(~state[0].done) > max_deferred, advance, initial)


def before_rounds(problem: Problem, hint: PyTree) -> Rounds:
    no = jnp.array(False)
    return Rounds(
        surrogate=first_surrogate(problem),
        hint=hint,
        rounds=jnp.int32(0),
        iterations=jnp.int32(0),
        stationarity=jnp.ones(()),
        close_rounds=jnp.int32(0),
        converged=no,
        done=no,
    )


def round_problem(problem: Problem, surrogate: Surrogate) -> Problem:
    """The least-squares problem of the next round, in the units of `problem`."""
    values, factor, _ = surrogate.target(problem)
    used, one = problem.used_channels[:, None], jnp.ones(())
    return replace(
        problem,
        x=jnp.where(used & problem.weights.observed & (problem.fault == 0), values, 0),
        weights=Diagonal(problem.diagonal * jnp.where(used, factor, factor[:1])),
        loss=None,
        scale=one,
        weight_scale=one,
    )


def round_data(data: Data, problem: Problem, progress: Rounds) -> Data:
    """`round_problem` as data for a stage, with the round's own tolerance."""
    surrogate, plain = progress.surrogate, round_problem(problem, progress.surrogate)
    noise = surrogate.target(problem).noise
    # The tolerance is a share of the residual, which small weights on far targets inflate.
    cost = jnp.sum(plain.diagonal * abs2(plain.x - surrogate.signal(problem)))
    share = jnp.minimum(jnp.sqrt(noise / (cost + TINY)), 1)
    tol = jnp.maximum(data.tol / 2, LOSSES.inexact_share * jnp.minimum(progress.stationarity, 1))
    return replace(
        data,
        x=jnp.where(problem.weights.observed, plain.x, np.nan),
        weights=plain.weights,
        tol=jnp.where(surrogate.kind == RoundKind.NEWTON, share, 1) * tol,
        init_poles=None,
        init_glrr=None,
        loss=None,
    )


def after_round(data: Data, problem: Problem, before: Rounds, result: Round) -> Rounds:
    surrogate = before.surrogate
    _, factor, noise = surrogate.target(problem)
    counted = problem.weights.observed & problem.used_channels[:, None]
    change = jnp.where(counted, result.signal - surrogate.signal(problem), 0)
    # The signal moves by the part of the residual that lies in the tangent space.
    tangent = jnp.sqrt(jnp.sum(problem.diagonal * factor * abs2(change))) + result.leftover
    stationarity = jnp.maximum(tangent - result.rounding, 0) / jnp.sqrt(noise + TINY)

    newton = surrogate.kind == RoundKind.NEWTON
    stationarity = jnp.where(newton, stationarity, 1)
    close_rounds = jnp.where(stationarity <= STOP.good_enough, before.close_rounds + 1, 0)
    stalled = (close_rounds >= LOSSES.settling_rounds) & (stationarity >= before.stationarity)
    converged = newton & ((stationarity <= data.tol) | stalled)
    ran_out = before.rounds >= data.max_iter + LOSSES.usual_searches
    done = converged | ran_out | result.broken | (problem.fault != 0)
    following, keeps = surrogate.after(problem, result.signal)
    hint = where_each(keeps, result.hint, before.hint)
    following, hint = where_each(done, (surrogate, before.hint), (following, hint))
    return Rounds(
        surrogate=following,
        hint=hint,
        rounds=before.rounds + 1,
        iterations=before.iterations + result.iterations,
        stationarity=stationarity,
        close_rounds=close_rounds,
        converged=converged,
        done=done,
    )


def conclude_rounds(data: Data, problem: Problem, progress: Rounds, last: Solution) -> Solution:
    """The last round's solution in the user's units, with the loss for its cost."""
    signal, loss_scale = last.signal, None
    if isinstance(problem.loss, Poisson):
        rounded_off = problem.weights.observed & (signal <= 0) & progress.converged
        signal = jnp.where(rounded_off, problem.loss.offset(problem.x), signal)
    else:
        surrogate = expect(progress.surrogate, RobustSurrogate)._replace(
            kind=jnp.int32(RoundKind.NEWTON)
        )
        loss_scale = surrogate.loss(problem).scale * problem.scale * jnp.sqrt(problem.weight_scale)
        data = replace(data, loss=expect(data.loss, Robust).with_scale(loss_scale))
    # The amplitudes of the last round's minimum have its scale.
    scale = problem.scale * last.scale
    rescaled = normalize(data, scale)
    status = jnp.maximum(last.status, jnp.where(progress.converged, 0, Status.MAX_ITER))
    solution = replace(
        last,
        signal=problem.scale * signal,
        scale=scale,
        cost=rescaled.weight_scale * rescaled.cost(signal / last.scale),
        samples=problem.samples,
        status=jnp.where(problem.fault == 0, status, problem.fault).astype(jnp.int32),
        iterations=progress.iterations,
        stationarity=jnp.minimum(progress.stationarity, 1),
        loss_scale=loss_scale,
    )
    return with_noise(solution, rescaled)
