"""`fit_ar`: the signal and its autoregressive noise, by maximum likelihood."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike

from jaxslra.api import fit, with_defaults
from jaxslra.backend.arrays import Array, namespace, to_real
from jaxslra.backend.batching import over_batch, sequential_vmap
from jaxslra.backend.control import placeholder, varying_like, while_loop
from jaxslra.backend.devices import entry_point
from jaxslra.backend.namespace import blank_where
from jaxslra.backend.platforms import by_available_platform
from jaxslra.backend.pytrees import pytree
from jaxslra.engine.local_model import LocalModel, least_squares_model
from jaxslra.engine.minimum import Minimum
from jaxslra.fitting import as_fit, fit_data
from jaxslra.inputs.arrays import as_integer
from jaxslra.inputs.losses import require_squared_loss
from jaxslra.inputs.options import Layout, check_noise_order, require_cascade, validate
from jaxslra.model.autoregression import from_partial
from jaxslra.model.data import Data
from jaxslra.model.poles import Poles
from jaxslra.model.problem import normalize
from jaxslra.model.status import Status
from jaxslra.model.weights import Autoregressive
from jaxslra.observations.even import EvenSearch
from jaxslra.options import FitOptions, showing
from jaxslra.results.fit import Fit
from jaxslra.results.printing import Parts, Printed, brief
from jaxslra.search.newton import descend
from jaxslra.search.steps import trust_region
from jaxslra.search.stopping import Stopping
from jaxslra.search.tuning import LOW_RANK
from jaxslra.solve.implicit import StageMinimum, implicit_root, implicit_solution
from jaxslra.solve.schedule import Stages
from jaxslra.solve.second_stage import second_stage
from jaxslra.solve.solution import Solution

# The first rounds search afresh, since a signal fitted under the wrong noise may be far off.
SEARCHING_ROUNDS = 3
# The alternation converges linearly, in about ten rounds as a rule.
MAX_ROUNDS, MAX_NOISE_STEPS = 100, 50


@pytree
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ARFit(Printed):
    """What `fit_ar` returns. It is a pytree.

    Attributes:
        fit: The `Fit` under `ar_weights(ar_coefs)`. Its cost is the sum of squared innovations,
            and it has converged only if the coefficients have too.
        ar_coefs: Shape `(..., order)`, real and stationary, in the layout of `ar_weights`.
    """

    fit: Fit
    ar_coefs: jax.Array

    def _parts(self) -> Parts:
        above, rows, below = self.fit._parts()
        return [f"ARFit: ar_coefs {brief(self.ar_coefs)}", *above], rows, below


@showing(FitOptions, fit)
@entry_point
def fit_ar(x: ArrayLike, rank: int, order: int, **options: Unpack[FitOptions]) -> ARFit:
    """Fit a signal and stationary autoregressive noise together.

    Maximises the exact Gaussian likelihood: with m observed samples and `W = ar_weights(φ)`,
    it minimises `m·log((x - s)ᴴW(x - s)) - log det W` over `s` and `φ`. Both results are
    differentiable in `x` and `weights`.

    Args:
        x: Shape `(..., n)`. The real and imaginary parts of complex noise share one real model.
        rank: The rank of the signal.
        order: The order of the noise, from 1 to 32.
        **options: Those of `fit`, with the default `method`. `weights` must be an array; the
            noise is then the AR process divided by `√weights`.

    Returns:
        An `ARFit`.

    Examples:
        >>> noise = np.random.default_rng(0).standard_normal(2000)
        >>> for i in range(1, 2000):
        ...     noise[i] += 0.8 * noise[i - 1]
        >>> result = jaxslra.fit_ar(np.cos(1.5 * np.arange(2000)) + noise, rank=2, order=1)
        >>> print(f"{result.ar_coefs[0]:.1f}")
        0.8
    """
    order = as_integer(order, "order", minimum=1)
    given = with_defaults(options)
    data, layout = validate(x, rank, given, needs_grid=True)
    require_cascade(data, "fit_ar")
    require_squared_loss(data, "fit_ar")
    check_noise_order(data, order)
    return fit_data(
        data,
        layout,
        given["progress"],
        _present,
        stages=_stages(order),
        traced_solver=_solve_traced,
    )


@functools.cache
def _stages(order: int) -> Stages:
    """One object for each order, so that JAX finds its compiled programs again."""
    return Stages(second=functools.partial(_alternate, order))


def _present(data: Data, layout: Layout, solution: Solution) -> ARFit:
    coefs: Array = solution.weights.values  # type: ignore[union-attr]
    result, coefs = as_fit(data, layout, solution), namespace(data.x).asarray(coefs)[..., 0, :]
    return ARFit(result, blank_where(result._estimate.has_failed, coefs))


def _solve_traced(data: Data, stages: Stages) -> Solution:
    return over_batch(functools.partial(_differentiable, stages.second), data.batch, data)


def _differentiable(alternate: Callable[..., Any], data: Data) -> Solution:
    """One series' solution, with the noise as an implicit function of the data too."""
    solution, minimum, found = sequential_vmap(alternate, by_available_platform)(
        jax.lax.stop_gradient(data)
    )
    stages = (StageMinimum(minimum),)
    angles = implicit_root(_score, found, (data, solution, stages))
    weighted = _with_noise(data, angles)
    return replace(implicit_solution(weighted, solution, stages), weights=weighted.weights)


