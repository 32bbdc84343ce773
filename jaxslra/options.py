"""The options of `fit` as the other entry points take them, for editors and for `help`."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from typing import TypedDict, TypeVar

from numpy.typing import ArrayLike

from jaxslra.inputs.bounds import Bounds
from jaxslra.model.weights import Weights

Function = TypeVar("Function", bound=Callable[..., object])


class SampleOptions(TypedDict, total=False):
    """The options that do not concern poles."""

    times: ArrayLike | None
    dt: ArrayLike | None
    weights: ArrayLike | Weights | None
    loss: str
    loss_scale: ArrayLike | None
    noise_sd: ArrayLike | None
    effort: str
    max_iter: ArrayLike | None
    tol: ArrayLike
    progress: bool


class FitOptions(SampleOptions, total=False):
    """All options of `fit`."""

    method: str
    derivative: str
    history: bool
    init_poles: ArrayLike | None
    init_glrr: ArrayLike | None
    fixed_poles: ArrayLike | None
    undamped: bool
    stable: bool
    bounds: Bounds | Sequence[Bounds] | None


class ResponseOptions(FitOptions, total=False):
    """Those, and the ones that describe a response."""

    offset: bool
    feedthrough: bool | None
    transient: bool
    delay: ArrayLike | tuple[ArrayLike, ArrayLike] | None
    periodic: bool
    multi_input: bool


def showing(options: type, source: Callable[..., object]) -> Callable[[Function], Function]:
    """Make a function's signature list these options, as `source` has them, for its `**options`."""

    def decorate(function: Function) -> Function:
        own, given = inspect.signature(function), inspect.signature(source).parameters
        named = [p for p in own.parameters.values() if p.kind != p.VAR_KEYWORD]
        wanted = options.__annotations__.keys() - own.parameters.keys()
        more = [parameter for name, parameter in given.items() if name in wanted]
        function.__signature__ = own.replace(parameters=named + more)  # type: ignore[attr-defined]
        return function

    return decorate
