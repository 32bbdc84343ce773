"""The first call's time and the peak memory, each in a fresh process.

Run: python benchmarks/footprint.py
"""

import resource
import subprocess
import sys
import time

import jax
import numpy as np
from baseline import make_series

import jaxslra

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


def measure(n: int, rank: int, count: int, jit: bool) -> None:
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
    later = f"{min(times[1:]):.2g}" if times[1:] else "not run"
    work = f"{count} × {n}" if count > 1 else f"N = {n}"
    work += f", r = {rank}" + ", inside jax.jit" * jit
    print(f"| {work} | {times[0]:.1f} | {later} | {peak:.2f} | {converged:.0%} |")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        measure(*CASES[int(sys.argv[1])])
    else:
        print("| Cold fit | First call (s) | Later calls (s) | Peak memory (GB) | Converged |")
        print("|---" * 5 + "|", flush=True)
        for k in range(len(CASES)):
            subprocess.run([sys.executable, __file__, str(k)], check=True)
