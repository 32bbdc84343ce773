"""Run a function of one series over many: in chunks, across devices, and safely under vmap.

In a batch here, axis 0 of each array has either the batch's size or size one. An array of size one
is shared by all series, and is never copied for each.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, PartitionSpec

from jaxslra.backend.arrays import Array, PyTree, namespace
from jaxslra.backend.axes import core_ndim, unmarked
from jaxslra.backend.control import cond, fori_loop, varying_like
from jaxslra.backend.platforms import by_available_platform, by_platform
from jaxslra.backend.settings import default_settings

Output = TypeVar("Output")

# Entries of the inputs that one vectorised chunk may hold: 8 MB.
CHUNK_ENTRIES = 2**20

_NO_MESH = AbstractMesh((), ())


def with_batch_rule(function: Callable[..., Output]) -> Callable[..., Output]:
    """A function of a batch, which `vmap` turns into the same function of a larger batch.

    `function` takes pytrees of arrays, closes over no tracer, and must be kept from
    differentiation. The call belongs inside `over_batch` or `over_chunks`.
    """

    @jax.custom_batching.custom_vmap
    @default_settings
    def wrapped(*args: PyTree) -> Output:
        mesh = jax.sharding.get_abstract_mesh()
        # To JAX's caches no mesh is not an empty one, and the solver would be traced for each.
        with jax.sharding.use_abstract_mesh(_NO_MESH if mesh.empty else mesh):
            return function(*args)

    @wrapped.def_vmap
    def rule(size: int, batched: Sequence[PyTree], *args: PyTree) -> tuple[PyTree, PyTree]:
        args = jax.tree.map(lambda leaf, own: leaf if own else leaf[None], args, tuple(batched))
        out = _flattened(wrapped, 2, *args)
        return out, jax.tree.map(lambda _: True, out)

    return wrapped


def sequential_vmap(
    function: Callable[..., Output], choose: Callable[..., Any] = by_platform
) -> Callable[..., Output]:
    """Make `vmap` run `function` on one element after another when lowered for a CPU.

    No LAPACK call is then batched: jaxlib 0.10.2 deadlocks when two large batched ones run at
    once. Accelerators get vectorised chunks. The conditions of `with_batch_rule` apply.
    """
    of_batch = with_batch_rule(functools.partial(map_series, function, choose=choose))
    return lambda *args: _only(of_batch(*_as_batch(varying_like(args))))


def map_series(
    function: Callable[..., Output],
    *args: PyTree,
    choose: Callable[..., Any] = by_available_platform,
) -> Output:
    """`function` of each series: one after another on a CPU, in vectorised chunks elsewhere."""
    if batch_size(args) == 1:
        return _on_only(function, *args)

    def in_turn(*args: PyTree) -> Output:
        return in_chunks(functools.partial(_on_only, function), 1, *args)

    def vectorised(*args: PyTree) -> Output:
        return in_chunks(functools.partial(vmap_series, function), _chunk_width(args), *args)

    return choose(in_turn, vectorised, *args)


def replace_where(
    pending: jax.Array, function: Callable[..., Output], results: Output, *args: PyTree
) -> Output:
    """`results`, with `function` of each pending series in its place. The others cost nothing.

    The series take turns on an accelerator too. Vectorised, each would run every branch for as long
    as the slowest, and a GPU takes their eigenproblems one by one all the same.
    """
    return replace_in_chunks(functools.partial(_on_only, function), 1, pending, results, *args)


def replace_in_chunks(
    function: Callable[..., Output], width: int, pending: jax.Array, results: Output, *args: PyTree
) -> Output:
    """As `replace_where`, for a function of `width` series. It may get one several times."""
    if pending.shape[0] == 1:  # there is nothing to gather
        return cond(pending[0], lambda: function(*args), lambda: results, like=args)
    (order,) = jnp.nonzero(pending, size=pending.shape[0])
    count = pending.sum()

    def step(k: jax.Array, results: Output) -> Output:
        rows = order[jnp.minimum(k * width + jnp.arange(width), count - 1)]
        new = function(*take_series(args, rows))
        return jax.tree.map(lambda old, new: _put(old, new, rows), results, new)

    return fori_loop(-(-count // width), step, results)


def broadcast_batch(batch: PyTree) -> PyTree:
    """A batch in which each series has its own copy of the shared arrays."""
    size = batch_size(batch)
    return jax.tree.map(lambda leaf: _broadcast(leaf, (size, *leaf.shape[1:])), batch)


def where_each(condition: jax.Array, if_true: Output, if_false: Output) -> Output:
    """One of two pytrees, for one series or for each of a batch, in the condition's library."""
    xp = namespace(condition)

    def choose(one: jax.Array, other: jax.Array) -> jax.Array:
        spread = xp.expand_dims(condition, tuple(range(condition.ndim, one.ndim)))
        return xp.where(spread, one, other)

    return jax.tree.map(choose, if_true, if_false)


