"""What a result warns of: the record that programs read, and the tests of its residual."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jaxslra.backend.arrays import Array, namespace
from jaxslra.backend.linalg import abs2
from jaxslra.backend.namespace import constant
from jaxslra.backend.precision import EPS, TINY
from jaxslra.backend.pytrees import pytree
from jaxslra.model.estimate import Estimate
from jaxslra.results import noise
from jaxslra.results.decomposition import with_channels
from jaxslra.results.spectrum import gridded_dft
from jaxslra.search.spectrum import fft_size
from jaxslra.search.tuning import STOP

# The highest peak of white noise offers about 2·log(n) variances, and passes this many more in
# under one fit of 1000. Each channel adds to the margin.
PEAK_MARGIN, PEAK_MARGIN_OF_CHANNEL = 15, 3
# In correlated noise a peak must be this many times the median of so many Fourier bins on either
# side. Or else this share of the residual's energy must lie in its first or its last quarter.
NARROW_PEAK, NEARBY_BINS, END_SHARE = 40, 8, 0.65
# χ² is far above its degrees of freedom at this many of its standard deviations, and this ratio.
# The deviance of counts near one is up to 1.17 times as large by itself.
MISFIT_DEVIATIONS, MISFIT_RATIO = 5, 1.3
# A peak above the Nyquist frequency of the step is named only if this share of it is still the
# highest. An alias is as high as its peak, but the bins can take a fifth from either.
ALIAS_DISCOUNT = 0.6
# Up to this length the rounding of the poles does not shrink with the series.
SHORT = 1000
# Data that was computed in a short type errs by up to this many of its roundings.
ROUNDINGS = 16


@pytree
@dataclasses.dataclass(frozen=True)
class Diagnostics:
    """What a printed result warns of, as boolean arrays with the batch's shape. It is a pytree.

    Attributes:
        growing: A mode will distort a forecast, or a response has an unstable pole.
        correlated: The residual is correlated. The errors allow for that, unless the caller has
            described the noise.
        ill_conditioned: Free poles nearly coincide, or a model's columns or parameters are not
            determined. The signal is sound, but single amplitudes and their gradients are not.
        missed_peak: The residual's spectrum has a peak that its noise would not have: a mode is
            missing, or a warm start has lost one. For a model, also a range too large to scan.
    """

    growing: jax.Array
    correlated: jax.Array
    ill_conditioned: jax.Array
    missed_peak: jax.Array


class ResidualTests(NamedTuple):
    """What the residual of each series shows. An exact fit shows nothing."""

    exact: Array  # whether it is only rounding, so that there are no errors to print
    dof: Array
    order: Array  # of its autoregression, or zero if it is white
    has_peak: Array
    peak: Array  # its frequency, in the fit's unit
    misfit: Array  # χ² over its degrees of freedom, or zero unless that is far above one

    def lines(self, remedy: str, is_modelled: bool) -> list[str]:
        """For one known series: which kind of errors it has, and then the warnings.

        Args:
            remedy: How to add what the model lacks.
            is_modelled: Whether the caller has described the noise.
        """
        if is_modelled:
            kind = "Errors follow from the noise model that was given."
        elif self.dof <= 0:
            kind = "No degree of freedom is left, so errors need `noise_sd`."
        elif self.order > 0:
            kind = (
                f"The residual is correlated. Errors allow for it, as AR({self.order:.0f}) noise."
            )
        else:
            kind = "Errors assume white noise."
        is_unheeded = is_modelled and self.order > 0
        warnings = {
            f"the residual is correlated, so the errors are too small. {remedy}": is_unheeded,
            f"the residual's spectrum has a peak at frequency {self.peak:.4g}, which the fit has "
            f"missed. {remedy}": self.has_peak,
            f"the deviance or chi-square is {self.misfit:.3g} times its degrees of freedom. The "
            "model does not describe the data to within its noise, and the errors are too "
            "small.": self.misfit != 0,
        }
        shown = [kind] * bool(not self.exact or self.dof <= 0)
        return shown + [f"Warning: {line}" for line, applies in warnings.items() if applies]


def examine(estimate: Estimate, signal: Array) -> ResidualTests:
    """Test whether the residual is white noise of the expected size. `signal` is the fit's."""
    estimate, signal = constant((estimate, with_channels(estimate, signal)))
    xp, observed = namespace(estimate.scale), estimate.observed
    if (positions := estimate.timing.positions) is not None:
        observed = xp.take_along_axis(observed, positions[..., None, :], axis=-1)
    exact, order = is_exact(signal, observed, estimate), noise.residual_model(estimate).order
    has_peak, peak = _highest_peak(estimate, is_correlated=order > 0)
    return ResidualTests(
        exact=exact & (not estimate.knows_level),
        dof=noise.degrees_of_freedom(estimate),
        order=xp.where(exact, 0, order),
        has_peak=~exact & has_peak,
        peak=peak if estimate.timing.dt is None else peak / estimate.timing.dt,
        misfit=_misfit(estimate),
    )


