"""Say when the samples were taken, from `dt`, `times` or the index of `x`."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.arrays import Array, known_values
from jaxslra.backend.axes import Shared
from jaxslra.backend.batching import over_batch
from jaxslra.inputs.arrays import as_array, check_batch, first_index
from jaxslra.inputs.calendar.grid import (
    Clock,
    Grid,
    even_grid,
    exact_clock,
    gapped_grid,
    number_clock,
)
from jaxslra.inputs.calendar.labels import IndexTimes, index_times


class Sampling(NamedTuple):
    """Sample k is at `start_time + dt * s[k]`, where s is `positions`, `times` or else 0, 1, 2, ….

    The leading axes of `dt`, `start_time` and `times` broadcast to those of the batch.

    Attributes:
        dt: The length of one step, float64 of shape (...). None if the step is the unit.
        start_time: The time of the first sample, of the same shape. None unless `times` gave it.
        positions: On a grid with skipped points, the integer place of each sample, from 0; (n,).
        times: Off any grid, the time of each sample in steps from the first; (..., n).
        unit: The unit of time in words, if an index set it.
        rounding: How far an index lies from the grid that it is taken for, in steps.
        order: If `times` was out of order, the indices that sort the samples; (..., n). The other
            fields then describe the sorted samples.
        nearest_grid: Any grid that uneven `times` lie on but for rounding. Its step is `dt`.
    """

    dt: Array | None = None
    start_time: Array | None = None
    positions: np.ndarray | None = None
    times: Array | None = None
    unit: str | None = None
    rounding: np.ndarray | None = None
    order: Array | None = None
    nearest_grid: Any = None  # a `Sampling`


def sample_times(x: Any, dt: Any, times: Any, *, multichannel: bool = False) -> Sampling:
    """Check the user's `dt` and `times`, or else the index of `x`, and classify the sampling.

    `x` is as the user gave it, and already known to be a series. With `multichannel`, its last
    two axes are (channels, n), and the channels share their times.
    """
    if dt is not None and times is not None:
        raise ValueError("Give `dt` or `times`, not both: `times` already sets the step.")
    core_axes = 2 if multichannel else 1
    if times is not None:
        shape = _shape(x)
        return _from_times(as_times(times, shape[-1], batch=shape[:-core_axes]))
    step = None if dt is None else as_step(dt)
    index = read_index(x, step, len(_shape(x)) - core_axes)
    sampling = Sampling() if index.times is None else _from_times(index.times)
    if not index.is_in_steps:
        nearest = sampling.nearest_grid and sampling.nearest_grid._replace(unit=index.unit)
        return sampling._replace(unit=index.unit, nearest_grid=nearest)
    if sampling.dt is not None and (sampling.dt != 1).any():
        step = sampling.dt if step is None else step * sampling.dt
    return sampling._replace(
        dt=step, start_time=None, unit=index.unit, rounding=index.rounding, nearest_grid=None
    )


def read_index(x: Any, step: Array | None, batch_ndim: int) -> IndexTimes:
    """What the labels of `x` say of its times, given the checked `dt`."""
    return index_times(
        x, None if step is None else known_values(step), step is not None, batch_ndim
    )


def _shape(x: Any) -> tuple[int, ...]:
    """The shape of nested lists too, without converting traced entries."""
    return (len(x), *_shape(x[0])) if isinstance(x, list | tuple) else np.shape(x)


def as_step(dt: Any) -> Array:
    """The checked `dt`, in float64."""
    if holds_dates(dt):
        raise TypeError(
            f"`dt` must be a number, not {dt!r}. Choose its unit: for seconds, pass "
            "dt / pandas.Timedelta('1s')."
        )
    step = as_array(dt, "dt", real=True)
    if step.ndim:
        raise ValueError(
            f"`dt` must be one number, but it has shape {step.shape}. "
            "Pass the time of each sample as `times`."
        )
    known = known_values(step)
    if known is None:
        return step.astype(np.float64)
    if isinstance(dt, bool | np.bool_) or not 0 < known < np.inf:
        raise ValueError(f"`dt` must be a positive, finite number, not {dt!r}.")
    return np.array(known, np.float64)


def as_times(value: Any, n: int, batch: tuple[int, ...]) -> Array:
    """Checked times in their own type, which tells their resolution."""
    if holds_dates(value):
        raise TypeError(
            "`times` must hold numbers, not dates or durations, so that results have a unit. For "
            "seconds, pass (t - t[0]) / np.timedelta64(1, 's'), where t = pandas.Index(times)."
        )
    times = large_integers(value)
    times = as_array(value, "times", real=True) if times is None else times
    if times.shape[-1:] != (n,):
        hint = "" if times.ndim else " For an even step, pass `dt`."
        raise ValueError(
            f"`times` has shape {times.shape}, but must hold one time for each of the {n} samples "
            f"along its last axis.{hint}"
        )
    check_batch(times.shape[:-1], batch, "times")
    known = known_values(times)
    if known is None or known.dtype.kind in "iu":
        return times
    if known.dtype not in (np.float16, np.float32):
        known = known.astype(np.float64)
    if not np.isfinite(known).all():
        raise ValueError(
            f"`times` is not finite at index {first_index(~np.isfinite(known))}. "
            "Drop that sample, or give it a time and mark it as missing with NaN in `x`."
        )
    return known


def large_integers(value: Any) -> Array | None:
    """A copy of integers that a float might round, such as nanoseconds since 1970; or None."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        return value if getattr(value, "dtype", None) in (np.int64, np.uint64) else None
    if np.ma.is_masked(value) or not getattr(value, "is_fully_addressable", True):
        return None
    array = np.asarray(value)
    if array.dtype.kind not in "iu" or abs(array.astype(float)).max(initial=0) < 2.0**53:
        return None
    return array.astype(np.int64 if array.max() < 2**63 else np.uint64)


