"""The Jacobian of the projection three ways: by Lemma 3.3, by autodiff, and by differences."""

import time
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


def projection(x: jax.Array, coefs: jax.Array) -> jax.Array:
    return jaxslra.project(x, jnp.append(coefs, -1.0), derivative="autodiff")


def analytic(x: jax.Array, coefs: jax.Array) -> jax.Array:
    return jaxslra.vpgn_jacobian(x, coefs, TAU)


def autodiff(x: jax.Array, coefs: jax.Array) -> jax.Array:
    return jax.jacfwd(projection, 1)(x, coefs)


def differences(x: jax.Array, coefs: jax.Array) -> jax.Array:
    # A double root makes the subspace move N² times as fast as the coefficients.
    h = 2.0 ** max(round(np.log2(1e-4 / len(x) ** 2)), -48)
    steps = h * jnp.concatenate([jnp.eye(4), -jnp.eye(4)])
    ahead, behind = jnp.split(jax.vmap(projection, (None, 0))(x, coefs[None] + steps), 2)
    return (ahead - behind).T / (2 * h)


def reference(x: np.ndarray) -> np.ndarray:
    """The derivative of Z Z⁺x, with Z and dZ run by the recurrence in 28 decimal digits."""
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
    return moved - z @ (solver @ moved) + solver.T @ np.tensordot(x - z @ (solver @ x), dz, 1).T


def measure(method: Callable, x: np.ndarray) -> tuple[np.ndarray, float]:
    """The Jacobian, and the least time in ms of five calls after compilation."""
    function, times = jax.jit(method), []
    for _ in range(6):
        started = time.perf_counter()
        result = np.asarray(function(x, COEFS))
        times.append(time.perf_counter() - started)
    return result, 1e3 * min(times[1:])


methods = [analytic, autodiff, differences]
lengths = [100] if args.quick else [30, 300, 3000, 30_000]
table = np.zeros((len(lengths), len(methods), 2))
print(
    "| N |", *(f"{m.__name__}: error | ms |" for m in methods), "\n|---|" + "---|" * 6, flush=True
)
for row, n in zip(table, lengths, strict=True):
    t = np.arange(n)
    x = 1 + t / n + np.cos(np.arccos(0.75) * t) + np.random.default_rng(0).normal(0, 0.3, n)
    exact = reference(x)
    for cell, method in zip(row, methods, strict=True):
        jacobian, cell[1] = measure(method, x)
        cell[0] = np.linalg.norm(jacobian - exact) / np.linalg.norm(exact)
    print(f"| {n} |", *(f"{error:.0e} | {ms:.2f} |" for error, ms in row), flush=True)

figure, panels = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
for k, (axes, label) in enumerate(zip(panels, ["relative error", "time (ms)"], strict=True)):
    axes.loglog(lengths, table[:, :, k], "o-", label=[m.__name__ for m in methods])
    axes.set(xlabel="N", ylabel=label)
panels[0].legend(frameon=False)
save(figure, args.out, "compare_jacobians")
