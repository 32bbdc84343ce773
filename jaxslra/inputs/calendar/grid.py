"""The one rule for even sampling: stamps lie on a grid if rounding explains their distance from it.

Stamps rounded to a resolution q lie in a band of width q about a straight line. Drift, a changed
step and true jitter leave every such band. A skipped point in stamps that count in ones does not,
so a resolution is believed only if it is small beside the step.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

# A longer grid is mostly gaps, and costs more than a fit at the stamps themselves.
MAX_GRID_RATIO = 16

# The largest share of a step that rounding may take. Decimals admit 64 Hz in hundredths of a
# second, but not a grid that lacks every third point. Whole numbers admit 256 Hz in milliseconds,
# but not the days of every Monday, Wednesday and Friday.
DECIMAL_SHARE = 0.65
WHOLE_SHARE = 1 / 3
# Above this share, one odd step is more likely a shift than rounding, so each size must recur.
FINE_SHARE = 0.1
_RECURRENCES = 3
# A resolution that only the steps reveal. Epoch seconds in a float take 0.24% of a step at 10 kHz.
_HIDDEN_SHARE = 0.003
# Below this share of a known step, rounding cannot move a stamp to the next point.
_CLEAR_SHARE = 0.9
# If the shortest step spans more points than this, the grid is only the stamps' resolution.
_SHORTEST_GAP = 4
# Arithmetic such as `start + k * step` errs by up to 1.5 units in the last place, either way.
_ULPS = 3


class Resolution(NamedTuple):
    """What stamps may have been rounded to, and the largest share of a step that it may take."""

    size: float | np.ndarray
    share: float


class Clock(NamedTuple):
    """One way to read increasing stamps as numbers."""

    offsets: np.ndarray  # float64, from the first stamp
    unit: str = ""
    noise: float = 0.0  # the error of the number format
    # Finding these takes many passes over the stamps, which exact ones do not need.
    resolutions: Callable[[], tuple[Resolution, ...]] = tuple
    is_exact: bool = False  # whether `noise` is all that may have rounded the stamps


class Grid(NamedTuple):
    """Stamps at the integer `positions` of a grid, whose `step` is in the clock's unit."""

    step: float
    positions: np.ndarray
    rounding: float = 0.0  # their largest distance from it in steps, if that is more than noise


def exact_clock(stamps: np.ndarray) -> Clock:
    """The clock of increasing numbers that err only by their type, also in a running sum."""
    clock = number_clock(stamps)
    drift = min(len(stamps) * clock.noise / _ULPS / 2, np.diff(clock.offsets).min() / 1000)
    noise = clock.noise + drift + float_noise(clock.offsets, np.float64)
    return clock._replace(noise=noise, is_exact=True)


def number_clock(stamps: np.ndarray) -> Clock:
    """The clock of increasing integers or floats."""
    if stamps.dtype.kind in "iu":
        offsets = integer_offsets(stamps)
        return Clock(offsets, resolutions=lambda: decimal_resolution(offsets, noise=0.0))
    values = stamps.astype(np.float64)
    noise = float_noise(values, stamps.dtype)
    return Clock(
        offsets=values - values[0],
        noise=noise,
        resolutions=lambda: _float_resolutions(values, noise),
    )


def integer_offsets(stamps: np.ndarray) -> np.ndarray:
    """Increasing integers less the first, subtracted before they lose digits in a float."""
    unsigned = stamps.astype(np.uint64)
    return (unsigned - unsigned[0]).astype(np.float64)


def float_noise(values: np.ndarray, dtype: np.dtype | type) -> float:
    """The width of the rounding errors of `values` that were computed in a floating type."""
    exponent = np.frexp(abs(values).max())[1]
    return _ULPS * float(np.ldexp(float(np.finfo(dtype).eps), exponent - 1))


def decimal_resolution(offsets: np.ndarray, noise: float) -> tuple[Resolution, ...]:
    """The largest power of ten that divides all offsets, if there is one that matters."""
    coarsest = int(np.floor(np.log10(np.diff(offsets).min() + noise) + 1e-6))
    for exponent in range(coarsest, coarsest - 7, -1):
        size = 10.0**exponent
        if divides(size, offsets, noise):
            return (Resolution(size, DECIMAL_SHARE if exponent < 0 else WHOLE_SHARE),)
    return ()


def divides(size: float | np.ndarray, values: np.ndarray, noise: float) -> bool:
    """Whether all values are multiples of `size`, which the noise leaves room to tell."""
    noise = max(noise, float_noise(values, np.float64))
    if np.max(size) < 4 * noise:
        return False
    return bool((abs(values - size * np.rint(values / size)) <= noise).all())


def even_grid(clock: Clock) -> Grid | None:
    """The grid that the stamps fill, if there is one."""
    return _grid_at(clock, np.arange(len(clock.offsets)))


def gapped_grid(clock: Clock, ratio: int = MAX_GRID_RATIO) -> Grid | None:
    """The grid that the stamps lie on, if it has at most `ratio` points for each."""
    steps, longest = np.diff(clock.offsets), ratio * len(clock.offsets)
    # Rounding makes single steps differ by less than this factor, and double ones by more.
    step = steps[steps < 1.6 * steps.min()].mean()
    if clock.offsets[-1] > 2 * longest * step:
        return None
    # Each round learns the step well enough to count the points in gaps twice as long.
    for doubling in range(1, int(np.log2(steps.max() / step)) + 2):
        short = steps[steps < (2**doubling + 0.5) * step]
        step = short.sum() / np.rint(short / step).sum()
    counts = np.maximum(np.rint(steps / step), 1).astype(np.int64)
    positions = np.concatenate([[0], np.cumsum(counts)])
    grid = _grid_at(clock, positions) if positions[-1] < longest else None
    if grid is not None or (steps % 1).any() or clock.offsets[-1] > 2**53:
        return grid
    # Whole numbers show their grid even if no two of them are neighbours on it.
    step = np.gcd.reduce(steps.astype(np.int64))
    is_near = steps.min() <= _SHORTEST_GAP * step and clock.offsets[-1] < longest * step
    return Grid(float(step), (clock.offsets / step).astype(np.int64)) if is_near else None


