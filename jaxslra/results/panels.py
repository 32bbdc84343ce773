"""The panels of the plots. Each draws known NumPy arrays on matplotlib's axes."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxslra.results.spectrum import gridded_dft

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Poles beyond this modulus are drawn at it.
EDGE = 1.45
# Poles that fit into a square of this side get a closer view than the whole circle.
CROWDED = 0.8
# For a spectrum, uneven samples go to a grid this much finer than its shortest period,
FINE_GRID = 32
# which has at most this many points.
LONGEST_GRID = 2**23
# The spectrum of white noise passes this many times its upper quartile in one bin of 4e9.
PEAK = 4.0
# An input is weak below this share of its highest power.
WEAK_INPUT = 1e-4


def real_rows(values: np.ndarray) -> np.ndarray:
    """A row for each channel, or for each part of a complex one."""
    rows = np.atleast_2d(values)
    if not np.iscomplexobj(rows):
        return rows.astype(float)
    missing = np.tile(np.isnan(rows), (2, 1))
    return np.where(missing, np.nan, np.vstack([rows.real, rows.imag]))


def draw_series(
    top: "Axes", t: np.ndarray, x: np.ndarray, curve: np.ndarray, band: np.ndarray, names: list[str]
) -> None:
    """Rows of data and their fits. `t`, `curve` and `band` go on beyond `x` for a forecast.

    `names` label the fits of the first rows.
    """
    n = x.shape[1]
    for k, (data, fitted) in enumerate(zip(x, curve, strict=True)):
        color, hidden = f"C{k % 10}", "_" * bool(k)
        top.plot(t[:n], data, **_dots(x, k), label=hidden + "data")
        top.plot(t[:n], fitted[:n], color=color, lw=1, label=names[k] if k < len(names) else None)
        if len(t) > n:
            style: dict[str, Any] = {"color": "C1"} if len(x) == 1 else {"color": color, "ls": "--"}
            top.plot(t[n - 1 :], fitted[n - 1 :], lw=1, **style, label=hidden + "forecast")
        with np.errstate(over="ignore", invalid="ignore"):
            edges = fitted + np.outer([-1, 1], band[k % len(band)])
        top.fill_between(t, *np.clip(edges, -1e300, 1e300), color=color, alpha=0.25, lw=0)
    _shade_gaps(top, np.asarray(top.convert_xunits(t[:n]), float), np.isnan(x).any(axis=0))
    # A growing mode must not flatten the data.
    seen = x[np.isfinite(x)]
    if seen.size and (high := seen.max()) > (low := seen.min()):
        drawn = np.clip(curve, 2 * low - high, 2 * high - low)
        low, high = min(low, np.nanmin(drawn)), max(high, np.nanmax(drawn))
        top.set_ylim(low - 0.05 * (high - low), high + 0.2 * (high - low))
    top.legend(loc="upper left", ncols=4, frameon=False)
    top.tick_params(labelbottom=False)


def shade_weak_input(axes: "Axes", inputs: np.ndarray, cycles: np.ndarray, dt: float) -> bool:
    """Shade the frequencies that no input excites, where a gain is a guess. Whether any are."""
    from scipy.signal import welch

    rows = inputs.reshape(-1, inputs.shape[-1])
    rows = rows / (abs(rows).max(axis=1, keepdims=True) + 1e-300)
    grid, power = welch(rows, nperseg=min(rows.shape[1], 256), detrend=False, return_onesided=False)
    is_weak = (power < WEAK_INPUT * power.max(axis=1, keepdims=True)).all(axis=0)
    is_weak = np.interp(cycles, grid, is_weak, period=1) > 0.5
    style: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "color": "0.9", "lw": 0}
    if is_weak.any():
        axes.fill_between(cycles / dt, 0, 1, where=is_weak, label="input below -40 dB", **style)
    return bool(is_weak.any())


def draw_residual(axes: "Axes", t: np.ndarray, residual: np.ndarray, label: str) -> None:
    """Rows of residuals."""
    for k, row in enumerate(residual):
        axes.plot(t, row, **_dots(residual, k))
    axes.axhline(0, color="black", lw=0.6)
    axes.set_ylabel(label)


def _dots(rows: np.ndarray, k: int) -> dict[str, Any]:
    shade = {"color": "0.55"} if len(rows) == 1 else {"color": f"C{k % 10}", "alpha": 0.4}
    return {"marker": ".", "ls": "", "ms": 4 if rows.shape[1] < 500 else 1.5, **shade}


def _shade_gaps(axes: "Axes", t: np.ndarray, missing: np.ndarray) -> None:
    if not missing.any():
        return
    middles = (t[1:] + t[:-1]) / 2
    borders = np.r_[2 * t[0] - middles[0], middles, 2 * t[-1] - middles[-1]]
    runs = borders[np.flatnonzero(np.diff(np.r_[False, missing, False])).reshape(-1, 2)]
    spans = [(start, stop - start) for start, stop in runs]
    band = axes.get_xaxis_transform()
    axes.broken_barh(spans, (0, 1), transform=band, color="C3", alpha=0.15, lw=0, label="gaps")


def draw_poles(axes: "Axes", poles: np.ndarray) -> None:
    """The poles and the unit circle, whole or in a close view."""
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


def draw_spectra(
    axes: "Axes", steps: np.ndarray, x: np.ndarray, signal: np.ndarray, modes: np.ndarray, dt: float
) -> None:
    """`modes` holds their frequencies for each step."""
    residual = np.where(np.isfinite(x), x - signal, 0)
    highest = max(0.5, 1.2 * np.abs(modes).max())
    frequency, sizes = amplitude_spectra(
        steps, np.stack([signal + residual, signal, residual]), highest
    )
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


def amplitude_spectra(
    steps: np.ndarray, series: np.ndarray, highest: float
) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies for each step, and the amplitude there of each of `series`, (kinds, ..., n)."""
    on_grid = (steps == np.round(steps)).all()
    fineness = 1 if on_grid else min(FINE_GRID * highest, LONGEST_GRID / (steps[-1] + 1))
    size = max(int((steps[-1] + 1) * fineness), round(steps[-1] * fineness) + 1)
    is_complex, unit = np.iscomplexobj(series), np.abs(series).max() or 1.0
    frequency = (np.fft.fftfreq if is_complex else np.fft.rfftfreq)(size, 1 / fineness)
    kept = np.argsort(frequency)
    kept = kept[(abs(frequency[kept]) <= highest) & (is_complex | (frequency[kept] > 0))]
    # The last bin of real data has no mirror image, and so another scale.
    kept = kept[is_complex | (2 * kept != size)]
    channels = series.reshape(len(series), -1, len(steps)).swapaxes(0, 1) / unit
    # Where samples are uneven, the offset of real data would leak into every frequency.
    channels = channels if is_complex else channels - channels.mean(-1, keepdims=True)
    power = sum(abs(gridded_dft(own, steps * fineness, size)[:, kept]) ** 2 for own in channels)
    return frequency[kept], (2 - is_complex) * unit * np.sqrt(power / len(channels)) / len(steps)
