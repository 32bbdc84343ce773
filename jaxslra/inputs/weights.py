"""The weights that users give, and their checks."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxslra.backend.arrays import Array, known_values
from jaxslra.backend.axes import core_ndim
from jaxslra.backend.batching import over_batch
from jaxslra.backend.compilation import Program
from jaxslra.backend.settings import default_settings
from jaxslra.inputs.arrays import as_array, check_batch, first_index
from jaxslra.model.weights import Autoregressive, BandedCovariance, Diagonal, Precision, Weights


@default_settings
def ar_weights(coefs: ArrayLike) -> Weights:
    """Weights for autoregressive noise: its exact inverse covariance.

    The noise is `e[n] = Σ_k coefs[k]·e[n-1-k] + u[n]`, stationary, with `u` white and of unit
    variance. W is banded, and fits a series of any length.

    Args:
        coefs: Shape `(..., p)`.

    Returns:
        A pytree to pass as `weights`.

    Raises:
        ValueError: If the process is not stationary.

    Examples:
        >>> x = np.cos(0.3 * np.arange(50))
        >>> bool(jaxslra.fit(x, 2, weights=jaxslra.ar_weights([0.8])).converged)
        True
    """
    coefs = as_array(coefs, "coefs", real=True)
    return _checked(
        Autoregressive(coefs.reshape(1) if coefs.ndim == 0 else coefs),
        "`coefs` must be finite and describe a stationary process: every root of "
        "z^p - coefs[0]·z^(p-1) - ... - coefs[p-1] must lie inside the unit circle.",
    )


@default_settings
def banded_weights(bands: ArrayLike) -> Weights:
    """Weights with a banded, positive definite W: `bands[k, i] = W[i + k, i]`.

    Args:
        bands: Shape `(..., p + 1, n)`, SciPy's lower form. The last k entries of row k are
            ignored.

    Returns:
        A pytree to pass as `weights`.

    Raises:
        ValueError: If the matrix is not positive definite.

    Examples:
        >>> weights = jaxslra.banded_weights([np.full(50, 2.0), np.full(50, -0.5)])
        >>> bool(jaxslra.fit(np.cos(0.3 * np.arange(50)), 2, weights=weights).converged)
        True
    """
    return _from_bands(bands, Precision)


@default_settings
def banded_covariance(bands: ArrayLike) -> Weights:
    """Weights for noise with a banded covariance, as of a moving average: `W = Σ⁻¹`.

    Args:
        bands: Shape `(..., p + 1, n)`, with `bands[k, i] = Σ[i + k, i]`, SciPy's lower form.
            The last k entries of row k are ignored.

    Returns:
        A pytree to pass as `weights`.

    Raises:
        ValueError: If the matrix is not positive definite.

    Examples:
        >>> weights = jaxslra.banded_covariance([np.full(50, 1.25), np.full(50, 0.5)])
        >>> bool(jaxslra.fit(np.cos(0.3 * np.arange(50)), 2, weights=weights).converged)
        True
    """
    return _from_bands(bands, BandedCovariance)


def as_weights(weights: Any, x: Array, batch: tuple[int, ...]) -> Weights:
    """The `weights` argument of a public function, checked against the series `x`."""
    if not isinstance(weights, Weights):
        weights = (
            Diagonal() if weights is None else Diagonal(as_array(weights, "weights", real=True))
        )
    if weights.values is None:
        return weights
    shape, n = weights.values.shape, x.shape[-1]
    if not isinstance(weights, Autoregressive) and shape[-1:] != (n,):
        raise ValueError(
            f"`weights` has shape {shape}, but `x` has {n} samples. Give one weight for each "
            "sample, along the last axis."
        )
    if isinstance(weights, Diagonal) and shape == (n, n) and not batch:
        raise ValueError(
            f"`weights` has shape {shape}, but an array is the diagonal of W. For a matrix, pass "
            "its bands to jaxslra.banded_weights or jaxslra.banded_covariance."
        )
    check_batch(_batch_shape(weights), batch, "weights")
    if isinstance(weights, Diagonal):
        _check_diagonal(known_values(weights.values), known_values(x))
    return weights


def known_observed(weights: Weights, x: Array) -> np.ndarray:
    """False where a sample is known, now, to be missing or to have weight zero.

    It is shaped like `x`, or a single True if no sample is.
    """
    known = known_values(x)
    missing = np.False_ if known is None else np.isnan(known)
    if isinstance(weights, Diagonal) and weights.values is not None:
        values = known_values(weights.values)
        missing = missing if values is None else missing | (values == 0)
    if not missing.any():
        return np.asarray(True)
    sizes = [n if isinstance(n, int) else 1 for n in x.shape]  # `jax.export` makes sizes symbolic
    return np.broadcast_to(~missing, np.broadcast_shapes(missing.shape, sizes))


def _batch_shape(weights: Weights) -> tuple[int, ...]:
    return weights.values.shape[: -core_ndim(weights).values]


def _check_diagonal(values: np.ndarray | None, x: np.ndarray | None) -> None:
    if values is None or (values.min() >= 0 and values.max() < np.inf):
        return
    bad = (values < 0) | np.isinf(values)
    if x is not None:
        # A weight computed from a missing sample is often NaN itself, and is never used.
        bad = (bad | np.isnan(values)) & ~np.isnan(x)
    if bad.any():
        raise ValueError(
            f"`weights` must be finite and not negative, but is not at index {first_index(bad)}. "
            "A masked or missing weight counts as NaN. Use weight 0 to leave a sample out."
        )


def _from_bands(bands: ArrayLike, kind: type[Precision | BandedCovariance]) -> Weights:
    bands = as_array(bands, "bands", real=True)
    if bands.ndim < 2 or not 0 < bands.shape[-2] <= bands.shape[-1]:
        raise ValueError(
            f"`bands` must have shape (..., p + 1, n) with p < n, not {bands.shape}. Row 0 is the "
            "diagonal, and row k the k-th band below it."
        )
    return _checked(
        kind(bands),
        "`bands` is not a finite, positive definite matrix. Check that it is in lower form, with "
        "the diagonal in row 0, or enlarge the diagonal.",
    )


def _checked(weights: Weights, complaint: str) -> Weights:
    """Raise now if the values are known and invalid, even inside a caller's `jit`."""
    if known_values(weights.values) is not None:
        with jax.core.eval_context():
            if not known_values(_is_valid(weights)):
                raise ValueError(complaint)
    return weights


@Program
def _is_valid(weights: Weights) -> jax.Array:
    def one(weights: Weights) -> jax.Array:
        return weights.given(jnp.ones(max(weights.values.shape[-1], 1), bool))[1]

    return over_batch(one, _batch_shape(weights), weights).all()