def grid_of_step(clock: Clock, rows: np.ndarray, step: float) -> Grid | None:
    """The grid of a given step, if only rounding has moved the stamps off it.

    The clock has each stamp once, and `rows` gives the place of each sample's among them.
    """
    offsets = clock.offsets[rows]
    is_even = np.ptp(np.diff(clock.offsets)) <= clock.noise and len(rows) == len(clock.offsets)
    if is_even or clock.offsets[-1] > 2**53 * step:
        return None
    # Stamps that rounding has merged keep the order of the file.
    ranks = np.argsort(np.argsort(offsets, kind="stable"))
    ranks = np.arange(len(rows))[::-1] if (np.diff(rows) <= 0).all() else ranks
    phase = np.angle(np.exp(2j * np.pi * offsets / step).sum()) / (2 * np.pi)
    nearest = np.rint(offsets / step - phase).astype(np.int64)
    for size, _ in clock.resolutions():
        has_gaps = np.max(size) < _CLEAR_SHARE * step and np.diff(np.sort(nearest)).min() == 1
        for positions in [ranks] + [nearest - nearest.min()] * bool(has_gaps):
            band = np.ptp(offsets - step * positions)
            if clock.noise < band < np.min(size) * (1 - 1e-6) - clock.noise:
                return Grid(step, positions, float(band / step / 2))
    return None


def _grid_at(clock: Clock, positions: np.ndarray) -> Grid | None:
    """The best grid with the stamps at these positions, if rounding explains their distance."""
    span = clock.offsets[-1]
    step = float(span / positions[-1])
    residual = clock.offsets - step * positions
    # Stamps may have passed through single precision, or a running sum, and show no trace of it.
    untraceable = min(2 * float(np.finfo(np.float32).eps) * span, step / 1000)
    noise = min(clock.noise, step / 2) + untraceable * (not clock.is_exact)
    if np.ptp(residual) <= noise:
        return Grid(step, positions)
    if abs(residual).max() > 2 * step:
        return None
    singles = np.diff(clock.offsets)[np.diff(positions) == 1]
    believed = () if clock.is_exact else _believed_sizes(clock.resolutions(), singles, step)
    for size in (0.0, *believed):
        if _fits_band(residual, positions, size + noise):
            centred = positions - positions.mean()
            slope = float(centred @ residual / (centred @ centred))
            distance = float(abs(residual - residual.mean() - slope * centred).max())
            return Grid(step + slope, positions, distance / step if np.any(size) else 0.0)
    return None


def _believed_sizes(
    resolutions: tuple[Resolution, ...], steps: np.ndarray, step: float
) -> Iterator[float | np.ndarray]:
    """The resolutions that could have rounded an even `step` to these `steps`."""
    if not steps.size:
        return
    spread = float(np.ptp(steps))
    longer = steps > steps.min() + spread / 2
    recurs = min(longer.sum(), (~longer).sum()) >= _RECURRENCES
    for size, share in resolutions:
        if np.max(size) <= step * (share if recurs else min(share, FINE_SHARE)):
            yield size
    # Whatever the unit, rounding leaves steps of two sizes, one resolution apart.
    blur = np.minimum(steps - steps.min(), steps.max() - steps).max()
    if spread <= _HIDDEN_SHARE * step and blur <= spread / 50:
        yield spread + 2 * blur


def _fits_band(residual: np.ndarray, positions: np.ndarray, width: float | np.ndarray) -> bool:
    """Whether some line passes within `width / 2` of each residual. Both end residuals are zero."""
    widest = float(np.max(width))
    if abs(residual).max() > widest:
        return False
    # The overshoot is convex in the slope, so bisect on the sign of its derivative.
    low, high = -widest / positions[-1], widest / positions[-1]
    for _ in range(30):
        slope = (low + high) / 2
        tilted = residual - slope * positions
        floors, ceilings = tilted - width / 2, tilted + width / 2
        top, bottom = floors.argmax(), ceilings.argmin()
        if floors[top] <= ceilings[bottom]:
            return True
        low, high = (slope, high) if top > bottom else (low, slope)
    return False


def _float_resolutions(values: np.ndarray, noise: float) -> tuple[Resolution, ...]:
    """The signs that floats were printed, or were once in single precision."""
    found = decimal_resolution(values - values[0], noise) + _significant_digits(values, noise)
    with np.errstate(over="ignore"):
        was_single = (values.astype(np.float32) == values).all() and (values % 1).any()
    if was_single:
        found += (Resolution(float_noise(values, np.float32), WHOLE_SHARE),)
    return found


def _significant_digits(values: np.ndarray, noise: float) -> tuple[Resolution, ...]:
    """The resolution of each value, if all were printed with a few significant digits."""
    magnitude = np.maximum(abs(values), np.diff(values).min())
    leading = 10.0 ** np.floor(np.log10(magnitude))
    for decimals in range(2, 12):
        sizes = leading / 10.0**decimals
        if divides(sizes, values, noise):
            return (Resolution(sizes, WHOLE_SHARE),)
    return ()
