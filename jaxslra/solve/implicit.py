"""The derivative of a minimum, by the implicit function theorem.

At a minimum the gradient g of half the cost in the engine's parameters p vanishes for all data.
So H·dp = -∂g/∂data·d(data), with H the exact Hessian. The solver has already factorised H, and the
rule calls itself, so it holds to any order.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxslra.backend.arrays import PyTree
from jaxslra.backend.axes import expect
from jaxslra.backend.batching import any_in_batch, where_each
from jaxslra.backend.conjugate_gradients import conjugate_gradients
from jaxslra.backend.control import checkpointed, cond, varying_like
from jaxslra.backend.linalg import inverse
from jaxslra.backend.precision import TINY
from jaxslra.backend.rules import with_rule
from jaxslra.backend.settings import default_settings
from jaxslra.engine.minimum import Minimum, Parameters
from jaxslra.model.data import Data
from jaxslra.model.losses import Robust
from jaxslra.model.problem import Problem, normalize
from jaxslra.model.status import Status
from jaxslra.solve.noise import robust_sd, with_noise
from jaxslra.solve.solution import Solution

# Under a loss, conjugate gradients take about six steps.
MAX_SOLVE_STEPS = 100

# Of a number or a vector, and further arguments. It closes over no tracer.
Equation = Callable[..., jax.Array]


class StageMinimum(NamedTuple):
    """One stage's minimum, which is filler unless that stage finished the series."""

    minimum: Minimum
    finished: Any = None  # None for the only stage


class _Smooth(NamedTuple):
    """The parts of a solution that have a derivative."""

    signal: jax.Array
    cost: jax.Array
    model: PyTree  # from `Fitted.smooth`


def implicit_solution(data: Data, solution: Solution, stages: tuple[StageMinimum, ...]) -> Solution:
    """The solution of one series, as a differentiable function of its data."""
    if data.loss is None:
        return _with_derivative(data, solution, stages)
    if isinstance(data.loss, Robust) and data.loss.scale is None:
        data = _with_estimated_scale(data, solution, stages)
    solution = _with_derivative(data, solution, stages)
    return with_noise(solution, normalize(data, solution.scale))


@default_settings
def _root_jvp(equation: Equation, primals: PyTree, tangents: PyTree) -> tuple[jax.Array, jax.Array]:
    root, arguments = implicit_root(equation, *primals), primals[1]
    push = _partial_jvp(lambda arguments: equation(root, *arguments), arguments, tangents[1])
    _, linear = jax.linearize(lambda root: equation(root, *arguments), root)
    if root.ndim == 0:
        return root, -push / linear(jnp.ones_like(root))
    # jax 0.12.1 cannot differentiate `linear` once it has been through `jacfwd`.
    identity = jnp.eye(len(root))
    slopes = jax.lax.map(linear, varying_like(identity, root)).T
    return root, -inverse(slopes + TINY**0.25 * identity) @ push


@with_rule(_root_jvp, static=(0,), symbolic_zeros=True)
def implicit_root(equation: Equation, root: jax.Array, arguments: tuple[PyTree, ...]) -> jax.Array:
    """A known root of `equation(root, *arguments)`, as a differentiable function of the arguments.

    `jax.lax.custom_root` loses its second derivative inside a loop; see `backend/rules.py`.
    """
    return root


def _with_estimated_scale(data: Data, solution: Solution, stages: tuple[StageMinimum, ...]) -> Data:
    """The data with the estimated scale of its loss, as an implicit function of the data too."""
    loss_scale = implicit_root(_scale_mismatch, solution.loss_scale, (data, solution, stages))
    return _at_scale(data, loss_scale)


def _scale_mismatch(
    loss_scale: jax.Array, data: Data, solution: Solution, stages: tuple[StageMinimum, ...]
) -> jax.Array:
    signal = _with_derivative(_at_scale(data, loss_scale), solution, stages).signal
    problem = normalize(data, solution.scale)
    sd = robust_sd(problem, signal / problem.scale) * jnp.sqrt(problem.weight_scale)
    return loss_scale - expect(data.loss, Robust).TUNING * problem.scale * sd


def _at_scale(data: Data, loss_scale: jax.Array) -> Data:
    return replace(data, loss=expect(data.loss, Robust).with_scale(loss_scale))


def _with_derivative(data: Data, solution: Solution, stages: tuple[StageMinimum, ...]) -> Solution:
    smooth = _Smooth(solution.signal, solution.cost, solution.model.smooth())
    smooth, _ = _at_minimum(data, smooth, stages, solution.scale, solution.status)
    model = solution.model.with_smooth(smooth.model)
    return replace(solution, signal=smooth.signal, cost=smooth.cost, model=model)


