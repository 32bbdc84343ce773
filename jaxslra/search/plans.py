"""The moves that each effort tries, in order. A move makes a new start from the best fit."""

import enum
import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.arrays import Array
from jaxslra.backend.axes import record, static
from jaxslra.search.tuning import LOW_RANK, SCAN, SEARCH, STOP, RankRules


class Kind(enum.IntEnum):
    """The kinds of move. Each but the first is one of the `EXCHANGES` in `moves.py`."""

    RESTART = 0
    ADD_PEAK = 1
    ADD_REAL = 2
    SPLIT_MODE = 3
    SHIFT_ALIAS = 4
    ADD_BROAD = 5


class Move(NamedTuple):
    """How to make a new start. Modes are counted from the weakest, and candidates from the best.

    The fields are numbers in a plan, and traced once a move has been looked up.
    """

    kind: Array
    candidate: Array = 0  # the candidate to add, or whose alias to shift
    mode: Array = 0  # the mode to split
    drop_index: Array = 0  # the mode to drop first
    extra_poles: Array = 0  # descend with this many poles above the rank, then drop the weakest
    # Exponents over the whole series, and not for one step.
    taper: Array = 0.0  # the decay that a restart undoes first
    damping: Array = 0.0  # what a moved pole gains in decay,
    phase: Array = 0.0  # and in phase


@record
class Plan:
    """After the first move the others are tried in turn, from the top after each success."""

    has_exchanges: bool = static()  # or else it is one descent, and needs no scan
    exceeds_rank: bool = static()
    moves: Array  # a row for each `Move`
    descents: Array  # the evaluation budget
    gated: Array  # stop as soon as the residual shows that no exchange could gain
    least_tol: Array

    @classmethod
    def of(
        cls, moves: Sequence[Move], descents: Array, gated: bool, least_tol: float = 0.0
    ) -> "Plan":
        return cls(
            has_exchanges=len(moves) > 1,
            exceeds_rank=any(move.extra_poles for move in moves),
            moves=np.array(moves, float),
            descents=descents,
            gated=np.array(gated),
            least_tol=least_tol,
        )

    def then(self, other: "Plan") -> "Plan":
        """This plan and a shorter one along a new first axis, so that one loop can run both."""
        # No fit has so many modes, so `first_from` skips these rows.
        never = np.tile(Move(Kind.RESTART, mode=np.inf), (len(self.moves) - len(other.moves), 1))
        other = replace(
            other, exceeds_rank=self.exceeds_rank, moves=np.vstack([other.moves, never])
        )
        return jax.tree.map(lambda *pair: jnp.stack(pair), self, other)

    def first_from(self, index: jax.Array, modes: jax.Array) -> jax.Array:
        """The first move from `index` on that a fit with this many modes allows, or the end."""
        order, columns = np.arange(len(self.moves)), Move(*self.moves.T)
        allowed = (order >= index) & (columns.mode < modes) & (columns.drop_index < modes)
        return jnp.where(allowed, order, len(order)).min()

    def move(self, index: jax.Array) -> Move:
        row = jax.lax.dynamic_index_in_dim(self.moves, index, keepdims=False)
        return Move(*(v.astype(type(own)) for v, own in zip(row, Move(0), strict=True)))


def _shifts(candidate: int) -> list[Move]:
    return [
        Move(Kind.SHIFT_ALIAS, candidate, phase=phase)
        for phase in (SEARCH.one_cycle, -SEARCH.one_cycle)
    ]


# The orders and counts below were chosen on `benchmarks/minima.py`.
_NORMAL_MOVES = (
    Move(Kind.RESTART),
    Move(Kind.ADD_PEAK),
    *_shifts(candidate=0),
    Move(Kind.ADD_REAL),
    Move(Kind.RESTART, taper=3.0),
    Move(Kind.ADD_PEAK, candidate=1),
    Move(Kind.ADD_PEAK, drop_index=1),
    Move(Kind.ADD_REAL, drop_index=1),
    Move(Kind.ADD_PEAK, candidate=2),
    Move(Kind.SPLIT_MODE, mode=0, drop_index=1, damping=1),
    Move(Kind.SPLIT_MODE, mode=1, damping=1),
    Move(Kind.ADD_PEAK, drop_index=2),
)


def normal_plan(rank: jax.Array, gated: bool) -> Plan:
    """Exchanges of the weakest modes; if `gated`, while the residual shows that one could gain.

    A scan that cannot gate the search cannot be trusted to find broad modes either.
    """
    broad = [] if gated else [Move(Kind.ADD_BROAD, k) for k in range(SEARCH.broad_modes)]
    return Plan.of([*_NORMAL_MOVES, *broad], descents=40 + 2 * rank, gated=gated)


def quick_plan(rules: RankRules) -> Plan:
    """One descent. At a high rank a few exchanges follow, until the first that does not gain."""
    moves = [Move(Kind.RESTART)] + [Move(Kind.ADD_PEAK)] * (rules is not LOW_RANK)
    return Plan.of(moves, descents=1 + rules.quick_exchanges, gated=True)


def wide_plan(max_rank: int) -> Plan:
    """Other tapers, excursions to a higher rank, and exchanges of the twelve weakest modes."""
    modes, later = range(min(max_rank, 12)), range(1, SCAN.candidates)
    moves = [Move(Kind.RESTART)]
    moves += [Move(Kind.ADD_PEAK, extra_poles=2), Move(Kind.ADD_REAL, extra_poles=1)]
    moves += [Move(Kind.RESTART), Move(Kind.ADD_PEAK), Move(Kind.ADD_REAL)]
    moves += [move for candidate in range(3) for move in _shifts(candidate)]
    moves += [Move(Kind.ADD_PEAK, candidate, extra_poles=2) for candidate in later]
    moves += [Move(Kind.ADD_REAL, candidate, extra_poles=1) for candidate in later]
    for phase, mode in itertools.product((0.0, -SEARCH.one_cycle, SEARCH.one_cycle), modes):
        moves.append(Move(Kind.SPLIT_MODE, mode=mode, extra_poles=2, damping=1, phase=phase))
    for taper, extra in itertools.product(
        (0.0, -3.0, 3.0, -10.0, 10.0), (SEARCH.spare_slots, 2, 0)
    ):
        moves.append(Move(Kind.RESTART, extra_poles=extra, taper=taper))
    additions = Kind.ADD_PEAK, Kind.ADD_REAL
    for candidate, mode, kind in itertools.product(range(3), modes, additions):
        moves.append(Move(kind, candidate, drop_index=mode))
    return Plan.of(moves, descents=8 * len(moves), gated=False, least_tol=STOP.good_enough)
