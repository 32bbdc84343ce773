"""What the start and the residual scan need in order to look through a known input."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.arrays import take_clipped
from jaxslra.backend.batching import any_in_batch
from jaxslra.backend.conjugate_gradients import conjugate_gradients
from jaxslra.backend.control import cond, over_channels
from jaxslra.backend.convolution import correlate
from jaxslra.backend.linalg import abs2, adjoint
from jaxslra.backend.precision import TINY
from jaxslra.engine.local_model import factorise
from jaxslra.model.drive import Drive
from jaxslra.model.glrr import finite_glrr
from jaxslra.model.poles import Poles
from jaxslra.model.problem import Problem
from jaxslra.model.weights import Weights
from jaxslra.observations.tuning import STARTS
from jaxslra.search.kernel import poles_of_relation
from jaxslra.search.spectrum import fft_size


def impulse_response(problem: Problem, drive: Drive, offset: bool) -> tuple[jax.Array, jax.Array]:
    """A rough least-squares impulse response of each channel and input; and how many lags count.

    Those are the lags at which half of the input's energy still reaches an observed sample.
    """
    index, end = jnp.arange(problem.n), problem.window.first + problem.window.length
    energy = jnp.cumsum(jnp.where(index < end, abs2(drive.values).sum(axis=(0, 1)), 0))
    lags = jnp.clip(end - jnp.sum(energy < energy[-1] / 2), 2 * problem.rank + 2, end)
    # The unknowns of all inputs together must not outnumber the samples.
    lags = lags if drive.period is None else drive.period
    lags = jnp.maximum(lags // drive.values.shape[1], 2 * problem.rank + 2)

    def channel(x: jax.Array, weights: Weights, values: jax.Array) -> jax.Array:
        ones, own = weights.apply(jnp.ones_like(x)), drive._replace(values=values)

        def pull_back(series: jax.Array) -> jax.Array:
            weighted = weights.apply(series)
            if offset:
                weighted -= ones * (jnp.vdot(ones, series) / (ones.sum() + TINY))
            return jnp.where(index[None] < lags, own.correlate(weighted[None]), 0)

        def normal_times(response: jax.Array) -> jax.Array:
            return pull_back(own.convolve(response).sum(axis=0))

        return conjugate_gradients(normal_times, pull_back(x), STARTS.deconvolution_steps)

    response = over_channels(channel, problem.x, problem.weights, drive.values)
    response = response.reshape(-1, problem.n)
    return response / (jnp.abs(response).max() + TINY), lags


def arx_poles(problem: Problem, drive: Drive) -> Poles:
    """The poles of the difference equation that the outputs and inputs come nearest to obeying."""
    slots, observed = problem.config.max_rank, problem.weights.observed
    lag, index = np.arange(slots + 1)[:, None], jnp.arange(problem.n)[None]
    is_used = lag <= problem.rank

    def in_channel(x: jax.Array, observed: jax.Array, inputs: jax.Array) -> jax.Array:
        """The Gram matrix of the outputs' lags, less what the inputs and a constant explain."""
        is_whole = (take_clipped(observed, index + lag) | ~is_used).all(axis=0)
        is_whole &= index[0] + problem.rank < problem.length
        lagged = take_clipped(jnp.concatenate([inputs, x[None]]), index + lag) * is_used[None]
        rows = jnp.concatenate([jnp.ones_like(x)[None], lagged.reshape(-1, problem.n)])
        upper = factorise((rows * is_whole[None]).T, len(rows))[-slots - 1 :, -slots - 1 :]
        return adjoint(upper) @ upper

    gram = over_channels(in_channel, problem.x, observed, drive.values).sum(axis=0)
    is_free, leading = lag < problem.rank, lag[:, 0] == problem.rank
    system = jnp.where(is_free & is_free.T, gram, jnp.eye(slots + 1))
    glrr = jnp.linalg.solve(
        system, jnp.where(is_free[:, 0], -gram @ leading.astype(float), leading)
    )
    return poles_of_relation(finite_glrr(glrr), problem.rank)


def response_gains(
    problem: Problem, residual: jax.Array, drive: Drive
) -> Callable[[jax.Array], jax.Array]:
    """From a taper's rate to the gain of a new mode of the impulse response, at each bin.

    With u the input and e[m] = Σ_j w[m + j]·|λ|²ʲ, the squared norm of the mode's response is
    2·Re Σ_d conj(λ)ᵈ·c[d] - c[0], where c[d] = Σ_m e[m]·u[m]·conj(u[m - d]). That norm
    leaves out earlier periods of a periodic input, and several inputs count as uncorrelated.
    """
    source, size = drive.values.reshape(-1, problem.n), fft_size(problem.n)
    envelope = jnp.repeat(problem.envelope, drive.values.shape[1], axis=0)
    transform = jnp.fft.rfft if problem.real else jnp.fft.fft
    pulled = drive.correlate(residual[:, None]).reshape(source.shape)
    pulled = jnp.where(jnp.arange(problem.n)[None] < problem.length, pulled, 0)

    def decaying(rate: jax.Array) -> jax.Array:
        taper = jnp.exp(rate * jnp.arange(problem.n))[None]
        lagged = correlate(correlate(envelope.astype(float), taper**2) * source, source)
        own = lagged[:, :1].real
        norm = jnp.maximum(
            2 * transform(lagged * taper, size).real - own, STARTS.smallest_norm * own
        )
        gain = abs2(transform(pulled * taper, size)) / (norm + TINY)
        return gain.sum(axis=0).astype(np.float32)

    def gains(rate: jax.Array) -> jax.Array:
        # That formula cancels for a growing mode, which a descent can reach from an undamped one.
        none = jnp.zeros(size // 2 + 1 if problem.real else size, np.float32)
        found = cond(any_in_batch(rate <= 0), lambda: decaying(rate), lambda: none, like=pulled)
        return jnp.where(rate <= 0, found, 0)

    return gains
