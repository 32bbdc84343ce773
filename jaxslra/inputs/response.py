"""Check the arguments of `fit_response`."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxslra.backend.arrays import Array, known_values
from jaxslra.inputs.arrays import as_array, as_flag, check_batch, first_index
from jaxslra.inputs.calendar.labels import check_aligned, check_labels
from jaxslra.inputs.options import Layout, require_second_stage, validate
from jaxslra.inputs.weights import known_observed
from jaxslra.model.data import Data
from jaxslra.observations.input import Input


def validate_response(
    x: Any,
    input: Any,
    rank: Any,
    terms: Mapping[str, Any],
    options: Mapping[str, Any],
    multichannel: bool,
) -> tuple[Data, Layout]:
    """The data for the response `x`, given the flags of `Input` and every option of `fit`."""
    data, layout = validate(x, rank, options, multichannel=multichannel, written_out=True)
    if layout.times is not None or layout.positions is not None:
        raise ValueError(
            "`fit_response` needs the input at every even step, but the sample times are uneven, "
            "skip points or are traced. Put both series on one grid, with NaN where `x` is "
            "missing, and give its step as `dt`."
        )
    if data.config.method != "cascade":
        raise ValueError("The paper's methods know no input. Use method='cascade'.")
    require_second_stage(data, "an `input`")
    check_aligned(input, x, "input")
    shape = data.x.shape if multichannel else (*data.batch, data.x.shape[-1])
    values = as_input(input, shape[:-1])
    if values.shape[-1] != shape[-1]:
        raise ValueError(
            f"`input` has {values.shape[-1]} samples, but `x` has {shape[-1]}. Both start at the "
            "same time: cut the input, or pad it with zeros at its end."
        )
    if jnp.iscomplexobj(values) and not jnp.iscomplexobj(data.x):
        raise TypeError("`input` is complex, but `x` is real. Pass x + 0j for a complex model.")
    source = Input(
        values=values if multichannel and values.ndim > 1 else values[..., None, :],
        offset=as_flag(terms["offset"], "offset"),
        feedthrough=as_flag(terms["feedthrough"], "feedthrough"),
        transient=as_flag(terms["transient"], "transient"),
    )
    _check_determined(data, source)
    return dataclasses.replace(data, observation=source), layout


def as_input(value: object, leading: tuple[int, ...]) -> Array:
    """A complete input in double precision, whose leading axes broadcast to `leading`."""
    check_labels(value, "input")
    values = as_array(value, "input")
    if values.ndim == 0 or values.size == 0:
        raise ValueError(f"`input` has shape {values.shape}. Pass a series of samples.")
    check_batch(values.shape[:-1], leading, "input")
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


def _check_determined(data: Data, source: Input) -> None:
    """Raise if it is known now that the samples cannot determine the response."""
    n, rank = data.x.shape[-1], data.config.max_rank
    observed = known_observed(data.weights, data.x)
    observed = np.ones((data.x.shape[-2], n), bool) if observed.all() else observed
    amplitudes = rank + source.extra_columns(rank)
    spare = observed.sum(axis=-1) - amplitudes
    if (spare < 0).any() or (spare.sum(axis=-1) <= rank).any():
        raise ValueError(
            f"`x` has too few observed samples for {rank} poles and {amplitudes} amplitudes in "
            "each channel. Lower `rank`, or leave out `transient`."
        )
    values = known_values(source.values)
    if values is None:
        return
    onset = np.where(values.any(axis=-1), np.argmax(values != 0, axis=-1), n)
    last = n - 1 - np.argmax(observed[..., ::-1], axis=-1)
    if (onset + source.delay > last).any():
        raise ValueError(
            "`input` is all zero before the last observed sample of a series, so `x` says nothing "
            "of the response to it. For a free decay, use `fit`."
        )
