"""Labelled data, as it comes from files, gives the clean result or a refusal with its remedy."""

import io

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import jaxslra

pytestmark = pytest.mark.quick

N = 200
K = np.arange(N)
X = np.exp(-0.01 * K) * np.cos(2 * np.pi * 0.07 * K + 1)
DAYS = pd.date_range("2020-01-01", periods=N)
SHUFFLED = np.random.default_rng(0).permutation(N)
CLOCKS = {
    "seconds": 0.01 * K,
    "seconds at 75 Hz, rounded": np.round(K / 75, 2),
    "days": DAYS,
    "days across summer time": DAYS.tz_localize("Europe/London"),
    "months": pd.date_range("2000", periods=N, freq="ME"),
    "dates as integers": DAYS.strftime("%Y%m%d").astype(int),
    "durations": pd.to_timedelta(K, "min"),
}
ROWS = {
    "all": K,
    "newest first": K[::-1],
    "shuffled": SHUFFLED,
    "most dropped": np.sort(np.r_[0, SHUFFLED[SHUFFLED > 0][:70]]),
    "weekdays": K[DAYS.day_of_week < 5],
}


def from_csv(labels, values=X, **options):
    text = pd.DataFrame({"t": labels, "y": values}).to_csv(index=False)
    return pd.read_csv(io.StringIO(text), **{"index_col": "t"} | options)


def assert_is_clean(fit, step=1):
    modes = fit.modes()
    found = [modes.frequency[0] * step, modes.damping[0] * step, modes.amplitude[0], modes.phase[0]]
    np.testing.assert_allclose(found, [0.07, 0.01, 1, 1], rtol=1e-6)


@pytest.mark.parametrize("rows", ROWS)
@pytest.mark.parametrize("clock", CLOCKS)
def test_a_file_gives_the_clean_result(clock, rows):
    x = from_csv(CLOCKS[clock][ROWS[rows]], X[ROWS[rows]]).y
    fit = jaxslra.fit(x, 2, dt=1 / 75)
    assert_is_clean(fit, 1 / 75)
    np.testing.assert_allclose(fit.signal, x, atol=1e-8)


@pytest.mark.parametrize("seed", range(8))
def test_shuffling_dropping_and_the_unit_leave_the_modes(seed):
    rng = np.random.default_rng(seed)
    rows = rng.permutation(np.r_[0, 1 + rng.permutation(N - 1)[: rng.integers(60, N)]])
    unit, origin = 10 ** rng.uniform(-6, 6), rng.uniform(-50, 50)
    x = pd.Series(X[rows], unit * (origin + rows))
    fit = jaxslra.fit(x, 2)
    assert_is_clean(fit, unit)
    np.testing.assert_allclose(fit.predict(x.index), x, atol=1e-7)
    assert_is_clean(jaxslra.fit(x, 2, dt=3), 3)


def test_replicates_and_a_sparse_grid_keep_the_step():
    assert_is_clean(jaxslra.fit(pd.concat([pd.Series(X, DAYS)[:40]] * 3), 2))
    rows = np.r_[0:40, 900:940, 1800:1840]
    fit = jaxslra.fit(pd.Series(np.cos(0.3 * rows), rows), 2, dt=2)
    np.testing.assert_allclose(fit.modes().frequency[0], 0.3 / (4 * np.pi))


def test_numbers_give_the_unit_and_the_origin_and_dates_state_their_step():
    fit = jaxslra.fit(from_csv(1900 + K, 1.02**K).y, 1)
    np.testing.assert_allclose(fit.predict(2100), 1.02**200)
    assert "per unit of the index" in repr(fit)
    assert "per step of 1 day" in repr(jaxslra.fit(pd.Series(X, DAYS), 2))


@pytest.mark.parametrize("rows", [K[::-1], SHUFFLED])
def test_row_numbers_of_a_sorted_table_are_not_times(rows):
    assert_is_clean(jaxslra.fit(from_csv(rows, X[rows], index_col=None).sort_values("t").y, 2))


