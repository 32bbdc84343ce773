"""Which stamps are even, which lie on a grid with gaps, and which are neither."""

import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxslra
from jaxslra.inputs.calendar.labels import check_orientation
from jaxslra.inputs.times import Sampling, sample_times

pytestmark = pytest.mark.quick

N = 200
T = np.arange(N)
X = np.cos(0.44 * T)
RANDOM = np.random.default_rng(0).random(N)
KEPT = np.delete(T, [9, 50, 51, 52, *range(120, 160)])
START = pd.Timestamp("2024-03-01")


def dates(freq, start=START, **options):
    return pd.date_range(start, periods=N, freq=freq, **options)


def printed(values, form):
    return np.array([float(format(value, form)) for value in values])


def on(index):
    return pd.Series(X[: len(index)], index)


PARIS_DAYS = dates("D", tz="Europe/Paris")
AUTUMN_HOURS = dates("h", "2024-10-24", tz="Europe/Paris")
EVEN_NUMBERS = {
    "integers": 5 * T - 30,
    "tenths": 0.1 * T,
    "tiny": 1e-15 * T,
    "huge": 1e40 * T,
    "running sum": np.cumsum(np.full(N, 0.1)),
    "float32": (1000 + T / 30).astype(np.float32),
    "float32, widened": (1000 + T / 30).astype(np.float32).astype(float),
    "float32, scaled": (T / 30).astype(np.float32).astype(float) * 1000 / 7,
    "float32 of two decimals": np.round(T / 30, 2).astype(np.float32),
    "epoch seconds": 1.7e9 + 0.01 * T,
    "epoch seconds at 1 MHz": 1.7e9 + 1e-6 * T,
    "epoch seconds, less the first": 1.7e9 + 0.001 * T - 1.7e9,
    "the same in minutes": (1.7e9 + 0.001 * T - 1.7e9) / 60,
    "epoch seconds to three decimals": np.round(1.7e9 + T / 30, 3),
    "epoch nanoseconds": 1_700_000_000 * 10**9 + T * 10**9 // 44100,
    "Julian days": 2460000.5 + T / 1440,
    "30 Hz to two decimals": np.round(T / 30, 2),
    "40 Hz to two decimals": np.round(T / 40, 2),
    "60 Hz to two decimals": np.round(T / 60, 2),
    "cut off at three decimals": np.floor(T / 0.128) / 1000,
    "256 Hz in milliseconds": np.rint(T / 0.256).astype(int),
    "four significant digits": printed(T / 7, ".4g"),
    "six, through zero": printed((T - 70) / 44100, ".5e"),
    "decimal years": np.round(1958 + (T + 0.5) / 12, 3),
}
EVEN_DATES = {
    "44.1 kHz": pd.to_timedelta(T / 44100, unit="s"),
    "30 Hz": pd.to_timedelta(T / 30, unit="s"),
    "hours as days": pd.to_timedelta(T / 24, unit="D"),
    "from epoch seconds": pd.to_datetime(1.7e9 + 0.01 * T, unit="s"),
    "44.1 kHz from epoch seconds": pd.to_datetime(1.7e9 + T / 44100, unit="s"),
    "from epoch milliseconds": pd.to_datetime(1.7e12 + T / 0.3, unit="ms"),
    "from Julian days": pd.to_datetime(2460000.5 + T / 1440, unit="D", origin="julian"),
    "1 MHz": pd.DatetimeIndex(list(dates("us"))),
    "10 MHz": pd.DatetimeIndex(list(dates("100ns"))),
    "30 Hz in milliseconds": (START + pd.to_timedelta(T / 30, unit="s")).round("ms"),
    "text at 100 ms": dates("100ms").map(pd.Timestamp.isoformat),
    "text in UTC": dates("100ms").strftime("%Y-%m-%dT%H:%M:%S.%fZ"),
    "text across summer time": AUTUMN_HOURS.astype(str),
    "text days across summer time": PARIS_DAYS.map(pd.Timestamp.isoformat),
    "text months": dates("MS").strftime("%Y-%m"),
    "hours across summer time": AUTUMN_HOURS,
    "days across summer time": PARIS_DAYS,
    "24 hours across summer time": dates("24h", "2024-03-01 23:30", tz="Europe/Paris"),
    "days with fixed offsets": pd.Index(
        [datetime.datetime.fromisoformat(day.isoformat()) for day in PARIS_DAYS]
    ),
    "date objects": pd.Index(dates("D").date),
    "old dates": pd.Index([datetime.date(1000 + 5 * k, 7, 1) for k in range(N)]),
    "mid-months": dates("MS") + pd.to_timedelta(dates("MS").days_in_month / 2, unit="D"),
    "the 30th or the last": pd.Index([START + pd.DateOffset(months=k, day=30) for k in range(N)]),
    "periods": pd.period_range("2020", periods=N, freq="2M"),
    "months as integers": dates("MS").strftime("%Y%m").astype(int),
    "days as integers": dates("D").strftime("%Y%m%d").astype(int),
} | {
    freq: pd.DatetimeIndex(list(dates(freq, tz="America/New_York")))
    for freq in ["W", "MS", "ME", "BMS", "BME", "SMS", "SME", "WOM-3FRI", "QE", "BYS"]
}
EVEN = EVEN_NUMBERS | EVEN_DATES

