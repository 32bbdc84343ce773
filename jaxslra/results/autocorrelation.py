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
# Where gaps leave a lag fewer pairs of samples than this, it counts as uncorrelated.
FEWEST_PAIRS = 50
# Gaps can make the autocovariances those of no process. Partial correlations are kept below this.
LARGEST_PARTIAL = 0.9999


class Autoregression(NamedTuple):
    """Σ_k polynomial[k]·e[n - k] is white. All channels innovation the model."""

    polynomial: Array  # (..., lags): 1, the negated coefficients, and zeros
    order: Array
    innovation: Array  # the variance of that white noise, over that of e
    score: Array  # its BIC less that of white noise, so never positive

    def spectrum(self, size: int) -> Array:
        """The power of e at the bins of a DFT, with a mean of about one: (..., size)."""
        return self.innovation[..., None] / abs2(
            namespace(self.innovation).fft.fft(self.polynomial, size)
        )


def autoregression(residual: Array, observed: Array, least_gain: Array = 0.0) -> Autoregression:
    """The model of residuals (..., channels, n), which are zero where they are not `observed`.

    It solves the equations of Yule and Walker by Levinson's recursion. An order above zero must
    lower the BIC by more than `least_gain`.
    """
    xp, n, seen = namespace(residual), residual.shape[-1], 1.0 * observed
    parts = 2 if xp.iscomplexobj(residual) else 1
    lags = np.arange(min(MAX_ORDER, n // SAMPLES_FOR_A_LAG) + 1)

    def lagged_sums(v: Array) -> Array:
        return xp.stack([xp.vecdot(v[..., : n - k], v[..., k:]).sum(-1) for k in lags], axis=-1)

    pairs = lagged_sums(seen)
    count = xp.maximum(pairs[..., 0], 1)
    # The taper of the usual estimate keeps its matrix positive definite.
    span = xp.maximum(count / residual.shape[-2], len(lags))[..., None]
    covariances = lagged_sums(residual) / xp.maximum(pairs, 1) * (1 - lags / span)
    correlations = covariances / (covariances[..., :1].real + TINY)
    correlations = xp.where(pairs < xp.minimum(FEWEST_PAIRS, count[..., None] / 2), 0, correlations)

    def next_order(
        state: tuple[Array, Autoregression, Autoregression],
    ) -> tuple[Array, Autoregression, Autoregression]:
        order, last, best = state[0] + 1, state[1], state[2]
        back = xp.maximum(order - lags, 0).astype(int)
        partial = -(last.polynomial * correlations[..., back]).sum(-1) / last.innovation
        partial = partial * LARGEST_PARTIAL / xp.sqrt(xp.maximum(abs2(partial), LARGEST_PARTIAL**2))
        mirrored = xp.where(lags <= order, last.polynomial[..., back].conj(), 0)
        innovation = last.innovation * (1 - abs2(partial))
        # Gaps leave a lag fewer pairs than there are samples, and its evidence rests on those.
        own = pairs[..., order] + order * residual.shape[-2]
        evidence = own * xp.log(1 - abs2(partial))
        score = last.score + parts * (evidence + xp.log(parts * count))
        new = Autoregression(
            last.polynomial + partial[..., None] * mirrored,
            order + 0 * innovation,
            innovation,
            score,
        )
        is_better = (score < xp.minimum(best.score, -least_gain)) & (
            SAMPLES_FOR_A_LAG * order * count <= own**2
        )
        return order, new, where_each(is_better, new, best)

    zero = 0 * count
    white = Autoregression((lags == 0) + 0 * correlations, zero, 1 + zero, zero)
    return repeat(next_order, (xp.asarray(0), white, white), len(lags) - 1)[2]


def clipped(residual: Array, limit: Array) -> Array:
    """The residual with Huber's limit on its size, so that spikes do not hide its correlation."""
    xp = namespace(residual)
    return residual / xp.sqrt(xp.maximum(abs2(residual) / (limit[..., None, None] ** 2 + TINY), 1))
