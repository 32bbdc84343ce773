"""A fitted signal taken apart: its poles, its recurrence, its modes and their components."""

import math
from dataclasses import replace
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxslra.backend.arrays import Array, namespace
from jaxslra.backend.linalg import abs2
from jaxslra.backend.namespace import (
    constant,
    known_determinant,
    possibly,
    sort_order,
    with_derivative,
)
from jaxslra.backend.precision import EPS, FAR_POLE, TINY
from jaxslra.model.estimate import Estimate
from jaxslra.model.fitted import StateSpace
from jaxslra.model.poles import UNUSED
from jaxslra.results.evaluation import (
    constant_if_overflowing,
    for_one_step,
    is_uneven,
    outputs,
    signal_steps,
    to_steps,
)
from jaxslra.results.modes import ModeErrors, Modes, along_rows
from jaxslra.results.triangular import (
    Fractions,
    chain_labels,
    diagonal,
    distances,
    dual_bases,
    exponents,
    line_widths,
    partial_fractions,
    partners,
    sides,
    triangular_form,
    unresolved_pairs,
)

# Modes that are each this many times the size of their sum cannot be told apart.
CANCELLATION = 10.0
# They cancel against poles within this many line widths: less than the gap between two peaks.
CANCELLING_REACH = 4.0
# A float cannot hold the amplitude of a mode that changes by more than e^668, or 1e290.
LARGEST_EXPONENT = 668.0
# A held rate below this is zero but for the rounding of its pole.
ROUNDED_RATE = 8 * EPS
# Coefficients of the GLRR this close in size differ by rounding, even at the highest rank.
TIE = 1e-12
# Turns of the GLRR's interpolation points, in shares of their spacing. No fixed period hits them.
_TURNS = np.arange(1, 9) * (np.sqrt(5) - 1) / 2 % 1

Table = TypeVar("Table", bound=Modes)


class TimeAxis(NamedTuple):
    """How a table of modes counts time, where that differs from the fit."""

    dt: Array | None = None
    origin: Array | None = None  # the time to which amplitudes and phases refer


class StateModes(NamedTuple):
    """Each state's mode, residue·exp(rate·(t - origin)), with t in steps."""

    rate: Array  # (..., slots), complex. For real data its imaginary part is never negative
    residue: Array  # (..., channels, slots). For real data the mode is the real part
    origin: Array  # the first observed sample, or for backward states the last
    conjugated: Array  # whether `rate` and `residue` are those of the state's conjugate

    def counted_from(self, estimate: Estimate, axis: TimeAxis) -> "StateModes":
        """The same modes, with t = 0 at the axis's origin."""
        if axis.origin is None:
            return self
        estimate = (
            estimate
            if axis.dt is None
            else replace(estimate, timing=replace(estimate.timing, dt=axis.dt))
        )
        return self._replace(origin=self.origin - to_steps(estimate, axis.origin[..., None]))


def poles(estimate: Estimate) -> Array:
    """By frequency and then damping; for real data each pair together, upper pole first."""
    system, generator = estimate.model, is_uneven(estimate)
    xp = namespace(system.matrix)
    local = with_derivative(
        system.poles, lambda: partial_fractions(system, is_uneven(estimate)).poles
    )
    if generator:
        rate = xp.where(system.backward, -local, local)
        values = xp.exp(xp.minimum(rate.real, np.log(FAR_POLE)) + 1j * rate.imag)
    else:
        values = replace(system, poles=local).forward_poles().values
    side, unused = sides(system), system.role == UNUSED
    pair = np.arange(side.shape[-1]) + xp.minimum(side, 0)
    rate = _rates(system, system.poles, generator)
    lower = xp.where(system.backward, side, -side)
    order = sort_order(1.0 * unused, rate.imag, -rate.real, pair, lower)
    return xp.take_along_axis(xp.where(unused, 0, values), order, axis=-1)