UNEVEN_NUMBERS = {
    "a changed step": np.cumsum(np.where(T < 100, 0.1, 0.14)),
    "a step changed by 1%": np.cumsum(np.where(T < 100, 0.1, 0.101)),
    "a step changed by its last digit": np.round(np.cumsum(np.where(T < 100, 0.03, 0.04)), 2),
    "drift": T + 1e-6 * T**2,
    "drift, rounded": np.round(T / 30 + 3e-6 * T**2, 2),
    "jitter": T + 0.3 * RANDOM,
    "slight jitter": T + 0.001 * RANDOM,
    "jitter, rounded": np.round(T + 0.3 * RANDOM, 1),
    "jitter in epoch seconds": 1.7e9 + 0.01 * (T + 0.01 * RANDOM),
    "one shift": np.round(0.3 * T + 0.1 * (T > 80), 1),
    "one late sample": T + 0.25 * (T == 80),
    "interleaved": T + 0.03 * (T % 2),
    "random": np.sort(RANDOM),
    "logarithmic": np.geomspace(1e-3, 10, N),
    "a short plan": np.array([0.0, 0.2, 0.4, 0.7, 1.1]),
    "two distant bursts": T + 1e6 * (T > 99),
}
UNEVEN_DATES = {
    "business hours": dates("bh"),
    "any day of each month": dates("MS") + pd.to_timedelta((28 * RANDOM).astype(int), unit="D"),
    "any hour of each weekday": dates("B") + pd.to_timedelta((9 * RANDOM).astype(int), unit="h"),
    "no repeated hour": AUTUMN_HOURS[~AUTUMN_HOURS.tz_localize(None).duplicated()],
    "six wall-clock hours": dates("6h").tz_localize("Europe/Paris"),
    "Mondays and Thursdays": pd.Timestamp("2024-01-01") + pd.to_timedelta(T * 7 // 2, unit="D"),
    "any hour of each day": dates("D") + pd.to_timedelta((9 * RANDOM).astype(int), unit="h"),
    "jitter": dates("s") + pd.to_timedelta((50 * RANDOM).astype(int), unit="ms"),
    "a changed step at 1 MHz": START + pd.to_timedelta(T * 1000 + 50 * (T - 99).clip(0)),
    "durations": pd.to_timedelta(np.geomspace(1, 100, N), unit="s"),
}


def steps_of(sampling):
    return sampling.times if sampling.positions is None else sampling.positions


@pytest.mark.parametrize("name", EVEN)
def test_an_even_index_is_silent_and_leaves_the_unit(name):
    jaxslra.hankel(on(EVEN[name]), 2)
    sampling = sample_times(on(EVEN[name]), 7, None)
    assert sampling._replace(rounding=None) == Sampling(dt=7)
    assert (sampling.rounding is None) >= (name in ("integers", "tenths", "MS", "periods"))
    assert (sampling.rounding is None) <= ("two decimals" not in name)


@pytest.mark.parametrize("name", EVEN_NUMBERS)
def test_times_are_snapped_only_within_the_error_of_their_type(name):
    times = EVEN_NUMBERS[name]
    sampling = sample_times(X, None, times)
    assert sampling.start_time == times[0]
    if name in ("integers", "tenths", "tiny", "huge", "running sum", "float32", "epoch seconds"):
        assert steps_of(sampling) is None
    elif steps_of(sampling) is None:
        assert abs(sampling.dt * T - (times - times[0])).max() < N * np.spacing(times.max())
    else:
        steps = steps_of(sampling)
        np.testing.assert_allclose(sampling.dt * steps, times - times[0], rtol=1e-7, atol=1e-12)
        return
    np.testing.assert_allclose(sampling.dt, np.polyfit(T, times - times[0], 1)[0], rtol=2e-3)


# With steps of one and two digits, a skipped point cannot be told from rounding.
@pytest.mark.parametrize("name", [name for name in EVEN if name != "60 Hz to two decimals"])
@pytest.mark.parametrize("kept", [KEPT, np.delete(T, 77)], ids=["many", "one"])
def test_skipped_points_are_found_on_every_grid(name, kept):
    x = on(pd.Index(EVEN[name])[kept])
    sampling = sample_times(x, 7, None)
    np.testing.assert_array_equal(sampling.positions, kept)
    assert sampling.dt == 7 and sampling.start_time is None and sampling.times is None


@pytest.mark.parametrize("name", UNEVEN_NUMBERS)
def test_uneven_numbers_keep_their_values(name):
    times = UNEVEN_NUMBERS[name]
    step = np.median(np.diff(times))
    given, indexed = sample_times(X[: len(times)], None, times), sample_times(on(times), None, None)
    assert given.dt == indexed.dt == pytest.approx(step)
    np.testing.assert_allclose(given.start_time + given.dt * given.times, times, rtol=1e-14)
    np.testing.assert_allclose(indexed.times, given.times, rtol=1e-14)
    with pytest.raises(ValueError, match="evenly spaced"):
        jaxslra.hankel(on(times), 2)


@pytest.mark.parametrize("name", UNEVEN_DATES)
def test_uneven_dates_keep_their_values(name):
    index = UNEVEN_DATES[name]
    sampling = sample_times(on(index), None, None)
    elapsed = (index - index[0]) / pd.Timedelta(sampling.unit.removeprefix("step of "))
    np.testing.assert_allclose(steps_of(sampling) * (sampling.dt or 1), elapsed, rtol=1e-5)
    with pytest.raises(ValueError, match="evenly spaced"):
        jaxslra.hankel(on(index), 2)


def test_any_rate_survives_rounding_and_any_change_of_rate_is_seen():
    rng = np.random.default_rng(1)
    for _ in range(200):
        digit = 10.0 ** -rng.integers(1, 7)
        step, start = digit * 10 ** rng.uniform(1, 3), rng.uniform(-100, 100)
        exact = start + step * T
        assert steps_of(sample_times(on(np.round(exact / digit) * digit), 1e9, None)) is None
        bent = exact + 0.06 * digit * (T - 100).clip(0)
        assert sample_times(on(np.round(bent / digit) * digit), 1e9, None).times is not None


@pytest.mark.parametrize(
    ("index", "text"),
    [
        (dates("D"), "1 day"),
        (PARIS_DAYS, "1 day"),
        (dates("W"), "7 days"),
        (dates("100ms"), "0 days 00:00:00.100000"),
        (dates("B"), "1 day"),
        (dates("QS"), "3 months"),
        (dates("D").to_period(), "1 D period"),
    ],
)
def test_the_step_is_named(index, text):
    assert sample_times(on(index[KEPT]), None, None).unit == f"step of {text}"


def test_holidays_of_the_index_are_not_gaps():
    index = dates(pd.offsets.CustomBusinessDay(holidays=["2024-05-01", "2024-07-04"]))
    assert sample_times(on(index), None, None) == Sampling(unit="step of 1 business day")


def test_the_advice_for_dates_works():
    second = np.timedelta64(1, "s")
    for dt in (pd.Timedelta("2min"), datetime.timedelta(minutes=2), np.timedelta64(2, "m")):
        assert sample_times(X, dt / pd.Timedelta("1s"), None).dt == 120
    for times in (AUTUMN_HOURS, list(dates("h")), pd.Series(dates("h")), dates("h").to_numpy()):
        t = pd.Index(times)
        assert sample_times(X, None, (t - t[0]) / second) == Sampling(dt=3600, start_time=0)


def test_arrow_indexes_are_read():
    arrow = pytest.importorskip("pyarrow")
    for index, kind in [
        (PARIS_DAYS, arrow.timestamp("us", "Europe/Paris")),
        (AUTUMN_HOURS, arrow.timestamp("ns", "Europe/Paris")),
        (dates("MS").date, arrow.date32()),
        (pd.to_timedelta(T, unit="s"), arrow.duration("ms")),
        (EVEN["float32"], arrow.float32()),
        (T, arrow.int32()),
    ]:
        index = pd.Index(index, dtype=pd.ArrowDtype(kind))
        jaxslra.hankel(on(index), 2)
        np.testing.assert_array_equal(sample_times(on(index[KEPT]), 7, None).positions, KEPT)


def test_dt_is_the_step_of_the_grid_and_times_override_the_index():
    assert sample_times(X, 0.5, None) == Sampling(dt=0.5)
    assert sample_times(on(dates("D")[KEPT]), 24, None).dt == 24
    mostly_double = on(np.r_[0, 1 + 2 * T[:-1]])
    assert sample_times(mostly_double, 3, None).dt == 3
    assert sample_times(on(dates("D")[::-1]), None, 2 * T + 1) == Sampling(dt=2, start_time=1)


def test_a_batch_has_a_grid_only_if_it_shares_its_times():
    x, times = np.ones((3, 2, len(KEPT))), 7 + KEPT / 4
    shared = sample_times(x, None, [times, times])
    np.testing.assert_array_equal(shared.positions, KEPT)
    assert (shared.dt, shared.start_time) == (0.25, 7)
    own = sample_times(x, None, [times, 2 * times])
    np.testing.assert_array_equal(own.times, [KEPT, KEPT])
    np.testing.assert_array_equal([own.dt, own.start_time], [[0.25, 0.5], [7, 14]])
    even = sample_times(np.ones((2, 5, N)), None, [T, 3 * T], multichannel=True)
    assert steps_of(even) is None and even.dt.tolist() == [1, 3]


def test_listed_series_keep_their_own_stamps():
    first, second = np.delete(T, 9), np.delete(T, 90)
    rows = [on(dates("D")[first]), on(dates("D")[second])]
    np.testing.assert_array_equal(sample_times(rows, None, None).times, [first, second])
    np.testing.assert_array_equal(sample_times(rows[:1] * 2, None, None).positions, first)
    with pytest.raises(ValueError, match=r"different labels.*concat"):
        sample_times(rows, None, None, multichannel=True)


def test_traced_values_count_as_uneven():
    times = UNEVEN_NUMBERS["jitter"] + 5
    traced = jax.jit(lambda x, t: sample_times([x, x], None, t))(X, times)
    known = sample_times(X, None, jnp.asarray(times))
    for name in ("dt", "start_time", "times"):
        np.testing.assert_allclose(getattr(traced, name), getattr(known, name), rtol=1e-14)
    assert jax.grad(lambda dt: sample_times(X, dt, None).dt)(0.1) == 1


@pytest.mark.parametrize("times", [T + 1.0, T + RANDOM])
def test_host_arrays_are_copied(times):
    dt = np.array(2.0)
    for field in (*sample_times(X, None, times), *sample_times(X, dt, None)):
        assert not np.shares_memory(field, times) and not np.shares_memory(field, dt)


@pytest.mark.parametrize(
    ("dt", "times", "error", "message"),
    [
        (1, T, ValueError, "not both"),
        *[(dt, None, ValueError, "positive, finite") for dt in (0, -1, np.nan, np.inf, True)],
        (T, None, ValueError, "one number.*`times`"),
        (1j, None, TypeError, "real"),
        (pd.Timedelta("1s"), None, TypeError, "for seconds"),
        (None, 0.1, ValueError, "pass `dt`"),
        (None, T[1:], ValueError, "each of the 200 samples"),
        (None, [T, T], ValueError, "leading axes"),
        (None, np.where(T == 7, np.nan, T), ValueError, "not finite at index 7"),
        (None, 0 * T, ValueError, "are equal"),
        (None, np.float32(1.7e9 + T), ValueError, "float64"),
        (None, dates("D"), TypeError, "For seconds"),
        (None, PARIS_DAYS, TypeError, "For seconds"),
        (None, list(pd.to_timedelta(T)), TypeError, "For seconds"),
    ],
)
def test_bad_times_are_named(dt, times, error, message):
    with pytest.raises(error, match=message):
        sample_times(X, dt, times)


def test_a_data_array_is_treated_like_a_table():
    xarray = pytest.importorskip("xarray")
    bare = xarray.DataArray(np.outer(X, np.ones(8)), dims=("time", "station"))
    dated = bare.assign_coords(time=dates("D"))
    for wrong in (dated, dated.expand_dims(run=2), bare.assign_coords(station=list("abcdefgh"))):
        with pytest.raises(ValueError, match=r"DataArray.*x\.transpose\(\.\.\., 'time'\)"):
            jaxslra.hankel(wrong, 2)
    with pytest.raises(ValueError, match="transpose"):
        jaxslra.hankel(bare, 2)
    turned = dated.transpose(..., "time")
    np.testing.assert_array_equal(jaxslra.hankel(turned, 1)[3, 0], X)
    check_orientation(turned[:, KEPT], "x")
    np.testing.assert_array_equal(sample_times(turned[:, KEPT], None, None).positions, KEPT)
    with pytest.raises(ValueError, match="skips"):
        jaxslra.hankel(turned[0, KEPT], 2)
    np.testing.assert_array_equal(sample_times(turned[0, ::-1], None, None).order, T[::-1])
