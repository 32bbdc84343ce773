"""Read the labels of a pandas index as time stamps, or say why they are not certain to be any."""

import calendar
import re
import sys
from typing import Any, NamedTuple

import numpy as np

_ISO_DATE = re.compile(r"\d{4}-\d\d")
_UTC_OFFSET = re.compile(r"(?<=\d)([T ][\d:.]+?) ?(Z|[+-]\d\d(:?\d\d)?)$")
_DURATION = re.compile(r"-?\d+ days")
_TIME_OF_DAY = re.compile(r"(\d+):(\d\d)(?::(\d\d(?:\.\d+)?))?$")
_MONTH = "|".join([*calendar.month_name[1:], *calendar.month_abbr[1:]])
_OTHER_DATE = re.compile(
    rf"^\s*(\d+[-/.,: ]+\d|\d{{4}}\W?[QWM]\d|[QW]\d+\W\d\d)|\d\W*({_MONTH})(?![a-z])"
    rf"|\b({_MONTH})\W*\d",
    re.IGNORECASE,
)
# A monthly date moves by up to three days to avoid a weekend and a holiday.
ROLL_DAYS = 3


class Stamps(NamedTuple):
    """The time of each row."""

    values: np.ndarray  # numbers, timedelta64, or datetime64 in UTC
    wall: np.ndarray | None = None  # for dates: the local time
    unit: str = ""  # what the values count, if they are periods or business days

    @property
    def is_number(self) -> bool:
        """Whether the labels are plain numbers, which have the user's own unit and origin."""
        return self.values.dtype.kind in "if" and not self.unit


def row_times(index: Any) -> Stamps | None:
    """The time of each row, or None if the labels are names or row numbers.

    Raises:
        ValueError: With the cause and the remedy, as the rest of a sentence about the index.
    """
    if index.nlevels > 1:
        index = _clock_level(index)
    if len(index) < 2 or _is_numbering(index) or (stamps := read_stamps(index)) is None:
        return None
    values = stamps.values
    if not (finite := np.isfinite(values)).all():
        raise ValueError(f"has no stamp at position {np.argmin(finite)}. Drop that row")
    if (values == values[0]).all():
        raise ValueError("has the same stamp in every row. Give it the time of each sample")
    if stamps.is_number and values.dtype.kind == "i" and (values[1:] < values[:-1]).any():
        raise ValueError(
            "holds integers out of order, which may be times or the row numbers of a sorted "
            "table. If they are times, call sort_index()"
        )
    return stamps


def read_stamps(index: Any) -> Stamps | None:
    """The labels of an index of one level, if they are numbers, dates or durations."""
    pandas, index = sys.modules["pandas"], plain_index(index)
    kind, freq = index.inferred_type, getattr(index, "freq", None)
    if kind == "period":
        periods = pandas.PeriodIndex(index)
        counts = np.where(periods.isna(), np.nan, periods.asi8) if index.hasnans else periods.asi8
        return Stamps(counts, unit=f"{periods.freqstr.lstrip('-0123456789')} period")
    if isinstance(freq, pandas.offsets.BusinessDay):
        return Stamps(freq.n * np.arange(len(index)), unit="business day")
    if kind in ("timedelta64", "timedelta"):
        return Stamps(np.asarray(pandas.TimedeltaIndex(index)))
    if kind == "integer" and not index.hasnans:
        integers = np.asarray(index, np.int64)
        return _packed_dates(integers) or Stamps(integers)
    if kind in ("floating", "integer"):
        single = kind == "floating" and getattr(index.dtype, "itemsize", 8) == 4
        return Stamps(index.to_numpy(np.float32 if single else np.float64, na_value=np.nan))
    if kind in ("datetime64", "datetime", "date"):
        return _read_dates(index, pandas)
    if all(hasattr(label, "calendar") for label in index):
        return _read_other_calendar(index)
    return _read_text(index, pandas)


