"""Keep each mode in its row from one fit to the next."""

import jax
import numpy as np

from jaxslra.backend.arrays import Array, namespace
from jaxslra.backend.namespace import constant, repeat
from jaxslra.backend.precision import TINY
from jaxslra.results.modes import Modes, along_rows

# A mode's size is expected to change by about this share between fits, and its pole by about one
# line width. The size counts for more, since the poles of two tones that cross say nothing.
SIZE_CHANGE, SIZE_WEIGHT = 0.25, 1.5
# Above any cost of two modes, so that unused rows are paired last.
UNUSED_COST = 1e6


def in_rows_of(like: Modes, modes: Modes, table: Modes, duration: Array) -> Modes:
    """`table`, in the order in which row k of `modes` best continues row k of `like`.

    The closest pair is matched first, then the closest of the rest, and so on. `duration` is the
    length of the series, in the modes' unit of time.
    """
    xp, size = namespace(duration), modes.valid.shape[-1]
    rows = np.arange(size)

    def match_closest(state: tuple[Array, Array]) -> tuple[Array, Array]:
        costs, order = state
        closest = costs.reshape(*costs.shape[:-2], size * size).argmin(-1)[..., None]
        is_row, is_column = rows == closest // size, rows == closest % size
        taken = is_row[..., :, None] | is_column[..., None, :]
        return xp.where(taken, np.inf, costs), xp.where(is_row, closest % size, order)

    costs = _costs(*constant((like, modes, duration)))
    _, order = repeat(match_closest, (costs, xp.zeros(modes.valid.shape, int)), size)
    return jax.tree.map(lambda v: xp.take_along_axis(v, along_rows(order, v), axis=-1), table)


def _costs(old: Modes, new: Modes, duration: Array) -> Array:
    """How unlikely it is that the new mode j continues the old mode k, at [k, j].

    These are negative logarithms of Cauchy densities, so one large jump does not outweigh all else.
    """
    xp = namespace(duration)

    def change(before: Array, after: Array) -> Array:
        return after[..., None, :] - before[..., :, None]

    def log_size(modes: Modes) -> Array:
        channels = tuple(range(modes.valid.ndim - 1, modes.amplitude.ndim - 1))
        return xp.log(modes.amplitude.sum(channels) + TINY)

    width = 2 * np.pi / duration[..., None, None] + change(-abs(old.damping), abs(new.damping)) / 2
    turn = 2 * np.pi * change(old.frequency, new.frequency)
    distance = xp.hypot(turn, change(old.damping, new.damping)) / width
    growth = change(log_size(old), log_size(new)) / SIZE_CHANGE
    costs = xp.log1p(distance**2) + SIZE_WEIGHT * xp.log1p(growth**2)
    usable = old.valid[..., :, None] & new.valid[..., None, :] & (costs < UNUSED_COST)
    return xp.where(usable, costs, UNUSED_COST)
