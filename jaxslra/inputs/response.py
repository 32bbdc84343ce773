"""Check the arguments of `fit_response`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.arrays import Array, known_values, namespace
from jaxslra.inputs.arrays import as_array, as_flag, check_batch, first_index
from jaxslra.inputs.calendar.labels import check_aligned, check_even, check_orientation
from jaxslra.inputs.limits import check_channels, check_columns
from jaxslra.inputs.options import Layout, require_second_stage, validate
from jaxslra.inputs.weights import known_observed
from jaxslra.model.data import Data
from jaxslra.model.input import DelayedInput, Input
from jaxslra.model.problem import enough_samples, shared_unknowns

# The options that a response has beyond those of `fit`, with their defaults.
RESPONSE_OPTIONS: dict[str, Any] = {
    "offset": False,
    "feedthrough": None,
    "transient": False,
    "delay": None,
    "periodic": False,
    "multi_input": False,
}


def validate_response(
    x: Any,
    input: Any,
    rank: Any,
    options: Mapping[str, Any],
    multichannel: bool,
    rank_name: str = "rank",
) -> tuple[Data, Layout]:
    """The data for the response `x`, given `RESPONSE_OPTIONS` and every option of `fit`."""
    is_open = options["feedthrough"] is None
    options = {**options, "feedthrough": False} if is_open else options
    flags: dict[str, Any] = {
        name: as_flag(options[name], name) for name in RESPONSE_OPTIONS if name != "delay"
    }
    flags["may_add_feedthrough"] = is_open and options["delay"] is None
    multi_input = flags.pop("multi_input")
    if flags["periodic"]:  # only a stable system has a steady state
        options = {**options, "stable": True}
    data, layout = validate(
        x,
        rank,
        options,
        multichannel=multichannel,
        rank_name=rank_name,
        written_out=True,
        needs_grid=True,
    )
    n, positions = data.x.shape[-1], layout.timing.positions
    if layout.timing.times is not None or (positions is not None and positions.shape[-1] != n):
        raise ValueError(
            "`fit_response` needs the input at every even step, but the sample times are uneven, "
            "skip points or are traced. Put both series on one grid, with NaN where `x` is "
            "missing, and give its step as `dt`."
        )
    if data.config.method != "cascade":
        raise ValueError("The paper's methods know no input. Use method='cascade'.")
    require_second_stage(data, "an `input`")
    check_orientation(input, "input")
    if not check_aligned(input, x, "input", all_axes=False):
        check_even(input, "input")
    has_own = multichannel and not multi_input
    values = as_input(input, data.x.shape[:-1] if has_own else data.batch, multi_input)
    if values.shape[-1] != n:
        remedy = "Both start at the same time: cut the input, or pad it with zeros at its end."
        if values.shape[-2:-1] == (n,):
            remedy = "Time runs along the last axis: pass its transpose."
        raise ValueError(f"`input` has {values.shape[-1]} samples, but `x` has {n}. {remedy}")
    if jnp.iscomplexobj(values) and not jnp.iscomplexobj(data.x):
        raise TypeError("`input` is complex, but `x` is real. Pass x + 0j for a complex model.")
    is_paired = not multi_input and values.ndim > 1 and values.shape[-2] != 1
    values = with_input_axes(values, multichannel, multi_input)
    if positions is not None:  # the input's samples are in the order of those of `x`
        order, xp = np.argsort(positions)[..., None, None, :], namespace(values)
        values = xp.take_along_axis(*xp.broadcast_arrays(values, order), axis=-1)
    low, high = _as_delay(options["delay"], layout.timing.dt, data)
    source = Input(values=values, delay=low, **flags)
    if high is not None:
        source = DelayedInput(values=values, delay=low, longest_delay=high, **flags)
    if source.periodic:
        _check_steady_state(data, source)
    _check_determined(data, source)
    columns = source.amplitude_count(data.config.max_rank)
    check_channels(n, data.x.shape[-2] * source.inputs, "`fit_response`, where each input counts")
    check_columns(n, columns, "`fit_response`")
    layout = replace(layout, multi_input=multi_input, paired_inputs=is_paired)
    return replace(data, observation=source), layout


def with_input_axes(values: Array, multichannel: bool, multi_input: bool) -> Array:
    """A user's input with the axes (..., channels or 1, inputs, n)."""
    if multi_input:
        return values[..., None, :, :]
    return values[..., None, :] if multichannel and values.ndim > 1 else values[..., None, None, :]


