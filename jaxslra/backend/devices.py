"""Which device a direct call runs on, and where its result goes."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, ParamSpec, TypeVar

import jax

from jaxslra.backend.arrays import is_tracing
from jaxslra.backend.settings import default_settings

_Args = ParamSpec("_Args")
_Result = TypeVar("_Result")


def entry_point(function: Callable[_Args, _Result]) -> Callable[_Args, _Result]:
    """Run a public function with `default_settings`, on the device that holds its arguments."""

    @functools.wraps(function)
    def wrapped(*args: _Args.args, **kwargs: _Args.kwargs) -> _Result:
        # A list is not searched, since it may hold a million numbers.
        device = committed_device([*args, *kwargs.values()])
        if device is None:
            return function(*args, **kwargs)
        with jax.default_device(device):
            result = function(*args, **kwargs)
        if is_tracing(result):
            return result
        return jax.tree.map(
            lambda v: jax.device_put(v, device) if isinstance(v, jax.Array) else v, result
        )

    return default_settings(wrapped)


def committed_device(values: Iterable[object]) -> Any:
    """The one device that the known arrays among `values` are committed to, or None."""
    known = (v for v in values if isinstance(v, jax.Array) and not isinstance(v, jax.core.Tracer))
    devices = {device for array in known if array.committed for device in array.sharding.device_set}
    return devices.pop() if len(devices) == 1 else None


def default_device() -> Any:
    """The device on which JAX runs a program whose arguments are committed to none."""
    chosen = getattr(jax.config, "jax_default_device", None)
    is_platform = chosen is None or isinstance(chosen, str)
    return jax.local_devices(backend=chosen)[0] if is_platform else chosen


def is_accelerator(device: jax.Device) -> bool:
    """Whether the device is not a CPU."""
    return device.platform != "cpu"


def host_device() -> jax.Device:
    """The default device; or in the place of an accelerator, a CPU if JAX has that backend."""
    device = default_device()
    try:
        return jax.local_devices(backend="cpu")[0] if is_accelerator(device) else device
    except RuntimeError:
        return device