YEAR_AND_MONTH = pd.MultiIndex.from_arrays([2000 + K // 12, 1 + K % 12])


@pytest.mark.parametrize(
    "index",
    [
        [f"decay {k:03}" for k in K],
        YEAR_AND_MONTH,
        pd.bdate_range("2020", periods=N),
        [DAYS, K * 0],
    ],
)
def test_names_and_full_calendars_keep_the_order_of_the_rows(index):
    assert_is_clean(jaxslra.fit(pd.Series(X, index), 2))


SPELLINGS = ["%m/%d/%Y", "%d.%m.%Y", "%d-%m-%y", "%b %d, %Y", "%d%b%Y", "%Y/%m/%d"]


@pytest.mark.parametrize(
    ("x", "remedy"),
    [
        *[(from_csv(DAYS.strftime(form)).y, r"pd\.to_datetime") for form in SPELLINGS],
        (from_csv([*DAYS.astype(str)[1:], "Total"]).y, "'Total' is not an ISO date"),
        (from_csv(2020 - K).y, r"sort_index\(\).*to_numpy\(\)"),
        (from_csv(SHUFFLED).y, r"sort_index\(\).*to_numpy\(\)"),
        (from_csv(np.where(K == 7, np.nan, K)).y, "no stamp at position 7"),
        (from_csv(pd.date_range("2020", periods=N, freq="h").time).y, "midnight"),
        (pd.Series(X, YEAR_AND_MONTH).drop((2003, 5)), "not one clock"),
        (pd.DataFrame(np.outer(X, np.ones(8)), 0.01 * K), r"x\.T"),
        (pd.DataFrame(np.outer(X, np.ones(300)), DAYS.astype(str)), r"x\.T"),
    ],
)
def test_what_is_not_certain_is_refused(x, remedy):
    for call in (jaxslra.fit, jaxslra.hankel, lambda x, _: fit_decay(x)):
        with pytest.raises(ValueError, match=remedy):
            call(x, 2)


def test_other_labels_are_never_paired_by_position():
    x = pd.Series(X, DAYS)
    table = pd.DataFrame([x, x], ["a", "b"])
    for call in (
        lambda: jaxslra.fit_multichannel([x[:190], x[10:]], 2),
        lambda: jaxslra.fit(x, 2, weights=abs(x)[::-1]),
        lambda: jaxslra.fit_multichannel(table, 2, weights=abs(table)[::-1]),
        lambda: jaxslra.fit_response(x[:190], x[10:], 1),
    ):
        with pytest.raises(ValueError, match="different labels"):
            call()


def fit_decay(x):
    columns = lambda p, t: jnp.exp(-t / p["tau"])[None]  # noqa: E731
    return jaxslra.fit_model(x, columns, {"tau": jaxslra.Parameter(30.0)})


def test_a_model_and_a_response_read_the_index_too():
    for index in (DAYS, 1.0 * K):
        fit = fit_decay(pd.Series(np.exp(-K / 40), index).iloc[SHUFFLED[SHUFFLED % 3 < 2]])
        np.testing.assert_allclose([fit.params["tau"], fit.amplitudes[0]], [40, 1])
    u = pd.Series(np.random.default_rng(0).standard_normal(N), DAYS)
    y = pd.Series(lfilter([1], [1, -0.8], u), DAYS)
    plant = jaxslra.fit_response(y[::-1], u[::-1], 1)
    np.testing.assert_allclose(plant.poles, [0.8])
    np.testing.assert_allclose(plant.to_frame(y[::-1]).residual, 0, atol=1e-9)


@pytest.mark.parametrize("rows", ["all", "newest first", "weekdays"])
@pytest.mark.parametrize("clock", ["days", "months", "dates as integers", "seconds"])
def test_a_forecast_continues_the_clock_of_the_fit(clock, rows):
    whole, rows = from_csv(CLOCKS[clock]).y, ROWS[rows][ROWS[rows] < 182]
    frame = jaxslra.fit(whole.iloc[rows], 2).to_frame(whole.iloc[rows], forecast=3)
    assert frame.index[-3:].tolist() == pytest.approx(whole.index[182:185].tolist(), abs=1e-12)
    np.testing.assert_allclose(frame.signal, X[np.r_[rows, 182:185]], atol=1e-8)


@pytest.mark.parametrize(
    "labels",
    [
        pd.date_range("2024-03-28", periods=N, freq="h", tz="Europe/Berlin").astype(str),
        pd.date_range("2000", periods=N, freq="MS").strftime("%Y-%m"),
    ],
)
def test_a_forecast_spells_its_dates_as_the_file_does(labels):
    x = from_csv(labels).y[:-3]
    assert jaxslra.fit(x, 2).to_frame(x, forecast=3).index.tolist() == labels.tolist()


def test_a_table_refuses_rows_in_another_order_than_the_fit_had():
    x = pd.Series(X, DAYS)[::-1]
    with pytest.raises(ValueError, match="another order"):
        jaxslra.fit(x, 2, dt=7).to_frame(x.sort_index())
