"""The W-orthogonal projection Π on Z(a), and the three operators in its derivative.

Lemma 3.3 writes the derivative with Γ = QᵀW⁻¹Q. `GammaProjector` uses Γ as printed, and
`FourierProjector` gets the same operators from the circulant, with no Γ and no W⁻¹. All act
along the last axis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxslra.backend.linalg import inverse, qr
from jaxslra.backend.precision import EPS
from jaxslra.model.glrr import apply_relation, spread_relation, windows
from jaxslra.model.weights import Weights
from jaxslra.paper.circulant import Circulant, circulant
from jaxslra.paper.gamma import Gamma, covariance_times, gamma


class FourierProjector(NamedTuple):
    """Algorithms 3 and 4."""

    weights: Weights
    circulant: Circulant
    rows: jax.Array  # (r, n): a W-orthonormal basis of Z(a)
    whitened: jax.Array  # (n, r): the same, whitened
    sound: jax.Array

    def project(self, x: jax.Array) -> jax.Array:
        """Πx."""
        return self.weights.whiten(x) @ self.whitened @ self.rows

    def lift(self, v: jax.Array) -> jax.Array:
        """W⁻¹QΓ⁻¹v, the shortest f with Qᵀf = v."""
        f = self.circulant.solve(v)
        return f - self.project(f)

    def multipliers(self, residual: jax.Array) -> jax.Array:
        """λ = Γ⁻¹Qᵀx, from the residual x - Πx."""
        return self.circulant.solve_transposed(self.weights.apply(residual))

    def respond(self, u: jax.Array) -> jax.Array:
        """ΠW⁻¹u."""
        return u @ self.rows.T @ self.rows


class GammaProjector(NamedTuple):
    """Algorithm 6, with the methods of `FourierProjector`."""

    glrr: jax.Array
    gamma: Gamma

    @property
    def sound(self) -> jax.Array:
        return self.gamma.sound

    def project(self, x: jax.Array) -> jax.Array:
        return x - self.lift(apply_relation(self.glrr, x))

    def lift(self, v: jax.Array) -> jax.Array:
        return covariance_times(self.gamma.weights, spread_relation(self.glrr, self.gamma.solve(v)))

    def multipliers(self, residual: jax.Array) -> jax.Array:
        return self.gamma.solve(apply_relation(self.glrr, residual))

    def respond(self, u: jax.Array) -> jax.Array:
        return self.project(covariance_times(self.gamma.weights, u))


Projector = FourierProjector | GammaProjector
PROJECTIONS = ("vp", "s-vp", "s-vp-h")


def projector(glrr: jax.Array, weights: Weights, method: str) -> Projector:
    """Factorise what one of the `PROJECTIONS` needs."""
    if method == "vp":
        return GammaProjector(glrr, gamma(glrr, weights))
    fourier = circulant(glrr, len(weights.observed), compensated=method == "s-vp-h")
    whitened, triangular = qr(weights.whiten(fourier.basis).T)
    pivots = jnp.abs(jnp.diag(triangular))
    sound = fourier.sound & (pivots.min() > 1e3 * EPS * jax.lax.stop_gradient(weights.root_scale()))
    return FourierProjector(
        weights, fourier, inverse(triangular).T @ fourier.basis, whitened, sound
    )


class JacobianParts(NamedTuple):
    """Row j of `jac_perp + jac_parallel` is ∂Πx/∂a_j, by Lemma 3.3."""

    jac_perp: jax.Array  # -W⁻¹QΓ⁻¹Qᵀ(e_j)Πx, W-orthogonal to Z(a)
    jac_parallel: jax.Array  # ΠW⁻¹Λ_j, inside Z(a)
    forces: jax.Array  # Λ_j = -Q(e_j)λ


def jacobian_parts(
    solver: Projector, basis: Projector, x: jax.Array, signal: jax.Array, r: int
) -> JacobianParts:
    """The Jacobian at `signal` = Πx, with Γ⁻¹ from `solver` and Π from `basis`."""
    forces = -windows(jnp.pad(solver.multipliers(x - signal), r), r + 1)[::-1]
    return JacobianParts(-solver.lift(windows(signal, r + 1)), basis.respond(forces), forces)
