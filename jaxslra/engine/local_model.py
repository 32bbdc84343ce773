"""The quadratic model of the cost that the engine hands to the descent.

The signal is s = Z(δ)q, with δ a chart of the subspaces and q amplitudes; F = ∂s/∂δ and
ρ = W(x - s). `eliminate` removes q from a channel's cost, which is variable projection, and
`combine` adds up the channels in real coordinates.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.control import cond
from jaxslra.backend.linalg import (
    abs2,
    adjoint,
    invert_triangle,
    product,
)
from jaxslra.backend.precision import TINY
from jaxslra.engine.tuning import FACTORS


class Expansion(NamedTuple):
    """One channel's cost to second order in (q, δ), at nearly the best q."""

    amplitudes: jax.Array
    cost: jax.Array
    factor: jax.Array  # upper-triangular R, with RᴴR = [Z F]ᴴ W [Z F]
    moments: jax.Array  # [Z F]ᴴ ρ
    mixed: jax.Array  # Y[i, k] = ρᴴ ∂²s/∂δ_i∂q_k
    second_order: jax.Array  # U, with U + Uᵀ = ρᴴ ∂²s/∂δ∂δ


class Reduced(NamedTuple):
    """One channel's cost to second order in δ alone. G = ZᴴWZ, and F⊥ = F - Zc."""

    cost: jax.Array
    negative_gradient: jax.Array  # F⊥ᴴ ρ
    jac_perp: jax.Array  # a factor of K = F⊥ᴴ W F⊥
    jac_parallel: jax.Array  # V, a factor of Y G⁻¹Yᴴ: the part of the Jacobian that lies inside Z
    second_order: jax.Array  # C = U - Yc


class Amplitudes(NamedTuple):
    """One channel's best amplitudes, and how they depend on δ."""

    values: jax.Array  # q
    overlap: jax.Array  # c = G⁻¹ ZᴴWF
    whitener: jax.Array  # whitener·whitenerᴴ = G⁻¹


class Constraint(NamedTuple):
    """What a chart for bounded poles adds to the model."""

    curvature: jax.Array  # the Hessian of Re(negative_gradientᴴ δ(θ))
    lower: jax.Array  # the limits of θ; zero on a bound
    upper: jax.Array


class StepLimits(NamedTuple):
    """The limits of a step."""

    lower: jax.Array
    upper: jax.Array
    active: jax.Array  # the active set: the coordinates that the cost presses against a bound


class LocalModel(NamedTuple):
    """cost(θ) ≈ cost - 2·negative_gradient·θ + θᵀ(JᵀJ - excess)θ, for a real step θ.

    The coordinates are scaled: a step of one in any of them changes the subspace a good deal.
    """

    cost: jax.Array
    negative_gradient: jax.Array  # of half the cost
    jacobian: jax.Array  # J, compressed to a few rows; it has full column rank
    excess: jax.Array  # the Gauss-Newton matrix less the exact Hessian
    tangent: jax.Array  # W-norm of the part of the residual in the tangent space
    # Active coordinates are left out of the rest, so `tangent` vanishes at a constrained minimum.
    limits: StepLimits | None = None


def factorise(rows: jax.Array, basis_columns: int) -> jax.Array:
    """The triangular factor of rows [Z F], with a ridge that keeps it invertible."""

    column = np.arange(rows.shape[1])
    # A column of Z is measured against the largest of Z, and one of F against all.
    peers = (column[:, None] >= basis_columns) | (column[None] < basis_columns)

    def ridge(squared_norms: jax.Array) -> jax.Array:
        return FACTORS.ridge**2 * jnp.where(peers, squared_norms[None], 0).max(axis=1) + TINY

    def by_reflections(squared_norms: jax.Array) -> jax.Array:
        stacked = jnp.concatenate([rows, jnp.diag(jnp.sqrt(ridge(squared_norms)))])
        return jnp.linalg.qr(stacked, mode="r")

    if rows.size <= FACTORS.small_qr_entries:
        return by_reflections(abs2(rows).sum(axis=0))
    # Normal equations are several times faster, and are kept only where they lose little.
    gram = adjoint(rows) @ rows
    squared_norms = jnp.linalg.diagonal(gram).real
    upper = jnp.linalg.cholesky(gram + jnp.diag(ridge(squared_norms)), upper=True)
    condition = jnp.sum(squared_norms * abs2(invert_triangle(upper)).sum(1))
    return cond(
        condition < FACTORS.mild_condition**2, lambda: upper, lambda: by_reflections(squared_norms)
    )


