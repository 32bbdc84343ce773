"""Pad known data to one of a few sizes, so that a few compiled programs serve every call.

The true rank, length and number of channels are traced, and padding changes no result beyond
rounding.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxslra.backend.arrays import aligned_empty
from jaxslra.backend.axes import Axes, Record, map_with_axes
from jaxslra.model.data import Data
from jaxslra.model.observation import Padding
from jaxslra.model.poles import UNUSED
from jaxslra.solve.tuning import CHUNKS


class Capacity(NamedTuple):
    """The sizes that a program is compiled for. The names are those of `Data`'s axes."""

    channel: int
    slot: int
    time: int


def capacity_for(data: Data, series: int) -> Capacity:
    """The capacity at which to fit this many series of `data`."""
    channels, n = data.x.shape[-2:]
    rank = data.config.max_rank
    # The paper's methods work on the coefficients themselves.
    if data.config.method != "cascade" or data.observation.padding == Padding.NONE:
        return Capacity(channel=channels, slot=rank, time=n)
    shortest, longest = CHUNKS.coarse_lengths[0], CHUNKS.coarse_lengths[-1]
    if series <= CHUNKS.few_series and n <= longest and rank <= 2 * CHUNKS.coarse_slots:
        # Only these fits can work in blocks, where a step's time grows little with the length.
        is_coarse = rank <= CHUNKS.coarse_slots and data.observation.padding == Padding.COARSE
        lengths = CHUNKS.coarse_lengths if is_coarse else (shortest, _round_up(n, steps=1))
        exact = Capacity(
            channel=1 if channels == 1 else max(_round_up(channels, steps=1), 4),
            slot=CHUNKS.coarse_slots if is_coarse else rank + -rank % 4,
            time=next(length for length in lengths if length >= n),
        )
    else:
        exact = Capacity(
            channel=_round_up(channels, steps=2),
            slot=_round_up(rank + rank % 2, steps=4 if rank <= 32 else 16),
            time=_round_up(n, steps=1 if series <= CHUNKS.few_series and n <= 2**13 else 4),
        )
    # A recurrence has no unused coefficients.
    return exact if data.init_glrr is None else exact._replace(slot=rank)


def column_capacity(count: int, n: int) -> Capacity:
    """The capacity for the columns of a Jacobian, of which there are two for each pole."""
    slots = 2 * CHUNKS.coarse_slots
    time = min((size for size in CHUNKS.coarse_lengths if size >= n), default=_round_up(n, steps=4))
    return Capacity(channel=1, slot=-(-count // slots) * slots, time=time)


def with_edges_repeated(record: Record, capacity: Capacity) -> Record:
    """A record of known arrays, with each padded axis continued by its last entry."""

    def repeat_edge(leaf: np.ndarray, axes: Axes) -> np.ndarray:
        for axis, name in enumerate(axes, start=-len(axes)):
            size = leaf.shape[axis]
            wanted: int = getattr(capacity, name) if name in Capacity._fields else size
            # One entry for all channels stays so.
            if wanted != size and (name, size) != ("channel", 1):
                leaf = leaf.take(np.minimum(np.arange(wanted), size - 1), axis)
        return leaf

    return map_with_axes(repeat_edge, record)


def padded(data: Data, capacity: Capacity) -> Data:
    """A copy of known data at this capacity, with `x` in double precision."""
    rest: Any = with_edges_repeated(replace(data, x=None), capacity)  # type: ignore[arg-type]
    unused = np.arange(capacity.slot) >= data.config.max_rank
    hint = rest.hint._replace(role=np.where(unused, np.int32(UNUSED), rest.hint.role))
    return replace(
        rest,
        config=replace(data.config, max_rank=capacity.slot),
        x=_padded_series(np.asarray(data.x), capacity),
        hint=hint,
        init_poles=None if rest.init_poles is None else np.where(unused, 0, rest.init_poles),
    )


def _padded_series(x: np.ndarray, capacity: Capacity) -> np.ndarray:
    """Further samples are missing. Further channels are zero, with the gaps of the last one."""
    *batch, channels, n = x.shape
    dtype = complex if np.iscomplexobj(x) else float
    result = aligned_empty((*batch, capacity.channel, capacity.time), dtype)
    result[..., :channels, :n] = x
    result[..., n:] = np.nan
    if capacity.channel > channels:
        result[..., channels:, :n] = np.where(np.isnan(x[..., -1:, :]), np.nan, 0)
    return result


def _round_up(size: int, steps: int) -> int:
    """The next size on a ladder with this many equal steps from each power of two to the next."""
    step = max((1 << (size - 1).bit_length()) // (2 * steps), 1)
    return -(-size // step) * step
