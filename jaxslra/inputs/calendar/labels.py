"""Use the labels of pandas and xarray objects to catch a wrong or uneven time axis.

Labels that are certainly time give an error. Those that only look like time give a warning.
"""

import inspect
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from jaxslra.inputs.calendar.stamps import Stamps, is_even, read_stamps

_TIMES = ("datetime64", "datetime", "date", "period", "timedelta64")
# Shuffled labels rise in half of their steps, and times with a few slips in nearly all.
_MOSTLY = 0.9


def check_labels(value: Any, name: str, remedy: str | None = None) -> None:
    """Check that time runs along the last axis, in even steps, as far as labels tell.

    A caller that can use uneven times says how, in `remedy`.
    """
    check_orientation(value, name)
    for part, label, listed in labelled_parts(value, name):
        stamps = increasing_stamps(part, label, listed)
        if stamps is not None and not is_even(stamps):
            if remedy is not None:
                _report(part, label, "is uneven", remedy, certain=True)
            report_uneven(part, stamps, label, listed)


def check_orientation(value: Any, name: str) -> None:
    """Check that a table, or each in a list, has time along its last axis."""
    for part, label, _ in labelled_parts(value, name):
        *rows, last = axes_of(part)
        if rows and last.inferred_type not in _TIMES:
            _check_table(part, rows, last, label)


def check_aligned(weights: Any, x: Any, name: str = "weights") -> None:
    """Warn if weights, or an input, with time labels would meet samples with other labels."""
    if _is_labelled(weights) and _is_labelled(x):
        own, wanted = axes_of(weights)[-1], axes_of(x)[-1]
        if {own.inferred_type, wanted.inferred_type} <= {*_TIMES} and not own.equals(wanted):
            remedy = "reindex_like(x)" if _is_xarray(weights) else "reindex(x.index)"
            _warn(
                f"`{name}` and `x` have different dates, but are matched by position. "
                f"Pass {name}.{remedy}."
            )


def labelled_parts(value: Any, name: str) -> list[tuple[Any, str, bool]]:
    """The value or its rows, where they have labels: each with its name, and if it is listed."""
    if isinstance(value, list | tuple) and value and _is_labelled(value[0]):
        return [(row, f"{name}[{k}]", True) for k, row in enumerate(value) if _is_labelled(row)]
    return [(value, name, False)] if _is_labelled(value) else []


def increasing_stamps(part: Any, name: str, listed: bool) -> Stamps | None:
    """The labels of the last axis if samples can be placed by them. Faulty ones are reported."""
    index = axes_of(part)[-1]
    if len(index) <= 2:
        return None
    stamps = read_stamps(index)
    if stamps is None:
        if _may_skip(index.get_level_values(-1)):
            fault = "is ordered but cannot be read as time, so any dropped rows go unnoticed"
            _report(part, name, fault, "Give it an index of numbers or dates", certain=False)
        return None
    values = stamps.values
    finite = np.isfinite(values)
    rising, falling = values[1:] > values[:-1], values[1:] < values[:-1]
    if finite.all() and rising.all():
        if not (listed and _is_numbered(index)):
            return stamps
        # Listed Series are often groups of one table, and keep its row numbers.
        if not is_even(stamps):
            report_uneven(part, stamps, name, listed)
        return None

    certain = _is_certain(index, listed)
    numbers = values.dtype.kind in "if" and not stamps.unit
    if not finite.all():
        fault = f"has a missing or infinite stamp at position {np.argmin(finite)}"
        _report(part, name, fault, "Drop the samples that have no time", certain)
    elif not falling.any() or (numbers and not rising.any()):
        # Numbers may count down, as a chemical shift does.
        if not (falling.all() and is_even(Stamps(values[::-1]))):
            _report(part, name, *_step_fault(part, values, name), certain)
    elif not numbers or (values.dtype.kind == "f" and rising.mean() > _MOSTLY):
        method = f"sortby({part.dims[-1]!r})" if _is_xarray(part) else "sort_index()"
        _report(part, name, "is out of order", f"Pass {name}.{method}", certain)
    # What is left are the row numbers of a table that was sorted by something else.
    return None


def report_uneven(part: Any, stamps: Stamps, name: str, listed: bool) -> None:
    """Raise or warn about increasing stamps that are uneven where a grid is needed."""
    index = axes_of(part)[-1]
    certain = _is_certain(index, listed) and not _is_nominally_even(index, stamps)
    _report(part, name, *_step_fault(part, stamps.values, name), certain)


