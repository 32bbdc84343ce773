"""The Jacobians of the projection and of S_τ three ways: analytic, by autodiff, by differences."""

import functools
import timeit
from collections.abc import Callable
from decimal import Decimal

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import arguments, save

import jaxslra

# A linear trend and a tone. The coefficients are exact in binary, so the double root is exact.
GLRR = np.convolve([1, -2, 1], [-1, 1.5, -1])
COEFS, TAU = GLRR[:-1], 4
args = arguments(__doc__)


def projection(x: jax.Array, coefs: jax.Array, derivative: str) -> jax.Array:
    return jaxslra.project(x, jnp.append(coefs, -1.0), derivative=derivative)


def parameterization(x: jax.Array, coefs: jax.Array, derivative: str) -> jax.Array:
    return jaxslra.parameterize(x[:TAU], coefs, TAU, len(x), derivative=derivative)


def analytic(function: Callable, x: jax.Array, coefs: jax.Array) -> jax.Array:
    return jax.jacfwd(function, 1)(x, coefs, "analytic")


def autodiff(function: Callable, x: jax.Array, coefs: jax.Array) -> jax.Array:
    return jax.jacfwd(function, 1)(x, coefs, "autodiff")


def differences(function: Callable, x: jax.Array, coefs: jax.Array) -> jax.Array:
    # A double root makes the subspace move N² times as fast as the coefficients.
    h = 2.0 ** max(round(np.log2(1e-4 / len(x) ** 2)), -48)
    steps = h * jnp.concatenate([jnp.eye(4), -jnp.eye(4)])
    values = jax.vmap(function, (None, 0, None))(x, coefs[None] + steps, "autodiff")
    ahead, behind = jnp.split(values, 2)
    return (ahead - behind).T / (2 * h)


def references(x: np.ndarray) -> dict[Callable, np.ndarray]:
    """Both Jacobians, from a basis Z and its derivative, run by the recurrence in 28 digits."""
    n, decimal = len(x), np.vectorize(Decimal)
    z, dz = decimal(np.zeros((n, 4))), decimal(np.zeros((n, 4, 4)))
    # A constant, a line, and the Chebyshev polynomials of both kinds at 0.75.
    z[:4] = decimal([[1, 0, 1, 0], [1, 1, 0.75, 1], [1, 2, 0.125, 1.5], [1, 3, -0.5625, 1.25]])
    z[:4, 1] /= n
    coefs = decimal(COEFS)
    for i in range(n - 4):
        z[i + 4] = coefs @ z[i : i + 4]
        dz[i + 4] = np.tensordot(coefs, dz[i : i + 4], 1) + z[i : i + 4]
    z, dz = z.astype(float), dz.astype(float)
    solver = np.linalg.pinv(z)
    moved = dz @ (solver @ x)
    of_projection = (
        moved - z @ (solver @ moved) + solver.T @ np.tensordot(x - z @ (solver @ x), dz, 1).T
    )
    return {projection: of_projection, parameterization: dz @ np.linalg.solve(z[:4], x[:4])}


def least_ms(function: Callable, *arguments: object) -> float:
    """The least time of twenty calls after compilation."""
    jax.block_until_ready(function(*arguments))
    return 1e3 * min(
        timeit.repeat(lambda: jax.block_until_ready(function(*arguments)), number=1, repeat=20)
    )


def measure(method: Callable, function: Callable, x: np.ndarray) -> tuple[np.ndarray, float]:
    """The Jacobian, and its time in ms."""
    compiled = jax.jit(method, static_argnums=0)
    return np.asarray(compiled(function, x, COEFS)), least_ms(compiled, function, x, COEFS)


functions, methods = [projection, parameterization], [analytic, autodiff, differences]
lengths = [100] if args.quick else [30, 300, 3000, 30_000]
table = np.zeros((len(lengths), len(functions), len(methods), 2))
print("| N | Of |", *(f"{m.__name__}: error | ms |" for m in methods), "\n" + "|---" * 8 + "|")
for rows, n in zip(table, lengths, strict=True):
    t = np.arange(n)
    x = 1 + t / n + np.cos(np.arccos(0.75) * t) + np.random.default_rng(0).normal(0, 0.3, n)
    for row, (function, exact) in zip(rows, references(x).items(), strict=True):
        for cell, method in zip(row, methods, strict=True):
            jacobian, cell[1] = measure(method, function, x)
            cell[0] = np.linalg.norm(jacobian - exact) / np.linalg.norm(exact)
        cells = (f"{error:.0e} | {ms:.2f} |" for error, ms in row)
        print(f"| {n} | {function.__name__} |", *cells, flush=True)


def uses(x: np.ndarray, derivative: str) -> list[float]:
    """The times of five projections' Jacobians, of their gradient, and of a whole solve."""
    glrrs = GLRR + 0.01 * np.random.default_rng(0).standard_normal((5, 5))
    project = functools.partial(jaxslra.project, x, derivative=derivative)
    options = {"method": "s-vpgn-h", "init_glrr": GLRR, "derivative": derivative}
    return [
        least_ms(jax.jit(jax.vmap(jax.jacfwd(project))), glrrs),
        least_ms(jax.jit(jax.grad(lambda glrr: jnp.sin(project(glrr)).sum())), glrrs),
        least_ms(lambda: jaxslra.fit(x, 4, **options).cost),
    ]


if not args.quick:
    t = np.arange(1000)
    x = 1 + t / 1000 + np.cos(np.arccos(0.75) * t) + np.random.default_rng(0).normal(0, 0.3, 1000)
    print("\n| ms at N = 1000 | Forward | Reverse | A solve |\n|---|---|---|---|")
    for derivative in ("analytic", "autodiff"):
        print(f"| {derivative} |", *(f"{ms:.1f} |" for ms in uses(x, derivative)), flush=True)

figure, panels = plt.subplots(2, 2, figsize=(9, 6.5), layout="constrained", sharex=True)
for (i, k), axes in np.ndenumerate(panels):
    axes.loglog(lengths, table[:, i, :, k], "o-", label=[m.__name__ for m in methods])
    axes.set(title=functions[i].__name__, xlabel="N", ylabel=["relative error", "time (ms)"][k])
panels[0, 0].legend(frameon=False)
save(figure, args.out, "compare_jacobians")
