"""The one covariance, σ²(JᵀWJ)⁻¹, and the standard errors of modes and predictions from it.

Poles and amplitudes are singular coordinates where poles meet, so J is taken in others. Write
S(z) for the transform of the signal, and ψ(z) for a basis of the fractions that have its poles.
Then S·(1 + δᵀψ) is a general move of the poles. The columns of J are the signal's states, for its
amplitudes, and the signal filtered by ψ, for δ. Together they are the states of one system.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxslra.backend.arrays import Array, namespace
from jaxslra.backend.linalg import abs2
from jaxslra.backend.namespace import (
    call_compiled,
    constant,
    fewer_rows,
    triangular_factor,
    upper_inverse,
    with_derivative,
)
from jaxslra.backend.precision import EPS, TINY
from jaxslra.model.estimate import Estimate
from jaxslra.model.fitted import StateSpace
from jaxslra.model.poles import FREE, UNUSED
from jaxslra.model.weights import Diagonal, Weights
from jaxslra.results import decomposition
from jaxslra.results.decomposition import TimeAxis, square_root
from jaxslra.results.evaluation import (
    constant_if_overflowing,
    is_uneven,
    map_states,
    sample_steps,
    to_steps,
)
from jaxslra.results.modes import Derived, ModeErrors
from jaxslra.results.triangular import (
    chain_labels,
    diagonal,
    equal,
    partial_fractions,
    partners,
    sides,
)
from jaxslra.solve.padding import column_capacity, with_edges_repeated

# Directions weaker than this share of a column are rounding noise.
RIDGE = 64 * EPS


class Jacobian(NamedTuple):
    """The columns of J, each of shape (..., channels, count, n), or the derivatives of quantities.

    An observation may add columns after those of the modes, in either part.
    """

    linear: Array  # for each channel's own amplitudes
    shared: Array  # for δ, and whatever else the channels share
    # For any shared column after those of δ: 1 if it is fitted, else 0. Its parameter is real.
    moving: Array | None = None


class Covariance(NamedTuple):
    """For unit noise ξ and η, δ = pole_root·ξ and each channel's q = linear_root·η - response·δ.

    All are real: for complex data the imaginary parts of q and δ follow the real ones.
    """

    pole_root: Array
    response: Array
    linear_root: Array
    moving: Array  # 1 for each real coordinate of δ that no constraint holds
    noise_sd: Array  # of x / scale; the roots include it
    is_complex: bool

    def errors(self, gradients: Jacobian) -> tuple[Array, Array]:
        """The standard errors of the real and imaginary parts of quantities, one to a column.

        Missing rows at the end of either part count as zero.
        """
        xp, count = namespace(gradients.linear), gradients.linear.shape[-1]
        size, parts = self.linear_root.shape[-1], 2 if self.is_complex else 1
        linear = _with_rows(gradients.linear, size // parts)
        shared = _with_rows(gradients.shared, self.moving.shape[-1] // parts)
        real = _real_columns(Jacobian(linear, shared), self.moving, self.is_complex)
        on_linear, on_poles = real[..., :size, :], real[..., size:, :]
        on_poles = on_poles - self.response.mT @ on_linear
        spread = [self.pole_root.mT[..., None, :, :] @ on_poles, self.linear_root.mT @ on_linear]
        sd = _norm(xp.concatenate(spread, axis=-2))
        return sd[..., :count], sd[..., count:] if sd.shape[-1] > count else 0 * sd

    def sample_errors(self, gradients: Jacobian) -> Array:
        """The standard errors of samples; for complex ones, the root mean square of both parts'."""
        real, imaginary = self.errors(gradients)
        xp = namespace(real)
        if not xp.iscomplexobj(gradients.linear):
            return real
        return _norm(xp.stack([real, imaginary], -2)) / np.sqrt(2)


def counts(estimate: Estimate) -> tuple[Array, Array]:
    """How many real numbers were observed, and how many were fitted."""
    parts = 2 if estimate.residual.dtype.kind == "c" else 1
    return parts * estimate.observed.sum((-2, -1)), estimate.parameters


def degrees_of_freedom(estimate: Estimate) -> Array:
    """The real numbers that were observed, less those that were fitted."""
    samples, parameters = counts(estimate)
    return samples - parameters


def noise_sd(estimate: Estimate) -> Array:
    """σ, in the units of x / scale."""
    xp = namespace(estimate.scale)
    variance = estimate.variance
    if variance is None:
        variance = estimate.cost / xp.maximum(degrees_of_freedom(estimate), 1)
    return xp.where(variance <= 0, 0, xp.sqrt(xp.where(variance <= 0, 1, variance)))


