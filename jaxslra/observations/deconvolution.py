"""What the start and the residual scan need in order to look through a known input."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.conjugate_gradients import conjugate_gradients
from jaxslra.backend.control import cond, over_channels
from jaxslra.backend.convolution import convolve, correlate
from jaxslra.backend.linalg import abs2
from jaxslra.backend.precision import TINY
from jaxslra.model.problem import Problem
from jaxslra.model.weights import Weights
from jaxslra.observations.tuning import STARTS
from jaxslra.search.spectrum import fft_size, mode_weights


def impulse_response(
    problem: Problem, source: jax.Array, offset: bool
) -> tuple[jax.Array, jax.Array]:
    """A rough least-squares impulse response of each channel, and how many of its lags count.

    Those are the lags at which half of the input's energy still reaches an observed sample.
    """
    index, end = jnp.arange(problem.n), problem.window.first + problem.window.length
    energy = jnp.cumsum(jnp.where(index < end, abs2(source).sum(axis=0), 0))
    lags = jnp.clip(end - jnp.sum(energy < energy[-1] / 2), 2 * problem.rank + 2, end)

    def channel(x: jax.Array, weights: Weights, source: jax.Array) -> jax.Array:
        ones = weights.apply(jnp.ones_like(x))

        def pull_back(series: jax.Array) -> jax.Array:
            weighted = weights.apply(series)
            if offset:
                weighted -= ones * (jnp.vdot(ones, series) / (ones.sum() + TINY))
            return jnp.where(index < lags, correlate(weighted, source), 0)

        return conjugate_gradients(
            lambda h: pull_back(convolve(h, source)), pull_back(x), STARTS.deconvolution_steps
        )

    response = over_channels(channel, problem.x, problem.weights, source)
    return response / (jnp.abs(response).max() + TINY), lags


def response_gains(
    problem: Problem, residual: jax.Array, source: jax.Array
) -> Callable[[jax.Array], jax.Array]:
    """From a taper's rate to the gain of a new mode of the impulse response, at each bin.

    With u the input and e[m] = Σ_j w[m + j]·|λ|²ʲ, the squared norm of the mode's response is
    2·Re Σ_d conj(λ)ᵈ·c[d] - c[0], where c[d] = Σ_m e[m]·u[m]·conj(u[m - d]).
    """
    envelope, size = mode_weights(problem), fft_size(problem.n)
    transform = jnp.fft.rfft if problem.real else jnp.fft.fft
    pulled = correlate(residual, source)

    def decaying(rate: jax.Array) -> jax.Array:
        taper = jnp.exp(rate * jnp.arange(problem.n))[None]
        lagged = correlate(correlate(envelope.astype(float), taper**2) * source, source)
        own = lagged[:, :1].real
        norm = jnp.maximum(
            2 * transform(lagged * taper, size).real - own, STARTS.smallest_norm * own
        )
        gain = abs2(transform(pulled * taper, size)) / (norm + TINY)
        return gain.sum(axis=0).astype(np.float32)

    # That formula cancels for a growing mode, which a descent can reach from an undamped one.
    none = jnp.zeros(size // 2 + 1 if problem.real else size, np.float32)
    return lambda rate: cond(rate > 0, lambda: none, lambda: decaying(rate), like=pulled)
