"""Register dataclasses as pytrees whose structures differ from class to class."""

import dataclasses
import json
from collections.abc import Hashable, Iterable
from typing import Any, TypeVar

import jax
import jax.export

Class = TypeVar("Class", bound=type)


def pytree(cls: Class) -> Class:
    """Make a dataclass a pytree. Fields with `static` in their metadata are not leaves.

    `jax.tree_util.register_dataclass` would give two classes with like fields equal structures,
    and `jit` could then run one's program for the other. So the class's name is static data too.
    """
    name, fields = f"jaxslra.{cls.__qualname__}", dataclasses.fields(cls)
    static = [field.name for field in fields if field.metadata.get("static")]
    children = [field.name for field in fields if field.name not in static]
    keys = [jax.tree_util.GetAttrKey(child) for child in children]

    def flatten(node: object) -> tuple[list[Any], Hashable]:
        values = vars(node)
        return [values[child] for child in children], (name, *[values[key] for key in static])

    def flatten_with_keys(node: object) -> tuple[list[Any], Hashable]:
        values, description = flatten(node)
        return list(zip(keys, values, strict=True)), description

    def unflatten(description: Any, values: Iterable[Any]) -> object:
        node: object = object.__new__(cls)
        vars(node).update(zip(static + children, (*description[1:], *values), strict=True))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    jax.export.register_pytree_node_serialization(
        cls,
        serialized_name=name,
        serialize_auxdata=lambda description: json.dumps(description[1:]).encode(),
        deserialize_auxdata=lambda text: (name, *json.loads(text)),
    )
    return cls


def exportable(cls: Class) -> Class:
    """Let `jax.export` serialise a function whose results hold this `NamedTuple`."""
    jax.export.register_namedtuple_serialization(cls, serialized_name=f"jaxslra.{cls.__qualname__}")
    return cls