def glrr(estimate: Estimate) -> Array:
    """The characteristic polynomial, interpolated on the unit circle, with largest entry -1."""
    system = for_one_step(estimate.model) if is_uneven(estimate) else estimate.model
    xp, size = namespace(system.matrix), system.poles.shape[-1]
    powers, used = np.arange(size + 1), xp.where(system.role == UNUSED, 0.0, 1.0)
    values = (used * system.poles)[..., None, :]
    # The derivative needs an inverse at each point, so the points keep away from the poles.
    place = xp.angle(xp.where(system.backward[..., None, :], values.conj(), values))
    offset = (place * (size + 1) / (2 * np.pi) - _TURNS[:, None]) % 1
    best = abs(offset - 0.5).max(-1).argmin(-1)[..., None]
    turn = xp.where(best == np.arange(len(_TURNS)), _TURNS, 0).sum(-1, keepdims=True)
    points = xp.exp(2j * np.pi * (powers + turn) / (size + 1))[..., None]
    # A backward state, whose pole is inverted, gives the factor 1 - pole·z.
    lead = xp.where(system.backward[..., None, :], 1, points)
    trail = xp.where(system.backward[..., None, :], points, 1)

    def pencil() -> Array:
        matrix = used[..., None] * system.matrix * used[..., None, :]
        return lead[..., None] * np.eye(size) - trail[..., None] * matrix[..., None, :, :]

    determinants = known_determinant(xp.prod(lead - trail * values, axis=-1), pencil)
    coefs = xp.fft.fft(determinants) * xp.exp(-2j * np.pi * turn * powers / (size + 1))
    coefs = coefs if xp.iscomplexobj(system.matrix) else coefs.real
    # Undamped poles give pairs of equal size. Rounding must not choose between them.
    sizes = abs(constant(coefs))
    pivot = (sizes >= (1 - TIE) * sizes.max(-1, keepdims=True)).argmax(-1)[..., None]
    coefs = coefs / -xp.take_along_axis(coefs, pivot, axis=-1)
    return xp.where(powers == pivot, -1, coefs / xp.maximum(abs(constant(coefs)), 1))


def modes(estimate: Estimate, signal: Array, axis: TimeAxis) -> Modes:
    """The table of modes, with a channel axis. `signal` is the fit's, of shape (..., [c,] n)."""
    xp = namespace(estimate.scale)
    fractions = partial_fractions(estimate.model, is_uneven(estimate))
    own = state_modes(estimate, fractions).counted_from(estimate, axis)
    size, turn = to_first_sample(own)
    at_start = own.residue * turn
    of_states = Modes(
        frequency=own.rate.imag / (2 * np.pi),
        damping=0 - own.rate.real,
        amplitude=size * square_root(abs2(own.residue)),
        phase=xp.angle(xp.where(abs2(at_start) > TINY, at_start, 1)),
        valid=estimate.model.role != UNUSED,
        resolved=resolved(estimate, own, signal),
    )
    return tabulate(estimate, axis, of_states)


def components(estimate: Estimate, signal: Array) -> Array:
    """Each mode's part of the signal, shape (..., channels, slots, n)."""
    system, steps = estimate.model, signal_steps(estimate)
    xp, consecutive = namespace(system.matrix), estimate.timing.positions is None
    separated, to_separated = separate(estimate, signal)
    like_data = (lambda values: values) if xp.iscomplexobj(system.matrix) else xp.real
    # The fit's own states add up to the signal most closely.
    rows = like_data(separated.amplitudes @ to_separated)
    parts = outputs(estimate, rows, steps, consecutive, region="inside")
    # In a gap at an end, one mode can grow so large that its rounding there would hide the rest.
    if possibly((steps < system.first[..., None]) | (steps > system.last[..., None])):
        apart = constant_if_overflowing(replace(estimate, model=separated), steps)
        parts += like_data(outputs(apart, apart.model.amplitudes, steps, consecutive, "outside"))
    return parts.reshape(*system.amplitudes.shape, steps.shape[-1])


