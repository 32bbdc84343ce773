"""`fit` beside SciPy's `least_squares`, in turns in one process, and other timings.

Run: python benchmarks/speed.py [ratios] [gradient] [iteration] [methods] [projection]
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

import jaxslra

# Name, length, rank, warm, share of gaps, series, and the ratio to reach.
CASES = [
    ("warm, r = 4, N = 1e4", 10**4, 4, True, 0.0, 1, 5),
    ("warm, r = 4, N = 1e5", 10**5, 4, True, 0.0, 1, 20),
    ("warm, r = 4, N = 1e6", 10**6, 4, True, 0.0, 1, 50),
    ("warm, r = 10, N = 1e5", 10**5, 10, True, 0.0, 1, 12),
    ("warm, r = 4, N = 1e5, 10% gaps", 10**5, 4, True, 0.1, 1, 10),
    ("cold, r = 4, N = 1e5", 10**5, 4, False, 0.0, 1, 6),
    ("cold, r = 4, 2000 series of 256, vmap", 256, 4, False, 0.0, 2000, 3),
    ("cold, r = 4, one series of 256", 256, 4, False, 0.0, 1, None),
]
rng = np.random.default_rng(0)


def timed(function: Callable[..., Any], *args: Any) -> tuple[float, Any]:
    """Milliseconds for one call, and its result."""
    started = time.perf_counter()
    result = jax.block_until_ready(function(*args))
    return 1e3 * (time.perf_counter() - started), result


def fastest(function: Callable[..., Any], *args: Any) -> tuple[float, Any]:
    """The fastest of three calls. The first after the other side's turn finds its memory gone."""
    return min((timed(function, *args) for _ in range(3)), key=lambda run: run[0])


def in_turns(calls: list[Callable[[], Any]], repeats: int = 9) -> np.ndarray:
    """Times of shape (repeats, calls), after a first round that compiles."""
    return np.array([[timed(call)[0] for call in calls] for _ in range(repeats + 1)])[1:]


def compare(n: int, rank: int, warm: bool, gaps: float, count: int) -> tuple[float, ...]:
    """The median times of ours and theirs, the median ratio, and the share of runs that count."""

    def one(x: jax.Array) -> jaxslra.Fit:
        return jaxslra.fit(x, rank, init_poles=warm_poles(n, rank) if warm else None)

    def theirs(batch: np.ndarray) -> list[float]:
        start = warm_exponents(n, rank)
        return [scipy_fit(x, start if warm else periodogram_exponents(x, rank)) for x in batch]

    ours, rows = jax.jit(one if count == 1 else jax.vmap(one)), []
    for _ in range(9):
        batch = np.array([make_series(n, rank, rng, gaps) for _ in range(count)])
        x = jax.device_put(batch if count > 1 else batch[0])
        their_time, their_cost = fastest(theirs, batch)
        our_time, fit = fastest(ours, x)
        counts = np.all(np.ravel(fit.cost) <= np.array(their_cost) * (1 + 1e-8))
        rows.append((our_time, their_time, their_time / our_time if counts else 0, counts))
    return *np.median(rows, axis=0)[:3], np.mean(rows, axis=0)[3]


def ratios(out: Path) -> None:
    print(
        "| Work | jaxslra (ms) | SciPy (ms) | Ratio | Goal | Runs that count |\n" + "|---" * 6 + "|"
    )
    found = []
    for name, *case, goal in CASES:
        ours, theirs, ratio, counted = compare(*case)
        found.append(ratio)
        target = f"{goal}×" if goal else "none"
        print(
            f"| {name} | {ours:.3g} | {theirs:.4g} | {ratio:.1f}× | {target} | {counted:.0%} |",
            flush=True,
        )
    figure, axes = plt.subplots(figsize=(8, 3.6), layout="constrained")
    names = [case[0] for case in CASES]
    axes.bar_label(axes.barh(names, found), fmt="%.1f×", label_type="center", color="white")
    axes.plot(
        [case[-1] or np.nan for case in CASES], names, "|", color="black", ms=18, label="goal"
    )
    axes.set(xlabel="SciPy's time over jaxslra's", xscale="log", xlim=(0.3, 100))
    axes.invert_yaxis()
    axes.legend(frameon=False, loc="lower right")
    figure.savefig(out / "speed.png", dpi=110)


def gradient(out: Path) -> None:
    print("| Work | Fit (ms) | value_and_grad over fit |\n|---|---|---|")
    for name, n, rank, warm, gaps, count, _ in [CASES[k] for k in (0, 1, 2, 5, 6)]:
        x = jnp.array([make_series(n, rank, rng, gaps) for _ in range(count)]).squeeze()
        start = warm_poles(n, rank) if warm else None

        def loss(x: jax.Array, rank: int = rank, start: Any = start) -> jax.Array:
            return jnp.sum(jaxslra.fit(x, rank, init_poles=start).signal ** 2)

        times = in_turns(
            [jax.tree_util.Partial(jax.jit(f), x) for f in (loss, jax.value_and_grad(loss))]
        )
        alone, ratio = np.median(times[:, 0]), np.median(times[:, 1] / times[:, 0])
        print(f"| {name} | {alone:.3g} | {ratio:.2f} |", flush=True)


def iteration(out: Path) -> None:
    print("| N | One iteration (ms) | One pass, x·x (ms) | Passes |\n" + "|---" * 4 + "|")
    for n in (10**4, 10**5, 10**6, 10**7):
        x, one_pass = jnp.array(make_series(n, 4, rng)), jax.jit(lambda x: x @ x)
        fit = jax.jit(
            lambda x, k, n=n: jaxslra.fit(x, 4, init_poles=warm_poles(n, 4), max_iter=k).cost
        )
        calls = [(fit, x, 0), (fit, x, 3), (one_pass, x)]
        none, three, read = np.median(in_turns([jax.tree_util.Partial(*c) for c in calls]), axis=0)
        step = (three - none) / 3
        print(f"| {n:.0e} | {step:.3g} | {read:.3g} | {step / read:.1f} |", flush=True)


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
    print("| N | project, AR(3), r = 4 (ms) | ns / (N log₂N) |\n|---|---|---|")
    glrr, weights = np.poly(warm_poles(1000, 4)).real[::-1], jaxslra.ar_weights([0.5, -0.3, 0.1])
    for n in (10**3, 10**4, 10**5, 10**6):
        call = jax.tree_util.Partial(
            jax.jit(jaxslra.project), make_series(n, 4, rng), glrr, weights
        )
        ms = np.median(in_turns([call], 5))
        print(f"| {n:.0e} | {ms:.3g} | {1e6 * ms / (n * np.log2(n)):.0f} |", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (ratios, gradient, iteration, methods, projection)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--out", type=Path, default=Path(), help="folder for the picture")
    args = parser.parse_args()
    for part in args.parts:
        parts[part](args.out)
        print()
