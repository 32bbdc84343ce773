"""Printed errors and warnings, pandas tables and plots."""

import subprocess
import sys

import jax
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from dense_weights import ar_covariance
from series import CLEAN, GAPS, N, T, noise, noisy
from state_spaces import modal_fit

import jaxslra
from jaxslra.results.printing import with_error

matplotlib.use("Agg")
close = np.testing.assert_allclose


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1.23456, 0.0123, "1.235 ± 0.012"),
        (-0.00001, 0.0996, "0.00 ± 0.10"),
        (12345.6, 234.0, "12350 ± 230"),
        (-8.2757e-5, 3.98e-7, "(-8.276 ± 0.040)e-05"),
        (5e-116, 3e-114, "(0.1 ± 3.0)e-114"),
        (0.25, 0.0, "0.25"),
    ],
)
def test_digits_follow_the_error(value, error, text):
    assert with_error(value, error) == text


def test_a_printed_fit_has_errors_in_its_unit():
    fit = modal_fit([-0.01 + 0.4j], [1], T, dt=np.float64(0.01))
    modes, errors, text = fit.modes(), fit.mode_errors(), str(fit)
    assert f"{40 / (2 * np.pi):.3f} ± {errors.frequency[0]:.3f}" in text and "dt = 0.01" in text
    assert f"{modes.quality[0]:.1f} ± {errors.quality[0]:.1f}" in text
    assert "±" in fit._repr_html_() and "Warning" not in text


@pytest.mark.parametrize(
    ("rate", "size_at_end", "words"),
    [
        (1.5 + 2j, 0.2, "only in the last few samples"),
        (0.02 + 2j, 0.3, "grows faster than the rest"),
        (0.02 + 2j, 0.01, None),
        (-0.02 + 2j, 0.3, None),
    ],
)
def test_a_mode_that_will_spoil_a_forecast_is_named(rate, size_at_end, words):
    text = str(modal_fit([0, rate], [1, size_at_end * np.exp(-rate * N)], T))
    assert (words in text and "mode 1" in text and "stable=True" in text) if words else True
    assert ("Warning" in text) == bool(words)


def test_growth_of_the_whole_signal_is_no_fault():
    assert "Warning" not in str(modal_fit([0.03, 0.03 + 0.5j], [1, 0.3], T))


def test_bad_forecasts_of_a_growing_season_come_with_a_warning():
    t = np.arange(N + 24)
    truth = (100 + 1.2 * t + 0.008 * t**2) * (1 + 0.2 * np.sin(np.pi * t / 6))
    fits = jaxslra.fit(truth[:N] + 5 * noise((40, N)), 7)
    miss = abs(np.asarray(fits.forecast(24)) / truth[N:] - 1).max(axis=1)
    warned = np.array(["forecast." in str(fit) or "forecast within" in str(fit) for fit in fits])
    assert (miss > 0.2).sum() >= 5 and warned[miss > 0.2].mean() >= 0.9
    assert (miss < 0.05).sum() >= 5 and warned[miss < 0.05].mean() <= 0.1
    assert f"Warning: {warned.sum()} series, such as fit[{warned.argmax()}]" in str(fits)


def test_a_correlated_residual_is_reported_unless_the_weights_model_it():
    errors = 0.1 * noise((100, N))
    coloured = CLEAN + errors @ np.linalg.cholesky(ar_covariance([0.8], N)).T
    assert sum("correlated" in str(fit) for fit in jaxslra.fit(CLEAN + errors, 4)) <= 1
    text = str(jaxslra.fit(coloured[0], 4))
    assert "residual is correlated" in text and "Warning" not in text
    assert "correlated" not in str(jaxslra.fit(coloured[0], 4, weights=jaxslra.ar_weights([0.8])))
    # The rounding errors of an exact fit are smooth, but are no noise.
    assert "Warning" not in str(jaxslra.fit(CLEAN, 4))


INDEXES = {
    "range": pd.RangeIndex(10, 10 + 3 * (N + 4), 3, name="k"),
    "floats": pd.Index(0.25 * np.arange(N + 4)),
    "months": pd.date_range("2001-01-31", periods=N + 4, freq="ME", name="date"),
    "mid-month": pd.date_range("2001-01-01", periods=N + 4, freq="MS") + pd.Timedelta(days=14),
    "last workdays": pd.date_range("2001-01-01", periods=N + 4, freq="BME"),
    "workdays": pd.bdate_range("2021-01-04", periods=N + 4),
    "summer time": pd.date_range(end="2021-03-30", periods=N + 4, tz="Europe/Paris"),
    "hours": pd.date_range(end="2021-10-31 04:00", periods=N + 4, freq="h", tz="Europe/Paris"),
    "periods": pd.period_range("1990Q1", periods=N + 4, freq="Q"),
    "durations": pd.timedelta_range(0, periods=N + 4, freq="20ms"),
    "dates": pd.Index(pd.date_range("2021-01-01", periods=N + 4).date),
}


