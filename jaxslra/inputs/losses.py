"""The checks of `loss`, `loss_scale` and `noise_sd`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxslra.backend.arrays import Array, known_values
from jaxslra.inputs.arrays import as_array, as_choice, check_batch, first_index
from jaxslra.inputs.weights import known_observed
from jaxslra.model.data import Data
from jaxslra.model.losses import Cauchy, Huber, Poisson
from jaxslra.model.weights import Diagonal

ROBUST = {"huber": Huber, "cauchy": Cauchy}
LOSSES = ("squared", *ROBUST, "poisson")


def with_loss(data: Data, options: Mapping[str, Any]) -> Data:
    """`data` with the loss among the options."""
    name, scale = as_choice(options["loss"], "loss", LOSSES), options["loss_scale"]
    if scale is not None and name not in ROBUST:
        raise ValueError(
            f"loss={name!r} has no scale. Leave `loss_scale` out, or choose 'huber' or 'cauchy'."
        )
    if name == "squared":
        return data
    if data.config.method != "cascade":
        raise ValueError(
            f"Method {data.config.method!r} minimises squares only. Use method='cascade' for "
            f"loss={name!r}."
        )
    if not isinstance(data.weights, Diagonal):
        raise ValueError(
            f"loss={name!r} judges each sample on its own, so `weights` cannot describe correlated "
            "noise. Pass an array of weights, or use loss='squared'."
        )
    if name in ROBUST:
        return replace(data, loss=ROBUST[name](as_noise_level(scale, "loss_scale", data.batch)))
    _check_counts(data)
    return replace(data, loss=Poisson())


def require_squared_loss(data: Data, caller: str) -> None:
    """Refuse a loss where the noise is taken to be Gaussian."""
    if data.loss is not None:
        raise ValueError(
            f"`{caller}` maximises a Gaussian likelihood of correlated samples, so it takes no "
            "`loss`. Find spikes with `fit(..., loss='cauchy')`, and set them to NaN."
        )


def as_noise_level(value: object, name: str, batch: tuple[int, ...]) -> Array:
    """None, or a positive number for each series."""
    if value is None:
        return None
    scale = as_array(value, name, real=True).astype(float)
    check_batch(scale.shape, batch, name)
    known = known_values(scale)
    if known is not None and not ((known > 0) & (known < np.inf)).all():
        raise ValueError(
            f"`{name}` must be positive and finite, not {value!r}. Give about the size of an "
            "ordinary residual, or None to estimate it."
        )
    return scale


def _check_counts(data: Data) -> None:
    if jnp.iscomplexobj(data.x):
        raise TypeError("loss='poisson' is for counts, but `x` is complex. Use another loss.")
    x, weights = known_values(data.x), data.weights.values
    if x is None or (weights is not None and known_values(weights) is None):
        return
    negative = (x < 0) & known_observed(data.weights, x)
    if negative.any():
        index = first_index(negative[..., 0, :] if x.shape[-2] == 1 else negative)
        raise ValueError(
            f"loss='poisson' is for counts, but `x` is negative at index {index}. Pass the raw "
            "counts, and fit a background with fixed_poles=[1] instead of subtracting it."
        )
