"""The path that every entry point takes from checked data to a result.

    Data → solve → Solution → as_fit → Fit

A call on known data is prepared on the host, and shares compiled programs with calls of other
sizes. A call under a JAX transformation, or on sharded data, is one JAX program.
"""

import functools
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import jax
import numpy as np

from jaxslra.backend.arrays import Array, detached, namespace
from jaxslra.backend.compilation import Program, is_direct
from jaxslra.backend.host import ProgressBar, to_device, to_host
from jaxslra.inputs.options import Layout
from jaxslra.model.axes import map_with_axes
from jaxslra.model.data import Data
from jaxslra.model.state_space import Estimate
from jaxslra.model.weights import Autoregressive, Diagonal
from jaxslra.results.fit import Fit
from jaxslra.solve.direct import solve_direct
from jaxslra.solve.schedule import Stages
from jaxslra.solve.solution import Solution
from jaxslra.solve.traced import solve_traced
from jaxslra.solver_choice import stages_for

Result = TypeVar("Result")


def fit_data(
    data: Data,
    layout: Layout,
    progress: bool,
    stages: Stages | None = None,
    traced_solver: Callable[[Data, Stages], Solution] = solve_traced,
    present: Callable[[Data, Layout, Solution], Result] | None = None,
) -> Any:
    """Solve, and present the solution as a `Fit` or as `present` does."""
    stages = stages or stages_for(data)
    presenter: Callable[..., Any] = present or as_fit
    if not is_direct((data, layout)):
        return _fit_traced(*detached((data, layout)), stages, traced_solver, presenter)
    # NumPy pads the data and presents the result, since JAX would compile for each shape.
    data, layout = to_host((data, layout))
    with ProgressBar("fit", math.prod(data.batch), progress) as bar:
        solution = solve_direct(data, stages, bar)
    return to_device(presenter(data, layout, solution))


@functools.partial(Program, static_argnums=(2, 3, 4))
def _fit_traced(
    data: Data,
    layout: Layout,
    stages: Stages,
    solver: Callable[[Data, Stages], Solution],
    present: Callable[[Data, Layout, Solution], Result],
) -> Result:
    return present(data, layout, solver(data, stages))


def as_fit(data: Data, layout: Layout, solution: Solution) -> Fit:
    """The solutions of a batch, in the shape and the precision of the user's `x`."""
    xp = namespace(data.x)
    signal, scale = xp.asarray(solution.signal), xp.asarray(solution.scale)
    if layout.positions is not None:
        signal = xp.take(signal, layout.positions, axis=-1)
    # Half precision would overflow at a cost of 65504.
    cost_type = np.float64 if data.x.dtype in (np.float64, np.complex128) else np.float32
    with np.errstate(over="ignore"):
        signal = signal.astype(data.x.dtype, copy=False)
        cost = (xp.asarray(solution.cost) * scale * scale).astype(cost_type)
    return Fit(
        signal=signal if layout.multichannel else signal[..., 0, :],
        cost=cost,
        status=solution.status,
        iterations=solution.iterations,
        stationarity=solution.stationarity,
        _estimate=_estimate(xp, data, layout, solution),
        _step_text=layout.step_text,
    )


def _estimate(xp: ModuleType, data: Data, layout: Layout, solution: Solution) -> Estimate:
    """Every array gets the batch's axes, so that a batch of fits can be indexed leaf by leaf."""

    def for_each(leaf: Array, leading: tuple[int, ...], core: int) -> Array:
        shape = leading + leaf.shape[leaf.ndim - core :]
        return xp.array(xp.broadcast_to(leaf, shape))

    weights = data.weights if solution.weights is None else solution.weights
    weights = map_with_axes(lambda v, axes: for_each(v, data.x.shape[:-1], len(axes)), weights)
    observed = ~xp.isnan(data.x)
    if isinstance(weights, Diagonal | Autoregressive):
        diagonal = weights.values if isinstance(weights, Diagonal) else weights.modulation
        observed = observed if diagonal is None else observed & (diagonal != 0)
    dt, start_time = jax.tree.map(
        lambda leaf: for_each(leaf, data.batch, 0), (layout.dt, layout.start_time)
    )
    system, times, positions = solution.state_space, None, None
    if layout.tick is not None:
        tick = for_each(layout.tick, data.batch, 0)
        system = jax.tree.map(xp.asarray, system).in_steps(tick)
        times = for_each(layout.times, data.batch, 1)
    if layout.positions is not None:
        positions = for_each(layout.positions, data.batch, 1)
    return Estimate(
        state_space=system,
        scale=solution.scale,
        cost=solution.cost,
        weights=weights,
        observed=observed,
        dt=dt,
        start_time=start_time,
        times=times,
        positions=positions,
        variance=solution.variance,
        correlation=solution.correlation,
    )
