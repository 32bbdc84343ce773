"""A basis for modes in continuous time that stays well conditioned where their exponents meet.

Exponents that lie close together form a cluster, with a centre c and a scaled time u. Its columns
are exp(c·t)·exp(u·N)b, where N is a small chain with the exponents' scaled offsets from c on its
diagonal. Those are divided differences of exp(μt) in μ, and a short power series in u gives them
with no cancellation. An exponent that lies alone gives the plain exponential.

    u = rate·(t - origin),   N[k, k] = (μ_k - c)/rate,   N[k, k - 1] = k,   b = e₀
    column k = k!·exp(c·(t - origin))·f[N₀₀, ..., N_kk],   with f(z) = exp(u·z)

For real data all matrices are real. A cluster that touches the real axis holds each conjugate pair
in a 2 × 2 block. Any other cluster is the complex one of its upper exponents, with two states for
the real and the imaginary part of each; the matrix J multiplies those by i.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxslra.backend.control import fori_loop, scan
from jaxslra.backend.linalg import (
    block_eigenvalues,
    product,
    stored,
    unit_phasor,
)
from jaxslra.engine.tuning import CLUSTERING
from jaxslra.model.boxes import DAMPING
from jaxslra.model.poles import (
    FASTEST_RATE,
    FREE,
    UNUSED,
    Poles,
    assign_slots,
    slot_counts,
)
from jaxslra.model.problem import Problem


class Extent(NamedTuple):
    """What the basis must know about the observed times, in ticks."""

    start: jax.Array
    end: jax.Array
    fastest_decay: jax.Array  # that a free mode may have, in one tick
    fastest_growth: jax.Array

    @classmethod
    def of(cls, ends: jax.Array, end_steps: jax.Array, problem: Problem) -> "Extent":
        """Given the first and the last observed time, and the steps next to them."""
        decay, growth = jnp.minimum(CLUSTERING.fall_in_end_step / end_steps, FASTEST_RATE)
        if problem.bounds is not None:
            decay = jnp.maximum(decay, problem.bounds.lower[:, DAMPING].max())
            growth = jnp.maximum(growth, -problem.bounds.upper[:, DAMPING].min())
        start, end = ends
        return cls(start=start, end=end, fastest_decay=decay, fastest_growth=growth)


class Waves(NamedTuple):
    """For each state (axis 0) and each time: exp(c·t), and the scaled time u."""

    values: jax.Array
    scaled_times: jax.Array


class Clusters(NamedTuple):
    """Each state has one exponent. Within a cluster the free ones lead, and pairs are adjacent."""

    matrix: jax.Array  # N, block lower triangular
    b: jax.Array
    turn: jax.Array  # J; zero for complex data
    exponents: jax.Array  # for each tick
    centre: jax.Array  # c
    origin: jax.Array  # t counts from this time,
    rate: jax.Array  # and u = rate·t
    label: jax.Array  # the same within a cluster
    link: jax.Array  # the gain with which the chain feeds each state
    role: jax.Array
    spike: jax.Array  # whether the exponent is as fast as the samples can show

    @property
    def real(self) -> bool:
        return not jnp.iscomplexobj(self.matrix)

    @property
    def together(self) -> jax.Array:
        used = self.role != UNUSED
        return (self.label[:, None] == self.label[None]) & used[:, None] & used[None]

    @property
    def part(self) -> jax.Array:
        """-1 for a state that is a real part, 1 for an imaginary part, and 0 for the others."""
        return self.turn.sum(axis=1)

    @property
    def terms(self) -> jax.Array:
        """How many terms the power series needs."""
        alone = self.together.sum(axis=1) <= 1 + abs(self.part)
        return jnp.where(alone.all(), CLUSTERING.terms_alone, CLUSTERING.terms)

    @property
    def poles(self) -> Poles:
        return Poles.of(self.exponents, self.role)

    @property
    def partner(self) -> jax.Array:
        """The other state of a pair, or the state itself."""
        return jnp.sign(self.exponents.imag).astype(int) * self.real + np.arange(len(self.b))

    @property
    def _divisor(self) -> jax.Array:
        """`rate`, or one in the filler of a batch."""
        return jnp.where(self.rate > 0, self.rate, 1)

    def coupling(self, row: jax.Array) -> jax.Array:
        """b·rowᵀ within each cluster, as a complex product where states are parts."""
        outer = jnp.outer(self.b, row)
        if self.real:
            outer += jnp.outer(self.turn @ self.b, self.turn @ row)
        return jnp.where(self.together, outer, 0)

    def generator(self, delta: jax.Array) -> jax.Array:
        """The matrix whose exponential carries the states over one tick, after a step δ."""
        centres = jnp.diag(self.centre)
        if self.real:
            centres = centres.real + self.centre.imag[:, None] * self.turn
        return centres + self.rate[:, None] * (self.matrix + self.coupling(delta))

    def moved(self, delta: jax.Array) -> Poles:
        """The poles after a step δ, which is zero except at free states."""
        index = np.arange(len(delta))
        labels = jnp.where(self.role == FREE, -1 - self.label, index)
        values, labels = block_eigenvalues(self.generator(delta), labels)
        moves, source = labels < 0, jnp.maximum(labels, 0)
        values = jnp.where(moves, values, self.exponents[source])
        growth = jnp.clip(values.real, -FASTEST_RATE, FASTEST_RATE)
        role = jnp.where(moves, FREE, self.role[source])
        return Poles.of(jax.lax.complex(growth, values.imag), role)

    def shift_for(self, changes: jax.Array, twins: jax.Array, bends: jax.Array) -> jax.Array:
        """The step δ that changes each free exponent by this much.

        `twins` holds each state's twin, or the state itself. Twins add their `bends` to the product
        of their two factors. By Ackermann's formula δᵀ is minus the last row of p(N), over the
        product of the links, where p is the new polynomial of a cluster's free states.
        """
        index = np.arange(len(changes))
        free = (self.role == FREE) & (self.part <= 0)
        peers = self.together & free[None]
        last = free & ~(peers & (index[None] > index[:, None])).any(axis=1)
        links = jnp.where(peers, self.link[None], 1).prod(axis=1)
        start = jnp.where(last, 1 / jnp.maximum(links, 1), 0).astype(complex)
        rate = self._divisor

        def times_root(row: jax.Array, offset: jax.Array) -> jax.Array:
            as_parts = offset.real * row + offset.imag * (self.turn.T @ row)
            return self.matrix.T @ row - jnp.where(self.part == 0, offset * row, as_parts)

        def times_factor(row: jax.Array, factor: tuple[jax.Array, ...]) -> tuple[jax.Array, None]:
            offset, twin_offset, bend, is_twin, members = factor
            once = times_root(row, offset)
            both = jnp.where(is_twin, times_root(once, twin_offset) + bend * row, once)
            return jnp.where(members, both, row), None

        def last_row(changes: jax.Array, bends: jax.Array) -> jax.Array:
            offsets = (self.exponents - self.centre + changes) / rate
            members = peers.T & (twins >= index)[:, None]
            factors = offsets, offsets[twins], bends / rate**2, twins != index, members
            return scan(times_factor, start, factors, like=self)[0]

        # The first term is zero but for rounding.
        delta = last_row(jnp.zeros_like(changes), jnp.zeros_like(bends)) - last_row(changes, bends)
        return delta.real if self.real else delta

    def with_fixed(self, changes: jax.Array) -> "Clusters":
        """The clusters after these changes of the fixed exponents, which a step leaves alone."""
        if not self.real:
            return self._replace(matrix=self.matrix + jnp.diag(changes / self._divisor))
        index, side = np.arange(len(changes)), jnp.sign(self.exponents.imag)
        scaled = (changes + changes[self.partner].conj()) / 2 / self._divisor
        angle = self.exponents.imag / self._divisor
        square = scaled.imag * (2 * angle + scaled.imag)
        closing = jnp.where(
            (side > 0) & (self.part == 0), -square / jnp.roll(self.link, -1).clip(1), 0
        )
        change = jnp.diag(scaled.real) + (side * scaled.imag)[:, None] * self.turn
        change += jnp.where(index[None] == index[:, None] + 1, closing[:, None], 0)
        return self._replace(matrix=self.matrix + change)

    def eigenvectors(self) -> jax.Array:
        """Column k is an eigenvector for exponent k, even where exponents repeat."""
        index, side = np.arange(len(self.b)), jnp.sign(self.exponents.imag) * self.real
        gaps = (self.exponents[:, None] - self.exponents[None]) / self.rate[:, None]
        # Among parts, an exponent meets only those on its own side of the axis.
        meets = self.together & ((self.part == 0)[None] | (side[:, None] == side[None]))
        pair = index - (side < 0)
        later = (pair[None] > pair[:, None]) & self.together
        behind = jnp.where(later[:, None] & meets[None], gaps[None], 1).prod(axis=2)
        fed = self.together & (index[None] <= index[:, None]) & (self.part <= 0)[None]
        gains = jnp.where(fed, self.link[None], 1).prod(axis=1)
        # The first state of a block on the axis is the derivative of the second.
        leads = (side > 0) & (self.part == 0)
        derivative = (self.exponents[None] - self.exponents.real[:, None]) / self.rate[None]
        own = jnp.where(leads[:, None], derivative, 1)
        own = jnp.where((self.part > 0)[:, None], -1j * side[None], own)
        return jnp.where(self.together, gains[:, None] * own * behind, 0)

    def waves(self, times: jax.Array) -> Waves:
        """The waves at times of shape (n,), or (states, n)."""
        elapsed = jnp.atleast_2d(times) - self.origin[:, None]
        size = jnp.exp(
            jnp.minimum(self.centre.real[:, None] * elapsed, CLUSTERING.largest_exponent)
        )
        return Waves(
            values=stored(size) * unit_phasor(self.centre.imag[:, None] * elapsed),
            scaled_times=jnp.clip(
                self.rate[:, None] * elapsed,
                -CLUSTERING.largest_scaled_time,
                CLUSTERING.largest_scaled_time,
            ),
        )

    def modulated(self, waves: jax.Array, series: jax.Array) -> jax.Array:
        """The product of each state's wave and its row of `series`."""
        if self.real:
            return waves.real * series + waves.imag * product(self.turn, series)
        return waves * series

    def states(
        self, matrix: jax.Array, start: jax.Array, waves: Waves, terms: ArrayLike = CLUSTERING.terms
    ) -> jax.Array:
        """exp(c·t)·exp(u·matrix)·start at each time, by its power series: (states, n)."""

        def add_term(k: jax.Array, series: Any) -> Any:
            term, power, total = series
            total += term[:, None] * power
            return (matrix @ term) / (k + 1), power * waves.scaled_times, total

        one = jnp.ones_like(waves.scaled_times)
        series = start, one, jnp.zeros(one.shape, matrix.dtype)
        return self.modulated(waves.values, fori_loop(terms, add_term, series, (matrix, waves))[2])


