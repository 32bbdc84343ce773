"""Bring samples at uneven times to the solver: onto a grid with gaps, or else counted in ticks."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.arrays import Array, namespace
from jaxslra.backend.namespace import constant
from jaxslra.backend.precision import EPS, FAR_POLE
from jaxslra.inputs.bounds import with_constraints
from jaxslra.inputs.times import Sampling
from jaxslra.model.boxes import ANGLE, Boxes
from jaxslra.model.data import Data
from jaxslra.model.observation import Times
from jaxslra.model.poles import WIDEST_ANGLE
from jaxslra.model.weights import Autoregressive, Diagonal, Weights

# A step of the densest run of this many has at least so many ticks, so that a pole can stand for
# two cycles in it.
RUN, TICKS_IN_A_STEP = 8, 4
# The most ticks in the span. A result's powers have 128 binary digits for this and a fast rate.
MOST_TICKS = 1e35
# A bound cannot ask for more cycles in a step than half the inverse of this.
SHORTEST_TICK = 2.0**-20


def placed(
    x: Array, weights: Weights, sampling: Sampling, has_channels: bool
) -> tuple[Array, Weights, Sampling]:
    """The samples and their weights in order of time, and on the whole grid if they skip points.

    The `positions` of the result say where each of the user's samples has gone.
    """
    order = sampling.order
    if order is None:
        return _on_whole_grid(x, weights, sampling)
    if not isinstance(weights, Diagonal):
        if isinstance(order, np.ndarray):
            raise ValueError(
                "`times` is out of order, but weights for correlated noise link neighbouring "
                "samples. Sort `times` and `x` together, by np.argsort(times)."
            )
        in_order = (order == np.arange(order.shape[-1])).all(axis=-1, keepdims=True)
        times: Array = sampling.times
        return x, weights, sampling._replace(times=jnp.where(in_order, times, np.nan))
    xp = jnp if isinstance(x, jax.Array) else namespace(order)

    def in_time(values: Array) -> Array:
        own = jnp if isinstance(values, jax.Array) else xp
        index = order[..., None, :] if has_channels else order
        return own.take_along_axis(*own.broadcast_arrays(values, index), axis=-1)

    x, weights, sampling = _on_whole_grid(in_time(x), jax.tree.map(in_time, weights), sampling)
    places = namespace(order).argsort(order, axis=-1)
    positions = places if sampling.positions is None else sampling.positions[places]
    return x, weights, sampling._replace(positions=positions)


def _on_whole_grid(
    x: Array, weights: Weights, sampling: Sampling
) -> tuple[Array, Weights, Sampling]:
    positions = sampling.positions
    if positions is None:
        return x, weights, sampling
    if not isinstance(weights, Diagonal | Autoregressive):
        # Bands link neighbouring samples, however many points of the grid lie between them.
        return x, weights, sampling._replace(positions=None, times=positions.astype(float))
    points = np.arange(positions[-1] + 1)
    source = np.searchsorted(positions, points)
    taken = (positions[source] == points).reshape(*[1] * (x.ndim - 1), -1)
    x = namespace(x).where(taken, x[..., source], x.dtype.type(np.nan))
    if isinstance(weights, Diagonal) and weights.values is not None:
        weights = Diagonal(weights.values[..., source])
    return x, weights, sampling


def check_gridless(method: str, weights: Weights, options: Mapping[str, Any]) -> None:
    """Raise for an option that has no meaning between the points of a grid."""
    if method != "cascade":
        require_grid(f"method {method!r}", "use method='cascade'")
    if isinstance(weights, Autoregressive):
        require_grid("`ar_weights`", "give the noise's covariance as `banded_covariance`")
    if options["init_glrr"] is not None:
        require_grid("`init_glrr`", "pass `init_poles`")


def require_grid(what: str, alternative: str) -> NoReturn:
    """Refuse what needs a grid."""
    raise ValueError(
        f"The sample times are traced or lie on no grid that all series share, but {what} needs "
        f"one. Put the samples on a grid, with NaN for skipped points and `dt` for its step, or "
        f"{alternative}."
    )


def in_ticks(data: Data, options: Mapping[str, Any], sampling: Sampling) -> tuple[Data, Array]:
    """`data` at uneven times, with its poles and constraints for one tick; and a tick in steps."""
    real, step = not jnp.iscomplexobj(data.x), np.ones(()) if sampling.dt is None else sampling.dt
    tick = _natural_tick(constant(sampling.times))
    if options["bounds"] is not None:
        # In so short a step no frequency is refused, and the limits show which ones are wanted.
        boxes = constant(with_constraints(data, options, step * SHORTEST_TICK).bounds)
        tick = tick if boxes is None else _within_reach(boxes, tick)
    # A power of two divides the times exactly. Faulty times that are traced get their status later.
    xp = namespace(tick)
    tick = xp.where((tick > 0) & (tick < np.inf), tick, 1.0)
    # On jax 0.12, `ldexp` fails along an explicit mesh axis.
    tick = xp.asarray(tick / (2 * xp.frexp(tick)[0]))

    data = with_constraints(data, options, step * tick)
    bounds = data.bounds
    if bounds is not None and real:
        widest = np.where(np.arange(2) == ANGLE, WIDEST_ANGLE, np.inf)
        bounds = Boxes(bounds.lower, namespace(bounds.upper).minimum(bounds.upper, widest))
    in_a_tick = replace(
        data,
        observation=Times(sampling.times / tick[..., None]),
        bounds=bounds,
        init_poles=_for_a_tick(data.init_poles, tick, real, fixed=False),
        fixed_poles=_for_a_tick(data.fixed_poles, tick, real, fixed=True),
    )
    return in_a_tick, tick


def _natural_tick(times: Array) -> Array:
    """The length of a tick that suits these times, all in steps."""
    xp, run = namespace(times), min(RUN, max(times.shape[-1] // 4, 1))
    spans = times[..., run:] - times[..., :-run]
    densest = xp.where(spans > 0, spans, np.inf).min(axis=-1) / run
    tick = xp.minimum(densest, 1) / TICKS_IN_A_STEP
    if xp is np and (times[..., -1] > MOST_TICKS * tick).any():
        raise ValueError(
            f"`times` span over {MOST_TICKS / TICKS_IN_A_STEP:.1e} of their shortest steps. Fit "
            "the early and the late samples apart, or use `fit_model`."
        )
    return xp.maximum(tick, times[..., -1] / MOST_TICKS)


def _within_reach(boxes: Boxes, tick: Array) -> Array:
    """A tick in which no frequency that the boxes name turns by more than a quarter."""
    xp = jnp if isinstance(tick, jax.Array) else namespace(boxes.lower)
    angles = abs(xp.concatenate([boxes.lower, boxes.upper], axis=-2)[..., ANGLE])
    widest = xp.where(angles < np.inf, angles, 0).max(axis=-1) / SHORTEST_TICK
    return xp.minimum(tick, np.pi / 2 / xp.maximum(widest, 1))


def _for_a_tick(poles: Array | None, tick: Array, real: bool, fixed: bool) -> Array | None:
    """The user's poles as exponents for a tick. A start for real data loses a real pole's sign."""
    if poles is None:
        return None
    xp = jnp if isinstance(tick, jax.Array) else namespace(poles)
    # The margin takes in exp(iπ).
    alternates = real & (abs(poles.imag) < -1e-14 * poles.real)
    if fixed and isinstance(alternates, np.ndarray) and alternates.any():
        raise ValueError(
            "A negative pole changes sign at each step, which has no meaning at uneven times. "
            "Leave it out of `fixed_poles`, and add 2 to `rank` for a free oscillation."
        )
    share, angle = tick[..., None], xp.where(alternates, 0, xp.angle(poles))
    growth = xp.log(xp.clip(abs(poles), 1 / FAR_POLE, FAR_POLE))
    # A pole on the unit circle, or on the real axis, is there only up to its rounding.
    growth -= constant(xp.where(abs(growth) <= 2 * EPS, growth, 0))
    angle -= constant(xp.where(real & (abs(angle) <= 1e-14), angle, 0))
    values = share * (growth + 1j * angle)
    return xp.where(fixed & alternates, np.nan, values)
