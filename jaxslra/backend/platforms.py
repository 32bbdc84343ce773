"""Choose between a form of a program for CPUs, and one for accelerators."""

from collections.abc import Callable
from typing import TypeVar

import jax

from jaxslra.backend.arrays import PyTree

Output = TypeVar("Output")


def by_platform(cpu: Callable[..., Output], other: Callable[..., Output], *args: PyTree) -> Output:
    """`cpu(*args)` when lowered for a CPU, and `other(*args)` elsewhere. Both are traced."""
    return jax.lax.platform_dependent(*args, cpu=cpu, default=other)


def by_available_platform(
    cpu: Callable[..., Output], other: Callable[..., Output], *args: PyTree
) -> Output:
    """`by_platform` for forms that take seconds to trace.

    A process without an accelerator traces only the CPU's form, which is right on any platform.
    """
    return cpu(*args) if jax.default_backend() == "cpu" else by_platform(cpu, other, *args)


def on_any_platform(
    cpu: Callable[..., Output], other: Callable[..., Output], *args: PyTree
) -> Output:
    """`cpu(*args)` alone, for a program that is meant for a CPU."""
    return cpu(*args)