def separate(
    estimate: Estimate, signal: Array, join_trend: bool = True
) -> tuple[StateSpace, Array]:
    """The system in complex states that couple no two components, and the map to those states.

    Its amplitudes have a row for each channel and row of the modes, which reads that component.
    """
    system = estimate.model
    xp, form = namespace(system.matrix), triangular_form(system)
    together = clusters(*constant((estimate, signal)), join_trend)
    right, left = dual_bases(form, together)
    order, valid = mode_order(estimate)
    members = xp.take_along_axis(together, order[..., None], axis=-2)
    # A cluster goes into the first of its rows.
    earlier = (members @ members.mT * np.tri(order.shape[-1], k=-1)).sum(-1)
    members = members * xp.where(valid & (earlier == 0), 1.0, 0.0)[..., None]
    rows = (system.amplitudes.astype(complex) @ form.unitary @ right)[..., None, :] * members[
        ..., None, :, :
    ]
    to_separated = left @ form.unitary.mT.conj()
    separated = replace(
        system,
        matrix=diagonal(form.poles) + together * (form.rest @ right),
        b=(to_separated @ system.b[..., None].astype(complex))[..., 0],
        amplitudes=rows.reshape(*rows.shape[:-3], math.prod(rows.shape[-3:-1]), rows.shape[-1]),
    )
    return separated, to_separated


def clusters(estimate: Estimate, signal: Array, join_trend: bool) -> Array:
    """1 for two states of one component, else 0."""
    system, generator = estimate.model, is_uneven(estimate)
    xp, size = namespace(system.matrix), system.poles.shape[-1]
    fractions, side = partial_fractions(system, is_uneven(estimate)), sides(system)
    own = state_modes(estimate, fractions)
    large = xp.where(_cancelling(estimate, own, signal) | ~fractions.simple, 1.0, 0.0)
    width = line_widths(system, generator)
    reach = CANCELLING_REACH * xp.maximum(width[..., :, None], width[..., None, :])
    cancel = xp.where(distances(system) < reach, large[..., :, None] * large[..., None, :], 0.0)
    # A pair that makes less than one cycle is part of a trend, with all that is nearly as slow.
    cycles = own.rate * (system.last - system.first + 1)[..., None] / (2 * np.pi)
    slow = xp.where((cycles.imag < 1) & (abs(cycles) < 2) & (system.role != UNUSED), 1.0, 0.0)
    trend = float(join_trend) * slow[..., :, None] * (slow * abs(side))[..., None, :]
    links = (
        np.eye(size)
        + partners(side)
        + unresolved_pairs(system, generator)
        + cancel
        + trend
        + trend.mT
    )
    for _ in range(size.bit_length()):
        links = xp.minimum(links @ links, 1)
    return links


def state_modes(estimate: Estimate, fractions: Fractions) -> StateModes:
    """The modes in forward time, in the order of the states."""
    system = estimate.model
    xp, side = namespace(system.matrix), sides(system)
    residue = system.amplitudes.astype(complex) @ fractions.residues
    conjugated = xp.where(system.backward, side > 0, side < 0)
    if not xp.iscomplexobj(system.matrix):
        paired = 2 * xp.where(conjugated[..., None, :], residue.conj(), residue)
        residue = xp.where(side[..., None, :] == 0, residue.real, paired)
    return StateModes(
        rate=_rates(system, fractions.poles, is_uneven(estimate)),
        residue=residue,
        origin=xp.where(
            system.backward, system.backward_origin[..., None], system.first[..., None]
        ),
        conjugated=conjugated,
    )


def to_first_sample(own: StateModes) -> tuple[Array, Array]:
    """The size and the direction of the factor that carries each residue to t = 0."""
    xp, exponent = namespace(own.rate), -(own.origin * own.rate)[..., None, :]
    return xp.exp(xp.minimum(exponent.real, LARGEST_EXPONENT)), xp.exp(1j * exponent.imag)


def resolved(estimate: Estimate, own: StateModes, signal: Array) -> Array:
    """Whether each state's amplitude and phase describe its mode."""
    estimate, own, signal = constant((estimate, own, signal))
    alone = unresolved_pairs(estimate.model, is_uneven(estimate)).sum(-1) == 0
    representable = abs(own.origin * own.rate.real) <= LARGEST_EXPONENT
    return alone & representable & ~_cancelling(estimate, own, signal)


