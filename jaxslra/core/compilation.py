"""`jax.jit`, with a shorter first call where the compiler allows it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jaxlib.version
from jax.extend.core import get_opaque_trace_state

# In jaxlib 0.10 the older CPU code generator compiles our many small kernels in half the time,
# and they run as fast. Later releases have dropped the option.
_OPTIONS = (
    {"xla_cpu_use_fusion_emitters": False}
    if jaxlib.version.__version__.startswith("0.10.")
    else None
)


def compiled(*static_argnums: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Decorate an entry point as `jax.jit` would."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        nested = jax.jit(function, static_argnums=static_argnums)
        outermost = jax.jit(function, static_argnums=static_argnums, compiler_options=_OPTIONS)
        # JAX accepts compiler options only on the outermost jit.
        return functools.wraps(function)(lambda *a: (nested if is_tracing() else outermost)(*a))

    return decorate


def is_tracing() -> bool:
    """Whether the caller runs under any JAX transformation."""
    state = get_opaque_trace_state()
    with jax.core.eval_context():
        return state != get_opaque_trace_state()
