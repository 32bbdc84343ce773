"""What the start and the residual scan need in order to look through a known input."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.control import cond, fori_loop
from jaxslra.backend.convolution import convolve, correlate
from jaxslra.backend.linalg import abs2
from jaxslra.backend.precision import TINY
from jaxslra.model.problem import Problem
from jaxslra.solver.spectrum import fft_size

# Conjugate gradients stop early, before they fit noise at the frequencies that the input lacks.
STEPS = 20
# A mode's norm is a difference. Below this share of its first term, it is only rounding.
SMALLEST_NORM = 1e-10


class _Gradients(NamedTuple):
    """The state of conjugate gradients on the normal equations."""

    response: jax.Array
    residual: jax.Array
    direction: jax.Array


def impulse_response(problem: Problem) -> tuple[jax.Array, jax.Array]:
    """A rough least-squares impulse response of each channel, and how many of its lags count.

    Those are the lags at which half of the input's energy still reaches an observed sample.
    """
    source, index = problem.source, jnp.arange(problem.n)
    end = problem.window.first + problem.window.length
    energy = jnp.cumsum(jnp.where(index < end, abs2(source.delayed).sum(axis=0), 0))
    lags = jnp.clip(end - jnp.sum(energy < energy[-1] / 2), 2 * problem.rank + 2, end)
    ones = problem.weigh(jnp.ones_like(problem.x))

    def pull_back(series: jax.Array) -> jax.Array:
        weighted = problem.weigh(series)
        if source.offset:
            weighted -= ones * (_dot(ones, series) / (ones.sum(axis=1, keepdims=True) + TINY))
        return jnp.where((index < lags)[None], correlate(weighted, source.delayed), 0)

    def step(_: jax.Array, state: _Gradients) -> _Gradients:
        response, residual, direction = state
        image, size = pull_back(convolve(direction, source.delayed)), _dot(residual, residual)
        length = size / (_dot(direction, image) + TINY)
        residual -= length * image
        turned = residual + _dot(residual, residual) / (size + TINY) * direction
        return _Gradients(response + length * direction, residual, turned)

    first = pull_back(problem.x)
    response = fori_loop(STEPS, step, _Gradients(jnp.zeros_like(first), first, first)).response
    return response / (jnp.abs(response).max() + TINY), lags


def response_gains(
    problem: Problem, residual: jax.Array, envelope: jax.Array
) -> Callable[[jax.Array], jax.Array]:
    """From a taper's rate to the gain of a new mode of the impulse response, at each bin.

    With u the input and e[m] = Σ_j w[m + j]·|λ|²ʲ, the squared norm of the mode's response is
    2·Re Σ_d conj(λ)ᵈ·c[d] - c[0], where c[d] = Σ_m e[m]·u[m]·conj(u[m - d]).
    """
    source, size = problem.source.delayed, fft_size(problem.n)
    transform = jnp.fft.rfft if problem.real else jnp.fft.fft
    pulled = correlate(residual, source)

    def decaying(rate: jax.Array) -> jax.Array:
        taper = jnp.exp(rate * jnp.arange(problem.n))[None]
        lagged = correlate(correlate(envelope.astype(float), taper**2) * source, source)
        own = lagged[:, :1].real
        norm = jnp.maximum(2 * transform(lagged * taper, size).real - own, SMALLEST_NORM * own)
        gain = abs2(transform(pulled * taper, size)) / (norm + TINY)
        return gain.sum(axis=0).astype(np.float32)

    # That formula cancels for a growing mode, which a descent can reach from an undamped one.
    none = jnp.zeros(size // 2 + 1 if problem.real else size, np.float32)
    return lambda rate: cond(rate > 0, lambda: none, lambda: decaying(rate), like=pulled)


def _dot(left: jax.Array, right: jax.Array) -> jax.Array:
    return jnp.sum(left.conj() * right, axis=1, keepdims=True)
