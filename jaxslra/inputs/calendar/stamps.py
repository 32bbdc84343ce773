"""Read a pandas index as time stamps, on each clock by which they might be even.

Dates have several clocks: elapsed time, days on the wall clock, business days and months.
"""

import re
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxslra.inputs.calendar.grid import (
    FINE_SHARE,
    WHOLE_SHARE,
    Clock,
    Grid,
    Resolution,
    decimal_resolution,
    divides,
    even_grid,
    float_noise,
    integer_offsets,
    number_clock,
)

_DAY = 86400.0
# A monthly date moves by up to three days to avoid a weekend and a holiday.
_ROLL_DAYS = 3
_ISO_DATE = re.compile(r"\d{4}-")
_TIME_OF_DAY = re.compile(r"(\d+):(\d\d)(?::(\d\d(?:\.\d+)?))?")
_UTC_OFFSET = re.compile(r"(?<=\d)([T ][\d:.]+?) ?(Z|[+-]\d\d(:?\d\d)?)$")


class Stamps(NamedTuple):
    """Labels that can be compared and subtracted."""

    values: np.ndarray  # numbers, timedelta64, or datetime64 in UTC
    wall: np.ndarray | None = None  # for dates: the local time
    workdays: np.busdaycalendar | None = None  # for dates: the index's own business days
    unit: str = ""  # for periods: what the values count


def read_stamps(index: Any) -> Stamps | None:
    """The labels of an index, or of its last level, if they are numbers, dates or durations."""
    # Whoever made the index has imported pandas.
    pandas = sys.modules["pandas"]
    index = _plain_index(index.get_level_values(-1), pandas)
    kind = index.inferred_type
    if kind == "period":
        periods = pandas.PeriodIndex(index)
        counts = np.where(periods.isna(), np.nan, periods.asi8) if index.hasnans else periods.asi8
        return Stamps(counts, unit=f"{periods.freqstr.lstrip('0123456789')} period")
    if kind in ("timedelta64", "timedelta"):
        return Stamps(np.asarray(pandas.TimedeltaIndex(index)))
    if kind == "integer" and not index.hasnans:
        integers = np.asarray(index, np.int64)
        return _packed_dates(integers) or Stamps(integers)
    if kind == "floating":
        single = getattr(index.dtype, "itemsize", 8) == 4
        return Stamps(index.to_numpy(np.float32 if single else np.float64, na_value=np.nan))
    is_iso = kind == "string" and all(isinstance(s, str) and _ISO_DATE.match(s) for s in index)
    if is_iso or kind in ("datetime64", "datetime", "date"):
        try:
            return _read_dates(index, pandas)
        except ValueError:
            return None
    if all(hasattr(label, "calendar") for label in index):
        return _read_other_calendar(index)
    return None


def _plain_index(index: Any, pandas: Any) -> Any:
    """The numbers, dates or durations that other kinds of label stand for."""
    if index.inferred_type == "categorical":
        index = pandas.Index(np.asarray(index))
    if index.inferred_type == "interval":
        index = pandas.IntervalIndex(index).left
    kind = index.inferred_type
    if kind in ("decimal", "mixed-integer-float"):
        return index.astype(float)
    if kind == "time" or (kind == "string" and all(_TIME_OF_DAY.match(str(s)) for s in index)):
        clock_times = (_TIME_OF_DAY.match(str(label)) for label in index)
        seconds = [m and 3600 * int(m[1]) + 60 * int(m[2]) + float(m[3] or 0) for m in clock_times]
        return pandas.to_timedelta(seconds, unit="s").round("us")
    return index


def _read_other_calendar(index: Any) -> Stamps:
    """The dates of cftime, whose years may have 360 or 365 days."""
    months, days = np.array([(12 * date.year + date.month, date.day) for date in index]).T
    if np.diff(months).all() and np.ptp(days) <= _ROLL_DAYS:
        return Stamps(months, unit="month")
    return Stamps(np.array([date - index[0] for date in index], "timedelta64[us]"))


def clocks(stamps: Stamps) -> Iterator[Clock]:
    """The clocks that suit increasing stamps, with the calendar's first."""
    if stamps.wall is not None:
        yield from _calendar_clocks(stamps.wall, stamps.workdays)
    yield elapsed_clock(stamps)


def elapsed_clock(stamps: Stamps) -> Clock:
    """The clock of the time that has really passed."""
    if stamps.values.dtype.kind in "mM":
        return _second_clock(stamps.values)
    if stamps.unit:
        return Clock(integer_offsets(stamps.values), unit=stamps.unit)
    return number_clock(stamps.values)


def is_even(stamps: Stamps) -> bool:
    """Whether increasing stamps are evenly spaced on one of their clocks."""
    return even_reading(stamps) is not None


def even_reading(stamps: Stamps) -> Grid | None:
    """The grid that increasing stamps fill on the first of their clocks that has one."""
    return next(filter(None, map(even_grid, clocks(stamps))), None)


def step_text(step: float, unit: str) -> str:
    """A step in a clock's unit, for people to read."""
    if unit != "second":
        plural = "s" if unit and step != 1 else ""
        return f"{step:.6g} {unit}{plural}".strip()
    # A Timedelta holds nanoseconds for 292 years.
    if step > 1e5 * _DAY:
        return step_text(step / _DAY, "day")
    nanoseconds = round(float(f"{step:.9g}") * 1e9)
    return str(sys.modules["pandas"].Timedelta(nanoseconds, "ns"))