def mode_order(estimate: Estimate) -> tuple[Array, Array]:
    """The state that stands for each row of the table of modes, and whether the row is used."""
    system = estimate.model
    xp = namespace(system.matrix)
    rate = _rates(system, system.poles, is_uneven(estimate))
    spare = xp.where((chain_labels(system) == 2) | (sides(system) < 0), 1.0, 0.0)
    order = sort_order(spare, rate.imag, -rate.real)
    return order, xp.take_along_axis(spare, order, axis=-1) == 0


def tabulate(estimate: Estimate, axis: TimeAxis, of_states: Table) -> Table:
    """A table with an entry for each state, as rows of modes in the user's units."""
    xp, (order, valid) = namespace(estimate.scale), mode_order(estimate)

    def rows(values: Array) -> Array:
        ordered = xp.take_along_axis(values, along_rows(order, values), axis=-1)
        return xp.where(along_rows(valid, values), ordered, xp.zeros_like(ordered))

    dt = estimate.timing.dt if axis.dt is None else axis.dt
    dt, scale = 1.0 if dt is None else dt[..., None], estimate.scale[..., None, None]
    table = jax.tree.map(rows, of_states)
    if isinstance(table, ModeErrors):
        own = table.derived
        own = replace(own, lifetime=dt * own.lifetime, coefficient=scale * own.coefficient)
        table = replace(table, derived=own)
    rates = {"frequency": table.frequency / dt, "damping": table.damping / dt}
    return replace(table, **rates, amplitude=scale * table.amplitude, valid=valid)


def with_channels(estimate: Estimate, signal: Array) -> Array:
    """A fit's signal with a channel axis, even if it has only one channel."""
    return signal.reshape(*estimate.observed.shape[:-1], signal.shape[-1])


def square_root(values: Array) -> Array:
    """The square root, with a finite derivative at zero."""
    xp = namespace(values)
    return xp.where(values <= TINY, 0, xp.sqrt(xp.where(values <= TINY, 1, values)))


def _rates(system: StateSpace, poles: Array, generator: bool) -> Array:
    """-damping + 2πi·frequency for each step, in forward time."""
    xp = namespace(system.matrix)
    rate = poles if generator else exponents(poles)
    rate = xp.where(system.backward, -rate, rate)
    growth, angle = rate.real, rate.imag
    if not xp.iscomplexobj(system.matrix):
        alternates = 0.0 if generator else xp.where(system.poles.real < 0, np.pi, 0.0)
        angle = xp.where(sides(system) == 0, alternates, abs(angle))
    rounded = TINY if generator else ROUNDED_RATE
    growth = xp.where(system.held[..., 0] & (abs(growth) < rounded), 0, growth)
    angle = xp.where(system.held[..., 1] & (abs(angle) < rounded), 0, angle)
    return growth + 1j * angle


def _cancelling(estimate: Estimate, own: StateModes, signal: Array) -> Array:
    """Whether each state's mode is far larger than the signal, over the observed range."""
    system = estimate.model
    xp, steps = namespace(system.matrix), signal_steps(estimate)
    inside = (steps >= system.first[..., None]) & (steps <= system.last[..., None])
    scaled = with_channels(estimate, signal) / estimate.scale[..., None, None]
    whole = abs2(xp.where(inside[..., None, :], scaled, 0)).sum((-2, -1))[..., None]
    # The energy of an exponential is a geometric series, from the end where its chain starts.
    count = inside.sum(-1, dtype=float)[..., None]
    spacing = (system.last - system.first)[..., None] / xp.maximum(count - 1, 1)
    ratio = 2 * spacing * xp.where(system.backward, -own.rate.real, own.rate.real)
    ratio = xp.where(abs(ratio) < EPS**2, EPS**2, ratio)
    share = xp.where(sides(system) == 0, 1, 0.25)
    energy = share * abs2(own.residue).sum(-2) * xp.expm1(count * ratio) / xp.expm1(ratio)
    return energy > CANCELLATION**2 * whole
