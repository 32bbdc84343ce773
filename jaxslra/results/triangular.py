"""Functions of a state matrix M that follow from its triangular form, with no eigensolver.

The value of M is block triangular and its eigenvalues are known. Eigenvectors, projectors and the
logarithm then solve triangular systems, which differentiate along any change of M.

With UᴴMU = diag(λ) + R and R strictly lower triangular:

    invariant subspaces    M(I + X) = (I + X)D,   X[i, k] = (R + RX - XD')[i, k] / (λ_k - λ_i)
    partial fractions      (zI - M)⁻¹b = Σ_k v_k·(w_kᵀb)/(z - λ_k),   w_kᵀv_k = 1
    square root            S[i, k] = (R - S²)[i, k] / (√λ_i + √λ_k)
    logarithm              log M = 2ˢ·log(M^(1/2ˢ)), by inverse scaling and squaring

Here D' is the part of R + RX within the groups, and v and w are right and left eigenvectors.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxslra.backend.arrays import Array, namespace
from jaxslra.backend.namespace import (
    constant,
    lower_inverse,
    possibly,
    repeat,
    substitute,
    with_derivative,
)
from jaxslra.backend.precision import EPS, FAR_POLE
from jaxslra.model.fitted import StateSpace
from jaxslra.model.poles import UNUSED

# Poles this close differ by rounding alone.
COINCIDENT = 16 * EPS
# Unsettled entries of a sweep are kept below this, so that their products cannot overflow.
LARGEST_ENTRY = 1e140
# Poles closer than this share of their line width cannot be told apart.
RESOLUTION = 0.25
# Poles below this modulus are spikes at an end. Rounding spreads five poles at zero this far.
NEGLIGIBLE_POLE = 1e-3
# Within this distance of I, so many terms of the logarithm's series reach rounding: 0.1¹⁶ ≈ EPS.
LOG_RADIUS, LOG_TERMS = 0.1, 16
# Each square root halves the logarithm, so this many serve one whose norm is 1e8.
MOST_ROOTS = 30


class Triangular(NamedTuple):
    """M = unitary @ (diag(poles) + rest) @ unitaryᴴ. The value of `rest` is strictly lower."""

    unitary: Array
    poles: Array
    rest: Array
    chain: Array  # a label for each state; M couples only those with equal labels


class Fractions(NamedTuple):
    """The partial fractions of φ(z) = (zI - M)⁻¹b, with a column for each pole."""

    poles: Array  # differentiable
    simple: Array  # false for poles that coincide: they get no derivative and zero columns
    residues: Array
    regular: Array | None  # φ(z) - residue/(z - pole) at the pole, within the pole's chain


def chain_labels(system: StateSpace) -> Array:
    """0 for forward states, 1 for backward ones and 2 for unused slots."""
    xp = namespace(system.matrix)
    return xp.where(system.role == UNUSED, 2.0, xp.where(system.backward, 1.0, 0.0))


def sides(system: StateSpace) -> Array:
    """The offset from each state to its conjugate: 1, -1, or 0 if it has none."""
    xp = namespace(system.matrix)
    side = xp.sign(system.poles.imag)
    return 0 * side if xp.iscomplexobj(system.matrix) else xp.where(system.role == UNUSED, 0, side)


def equal(labels: Array) -> Array:
    """1 where two states have the same label, else 0. XLA can abort on such masks as booleans."""
    return namespace(labels).where(labels[..., :, None] == labels[..., None, :], 1.0, 0.0)


def diagonal(entries: Array) -> Array:
    """Diagonal matrices with these entries."""
    return entries[..., None] * np.eye(entries.shape[-1])


def partners(side: Array) -> Array:
    """1 at each state's conjugate, and 0 elsewhere."""
    index = np.arange(side.shape[-1])
    return abs(side)[..., None] * namespace(side).where(
        (index + side)[..., None] == index, 1.0, 0.0
    )


def line_widths(system: StateSpace, generator: bool) -> Array:
    """The half width of each pole's peak: its damping, or what the record's length allows."""
    xp = namespace(system.matrix)
    damping = -system.poles.real if generator else 1 - abs(system.poles)
    return xp.maximum(damping, 2 / (system.last - system.first + 1)[..., None])


def distances(system: StateSpace) -> Array:
    """How far apart the poles are, and infinity for a pole itself and between chains."""
    xp, poles = namespace(system.matrix), system.poles
    others = equal(chain_labels(system)) - np.eye(poles.shape[-1])
    return xp.where(others > 0, abs(poles[..., :, None] - poles[..., None, :]), np.inf)


