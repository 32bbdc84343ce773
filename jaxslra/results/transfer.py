"""The formulas behind a `Response`. Each takes the `Estimate` of its modes, and its `Plant`."""

from dataclasses import replace

import jax
import numpy as np

from jaxslra.backend.arrays import Array, namespace
from jaxslra.backend.axes import expect, record, static
from jaxslra.backend.namespace import constant, lower_inverse, possibly, substitute, upper_inverse
from jaxslra.backend.powers import powers
from jaxslra.backend.precision import EPS, TINY
from jaxslra.model.drive import Drive
from jaxslra.model.estimate import Estimate, ScannedDelays
from jaxslra.model.fitted import ResponseModel, StateSpace
from jaxslra.model.input import WHOLE_DELAY
from jaxslra.results import covariance, decomposition, joint, noise
from jaxslra.results.covariance import halves, tangent_system
from jaxslra.results.decomposition import TimeAxis
from jaxslra.results.evaluation import Region, constant_if_overflowing, map_states, outputs
from jaxslra.results.modes import Modes
from jaxslra.results.spread import Jacobian, Spread
from jaxslra.results.triangular import triangular_form

# This share of the diagonal keeps the normal equations of the score test regular.
SCORE_RIDGE = 1e-12
# A rival delay fits about as well if it costs under this many variances more: four errors.
RIVAL_RISE = 16.0


@record
class Plant:
    """A fitted response with its input, and the layout of the user's arrays."""

    terms: ResponseModel
    input: Array  # (channels, inputs, n)
    periodic: bool = static()
    multi_input: bool = static()  # whether the user's arrays have the axis of the inputs
    paired_inputs: bool = static()  # whether each output was given an input of its own

    def as_given(self, values: Array) -> Array:
        """Values (..., inputs, count), without that axis if the user's input had none."""
        return values if self.multi_input else values[..., 0, :]


def unfolded(folded: Array, system: StateSpace, period: int) -> Array:
    """The amplitudes of h[k], from those of Σ_j h[k + j·period], for forward states."""
    return folded @ _unfolding(system.matrix, period)[..., None, :, :]


def offset(estimate: Estimate, plant: Plant) -> Array:
    """Shape (..., channels, 1)."""
    return (estimate.scale[..., None] * plant.terms.offset)[..., None]


def offset_error(estimate: Estimate, plant: Plant) -> Array:
    """Shape (..., channels, 1)."""
    if not plant.terms.has_offset:
        return 0 * plant.terms.offset.real[..., None]
    columns = jacobian(estimate, plant)
    errors = covariance.spread_of(estimate, columns).sample_errors(_of_offset(columns))
    return estimate.scale[..., None, None] * errors


def delay(estimate: Estimate, plant: Plant, error: bool) -> Array:
    """The delay or its standard error, in the fit's unit."""
    xp, dt = namespace(estimate.scale), 1.0 if estimate.timing.dt is None else estimate.timing.dt
    if plant.terms.delay is None or (error and plant.terms.delay_is_free is None):
        return xp.zeros_like(estimate.scale)
    if not error:
        return dt * plant.terms.delay
    columns = jacobian(estimate, plant)
    local = covariance.spread_of(estimate, columns).errors(_of_delay(columns))[0][..., 0, 0]
    # A rival that costs k² variances more must lie within k errors.
    rivals = expect(constant(estimate.scanned), ScannedDelays)
    rises = rivals.rises * noise.degrees_of_freedom(estimate)[..., None]
    # One at an end of the delay's own cell lies on the slope of the same minimum.
    place = (constant(plant.terms.delay) % 1)[..., None] + rivals.offsets
    is_rival = (rises < RIVAL_RISE) & (abs(place - 0.5) > 0.5 + WHOLE_DELAY)
    reach = xp.where(is_rival, abs(rivals.offsets) / xp.sqrt(xp.maximum(rises, 1)), 0).max(-1)
    return dt * xp.where(reach > local, reach, local)


def _of_offset(columns: Jacobian) -> Jacobian:
    """The gradient of the offset, which has the last of the linear columns."""
    last = np.eye(columns.linear.shape[-2])[:, -1:] + 0 * columns.linear[..., :1]
    return Jacobian(last, 0 * columns.shared[..., :1])