def clusters_of(poles: Poles, extent: Extent, real: bool) -> Clusters:
    """The clusters of these poles, in real arithmetic if `real`."""
    slots, span = len(poles.values), extent.end - extent.start
    exponents = jnp.where(poles.role == UNUSED, 0, poles.values)
    lowest, highest = -extent.fastest_decay, extent.fastest_growth
    growth = jnp.where(
        poles.role == FREE, jnp.clip(exponents.real, lowest, highest), exponents.real
    )
    upper = jax.lax.complex(growth, abs(exponents.imag) if real else exponents.imag)

    grouped = _grouped(jax.lax.complex(growth, exponents.imag), poles.role != UNUSED, extent)
    # A cluster is named after its first exponent, and unused slots come last.
    label = jnp.where(grouped, np.arange(slots)[None], slots).min(axis=1)
    in_parts = real & (exponents.imag > 0) & ~(grouped & (exponents.imag <= 0)[None]).any(axis=1)
    owner, place = assign_slots(slot_counts(exponents, real), slots, label, poles.role)
    upper, label, role, in_parts = (v[owner] for v in (upper, label, poles.role, in_parts))
    used, index = role != UNUSED, np.arange(slots)
    together = (label[:, None] == label[None]) & (
        used[:, None] & used[None] | jnp.eye(slots, dtype=bool)
    )
    centre = jnp.where(together, upper[None], 0).sum(axis=1) / together.sum(axis=1)
    side = jnp.where(real & (upper.imag > 0), 1 - 2 * place, 0)
    centre = jnp.where(in_parts | (not real), centre, centre.real)

    # Time counts from the middle of the stretch where the cluster is alive, so that |u| is small.
    rate = jnp.maximum(2 / span, abs(centre.real) / 2)
    origin = jnp.where(centre.real > 0, extent.end - 1 / rate, extent.start + 1 / rate)
    offset = (upper - centre) / rate
    # With these links, k equal exponents give the powers of u below k.
    stride = 1 + in_parts
    depth = (together & (index[None] < index[:, None])).sum(axis=1) // stride
    matrix = jnp.where(index[None] == (index - stride)[:, None], depth[:, None], 0.0)
    partner = (index[None] == (index + side)[:, None]) & (side != 0)[:, None]
    turn = jnp.where(partner & in_parts[:, None], -side[:, None], 0.0)
    if real:
        closing = jnp.where(~in_parts & (side > 0), -(offset.imag**2) / (depth + 1), 0)
        matrix += jnp.diag(offset.real) + offset.imag[:, None] * turn + partner * closing[:, None]
    else:
        matrix += jnp.diag(offset)
    # The margin covers the rounding of a pole that was clipped before.
    spike = (upper.real <= lowest * (1 - 1e-6)) | (upper.real >= highest * (1 - 1e-6))
    return Clusters(
        matrix=matrix,
        b=(used & (depth == 0) & (side >= 0)).astype(matrix.dtype),
        turn=turn,
        exponents=jnp.where(side < 0, upper.conj(), upper),
        centre=centre,
        origin=origin,
        rate=rate,
        label=label,
        link=jnp.maximum(depth, 1.0),
        role=role,
        spike=(together & spike[None]).any(axis=1),
    )


