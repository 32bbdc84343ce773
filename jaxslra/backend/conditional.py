"""A differentiable branch whose cost under `vmap` is that of the elements that take it.

`vmap` turns `jax.lax.cond` into a selection, so every element pays for both sides. A loop over the
chosen elements avoids that, but JAX cannot transpose it. The primitive here becomes such a loop
only when it is lowered. Its derivative and its transpose are calls of the same kind.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxslra.backend.arrays import PyTree
from jaxslra.backend.batching import flattened, replace_where
from jaxslra.backend.control import varying_like
from jaxslra.backend.platforms import FlatFunction, across_devices, type_like
from jaxslra.backend.settings import default_settings

Output = TypeVar("Output")
Types = tuple[jax.ShapeDtypeStruct, ...]


def call_if(
    flag: jax.Array, function: Callable[..., Output], like: Output, *args: PyTree
) -> Output:
    """`function(*args)` if `flag` is set, and zeros otherwise.

    The result has the shapes and the inexact types of `like`. `function` closes over no tracer.
    """
    (flag, *leaves), structure = jax.tree.flatten(varying_like((flag, args)))

    def flat(*leaves: jax.Array) -> list[jax.Array]:
        return jax.tree.leaves(function(*jax.tree.unflatten(structure, [None, *leaves])[1]))

    results = _call.bind(flag, *leaves, function=flat, types=_types(jax.tree.leaves(like), flag))
    return jax.tree.unflatten(jax.tree.structure(like), results)


# The primitive takes flags, and arrays whose leading axes are the flags' own. `function` and the
# `types` of its results are those of one element.
_call = Primitive("call_if")
_call.multiple_results = True


def _types(arrays: Sequence[PyTree], flags: jax.Array) -> Types:
    return tuple(jax.ShapeDtypeStruct(v.shape[flags.ndim :], v.dtype) for v in arrays)


def _restricted(function: FlatFunction, values: Sequence[PyTree], free: list[int]) -> FlatFunction:
    """The function of the arguments at the places `free`, with `values` for the others."""

    def of_free(*given: jax.Array) -> Sequence[jax.Array]:
        replaced = dict(zip(free, given, strict=True))
        return function(*(replaced.get(k, value) for k, value in enumerate(values)))

    return of_free


@default_settings
def _run(flags: jax.Array, *args: jax.Array, function: FlatFunction, types: Types) -> PyTree:
    def of_batch(flags: jax.Array, *args: jax.Array) -> PyTree:
        zeros: Sequence[jax.Array] = [
            jnp.zeros((flags.shape[0], *own.shape), own.dtype) for own in types
        ]
        return replace_where(flags, function, zeros, *args)

    on_devices = functools.partial(across_devices, of_batch, flags.size)
    return flattened(on_devices, flags.ndim, flags, *args)


def _result_types(flags: PyTree, *args: PyTree, function: FlatFunction, types: Types) -> PyTree:
    return [type_like((flags, *args), flags.shape + own.shape, own.dtype) for own in types]


def _jvp(primals: PyTree, tangents: PyTree, function: FlatFunction, types: Types) -> PyTree:
    moving = [k for k, tangent in enumerate(tangents[1:]) if not isinstance(tangent, ad.Zero)]
    count = len(primals) - 1

    def derivative(*args: jax.Array) -> Sequence[jax.Array]:
        values, changes = args[:count], args[count:]
        at = tuple(values[k] for k in moving)
        return jax.jvp(_restricted(function, values, moving), at, changes)[1]

    changes = (tangents[1 + k] for k in moving)
    return (
        _call.bind(*primals, function=function, types=types),
        _call.bind(*primals, *changes, function=derivative, types=types),
    )


def _transpose(
    cotangents: PyTree, flags: jax.Array, *args: PyTree, function: FlatFunction, types: Types
) -> PyTree:
    linear = [k for k, arg in enumerate(args) if ad.is_undefined_primal(arg)]
    known = {k: arg for k, arg in enumerate(args) if k not in linear}
    given = {k: value for k, value in enumerate(cotangents) if not isinstance(value, ad.Zero)}
    linear_types = _types([args[k].aval for k in linear], flags)
    # The function below outlives this trace, so it holds places and no arrays.
    operands, structure = jax.tree.flatten((known, given))
    count = len(args)

    def transposed(*operands: jax.Array) -> Sequence[jax.Array]:
        known, given = jax.tree.unflatten(structure, operands)

        def with_cotangents(*args: jax.Array) -> Sequence[jax.Array]:
            results = function(*args)
            return [results[k] for k in given]

        forward = _restricted(with_cotangents, [known.get(k) for k in range(count)], linear)
        return list(jax.linear_transpose(forward, *linear_types)(list(given.values())))

    if not given:
        return [None] * (1 + count)
    results = _call.bind(flags, *operands, function=transposed, types=linear_types)
    return [None, *map(dict(zip(linear, results, strict=True)).get, range(count))]


def _vmap(
    arrays: Sequence[jax.Array], axes: Sequence[int | None], function: FlatFunction, types: Types
) -> PyTree:
    pairs = list(zip(arrays, axes, strict=True))
    size = next(array.shape[axis] for array, axis in pairs if axis is not None)
    if axes[0] is not None:
        arrays = [batching.bdim_at_front(array, axis, size) for array, axis in pairs]
        return _call.bind(*arrays, function=function, types=types), [0] * len(types)
    # The new axis shares its flags, as a Jacobian's columns do, so it goes inside the function.
    place = arrays[0].ndim
    arrays = [array if axis is None else jnp.moveaxis(array, axis, place) for array, axis in pairs]
    function = jax.vmap(function, [None if axis is None else 0 for axis in axes[1:]])
    types = tuple(jax.ShapeDtypeStruct((size, *own.shape), own.dtype) for own in types)
    return _call.bind(*arrays, function=function, types=types), [place] * len(types)


_call.def_impl(_run)
_call.def_abstract_eval(_result_types)
mlir.register_lowering(_call, mlir.lower_fun(_run))
ad.primitive_jvps[_call] = _jvp
ad.primitive_transposes[_call] = _transpose
batching.primitive_batchers[_call] = _vmap