@default_settings
def _at_minimum_jvp(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    (data, _, stages, scale, status), data_change = primals, tangents[0]
    smooth, parameters = _at_minimum(*primals)
    model_moves = _is_perturbed(
        (data_change.fixed_poles, data_change.bounds, data_change.observation)
    )
    problem = normalize(data, scale)
    signal = smooth.signal * (1 / scale)

    def along_data(function: Callable[[Problem], PyTree]) -> PyTree:
        return _partial_jvp(lambda data: function(normalize(data, scale)), data, data_change)

    # Unless the model moves, the data acts only through the weighted residual and the cost.
    forces = None if model_moves else along_data(lambda p: (p.score(signal).conj(), p.cost(signal)))
    change = functools.partial(_change, problem, status == Status.CONVERGED, along_data, forces)
    total, first = change(stages[0].minimum, parameters[0])
    if len(stages) == 1:
        return (smooth, parameters), (total, (first,))
    # The second stage is rare, so a chunk pays for its derivative only if a series needs it.
    # Without the checkpoint, the other branch would have to fill this one's tables with zeros.
    (minimum, finished), at = stages[1], parameters[1]
    own, second = cond(
        any_in_batch(finished),
        checkpointed(lambda: change(minimum, at)),
        lambda: jax.tree.map(jnp.zeros_like, (smooth, at)),
        like=problem.x,
    )
    return (smooth, parameters), (where_each(finished, own, total), (first, second))


@with_rule(_at_minimum_jvp, symbolic_zeros=True)
def _at_minimum(
    data: Data,
    smooth: _Smooth,
    stages: tuple[StageMinimum, ...],
    scale: jax.Array,
    status: jax.Array,
) -> tuple[_Smooth, tuple[Parameters, ...]]:
    # A constant made here would not be batched, as its tangent is, and vmap needs both to be.
    return smooth, tuple(stage.minimum.parameters for stage in stages)


def _change(
    problem: Problem,
    converged: jax.Array,
    along_data: Callable[[Callable[[Problem], PyTree]], PyTree],
    forces: tuple[jax.Array, jax.Array] | None,
    minimum: Minimum,
    at: Parameters,
) -> tuple[_Smooth, Parameters]:
    """The change of a minimum, given the derivative of any function of the problem `along_data`.

    `forces` holds the changes of conj(W(x - s)) and of the cost at a constant signal. It is None
    if the signal changes with the data even at constant parameters.
    """

    def gradient(parameters: Parameters, problem: Problem) -> Parameters:
        return jax.grad(lambda p: problem.cost(minimum.signal(p, problem)) / 2)(parameters)

    def hessian_times(change: Parameters) -> Parameters:
        # Under the squared loss only derivatives of second order run this.
        return jax.jvp(lambda p: gradient(p, problem), (at,), (change,))[1]

    signal_change = minimum.jacobian(at, problem)
    if forces is None:
        right_side = jax.tree.map(jnp.negative, along_data(lambda p: gradient(at, p)))
    else:
        # The same, by one product with the Jacobian: g = -Jᵀ·W(x - s).
        (right_side,) = jax.linear_transpose(signal_change, at)(forces[0])

    def solve(times: Callable[[Parameters], Parameters], vector: Parameters) -> Parameters:
        if problem.loss is None:
            return minimum.hessian.solve(vector)
        # The engine has factorised the Hessian of the last weights, which is only close. Away
        # from a minimum the true one can be singular, so there the close one has to do.
        exact = conjugate_gradients(times, vector, MAX_SOLVE_STEPS, minimum.hessian.solve)
        return where_each(converged, exact, minimum.hessian.solve(vector))

    change = jax.lax.custom_linear_solve(hessian_times, right_side, solve, symmetric=True)

    def model(parameters: Parameters, problem: Problem) -> PyTree:
        return minimum.model(parameters, problem).smooth()

    d_signal = signal_change(change)
    d_model = jax.jvp(lambda p: model(p, problem), (at,), (change,))[1]
    # The cost is stationary in the parameters, so it changes with the data alone.
    if forces is None:
        d_cost = along_data(lambda p: p.cost(minimum.signal(at, p)))
        d_signal += along_data(lambda p: minimum.signal(at, p))
        d_model = jax.tree.map(jnp.add, d_model, along_data(lambda p: model(at, p)))
    else:
        d_cost = forces[1]
    return _Smooth(problem.scale * d_signal, problem.weight_scale * d_cost, d_model), change


def _is_perturbed(tangents: PyTree) -> bool:
    return not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents))


def _partial_jvp(function: Callable[[PyTree], PyTree], at: PyTree, change: PyTree) -> PyTree:
    """The derivative of `function` along a change, some of whose leaves are symbolic zeros."""
    leaves, structure = jax.tree.flatten(at)
    moving = {k: leaf for k, leaf in enumerate(jax.tree.leaves(change)) if _is_perturbed(leaf)}

    def of_moving(values: dict[int, jax.Array]) -> PyTree:
        merged = [values.get(k, leaf) for k, leaf in enumerate(leaves)]
        return function(jax.tree.unflatten(structure, merged))

    return jax.jvp(of_moving, ({k: leaves[k] for k in moving},), (moving,))[1]
