"""`select_rank`: the rank with the best Bayesian information criterion."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from types import ModuleType
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxslra.api import with_defaults
from jaxslra.backend.arrays import Array, PyTree, detached
from jaxslra.backend.batching import over_batch, where_each
from jaxslra.backend.compilation import Program, is_direct
from jaxslra.backend.control import scan, zeros_like_result
from jaxslra.backend.host import host_scan, to_device, to_host
from jaxslra.backend.namespace import blank_where, constant
from jaxslra.backend.precision import EPS
from jaxslra.backend.settings import default_settings
from jaxslra.backend.terminal import progress_bar
from jaxslra.fitting import as_fit
from jaxslra.inputs.options import Layout, require_cascade, require_no_start, validate
from jaxslra.inputs.response import RESPONSE_OPTIONS, validate_response
from jaxslra.model.data import Data
from jaxslra.model.poles import UNUSED, Poles, exponents_of
from jaxslra.model.status import Status
from jaxslra.options import ResponseOptions, showing
from jaxslra.response import as_response, fit_response
from jaxslra.results.selection import RankSelection
from jaxslra.solve.direct import solve_direct
from jaxslra.solve.schedule import Stages
from jaxslra.solve.solution import Solution, cropped
from jaxslra.solve.traced import solve_traced
from jaxslra.solver_choice import stages_for

# Scores this close differ only by rounding, as when bounds leave an odd slot unused.
TIE = 1e-6


@showing(ResponseOptions, fit_response)
@default_settings
def select_rank(
    x: ArrayLike,
    max_rank: int,
    *,
    input: ArrayLike | None = None,
    multichannel: bool = False,
    **options: Unpack[ResponseOptions],
) -> RankSelection:
    """Fit every rank up to `max_rank`, and choose one by BIC.

    With m real observations and k real parameters, the score is
    `m·log(cost/m) + k·log(m)·m/(m - k)`. With a `noise_sd`, χ² is the first term. The last
    factor guards short series. BIC takes the noise to be white under `weights`: in coloured noise
    it spends rank on the noise. With an `input`, the residual is first whitened as AR(1) noise, if
    that lowers the score. The search for a rank ends once it cannot beat a lower one, so that
    rank's score may be above its best.

    Args:
        x: Shape `(..., n)`, or `(..., channels, n)` if `multichannel`.
        max_rank: The highest rank to try.
        input: A known input. The order of its response is then chosen, and `options` may hold
            those of `fit_response`.
        multichannel: Fit as `fit_multichannel` does.
        **options: Those of `fit`, with the default `method` and no start.

    Returns:
        A `RankSelection`.

    Examples:
        >>> noise = 0.2 * np.random.default_rng(0).standard_normal(200)
        >>> jaxslra.select_rank(1 + np.cos(0.3 * np.arange(200)) + noise, max_rank=6).rank
        3
    """
    given, multichannel = dict(options), bool(multichannel)
    present: Callable[[Data, Layout, Solution], Any] = as_fit
    if input is None:
        given = with_defaults(given)
        data, layout = validate(x, max_rank, given, multichannel=multichannel, rank_name="max_rank")
    else:
        own = {name: given.pop(name, default) for name, default in RESPONSE_OPTIONS.items()}
        given, present = with_defaults(given) | own, as_response
        data, layout = validate_response(x, input, max_rank, given, multichannel, "max_rank")
    require_cascade(data, "select_rank")
    require_no_start(data, "select_rank")
    # All ranks but one are wrong, and the first stage would hand them on.
    stages = Stages(stages_for(data).second)
    if not is_direct((data, layout)):
        return _select_traced(*detached((data, layout)), stages, present)

    data, layout = to_host((data, layout))
    fits, progress = len(_ranks(data)) * math.prod(data.batch), bool(given["progress"])
    with progress_bar("select_rank", fits, progress) as advance:
        solve = functools.partial(solve_direct, stages=stages, advance=advance)
        best, tried = _try_ranks(np, host_scan, solve, data, layout.noise_sd, None)
    rank = best.rank if data.batch else int(best.rank)
    solution = best.solution if data.batch else cropped(best.solution, data, rank)
    return to_device(_selection(rank, tried, present(data, layout, solution), data, layout))


class _Tried(NamedTuple):
    """What one rank gave, or all of them along the axis before the slots."""

    score: Array
    poles: Poles


class _Best(NamedTuple):
    rank: Array
    score: Array
    solution: Solution
    latest: Poles  # of the rank before, as one more start: the cost then never rises with rank


def _ranks(data: Data) -> np.ndarray:
    lowest = 1 if data.fixed_poles is None else max(data.fixed_poles.shape[-1], 1)
    return np.arange(lowest, data.config.max_rank + 1)


def _selection(rank: Array, tried: _Tried, fit: Any, data: Data, layout: Layout) -> RankSelection:
    poles, tick = constant((tried.poles.values, layout.tick))
    exponents = exponents_of(poles, real=False) if tick is None else poles / tick[..., None, None]
    scores = blank_where(fit._estimate.has_failed, tried.score)
    return RankSelection(rank, scores, fit, exponents, tried.poles.role != UNUSED)


def _select_one(stages: Stages, data: Data, noise_sd: Array) -> tuple[_Best, _Tried]:
    solve = jax.jit(lambda data: solve_traced(data, stages))
    loop = functools.partial(scan, like=data)
    return _try_ranks(jnp, loop, solve, data, noise_sd, zeros_like_result(solve, data))


@functools.partial(Program, static=(2, 3))
def _select_traced(
    data: Data, layout: Layout, stages: Stages, present: Callable[..., Any]
) -> RankSelection:
    best, tried = over_batch(
        functools.partial(_select_one, stages), data.batch, data, layout.noise_sd
    )
    return _selection(best.rank, tried, present(data, layout, best.solution), data, layout)


def _try_ranks(
    xp: ModuleType,
    loop: Callable[..., Any],
    solve: Callable[[Data], Solution],
    data: Data,
    noise_sd: Array,
    filler: PyTree,
) -> tuple[_Best, _Tried]:
    """The best rank of each series and all scores, by NumPy on the host or by JAX in a program."""
    ranks = _ranks(data)
    scores_the_cost = data.loss is None and not data.observation.has_coloured_noise

    def try_rank(best: _Best, rank: Array) -> tuple[_Best, _Tried]:
        trial = replace(data, rank=xp.asarray(rank), hint=best.latest)
        if best.solution is not None and scores_the_cost:
            bar = _cost_to_beat(xp, data, best, rank, noise_sd)
            trial = replace(trial, cost_to_beat=xp.where(rank > ranks[0], bar, np.inf))
        solution = jax.tree.map(xp.asarray, solve(trial))
        score = _bic(xp, data, solution, noise_sd)
        # The lowest rank is kept whatever its score, so that a faulty series keeps its status.
        better = xp.asarray((score < best.score - TIE) | (rank == ranks[0]))
        kept = _Best(
            rank=xp.where(better, rank, best.rank),
            score=xp.where(better, score, best.score),
            solution=where_each(better, solution, best.solution or solution),
            latest=solution.hint,
        )
        return kept, _Tried(score, kept.latest)

    start = _Best(xp.zeros(data.batch, int), xp.zeros(data.batch), filler, data.hint)
    best, tried = loop(try_rank, start, ranks)

    def for_all_ranks(values: Array, skipped: float) -> Array:
        widths = [(ranks[0] - 1, 0)] + [(0, 0)] * (values.ndim - 1)
        return xp.moveaxis(xp.pad(values, widths, constant_values=skipped), 0, len(data.batch))

    return best, jax.tree.map(for_all_ranks, tried, _Tried(np.inf, Poles(0, UNUSED)))  # type: ignore[arg-type]


def _counts(data: Data, solution: Solution) -> tuple[Array, Array]:
    """The real observations, and the real parameters."""
    return (
        2 if jnp.iscomplexobj(data.x) else 1
    ) * solution.samples, solution.model.parameter_count()


@np.errstate(all="ignore")
def _cost_to_beat(xp: ModuleType, data: Data, best: _Best, rank: Array, noise_sd: Array) -> Array:
    """The cost at which a higher rank would win, if each pole brings as many parameters."""
    solution = jax.tree.map(constant, best.solution)
    samples, parameters = _counts(data, solution)
    penalty = parameters * (rank / best.rank - 1) * xp.log(samples)
    if noise_sd is None:
        return solution.cost * xp.exp(-penalty / samples)
    return solution.cost - penalty * (constant(noise_sd) / solution.scale) ** 2


def _bic(xp: ModuleType, data: Data, solution: Solution, noise_sd: Array) -> Array:
    samples, parameters = _counts(data, solution)
    # Below the rounding of the fit or of the data's own type, a smaller cost is no better.
    coarseness = float(jnp.finfo(data.x.dtype).eps) / (4 * (data.x.shape[-1] + 8) * EPS)
    floor = solution.rounding_cost * max(coarseness, 1) ** 2 + 1e-200
    with np.errstate(all="ignore"):
        cost = solution.cost
        if data.observation.has_coloured_noise:
            # Spare modes would gain by fitting it. Take it for AR(1), if that pays for a parameter.
            cost = cost * xp.minimum((1 - solution.correlation**2) * samples ** (1 / samples), 1)
        log_variance = xp.log(xp.maximum(cost, floor) / samples) + 2 * xp.log(solution.scale)
        penalty = parameters * xp.log(samples) * samples / (samples - parameters)
        misfit = samples * log_variance if solution.deviance is None else solution.deviance
        if noise_sd is not None and data.loss is None:
            misfit = solution.cost * (solution.scale / noise_sd) ** 2
        usable = (solution.status < Status.BREAKDOWN) & (samples > parameters)
        return xp.where(usable, misfit + penalty, np.inf)
