"""Continue an index on the clock that a fit has used."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxslra.inputs.calendar.labels import axes_of, labelled_parts
from jaxslra.inputs.calendar.stamps import plain_index, row_times


def time_index(x: Any) -> Any:
    """The labels along the last axis of `x`, if it has any that all its rows share."""
    indexes = [axes_of(part)[-1] for part, _ in labelled_parts(x, "x")]
    return indexes[0] if indexes and all(indexes[0].equals(i) for i in indexes) else None


def dates(x: Any, span: int, count: int) -> np.ndarray | None:
    """The dates of `x` and of `count` more samples, for a plot; None if it has none."""
    index = time_index(x)
    if index is None or index.inferred_type not in ("datetime64", "datetime", "date", "period"):
        return None
    pandas, index = sys.modules["pandas"], continued(index, span, count)
    if isinstance(index, pandas.PeriodIndex):
        index = index.to_timestamp()
    return np.asarray(pandas.DatetimeIndex(index).tz_localize(None))


def continued(index: Any, span: int, count: int) -> Any:
    """`index`, whose stamps cover `span` steps, and then `count` more after the latest."""
    if not count:
        return index
    pandas, stamps = sys.modules["pandas"], row_times(index) if index.nlevels == 1 else None
    is_dated = stamps is not None and stamps.wall is not None
    if stamps is not None and is_dated and not isinstance(index, pandas.DatetimeIndex):
        local: Any = stamps.wall
        latest = int(np.argmax(stamps.values))
        if len(np.unique(local.astype("datetime64[D]"))) < len(np.unique(local)):
            # Steps within a day are elapsed time, so they keep the latest offset from UTC.
            local = stamps.values + (local[latest] - stamps.values[latest])
        future = _spelled_like(index, latest, _later(pandas.DatetimeIndex(local), span, count))
    else:
        future = _later(plain_index(index) if index.nlevels == 1 else index, span, count)
    whole = index.append(future).rename(index.name)
    # Across a change of the clocks, pandas may not accept the index's own frequency.
    with contextlib.suppress(Exception):
        whole = type(whole)(whole, freq=index.freq) if index.dtype.kind in "mM" else whole
    return whole


def _spelled_like(index: Any, latest: int, dates: Any) -> Any:
    """Local dates as the integers, the strings or the objects that `index` holds."""
    kind, label = plain_index(index).inferred_type, index[latest]
    if kind == "integer":
        digits = dates.strftime("%Y%m" if int(label) < 10**6 else "%Y%m%d")
        return digits.astype(int).astype(index.dtype)
    dates = dates.tz_localize(sys.modules["pandas"].Timestamp(label).tz)
    if kind == "string":
        return dates.strftime("%Y-%m") if len(label) == len("2024-01") else dates.astype(str)
    return sys.modules["pandas"].Index(dates.date) if kind == "date" else dates


def _later(index: Any, span: int, count: int) -> Any:
    pandas, ahead = sys.modules["pandas"], np.arange(1, count + 1)
    if index.inferred_type in ("timedelta", "timedelta64"):
        index = pandas.TimedeltaIndex(index)
    index = index.sort_values()

    def further(extent: int) -> np.ndarray:
        """The nearest whole numbers to ahead·extent/span, without overflow."""
        whole, rest = divmod(extent, span)
        return whole * ahead + (rest * ahead + span // 2) // span

    if isinstance(index, pandas.PeriodIndex):
        ordinals = index[-1].ordinal + further(index[-1].ordinal - index[0].ordinal)
        future = pandas.PeriodIndex.from_ordinals(ordinals, freq=index.freq)
    elif isinstance(index, pandas.DatetimeIndex) and (offset := _calendar_step(index, span)):
        # These steps count on the wall clock, where summer time skips an hour or repeats one.
        first = index[0].tz_localize(None)
        future = pandas.DatetimeIndex([first + (span + int(k)) * offset for k in ahead])
        earlier = np.ones(count, bool)
        future = future.tz_localize(index.tz, ambiguous=earlier, nonexistent="shift_forward")
    elif index.dtype.kind in "mM":
        ticks = further(int(index.asi8[-1]) - int(index.asi8[0]))
        future = index[-1] + pandas.TimedeltaIndex(ticks.astype(f"timedelta64[{index.unit}]"))
    elif index.dtype.kind in "iu":
        future = pandas.Index(int(index[-1]) + further(int(index[-1]) - int(index[0])))
    elif index.dtype.kind == "f":
        future = pandas.Index(index[-1] + (index[-1] - index[0]) / span * ahead)
    else:
        raise ValueError(
            f"The index of `x`, of kind {index.inferred_type!r}, cannot be continued for a "
            "forecast. Give `x` an index of numbers or dates, as from pandas.to_datetime, "
            "or pass x.to_numpy()."
        )
    return future


def _calendar_step(index: Any, span: int) -> Any:
    """A step of varying length, of which `span` lead from the first date to the last, if any."""
    offsets, (first, last) = sys.modules["pandas"].offsets, index[[0, -1]].tz_localize(None)
    if isinstance(index.freq, offsets.Day):
        return offsets.DateOffset(days=index.freq.n)
    if index.freq is not None:
        return None if isinstance(index.freq, offsets.Tick | offsets.BusinessHour) else index.freq

    def candidates() -> Iterator[Any]:
        if months := (12 * (last.year - first.year) + last.month - first.month) // span:
            for kind in (offsets.MonthEnd, offsets.BMonthEnd, offsets.BMonthBegin):
                if all(map(kind().is_on_offset, index)):
                    yield kind(months)
            if index.day.nunique() == 1 or index.day.min() >= 28:
                yield offsets.DateOffset(months=months)
        if days := (last.date() - first.date()).days // span:
            yield offsets.DateOffset(days=days)
            yield from (offsets.SemiMonthBegin(), offsets.SemiMonthEnd())

    return next((offset for offset in candidates() if first + span * offset == last), None)
