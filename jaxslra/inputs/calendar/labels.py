"""The one rule for pandas and xarray objects: the index is the time of each sample.

Where it cannot be read for certain, the call is refused, with the cause and the remedy.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxslra.inputs.calendar.clocks import Steps, in_steps
from jaxslra.inputs.calendar.stamps import Stamps, read_stamps, row_times

# How surely labels are times.
_NAMES, _INTEGERS, _FLOATS, _DATES = range(4)


class IndexTimes(NamedTuple):
    """What the index of `x` says."""

    times: np.ndarray | None = None  # (..., n), or None if sample k is at step k
    is_in_steps: bool = True  # whether they count steps from the earliest, or are the index's own
    unit: str | None = None  # of the rates, in words, unless `dt` sets it
    rounding: np.ndarray | None = None  # how far stamps lie from their grid, in steps


def index_times(x: Any, dt: np.ndarray | None, has_dt: bool, batch_ndim: int) -> IndexTimes:
    """The times of the samples. `dt` is its value if that is known."""
    parts = labelled_parts(x, "x")
    if not parts or all(axes_of(part)[-1].equals(axes_of(parts[0][0])[-1]) for part, _ in parts):
        parts, shape = parts[:1], [-1]
    elif batch_ndim and len(parts) == len(x):
        shape = [len(x), *[1] * (batch_ndim - 1), -1]
    else:
        raise ValueError(
            "The channels of `x` have different labels. Align them with pd.concat(x, axis=1).T, "
            "or pass each one's to_numpy() to pair them by position."
        )
    found = [_stamps(*part) for part in parts]
    if not any(found):
        return IndexTimes()
    rows = [stamps or Stamps(np.arange(parts[0][0].shape[-1])) for stamps in found]
    if not has_dt and all(stamps.is_number for stamps in rows):
        return IndexTimes(np.reshape([s.values for s in rows], shape), False, "unit of the index")
    counted = [in_steps(stamps, dt) for stamps in rows]
    if any(steps.counts.dtype.kind == "f" for steps in counted):
        counted = _in_common_steps(counted)
    texts, rounding = {steps.text for steps in counted}, max(steps.rounding for steps in counted)
    unit = f"step of {texts.pop() if len(texts) == 1 else 'each index'}"
    is_plain = all(steps.is_plain for steps in counted)
    return IndexTimes(
        times=None if is_plain else np.reshape([steps.counts for steps in counted], shape),
        unit=None if has_dt else unit,
        rounding=np.array(rounding) if rounding else None,
    )


def check_even(value: Any, name: str) -> None:
    """Raise unless time runs along the last axis, forward and in even steps."""
    check_orientation(value, name)
    for part, label in labelled_parts(value, name):
        if (stamps := _stamps(part, label)) is not None and not in_steps(stamps).is_plain:
            raise _refusal(
                label,
                "skips, repeats or is out of order, but this needs evenly spaced samples. Call "
                "sort_index(), and insert the missing ones as NaN with asfreq(...) or reindex(...)",
            )


def check_orientation(value: Any, name: str) -> None:
    """Raise if a table, or one in a list, may have its time along another axis than the last."""
    for part, label in labelled_parts(value, name):
        axes = axes_of(part)
        if len(axes) == 1:
            continue
        dims = part.dims if _is_xarray(part) else [None] * len(axes)
        claims = [
            (_DATES if d == "time" else _timeliness(a), len(a))
            for d, a in zip(dims, axes, strict=True)
        ]
        rival = max(range(len(axes) - 1), key=claims.__getitem__)
        if claims[-1][0] == _NAMES or (claims[-1][0] < _DATES and claims[rival] > claims[-1]):
            turned = f"transpose(..., {dims[rival]!r})" if _is_xarray(part) else "T"
            raise ValueError(
                f"`{label}` is a {type(part).__name__} that seems to have time down its rows, but "
                f"time runs along the last axis. Pass {label}.{turned}, or one column with the "
                f"times as its index. If each row is a series already, pass {label}.to_numpy()."
            )


def check_aligned(value: Any, x: Any, name: str, all_axes: bool) -> bool:
    """Raise if `value` and `x` differ in their labels of time, or of `all_axes`.

    Returns whether both have labels.
    """
    parts, wanted = labelled_parts(value, name), labelled_parts(x, "x")
    if len(parts) == len(wanted):
        pairs = list(zip(parts, wanted, strict=True))
    else:
        pairs = [(own, other) for own in parts for other in wanted]
    for (part, label), (data, _) in pairs:
        axes = list(zip(axes_of(part)[::-1], axes_of(data)[::-1], strict=False))
        if not all(own.equals(other) for own, other in axes[: None if all_axes else 1]):
            raise ValueError(
                f"`{label}` and `x` have different labels. Pass {label}.reindex_like(x), "
                f"or {label}.to_numpy() to pair them by position."
            )
    return bool(pairs)


def check_order(x: Any, steps: np.ndarray) -> None:
    """Raise if the rows of `x` are no longer in the order of the fitted `steps`."""
    if _is_labelled(x) and (stamps := _stamps(x, "x")) is not None:
        in_time = stamps.values[np.argsort(steps.reshape(-1, steps.shape[-1])[0], kind="stable")]
        if (in_time[1:] < in_time[:-1]).any():
            raise ValueError("`x` was fitted in another order. Sort the table instead.")


def labelled_parts(value: Any, name: str) -> list[tuple[Any, str]]:
    """The value or its rows, where they have labels, each with its name."""
    if isinstance(value, list | tuple) and value and not np.isscalar(value[0]):
        return [part for k, row in enumerate(value) for part in labelled_parts(row, f"{name}[{k}]")]
    return [(value, name)] if _is_labelled(value) else []


def _stamps(part: Any, name: str) -> Stamps | None:
    try:
        return row_times(axes_of(part)[-1])
    except ValueError as error:
        raise _refusal(name, str(error)) from None


def _refusal(name: str, fault: str) -> ValueError:
    return ValueError(
        f"The index of `{name}` {fault}. To ignore the index, pass {name}.to_numpy()."
    )


def _in_common_steps(rows: list[Steps]) -> list[Steps]:
    if len({steps.unit for steps in rows}) > 1:
        raise _refusal("x[k]", "has another unit for each series. Fit them one by one")
    step = float(np.median([steps.step for steps in rows]))
    return [own._replace(counts=own.counts * (own.step / step), step=step) for own in rows]


def _timeliness(index: Any) -> int:
    try:
        stamps = read_stamps(index.get_level_values(-1))
    except ValueError:
        return _DATES
    if stamps is None or not stamps.is_number:
        return _NAMES if stamps is None else _DATES
    return _FLOATS if stamps.values.dtype.kind == "f" else _INTEGERS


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
