"""Which orders of a response hold on samples that they were not fitted to."""

from dataclasses import replace

import numpy as np

from jaxslra.backend.arrays import Array, namespace
from jaxslra.backend.axes import expect
from jaxslra.backend.linalg import abs2
from jaxslra.backend.namespace import constant
from jaxslra.fitting import Solve
from jaxslra.model.data import Data
from jaxslra.model.input import Input
from jaxslra.model.poles import UNUSED, Poles
from jaxslra.model.status import Status
from jaxslra.model.weights import Diagonal
from jaxslra.results.autocorrelation import clipped

# The share of a record, at its end, that is held out.
HELD_OUT = 0.25
# An order is about as good as the best if its squared error there is at most this many times as
# large. Between two orders that are both right, chance and the loss of samples give less.
TOLERATED = 1.5
# Errors below this many times the rounding of the fit count as equal.
EXACT = 1e3
# A mode explodes if it grows by more than this exponent over the record.
EXPLOSION = 1.0
# The data demand an unstable model if every stable one costs this many times as much.
UNSTABLE_COST_RATIO = 4.0


@np.errstate(all="ignore")
def held_out_error(solve: Solve, data: Data) -> Array:
    """The squared error on the end of each record, of a fit to the rest. Infinite if that fails."""
    xp, data = namespace(data.x), constant(data)
    source, weights = expect(data.observation, Input), data.weights
    weight = weights.values if isinstance(weights, Diagonal) and weights.values is not None else 1.0
    observed = ~xp.isnan(data.x) & (weight > 0)
    so_far = xp.cumsum(observed, axis=-1)
    is_held = observed & (so_far > (1 - HELD_OUT) * so_far[..., -1:])
    source = replace(source, feedthrough=source.feedthrough or source.may_add_feedthrough)
    rest = xp.where(is_held, data.x.dtype.type(np.nan), data.x)
    # A missing sample gets its simulation in the signal.
    fit = solve(replace(data, x=rest, observation=source))
    miss = xp.where(is_held, xp.sqrt(weight) * (data.x - xp.asarray(fit.signal)), 0)
    miss = miss if fit.loss_scale is None else clipped(miss, xp.asarray(fit.loss_scale))
    scale, floor, status = map(xp.asarray, (fit.scale, fit.rounding_cost, fit.status))
    error = abs2(miss / scale[..., None, None]).sum((-2, -1)) + floor * EXACT**2
    return xp.where((status < Status.BREAKDOWN) & xp.isfinite(error), error * scale**2, np.inf)


@np.errstate(all="ignore")
def holds_on_new_data(errors: Array, costs: Array, poles: Poles, length: int) -> Array:
    """Which orders (last axis) may be chosen, given their held-out errors, costs and poles.

    An open-loop simulation cannot judge a plant that is truly unstable, so there all may be.
    """
    xp = namespace(errors)
    growth = xp.where(poles.role == UNUSED, 0, length * xp.log(abs(poles.values))).max(axis=-1)
    is_stable = growth <= EXPLOSION
    lowest_stable = xp.where(is_stable, costs, np.inf).min(axis=-1, keepdims=True)
    is_unstable_plant = lowest_stable > UNSTABLE_COST_RATIO * costs.min(axis=-1, keepdims=True)
    errors = xp.where(is_stable, errors, np.inf)
    is_good = errors <= TOLERATED * errors.min(axis=-1, keepdims=True)
    return (is_good & is_stable) | is_unstable_plant
