"""How finely each range of `fit_model` must be scanned, and where.

A parameter is scanned by arc length: the angle through which it turns the columns out of their
span. Even steps in that angle are even in a frequency, and geometric in a decay rate. A slope shows
no such angle where the columns jump, as at a change point, or vanish, as a line does far from any
sample. Those stretches get points of their own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.control import cond, scan
from jaxslra.backend.linalg import abs2
from jaxslra.backend.precision import TINY
from jaxslra.engine.custom.basis import Geometry
from jaxslra.engine.custom.function import Form
from jaxslra.model.problem import Problem
from jaxslra.search.tuning import PARAMETERS


class _Probe(NamedTuple):
    """What the columns do in the middle of one piece of a range."""

    speed: jax.Array  # out of the span, in radians for each unit of the parameter
    own_speed: jax.Array  # the same for turns within the span too
    chord: jax.Array  # the sine of the widest angle to a column of the piece before
    is_blank: jax.Array  # whether a column is zero at every sample


class Ranges(NamedTuple):
    """The searched parameters, each with a table of its arc length."""

    which: np.ndarray
    nodes: jax.Array  # (d, count), from each parameter's lower limit to its upper one
    shares: jax.Array  # of the arc length, up to each node
    cells: jax.Array  # (d,): how many steps the columns demand

    is_blind: jax.Array  # whether a scan should take more steps than that, if it can afford them

    @classmethod
    def of(cls, form: Form, start: jax.Array, which: np.ndarray, problem: Problem) -> "Ranges":
        low, high, d = form.low[which], form.high[which], len(which)
        nodes = _nodes(low, high, form.function.t)
        middles, widths = (nodes[:, 1:] + nodes[:, :-1]) / 2, jnp.diff(nodes)
        # The other parameters take a low, a middle and a high value, since they change the speed.
        plain = _nodes(low, high, form.function.t[:0])
        places = np.array([1, 3, 5] if d > 1 else [3]) * (plain.shape[1] - 1) // 6
        levels = (plain[:, places] + plain[:, places + 1]) / 2

        def along(index: jax.Array) -> _Probe:
            own, level = index
            base = start.at[which].set(levels[:, level])
            return _probes(form, base, jnp.asarray(which)[own], middles[own], widths[own], problem)

        found = jax.lax.map(along, np.indices(levels.shape).reshape(2, -1).T)
        speeds, own_speeds, chords, is_blank = (v.reshape(*levels.shape, -1) for v in found)
        pieces = jnp.where(jnp.isfinite(speeds), speeds, 0).max(axis=1) * widths
        # A little of the length is spread evenly, so that no part of a range is left out.
        pieces += PARAMETERS.even_share * _spread(pieces.sum(axis=1), widths > 0) + TINY
        jumps = _has_jump(own_speeds * widths[:, None], chords, widths).any(axis=1)
        pieces += _spread(PARAMETERS.cells_for_a_jump * problem.n * PARAMETERS.step, jumps)
        cells = jnp.maximum(jnp.ceil(pieces.sum(axis=1) / PARAMETERS.step), PARAMETERS.least_cells)
        blank = is_blank.all(axis=1) * widths * (d == 1)
        pieces += _spread(pieces.sum(axis=1), blank)
        lengths = jnp.pad(jnp.cumsum(pieces, axis=1), ((0, 0), (1, 0)))
        is_blind = (d == 1) & (jumps.any() | blank.any())
        return cls(which, nodes, lengths / lengths[:, -1:], cells, is_blind)

    def points(self, base: jax.Array, places: jax.Array, moving: jax.Array) -> jax.Array:
        """`base`, with its `moving` parameters at these shares (count, d) of their arc lengths."""
        values = jax.vmap(jnp.interp, (1, 0, 0), 1)(places, self.shares, self.nodes)
        values = jnp.where(moving[None], values, base[self.which][None])
        return jnp.tile(base, (len(places), 1)).at[:, self.which].set(values)


def _probes(
    form: Form,
    base: jax.Array,
    moving: jax.Array,
    middles: jax.Array,
    widths: jax.Array,
    problem: Problem,
) -> _Probe:
    """The probe at each of the `middles` of one parameter. A piece with no width takes no time."""
    change = 1.0 * (np.arange(len(base)) == moving)

    def probe(before: jax.Array, value: jax.Array) -> tuple[jax.Array, _Probe]:
        columns, slope = jax.jvp(form.function, (jnp.where(change > 0, value, base),), (change,))
        geometry = Geometry.of(form, columns, slope[None], problem)
        seen = problem.weights.observed.any(axis=0) / geometry.sizes[:, None]
        columns, slope = jnp.nan_to_num(columns * seen), slope * seen
        norms = jnp.sqrt(abs2(columns).sum(axis=1, keepdims=True))
        columns, slope = (v / jnp.where(norms > 0, norms, np.inf) for v in (columns, slope))
        turns = _largest_area(columns, slope), _largest_area(columns, before)
        return columns, _Probe(geometry.speeds[0], *turns, is_blank=(norms == 0).any())

    def step(before: jax.Array, piece: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, _Probe]:
        nothing = before, _Probe(jnp.zeros(()), jnp.zeros(()), jnp.zeros(()), jnp.array(False))
        return cond(piece[1] > 0, lambda: probe(before, piece[0]), lambda: nothing, like=problem)

    result = form.function.program.result
    return scan(step, jnp.zeros(result.shape, result.dtype), (middles, widths), like=problem)[1]


def _largest_area(rows: jax.Array, others: jax.Array) -> jax.Array:
    """The largest area of the parallelogram that a row spans with its match among `others`."""
    squares = abs2(rows).sum(1) * abs2(others).sum(1) - abs2((others.conj() * rows).sum(1))
    return jnp.sqrt(abs(squares).max())


def _has_jump(arcs: jax.Array, chords: jax.Array, widths: jax.Array) -> jax.Array:
    """Which pieces lie beside a change of the columns that their slopes cannot explain."""
    index = np.arange(arcs.shape[-1])
    is_wide = jnp.broadcast_to(widths[:, None] > 0, arcs.shape)
    earlier = jnp.roll(jax.lax.cummax(jnp.where(is_wide, index, 0), axis=2), 1, axis=2)
    later = jnp.roll(
        jax.lax.cummin(jnp.where(is_wide, index, index[-1]), 2, reverse=True), -1, axis=2
    )
    explained = PARAMETERS.jump_ratio * (arcs + jnp.take_along_axis(arcs, earlier, axis=2))
    jumps = chords > jnp.maximum(explained, PARAMETERS.least_jump)
    return is_wide & (jumps | jnp.take_along_axis(jumps, later, axis=2))


def _spread(totals: jax.Array | float, weights: jax.Array) -> jax.Array:
    """Each parameter's total, shared among its pieces by their weights. All zero gives zeros."""
    return jnp.reshape(totals, (-1, 1)) * (weights / (weights.sum(axis=1, keepdims=True) + TINY))


def _nodes(low: jax.Array, high: jax.Array, t: jax.Array) -> jax.Array:
    """Even steps over each range, geometric ones towards its smaller end, and some sample times.

    A parameter that is a place in time acts where the samples are, however wide its range.
    """
    chosen = (
        np.linspace(0, len(t) - 1, min(len(t), PARAMETERS.time_nodes // len(low) ** 2))
        .round()
        .astype(int)
    )
    times = jnp.broadcast_to(jnp.sort(t)[chosen], (len(low), len(chosen)))
    steps = np.linspace(0, 1, PARAMETERS.nodes)[None]
    low, high = low[:, None], high[:, None]
    least = jnp.minimum(abs(low), abs(high))
    ratio = jnp.where(low * high > 0, (high - low) / least + 1, PARAMETERS.depth)
    geometric = jnp.where(ratio > 1, jnp.expm1(steps * jnp.log(ratio)) / (ratio - 1), steps)
    ends = jnp.where(
        abs(low) <= abs(high), low + (high - low) * geometric, high - (high - low) * geometric
    )
    nodes = jnp.sort(jnp.hstack([low + (high - low) * steps, ends[:, 1:-1], times]), axis=1)
    return jnp.clip(nodes, low, high)
