"""The search for the best minimum: descend, change some modes, and descend again."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.core.batching import blank_result, select, varying_like
from jaxslra.core.dense import squared, tally
from jaxslra.core.gaps import bridge_gaps
from jaxslra.fitting.descent import Descent, Stopping, approach, descend
from jaxslra.fitting.esprit import esprit
from jaxslra.fitting.plans import ESPRIT, PEAK, REAL, Move, Plan
from jaxslra.fitting.problem import Problem
from jaxslra.fitting.selection import best_of, novelty, onto_circle
from jaxslra.fitting.steps import TRUST_REGION
from jaxslra.fitting.survey import Candidates, candidates
from jaxslra.subspace import cascade, plain
from jaxslra.subspace.blocked import Channel, Tabulated, WrittenOut, compresses
from jaxslra.subspace.modal import removal_costs
from jaxslra.subspace.poles import FIXED, FREE, UNUSED, Poles, slot_counts
from jaxslra.subspace.tables import Grid

# An exchange could gain if a candidate offers this share of what the weakest mode is worth.
CLOSE_CALL = 0.2
GLANCE_STEPS, GLANCE_TOL = 20, 1e-3


@dataclasses.dataclass(frozen=True)
class Landscape:
    """The cost as a function of `slots` poles, of which `rank` are used and `fixed` are given."""

    problem: Problem
    blocks: Tabulated | None
    stopping: Stopping
    fixed: jax.Array
    undamped: bool
    slots: int
    rank: jax.Array

    @property
    def real(self) -> bool:
        return not jnp.iscomplexobj(self.problem.x)

    @property
    def grid(self) -> Grid:
        return Grid(self.problem.x.shape[1])

    @property
    def channels(self) -> Channel:
        if self.blocks is not None and compresses(self.grid, self.slots):
            return self.blocks
        return WrittenOut(*self.problem, self.grid)

    def admit(
        self, pool: Poles, priority: jax.Array, surplus: jax.Array | int, filler: jax.Array
    ) -> Poles:
        """A start made of the fixed poles and the best of a pool."""
        count, slots = self.rank + surplus - len(self.fixed), self.slots - len(self.fixed)
        free = best_of(pool, priority, count, slots, self.real, filler)
        if self.undamped:
            free = onto_circle(free, self.grid.n, self.real)
        return free.join(Poles.of(self.fixed, FIXED))

    def admit_free(self, poles: Poles) -> Poles:
        """A start from the free ones among these poles."""
        return self.admit(poles, jnp.zeros(len(poles.values)), 0, jnp.full((), 0.5))

    def admit_whole(self, poles: Poles, surplus: jax.Array | int = 0) -> Poles:
        """A start from poles that may include estimates of the fixed ones."""
        return self.admit(poles, novelty(poles, self.fixed), surplus, jnp.full((), 0.5))

    def evaluate(self, poles: Poles) -> cascade.CascadePoint:
        return cascade.evaluate(poles, self.channels, self.grid, self.undamped)

    def descend(self, start: Poles, rival: jax.Array | float = jnp.inf) -> Descent:
        steps = 0
        if self.blocks is not None:
            rough = functools.partial(plain.evaluate, data=self.blocks, undamped=self.undamped)
            start, steps = approach(rough, start, TRUST_REGION, self.stopping, rival)
        return descend(self.evaluate, start, TRUST_REGION, self.stopping, rival, steps)


class _Survey(NamedTuple):
    """What the moves need to know about a fit."""

    poles: Poles
    worth: jax.Array  # the rise in cost without each pole
    found: Candidates
    promising: jax.Array


class _Pool(NamedTuple):
    """The poles that a start is chosen from; see `best_of`."""

    poles: Poles
    priority: jax.Array
    filler: jax.Array


class _State(NamedTuple):
    best: Descent
    survey: _Survey  # of the best fit
    latest: _Survey  # the same, unless the last descent was above the rank
    surplus: jax.Array
    move: jax.Array
    round: jax.Array


def first_start(land: Landscape) -> Poles:
    """The start that every search begins with."""
    filled = bridge_gaps(land.problem.x, land.problem.metric.observed)
    return land.admit_whole(esprit(filled, land.slots, land.rank))


def search(land: Landscape, plan: Plan, hint: Poles | None, explore: jax.Array | bool) -> Descent:
    """The best descent that `plan` finds. `hint` is a last start, or unless `explore` the only."""
    filled = bridge_gaps(land.problem.x, land.problem.metric.observed)

    def exhausted(state: _State) -> jax.Array:
        futile = (state.move >= len(plan.table)) | ~state.survey.promising
        return (state.round >= jnp.where(explore, plan.rounds, 0)) | (
            (state.round > 0) & (state.surplus == 0) & futile
        )

    def propose(state: _State) -> tuple[Poles, jax.Array]:
        move, prune = plan.move(state.move), state.surplus > 0
        surplus = jnp.where(prune, jnp.maximum(state.surplus - 2, 0), move.surplus)
        move = move._replace(surplus=jnp.minimum(surplus, land.slots - land.rank))

        def restart() -> _Pool:
            guess = state.best.point.signal(land.grid)
            bridged = land.problem.metric.observed | (state.round == 0) | ~(squared(guess) < 4)
            return _restart(land, jnp.where(bridged, filled, guess), move)

        def exchange() -> _Pool:
            return _exchange(land, state.latest, move, prune)

        pool = jax.lax.cond((move.kind == ESPRIT) & ~prune, restart, exchange)
        return land.admit(pool.poles, pool.priority, move.surplus, pool.filler), move.surplus

    def attempt(state: _State) -> _State:
        first, finale = state.round == 0, exhausted(state) & (hint is not None)
        start, surplus = propose(state)
        if hint is not None:
            start, surplus = select(finale, (land.admit_free(hint), 0 * surplus), (start, surplus))
        # A fit above the rank only has to show which mode is the weakest.
        glance = land.stopping._replace(max_iter=GLANCE_STEPS, tol=GLANCE_TOL)
        stopping = land.stopping
        if plan.oversteps:
            stopping = jax.tree.map(functools.partial(jnp.where, surplus > 0), glance, stopping)
        rival = jnp.where(first, jnp.inf, state.best.point.model.cost)
        result = dataclasses.replace(land, stopping=stopping).descend(start, rival)
        lower, settles = _compare(land.stopping, result, state.best)
        lower, settles = first | (lower & (surplus == 0)), settles & (surplus == 0)
        latest = jax.lax.cond(
            (lower | settles | (surplus > 0)) & ~finale,
            lambda: varying_like(
                _survey(land, result.point, plan.gated, surplus == 0), land.problem
            ),
            lambda: state.survey,
        )
        following = _State(
            best=select(lower | settles, result, state.best),
            survey=select(surplus == 0, latest, state.survey),
            latest=latest,
            surplus=surplus,
            move=jnp.where(lower, 1, state.move + (surplus == 0)),
            round=jnp.where(finale, -1, state.round + 1),
        )
        return varying_like(following, land.problem, land.stopping)

    def unfinished(state: _State) -> jax.Array:
        return ~exhausted(state) if hint is None else state.round >= 0

    def blanks() -> tuple[Descent, _Survey]:
        point = land.evaluate(Poles.of(jnp.zeros(land.slots)))
        return Descent(point, jnp.zeros((), jnp.int32)), _survey(land, point, True, jnp.array(True))

    best, survey = blank_result(blanks)
    zero = jnp.zeros((), int)
    state = varying_like(
        _State(best, survey, survey, zero, zero, zero), land.problem, land.stopping
    )
    return jax.lax.while_loop(unfinished, attempt, state).best


def _compare(stopping: Stopping, new: Descent, old: Descent) -> tuple[jax.Array, jax.Array]:
    """Whether `new` is a lower minimum, and whether it at least finishes an unfinished one."""
    model, rival = new.point.model, old.point.model
    lower = (model.cost < rival.cost - stopping.margin(rival.cost)) & new.point.determined
    lower = (lower | jnp.isnan(rival.tangent)) & jnp.isfinite(model.tangent)
    finishes = _finished(stopping, new.point) & ~_finished(stopping, old.point)
    return lower, (model.cost <= rival.cost) & finishes


def _finished(stopping: Stopping, point: cascade.CascadePoint) -> jax.Array:
    return stopping.is_stationary(point.model) & point.determined


def _survey(land: Landscape, point: cascade.CascadePoint, gated: bool, scan: jax.Array) -> _Survey:
    poles, cost = point.poles, point.model.cost
    worth = removal_costs(point.chart.chains, point.amplitudes)
    weakest = jnp.min(jnp.where(poles.role == FREE, worth, jnp.inf))
    # No new mode can gain more than the whole cost. A plain spectrum then settles the matter.
    tapered = scan & ~(gated & (weakest > cost))
    found = candidates(land.problem, point.signal(land.grid), cost, land.undamped, tapered)
    channels, samples = len(land.problem.x), tally(land.problem.metric.observed).sum()
    noise_peak = cost / samples * (2 * jnp.log(land.grid.n) + 10 + 3 * channels)
    could_gain = (found.gain > CLOSE_CALL * weakest) | (found.gain > noise_peak)
    unsettled = ~_finished(land.stopping, point)
    exact = cost <= land.stopping.rounding**2
    return _Survey(poles, worth, found, ~exact & (could_gain | unsettled | (not gated)))


def _restart(land: Landscape, series: jax.Array, move: Move) -> _Pool:
    rate = move.taper / land.grid.n
    taper = jnp.exp(rate * jnp.arange(land.grid.n) - jnp.maximum(move.taper, 0))
    poles = esprit(series * taper[None], land.slots, land.rank + move.surplus)
    poles = poles._replace(values=poles.values * jnp.exp(-rate)).join(Poles.of(np.zeros(1), UNUSED))
    pool = _Pool(poles, novelty(poles, land.fixed), jnp.full((), 0.5, complex))
    return varying_like(pool, land.problem)


def _exchange(land: Landscape, survey: _Survey, move: Move, prune: jax.Array) -> _Pool:
    """Add the move's pole, unless only pruning, and drop its victim and the weakest modes."""
    poles, found, worth = survey.poles, survey.found, survey.worth
    modes = (poles.role == FREE) & (slot_counts(poles.values, land.real) > 0)
    weaker = jnp.sum(modes[None] & (worth[None] < worth[:, None]), axis=1)
    count = jnp.maximum(modes.sum(), 1)
    twin = poles.values[jnp.argmax(modes & (weaker == move.pick % count))]
    twin *= jnp.exp(-1 / land.grid.n)
    pick = move.pick % len(found.peaks)
    new = jnp.select(
        [move.kind == PEAK, move.kind == REAL], [found.peaks[pick], found.reals[pick]], twin
    )
    doomed = ~prune & (weaker == move.victim % count)
    priority = jnp.append(jnp.where(doomed, -1, weaker), jnp.where(prune, -2, count))
    filler = found.reals[jnp.where(move.kind == REAL, (pick + 1) % len(found.reals), 0)]
    return varying_like(
        _Pool(poles.join(Poles.of(new[None])), 1.0 * priority, filler), land.problem
    )
