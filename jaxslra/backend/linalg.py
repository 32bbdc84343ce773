"""Small dense factorisations that are safe under `vmap` and differentiable to any order.

Code that a user's `vmap` can reach calls these in place of LAPACK's QR, LU and triangular
solves, which can deadlock in batches (see `sequential_vmap`). Each takes one matrix.
"""

from collections.abc import Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.arrays import PyTree
from jaxslra.backend.batching import sequential_vmap
from jaxslra.backend.control import SMALL, Tree, varying_like
from jaxslra.backend.rules import with_rule
from jaxslra.backend.settings import default_settings

# A matrix product of up to this many multiplications is quicker as a sum than as a library call.
FUSED = 2000
# Beyond this many entries a QR wakes the threads of OpenBLAS, which then spin and slow XLA's.
THREADED = 8192


def adjoint(matrix: jax.Array) -> jax.Array:
    """The conjugate transpose of the last two axes."""
    return matrix.mT.conj()


def stored_adjoint(matrix: jax.Array) -> jax.Array:
    """The adjoint, written out. A product whose left factor is only transposed is much slower."""
    return jax.lax.optimization_barrier(adjoint(matrix))


def abs2(values: jax.Array) -> jax.Array:
    """|values|², with a derivative at zero."""
    return (values * values.conj()).real


def unit_phasor(angles: jax.Array) -> jax.Array:
    """exp(i·angles), without the cost of a complex exponential."""
    # XLA computes a sine anew for each entry of a broadcast that uses it, but stores a quotient.
    return 1 / jax.lax.complex(jnp.cos(angles), -jnp.sin(angles))


def product(*matrices: jax.Array) -> jax.Array:
    """The product of two or more matrices, which may be tiny."""
    left, right = matrices[0], product(*matrices[1:]) if len(matrices) > 2 else matrices[1]
    if left.size * right.shape[1] > FUSED:
        return left @ right
    spread, shape = jax.lax.broadcast_in_dim, (*left.shape, right.shape[1])
    return jnp.sum(spread(left, shape, (0, 1)) * spread(right, shape, (1, 2)), axis=1)


def rows_against_few(many: jax.Array, few: jax.Array) -> jax.Array:
    """`many @ few.mT`, for stacks of matrices of which the first may be large."""
    # XLA repacks the right factor at each call, and is slow on a remainder of under eight columns.
    count = few.shape[-2]
    filler = -count % 8 if many.shape[-2] * many.shape[-1] > SMALL else 0
    few = jnp.pad(few, [(0, 0)] * (few.ndim - 2) + [(0, filler), (0, 0)])
    return jnp.einsum("...ji,...ki->...jk", many, few)[..., :count]


