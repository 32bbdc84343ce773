"""Check the arguments of a result's methods. Host arrays are copied, so callers may reuse them."""

from typing import Any

import jax
import numpy as np

from jaxslra.backend.arrays import Array, known_values
from jaxslra.inputs.arrays import as_array, as_integer, check_batch, first_index
from jaxslra.inputs.times import holds_dates, large_integers


def as_time_step(dt: object) -> Array | None:
    """The `dt` argument in float64, or None for the fit's own."""
    if dt is None:
        return None
    if holds_dates(dt):
        raise TypeError(
            "`dt` must be a number, whose unit becomes that of the rates. Divide the time step by "
            "a unit, as in dt / np.timedelta64(1, 'D')."
        )
    dt = _in_float64(as_array(dt, "dt", real=True))
    if dt.ndim or (isinstance(dt, np.ndarray) and not 0 < dt < np.inf):
        given = f"an array of shape {dt.shape}" if dt.ndim else dt
        raise ValueError(
            f"`dt` must be one positive number, the time between samples, not {given}."
        )
    return dt


def as_prediction_times(t: object, batch: tuple[int, ...]) -> Array:
    """The `t` argument: a number, or times along a last axis."""
    t = _as_times(t, "t")
    check_batch(t.shape[:-1], batch, "t")
    return t


def as_origin(origin: object, batch: tuple[int, ...]) -> Array | None:
    """The `origin` argument: None, or a time for each series."""
    if origin is None:
        return None
    origin = _as_times(origin, "origin")
    check_batch(origin.shape, batch, "origin")
    return origin


def check_like(shape: tuple[int, ...], wanted: tuple[int, ...]) -> None:
    """Raise unless earlier modes of this shape have a row for each of a fit's."""
    if shape[-1:] != wanted[-1:]:
        raise ValueError(
            f"`like` has shape {shape}, but these modes have {wanted}. Fit both at one rank."
        )
    check_batch(shape[:-1], wanted[:-1], "like")


def _as_times(value: object, name: str) -> Array:
    """Times in float64, or integers that it would round."""
    if holds_dates(value):
        raise TypeError(
            f"`{name}` must hold numbers in the fit's unit of time, not dates or durations. For a "
            f"fit without `dt` or `times`, pass ({name} - first_date) / step; or use "
            "to_frame(x, forecast)."
        )
    if (whole := large_integers(value)) is not None:
        return whole
    t = _in_float64(as_array(value, name, real=True))
    if isinstance(t, np.ndarray) and not np.isfinite(t).all():
        where = f" at index {first_index(~np.isfinite(t))}" if t.ndim else ""
        raise ValueError(f"`{name}` is not finite{where}. Drop the times that are missing.")
    return t


def as_steps(steps: object, name: str, uneven: bool) -> int:
    """How many samples to forecast."""
    steps = as_integer(steps, name, minimum=0)
    if steps:
        require_even(uneven, "a forecast")
    return steps


def require_even(uneven: bool, what: str) -> None:
    """Raise if a fit's samples lie on no grid."""
    if uneven:
        raise ValueError(
            f"The samples are unevenly spaced, but {what} needs a next sample. "
            "Use fit.predict(t) for the signal at any times."
        )


def as_batch_index(index: Any, batch: tuple[int, ...]) -> tuple[Any, ...]:
    """An index of the axes of a batch, as a tuple."""
    if not batch:
        raise TypeError("A single fit cannot be indexed. Its arrays can, as in fit.signal[k].")

    def on_host(part: Any) -> Array:
        if isinstance(part, list) or hasattr(part, "__array__"):
            known = known_values(part)
            return part if known is None else known.astype(known.dtype if known.size else int)
        return part

    parts = tuple(map(on_host, index if isinstance(index, tuple) else (index,)))
    # JAX would clamp an index that is out of range, and the arrays have more axes than the batch.
    trial = (np.zeros(p.shape, p.dtype) if isinstance(p, jax.Array) else p for p in parts)
    try:
        np.broadcast_to(0, batch)[tuple(trial)]
    except IndexError as error:
        raise IndexError(f"The batch of fits has shape {batch}: {error}.") from None
    return parts


def as_fitted_data(x: Any, shape: tuple[int, ...]) -> np.ndarray:
    """The `x` argument of a table or a plot: the known data that gave a signal of this shape."""
    values = known_values(as_array(x, "x"))
    if values is None:
        raise TypeError("`x` is traced. Make tables and plots outside jax.jit, vmap and grad.")
    if values.shape != shape:
        raise ValueError(
            f"`x` has shape {values.shape}, but the fit has shape {shape}. "
            "Pass the data that was fitted."
        )
    return values


def _in_float64(array: Array) -> Array:
    known = known_values(array)
    return array.astype(np.float64) if known is None else np.array(known, np.float64)
