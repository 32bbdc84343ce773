"""Programs whose form is settled only when they are lowered: by the platform, and by the mesh.

`jax.lax.platform_dependent` traces every branch, and the accelerators' branch of a solver takes
seconds to trace. And on a mesh each array's type says how it is sharded, which loops and updates
check. The primitive here holds a program that was traced with plain types, for a CPU.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import mlir
from jax.sharding import AbstractMesh, PartitionSpec, use_abstract_mesh
from jax.typing import DTypeLike

from jaxslra.backend.arrays import PyTree
from jaxslra.backend.control import varying_like
from jaxslra.backend.settings import default_settings

Output = TypeVar("Output")
FlatFunction = Callable[..., Sequence[jax.Array]]

_NO_MESH = AbstractMesh((), ())


class _Forms(NamedTuple):
    """What the primitive is lowered to."""

    cpu: FlatFunction
    other: FlatFunction
    devices: int = 1  # that each run the program on their part of axis 0


def by_platform(cpu: Callable[..., Output], other: Callable[..., Output], *args: PyTree) -> Output:
    """`cpu(*args)` on a CPU, and `other(*args)` elsewhere.

    Neither may close over a tracer, and the call must be kept from `vmap` and differentiation.
    """
    leaves, structure = jax.tree.flatten(varying_like(args))
    program, results = _plain_program(cpu, args)

    @default_settings
    def flat_other(*leaves: jax.Array) -> list[jax.Array]:
        return jax.tree.leaves(other(*jax.tree.unflatten(structure, leaves)))

    forms = _Forms(cpu=jaxpr_as_fun(program), other=flat_other)
    return jax.tree.unflatten(results, _deferred.bind(*leaves, program=program, forms=forms))


def across_devices(function: Callable[..., Output], size: int, *args: PyTree) -> Output:
    """A function of a batch of `size` series, traced as if there were no mesh.

    Each device gets its own series, where a loop over a sharded axis would give it all of them.
    The conditions of `by_platform` apply.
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
        # Under a `vmap` along a mesh axis, JAX refuses this `shard_map` until the lowering.
        run = jax.shard_map(
            functools.partial(_deferred.bind, program=program, forms=_Forms(cpu=run, other=run)),
            mesh=mesh,
            in_specs=tuple(PartitionSpec(None if len(leaf) == 1 else names) for leaf in leaves),
            out_specs=PartitionSpec(names),
            check_vma=False,
        )
    forms = _Forms(cpu=run, other=run, devices=devices)
    return jax.tree.unflatten(results, _deferred.bind(*leaves, program=program, forms=forms))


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


def type_like(types: Sequence[PyTree], shape: tuple[int, ...], dtype: DTypeLike) -> PyTree:
    """The type of a primitive's result: on the mesh of its arguments, and varying as they do."""
    like = min(types, key=lambda own: own.sharding.mesh.empty)
    sharding = like.sharding.update(spec=PartitionSpec())
    return like.update(shape=shape, dtype=dtype, weak_type=False, sharding=sharding)


def _plain_program(
    function: Callable[..., PyTree], args: tuple[PyTree, ...], devices: int = 1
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


def _result_types(*types: PyTree, program: ClosedJaxpr, forms: _Forms) -> list[PyTree]:
    def result_type(own: PyTree) -> PyTree:
        shape = own.shape if forms.devices == 1 else (own.shape[0] * forms.devices, *own.shape[1:])
        return type_like(types, shape, own.dtype).update(weak_type=own.weak_type)

    return [result_type(own) for own in program.out_avals]


def _lower(
    on_cpu: bool, context: PyTree, *values: PyTree, program: ClosedJaxpr, forms: _Forms
) -> PyTree:
    pairs = zip(program.in_avals, context.avals_in, strict=True)
    types = [plain.update(shape=given.shape) for plain, given in pairs]
    rule = mlir.lower_fun(forms.cpu if on_cpu else forms.other)
    with use_abstract_mesh(_NO_MESH):
        return rule(context.replace(avals_in=types), *values)


class _Deferred(Primitive):
    def is_high(self, *types: PyTree, **parameters: PyTree) -> bool:
        # Newer JAX would ask for a rule that rewrites the program, which lowering does anyway.
        return False


_deferred = _Deferred("deferred")
_deferred.multiple_results = True
_deferred.def_impl(lambda *leaves, program, forms: forms.cpu(*leaves))
_deferred.def_abstract_eval(_result_types)
mlir.register_lowering(_deferred, functools.partial(_lower, False))
mlir.register_lowering(_deferred, functools.partial(_lower, True), platform="cpu")
