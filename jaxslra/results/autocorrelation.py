"""An autoregression of a residual, of the order that BIC chooses, in NumPy or JAX."""

from typing import NamedTuple

import numpy as np

from jaxslra.backend.arrays import Array, namespace
from jaxslra.backend.batching import where_each
from jaxslra.backend.linalg import abs2
from jaxslra.backend.namespace import repeat
from jaxslra.backend.precision import TINY

# The highest order, and the least samples for each coefficient.
MAX_ORDER, SAMPLES_FOR_A_LAG = 16, 10
# A residual that is exactly predictable would have a partial correlation of one.
LARGEST_PARTIAL = 0.9999


class Autoregression(NamedTuple):
    """Σ_k polynomial[k]·e[n - k] is white. All channels share the model."""

    polynomial: Array  # (..., lags): 1, the negated coefficients, and zeros
    order: Array
    score: Array  # its BIC less that of white noise, so never positive

    def spectrum(self, size: int) -> Array:
        """The power of e at the bins of a DFT, with a mean of one: (..., size)."""
        power = 1 / (abs2(namespace(self.score).fft.fft(self.polynomial, size)) + 1e-30)
        return power / power.mean(-1, keepdims=True)


class _Lattice(NamedTuple):
    """Burg's recursion at one order."""

    order: Array
    forward: Array  # the errors of predicting each sample from those before it,
    backward: Array  # and the first of those from the rest
    is_whole: Array  # whether all these samples were observed
    latest: Autoregression
    best: Autoregression


def autoregression(
    residual: Array, observed: Array, least_gain: Array = 0.0, max_order: int = MAX_ORDER
) -> Autoregression:
    """The model of residuals (..., channels, n), which are zero where they are not `observed`.

    It is Burg's method, on the stretches that have no gap. Correlations that are averaged across
    gaps need not be those of any process. An order above zero must lower the BIC by `least_gain`.
    """
    xp, n = namespace(residual), residual.shape[-1]
    parts = 2 if xp.iscomplexobj(residual) else 1
    lags = np.arange(min(max_order, n // SAMPLES_FOR_A_LAG) + 1)
    count = xp.maximum(observed.sum((-2, -1), dtype=float), 1)

    def next_order(state: _Lattice) -> _Lattice:
        order, last = state.order + 1, state.latest
        is_whole = state.is_whole & xp.roll(state.is_whole, 1, -1) & (np.arange(n) > 0)
        forward, backward = is_whole * state.forward, is_whole * xp.roll(state.backward, 1, -1)
        energy = (xp.vecdot(forward, forward) + xp.vecdot(backward, backward)).real.sum(-1)
        partial = -2 * LARGEST_PARTIAL * xp.vecdot(backward, forward).sum(-1) / (energy + TINY)
        back = xp.maximum(order - lags, 0).astype(int)
        mirrored = xp.where(lags <= order, last.polynomial[..., back].conj(), 0)
        # With fewer whole stretches than samples, chance gains so many times as much.
        stretches = is_whole.sum((-2, -1)) + order * residual.shape[-2]
        chance = xp.maximum(count / stretches, 1)
        change = count * xp.log(1 - abs2(partial)) + chance * xp.log(parts * count)
        polynomial = last.polynomial + partial[..., None] * mirrored
        new = Autoregression(polynomial, order + 0 * count, last.score + parts * change)
        is_better = new.score < xp.minimum(state.best.score, -chance * least_gain)
        is_better &= SAMPLES_FOR_A_LAG * order * xp.sqrt(chance) <= stretches
        partial = partial[..., None, None]
        return _Lattice(
            order=order,
            forward=forward + partial * backward,
            backward=backward + partial.conj() * forward,
            is_whole=is_whole,
            latest=new,
            best=where_each(is_better, new, state.best),
        )

    zero = 0 * count
    white = Autoregression((lags == 0) + zero[..., None].astype(residual.dtype), zero, zero)
    start = _Lattice(xp.asarray(0), residual, residual, observed, white, white)
    return repeat(next_order, start, len(lags) - 1).best


def clipped(residual: Array, limit: Array) -> Array:
    """The residual with Huber's limit on its size, so that spikes do not hide its correlation."""
    xp = namespace(residual)
    return residual / xp.sqrt(xp.maximum(abs2(residual) / (limit[..., None, None] ** 2 + TINY), 1))
