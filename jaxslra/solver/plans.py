"""The moves that each effort tries, in order. A move makes a new start from the best fit."""

import enum
import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.arrays import Array
from jaxslra.solver.scan import CANDIDATES

# Above this rank a step takes tens of milliseconds, and the local minima are many and close.
HIGH_RANK = 16
# The slots beyond the rank that the wide search may fill for a while: two pairs.
SPARE_SLOTS = 4
# In radians, a little over one cycle between the two sides of a long gap: the next minimum.
ONE_CYCLE = 7.5


class Kind(enum.IntEnum):
    """The kinds of move. Each but the first is one of the `EXCHANGES` in `moves.py`."""

    RESTART = 0
    ADD_PEAK = 1
    ADD_REAL = 2
    SPLIT_MODE = 3
    SHIFT_ALIAS = 4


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


class Plan(NamedTuple):
    """After the first move the others are tried in turn, from the top after each success."""

    moves: tuple[Move, ...]
    rounds: int  # the most descents,
    rounds_per_pole: int  # and as many more for each unit of rank
    gated: bool  # stop as soon as the residual shows that no exchange could gain
    rounds_at_high_rank: int = 0  # more descents still

    def most_descents(self, rank: jax.Array) -> jax.Array:
        extra = jnp.where(rank > HIGH_RANK, self.rounds_at_high_rank, 0)
        return self.rounds + self.rounds_per_pole * rank + extra

    @property
    def exceeds_rank(self) -> bool:
        return any(move.extra_poles for move in self.moves)

    def first_from(self, index: jax.Array, modes: jax.Array) -> jax.Array:
        """The first move from `index` on that a fit with this many modes allows, or the end."""
        order = np.arange(len(self.moves))
        named = np.array([max(move.mode, move.drop_index) for move in self.moves])
        return jnp.where((order >= index) & (named < modes), order, len(order)).min()

    def move(self, index: jax.Array) -> Move:
        row = jax.lax.dynamic_index_in_dim(np.array(self.moves, float), index, keepdims=False)
        return Move(*(v.astype(type(own)) for v, own in zip(row, Move(0), strict=True)))


def _shifts(candidate: int) -> list[Move]:
    return [Move(Kind.SHIFT_ALIAS, candidate, phase=phase) for phase in (ONE_CYCLE, -ONE_CYCLE)]


# The orders and counts below were chosen on `benchmarks/minima.py`.
NORMAL_PLAN = Plan(
    moves=(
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
    ),
    rounds=40,
    rounds_per_pole=2,
    gated=True,
)


def quick_plan(max_rank: int) -> Plan:
    """One descent. At a high rank a few exchanges follow, until the first that does not gain."""
    moves = [Move(Kind.RESTART)] + [Move(Kind.ADD_PEAK)] * (max_rank > HIGH_RANK)
    return Plan(moves=tuple(moves), rounds=1, rounds_per_pole=0, gated=True, rounds_at_high_rank=8)


@functools.cache
def wide_plan(max_rank: int) -> Plan:
    """Other tapers, excursions to a higher rank, and exchanges of the twelve weakest modes."""
    modes, later = range(min(max_rank, 12)), range(1, CANDIDATES)
    moves = [Move(Kind.RESTART)]
    moves += [Move(Kind.ADD_PEAK, extra_poles=2), Move(Kind.ADD_REAL, extra_poles=1)]
    moves += [Move(Kind.RESTART), Move(Kind.ADD_PEAK), Move(Kind.ADD_REAL)]
    moves += [move for candidate in range(3) for move in _shifts(candidate)]
    moves += [Move(Kind.ADD_PEAK, candidate, extra_poles=2) for candidate in later]
    moves += [Move(Kind.ADD_REAL, candidate, extra_poles=1) for candidate in later]
    for phase, mode in itertools.product((0.0, -ONE_CYCLE, ONE_CYCLE), modes):
        moves.append(Move(Kind.SPLIT_MODE, mode=mode, extra_poles=2, damping=1, phase=phase))
    for taper, extra in itertools.product((0.0, -3.0, 3.0, -10.0, 10.0), (SPARE_SLOTS, 2, 0)):
        moves.append(Move(Kind.RESTART, extra_poles=extra, taper=taper))
    additions = Kind.ADD_PEAK, Kind.ADD_REAL
    for candidate, mode, kind in itertools.product(range(3), modes, additions):
        moves.append(Move(kind, candidate, drop_index=mode))
    return Plan(moves=tuple(moves), rounds=8 * len(moves), rounds_per_pole=0, gated=False)