def covariance(estimate: Estimate, jacobian: Jacobian | None = None) -> Covariance:
    """The covariance of the amplitudes and of δ, for the modes themselves or for this Jacobian."""
    system = estimate.model
    rows = _of_modes(estimate) if jacobian is None else whitened_jacobian(estimate, jacobian)
    xp, moving = namespace(system.matrix), _moving(system)
    is_complex = xp.iscomplexobj(system.matrix)
    if rows.moving is not None:
        real, *imaginary = xp.split(moving, 1 + is_complex, axis=-1)
        parts = [real, rows.moving, *imaginary] + [0 * rows.moving] * is_complex
        moving = xp.concatenate(parts, axis=-1)
    return covariance_from(rows, moving, is_complex, noise_sd(estimate))


def covariance_from(rows: Jacobian, moving: Array, is_complex: bool, sd: Array) -> Covariance:
    """sd²·(JᵀWJ)⁻¹ from W^½·J. The arguments are as `Covariance` describes them."""
    xp, columns = namespace(sd), _real_columns(rows, moving, is_complex)
    # The ridge gives a column to each parameter that is held or unused.
    size = abs(constant(columns)).max(-1)
    # A shared parameter has one size, so that an empty channel says nothing of it.
    split = size.shape[-1] - moving.shape[-1]
    size = xp.where(np.arange(size.shape[-1]) < split, size, size.max(-2, keepdims=True))
    ridge = diagonal(xp.where(size > TINY, RIDGE * size, 1))
    upper = triangular_factor(xp.concatenate([columns, ridge], axis=-1).mT)
    linear_root = upper_inverse(upper[..., :split, :split])
    on_poles = upper[..., split:, split:]
    stacked = on_poles.reshape(
        *on_poles.shape[:-3], np.prod(on_poles.shape[-3:-1]), moving.shape[-1]
    )
    return Covariance(
        pole_root=sd[..., None, None] * upper_inverse(triangular_factor(stacked)),
        response=linear_root @ upper[..., :split, split:],
        linear_root=sd[..., None, None, None] * linear_root,
        moving=moving,
        noise_sd=sd,
        is_complex=is_complex,
    )


def predict_errors(estimate: Estimate, t: Array) -> Array:
    """The standard error at times t, (..., channels, len(t)); for complex data, of each part."""
    steps = to_steps(estimate, t)
    estimate = constant_if_overflowing(estimate, steps)
    spread = covariance(estimate)

    def errors(states: Array, _: slice) -> Array:
        return estimate.scale[..., None, None] * spread.sample_errors(halves(states))

    steps = steps[..., None, :]
    return map_states(errors, tangent_system(estimate), steps, generator=is_uneven(estimate))


def mode_errors(
    estimate: Estimate, signal: Array, axis: TimeAxis, jacobian: Jacobian | None = None
) -> ModeErrors:
    """The standard errors of `decomposition.modes`."""
    system, spread = estimate.model, covariance(estimate, jacobian)
    xp = namespace(system.matrix)
    fractions = partial_fractions(system, is_uneven(estimate), with_regular=True)
    filtered = partial_fractions(_pole_filter(estimate), is_uneven(estimate), with_regular=True)
    own = decomposition.state_modes(estimate, fractions).counted_from(estimate, axis)
    assert fractions.regular is not None and filtered.regular is not None

    # Each gradient has a row for each amplitude and each entry of δ, and a column for each state.
    # They are the coefficients of S·δᵀψ + dqᵀφ at the double and the single pole.
    residue = (system.amplitudes.astype(complex) @ fractions.residues)[..., None, :]
    regular = (system.amplitudes.astype(complex) @ fractions.regular)[..., None, :]
    pole_move = filtered.residues[..., None, :, :] + 0 * residue
    residue_move = residue * filtered.regular[..., None, :, :] + regular * pole_move
    of_residue = xp.concatenate(
        [fractions.residues[..., None, :, :] + 0 * residue, residue_move], -2
    )
    slope = xp.where(system.backward, -1.0, 1.0)
    if not is_uneven(estimate):
        slope = slope / xp.where(abs2(system.poles) > TINY, fractions.poles, 1)
    of_rate = xp.concatenate([0 * pole_move, slope[..., None, None, :] * pole_move], axis=-2)
    # Turned so, the real part is the change of the amplitude, and the imaginary part is across it.
    size = square_root(abs2(residue))
    carried = of_residue - own.origin[..., None, None, :] * residue * of_rate
    of_amplitude = carried * residue.conj() / xp.where(size > 0, size, 1)
    # The damping ratio is -cos(arg(rate)), so it changes only with that argument.
    speed = square_root(abs2(own.rate))
    direction = own.rate / xp.where(speed > 0, speed, 1)
    unturned = xp.where(own.conjugated, direction, direction.conj())
    growth, rotation = decomposition.to_first_sample(own)
    rotation = xp.where(own.conjugated[..., None, :], rotation.conj(), rotation)
    gradients = [of_rate, of_amplitude, of_rate * unturned[..., None, None, :]]
    gradients.append(carried * rotation[..., None, :])
    real, imaginary = spread.errors(halves(xp.concatenate(gradients, -1)))
    damping, along, _, cosine = xp.split(real, 4, axis=-1)
    angle, across, turn, sine = xp.split(imaginary, 4, axis=-1)

    single = (sides(system) == 0) & (not spread.is_complex)
    fixed = (system.role != FREE)[..., None] | system.held
    size = size[..., 0, :]
    ratio = abs(direction.imag) * turn[..., 0, :] / xp.where(speed > 0, speed, 1)
    undamped = direction.real == 0
    ratio = xp.where(undamped & fixed[..., 0], 0, ratio)
    doubled = xp.where(sides(system) == 0, 1, 2)[..., None, :]
    damping = xp.where(fixed[..., 0], 0, damping[..., 0, :])
    of_states = ModeErrors(
        frequency=xp.where(single | fixed[..., 1], 0, angle[..., 0, :] / (2 * np.pi)),
        damping=damping,
        amplitude=doubled * growth * along,
        phase=xp.where(single[..., None, :], 0, across / xp.where(size > 0, size, 1)),
        valid=system.role != UNUSED,
        resolved=decomposition.resolved(estimate, own, signal),
        derived=Derived(
            quality=xp.where(undamped, 0, ratio / xp.where(undamped, 1, 2 * direction.real**2)),
            damping_ratio=ratio,
            lifetime=damping / xp.where(undamped, 1, own.rate.real**2),
            coefficient=doubled * growth * (cosine + 1j * ~single[..., None, :] * sine),
        ),
    )
    return decomposition.tabulate(estimate, axis, of_states)


