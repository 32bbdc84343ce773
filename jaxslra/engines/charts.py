"""The real coordinates θ of a step, and the shift δ(θ) of the chains that they stand for."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.control import scan, varying_like
from jaxslra.backend.linalg import abs2, adjoint, product, unit_phasor
from jaxslra.engines.all_pass import AllPassBasis
from jaxslra.engines.constraints import PoleCoordinates, fixed_changes
from jaxslra.engines.local_model import Constraint, along
from jaxslra.model.poles import FIXED, FREE, Poles
from jaxslra.model.problem import Problem

# The power series of cos √w. Twins have |w| ≤ 1, where it then reaches rounding.
COSINE_OF_ROOT = [(-1) ** k / math.factorial(2 * k) for k in range(10)]


class FreeChart(NamedTuple):
    """Free poles move anywhere: θ is a scaled δ, or its real and imaginary parts."""

    chains: AllPassBasis

    @property
    def directions(self) -> jax.Array:
        scale = jnp.sqrt(jnp.where(self.chains.role == FREE, 1 - abs2(self.chains.mirrors), 0))
        return scale if self.chains.real else jnp.hstack([jnp.diag(scale), 1j * jnp.diag(scale)])

    def shift(self, theta: jax.Array, problem: Problem | None = None) -> jax.Array:
        return along(theta, self.directions.T)

    @property
    def held(self) -> jax.Array:
        return jnp.stack([self.chains.role != FREE] * 2, axis=-1)

    def curvature(self, downhill: jax.Array) -> None:
        return None

    def moved(self, theta: jax.Array) -> Poles:
        return self.chains.moved(self.shift(theta))


class BoundedChart(NamedTuple):
    """Free poles stay within bounds: θ holds their `PoleCoordinates`.

    With φ(z) = (zI - A)⁻¹b, the shift solves 1 - δᵀφ(z) = Π (z - new_k)/(z - old_k). A single
    pole's factor is 1 - κ_k·f_k, with f_k = 1/(z - old_k). Twins share the factor
    1 - κ_k·f_k - κ_l·f_l, with f_l = f_k/(z - old_l). The product is built one factor at a time,
    which stays well conditioned where poles coincide.
    """

    chains: AllPassBasis
    coordinates: PoleCoordinates
    dividers: jax.Array  # dividers[k] @ (u, c) is v with vᵀφ = (c + uᵀφ)·f_k

    @classmethod
    def at(cls, chains: AllPassBasis, problem: Problem) -> "BoundedChart":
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
        return cls(chains, coordinates, dividers)

    @property
    def directions(self) -> jax.Array:
        slopes = jax.jacfwd(self._coefficients)(self._origin)
        directions = product(self.dividers[:, :, -1].T, slopes)
        return directions.real if self.chains.real else directions

    def shift(self, theta: jax.Array, problem: Problem | None = None) -> jax.Array:
        """Given a problem, poles on a bound follow it."""

        def times_factor(delta: jax.Array, term: jax.Array) -> tuple[jax.Array, None]:
            return delta + term @ jnp.append(-delta, 1), None

        terms = self._coefficients(theta, problem)[:, None, None] * self.dividers
        if self.chains.real:
            terms = jnp.zeros_like(terms).at[self._factors].add(terms)
        delta, _ = scan(times_factor, jnp.zeros(len(terms), complex), terms)
        return delta.real if self.chains.real else delta

    @property
    def held(self) -> jax.Array:
        return self.coordinates.held

    def curvature(self, downhill: jax.Array) -> Constraint:
        """The Hessian of Re(downhillᴴ δ(θ)), with the limits of θ."""
        rows = jnp.sum(downhill.conj()[None, :, None] * self.dividers, axis=1)
        crossed = product(rows[:, :-1], self.dividers[:, :, -1].T)
        crossed = jnp.where(self._factors[:, None] == self._factors[None], 0, crossed)

        def to_second_order(theta: jax.Array) -> jax.Array:
            kappa = self._coefficients(theta)
            return jnp.sum(kappa * (rows[:, -1] - (crossed @ kappa) / 2)).real

        origin = varying_like(self._origin, downhill)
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
        coordinates, poles = self.coordinates, self.chains.poles
        change, (modulus, second) = coordinates.change(theta, problem), coordinates.point.T
        turn = jnp.where(coordinates.inverted, -coordinates.turn, coordinates.turn)
        turned = jnp.expm1(1j * turn * change.angle)
        phasor = coordinates.axis * unit_phasor(turn * second)
        single = phasor * (change.modulus + (modulus + change.modulus) * turned)
        if not self.chains.real:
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


Chart = FreeChart | BoundedChart


def chart_at(chains: AllPassBasis, problem: Problem) -> Chart:
    """The chart that the problem's constraints call for."""
    return FreeChart(chains) if problem.bounds is None else BoundedChart.at(chains, problem)


def fixed_change(chains: AllPassBasis, problem: Problem) -> jax.Array | float:
    """Zero, with the derivative of A in the problem's fixed poles.

    A is block triangular, and a step leaves the fixed states' blocks alone. So a change of such a
    block moves just its own poles.
    """
    if not len(problem.fixed):
        return 0.0
    outward, index = chains.outward_poles, np.arange(len(chains.b))
    change = fixed_changes(outward, problem)
    if chains.real:
        change = (change + change[chains.partner].conj()) / 2
    inverts = chains.backward & (chains.role == FIXED)
    inverted = -change * chains.poles / jnp.where(inverts, outward.values + change, 1)
    change = jnp.where(inverts, inverted, change)
    if not chains.real:
        return jnp.diag(change)
    # A pair's block is Re λ + Im λ·K, with K² = -1.
    paired = chains.partner != index
    block = (index[None] == chains.partner[:, None]) | jnp.eye(len(index), dtype=bool)
    rotation = jnp.where(block, chains.matrix - jnp.diag(chains.poles.real), 0)
    stretch = jnp.where(paired, change.imag / jnp.where(paired, chains.poles.imag, 1), 0)
    return jnp.diag(change.real) + stretch[:, None] * rotation


def _follows(coordinates: PoleCoordinates) -> jax.Array:
    """Which states are the second of twins."""
    return coordinates.twin & (coordinates.mate < np.arange(len(coordinates.mate)))