def _of_delay(columns: Jacobian) -> Jacobian:
    """The gradient of a fitted delay, which has the last of the shared columns."""
    last = np.eye(columns.shared.shape[-2])[:, -1:] + 0 * columns.shared[..., :1]
    return Jacobian(0 * columns.linear[..., :1], last)


def joint_covariance(
    estimate: Estimate, plant: Plant, rows: tuple[joint.Row]
) -> tuple[Array, Array]:
    """Its columns are the modes of each input, the offset's two parts, and the delay."""
    columns, (inputs, slots) = jacobian(estimate, plant), plant.terms.modal.shape[-2:]
    spread, parts = covariance.spread_of(estimate, columns), []
    for k in range(inputs):
        table, sizes = (_modes_of_input(estimate, plant, TimeAxis(), k, s) for s in (None, spread))
        own = _with_amplitudes(estimate, plant.terms.modal[..., k, :])
        parts.append(joint.of_modes(table, sizes, covariance.mode_changes(own, spread, k * slots)))
    offsets = offset(estimate, plant)
    parts.append(joint.of_linear(offsets, estimate.scale, spread, _of_offset(columns)))
    values, errors = (
        delay(estimate, plant, error)[..., None, None] + 0 * offsets.real for error in (False, True)
    )
    parts.append(joint.Entries(values, errors, spread.changes(_of_delay(columns))[0]))
    return joint.values_and_matrix(spread, parts, rows)


def signal_errors(estimate: Estimate, plant: Plant) -> Array:
    """The standard error of each sample of the fitted output."""
    columns = jacobian(estimate, plant)
    errors = covariance.spread_of(estimate, columns).sample_errors(columns)
    return estimate.scale[..., None, None] * errors


def impulse_response(estimate: Estimate, plant: Plant, steps: int) -> Array:
    """Shape (..., channels, [inputs,] steps)."""
    return plant.as_given(_impulse_responses(estimate, plant.terms, steps))


def simulate(estimate: Estimate, plant: Plant, values: Array, transient: bool) -> Array:
    """The output for inputs of shape (..., channels or 1, inputs, m)."""
    terms, m = plant.terms, values.shape[-1]
    drive, _ = _delayed(Drive(values), terms, holds=transient)
    if not transient:
        responses = _impulse_responses(estimate, terms, m)
        return drive.convolve(responses).sum(-2) + offset(estimate, plant)

    # The fitted input drives the growing modes backward in time, as it did in the fit. Only the
    # difference from it drives them forward.
    xp, n, system = namespace(estimate.scale), plant.input.shape[-1], estimate.model
    backward, lag = system.backward[..., None, None, :], terms.first_lag[..., None, None, None]
    steady = replace(terms, modal=terms.modal * ~backward)
    growing = replace(terms, modal=terms.modal * backward, feedthrough=0 * terms.feedthrough)
    fitted, end = _delayed(Drive(plant.input), terms, holds=True)[0].later(lag), _end(system)
    difference = drive.later(lag).values - _resized(
        xp.where(np.arange(n) < end, fitted.values, 0), m
    )
    plain, lags = _from_last(estimate), xp.arange(max(m, n), dtype=float) + lag[..., 0, 0]
    behind = _modal_series(plain, growing.modal, lags[..., :n], "inside")
    forced = drive.convolve(_impulse_responses(estimate, steady, m))
    forced = forced + Drive(difference).convolve(
        _modal_series(estimate, growing.modal, lags[..., :m])
    )
    forced = forced + _resized(fitted.convolve_backward(behind, end), m)
    free = outputs(plain, terms.transient, lags[..., :m], consecutive=True)
    return forced.sum(-2) + free + offset(estimate, plant)


