"""Times are fitted as they are given, and the search is not misled by them or by outliers."""

import datetime

import cftime
import jax
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hard_minima import FAMILIES, cost_ratio

import jaxslra

pytestmark = pytest.mark.slow

matplotlib.use("Agg")
RNG = np.random.default_rng(0)
NOISE = RNG.standard_normal(200)
KEPT = np.flatnonzero(RNG.random(110) < 0.9)


def test_whole_numbers_are_not_taken_for_a_rounded_grid():
    t = np.cumsum([0] + [3, 4] * 50)
    x = np.cos(2 * np.pi * 0.3 / 3.5 * t)
    assert jaxslra.fit(x, 2, times=t).cost < 1e-20
    assert "even grid with rounding" in repr(jaxslra.fit(pd.Series(x, t), 2, dt=3.5))
    assert "rounding" not in repr(jaxslra.fit(pd.Series(x), 2))


def test_rounded_times_keep_their_forecast_and_what_needs_a_grid():
    t = np.round(np.arange(200) / 30, 2)
    fit = jaxslra.fit(np.cos(9 * t), 2, times=t)
    assert fit.cost < 1e-20
    np.testing.assert_allclose(fit.forecast(3), np.cos(0.3 * np.arange(200, 203)), atol=1e-3)
    np.testing.assert_allclose(fit.glrr / fit.glrr[0], [1, -2 * np.cos(0.3), 1], atol=1e-5)
    assert "with rounding" in repr(jaxslra.fit_response(np.cos(9 * t), NOISE, 1, times=t))


def test_large_integers_keep_their_digits():
    steps = np.delete(np.arange(200), 77)
    t = 1_700_000_000_000_000_123 + 1000 * steps
    fit = jaxslra.fit(np.cos(0.3 * steps), 2, times=t)
    assert 2e3 * np.pi * fit.modes().frequency[0] == pytest.approx(0.3, rel=1e-12)
    assert fit.predict(t[3] + 500) == pytest.approx(np.cos(0.3 * 3.5), rel=1e-10)
    np.testing.assert_array_equal(fit.to_frame(np.cos(0.3 * steps)).index, t)


