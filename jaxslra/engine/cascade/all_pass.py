"""From poles to a pair (A, b) whose rows Aⁿb are a well-conditioned basis of their subspace.

(A, b) is a chain of all-pass sections: first order for a real pole or complex data
(Takenaka-Malmquist functions), second order for a conjugate pair (Kautz functions). Poles that
grow fast are inverted and form a second chain, which runs backward from the last sample.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxslra.backend.linalg import abs2, block_eigenvalues
from jaxslra.backend.precision import TINY
from jaxslra.engine.tuning import CASCADE
from jaxslra.model.poles import FREE, UNUSED, Poles, assign_slots, reciprocal, slot_counts


class AllPassBasis(NamedTuple):
    """The chains. Each state has one pole; pairs are adjacent, the upper pole first."""

    matrix: jax.Array  # A, block lower triangular
    b: jax.Array
    c: jax.Array  # such that a constant plus cᵀ(zI - A)⁻¹b is a whole chain's all-pass
    section_b: jax.Array  # the b of each section alone
    poles: jax.Array  # the eigenvalues of A: inverted for backward states
    mirrors: jax.Array  # the all-pass of a state has its zero at 1/conj(mirror)
    partner: jax.Array  # the other state of a pair, or the state itself
    backward: jax.Array
    role: jax.Array

    @property
    def real(self) -> bool:
        return not jnp.iscomplexobj(self.matrix)

    @property
    def same_chain(self) -> jax.Array:
        used = self.role != UNUSED
        return (self.backward[:, None] == self.backward[None]) & used[:, None] & used[None]

    @property
    def outward_poles(self) -> Poles:
        """The poles that these chains realise."""
        return Poles(self.outward(self.poles), self.role)

    def coupling(self, row: jax.Array) -> jax.Array:
        """b·rowᵀ within each chain: it feeds the chain with a sum of its states."""
        return jnp.where(self.same_chain, jnp.outer(self.b, row), 0)

    def shifted(self, delta: jax.Array) -> jax.Array:
        """A + bδᵀ within each chain: the chart. Its characteristic polynomial is affine in δ."""
        return self.matrix + self.coupling(delta)

    def outward(self, poles: jax.Array) -> jax.Array:
        """Poles of the chains as poles in forward time."""
        return jnp.where(self.backward, reciprocal(jnp.where(self.backward, poles, 1)), poles)

    def moved(self, delta: jax.Array) -> Poles:
        """The poles after a step δ, which is zero except at free states."""
        # Free states lead their chain, so a step leaves the poles behind them alone.
        free, index = self.role == FREE, np.arange(len(delta))
        labels = jnp.where(free, -1 - self.backward, index)
        values, labels = block_eigenvalues(self.shifted(delta), labels)
        moves, source = labels < 0, jnp.maximum(labels, 0)
        values = jnp.where(moves, values, self.poles[source])
        backward = jnp.where(moves, labels == -2, self.backward[source])
        role = jnp.where(moves, FREE, self.role[source])
        return Poles(jnp.where(backward, reciprocal(values), values), role)


def all_pass_basis(poles: Poles, n: ArrayLike, real: bool) -> AllPassBasis:
    """The chains for a series of n samples, in real arithmetic if `real`."""
    growth = jnp.log(abs2(poles.values) + TINY) * n / 2
    backward = _runs_backward(growth)
    # Fast-decaying sections go first: over n samples only they are truly all-pass.
    group = jnp.where(poles.role == UNUSED, 4, 2 * backward + poles.role)
    slowness = jnp.where(backward, -growth, growth)
    owner, place = assign_slots(slot_counts(poles.values, real), len(group), group, slowness)
    backward, role, local = (v[owner] for v in (backward, poles.role, poles.values))
    # Inverting a pair makes its lower pole the upper one.
    local = jnp.where((place == 1) != (backward & real), local.conj(), local)
    local = jnp.where(backward, reciprocal(local), local)
    mirrors = _mirrors(local, backward, role != UNUSED, n)
    side = jnp.sign(local.imag).astype(int) if real else jnp.zeros(len(local), int)
    index = np.arange(len(local))
    diagonal, beside, b, c, gain = _sections(local, mirrors, side, real)
    b = jnp.where(role == UNUSED, 0, b)

    # A section is fed by each earlier one, through the direct gains of those in between.
    section = index - (side < 0)
    earlier = (section[None] < section[:, None]) & (backward[None] == backward[:, None])
    between = earlier[:, None, :] & earlier.T[None, :, :]
    passed = jnp.prod(jnp.where(between, gain[None, None], 1), axis=2)
    matrix = jnp.where(earlier, b[:, None] * passed * c[None], 0)
    matrix = jnp.where(index[None] == (index + side)[:, None], beside[:, None], matrix)
    matrix = jnp.where(index[None] == index[:, None], diagonal[:, None], matrix)
    entry = jnp.prod(jnp.where(earlier, gain[None], 1), axis=1)
    used = role != UNUSED
    leaving = jnp.prod(jnp.where(earlier.T & used[None], gain[None], 1), axis=1)
    return AllPassBasis(
        matrix=matrix,
        b=entry * b,
        c=leaving * c,
        section_b=b,
        poles=local,
        mirrors=mirrors,
        partner=side + index,
        backward=backward,
        role=role,
    )


def _runs_backward(growth: jax.Array) -> jax.Array:
    """Which poles to invert. A cluster must not be divided, so cut where the gap is widest."""
    low, high = CASCADE.growth_split
    growth = jnp.clip(growth, low, high)
    marks = jnp.pad(growth, (0, 1), constant_values=high)
    gaps = marks - jnp.where(marks[None] < marks[:, None], marks[None], low).max(axis=1)
    return growth >= marks[jnp.argmax(gaps)]


def _mirrors(poles: jax.Array, backward: jax.Array, used: jax.Array, n: ArrayLike) -> jax.Array:
    """The poles, pulled inside the circle so that those on it still give distinct functions.

    A cluster of t poles gives Laguerre polynomials, which are best conditioned on a range of about
    2t. A section's zero must also stay beyond every growing pole near it, or it would cancel one.
    """
    closeness = 1 / (1 + abs2(poles[:, None] - poles[None]) * (n / CASCADE.cluster_width) ** 2)
    cluster = jnp.sum(jnp.where(used[None], closeness, 0), axis=1)
    turn = poles[:, None] * poles.conj()[None]
    near = (n * abs(turn.imag) < CASCADE.cluster_width * turn.real) & (
        backward[:, None] == backward[None]
    )
    farthest = jnp.where(near, abs2(poles)[None], 1).max(axis=1, initial=1)
    limit = jnp.exp(-2 * cluster / n) * jax.lax.rsqrt(farthest * abs2(poles) + TINY)
    return poles * jnp.minimum(1, limit)


def _sections(
    poles: jax.Array, mirrors: jax.Array, side: jax.Array, real: bool
) -> tuple[jax.Array, ...]:
    """Each state's entries of A, b, c and m, where m + c(zI - A)⁻¹b is its section's all-pass.

    `side` is +1 and -1 for the two states of a pair, and 0 for a first-order section.
    """
    m = abs2(mirrors)
    # The third and fourth entries are b² and bc.
    entries: tuple[jax.Array, ...]
    entries = (poles, 0 * poles, 1 - m, 1 - mirrors.conj() * poles, -mirrors.conj())
    if real:
        # Written through the distances to ±1, which keep their accuracy for slow oscillations.
        own, other = abs2(1 + side * poles), abs2(1 - side * poles)
        own_mirror, other_mirror = abs2(1 + side * mirrors), abs2(1 - side * mirrors)
        paired = (
            side * (own / 2 - 1),
            -side * other / 2 * jnp.sqrt(own_mirror / other_mirror),
            (1 - m) / 2 * own_mirror,
            side * (m * own - own_mirror) / 2,
            jnp.where(side > 0, m, 1),
        )
        entries = tuple(
            jnp.where(side == 0, single.real, pair)
            for single, pair in zip(entries, paired, strict=True)
        )
    diagonal, beside, power, through, gain = entries
    b = jnp.sqrt(power).astype(diagonal.dtype)
    return diagonal, beside, b, through / b, gain


def eigenvectors(chains: AllPassBasis) -> jax.Array:
    """Column k is adj(λ_k I - A)b, an eigenvector of A even where poles repeat."""
    points = jnp.broadcast_to(chains.poles, chains.matrix.shape)
    return jnp.where(chains.same_chain, _numerators(chains, points), 0)


def _numerators(chains: AllPassBasis, z: jax.Array) -> jax.Array:
    """p(z)·φ_i(z) at the points z[i, k], where p belongs to the chain of state i."""
    index, partner = np.arange(len(z)), chains.partner
    own, paired = chains.section_b, partner[:, None] == index[None]
    # Row i of adj(zI - A)b within a section of two states.
    terms = (z[:, :, None] - jnp.linalg.diagonal(chains.matrix)[None, None]) * own[:, None, None]
    terms += (chains.matrix * own[None])[:, None]
    local = jnp.where(paired[:, None], terms, 0).sum(axis=2)
    local = jnp.where((partner == index)[:, None], own[:, None], local)
    section = jnp.minimum(index, partner)
    order = jnp.where(chains.same_chain, section[None] - section[:, None], 0)[:, None, :]
    ahead = 1 - chains.mirrors.conj()[None, None] * z[:, :, None]
    behind = z[:, :, None] - chains.poles[None, None]
    return local * jnp.prod(jnp.where(order < 0, ahead, jnp.where(order > 0, behind, 1)), axis=2)
