"""`project` and `vpgn_jacobian`: the weighted projection on Z(a) and its derivative."""

from __future__ import annotations

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike

from jaxslra.backend.arrays import PyTree, detached, widen
from jaxslra.backend.axes import Shared
from jaxslra.backend.batching import over_batch
from jaxslra.backend.compilation import Program
from jaxslra.backend.devices import entry_point
from jaxslra.backend.settings import default_settings
from jaxslra.inputs.arrays import as_choice, as_series
from jaxslra.inputs.glrr import as_coefs, as_glrr, check_gamma, common_batch, require_result
from jaxslra.inputs.weights import as_weights
from jaxslra.model.glrr import apply_relation, insert_pivot, spread_relation
from jaxslra.model.weights import Weights
from jaxslra.paper.projectors import (
    PROJECTIONS,
    GammaProjector,
    Projector,
    jacobian_parts,
    projector,
)

# "vp" reports a breakdown once its error is estimated above this share of the series.
BREAKDOWN_ERROR = 1e-3


@entry_point
def project(
    x: ArrayLike,
    glrr: ArrayLike,
    weights: ArrayLike | Weights | None = None,
    method: str = "s-vp-h",
    derivative: str = "analytic",
) -> jax.Array:
    """The series nearest to `x` that obeys a given recurrence (Algorithms 3 to 6).

    `Πx = argmin (x - s)ᵀW(x - s)` over all `s` with `Σ_j glrr[j]·s[n+j] = 0`.

    Args:
        x: Real, shape `(..., n)`. NaN is a missing sample.
        glrr: Real, shape `(..., r + 1)`, with `r < n`.
        weights: As for `fit`.
        method: `"s-vp-h"` uses the FFT basis with compensated Horner evaluation, and `"s-vp"`
            uses it without. `"vp"` factorises `Γ = QᵀW⁻¹Q`: it takes no gaps or zero weights,
            and at most 2000 samples with `banded_weights` or `ar_weights`.
        derivative: `"analytic"` uses Lemma 3.3. `"autodiff"` differentiates the algorithm.

    Returns:
        Shape `(..., n)`, gaps filled, in the type of `x`. Under `jit` or `vmap`, a series whose
        projection breaks down or whose input is invalid is all NaN.

    Raises:
        numpy.linalg.LinAlgError: If the projection breaks down.

    Examples:
        >>> print(jaxslra.project([0.0, 2.0, 1.0, 3.0], [1, -2, 1]))  # the nearest line
        [0.3 1.1 1.9 2.7]
    """
    derivative = as_choice(derivative, "derivative", ("analytic", "autodiff"))
    series = as_series(x, real=True)
    function = _project if derivative == "analytic" else _project_directly
    return _run(function, series, as_glrr(glrr, series.shape[-1]), weights, method)


@entry_point
def vpgn_jacobian(
    x: ArrayLike,
    coefs: ArrayLike,
    tau: int,
    weights: ArrayLike | Weights | None = None,
    method: str = "s-vp-h",
) -> jax.Array:
    """The Jacobian of `project(x, a)` in the free coefficients of `a` (Lemma 3.3).

    With `a` equal to `coefs` with -1 inserted at `tau`, the column for entry j of `a` is
    `-W⁻¹QΓ⁻¹Qᵀ(e_j)Πx - ΠW⁻¹Q(e_j)Γ⁻¹Qᵀx`. The FFT methods never form Γ.

    Args:
        x: Real, shape `(..., n)`. NaN is a missing sample.
        coefs: Real, shape `(..., r)`.
        tau: Where the GLRR has its -1, from 0 to r.
        weights: As for `fit`.
        method: As for `project`.

    Returns:
        Shape `(..., n, r)`. A breakdown is reported as by `project`.

    Examples:
        >>> jaxslra.vpgn_jacobian(np.arange(10.0) ** 2, [-1.0, 2.0], tau=2).shape
        (10, 2)
    """
    series = as_series(x, real=True)
    free, tau = as_coefs(coefs, tau, series.shape[-1])
    return _run(_jacobian, series, free, weights, method, tau)