def flatten_batch(args: PyTree, cores: PyTree, batch: tuple[int, ...]) -> PyTree:
    """Arrays whose leading axes broadcast to `batch`, as a batch. Each keeps `cores` last axes."""

    def flatten(leaf: Array, core: int) -> Array:
        own, kept = leaf.shape[: leaf.ndim - core], leaf.shape[leaf.ndim - core :]
        wanted = own if all(size == 1 for size in own) else batch
        return _broadcast(leaf, wanted + kept).reshape(math.prod(wanted), *kept)

    return jax.tree.map(flatten, args, cores)


def unflatten_batch(results: Output, batch: tuple[int, ...]) -> Output:
    """The results for a flattened batch, with its axes again."""
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), results)


def take_series(batch: PyTree, rows: Array) -> PyTree:
    """These series of a batch. Known shared arrays stay so, and traced ones are copied for each."""

    def take(leaf: Array) -> Array:
        if isinstance(leaf, np.ndarray) and not isinstance(rows, jax.Array):
            return leaf if len(leaf) == 1 else leaf[rows]
        if leaf.shape[0] == 1:
            return jnp.broadcast_to(leaf, (len(rows), *leaf.shape[1:]))
        return leaf.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)

    return jax.tree.map(take, batch)


def in_chunks(function: Callable[..., Output], width: int, *args: PyTree) -> Output:
    """A function of a batch, applied to at most `width` series at a time."""
    size = batch_size(args)
    if width > 1 and not isinstance(size, int):  # a symbolic size, from `jax.export`
        return function(*args)
    count = size if width == 1 else math.ceil(size / width)
    if count == 1:
        return function(*args)
    # The last chunk overlaps its neighbour, so that all have one shape and compile once.
    width = 1 if width == 1 else min(width, 8 * math.ceil(size / count / 8))

    def chunk(start: PyTree) -> PyTree:
        def rows(leaf: jax.Array) -> jax.Array:
            return leaf if leaf.shape[0] == 1 else jax.lax.dynamic_slice_in_dim(leaf, start, width)

        return jax.tree.map(rows, args)

    def step(k: jax.Array, results: PyTree) -> PyTree:
        start = jnp.minimum(k * width, size - width)
        store = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(store, results, traced_once(*chunk(start)))

    traced_once = jax.jit(function)
    empty = zeros_for_batch(size, traced_once, *chunk(0))
    return fori_loop(count, step, empty, like=args)


def over_batch(function: Callable[..., Output], batch: tuple[int, ...], *args: PyTree) -> Output:
    """Apply `function` over the leading axes `batch`, differentiably and in chunks of bounded size.

    `function` takes the trailing axes that a record's fields or a `Shared` declare. The axes before
    those broadcast to `batch`.
    """
    if not batch:
        return _with_auto_axes(function, varying_like(unmarked(args)))
    return over_chunks(functools.partial(vmap_series, function), batch, *args)


def over_chunks(function: Callable[..., Output], batch: tuple[int, ...], *args: PyTree) -> Output:
    """As `over_batch`, for a function of a batch."""
    if not batch:
        return over_batch(lambda *args: _only(function(*_as_batch(args))), batch, *args)
    args, cores = unmarked(args), core_ndim(args)

    def with_all_axes(leaf: jax.Array, core: int) -> jax.Array:
        return jnp.expand_dims(leaf, range(len(batch) + core - jnp.ndim(leaf)))

    def chunks(*args: PyTree) -> Output:
        args = varying_like(args)
        return in_chunks(function, _chunk_width(args), *args)

    args = jax.tree.map(with_all_axes, args, cores)
    return _over_axes(chunks, len(batch), args)


@jax.custom_batching.custom_vmap
def any_in_batch(flags: jax.Array) -> jax.Array:
    """Whether any flag is set, in any series of an enclosing `vmap` too.

    A branch on this stays a branch under `vmap`, where it would otherwise run both sides, and
    could no longer be transposed.
    """
    return flags.any()


@any_in_batch.def_vmap
def _any_in_batch_vmap(size: int, batched: PyTree, flags: jax.Array) -> tuple[jax.Array, bool]:
    return any_in_batch(flags), False


def zeros_for_batch(size: int, function: Callable[..., Output], *args: PyTree) -> Output:
    """Zeros shaped like a function of a batch, for a batch of another size."""
    shapes = jax.eval_shape(function, *args)
    return jax.tree.map(lambda v: jnp.zeros((size, *v.shape[1:]), v.dtype), shapes)


def batch_size(args: PyTree) -> int:
    """The number of series in a batch."""
    return _batch_shape(args, 1)[0]


def _batch_shape(args: PyTree, axes: int) -> tuple[int, ...]:
    shapes = [leaf.shape[:axes] for leaf in jax.tree.leaves(args)]
    return tuple(next((n for n in sizes if n != 1), 1) for sizes in zip(*shapes, strict=True))


