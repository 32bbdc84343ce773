"""What a printed fit says beyond its numbers: its unit of time, and warnings with their remedies.

Only known values are printed, so everything here is NumPy.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxslra.backend.arrays import Array
from jaxslra.backend.linalg import abs2
from jaxslra.model.poles import FREE
from jaxslra.model.state_space import Estimate
from jaxslra.results import covariance, decomposition
from jaxslra.results.evaluation import is_uneven, outputs
from jaxslra.results.modes import Modes
from jaxslra.results.triangular import partial_fractions

# A larger batch, in samples, would take over a second to examine, and prints only its statuses.
MOST_EXAMINED = 2_000_000
# A residual below this share of the signal, for each sample, is the rounding of the poles.
ROUNDING = 1e-13
# A mode whose energy lies mostly in this many last samples describes no more than those.
LAST_SAMPLES = 5
# A forecast is examined this far ahead, as a share of the data's length.
HORIZON = 1 / 3
# A mode takes over if it gains this share of the other modes' size, by growing faster than they.
# On simulated seasonal series, this finds the forecasts that are 20% off and passes the good ones.
TAKEOVER = 0.15
# White noise passes this many standard errors of the correlation in one fit of 2000.
SIGNIFICANT = 3.5
# A weaker correlation changes the errors by less than a quarter.
WEAK_CORRELATION = 0.2
# Points in a stretch that never fall in step with a season.
_PROBES = np.sort(np.arange(64) * (np.sqrt(5) - 1) / 2 % 1)

_GROWTH_REMEDY = "Pass stable=True, fix the trend's poles with `fixed_poles`, or lower `rank`."
_CORRELATION_REMEDY = (
    "Raise `rank` if a mode is missing, or model the noise with `fit_ar` or `ar_weights`."
)


class Findings(NamedTuple):
    """What `examine` found. The last three have an entry for each row of the modes."""

    exact: np.ndarray  # whether the residual is only rounding
    correlation: np.ndarray  # of the residual, or zero if it is too weak to matter
    horizon: np.ndarray  # in steps
    short_lived: np.ndarray
    takes_over: np.ndarray
    held: np.ndarray  # (..., rank, 2): a free pole's damping and frequency


def examine(estimate: Estimate, signal: Array) -> Findings:
    """Look for what makes a fit's errors or its forecast mislead."""
    system = estimate.state_space
    order, valid = decomposition.mode_order(estimate)
    exact = _is_exact(estimate, signal)
    horizon = np.ceil(HORIZON * (system.last - system.first + 1))
    short_lived, takes_over = _growth(estimate, signal, horizon)
    held = system.held & (system.role == FREE)[..., None]
    return Findings(
        exact=exact,
        correlation=np.where(exact, 0, _correlation(estimate)),
        horizon=horizon,
        short_lived=short_lived & valid,
        takes_over=takes_over & ~short_lived & valid,
        held=np.take_along_axis(held, order[..., None], axis=-2),
    )


def warnings(findings: Findings, modes: Modes) -> list[str]:
    """The warnings for one series."""
    lines = []
    for row in np.flatnonzero(findings.short_lived | findings.takes_over):
        fault = (
            "lives only in the last few samples, and will blow up a forecast"
            if findings.short_lived[row]
            else f"grows faster than the rest, and will distort a forecast within "
            f"{findings.horizon:.0f} steps"
        )
        name = f"mode {row} (frequency {modes.frequency[row]:.3g})"
        lines.append(f"Warning: {name} {fault}.")
    lines[-1:] = [f"{line} {_GROWTH_REMEDY}" for line in lines[-1:]]
    if findings.correlation:
        lines.append(
            f"Warning: the residual is correlated ({findings.correlation:.2f} between nearby "
            f"samples), so the errors can be far too small. {_CORRELATION_REMEDY}"
        )
    return lines