def least_squares_model(residual: jax.Array, jacobian: jax.Array) -> LocalModel:
    """The Gauss-Newton model of |residual|², for real parameters whose natural size is one."""
    upper = factorise(jacobian, jacobian.shape[1])
    negative_gradient = -residual @ jacobian
    return LocalModel(
        cost=residual @ residual,
        negative_gradient=negative_gradient,
        jacobian=upper,
        excess=jnp.zeros_like(upper),
        tangent=jnp.linalg.norm(negative_gradient @ invert_triangle(upper)),
    )


def eliminate(expansion: Expansion) -> tuple[Reduced, Amplitudes]:
    """Minimise over the amplitudes."""
    r = expansion.mixed.shape[1]
    factor, moments = expansion.factor, expansion.moments
    whitener = invert_triangle(factor[:r, :r])
    missed, coupling = adjoint(whitener) @ moments[:r], factor[:r, r:]
    jac_parallel = product(expansion.mixed, whitener)
    reduced = Reduced(
        cost=jnp.maximum(expansion.cost - abs2(missed).sum(), 0),
        negative_gradient=moments[r:] - adjoint(coupling) @ missed,
        jac_perp=factor[r:, r:],
        jac_parallel=jac_parallel.T,
        second_order=expansion.second_order - product(jac_parallel, coupling),
    )
    best = expansion.amplitudes + whitener @ missed
    return reduced, Amplitudes(best, product(whitener, coupling), whitener)


def are_determined(amplitudes: Amplitudes, used: jax.Array) -> jax.Array:
    """False if the observed samples barely see a mode, so that the ridge may be holding it."""
    sizes = jnp.where(used[None, :, None], jnp.abs(amplitudes.whitener), 0)
    least = jnp.where(used[None], jnp.linalg.diagonal(sizes), jnp.inf).min(axis=1)
    return ~jnp.any(sizes.max(axis=(1, 2)) > FACTORS.undetermined_ratio * least)


def along(rows: jax.Array, directions: jax.Array) -> jax.Array:
    """rows @ directions, for one row or several. A vector of directions is a diagonal matrix."""
    if directions.ndim == 1:
        return rows * jnp.broadcast_to(directions, rows.shape)
    return rows @ directions if rows.ndim == 1 else product(rows, directions)


def moving(directions: jax.Array) -> jax.Array:
    """Which coordinates have a direction. The others are held still."""
    return (jnp.atleast_2d(directions) != 0).any(axis=0)


@jax.jit
def combine(
    channels: Reduced, directions: jax.Array, constraint: Constraint | None = None
) -> LocalModel:
    """The model of all channels (axis 0) in real coordinates θ, where δ ≈ directions·θ."""
    negative_gradient, limits = (
        along(channels.negative_gradient.sum(0).conj(), directions).real,
        None,
    )
    if constraint is not None:
        _, lower, upper = constraint
        active = ((lower == 0) & (negative_gradient <= 0)) | (
            (upper == 0) & (negative_gradient >= 0)
        )
        limits = StepLimits(lower=lower, upper=upper, active=active)
        negative_gradient = negative_gradient * ~active
        directions = directions * jnp.broadcast_to(~active, directions.shape)

    def real_rows(blocks: jax.Array) -> jax.Array:
        rows = along(blocks.reshape(-1, blocks.shape[-1]), directions)
        return jnp.concatenate([rows.real, rows.imag]) if jnp.iscomplexobj(rows) else rows

    jac_perp, jac_parallel = real_rows(channels.jac_perp), real_rows(channels.jac_parallel)
    second_order = along(along(channels.second_order.sum(0), directions).T, directions).real
    excess = second_order + second_order.T + 2 * product(jac_parallel.T, jac_parallel)
    stiffness = jnp.where(moving(directions), 0.0, 1.0)
    if constraint is not None:
        curvature = constraint.curvature * jnp.outer(~active, ~active)
        # Where the chart folds its Jacobian vanishes, and its curvature holds the minimum.
        fold = FACTORS.fold_share * jnp.abs(curvature).sum(axis=1)
        stiffness, excess = stiffness + fold, excess + curvature + jnp.diag(fold)
    stiffness += FACTORS.ridge**2 * abs2(jac_perp).sum(0)
    upper = jnp.linalg.qr(jnp.concatenate([jac_perp, jnp.diag(jnp.sqrt(stiffness))]), mode="r")
    return LocalModel(
        cost=channels.cost.sum(),
        negative_gradient=negative_gradient,
        jacobian=jnp.concatenate([upper, jac_parallel]),
        excess=excess,
        tangent=jnp.linalg.norm(invert_triangle(upper).T @ negative_gradient),
        limits=limits,
    )
