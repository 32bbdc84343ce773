"""Count time stamps in steps: of months, of days on the wall clock, or of elapsed time."""

import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxslra.inputs.calendar.grid import (
    FINE_SHARE,
    WHOLE_SHARE,
    Clock,
    Resolution,
    decimal_resolution,
    divides,
    even_grid,
    float_noise,
    gapped_grid,
    grid_of_step,
    integer_offsets,
    number_clock,
)
from jaxslra.inputs.calendar.stamps import ROLL_DAYS, Stamps

_DAY = 86400.0
# With more points than this for each stamp, a grid is only the resolution of irregular stamps.
SPARSEST_GRID = 1000


class Steps(NamedTuple):
    """The time of each row from the earliest: integers on a grid, or else in median steps."""

    counts: np.ndarray
    step: float  # in `unit`
    unit: str
    rounding: float = 0.0  # as for a `Grid`

    @property
    def is_plain(self) -> bool:
        """Whether row k is at step k."""
        return np.array_equal(self.counts, np.arange(self.counts.shape[-1]))

    @property
    def text(self) -> str:
        """The step, for people to read."""
        step, unit = self.step, self.unit
        if unit == "second" and step < _DAY:
            return str(sys.modules["pandas"].Timedelta(round(float(f"{step:.9g}") * 1e9), "ns"))
        step, unit = (step / _DAY, "day") if unit == "second" else (step, unit)
        return f"{step:.6g} {unit}{'s' * bool(unit and step != 1)}".strip()


def in_steps(stamps: Stamps, dt: np.ndarray | None = None) -> Steps:
    """Count on the first clock whose grid the stamps lie on. `dt` may be its step."""
    values, first, rows = np.unique(stamps.values, return_index=True, return_inverse=True)
    elapsed = _elapsed_clock(values, stamps.unit)
    clocks = [*(() if stamps.wall is None else _calendar_clocks(stamps.wall[first])), elapsed]
    if dt is not None and (known := grid_of_step(elapsed, rows, float(dt))) is not None:
        return Steps(known.positions, known.step, elapsed.unit, known.rounding)
    for clock in clocks:
        if grid := even_grid(clock) or gapped_grid(clock, SPARSEST_GRID):
            return Steps(grid.positions[rows], grid.step, clock.unit, grid.rounding)
    step = float(np.median(np.diff(elapsed.offsets)))
    return Steps(elapsed.offsets[rows] / step, step, elapsed.unit)


def _elapsed_clock(values: np.ndarray, unit: str) -> Clock:
    if values.dtype.kind in "mM":
        return _second_clock(values)
    return Clock(integer_offsets(values), unit) if unit else number_clock(values)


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


def _calendar_clocks(wall: np.ndarray) -> Iterator[Clock]:
    """The clocks of local dates. Steps below a day have none: an hour is an hour in any season."""
    days = wall.astype("datetime64[D]")
    if (days[1:] > days[:-1]).all():
        yield from _month_clocks(days)
        if np.ptp(wall - days) < np.timedelta64(1, "ms"):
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
        if min(np.ptp(from_start), np.ptp(to_end)) <= (6 if same_weekday else ROLL_DAYS):
            yield Clock(counts, unit="month")
        return
    place = np.where(to_end == 1, 30, from_start)
    places = np.unique(place)
    if len(places) == 2 and 14 <= np.ptp(places) <= 16:
        halves = counts + (place == places[1]) / 2
        yield Clock(halves - halves[0], unit="month")