def is_exact(x: Array, observed: Array, estimate: Estimate) -> Array:
    """Whether the residual is only the rounding of the fit, or of the data's own type.

    It must also be far below the data's variation, or an offset has merely hidden the detail.
    """
    xp = namespace(x)
    eps, n = float(jax.numpy.finfo(x.dtype).eps), x.shape[-1]
    scale, count = estimate.scale[..., None, None], xp.maximum(observed.sum(-1, keepdims=True), 1)
    x = xp.where(observed, x, 0) / scale
    detail = xp.where(observed, x - x.sum(-1, keepdims=True) / count, 0)
    residual = xp.where(estimate.observed, estimate.residual, 0) / scale
    energy, variation, missed = (abs2(v).sum((-2, -1)) for v in (x, detail, residual))
    is_rounding = missed <= max(4 * max(n, SHORT) * EPS, ROUNDINGS * eps) ** 2 * energy
    is_constant = variation <= max(64 * EPS, eps / 4) ** 2 * energy
    return is_rounding & (is_constant | (missed <= STOP.noticeable_share**2 * variation))


def _highest_peak(estimate: Estimate, is_correlated: Array) -> tuple[Array, Array]:
    """Fisher's test of the whitened residual's periodogram, and the peak's cycles for each step.

    Correlated noise has broad peaks of its own, and lasts. A mode is narrow, or else dies out.
    """
    xp, (channels, n) = namespace(estimate.scale), estimate.observed.shape[-2:]
    residual = noise.whitened_residual(estimate)
    energy, size, cell = abs2(residual).sum((-2, -1)), fft_size(n), xp.ones_like(estimate.scale)
    places = None
    if estimate.timing.times is not None:
        size *= 4
        cell = estimate.timing.times.max(-1) / (size // 2)
        places = (estimate.timing.times / cell[..., None])[..., None, :]
    bins, frequencies, copies = (
        gridded_dft(residual, places, size),
        np.fft.fftfreq(size),
        np.ones(()),
    )
    if not xp.iscomplexobj(residual):  # a pair gains at its mirror image too
        frequencies = np.fft.rfftfreq(size)
        copies = 2.0 - (frequencies % 0.5 == 0)
    gains = copies * (abs2(bins) / xp.maximum(estimate.observed.sum(-1), 1)[..., None]).sum(-2)
    share = xp.minimum(gains.max(-1) / (energy + TINY), 1 - EPS)
    variances = -(noise.degrees_of_freedom(estimate) - 2 * channels) * xp.log1p(-share)
    threshold = 2 * np.log(size / 2) + PEAK_MARGIN + PEAK_MARGIN_OF_CHANNEL * channels
    cycles = frequencies / cell[..., None]
    best = (gains * xp.where(abs(cycles) > 0.5, ALIAS_DISCOUNT, 1)).argmax(-1)
    apart = np.arange(-NEARBY_BINS, NEARBY_BINS + 1) * (size / n if places is None else 2)
    nearby = (gains.argmax(-1)[..., None] + np.rint(apart).astype(int)) % size
    nearby = nearby if xp.iscomplexobj(residual) else xp.minimum(nearby, size - nearby)
    is_narrow = gains.max(-1) > NARROW_PEAK * xp.median(xp.take_along_axis(gains, nearby, -1), -1)
    is_mode = ~is_correlated | is_narrow | _lies_at_an_end(estimate, residual)
    peak = xp.take_along_axis(cycles, best[..., None], axis=-1)[..., 0]
    return (variances > threshold) & is_mode, peak


def _lies_at_an_end(estimate: Estimate, residual: Array) -> Array:
    xp = namespace(residual)
    seen, power = (
        noise.in_time_order(estimate, v[..., None, :]).sum((-3, -2))
        for v in (estimate.observed, abs2(residual))
    )
    place = xp.cumsum(seen, axis=-1) / xp.maximum(seen.sum(-1, keepdims=True), 1)
    first, last = ((power * part).sum(-1) for part in (place <= 0.25, place > 0.75))
    return xp.maximum(first, last) > END_SHARE * power.sum(-1)


def _misfit(estimate: Estimate) -> Array:
    xp = namespace(estimate.scale)
    if estimate.chi_square is None:
        return xp.zeros_like(estimate.scale)
    dof = xp.maximum(noise.degrees_of_freedom(estimate), 1)
    ratio = estimate.chi_square / dof
    limit = xp.maximum(1 + MISFIT_DEVIATIONS * xp.sqrt(2 / dof), MISFIT_RATIO)
    return xp.where(ratio > limit, ratio, 0)
