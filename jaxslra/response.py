"""`fit_response`: the modes behind the response to a known input."""

import dataclasses
from typing import Any

from numpy.typing import ArrayLike

from jaxslra.api import with_defaults
from jaxslra.backend.arrays import namespace
from jaxslra.backend.settings import default_settings
from jaxslra.fitting import as_fit, fit_data
from jaxslra.inputs.arrays import as_flag
from jaxslra.inputs.options import Layout
from jaxslra.inputs.response import validate_response
from jaxslra.model.axes import expect
from jaxslra.model.data import Data
from jaxslra.observations.input import Input
from jaxslra.results.response import Response
from jaxslra.results.transfer import Terms
from jaxslra.solve.solution import Solution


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
    **options: Any,
) -> Response:
    """Fit the response of a linear system to a known input.

    Minimises the output error `(x - s)ᴴ W (x - s)`, with `s[n] = Σ_k h[k]·input[n - k]` over
    k ≥ 0, among all impulse responses `h` of rank at most `rank`. The input counts as zero before
    its first sample. The result is differentiable in `x`, `input` and `weights`.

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
    options = with_defaults(options)
    terms = {"offset": offset, "feedthrough": feedthrough, "transient": transient}
    multichannel = as_flag(multichannel, "multichannel")
    data, layout = validate_response(x, input, rank, terms, options, multichannel)
    return fit_data(data, layout, options["progress"], present=_present)


def _present(data: Data, layout: Layout, solution: Solution) -> Response:
    xp, fit = namespace(data.x), as_fit(data, layout, solution)
    system = solution.state_space
    modal, transient, feedthrough, offset = xp.moveaxis(xp.asarray(system.amplitudes), -3, 0)
    values = xp.array(xp.broadcast_to(expect(data.observation, Input).values, data.x.shape))
    return Response(
        signal=fit.signal,
        cost=fit.cost,
        status=fit.status,
        iterations=fit.iterations,
        stationarity=fit.stationarity,
        _estimate=fit._estimate._replace(state_space=system._replace(amplitudes=modal)),
        _terms=Terms(
            source=dataclasses.replace(expect(data.observation, Input), values=values),
            transient=transient,
            feedthrough=feedthrough[..., 0],
            offset=offset[..., 0],
        ),
    )