def as_input(value: object, leading: tuple[int, ...], multi_input: bool) -> Array:
    """A complete input in double precision, whose leading axes broadcast to `leading`."""
    values = as_array(value, "input")
    if values.ndim == 0 or values.size == 0:
        raise ValueError(f"`input` has shape {values.shape}. Pass a series of samples.")
    if multi_input and values.ndim < 2:
        raise ValueError(
            f"With multi_input=True, `input` must have shape (..., inputs, n), not {values.shape}."
        )
    try:
        check_batch(values.shape[: -1 - multi_input], leading, "input")
    except ValueError as error:
        hint = " If each output sees several inputs, pass multi_input=True." * (not multi_input)
        raise ValueError(f"{error}{hint}") from None
    known = known_values(values)
    if known is not None and not np.isfinite(known).all():
        raise ValueError(
            f"`input` is missing or infinite at index {first_index(~np.isfinite(known))}, and "
            "every later sample of the response depends on it. Fill it in, for instance with "
            "np.interp, or cut both series there."
        )
    return values.astype(complex if jnp.iscomplexobj(values) else float)


def as_frequencies(value: object, batch: tuple[int, ...]) -> Array:
    """The `frequency` argument in float64: a number, or several along a last axis."""
    frequency = as_array(value, "frequency", real=True).astype(float)
    check_batch(frequency.shape[:-1], batch, "frequency")
    known = known_values(frequency)
    if known is not None and not np.isfinite(known).all():
        raise ValueError("`frequency` must be finite. Drop the entries that are not.")
    return frequency


def _as_delay(value: Any, dt: Array | None, data: Data) -> tuple[Array, Array]:
    """In samples: a delay and None, or the ends of its range."""
    if value is None:
        return None, None
    is_range = isinstance(value, tuple | list)
    if is_range and (len(value) != 2 or any(end is None for end in value)):
        raise ValueError(
            f"`delay` must be a number, or a range (low, high) with both ends, not {value!r}."
        )
    ends = [
        as_array(end, "delay", real=True).astype(float) for end in (value if is_range else [value])
    ]
    for end in ends:
        check_batch(end.shape, data.batch, "delay")
    ends, n = [end if dt is None else end / dt for end in ends], data.x.shape[-1]
    low, high = known_values(ends[0]), known_values(ends[-1])
    if low is not None and high is not None and not ((-n < low) & (low <= high) & (high < n)).all():
        raise ValueError(
            f"`delay` must be shorter than the series, with low <= high, not {value!r}. Its unit "
            f"is that of `dt`, and the series has {n} samples."
        )
    ends = [end if isinstance(end, jax.Array) else np.asarray(end) for end in ends]
    return ends[0], ends[1] if is_range else None


def _check_steady_state(data: Data, source: Input) -> None:
    if source.transient:
        raise ValueError("A periodic input has repeated for ever, so there is no `transient`.")
    fixed = None if data.fixed_poles is None else known_values(data.fixed_poles)
    if fixed is not None and (abs(fixed) >= 1).any():
        raise ValueError(
            "Only modes that decay have a steady state under a periodic input, but one of "
            "`fixed_poles` does not. For a background, pass offset=True."
        )


def _check_determined(data: Data, source: Input) -> None:
    """Raise if it is known now that the samples cannot determine the response."""
    n, rank = data.x.shape[-1], data.config.max_rank
    observed = known_observed(data.weights, data.x)
    observed = np.ones((data.x.shape[-2], n), bool) if observed.all() else observed
    amplitudes = source.amplitude_count(rank)
    shared = known_values(shared_unknowns(replace(data, observation=source), np.array(rank)))
    if shared is not None and not enough_samples(observed.sum(axis=-1), shared, amplitudes).all():
        raise ValueError(
            f"`x` has too few observed samples for {rank} poles and {amplitudes} amplitudes in "
            "each channel. Lower `rank`, or leave out `transient`."
        )
    values = known_values(source.values)
    delay = np.zeros(()) if source.delay is None else known_values(source.delay)
    if values is None or delay is None:
        return
    onset = np.argmax(values != 0, axis=-1) + source.first_lag + np.floor(delay)[..., None, None]
    last = n - 1 - np.argmax(observed[..., ::-1], axis=-1)[..., None]
    if not values.any(axis=-1).all() or (not source.periodic and (onset > last).any()):
        raise ValueError(
            "`input` is all zero before the last observed sample of a series, so `x` says nothing "
            "of the response to it. For a free decay, use `fit`."
        )
