"""The derivative of a minimum, by the implicit function theorem.

At a minimum the gradient g of half the cost in the engine's parameters p vanishes for all data.
So H·dp = -∂g/∂data·d(data), with H the exact Hessian. The solver has already factorised H, and the
rule calls itself, so it holds to any order.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxslra.backend.arrays import PyTree
from jaxslra.backend.batching import where_each
from jaxslra.backend.conditional import call_if
from jaxslra.backend.control import while_loop
from jaxslra.backend.precision import power_of_two_below
from jaxslra.backend.settings import default_settings
from jaxslra.engines.protocol import Minimum, Parameters
from jaxslra.model.axes import expect
from jaxslra.model.data import Data
from jaxslra.model.losses import Robust
from jaxslra.model.problem import Problem, normalize
from jaxslra.solver.noise import robust_sd, with_noise
from jaxslra.solver.solution import Solution

# Conjugate gradients stop at this share of the first residual. They take about six steps.
SOLVE_TOL, SOLVE_STEPS = 1e-12, 100


class StageMinimum(NamedTuple):
    """One stage's minimum, which is filler unless that stage finished the series."""

    minimum: Minimum
    finished: jax.Array


class _Smooth(NamedTuple):
    """The parts of a solution that have a derivative."""

    signal: jax.Array
    cost: jax.Array
    matrix: jax.Array
    amplitudes: jax.Array


def implicit_solution(data: Data, solution: Solution, stages: tuple[StageMinimum, ...]) -> Solution:
    """The solution of one series, as a differentiable function of its data."""
    if data.loss is None:
        return _with_derivative(data, solution, stages)
    if isinstance(data.loss, Robust) and data.loss.scale is None:
        data = _with_estimated_scale(data, solution, stages)
    solution = _with_derivative(data, solution, stages)
    return with_noise(solution, normalize(data, solution.scale))


def _with_estimated_scale(data: Data, solution: Solution, stages: tuple[StageMinimum, ...]) -> Data:
    """The data with the estimated scale of its loss, as an implicit function of the data too."""
    loss = expect(data.loss, Robust)

    def at_scale(loss_scale: jax.Array) -> Data:
        return dataclasses.replace(data, loss=loss.with_scale(loss_scale))

    @default_settings
    def mismatch(loss_scale: jax.Array) -> jax.Array:
        signal = _with_derivative(at_scale(loss_scale), solution, stages).signal
        problem = normalize(data, solution.scale)
        sd = robust_sd(problem, signal / problem.scale) * jnp.sqrt(problem.weight_scale)
        return loss_scale - loss.TUNING * problem.scale * sd

    def divide(linear: Callable[[jax.Array], jax.Array], value: jax.Array) -> jax.Array:
        return value / linear(jnp.ones_like(value))

    return at_scale(jax.lax.custom_root(mismatch, solution.loss_scale, lambda _, f: f, divide))


def _with_derivative(data: Data, solution: Solution, stages: tuple[StageMinimum, ...]) -> Solution:
    system = solution.state_space
    smooth = _Smooth(solution.signal, solution.cost, system.matrix, system.amplitudes)
    smooth, _ = _at_minimum(data, smooth, stages, solution.scale)
    system = system._replace(matrix=smooth.matrix, amplitudes=smooth.amplitudes)
    return dataclasses.replace(solution, signal=smooth.signal, cost=smooth.cost, state_space=system)


@jax.custom_jvp
def _at_minimum(
    data: Data, smooth: _Smooth, stages: tuple[StageMinimum, ...], scale: jax.Array
) -> tuple[_Smooth, tuple[Parameters, ...]]:
    # A constant made here would not be batched, as its tangent is, and vmap needs both to be.
    return smooth, tuple(stage.minimum.parameters for stage in stages)


