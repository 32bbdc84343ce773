"""The tuning values of the descent and the search, each with its source."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

from jaxslra.backend.arrays import Array, namespace

# Above this rank a step takes tens of milliseconds, and the local minima are many and close.
HIGH_RANK = 16


class RankRules(NamedTuple):
    """All that differs between a low rank and a high one. `rules_at` chooses."""

    # Turns of ESPRIT's subspace iteration, which is slow where singular values lie close together.
    esprit_turns: Array
    # ESPRIT keeps up to 8 bins for each pole, and at least this many. At a high rank more bins
    # cost less than the steps that they save.
    least_bins_per_pole: Array
    # A series of at most this many samples for each pole starts from its Hankel matrix's kernel.
    # That leaves half as many spare columns as rows, too few for ESPRIT.
    kernel_samples_per_pole: Array
    # The trust region after a failed step, and after a good one, as multiples of that step. The
    # textbook factors overshoot in every third trial along the curved valleys of a high rank.
    shrink: Array
    grow: Array
    # Trials without progress that end a descent. After 24 failures a step is 3e-13 of the first.
    stall_limit: Array
    # The exchanges that "quick" may try. Chosen on the reference series of rank 20 to 100.
    quick_exchanges: Array
    # A gated search ends after this many multiplications, two to four seconds, with no gain.
    work_without_gain: Array


LOW_RANK = RankRules(
    esprit_turns=2,
    least_bins_per_pole=2,
    kernel_samples_per_pole=0.0,
    shrink=0.3,
    grow=2.0,
    stall_limit=24,
    quick_exchanges=0,
    work_without_gain=np.inf,
)
ABOVE_HIGH_RANK = RankRules(
    esprit_turns=10,
    least_bins_per_pole=8,
    kernel_samples_per_pole=2.5,
    shrink=0.6,
    grow=1.3,
    stall_limit=48,
    quick_exchanges=8,
    work_without_gain=2.5e9,
)


def rules_at(rank: Array, slots: int) -> RankRules:
    """The rules for a rank that may be traced. With few `slots` they are `LOW_RANK` itself."""
    if slots <= HIGH_RANK:
        return LOW_RANK
    xp = namespace(rank)
    return jax.tree.map(lambda *pair: xp.where(rank > HIGH_RANK, *pair), ABOVE_HIGH_RANK, LOW_RANK)


class Stop(NamedTuple):
    """When a descent ends. The sources are error analyses, given with each value."""

    # A descent that can go no further still counts as converged at this stationarity: the cost is
    # then within 1e-12 of the minimum.
    good_enough: float = 1e-6
    # A Gauss-Newton step expects to gain tangent². A descent that lags the best cost by this many
    # such gains, after 0, 1, 2 and more steps, is dropped; the margin allows for curved valleys.
    # The first three drop none of 1500 descents that went on to win, on the benchmarks' problems.
    lags_to_give_up: tuple[float, ...] = (1e4, 1e3, 1e3, 1e2)
    # A descent is on its way back to the best minimum once both its lag and what it expects to gain
    # are below this share of the cost. Its last two steps are then saved.
    returning_share: float = 1e-5
    # A lower cost counts as another minimum only beyond this share, well above `good_enough`².
    distinct_share: float = 1e-9
    # A share of the cost, or of the data's variation, that is too large to put down to rounding.
    noticeable_share: float = 1e-3
    # A fit has missed the data's detail if it matches under this share of so many evenly spread
    # samples. One that merely crosses the data matches a few by chance.
    probes: int = 32
    matched_share: float = 0.1
    # A trial counts as progress if it lowers the tangent's norm to this share of its record. A
    # cycle in the rounding noise does not.
    progress_share: float = 0.9
    # The length that a radius of 1 stands for, in the model's scaled coordinates: a few line
    # widths.
    unit_radius: float = 4.0


STOP = Stop()


class Scan(NamedTuple):
    """The scan of the residual, and its gate."""

    # The ratio between neighbouring decay rates; a mode between two loses under 8% of its gain.
    rate_step: float = 3.0
    # So many rates cover the widest range of times that is accepted.
    most_rates: int = 75
    # How many candidates of each kind a scan keeps: the most that any plan tries.
    candidates: int = 6
    # The least exponent of a taper. Its square then stays clear of subnormal numbers, which are
    # slow.
    taper_floor: float = -20.0
    # An alias that explains this share of what its mode does may be lower once all modes have
    # moved.
    close_alias: float = 0.9
    # An exchange could gain if a candidate offers this share of what the weakest mode is worth. A
    # candidate's own offer ignores that the other modes would adjust, so it is an underestimate.
    close_call: float = 0.2
    # `select_rank` gives up a rank that could not win if a candidate gained this many times its
    # offer. At 1 that changes the choice for 2 of 120 series with close or faint modes.
    offer_margin: float = 2.0
    # Over this many samples, white noise has this many times its mean power once in a thousand
    # series.
    end_samples: int = 8
    end_excess: float = 3.3


SCAN = Scan()


class SearchTuning(NamedTuple):
    """The moves. `benchmarks/minima.py` judges a change."""

    # The slots beyond the rank that the wide search may fill for a while: two pairs.
    spare_slots: int = 4
    # In radians, a little over one cycle between the two sides of a long gap: the next minimum.
    one_cycle: float = 7.5
    # A fit above the rank only has to show which mode is the weakest, so it stops early.
    rough_steps: float = 20.0
    rough_tol: float = 1e-3
    # ESPRIT keeps two combinations of the channels for each pole, and at least this many.
    least_components: int = 16
    # Broad modes are tried at so many even angles, with about the width of the gaps between them.
    broad_modes: int = 4
    # A smaller fall of the cost does not renew the budget of a search at a high rank.
    notable_gain: float = 1e-3


SEARCH = SearchTuning()


class ParameterTuning(NamedTuple):
    """The search of `fit_model`. `benchmarks/models.py` judges a change."""

    # The step of a scan, in radians of the fastest column. Between two points that column keeps
    # cos²(step/2), or 88%, of its gain.
    step: float = 0.7
    least_cells: int = 12
    # A point hides a higher one within this many steps.
    neighbour: float = 1.5
    # The nodes of each kind in a table of arc length; how far the geometric ones approach a limit
    # of zero, as a ratio; and the share of the length that is spread evenly over them.
    nodes: int = 13
    depth: float = 1e6
    even_share: float = 0.1
    # So many of the sample times are nodes too, over the square of the number of ranges.
    time_nodes: int = 128
    # Columns jump where they turn by this many times what their slopes explain, and by more than
    # one sample of a million would. A range with jumps gets so many cells for each sample.
    jump_ratio: float = 4.0
    least_jump: float = 1e-3
    cells_for_a_jump: int = 4
    # A single range in which columns jump or vanish gets so many cells, up to a share of
    # the budget.
    blind_cells: int = 2**15
    blind_share: float = 1 / 8
    # The entries of columns that one scan may compute, which take some seconds; and the least
    # points that it may take. Each effort scales the first, and the candidates by the power 2/3.
    entries: int = 400_000_000
    least_points: int = 256
    efforts: Mapping[str, float] = {"quick": 1 / 8, "normal": 1, "thorough": 8}
    # The descents after the first scan, and after each later one.
    candidates: int = 12
    later_candidates: int = 3
    # The most points of a scan of several parameters off a grid, and the most turns of each group.
    scattered_points: int = 4096
    most_sweeps: int = 6
    # A chunk of points stays in a core's cache.
    chunk_entries: int = 2**16
    widest_chunk: int = 128


PARAMETERS = ParameterTuning()