def tangent_system(estimate: Estimate) -> StateSpace:
    """For each channel, the system of twice the order whose states are the columns of J."""
    system, poles = estimate.model, _pole_filter(estimate)
    xp = namespace(system.matrix)
    drive = (poles.b[..., None] * equal(chain_labels(system)))[..., None, :, :]
    drive = drive * system.amplitudes[..., None, :]
    blank = xp.zeros_like(drive)
    top = xp.concatenate([system.matrix[..., None, :, :] + blank, blank], axis=-1)
    bottom = xp.concatenate([drive, poles.matrix[..., None, :, :] + blank], axis=-1)

    def joined(first: Array, second: Array) -> Array:
        both = xp.concatenate([first, second], axis=-1)[..., None, :]
        return xp.broadcast_to(both, (*drive.shape[:-2], both.shape[-1]))

    return replace(
        system,
        matrix=xp.concatenate([top, bottom], axis=-2),
        b=joined(system.b, 0 * system.b),
        poles=joined(system.poles, system.poles),
        backward=joined(system.backward, system.backward),
        role=joined(system.role, system.role),
        first=system.first[..., None],
        last=system.last[..., None],
    )


def _pole_filter(estimate: Estimate) -> StateSpace:
    """The system whose states are ψ.

    Free poles keep the engine's basis, which is well conditioned. Any other pole gets a section
    of its own, in which δ is the change of its damping and of its frequency.
    """
    system = estimate.model
    xp, side = namespace(system.matrix), sides(system)
    free = xp.where((system.role == FREE) & ~system.held.any(-1), 1.0, 0.0)
    held = xp.where(system.role == UNUSED, 0.0, 1 - free)
    poles = with_derivative(
        system.poles, lambda: partial_fractions(system, is_uneven(estimate)).poles
    )
    drive = xp.ones_like(poles)
    if not is_uneven(estimate):
        drive = xp.where(abs2(system.poles) > TINY, poles, 1)
        drive = drive / square_root(abs2(drive))
    if xp.iscomplexobj(system.matrix):
        sections = diagonal(poles)
    else:
        # A pair's states are the real and imaginary parts of one complex state.
        sections = diagonal(poles.real) - poles.imag[..., None] * partners(side)
        drive = xp.where(side < 0, -drive.imag, drive.real)
    filter_ = replace(
        system,
        matrix=free[..., None] * system.matrix * free[..., None, :] + held[..., None] * sections,
        b=free * system.b + held * drive,
    )
    # Without the other states, the free ones' poles keep their values but not their derivatives.
    matrix = with_derivative(
        filter_.matrix, lambda: _with_poles(filter_, poles, is_uneven(estimate))
    )
    return replace(filter_, matrix=matrix)


def _with_poles(system: StateSpace, poles: Array, generator: bool) -> Array:
    """The system's matrix, with its poles moved to the nearby `poles`, to first order."""
    xp, side = namespace(system.matrix), sides(system)
    move = poles - partial_fractions(system, generator).poles
    if xp.iscomplexobj(system.matrix):
        return system.matrix + diagonal(move)
    # Within a pair's block, this matrix has the eigenvalues ±i.
    block = (np.eye(side.shape[-1]) + partners(side)) * constant(system.matrix)
    turn = (block - diagonal(system.poles.real)) / xp.where(side == 0, 1, system.poles.imag)[
        ..., None
    ]
    return system.matrix + diagonal(move.real) + (abs(side) * move.imag)[..., None] * turn