def _chunk_width(args: PyTree) -> int:
    entries = sum(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(args) if leaf.shape[0] != 1)
    return max(CHUNK_ENTRIES // max(entries, 1), 1)


def _broadcast(leaf: Array, shape: tuple[int, ...]) -> Array:
    return leaf if leaf.shape == shape else namespace(leaf).broadcast_to(leaf, shape)


def _only(batch: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.reshape(leaf.shape[1:]), batch)


def _on_only(function: Callable[..., Output], *batch: PyTree) -> Output:
    return _as_batch(function(*_only(batch)))


def _as_batch(series: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.expand_dims(leaf, 0), series)


def _put(results: jax.Array, new: jax.Array, rows: jax.Array) -> jax.Array:
    if len(rows) == 1:
        return jax.lax.dynamic_update_slice_in_dim(results, new, rows[0], 0)
    return results.at[rows].set(new, mode="promise_in_bounds", wrap_negative_indices=False)


def vmap_series(function: Callable[..., Output], *args: PyTree) -> Output:
    """`function` of each series of a batch, vectorised."""
    if batch_size(args) == 1:
        return _on_only(function, *args)
    axes = jax.tree.map(lambda leaf: None if leaf.shape[0] == 1 else 0, args)
    squeezed = jax.tree.map(lambda leaf: _only(leaf) if leaf.shape[0] == 1 else leaf, args)
    return jax.vmap(function, axes, axis_size=batch_size(args))(*squeezed)


def _flattened(function: Callable[..., Output], axes: int, *args: PyTree) -> Output:
    """A function of a batch, applied to several leading axes."""
    batch = _batch_shape(args, axes)
    if 0 in batch:  # as under a `vmap` over no series; a batch of one gives the shapes
        one = jax.tree.map(lambda leaf: jnp.zeros((1, *leaf.shape[axes:]), leaf.dtype), args)
        out = zeros_for_batch(0, function, *one)
    else:
        out = function(*flatten_batch(args, jax.tree.map(lambda v: v.ndim - axes, args), batch))
    return unflatten_batch(out, batch)


def _over_axes(function: Callable[..., Output], axes: int, args: PyTree) -> Output:
    """As `_flattened`, and each device gets its own series."""
    on_device = functools.partial(_flattened, function, axes)
    mesh = _mesh_of(args)
    names = _batch_sharding(mesh, args, axes)
    if not any(names):
        return _with_auto_axes(on_device, args)

    def spec(leaf: jax.Array) -> PartitionSpec:
        return PartitionSpec(*(None if leaf.shape[k] == 1 else names[k] for k in range(axes)))

    if mesh.explicit_axes:
        shardings = jax.tree.map(lambda leaf: jax.NamedSharding(mesh, spec(leaf)), args)
        args = jax.sharding.reshard(args, shardings)
    return jax.shard_map(
        lambda *args: on_device(*varying_like(args)),
        mesh=mesh,
        in_specs=jax.tree.map(spec, args),
        out_specs=PartitionSpec(*names),
    )(*args)


def _with_auto_axes(function: Callable[..., Output], args: PyTree) -> Output:
    """`function(*args)`, with the compiler left to shard what lies on explicit mesh axes.

    An enclosing `vmap` may run along such an axis, and JAX cannot type most reshapes and gathers
    there.
    """
    mesh = _mesh_of(args)
    if not mesh.explicit_axes:
        return function(*args)
    with jax.sharding.use_abstract_mesh(mesh):
        whole = PartitionSpec()
        return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=whole)(*args)


def _batch_sharding(mesh: AbstractMesh, args: PyTree, axes: int) -> tuple[PyTree, ...]:
    """The mesh axes that each batch axis lies along, or None for one that is whole."""
    if mesh.manual_axes:
        return (None,) * axes
    if mesh.explicit_axes:
        specs = (jax.typeof(leaf).sharding.spec for leaf in jax.tree.leaves(args))
        leading = [(*spec, *[None] * axes)[:axes] for spec in specs]
        return max(leading, key=lambda names: sum(map(bool, names)))
    choices = [_dividing_axes(mesh, size) for size in _batch_shape(args, axes)]
    best = choices.index(max(choices, key=len))
    return tuple((choices[k] or None) if k == best else None for k in range(axes))


def is_on_mesh(args: PyTree) -> bool:
    """Whether a mesh is set, or these arrays lie on one."""
    return not _mesh_of(args).empty


def _mesh_of(args: PyTree) -> AbstractMesh:
    """The mesh that is set, or else the one that these arrays lie on. It may be empty."""
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(args)]
    return min([jax.sharding.get_abstract_mesh(), *meshes], key=lambda mesh: mesh.empty)


def _dividing_axes(mesh: AbstractMesh, size: int) -> tuple[str, ...]:
    """Automatic axes of the mesh among which `size` series can be shared out evenly."""
    if mesh.manual_axes or mesh.explicit_axes or not isinstance(size, int):
        return ()
    names = []
    for name, count in mesh.shape.items():
        if count > 1 and size % count == 0:
            names.append(name)
            size //= count
    return tuple(names)
