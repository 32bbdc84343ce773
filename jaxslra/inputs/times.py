"""Say when the samples were taken, from `dt`, `times` or the index of `x`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.arrays import Array, known_values
from jaxslra.backend.batching import over_batch
from jaxslra.inputs.arrays import as_array, check_batch, first_index
from jaxslra.inputs.calendar.grid import Clock, Grid, even_grid, gapped_grid, number_clock
from jaxslra.inputs.calendar.labels import increasing_stamps, labelled_parts, report_uneven
from jaxslra.inputs.calendar.stamps import Stamps, clocks, elapsed_clock, is_even, step_text


class Sampling(NamedTuple):
    """Sample k is at `start_time + dt * s[k]`, where s is `positions`, `times` or else 0, 1, 2, ….

    The leading axes of `dt`, `start_time` and `times` broadcast to those of the batch.

    Attributes:
        dt: The length of one step, float64 of shape (...). None if the step is the unit.
        start_time: The time of the first sample, of the same shape. None unless `times` gave it.
        positions: On a grid with skipped points, the integer place of each sample, from 0; (n,).
        times: Off any grid, the time of each sample in steps from the first; (..., n).
        step_text: The typical step of an uneven index, such as "1 days 00:00:00".
    """

    dt: Array | None = None
    start_time: Array | None = None
    positions: np.ndarray | None = None
    times: Array | None = None
    step_text: str | None = None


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
        return _from_times(_as_times(times, shape[-1], batch=shape[:-core_axes]))
    step = None if dt is None else _as_step(dt)
    sampling = _from_index(x, core_axes)
    if step is None:
        return sampling
    return sampling._replace(dt=step if sampling.dt is None else step * sampling.dt)


def _shape(x: Any) -> tuple[int, ...]:
    """The shape of nested lists too, without converting traced entries."""
    return (len(x), *_shape(x[0])) if isinstance(x, list | tuple) else np.shape(x)


def _as_step(dt: Any) -> Array:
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


def _as_times(value: Any, n: int, batch: tuple[int, ...]) -> Array:
    """Checked times in their own floating type, which tells their resolution."""
    if holds_dates(value):
        raise TypeError(
            "`times` must hold numbers, not dates or durations, so that results have a unit. For "
            "seconds, pass (t - t[0]) / np.timedelta64(1, 's'), where t = pandas.Index(times)."
        )
    times = as_array(value, "times", real=True)
    if times.shape[-1:] != (n,):
        hint = "" if times.ndim else " For an even step, pass `dt`."
        raise ValueError(
            f"`times` has shape {times.shape}, but must hold one time for each of the {n} samples "
            f"along its last axis.{hint}"
        )
    check_batch(times.shape[:-1], batch, "times")
    known = known_values(times)
    if known is None:
        return times
    if known.dtype not in (np.float16, np.float32):
        known = known.astype(np.float64)
    if not np.isfinite(known).all():
        raise ValueError(
            f"`times` is not finite at index {first_index(~np.isfinite(known))}. "
            "Drop that sample, or give it a time and mark it as missing with NaN in `x`."
        )
    _check_increasing(known)
    return known


def _check_increasing(times: np.ndarray) -> None:
    earlier, later = times[..., :-1], times[..., 1:]
    if (later < earlier).any():
        at = first_index(later < earlier)
        raise ValueError(
            f"`times` is out of order at index {at}: {earlier[at]} is followed by {later[at]}. "
            "Sort `times` and `x` together, by np.argsort(times)."
        )
    if (later == earlier).any():
        at = first_index(later == earlier)
        remedy = "Average the samples that share a time, and give their count as `weights`."
        if times.dtype != np.float64:
            remedy += f" If {times.dtype} has merged distinct times, compute them in float64."
        raise ValueError(f"`times` repeats {earlier[at]} at index {at}. {remedy}")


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


@jax.jit
def _median_step(times: jax.Array) -> jax.Array:
    # JAX cannot type the derivative of a sort on an explicitly sharded batch.
    return over_batch(lambda row: jnp.median(jnp.diff(row)), times.shape[:-1], (times, 1))


def _from_times(times: Array) -> Sampling:
    if not isinstance(times, np.ndarray):
        traced = times.astype(jnp.float64)
        step = _median_step(traced)
        in_steps = (traced - traced[..., :1]) / step[..., None]
        return Sampling(dt=step, start_time=traced[..., 0], times=in_steps)

    rows = times.reshape(-1, times.shape[-1])
    if (rows == rows[0]).all():
        times, rows = rows[0], rows[:1]
    start = np.array(times[..., 0], np.float64)
    if times.shape[-1] == 1:
        return Sampling(start_time=start)
    steps = []
    for row in rows:
        grid = even_grid(number_clock(row))
        if grid is None:
            break
        steps.append(grid.step)
    else:
        return Sampling(dt=np.reshape(steps, start.shape), start_time=start)
    grid = gapped_grid(number_clock(times)) if times.ndim == 1 else None
    if grid is not None:
        return Sampling(dt=np.array(grid.step), start_time=start, positions=grid.positions)
    offsets = times.astype(np.float64) - start[..., None]
    typical = np.asarray(np.median(np.diff(offsets), axis=-1))
    return Sampling(dt=typical, start_time=start, times=offsets / typical[..., None])


def _from_index(x: Any, core_axes: int) -> Sampling:
    """The sampling that the labels of `x` show, in units of their typical step."""
    parts = labelled_parts(x, "x")
    found = [increasing_stamps(*part) for part in parts]
    usable = [stamps for stamps in found if stamps is not None]
    uneven = [
        (part, stamps)
        for part, stamps in zip(parts, found, strict=True)
        if stamps is not None and not is_even(stamps)
    ]
    if not uneven:
        return Sampling()

    shape = _shape(x)
    listed = isinstance(x, list | tuple)
    kinds = {(elapsed_clock(stamps).unit, len(stamps.values)) for stamps in usable}
    if len(usable) == (len(x) if listed else 1) and len(kinds) == 1:
        offsets = [elapsed_clock(stamps).offsets for stamps in usable]
        if all(np.array_equal(row, offsets[0]) for row in offsets):
            return _from_shared_stamps(usable[0])
        if len(shape) > core_axes:
            ones = (1,) * (len(shape) - core_axes - 1)
            typical = float(np.median(np.diff(offsets)))
            times = np.reshape(offsets, (len(x), *ones, -1)) / typical
            return Sampling(times=times, step_text=step_text(typical, kinds.pop()[0]))
    # The rows have no time axis in common, so they are taken by position.
    for (part, name, _), stamps in uneven:
        report_uneven(part, stamps, name, listed)
    return Sampling()


def _from_shared_stamps(stamps: Stamps) -> Sampling:
    placed = _first_grid(list(clocks(stamps)))
    if placed is None:
        clock = elapsed_clock(stamps)
        typical = float(np.median(np.diff(clock.offsets)))
        return Sampling(times=clock.offsets / typical, step_text=step_text(typical, clock.unit))
    clock, grid = placed
    # The typical step is the unit even where most steps skip points.
    points = float(np.median(np.diff(grid.positions)))
    return Sampling(
        dt=None if points == 1 else np.array(1 / points),
        positions=grid.positions,
        step_text=step_text(points * grid.step, clock.unit),
    )


def _first_grid(readings: Sequence[Clock]) -> tuple[Clock, Grid] | None:
    for clock in readings:
        grid = gapped_grid(clock)
        if grid is not None:
            return clock, grid
    return None
