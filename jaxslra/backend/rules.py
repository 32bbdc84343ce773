"""Custom derivative rules that hold to any order inside loops.

When jax 0.10 takes the gradient of a `scan`, it replaces each `custom_jvp` call that the rules have
made by that function's body. A second derivative then silently lacks the rule. So there the body is
the same call again, inside a checkpoint, which JAX leaves whole.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax

# The oldest release that is known to keep them.
KEEPS_RULES = jax.__version_info__ >= (0, 12, 1)


def with_rule(
    rule: Callable[..., Any], static: tuple[int, ...] = (), symbolic_zeros: bool = False
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """A decorator like `jax.custom_jvp`, for a function whose `rule` calls it again."""

    def attach(body: Callable[..., Any]) -> Callable[..., Any]:
        function = jax.custom_jvp(body, nondiff_argnums=static)
        function.defjvp(rule, symbolic_zeros=symbolic_zeros)
        return function

    def attach_twice(body: Callable[..., Any]) -> Callable[..., Any]:
        whole = jax.checkpoint(attach(body), prevent_cse=False, static_argnums=static)
        return attach(functools.wraps(body)(whole))

    return attach if KEEPS_RULES else attach_twice
