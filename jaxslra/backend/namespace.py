"""Run one formula in NumPy when its values are known, and in `jax.numpy` when they are not.

XLA compiles for each shape, which takes far longer than the small computations behind a result.
So a formula is written over `xp = namespace(...)`, for arrays with any leading axes. This module
holds all that differs between the two libraries: loops, factorisations and derivatives.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend import linalg
from jaxslra.backend.arrays import Array, namespace
from jaxslra.backend.axes import Shared, core_ndim, unmarked
from jaxslra.backend.batching import (
    any_in_batch,
    broadcast_batch,
    flatten_batch,
    over_batch,
    take_series,
    unflatten_batch,
)
from jaxslra.backend.compilation import Program
from jaxslra.backend.control import cond, scan, while_loop
from jaxslra.backend.host import to_device
from jaxslra.backend.precision import require_float64
from jaxslra.backend.rules import with_rule
from jaxslra.backend.settings import default_settings

_State = TypeVar("_State")

# NumPy works on about this many entries at once. They then stay in a core's cache.
CACHED_ENTRIES = 2**17
# A shorter block of samples would spend its time on the small matrices that start it.
SHORTEST_BLOCK = 4096


@default_settings
def evaluate(
    formula: Callable[..., Any],
    arguments: tuple[Any, ...],
    batch_ndim: int = 0,
    entries: int = 1,
    **static: Any,
) -> Any:
    """`formula(*arguments, **static)` for each series, as JAX arrays.

    The first leaf of `arguments` has the `batch_ndim` axes of the batch, and so has every other
    leaf that is not `Shared`. The formula takes about `entries` numbers of memory for a series.
    """
    require_float64()
    leaves = jax.tree.leaves(arguments)
    if _on_host(leaves):
        result = evaluate_on_host(formula, arguments, batch_ndim, entries, **static)
        return to_device(result, leaves)
    return _evaluate_compiled(formula, arguments, batch_ndim, tuple(static.items()))


@default_settings
def evaluate_on_host(
    formula: Callable[..., Any],
    arguments: tuple[Any, ...],
    batch_ndim: int = 0,
    entries: int = 1,
    **static: Any,
) -> Any:
    """Like `evaluate`, but always in NumPy, and with NumPy arrays as the result."""
    cores = core_ndim(arguments, batch_ndim)
    arguments = jax.tree.map(np.asarray, unmarked(arguments))
    batch = jax.tree.leaves(arguments)[0].shape[:batch_ndim]
    flat = broadcast_batch(flatten_batch(arguments, cores, batch))
    width = max(CACHED_ENTRIES // max(entries, 1), 1)
    chunks = (
        take_series(flat, slice(k, k + width)) for k in range(0, math.prod(batch) or 1, width)
    )
    # As in JAX, an overflow gives an infinity and no warning.
    with np.errstate(all="ignore"):
        results = [formula(*chunk, **static) for chunk in chunks]
    whole = (
        results[0] if len(results) == 1 else jax.tree.map(lambda *v: np.concatenate(v), *results)
    )
    return unflatten_batch(whole, batch)


@default_settings
def take_from_batch(tree: Any, batch: tuple[int, ...], index: tuple[Any, ...]) -> Any:
    """Index the batch axes of each leaf of `tree`, which may be marked as `Shared`."""
    require_float64()
    tree, cores = unmarked(tree), core_ndim(tree, len(batch))
    leaves = jax.tree.leaves((tree, index))
    # JAX cannot index an explicitly sharded axis without being told where to put the result.
    xp = np if _on_host(leaves, gather=True) else jnp

    def take(leaf: Array, core: int) -> Array:
        if np.ndim(leaf) == core:
            return leaf
        shape = leaf.shape[leaf.ndim - core :]
        whole = xp.broadcast_to(xp.asarray(leaf), batch + shape)
        part = whole[(*index, *[slice(None)] * core)]
        # A view would keep the whole batch alive.
        return np.array(part) if xp is np else part

    parts = jax.tree.map(take, tree, cores)
    return to_device(parts, leaves) if xp is np else parts


def _on_host(leaves: list[Any], gather: bool = False) -> bool:
    """Whether all leaves are known and each on one device, or with `gather` on any."""

    def local(leaf: jax.Array) -> bool:
        if isinstance(leaf, jax.core.Tracer) or not leaf.is_fully_addressable:
            return False
        return gather or len(leaf.devices()) == 1

    return all(local(leaf) for leaf in leaves if isinstance(leaf, jax.Array))


@default_settings
def call_compiled(function: Callable[..., Any], leading: int, *arguments: Any) -> Any:
    """Map a function that exists only in JAX over the `leading` axes of all its arguments."""
    leaves = jax.tree.leaves(arguments)
    if any(isinstance(leaf, jax.Array) for leaf in leaves):
        return _evaluate_compiled(function, arguments, leading, ())
    require_float64()
    with jax.core.eval_context():
        return jax.device_get(_evaluate_compiled(function, arguments, leading, ()))


@functools.partial(Program, static=(0, 2, 3))
def _evaluate_compiled(
    formula: Callable[..., Any],
    arguments: tuple[Any, ...],
    batch_ndim: int,
    static: tuple[tuple[str, Any], ...],
) -> Any:
    def one_series(arguments: tuple[Any, ...]) -> Any:
        with _numpy_promotion():
            return jax.tree.map(constant_where_huge, formula(*arguments, **dict(static)))

    batch = jax.tree.leaves(arguments)[0].shape[:batch_ndim]
    marked = jax.tree.map(Shared, unmarked(arguments), core_ndim(arguments, batch_ndim))
    return over_batch(one_series, batch, marked)


@contextlib.contextmanager
def _numpy_promotion() -> Iterator[None]:
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def possibly(flags: Array) -> bool:
    """False only if it is known now that no flag is set, so that work for them can be skipped."""
    return isinstance(flags, jax.Array) or bool(flags.any())


def blocks(samples: int, like: Array) -> list[slice]:
    """Divide the samples of a computation that takes `like.size` entries for each of them."""
    if isinstance(like, jax.Array):
        return [slice(0, samples)]
    width = max(CACHED_ENTRIES // max(like.size, 1), SHORTEST_BLOCK)
    return [slice(start, start + width) for start in range(0, max(samples, 1), width)]


def constant(tree: _State) -> _State:
    """The same values, with no derivative."""
    return jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.Array) else leaf, tree
    )


def constant_where(flags: Array, tree: _State) -> _State:
    """The same values, with no derivative where `flags` are set, even if NaN is pulled back."""

    def cut(leaf: Array) -> Array:
        is_smooth = isinstance(leaf, jax.core.Tracer) and jnp.issubdtype(leaf.dtype, jnp.inexact)
        return jnp.where(flags, constant(leaf), leaf) if is_smooth else leaf

    return jax.tree.map(cut, tree)


def constant_where_huge(values: Array) -> Array:
    """The same values, with no derivative in any whose square would overflow.

    A loss that masks such a value would otherwise still get 0·∞ for its gradient.
    """
    if not (isinstance(values, jax.core.Tracer) and jnp.issubdtype(values.dtype, jnp.inexact)):
        return values
    largest = jnp.finfo(jnp.promote_types(values.dtype, np.float32)).max
    limit = min(float(largest) ** 0.5, float(jnp.finfo(values.dtype).max))
    return constant_where(~(abs(constant(values)) <= limit), values)


def blank_where(flags: Array, tree: _State) -> _State:
    """NaN, with no derivative, in each float of the series whose flag is set."""
    if not possibly(flags):
        return tree

    def blank(leaf: Array) -> Array:
        if not jnp.issubdtype(leaf.dtype, jnp.inexact):
            return leaf
        spread = flags.reshape(flags.shape + (1,) * (leaf.ndim - flags.ndim))
        return namespace(flags).where(spread, leaf.dtype.type(np.nan), leaf)

    return jax.tree.map(blank, tree)


def with_derivative(value: Array, source: Callable[[], Array]) -> Array:
    """`value`, with the derivatives of `source()`. Only differentiation computes the latter."""
    return _with_derivative(value, source()) if isinstance(value, jax.Array) else value


def _with_derivative_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    return _with_derivative(*primals), tangents[1]


@with_rule(_with_derivative_jvp)
def _with_derivative(value: jax.Array, source: jax.Array) -> jax.Array:
    return value


def known_determinant(value: Array, matrix: Callable[[], Array]) -> Array:
    """`value`, which is the determinant of `matrix()`, with the derivatives of that."""
    return _determinant(value, matrix()) if isinstance(value, jax.Array) else value


@default_settings
def _determinant_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    value = _determinant(*primals)
    return value, value * jnp.sum(lower_inverse(primals[1]).mT * tangents[1], axis=(-2, -1))


@with_rule(_determinant_jvp)
def _determinant(value: jax.Array, matrix: jax.Array) -> jax.Array:
    return value


def repeat(
    step: Callable[[_State], _State],
    state: _State,
    limit: int,
    unfinished: Callable[[_State], Array] | None = None,
) -> _State:
    """Apply `step` `limit` times, or until no series is `unfinished`. It differentiates."""
    if not isinstance(jax.tree.leaves(state)[0], jax.Array):
        for _ in range(limit):
            if unfinished is not None and not unfinished(state).any():
                break
            state = step(state)
        return state

    def advance(state: _State, _: Array) -> tuple[_State, None]:
        if unfinished is None:
            return step(state), None
        needed = any_in_batch(unfinished(state))
        return cond(needed, lambda: step(state), lambda: state, like=state), None

    return scan(advance, state, np.zeros((limit, 0)))[0]


def substitute(step: Callable[..., Array], *arguments: Array) -> Array:
    """The solution of the triangular system X = step(X, *arguments), shaped like arguments[0].

    Each diagonal of the new X may depend only on diagonals to one fixed side of it. Each sweep
    then settles one more, and the iteration ends exactly. It differentiates to any order, also
    along arguments that are not triangular.
    """
    if isinstance(arguments[0], jax.Array):
        return _substitute(step, arguments)
    return _sweep(lambda x: step(x, *arguments), np.zeros_like(arguments[0]))


def _sweep(step: Callable[[Array], Array], x: Array, like: Any = ()) -> Array:
    diagonals = 2 * x.shape[-1]
    if not isinstance(x, jax.Array):
        for _ in range(diagonals):
            x, previous = step(x), x
            if (x == previous).all():
                break
        return x

    def advance(state: tuple[Array, Array]) -> tuple[Array, Array]:
        x, left = state
        following = step(x)
        # A batch sweeps in step. `vmap` over an explicit mesh axis cannot stop each series alone.
        return following, jnp.where(any_in_batch(following != x), left - 1, 0)

    return while_loop(lambda state: state[1] > 0, advance, (x, jnp.int32(diagonals)), like)[0]


@default_settings
def _substitute_jvp(step: Callable[..., Array], primals: Any, tangents: Any) -> tuple[Array, Array]:
    x = _substitute(step, *primals)
    with _numpy_promotion():
        _, push = jax.jvp(lambda arguments: step(x, *arguments), primals, tangents)
        _, linear = jax.linearize(lambda x: step(x, *primals[0]), x)
    transposed = jax.linear_transpose(linear, x)
    return x, jax.lax.custom_linear_solve(
        lambda change: change - linear(change),
        push,
        solve=lambda _, right: _sweep(lambda change: right + linear(change), right),
        transpose_solve=lambda _, right: _sweep(lambda pull: right + transposed(pull)[0], right),
    )


@with_rule(_substitute_jvp, static=(0,))
def _substitute(step: Callable[..., Array], arguments: tuple[Array, ...]) -> Array:
    with _numpy_promotion():
        return _sweep(lambda x: step(x, *arguments), jnp.zeros_like(arguments[0]), arguments)


def sort_order(*keys: Array) -> Array:
    """The indices that sort the last axis by the first key, then by the second, and so on."""
    if not isinstance(keys[0], jax.Array):
        return np.lexsort(keys[::-1], axis=-1)
    # `jnp.lexsort` sorts a constant along, which fails under `vmap` over an explicit mesh axis.
    index = 0 * keys[0].astype(int) + np.arange(keys[0].shape[-1])
    return jax.lax.sort((*keys, index), num_keys=len(keys))[-1]


def upper_inverse(matrix: Array) -> Array:
    """The inverse of (block) upper-triangular matrices, in which elimination swaps no blocks."""
    if isinstance(matrix, jax.Array):
        return _over_matrices(linalg.inverse, matrix)
    return np.linalg.inv(matrix)


def lower_inverse(matrix: Array) -> Array:
    """The inverse of (block) lower-triangular matrices."""
    return upper_inverse(matrix.mT).mT


def triangular_factor(rows: Array) -> Array:
    """Upper-triangular R with RᴴR = rowsᴴ·rows. A derivative needs independent columns."""
    if isinstance(rows, jax.Array):
        return _over_matrices(linalg.qr, rows)[1]
    return np.linalg.qr(rows, mode="r")


def fewer_rows(rows: Array) -> Array:
    """Rows with the same rowsᴴ·rows: in NumPy, no more of them than there are columns."""
    return rows if isinstance(rows, jax.Array) else triangular_factor(rows)


def _over_matrices(function: Callable[[jax.Array], Any], matrices: jax.Array) -> Any:
    leading = matrices.shape[:-2]
    flat = matrices.reshape(-1, *matrices.shape[-2:])
    results = function(flat[0]) if len(flat) == 1 else jax.vmap(function)(flat)
    return jax.tree.map(lambda result: result.reshape(leading + result.shape[-2:]), results)


def summed_into(values: Array, places: Array, size: int) -> Array:
    """For each row (last axis), the sum of the values at each of `size` places."""
    index = (*np.indices(values.shape, sparse=True)[:-1], places)
    if isinstance(values, jax.Array):
        return jnp.zeros_like(values, shape=(*values.shape[:-1], size)).at[index].add(values)
    sums = np.zeros((*values.shape[:-1], size), values.dtype)
    np.add.at(sums, index, values)
    return sums
