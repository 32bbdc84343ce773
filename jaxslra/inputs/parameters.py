"""`Parameter`, and a dict of them as vectors."""

import dataclasses
import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.arrays import Array, known_values
from jaxslra.backend.pytrees import pytree
from jaxslra.engine.custom.function import Groups
from jaxslra.inputs.arrays import as_array
from jaxslra.inputs.limits import MAX_RANK

# Each parameter's name and shape, in the order of the vector.
Shapes = tuple[tuple[str, tuple[int, ...]], ...]


@pytree
@dataclasses.dataclass(frozen=True)
class Parameter:
    """A nonlinear parameter of `fit_model`: a real number, or an array of them. It is a pytree.

    It needs a start or both limits. The three broadcast together, which gives its shape. Equal
    limits fix it. A batch shares them; for a start of each series' own, use `jax.vmap`.

    Attributes:
        start: Where the descent begins. None searches the whole range.
        low: The lower limit, or None.
        high: The upper limit, or None.

    Examples:
        >>> t = np.linspace(0, 5, 100)
        >>> rates = {"rate": jaxslra.Parameter(low=[0.1, 2], high=[2, 20])}
        >>> decays = lambda p, t: jax.numpy.exp(-p["rate"][:, None] * t)
        >>> result = jaxslra.fit_model(np.exp(-t) + np.exp(-4 * t), decays, rates, times=t)
        >>> result.params["rate"].round(6).tolist()
        [1.0, 4.0]
    """

    start: Any = None
    low: Any = None
    high: Any = None


class Vectors(NamedTuple):
    """All parameters, one after another."""

    shapes: Shapes
    start: Array  # the middle of its range, for a parameter that is searched
    low: Array
    high: Array
    groups: Groups


def as_vectors(params: object) -> Vectors:
    """Check a user's dict of parameters."""
    if not isinstance(params, Mapping) or not all(isinstance(name, str) for name in params):
        raise TypeError(f"`params` must be a dict from names to Parameters, not {params!r}.")
    triples = [_as_triple(name, parameter) for name, parameter in params.items()]
    shapes = tuple((name, triple[0].shape) for name, triple in zip(params, triples, strict=True))
    count = sum(triple[0].size for triple in triples)
    if count > MAX_RANK:
        raise ValueError(f"The model has {count} parameters, but at most {MAX_RANK} are accepted.")
    if not count:
        raise ValueError("`params` is empty. For a linear model, use numpy.linalg.lstsq.")
    xp = _namespace(triples)
    start, low, high = (
        xp.concatenate([v.ravel() for v in part]) for part in zip(*triples, strict=True)
    )
    without_start = [name for name, parameter in params.items() if parameter.start is None]
    return Vectors(shapes, start, low, high, _groups(shapes, without_start))


def as_dict(shapes: Shapes, vector: Array) -> dict[str, Array]:
    """The inverse of `as_vectors`, for the last axis of a vector."""
    ends = np.cumsum([0] + [math.prod(shape) for _, shape in shapes])
    return {
        name: vector[..., start:end].reshape(vector.shape[:-1] + shape)
        for (name, shape), start, end in zip(shapes, ends, ends[1:], strict=False)
    }


def labels(shapes: Shapes) -> list[str]:
    """The name of each entry of the vector."""
    return [
        name + (str(list(at)) if at else "") for name, shape in shapes for at in np.ndindex(shape)
    ]


def _as_triple(name: str, parameter: object) -> tuple[Array, Array, Array]:
    label = f"params[{name!r}]"
    if not isinstance(parameter, Parameter):
        raise TypeError(
            f"`{label}` must be a jaxslra.Parameter, not {parameter!r}. For a start, pass "
            "jaxslra.Parameter(start)."
        )
    given = parameter.start, parameter.low, parameter.high
    parts = [
        np.array(default) if value is None else as_array(value, label, real=True).astype(float)
        for value, default in zip(given, (0.0, -np.inf, np.inf), strict=True)
    ]
    try:
        start, low, high = _namespace(parts).broadcast_arrays(*parts)
    except (ValueError, TypeError):
        shapes = ", ".join(str(part.shape) for part in parts)
        raise ValueError(
            f"The start and the limits of `{label}` have the shapes {shapes}, which do not match."
        ) from None
    known_start, known_low, known_high = (known_values(part) for part in parts)
    if parameter.start is None and any(
        limit is not None and np.isinf(limit).any() for limit in (known_low, known_high)
    ):
        raise ValueError(
            f"`{label}` has neither a start nor both limits. Give a `start`, or a finite `low` and "
            "`high` to search between."
        )
    if known_low is not None and known_high is not None:
        if not (known_low <= known_high).all():
            raise ValueError(f"The range of `{label}` is empty or holds NaN. Give low <= high.")
        if parameter.start is not None and known_start is not None:
            if not np.isfinite(known_start).all():
                raise ValueError(f"The start of `{label}` is not finite: {known_start}.")
            if ((known_start < known_low) | (known_start > known_high)).any():
                raise ValueError(
                    f"The start of `{label}`, {known_start}, lies outside its limits, {known_low} "
                    f"to {known_high}."
                )
    return (low + high) / 2 if parameter.start is None else start, low, high


def _groups(shapes: Shapes, without_start: list[str]) -> Groups:
    """Each searched entry alone; and entry k of all arrays of one shape, as of one line."""
    size = sum(math.prod(shape) for _, shape in shapes)
    places = [as_dict(shapes, np.arange(size))[name] for name in without_start]
    groups: list[tuple[int, ...]] = [(int(k),) for own in places for k in own.ravel()]
    for shape in dict.fromkeys(own.shape for own in places if own.ndim):
        alike = np.array([own.ravel() for own in places if own.shape == shape])
        groups += [tuple(map(int, line)) for line in alike.T if len(line) > 1]
    # Single numbers are paired in their order, as in centre1, width1, centre2, width2.
    singles = [int(own) for own in places if not own.ndim]
    return (*itertools.pairwise(singles), *groups[::-1])


def _namespace(tree: Any) -> Any:
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree)) else np
