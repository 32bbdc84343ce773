"""The moves of the search. Each makes a pool of poles, from which the next start is chosen.

A new move is a `Kind` and a place in a plan (`plans.py`), and a function in `EXCHANGES`. One that
replaces several poles is a source in `search._pool` instead, as `restart` is.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.linalg import abs2
from jaxslra.backend.precision import TINY
from jaxslra.model.poles import UNUSED, Poles
from jaxslra.model.problem import Problem
from jaxslra.search import bounded_moves
from jaxslra.search.esprit import esprit_start
from jaxslra.search.kernel import kernel_start
from jaxslra.search.plans import Kind, Move
from jaxslra.search.scan import ResidualScan
from jaxslra.search.scanner import Scanner
from jaxslra.search.start import Pool, novelty
from jaxslra.search.tuning import SCAN, SEARCH


class Exchange(NamedTuple):
    """A pole to bring in, and the mode to drop first, counted from the weakest."""

    pole: jax.Array
    drop_index: jax.Array


def add_peak(problem: Problem, scan: ResidualScan, move: Move) -> Exchange:
    """Bring in an oscillation that the residual holds."""
    return Exchange(scan.candidates.peaks[move.candidate], move.drop_index)


def add_real(problem: Problem, scan: ResidualScan, move: Move) -> Exchange:
    """Bring in a real pole that the residual holds."""
    return Exchange(scan.candidates.reals[move.candidate], move.drop_index)


def add_broad(problem: Problem, scan: ResidualScan, move: Move) -> Exchange:
    """Bring in a heavily damped oscillation, whatever the residual shows."""
    spacing = (1 if problem.real else 2) * np.pi / SEARCH.broad_modes
    pole = problem.pole_at(jnp.asarray(-spacing / 2), spacing * (move.candidate + 0.5))
    return Exchange(pole, move.drop_index)


def split_mode(problem: Problem, scan: ResidualScan, move: Move) -> Exchange:
    """Bring in a slightly moved copy of a mode. This finds two modes that were fitted as one."""
    chosen = scan.modes(problem.real) & (scan.strength_order(problem.real) == move.mode)
    pole = scan.poles.values[jnp.argmax(chosen)]
    return Exchange(_moved(problem, pole, move), move.drop_index)


def shift_alias(problem: Problem, scan: ResidualScan, move: Move) -> Exchange:
    """Move the mode nearest to a peak by about one cycle over the series, and undamp it.

    Across a long gap, each whole number of cycles is a local minimum. At uneven times the scan has
    found the aliases, and the two directions of a shift take them in turn.
    """
    if (aliases := scan.aliases) is not None:
        index = 2 * move.candidate + (move.phase < 0)
        drop_index = scan.strength_order(problem.real)[aliases.replaces[index]]
        return Exchange(aliases.poles[index], drop_index)
    phasors = scan.poles.values * jax.lax.rsqrt(abs2(scan.poles.values) + TINY)
    alignment = (phasors * scan.candidates.peaks[move.candidate].conj()).real
    nearest = jnp.argmax(jnp.where(scan.modes(problem.real), alignment, -jnp.inf))
    pole = _moved(
        problem, phasors[nearest], move._replace(phase=move.phase * _alias_cycles(problem))
    )
    return Exchange(pole, scan.strength_order(problem.real)[nearest])


def _alias_cycles(problem: Problem) -> jax.Array:
    """The cycles over the series from one alias to the next: one, unless clumps lie far apart."""
    observed, index = problem.weights.observed.any(axis=0), jnp.arange(problem.n)
    latest = jax.lax.cummax(jnp.where(observed, index, problem.window.first))
    gap, count = jnp.where(observed[1:], index[1:] - latest[:-1], 0).max(), observed.sum()
    return jnp.where(gap > count, problem.window.length / (gap + count / 2), 1)


EXCHANGES: dict[Kind, Callable[[Problem, ResidualScan, Move], Exchange]] = {
    Kind.ADD_PEAK: add_peak,
    Kind.ADD_REAL: add_real,
    Kind.ADD_BROAD: add_broad,
    Kind.SPLIT_MODE: split_mode,
    Kind.SHIFT_ALIAS: shift_alias,
}
assert {*EXCHANGES, Kind.RESTART} == {*Kind}


def exchange(problem: Problem, scan: ResidualScan, move: Move) -> Pool:
    """A fit's poles, with the move's new pole first and the mode that it drops last."""
    chosen = [move.kind == kind for kind in EXCHANGES]
    options = [function(problem, scan, move) for function in EXCHANGES.values()]
    pole = jnp.select(chosen, [option.pole for option in options])
    drop_index = jnp.select(chosen, [option.drop_index for option in options])
    if problem.bounds is not None and problem.bounds.listed:
        pole = bounded_moves.for_nearest_box(problem, pole)
    weaker = scan.strength_order(problem.real)
    priority = jnp.append(jnp.where(weaker == drop_index, -1.0, weaker), len(weaker))
    # A real pole that replaces a pair leaves a slot, which the next candidate fills.
    has_next = (move.kind == Kind.ADD_REAL) & (move.candidate + 1 < SCAN.candidates)
    filler = scan.candidates.reals[jnp.where(has_next, move.candidate + 1, 0)]
    return Pool(scan.poles.join(Poles.of(pole[None])), priority, filler)


def prune(problem: Problem, scan: ResidualScan) -> Pool:
    """A fit's poles, with the weakest last."""
    priority = jnp.append(scan.strength_order(problem.real), -1.0)
    return Pool(_with_spare_slot(scan.poles), priority, scan.candidates.reals[0])


def restart(scanner: Scanner, problem: Problem, guess: jax.Array, move: Move, slots: int) -> Pool:
    """ESPRIT's poles under the move's taper, with gaps filled from `guess` where it is a number."""
    poles = esprit_start(
        scanner, problem, guess, slots, problem.rank + move.extra_poles, move.taper
    )
    poles = _with_spare_slot(poles)
    return Pool.of(problem, poles, novelty(poles, problem.fixed))


def from_kernel(scanner: Scanner, problem: Problem, slots: int) -> Pool:
    """The poles of the nearest recurrence, for a short series at a high rank."""
    poles = _with_spare_slot(kernel_start(scanner, problem, slots))
    return Pool.of(problem, poles, novelty(poles, problem.fixed))


def _moved(problem: Problem, pole: jax.Array, move: Move) -> jax.Array:
    pole = problem.plane.moved(pole, jax.lax.complex(-move.damping, move.phase) / problem.span)
    return jax.lax.complex(pole.real, abs(pole.imag)) if problem.real else pole


def _with_spare_slot(poles: Poles) -> Poles:
    """One more slot, so that the pools of all moves have one shape."""
    return poles.join(Poles.of(jnp.zeros(1), UNUSED))
