"""`fit_response`: the modes behind the response to a known input."""

from __future__ import annotations

from dataclasses import replace
from typing import Unpack

from numpy.typing import ArrayLike

from jaxslra.api import fit, with_defaults
from jaxslra.backend.arrays import namespace
from jaxslra.backend.axes import expect
from jaxslra.backend.settings import default_settings
from jaxslra.fitting import fit_data, result_fields
from jaxslra.inputs.arrays import as_flag
from jaxslra.inputs.options import Layout
from jaxslra.inputs.response import RESPONSE_OPTIONS, validate_response
from jaxslra.model.data import Data
from jaxslra.model.input import Input
from jaxslra.options import FitOptions, showing
from jaxslra.results import transfer
from jaxslra.results.response import Response
from jaxslra.solve.solution import Solution


@showing(FitOptions, fit)
@default_settings
def fit_response(
    x: ArrayLike,
    input: ArrayLike,
    rank: int,
    *,
    offset: bool = False,
    feedthrough: bool = False,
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
        transient: Add a free response with the same poles, for a system that was not at rest.
        multichannel: The outputs share their poles. Each has its own amplitudes and further terms,
            and may have its own input.
        delay: By how much the input acts later, in the unit of `dt`: a number, or a tuple
            `(low, high)` within which it is fitted. The input is interpolated linearly. A negative
            delay drops what it moves before the first sample, unless the input is `periodic`.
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
    return fit_data(data, layout, given["progress"], present=as_response)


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
