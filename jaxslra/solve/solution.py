"""What a stage returns for one series."""

from typing import Any, Generic

import jax
import numpy as np

from jaxslra.backend.arrays import Array, PyTree
from jaxslra.backend.axes import Axes, array, map_with_axes, record
from jaxslra.model.data import Data
from jaxslra.model.estimate import Scanned
from jaxslra.model.fitted import Model
from jaxslra.model.history import History
from jaxslra.model.weights import Weights


@record
class Solution(Generic[Model]):
    """A fitted signal, and how the descent to it ended."""

    signal: jax.Array = array("channel", "time")  # in the units of x
    scale: jax.Array  # the costs and the model belong to x / scale
    cost: jax.Array
    samples: jax.Array  # how many were observed
    rounding_cost: jax.Array  # the cost that rounding alone could give an exact fit
    status: jax.Array
    iterations: jax.Array
    stationarity: jax.Array
    model: Model
    # Where a later search can start: poles, or a user's parameters. The slots are unused if the
    # first stage has found no minimum.
    hint: PyTree = array("slot")
    # A stage that estimates the noise gives the weights and the variance that describe it.
    weights: Weights | None = array("channel", default=None)
    variance: jax.Array | None = None
    loss_scale: jax.Array | None = None  # of a robust loss, in the user's units
    # -2·log likelihood up to a constant, where the cost does not give it.
    deviance: jax.Array | None = None
    scanned: Scanned = None
    history: History | None = None
    # Samples that the fit has set aside, though the user gave them.
    left_out: jax.Array | None = array("channel", "time", default=None)


def cropped(solution: Solution, data: Data, rank: int | None = None) -> Solution:
    """A known solution without its padding, at the sizes of `data` or at a lower rank."""
    channels, n = data.x.shape[-2:]
    sizes = {"channel": channels, "time": n, "slot": rank or data.config.max_rank}

    def crop(leaf: Array, axes: Axes) -> Array:
        own = leaf.shape[leaf.ndim - len(axes) :]
        wanted = tuple(sizes.get(name) or size for name, size in zip(axes, own, strict=True))
        kept: Any = (..., *map(slice, wanted))
        return leaf if wanted == own else np.asarray(leaf)[kept]

    return map_with_axes(crop, solution)
