"""Fits with an unknown delay: a measured decay under the Poisson loss, and a long dead time.

Each time is the CPU time of a second call. Run: python benchmarks/delays.py FOLDER
"""

import sys
import time
from pathlib import Path

import numpy as np
from scipy.signal import lfilter
from scratch_store import use_empty_store

import jaxslra


def report(name: str, x: np.ndarray, u: np.ndarray, **options: object) -> None:
    for _ in range(2):
        started = time.process_time()
        fit = jaxslra.fit_response(x, u, 2, progress=False, **options)
    print(f"| {name} | {time.process_time() - started:.2f} | {fit.cost:.4f} |", flush=True)


if __name__ == "__main__":
    use_empty_store()
    table = np.genfromtxt(Path(sys.argv[1]) / "lifetime_atto550.csv", delimiter=",", names=True)
    decay = {"offset": True, "dt": 0.02743484, "loss": "poisson", "delay": (-0.3, 0.5)}
    print("| Fit | Seconds | Cost |\n|---|---|---|")
    report("Atto 550", table["counts"], table["irf"], **decay)
    report("Atto 550, periodic", table["counts"], table["irf"], periodic=True, **decay)
    u, noise = np.random.default_rng(0).standard_normal((2, 10_000))
    y = lfilter(np.r_[np.zeros(600), 0.7, 0.3], [1, -1.5, 0.7], u) + 0.1 * noise
    report("A range of 1000 samples", y, u, delay=(0, 1000))
    report("A fixed delay", y, u, delay=600.3)
