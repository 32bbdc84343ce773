"""What a stage returns for one series."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.arrays import Array
from jaxslra.backend.axes import Axes, array, map_with_axes, record
from jaxslra.backend.linalg import autocovariances
from jaxslra.backend.precision import TINY
from jaxslra.model.data import Data
from jaxslra.model.state_space import STATE_SPACE_AXES, StateSpace
from jaxslra.model.weights import Weights


@record
class Solution:
    """A fitted signal, and how the descent to it ended."""

    signal: jax.Array = array("channel", "time")  # in the units of x
    scale: jax.Array  # the costs and the state space belong to x / scale
    cost: jax.Array
    samples: jax.Array  # how many were observed
    rounding_cost: jax.Array  # the cost that rounding alone could give an exact fit
    status: jax.Array
    iterations: jax.Array
    stationarity: jax.Array
    correlation: jax.Array  # between nearby samples of the whitened residual
    state_space: StateSpace
    # A stage that estimates the noise gives the weights and the variance that describe it.
    weights: Weights | None = array("channel", default=None)
    variance: jax.Array | None = None
    loss_scale: jax.Array | None = None  # of a robust loss, in the user's units
    # -2·log likelihood up to a constant, where the cost does not give it.
    deviance: jax.Array | None = None
    searched: jax.Array | None = None  # how far `Observation.search` has looked


def cropped(solution: Solution, data: Data, rank: int | None = None) -> Solution:
    """A known solution without its padding, at the sizes of `data` or at a lower rank."""
    channels, n = data.x.shape[-2:]
    sizes = {"channel": channels, "time": n, "slot": rank or data.config.max_rank}

    def crop(leaf: Array, axes: Axes) -> Array:
        if not axes:
            return leaf
        kept: Any = (..., *[slice(sizes.get(name)) for name in axes])
        part = np.asarray(leaf)[kept]
        return leaf if part.shape == leaf.shape else part

    system = solution.state_space
    if (system.amplitudes.shape[-2], system.b.shape[-1]) != (channels, sizes["slot"]):
        system = StateSpace(*map(crop, system, STATE_SPACE_AXES))
    return replace(map_with_axes(crop, solution), state_space=system)


def residual_statistics(whitened: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The cost of a whitened residual (..., channels, n), and its larger correlation at lag 1 or 2.

    Lag one alone is blind to a residual near a quarter of the sampling rate.
    """
    cost, one, two = (total.sum(axis=-1) for total in autocovariances(whitened, lags=3))
    return cost.real, jnp.maximum(abs(one), abs(two)) / (cost.real + TINY)