def _score(
    angles: jax.Array, data: Data, solution: Solution, stages: tuple[StageMinimum, ...]
) -> jax.Array:
    # The signal is optimal for its weights, so the likelihood's gradient ignores its change.
    signal = implicit_solution(_with_noise(data, angles), solution, stages).signal
    return jax.grad(lambda a: jnp.sum(_innovations(data, signal, a) ** 2))(angles)


class _Round(NamedTuple):
    number: jax.Array
    angles: jax.Array  # of the noise under which `solution` was fitted
    next_angles: jax.Array
    hint: Poles  # the poles of `solution`; none at first, when that is only filler
    solution: Solution
    minimum: Minimum
    settled: jax.Array


class _NoisePoint(NamedTuple):
    model: LocalModel
    angles: jax.Array

    def moved(self, step: jax.Array) -> jax.Array:
        return self.angles + step


def _alternate(order: int, data: Data) -> tuple[Solution, Minimum, jax.Array]:
    """Fit the signal for the noise and the noise for the signal, until neither moves."""

    @jax.jit
    def fit_signal(
        data: Data, angles: jax.Array, hint: Poles, explore: jax.Array
    ) -> tuple[Solution, Minimum]:
        return second_stage(EvenSearch(), replace(_with_noise(data, angles), hint=hint), explore)

    def advance(state: _Round) -> _Round:
        angles = state.next_angles
        solution, minimum = fit_signal(data, angles, state.hint, state.number < SEARCHING_ROUNDS)
        next_angles, steps, stationary = _fit_noise(data, solution.signal, angles)
        still = (steps == 0) | (jnp.abs(next_angles - angles).max() <= 10 * data.tol)
        status = jnp.maximum(solution.status, jnp.where(stationary, 0, Status.STALLED))
        return _Round(
            number=state.number + 1,
            angles=angles,
            next_angles=next_angles,
            hint=solution.hint,
            solution=replace(solution, status=status.astype(jnp.int32)),
            minimum=minimum,
            settled=still & (state.number + 1 >= SEARCHING_ROUNDS),
        )

    white, zero = varying_like((jnp.zeros(order), jnp.zeros((), int)), data)
    solution, minimum = placeholder(fit_signal, data, white, data.hint, zero == 0)
    start = _Round(zero, white, white, data.hint, solution, minimum, settled=zero > 0)
    last = while_loop(lambda state: ~state.settled & (state.number < MAX_ROUNDS), advance, start)

    status = jnp.maximum(last.solution.status, jnp.where(last.settled, 0, Status.MAX_ITER))
    short = last.solution.samples <= 2 * data.rank + order
    status = jnp.where(short & (status <= Status.STALLED), Status.TOO_FEW_SAMPLES, status)
    weights = _with_noise(data, last.angles).weights
    solution = replace(last.solution, status=status.astype(jnp.int32), weights=weights)
    return solution, last.minimum, last.angles


def _fit_noise(
    data: Data, signal: jax.Array, start: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The most likely noise for a signal, the steps to it, and whether it is stationary."""
    residual = functools.partial(_innovations, data, signal)

    def evaluate(angles: jax.Array) -> _NoisePoint:
        model = least_squares_model(residual(angles), jax.jacfwd(residual)(angles))
        return _NoisePoint(model, angles)

    problem = normalize(_with_noise(data, start))
    energy = problem.cost(jnp.zeros_like(problem.x))
    stopping = Stopping.for_data(energy, problem.window.length, MAX_NOISE_STEPS, data.tol)
    point, steps = descend(evaluate, start, trust_region(LOW_RANK), stopping)
    return point.angles, steps, stopping.is_stationary(point.model)


def _with_noise(data: Data, angles: jax.Array) -> Data:
    """The data under AR weights. Any real `angles` give a stationary process."""
    coefs = from_partial((1 - 1e-8) * jnp.tanh(angles))
    weights = Autoregressive(values=coefs[None], modulation=data.weights.values)
    return replace(data, weights=weights)


def _innovations(data: Data, signal: jax.Array, angles: jax.Array) -> jax.Array:
    """The whitened residual, scaled so that its least squares is the greatest likelihood."""
    problem = normalize(_with_noise(data, angles))
    weights = jax.tree.map(lambda leaf: leaf[0], problem.weights)
    volume = weights.log_determinant() / jnp.maximum(problem.samples, 1)
    residual = problem.residual(signal / problem.scale)
    return to_real(weights.whiten(residual[0])) * jnp.exp(-volume / 2)
