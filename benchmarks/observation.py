"""Uneven times and known inputs: how often a fit from no start is as low as SciPy's from the truth.

    python benchmarks/observation.py [--problems 100] [family ...]

Times are CPU seconds for one fit, after compilation. SciPy gets the true values and finite
differences, as most users would run it.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import lfilter
from scratch_store import use_empty_store

import jaxslra

Random = np.random.Generator


class Case(NamedTuple):
    fit: Callable[[], Any]
    residual: Callable[[np.ndarray], np.ndarray]
    truth: np.ndarray


def at_times(rng: Random, t: np.ndarray, rates: np.ndarray, frequencies: np.ndarray) -> Case:
    """Exponentials with the first rates, and a damped sinusoid for each frequency."""
    plain, pairs = len(rates) - len(frequencies), len(frequencies)

    def model(p: np.ndarray) -> np.ndarray:
        rate, size, frequency, phase = np.split(p, np.cumsum([len(rates), len(rates), pairs]))
        angle = np.r_[np.zeros(plain), 2 * np.pi * frequency][:, None] * t
        waves = np.cos(angle + np.r_[np.zeros(plain), phase][:, None])
        return size @ (np.exp(np.minimum(-rate[:, None] * t, 100)) * waves)

    truth = np.r_[rates, rng.uniform(0.5, 2, len(rates)), frequencies, rng.uniform(0, 6, pairs)]
    x = model(truth) + 10 ** rng.uniform(-2.5, -0.7) * rng.standard_normal(len(t))
    return Case(lambda: jaxslra.fit(x, plain + 2 * pairs, times=t), lambda p: model(p) - x, truth)


def oscillations(rng: Random, t: np.ndarray, highest: float) -> Case:
    """One to three damped sinusoids, half of the time with an exponential."""
    pairs = rng.integers(1, 4)
    rates = rng.uniform(0, 4, pairs + rng.integers(2)) / t[-1]
    return at_times(rng, t, rates, rng.uniform(2 / t[-1], highest, pairs))


def jitter(rng: Random) -> Case:
    n = rng.integers(60, 250)
    t = np.arange(n) + rng.uniform(0.01, 0.45) * rng.uniform(-1, 1, n)
    return oscillations(rng, t - t[0], highest=0.48)


def random_times(rng: Random, highest: float = 0.48) -> Case:
    t = np.cumsum(rng.exponential(size=rng.integers(60, 250)))
    return oscillations(rng, t - t[0], highest)


def above_nyquist(rng: Random) -> Case:
    return random_times(rng, highest=1.5)


def change_of_rate(rng: Random) -> Case:
    steps = np.repeat(rng.permutation([1, rng.uniform(1.5, 8)]), rng.integers(40, 125, 2))
    return oscillations(rng, np.cumsum(steps) - steps[0], highest=0.45)


def bursts(rng: Random) -> Case:
    steps = rng.exponential(size=rng.integers(100, 250))
    steps[rng.choice(len(steps), 12)] *= 100
    return oscillations(rng, np.cumsum(steps) - steps[0], highest=0.3)


def log_spaced(rng: Random) -> Case:
    """Two to four lifetimes over two to six decades, or one of them a damped sinusoid."""
    decades, count = rng.uniform(2, 6), rng.integers(2, 5)
    t = np.logspace(-decades, 0, rng.integers(60, 250))
    places = (np.arange(count) + rng.uniform(0.2, 0.8, count)) / count
    rates = rng.permutation(10 ** (decades * places))
    frequencies = rates[count - rng.integers(2) :] * rng.uniform(0.3, 2)
    return at_times(rng, t - t[0], rates, frequencies)


def lifetimes(rng: Random) -> Case:
    """Photon counts of two lifetimes behind a Gaussian pulse, with a background."""
    k = np.arange(1024)
    pulse = np.exp(-0.5 * ((k - rng.uniform(40, 120)) / rng.uniform(2, 12)) ** 2)
    pulse /= pulse.sum()

    def model(p: np.ndarray) -> np.ndarray:
        return p[4] + sum(lfilter([p[i]], [1, -np.exp(-abs(p[2 + i]))], pulse) for i in (0, 1))

    short, peak = rng.uniform(8, 50), 10 ** rng.uniform(3, 4.5)
    rates = 1 / short, 1 / (short * rng.uniform(2, 8))
    truth = np.r_[peak * rng.uniform(0.2, 1, 2), rates, rng.uniform(5, 50)]
    x = rng.poisson(model(truth)).astype(float)
    weights = 1 / np.maximum(x, 1)
    return Case(
        lambda: jaxslra.fit_response(x, pulse, 2, offset=True, weights=weights),
        lambda p: np.sqrt(weights) * (model(p) - x),
        truth,
    )


def systems(rng: Random, colour: float = 0.0) -> Case:
    """A stable system of order 2 to 8 under a random input, with 1% to 30% of noise."""
    order = rng.integers(2, 9)
    pairs = rng.integers(order // 2 + 1)
    upper = rng.uniform(0.5, 0.98, pairs) * np.exp(1j * rng.uniform(0.05, 3, pairs))
    poles = np.r_[upper, upper.conj(), rng.uniform(-0.9, 0.97, order - 2 * pairs)]
    u = lfilter([1], [1, -colour], rng.standard_normal(1000))

    def model(p: np.ndarray) -> np.ndarray:
        return np.nan_to_num(lfilter(p[:order], np.r_[1, p[order:]], u)).clip(-1e50, 1e50)

    truth = np.r_[rng.standard_normal(order), np.poly(poles).real[1:]]
    clean = model(truth)
    x = clean + 10 ** rng.uniform(-2, -0.5) * clean.std() * rng.standard_normal(len(u))
    return Case(lambda: jaxslra.fit_response(x, u, order), lambda p: model(p) - x, truth)


def coloured_input(rng: Random) -> Case:
    return systems(rng, colour=0.9)


FAMILIES = {
    family.__name__: family
    for family in (
        *(jitter, random_times, above_nyquist, change_of_rate, bursts, log_spaced),
        *(lifetimes, systems, coloured_input),
    )
}


def compare(case: Case) -> tuple[float, bool, float, float]:
    """The ratio of the two costs, whether the fit converged, and the two times."""
    start = time.process_time()
    fit = case.fit()
    cost, middle = float(fit.cost), time.process_time()
    reference = 2 * least_squares(case.residual, case.truth, method="lm").cost
    return cost / reference, bool(fit.converged), middle - start, time.process_time() - middle


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=list(FAMILIES), help=", ".join(FAMILIES))
    parser.add_argument("--problems", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0, help="of the first problem")
    options = parser.parse_args()
    seeds = options.seed + np.arange(options.problems)
    print(f"{'family':15} as low  lower  converged  median ms  SciPy ms  higher (seed: ratio)")
    for name in options.families:
        rows = [compare(FAMILIES[name](np.random.default_rng(seed))) for seed in seeds]
        ratio, converged, own, theirs = np.transpose(rows)
        high = ~(ratio <= 1 + 1e-6)
        misses = " ".join(f"{s}: {r:.5g}" for s, r in zip(seeds[high], ratio[high], strict=True))
        print(
            f"{name:15} {1 - high.mean():6.1%} {np.mean(ratio < 1 - 1e-6):6.1%} "
            f"{converged.mean():10.1%} {1e3 * np.median(own):10.1f} "
            f"{1e3 * np.median(theirs):9.1f}  {misses}",
            flush=True,
        )


if __name__ == "__main__":
    use_empty_store()
    main()
