"""`jax.jit` for the large programs, with a shorter first call where the compiler allows it."""

import platform
from collections.abc import Callable
from typing import Any, Generic, ParamSpec, TypeVar

import jax
import jaxlib.version

from jaxslra.backend.arrays import PyTree, is_tracing
from jaxslra.backend.settings import default_settings

_Args = ParamSpec("_Args")
_Result = TypeVar("_Result")

# This release still has XLA's older CPU code generator. It compiles a fit in two thirds of the
# time, and long series then run about a tenth slower.
HAS_QUICK_GENERATOR = jaxlib.version.__version__ == "0.10.2" and platform.machine() == "x86_64"
# These passes return to every loop until nothing changes. For the second stage's nested loops that
# takes a quarter of the compilation, and gains nothing.
SLOW_PASSES = "while-loop-invariant-code-motion,simplify-while-loops"
QUICK_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    # With wider vectors and AVX-512, LLVM aborts the process on some masks, as at rank 8.
    "xla_cpu_prefer_vector_width": 128,
    # This level compiles a fifth sooner than the default, and its code is within 5% as fast.
    "xla_backend_optimization_level": 1,
    "xla_disable_hlo_passes": SLOW_PASSES,
}


class Program(Generic[_Args, _Result]):
    """`jax.jit(function, **settings)`, compiled by the quick generator when called directly."""

    def __init__(self, function: Callable[_Args, _Result], **settings: Any) -> None:
        function = default_settings(function)
        self._ordinary = jax.jit(function, **settings)
        unoptimised = QUICK_OPTIONS | {"xla_backend_optimization_level": 0}
        self._quick, self._unoptimised = (
            jax.jit(function, compiler_options=options, **settings)
            for options in (QUICK_OPTIONS, unoptimised)
        )

    def __call__(self, *args: _Args.args, **kwargs: _Args.kwargs) -> _Result:
        return self._jitted((args, kwargs))(*args, **kwargs)

    def _jitted(self, args: PyTree) -> Any:
        # JAX takes compiler options only from the outermost jit.
        if not HAS_QUICK_GENERATOR or is_tracing(args) or default_device().platform != "cpu":
            return self._ordinary
        # The options would override this setting of the user's.
        disabled = jax.config.read("jax_disable_most_optimizations")
        return self._unoptimised if disabled else self._quick


def is_direct(args: PyTree) -> bool:
    """Whether the host can prepare these arguments, and leave the results on the default device.

    None may be traced, sharded, on an accelerator, or committed to another device.
    """

    def on_host(array: jax.Array) -> bool:
        device, *others = array.devices()
        is_free = not array.committed or device == default_device()
        return device.platform == "cpu" and not others and is_free

    if is_tracing(args) or not jax.sharding.get_abstract_mesh().empty:
        return False
    return all(on_host(leaf) for leaf in jax.tree.leaves(args) if isinstance(leaf, jax.Array))


def default_device() -> Any:
    """The device on which JAX runs a program whose arguments are committed to none."""
    chosen = getattr(jax.config, "jax_default_device", None)
    is_platform = chosen is None or isinstance(chosen, str)
    return jax.local_devices(backend=chosen)[0] if is_platform else chosen
