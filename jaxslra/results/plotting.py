"""`plot`: a fit at a glance."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxslra.inputs.calendar import frames
from jaxslra.inputs.result_arguments import as_fitted_data, as_steps, as_time_step
from jaxslra.model.poles import UNUSED
from jaxslra.model.status import Status
from jaxslra.results.evaluation import is_uneven
from jaxslra.results.fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Poles beyond this modulus are drawn at it.
EDGE = 1.45
# Poles that fit into a square of this side get a closer view than the whole circle.
CROWDED = 0.8
# The band is this many standard errors wide on each side, which covers 95%.
BAND = 1.96
# For a spectrum, uneven samples go to a grid this much finer than its shortest period,
FINE_GRID = 32
# which has at most this many points.
LONGEST_GRID = 2**23
# The spectrum of white noise passes this many times its upper quartile in one bin of 4e9.
PEAK = 4.0


def plot(
    fit: Fit, x: ArrayLike, dt: float | None = None, *, forecast: int | None = None
) -> "Figure":
    """Draw the data, fit, 95% band, gaps and forecast; the residual; the poles; and the spectra.

    The spectra are unwindowed amplitudes, and their root mean square over
    channels. For the data's, the fit fills the gaps. Needs matplotlib, which the `plot` extra
    installs.

    Args:
        fit: The fit of one series, or of one set of channels.
        x: The data that was fitted. If its index holds dates, they are the time axis.
        dt: The time between samples, in place of the fit's own step.
        forecast: How many samples to forecast; by default a fifth of the length, or none if
            the samples are uneven.

    Returns:
        A matplotlib `Figure`. Its `axes` are the series, the residual, the poles and the spectra.

    Examples:
        >>> x = np.cos(0.3 * np.arange(200))
        >>> len(jaxslra.plot(jaxslra.fit(x, 2), x).axes)
        4
    """
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError("`plot` needs matplotlib: run `pip install matplotlib`.") from None
    if not isinstance(fit, Fit):
        remedy = "Pass result.fit." if hasattr(fit, "fit") else "Call plot(fit, x)."
        if hasattr(fit, "frequency_response"):
            remedy = "For a response, plot its `signal` or its `frequency_response` yourself."
        raise TypeError(f"`fit` must be a Fit, not {type(fit).__name__}. {remedy}")
    if fit.status.ndim:
        raise ValueError(
            f"`fit` is a batch of shape {fit.status.shape}. Plot one series: plot(fit[0], x[0])."
        )
    data, step = as_fitted_data(x, fit.signal.shape), as_time_step(dt)
    n, uneven = data.shape[-1], is_uneven(fit._estimate)
    if forecast is None:
        forecast = 0 if uneven else fit._samples // 5
    forecast = as_steps(forecast, "forecast", uneven)
    steps, curve, error = fit._curves(forecast)
    dates = frames.dates(x, fit._samples - 1, forecast)
    t = fit._shared_times(steps, step) if dates is None else dates
    own, status, cost, role, modes, poles = jax.device_get(
        (
            fit._estimate.dt if step is None else step,
            fit.status,
            fit.cost,
            fit._estimate.state_space.role,
            fit.modes(1.0),
            fit.poles,
        )
    )
    unit, poles = 1.0 if own is None else float(own), poles[role != UNUSED]

    figure = plt.figure(figsize=(11, 7), layout="constrained")
    grid = figure.add_gridspec(3, 2, width_ratios=[2.3, 1], height_ratios=[2.2, 0.9, 2.4])
    places = grid[0, :], grid[1, :], grid[2, 1], grid[2, 0]
    series, residual, plane, spectra = map(figure.add_subplot, places)
    _draw_series(series, residual, t, _real_rows(data), _real_rows(curve), np.atleast_2d(error))
    _draw_poles(plane, poles)
    _draw_spectra(spectra, steps[:n], data, curve[..., :n], modes.frequency[modes.valid], unit)
    parts = " (real and imaginary parts)" if np.iscomplexobj(data) else ""
    name = Status(int(status)).name.lower()
    series.set_title(f"Rank {len(poles)}, cost {cost:.6g}, {name}{parts}")
    counted = unit == 1 and fit._estimate.start_time is None and not uneven
    residual.set_xlabel("" if dates is not None else "sample" if counted else "time")
    spectra.set_xlabel(f"frequency, in cycles per {'sample' if counted else 'unit of time'}")
    return figure


def _real_rows(values: np.ndarray) -> np.ndarray:
    rows = np.atleast_2d(values)
    if not np.iscomplexobj(rows):
        return rows.astype(float)
    missing = np.tile(np.isnan(rows), (2, 1))
    return np.where(missing, np.nan, np.vstack([rows.real, rows.imag]))


def _draw_series(
    top: "Axes", bottom: "Axes", t: np.ndarray, x: np.ndarray, curve: np.ndarray, error: np.ndarray
) -> None:
    """`t`, `curve` and `error` go on beyond `x` for a forecast."""
    n = x.shape[1]
    dots: dict[str, Any] = {"marker": ".", "ls": "", "ms": 4 if n < 500 else 1.5}
    for k, (data, fitted) in enumerate(zip(x, curve, strict=True)):
        color, hidden = f"C{k % 10}", "_" * bool(k)
        shade: dict[str, Any] = {"color": "0.55"} if len(x) == 1 else {"color": color, "alpha": 0.4}
        top.plot(t[:n], data, **dots, **shade, label=hidden + "data")
        top.plot(t[:n], fitted[:n], color=color, lw=1, label=hidden + "fit")
        if len(t) > n:
            style: dict[str, Any] = {"color": "C1"} if len(x) == 1 else {"color": color, "ls": "--"}
            top.plot(t[n - 1 :], fitted[n - 1 :], lw=1, **style, label=hidden + "forecast")
        with np.errstate(over="ignore", invalid="ignore"):
            edges = fitted + BAND * np.outer([-1, 1], error[k % len(error)])
        top.fill_between(t, *np.clip(edges, -1e300, 1e300), color=color, alpha=0.25, lw=0)
        bottom.plot(t[:n], data - fitted[:n], **dots, **shade)
    _shade_gaps(top, np.asarray(top.convert_xunits(t[:n]), float), np.isnan(x).any(axis=0))
    # A growing mode must not flatten the data.
    seen = x[np.isfinite(x)]
    if seen.size and (high := seen.max()) > (low := seen.min()):
        drawn = np.clip(curve, 2 * low - high, 2 * high - low)
        low, high = min(low, np.nanmin(drawn)), max(high, np.nanmax(drawn))
        top.set_ylim(low - 0.05 * (high - low), high + 0.2 * (high - low))
    top.legend(loc="upper left", ncols=4, frameon=False)
    top.tick_params(labelbottom=False)
    bottom.sharex(top)
    bottom.axhline(0, color="black", lw=0.6)
    bottom.set_ylabel("residual")


def _shade_gaps(axes: "Axes", t: np.ndarray, missing: np.ndarray) -> None:
    if not missing.any():
        return
    middles = (t[1:] + t[:-1]) / 2
    borders = np.r_[2 * t[0] - middles[0], middles, 2 * t[-1] - middles[-1]]
    runs = borders[np.flatnonzero(np.diff(np.r_[False, missing, False])).reshape(-1, 2)]
    spans = [(start, stop - start) for start, stop in runs]
    band = axes.get_xaxis_transform()
    axes.broken_barh(spans, (0, 1), transform=band, color="C3", alpha=0.15, lw=0, label="gaps")


def _draw_poles(axes: "Axes", poles: np.ndarray) -> None:
    far = np.abs(poles) > EDGE
    # A close view includes the circle beside each pole, which tells decay from growth.
    shown = np.r_[poles, np.exp(1j * np.angle(poles))]
    crowded = not far.any() and max(np.ptp(shown.real), np.ptp(shown.imag)) < CROWDED
    angles = np.linspace(-np.pi, np.pi, 361)
    if crowded:
        centre = np.angle(shown.mean())
        reach = 2 * np.abs(np.angle(shown * np.exp(-1j * centre))).max()
        angles = np.sort(np.r_[angles, np.linspace(-reach, reach, 201)]) + centre
    axes.plot(np.cos(angles), np.sin(angles), color="0.55", lw=0.8)
    axes.axhline(0, color="0.85", lw=0.6, zorder=0)
    axes.axvline(0, color="0.85", lw=0.6, zorder=0)
    axes.plot(poles[~far].real, poles[~far].imag, "x", color="C0", ms=7)
    if far.any():
        clipped = EDGE * poles[far] / np.abs(poles[far])
        axes.plot(clipped.real, clipped.imag, "D", color="C3", label=f"modulus above {EDGE}")
        axes.legend(loc="lower center", frameon=False)
    if crowded:
        # Each axis has its own scale, since dampings are far smaller than frequencies.
        least = max(0.01 * np.ptp(shown.imag), 0.01 * np.ptp(shown.real), 1e-4)
        axes.set(xlim=_padded(shown.real, least), ylim=_padded(shown.imag, least))
        axes.ticklabel_format(useOffset=False)
        axes.locator_params(axis="x", nbins=4)
    else:
        limit = max(1.15, 1.05 * min(np.abs(poles).max(), EDGE))
        axes.set(xlim=(-limit, limit), ylim=(-limit, limit), aspect="equal")
    axes.set(title="Poles and the unit circle", xlabel="real part", ylabel="imaginary part")


def _padded(values: np.ndarray, least: float) -> tuple[float, float]:
    margin = max(0.15 * np.ptp(values), least)
    return values.min() - margin, values.max() + margin


def _draw_spectra(
    axes: "Axes", steps: np.ndarray, x: np.ndarray, signal: np.ndarray, modes: np.ndarray, dt: float
) -> None:
    """`modes` holds their frequencies for each step."""
    residual = np.where(np.isfinite(x), x - signal, 0)
    highest = max(0.5, 1.2 * np.abs(modes).max())
    frequency, sizes = _spectra(steps, np.stack([signal + residual, signal, residual]), highest)
    styles = [("data", "0.55", 2.0), ("fit", "C0", 1.0), ("residual", "C3", 0.6)]
    for size, (label, color, width) in zip(sizes, styles, strict=True):
        axes.plot(frequency / dt, size, color=color, lw=width, label=label)
    marks: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "clip_on": False}
    axes.plot(modes / dt, np.ones(len(modes)), "v", color="black", ms=5, label="modes", **marks)
    for mode in modes:
        axes.axvline(mode / dt, color="0.85", lw=0.6, zorder=0)
    # Show the modes, and any peak of the residual, which is a mode that the fit lacks.
    floor = np.quantile(sizes[2], 0.75)
    wanted = np.r_[modes, frequency[sizes[2] > max(PEAK * floor, 0.1 * sizes[2].max())]]
    margin = max(0.5 * np.ptp(wanted), 0.5 * np.abs(wanted).max(), 20 / max(steps[-1], 1))
    lowest = -highest if np.iscomplexobj(x) else 0
    ends = np.clip([wanted.min() - margin, wanted.max() + margin], lowest, highest)
    axes.set_xlim(
        *(ends if np.ptp(ends) < (highest - lowest) / 2 else [lowest, highest]) / np.array(dt)
    )
    if (top := sizes.max()) > 0:
        axes.set(yscale="log", ylim=(max(0.05 * floor, 1e-8 * top), 8 * top))
    axes.legend(loc="upper right", ncols=4, frameon=False)
    axes.set_title("Spectra", pad=8)
    axes.set_ylabel("amplitude")


def _spectra(
    steps: np.ndarray, series: np.ndarray, highest: float
) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies for each step, and the amplitude there of each of `series`, (kinds, ..., n)."""
    on_grid = (steps == np.round(steps)).all()
    fineness = 1 if on_grid else min(FINE_GRID * highest, LONGEST_GRID / (steps[-1] + 1))
    places, length = np.round(steps * fineness).astype(int), int((steps[-1] + 1) * fineness)
    length = max(length, places[-1] + 1)
    frequency = np.fft.fftshift(np.fft.fftfreq(length, 1 / fineness))
    is_complex = np.iscomplexobj(series)
    kept = (abs(frequency) <= highest) & (is_complex | (frequency > 0))
    unit = np.abs(series).max() or 1.0
    power = np.zeros((len(series), kept.sum()))
    channels = series.reshape(len(series), -1, len(steps)).swapaxes(0, 1)
    for channel in channels:
        spread = np.zeros((length, len(series)), complex)
        # Where samples are uneven, the offset of real data would leak into every frequency.
        offset = 0 if is_complex else channel.mean(-1, keepdims=True)
        np.add.at(spread, places, (channel - offset).T / unit)
        power += abs(np.fft.fftshift(np.fft.fft(spread.T), axes=-1)[:, kept]) ** 2
    return frequency[kept], (1 if is_complex else 2) * unit * np.sqrt(power / len(channels)) / len(
        steps
    )
