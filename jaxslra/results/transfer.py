"""The formulas behind a `Response`. Each takes the `Estimate` of its modes, and its `Terms`."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxslra.backend.arrays import Array, namespace
from jaxslra.backend.convolution import convolve
from jaxslra.backend.namespace import substitute
from jaxslra.backend.pytrees import exportable
from jaxslra.model.state_space import Estimate, StateSpace
from jaxslra.observations.input import Input
from jaxslra.results import covariance, decomposition
from jaxslra.results.covariance import tangent_system
from jaxslra.results.evaluation import map_states, outputs
from jaxslra.results.modes import Modes
from jaxslra.results.triangular import triangular_form


@exportable
class Terms(NamedTuple):
    """What a response has beside the modes of its impulse response, in units of x / scale."""

    source: Input
    transient: Array  # (channels, slots): amplitudes, like those of the impulse response
    feedthrough: Array  # (channels,)
    offset: Array


def offset(estimate: Estimate, terms: Terms) -> Array:
    """Shape (..., channels, 1)."""
    return (estimate.scale[..., None] * terms.offset)[..., None]


def impulse_response(estimate: Estimate, terms: Terms, steps: int) -> Array:
    """Shape (..., channels, steps)."""
    xp, lags = namespace(estimate.scale), np.arange(float(steps))
    amplitudes = estimate.state_space.amplitudes
    modal = outputs(estimate, amplitudes, xp.asarray(lags + terms.source.delay), consecutive=True)
    if not terms.source.feedthrough:
        return modal
    direct = (estimate.scale[..., None] * terms.feedthrough)[..., None]
    return xp.concatenate([direct, modal], axis=-1)[..., :steps]


def simulate(estimate: Estimate, terms: Terms, values: Array) -> Array:
    """The output for an input of shape (..., channels or 1, m)."""
    response = impulse_response(estimate, terms, values.shape[-1])
    return convolve(response, values) + offset(estimate, terms)


def frequency_response(estimate: Estimate, terms: Terms, frequency: Array) -> Array:
    """Shape (..., channels, count).

    With w = exp(-2πi·f), forward states sum to (I - wA)⁻¹b. Backward ones run with the inverse
    of their matrix, from the state b₀ at the first lag, and sum to (A - wI)⁻¹A·b₀.
    """
    system = estimate.state_space
    xp, form = namespace(system.matrix), triangular_form(system)
    cycles = frequency if estimate.dt is None else frequency * estimate.dt[..., None]
    delay = xp.exp(-2j * np.pi * cycles)[..., None, :]
    start = _states(system, system.first[..., None])
    backward = system.backward[..., None]
    start = xp.where(backward, system.matrix @ start, start).astype(complex)
    source = form.unitary.mT.conj() @ start
    lead, trail = xp.where(backward, -delay, 1), xp.where(backward, -1, delay)
    pivots = lead - trail * form.poles[..., None]
    sums = substitute(_next_sums, (source / pivots).mT, (trail / pivots).mT, form.rest).mT
    modal = system.amplitudes.astype(complex) @ form.unitary @ sums * delay**terms.source.delay
    return estimate.scale[..., None, None] * (modal + terms.feedthrough[..., None])


def modes(
    estimate: Estimate, terms: Terms, dt: Array | None, errors: bool, has_channels: bool
) -> Modes:
    """The modes of the impulse response, or their standard errors."""
    # The table judges whether modes cancel against their sum.
    lags = namespace(estimate.scale).arange(estimate.observed.shape[-1], dtype=float)
    total = outputs(estimate, estimate.state_space.amplitudes, lags, True, region="inside")
    if errors:
        table = covariance.mode_errors(estimate, total, dt, _observer(estimate, terms))
    else:
        table = decomposition.modes(estimate, total, dt)
    if has_channels:
        return table
    amplitude, phase = table.amplitude[..., 0, :], table.phase[..., 0, :]
    return dataclasses.replace(table, amplitude=amplitude, phase=phase)


def _observer(estimate: Estimate, terms: Terms) -> covariance.Observe:
    """From the Jacobian of the impulse response to that of the output, with its further terms."""
    xp, source = namespace(estimate.scale), terms.source
    slots, lags = terms.transient.shape[-1], np.arange(float(source.values.shape[-1]))

    def observe(columns: Array) -> Array:
        columns = _within(columns, tangent_system(estimate), lags)
        linear, on_poles = xp.split(convolve(columns, source.values[..., None, :]), 2, axis=-2)
        if source.transient:
            system = estimate.state_space._replace(amplitudes=terms.transient)
            free = tangent_system(estimate._replace(state_space=system))
            columns = _states(free, xp.asarray(lags + source.delay)[None], consecutive=True)
            linear = xp.concatenate([linear, columns[..., :slots, :]], axis=-2)
            on_poles = on_poles + columns[..., slots:, :]
        return xp.concatenate([linear, source.plain_columns(), on_poles], axis=-2)

    return observe


def _next_sums(sums: Array, start: Array, factor: Array, rest: Array) -> Array:
    return start + factor * (sums @ rest.mT)


def _states(system: StateSpace, steps: Array, consecutive: bool = False) -> Array:
    """The states at the lags that the fit used, and zero at others."""
    options = {"generator": False, "consecutive": consecutive}
    return map_states(lambda states, _: states, system, steps, region="inside", **options)


def _within(columns: Array, system: StateSpace, lags: Array) -> Array:
    used = (lags >= system.first[..., None]) & (lags <= system.last[..., None])
    return namespace(columns).where(used[..., None, :], columns, 0)
