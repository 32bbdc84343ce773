"""The inner products that the first stage's evaluation needs, from power sums or written columns.

Z holds the r modes' columns as the observation sees them, and E its plain columns, if any. With
those there are k. Arrays have the batch last, and a channel axis first.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.lanes import lane_diagonal, to_lanes
from jaxslra.backend.precision import TINY
from jaxslra.engine.response.basis import filtered
from jaxslra.lockstep.power_sums import Powers
from jaxslra.lockstep.sections import Sections
from jaxslra.model.problem import Problem


class Products(NamedTuple):
    """Inner products under W."""

    gram: jax.Array  # of [Z E nZ x], less xᵀWx; an unused slot has a unit column
    sizes: jax.Array  # (k,): the energies of [Z E], positive even with no observed sample
    ramp_sizes: jax.Array  # (r,): those of nZ
    second_with_x: jax.Array  # (r,): of n²Z with x
    second_with_basis: jax.Array  # (r, k): of n²Z with [Z E]

    @classmethod
    def from_sums(cls, modes: Sections, sums: jax.Array, grams: jax.Array) -> "Products":
        """For modes that are sampled as they are, given xᵀW·nᵈ·Z and ZᵀW·nᵈ·Z at [d]."""
        _, channels, r, lanes = sums.shape
        row, column = np.indices((2, 2))
        blocks = grams[row + column].transpose(2, 0, 3, 1, 4, 5)
        blocks = blocks.reshape(channels, 2 * r, 2 * r, lanes) + _unit_columns(modes, 2 * r)
        border = sums[:2].swapaxes(0, 1).reshape(channels, 2 * r, lanes)
        return cls(
            gram=bordered(blocks, border),
            sizes=lane_diagonal(grams[0]) + ~modes.used + TINY**0.5,
            ramp_sizes=lane_diagonal(grams[2]),
            second_with_x=sums[2],
            second_with_basis=grams[2],
        )

    @classmethod
    def from_columns(cls, modes: Sections, powers: Powers, problem: Problem) -> "Products":
        """For real data behind a filter, which is applied to each of the columns nᵈ·u."""
        r, ramp = len(modes.role), np.arange(problem.n, dtype=float)
        plain = powers.columns()[:, None, :, : problem.n]
        ramped = jnp.concatenate([plain * ramp**degree for degree in (2, 1, 0)], axis=2)
        second, first, basis = jnp.split(jax.vmap(filtered)(problem, ramped), [r, 2 * r], axis=2)
        k, x = basis.shape[2], problem.x[:, :, None]
        columns = jnp.concatenate([second, basis, first, x], axis=2)
        weighted = problem.weights.values[:, :, None] * columns[:, :, r:]
        second, gram = jnp.split(to_lanes(columns @ weighted.mT), [r], axis=1)
        is_corner = np.diag(np.arange(k + r + 1) == k + r)[..., None]
        gram = jnp.where(is_corner, 0, gram + _unit_columns(modes, k + r + 1))
        energies = lane_diagonal(gram)
        return cls(
            gram=gram,
            sizes=energies[:, :k] + TINY**0.5,
            ramp_sizes=energies[:, k:-1],
            second_with_x=second[:, :, -1],
            second_with_basis=second[:, :, :k],
        )


def bordered(matrices: jax.Array, vectors: jax.Array) -> jax.Array:
    """[[A, v], [vᵀ, 0]]."""
    leading, last = [(0, 0)] * (matrices.ndim - 3), np.eye(vectors.shape[-2] + 1)[-1][:, None]
    vectors = jnp.pad(vectors, [(0, 0)] * (vectors.ndim - 2) + [(0, 1), (0, 0)])
    matrices = jnp.pad(matrices, [*leading, (0, 1), (0, 1), (0, 0)])
    return matrices + vectors[..., None, :] * last + vectors[..., None, :, :] * last[:, None]


def _unit_columns(modes: Sections, size: int) -> jax.Array:
    unused = jnp.pad(~modes.used, ((0, size - len(modes.role)), (0, 0)))
    return unused * np.eye(size)[..., None]
