"""A user's function, traced: a program that JAX can cache, and the arrays that it closes over.

`jax.jit` would freeze those arrays at the first call, and could not differentiate through a rule
that closes over them. As arguments they are data like any other.
"""

import dataclasses
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun

from jaxslra.backend.arrays import Array, detached, known_values


class Identity:
    """Any object as static data, which is equal only to the same object or its same method."""

    def __init__(self, value: Any) -> None:
        self.value = value
        self._key = id(getattr(value, "__self__", None)), id(getattr(value, "__func__", value))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


@dataclasses.dataclass(frozen=True)
class TracedFunction:
    """A function with one array for its result. Two are equal if they compute the same."""

    text: str
    hidden: Hashable  # what the text leaves out
    jaxpr: Any = dataclasses.field(compare=False)

    @property
    def result(self) -> Any:
        """The shape and the type of the result."""
        return self.jaxpr.outvars[0].aval

    def __call__(self, constants: tuple[Array, ...], *args: Array) -> jax.Array:
        shapes = [variable.aval.shape for variable in self.jaxpr.constvars]
        values = [jnp.reshape(value, shape) for value, shape in zip(constants, shapes, strict=True)]
        return jaxpr_as_fun(ClosedJaxpr(self.jaxpr, values))(*args)[0]

    def __repr__(self) -> str:
        return f"TracedFunction({self.result})"


def trace(
    function: Callable[..., Array], owner: object, *shapes: tuple[int, ...]
) -> tuple[TracedFunction, tuple[Array, ...]]:
    """`function` of float arrays with these shapes, and its constants as vectors.

    `owner` identifies the Python code behind any custom rules and callbacks in it.
    """
    closed = jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct(shape, float) for shape in shapes))
    jaxpr = closed.jaxpr
    text = str(jaxpr)
    runs_python = "custom_" in text or "callback" in text
    hidden = tuple(_literals(jaxpr)), Identity(owner) if runs_python else None
    return TracedFunction(text, hidden, jaxpr), tuple(map(_as_vector, closed.consts))


def _as_vector(constant: Array) -> Array:
    known = known_values(constant)
    return detached(constant).ravel() if known is None else np.array(known).ravel()


def _literals(jaxpr: Any) -> Iterator[bytes]:
    """The numbers within a program and those that it calls, which its text rounds or omits."""
    operands = [atom for equation in jaxpr.eqns for atom in equation.invars] + list(jaxpr.outvars)
    yield from (np.asarray(atom.val).tobytes() for atom in operands if isinstance(atom, Literal))
    for inner in jax.tree.leaves([equation.params for equation in jaxpr.eqns]):
        yield from (np.asarray(constant).tobytes() for constant in getattr(inner, "consts", ()))
        if hasattr(inner, "eqns"):
            yield from _literals(getattr(inner, "jaxpr", inner))
