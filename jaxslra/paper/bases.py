"""`hankel`, `basis` and `tangent_basis`: the matrices that describe a low-rank series."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike

from jaxslra.backend.arrays import widen
from jaxslra.backend.axes import Shared
from jaxslra.backend.batching import over_batch
from jaxslra.backend.compilation import Program
from jaxslra.backend.devices import entry_point
from jaxslra.backend.linalg import pseudorandom, qr
from jaxslra.inputs.arrays import as_integer, as_series
from jaxslra.inputs.glrr import as_glrr, require_result
from jaxslra.inputs.limits import MAX_HANKEL_ENTRIES
from jaxslra.model.glrr import windows
from jaxslra.paper.circulant import circulant

_BREAKDOWN = (
    "The basis broke down: the roots of `glrr` cluster too tightly near the unit circle for this "
    "length. Keep the default compensated arithmetic, or use a smaller `n`."
)


@entry_point
def hankel(x: ArrayLike, rows: int) -> jax.Array:
    """The trajectory matrix of a series: `T[i, j] = x[i + j]`.

    Args:
        x: Shape `(..., n)`.
        rows: The window length, from 1 to n.

    Returns:
        Shape `(..., rows, n - rows + 1)`.

    Examples:
        >>> jaxslra.hankel([1, 2, 3, 4], 2).tolist()
        [[1.0, 2.0, 3.0], [2.0, 3.0, 4.0]]
    """
    x, rows = as_series(x), as_integer(rows, "rows", minimum=1)
    if rows > x.shape[-1]:
        raise ValueError(f"`rows` must be at most the {x.shape[-1]} samples of `x`, not {rows}.")
    if rows * (x.shape[-1] - rows + 1) > MAX_HANKEL_ENTRIES:
        raise ValueError(
            f"The matrix would have over {MAX_HANKEL_ENTRIES:,} entries. Lower `rows`."
        )
    return _windows(x, rows)


@entry_point
def basis(glrr: ArrayLike, n: int, compensated: bool = True) -> jax.Array:
    """An orthonormal basis of Z(a), by FFT in O(r·n·log n) (Algorithms 1 and 2).

    `Z(a) = {s : Σ_j a[j]·s[i+j] = 0}`. The basis is real, and a smooth function of `glrr`.

    Args:
        glrr: Real, shape `(..., r + 1)`. Entries at either end may be zero.
        n: The length of the series, above r.
        compensated: Evaluate polynomials in twice the precision (Algorithm 2).

    Returns:
        Shape `(..., n, r)`, in float64. Under `jit` or `vmap` a breakdown gives NaN.

    Raises:
        numpy.linalg.LinAlgError: If rounding leaves no correct digit.

    Examples:
        >>> Z = jaxslra.basis([1, -2, 1], 100)  # the straight lines
        >>> bool(abs(np.diff(Z, 2, axis=0)).max() < 1e-13)
        True
    """
    n = as_integer(n, "n", minimum=2)
    return require_result(_bases(as_glrr(glrr, n), n, bool(compensated), False), _BREAKDOWN)


@entry_point
def tangent_basis(glrr: ArrayLike, n: int) -> jax.Array:
    """An orthonormal basis of Z(a²), the tangent space to the rank-r series (Theorem 2.3).

    `a²` is `a` convolved with itself. It is never formed, as rounding it would split its double
    roots: `Z(a²) = {f : Qᵀ(a)f ∈ Z(a)}`.

    Args:
        glrr: Real, shape `(..., r + 1)`.
        n: The length of the series, above 2r.

    Returns:
        Shape `(..., n, 2r)`, in float64. A breakdown is reported as by `basis`.

    Examples:
        >>> Z = jaxslra.tangent_basis([1, -2, 1], 100)  # the cubics
        >>> bool(abs(np.diff(Z, 4, axis=0)).max() < 1e-12)
        True
    """
    n = as_integer(n, "n", minimum=2)
    glrr = as_glrr(glrr, n)
    if n <= 2 * (glrr.shape[-1] - 1):
        raise ValueError(f"`n` must be above twice the rank, {2 * glrr.shape[-1] - 2}, not {n}.")
    return require_result(_bases(glrr, n, True, True), _BREAKDOWN)


_windows = Program(windows, static=(1,), quick=False)


@functools.partial(Program, static=(1, 2, 3), quick=False)
def _bases(glrr: jax.Array, n: int, compensated: bool, tangent: bool) -> jax.Array:
    def one(glrr: jax.Array) -> jax.Array:
        fourier = circulant(widen(glrr), n, compensated)
        rows, sound = fourier.basis, fourier.sound
        if tangent:
            # Not the same rows cut short: those would lose a mode that lives at the far end.
            shorter = circulant(widen(glrr), n - len(rows), compensated)
            rows, sound = (
                jnp.concatenate([rows, fourier.solve(shorter.basis)]),
                sound & shorter.sound,
            )
        return jnp.where(sound, _canonical(qr(rows.T)[0]), jnp.nan)

    return over_batch(one, glrr.shape[:-1], Shared(glrr, 1))


def _canonical(columns: jax.Array) -> jax.Array:
    """Turn an orthonormal basis so that it depends on its span alone."""
    rotation, triangular = qr(columns.T @ pseudorandom(*columns.shape))
    return columns @ (rotation * jnp.where(jnp.diag(triangular) < 0, -1, 1)[None])
