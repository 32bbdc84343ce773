"""A user's function, traced: a program that JAX can cache, and the numbers that it closes over.

`jax.jit` would freeze those numbers at the first call, and could not differentiate through a rule
that closes over them. As arguments they are data like any other.
"""

import dataclasses
import enum
import inspect
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, jaxpr_as_fun

from jaxslra.backend.arrays import Array, detached, is_tracing, known_values


class Identity:
    """Any object as static data, which is equal only to the same object or its same method."""

    def __init__(self, value: Any) -> None:
        self.value = value

    @property
    def _key(self) -> tuple[int, int]:
        return id(getattr(self.value, "__self__", None)), id(
            getattr(self.value, "__func__", self.value)
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __deepcopy__(self, memo: object) -> Self:
        return self


@dataclasses.dataclass(frozen=True)
class TracedFunction:
    """A function with one array for its result. Two are equal only if they compute the same."""

    structure: Hashable
    jaxpr: Jaxpr = dataclasses.field(compare=False)
    # For each constant that is a PRNG key, its generator; for the others None.
    generators: tuple[Any, ...] = dataclasses.field(compare=False)
    source: Callable[..., Array] = dataclasses.field(compare=False)

    @property
    def result(self) -> Any:
        """The shape and the type of the result."""
        return self.jaxpr.outvars[0].aval

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """Those of the arguments."""
        return [_shape(variable) for variable in self.jaxpr.invars[len(self.generators) :]]

    def __call__(self, constants: tuple[Array, ...], *args: Array) -> jax.Array:
        def restored(vector: Array, generator: Any, variable: Var) -> Array:
            if generator is None:
                return jnp.reshape(vector, _shape(variable))
            return jax.random.wrap_key_data(vector.reshape(*_shape(variable), -1), impl=generator)

        values = map(restored, constants, self.generators, self.jaxpr.invars)
        return jaxpr_as_fun(ClosedJaxpr(self.jaxpr, ()))(*values, *args)[0]

    def __repr__(self) -> str:
        return f"TracedFunction({self.result})"

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _traced_again, (self.source, *self.shapes)


def trace(
    function: Callable[..., Array], *shapes: tuple[int, ...], is_differentiated: bool
) -> tuple[TracedFunction, tuple[Array, ...]]:
    """`function` of float arrays with these shapes, and its constants as vectors.

    Custom derivative rules are Python code. Unless the caller `is_differentiated`, only two orders
    of derivative in the first argument are ever taken, and their programs stand for the rules.
    """
    types = [jax.ShapeDtypeStruct(shape, float) for shape in shapes]
    # A new function object keeps JAX from answering with an earlier trace.
    closed = jax.make_jaxpr(lambda *args: function(*args))(*types)
    jaxpr, constants = _with_numbers_as_arguments(closed)
    generators = tuple(jax.random.key_impl(v) if _is_key(v) else None for v in constants)
    vectors = tuple(map(_as_vector, constants))
    parts = tuple(_parts(jaxpr))
    program = TracedFunction(parts, jaxpr, generators, function)
    if _Python.RULE in parts and not (is_differentiated or is_tracing(vectors)):
        rules = _derivative_parts(program, vectors, types)
        parts = tuple(part for part in (*parts, *rules) if part is not _Python.RULE)
    is_certain = not any(isinstance(part, _Python) for part in parts)
    return dataclasses.replace(program, structure=parts if is_certain else object()), vectors


class _Python(enum.Enum):
    """Python code within a program, which can change without a trace."""

    RULE = enum.auto()  # for a derivative
    OTHER = enum.auto()  # such as a callback


def _traced_again(function: Callable[..., Array], *shapes: tuple[int, ...]) -> TracedFunction:
    return trace(function, *shapes, is_differentiated=is_tracing())[0]


def _with_numbers_as_arguments(closed: ClosedJaxpr) -> tuple[Jaxpr, list[Array]]:
    """The program with its constants and its own floats as first arguments, and their values."""
    jaxpr, variables, values = closed.jaxpr, list(closed.jaxpr.constvars), list(closed.consts)

    def lifted(atom: Any, is_exponent: bool) -> Any:
        if not isinstance(atom, Literal) or np.asarray(atom.val).dtype.kind not in "fc":
            return atom
        # The compiler turns a known power of this kind into products and roots.
        if is_exponent and np.all(2 * np.real(atom.val) % 1 == 0):
            return atom
        variables.append(Var(atom.aval))
        values.append(np.asarray(atom.val, atom.aval.dtype))  # type: ignore[attr-defined]
        return variables[-1]

    equations = [
        own.replace(
            invars=[
                lifted(v, own.primitive.name == "pow" and k == 1) for k, v in enumerate(own.invars)
            ]
        )
        for own in jaxpr.eqns
    ]
    arguments = [*variables, *jaxpr.invars]
    about = jaxpr.debug_info._replace(arg_names=("",) * len(arguments))
    return Jaxpr([], arguments, jaxpr.outvars, equations, jaxpr.effects, about), values


def _parts(value: Any) -> Iterator[Hashable]:
    """All that a program computes with, as a flat sequence that can be compared."""
    if isinstance(value, ClosedJaxpr | Jaxpr):
        yield from _parts(list(getattr(value, "consts", ())))
        jaxpr, numbers = getattr(value, "jaxpr", value), dict[Var, int]()

        def atoms(given: Any) -> Iterator[Hashable]:
            yield len(given)
            for atom in given:
                yield atom.aval
                is_number = isinstance(atom, Literal)
                yield (
                    np.asarray(atom.val).tobytes()
                    if is_number
                    else numbers.setdefault(atom, len(numbers))
                )

        yield from atoms([*jaxpr.constvars, *jaxpr.invars])
        for equation in jaxpr.eqns:
            yield equation.primitive
            yield from atoms([*equation.invars, *equation.outvars])
            is_rule = equation.primitive.name.startswith(("custom_jvp", "custom_vjp"))
            for setting in equation.params.values():
                for part in _parts(setting):
                    is_own = is_rule and not isinstance(setting, ClosedJaxpr | Jaxpr)
                    yield _Python.RULE if is_own and part is _Python.OTHER else part
        yield from atoms(jaxpr.outvars)
    elif isinstance(value, tuple | list):
        yield len(value)
        for item in value:
            yield from _parts(item)
    elif isinstance(value, np.ndarray | jax.Array):
        known = known_values(jax.random.key_data(value) if _is_key(value) else value)
        yield _Python.OTHER if known is None else known.tobytes()
    elif isinstance(getattr(value, "params", None), dict) and type(value).__module__.startswith(
        "jax."
    ):
        # In newer JAX some operations are objects, with settings of their own.
        yield type(value).__qualname__
        yield from _parts(list(value.params.values()))
    else:
        is_code = callable(value) or hasattr(value, "call_wrapped")
        is_jaxs_own = inspect.isfunction(value) and value.__module__.startswith("jax.")
        is_code &= not (
            isinstance(value, jax.sharding.Mesh) or (is_jaxs_own and not value.__closure__)
        )
        yield value if isinstance(value, Hashable) and not is_code else _Python.OTHER


def _derivative_parts(
    program: Callable[..., Array], constants: tuple[Array, ...], types: list[jax.ShapeDtypeStruct]
) -> list[Hashable]:
    """`_parts` of the first two derivatives in the first argument, as far as they exist."""

    def along(function: Callable[..., Array]) -> Callable[..., Array]:
        return lambda c, p, *rest: jax.jvp(lambda p: function(c, p, *rest), (p,), (p,))

    parts: list[Hashable] = []
    for _ in range(2):
        program = along(program)
        try:
            parts += _parts(jax.make_jaxpr(program)(constants, *types))
        except Exception:  # JAX has no one type for a missing derivative
            break
    return parts


def _as_vector(constant: Array) -> Array:
    constant = jax.random.key_data(constant) if _is_key(constant) else constant
    known = known_values(constant)
    return detached(constant).ravel() if known is None else np.array(known).ravel()


def _is_key(value: Array) -> bool:
    return jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def _shape(variable: Any) -> tuple[int, ...]:
    return variable.aval.shape
