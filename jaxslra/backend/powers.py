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
    excess: Array | None = None,
) -> Array:
    """stepᶜ @ vectors, with c from `counts`; infinite if c has more than `digits` binary digits.

    Args:
        step: Shape (..., k, k).
        vectors: Shape (..., k, m).
        counts: Whole floats, (..., 1, m). States that `step` does not couple may have their own.
        digits: The most squarings.
        limited: Applied to each product, so that a caller can keep it from overflowing.
        excess: The diagonal of `step` less one, (..., k). With it, a state that changes by less
            than ε in a step is still followed.
    """
    xp = namespace(step)

    def next_digit(state: tuple[Array, ...]) -> tuple[Array, ...]:
        counts, power, vectors, excess = state
        half = xp.floor(counts / 2)
        vectors = xp.where(counts > 2 * half, limited(power @ vectors), vectors)
        # A power that no count needs could overflow.
        is_needed = half.max((-2, -1), keepdims=True, initial=0) > 0
        power = xp.where(is_needed, power, 0)
        square = limited(power @ power)
        if excess is not None:
            identity, excess = np.eye(power.shape[-1]), xp.where(is_needed[..., 0], excess, 0)
            excess = excess * (2 + excess) + (power * power.mT * (1 - identity)).sum(-1)
            is_near_one = (identity > 0) & (abs(excess) < 0.5)[..., None]
            square = xp.where(is_near_one, 1 + excess[..., None], square)
        return half, square, vectors, excess

    left, _, vectors, _ = repeat(
        next_digit, (counts, step, vectors, excess), digits, lambda s: s[0] > 0
    )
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
