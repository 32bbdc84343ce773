"""The tuning values of the descent and the search, each with its source."""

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
    fruitless_work: Array


LOW_RANK = RankRules(
    esprit_turns=2,
    least_bins_per_pole=2,
    kernel_samples_per_pole=0.0,
    shrink=0.3,
    grow=2.0,
    stall_limit=24,
    quick_exchanges=0,
    fruitless_work=np.inf,
)
ABOVE_HIGH_RANK = RankRules(
    esprit_turns=10,
    least_bins_per_pole=8,
    kernel_samples_per_pole=2.5,
    shrink=0.6,
    grow=1.3,
    stall_limit=48,
    quick_exchanges=8,
    fruitless_work=2.5e9,
)


def rules_at(rank: Array, slots: int) -> RankRules:
    """The rules for a rank that may be traced. With few `slots` they are `LOW_RANK` itself."""
    if slots <= HIGH_RANK:
        return LOW_RANK
    xp = namespace(rank)
    return jax.tree.map(lambda *pair: xp.where(rank > HIGH_RANK, *pair), ABOVE_HIGH_RANK, LOW_RANK)
