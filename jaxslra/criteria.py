"""The Bayesian information criterion, by which ranks and a response's terms are chosen."""

import jax.numpy as jnp
import numpy as np

from jaxslra.backend.arrays import Array, namespace
from jaxslra.backend.namespace import constant
from jaxslra.backend.precision import EPS
from jaxslra.model.data import Data
from jaxslra.model.status import Status
from jaxslra.model.weights import Diagonal
from jaxslra.results.autocorrelation import autoregression, clipped
from jaxslra.solve.solution import Solution


def counts(data: Data, solution: Solution) -> tuple[Array, Array]:
    """The real observations, and the real parameters."""
    parts = 2 if jnp.iscomplexobj(data.x) else 1
    return parts * solution.samples, solution.model.parameter_count()


@np.errstate(all="ignore")
def bic(data: Data, solution: Solution, noise_sd: Array) -> Array:
    """The score of each series in white noise, or infinity if its fit has failed."""
    xp, (samples, parameters) = namespace(data.x), counts(data, solution)
    cost = xp.maximum(solution.cost, _rounding(data, solution))
    misfit = samples * (xp.log(cost / samples) + 2 * xp.log(solution.scale))
    misfit = misfit if solution.deviance is None else solution.deviance
    if noise_sd is not None and data.loss is None:
        misfit = solution.cost * (solution.scale / noise_sd) ** 2
    penalty = parameters * xp.log(samples) * samples / (samples - parameters)
    usable = (solution.status < Status.BREAKDOWN) & (samples > parameters)
    return xp.where(usable, misfit + penalty, np.inf)


@np.errstate(all="ignore")
def correlation_credit(data: Data, solution: Solution, noise_sd: Array) -> Array:
    """By how much `bic` falls if the residual is an autoregression, unless the user models it."""
    xp, (data, solution) = namespace(data.x), constant((data, solution))
    weights = solution.weights or data.weights
    if noise_sd is not None or not isinstance(weights, Diagonal):
        return xp.zeros(data.batch)
    weight = 1.0 if weights.values is None else weights.values
    observed = ~xp.isnan(data.x) & (weight > 0)
    residual = xp.where(observed, xp.sqrt(weight) * (data.x - solution.signal), 0)
    if solution.loss_scale is not None:
        residual = clipped(residual, solution.loss_scale)
    score = autoregression(residual / solution.scale[..., None, None], observed).score
    return xp.where(solution.cost > _rounding(data, solution), -score, 0)


def _rounding(data: Data, solution: Solution) -> Array:
    """Below the rounding of the fit or of the data's own type, a smaller cost is no better."""
    coarseness = float(jnp.finfo(data.x.dtype).eps) / (4 * (data.x.shape[-1] + 8) * EPS)
    return solution.rounding_cost * max(coarseness, 1) ** 2 + 1e-200
