"""Families with misleading minima: how often the default effort is as low as SciPy from the truth.

Run: python benchmarks/hard_minima.py [problems] [family ...]
"""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.special
from scratch_store import use_empty_store

import jaxslra

CLUMPS = np.array([0, 78.92, 79.93, 82.92, 86.89, 375.99, 377, 381, 383.98, 385.98])


class Problem(NamedTuple):
    x: np.ndarray
    model: Callable[[np.ndarray], np.ndarray]  # the signal for all parameters
    truth: np.ndarray
    rank: int
    options: dict[str, Any]
    limits: Any = (-np.inf, np.inf)  # of the parameters


def clumped_times(rng: np.random.Generator) -> Problem:
    """One undamped tone on a constant, seen on ten days in three clumps."""

    def model(p: np.ndarray) -> np.ndarray:
        return p[1] + p[2] * np.cos(2 * np.pi * p[0] * CLUMPS + p[3])

    band = 1 / 3000, 1 / 1.2
    truth = np.array([rng.uniform(0.01, 0.8), 15, rng.uniform(0.1, 0.5), rng.uniform(0, 6)])
    options = {"times": CLUMPS, "fixed_poles": [1], "undamped": True}
    options["bounds"] = jaxslra.Bounds(frequency=band)
    limits = [band[0], *[-np.inf] * 3], [band[1], *[np.inf] * 3]
    return Problem(model(truth) + rng.normal(0, 0.008, 10), model, truth, 3, options, limits)


def decades(rng: np.random.Generator, span: int) -> Problem:
    """Four decays, spread over the decades of logarithmic times."""
    t = np.logspace(-2, span - 2, 200)

    def model(p: np.ndarray) -> np.ndarray:
        return p[4:] @ np.exp(-np.outer(10 ** -p[:4], t))

    exponents = -2 + span * (np.arange(4) + rng.uniform(0.3, 0.7, 4)) / 4
    truth = np.r_[exponents, rng.uniform(0.5, 1.5, 4)]
    return Problem(model(truth) + rng.normal(0, 1e-3, 200), model, truth, 4, {"times": t})


def spiked_ring_downs(rng: np.random.Generator, spikes: str) -> Problem:
    """Two ring-downs with outliers, under Cauchy's loss."""
    t = np.sort(rng.uniform(0, 250, 250)) if spikes == "scattered" else np.arange(250.0)

    def model(p: np.ndarray) -> np.ndarray:
        angle, decay, size, phase = p[:8].reshape(4, 2, 1)
        return (size * np.exp(-decay * t) * np.cos(angle * t + phase)).sum(axis=0) + p[8:].sum()

    ranges = np.array([[0.2, 1.0, 0.005, 0.005, 1, 0.5, 0, 0], [0.8, 2.0, 0.03, 0.03, 2, 1, 6, 6]])
    truth, options = rng.uniform(*ranges), {"loss": "cauchy", "loss_scale": 0.12, "times": t}
    outliers = (rng.random(250) < 0.05) * rng.choice([-1, 1], 250) * rng.uniform(2, 10, 250)
    if spikes == "at the end":
        outliers = 20.0 * (t >= 244)
    if spikes == "in a row":
        outliers = 20.0 * (abs(t - rng.integers(100, 150) + 0.5) < 20)
    x = model(truth) + rng.normal(0, 0.05, 250) + outliers
    return Problem(x, model, truth, 4, options)


def empty_channels(rng: np.random.Generator) -> Problem:
    """Two decays behind a pulse, with a background, and nothing recorded at both ends."""
    k = np.arange(1024)
    recorded = (k >= rng.integers(5, 30)) & (k < rng.integers(950, 1010))
    pulse = np.exp(-0.5 * ((k - 60) / 3) ** 2) * (abs(k - 60) < 20) / 7.5

    def model(p: np.ndarray) -> np.ndarray:
        return p[4] + np.convolve(pulse, p[2:4] @ np.exp(-np.outer(1 / p[:2], k)))[:1024]

    truth = rng.uniform([15, 80, 1000, 3000, 1], [40, 160, 5000, 10000, 8])
    options = {"input": pulse, "offset": True, "loss": "poisson"}
    return Problem(
        1.0 * rng.poisson(model(truth) * recorded), model, truth, 2, options, (0, np.inf)
    )


FAMILIES: dict[str, Callable[[np.random.Generator], Problem]] = {
    "clumped": clumped_times,
    "14-decades": lambda rng: decades(rng, 14),
    "24-decades": lambda rng: decades(rng, 24),
    "spikes": lambda rng: spiked_ring_downs(rng, "scattered"),
    "last-six": lambda rng: spiked_ring_downs(rng, "at the end"),
    "forty-in-a-row": lambda rng: spiked_ring_downs(rng, "in a row"),
    "empty-channels": empty_channels,
}


def scipy_cost(problem: Problem) -> float:
    x, loss = problem.x, problem.options.get("loss", "linear")

    def residual(p: np.ndarray) -> np.ndarray:
        s = problem.model(p)
        return (
            np.sign(x - s) * np.sqrt(2 * abs(scipy.special.kl_div(x, s)))
            if loss == "poisson"
            else x - s
        )

    robust = {"loss": loss, "f_scale": problem.options["loss_scale"]} if loss == "cauchy" else {}
    found = scipy.optimize.least_squares(
        residual, problem.truth, bounds=problem.limits, x_scale="jac", ftol=1e-12, **robust
    )
    return 2 * found.cost


def cost_ratio(problem: Problem) -> float:
    """Our cost over SciPy's."""
    function: Any = jaxslra.fit_response if "input" in problem.options else jaxslra.fit
    return float(function(problem.x, rank=problem.rank, **problem.options).cost) / scipy_cost(
        problem
    )


if __name__ == "__main__":
    use_empty_store()
    count = int(sys.argv[1]) if sys.argv[1:] else 200
    for name in sys.argv[2:] or FAMILIES:
        ratios = np.array(
            [cost_ratio(FAMILIES[name](np.random.default_rng(k))) for k in range(count)]
        )
        higher = {int(k): float(f"{ratios[k]:.4g}") for k in np.flatnonzero(~(ratios < 1 + 1e-6))}
        print(f"{name}: as low in {count - len(higher)} of {count}; higher: {higher}", flush=True)