@pytest.mark.quick
@pytest.mark.parametrize("kind", INDEXES)
def test_a_table_continues_the_index(kind):
    x, whole = noisy(gaps=GAPS), INDEXES[kind]
    fit = jaxslra.fit(x, 4)
    # Without their `freq`, workdays have gaps.
    for index in [whole[:N], pd.Index(list(whole[:N]), name=whole.name)][
        : 1 if kind == "workdays" else 2
    ]:
        frame = fit.to_frame(pd.Series(x, index), forecast=4)
        assert list(frame.index) == list(whole) and frame.index.name == whole.name
    assert fit.to_frame(pd.Series(x, whole[:N]), 4).index.dtype == whole.dtype
    assert list(frame) == ["observed", "signal", "error", "residual"]
    close(frame.signal, np.r_[fit.signal, fit.forecast(4)])
    close(frame.error, fit.predict_errors(np.arange(N + 4)))
    close(frame.residual, np.r_[x - fit.signal, [np.nan] * 4])


def test_tables_of_channels_and_batches():
    fit = modal_fit([-0.03, 0.4j], [[2, 1], [3, 4]], T, dt=np.float64(0.5))
    x = pd.DataFrame(np.asarray(fit.signal) + 1, ["north", "south"], INDEXES["months"][:N])
    frame = fit.to_frame(x, 4)
    assert frame.index.equals(INDEXES["months"]) and list(frame["error"]) == ["north", "south"]
    close(frame["residual"][:N], 1)
    close(fit.to_frame(x.to_numpy(), 1).index, np.arange(N + 1) / 2)
    table = jax.tree.map(lambda leaf: np.stack([[leaf] * 3] * 2), fit).modes().to_frame()
    assert table.index.names == ["series_0", "series_1", "channel", "mode"] and len(table) == 24
    close(table.loc[(1, 2, 1), ["damping", "amplitude"]], [[0.06, 3], [0, 4]], atol=1e-12)
    with pytest.raises(ValueError, match="cannot be continued"):
        fit.to_frame(x.set_axis([f"s{k}" for k in T], axis=1), 1)
    with pytest.raises(ValueError, match="data that was fitted"):
        fit.to_frame(x.T)


def test_pandas_is_not_imported():
    code = "import sys, jaxslra; assert not {'pandas', 'matplotlib'} & {*sys.modules}"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_plot_has_dates_a_band_and_spectra():
    x = pd.Series(noisy(), INDEXES["months"][:N])
    fit = jaxslra.fit(x.to_numpy(), 4)
    series, _, _, spectra = jaxslra.plot(fit, x, dt=1 / 12, forecast=4).axes
    assert series.lines[2].get_xdata()[-1] == INDEXES["months"][-1]
    band = series.collections[0].get_paths()[0].vertices[:, 1]
    t = np.arange(N + 4)
    close(
        band.max(), np.max(fit.predict(t) + scipy.stats.t.ppf(0.975, N - 8) * fit.predict_errors(t))
    )
    for line, values in zip(
        spectra.lines, (x, fit.signal, x - np.asarray(fit.signal)), strict=False
    ):
        close(line.get_xdata(), np.arange(1, N // 2) * 12 / N)
        close(line.get_ydata(), abs(np.fft.rfft(values))[1:-1] * 2 / N, atol=1e-13)
    close(spectra.lines[3].get_xdata(), fit.modes(1 / 12).frequency[:2])
    plt.close("all")


def test_plot_of_crowded_poles_and_of_uneven_times():
    t = np.r_[0, np.cumsum(np.random.default_rng(0).uniform(0.2, 1.8, 999))]
    slow = modal_fit([-1e-4, -1e-3 + 0.05j], [3, 1], np.arange(1000))
    low, high = jaxslra.plot(slow, slow.signal).axes[2].get_xlim()
    assert 0.99 < low < slow.poles.real.min() and 1 < high < 1.01
    fast = modal_fit([4j], [2], t, uneven=True)
    series, _, _, spectra = jaxslra.plot(fast, fast.signal).axes
    close(series.lines[0].get_xdata(), t)
    frequency, size = spectra.lines[0].get_data()
    assert abs(frequency[size.argmax()] - 2 / np.pi) < 1e-3 and 1.2 < size.max() < 2.1
    plt.close("all")