INDEXES = {
    "cftime days": lambda: cftime.num2date(KEPT, "days since 2001-01-01", "360_day"),
    "cftime months": lambda: [cftime.DatetimeNoLeap(2001 + k // 12, 1 + k % 12, 15) for k in KEPT],
    "categorical": lambda: pd.CategoricalIndex(KEPT),
    "interval": lambda: pd.interval_range(0, 110)[KEPT],
    "time of day": lambda: [datetime.time(8 + k // 60, k % 60) for k in KEPT],
    "time as text": lambda: [f"{8 + k // 60:02}:{k % 60:02}" for k in KEPT],
}


@pytest.mark.parametrize("name", INDEXES)
def test_an_ordered_index_is_read_as_time(name):
    fit = jaxslra.fit(pd.Series(np.cos(2 * np.pi * 0.07 * KEPT), INDEXES[name]()), 2)
    assert fit.modes().frequency[0] == pytest.approx(0.07, rel=1e-10)


@pytest.mark.parametrize("first", ["2024-02-01", "2023-12-15 02:30", "2024-07-10 02:30"])
def test_a_daily_index_is_continued_across_summer_time(first):
    index = pd.date_range(first, periods=100, freq="D", tz="Europe/Berlin")
    x = pd.Series(np.cos(0.3 * np.arange(100)), index)
    fit = jaxslra.fit(x, 2)
    days = fit.to_frame(x, forecast=20).index.tz_localize(None).normalize()
    assert days.equals(pd.date_range(first, periods=120, normalize=True))
    assert jaxslra.plot(fit, x)
    plt.close("all")


@pytest.mark.parametrize(
    "times", [np.repeat(np.sqrt(np.arange(100)), 2), np.arange(0, 400, 2) / 40]
)
def test_times_may_repeat_and_come_in_any_order(times):
    order, weights = np.random.default_rng(1).permutation(200), 1 + times
    x = np.exp(-0.1 * times) * np.cos(3 * times) + 0.05 * NOISE
    fit = jaxslra.fit(x[order], 2, times=times[order], weights=weights[order])
    modes = fit.modes()
    z = np.exp((2j * np.pi * modes.frequency[0] - modes.damping[0]) * times)
    roots = np.sqrt(weights)
    columns = np.array([z.real, z.imag]).T
    expected = columns @ np.linalg.lstsq(roots[:, None] * columns, roots * x)[0]
    assert fit.converged and 2 * np.pi * modes.frequency[0] == pytest.approx(3, abs=0.02)
    np.testing.assert_allclose(fit.signal, expected[order], atol=1e-9)
    np.testing.assert_allclose(fit.components().sum(axis=0), fit.signal, atol=1e-9)
    assert (np.diff(jaxslra.plot(fit, x[order]).axes[0].lines[1].get_xdata()) >= 0).all()
    plt.close("all")


def test_traced_times_flag_a_negative_pole_that_they_cannot_express():
    t = np.arange(100.0)
    fit = jax.jit(lambda t: jaxslra.fit(1 + (-0.9) ** np.arange(100)[::-1], 2, times=t))(t[::-1])
    assert fit.cost > 1 and fit.diagnostics().correlated
    np.testing.assert_allclose(fit.signal, fit.predict(t[::-1]), atol=1e-9)


def test_the_range_that_was_searched_is_stated():
    t = np.sort(np.random.default_rng(0).uniform(0, 3000, 60))
    text = repr(jaxslra.fit(np.cos(2 * np.pi * 1.5582 * t), 2, times=t))
    assert "Frequencies up to 0." in text and "For higher ones" in text
    assert "Warning" not in repr(jaxslra.fit(np.cos(0.03 * t), 2, times=t))


@pytest.mark.parametrize("name", FAMILIES)
def test_as_low_as_scipy_from_the_true_values(name):
    ratios = np.array([cost_ratio(FAMILIES[name](np.random.default_rng(k))) for k in range(12)])
    assert (ratios < 1 + 1e-6).all(), ratios


def test_an_offset_does_not_turn_the_robustness_off():
    k = np.arange(200)
    clean = np.cos(0.3 * k)
    x = clean + 0.05 * NOISE + 3 * (k % 19 == 4)
    near, far = (jaxslra.fit(x + c, 3, fixed_poles=[1], loss="cauchy").signal - c for c in (0, 1e9))
    np.testing.assert_allclose(far, near, atol=2e-3)


@pytest.mark.quick
def test_too_many_channels_are_refused_at_once():
    x = np.broadcast_to(np.float32(1), (600, 50_000))
    with pytest.raises(ValueError, match="600 channels of 50,000 samples"):
        jaxslra.fit_multichannel(x, 2, times=np.sqrt(np.arange(50_000)))


def test_a_relaxation_over_31_decades(reference):
    table = reference("relaxation")
    options = {"fixed_poles": [1], "bounds": jaxslra.Bounds(frequency=(0, 0), damping=(0, None))}
    fit = jaxslra.fit(table["y"], 9, times=table["t"], **options)
    assert fit.converged and fit.cost <= 199_611
    modes, elapsed = fit.modes(), table["t"] - table["t"][0]
    columns = np.exp(-np.outer(elapsed, modes.damping))
    np.testing.assert_allclose(fit.predict(table["t"]), columns @ modes.coefficient.real, rtol=1e-9)
    slopes = (columns * elapsed[:, None] * np.asarray(modes.damping * modes.amplitude))[:, 1:]
    jacobian = np.hstack([slopes, columns])
    relative = fit.noise_sd * np.sqrt(np.diag(np.linalg.inv(jacobian.T @ jacobian)))[:8]
    # The residual is correlated, so only a given noise level has the classical errors.
    told = jaxslra.fit(table["y"], 9, times=table["t"], noise_sd=fit.noise_sd, **options)
    np.testing.assert_allclose(
        told.mode_errors().damping[1:] / modes.damping[1:], relative, rtol=1e-5
    )


def test_many_channels_share_a_weak_mode():
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, 100, 100))
    x = rng.normal(0, 0.5, (40, 1)) * np.cos(0.9 * t) + rng.standard_normal((40, 100))
    assert 2 * np.pi * jaxslra.fit_multichannel(x, 2, times=t).modes().frequency[
        0
    ] == pytest.approx(0.9, abs=0.01)
