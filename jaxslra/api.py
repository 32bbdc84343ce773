"""`fit` and `fit_multichannel`."""

from __future__ import annotations

import inspect
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Unpack

from numpy.typing import ArrayLike

from jaxslra.backend.devices import entry_point
from jaxslra.fitting import as_fit, fit_data
from jaxslra.inputs.arrays import check_option_names
from jaxslra.inputs.bounds import Bounds
from jaxslra.inputs.options import validate
from jaxslra.model.weights import Weights
from jaxslra.options import FitOptions, showing
from jaxslra.results.fit import Fit


@entry_point
def fit(
    x: ArrayLike,
    rank: int,
    *,
    weights: ArrayLike | Weights | None = None,
    method: str = "cascade",
    init_poles: ArrayLike | None = None,
    init_glrr: ArrayLike | None = None,
    effort: str = "normal",
    fixed_poles: ArrayLike | None = None,
    undamped: bool = False,
    max_iter: ArrayLike | None = None,
    tol: ArrayLike = 1e-10,
    dt: ArrayLike | None = None,
    times: ArrayLike | None = None,
    stable: bool = False,
    bounds: Bounds | Sequence[Bounds] | None = None,
    loss: str = "squared",
    loss_scale: ArrayLike | None = None,
    noise_sd: ArrayLike | None = None,
    progress: bool = True,
    derivative: str = "analytic",
    history: bool = False,
) -> Fit:
    """The nearest sum of damped sinusoids, exponentials and polynomials to a series.

    Minimises `(x - s)ᴴ W (x - s)` over all series `s` of rank at most `rank`. A sinusoid in real
    data takes 2 of the rank, an exponential 1, and a polynomial its degree plus 1. The result
    is differentiable in `x`, `weights`, `times`, `fixed_poles`, `bounds` and `loss_scale`, and the
    call composes with `jit` and `vmap`.

    Args:
        x: Real or complex, shape `(..., n)`. Leading axes are independent series. NaN, a masked
            entry or pandas NA is a missing sample. A pandas or xarray index gives each one's time.
        rank: From 1 to 200. A series needs a sample for each unknown: 2·rank, less one for each
            fixed pole.
        weights: None; an array `(..., n)`, the diagonal of W; or the result of `ar_weights`,
            `banded_weights` or `banded_covariance`.
        method: `"cascade"`, the fastest and most accurate; or for real data the paper's
            `"vpgn"`, `"s-vpgn"` and `"s-vpgn-h"`, or `"fft-vpgn"`. With no start these descend
            from ESPRIT's, and then from the default search's minimum if that is lower. For the
            paper's Algorithm 7 alone, give a start or `effort="quick"`.
        init_poles: Shape `(..., rank)`: only descend from these poles, with no search. For real
            data, give both poles of each conjugate pair. The fixed ones may be left out. Leading
            axes broadcast with those of `x`, so one series can take many starts.
        init_glrr: Shape `(..., rank + 1)`: only descend from this recurrence.
        effort: `"minimal"` adds one peak of the spectrum after another, with 2 steps for each,
            and ends with up to `max_iter` steps. It compiles soonest: use it for a layer.
            `"quick"` descends to a minimum from one start, or from a
            few above rank 16. `"normal"` exchanges modes while the residual shows that one could
            gain. `"thorough"` searches much more widely.
        fixed_poles: Shape `(..., k)`: poles that the signal must have, counted in `rank`. `[1]` is
            a constant and `[1, 1]` a linear trend.
        undamped: Keep the other poles on the unit circle.
        max_iter: The most steps in one descent. None means 200, or 14 with `effort="minimal"`.
        tol: The `stationarity` at which a descent stops.
        dt: The time between samples, or the step of the index's grid. Modes, `predict` and plots
            then use its unit.
        times: Shape `(..., n)`: each sample's exact time, in the place of `dt`. They may repeat,
            and come in any order.
        stable: Let no free mode grow. It is `bounds=Bounds(damping=(0, None))`.
        bounds: A `Bounds` for every free mode, or a list with one for each of some modes.
        loss: `"squared"`; `"huber"` or `"cauchy"`, which resist spikes; or `"poisson"` for counts.
        loss_scale: The residual beyond which a robust loss gives way. None estimates it.
        noise_sd: The noise level at unit weight, if it is known. Errors then rest on it, and not
            on the residual. With `weights=1/σ²`, `noise_sd=1` is SciPy's `absolute_sigma`.
        progress: Show a bar on a terminal once a direct call has worked for two seconds.
        derivative: The Jacobian inside the paper's methods: `"analytic"` by Lemma 3.3, or
            `"autodiff"` through the projection.
        history: Keep each iteration of the paper's methods, as `Fit.history`. Of several descents,
            it is the one that won.

    Returns:
        A `Fit`. Check its `converged`.

    Raises:
        ValueError: For a wrong shape, option or value. Values that are traced cannot be checked,
            and set that series' `status` instead.
        TypeError: For an argument of the wrong type.

    Examples:
        >>> x = 2 + np.cos(0.3 * np.arange(200))
        >>> x[40:50] = np.nan
        >>> fit = jaxslra.fit(x, rank=3)
        >>> print(f"{fit.signal[45]:.6f} {2 + np.cos(0.3 * 45):.6f}")
        2.594921 2.594921
    """
    return fit_data(*validate(x, rank, options=locals()), progress, as_fit)


@showing(FitOptions, fit)
@entry_point
def fit_multichannel(x: ArrayLike, rank: int, **options: Unpack[FitOptions]) -> Fit:
    """Fit several channels that share their poles.

    Minimises `Σ_c (x_c - s_c)ᴴ W_c (x_c - s_c)` over signals that all obey one recurrence. Each
    channel has its own amplitudes, weights and gaps.

    Args:
        x: Shape `(..., channels, n)`.
        rank: The number of shared poles.
        **options: Those of `fit`. `weights` broadcast against `(..., channels)`.

    Returns:
        A `Fit` with one cost and one set of poles for all channels.

    Examples:
        >>> t = np.arange(200)
        >>> fit = jaxslra.fit_multichannel([5 + np.cos(0.3 * t), 3 + 2 * np.sin(0.3 * t)], rank=3)
        >>> fit.modes().amplitude[:, :2].round(6).tolist()
        [[5.0, 1.0], [3.0, 2.0]]
    """
    given = with_defaults(options)
    return fit_data(*validate(x, rank, given, multichannel=True), given["progress"], as_fit)


def with_defaults(options: Mapping[str, Any], allowed: Collection[str] = ()) -> dict[str, Any]:
    """The options of `fit` as another function was given them, and its defaults for the rest.

    That function takes those that are `allowed`, or else all.
    """
    defaults = inspect.unwrap(fit).__kwdefaults__
    check_option_names(options, allowed or defaults)
    return defaults | dict(options)
