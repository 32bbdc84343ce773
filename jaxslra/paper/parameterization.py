"""The local parameterization S_τ of the series of rank r, and its inverse."""

from __future__ import annotations

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxslra.backend import banded
from jaxslra.backend.arrays import PyTree, widen
from jaxslra.backend.axes import Shared
from jaxslra.backend.batching import over_batch
from jaxslra.backend.compilation import Program
from jaxslra.backend.devices import entry_point
from jaxslra.backend.linalg import inverse, qr
from jaxslra.backend.precision import EPS
from jaxslra.backend.settings import default_settings
from jaxslra.inputs.arrays import as_array, as_choice, as_integer, as_series
from jaxslra.inputs.glrr import as_coefs, as_pivot, common_batch, require_result
from jaxslra.inputs.limits import check_size
from jaxslra.model.glrr import apply_relation, insert_pivot, windows
from jaxslra.paper.circulant import circulant

Solver = Callable[[jax.Array, jax.Array], jax.Array]


@entry_point
def parameterize(
    boundary: ArrayLike, coefs: ArrayLike, tau: int, n: int, *, derivative: str = "analytic"
) -> jax.Array:
    """S_τ: the series with given boundary values and recurrence (Theorem 2.1).

    The GLRR is `coefs` with -1 inserted at `tau`. `boundary` holds the first `tau` and the last
    `r - tau` samples.

    Args:
        boundary: Real, shape `(..., r)`.
        coefs: Real, shape `(..., r)`.
        tau: From 0 to r. At r the recurrence runs forward from r initial values.
        n: The length of the series, above r.
        derivative: `"analytic"` uses Lemmas 2.1 and 2.2, `Qᵀ(a)ds = -Qᵀ(da)s`. `"autodiff"`
            differentiates the algorithm.

    Returns:
        Shape `(..., n)`, in the type of `boundary`. Under `jit` or `vmap` a singular chart
        gives NaN.

    Raises:
        numpy.linalg.LinAlgError: If the boundary values do not determine the series, which
            can happen for `0 < tau < r`.

    Examples:
        >>> jaxslra.parameterize([1, 1], [1, 1], tau=2, n=7).tolist()
        [1.0, 1.0, 2.0, 3.0, 5.0, 8.0, 13.0]
    """
    n, boundary = as_integer(n, "n", minimum=2), as_array(boundary, "boundary", real=True)
    coefs, tau = as_coefs(coefs, tau, n)
    if boundary.shape[-1:] != coefs.shape[-1:]:
        raise ValueError(
            f"`boundary` {boundary.shape} and `coefs` {coefs.shape} must each have one entry for "
            "each unit of rank along the last axis."
        )
    derivative = as_choice(derivative, "derivative", ("analytic", "autodiff"))
    function = _series if derivative == "analytic" else _series_directly
    batch = common_batch(boundary=boundary, coefs=coefs)
    return require_result(
        _parameterize_batch(function, boundary, coefs, tau, n, batch),
        f"The chart is singular: with tau={tau} and n={n}, `boundary` does not determine a finite "
        "series. Check that it is finite, or choose another `tau`.",
    )


@entry_point
def coordinates(s: ArrayLike, rank: int, tau: int) -> tuple[jax.Array, jax.Array]:
    """The inverse of `parameterize` (Proposition 2.1).

    `coefs` solves `Σ_(j≠τ) a[j]·s[i+j] = s[i+τ]` by least squares, exactly if `s` has this rank.

    Args:
        s: Real, shape `(..., n)`, with no gaps.
        rank: The rank of `s`, below n/2.
        tau: From 0 to `rank`.

    Returns:
        `(boundary, coefs)`, each of shape `(..., rank)`. Under `jit` or `vmap`, `coefs` is NaN
        for a series outside the chart.

    Raises:
        numpy.linalg.LinAlgError: If `s` has a lower rank, or its GLRR is zero at `tau`.

    Examples:
        >>> boundary, coefs = jaxslra.coordinates([1, 1, 2, 3, 5, 8, 13], rank=2, tau=2)
        >>> boundary.tolist(), coefs.round(9).tolist()
        ([1.0, 1.0], [1.0, 1.0])
    """
    s, rank = as_series(s, "s", real=True), as_integer(rank, "rank", minimum=1)
    tau, n = as_pivot(tau, rank), s.shape[-1]
    if 2 * rank >= n:
        raise ValueError(f"`rank` must be below half the {n} samples of `s`, not {rank}.")
    check_size(n, rank, written_out=True)
    boundary, coefs = _coordinates_batch(s, rank, tau)
    return boundary, require_result(
        coefs,
        f"`s` is outside the chart: it has a gap or a rank below {rank}, or its GLRR is zero at "
        f"tau={tau}. Lower `rank`, or choose another `tau`.",
    )


