"""The noise that a fit leaves: its level, its whitening, and its correlation."""

import numpy as np

from jaxslra.backend.arrays import Array, namespace
from jaxslra.backend.namespace import call_compiled, constant
from jaxslra.model.estimate import Estimate
from jaxslra.model.weights import Diagonal, Weights
from jaxslra.results.autocorrelation import MAX_ORDER, Autoregression, autoregression, clipped
from jaxslra.solve.padding import column_capacity, with_edges_repeated

# A first coefficient must gain this χ², and BIC's price if that is more. White noise does so in
# under one fit of 500.
SIGNIFICANT = 11.0


def counts(estimate: Estimate) -> tuple[Array, Array]:
    """How many real numbers were observed, and how many were fitted."""
    parts = 2 if estimate.residual.dtype.kind == "c" else 1
    return parts * estimate.observed.sum((-2, -1)), estimate.parameters


def degrees_of_freedom(estimate: Estimate) -> Array:
    """The real numbers that were observed, less those that were fitted."""
    samples, parameters = counts(estimate)
    return samples - parameters


def noise_sd(estimate: Estimate) -> Array:
    """σ, in the units of x / scale. It is NaN if it is not given and no freedom is left."""
    xp, dof, variance = namespace(estimate.scale), degrees_of_freedom(estimate), estimate.variance
    if variance is None:
        variance = estimate.cost / xp.maximum(dof, 1)
    sd = xp.where(variance <= 0, 0, xp.sqrt(xp.where(variance <= 0, 1, variance)))
    return sd if estimate.knows_level else xp.where(dof > 0, sd, np.nan)


def is_modelled(estimate: Estimate) -> bool:
    """Whether the caller has described the noise, by its level or by its correlations."""
    return estimate.knows_level or not isinstance(estimate.weights, Diagonal)


def residual_model(estimate: Estimate, max_order: int = MAX_ORDER) -> Autoregression:
    """The autoregression of the whitened residual. Its order is zero unless that is correlated."""
    estimate = constant(estimate)
    xp, (samples, parameters) = namespace(estimate.scale), counts(estimate)
    residual, observed = (
        in_time_order(estimate, v[..., None, :])[..., 0, :]
        for v in (whitened_residual(estimate), estimate.observed)
    )
    if estimate.loss_scale is not None:
        residual = clipped(residual, estimate.loss_scale / estimate.scale)
    # Each fitted parameter takes out a little of the noise, which correlates what is left.
    samples = xp.maximum(samples, 1)
    needed = (np.sqrt(SIGNIFICANT) + parameters / xp.sqrt(samples)) ** 2
    return autoregression(residual, observed, xp.maximum(needed - xp.log(samples), 0), max_order)


def in_time_order(estimate: Estimate, columns: Array) -> Array:
    """Columns (..., channels, count, n) by rising time. A model's times may be out of order."""
    xp, times = namespace(columns), estimate.timing.times
    if times is None:
        return columns
    order = xp.argsort(constant(times), axis=-1, stable=True)
    return xp.take_along_axis(columns, order[..., None, None, :], axis=-1)


def whitened_residual(estimate: Estimate) -> Array:
    """W^½·(x - s) / scale."""
    residual = estimate.residual / estimate.scale[..., None, None]
    return whitened(estimate, residual[..., None, :])[..., 0, :]


def whitened(estimate: Estimate, columns: Array, block: slice = slice(None)) -> Array:
    """W^½·columns, for a block of the samples if W is diagonal, or else for all of them."""
    xp, weights, observed = namespace(columns), estimate.weights, estimate.observed[..., block]
    if not isinstance(weights, Diagonal):
        return _whitened_by_bands(observed, weights, columns)
    root = xp.where(observed, 1.0, 0.0)
    if weights.values is not None:
        root = root * xp.sqrt(xp.where(observed, weights.values[..., block].astype(float), 1))
    return root[..., None, :] * columns


def _whitened_by_bands(observed: Array, weights: Weights, columns: Array) -> Array:
    """Only JAX can do this. Known columns are padded first, so that their sizes share a program."""
    count, n = columns.shape[-2:]
    length = np.full(observed.shape[:-1], n)
    if namespace(columns) is np:
        capacity = column_capacity(count, n)
        weights = with_edges_repeated(weights, capacity)
        widths = [(0, 0)] * (columns.ndim - 2) + [
            (0, capacity.slot - count),
            (0, capacity.time - n),
        ]
        columns, observed = np.pad(columns, widths), np.pad(observed, widths[:-2] + widths[-1:])
    return call_compiled(_whiten, length.ndim, observed, length, weights, columns)[..., :count, :n]


def _whiten(observed: Array, length: Array, weights: Weights, columns: Array) -> Array:
    return weights.given(observed, length)[0].whiten(columns)
