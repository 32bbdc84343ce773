"""The formulas behind a `ModelFit`. Each takes its `Estimate`, and the `Form` of the model."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.arrays import Array, namespace
from jaxslra.backend.linalg import abs2
from jaxslra.backend.namespace import call_compiled, constant
from jaxslra.engine.custom.function import ColumnFunction, Form
from jaxslra.model.estimate import Estimate
from jaxslra.model.fitted import ColumnModel
from jaxslra.results import joint
from jaxslra.results.spread import Jacobian, Spread, correlated_noise, whitened_jacobian

# A value whose error is this many times what it would be with all others known is not determined.
INFLATION = 1e9
# The same columns, compiled for another length, differ by far less than this share of their size.
AGREEMENT = 1e-9


class Errors(NamedTuple):
    """Standard errors, and which of their values the data does not determine."""

    parameters: Array
    amplitudes: Array  # for complex amplitudes, that of each part
    undetermined_parameters: Array
    undetermined_amplitudes: Array


def amplitudes(estimate: Estimate[ColumnModel]) -> Array:
    """Shape (..., channels, k)."""
    return estimate.scale[..., None, None] * estimate.model.amplitudes


def components(estimate: Estimate[ColumnModel], function: ColumnFunction) -> Array:
    """Shape (..., channels, k, n)."""
    columns = call_compiled(_columns, estimate.scale.ndim, estimate.model.parameters, function)
    return amplitudes(estimate)[..., None] * columns[..., None, :, :]


def predict(estimate: Estimate[ColumnModel], function: ColumnFunction) -> Array:
    """The signal at the function's times, (..., channels, n)."""
    return components(estimate, function).sum(-2)


def agrees(
    estimate: Estimate[ColumnModel],
    function: ColumnFunction,
    signal: Array,
    without: tuple[int, int],
) -> Array:
    """Whether a function gives the fit's signal, at all its times but a slice of them."""
    estimate, function, signal = constant((estimate, function, signal))
    xp, parts = namespace(signal), components(estimate, function)
    parts = xp.concatenate([parts[..., : without[0]], parts[..., without[1] :]], axis=-1)
    miss = abs(parts.sum(-2) - signal.reshape(estimate.observed.shape))
    share = max(AGREEMENT, float(jnp.finfo(signal.dtype).eps))
    allowed = share * abs(parts).sum(-2).max((-2, -1))
    return (miss.max((-2, -1)) <= allowed) | estimate.has_failed


def predict_errors(estimate: Estimate[ColumnModel], form: Form, function: ColumnFunction) -> Array:
    """The standard error of `predict`."""
    spread, _ = _spread(estimate, form)
    return estimate.scale[..., None, None] * spread.sample_errors(
        _jacobian(estimate, form, function)
    )


def errors(estimate: Estimate[ColumnModel], form: Form) -> Errors:
    """A value on a limit has error zero, and one that has no effect an infinite one."""
    xp, (spread, rows) = namespace(estimate.scale), _spread(estimate, form)
    sd, k, fitted = spread.sd, rows.linear.shape[-2], estimate.model.is_free
    spread, gradients = spread._replace(sd=xp.ones_like(sd)), _unit_gradients(estimate)
    of_amplitudes = spread.sample_errors(gradients)[..., :k]
    of_parameters = spread.errors(gradients)[0][..., 0, k:]
    linear_size = xp.sqrt(abs2(constant(rows.linear)).sum(-1))
    shared_size = xp.sqrt(abs2(constant(rows.shared)).sum((-3, -1)))
    is_idle = (shared_size == 0) & ~estimate.model.on_limit
    is_zero = (linear_size == 0) & fitted
    scale = (estimate.scale * sd)[..., None, None]
    return Errors(
        parameters=xp.where(is_idle, np.inf, sd[..., None] * of_parameters),
        amplitudes=xp.where(is_zero, np.inf, scale * of_amplitudes),
        undetermined_parameters=is_idle | (of_parameters * shared_size > INFLATION),
        undetermined_amplitudes=is_zero | (of_amplitudes * linear_size > INFLATION),
    )


def joint_covariance(
    estimate: Estimate[ColumnModel], form: Form, rows: tuple[joint.Row]
) -> tuple[Array, Array]:
    """Its columns are the parameters, and the real and the imaginary parts of the amplitudes."""
    xp, k = namespace(estimate.scale), estimate.model.amplitudes.shape[-1]
    spread, found = _spread(estimate, form)[0], errors(estimate, form)
    linear, shared, _ = _unit_gradients(estimate)
    changes, _ = spread.changes(Jacobian(linear[..., k:], shared[..., k:]))
    blank = xp.zeros_like(found.amplitudes[..., :1])
    values, sizes = (v[..., None, :] + blank for v in (estimate.model.parameters, found.parameters))
    gradients = Jacobian(linear[..., :k], shared[..., :k])
    own = joint.of_linear(amplitudes(estimate), estimate.scale, spread, gradients)
    own = own._replace(errors=xp.where(xp.tile(found.amplitudes == np.inf, 2), np.inf, own.errors))
    return joint.values_and_matrix(spread, [joint.Entries(values, sizes, changes), own], rows)


def _unit_gradients(estimate: Estimate[ColumnModel]) -> Jacobian:
    """The gradients of the amplitudes themselves, and then of the parameters."""
    model = estimate.model
    k, count = model.amplitudes.shape[-1], model.parameters.shape[-1]
    blank = namespace(estimate.scale).zeros_like(model.amplitudes)[..., :1, None]
    linear = (np.eye(k, k + count) + blank) * model.is_free[..., None]
    return Jacobian(linear, np.eye(count, k + count, k) + blank)


def _spread(estimate: Estimate[ColumnModel], form: Form) -> tuple[Spread, Jacobian]:
    """Also the whitened Jacobian."""
    xp, model = namespace(estimate.scale), correlated_noise(estimate)
    columns = _jacobian(estimate, form, form.function)
    rows = whitened_jacobian(estimate, columns, keep_rows=model is not None)
    moving = xp.where(estimate.model.on_limit, 0.0, 1.0)
    moving = moving if form.real_amplitudes else xp.concatenate([moving, 0 * moving], axis=-1)
    return Spread.of(estimate, rows, moving, not form.real_amplitudes, model), rows


def _jacobian(estimate: Estimate[ColumnModel], form: Form, function: ColumnFunction) -> Jacobian:
    given = estimate.model.parameters, estimate.model.amplitudes, function
    columns, slopes = call_compiled(_columns_and_slopes, estimate.scale.ndim, *given)
    linear = estimate.model.is_free[..., None] * columns[..., None, :, :]
    dtype = complex if estimate.residual.dtype.kind == "c" else float
    return Jacobian(linear.astype(dtype), slopes.astype(dtype))


def _columns(parameters: jax.Array, function: ColumnFunction) -> jax.Array:
    return function(parameters)


def _columns_and_slopes(
    parameters: jax.Array, amplitudes: jax.Array, function: ColumnFunction
) -> tuple[jax.Array, jax.Array]:
    return function(parameters), jnp.einsum("ck,pkn->cpn", amplitudes, function.slopes(parameters))
