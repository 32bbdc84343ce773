"""The clusters' chart for exponents within bounds."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.control import varying_like
from jaxslra.engine.constraints import PoleCoordinates
from jaxslra.engine.continuous.clusters import reach
from jaxslra.engine.local_model import Constraint
from jaxslra.model.poles import Poles
from jaxslra.model.problem import Problem

if TYPE_CHECKING:
    from jaxslra.engine.continuous.basis import ClusterBasis


class BoundedClusterChart(NamedTuple):
    """Free exponents stay within bounds: θ holds their `PoleCoordinates`."""

    basis: "ClusterBasis"
    coordinates: PoleCoordinates

    @classmethod
    def at(cls, basis: "ClusterBasis", problem: Problem) -> "BoundedClusterChart":
        (clusters, extent), poles = basis, basis.poles
        # Twins must share a cluster, so they are taken from well within its reach.
        width = reach(clusters.exponents.real, extent) / 2
        fastest = extent.fastest_growth, extent.fastest_decay
        coordinates = PoleCoordinates.at(poles, clusters.partner, width, problem, fastest=fastest)
        return cls(basis, coordinates)

    @property
    def directions(self) -> jax.Array:
        return jax.jacfwd(self.shift)(self._origin)

    def shift(self, theta: jax.Array, problem: Problem | None = None) -> jax.Array:
        """Given a problem, exponents on a bound follow it."""
        coordinates = self.coordinates
        changes, bends = coordinates.exponent_changes(theta, problem)
        twins = jnp.where(coordinates.twin, coordinates.mate, np.arange(len(changes)))
        return self.basis.clusters.shift_for(changes, twins, bends)

    @property
    def held(self) -> jax.Array:
        return self.coordinates.held

    def curvature(self, negative_gradient: jax.Array) -> Constraint:
        """The Hessian of Re(negative_gradientᴴ δ(θ)), with the limits of θ."""
        origin = varying_like(self._origin, negative_gradient)
        hessian = jax.hessian(lambda theta: jnp.vdot(negative_gradient, self.shift(theta)).real)(
            origin
        )
        return self.coordinates.constraint(hessian)

    def moved(self, theta: jax.Array) -> Poles:
        return self.coordinates.moved(theta)

    @property
    def _origin(self) -> jax.Array:
        return varying_like(jnp.zeros(self.coordinates.size), self.basis.clusters)
