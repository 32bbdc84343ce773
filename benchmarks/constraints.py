"""Bounds and losses beside SciPy: how often the minimum is as low, and the time in a batch.

    python benchmarks/constraints.py [--problems 100] [--series 2000] [--only stable huber]

SciPy starts from the true values and has analytic derivatives. jaxslra gets no start. Both are
timed by the clock, in single direct calls that take turns.
"""

import argparse
import functools
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.special
from scratch_store import use_empty_store
from speed import timed

import jaxslra
from jaxslra import Bounds

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import bounded_problems

N = 256
# Time runs from 0 to 1, so that SciPy's parameters have about one size.
TIME = np.arange(N) / N
# SciPy's loop is timed on this many series of each batch.
SCIPY_SERIES, TURNS = 64, 5


class Model:
    """Σ a·exp(-d·t) for plain decays, and Σ exp(-d·t)·(a·cos ωt + b·sin ωt) for oscillations.

    The parameters are every d, the oscillations' ω, every a and the oscillations' b.
    """

    def __init__(self, decays: int, oscillations: int) -> None:
        self.decays, self.modes = decays, decays + oscillations
        self._at = b""

    def _evaluate(self, p: np.ndarray) -> None:
        if p.tobytes() != self._at:
            rates, amplitudes = (
                half[: self.modes] - 1j * np.r_[np.zeros(self.decays), half[self.modes :]]
                for half in p.reshape(2, -1)
            )
            self._waves = np.exp(np.outer(-rates if rates.imag.any() else -rates.real, TIME))
            self._at, self._amplitudes = p.tobytes(), amplitudes

    def signal(self, p: np.ndarray) -> np.ndarray:
        self._evaluate(p)
        return (self._amplitudes @ self._waves).real

    def jacobian(self, p: np.ndarray) -> np.ndarray:
        self._evaluate(p)
        waves, k = self._waves, self.decays
        slopes = -self._amplitudes[:, None] * waves * TIME
        return np.concatenate([slopes.real, slopes.imag[k:], waves.real, waves.imag[k:]]).T


class Job(NamedTuple):
    """True modes, with rates over the whole series, and what both programs are told."""

    dampings: list[float]  # of the plain decays, and then of the oscillations
    cycles: list[float]
    amplitudes: list[float]
    options: dict[str, Any]
    lower: list[float] | float = -np.inf  # SciPy's limits on the dampings and the cycles
    upper: list[float] | float = np.inf
    sd: float = 0.3


INF = np.inf
JOBS = {
    "stable": Job([0, 1], [12.8, 33.3], [1, 1], {"stable": True}, lower=[0, 0, -INF, -INF]),
    "band": Job(
        [0.5, 1.5],
        [12.8, 33.3],
        [1, 1],
        {"bounds": Bounds(frequency=(10 / N, 33.3 / N))},
        lower=[-INF, -INF, 10, 10],
        upper=[INF, INF, 33.3, 33.3],
    ),
    "decays": Job(
        [2, 20], [], [1, 2], {"bounds": Bounds(frequency=(0, 0), damping=(0, None))}, 0, sd=0.03
    ),
    "list": Job(
        [0, 0],
        [12.8, 38.4],
        [1, 0.3],
        {"bounds": [Bounds(frequency=(37 / N, 40 / N))]},
        lower=[-INF, -INF, -INF, 37],
        upper=[INF, INF, INF, 40],
    ),
    # The weak mode lies on the edge of its band, which then holds it in half of the series.
    "binding": Job(
        [0, 0],
        [12.8, 38.4],
        [1, 0.3],
        {"bounds": [Bounds(frequency=(38.4 / N, 40 / N))]},
        lower=[-INF, -INF, -INF, 38.4],
        upper=[INF, INF, INF, 40],
    ),
    "huber": Job([0.5, 1.5], [12.8, 33.3], [1, 1], {"loss": "huber", "loss_scale": 0.4}),
    "cauchy": Job([0.5, 1.5], [12.8, 33.3], [1, 1], {"loss": "cauchy", "loss_scale": 0.7}),
    "poisson": Job([0, 8], [], [1.2, 30], {"loss": "poisson"}),
}