def reach(growth: jax.Array, extent: Extent) -> jax.Array:
    """How far the links of exponents with these real parts go."""
    return jnp.maximum(
        CLUSTERING.link_over_span / (extent.end - extent.start),
        CLUSTERING.link_over_damping * abs(growth),
    )


def _grouped(exponents: jax.Array, used: jax.Array, extent: Extent) -> jax.Array:
    """Whether two exponents share a cluster.

    Many exponents are ill conditioned much further apart than two are. So longer links count too,
    where they make a large cluster that the power series can still cover.
    """
    limit = reach(exponents.real, extent)
    distance = abs(exponents[:, None] - exponents[None]) / jnp.minimum(limit[:, None], limit[None])
    distance = jnp.where(used[:, None] & used[None], distance, np.inf)
    joined = jnp.where(
        distance[None] < np.array([1, CLUSTERING.long_link])[:, None, None], 1.0, 0.0
    )
    close, large = fori_loop(len(used).bit_length(), lambda _, m: jnp.minimum(m @ m, 1), joined)
    count = large.sum(axis=1)
    centre = (large @ exponents) / jnp.maximum(count, 1)
    radius = (large * abs(exponents[None] - centre[:, None])).max(axis=1)
    widest = jnp.maximum(
        CLUSTERING.large_radius_over_span / (extent.end - extent.start), abs(centre.real) / 2
    )
    return (
        jnp.where(((count >= CLUSTERING.large_size) & (radius <= widest))[:, None], large, close)
        > 0
    )