def holds_dates(value: Any) -> bool:
    """Whether a value, or its first entry, is a date, a duration or a period."""
    if isinstance(value, list | tuple):
        return bool(value) and holds_dates(value[0])
    if isinstance(value, jax.Array):
        return False
    array = np.asarray(value)
    if array.dtype.kind == "O" and array.size:
        return any(hasattr(array.flat[0], name) for name in ("year", "total_seconds"))
    return array.dtype.kind in "mM"


def _from_times(times: Array) -> Sampling:
    """Times that are given as numbers are exact, up to the error of their type."""
    if not isinstance(times, np.ndarray):
        # JAX cannot type the derivative of a sort on an explicitly sharded batch.
        return over_batch(_from_traced_times, times.shape[:-1], Shared(times, 1))
    rows = times.reshape(-1, times.shape[-1])
    times, order = rows[0] if (rows == rows[0]).all() else times, None
    if (times[..., 1:] < times[..., :-1]).any():
        order = np.argsort(times, axis=-1, kind="stable")
        times = np.take_along_axis(times, order, axis=-1)
    start = np.array(times[..., 0], times.dtype if times.dtype.kind in "iu" else np.float64)
    if times.shape[-1] == 1:
        return Sampling(start_time=start)
    repeats = times[..., 1:] == times[..., :-1]
    nearest = None
    if repeats.any():
        _check_repeats(times, repeats)
    elif (on_grid := _on_grid(times, exact_clock)) is not None:
        return on_grid._replace(start_time=start, order=order)
    elif (nearest := _on_grid(times, number_clock)) is not None:
        nearest = nearest._replace(start_time=start, order=order)
    offsets = _offsets(times, start)
    typical = np.nanmedian(np.where(repeats, np.nan, np.diff(offsets)), axis=-1)
    dt = np.asarray(typical if nearest is None else nearest.dt)
    return Sampling(dt, start, times=offsets / dt[..., None], order=order, nearest_grid=nearest)


@jax.jit
def _from_traced_times(times: jax.Array) -> Sampling:
    # Equal times get the same status as NaN would, and keep every gradient finite.
    times = jnp.where(jnp.isfinite(times).all(), times, 0)
    order = jnp.argsort(times)
    times = times[order].astype(times.dtype if times.dtype.kind in "iu" else np.float64)
    offsets = _offsets(times, times[0])
    steps = jnp.diff(offsets)
    step = jnp.nanmedian(jnp.where(steps == 0, np.nan, steps))
    step = jnp.where(step > 0, step, 1)  # faulty times get their status later
    return Sampling(dt=step, start_time=times[0], times=offsets / step, order=order)


def _offsets(times: Array, start: Array) -> Array:
    """Integers are subtracted before they lose digits in a float."""
    return (times.astype(start.dtype) - start[..., None]).astype(np.float64)


def _on_grid(times: np.ndarray, clock: Callable[[np.ndarray], Clock]) -> Sampling | None:
    rows = times.reshape(-1, times.shape[-1])
    grids = list(itertools.takewhile(bool, (even_grid(clock(row)) for row in rows)))
    if len(grids) == len(rows):
        steps = np.reshape([grid.step for grid in grids if grid], times.shape[:-1])
        return Sampling(dt=steps, rounding=_rounding(grids))
    grid = gapped_grid(clock(times)) if times.ndim == 1 else None
    if grid is None:
        return None
    return Sampling(dt=np.array(grid.step), positions=grid.positions, rounding=_rounding([grid]))


def _check_repeats(times: np.ndarray, repeats: np.ndarray) -> None:
    """Replicates are ordinary data, unless a coarse type has made them."""
    if repeats.all(axis=-1).any():
        raise ValueError("All of `times` are equal. Give the time of each sample.")
    if times.dtype.kind == "f" and times.dtype != np.float64:
        steps = np.diff(times)
        if (~repeats & (steps <= 2 * np.spacing(abs(times[..., 1:])))).any():
            at = first_index(repeats)
            raise ValueError(
                f"`times` repeats {times[at]} at index {at}, and its steps are as small as "
                f"{times.dtype} can hold. It has merged distinct times: compute them in float64."
            )


def _rounding(grids: Sequence[Grid | None]) -> np.ndarray | None:
    largest = max((grid.rounding for grid in grids if grid is not None), default=0.0)
    return np.array(largest) if largest else None
