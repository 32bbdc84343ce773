"""`select_rank`: the rank with the best Bayesian information criterion."""

import dataclasses
import functools
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxslra.api import with_defaults
from jaxslra.backend.arrays import Array, PyTree, detached
from jaxslra.backend.batching import where_each
from jaxslra.backend.compilation import Program, is_direct
from jaxslra.backend.control import scan, zeros_like_result
from jaxslra.backend.host import ProgressBar, host_scan, to_device, to_host
from jaxslra.backend.precision import EPS
from jaxslra.backend.pytrees import pytree
from jaxslra.backend.settings import default_settings
from jaxslra.fitting import as_fit
from jaxslra.inputs.options import Layout, require_cascade, require_no_start, validate
from jaxslra.model.data import Data
from jaxslra.model.poles import UNUSED, Poles
from jaxslra.model.status import Status
from jaxslra.results.fit import Fit
from jaxslra.results.printing import Parts, Printed, brief, printable
from jaxslra.solve.direct import solve_direct
from jaxslra.solve.schedule import Stages
from jaxslra.solve.solution import Solution, cropped
from jaxslra.solve.traced import over_series, solve_traced
from jaxslra.solver_choice import stages_for

# Scores this close differ only by rounding, as when bounds leave an odd slot unused.
TIE = 1e-6


@pytree
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class RankSelection(Printed):
    """What `select_rank` returns. It is a pytree.

    Attributes:
        rank: The chosen rank: an `int` for one known series, otherwise an array `(...)`.
        scores: Shape `(..., max_rank)`; `scores[k - 1]` is the BIC of rank k, and lower is better.
            It is infinite for ranks below the number of `fixed_poles`.
        fit: The `Fit` at the chosen rank. For a batch, or under a JAX transformation, its arrays
            are sized for `max_rank`, and the surplus poles are zero and carry no signal.
    """

    rank: Array
    scores: jax.Array
    fit: Fit

    def _parts(self) -> Parts:
        above, rows, below = self.fit._parts()
        head = [f"RankSelection: rank {brief(self.rank)}", f"scores {brief(self.scores)}"]
        return [*head, *self._at_limit(), *above], rows, below

    def _at_limit(self) -> list[str]:
        if not printable(
            np.asarray(self.rank) if isinstance(self.rank, int) else self.rank, self.scores
        ):
            return []
        count = np.sum(np.asarray(self.rank) == self.scores.shape[-1])
        which = f"For {count} series this" if np.ndim(self.rank) else "This"
        note = f"{which} is `max_rank` itself, so a higher rank may score better. "
        note += "Raise `max_rank`. If that is chosen too, the noise is probably correlated."
        return [note] * bool(count)


@default_settings
def select_rank(
    x: ArrayLike,
    max_rank: int,
    *,
    multichannel: bool = False,
    progress: bool = True,
    **options: Any,
) -> RankSelection:
    """Fit every rank up to `max_rank`, and choose one by BIC.

    With m real observations and k real parameters, the score is
    `m·log(cost/m) + k·log(m)·m/(m - k)`. The last factor guards short series. BIC takes the noise
    to be white under `weights`: in coloured noise it spends rank on the noise. All ranks share one
    compiled program.

    Args:
        x: Shape `(..., n)`, or `(..., channels, n)` if `multichannel`.
        max_rank: The highest rank to try.
        multichannel: Fit as `fit_multichannel` does.
        progress: Show a bar on standard error once the work has taken two seconds.
        **options: Those of `fit`, with the default `method` and no start.

    Returns:
        A `RankSelection`.

    Examples:
        >>> noise = 0.2 * np.random.default_rng(0).standard_normal(200)
        >>> jaxslra.select_rank(1 + np.cos(0.3 * np.arange(200)) + noise, max_rank=6).rank
        3
    """
    options = with_defaults({**options, "progress": progress})
    data, layout = validate(
        x, max_rank, options, multichannel=bool(multichannel), rank_name="max_rank"
    )
    require_cascade(data, "select_rank")
    require_no_start(data, "select_rank")
    # All ranks but one are wrong, and the first stage would hand them on.
    stages = Stages(stages_for(data).second)
    if not is_direct((data, layout)):
        return _select_traced(*detached((data, layout)), stages)

    data, layout = to_host((data, layout))
    with ProgressBar("select_rank", len(_ranks(data)) * math.prod(data.batch), progress) as bar:
        best, scores = _try_ranks(np, host_scan, lambda d: solve_direct(d, stages, bar), data, None)
    rank = best.rank if data.batch else int(best.rank)
    solution = best.solution if data.batch else cropped(best.solution, data, rank)
    return RankSelection(*to_device((rank, scores, as_fit(data, layout, solution))))


