"""The first call's time and the peak memory, each in a fresh process.

Run: python benchmarks/footprint.py
"""

import itertools
import json
import resource
import subprocess
import sys
import tempfile
import time

import jax
import numpy as np
from baseline import make_series
from scratch_store import use_empty_store

import jaxslra

# Fresh processes for each single series. The cases take turns, since timings drift.
ROUNDS = 3
JIT, CACHED = ", inside jax.jit", ", from the persistent cache"
OLDER = ", inside jax.jit with the older generator"
COMPILER_OPTIONS = {
    JIT: None,
    OLDER: {"xla_cpu_use_fusion_emitters": False, "xla_cpu_prefer_vector_width": 128},
}
# Length, rank, series, and how the fit is called.
CASES = [
    (256, 4, 1, ""),
    (10**5, 4, 1, ""),
    (10**7, 4, 1, ""),
    (256, 4, 100_000, ""),
    (256, 4, 1_000_000, ""),
    (256, 4, 1, JIT),
    (256, 4, 1, OLDER),
    (10**5, 4, 1, CACHED),
]


def measure(n: int, rank: int, count: int, how: str, cache: str) -> list[float]:
    """The first call's time, the fastest later one, the peak in GB, and the share converged."""
    jax.config.update("jax_compilation_cache_dir", cache if how == CACHED else None)
    rng = np.random.default_rng(0)
    x = np.empty((count, n))
    for row in x[:2000]:
        row[:] = make_series(n, rank, rng)
    for start in range(2000, count, 2000):
        x[start : start + 2000] = x[:2000]
    fit, times = jaxslra.fit, []
    if how in COMPILER_OPTIONS:
        fit = jax.jit(fit, static_argnums=1, compiler_options=COMPILER_OPTIONS[how])
    for _ in range(1 if count > 1 else 4):
        started = time.perf_counter()
        converged = np.mean(np.asarray(fit(x.squeeze(), rank).status) == 0)
        times.append(time.perf_counter() - started)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return [times[0], min(times[1:], default=np.nan), peak, converged]


def in_fresh_process(case: tuple[int, int, int, str], cache: str) -> list[float]:
    command = [sys.executable, __file__, json.dumps([*case, cache])]
    return json.loads(subprocess.check_output(command))


def main() -> None:
    runs: dict[tuple[int, int, int, str], list[list[float]]] = {case: [] for case in CASES}
    with tempfile.TemporaryDirectory() as cache:
        for turn, case in itertools.product(range(ROUNDS), CASES):
            _, _, count, how = case
            if how == CACHED and turn == 0:
                in_fresh_process(case, cache)
            if count == 1 or turn == 0:
                runs[case].append(in_fresh_process(case, cache))
    print("| Cold fit | First call (s) | Range | Later calls (s) | Peak memory (GB) | Converged |")
    print("|---" * 6 + "|")
    for (n, rank, count, how), rows in runs.items():
        first, later, peak, converged = np.transpose(rows)
        work = f"{count} × {n}" if count > 1 else f"N = {n}"
        work += f", r = {rank}{how}"
        spread = f"{first.min():.1f} to {first.max():.1f} | {np.median(later):.2g}"
        times = f"{np.median(first):.1f} | {spread if count == 1 else 'one run | not run'}"
        print(f"| {work} | {times} | {peak.max():.2f} | {converged.min():.0%} |")


if __name__ == "__main__":
    use_empty_store()
    if len(sys.argv) > 1:
        print(json.dumps(measure(*json.loads(sys.argv[1]))))
    else:
        main()
