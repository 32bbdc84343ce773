"""`plot`: a result at a glance."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxslra.backend.namespace import evaluate_on_host
from jaxslra.inputs.calendar import future
from jaxslra.inputs.result_arguments import as_fitted_data, as_time_step
from jaxslra.model.estimate import Estimate
from jaxslra.model.poles import UNUSED
from jaxslra.model.status import Status
from jaxslra.results import noise, panels
from jaxslra.results.evaluation import is_uneven, lacks_grid, signal_steps
from jaxslra.results.fit import Fit
from jaxslra.results.response import Response
from jaxslra.results.result import Result
from jaxslra.results.selection import RankSelection

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The share of a distribution that lies below the upper edge of a 95% band.
QUANTILE = 0.975
# A mode is stable if the rank below, or the one below that, has one this close in frequency and in
# damping, as shares of its own. These are the usual criteria of modal testing.
STABLE_FREQUENCY, STABLE_DAMPING = 0.01, 0.05
# More curves than this get no legend.
MOST_LABELS = 6


def plot(
    fit: Result | RankSelection,
    x: ArrayLike,
    dt: float | None = None,
    *,
    forecast: int | None = None,
) -> Figure:
    """Draw a result with its data. It needs matplotlib and SciPy, which the `plot` extra installs.

    Each fit shows the data, the signal with its 95% band, and the residual, which is weighted
    under weights. The band takes Student's t unless the noise level is known. Counts have a log
    scale. Then follow:

    - for a `Fit`: the poles, and the unwindowed amplitude spectra;
    - for a `Response`: the gain and the phase of the frequency response;
    - for a `ModelFit`: nothing.

    A `RankSelection` shows its scores, and the stabilisation diagram: each rank's frequencies over
    the data's spectrum. A mode is marked stable if one of the two ranks below has it within 1% in
    frequency and 5% in damping.

    Args:
        fit: The result for one series, or for one set of channels.
        x: The data that was fitted. If its index holds dates, they are the time axis.
        dt: The time between samples, in place of the fit's own step.
        forecast: How many samples of a `Fit` to forecast; by default a fifth of the length, or
            none if the samples are uneven.

    Returns:
        A matplotlib `Figure`, whose `axes` are in the order above.

    Examples:
        >>> x = np.cos(0.3 * np.arange(200))
        >>> len(jaxslra.plot(jaxslra.fit(x, 2), x).axes)
        4
    """
    try:
        import matplotlib.pyplot as plt
        import scipy  # noqa: F401
    except ImportError as error:
        raise ImportError(
            f"`plot` needs {error.name}. Install jaxslra with its `plot` extra: in a checkout, run "
            '`pip install ".[plot]"`.'
        ) from None
    result = fit.fit if isinstance(fit, RankSelection) else fit
    if not isinstance(result, Result):
        remedy = "Pass result.fit." if hasattr(fit, "fit") else "Call plot(fit, x)."
        raise TypeError(
            f"`fit` must be a Fit or another result, not {type(fit).__name__}. {remedy}"
        )
    if result.status.ndim:
        raise ValueError(
            f"`fit` is a batch of shape {result.status.shape}. Plot one series: plot(fit[0], x[0])."
        )
    data, step = as_fitted_data(x, result.signal.shape), as_time_step(dt)
    if forecast is None:
        continues = isinstance(fit, Fit) and not lacks_grid(fit._estimate)
        forecast = result._samples // 5 if continues else 0
    forecast = result._as_forecast(forecast)

    figure = plt.figure(figsize=(11, 7 if isinstance(fit, Fit) else 5.5), layout="constrained")
    if isinstance(fit, RankSelection):
        _draw_selection(figure, fit, data, step)
    elif isinstance(fit, Fit):
        grid = figure.add_gridspec(3, 2, width_ratios=[2.3, 1], height_ratios=[2.2, 0.9, 2.4])
        series, residual, plane, spectra = (
            figure.add_subplot(place) for place in (grid[0, :], grid[1, :], grid[2, 1], grid[2, 0])
        )
        _draw_fit(series, residual, fit, x, step, forecast)
        _draw_modes(plane, spectra, fit, data, step)
    else:
        widths = [1.7, 1] if isinstance(fit, Response) else [1]
        grid = figure.add_gridspec(2, len(widths), width_ratios=widths, height_ratios=[2, 1])
        _draw_fit(figure.add_subplot(grid[0, 0]), figure.add_subplot(grid[1, 0]), fit, x, step, 0)
        if isinstance(fit, Response):
            _draw_bode(figure.add_subplot(grid[0, 1]), figure.add_subplot(grid[1, 1]), fit, step)
    return figure


def _draw_fit(top: Axes, bottom: Axes, fit: Result, x: Any, dt: Any, forecast: int) -> None:
    from scipy.special import stdtrit

    estimate, data = jax.device_get(fit._estimate), as_fitted_data(x, fit.signal.shape)
    steps, curve, error = fit._curves(forecast)
    dates, n = future.dates(x, fit._span, forecast), data.shape[-1]
    order = np.argsort(steps, kind="stable")
    t = (fit._shared_times(steps, dt) if dates is None else dates)[order]
    dof = np.inf if estimate.chi_square is not None else max(int(fit.dof), 1)
    rows, band = panels.real_rows(data)[:, order[:n]], stdtrit(dof, QUANTILE) * np.atleast_2d(error)
    names = _row_names(data)
    panels.draw_series(top, t, rows, panels.real_rows(curve)[:, order], band[:, order], names)
    if estimate.of_counts is not None and (rows > 0).any():
        top.set(yscale="log", ylim=(np.min(rows[rows > 0]) / 3, 5 * np.nanmax(rows)))
    residual = panels.real_rows(fit._each(_weighted_residual, run=evaluate_on_host))
    label = "residual" if estimate.weights.values is None else "weighted residual"
    bottom.sharex(top)
    panels.draw_residual(bottom, t[:n], residual[:, order[:n]], label)
    size = fit._size_text.split(" ", 1)[1].capitalize()
    parts = " (real and imaginary parts)" if np.iscomplexobj(data) else ""
    top.set_title(
        f"{size}, cost {float(fit.cost):.6g}, {Status(int(fit.status)).name.lower()}{parts}"
    )
    bottom.set_xlabel("" if dates is not None else "sample" if _is_counted(fit, dt) else "time")


def _row_names(data: np.ndarray) -> list[str]:
    """A name for each of `panels.real_rows`, or one for all if they are many."""
    parts = ["real part", "imaginary part"] if np.iscomplexobj(data) else [""]
    channels = [f"channel {k}" for k in range(len(data))] if data.ndim > 1 else [""]
    names = [", ".join(filter(None, (channel, part))) for part in parts for channel in channels]
    return names if 1 < len(names) <= MOST_LABELS else ["fit"]


def _weighted_residual(estimate: Estimate) -> np.ndarray:
    residual = noise.whitened(estimate, estimate.residual[..., None, :])[..., 0, :]
    residual = np.where(estimate.observed, residual, np.nan)
    if estimate.timing.positions is None:
        return residual
    return np.take_along_axis(
        residual, np.asarray(estimate.timing.positions)[..., None, :], axis=-1
    )


def _draw_modes(plane: Axes, spectra: Axes, fit: Fit, data: np.ndarray, dt: Any) -> None:
    role, modes, poles = jax.device_get((fit._estimate.model.role, fit.modes(1.0), fit.poles))
    panels.draw_poles(plane, poles[role != UNUSED])
    steps, data, signal = _in_order(fit, data)
    panels.draw_spectra(spectra, steps, data, signal, modes.frequency[modes.valid], _step(fit, dt))
    spectra.set_xlabel(_frequency_label(fit, dt))


def _draw_bode(gain: Axes, phase: Axes, response: Response, dt: Any) -> None:
    phase.sharex(gain)
    cycles = np.geomspace(0.5 / response._samples, 0.5, 1000)
    # Just beside each resonance, since an undamped one has no finite gain.
    peaks = 0.9999 * abs(np.angle(jax.device_get(response.poles))) / (2 * np.pi)
    cycles = np.unique(np.r_[cycles, peaks[peaks > cycles[0]]])
    is_complex = np.iscomplexobj(response.signal)
    cycles = np.r_[-cycles[::-1], cycles] if is_complex else cycles
    values = np.asarray(response.frequency_response(cycles / _step(response, None)))
    names = ["output"] * response._has_channels + ["input"] * response._plant.multi_input
    for at in np.ndindex(values.shape[:-1]):
        label = ", ".join(f"{name} {k}" for name, k in zip(names, at, strict=True))
        gain.plot(cycles / _step(response, dt), abs(values[at]), lw=1, label=label)
        phase.plot(cycles / _step(response, dt), np.degrees(np.unwrap(np.angle(values[at]))), lw=1)
    inputs = np.asarray(response._plant.input)
    is_shaded = panels.shade_weak_input(gain, inputs, cycles, _step(response, dt))
    if (names or is_shaded) and len(gain.lines) <= MOST_LABELS:
        gain.legend(frameon=False)
    gain.set(title="Frequency response", ylabel="gain", xscale="linear" if is_complex else "log")
    gain.set_yscale("log" if values.any() else "linear")
    gain.tick_params(labelbottom=False)
    phase.set(xlabel=_frequency_label(response, dt), ylabel="phase, in degrees")


def _draw_selection(figure: Figure, selection: RankSelection, data: np.ndarray, dt: Any) -> None:
    scores, diagram = figure.subplots(1, 2, width_ratios=[1, 2.6], sharey=True)
    fit, chosen, unit = selection.fit, int(selection.rank), _step(selection.fit, dt)
    values, exponents, used = jax.device_get(
        (selection.scores, selection._exponents, selection._used)
    )
    ranks = np.arange(1, len(values) + 1)
    scores.plot(values - values.min(), ranks, "o-", ms=4, lw=1)
    scores.set_xscale("symlog", linthresh=10)
    scores.set(title=f"Scores: rank {chosen} is chosen", xlabel="BIC above the best", ylabel="rank")
    scores.locator_params(axis="y", integer=True)

    used = used & (np.iscomplexobj(data) | (exponents.imag >= 0))
    stable = np.zeros_like(used)
    # A sinusoid takes two of the rank, so a mode may first recur two ranks up.
    for back in (1, 2):
        own, before = exponents[back:, :, None], exponents[:-back, None]
        close = abs(own.imag - before.imag) <= STABLE_FREQUENCY * abs(own.imag)
        close &= abs(own.real - before.real) <= STABLE_DAMPING * abs(own.real)
        stable[back:] |= (close & used[:-back, None]).any(axis=2)
    cycles, rank = exponents.imag / (2 * np.pi), np.broadcast_to(ranks[:, None], used.shape)
    for shown, marker, label in [
        (used & stable, "oC0", "stable"),
        (used & ~stable, "xC3", "new or moved"),
    ]:
        diagram.plot(cycles[shown] / unit, rank[shown], marker, ms=5, label=label)
    for axes in (scores, diagram):
        axes.axhline(chosen, color="C2", lw=6, alpha=0.2)
    steps, data, signal = _in_order(fit, data)
    highest = max(0.5, 1.2 * abs(cycles[used]).max(initial=0))
    frequency, sizes = panels.amplitude_spectra(
        steps, np.where(np.isnan(data), signal, data)[None], highest
    )
    behind = diagram.twinx()
    behind.plot(frequency / unit, sizes[0], color="0.7", lw=0.8)
    behind.set(yscale="log" if sizes.any() else "linear", ylabel="amplitude of the data")
    diagram.set(zorder=1, facecolor="none", title="Stabilisation diagram")
    diagram.set_xlabel(_frequency_label(fit, dt))
    diagram.legend(loc="lower right")


def _in_order(fit: Result, data: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The samples' steps, the data and the signal, sorted by time."""
    steps = signal_steps(jax.device_get(fit._estimate))
    order = np.argsort(steps, kind="stable")
    return steps[order], data[..., order], jax.device_get(fit.signal)[..., order]


def _step(fit: Result, dt: Any) -> float:
    step = fit._estimate.timing.dt if dt is None else dt
    return 1.0 if step is None else float(step)


def _is_counted(fit: Result, dt: Any) -> bool:
    return (
        _step(fit, dt) == 1
        and fit._estimate.timing.start_time is None
        and not is_uneven(fit._estimate)
    )


def _frequency_label(fit: Result, dt: Any) -> str:
    return f"frequency, in cycles per {'sample' if _is_counted(fit, dt) else 'unit of time'}"
