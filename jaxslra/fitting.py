"""The path that every entry point takes from checked data to a result.

    Data → solve → Solution → as_fit → Fit

A call on known data is prepared on the host, and shares compiled programs with calls of other
sizes. A call under a JAX transformation, or on sharded data, is one JAX program.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from types import ModuleType
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.arrays import Array, Tree, detached, namespace
from jaxslra.backend.axes import Axes, expect, map_with_axes
from jaxslra.backend.batching import any_in_batch, is_on_mesh, over_chunks, where_each
from jaxslra.backend.compilation import Program, is_direct
from jaxslra.backend.control import cond
from jaxslra.backend.host import to_device, to_host
from jaxslra.backend.namespace import blank_where, constant, constant_where_huge, possibly
from jaxslra.backend.terminal import progress_bar
from jaxslra.engine.custom.function import Custom
from jaxslra.inputs.options import Layout
from jaxslra.model.data import Data
from jaxslra.model.estimate import Estimate, ScannedBand, ScannedGrid
from jaxslra.model.fitted import StateSpace
from jaxslra.model.input import Input
from jaxslra.model.losses import Poisson
from jaxslra.model.status import Call, Status
from jaxslra.model.weights import Autoregressive, Diagonal
from jaxslra.results.diagnostics import is_exact
from jaxslra.results.fit import Fit
from jaxslra.solve.direct import solve_direct, solve_some
from jaxslra.solve.schedule import Stages
from jaxslra.solve.solution import Solution
from jaxslra.solve.traced import solve_traced
from jaxslra.solver_choice import stages_for

Result = TypeVar("Result")


class Solve(Protocol):
    """Fits a batch, in the way that suits the call."""

    def __call__(
        self, data: Data, wanted: Array = None, otherwise: Solution | None = None
    ) -> Solution:
        """The solution of each series; or of those `wanted`, with `otherwise` for the rest."""


# Calls `solve` once or several times, and returns what the presenter needs.
Strategy = Callable[[Solve, Data, Layout], Any]
Presenter = Callable[[Data, Layout, Any], Result]


def fit_once(solve: Solve, data: Data, layout: Layout) -> Solution:
    """The plainest `Strategy`."""
    return solve(data)


def fit_data(
    data: Data,
    layout: Layout,
    progress: bool,
    present: Presenter[Result],
    strategy: Strategy = fit_once,
    stages: Stages | None = None,
    traced_solver: Callable[[Data, Stages], Solution] = solve_traced,
    fits: int = 1,
) -> Result:
    """The result that `present` makes of what `strategy` finds.

    Args:
        data: The checked arguments.
        layout: How the user's arrays relate to them.
        progress: Whether a terminal may get a progress bar.
        present: Makes the result.
        strategy: Decides which fits to run.
        stages: Those of each fit, if not the ones that `solver_choice.py` gives.
        traced_solver: Runs them inside a JAX program.
        fits: About how many fits a series takes, for the progress bar.
    """
    if not is_direct((data, layout)):
        return _fit_traced(*detached((data, layout)), present, strategy, stages, traced_solver)
    # NumPy pads the data and presents the result, since JAX would compile for each shape.
    data, layout = to_host((data, layout))
    with progress_bar("fit", fits * math.prod(data.batch), progress) as advance:

        def solve(data: Data, wanted: Array = None, otherwise: Solution | None = None) -> Solution:
            own = stages or stages_for(data)
            if otherwise is None:
                return solve_direct(data, own, advance)
            return solve_some(data, own, wanted, otherwise)

        found = strategy(solve, data, layout)
    return to_device(present(data, layout, found))


@functools.partial(Program, static=(2, 3, 4, 5))
def _fit_traced(
    data: Data,
    layout: Layout,
    present: Presenter[Any],
    strategy: Strategy,
    stages: Stages | None,
    solver: Callable[[Data, Stages], Solution],
) -> Any:
    def solve(data: Data, wanted: Array = None, otherwise: Solution | None = None) -> Solution:
        if otherwise is None:
            return solver(data, stages or stages_for(data))
        # A series with no samples takes next to no time.
        some = replace(data, x=jnp.where(wanted[..., None, None], data.x, np.nan))
        return cond(
            any_in_batch(wanted),
            lambda: where_each(wanted, solve(some), otherwise),
            lambda: otherwise,
            like=data,
        )

    run = functools.partial(strategy, solve)
    if strategy is fit_once or not is_on_mesh(data):
        return present(data, layout, run(data, layout))
    # Each device compares the fits of its own series.
    return present(data, layout, over_chunks(run, data.batch, data, layout))


def as_fit(data: Data, layout: Layout, solution: Solution) -> Fit:
    """The solutions of a batch as a `Fit`."""
    fields = result_fields(data, layout, solution)
    if solution.history is None:
        return Fit(**fields)
    status, history = jax.tree.map(namespace(data.x).asarray, (solution.status, solution.history))
    return Fit(**fields, history=blank_where(status > Status.BREAKDOWN, constant(history)))


def result_fields(data: Data, layout: Layout, solution: Solution) -> dict[str, Any]:
    """The fields of a `Result`, in the shape and the precision of the user's `x`."""
    xp = namespace(data.x)
    signal, scale = xp.asarray(solution.signal), xp.asarray(solution.scale)
    # Half precision would overflow at a cost of 65504.
    cost_type = np.float64 if data.x.dtype in (np.float64, np.complex128) else np.float32
    with np.errstate(over="ignore", invalid="ignore"):
        signal = constant_where_huge(signal.astype(data.x.dtype, copy=False))
        cost = (xp.asarray(solution.cost) * scale * scale).astype(cost_type)
        estimate = _estimate(xp, data, layout, solution, constant(data.x - signal))
        status, stationarity = _verdict(xp, data, solution, estimate)
    signal, cost = blank_where(estimate.has_failed, (signal, cost))
    if (positions := estimate.timing.positions) is not None:
        signal = xp.take_along_axis(signal, positions[..., None, :], axis=-1)
    return {
        "signal": signal if layout.multichannel else signal[..., 0, :],
        "cost": cost,
        "status": status,
        "iterations": solution.iterations,
        "stationarity": stationarity,
        "_estimate": estimate,
    }


