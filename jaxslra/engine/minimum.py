"""A minimum as the derivative needs it: the signals near it, and the exact Hessian there."""

from collections.abc import Callable
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp

from jaxslra.backend.arrays import to_real
from jaxslra.backend.axes import record, static
from jaxslra.engine.local_model import Amplitudes, along
from jaxslra.engine.protocol import Basis, Coefficients, Coordinates
from jaxslra.model.fitted import Model
from jaxslra.model.problem import Problem


class Parameters(NamedTuple):
    """Real coordinates of the signals near a minimum."""

    theta: jax.Array  # (t,)
    amplitudes: jax.Array  # (channels, k)


@record
class Hessian:
    """The Hessian of half the cost in the `Parameters`, with the amplitudes eliminated.

    With G its block for the amplitudes and H the Schur complement, which is the Hessian in θ alone,
    the best amplitudes move by -response·θ. H⁻¹ is zero for the coordinates that are held.
    """

    # Whether each inverse is given as R, with RRᵀ the inverse, which keeps more digits.
    as_roots: bool = static()
    inverse_gram: jax.Array  # G⁻¹, (channels, k, k)
    response: jax.Array  # (channels, k, t)
    inverse_reduced: jax.Array  # H⁻¹, (t, t)

    @classmethod
    def from_factors(
        cls, amplitudes: Amplitudes, jac_parallel: jax.Array, directions: jax.Array, root: jax.Array
    ) -> "Hessian":
        """From the factors of `local_model.py` for all channels, and the root of H⁻¹."""
        _, overlap, whitener = amplitudes
        in_theta = jax.vmap(along, (0, None))
        response = in_theta(overlap, directions)
        response -= whitener @ in_theta(jac_parallel, directions).conj()
        if jnp.iscomplexobj(whitener):
            whitener = jnp.concatenate([whitener, 1j * whitener], axis=-1)
        return cls(True, to_real(whitener.mT).mT, to_real(response.mT).mT, root)

    def solve(self, right_side: Parameters) -> Parameters:
        """Solve for θ, and substitute back."""
        on_theta, on_amplitudes = right_side
        on_theta -= jnp.sum(on_amplitudes[:, :, None] * self.response, axis=(0, 1))
        theta = self._times(self.inverse_reduced, on_theta)
        amplitudes = self._times(self.inverse_gram, on_amplitudes)
        return Parameters(theta, amplitudes - jnp.sum(self.response * theta[None, None], axis=2))

    def _times(self, inverse: jax.Array, vector: jax.Array) -> jax.Array:
        if self.as_roots:
            vector = jnp.sum(inverse * vector[..., None], axis=-2)
        return jnp.sum(inverse * vector[..., None, :], axis=-1)


class Minimum(NamedTuple, Generic[Model]):
    """One series' minimum, from either stage, with its chart frozen there."""

    parameters: Parameters
    basis: Basis[Model]
    chart: Coordinates
    hessian: Hessian

    def model(self, parameters: Parameters, problem: Problem) -> Model:
        """The signal in the form that results read."""
        return self.basis.model(self._coefficients(parameters, problem), self.chart.held, problem)

    def signal(self, parameters: Parameters, problem: Problem) -> jax.Array:
        """The signal at every sample, observed or not: (channels, n)."""
        return self.basis.signal(self._coefficients(parameters, problem), problem)

    def jacobian(self, at: Parameters, problem: Problem) -> Callable[[Parameters], jax.Array]:
        """The derivative of `signal`, as a linear map."""
        point, of_chart = jax.linearize(lambda p: self._coefficients(p, problem), at)
        of_basis = self.basis.jacobian(point, problem)
        return lambda change: of_basis(of_chart(change))

    def _coefficients(self, parameters: Parameters, problem: Problem) -> Coefficients:
        return Coefficients(self.chart.shift(parameters.theta, problem), parameters.amplitudes)
