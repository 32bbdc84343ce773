"""`fit_model`: variable projection with the user's own columns."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Unpack

import jax
from numpy.typing import ArrayLike

from jaxslra.api import fit, with_defaults
from jaxslra.backend.arrays import namespace
from jaxslra.backend.axes import expect
from jaxslra.backend.devices import entry_point
from jaxslra.backend.traced_function import Identity
from jaxslra.engine.custom.function import Custom
from jaxslra.fitting import fit_data, result_fields
from jaxslra.inputs.arrays import as_flag
from jaxslra.inputs.model import validate_model
from jaxslra.inputs.options import Layout
from jaxslra.inputs.parameters import Parameter
from jaxslra.model.data import Data
from jaxslra.options import SampleOptions, showing
from jaxslra.results.model_fit import ModelFit
from jaxslra.solve.solution import Solution


@showing(SampleOptions, fit)
@entry_point
def fit_model(
    x: ArrayLike,
    columns: Callable[[dict[str, jax.Array], jax.Array], jax.Array],
    params: Mapping[str, Parameter],
    *,
    amplitudes: str = "any",
    multichannel: bool = False,
    **options: Unpack[SampleOptions],
) -> ModelFit:
    """Fit `x ≈ amplitudes @ columns(params, t)`, for any columns that JAX can compute.

    Minimises `(x - s)ᴴ W (x - s)`, or the `loss`, over the parameters and the amplitudes. The
    amplitudes are linear and need no start. The result is differentiable in `x`, `weights`,
    `times`, the limits and whatever `columns` closes over, and composes with `jit` and `vmap`.

    The contract for `columns`:

    - JAX can trace it, and it has a first derivative in forward mode. A callback gets one from
      `jax.custom_jvp`. Without a second derivative the steps are Gauss-Newton's, and the result's
      own derivatives are exact only for a zero residual.
    - Each call traces it anew, and so reads its variables as they are then. The numbers and arrays
      that it closes over are data, so new values compile nothing. With a callback, each call
      compiles.
    - It is finite at every sample. An infinite slope at t = 0 does no harm.
    - It may read all of `t`. If other times would change its values at the fitted ones, as for
      `t - t.mean()`, `predict` refuses them.

    Args:
        x: Real or complex, shape `(..., n)`, or `(..., channels, n)` if `multichannel`. NaN is a
            missing sample.
        columns: A JAX function of a dict like `params` and of `t`, shape `(n,)`. It returns shape
            `(k, n)`. `t` is `times` as given, or else follows from `dt` and the index of
            `x`, as for `fit`.
        params: A `Parameter` for each name. The range of one that has no start is searched.
        amplitudes: `"any"`; `"real"`, for complex data; or `"nonnegative"`.
        multichannel: The channels share the parameters, and each has its own amplitudes.
        **options: `times`, `dt`, `weights`, `loss`, `loss_scale`, `noise_sd`, `effort`,
            `max_iter`, `tol` and `progress`, as for `fit`. `effort` sets the size of a search.

    Returns:
        A `ModelFit`. Check its `converged`.

    Raises:
        ValueError: For columns of the wrong shape or not finite at the start, a parameter with
            neither a start nor both limits, or a start outside its limits; and as `fit` does.
        TypeError: For columns that JAX cannot trace or differentiate.

    Examples:
        >>> def harmonics(p, t):
        ...     phase = 2 * np.pi * p["f"] * np.arange(1, 3)[:, None] * t
        ...     return jax.numpy.vstack([jax.numpy.cos(phase), jax.numpy.sin(phase)])
        >>> t = np.random.default_rng(0).uniform(0, 100, 50)
        >>> x = np.cos(2 * np.pi * 1.7 * t) + 0.5 * np.sin(2 * np.pi * 3.4 * t)
        >>> params = {"f": jaxslra.Parameter(low=1, high=3)}
        >>> print(f"{jaxslra.fit_model(x, harmonics, params, times=t).params['f']:.6f}")
        1.700000
    """
    given = with_defaults(options, allowed=SampleOptions.__annotations__)
    multichannel = as_flag(multichannel, "multichannel")
    data, layout, shapes = validate_model(x, columns, params, amplitudes, given, multichannel)
    result = fit_data(data, layout, given["progress"], present=_as_model_fit)
    # A cached program hands back the equal function of the call that first made it.
    program = expect(data.observation, Custom).form.function.program
    form = replace(result._form, function=replace(result._form.function, program=program))
    return replace(result, _form=form, _shapes=shapes, _columns=Identity(columns))


def _as_model_fit(data: Data, layout: Layout, solution: Solution) -> ModelFit:
    xp, form = namespace(data.x), expect(data.observation, Custom).form
    fields = result_fields(data, layout, solution)

    def for_each(leaf: jax.Array) -> jax.Array:
        return xp.array(xp.broadcast_to(leaf, data.batch + leaf.shape[-1:]))

    # What the columns close over can be large, so the series of a batch share it.
    function = replace(form.function, t=for_each(form.function.t))
    low, high = for_each(form.low), for_each(form.high)
    return ModelFit(**fields, _form=replace(form, function=function, low=low, high=high))