def _verdict(
    xp: ModuleType, data: Data, solution: Solution, estimate: Estimate
) -> tuple[Array, Array]:
    """The status and the stationarity. A fit that is exact to rounding has converged.

    No step can then gain anything, even if surplus modes leave its poles undetermined.
    """
    status = xp.asarray(solution.status)
    if isinstance(estimate.scanned, ScannedGrid):
        is_unsure = (estimate.call == Call.COARSE_MODEL) & ~estimate.has_failed
        status = xp.where(is_unsure, np.int32(Status.STALLED), status)
    unfinished = (status != Status.CONVERGED) & ~estimate.has_failed
    if not possibly(unfinished):
        return solution.status, solution.stationarity
    exact = unfinished & is_exact(constant(data.x), estimate.observed, estimate)
    return xp.where(exact, 0, status), xp.where(exact, 0, xp.asarray(solution.stationarity))


def _call(data: Data, solution: Solution) -> Call:
    kinds = {
        Call.MODEL: isinstance(data.observation, Custom),
        Call.RESPONSE: isinstance(data.observation, Input),
        Call.AR: isinstance(solution.weights, Autoregressive),
        Call.PAPER: data.config.method != "cascade",
        Call.MINIMAL: data.config.effort == "minimal",
    }
    return next(filter(kinds.get, kinds), Call.FIT)


def _estimate(
    xp: ModuleType, data: Data, layout: Layout, solution: Solution, residual: Array
) -> Estimate:
    """Every array gets the batch's axes, so that a batch of fits can be indexed leaf by leaf."""

    def for_each(tree: Tree, leading: tuple[int, ...] = data.batch) -> Tree:
        def spread(leaf: Array, axes: Axes) -> Array:
            return xp.array(xp.broadcast_to(leaf, leading + leaf.shape[leaf.ndim - len(axes) :]))

        return map_with_axes(spread, tree)

    weights = data.weights if solution.weights is None else solution.weights
    weights = for_each(weights, data.x.shape[:-1])
    observed = ~xp.isnan(data.x)
    observed = observed if solution.left_out is None else observed & ~solution.left_out
    if isinstance(weights, Diagonal | Autoregressive):
        diagonal = weights.values if isinstance(weights, Diagonal) else weights.modulation
        observed = observed if diagonal is None else observed & (diagonal != 0)
    if possibly(unknown := ~xp.isfinite(residual)):
        residual = xp.where(unknown, 0, residual)
    model, scanned = jax.tree.map(xp.asarray, (solution.model, solution.scanned))
    if layout.tick is not None:
        tick = for_each(layout.tick)
        model = expect(model, StateSpace).in_steps(tick)
        if isinstance(scanned, ScannedBand):
            scanned = replace(scanned, highest=scanned.highest / tick)
    is_coarse = (
        scanned.share < 1 if isinstance(scanned, ScannedGrid) else xp.zeros(data.batch, bool)
    )
    variance, chi_square = solution.variance, None
    if layout.noise_sd is not None:
        variance = (for_each(layout.noise_sd) / xp.asarray(solution.scale)) ** 2
    if isinstance(data.loss, Poisson) or (layout.noise_sd is not None and data.loss is None):
        chi_square = xp.asarray(solution.cost) / xp.asarray(variance)
    return Estimate(
        model=model,
        parameters=model.parameter_count(),
        has_failed=xp.asarray(solution.status) >= Status.BREAKDOWN,
        call=xp.where(is_coarse, Call.COARSE_MODEL, _call(data, solution)).astype(np.int8),
        scale=solution.scale,
        cost=solution.cost,
        weights=weights,
        observed=observed,
        residual=residual,
        rounding_cost=solution.rounding_cost,
        timing=for_each(layout.timing),
        variance=variance,
        chi_square=chi_square,
        of_counts=xp.ones(data.batch, bool) if isinstance(data.loss, Poisson) else None,
        scanned=scanned,
        loss_scale=solution.loss_scale,
        knows_level=layout.noise_sd is not None or isinstance(data.loss, Poisson),
    )