def _run(
    function: Callable[..., jax.Array],
    x: jax.Array,
    glrr: jax.Array,
    weights: ArrayLike | Weights | None,
    method: str,
    *static: int,
) -> jax.Array:
    """`function(method, *static, x, glrr, weights)` for each series. It raises on a breakdown."""
    method = as_choice(method, "method", PROJECTIONS)
    batch = common_batch(x=x, glrr=glrr)
    spec = detached(as_weights(weights, x, batch))
    if method == "vp":
        check_gamma(spec, x, method, "'s-vp' or 's-vp-h'")
    cause = (
        "Gamma is not numerically positive definite: `glrr` has roots too close together near the "
        "unit circle for this length. Use method='s-vp-h'."
        if method == "vp"
        else "Either the observed samples do not determine a series that obeys `glrr`, or its "
        "roots cluster too tightly for this length. Use method='s-vp-h', or `fit` with "
        "`fixed_poles`, which does not depend on the coefficients."
    )
    result = _run_batch(x, glrr, spec, function, (method, *static), batch)
    return require_result(result, f"The projection broke down. {cause}")


@functools.partial(Program, static=(3, 4, 5), quick=False)
def _run_batch(
    x: jax.Array,
    glrr: jax.Array,
    weights: Weights,
    function: Callable[..., jax.Array],
    static: tuple[str | int, ...],
    batch: tuple[int, ...],
) -> jax.Array:
    def one(x: jax.Array, glrr: jax.Array, weights: Weights) -> jax.Array:
        weights, valid = weights.given(~jnp.isnan(x))
        clean = widen(jnp.where(jnp.isfinite(x), x, 0))
        result = function(*static, clean, widen(glrr), weights)
        return jnp.where(valid & ~jnp.isinf(x).any(), result, jnp.nan).astype(x.dtype)

    return over_batch(one, batch, Shared(x, 1), Shared(glrr, 1), weights)


def _solve(
    method: str, x: jax.Array, glrr: jax.Array, weights: Weights
) -> tuple[Projector, jax.Array, jax.Array]:
    """The projector, Πx, and whether they can be trusted."""
    solver = projector(glrr, weights, method)
    signal = solver.project(x)
    if not isinstance(solver, GammaProjector):
        return solver, signal, solver.sound
    frozen, x, again = jax.lax.stop_gradient((solver, x, signal))
    accurate = jnp.abs(frozen.project(again) - again).max() <= BREAKDOWN_ERROR * jnp.abs(x).max()
    return solver, signal, solver.sound & accurate & frozen.gamma.resolved()


def _project_directly(method: str, x: jax.Array, glrr: jax.Array, weights: Weights) -> jax.Array:
    _, signal, sound = _solve(method, x, glrr, weights)
    return jnp.where(sound, signal, jnp.nan)


_project = jax.custom_jvp(_project_directly, nondiff_argnums=(0,))


@_project.defjvp
@default_settings
def _project_jvp(method: str, primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    (x, glrr, weights), (dx, dglrr, dweights) = primals, tangents
    solver, signal, sound = _solve(method, x, glrr, weights)
    _, force = jax.jvp(lambda weights: weights.apply(x - signal), (weights,), (dweights,))
    force -= spread_relation(dglrr, solver.multipliers(x - signal))
    change = solver.project(dx) - solver.lift(apply_relation(dglrr, signal)) + solver.respond(force)
    return jnp.where(sound, signal, jnp.nan), change


def _jacobian(method: str, tau: int, x: jax.Array, coefs: jax.Array, weights: Weights) -> jax.Array:
    solver, signal, sound = _solve(method, x, insert_pivot(coefs, tau), weights)
    parts = jacobian_parts(solver, solver, x, signal, len(coefs))
    rows = jnp.delete(parts.jac_perp + parts.jac_parallel, tau, axis=0)
    return jnp.where(sound, rows.T, jnp.nan)
