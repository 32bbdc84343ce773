"""`fit_response`: the modes behind the response to a known input."""

from __future__ import annotations

import math
from dataclasses import replace
from types import ModuleType
from typing import Unpack

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxslra.api import fit, with_defaults
from jaxslra.backend.arrays import Array, namespace
from jaxslra.backend.axes import expect
from jaxslra.backend.batching import where_each
from jaxslra.backend.devices import entry_point
from jaxslra.backend.namespace import constant, evaluate, evaluate_on_host, possibly
from jaxslra.criteria import bic
from jaxslra.fitting import Solve, fit_data, result_fields
from jaxslra.inputs.arrays import as_flag
from jaxslra.inputs.options import Layout
from jaxslra.inputs.response import RESPONSE_OPTIONS, validate_response
from jaxslra.model.data import Data
from jaxslra.model.estimate import Estimate
from jaxslra.model.input import WHOLE_DELAY, DelayedInput, Input
from jaxslra.options import FitOptions, showing
from jaxslra.results import noise, transfer
from jaxslra.results.response import Response
from jaxslra.results.result import Run
from jaxslra.solve.solution import Solution

# A free h[0] is tried if the score test predicts this share of the gain that BIC asks for.
SCORE_SHARE = 0.7
# The samples of delay that stay open on either side of a first estimate.
DELAY_MARGIN = 2


@showing(FitOptions, fit)
@entry_point
def fit_response(
    x: ArrayLike,
    input: ArrayLike,
    rank: int,
    *,
    offset: bool = False,
    feedthrough: bool | None = None,
    transient: bool = False,
    multichannel: bool = False,
    delay: ArrayLike | tuple[ArrayLike, ArrayLike] | None = None,
    periodic: bool = False,
    multi_input: bool = False,
    **options: Unpack[FitOptions],
) -> Response:
    """Fit the response of a linear system to a known input.

    Minimises the output error `(x - s)ᴴ W (x - s)`, with `s[n] = Σ_k h[k]·input[n - k]` over
    k ≥ 0, among all impulse responses `h` of rank at most `rank`. The input counts as zero before
    its first sample. The result is differentiable in `x`, `input`, `delay` and `weights`.

    Args:
        x: The output, of shape `(..., n)`, or `(..., channels, n)` if `multichannel`. NaN is a
            missing sample.
        input: Shape `(..., n)`, with no gaps. Leading axes broadcast to those of `x`.
        rank: The number of poles.
        offset: Add a constant to `s`, such as a background.
        feedthrough: Leave `h[0]` free. The modes then hold from lag 1, as in a state-space model.
            None frees it where the data demand that by BIC, as a sampled plant's do, and leaves it
            tied to the modes if there is a `delay`.
        transient: Add a free response with the same poles, for a system that was not at rest.
            Nothing is then assumed of the input before its first sample. So the outputs within
            the `delay` say nothing of the system: they do not count, and `signal` repeats them.
        multichannel: The outputs share their poles. Each has its own amplitudes and further terms,
            and may have its own input.
        delay: By how much the input acts later, in the unit of `dt`: a number, or a tuple
            `(low, high)` within which it is fitted. The input is interpolated linearly. A negative
            delay drops what it moves before the first sample, unless the input is `periodic`.
            It is the lag of the first response, so the dead time of an input that is held between
            samples is one step less.
        periodic: The input has repeated for ever, with the series for one period. It implies
            `stable=True`, since only a stable system has a steady state.
        multi_input: `input` has shape `(..., inputs, n)`. Every output sees every input, through
            the same poles.
        **options: Those of `fit`, with the default `method` and even steps.

    Returns:
        A `Response`. Check its `converged`.

    Raises:
        ValueError: As `fit` does, and for an input that has the wrong length or a gap, or is all
            zero. A traced input sets the `status` instead.

    Examples:
        >>> k = np.arange(200)
        >>> pulse = np.exp(-0.5 * ((k - 20) / 3) ** 2)
        >>> x = 5 + np.convolve(pulse, 70 * np.exp(-k / 4) + 30 * np.exp(-k / 25))[:200]
        >>> response = jaxslra.fit_response(x, pulse, 2, offset=True)
        >>> (1 / response.modes().damping).round(4).tolist(), round(float(response.offset), 4)
        ([25.0, 4.0], 5.0)
    """
    own = {name: value for name, value in locals().items() if name in RESPONSE_OPTIONS}
    given, multichannel = with_defaults(options) | own, as_flag(multichannel, "multichannel")
    data, layout = validate_response(x, input, rank, given, multichannel)
    return fit_data(data, layout, given["progress"], present=as_response, strategy=solve_response)