def batch_warnings(findings: Findings, fitted: np.ndarray) -> list[str]:
    """The warnings for a batch, about the series that were `fitted`."""
    growing = (findings.short_lived | findings.takes_over).any(-1)
    found = {
        f"a growing mode that will distort a forecast. {_GROWTH_REMEDY}": growing,
        f"a correlated residual, so the errors can be far too small. {_CORRELATION_REMEDY}": (
            findings.correlation != 0
        ),
    }
    return [
        f"Warning: {len(places)} series, such as fit[{', '.join(map(str, places[0]))}], with {text}"
        for text, flags in found.items()
        if len(places := np.argwhere(flags & fitted))
    ]


def unit_of_time(estimate: Estimate, step_text: str | None) -> str:
    """What the rates of one series refer to."""
    if estimate.start_time is not None:
        return "unit of `times`"
    if step_text is not None:
        return f"step of {step_text}"
    if estimate.dt is not None:
        return f"unit of time, with dt = {jax.device_get(estimate.dt):.6g}"
    return "median step" if is_uneven(estimate) else "sample"


def _is_exact(estimate: Estimate, signal: Array) -> Array:
    n = estimate.observed.shape[-1]
    series = decomposition.with_channels(estimate, signal) / estimate.scale[..., None, None]
    if series.shape[-1] != n:
        rows = estimate.state_space.amplitudes / estimate.scale[..., None, None]
        series = outputs(estimate, rows, np.arange(float(n)), consecutive=True)
    energy = covariance.weighted_energy(estimate, np.where(estimate.observed, series, 0))
    return estimate.cost <= (ROUNDING * max(n / 100, 10)) ** 2 * energy


def _correlation(estimate: Estimate) -> Array:
    correlation = estimate.correlation
    if correlation is None:
        return np.zeros(estimate.scale.shape)
    samples, parameters = covariance.counts(estimate)
    # Each fitted parameter takes out a little of the noise, which correlates what is left.
    chance = SIGNIFICANT / np.sqrt(samples) + parameters / samples
    matters = abs(correlation) > np.maximum(chance, WEAK_CORRELATION)
    is_complex = np.iscomplexobj(estimate.state_space.matrix)
    return np.where(matters, abs(correlation) if is_complex else correlation.real, 0)


def _growth(estimate: Estimate, signal: Array, horizon: np.ndarray) -> tuple[Array, Array]:
    """Which rows live only in the last samples, and which take over a forecast."""
    system = estimate.state_space
    first, last = system.first[..., None], system.last[..., None]
    order, _ = decomposition.mode_order(estimate)
    own = decomposition.state_modes(estimate, partial_fractions(system))
    growth = np.take_along_axis(own.rate.real, order, axis=-1)
    if not (growth * (last - first) > 1).any():
        return np.zeros(order.shape, bool), np.zeros(order.shape, bool)
    separated, _ = decomposition.separate(estimate, signal, join_trend=False)
    apart = estimate._replace(state_space=separated, scale=estimate.scale**0)

    def energies(steps: Array) -> Array:
        parts = outputs(apart, separated.amplitudes, np.round(steps))
        return abs2(parts).mean(-1).reshape(system.amplitudes.shape).sum(-2)

    past = energies(last - (last - first) * _PROBES)
    final = energies(last - np.minimum(np.arange(LAST_SAMPLES), last - first))
    # A faster mode may overflow and spoil the others, but is reported anyway.
    reach = np.minimum(horizon[..., None], 100 / np.maximum(growth.max(-1, keepdims=True), 1e-9))
    future = energies(last + 1 + reach * (1 + _PROBES) / 2)
    others = 1 - np.eye(order.shape[-1])
    gain = np.sqrt(future / (future @ others)) - np.sqrt(past / (past @ others))
    present = final > ROUNDING**2 * past.sum(-1, keepdims=True)
    # A mode that already is most of the signal grows because the data does.
    minor = past < past @ others
    brief = (growth * LAST_SAMPLES > 1) & (minor | (last - first > 10 * LAST_SAMPLES))
    grows = (growth * (last - first) > 1) & present
    return grows & brief, grows & minor & (gain > TAKEOVER)