def unresolved_pairs(system: StateSpace, generator: bool) -> Array:
    """1 for two poles that are too close to resolve, else 0."""
    xp, width = namespace(system.matrix), line_widths(system, generator)
    limit = RESOLUTION * xp.minimum(width[..., :, None], width[..., None, :])
    return xp.where(distances(system) < limit, 1.0, 0.0)


def exponents(poles: Array) -> Array:
    """log(poles), kept finite at zero."""
    xp = namespace(poles)
    return xp.log(xp.where(abs(constant(poles)) < 1 / FAR_POLE, 1 / FAR_POLE, poles))


def triangular_form(system: StateSpace) -> Triangular:
    """The complex Schur form, by a constant rotation within each conjugate pair."""
    xp, poles, size = namespace(system.matrix), system.poles, system.poles.shape[-1]
    side, value = sides(system), constant(system.matrix)
    pairing = partners(side)
    # Either row of a singular 2 × 2 block gives its null vector. The longer row is more accurate.
    own = xp.diagonal(value, axis1=-2, axis2=-1) - poles
    beside = (value * pairing).sum(-1)
    other_own, other_beside = (
        (pairing @ entry[..., None])[..., 0] for entry in (own + poles, beside)
    )
    # The eigenvector for each state's own pole, in that state and in its partner.
    first_row = abs(own) + abs(beside) >= abs(other_own - poles) + abs(other_beside)
    here = xp.where(first_row, beside, other_own - poles)
    there = xp.where(first_row, -own, -other_beside)
    length = xp.sqrt(abs(here) ** 2 + abs(there) ** 2)
    turned = (side < 0) & (length > 0)
    here = xp.where(turned, here / xp.where(turned, length, 1), 1)
    there = xp.where(turned, there / xp.where(turned, length, 1), 0)
    # A pair's second column is that eigenvector, and its first is orthogonal to it.
    here = xp.where(side > 0, xp.roll(here, -1, -1).conj(), here)
    there = xp.where(side > 0, -xp.roll(there, -1, -1).conj(), there)
    unitary = diagonal(here) + pairing * there[..., None, :]
    rotated = unitary.mT.conj() @ system.matrix.astype(complex) @ unitary
    rest = with_derivative(rotated * np.tri(size, k=-1), lambda: rotated)
    return Triangular(unitary=unitary, poles=poles, rest=rest, chain=chain_labels(system))


def invariant_bases(form: Triangular, together: Array) -> tuple[Array, Array]:
    """Right and left bases, in columns and rows, of the invariant subspaces of groups of poles.

    `together` is 1 for two states of one group. Within a group both bases are the identity.
    """
    xp, poles = namespace(form.rest), form.poles
    apart = equal(form.chain) * (1 - together)
    gaps = poles[..., None, :] - poles[..., :, None]
    factor = apart / xp.where(apart > 0, gaps, 1)
    both = xp.stack([form.rest, form.rest.mT])
    right, left = substitute(_decouple, both, factor, 1 - apart) + np.eye(poles.shape[-1])
    return right, left.mT


def _decouple(change: Array, rest: Array, factor: Array, together: Array) -> Array:
    """One sweep of M(I + X) = (I + X)D, where D is zero between groups and X within them."""
    image = rest + rest @ change
    return _bounded(factor * (image - change @ (together * image)))


def _bounded(entries: Array) -> Array:
    return namespace(entries).where(abs(entries) < LARGEST_ENTRY, entries, 0)


def dual_bases(form: Triangular, together: Array) -> tuple[Array, Array]:
    """`invariant_bases`, with the left one made the inverse of the right."""
    right, left = invariant_bases(form, together)
    return right, lower_inverse(together * (left @ right)) @ left


