"""Arrays between the host and JAX."""

import math
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

Tree = TypeVar("Tree")
# A NumPy or a JAX array. Their union would reject every record that is typed with one of them.
Array: TypeAlias = Any
# Any nest of records, tuples and arrays. Python's types cannot express that.
PyTree: TypeAlias = Any

_PROBE = np.zeros((), np.float32)


def namespace(array: object) -> ModuleType:
    """The library that `array` belongs to: NumPy for all that is not a JAX array."""
    return jnp if isinstance(array, jax.Array) else np


def is_tracing(args: PyTree = ()) -> bool:
    """Whether `args` are traced, or the caller is part of a program that is being built."""
    leaves = jax.tree.leaves(args)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        return True
    # Inside `jit` even an operation on a constant gives a tracer. This one compiles nothing.
    return isinstance(jax.lax.stop_gradient(_PROBE), jax.core.Tracer)


def known_values(value: Array) -> np.ndarray | None:
    """The entries of an array, or None if they are traced or held by other processes."""
    if isinstance(value, jax.core.Tracer) or not getattr(value, "is_fully_addressable", True):
        return None
    return np.asarray(jax.device_get(value) if isinstance(value, jax.Array) else value)


def widen(array: ArrayLike) -> jax.Array:
    """The array in float64, or in complex128 if it is complex."""
    return jnp.asarray(array, jnp.complex128 if jnp.iscomplexobj(array) else jnp.float64)


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """An uninitialised array that JAX takes without a copy, since it starts on a 64-byte line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < 2**14:
        return np.empty(shape, dtype)
    raw = np.empty(size + 64, np.uint8)
    start = -raw.__array_interface__["data"][0] % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def detached(tree: Tree) -> Tree:
    """The tree with copies of its NumPy arrays.

    JAX may read a NumPy array in place, and after the call has returned. The caller could have
    changed it by then.
    """
    return jax.tree.map(_host_copy, tree)


def _host_copy(value: Array) -> Array:
    """An un-jitted `vmap` or `grad` wraps the caller's array in a tracer. A rule can unwrap it."""
    if isinstance(value, jax.core.Tracer):
        # A program that is being built holds no array to copy.
        return value if is_tracing() else _through_grad(value)
    return value.copy() if isinstance(value, np.ndarray) else value


@jax.custom_jvp
def _through_grad(value: Array) -> Array:
    return _through_vmap(value) if isinstance(value, jax.core.Tracer) else _host_copy(value)


@jax.custom_batching.custom_vmap
def _through_vmap(value: Array) -> Array:
    return value


_through_grad.defjvp(lambda primals, tangents: (_host_copy(*primals), *tangents))
_through_vmap.def_vmap(lambda size, batched, value: (_host_copy(value), *batched))


def shifted(values: jax.Array, offset: ArrayLike, length: int | None = None) -> jax.Array:
    """`values[..., i + offset]` at place i < length, and zero where that is outside `values`."""
    n = values.shape[-1]
    length = n if length is None else length
    index = jnp.arange(length) + offset
    inside = jax.lax.broadcast((index >= 0) & (index < n), values.shape[:-1])
    return jnp.where(inside, take_clipped(values, index), values.dtype.type(0))


def take_clipped(values: jax.Array, indices: ArrayLike, axis: int = -1) -> jax.Array:
    """The entries at these indices. An index outside the axis stands for its nearest end."""
    return jnp.take(values, indices, axis=axis, mode="clip")


def to_real(values: jax.Array) -> jax.Array:
    """Real values as they are; complex ones with their imaginary parts appended."""
    return jnp.concatenate([values.real, values.imag], -1) if jnp.iscomplexobj(values) else values


def from_real(values: jax.Array, real: bool) -> jax.Array:
    """The inverse of `to_real`."""
    return values if real else jax.lax.complex(*jnp.split(values, 2, axis=-1))
