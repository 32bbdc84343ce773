"""The Jacobian of a sum of modes, and the standard errors of its modes and predictions.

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
    constant,
    fewer_rows,
    with_derivative,
)
from jaxslra.backend.precision import TINY
from jaxslra.model.estimate import Estimate
from jaxslra.model.fitted import StateSpace
from jaxslra.model.poles import FREE, UNUSED
from jaxslra.model.weights import Diagonal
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
from jaxslra.results.noise import whitened
from jaxslra.results.spread import Jacobian, Spread, correlated_noise, whitened_jacobian
from jaxslra.results.triangular import (
    chain_labels,
    diagonal,
    equal,
    partial_fractions,
    partners,
    sides,
)


def spread_of(estimate: Estimate, jacobian: Jacobian | None = None) -> Spread:
    """The spread of the amplitudes and of δ, for the modes themselves or for this Jacobian."""
    system, model = estimate.model, correlated_noise(estimate)
    if jacobian is None:
        rows = _of_modes(estimate, keep_rows=model is not None)
    else:
        rows = whitened_jacobian(estimate, jacobian, keep_rows=model is not None)
    xp, moving = namespace(system.matrix), _moving(system)
    is_complex = xp.iscomplexobj(system.matrix)
    if rows.moving is not None:
        real, *imaginary = xp.split(moving, 1 + is_complex, axis=-1)
        parts = [real, rows.moving, *imaginary] + [0 * rows.moving] * is_complex
        moving = xp.concatenate(parts, axis=-1)
    return Spread.of(estimate, rows, moving, is_complex, model)


def predict_errors(estimate: Estimate, t: Array) -> Array:
    """The standard error at times t, (..., channels, len(t)); for complex data, of each part."""
    steps = to_steps(estimate, t)
    estimate = constant_if_overflowing(estimate, steps)
    spread = spread_of(estimate)

    def errors(states: Array, _: slice) -> Array:
        return estimate.scale[..., None, None] * spread.sample_errors(halves(states))

    steps = steps[..., None, :]
    return map_states(errors, tangent_system(estimate), steps, generator=is_uneven(estimate))


def mode_errors(
    estimate: Estimate, signal: Array, axis: TimeAxis, spread: Spread | None = None, first: int = 0
) -> ModeErrors:
    """The standard errors of `decomposition.modes`, whose amplitudes start at column `first`."""
    system, spread = estimate.model, spread or spread_of(estimate)
    xp, (own, gradients, size, growth) = namespace(system.matrix), _gradients(estimate, axis, first)
    real, imaginary = spread.errors(gradients)
    damping, along, _, cosine = xp.split(real, 4, axis=-1)
    angle, across, turn, sine = xp.split(imaginary, 4, axis=-1)

    single = (sides(system) == 0) & (not spread.is_complex)
    fixed = (system.role != FREE)[..., None] | system.held
    speed, direction = _polar(own.rate)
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


def mode_changes(estimate: Estimate, spread: Spread, first: int = 0) -> Array:
    """`Spread.changes` of each mode's frequency, damping, amplitude and phase, up to factors.

    The shape is (..., channels, noises, rows of the table, 4).
    """
    xp, (own, gradients, _, _) = namespace(estimate.scale), _gradients(estimate, TimeAxis(), first)
    real, imaginary = (xp.split(part, 4, axis=-1) for part in spread.changes(gradients))
    turn = xp.where(own.conjugated, -1.0, 1.0)[..., None, None, :]
    changes = xp.stack([turn * imaginary[0], -real[0], real[1], turn * imaginary[1]], axis=-1)
    order, _ = decomposition.mode_order(estimate)
    return xp.take_along_axis(changes, order[..., None, None, :, None], axis=-2)


class _Gradients(NamedTuple):
    own: decomposition.StateModes
    # For each state: of its rate, its turned residue, its turned rate and its coefficient.
    gradients: Jacobian
    size: Array  # of each residue
    growth: Array  # the factor that carries it to t = 0


def _gradients(estimate: Estimate, axis: TimeAxis, first: int) -> _Gradients:
    system = estimate.model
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
    _, direction = _polar(own.rate)
    unturned = xp.where(own.conjugated, direction, direction.conj())
    growth, rotation = decomposition.to_first_sample(own)
    rotation = xp.where(own.conjugated[..., None, :], rotation.conj(), rotation)
    gradients = [of_rate, of_amplitude, of_rate * unturned[..., None, None, :]]
    gradients.append(carried * rotation[..., None, :])
    linear, shared, _ = halves(xp.concatenate(gradients, -1))
    linear = xp.pad(linear, [(0, 0)] * (linear.ndim - 2) + [(first, 0), (0, 0)])
    return _Gradients(own, Jacobian(linear, shared), size[..., 0, :], growth)


def _polar(values: Array) -> tuple[Array, Array]:
    size = square_root(abs2(values))
    return size, values / namespace(size).where(size > 0, size, 1)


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


def _of_modes(estimate: Estimate, keep_rows: bool) -> Jacobian:
    """The whitened Jacobian of a signal that is the sum of its modes."""
    system, steps = tangent_system(estimate), sample_steps(estimate)[..., None, :]
    options = {"generator": is_uneven(estimate), "consecutive": True}

    def reduce(states: Array, block: slice) -> Array:
        return fewer_rows(whitened(estimate, states, block).mT).mT

    if isinstance(estimate.weights, Diagonal) and not keep_rows:
        return halves(map_states(reduce, system, steps, region="inside", **options))
    states = map_states(lambda states, _: states, system, steps, region="inside", **options)
    return whitened_jacobian(estimate, halves(states), keep_rows)