def boundary_indices(n: int, rank: int, tau: int) -> np.ndarray:
    """I(τ): the first τ samples and the last r - τ."""
    return np.r_[:tau, n - rank + tau : n]


@functools.partial(Program, static=(0, 3, 4, 5), quick=False)
def _parameterize_batch(
    function: Callable[..., jax.Array],
    boundary: jax.Array,
    coefs: jax.Array,
    tau: int,
    n: int,
    batch: tuple[int, ...],
) -> jax.Array:
    one = functools.partial(function, tau, n)
    return over_batch(one, batch, Shared(widen(boundary), 1), Shared(widen(coefs), 1)).astype(
        boundary.dtype
    )


def _series_directly(tau: int, n: int, boundary: jax.Array, coefs: jax.Array) -> jax.Array:
    return _boundary_solver(coefs, tau, n)(boundary, jnp.zeros(n - len(coefs)))


_series = jax.custom_jvp(_series_directly, nondiff_argnums=(0, 1))


@_series.defjvp
@default_settings
def _series_jvp(tau: int, n: int, primals: PyTree, tangents: PyTree) -> tuple[jax.Array, jax.Array]:
    (boundary, coefs), (dboundary, dcoefs) = primals, tangents
    solve = _boundary_solver(coefs, tau, n)
    s = solve(boundary, jnp.zeros(n - len(coefs)))
    return s, solve(dboundary, -apply_relation(insert_pivot(dcoefs, tau, 0.0), s))


def _boundary_solver(coefs: jax.Array, tau: int, n: int) -> Solver:
    """The linear map from (boundary, v) to the f with those boundary values and Qᵀ(a)f = v."""
    r, glrr = len(coefs), insert_pivot(coefs, tau)
    if tau == 0:
        mirrored = _boundary_solver(coefs[::-1], r, n)
        return lambda boundary, v: mirrored(boundary[::-1], v[::-1])[::-1]
    if tau == r:
        # The recurrence itself follows any growth, which an orthonormal basis would round away.
        lag, column = jnp.indices((r + 1, n), sparse=True)
        lower = jnp.where(column + lag < r, lag == 0, glrr[::-1, None])
        return lambda boundary, v: banded.solve(lower, jnp.concatenate([boundary, v]))

    fourier, ends = circulant(glrr, n, compensated=True), boundary_indices(n, r, tau)
    rows = fourier.basis
    from_ends = inverse(rows[:, ends])
    # The chart is singular if rounding, of the GLRR or of the basis, could make it so.
    drift = fourier.solve(EPS * jnp.abs(glrr).sum() * rows[:, :-r])
    drift = (drift - drift @ rows.T @ rows)[:, ends] @ from_ends
    doubt = jnp.linalg.norm(drift) + 16 * EPS * n**0.5 * jnp.linalg.norm(from_ends)
    mark = jnp.where(fourier.sound & (doubt < 0.1), 1, jnp.nan)

    def solve(boundary: jax.Array, v: jax.Array) -> jax.Array:
        particular = fourier.solve(v)
        return mark * (particular + (boundary - particular[ends]) @ from_ends @ rows)

    return solve


@functools.partial(Program, static=(1, 2), quick=False)
def _coordinates_batch(s: jax.Array, rank: int, tau: int) -> tuple[jax.Array, jax.Array]:
    def one(s: jax.Array) -> jax.Array:
        lagged = windows(s / jax.lax.stop_gradient(jnp.abs(s).max()), rank + 1)
        q, triangular = qr(jnp.delete(lagged, tau, axis=0).T)
        solver = inverse(triangular)
        regular = 16 * EPS * jnp.linalg.norm(solver) * jnp.linalg.norm(lagged) < 1
        return jnp.where(regular, solver @ (lagged[tau] @ q), jnp.nan)

    boundary = s[..., boundary_indices(s.shape[-1], rank, tau)]
    return boundary, over_batch(one, s.shape[:-1], Shared(widen(s), 1))
