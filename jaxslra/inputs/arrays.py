"""Turn what users pass into arrays and integers, or say why it cannot be done."""

import difflib
import operator
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.arrays import Array, detached, known_values
from jaxslra.backend.compilation import is_direct
from jaxslra.backend.precision import require_float64
from jaxslra.inputs.calendar.labels import check_even


def as_array(value: object, name: str, *, real: bool = False, copy: bool = True) -> Array:
    """A NumPy or JAX array of floating type, with masked entries and pandas NA as NaN.

    Floating types are kept; integers and booleans become float64. An array that is known on the
    host becomes NumPy's, whose operations compile nothing. Unless `copy` is false it is a copy,
    which the caller cannot change afterwards.
    """
    require_float64()
    if isinstance(value, list | tuple) and any(
        isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)
    ):
        value = jnp.asarray(detached(value))
    if isinstance(value, jax.Array):
        array: Array = known_values(value) if is_direct(value) else detached(value)
    else:
        array = _as_numpy(value, name)
        array = array.copy() if copy else array
    if array.dtype.kind != "f" and not jnp.issubdtype(array.dtype, jnp.inexact):
        array = array.astype(np.float64)
    if real and array.dtype.kind == "c":
        raise TypeError(f"`{name}` must be real, but it has type {array.dtype}.")
    return array


def as_series(value: object, name: str = "x", *, real: bool = False) -> Array:
    """A copy of an evenly spaced series, as for `as_samples`."""
    check_even(value, name)
    return detached(as_samples(value, name, real=real))


def as_samples(value: object, name: str = "x", *, real: bool = False) -> Array:
    """An array with time along its last axis, and no infinities that can be seen now.

    It may share its memory with `value`, since a long series should be copied only once.
    """
    array = as_array(value, name, real=real, copy=False)
    if array.ndim == 0 or array.size == 0:
        what = "empty" if array.ndim else "a single number"
        raise ValueError(f"`{name}` is {what} (shape {array.shape}). Pass a series of samples.")
    if array.ndim > 1 and array.shape[-1] == 1:
        raise ValueError(
            f"`{name}` has shape {array.shape}, a column, but time runs along the last axis. "
            f"Pass {name}[..., 0]."
        )
    known = known_values(array)
    if known is not None and np.isinf(known).any():
        raise ValueError(
            f"`{name}` is infinite at index {first_index(np.isinf(known))}. "
            "Replace infinities with NaN to treat them as missing samples."
        )
    return array


def as_flag(value: object, name: str) -> bool:
    """True or False, known at trace time."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}` must be True or False, known at trace time, not {value!r}.")
    return bool(value)


def as_integer(value: Any, name: str, minimum: int | None = None) -> int:
    """A Python integer that is known at trace time."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"`{name}` sets the shape of arrays, so it cannot be traced. Pass a Python int; "
            f"under jax.jit, close over it or list it in static_argnames."
        )
    if isinstance(value, bool) or not hasattr(value, "__index__") or np.ndim(value):
        raise TypeError(f"`{name}` must be an integer, not {value!r}.")
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"`{name}` must be an integer, not {value!r}.") from None
    if minimum is not None and number < minimum:
        raise ValueError(f"`{name}` must be at least {minimum}, not {number}.")
    return number


def as_choice(value: object, name: str, choices: Collection[str]) -> str:
    """One of the named options."""
    if isinstance(value, str) and value in choices:
        return value
    listed, hint = ", ".join(map(repr, choices)), suggestion(value, choices)
    raise ValueError(f"`{name}` must be one of {listed}, not {value!r}.{hint}")


def check_option_names(given: Collection[str], known: Collection[str]) -> None:
    """Raise for a keyword that is not among the known options."""
    for name in given:
        if name not in known:
            hint = suggestion(name, known) or f" The options are {', '.join(known)}."
            raise TypeError(f"There is no option `{name}`.{hint}")


def suggestion(value: object, choices: Collection[str]) -> str:
    """A sentence that names the choice that `value` may be a misspelling of, if there is one."""
    close = difflib.get_close_matches(str(value).lower(), list(choices), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def check_batch(shape: tuple[int, ...], batch: tuple[int, ...], name: str) -> None:
    """Raise unless the leading axes `shape` of an argument broadcast to those of x."""
    if len(shape) > len(batch) or any(
        own not in (1, wanted) for own, wanted in zip(shape[::-1], batch[::-1], strict=False)
    ):
        raise ValueError(
            f"`{name}` has leading axes {shape}, which do not broadcast to the leading axes "
            f"{batch} of `x`. Give one for all series, or one for each."
        )


def first_index(mask: np.ndarray) -> int | tuple[int, ...]:
    """Where a mask is first true, for an error message."""
    index = tuple(int(i) for i in np.argwhere(mask)[0])
    return index[0] if len(index) == 1 else index


def _as_numpy(value: Any, name: str) -> np.ndarray:
    if isinstance(value, list | tuple):
        nested = list | tuple | np.ma.MaskedArray
        value = [_as_numpy(row, name) if isinstance(row, nested) else row for row in value]
    try:
        array = np.asanyarray(value)
    except ValueError:
        raise ValueError(
            f"The rows of `{name}` differ in length. Pad the short ones with NaN."
        ) from None
    mask, array = np.ma.getmask(array), np.asarray(array)
    if array.dtype.kind == "O":
        array = _from_objects(array, name)
    if array.dtype.kind in "US":
        raise TypeError(f"`{name}` holds strings. Convert them to numbers first.")
    if array.dtype.kind not in "biufc" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise TypeError(f"`{name}` must hold numbers, not {array.dtype}.")
    if mask is not np.ma.nomask and mask.any():
        array = np.where(mask, np.nan, array)
    if array.dtype in (np.longdouble, np.clongdouble):
        return array.astype(complex if array.dtype.kind == "c" else float)
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def _from_objects(array: np.ndarray, name: str) -> np.ndarray:
    def number(item: Any) -> Any:
        if array.ndim and (item is None or type(item).__name__ == "NAType"):
            return np.nan
        if isinstance(item, str | bytes | complex | np.complexfloating):
            return item
        try:
            return float(item)
        except (TypeError, ValueError):
            raise TypeError(f"`{name}` must hold numbers, not {type(item).__name__}.") from None

    return np.array([number(item) for item in array.flat]).reshape(array.shape)
