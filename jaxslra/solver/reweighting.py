"""Both stages under a loss: rounds of weighted least squares, by any engine.

`surrogates.py` says what each round fits. The first rounds search for the modes, and the others
only descend from the poles of the round before.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxslra.backend.control import cond, placeholder, while_loop
from jaxslra.backend.linalg import abs2
from jaxslra.backend.precision import TINY
from jaxslra.backend.settings import default_settings
from jaxslra.engines.protocol import Minimum
from jaxslra.model.data import Data
from jaxslra.model.losses import Poisson
from jaxslra.model.poles import UNUSED, Poles
from jaxslra.model.problem import Problem, normalize
from jaxslra.model.status import Status
from jaxslra.model.weights import Diagonal
from jaxslra.solver.first_stage import Outcome
from jaxslra.solver.listed import listed_first_stage, only
from jaxslra.solver.noise import with_noise
from jaxslra.solver.second_stage import second_stage
from jaxslra.solver.solution import Solution
from jaxslra.solver.start import given_start
from jaxslra.solver.stopping import GOOD_ENOUGH
from jaxslra.solver.surrogates import Phase, Surrogate, first_surrogate

# The rounds that search for the modes: at the most, and as a rule.
MAX_SEARCHES, USUAL_SEARCHES = 6, 2
# A robust fit takes about seven rounds, and counts nine. In lockstep all wait for the slowest.
LOCKSTEP_ROUNDS = 20
# A round may leave this share of the last round's move undone, since the next moves on anyway.
INEXACT = 1e-3
# Small moves that grow are rounding only if they stay small for this many rounds. An expected count
# that leaves zero begins with such moves too.
PATIENCE = 5


class _Progress(NamedTuple):
    """One series between two rounds. Once it is done, another round repeats its last."""

    surrogate: Surrogate
    poles: Poles
    rounds: jax.Array
    iterations: jax.Array  # over all descents
    stationarity: jax.Array
    close_rounds: jax.Array  # in a row, with a stationarity that is good enough
    converged: jax.Array
    done: jax.Array


class _Lockstep(NamedTuple):
    progress: _Progress
    outcome: Outcome  # of the last round
    interrupted: jax.Array  # in any round
    number: jax.Array


def reweighted_second_stage(data: Data) -> tuple[Solution, Minimum]:
    """The minimum of the loss for one series."""
    problem = normalize(data)
    fit = jax.jit(second_stage)

    def fit_round(progress: _Progress) -> tuple[Solution, Minimum]:
        searches = (progress.surrogate.phase != Phase.NEWTON) & (progress.rounds < MAX_SEARCHES)
        return fit(_round_data(data, problem, progress), searches & _has_no_start(data))

    def advance(state: tuple[_Progress, Any]) -> tuple[_Progress, Any]:
        solution, minimum = fit_round(state[0])
        return _after_round(data, problem, state[0], solution), (solution, minimum)

    start = _start(data, problem)
    state = start, placeholder(fit_round, start)
    progress, (solution, minimum) = while_loop(lambda state: ~state[0].done, advance, state, data)
    return _conclude(data, problem, progress, solution), minimum


@default_settings
def reweighted_first_stage(data: Data, hasty: ArrayLike) -> Outcome:
    """Try a batch in lockstep. A series is finished if the first stage finishes each round.

    Only the first round searches. It shows that the modes stand out and that none is missing, which
    other weights do not undo. A series whose surrogate asks for a longer search is handed on.
    """
    problem = jax.vmap(normalize)(data)

    @jax.jit
    def fit_round(progress: _Progress, number: jax.Array) -> Outcome:
        plain = jax.vmap(_round_data)(data, problem, progress)
        # A series that has failed must not hold up the descents of the others.
        failed = progress.done & ~progress.converged
        plain = dataclasses.replace(plain, max_iter=jnp.where(failed, 0, plain.max_iter))
        warm = dataclasses.replace(plain, init_poles=jax.vmap(_used_first)(progress.poles))
        descend = functools.partial(listed_first_stage, warm, False)
        search = functools.partial(listed_first_stage, plain, hasty)
        if not _has_no_start(data):
            return descend()
        return cond(number == 0, search, descend, like=plain)

    def advance(state: _Lockstep) -> _Lockstep:
        before, number = state.progress, state.number
        outcome = fit_round(before, number)
        after = jax.vmap(_after_round)(data, problem, before, outcome.solution)
        on_schedule = (number == 0) | (
            before.surrogate.phase >= jnp.where(number == 1, Phase.SEARCH, Phase.NEWTON)
        )
        fails = ~before.done & ~(outcome.finished & on_schedule)
        after = _where(before.done | fails, before._replace(done=jnp.ones_like(fails)), after)
        interrupted = state.interrupted | (fails & outcome.interrupted)
        return _Lockstep(after, outcome, interrupted, number + 1)

    def unfinished(state: _Lockstep) -> jax.Array:
        return ~state.progress.done.all() & (state.number < LOCKSTEP_ROUNDS)

    start, zero = jax.vmap(_start)(data, problem), jnp.int32(0)
    state = _Lockstep(start, placeholder(fit_round, start, zero), start.done, zero)
    progress, outcome, interrupted, _ = while_loop(unfinished, advance, state, like=data)
    solution = jax.vmap(_conclude)(data, problem, progress, outcome.solution)
    outcome = outcome._replace(solution=solution, interrupted=interrupted)
    return only(outcome, solution.status == Status.CONVERGED)


def _start(data: Data, problem: Problem) -> _Progress:
    given, no = given_start(data, problem), jnp.array(False)
    return _Progress(
        surrogate=first_surrogate(problem),
        poles=Poles.of(*data.hint) if given is None else given,
        rounds=jnp.int32(0),
        iterations=jnp.int32(0),
        stationarity=jnp.ones(()),
        close_rounds=jnp.int32(0),
        converged=no,
        done=no,
    )


def _round_data(data: Data, problem: Problem, progress: _Progress) -> Data:
    """The least-squares problem of the next round, in the units of `problem`."""
    surrogate, is_real = progress.surrogate, problem.used_channels[:, None]
    values, factor, noise = surrogate.target(problem)
    values = jnp.where(is_real & (problem.fault == 0), values, 0)
    weights = problem.diagonal * jnp.where(is_real, factor, factor[:1])
    # The tolerance is a share of the residual, which small weights on far targets inflate.
    cost = jnp.sum(weights * abs2(values - surrogate.signal(problem)))
    share = jnp.minimum(jnp.sqrt(noise / (cost + TINY)), 1)
    tol = jnp.maximum(data.tol / 2, INEXACT * jnp.minimum(progress.stationarity, 1))
    return dataclasses.replace(
        data,
        x=jnp.where(problem.weights.observed, values, np.nan),
        weights=Diagonal(weights),
        tol=jnp.where(surrogate.phase == Phase.NEWTON, share, 1) * tol,
        hint=progress.poles,
        init_poles=None,
        init_glrr=None,
        loss=None,
    )


def _after_round(data: Data, problem: Problem, before: _Progress, solution: Solution) -> _Progress:
    surrogate = before.surrogate
    _, factor, noise = surrogate.target(problem)
    counted = problem.weights.observed & problem.used_channels[:, None]
    change = jnp.where(counted, solution.signal - surrogate.signal(problem), 0)
    # The signal moves by the part of the residual that lies in the tangent space.
    tangent = jnp.sqrt(jnp.sum(problem.diagonal * factor * abs2(change)))
    tangent += solution.scale * solution.stationarity * jnp.sqrt(solution.cost)
    rounding = solution.scale * jnp.sqrt(solution.rounding_cost)
    stationarity = jnp.maximum(tangent - rounding, 0) / jnp.sqrt(noise + TINY)

    newton = surrogate.phase == Phase.NEWTON
    stationarity = jnp.where(newton, stationarity, 1)
    close_rounds = jnp.where(stationarity <= GOOD_ENOUGH, before.close_rounds + 1, 0)
    stalled = (close_rounds >= PATIENCE) & (stationarity >= before.stationarity)
    converged = newton & ((stationarity <= data.tol) | stalled)
    ran_out = before.rounds >= data.max_iter + USUAL_SEARCHES
    done = converged | ran_out | (solution.status >= Status.BREAKDOWN) | (problem.fault != 0)
    following, keeps = surrogate.after(problem, solution.signal)
    poles = _where(keeps, solution.state_space.forward_poles(), before.poles)
    following, poles = _where(done, (surrogate, before.poles), (following, poles))
    return _Progress(
        surrogate=following,
        poles=poles,
        rounds=before.rounds + 1,
        iterations=before.iterations + solution.iterations,
        stationarity=stationarity,
        close_rounds=close_rounds,
        converged=converged,
        done=done,
    )


def _conclude(data: Data, problem: Problem, progress: _Progress, last: Solution) -> Solution:
    """The last round's solution in the user's units, with the loss for its cost."""
    signal, loss_scale = last.signal, None
    if isinstance(problem.loss, Poisson):
        rounded_off = problem.weights.observed & (signal <= 0) & progress.converged
        signal = jnp.where(rounded_off, problem.loss.offset(problem.x), signal)
    else:
        surrogate: Any = progress.surrogate._replace(phase=Phase.NEWTON)  # type: ignore[attr-defined]
        loss_scale = surrogate.loss(problem).scale * problem.scale * jnp.sqrt(problem.weight_scale)
        data = dataclasses.replace(data, loss=data.loss.with_scale(loss_scale))
    # The amplitudes of the last round's minimum have its scale.
    scale = problem.scale * last.scale
    rescaled = normalize(data, scale)
    status = jnp.maximum(last.status, jnp.where(progress.converged, 0, Status.MAX_ITER))
    solution = dataclasses.replace(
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


def _has_no_start(data: Data) -> bool:
    return data.init_poles is None and data.init_glrr is None


def _used_first(poles: Poles) -> jax.Array:
    return poles.values[jnp.argsort(poles.role == UNUSED, stable=True)]


def _where(condition: jax.Array, if_true: Any, if_false: Any) -> Any:
    """One of two pytrees, for one series or for each of a batch."""

    def choose(one: jax.Array, other: jax.Array) -> jax.Array:
        return jnp.where(jnp.expand_dims(condition, range(condition.ndim, one.ndim)), one, other)

    return jax.tree.map(choose, if_true, if_false)
