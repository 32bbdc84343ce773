"""The first stage's evaluation: the cost's local model on plain exponentials, by normal equations.

It needs poles that lie apart, and reports how far they do. In return it is plain arithmetic, with
no LAPACK call and no loop over samples, and evaluates a whole batch in lockstep. Its small arrays
have the batch on their last axis. The symbols are those of docs/engine.md and `products.py`.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxslra.backend.axes import record
from jaxslra.backend.control import cond
from jaxslra.backend.lanes import from_lanes, lane_diagonal, sweep
from jaxslra.backend.linalg import stored
from jaxslra.backend.precision import EPS
from jaxslra.engine.minimum import Hessian, Minimum, Parameters
from jaxslra.engine.protocol import Basis
from jaxslra.lockstep.basis import SectionBasis, SectionChart, powers_of, series
from jaxslra.lockstep.power_sums import Powers, in_blocks, uniform_grams
from jaxslra.lockstep.products import Products, bordered
from jaxslra.lockstep.sections import Sections, imaginary_part, partner
from jaxslra.lockstep.tuning import LOCKSTEP, MINIMAL
from jaxslra.model.poles import FREE
from jaxslra.model.problem import Problem


class ExponentialPoint(NamedTuple):
    """The best signal with given modes, and the shape of the cost around it, as swept matrices."""

    # For each channel, the Gram matrix of [Z E nZ x] swept on [Z E].
    projection: jax.Array
    # K and the Hessian H, each bordered by minus the gradient and swept.
    curvature: jax.Array
    # For Z and for K, the least share of a column that lies outside the span of those before it.
    basis_separation: jax.Array
    pivots: jax.Array  # K's, and the same for H
    free: jax.Array  # which coordinates a step may change

    @property
    def slots(self) -> int:
        return self.curvature.shape[1] - 1

    @property
    def columns(self) -> int:
        return self.projection.shape[1] - self.slots - 1

    @property
    def amplitudes(self) -> jax.Array:
        return self.projection[:, : self.columns, -1]

    @property
    def explained(self) -> jax.Array:
        """By how much the signal lowers the cost."""
        return -self.projection[:, -1, -1].sum(axis=0)

    @property
    def tangent(self) -> jax.Array:
        return jnp.sqrt(jnp.abs(self.curvature[0, -1, -1]))

    @property
    def separation(self) -> jax.Array:
        return jnp.minimum(self.basis_separation.min(axis=0), self.pivots[0])

    @property
    def convex(self) -> jax.Array:
        return self.pivots[1] > 0

    @property
    def step(self) -> jax.Array:
        """Newton's where the Hessian is positive definite, and Gauss-Newton's elsewhere."""
        return jnp.where(self.convex, self.curvature[1, -1, :-1], self.curvature[0, -1, :-1])

    def response(self, modes: Sections, exact: ArrayLike = True) -> jax.Array:
        """(channels, columns, slots, lanes): the best amplitudes move by -response @ θ.

        Unless it is `exact`, it leaves out the residual's term, as Gauss-Newton's method does.
        """
        r, k, projection = self.slots, self.columns, self.projection
        mixed = modes.derivatives(projection[:, -1, k:-1] * exact)
        slopes = modes.slopes(self.amplitudes[:, :r])
        through_residual = mixed.for_rows().times(projection[:, :k, :r])
        return through_residual + slopes.for_rows().times(projection[:, :k, k:-1])

    def removal_costs(self, modes: Sections) -> jax.Array:
        """For each slot, the rise in cost if its mode is dropped and the others stay put."""
        r = self.slots
        q, inverse = self.amplitudes[:, :r], -self.projection[:, :r, :r]
        own, mixed = lane_diagonal(inverse), lane_diagonal(partner(inverse))
        joint = q**2 * partner(own) - 2 * q * partner(q) * mixed + partner(q) ** 2 * own
        joint /= own * partner(own) - mixed**2
        return jnp.where(modes.paired, joint, q**2 / own).sum(axis=0)


@record
class ExponentialEngine:
    """A batch of problems with diagonal weights. Their own arrays have the batch first."""

    problem: Problem
    weighted: jax.Array  # (lanes, channels × parts, blocks, B): Wx, with any imaginary part
    energy: jax.Array
    # For each series, whether each channel has one weight from sample 0 to its window's end.
    # None rules it out.
    uniform: jax.Array | None
    # If given, K is damped by this share of its diagonal, and no matrix is too singular to sweep.
    damping: float | None = None

    @classmethod
    def of(cls, problem: Problem) -> Self:
        if problem.real:  # the blocks below then share its memory
            problem = replace(problem, x=stored(problem.x))
        x, weights, window = problem.x, problem.weights.values, problem.window
        unit = weights.dtype == bool
        weighted = x if unit else weights * x
        parts = weighted if problem.real else jnp.concatenate([weighted.real, weighted.imag], 1)
        uniform = (window.first == 0) & (
            problem.samples == problem.used_channels.sum(1) * window.length
        )
        if not unit:
            uniform &= ~jnp.any((weights != weights[..., :1]) & (weights > 0), axis=(1, 2))
        return cls(
            problem=problem,
            weighted=in_blocks(parts),
            energy=jnp.einsum("lcn,lcn->l", x.conj(), weighted).real,
            uniform=uniform,
        )

    @jax.jit
    def evaluate(self, modes: Sections) -> ExponentialPoint:
        """Project the data on the modes' columns, and expand the cost to second order."""
        products = self._products(modes)
        _, r, k, _ = products.second_with_basis.shape
        floor = None if self.damping is None else LOCKSTEP.usable_separation
        projection, separation = sweep(products.gram, products.sizes, floor)
        amplitudes, first = projection[:, -1, :k], projection[:, -1, k:-1]  # q, and Σ ρ·n·u
        fitted = jnp.sum(products.second_with_basis * amplitudes[:, None], axis=2)
        second = products.second_with_x - fitted  # Σ ρ·n²·u
        slopes = stored(modes.slopes(amplitudes[:, :r]))
        mixed = stored(modes.derivatives(first))

        # With the swept matrix M, K = [0 S]·M·[0 S]ᵀ, and H = [Y S]·M·[Y S]ᵀ - ρᵀ∂²s/∂θ².
        mixed_only_in_h = jax.tree.map(lambda v: np.arange(2.0)[:, None, None, None] * v, mixed)
        right = mixed_only_in_h.for_rows().times(projection[:, :-1, :r])
        right = stored(right + slopes.for_rows().times(projection[:, :-1, k:-1]))
        second_order = modes.derivatives(stored(second)).transposed().dense()
        bottom = right[:, :, k:] - np.arange(2.0)[:, None, None, None, None] * second_order
        matrices = mixed_only_in_h.times_columns(right[:, :, :r]) + slopes.times_columns(bottom)

        negative_gradient = slopes.times(first).sum(axis=0)
        free = modes.role == FREE
        if self.problem.bounds is not None:
            # A bound holds a coordinate for as long as the cost falls beyond it.
            lower, upper = modes.limits(self.problem.bounds, self.problem.real)
            free &= ((modes.theta > lower) | (negative_gradient > 0)) & (
                (modes.theta < upper) | (negative_gradient < 0)
            )
        matrices = jnp.where(free & free[:, None], matrices.sum(axis=1), np.eye(r)[..., None])
        negative_gradient = jnp.where(free, negative_gradient, 0)
        # Within a section the columns of nZ have about one size.
        sizes = ((slopes.own**2 + slopes.other**2) * products.ramp_sizes).sum(axis=0)
        if self.damping is not None:
            sizes += MINIMAL.faint_share * self.energy + EPS**2
            only_k = np.array([1.0, 0.0])[:, None, None, None] * np.eye(r)[..., None]
            matrices += only_k * (self.damping * sizes)
        sizes = jnp.broadcast_to(jnp.where(free, sizes, 1), (2, *sizes.shape))
        matrices = bordered(stored(matrices), stored(negative_gradient))
        curvature, pivots = sweep(matrices, sizes, floor)
        return ExponentialPoint(projection, curvature, separation, pivots, free)

    def signal(self, modes: Sections, amplitudes: jax.Array) -> jax.Array:
        """The signals with these amplitudes, in the user's units: (lanes, channels, n)."""
        problem = self.problem
        return series(powers_of(modes, problem), problem, problem.scale * amplitudes)

    def minimum(self, modes: Sections, point: ExponentialPoint, exact: ArrayLike = True) -> Minimum:
        """What the derivative needs, with the batch first.

        Unless `exact`, K stands in for H. Where columns nearly coincide K is mostly rounding, so
        there the derivative holds the poles still.
        """
        r, k = point.slots, point.columns
        free = point.free & (
            exact | (point.basis_separation.min(axis=0) > MINIMAL.derivative_separation)
        )
        used = jnp.pad(modes.used, ((0, k - r), (0, 0)), constant_values=True)
        inverse = -jnp.where(exact, point.curvature[1, :r, :r], point.curvature[0, :r, :r])
        hessian = Hessian(
            as_roots=False,
            inverse_gram=-point.projection[:, :k, :k] * used,
            response=point.response(modes, exact),
            inverse_reduced=jnp.where(free & free[:, None], inverse, 0),
        )
        parameters = Parameters(jnp.zeros_like(modes.theta), point.amplitudes)
        chart = SectionChart(modes, point.free)
        return from_lanes(Minimum(parameters, self.basis(modes), chart, hessian))

    def basis(self, modes: Sections) -> Basis:
        """The signals near these modes, as the samples see them."""
        return SectionBasis(modes)

    def _products(self, modes: Sections) -> Products:
        powers = Powers.of(modes, self.problem.n, self.problem.window.length)
        return Products.from_sums(modes, *self._sums(modes, powers))

    def _sums(self, modes: Sections, powers: Powers) -> tuple[jax.Array, jax.Array]:
        """xᵀW·nᵈ·Z at [d, channel, k], and ZᵀW·nᵈ·Z at [d, channel, k, l]."""
        problem, weights = self.problem, self.problem.weights.values

        def in_closed_form() -> jax.Array:
            grams = uniform_grams(modes, powers, problem.window.length, problem.real)
            return weights[:, :, 0].T[:, None, None] * grams[:, None]

        def from_tables() -> jax.Array:
            # Even weights never come here, and so are never written out.
            return powers.grams(in_blocks(weights.astype(float)))

        sums = powers.sums(self.weighted)
        if self.uniform is None:
            grams = from_tables()
        else:
            # Each series has its own formula, whatever the others in its batch need.
            unknown = jnp.full((3, problem.x.shape[1], len(modes.role), *modes.role.shape), np.nan)
            closed = cond(self.uniform.any(), in_closed_form, lambda: unknown, like=modes)
            serves = self.uniform & ~jnp.isnan(closed[0, 0]).any(axis=(0, 1))
            # Neither formula gives a result at a non-finite pole, so take the cheaper.
            serves |= ~jnp.isfinite(modes.theta).all(axis=0)
            grams = cond(
                serves.all(), lambda: closed, lambda: jnp.where(serves, closed, from_tables())
            )
        if problem.real:
            return sums, grams
        of_real, of_imaginary = jnp.split(sums, 2, axis=1)
        grams += imaginary_part(imaginary_part(grams), axis=-3)
        return of_real + imaginary_part(of_imaginary), grams
