"""The cost that each effort reaches on the reference series, here and in another checkout.

Run: python benchmarks/references.py FOLDER_OF_THE_SERIES [--against FOLDER_OF_ANOTHER_CHECKOUT]
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from scratch_store import use_empty_store

import jaxslra
from jaxslra.backend.compilation import clear_programs

EFFORTS = ["quick", "normal", "thorough"]
SEASON = np.exp(2j * np.pi / 12)
# File, rank and options.
CASES = [
    ("nist_lanczos2", 3, {}),
    ("nist_lanczos3", 3, {}),
    ("nist_mgh17", 3, {"fixed_poles": [1]}),
    ("nist_enso", 7, {"fixed_poles": [1, SEASON, SEASON.conjugate()], "undamped": True}),
    ("slra_test1", 2, {}),
    ("slra_test8", 32, {}),
    ("slra_test8", 32, {"undamped": True}),
    ("slra_test10", 100, {}),
    ("slra_test11", 100, {}),
    ("mrs_31P", 12, {}),
    ("mrs_1h_press", 20, {}),
    ("co2_weekly", 7, {}),
    ("co2_weekly", 11, {}),
    ("sunspots_yearly", 5, {}),
    ("sunspots_yearly", 9, {}),
    ("hammer_case1", 4, {}),
    ("hammer_case1", 8, {}),
]


def samples(name: str, table: np.ndarray) -> np.ndarray:
    """The series to fit, from the table of this name."""
    if name.startswith("mrs"):
        return table["re"] + 1j * table["im"]
    return table["response"][16:] if name.startswith("hammer") else table["y"].astype(float)


def costs(folder: Path, effort: str) -> dict[str, float]:
    found = {}
    for name, rank, options in CASES:
        if effort == "thorough" and rank == 100:  # that takes too long
            continue
        table = np.genfromtxt(folder / f"{name}.csv", delimiter=",", names=True)
        fit = jaxslra.fit(samples(name, table), rank, effort=effort, **options)
        found[", ".join([name, str(rank), *options])] = float(fit.cost)
        if rank > 8:
            clear_programs()  # Linux limits the memory maps that compiled programs hold
    return found


def in_checkout(checkout: Path, folder: Path, effort: str) -> dict[str, float]:
    command = [sys.executable, __file__, str(folder), "--raw", "--efforts", effort]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    return json.loads(subprocess.check_output(command, env=environment))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--efforts", nargs="+", default=EFFORTS, choices=EFFORTS)
    parser.add_argument("--against", type=Path)
    parser.add_argument("--raw", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.raw:
        return print(json.dumps(costs(args.folder, args.efforts[0])))
    print("| Series and rank | Effort | Cost |" + " Over the cost there |" * bool(args.against))
    print("|---" * (4 if args.against else 3) + "|")
    for effort in args.efforts:
        there = in_checkout(args.against, args.folder, effort) if args.against else None
        for case, cost in costs(args.folder, effort).items():
            ratio = "" if there is None else f" {cost / there[case]:.6f} |"
            print(f"| {case} | {effort} | {cost:.9g} |{ratio}", flush=True)


if __name__ == "__main__":
    use_empty_store()
    main()