def _check_table(table: Any, rows: list[Any], last: Any, name: str) -> None:
    dated = [k for k, axis in enumerate(rows) if axis.inferred_type in _TIMES]
    named = [k for k, axis in enumerate(rows) if _is_xarray(table) and table.dims[k] == "time"]
    longest = int(np.argmax([len(axis) for axis in rows]))
    if _is_xarray(table):
        kind = "DataArray"
        remedy = f"pass {name}.transpose(..., {table.dims[[*dated, *named, longest][0]]!r})"
        if table.dims[-1] == "time" and not dated:
            return
    else:
        kind, remedy = "DataFrame", f"pass {name}.T for all columns, or {name}[column]"
    remedy = f"Time runs along the last axis: {remedy}."
    if dated or last.inferred_type == "string":
        raise ValueError(f"`{name}` is a {kind} with time down its rows. {remedy}")
    if named or len(rows[longest]) > len(last):
        count = table.size // max(len(last), 1)
        _warn(f"`{name}` is a {kind} of {count} series of {len(last)} samples. {remedy}")


def _step_fault(part: Any, values: np.ndarray, name: str) -> tuple[str, str]:
    """The first repeat or else the longest step, and its remedy."""
    index = axes_of(part)[-1].get_level_values(-1)
    steps = abs(np.diff(values))
    repeats = values[1:] == values[:-1]
    at = int(np.argmax(repeats if repeats.any() else steps))
    fault = f"skips dates or steps, or repeats them: {index[at]} is followed by {index[at + 1]}"
    if repeats.any():
        groups = repr(part.dims[-1]) if _is_xarray(part) else "level=-1"
        table = ".T" if part.ndim > 1 and not _is_xarray(part) else ""
        return fault, f"Average the repeats with {name}{table}.groupby({groups}).mean(){table}"
    fill = "resample(...).asfreq()" if _is_xarray(part) else "asfreq(...)"
    return fault, (
        "Samples must be evenly spaced. "
        f"Insert the missing ones as NaN with {name}.{fill} or {name}.reindex(...)"
    )


def _report(part: Any, name: str, fault: str, remedy: str, certain: bool) -> None:
    if not _is_xarray(part) and part.ndim > 1:
        remedy = remedy.replace("sort_index()", "sort_index(axis=1)")
    message = (
        f"The index of `{name}` {fault}. {remedy}, or pass {name}.to_numpy() to ignore the index."
    )
    if certain:
        raise ValueError(message)
    _warn(message)


def _may_skip(labels: Any) -> bool:
    """Whether labels are in an order, and nothing shows that they are all there."""
    if labels.inferred_type == "categorical" and labels.ordered:
        steps = np.diff(labels.codes)
        return bool((steps > 0).all() and np.ptp(steps) > 0)
    return bool(labels.is_unique and labels.is_monotonic_increasing)


def _is_certain(index: Any, listed: bool) -> bool:
    """Whether the labels can be nothing but time."""
    counted = index.inferred_type == "integer" and index.is_monotonic_increasing and not listed
    return index.inferred_type in _TIMES or (counted and not index.hasnans)


def _is_numbered(index: Any) -> bool:
    return bool(index.get_level_values(-1).inferred_type == "integer")


def _is_nominally_even(index: Any, stamps: Stamps) -> bool:
    """Whether uneven stamps come one to a period, so that they may well be meant as even."""

    def steady(ticks: np.ndarray, slack: int = 0) -> bool:
        steps = np.diff(ticks.astype(np.int64))
        return bool(steps.min() > slack and np.ptp(steps) <= slack)

    if stamps.values.dtype.kind == "m":
        return steady(stamps.values, slack=1)
    if stamps.wall is None or _is_numbered(index):
        return False
    days = stamps.wall.astype("datetime64[D]")
    return (
        getattr(index, "freq", None) is not None
        or steady(stamps.values.astype("datetime64[us]"), slack=1)
        or steady(stamps.wall.astype("datetime64[us]"), slack=1)
        or steady(days.astype("datetime64[M]"))
        or (bool(np.is_busday(days).all()) and steady(np.busday_count(days[0], days)))
    )


def axes_of(value: Any) -> list[Any]:
    """A pandas index for each axis."""
    return [value.get_index(dim) for dim in value.dims] if _is_xarray(value) else value.axes


def _is_xarray(value: Any) -> bool:
    # Ask the type, as a Series or a DataArray also offers its labels as attributes.
    return hasattr(type(value), "dims") and hasattr(type(value), "get_index")


def _is_labelled(value: Any) -> bool:
    if _is_xarray(value):
        return bool(value.dims)
    return hasattr(value, "axes") and hasattr(value, "to_numpy")


def _warn(message: str) -> None:
    """Warn at the caller's line, however deep in the package this is."""
    package, frame, level = str(Path(__file__).parents[2]), inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
