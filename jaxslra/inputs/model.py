"""Check the arguments of `fit_model`."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.arrays import Array, is_tracing, known_values, namespace, widen
from jaxslra.backend.compilation import MAX_KEPT, Program, is_direct
from jaxslra.backend.namespace import constant
from jaxslra.backend.traced_function import TracedFunction, trace
from jaxslra.engine.custom.function import ColumnFunction, Custom, Form
from jaxslra.inputs.arrays import as_choice, first_index
from jaxslra.inputs.limits import MAX_RANK, check_channels, check_columns, check_size
from jaxslra.inputs.losses import as_noise_level, with_loss
from jaxslra.inputs.options import (
    EFFORTS,
    Layout,
    as_observed,
    plain_data,
    require_second_stage,
    with_channel_axis,
)
from jaxslra.inputs.parameters import Shapes, Vectors, as_dict, as_vectors
from jaxslra.inputs.times import as_step, as_times, read_index
from jaxslra.inputs.weights import as_weights, known_observed
from jaxslra.model.data import Config, Data
from jaxslra.model.estimate import Timing
from jaxslra.model.problem import enough_samples

AMPLITUDES = ("any", "real", "nonnegative")


def validate_model(
    given: object,
    columns: Any,
    params: object,
    amplitudes: object,
    options: Mapping[str, Any],
    multichannel: bool,
) -> tuple[Data, Layout, Shapes]:
    """The data for a model of the `given` series, given every option of `fit`."""
    x = as_observed(given, options["weights"], multichannel)
    x, weights = with_channel_axis(x, as_weights(options["weights"], x, x.shape[:-1]), multichannel)
    check_size(x.shape[-1], 1, written_out=False, channels=x.shape[-2])
    check_columns(x.shape[-1], 2, "`fit_model`, with one column and its derivative,")
    if options["times"] is not None:
        check_channels(x.shape[-1], x.shape[-2], "a fit with `times`")
    t, layout = _times(given, options, x.shape[:-2], x.shape[-1], multichannel)
    vectors, kind = as_vectors(params), as_choice(amplitudes, "amplitudes", AMPLITUDES)
    is_traced = is_tracing((x, weights, t, vectors, options["loss_scale"]))
    function, count = as_function(columns, vectors.shapes, t, is_traced), len(vectors.start)
    if function.program.result.dtype.kind == "c" and not jnp.iscomplexobj(x):
        raise TypeError(
            "`columns` returns complex values, but `x` is real. Return the real and the imaginary "
            "parts as rows of their own, or pass x + 0j."
        )
    if function.count > MAX_RANK:
        raise ValueError(
            f"The model has {function.count} columns, but at most {MAX_RANK} are accepted."
        )
    check_columns(x.shape[-1], function.count * (count + 1), "`fit_model`, with the derivatives,")
    form = Form(
        function=function,
        real_amplitudes=kind != "any" or not jnp.iscomplexobj(x),
        nonnegative=kind == "nonnegative",
        low=vectors.low,
        high=vectors.high,
    )
    config = Config(max_rank=0, effort=as_choice(options["effort"], "effort", EFFORTS))
    data = plain_data(x, weights, config, Custom(form, vectors.start, vectors.groups), options)
    require_second_stage(data, "`fit_model`")
    _check_samples(data, count, function.count)
    _check_finite(function, vectors)
    return with_loss(data, options), layout, vectors.shapes


def as_function(columns: Any, shapes: Shapes, t: Array, is_differentiated: bool) -> ColumnFunction:
    """The user's function as it is now, traced for times like `t`."""
    if not callable(columns):
        raise TypeError(
            f"`columns` must be a function of (params, t), not {type(columns).__name__}."
        )
    size = sum(int(np.prod(shape)) for _, shape in shapes)
    of_vector = functools.partial(_of_vector, columns, shapes)
    try:
        program, constants = trace(
            of_vector, (size,), t.shape[-1:], is_differentiated=is_differentiated
        )
    except jax.errors.UnexpectedTracerError as error:
        raise ValueError(
            "`columns` closes over a value of a jit, vmap or grad that has ended. Call `predict` "
            "inside that transformation."
        ) from error
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            "`columns` cannot be traced by JAX. Write it with jax.numpy in place of numpy, math "
            f"and scipy, and with jnp.where in place of `if`. ({type(error).__name__})"
        ) from error
    known, types = known_values(t), tuple(jax.ShapeDtypeStruct(v.shape, v.dtype) for v in constants)
    may_hold_zero = known is None or not known.all()
    return ColumnFunction(
        program, constants, t, may_hold_zero, _is_twice_differentiable(program, types)
    )


def _of_vector(columns: Any, shapes: Shapes, vector: jax.Array, t: jax.Array) -> jax.Array:
    return _as_rows(columns(as_dict(shapes, vector), t), len(t))


