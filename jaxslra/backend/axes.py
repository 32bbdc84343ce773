"""Records whose fields name their axes, so that batching and padding need no list of the fields."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax

from jaxslra.backend.arrays import Array, PyTree
from jaxslra.backend.pytrees import pytree

Record = TypeVar("Record")
Axes = tuple[str, ...]


def array(*axes: str, default: Any = dataclasses.MISSING) -> Any:
    """A field whose arrays end in these axes. Any axes before them belong to the batch.

    A direct call pads the axes "channel", "slot" and "time". A field that is a record itself passes
    its axes on, in front of those of its own fields.
    """
    return dataclasses.field(default=default, metadata={"axes": axes})


def static(default: Any = dataclasses.MISSING) -> Any:
    """A field that shapes the compiled program."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(array, static))
def record(cls: type[Record]) -> type[Record]:
    """Make a class an immutable pytree."""
    return pytree(dataclasses.dataclass(frozen=True)(cls))


def expect(value: object, kind: type[Record]) -> Record:
    """An optional field, in code that runs only when it is of this kind."""
    assert isinstance(value, kind)
    return value


def map_with_axes(function: Callable[[Array, Axes], object], tree: PyTree) -> PyTree:
    """`function(leaf, its axes)` in place of each leaf."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, list(map(function, leaves, _axes_of_leaves(structure))))


@record
class Shared:
    """A bare array that ends in `core` axes of one series. It may lack the axes of the batch."""

    value: Array
    core: int = static()


def core_ndim(tree: PyTree, batch_ndim: int | None = None) -> PyTree:
    """For each leaf of `unmarked(tree)`, how many of its trailing axes belong to one series.

    A `Shared` array says so itself, and any other by its field. Given `batch_ndim`, the others have
    all the axes of the batch.
    """

    def of_node(node: PyTree, declared: PyTree) -> int:
        if isinstance(node, Shared):
            return node.core
        return declared if batch_ndim is None else node.ndim - batch_ndim

    declared = map_with_axes(lambda _, axes: len(axes), unmarked(tree))
    return jax.tree.map(of_node, tree, declared, is_leaf=_is_shared)


def unmarked(tree: PyTree) -> PyTree:
    """The tree with each `Shared` replaced by its array."""
    return jax.tree.map(lambda v: v.value if _is_shared(v) else v, tree, is_leaf=_is_shared)


def _is_shared(node: object) -> bool:
    return isinstance(node, Shared)


@functools.lru_cache(maxsize=256)
def _axes_of_leaves(structure: jax.tree_util.PyTreeDef) -> list[Axes]:
    """In the order of flattening, which for a record is that of its fields."""

    def within(tree: PyTree, axes: Axes) -> list[Axes]:
        if isinstance(tree, tuple | list):
            return [own for item in tree for own in within(item, axes)]
        if not dataclasses.is_dataclass(tree):
            return [axes] * len(jax.tree.leaves(tree))
        found = []
        for field in dataclasses.fields(tree):
            if not field.metadata.get("static"):
                found += within(getattr(tree, field.name), axes + field.metadata.get("axes", ()))
        return found

    return within(jax.tree.unflatten(structure, range(structure.num_leaves)), ())
