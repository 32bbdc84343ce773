"""The cascade's charts."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.axes import record
from jaxslra.backend.control import scan, varying_like
from jaxslra.backend.linalg import abs2, adjoint, product, unit_phasor
from jaxslra.engine.cascade.basis import CascadeBasis
from jaxslra.engine.charts import FreeChart
from jaxslra.engine.constraints import PoleCoordinates
from jaxslra.engine.local_model import Constraint
from jaxslra.engine.protocol import PoleChart
from jaxslra.model.poles import FREE, Poles
from jaxslra.model.problem import Problem

# The power series of cos √w. Twins have |w| ≤ 1, where it then reaches rounding.
COSINE_OF_ROOT = [(-1) ** k / math.factorial(2 * k) for k in range(10)]


def cascade_chart(basis: CascadeBasis, problem: Problem) -> PoleChart[CascadeBasis]:
    """The chart that the problem's constraints call for."""
    if problem.bounds is not None:
        return BoundedChart.at(basis, problem)
    scale = jnp.sqrt(jnp.where(basis.chains.role == FREE, 1 - abs2(basis.chains.mirrors), 0))
    return FreeChart.of(basis, scale, problem.real)


@record
class BoundedChart(PoleChart[CascadeBasis]):
    """Free poles stay within bounds: θ holds their `PoleCoordinates`.

    With φ(z) = (zI - A)⁻¹b, the shift solves 1 - δᵀφ(z) = Π (z - new_k)/(z - old_k). A single
    pole's factor is 1 - κ_k·f_k, with f_k = 1/(z - old_k). Twins share the factor
    1 - κ_k·f_k - κ_l·f_l, with f_l = f_k/(z - old_l). The product is built one factor at a time,
    which stays well conditioned where poles coincide.
    """

    coordinates: PoleCoordinates
    dividers: jax.Array  # dividers[k] @ (u, c) is v with vᵀφ = (c + uᵀφ)·f_k

    @classmethod
    def at(cls, basis: CascadeBasis, problem: Problem) -> "BoundedChart":
        chains = basis.chains
        width = 1 - abs2(chains.mirrors)
        coordinates = PoleCoordinates.at(
            chains.outward_poles, chains.partner, width, problem, inverted=chains.backward
        )
        free, identity = chains.role == FREE, jnp.eye(len(width))

        def divider(state: tuple[jax.Array, jax.Array]) -> jax.Array:
            pole, peers = state
            system = jnp.where(jnp.outer(peers, peers), chains.matrix.T - pole * identity, identity)
            q, r = jnp.linalg.qr(jnp.vstack([system, jnp.where(peers, chains.b, 0)]))
            inverse = jax.lax.linalg.triangular_solve(r, adjoint(q), left_side=True)
            return jnp.where(peers[:, None], inverse, 0)

        peers = chains.same_chain & free[:, None] & free[None]
        dividers = jax.lax.map(divider, (chains.poles, peers))
        if chains.real:
            twice = dividers[:, :, :-1] @ dividers[coordinates.mate]
            dividers = jnp.where(_follows(coordinates)[:, None, None], twice, dividers)
        return cls(basis, coordinates, dividers)

    @property
    def directions(self) -> jax.Array:
        slopes = jax.jacfwd(self._coefficients)(self._origin)
        directions = product(self.dividers[:, :, -1].T, slopes)
        return directions.real if self.basis.chains.real else directions

    def shift(self, theta: jax.Array, problem: Problem | None = None) -> jax.Array:
        """Given a problem, poles on a bound follow it."""

        def times_factor(delta: jax.Array, term: jax.Array) -> tuple[jax.Array, None]:
            return delta + term @ jnp.append(-delta, 1), None

        terms = self._coefficients(theta, problem)[:, None, None] * self.dividers
        if self.basis.chains.real:
            terms = jnp.zeros_like(terms).at[self._factors].add(terms)
        delta, _ = scan(times_factor, jnp.zeros(len(terms), complex), terms)
        return delta.real if self.basis.chains.real else delta

    @property
    def held(self) -> jax.Array:
        return self.coordinates.held

    def curvature(self, negative_gradient: jax.Array) -> Constraint:
        """The Hessian of Re(negative_gradientᴴ δ(θ)), with the limits of θ."""
        rows = jnp.sum(negative_gradient.conj()[None, :, None] * self.dividers, axis=1)
        crossed = product(rows[:, :-1], self.dividers[:, :, -1].T)
        crossed = jnp.where(self._factors[:, None] == self._factors[None], 0, crossed)

        def to_second_order(theta: jax.Array) -> jax.Array:
            kappa = self._coefficients(theta)
            return jnp.sum(kappa * (rows[:, -1] - (crossed @ kappa) / 2)).real

        origin = varying_like(self._origin, negative_gradient)
        return self.coordinates.constraint(jax.hessian(to_second_order)(origin))

    def moved(self, theta: jax.Array) -> Poles:
        return self.coordinates.moved(theta)

    @property
    def _origin(self) -> jax.Array:
        return varying_like(jnp.zeros(self.coordinates.size), self.dividers)

    @property
    def _factors(self) -> jax.Array:
        """For each state, the first state of its factor."""
        coordinates = self.coordinates
        return jnp.where(_follows(coordinates), coordinates.mate, np.arange(len(coordinates.mate)))

    def _coefficients(self, theta: jax.Array, problem: Problem | None = None) -> jax.Array:
        """κ, in a form that is exactly zero for no step."""
        coordinates, poles = self.coordinates, self.basis.chains.poles
        change, (modulus, second) = coordinates.change(theta, problem), coordinates.point.T
        turn = jnp.where(coordinates.inverted, -coordinates.turn, coordinates.turn)
        turned = jnp.expm1(1j * turn * change.angle)
        phasor = coordinates.axis * unit_phasor(turn * second)
        single = phasor * (change.modulus + (modulus + change.modulus) * turned)
        if not self.basis.chains.real:
            return single
        # Twins have the sum 2·axis·modulus·cos √w, and the product modulus².
        square = jnp.where(coordinates.twin, second, 0)
        cosine, slope = jnp.zeros_like(square), jnp.zeros_like(square)
        for term in reversed(COSINE_OF_ROOT):
            cosine, slope = cosine * square + term, slope * (square + change.square) + cosine
        bent = (modulus + change.modulus) * slope * change.square
        of_sum = 2 * coordinates.axis * (change.modulus * cosine + bent)
        of_product = change.modulus * (2 * modulus + change.modulus)
        paired = jnp.where(_follows(coordinates), poles * of_sum - of_product, of_sum)
        return jnp.where(coordinates.twin, paired, single)


def _follows(coordinates: PoleCoordinates) -> jax.Array:
    """Which states are the second of twins."""
    return coordinates.twin & (coordinates.mate < np.arange(len(coordinates.mate)))