@functools.lru_cache(MAX_KEPT)
def _is_twice_differentiable(program: TracedFunction, constants: tuple[Any, ...]) -> bool:
    """Whether Newton's method can run on a function. It raises if not even Gauss-Newton's can."""
    types = constants, *(jax.ShapeDtypeStruct(shape, float) for shape in program.shapes)

    def total(*args: Any) -> jax.Array:
        return program(*args).real.sum()

    # JAX has no one type of error for a missing derivative, and some show only in the lowering.
    try:
        jax.jit(jax.jacfwd(total, 1)).lower(*types)
    except Exception as error:
        raise TypeError(
            "`columns` has no forward derivative in its parameters. Give each callback, and each "
            "function that has only a jax.custom_vjp, a rule by jax.custom_jvp. A callback also "
            f"needs a `vmap_method`. ({error})"
        ) from error
    try:
        jax.jit(jax.hessian(total, 1)).lower(*types)
    except Exception:
        return False
    return True


def _as_rows(result: Any, n: int) -> jax.Array:
    shapes = [np.shape(row) for row in result] if isinstance(result, list | tuple) else None
    if shapes is not None and len(set(shapes)) == 1:
        result, shapes = jnp.stack([jnp.asarray(row) for row in result]), None
    shape = getattr(result, "shape", None)
    if shape is None or len(shape) != 2 or shape[1] != n or not shape[0]:
        found = f"rows of shapes {shapes}" if shapes else f"shape {shape}"
        found = type(result).__name__ if shape is None and not shapes else found
        hint = " For one column, return column[None]." if shape == (n,) else ""
        hint = " Transpose it." if shape and len(shape) == 2 and shape[0] == n else hint
        raise ValueError(
            f"`columns` must return an array of shape (k, len(t)), here (k, {n}), but it "
            f"returns {found}.{hint}"
        )
    return widen(result)


def _times(
    given: object, options: Mapping[str, Any], batch: tuple[int, ...], n: int, multichannel: bool
) -> tuple[Array, Layout]:
    """The `t` that the columns get, and the layout, which counts time in mean steps."""
    dt, times = options["dt"], options["times"]
    noise_sd = as_noise_level(options["noise_sd"], "noise_sd", batch)
    if dt is not None and times is not None:
        raise ValueError("Give `dt` or `times`, not both: `times` already sets the step.")
    if times is None:
        dt = None if dt is None else as_step(dt)
        times, step = read_index(given, dt, len(batch)).times, 1 if dt is None else dt
        if times is None:
            t = np.arange(float(n)) * step
            return t, Layout(multichannel, timing=Timing(dt), noise_sd=noise_sd)
        times = times * step
    t = as_times(times, n, batch)
    if isinstance(t, np.ndarray) and (t.astype(float).astype(t.dtype) != t).any():
        raise ValueError("`times` has more digits than the floats of `columns`. Subtract times[0].")
    t = t.astype(float)
    xp, known = namespace(t), constant(t)
    start, span = xp.asarray(known.min(axis=-1)), xp.ptp(known, axis=-1)
    dt = xp.where(span > 0, span / max(n - 1, 1), 1.0)
    steps = (known - start[..., None]) / dt[..., None]
    return t, Layout(multichannel, timing=Timing(dt, start, steps), noise_sd=noise_sd)


def _check_samples(data: Data, count: int, amplitudes: int) -> None:
    observed = known_observed(data.weights, data.x)
    counts = (np.ones(data.x.shape[-2:], bool) if observed.all() else observed).sum(axis=-1)
    if not enough_samples(counts, count, amplitudes).all():
        raise ValueError(
            f"`x` has too few observed samples with positive weight ({counts.min()}) for {count} "
            f"parameters, and {amplitudes} amplitudes in each channel."
        )


def _check_finite(function: ColumnFunction, vectors: Vectors) -> None:
    """Raise if it is known now that no descent can start. A search skips points that fail."""
    if not is_direct((function, vectors.start, vectors.low, vectors.high)):
        return
    points = np.tile(vectors.start, (3 if vectors.groups else 1, 1))
    for k in {k for group in vectors.groups for k in group}:
        points[:, k] = vectors.low[k] + (vectors.high[k] - vectors.low[k]) * np.array(
            [0.03, 0.4, 0.9]
        )
    first = replace(function, t=function.t.reshape(-1, function.t.shape[-1])[0])
    values, slopes = map(np.asarray, _are_finite(first, points))
    where = "anywhere in the range" if vectors.groups else "at the start"
    if not values.all(axis=(1, 2)).any():
        column, sample = first_index(~values[0])  # type: ignore[misc]
        raise ValueError(
            f"`columns` is not finite {where}: see row {column} at t = {first.t[sample]:g}. Choose "
            "another start or other limits."
        )
    if not slopes.any():
        raise ValueError(
            f"The derivative of `columns` in the parameters is not finite {where}, as for a root "
            "or a logarithm of zero. Choose another start, or keep such an argument above zero."
        )


@Program
def _are_finite(function: ColumnFunction, points: Array) -> tuple[jax.Array, jax.Array]:
    def at(point: jax.Array) -> tuple[jax.Array, jax.Array]:
        values, slopes = jax.jvp(function, (point,), (jnp.ones_like(point),))
        return jnp.isfinite(values), jnp.isfinite(slopes).all()

    return jax.lax.map(at, points)