def solve_response(solve: Solve, data: Data, layout: Layout) -> Solution:
    """The solution for each series, by as many fits as its options need."""
    source = expect(data.observation, Input)
    if source.may_add_feedthrough:
        return _tied_or_free(solve, data, layout)
    if source.transient and source.delay is not None:
        return _solve_without_early_outputs(solve, data)
    return solve(data)


def _tied_or_free(solve: Solve, data: Data, layout: Layout) -> Solution:
    """The fit with a tied h[0], or with a free one if that has the lower BIC."""
    xp, source = namespace(data.x), expect(data.observation, Input)
    tied = jax.tree.map(xp.asarray, solve(data))
    fitted = as_response(*constant((data, layout, tied)))
    is_doubtful = fitted._each(
        _may_need_feedthrough, fitted._plant, samples=fitted._samples, run=_runner(xp)
    )
    if not possibly(is_doubtful):
        return tied
    free = solve(replace(data, observation=replace(source, feedthrough=True)), is_doubtful, tied)
    scores = [bic(data, own, layout.noise_sd) for own in constant((free, tied))]
    return where_each(scores[0] < scores[1], jax.tree.map(xp.asarray, free), tied)


def _runner(xp: ModuleType) -> Run:
    return evaluate_on_host if xp is np else evaluate


def _may_need_feedthrough(estimate: Estimate, plant: transfer.Plant) -> Array:
    """Whether to fit again with h[0] free: if the score test says so, or the fit is far off."""
    xp, (samples, _) = namespace(estimate.scale), noise.counts(estimate)
    price = math.prod(plant.input.shape[-3:-1]) * xp.log(samples)
    is_far_off = noise.residual_model(estimate, max_order=2).order > 0
    may_pay = transfer.feedthrough_gain(estimate, plant) > SCORE_SHARE * price
    return (may_pay | is_far_off) & (estimate.cost > estimate.rounding_cost) & ~estimate.has_failed


def _solve_without_early_outputs(solve: Solve, data: Data) -> Solution:
    """The fit without the outputs that answer to the input before its first sample.

    A range of delays would leave out all outputs up to its upper end. So a first fit, in which the
    input held its first value, narrows the range.
    """
    xp, source = namespace(data.x), expect(data.observation, Input)
    if isinstance(source, DelayedInput):
        found = xp.asarray(solve(constant(data)).model.delay)
        low = xp.maximum(source.delay, xp.floor(found) - DELAY_MARGIN)
        high = xp.minimum(source.longest_delay, xp.ceil(found) + DELAY_MARGIN)
        data = replace(data, observation=replace(source, delay=low, longest_delay=high))
    kept = without_first_outputs(data)
    solution = solve(kept)
    is_left_out = xp.isnan(kept.x) & ~xp.isnan(data.x)
    signal = xp.where(is_left_out, data.x, xp.asarray(solution.signal))
    return replace(solution, signal=signal, left_out=is_left_out)


def without_first_outputs(data: Data) -> Data:
    """The data without the samples that lie within the longest delay, if it has a transient."""
    xp, source = namespace(data.x), expect(data.observation, Input)
    if not source.transient or source.delay is None:
        return data
    is_early = np.arange(data.x.shape[-1]) < source.latest_delay[..., None, None] - WHOLE_DELAY
    return replace(data, x=xp.where(is_early, data.x.dtype.type(np.nan), data.x))


def as_response(data: Data, layout: Layout, solution: Solution) -> Response:
    """The solutions of a batch as a `Response`."""
    xp, source = namespace(data.x), expect(data.observation, Input)
    fields, (channels, n) = result_fields(data, layout, solution), data.x.shape[-2:]
    terms = fields["_estimate"].model
    if source.periodic:
        modal = transfer.unfolded(terms.modal, terms.modes, n)
        terms = replace(terms, modal=modal, modes=replace(terms.modes, amplitudes=modal[..., 0, :]))
    fields["_estimate"] = replace(fields["_estimate"], model=terms.modes)
    values = xp.array(xp.broadcast_to(source.values, (*data.batch, channels, source.inputs, n)))
    plant = transfer.Plant(terms, values, source.periodic, layout.multi_input, layout.paired_inputs)
    return Response(**fields, _plant=plant)
