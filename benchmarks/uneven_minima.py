"""How often the search at uneven times ends as low as a descent from the truth.

Two families are hard by design: one tone in a few clumped samples, and a fast decay with spikes.
The others draw times, bounds, losses, gaps and weights together at random.
"""

import argparse
import itertools

import numpy as np
from scratch_store import use_empty_store

import jaxslra

SAMPLES = 60


def clumped(rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray, dict]:
    """An undamped tone, seen on three or four nights of each of three seasons."""
    t = np.concatenate([start + rng.uniform(0, 3, (count, 4)) for start in (0, 365, 1830)], axis=1)
    rates = 2j * np.pi * rng.uniform(0.02, 0.95, count)
    x = _waves(rng, rates, t) + 0.005 * rng.standard_normal(t.shape)
    x[::2, ::4] = np.nan
    return x, rates, {"times": t, "bounds": jaxslra.Bounds(frequency=(0.01, 1), damping=(0, 0))}


def spiky(rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray, dict]:
    """A decay that lasts a fifth of the record, with spikes twice its size in a tenth of it."""
    t, rates = rng.uniform(0, 20, (count, 50)), -1 + 1j * rng.uniform(1, 6, count)
    t -= t.min(axis=1, keepdims=True)
    x = _waves(rng, rates, t) + 0.002 * rng.standard_normal(t.shape)
    x[:, :5] += rng.choice([-2, 2], (count, 5))
    return x, rates, {"times": t, "loss": "cauchy", "loss_scale": 0.005}


def mixed(
    rng: np.random.Generator, count: int, loss: str, is_bounded: bool
) -> tuple[np.ndarray, np.ndarray, dict]:
    """Each series draws its kind of times, its decay, its gaps and its weights."""
    uniform = rng.uniform(0, 1, (count, SAMPLES))
    kinds = [
        (np.arange(SAMPLES) + 0.6 * uniform) / SAMPLES,
        uniform,
        uniform**2,
        (rng.integers(0, 3, uniform.shape) + 0.3 * uniform) / 2.3,
    ]
    t = SAMPLES * np.choose(rng.integers(0, len(kinds), (count, 1)), kinds)
    t -= t.min(axis=1, keepdims=True)
    rates = -rng.choice([0, 2, 6], count) / SAMPLES + 1j * rng.uniform(0.2, 2.5, count)
    weights = 10 ** (rng.choice([0, 1], (count, 1)) * rng.uniform(-1, 1, t.shape))
    x = _waves(rng, rates, t) + 0.02 * rng.standard_normal(t.shape) / np.sqrt(weights)
    x[rng.random(t.shape) < rng.choice([0, 0.3], (count, 1))] = np.nan
    options = {"times": t, "weights": weights, "loss": loss}
    if loss != "squared":
        x += rng.choice([0, -2, 2], t.shape, p=[0.94, 0.03, 0.03])
        options["loss_scale"] = 0.05
    if is_bounded:
        options["bounds"] = jaxslra.Bounds(frequency=(0.02, 0.5), damping=(0, None))
    return x, rates, options


def _waves(rng: np.random.Generator, rates: np.ndarray, t: np.ndarray) -> np.ndarray:
    return np.exp(rates[:, None] * t + 1j * rng.uniform(0, 2 * np.pi, (len(t), 1))).real


def reaches_truth(x: np.ndarray, rates: np.ndarray, options: dict) -> np.ndarray:
    """Whether each fit is as low as one within a narrow box about its true mode."""
    frequency, width = rates.imag / (2 * np.pi), 0.25 / np.ptp(options["times"], axis=1)
    limits = options.get("bounds", jaxslra.Bounds()).damping or (None, None)
    near = jaxslra.Bounds(frequency=(frequency - width, frequency + width), damping=limits)
    truth = jaxslra.fit(x, 2, **options | {"bounds": near})
    return np.asarray(jaxslra.fit(x, 2, **options).cost <= truth.cost * (1 + 1e-6))


if __name__ == "__main__":
    use_empty_store()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200, help="series in each family")
    count, rng = parser.parse_args().count, np.random.default_rng(0)
    families = {"clumped tone": clumped(rng, count), "spiky decay": spiky(rng, count)}
    for loss, is_bounded in itertools.product(["squared", "huber", "cauchy"], [False, True]):
        families[f"mixed, {loss}{', bounds' * is_bounded}"] = mixed(rng, count, loss, is_bounded)
    print("| Family | As low as the truth |\n|---|---|")
    for name, family in families.items():
        print(f"| {name} | {reaches_truth(*family).mean():.1%} |", flush=True)
