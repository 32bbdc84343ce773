"""The signals near a minimum of the first stage, for one series, as its `Minimum` needs them."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.axes import record
from jaxslra.backend.lanes import one_lane
from jaxslra.engine.constraints import bound_change, fixed_changes
from jaxslra.engine.protocol import Coefficients, Coordinates, Jacobian, SplitBasis
from jaxslra.lockstep.power_sums import Powers
from jaxslra.lockstep.sections import Sections, imaginary_part, partner
from jaxslra.model.fitted import StateSpace
from jaxslra.model.poles import FREE, UNUSED, Poles
from jaxslra.model.problem import Problem


@record
class SectionBasis(SplitBasis):
    """Plain exponentials as a `Basis`. A shift δ is a change of their growths and angles."""

    modes: Sections

    def model(self, at: Coefficients, held: jax.Array, problem: Problem) -> StateSpace:
        modes, rank = self._moved(at, problem), problem.config.max_rank
        first, length = problem.steps
        modal, plain = jnp.split(at.amplitudes, [len(at.shift)], axis=1)
        step = modes.power(np.ones(1))
        poles = jax.lax.complex(*step)[:, 0]
        # The columns count from sample 0, and a state space from the first step that is seen.
        amplitudes = modes.power(first[None]).transposed().times(one_lane(modal))[..., 0]
        if problem.real:
            slots, matrix = slice(rank), step.dense()[..., 0]
        else:
            slots, matrix = slice(None, None, 2), poles[:, None] * np.eye(len(poles))
            other = partner(amplitudes, -1)
            amplitudes = jax.lax.complex(amplitudes + other, other - amplitudes)
        return StateSpace(
            matrix=matrix[slots, slots],
            b=self.modes.used[slots].astype(matrix.dtype),
            amplitudes=jnp.hstack([amplitudes[:, slots], plain]),
            poles=jax.lax.stop_gradient(poles[slots]),
            backward=jnp.zeros(rank, bool),
            role=self.modes.role[slots],
            held=held[slots],
            first=first.astype(float),
            last=(first + length - 1).astype(float),
        )

    def signal(self, at: Coefficients, problem: Problem) -> jax.Array:
        powers = powers_of(self._moved(at, problem), problem)
        return series(powers, problem, one_lane(at.amplitudes))[0]

    def parts(
        self, at: Coefficients, problem: Problem
    ) -> tuple[jax.Array, Callable[[], jax.Array]]:
        signal, inside = self.signal(at, problem), jnp.arange(problem.n)[None] < problem.span
        return jnp.where(inside, signal, 0), lambda: jnp.where(inside, 0, signal)

    def jacobian(self, at: Coefficients, problem: Problem) -> Jacobian:
        modes = self._moved(at, problem)
        powers, slopes = (
            powers_of(modes, problem),
            modes.slopes(one_lane(at.amplitudes)).transposed(),
        )
        return lambda by: series(
            powers, problem, one_lane(by.amplitudes), slopes.times(one_lane(by.shift))
        )[0]

    def _moved(self, at: Coefficients, problem: Problem) -> Sections:
        """The modes after a shift, as a batch of one and a function of the fixed poles."""
        modes = one_lane(self.modes)
        theta = modes.theta + one_lane(at.shift)
        if len(problem.fixed):
            theta += _fixed_change(modes, problem)
        return modes._replace(theta=theta)


@record
class SectionChart(Coordinates):
    """`Coordinates` in which θ is δ itself, where a coordinate is free."""

    modes: Sections
    free: jax.Array  # the coordinates that are neither fixed nor held by a bound

    @property
    def held(self) -> jax.Array:
        modes, still = one_lane((self.modes, ~self.free))
        damping = jnp.where(modes.is_angle, partner(still), still)
        frequency = jnp.where(modes.is_angle, still, partner(still))
        return jnp.hstack([damping, jnp.where(modes.paired, frequency, modes.role != FREE)])

    def shift(self, theta: jax.Array, problem: Problem | None = None) -> jax.Array:
        if problem is None or problem.bounds is None:
            return self.free * theta
        modes, bounds = one_lane(self.modes), jax.tree.map(lambda v: v[None], problem.bounds)
        lower, upper = modes.limits(bounds, problem.real)
        following = bound_change(lower, upper, lower == modes.theta, upper == modes.theta)
        return jnp.where(self.free, theta, following[:, 0])


def powers_of(modes: Sections, problem: Problem) -> Powers:
    """The modes' columns at all of the problem's samples."""
    return Powers.of(modes, problem.n, jnp.asarray(problem.n))


def series(powers: Powers, problem: Problem, *amplitudes: jax.Array) -> jax.Array:
    """`Powers.series` for each channel, as a real or a complex signal."""
    n = problem.n
    real = powers.series(*amplitudes)[..., :n]
    if problem.real:
        return real
    return jax.lax.complex(real, -powers.series(*map(imaginary_part, amplitudes))[..., :n])


def _fixed_change(modes: Sections, problem: Problem) -> jax.Array:
    """Zero, with the derivative by which the fixed modes follow the problem's fixed poles."""
    poles = jax.lax.stop_gradient(jax.lax.complex(*modes.power(np.ones(1))))
    # In complex data the second slot of a section holds no pole of its own.
    role = modes.role if problem.real else jnp.where(modes.is_angle, UNUSED, modes.role)
    change = fixed_changes(Poles(poles[:, 0], role[:, 0]), problem)[:, None]
    change = jnp.log1p(change / jnp.where(poles == 0, 1, poles))
    shared = (change + partner(change).conj()) / (2 if problem.real else 1)
    return jnp.where(modes.is_angle, -shared.imag, jnp.where(modes.paired, shared, change).real)