def make_series(job: Job, model: Model, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A series and its true parameters. A robust loss gets five spikes of 30."""
    phases = np.r_[np.zeros(model.decays), rng.uniform(0, 2 * np.pi, len(job.cycles))]
    amplitudes = job.amplitudes * np.exp(1j * phases)
    rates = np.r_[job.dampings, 2 * np.pi * np.array(job.cycles)]
    truth = np.r_[rates, amplitudes.real, amplitudes.imag[model.decays :]]
    if job.options.get("loss") == "poisson":
        return rng.poisson(model.signal(truth)).astype(float), truth
    x = model.signal(truth) + job.sd * rng.standard_normal(N)
    if "loss" in job.options:
        x[rng.choice(N, 5, replace=False)] += 30 * rng.choice([-1, 1], 5)
    return x, truth


def scipy_fit(job: Job, model: Model, x: np.ndarray, truth: np.ndarray) -> float:
    """The cost that `least_squares` reaches."""
    if job.options.get("loss") == "poisson":
        return scipy_poisson(model, x, truth)
    units = np.r_[np.ones(model.modes), np.full(len(job.cycles), 2 * np.pi)]
    result = scipy.optimize.least_squares(
        lambda p: model.signal(p) - x,
        truth,
        model.jacobian,
        bounds=[
            np.r_[units * end, units * far] for end, far in [(job.lower, -INF), (job.upper, INF)]
        ],
        loss=job.options.get("loss", "linear"),
        f_scale=job.options.get("loss_scale", 1.0),
    )
    return 2 * result.cost


def scipy_poisson(model: Model, x: np.ndarray, truth: np.ndarray) -> float:
    """The least squares of the deviance residuals are the greatest likelihood."""

    def residual(p: np.ndarray) -> np.ndarray:
        s = np.maximum(model.signal(p), 1e-12)
        return np.sign(s - x) * np.sqrt(2 * np.abs(s - x + scipy.special.xlogy(x, x / s)))

    def jacobian(p: np.ndarray) -> np.ndarray:
        s = np.maximum(model.signal(p), 1e-12)
        return ((1 - x / s) / residual(p))[:, None] * model.jacobian(p)

    return 2 * scipy.optimize.least_squares(residual, truth, jacobian, method="lm").cost


def compare_speed(name: str, series: int) -> None:
    job, rng = JOBS[name], np.random.default_rng(0)
    model = Model(len(job.dampings) - len(job.cycles), len(job.cycles))
    cases = [make_series(job, model, rng) for _ in range(series)]
    x, rank = np.stack([x for x, _ in cases]), len(job.dampings) + len(job.cycles)
    fit_all = functools.partial(jaxslra.fit, x, rank, progress=False, **job.options)
    fit = fit_all()
    rows = []
    for _ in range(TURNS):
        theirs, costs = timed(lambda: [scipy_fit(job, model, *c) for c in cases[:SCIPY_SERIES]])
        ours, theirs = 1e3 * timed(fit_all)[0] / series, 1e3 * theirs / len(costs)
        rows.append((ours, theirs, theirs / ours))
    as_low = np.mean(np.asarray(fit.cost)[: len(costs)] <= np.array(costs) * (1 + 1e-8))
    times = "{:8.0f} {:8.0f} {:6.1f}".format(*np.median(rows, axis=0))
    print(f"{name:8} {times} {as_low:7.0%} {np.mean(fit.converged):10.1%}", flush=True)


def compare_minima(kind: str, count: int) -> None:
    problems = [bounded_problems.bounded_problem(kind, seed) for seed in range(count)]
    fits = [jaxslra.fit(p.x, p.rank, bounds=p.bounds) for p in problems]
    as_low = sum(
        bool(fit.converged) and fit.cost <= bounded_problems.scipy_bounded(p) * (1 + 1e-8)
        for fit, p in zip(fits, problems, strict=True)
    )
    print(f"{kind:8} {as_low} of {count} converged, and as low as SciPy to 1e-8", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=100, help="of each kind, for the minima")
    parser.add_argument("--series", type=int, default=2000, help="in a timed batch")
    parser.add_argument("--only", nargs="*", choices=JOBS, default=JOBS, help="the jobs to time")
    args = parser.parse_args()
    for kind in bounded_problems.KINDS if args.problems else ():
        compare_minima(kind, args.problems)
    print(f"{'job':8} {'ours µs':>8} {'SciPy µs':>8} {'ratio':>6} {'as low':>7} {'converged':>10}")
    for name in args.only:
        compare_speed(name, args.series)


if __name__ == "__main__":
    use_empty_store()
    main()
