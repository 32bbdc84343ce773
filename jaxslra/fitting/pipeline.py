"""From a checked request to a `Fit`: prepare, solve, attach the derivative, and scale back."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxslra.core.batching import in_turn, over_batch
from jaxslra.core.compilation import compiled
from jaxslra.fitting.exponentials import ExponentialSum
from jaxslra.fitting.implicit import follow
from jaxslra.fitting.problem import Prepared, Request, prepare
from jaxslra.fitting.result import Fit
from jaxslra.fitting.solve import Solution, solve


@compiled
def fit_batch(request: Request) -> Fit:
    """Fit each series of a request."""
    return over_series(lambda series: fit_one(series, prepare(series)), request)


def over_series(function: Callable[[Request], Any], request: Request) -> Any:
    """Apply `function` to each series of a request whose `x` is (..., channels, n)."""
    weights = request.weights.core_axes + 1
    axes: Any = (2, weights, 1, 1, 1, 0, 0, request.options, 0, 1)
    return over_batch(function, request.x.shape[:-2], (request, Request(*axes)))


def fit_one(request: Request, prepared: Prepared) -> Fit:
    """Fit one series, whose `x` is (channels, n)."""
    settings = request._replace(x=None, weights=None)  # type: ignore[arg-type]
    solution = in_turn(solve)(*jax.lax.stop_gradient((prepared.problem, settings)))
    return assemble(request, prepared, solution)


def assemble(request: Request, prepared: Prepared, solution: Solution) -> Fit:
    """The result for a solved request, differentiable in its data and weights."""
    problem, scale, gain, fault = prepared
    parameters, signal, cost = follow(problem, solution.minimum)
    cost *= gain
    dtype, chart = request.x.dtype, solution.minimum.chart
    weights, observed = request.channel_weights, problem.metric.observed
    return Fit(
        signal=(scale * (signal if request.options.multichannel else signal.ravel())).astype(dtype),
        cost=(cost * scale * scale).astype(jnp.finfo(dtype).dtype),
        status=jnp.where(fault == 0, solution.status, fault),
        iterations=solution.iterations,
        stationarity=jnp.where(fault == 0, solution.stationarity, 1),
        _model=ExponentialSum(chart, parameters, scale, cost, weights, observed),
    )
