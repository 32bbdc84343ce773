"""From a checked request to a `Fit`: prepare, solve, attach the derivative, and scale back."""

import jax
import jax.numpy as jnp

from jaxslra.core.batching import in_turn, over_batch
from jaxslra.fitting.exponentials import ExponentialSum
from jaxslra.fitting.implicit import follow
from jaxslra.fitting.problem import Request, prepare
from jaxslra.fitting.result import Fit
from jaxslra.fitting.solve import solve


@jax.jit
def fit_batch(request: Request) -> Fit:
    """Fit each series of a request whose `x` is (..., channels, n)."""
    weights = request.weights.core_axes + 1
    axes = Request(2, weights, 1, 1, 1, 0, 0, request.options, 0)  # type: ignore[arg-type]
    return over_batch(fit_one, request.x.shape[:-2], (request, axes))


def fit_one(request: Request) -> Fit:
    """Fit one series, whose `x` is (channels, n)."""
    dtype, channels = request.x.dtype, len(request.x)
    weights = jax.tree.map(lambda v: jnp.broadcast_to(v, (channels, *v.shape[1:])), request.weights)
    problem, scale, fault = prepare(request._replace(weights=weights))
    settings = request._replace(x=None, weights=None)
    solution = in_turn(solve)(*jax.lax.stop_gradient((problem, settings)))
    parameters, signal, cost = follow(problem, solution.minimum)
    status = jnp.where(fault == 0, solution.status, fault)
    observed = problem.metric.observed
    return Fit(
        signal=(scale * (signal if request.options.multichannel else signal[0])).astype(dtype),
        cost=(cost * scale * scale).astype(jnp.finfo(dtype).dtype),
        status=status,
        iterations=solution.iterations,
        stationarity=jnp.where(fault == 0, solution.stationarity, 1),
        _model=ExponentialSum(solution.minimum.chart, parameters, scale, cost, weights, observed),
    )