def plain_index(index: Any) -> Any:
    """The numbers or durations that other kinds of label stand for."""
    pandas = sys.modules["pandas"]  # whoever made the index has imported it
    if index.inferred_type == "categorical":
        index = pandas.Index(np.asarray(index))
    if index.inferred_type == "interval":
        index = pandas.IntervalIndex(index).left
    if index.inferred_type in ("decimal", "mixed-integer-float"):
        return index.astype(float)
    if index.inferred_type not in ("string", "time"):
        return index
    texts = index.astype(str)
    if not (numbers := pandas.to_numeric(texts, errors="coerce")).hasnans:
        return numbers
    if all(_DURATION.match(str(text)) for text in texts):
        return pandas.to_timedelta(texts)
    if all(matches := [_TIME_OF_DAY.match(str(text)) for text in texts]):
        seconds = [3600 * int(m[1]) + 60 * int(m[2]) + float(m[3] or 0) for m in matches if m]
        if np.diff(seconds).min(initial=0) < 0 < np.diff(seconds).max():
            raise ValueError("holds times of day that may pass midnight. Add their dates")
        return pandas.to_timedelta(seconds, unit="s").round("us")
    return index


def _is_numbering(index: Any) -> bool:
    """Whether the labels are 0, 1, 2, …, or those as `sort_values` leaves them."""
    if index.dtype.kind not in "iu" or index.hasnans or not index.is_unique:
        return False
    is_whole = index.min() == 0 and index.max() == len(index) - 1
    return bool(is_whole and (index.is_monotonic_increasing or index.name in (None, "index")))


def _clock_level(index: Any) -> Any:
    """The level of a `MultiIndex` that tells the time. Full years and months give row numbers."""
    pandas, levels = sys.modules["pandas"], map(index.get_level_values, range(index.nlevels))
    *outer, last = [level for level in levels if level.nunique() > 1] or [
        index.get_level_values(-1)
    ]
    if not outer or (last.is_unique and last.dtype.kind not in "iu"):
        return last
    if all(level.dtype.kind in "iu" for level in (*outer, last)):
        digits = [np.asarray(level - level.min()) for level in (*outer, last)]
        digits = [digit // np.gcd.reduce(digit) for digit in digits]
        count = np.ravel_multi_index(digits, [digit.max() + 1 for digit in digits])
        if (np.diff(count) == 1).all():
            return pandas.RangeIndex(len(index))
    raise ValueError("has levels that are not one clock. Join them into dates with pd.to_datetime")


def _read_text(index: Any, pandas: Any) -> Stamps | None:
    texts = [str(label) for label in index]
    if not any(map(_OTHER_DATE.search, texts)):
        return None
    local = [_UTC_OFFSET.sub(r"\1", text) for text in texts]
    dates = pandas.to_datetime(texts + local, format="ISO8601", utc=True, errors="coerce")
    utc, wall = np.split(np.asarray(dates.tz_convert(None)), 2)
    is_unread = np.isnat(utc) | [not _ISO_DATE.match(text) for text in texts]
    if is_unread.any():
        raise ValueError(
            f"seems to hold dates, but {texts[is_unread.argmax()]!r} is not an ISO date such as "
            "2024-01-31. Convert it with pd.to_datetime(..., format=...)"
        )
    return Stamps(utc, wall)


def _read_dates(index: Any, pandas: Any) -> Stamps:
    if index.dtype == object:
        # Each label may have a UTC offset of its own.
        local = [d.replace(tzinfo=None) if getattr(d, "tzinfo", None) else d for d in index]
        utc, wall = pandas.to_datetime(index, utc=True), pandas.DatetimeIndex(local)
    else:
        utc = pandas.DatetimeIndex(index)
        wall = utc.tz_localize(None)
    return Stamps(np.asarray(utc if utc.tz is None else utc.tz_convert(None)), np.asarray(wall))


def _read_other_calendar(index: Any) -> Stamps:
    """The dates of cftime, whose years may have 360 or 365 days."""
    months, days = np.array([(12 * date.year + date.month, date.day) for date in index]).T
    if len(set(months)) == index.nunique() and np.ptp(days) <= ROLL_DAYS:
        return Stamps(months, unit="month")
    return Stamps(np.array([date - index[0] for date in index], "timedelta64[us]"))


def _packed_dates(integers: np.ndarray) -> Stamps | None:
    """Integers such as 202401 or 20240131 as dates, if that is what all of them spell."""
    packed = integers * 100 + 1 if integers.max() < 10**6 else integers
    year, month, day = packed // 10**4, packed // 100 % 100, packed % 100
    if not ((year >= 1700) & (year < 2200) & (month >= 1) & (month <= 12) & (day >= 1)).all():
        return None
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    dates = months.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    return Stamps(dates, wall=dates) if (dates.astype(months.dtype) == months).all() else None
