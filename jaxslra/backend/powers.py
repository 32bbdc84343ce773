"""Powers of a matrix on vectors, by repeated squaring, in NumPy or JAX."""

from collections.abc import Callable

import numpy as np

from jaxslra.backend.arrays import Array, namespace
from jaxslra.backend.namespace import possibly, repeat

# A float counts whole steps exactly up to this many binary digits.
DIGITS = 53


def powers(
    step: Array,
    vectors: Array,
    counts: Array,
    digits: int = DIGITS,
    limited: Callable[[Array], Array] = lambda values: values,
) -> Array:
    """stepᶜ @ vectors, with c from `counts`; infinite if c has more than `digits` binary digits.

    Args:
        step: Shape (..., k, k).
        vectors: Shape (..., k, m).
        counts: Whole floats, (..., 1, m). States that `step` does not couple may have their own.
        digits: The most squarings.
        limited: Applied to each product, so that a caller can keep it from overflowing.
    """
    xp = namespace(step)

    def next_digit(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        counts, power, vectors = state
        half = xp.floor(counts / 2)
        vectors = xp.where(counts > 2 * half, limited(power @ vectors), vectors)
        # A power that no count needs could overflow.
        power = xp.where(half.max((-2, -1), keepdims=True, initial=0) > 0, power, 0)
        return half, limited(power @ power), vectors

    left, _, vectors = repeat(next_digit, (counts, step, vectors), digits, lambda s: s[0] > 0)
    return xp.where(left > 0, np.inf, vectors) if possibly(left > 0) else vectors


def consecutive_powers(step: Array, b: Array, counts: Array, used: Array) -> Array:
    """step^counts[k] @ b, where the used counts differ by less than their number."""
    xp, length = namespace(step), counts.shape[-1]
    highest = counts.max(-1, keepdims=True, initial=0)
    lowest = xp.where(used > 0, counts, highest).min(-1, keepdims=True, initial=np.inf)
    lowest = xp.minimum(lowest, highest)
    table, power = powers(step, b, lowest[..., None, :]), step
    while (width := table.shape[-1]) < length:
        power = xp.where((highest - lowest)[..., None] >= width, power, 0)
        table = xp.concatenate([table, power @ table[..., : length - width]], axis=-1)
        power = power @ power
    index = xp.maximum(counts - lowest, 0).astype(int)
    if not possibly(index != np.arange(length)):
        return table[..., :length]
    return xp.take_along_axis(table, index[..., None, :], axis=-1)