def frequency_response(estimate: Estimate, plant: Plant, frequency: Array) -> Array:
    """Shape (..., channels, [inputs,] count).

    With w = exp(-2πi·f), forward states sum to (I - wA)⁻¹b. Backward ones run with the inverse
    of their matrix, from the state b₀ at the first lag, and sum to (A - wI)⁻¹A·b₀.
    """
    system = estimate.model
    xp, form = namespace(system.matrix), triangular_form(system)
    cycles = frequency if estimate.timing.dt is None else frequency * estimate.timing.dt[..., None]
    step = xp.exp(-2j * np.pi * cycles)[..., None, :]
    start, backward = first_states(system), system.backward[..., None]
    start = xp.where(backward, system.matrix @ start, start).astype(complex)
    source = form.unitary.mT.conj() @ start
    lead, trail = xp.where(backward, -step, 1), xp.where(backward, -1, step)
    pivots = lead - trail * form.poles[..., None]
    sums = substitute(_next_sums, (source / pivots).mT, (trail / pivots).mT, form.rest).mT
    states = form.unitary @ sums * xp.where(plant.terms.first_lag[..., None, None] > 0, step, 1)
    response = (
        plant.terms.modal.astype(complex) @ states[..., None, :, :]
        + plant.terms.feedthrough[..., None]
    )
    if plant.terms.delay is not None:
        delay = plant.terms.delay[..., None, None]
        whole = xp.floor(constant(delay))
        shift = xp.exp(-2j * np.pi * cycles[..., None, :] * whole)
        response = response * (shift * (1 + (delay - whole) * (step - 1)))[..., None, :]
    return plant.as_given(estimate.scale[..., None, None, None] * response)


def modes(estimate: Estimate, plant: Plant, axis: TimeAxis, errors: bool) -> Modes:
    """The modes of the impulse responses, or their standard errors."""
    xp, inputs = namespace(estimate.scale), plant.terms.modal.shape[-2]
    spread = covariance.spread_of(estimate, jacobian(estimate, plant)) if errors else None
    tables = [_modes_of_input(estimate, plant, axis, k, spread) for k in range(inputs)]
    first = tables[0]
    if not plant.multi_input:
        return first
    joined = jax.tree.map(
        lambda *rows: xp.stack(rows, -2) if rows[0].ndim > first.valid.ndim else rows[0], *tables
    )
    return replace(joined, resolved=xp.stack([t.resolved for t in tables]).all(0))


def _modes_of_input(
    estimate: Estimate, plant: Plant, axis: TimeAxis, k: int, spread: Spread | None
) -> Modes:
    """The modes of the response to input k, or with a `spread`, their errors."""
    own = _with_amplitudes(estimate, plant.terms.modal[..., k, :])
    lags = namespace(estimate.scale).arange(estimate.observed.shape[-1], dtype=float)
    # The table judges whether modes cancel against their sum.
    total = outputs(_from_last(own), own.model.amplitudes, lags, True, region="inside")
    if spread is None:
        return decomposition.modes(own, total, axis)
    return covariance.mode_errors(own, total, axis, spread, k * plant.terms.modal.shape[-1])


def jacobian(estimate: Estimate, plant: Plant) -> Jacobian:
    """That of the output. Its linear columns are in the order of the engine's amplitudes."""
    xp, n, terms = namespace(estimate.scale), plant.input.shape[-1], plant.terms
    estimate, first_lag = _from_last(estimate), terms.first_lag[..., None, None, None]
    source = Drive(plant.input, n if plant.periodic else None)
    drive, slope = _delayed(source, terms, holds=terms.has_transient)

    def columns_of(amplitudes: Array) -> Array:
        system = tangent_system(_with_amplitudes(estimate, amplitudes))
        states = _states(system, xp.arange(n, dtype=float) + first_lag[..., 0], consecutive=True)
        return lower_inverse(_unfolding(system.matrix, n)) @ states if plant.periodic else states

    def driven_by(drive: Drive) -> Jacobian:
        drive, backward = drive.later(first_lag).for_rows(), estimate.model.backward
        columns = drive.convolve(at_lags)
        if terms.has_transient and possibly(backward):
            other = drive.convolve_backward(at_lags, _end(estimate.model)[..., None])
            columns = xp.where(xp.tile(backward, 2)[..., None, None, :, None], other, columns)
        return halves(columns)

    at_lags = xp.stack([columns_of(row) for row in xp.moveaxis(terms.modal, -2, 0)], axis=-3)
    driven = driven_by(drive)
    linear, shared = list(xp.moveaxis(driven.linear, -3, 0)), driven.shared.sum(-3)
    if terms.has_transient:
        free = halves(columns_of(terms.transient))
        linear, shared = [*linear, free.linear], shared + free.shared
    linear += [first_lag * drive.values]  # zero unless h[0] is free
    linear += [xp.ones_like(drive.values[..., :1, :])] * terms.has_offset
    columns = Jacobian(xp.concatenate(linear, axis=-2), shared)
    if terms.delay_is_free is None:
        return columns
    moved = (terms.modal[..., None] * driven_by(slope).linear).sum(-2)
    moved = moved + terms.feedthrough[..., None] * slope.values
    shared = xp.concatenate([shared, moved.sum(-2, keepdims=True)], axis=-2)
    return columns._replace(
        shared=shared, moving=xp.where(terms.delay_is_free, 1.0, 0.0)[..., None]
    )