class _Best(NamedTuple):
    rank: Array
    score: Array
    solution: Solution
    latest: Poles  # of the rank before, as one more start: the cost then never rises with rank


def _ranks(data: Data) -> np.ndarray:
    lowest = 1 if data.fixed_poles is None else max(data.fixed_poles.shape[-1], 1)
    return np.arange(lowest, data.config.max_rank + 1)


def _select_one(stages: Stages, data: Data) -> tuple[_Best, jax.Array]:
    solve = jax.jit(lambda data: solve_traced(data, stages))
    loop = functools.partial(scan, like=data)
    return _try_ranks(jnp, loop, solve, data, zeros_like_result(solve, data))


def _select(data: Data, layout: Layout, stages: Stages) -> RankSelection:
    best, scores = over_series(lambda series: _select_one(stages, series), data)
    return RankSelection(best.rank, scores, as_fit(data, layout, best.solution))


_select_traced = Program(_select, static_argnums=2)


def _try_ranks(
    xp: ModuleType,
    loop: Callable[..., Any],
    solve: Callable[[Data], Solution],
    data: Data,
    filler: PyTree,
) -> tuple[_Best, Array]:
    """The best rank of each series and all scores, by NumPy on the host or by JAX in a program."""
    ranks = _ranks(data)

    def try_rank(best: _Best, rank: Array) -> tuple[_Best, Array]:
        trial = dataclasses.replace(data, rank=xp.asarray(rank), hint=best.latest)
        solution = jax.tree.map(xp.asarray, solve(trial))
        score = _bic(xp, data, solution)
        # The lowest rank is kept whatever its score, so that a faulty series keeps its status.
        better = xp.asarray((score < best.score - TIE) | (rank == ranks[0]))
        kept = _Best(
            rank=xp.where(better, rank, best.rank),
            score=xp.where(better, score, best.score),
            solution=where_each(better, solution, best.solution or solution),
            latest=solution.state_space.forward_poles(),
        )
        return kept, score

    start = _Best(xp.zeros(data.batch, int), xp.zeros(data.batch), filler, data.hint)
    best, scores = loop(try_rank, start, ranks)
    skipped = xp.full((*data.batch, ranks[0] - 1), np.inf)
    return best, xp.concatenate([skipped, xp.moveaxis(scores, 0, -1)], axis=-1)


def _bic(xp: ModuleType, data: Data, solution: Solution) -> Array:
    system = solution.state_space
    parts = 2 if jnp.iscomplexobj(data.x) else 1
    samples = parts * solution.samples
    amplitudes = parts * data.x.shape[-2] * xp.sum(system.role != UNUSED, axis=-1)
    parameters = amplitudes + system.free_coordinates()
    # Below the rounding of the fit or of the data's own type, a smaller cost is no better.
    coarseness = float(jnp.finfo(data.x.dtype).eps) / (4 * (data.x.shape[-1] + 8) * EPS)
    floor = solution.rounding_cost * max(coarseness, 1) ** 2 + 1e-200
    with np.errstate(all="ignore"):
        log_variance = xp.log(xp.maximum(solution.cost, floor) / samples) + 2 * xp.log(
            solution.scale
        )
        penalty = parameters * xp.log(samples) * samples / (samples - parameters)
        misfit = samples * log_variance if solution.deviance is None else solution.deviance
        return xp.where(solution.status < Status.BREAKDOWN, misfit + penalty, np.inf)
