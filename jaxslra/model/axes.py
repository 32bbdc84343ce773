"""Records whose fields name their axes, so that batching and padding need no list of the fields."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax

from jaxslra.backend.arrays import Array, PyTree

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
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))


def expect(value: object, kind: type[Record]) -> Record:
    """An optional field, in code that runs only when it is of this kind."""
    assert isinstance(value, kind)
    return value


def map_with_axes(
    function: Callable[[Array, Axes], object], tree: PyTree, axes: Axes = ()
) -> PyTree:
    """`function(leaf, its axes)` in place of each leaf."""
    if tree is None:
        return None
    if isinstance(tree, tuple):
        return jax.tree.map(lambda leaf: function(leaf, axes), tree)
    if not dataclasses.is_dataclass(tree):
        return function(tree, axes)
    kind: Any = type(tree)
    fields = vars(tree).copy()
    for name, own in _array_fields(kind):
        fields[name] = map_with_axes(function, fields[name], axes + own)
    return kind(**fields)


def core_ndim(tree: PyTree) -> PyTree:
    """For each leaf, how many of its trailing axes belong to one series."""
    return map_with_axes(lambda _, axes: len(axes), tree)


@functools.cache
def _array_fields(kind: Any) -> list[tuple[str, Axes]]:
    fields = [field for field in dataclasses.fields(kind) if not field.metadata.get("static")]
    return [(field.name, field.metadata.get("axes", ())) for field in fields]