def feedthrough_gain(estimate: Estimate, plant: Plant) -> Array:
    """By how many variances of the noise a free h[0] would lower the cost, to first order.

    This is Rao's score test. Each channel may move the poles its own way, so it errs upwards.
    """
    xp, (linear, shared, _) = namespace(estimate.scale), jacobian(estimate, plant)
    residual = (estimate.residual / estimate.scale[..., None, None])[..., None, :]
    rows = noise.whitened(estimate, xp.concatenate([linear, shared, plant.input, residual], -2))
    gram, size = rows.conj() @ rows.mT, rows.shape[-2] - 1
    norms = xp.sqrt(xp.linalg.diagonal(gram).real[..., :size]) + TINY
    unit = gram[..., :size, :size] / norms[..., None] / norms[..., None, :] + SCORE_RIDGE * np.eye(
        size
    )
    moments = gram[..., :size, size:] / norms[..., None]
    gain = (moments.conj() * (upper_inverse(unit) @ moments)).real.sum((-3, -2, -1))
    return gain / noise.noise_sd(estimate) ** 2


def first_states(system: StateSpace) -> Array:
    """The states at the first lag, as a column."""
    return map_states(lambda states, _: states, system, system.first[..., None], generator=False)


def _impulse_responses(estimate: Estimate, terms: ResponseModel, steps: int) -> Array:
    xp = namespace(estimate.scale)
    lags = xp.arange(steps, dtype=float) + terms.first_lag[..., None]
    modal = _modal_series(estimate, terms.modal, lags)
    direct = (estimate.scale[..., None, None] * terms.feedthrough)[..., None]
    later = xp.concatenate([direct, modal], axis=-1)[..., :steps]
    return xp.where(terms.first_lag[..., None, None, None] > 0, later, modal)


def _modal_series(
    estimate: Estimate, modal: Array, lags: Array, region: Region = "anywhere"
) -> Array:
    """The sums of the modes with amplitudes (..., channels, inputs, slots), at consecutive lags."""
    *leading, channels, inputs, slots = modal.shape
    rows = modal.reshape(*leading, channels * inputs, slots)
    estimate = constant_if_overflowing(_with_amplitudes(estimate, rows), lags)
    series = outputs(estimate, estimate.model.amplitudes, lags, True, region)
    return series.reshape(*leading, channels, inputs, lags.shape[-1])


def _delayed(drive: Drive, terms: ResponseModel, holds: bool) -> tuple[Drive, Drive]:
    if terms.delay is None:
        return drive, drive
    return drive.delayed(terms.delay[..., None, None, None], holds=holds)


def _from_last(estimate: Estimate) -> Estimate:
    """The estimate whose backward states count from the last lag, as the engine's do."""
    return replace(estimate, model=replace(estimate.model, anchor=None))


def _end(system: StateSpace) -> Array:
    """How many lags the engine had, with room for the axes of an input."""
    return (system.last - system.first + 1).astype(int)[..., None, None, None]


def _resized(series: Array, length: int) -> Array:
    widths = [(0, 0)] * (series.ndim - 1) + [(0, max(length - series.shape[-1], 0))]
    return namespace(series).pad(series, widths)[..., :length]


def _unfolding(matrix: Array, period: int) -> Array:
    """I - matrix^period, kept invertible for a pole that rounding cannot tell from the circle."""
    xp = namespace(matrix)
    identity = xp.broadcast_to(xp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)
    counts = xp.full_like(constant(matrix.real[..., :1, :]), period)
    return (1 + 2 * EPS) * identity - powers(matrix, identity, counts, period.bit_length())


def _with_amplitudes(estimate: Estimate, amplitudes: Array) -> Estimate:
    return replace(estimate, model=replace(estimate.model, amplitudes=amplitudes))


def _next_sums(sums: Array, start: Array, factor: Array, rest: Array) -> Array:
    return start + factor * (sums @ rest.mT)


def _states(system: StateSpace, steps: Array, consecutive: bool = False) -> Array:
    """The states at the lags that the fit used, and zero at others."""
    options = {"generator": False, "consecutive": consecutive}
    return map_states(lambda states, _: states, system, steps, region="inside", **options)
