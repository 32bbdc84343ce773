"""The clusters' charts."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.axes import record
from jaxslra.backend.control import varying_like
from jaxslra.engine.charts import FreeChart
from jaxslra.engine.constraints import PoleCoordinates
from jaxslra.engine.continuous.basis import ClusterBasis
from jaxslra.engine.continuous.clusters import reach
from jaxslra.engine.local_model import Constraint
from jaxslra.engine.protocol import PoleChart
from jaxslra.engine.tuning import CLUSTERING
from jaxslra.model.poles import FREE, Poles
from jaxslra.model.problem import Problem


def cluster_chart(
    basis: ClusterBasis, problem: Problem, negative_gradient: jax.Array
) -> PoleChart[ClusterBasis]:
    """The chart that the constraints call for. A mode that is a spike cannot get faster."""
    if problem.bounds is not None:
        return BoundedClusterChart.at(basis, problem)
    clusters = basis.clusters
    # The first entry of a cluster's δ moves the sum of its exponents.
    faster = (clusters.b != 0) & (negative_gradient.real * clusters.centre.real >= 0)
    stopped = clusters.spike & (clusters.together & faster[None]).any(axis=1)
    scale = jnp.where((clusters.role == FREE) & ~stopped, CLUSTERING.unit_step, 0.0)
    return FreeChart.of(basis, scale, problem.real)


@record
class BoundedClusterChart(PoleChart[ClusterBasis]):
    """Free exponents stay within bounds: θ holds their `PoleCoordinates`."""

    coordinates: PoleCoordinates

    @classmethod
    def at(cls, basis: ClusterBasis, problem: Problem) -> "BoundedClusterChart":
        clusters, extent, poles = basis.clusters, basis.extent, basis.poles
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
