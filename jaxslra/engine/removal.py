"""What it would cost to drop a pole from a signal, in closed form.

The signal lacks a pole exactly when its amplitudes q are orthogonal to that pole's eigenvector.
"""

import jax
import jax.numpy as jnp

from jaxslra.backend.linalg import abs2
from jaxslra.backend.precision import TINY
from jaxslra.engine.local_model import Amplitudes


def constraint_costs(
    vectors: jax.Array, poles: jax.Array, amplitudes: Amplitudes, real: bool
) -> jax.Array:
    """For each pole, the rise in cost if q must be orthogonal to its column of `vectors`."""
    vectors *= 1 / (jnp.maximum(abs(vectors.real), abs(vectors.imag)).max(0, keepdims=True) + TINY)
    size = jnp.sum(amplitudes.values[:, :, None] * vectors[None], axis=1)
    spread = jnp.sum(amplitudes.whitener.mT[:, None] * vectors.T[None, :, None], axis=-1)
    if not real:
        return jnp.sum(abs2(size) / (abs2(spread).sum(-1) + TINY), axis=0)
    # Turned by half this angle, a pair's two real constraints are uncorrelated.
    twice = jnp.sum(spread**2, axis=-1).conj()
    phase = twice * (1 / (jnp.abs(twice) + TINY)) + jnp.where(twice.real < 0, -1, 1)
    size, spread = size * phase, spread * phase[..., None]
    first = size.real**2 / (jnp.sum(spread.real**2, axis=-1) + TINY)
    second = size.imag**2 / (jnp.sum(spread.imag**2, axis=-1) + TINY)
    return first.sum(0) + jnp.where(poles.imag == 0, 0, second.sum(0))