def partial_fractions(system: StateSpace, generator: bool, with_regular: bool = False) -> Fractions:
    """The poles and residues of a system's states."""
    xp, form = namespace(system.matrix), triangular_form(system)
    gaps = distances(system)
    if generator:  # exponents keep their digits, however small they are
        sizes = xp.maximum(abs(system.poles), line_widths(system, generator))
        gaps = gaps / xp.maximum(sizes[..., :, None], sizes[..., None, :])
    # An eigenvector's size is about the reciprocal of this product.
    product = xp.prod(xp.minimum(gaps, 1), axis=-1)
    simple = (gaps.min(-1) > COINCIDENT) & (product > 1 / FAR_POLE) & (system.role != UNUSED)
    kept = xp.where(simple, 1.0, 0.0)[..., None, :]
    groups = xp.where(simple, np.arange(simple.shape[-1]), -1)
    right, left = invariant_bases(form, equal(groups))
    left = kept.mT * left / xp.where(simple, (left * right.mT).sum(-1), 1)[..., None]
    moves = with_derivative(0 * form.poles, lambda: (kept * form.rest.mT * right).sum(-2))
    b = form.unitary.mT.conj() @ system.b[..., None].astype(complex)
    residues = right * (left @ b).mT
    regular = None
    if with_regular:
        # Each column solves the singular system (pole·I - M)y = b - residue, with left·y = 0.
        within = equal(form.chain) * kept
        apart = within * (1 - np.eye(simple.shape[-1]))
        gaps = form.poles[..., None, :] - form.poles[..., :, None]
        factor = apart / xp.where(apart > 0, gaps, 1)
        solution = substitute(_resolve, within * b - residues, form.rest, moves, factor)
        regular = form.unitary @ (solution - right * (left.mT * solution).sum(-2)[..., None, :])
    return Fractions(
        poles=form.poles + moves, simple=simple, residues=form.unitary @ residues, regular=regular
    )


def _resolve(solution: Array, source: Array, rest: Array, moves: Array, factor: Array) -> Array:
    return _bounded(factor * (source + rest @ solution - solution * moves[..., None, :]))


def logarithm(system: StateSpace) -> Array:
    """A complex L with exp(L) = M, which interpolates between samples.

    It takes square roots until a series converges, so it needs no gaps between the poles.
    """
    xp, identity = namespace(system.matrix), np.eye(system.poles.shape[-1])
    form = triangular_form(system)
    rates = exponents(xp.where(system.role == UNUSED, 1, form.poles))
    # Unresolved poles on both sides of -1 share a branch, or their amplitudes would not cancel.
    across = xp.where(rates.imag[..., None, :] - rates.imag[..., :, None] > np.pi, 1.0, 0.0)
    straddles = (unresolved_pairs(system, generator=False) * across).sum(-1) > 0
    rates = xp.where(straddles, rates + 2j * np.pi, rates)
    coupled = equal(form.chain)

    def excess(state: tuple[Array, Array]) -> Array:
        rest, share = state
        return rest + diagonal(xp.expm1(share * rates))

    def take_root(state: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, share = state
        roots = xp.exp(share / 2 * rates)
        sums = xp.where(coupled > 0, roots[..., :, None] + roots[..., None, :], 1)
        return substitute(_square_root, rest, coupled / sums), share / 2

    state = repeat(
        take_root,
        (form.rest, xp.ones_like(rates.real)),
        MOST_ROOTS,
        unfinished=lambda state: abs(constant(excess(state))).sum(-1) > LOG_RADIUS,
    )
    small = excess(state)

    def horner(state: tuple[Array, Array]) -> tuple[Array, Array]:
        total, order = state
        return small @ (identity / order - total), order - 1

    total, _ = repeat(horner, (0 * small, xp.asarray(float(LOG_TERMS))), LOG_TERMS)
    return form.unitary @ (total / state[1][..., None]) @ form.unitary.mT.conj()


def _square_root(rest: Array, rest_of_square: Array, factor: Array) -> Array:
    return _bounded(factor * (rest_of_square - rest @ rest))


def without_spikes(system: StateSpace) -> tuple[StateSpace, Array]:
    """The system with its poles at zero moved to one, and the projector on their states.

    Such poles make spikes at an end of the series, and have neither a logarithm nor an inverse.
    """
    xp, size = namespace(system.matrix), abs(system.poles)
    small = xp.where((size < NEGLIGIBLE_POLE) & (system.role != UNUSED), 1.0, 0.0)
    repeated = (equal(chain_labels(system)) * small[..., None, :]).sum(-1) > 1
    spike = xp.where(repeated | (size <= 1 / FAR_POLE), small, 0.0)
    if not possibly(spike > 0):
        return system, 0 * system.matrix
    form = triangular_form(system)
    right, left = dual_bases(form, equal(spike))
    projector = form.unitary @ (right * spike[..., None, :]) @ left @ form.unitary.mT.conj()
    projector = projector if xp.iscomplexobj(system.matrix) else projector.real
    moved = replace(system, matrix=system.matrix + projector, poles=system.poles + spike)
    return moved, projector
