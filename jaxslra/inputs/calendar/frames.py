"""Put results into pandas tables, on the index of the data. pandas is imported only when used."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from jaxslra.inputs.calendar.labels import axes_of, labelled_parts

if TYPE_CHECKING:
    import pandas as pd  # type: ignore[import-untyped, unused-ignore]

    DataFrame: TypeAlias = pd.DataFrame


def time_index(x: Any) -> "pd.Index | None":
    """The labels along the last axis of `x`, if it has any that all its rows share."""
    indexes = [axes_of(part)[-1] for part, _, _ in labelled_parts(x, "x")]
    return indexes[0] if indexes and all(indexes[0].equals(i) for i in indexes) else None


def dates(x: Any, span: int, count: int) -> np.ndarray | None:
    """The dates of `x` and of `count` more samples, for a plot; None if it has none."""
    index = time_index(x)
    if index is None or index.inferred_type not in ("datetime64", "datetime", "date", "period"):
        return None
    pandas, index = _pandas(), continued(index, span, count)
    if isinstance(index, pandas.PeriodIndex):
        index = index.to_timestamp()
    return np.asarray(pandas.DatetimeIndex(index).tz_localize(None))


def continued(index: "pd.Index", span: int, count: int) -> "pd.Index":
    """`index`, whose ends lie `span` steps apart, with `count` more steps."""
    if not count:
        return index
    pandas, ahead = _pandas(), np.arange(1, count + 1)
    if index.inferred_type == "date":
        days = continued(pandas.DatetimeIndex(index), span, count)
        return pandas.Index(days.date, name=index.name)
    if index.inferred_type in ("datetime", "datetime64"):
        index = pandas.DatetimeIndex(index)
    elif index.inferred_type in ("timedelta", "timedelta64"):
        index = pandas.TimedeltaIndex(index)

    def further(extent: int) -> np.ndarray:
        """The nearest whole numbers to ahead·extent/span, without overflow."""
        whole, rest = divmod(extent, span)
        return whole * ahead + (rest * ahead + span // 2) // span

    ordered = index.is_monotonic_increasing or index.is_monotonic_decreasing
    if isinstance(index, pandas.PeriodIndex):
        ordinals = index[-1].ordinal + further(index[-1].ordinal - index[0].ordinal)
        future = pandas.PeriodIndex.from_ordinals(ordinals, freq=index.freq)
    elif isinstance(index, pandas.DatetimeIndex) and (offset := _calendar_step(index, span)):
        # These steps count on the wall clock, where summer time skips an hour or repeats one.
        first = index[0].tz_localize(None)
        future = pandas.DatetimeIndex([first + (span + int(k)) * offset for k in ahead])
        earlier = np.ones(count, bool)
        future = future.tz_localize(index.tz, ambiguous=earlier, nonexistent="shift_forward")
    elif ordered and index.dtype.kind in "mM":
        ticks = further(int(index.asi8[-1]) - int(index.asi8[0]))
        future = index[-1] + pandas.TimedeltaIndex(ticks.astype(f"timedelta64[{index.unit}]"))
    elif ordered and index.dtype.kind in "iu":
        future = pandas.Index(int(index[-1]) + further(int(index[-1]) - int(index[0])))
    elif ordered and index.dtype.kind == "f":
        future = pandas.Index(index[-1] + (index[-1] - index[0]) / span * ahead)
    else:
        raise ValueError(
            f"The index of `x`, of kind {index.inferred_type!r}, cannot be continued for a "
            "forecast. Give `x` an ordered index of numbers or dates, as from pandas.to_datetime, "
            "or pass x.to_numpy()."
        )
    whole = index.append(future).rename(index.name)
    # Across a change of the clocks, pandas may not accept the index's own frequency.
    with contextlib.suppress(Exception):
        whole = type(whole)(whole, freq=index.freq) if _has_frequency(index) else whole
    return whole


def series_frame(
    x: Any, columns: Mapping[str, np.ndarray], times: np.ndarray, span: int
) -> "DataFrame":
    """A row for each of `times`, which label the rows if `x` has no index.

    Each column has shape (..., len(times)). Leading axes become further levels of the columns.
    """
    pandas, index = _pandas(), time_index(x)
    if index is None:
        index = pandas.Index(times, name="time" if times.dtype.kind == "f" else "sample")
    else:
        index = continued(index, span, len(times) - len(index))
    values = np.stack(list(columns.values()))
    if values.ndim == 2:
        return pandas.DataFrame(dict(columns), index=index)
    labels = pandas.MultiIndex.from_product([list(columns), *_row_labels(x, values.shape[1:-1])])
    rows = (row for column in columns.values() for row in column.reshape(-1, len(index)))
    return pandas.DataFrame(dict(enumerate(rows)), index=index).set_axis(labels, axis=1)


def valid_rows_frame(
    columns: Mapping[str, np.ndarray], valid: np.ndarray, names: Sequence[str]
) -> "DataFrame":
    """A row for each true entry of `valid`, indexed by its place along the named axes."""
    pandas = _pandas()
    index = pandas.MultiIndex.from_arrays(np.nonzero(valid), names=names)
    values = {name: np.broadcast_to(column, valid.shape)[valid] for name, column in columns.items()}
    return pandas.DataFrame(values, index=index if valid.ndim > 1 else index.get_level_values(0))


def matrix_frame(matrix: np.ndarray, names: Sequence[str]) -> "DataFrame":
    """Matrices (..., k, k) with these names for their rows and columns, one below the other."""
    pandas = _pandas()
    index = pandas.MultiIndex.from_product([*map(range, matrix.shape[:-2]), list(names)])
    index = index if matrix.ndim > 2 else list(names)
    return pandas.DataFrame(matrix.reshape(-1, len(names)), index=index, columns=list(names))


def _calendar_step(index: "pd.DatetimeIndex", span: int) -> "pd.DateOffset | None":
    """A step of varying length, of which `span` lead from the first date to the last, if any."""
    offsets, (first, last) = _pandas().offsets, index[[0, -1]].tz_localize(None)
    if isinstance(index.freq, offsets.Day):
        return offsets.DateOffset(days=index.freq.n)
    if index.freq is not None:
        return None if isinstance(index.freq, offsets.Tick) else index.freq

    def candidates() -> Iterator[Any]:
        if months := (12 * (last.year - first.year) + last.month - first.month) // span:
            for kind in (offsets.MonthEnd, offsets.BMonthEnd, offsets.BMonthBegin):
                if all(map(kind().is_on_offset, index)):
                    yield kind(months)
            if index.day.nunique() == 1 or index.day.min() >= 28:
                yield offsets.DateOffset(months=months)
        if days := (last.date() - first.date()).days // span:
            yield offsets.DateOffset(days=days)
            yield offsets.BusinessDay(int(np.busday_count(first.date(), last.date())) // span or 1)
            yield from (offsets.SemiMonthBegin(), offsets.SemiMonthEnd())

    return next((offset for offset in candidates() if first + span * offset == last), None)


def _has_frequency(index: "pd.Index") -> bool:
    return index.dtype.kind in "mM" and getattr(index, "freq", None) is not None


def _row_labels(x: Any, shape: tuple[int, ...]) -> list[Any]:
    """The labels along the leading axes of `x`, or else their positions."""
    parts = labelled_parts(x, "x")
    if parts and parts[0][0] is x:
        return [axis.to_flat_index() for axis in axes_of(x)[:-1]]
    return [range(size) for size in shape]


def _pandas() -> ModuleType:
    try:
        import pandas
    except ImportError:
        raise ImportError(
            "`to_frame` needs pandas. Run `pip install pandas`, or install the `frames` extra."
        ) from None
    return pandas
