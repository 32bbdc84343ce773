"""`fit` beside SciPy's `least_squares`, in turns in one process, and other timings.

Run: python benchmarks/speed.py [ratios] [gradient] [methods] [projection]
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from baseline import make_series, periodogram_exponents, scipy_fit, warm_exponents, warm_poles
from scratch_store import use_empty_store

import jaxslra

# Name, length, rank, warm, share of gaps, and series.
CASES = [
    ("warm, r = 4, N = 1e4", 10**4, 4, True, 0.0, 1),
    ("warm, r = 4, N = 1e5", 10**5, 4, True, 0.0, 1),
    ("warm, r = 4, N = 1e6", 10**6, 4, True, 0.0, 1),
    ("warm, r = 10, N = 1e5", 10**5, 10, True, 0.0, 1),
    ("warm, r = 4, N = 1e5, 10% gaps", 10**5, 4, True, 0.1, 1),
    ("cold, r = 4, N = 1e5", 10**5, 4, False, 0.0, 1),
    ("cold, r = 4, 2000 series of 256", 256, 4, False, 0.0, 2000),
    ("cold, r = 4, one series of 256", 256, 4, False, 0.0, 1),
]
rng = np.random.default_rng(0)


def timed(function: Callable[..., Any], *args: Any) -> tuple[float, Any]:
    """Milliseconds for one call, and its result."""
    started = time.perf_counter()
    result = jax.block_until_ready(function(*args))
    return 1e3 * (time.perf_counter() - started), result


def in_turns(calls: list[Callable[[], Any]], repeats: int = 9) -> np.ndarray:
    """Times of shape (repeats, calls), after a first round that compiles."""
    return np.array([[timed(call)[0] for call in calls] for _ in range(repeats + 1)])[1:]


def compare(n: int, rank: int, warm: bool, gaps: float, count: int) -> tuple[float, ...]:
    """Our first call's time; the median times and ratio; and the share of turns that count.

    Each turn is one direct call on a new NumPy array, after SciPy has fitted it.
    """
    start, poles = warm_exponents(n, rank), warm_poles(n, rank) if warm else None

    def ours(batch: np.ndarray) -> jaxslra.Fit:
        return jaxslra.fit(batch.squeeze(), rank, init_poles=poles)

    def theirs(batch: np.ndarray) -> list[float]:
        return [scipy_fit(x, start if warm else periodogram_exponents(x, rank)) for x in batch]

    rows = []
    for _ in range(10):
        batch = np.array([make_series(n, rank, rng, gaps) for _ in range(count)])
        their_time, their_cost = timed(theirs, batch)
        our_time, fit = timed(ours, batch)
        counts = np.all(np.ravel(np.asarray(fit.cost)) <= np.array(their_cost) * (1 + 1e-8))
        rows.append((our_time, their_time, their_time / our_time if counts else 0, counts))
    return rows[0][0] / 1e3, *np.median(rows[1:], axis=0)[:3], np.mean(rows, axis=0)[3]


def ratios(out: Path) -> None:
    print("| Work | First call (s) | jaxslra (ms) | SciPy (ms) | Ratio | Turns that count |")
    print("|---" * 6 + "|")
    found = []
    for name, *case in CASES:
        first, ours, theirs, ratio, counted = compare(*case)
        found.append(ratio)
        times = f"{first:.1f} | {ours:.3g} | {theirs:.4g}"
        print(f"| {name} | {times} | {ratio:.1f}× | {counted:.0%} |", flush=True)
    figure, axes = plt.subplots(figsize=(8, 3.6), layout="constrained")
    axes.bar_label(axes.barh([case[0] for case in CASES], found), fmt="%.1f×", padding=3)
    axes.axvline(1, color="black", lw=0.8)
    axes.set(xlabel="SciPy's time over jaxslra's", xscale="log", xlim=(0.2, 200))
    axes.invert_yaxis()
    figure.savefig(out / "speed.png", dpi=110)


def gradient(out: Path) -> None:
    print("| Work | Fit (ms) | value_and_grad over fit |\n|---|---|---|")
    for name, n, rank, warm, gaps, count in [CASES[k] for k in (1, 5, 6)]:
        x = jnp.array([make_series(n, rank, rng, gaps) for _ in range(count)]).squeeze()
        start = warm_poles(n, rank) if warm else None

        def loss(x: jax.Array, rank: int = rank, start: Any = start) -> jax.Array:
            return jnp.sum(jaxslra.fit(x, rank, init_poles=start).signal ** 2)

        times = in_turns(
            [jax.tree_util.Partial(jax.jit(f), x) for f in (loss, jax.value_and_grad(loss))]
        )
        alone, ratio = np.median(times[:, 0]), np.median(times[:, 1] / times[:, 0])
        print(f"| {name} | {alone:.3g} | {ratio:.2f} |", flush=True)


def methods(out: Path) -> None:
    n = 10**4
    x = make_series(n, 4, rng)
    print("| Method, warm, r = 4, N = 1e4 | Unweighted (ms) | AR(3) weights (ms) |\n|---|---|---|")
    for method in ("cascade", "vpgn", "s-vpgn", "s-vpgn-h", "fft-vpgn"):
        cells = []
        for weights in (None, jaxslra.ar_weights([0.5, -0.3, 0.1])):
            options = {"weights": weights, "method": method, "init_poles": warm_poles(n, 4)}
            if method == "vpgn" and weights is not None:
                cells.append("refused")
                continue
            fit = jax.jit(lambda x, options=options: jaxslra.fit(x, 4, **options))
            cells.append(f"{np.median(in_turns([jax.tree_util.Partial(fit, x)], 7)):.3g}")
        print(f"| {method} | {' | '.join(cells)} |", flush=True)


def projection(out: Path) -> None:
    print("| N | project, AR(3), r = 4 (ms) | ns / (N log2 N) |\n|---|---|---|")
    glrr, weights = np.poly(warm_poles(1000, 4)).real[::-1], jaxslra.ar_weights([0.5, -0.3, 0.1])
    for n in (10**3, 10**4, 10**5, 10**6):
        call = jax.tree_util.Partial(
            jax.jit(jaxslra.project), make_series(n, 4, rng), glrr, weights
        )
        ms = np.median(in_turns([call], 5))
        print(f"| {n:.0e} | {ms:.3g} | {1e6 * ms / (n * np.log2(n)):.0f} |", flush=True)


if __name__ == "__main__":
    use_empty_store()
    parts = {part.__name__: part for part in (ratios, gradient, methods, projection)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--out", type=Path, default=Path(), help="folder for the picture")
    args = parser.parse_args()
    for part in args.parts:
        parts[part](args.out)
        print()