def _moving(system: StateSpace) -> Array:
    """1 for each real coordinate of δ that is fitted."""
    xp = namespace(system.matrix)
    damping, frequency = (
        xp.where((system.role == FREE) & ~system.held[..., k], 1.0, 0.0) for k in range(2)
    )
    if xp.iscomplexobj(system.matrix):
        return xp.concatenate([damping, frequency], axis=-1)
    return xp.where(sides(system) < 0, frequency, damping)


def halves(states: Array) -> Jacobian:
    """The states of `tangent_system` as a Jacobian."""
    return Jacobian(*namespace(states).split(states, 2, axis=-2))


def _of_modes(estimate: Estimate) -> Jacobian:
    """The whitened Jacobian of a signal that is the sum of its modes."""
    system, steps = tangent_system(estimate), sample_steps(estimate)[..., None, :]
    options = {"generator": is_uneven(estimate), "consecutive": True}

    def reduce(states: Array, block: slice) -> Array:
        return fewer_rows(whitened(estimate, states, block).mT).mT

    if _is_diagonal(estimate.weights):
        return halves(map_states(reduce, system, steps, region="inside", **options))
    states = map_states(lambda states, _: states, system, steps, region="inside", **options)
    return whitened_jacobian(estimate, halves(states))


def whitened_jacobian(estimate: Estimate, jacobian: Jacobian) -> Jacobian:
    """For each channel, columns A with conj(A)·Aᵀ = JᴴWJ. They may have fewer rows than J."""
    xp, split = namespace(jacobian.linear), jacobian.linear.shape[-2]
    columns = fewer_rows(whitened(estimate, xp.concatenate(jacobian[:2], axis=-2)).mT).mT
    return jacobian._replace(linear=columns[..., :split, :], shared=columns[..., split:, :])


def whitened(estimate: Estimate, columns: Array, block: slice = slice(None)) -> Array:
    """W^½·columns, for a block of the samples if W is diagonal, or else for all of them."""
    xp, weights, observed = namespace(columns), estimate.weights, estimate.observed[..., block]
    if not _is_diagonal(weights):
        return _whitened_by_bands(observed, weights, columns)
    root = xp.where(observed, 1.0, 0.0)
    if weights.values is not None:
        root = root * xp.sqrt(xp.where(observed, weights.values[..., block].astype(float), 1))
    return root[..., None, :] * columns


def _is_diagonal(weights: Weights) -> bool:
    return isinstance(weights, Diagonal)


def _whitened_by_bands(observed: Array, weights: Weights, columns: Array) -> Array:
    """Only JAX can do this. Known columns are padded first, so that their sizes share a program."""
    count, n = columns.shape[-2:]
    length = np.full(observed.shape[:-1], n)
    if namespace(columns) is np:
        capacity = column_capacity(count, n)
        weights = with_edges_repeated(weights, capacity)
        widths = [(0, 0)] * (columns.ndim - 2) + [
            (0, capacity.slot - count),
            (0, capacity.time - n),
        ]
        columns, observed = np.pad(columns, widths), np.pad(observed, widths[:-2] + widths[-1:])
    return call_compiled(_whiten, length.ndim, observed, length, weights, columns)[..., :count, :n]


def _whiten(observed: Array, length: Array, weights: Weights, columns: Array) -> Array:
    return weights.given(observed, length)[0].whiten(columns)


def _real_columns(jacobian: Jacobian, moving: Array, is_complex: bool) -> Array:
    """Columns (..., parameters, rows) for real parameters, with the imaginary rows appended."""
    xp, (linear, on_poles, _) = namespace(moving), jacobian
    if is_complex:
        linear, on_poles = (xp.concatenate([part, 1j * part], -2) for part in (linear, on_poles))
    columns = xp.concatenate([linear, moving[..., None, :, None] * on_poles], axis=-2)
    return xp.concatenate([columns.real, columns.imag], -1) if xp.iscomplexobj(columns) else columns


def _with_rows(gradients: Array, rows: int) -> Array:
    widths = [(0, 0)] * (gradients.ndim - 2) + [(0, rows - gradients.shape[-2]), (0, 0)]
    return gradients if rows == gradients.shape[-2] else namespace(gradients).pad(gradients, widths)


def _norm(columns: Array) -> Array:
    """The length of each column, with no overflow or underflow in the squares."""
    xp, size = namespace(columns), abs(constant(columns)).max(-2)
    return size * square_root(abs2(columns / xp.where(size > 0, size, 1)[..., None, :]).sum(-2))
