"""The first call's time and the peak memory, each in a fresh process.

Run: python benchmarks/footprint.py
"""

import json
import resource
import subprocess
import sys
import time

import jax
import numpy as np
from baseline import make_series

import jaxslra

# Fresh processes for each single series. The cases take turns, since timings drift.
ROUNDS = 3
# Length, rank, series, and whether the caller wraps the fit in its own jit.
CASES = [
    (256, 4, 1, False),
    (10**5, 4, 1, False),
    (10**6, 4, 1, False),
    (10**7, 4, 1, False),
    (10**5, 10, 1, False),
    (256, 4, 100_000, False),
    (256, 4, 1, True),
    (10**5, 4, 1, True),
]


def measure(n: int, rank: int, count: int, jit: bool) -> list[float]:
    """The first call's time, the fastest later one, the peak in GB, and the share converged."""
    rng = np.random.default_rng(0)
    x = np.empty((count, n))
    for row in x:
        row[:] = make_series(n, rank, rng)
    fit, times = jax.jit(jaxslra.fit, static_argnums=1) if jit else jaxslra.fit, []
    for _ in range(1 if count > 1 else 4):
        started = time.perf_counter()
        converged = np.mean(np.asarray(fit(x.squeeze(), rank).converged))
        times.append(time.perf_counter() - started)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return [times[0], min(times[1:], default=np.nan), peak, converged]


def main() -> None:
    runs: list[list[list[float]]] = [[] for _ in CASES]
    for turn in range(ROUNDS):
        for k, (_, _, count, _) in enumerate(CASES):
            if count == 1 or turn == 0:
                runs[k].append(
                    json.loads(subprocess.check_output([sys.executable, __file__, str(k)]))
                )
    print("| Cold fit | First call (s) | Range | Later calls (s) | Peak memory (GB) | Converged |")
    print("|---" * 6 + "|")
    for (n, rank, count, jit), rows in zip(CASES, runs, strict=True):
        first, later, peak, converged = np.transpose(rows)
        work = f"{count} × {n}" if count > 1 else f"N = {n}"
        work += f", r = {rank}" + ", inside jax.jit" * jit
        spread = f"{first.min():.1f} to {first.max():.1f} | {np.median(later):.2g}"
        times = f"{np.median(first):.1f} | {spread if count == 1 else 'one run | not run'}"
        print(f"| {work} | {times} | {peak.max():.2f} | {converged.min():.0%} |")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(measure(*CASES[int(sys.argv[1])])))
    else:
        main()
