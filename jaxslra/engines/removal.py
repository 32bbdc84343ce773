"""What it would cost to drop a pole from the cascade's signal, in closed form.

It follows from the eigenvectors of A, which are the values of p(z)·(zI - A)⁻¹b at the poles.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.linalg import abs2
from jaxslra.backend.precision import TINY
from jaxslra.engines.all_pass import AllPassBasis
from jaxslra.engines.local_model import Amplitudes


def numerators(chains: AllPassBasis, z: jax.Array) -> jax.Array:
    """p(z)·φ_i(z) at the points z[i, k], where p belongs to the chain of state i."""
    index, partner = np.arange(len(z)), chains.partner
    own, paired = chains.section_b, partner[:, None] == index[None]
    # Row i of adj(zI - A)b within a section of two states.
    terms = (z[:, :, None] - jnp.linalg.diagonal(chains.matrix)[None, None]) * own[:, None, None]
    terms += (chains.matrix * own[None])[:, None]
    local = jnp.where(paired[:, None], terms, 0).sum(axis=2)
    local = jnp.where((partner == index)[:, None], own[:, None], local)
    section = jnp.minimum(index, partner)
    order = jnp.where(chains.same_chain, section[None] - section[:, None], 0)[:, None, :]
    ahead = 1 - chains.mirrors.conj()[None, None] * z[:, :, None]
    behind = z[:, :, None] - chains.poles[None, None]
    return local * jnp.prod(jnp.where(order < 0, ahead, jnp.where(order > 0, behind, 1)), axis=2)


def eigenvectors(chains: AllPassBasis) -> jax.Array:
    """Column k is adj(λ_k I - A)b, an eigenvector of A even where poles repeat."""
    points = jnp.broadcast_to(chains.poles, chains.matrix.shape)
    return jnp.where(chains.same_chain, numerators(chains, points), 0)


def removal_costs(chains: AllPassBasis, amplitudes: Amplitudes) -> jax.Array:
    """How much the cost rises if a pole, with its conjugate, is dropped and the rest stay put.

    The signal lacks a pole exactly when q is orthogonal to that pole's eigenvector.
    """
    return constraint_costs(eigenvectors(chains), chains.poles, amplitudes, chains.real)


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
