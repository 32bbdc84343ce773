"""The real coordinates θ of a step at uneven times, and the shift δ(θ) that they stand for."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.control import varying_like
from jaxslra.engines.clusters import Clusters, Extent, reach
from jaxslra.engines.constraints import PoleCoordinates
from jaxslra.engines.local_model import Constraint, along
from jaxslra.model.poles import FREE, Poles
from jaxslra.model.problem import Problem

# A unit of θ moves an exponent by this many times its cluster's rate, as far as in the cascade.
UNIT = 2.0


class FreeClusterChart(NamedTuple):
    """Free exponents move anywhere: θ is a scaled δ, or its real and imaginary parts."""

    clusters: Clusters
    moves: jax.Array

    @property
    def directions(self) -> jax.Array:
        scale = jnp.where(self.moves, UNIT, 0.0)
        real = self.clusters.real
        return scale if real else jnp.hstack([jnp.diag(scale), 1j * jnp.diag(scale)])

    def shift(self, theta: jax.Array, problem: Problem | None = None) -> jax.Array:
        return along(theta, self.directions.T)

    @property
    def held(self) -> jax.Array:
        return jnp.stack([self.clusters.role != FREE] * 2, axis=-1)

    def curvature(self, downhill: jax.Array) -> None:
        return None

    def moved(self, theta: jax.Array) -> Poles:
        return self.clusters.moved(self.shift(theta))


class BoundedClusterChart(NamedTuple):
    """Free exponents stay within bounds: θ holds their `PoleCoordinates`."""

    clusters: Clusters
    coordinates: PoleCoordinates

    @property
    def directions(self) -> jax.Array:
        return jax.jacfwd(self.shift)(self._origin)

    def shift(self, theta: jax.Array, problem: Problem | None = None) -> jax.Array:
        """Given a problem, exponents on a bound follow it."""
        coordinates = self.coordinates
        changes, bends = coordinates.exponent_changes(theta, problem)
        twins = jnp.where(coordinates.twin, coordinates.mate, np.arange(len(changes)))
        return self.clusters.shift_for(changes, twins, bends)

    @property
    def held(self) -> jax.Array:
        return self.coordinates.held

    def curvature(self, downhill: jax.Array) -> Constraint:
        """The Hessian of Re(downhillᴴ δ(θ)), with the limits of θ."""
        origin = varying_like(self._origin, downhill)
        hessian = jax.hessian(lambda theta: jnp.vdot(downhill, self.shift(theta)).real)(origin)
        return self.coordinates.constraint(hessian)

    def moved(self, theta: jax.Array) -> Poles:
        return self.coordinates.moved(theta)

    @property
    def _origin(self) -> jax.Array:
        return varying_like(jnp.zeros(self.coordinates.size), self.clusters)


ClusterChart = FreeClusterChart | BoundedClusterChart


def cluster_chart(
    clusters: Clusters, extent: Extent, problem: Problem, downhill: jax.Array
) -> ClusterChart:
    """The chart that the problem's constraints call for, given the cost's slope in δ."""
    if problem.bounds is not None:
        poles = clusters.poles
        # Twins must share a cluster, so they are taken from well within its reach.
        width = abs(poles.values) * reach(clusters.exponents.real, extent) / 2
        fastest = extent.fastest_growth, extent.fastest_decay
        coordinates = PoleCoordinates.at(poles, clusters.partner, width, problem, fastest=fastest)
        return BoundedClusterChart(clusters, coordinates)
    # The first entry of a cluster's δ moves the sum of its exponents.
    faster = (clusters.b != 0) & (downhill.real * clusters.centre.real >= 0)
    stopped = clusters.spike & (clusters.together & faster[None]).any(axis=1)
    return FreeClusterChart(clusters, moves=(clusters.role == FREE) & ~stopped)
