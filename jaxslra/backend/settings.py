"""Keep the caller's JAX settings from changing what the library's own arithmetic means."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

_Args = ParamSpec("_Args")
_Result = TypeVar("_Result")

_DEFAULTS = {
    "jax_numpy_dtype_promotion": "standard",
    "jax_numpy_rank_promotion": "allow",
    "jax_default_matmul_precision": None,
    "jax_debug_nans": False,
    "jax_debug_infs": False,
    "jax_transfer_guard_host_to_device": None,
    "jax_transfer_guard_device_to_device": None,
    "jax_transfer_guard_device_to_host": None,
}


def default_settings(function: Callable[_Args, _Result]) -> Callable[_Args, _Result]:
    """Run `function` without the settings that a caller may have turned on for their own code.

    The library mixes types and broadcasts as NumPy does, needs its products in float64, uses NaN
    to mark a missing sample and infinity for an open bound, and sends checked arguments to the
    device on purpose. JAX traces a custom rule after the call that made it has returned, so rules
    need this too.
    """

    @functools.wraps(function)
    def wrapped(*args: _Args.args, **kwargs: _Args.kwargs) -> _Result:
        if _are_default():  # as a rule; changing them takes a twentieth of a short fit
            return function(*args, **kwargs)
        with (
            jax.numpy_dtype_promotion("standard"),
            jax.numpy_rank_promotion("allow"),
            jax.default_matmul_precision(None),
            jax.debug_nans(False),
            jax.debug_infs(False),
            jax.transfer_guard("allow"),
        ):
            return function(*args, **kwargs)

    return wrapped


def _are_default() -> bool:
    return all(getattr(jax.config, name) == value for name, value in _DEFAULTS.items())
