"""Give each device of a mesh its own series, even under a `vmap` along an explicit mesh axis.

There JAX refuses a `shard_map` over that axis while it traces, and without one every device would
gather the whole batch. The library's one primitive holds a program until it is lowered, and adds
the `shard_map` then. A call without a mesh never meets it.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import mlir
from jax.sharding import AbstractMesh, PartitionSpec, use_abstract_mesh

from jaxslra.backend.arrays import PyTree
from jaxslra.backend.control import varying_like

Output = TypeVar("Output")
FlatFunction = Callable[..., Sequence[jax.Array]]

_NO_MESH = AbstractMesh((), ())


def across_devices(function: Callable[..., Output], size: int, *args: PyTree) -> Output:
    """A function of a batch of `size` series, traced as if there were no mesh.

    Each device gets its own series, where a loop over a sharded axis would give it all of them.
    `function` closes over no tracer, and the call must be kept from `vmap` and differentiation.
    """
    mesh = mesh_of(args)
    if mesh.empty:
        # To JAX's caches no mesh is not an empty one, and the solver would be traced for each.
        with use_abstract_mesh(_NO_MESH):
            return function(*args)
    names = dividing_axes(mesh, size)
    devices = math.prod(mesh.shape[name] for name in names)
    leaves = jax.tree.leaves(varying_like(args))
    program, results = _plain_program(function, args, devices)
    run: FlatFunction = jaxpr_as_fun(program)
    if devices > 1:
        run = jax.shard_map(
            functools.partial(_deferred.bind, program=program, run=run, devices=1),
            mesh=mesh,
            in_specs=tuple(PartitionSpec(None if len(leaf) == 1 else names) for leaf in leaves),
            out_specs=PartitionSpec(names),
            check_vma=False,
        )
    outputs = _deferred.bind(*leaves, program=program, run=run, devices=devices)
    return jax.tree.unflatten(results, outputs)


def mesh_of(args: PyTree) -> AbstractMesh:
    """The mesh that is set, or else the one that these arrays lie on. It may be empty."""
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(args)]
    return min([jax.sharding.get_abstract_mesh(), *meshes], key=lambda mesh: mesh.empty)


def dividing_axes(mesh: AbstractMesh, size: int) -> tuple[str, ...]:
    """Automatic axes of the mesh among which `size` series can be shared out evenly."""
    if mesh.manual_axes or mesh.explicit_axes or not isinstance(size, int):
        return ()
    names = []
    for name, count in mesh.shape.items():
        if count > 1 and size % count == 0:
            names.append(name)
            size //= count
    return tuple(names)


def _plain_program(
    function: Callable[..., PyTree], args: tuple[PyTree, ...], devices: int
) -> tuple[ClosedJaxpr, PyTree]:
    """The program for one device's part of a batch, and the structure of its results."""

    def plain_type(leaf: PyTree) -> jax.ShapeDtypeStruct:
        own = jax.typeof(leaf)
        whole = devices == 1 or own.shape[0] == 1
        shape = own.shape if whole else (own.shape[0] // devices, *own.shape[1:])
        return jax.ShapeDtypeStruct(shape, own.dtype, weak_type=own.weak_type)

    types = jax.tree.map(plain_type, args)
    with use_abstract_mesh(_NO_MESH):
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*types)
    return program, jax.tree.structure(shapes)


def _result_types(*types: PyTree, program: ClosedJaxpr, run: FlatFunction, devices: int) -> PyTree:
    """The results lie on the mesh of the arguments, and vary over the same axes."""
    like = min(types, key=lambda own: own.sharding.mesh.empty)
    like = like.update(sharding=like.sharding.update(spec=PartitionSpec()))

    def result_type(own: PyTree) -> PyTree:
        shape = own.shape if devices == 1 else (own.shape[0] * devices, *own.shape[1:])
        return like.update(shape=shape, dtype=own.dtype, weak_type=own.weak_type)

    return [result_type(own) for own in program.out_avals]


def _lower(
    context: PyTree, *values: PyTree, program: ClosedJaxpr, run: FlatFunction, devices: int
) -> PyTree:
    pairs = zip(program.in_avals, context.avals_in, strict=True)
    types = [plain.update(shape=given.shape) for plain, given in pairs]
    with use_abstract_mesh(_NO_MESH):
        return mlir.lower_fun(run)(context.replace(avals_in=types), *values)


class _Deferred(Primitive):
    def is_high(self, *types: PyTree, **parameters: PyTree) -> bool:
        # Newer JAX would ask for a rule that rewrites the program, which lowering does anyway.
        return False


_deferred = _Deferred("deferred")
_deferred.multiple_results = True
_deferred.def_impl(lambda *leaves, program, run, devices: run(*leaves))
_deferred.def_abstract_eval(_result_types)
mlir.register_lowering(_deferred, _lower)
