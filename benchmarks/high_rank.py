"""Two hard fits at high rank, once compiled.

Run: python benchmarks/high_rank.py [slra_test11.csv]
"""

import sys
import time

import numpy as np
from scratch_store import use_empty_store

import jaxslra


def three_lorentzians() -> np.ndarray:
    """A series with no finite rank, whose poles crowd together."""
    t = np.linspace(0, 40, 1000)
    return sum(size * (1 + 1j * (t + lag)) ** -2 for size, lag in [(1, 0), (0.5, -20), (0.5, 20)])


def main() -> None:
    cases = {"three Lorentzians": (three_lorentzians(), 30)}
    for path in sys.argv[1:]:
        cases["slra's test 11"] = np.genfromtxt(path, delimiter=",", names=True)["y"], 100
    print(
        "| Series | Rank | Cost | Status | First call (s) | Later call (s) |\n" + "|---" * 6 + "|"
    )
    for name, (x, rank) in cases.items():
        seconds = []
        for _ in range(2):
            started = time.perf_counter()
            fit = jaxslra.fit(x, rank, progress=False)
            seconds.append(time.perf_counter() - started)
        status = jaxslra.Status(int(fit.status)).name
        times = " | ".join(f"{value:.1f}" for value in seconds)
        print(f"| {name} | {rank} | {fit.cost:.6g} | {status} | {times} |", flush=True)


if __name__ == "__main__":
    use_empty_store()
    main()