def _read_dates(index: Any, pandas: Any) -> Stamps:
    if index.inferred_type == "string":
        local = [_UTC_OFFSET.sub(r"\1", label) for label in index]
        utc = pandas.to_datetime(list(index), format="ISO8601", utc=True)
        wall = pandas.to_datetime(local, format="ISO8601")
    elif index.dtype == object:
        # Each label may have a UTC offset of its own.
        local = [d.replace(tzinfo=None) if getattr(d, "tzinfo", None) else d for d in index]
        utc, wall = pandas.to_datetime(index, utc=True), pandas.DatetimeIndex(local)
    else:
        dates = pandas.DatetimeIndex(index)
        utc, wall = dates, dates.tz_localize(None)
    return Stamps(
        values=np.asarray(utc if utc.tz is None else utc.tz_convert(None)),
        wall=np.asarray(wall),
        workdays=getattr(getattr(index, "freq", None), "calendar", None),
    )


def _packed_dates(integers: np.ndarray) -> Stamps | None:
    """Integers such as 202401 or 20240131 as dates, if that is what all of them spell."""
    packed = integers * 100 + 1 if integers.max() < 10**6 else integers
    year, month, day = packed // 10**4, packed // 100 % 100, packed % 100
    valid = (year >= 1700) & (year < 2200) & (month >= 1) & (month <= 12) & (day >= 1)
    # Within one month, and with one constant step, plain numbers serve as well.
    if not valid.all() or np.ptp(integers // 100) == 0 or np.ptp(np.diff(integers)) == 0:
        return None
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    dates = months.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    return Stamps(dates, wall=dates) if (dates.astype(months.dtype) == months).all() else None


def _second_clock(values: np.ndarray) -> Clock:
    """The clock of increasing datetime64 or timedelta64 values, in seconds."""
    unit: Any = np.datetime_data(values.dtype)
    tick = np.timedelta64(1, unit) / np.timedelta64(1, "s")
    ticks = values.astype(np.int64)
    offsets = integer_offsets(ticks) * tick
    return Clock(
        offsets=offsets,
        unit="second",
        noise=float_noise(offsets, np.float64),
        resolutions=lambda: _second_resolutions(offsets, tick, abs(ticks * tick).max()),
    )


def _second_resolutions(offsets: np.ndarray, tick: float, largest: float) -> tuple[Resolution, ...]:
    """What seconds may have been rounded to, where `largest` is the furthest from the epoch."""
    # Whole minutes, hours and days are usually meant exactly, as in "Mondays and Thursdays".
    resolutions = [
        Resolution(size, FINE_SHARE) for size in (60.0, 3600.0, _DAY) if divides(size, offsets, 0.0)
    ]
    if divides(1.0, offsets, 0.0):
        resolutions.append(Resolution(1.0, WHOLE_SHARE))
    else:
        resolutions += decimal_resolution(offsets, noise=0.0) or [Resolution(tick, WHOLE_SHARE)]
        # Dates are often made from epoch seconds in a float, rounded once and then to a tick.
        resolutions.append(Resolution(float(np.spacing(largest)) + tick, WHOLE_SHARE))
    return tuple(resolutions)


def _calendar_clocks(wall: np.ndarray, workdays: np.busdaycalendar | None) -> Iterator[Clock]:
    """The clocks of local dates. Steps below a day have none: an hour is an hour in any season."""
    days = wall.astype("datetime64[D]")
    if not (days[1:] > days[:-1]).all():
        return
    yield from _month_clocks(days)
    if np.ptp(wall - days) >= np.timedelta64(1, "ms"):
        return
    calendar = np.busdaycalendar() if workdays is None else workdays
    if np.is_busday(days, busdaycal=calendar).all():
        counts = np.busday_count(days[0], days, busdaycal=calendar)
        steps = np.diff(counts)
        # Occasional visits also fall on weekdays, but for them a weekend is time like any other.
        if np.median(steps) == 1 or np.ptp(steps) == 0:
            yield Clock(counts.astype(np.float64), unit="business day")
    yield Clock(integer_offsets(days.astype(np.int64)) * _DAY, unit="second")


def _month_clocks(days: np.ndarray) -> Iterator[Clock]:
    """The clock of dates that keep their place in the month, or two places half a month apart."""
    months = days.astype("datetime64[M]")
    counts = integer_offsets(months.astype(np.int64))
    from_start = (days - months).astype(np.int64)
    to_end = (months + np.timedelta64(1, "M") - days).astype(np.int64)
    if np.diff(counts).all():
        # A date such as the third Friday moves within a week.
        same_weekday = np.ptp(days.astype(np.int64) % 7) == 0
        if min(np.ptp(from_start), np.ptp(to_end)) <= (6 if same_weekday else _ROLL_DAYS):
            yield Clock(counts, unit="month")
        return
    place = np.where(to_end == 1, 30, from_start)
    places = np.unique(place)
    if len(places) == 2 and 14 <= np.ptp(places) <= 16:
        halves = counts + (place == places[1]) / 2
        yield Clock(halves - halves[0], unit="month")
