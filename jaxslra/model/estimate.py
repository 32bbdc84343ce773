"""The record that a result's methods read."""

from typing import Generic

import jax

from jaxslra.backend.arrays import Array
from jaxslra.backend.axes import array, record, static
from jaxslra.model.fitted import Model
from jaxslra.model.weights import Weights


@record
class Timing:
    """When the samples were taken. With every field None, sample k is at time k."""

    # The fit's unit of time for each step, if the user gave `dt` or `times`.
    dt: Array | None = array(default=None)
    # The earliest of the user's `times`. It is an integer if a float would round it.
    start_time: Array | None = array(default=None)
    # Uneven sample times, in steps from the first sample.
    times: Array | None = array("time", default=None)
    # If the user's samples skip points of a grid or are out of order: their places in `Data.x`.
    positions: Array | None = array("sample", default=None)
    # For uneven times that lie on a grid but for rounding: its points. A forecast continues it.
    grid_length: Array | None = array(default=None)
    # How far the stamps lie from the even grid that they were taken for, in steps.
    index_rounding: Array | None = array(default=None)
    unit: str | None = static(default=None)  # the unit of time, where an index set it


@record
class ScannedBand:
    """The frequencies that a search at uneven times has scanned."""

    highest: jax.Array  # in cycles for each tick, and in an `Estimate` for each step
    is_complete: jax.Array  # whether any higher frequency is an alias, or outside the bounds


@record
class ScannedGrid:
    """How finely `fit_model` has scanned the ranges of its parameters."""

    share: jax.Array  # of the points that the columns demand


@record
class ScannedDelays:
    """The best fits in the cells before and after that of a fitted delay."""

    offsets: jax.Array = array("side")  # from the fitted delay, in samples
    rises: jax.Array = array("side")  # of the cost, as shares of it


Scanned = ScannedBand | ScannedGrid | ScannedDelays | None


@record
class Estimate(Generic[Model]):
    """A fitted model, with what its standard errors need. Each array has the batch's axes."""

    model: Model
    parameters: jax.Array  # how many real numbers were fitted
    has_failed: jax.Array  # if so the model is filler, and results give NaN
    call: jax.Array  # the `Call` that was made
    scale: jax.Array
    cost: jax.Array  # of x / scale, under `weights`
    weights: Weights = array("channel")
    observed: jax.Array = array("channel", "time")
    residual: jax.Array = array("channel", "time")  # x - s, and zero where x is missing
    rounding_cost: jax.Array  # the cost that rounding alone could give an exact fit
    timing: Timing
    # The covariance is variance·(JᵀWJ)⁻¹. None means cost / degrees of freedom.
    variance: jax.Array | None = None
    # If the noise level is known: the cost in units of its variance, which is χ² or a deviance.
    chi_square: jax.Array | None = None
    of_counts: jax.Array | None = None  # true under the Poisson loss, and otherwise None
    loss_scale: jax.Array | None = None  # of a robust loss, in the units of x
    scanned: Scanned = None
    knows_level: bool = static(default=False)  # whether `noise_sd` or the loss gives the variance
