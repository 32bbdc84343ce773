"""Checks shared by the functions that take a GLRR."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.arrays import Array, known_values
from jaxslra.inputs.arrays import as_array, as_integer
from jaxslra.inputs.limits import MAX_DENSE_LENGTH, check_size
from jaxslra.inputs.weights import known_observed
from jaxslra.model.weights import Precision, Weights


def as_glrr(
    value: object, n: int, name: str = "glrr", *, real: bool = True, written_out: bool = True
) -> Array:
    """A batch of GLRRs that fits series of n samples."""
    glrr = _as_finite(value, name, real)
    if glrr.ndim == 0 or not 2 <= glrr.shape[-1] <= n:
        raise ValueError(
            f"`{name}` must have between 2 and {n} entries along its last axis (the rank plus "
            f"one, and no more than the samples), but has shape {glrr.shape}."
        )
    check_size(n, glrr.shape[-1] - 1, written_out=written_out)
    known = known_values(glrr)
    if known is not None and not known.any(axis=-1).all():
        raise ValueError(f"`{name}` is all zero, which is no relation. Give it a nonzero entry.")
    return glrr


def as_coefs(value: object, tau: object, n: int) -> tuple[Any, int]:
    """The free coefficients of a batch of GLRRs, and the index of their -1."""
    coefs = _as_finite(value, "coefs", real=True)
    if coefs.ndim == 0 or not 1 <= coefs.shape[-1] < n:
        raise ValueError(
            f"`coefs` must have between 1 and {n - 1} entries along its last axis (the rank, "
            f"below the number of samples), but has shape {coefs.shape}."
        )
    check_size(n, coefs.shape[-1], written_out=True)
    return coefs, as_pivot(tau, coefs.shape[-1])


def as_pivot(tau: object, rank: int) -> int:
    """The index τ of a GLRR's -1."""
    index = as_integer(tau, "tau", minimum=0)
    if index > rank:
        raise ValueError(f"`tau` is a 0-based index into {rank + 1} entries, so cannot be {index}.")
    return index


def check_gamma(weights: Weights, x: Any, method: str, others: str) -> None:
    """Raise if Γ, which `method` needs and `others` do not, is too large or does not exist."""
    if isinstance(weights, Precision) and x.shape[-1] > MAX_DENSE_LENGTH:
        raise ValueError(
            f"With a banded W, method {method!r} needs a dense Gamma, and is limited to "
            f"{MAX_DENSE_LENGTH} samples; `x` has {x.shape[-1]}. Use {others}, which scale."
        )
    if not known_observed(weights, x).all():
        raise ValueError(
            f"Method {method!r} needs the inverse of W, which a missing sample or a zero weight "
            f"rules out. Use {others}."
        )


def common_batch(**arrays: Any) -> tuple[int, ...]:
    """The broadcast of the axes before the last."""
    try:
        return jnp.broadcast_shapes(*(array.shape[:-1] for array in arrays.values()))
    except ValueError:
        shapes = " and ".join(f"`{name}` {array.shape}" for name, array in arrays.items())
        raise ValueError(f"The leading axes of {shapes} do not broadcast together.") from None


def require_result(result: jax.Array, complaint: str) -> jax.Array:
    """Raise if a result is known and holds NaN, which marks a breakdown under tracing."""
    known = known_values(result)
    if known is not None and np.isnan(known).any():
        raise np.linalg.LinAlgError(complaint)
    return result


def _as_finite(value: object, name: str, real: bool) -> Array:
    array = as_array(value, name, real=real)
    known = known_values(array)
    if known is not None and not np.isfinite(known).all():
        raise ValueError(f"`{name}` must be finite, but holds NaN or an infinity.")
    return array
