"""The time to first answers, in a first process with an empty store, and in a later one.

An answer is a printed `fit`, with its signal, poles, modes, their errors and a forecast.

Run: python benchmarks/answers.py [--against FOLDER_OF_ANOTHER_CHECKOUT]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from baseline import make_series

import jaxslra

CASES = "two tones in 700 samples", "CO2 at rank 7", "forty series"


def problems(case: str) -> list[tuple[np.ndarray, int]]:
    rng = np.random.default_rng(0)
    if case == "two tones in 700 samples":
        return [(make_series(700, 4, rng), 4)]
    if case == "CO2 at rank 7":
        from statsmodels.datasets import co2

        return [(co2.load_pandas().data["co2"].to_numpy(), 7)]
    sizes = [(int(rng.integers(200, 2001)), int(rng.integers(2, 9))) for _ in range(40)]
    return [(make_series(n, rank, rng) + rank % 2, rank) for n, rank in sizes]


def seconds_for(case: str) -> float:
    work = problems(case)
    started = time.perf_counter()
    for x, rank in work:
        fit = jaxslra.fit(x, rank)
        answer = fit.signal, fit.poles, fit.modes().phase, fit.mode_errors().phase, fit.forecast(10)
        for part in answer:
            np.asarray(part)
        str(fit)
    return time.perf_counter() - started


def in_fresh_processes(case: str, checkout: Path) -> list[float]:
    """The seconds in a first process, and in a second with the same store."""
    command = [sys.executable, __file__, "--case", case]
    with tempfile.TemporaryDirectory() as store:
        own = {"PYTHONPATH": str(checkout), "JAXSLRA_CACHE_DIR": store}
        environment = os.environ | own | {"JAX_ENABLE_COMPILATION_CACHE": "0"}
        return [float(subprocess.check_output(command, env=environment)) for _ in range(2)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, help="time the answers there too, in turns")
    parser.add_argument("--case", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.case:
        return print(seconds_for(args.case))
    here = Path(__file__).parents[1]
    print("| Seconds for | First | Later |" + " First there | Later there |" * bool(args.against))
    print("|---" * (5 if args.against else 3) + "|")
    for case in CASES:
        checkouts = [here, args.against] if args.against else [here]
        cells = [cell for checkout in checkouts for cell in in_fresh_processes(case, checkout)]
        print(f"| {case} | " + " | ".join(f"{cell:.2f}" for cell in cells) + " |", flush=True)


if __name__ == "__main__":
    main()