def largest(values: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    """The `count` largest values along the last axis, and their indices."""
    # XLA would merge a later slice into the selection, and then sort everything.
    # In their own order, the pair would abort the compiler of a sharded program.
    return jax.lax.optimization_barrier(tuple(jax.lax.top_k(values, count))[::-1])[::-1]


def largest_indices(values: jax.Array, count: int) -> jax.Array:
    """The indices of the `count` largest values of a vector, repeated if there are fewer."""
    return jnp.resize(largest(values, min(count, len(values)))[1], (count,))


def first_and_last(mask: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The first and the last index at which the last axis is true anywhere; its ends if nowhere."""
    n = mask.shape[-1]
    seen, index = (
        mask.astype(np.int32),
        jax.lax.broadcasted_iota(np.int32, mask.shape, mask.ndim - 1),
    )
    from_first, last = (
        v.max().astype(int) for v in in_one_pass(maxima=[seen * (n - index), seen * index])
    )
    return (n - from_first) % n, jnp.where(from_first > 0, last, n - 1)


def in_one_pass(
    sums: Sequence[jax.Array] = (), maxima: Sequence[jax.Array] = ()
) -> tuple[jax.Array, ...]:
    """The sums of some real arrays along their last axis, and then the maxima of others, or 0.

    Taken one by one, XLA would write each array out first, and fresh memory is slow. It has no
    derivative.
    """
    terms = jax.lax.stop_gradient((*sums, *maxima))
    operations = [jax.lax.add] * len(sums) + [jax.lax.max] * len(maxima)

    def combine(left: tuple[jax.Array, ...], right: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        return tuple(f(a, b) for f, a, b in zip(operations, left, right, strict=True))

    zeros = varying_like(tuple(np.zeros((), term.dtype) for term in terms), terms)
    return jax.lax.reduce(terms, zeros, combine, [terms[0].ndim - 1])


def autocovariances(v: jax.Array, lags: int) -> list[jax.Array]:
    """Σ_n conj(v[n])·v[n + k] along the last axis for each k below `lags`, with no derivative."""
    # Slices that stay inside the array take half the time of shifts, so its end is summed apart.
    n = max(v.shape[-1] - lags + 1, 0)
    end = jax.lax.stop_gradient(v[..., n:])
    products = [v[..., :n].conj() * v[..., k : k + n] for k in range(lags)]
    parts = [p.real for p in products] + [p.imag for p in products if jnp.iscomplexobj(p)]
    sums = in_one_pass(sums=parts)
    if jnp.iscomplexobj(v):
        sums = tuple(map(jax.lax.complex, sums[:lags], sums[lags:]))
    return [
        total + jnp.sum(end[..., : max(end.shape[-1] - k, 0)].conj() * end[..., k:], axis=-1)
        for k, total in enumerate(sums)
    ]


@default_settings
def _inverse_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> PyTree:
    result = inverse(*primals)
    return result, -result @ tangents[0] @ result


@with_rule(_inverse_jvp)
def inverse(matrix: jax.Array) -> jax.Array:
    """The inverse of a square matrix."""
    return sequential_vmap(jnp.linalg.inv)(matrix)


@default_settings
def _qr_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> PyTree:
    q, r = qr(*primals)
    moved = tangents[0] @ inverse(r)
    inside = adjoint(q) @ moved
    # QᴴdQ is skew-Hermitian, and dR R⁻¹ is upper triangular with a real diagonal.
    lower = jnp.tril(inside, -1)
    skew = lower - adjoint(lower) + jnp.diag(jnp.diag(inside - adjoint(inside))) / 2
    return (q, r), (moved + q @ (skew - inside), (inside - skew) @ r)


@with_rule(_qr_jvp)
def qr(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The thin QR factorisation of a tall matrix."""
    q, r = sequential_vmap(jnp.linalg.qr)(matrix)
    return q, r


def orthonormal(columns: jax.Array) -> jax.Array:
    """The Q of a thin QR factorisation. Only for code that runs `sequential_vmap`."""
    rows, k = columns.shape
    height = 1 << max(THREADED // k, 1).bit_length() - 1
    if columns.size <= THREADED or height < 4 * k or rows % height:
        # LAPACK stores Q by columns. A product turns it once, and not in each branch that reads it.
        return jnp.linalg.qr(columns)[0] @ jnp.eye(min(rows, k), dtype=columns.dtype)
    slabs, triangles = jax.lax.map(jnp.linalg.qr, columns.reshape(-1, height, k))
    mixing = jnp.linalg.qr(triangles.reshape(-1, k))[0]
    return (slabs @ mixing.reshape(-1, k, k)).reshape(rows, k)


def invert_triangle(upper: jax.Array) -> jax.Array:
    """The inverse of an upper-triangular matrix. Only for code that runs `sequential_vmap`."""
    identity = jnp.eye(len(upper), dtype=upper.dtype)
    return jax.lax.linalg.triangular_solve(upper, identity, left_side=True)


def block_eigenvalues(matrix: jax.Array, labels: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Eigenvalues of the diagonal blocks that runs of equal `labels` mark, and their labels."""
    values, vectors = jnp.linalg.eig(jnp.where(labels[:, None] == labels[None], matrix, 0))
    return values, labels[jnp.argmax(abs2(vectors), axis=0)]


def pseudorandom(rows: int, columns: int, stride: int | None = None) -> jax.Array:
    """A fixed matrix in [-1/2, 1/2) with no structure, where a random one would serve.

    Matrices with one `stride`, of at least `columns`, agree where they overlap.
    """
    xp: ModuleType = np if rows * columns <= SMALL else jnp
    row, column = xp.indices((rows, columns), np.uint32)
    index = row * np.uint32(stride or columns) + column + np.uint32(1)
    for multiplier in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        index = (index ^ (index >> 15)) * np.uint32(multiplier)
    return jnp.asarray(index.astype(float) / 2.0**32 - 0.5)


def stored(values: Tree) -> Tree:
    """The same real values, computed once.

    XLA computes a cheap expression anew for each entry that uses it, even across an optimization
    barrier, but it stores a quotient. The clamp hides that the divisor is 1.
    """

    def store(leaf: jax.Array) -> jax.Array:
        one = leaf.dtype.type(1)
        return jax.lax.div(leaf, jax.lax.clamp(one, jax.lax.stop_gradient(leaf), one))

    return jax.tree.map(store, values)
