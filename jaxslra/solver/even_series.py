"""A complete, evenly spaced series with about the problem's poles, for ESPRIT's start.

Only starts use it. The cost never fills a gap or interpolates.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxslra.backend.linalg import abs2
from jaxslra.model.observation import Input, Times
from jaxslra.model.problem import Problem
from jaxslra.solver.deconvolution import impulse_response
from jaxslra.solver.gaps import bridge_gaps

# The data is at most 1 in size, so a guess at a missing sample beyond this has run away.
PLAUSIBLE = 2.0


class EvenSeries(NamedTuple):
    """The first `length` samples of each channel count."""

    x: jax.Array
    length: jax.Array
    step: jax.Array | None = None  # in ticks, if the problem's times are uneven


def even_series(problem: Problem, guess: jax.Array) -> EvenSeries:
    """The series for a problem, given the best signal so far or NaN."""
    if isinstance(problem.observation, Times):
        return _interpolated(problem, first_start=jnp.isnan(guess[0, 0]))
    if isinstance(problem.observation, Input):
        return EvenSeries(*impulse_response(problem))
    return EvenSeries(_filled(problem, guess), problem.window.length)


def _filled(problem: Problem, guess: jax.Array) -> jax.Array:
    """The window, with gaps filled from `guess`, or from their neighbours where that fails."""
    window = problem.window
    x, observed, guess = map(window.to_front, (problem.x, problem.weights.observed, guess))
    trusted = ~observed & (abs2(guess) < PLAUSIBLE**2)
    return jnp.where(trusted, guess, bridge_gaps(x, observed, window.length))


def _interpolated(problem: Problem, first_start: jax.Array) -> EvenSeries:
    """Straight lines between the observed samples, read at as many even times.

    The first start covers all of them. A later one covers the densest half, which shows faster
    modes.
    """
    times, (first, length) = problem.times.ticks, problem.window
    index = jnp.arange(problem.n)
    count = jnp.where(first_start, length - 1, length // 2)
    spans = jnp.take(times, index + count, mode="clip") - times
    start = jnp.argmin(
        jnp.where((index >= first) & (index + count < first + length), spans, jnp.inf)
    )
    step = spans[start] / (length - 1)
    grid = times[start] + step * index
    place = jnp.searchsorted(times, grid, side="right") - 1

    observed, axis = problem.weights.observed, 1
    before = jax.lax.cummax(jnp.where(observed, index[None], -1), axis)[:, place]
    after = jax.lax.cummin(jnp.where(observed, index[None], problem.n), axis, reverse=True)
    after = jnp.take(after, place + 1, axis, mode="clip")
    # Beyond a channel's own ends its nearest sample is held.
    before = jnp.where(before < 0, after, before)
    after = jnp.where(after == problem.n, before, after)
    early, late = (jnp.take_along_axis(problem.x, k, axis, mode="clip") for k in (before, after))
    width = times[after] - times[before]
    share = (grid[None] - times[before]) / jnp.where(width > 0, width, jnp.inf)
    return EvenSeries(early + share * (late - early), length, step)
