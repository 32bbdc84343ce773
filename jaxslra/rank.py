"""`select_rank`: the rank with the best Bayesian information criterion."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple, Unpack

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxslra.api import with_defaults
from jaxslra.backend.arrays import Array, namespace
from jaxslra.backend.batching import where_each
from jaxslra.backend.control import scan, zeros_like_result
from jaxslra.backend.devices import entry_point
from jaxslra.backend.host import host_scan
from jaxslra.backend.namespace import blank_where, constant
from jaxslra.criteria import bic, correlation_credit, counts
from jaxslra.fitting import Solve, as_fit, fit_data, fit_once
from jaxslra.inputs.options import Layout, require_cascade, require_no_start, validate
from jaxslra.inputs.response import RESPONSE_OPTIONS, validate_response
from jaxslra.model.data import Data
from jaxslra.model.input import Input
from jaxslra.model.poles import UNUSED, Poles, exponents_of
from jaxslra.options import ResponseOptions, showing
from jaxslra.response import as_response, fit_response, solve_response, without_first_outputs
from jaxslra.results.selection import RankSelection
from jaxslra.solve.schedule import Stages
from jaxslra.solve.solution import Solution, cropped
from jaxslra.solver_choice import stages_for
from jaxslra.validation import held_out_error, holds_on_new_data

# Scores this close differ only by rounding, as when bounds leave an odd slot unused.
TIE = 1e-6


@showing(ResponseOptions, fit_response)
@entry_point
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
    factor guards short series. Spare modes would gain by fitting correlated noise, so the residual
    is first whitened by an autoregression, where that lowers the score. A `noise_sd`, or weights
    for correlated noise, turn that off. The search for a rank ends once it cannot beat a lower
    one, so that rank's score may be above its best.

    With an `input`, each order is also fitted without the last quarter of the record, and simulates
    that part. An order gets an infinite score if it does so clearly worse than the best, or if it
    is unstable where a stable one fits about as well. The chosen order is fitted to everything.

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
    if input is None:
        given = with_defaults(given)
        data, layout = validate(x, max_rank, given, multichannel=multichannel, rank_name="max_rank")
    else:
        own = {name: given.pop(name, default) for name, default in RESPONSE_OPTIONS.items()}
        given = with_defaults(given) | own
        data, layout = validate_response(x, input, max_rank, given, multichannel, "max_rank")
    require_cascade(data, "select_rank")
    require_no_start(data, "select_rank")
    # Skip the first stage, which rarely finishes a fit at a wrong rank.
    stages = Stages(stages_for(data).second)
    fits = len(_ranks(data)) * (1 if input is None else 3)
    return fit_data(data, layout, bool(given["progress"]), _present, _choose, stages, fits=fits)


class _Choice(NamedTuple):
    rank: Array
    solution: Solution
    scores: Array  # (..., max_rank)
    poles: Poles  # (..., max_rank, max_rank): those of each rank


class _Tried(NamedTuple):
    """What one rank gave."""

    score: Array
    poles: Poles
    cost: Array  # in the units of x, and infinite if the fit has failed
    held_out: Array  # for a response: the error of its simulation on samples that it has not seen


class _Best(NamedTuple):
    rank: Array
    score: Array
    solution: Solution
    latest: Poles  # of the rank before, as one more start: the cost then never rises with rank


def _ranks(data: Data) -> np.ndarray:
    lowest = 1 if data.fixed_poles is None else max(data.fixed_poles.shape[-1], 1)
    return np.arange(lowest, data.config.max_rank + 1)


def _choose(solve: Solve, data: Data, layout: Layout) -> _Choice:
    """The best rank of each series and all scores, by NumPy on the host or by JAX in a program."""
    xp, ranks, is_response = namespace(data.x), _ranks(data), isinstance(data.observation, Input)
    # All orders must be scored on the same samples.
    scored = without_first_outputs(data) if is_response else data

    def at_rank(trial: Data) -> Solution:
        return jax.tree.map(
            xp.asarray, (solve_response if is_response else fit_once)(solve, trial, layout)
        )

    def try_rank(best: _Best, rank: Array) -> tuple[_Best, _Tried]:
        trial = replace(scored, rank=xp.asarray(rank), hint=best.latest)
        if best.solution is not None and data.loss is None and not is_response:
            bar = _cost_to_beat(data, best, rank, layout.noise_sd)
            trial = replace(trial, cost_to_beat=xp.where(rank > ranks[0], bar, np.inf))
        solution = at_rank(trial)
        score = bic(scored, solution, layout.noise_sd)
        score = score - correlation_credit(scored, solution, layout.noise_sd)
        # The lowest rank is kept whatever its score, so that a faulty series keeps its status.
        better = xp.asarray((score < best.score - TIE) | (rank == ranks[0]))
        kept = _Best(
            rank=xp.where(better, rank, best.rank),
            score=xp.where(better, score, best.score),
            solution=where_each(better, solution, best.solution or solution),
            latest=solution.hint,
        )
        error = held_out_error(solve, replace(trial, hint=solution.hint)) if is_response else None
        cost = xp.where(score < np.inf, solution.cost * solution.scale**2, np.inf)
        return kept, _Tried(score, solution.hint, cost, error)

    hint = jax.tree.map(lambda v: xp.broadcast_to(v, data.batch + v.shape[-1:]), data.hint)
    start = _Best(xp.zeros(data.batch, int), xp.zeros(data.batch), None, hint)  # type: ignore[arg-type]
    if xp is np:
        best, tried = host_scan(try_rank, start, ranks)
    else:
        at_rank = jax.jit(at_rank)  # so that it is traced once
        filler = zeros_like_result(at_rank, replace(scored, hint=hint))
        best, tried = scan(try_rank, start._replace(solution=filler), ranks, like=data)
    tried = jax.tree.map(lambda values: xp.moveaxis(values, 0, len(data.batch)), tried)
    scores, rank, solution = tried.score, best.rank, best.solution
    if is_response:
        holds = holds_on_new_data(
            *constant((tried.held_out, tried.cost, tried.poles)), data.x.shape[-1]
        )
        scores = xp.where(holds, scores, np.inf)
        place = (scores <= scores.min(axis=-1, keepdims=True) + TIE).argmax(axis=-1)
        rank, chosen = ranks[0] + place, place[..., None, None]
        hint = jax.tree.map(
            lambda v: xp.take_along_axis(v, chosen, axis=-2)[..., 0, :], tried.poles
        )
        solution = at_rank(replace(data, rank=xp.asarray(rank), hint=hint))

    def for_all_ranks(values: Array, skipped: float) -> Array:
        widths = [(ranks[0] - 1, 0) if k == len(data.batch) else (0, 0) for k in range(values.ndim)]
        return xp.pad(values, widths, constant_values=skipped)

    poles = Poles(for_all_ranks(tried.poles.values, 0), for_all_ranks(tried.poles.role, UNUSED))
    return _Choice(rank, solution, for_all_ranks(scores, np.inf), poles)


def _present(data: Data, layout: Layout, choice: _Choice) -> RankSelection:
    rank, solution = choice.rank, choice.solution
    if isinstance(data.x, np.ndarray) and not data.batch:
        rank, solution = int(rank), cropped(solution, data, int(rank))
    fit = (as_response if isinstance(data.observation, Input) else as_fit)(data, layout, solution)
    poles, tick = constant((choice.poles.values, layout.tick))
    exponents = exponents_of(poles, real=False) if tick is None else poles / tick[..., None, None]
    scores = blank_where(fit._estimate.has_failed, choice.scores)
    return RankSelection(rank, scores, fit, exponents, choice.poles.role != UNUSED)


@np.errstate(all="ignore")
def _cost_to_beat(data: Data, best: _Best, rank: Array, noise_sd: Array) -> Array:
    """The cost at which a higher rank would win, if each pole brings as many parameters."""
    xp, solution = namespace(data.x), constant(best.solution)
    samples, parameters = counts(data, solution)
    penalty = parameters * (rank / best.rank - 1) * xp.log(samples)
    if noise_sd is None:
        return solution.cost * xp.exp(-penalty / samples)
    return solution.cost - penalty * (constant(noise_sd) / solution.scale) ** 2