@default_settings
def _at_minimum_jvp(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    (data, _, stages, scale), data_change = primals, tangents[0]
    smooth, parameters = _at_minimum(*primals)
    moving = {k: leaf for k, leaf in enumerate(jax.tree.leaves(data_change)) if _is_perturbed(leaf)}
    model_moves = _is_perturbed(
        (data_change.fixed_poles, data_change.bounds, data_change.observation)
    )
    change = functools.partial(_change, model_moves)
    shared = data, moving, smooth.signal, scale
    total, first = change(stages[0].minimum, parameters[0], *shared)
    changes = [first]
    for (minimum, finished), at in zip(stages[1:], parameters[1:], strict=True):
        # A later stage is rare, so only the series that it finished pay for its derivative.
        own, own_parameters = call_if(finished, change, (smooth, at), minimum, at, *shared)
        total = where_each(finished, own, total)
        changes.append(own_parameters)
    return (smooth, parameters), (total, tuple(changes))


_at_minimum.defjvp(_at_minimum_jvp, symbolic_zeros=True)


def _change(
    model_moves: bool,
    minimum: Minimum,
    at: Parameters,
    data: Data,
    moving: dict[int, jax.Array],
    fitted: jax.Array,
    scale: jax.Array,
) -> tuple[_Smooth, Parameters]:
    """The change of one engine's minimum, when the data's leaves at these places are `moving`.

    `model_moves` says that the signal changes with the data even at constant parameters.
    """
    problem = normalize(data, scale)
    signal = fitted * (1 / problem.scale)

    def along_data(function: Callable[[Problem], PyTree]) -> PyTree:
        return _partial_jvp(lambda data: function(normalize(data, scale)), data, moving)

    def gradient(parameters: Parameters, problem: Problem) -> Parameters:
        return jax.grad(lambda p: problem.cost(minimum.signal(p, problem)) / 2)(parameters)

    def hessian_times(change: Parameters) -> Parameters:
        # Under the squared loss only derivatives of second order run this.
        return jax.jvp(lambda p: gradient(p, problem), (at,), (change,))[1]

    def signal_change(change: Parameters) -> jax.Array:
        return minimum.signal_change(at, change, problem)

    if model_moves:
        right_side = jax.tree.map(jnp.negative, along_data(lambda p: gradient(at, p)))
    else:
        # The same, by one product with the Jacobian: g = -Jᵀ·W(x - s).
        weighted = along_data(lambda p: p.score(signal).conj())
        (right_side,) = jax.linear_transpose(signal_change, at)(weighted)

    def solve(times: Callable[[Parameters], Parameters], vector: Parameters) -> Parameters:
        if problem.loss is None:
            return minimum.solve(vector)
        # The engine has factorised the Hessian of the last weights, which is only close.
        return _conjugate_gradients(times, minimum.solve, vector)

    change = jax.lax.custom_linear_solve(hessian_times, right_side, solve, symmetric=True)

    def system(parameters: Parameters, problem: Problem) -> tuple[jax.Array, jax.Array]:
        state_space = minimum.state_space(parameters, problem)
        return state_space.matrix, state_space.amplitudes

    d_signal = signal_change(change)
    d_system = jax.jvp(lambda p: system(p, problem), (at,), (change,))[1]
    # The cost is stationary in the parameters, so it changes with the data alone.
    if model_moves:
        d_cost = along_data(lambda p: p.cost(minimum.signal(at, p)))
        d_signal += along_data(lambda p: minimum.signal(at, p))
        d_system = jax.tree.map(jnp.add, d_system, along_data(lambda p: system(at, p)))
    else:
        d_cost = along_data(lambda p: p.cost(signal))
    return _Smooth(problem.scale * d_signal, problem.weight_scale * d_cost, *d_system), change


class _Iterate(NamedTuple):
    solution: Parameters
    residual: Parameters
    direction: Parameters
    norm: jax.Array  # the residual's, squared, under the preconditioner
    steps: jax.Array


def _conjugate_gradients(
    times: Callable[[Parameters], Parameters],
    precondition: Callable[[Parameters], Parameters],
    right_side: Parameters,
) -> Parameters:
    """Solve within the range of `precondition`, which leaves out the coordinates that are held."""

    def dot(first: Parameters, second: Parameters) -> jax.Array:
        return sum(jnp.sum(a * b) for a, b in zip(first, second, strict=True))  # type: ignore[return-value]

    def plus(first: Parameters, factor: jax.Array, second: Parameters) -> Parameters:
        return jax.tree.map(lambda a, b: a + factor * b, first, second)

    def step(state: _Iterate) -> _Iterate:
        image = times(state.direction)
        length = state.norm / dot(state.direction, image)
        residual = plus(state.residual, -length, image)
        downhill = precondition(residual)
        norm = dot(residual, downhill)
        return _Iterate(
            solution=plus(state.solution, length, state.direction),
            residual=residual,
            direction=plus(downhill, norm / state.norm, state.direction),
            norm=norm,
            steps=state.steps + 1,
        )

    def unfinished(state: _Iterate) -> jax.Array:
        return (state.norm > SOLVE_TOL**2 * start.norm) & (state.steps < SOLVE_STEPS)

    # The squares of a far larger or smaller right side would overflow or vanish.
    size = power_of_two_below(jnp.maximum(*(abs(part).max() for part in right_side)))
    right_side = jax.tree.map(lambda part: part / size, right_side)
    downhill, zero = precondition(right_side), jax.tree.map(jnp.zeros_like, right_side)
    start = _Iterate(zero, right_side, downhill, dot(right_side, downhill), jnp.int32(0))
    return plus(zero, size, while_loop(unfinished, step, start).solution)


def _is_perturbed(tangents: PyTree) -> bool:
    return not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents))


def _partial_jvp(
    function: Callable[[Data], PyTree], data: Data, moving: dict[int, jax.Array]
) -> PyTree:
    """The derivative of `function`, when the leaves at these places change by so much."""
    leaves, structure = jax.tree.flatten(data)

    def of_moving(values: dict[int, jax.Array]) -> PyTree:
        merged = [values.get(k, leaf) for k, leaf in enumerate(leaves)]
        return function(jax.tree.unflatten(structure, merged))

    return jax.jvp(of_moving, ({k: leaves[k] for k in moving},), (moving,))[1]
