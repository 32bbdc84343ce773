"""Figures 1 and 2 of Zvonarev and Golyandina, with "fft-vpgn" and the default engine added."""

import time

import jax
import matplotlib.pyplot as plt
import numpy as np
from common import arguments, save
from paper_example import GLRR, paper_example, paper_starts

import jaxslra

PROJECTIONS = ["vp", "s-vp", "s-vp-h", "cascade"]
SOLVERS = ["vpgn", "s-vpgn", "s-vpgn-h", "fft-vpgn", "cascade"]
args = arguments(__doc__)
PROJECTION_OF = {"vpgn": "vp", "s-vpgn": "s-vp", "s-vpgn-h": "s-vp-h", "fft-vpgn": "s-vp-h"}


def projection_error(n: int, method: str) -> float:
    x, answer = paper_example(n, degree=2)
    if method == "cascade":
        return np.linalg.norm(jaxslra.fit(x, 3, fixed_poles=[1, 1, 1]).signal - answer)
    try:
        return np.linalg.norm(jaxslra.project(x, GLRR, method=method) - answer)
    except np.linalg.LinAlgError:
        return np.nan


def solution_errors(n: int, method: str, starts: np.ndarray) -> tuple[float, float, float]:
    """Over the starts: the mean distance, the mean gap in the norm, and the share converged."""
    x, answer = paper_example(n)
    fit = jaxslra.fit(x, 3, method=method, init_glrr=starts, history=method != "cascade")
    signal = fit.signal
    if fit.history is not None:
        # The paper shows each method's own series, which may have lost its rank.
        last = np.asarray(fit.history.glrr)[np.arange(len(starts)), fit.iterations]
        signal = jax.jit(lambda glrr: jaxslra.project(x, glrr, method=PROJECTION_OF[method]))(last)
    signal = np.asarray(signal)[np.asarray(fit.status) != jaxslra.Status.BREAKDOWN]
    signal = signal[np.isfinite(signal).all(axis=1)]
    if not len(signal):
        return np.nan, np.nan, 0.0
    gap = np.abs(np.linalg.norm(x - signal, axis=1) - np.linalg.norm(x - answer))
    return np.linalg.norm(signal - answer, axis=1).mean(), gap.mean(), np.mean(fit.converged)


def draw(
    axes: plt.Axes, lengths: list[int], table: np.ndarray, names: list[str], label: str
) -> None:
    axes.loglog(lengths, np.maximum(table, 1e-17), "o-", ms=4, label=names)
    axes.set(xlabel="N", ylabel=label)
    axes.legend(frameon=False)


lengths = [100] if args.quick else [20, 100, 500, 1000, 2000, 10_000, 50_000]
errors = np.zeros((len(lengths), len(PROJECTIONS)))
print(
    "Figure 1: projection error (nan is a reported breakdown)\n     N",
    *map("{:>9}".format, PROJECTIONS),
)
for row, n in zip(errors, lengths, strict=True):
    row[:] = [projection_error(n, method) for method in PROJECTIONS]
    print(f"{n:6}", *map("{:9.1e}".format, row), flush=True)
figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
draw(axes, lengths, errors, PROJECTIONS, "distance to the exact projection")
save(figure, args.out, "paper_figure_1")

lengths = [100] if args.quick else [20, 100, 500, 1000, 3000]
starts = paper_starts(3 if args.quick else 100)
results = np.zeros((len(lengths), len(SOLVERS), 3))
print(
    f"\nFigure 2: means over {len(starts)} starts\n     N    method  distance  cost gap  converged"
)
for row, n in zip(results, lengths, strict=True):
    for cell, method in zip(row, SOLVERS, strict=True):
        started = time.perf_counter()
        cell[:] = solution_errors(n, method, starts)
        print(f"{n:6} {method:>9} {cell[0]:9.1e} {cell[1]:9.1e} {cell[2]:10.0%}", end="")
        print(f"  ({time.perf_counter() - started:.0f} s)", flush=True)
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
draw(left, lengths, results[..., 0], SOLVERS, "(a) distance to the solution")
draw(right, lengths, results[..., 1], SOLVERS, "(b) difference in the residual's norm")
save(figure, args.out, "paper_figure_2")
