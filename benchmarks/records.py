"""The reference records, beside SciPy from an ESPRIT start; and the orders of two real plants.

Times are medians of five later direct calls. SciPy's include its ESPRIT, on a window of up to 128.

Run: python benchmarks/records.py FOLDER
"""

import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy.optimize
from scratch_store import use_empty_store

import jaxslra

# The file, its column, the first sample and the rank.
RECORDS = [
    ("co2_weekly", "y", 0, 7),
    ("sunspots_yearly", "y", 0, 9),
    ("hammer_case1", "response", 16, 8),
    ("slra_test1", "y", 0, 2),
]
# The file, the samples that are fitted, and N4SID's fit on the others in per cent.
PLANTS = [("daisy_dryer", 500, 85.7), ("daisy_robot_arm", 512, 94.2)]


def scipy_cost(x: np.ndarray, rank: int) -> float:
    """`least_squares` with an analytic Jacobian, in the exponents and the amplitudes."""
    kept, t = ~np.isnan(x), np.arange(len(x))
    windows = np.lib.stride_tricks.sliding_window_view(
        np.interp(t, t[kept], x[kept]), min(len(x) // 2, 128)
    )
    span = np.linalg.svd(windows, full_matrices=False)[2][:rank].T
    poles = np.linalg.eigvals(np.linalg.lstsq(span[:-1], span[1:])[0]).astype(complex)
    poles, t, y = poles[poles.imag >= 0], t[kept], x[kept]
    start, pairs = np.log(poles), poles.imag > 0

    def columns(p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        exponents = p[: len(poles)] + 1j * start.imag
        exponents.imag[pairs] = p[len(poles) : rank]
        waves = np.exp(np.outer(exponents, t))
        return waves, np.vstack([waves.real, waves.imag[pairs]])

    def jacobian(p: np.ndarray) -> np.ndarray:
        (waves, z), amplitudes = columns(p), p[rank : rank + len(poles)] + 0j
        amplitudes.imag[pairs] = -p[rank + len(poles) :]
        slopes = amplitudes[:, None] * waves * t
        return np.vstack([slopes.real, -slopes.imag[pairs], z]).T

    p = np.r_[start.real, start.imag[pairs]]
    p = np.r_[p, np.linalg.lstsq(columns(p)[1].T, y)[0]]
    found = scipy.optimize.least_squares(
        lambda p: p[rank:] @ columns(p)[1] - y, p, jacobian, method="lm", x_scale="jac"
    )
    return 2 * found.cost


def timed(cost: Callable[..., object], *args: object) -> str:
    seconds = []
    for _ in range(6):
        started = time.perf_counter()
        value = float(cost(*args))
        seconds.append(time.perf_counter() - started)
    return f"{1e3 * np.median(seconds[1:]):.0f} | {value:.7g} |"


def validation_fit(table: np.ndarray, fitted: int) -> str:
    u, y = (table[name] - table[name][:fitted].mean() for name in "uy")
    options = {"stable": True, "transient": True, "progress": False}
    choice = jaxslra.select_rank(y[:fitted], 10, input=u[:fitted], **options)
    errors = np.array([y - choice.fit.simulate(u, transient=flag) for flag in (True, False)])
    continued, from_rest = 1 - np.sqrt(np.mean(errors[:, fitted:] ** 2, 1)) / y[fitted:].std()
    return f"order {choice.rank}, {continued:.1%} from the fitted state, {from_rest:.1%} from rest"


def read(name: str) -> np.ndarray:
    return np.genfromtxt(Path(sys.argv[1]) / f"{name}.csv", delimiter=",", names=True)


if __name__ == "__main__":
    use_empty_store()
    print("| Record | Rank | jaxslra ms | Cost | SciPy ms | Cost |")
    for name, column, first, rank in RECORDS:
        x = read(name)[column][first:]
        ours = timed(lambda x, rank: jaxslra.fit(x, rank, progress=False).cost, x, rank)
        print(f"| {name} | {rank} |", ours, timed(scipy_cost, x, rank), flush=True)
    for name, fitted, n4sid in PLANTS:
        print(f"{name}: {validation_fit(read(name), fitted)}; N4SID {n4sid}%", flush=True)
