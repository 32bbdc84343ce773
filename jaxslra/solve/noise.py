"""The noise that a fit under a loss leaves: its robust scale, and what standard errors need."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxslra.backend.axes import expect
from jaxslra.backend.control import fori_loop, while_loop
from jaxslra.backend.linalg import abs2
from jaxslra.backend.precision import EPS
from jaxslra.model.losses import Poisson, Robust
from jaxslra.model.problem import Problem
from jaxslra.model.weights import Diagonal
from jaxslra.solve.solution import Solution
from jaxslra.solve.tuning import LOSSES

# The k for which |z|²/(|z|² + k²) has the mean 1/2, if each part of z is standard normal.
REAL_HALF_POINT, COMPLEX_HALF_POINT = 0.6120, 1.1046
# Newton's method on a sum of sigmoids converges from within 2.17, and takes five or six steps.
LONGEST_STEP, MAX_STEPS = 2.0, 100
# After a step this short, two more reach rounding.
NEARLY_THERE = 1e-2


class _Estimate(NamedTuple):
    log_square: jax.Array  # of k
    step: jax.Array
    steps: jax.Array


def robust_sd(problem: Problem, signal: jax.Array) -> jax.Array:
    """The standard deviation of each part of the weighted residual, even if half of it is spikes.

    It is an M-estimate, k/`HALF_POINT` for the k at which Σ u/(u + k²) is half the degrees of
    freedom, with u the squared residuals. Unlike a median it is smooth in the data.
    """
    counted = _counted(problem)
    squares = problem.diagonal * abs2(problem.residual(signal))
    least = jax.lax.stop_gradient(jnp.log(_least_variance(problem, signal)))

    def newton_step(squares: jax.Array, log_square: jax.Array) -> jax.Array:
        shares = squares / (squares + jnp.exp(log_square))
        step = (shares.sum() - _freedom(problem) / 2) / (jnp.sum(shares * (1 - shares)) + 1e-30)
        return jnp.maximum(log_square + jnp.clip(step, -LONGEST_STEP, LONGEST_STEP), least)

    def iterate(state: _Estimate) -> _Estimate:
        following = newton_step(known, state.log_square)
        return _Estimate(following, abs(following - state.log_square), state.steps + 1)

    def moving(state: _Estimate) -> jax.Array:
        return (state.step > NEARLY_THERE) & (state.steps < MAX_STEPS)

    known = jax.lax.stop_gradient(squares)
    logarithms = jnp.where(counted, jnp.log(known + jnp.exp(least)), 0)
    mean = logarithms.sum() / jnp.maximum(problem.samples, 1)
    start = _Estimate(log_square=mean, step=jnp.ones(()), steps=jnp.int32(0))
    log_square = while_loop(moving, iterate, start).log_square
    # The last two steps give the derivatives up to the third.
    log_square = newton_step(squares, newton_step(squares, log_square))
    return jnp.exp(log_square / 2) / (REAL_HALF_POINT if problem.real else COMPLEX_HALF_POINT)


def with_noise(solution: Solution, problem: Problem) -> Solution:
    """The solution with the weights, the variance and the deviance that its loss implies.

    The problem has the solution's `scale`, and its loss has a scale of its own if it needs one.
    """
    describe = _of_counts if isinstance(problem.loss, Poisson) else _of_robust_fit
    return describe(solution, problem, solution.signal / problem.scale)


def _of_counts(solution: Solution, problem: Problem, signal: jax.Array) -> Solution:
    """A count's variance is its mean, so the covariance is the inverse of Fisher's information."""
    loss = expect(problem.loss, Poisson)
    mean = loss.expected(problem.x, signal, problem.diagonal)
    weights = problem.diagonal / jnp.maximum(mean, _least_mean(loss, mean, problem.diagonal))
    return replace(
        solution,
        weights=Diagonal(weights * (problem.weight_scale / problem.scale)),
        variance=loss.one**2,
        deviance=solution.cost * problem.scale**2,
    )


def _least_mean(loss: Poisson, mean: jax.Array, w: jax.Array) -> jax.Array:
    """For each channel, the level up to which a few more counts would fill its lowest means.

    A fitted mean near zero is uncertain by that much, so its own size is not its variance. As in
    the interval of Agresti and Coull, the added counts keep a band from shrinking to nothing.
    """
    added = LOSSES.added_counts * loss.least_count * w.max(axis=1, keepdims=True)

    def newton_step(_: jax.Array, level: jax.Array) -> jax.Array:
        below = jnp.where(mean < level, w, 0)
        filled = (added + jnp.sum(below * mean, axis=1, keepdims=True)) / (
            below.sum(axis=1, keepdims=True) + 1e-30
        )
        return jnp.minimum(filled, level)

    # Newton's method on this convex, piecewise linear function comes down from one count.
    level = fori_loop(8, newton_step, jnp.full_like(added, loss.least_count), like=mean)
    return jnp.maximum(level, loss.barrier)


def _of_robust_fit(solution: Solution, problem: Problem, signal: jax.Array) -> Solution:
    """Huber's covariance: that of least squares, with E|ψ|²/(Eψ')² for the noise's variance."""
    loss = expect(problem.loss, Robust)
    parts, samples = 1 if problem.real else 2, jnp.maximum(problem.samples, 1)

    def mean(values: jax.Array) -> jax.Array:
        return jnp.where(_counted(problem), values, 0).sum() / samples

    slope, curvature = loss.slope_and_curvature(problem.x, signal, problem.diagonal)
    whitened = problem.whiten(problem.residual(signal))
    gain = jnp.maximum(mean(curvature), 1 / samples)
    small_sample = 1 + (1 - _freedom(problem) / samples) * mean((curvature / gain - 1) ** 2)
    variance = abs2(slope * whitened).sum() / (parts * _freedom(problem))

    # Ranks are compared by a τ-estimate of the variance, to which a spike adds only a constant.
    limit = parts * (LOSSES.biweight * robust_sd(problem, signal)) ** 2
    biweight = limit / 3 * mean(1 - (1 - jnp.minimum(abs2(whitened) / limit, 1)) ** 3)
    tau = jnp.maximum(biweight, _least_variance(problem, signal)) * problem.weight_scale
    return replace(
        solution,
        variance=problem.weight_scale * variance * (small_sample / gain) ** 2,
        deviance=parts * samples * (jnp.log(tau / parts) + 2 * jnp.log(problem.scale)),
    )


def _counted(problem: Problem) -> jax.Array:
    return problem.weights.observed & problem.used_channels[:, None]


def _freedom(problem: Problem) -> jax.Array:
    """The samples less the amplitudes and the free poles."""
    return jnp.maximum(problem.samples - problem.unknowns, 1)


def _least_variance(problem: Problem, signal: jax.Array) -> jax.Array:
    w, signal = problem.diagonal, jnp.where(problem.weights.observed, signal, 0)
    level = jnp.sum(w * signal, axis=1, keepdims=True) / (w.sum(axis=1, keepdims=True) + 1e-150)
    rounding = (LOSSES.rounding_noise * (problem.rounding_steps + 8) * EPS) ** 2 * abs2(signal)
    least = jnp.minimum(rounding, LOSSES.least_noise**2 * abs2(signal))
    least += LOSSES.least_noise**2 * abs2(signal - level)
    return jnp.sum(w * least) / jnp.maximum(problem.samples, 1) + 1e-150
