"""`fit_model` beside SciPy and astropy: how often it is as low, and how fast it is once compiled.

Times are medians of single direct calls. The stars and the phosphorus decay need JAXSLRA_DATA.

Run: python benchmarks/models.py [problems]
"""

import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.optimize
from scratch_store import use_empty_store

import jaxslra
from jaxslra import Parameter

T = np.linspace(0, 10, 200)


def lines(p: dict, t: Any, xp: Any = jnp) -> Any:
    return xp.exp(-0.5 * ((t[None] - p["centre"][:, None]) / p["width"][:, None]) ** 2)


def stretched(p: dict, t: Any, xp: Any = jnp) -> Any:
    return xp.stack([xp.ones_like(t), xp.exp(-((t / p["lifetime"]) ** p["power"]))])


def decays(p: dict, t: Any, xp: Any = jnp) -> Any:
    return xp.exp(-p["rate"][:, None] * t[None])


def harmonics(p: dict, t: Any) -> Any:
    phase = 2 * jnp.pi * p["f"] * jnp.arange(1, 4)[:, None] * t
    return jnp.vstack([jnp.ones_like(t), jnp.cos(phase), jnp.sin(phase)])


class Family(NamedTuple):
    columns: Callable
    params: dict[str, Parameter]
    draw: Callable[[np.random.Generator], dict]
    noise: float


def _line_family(count: int) -> Family:
    params = {
        "centre": Parameter(None, [0] * count, 10),
        "width": Parameter(None, [0.05] * count, 2),
    }

    def draw(rng: np.random.Generator) -> dict:
        centre = 1 + 8 * (np.arange(count) + rng.uniform(0.2, 0.8, count)) / count
        return {"centre": centre, "width": rng.uniform(0.1, 0.7, count)}

    return Family(lines, params, draw, 0.05)


FAMILIES = {
    "one Gaussian line": _line_family(1),
    "three Gaussian lines": _line_family(3),
    "a stretched exponential": Family(
        stretched,
        {"lifetime": Parameter(None, 0.01, 100), "power": Parameter(None, 0.2, 2)},
        lambda rng: {"lifetime": rng.uniform(0.3, 4), "power": rng.uniform(0.4, 1.5)},
        0.01,
    ),
    "two close decays": Family(
        decays,
        {"rate": Parameter(None, [0.01] * 2, 30)},
        lambda rng: {"rate": rng.uniform(0.3, 2) * np.array([1, rng.uniform(1.5, 2.5)])},
        0.001,
    ),
}


def scipy_fit(
    columns: Callable, x: np.ndarray, t: np.ndarray, start: dict, q: np.ndarray, **options: Any
) -> Any:
    """`least_squares` in the parameters and the real amplitudes together."""
    shapes = {name: np.shape(value) for name, value in start.items()}
    ends = np.cumsum([np.size(value) for value in start.values()])

    def residual(p: np.ndarray) -> np.ndarray:
        *parts, q = np.split(p, ends)
        params = {
            name: part.reshape(shapes[name]) for name, part in zip(shapes, parts, strict=True)
        }
        return (q @ columns(params, t, np) - x).view(float)

    return scipy.optimize.least_squares(residual, np.hstack([*start.values(), q]), **options)


def cost_ratio(family: Family, seed: int) -> float:
    """Our cost from no start, over SciPy's from the true values within the same limits."""
    rng = np.random.default_rng(seed)
    truth = family.draw(rng)
    columns = family.columns(truth, T, np)
    q = rng.uniform(0.5, 1.5, len(columns))
    x = q @ columns + rng.normal(0, family.noise, len(T))
    limits = np.hstack(
        [np.vstack(np.broadcast_arrays(p.low, p.high)) for p in family.params.values()]
    )
    limits = np.hstack([limits, np.tile([[-np.inf], [np.inf]], len(q))])
    theirs = 2 * scipy_fit(family.columns, x, T, truth, q, bounds=limits, ftol=1e-12).cost
    return float(jaxslra.fit_model(x, family.columns, family.params, times=T).cost) / theirs


def phosphorus(table: Any, prior: Any) -> tuple[np.ndarray, np.ndarray, Callable, dict]:
    """The decay, its times, the columns of its multiplets, and their starts."""

    def multiplets(p: dict, t: Any, xp: Any = jnp) -> Any:
        rates = 2j * np.pi * 120 * p["ppm"] - np.pi * p["width"]
        triplet, doublet = (
            (1 + xp.cos(2 * np.pi * 15 * t)) / 2,
            (1 + xp.exp(-2j * np.pi * 16 * t)) / 2,
        )
        splitting = xp.vstack([triplet, doublet, doublet, xp.ones((8, len(t)))])
        return splitting * xp.exp(1j * p["phase"] + rates[:, None] * t[None])

    start = {"ppm": prior["ppm"], "width": prior["width"], "phase": 0.0}
    return (
        table["re"] + 1j * table["im"],
        0.0003 + 0.0001 * np.arange(len(table)),
        multiplets,
        start,
    )


def seconds(call: Callable, repeats: int = 5) -> float:
    def once() -> float:
        started = time.perf_counter()
        call()
        return time.perf_counter() - started

    return float(np.median([once() for _ in range(repeats + 1)][1:]))


def report(name: str, ours: Callable, peer: str, theirs: Callable) -> None:
    own, other = seconds(lambda: ours().cost.block_until_ready()), seconds(theirs, 3)
    print(
        f"{name}: {1e3 * own:.0f} ms, {peer} {1e3 * other:.0f} ms, ratio {other / own:.1f}",
        flush=True,
    )


def time_a_batch() -> None:
    rng, t = np.random.default_rng(0), T[::4]
    truth, q = {"lifetime": 2.0, "power": 0.7}, np.array([0.5, 1.0])
    x = q @ stretched(truth, t, np) + rng.normal(0, 0.01, (2000, len(t)))
    params = {name: Parameter(value) for name, value in truth.items()}
    report(
        "2000 stretched exponentials of 50 samples",
        lambda: jaxslra.fit_model(x, stretched, params, times=t, progress=False),
        "a SciPy loop",
        lambda: [scipy_fit(stretched, row, t, truth, q, method="lm") for row in x],
    )


def time_the_records(folder: Path) -> None:
    from astropy.timeseries import LombScargle

    def read(name: str) -> np.ndarray:
        return np.genfromtxt(folder / f"{name}.csv", delimiter=",", names=True, dtype=None)

    x, t, columns, start = phosphorus(read("mrs_31P"), read("mrs_31P_prior"))
    params, z = {name: Parameter(value) for name, value in start.items()}, columns(start, t, np)
    q = np.linalg.solve((z.conj() @ z.T).real, (z.conj() @ x).real)
    report(
        "phosphorus",
        lambda: jaxslra.fit_model(x, columns, params, amplitudes="real", times=t),
        "SciPy",
        lambda: scipy_fit(columns, x, t, start, q),
    )
    stars, band = read("rr_lyrae"), {"f": Parameter(low=1 / 1.2, high=5)}
    star = stars[stars["star"] == stars["star"][0]]
    day, magnitude, error = star["day"], star["magnitude"], star["error"]
    grid = np.arange(1 / 1.2, 5, 0.1 / np.ptp(day))
    report(
        "one star",
        lambda: jaxslra.fit_model(magnitude, harmonics, band, times=day, weights=error**-2),
        "astropy",
        lambda: LombScargle(day, magnitude, error, nterms=3).power(grid),
    )


if __name__ == "__main__":
    use_empty_store()
    count = int(sys.argv[1]) if sys.argv[1:] else 200
    for name, family in FAMILIES.items() if count else ():
        ratios = np.array([cost_ratio(family, seed) for seed in range(count)])
        print(f"{name}: as low in {np.sum(ratios < 1 + 1e-6)} of {count}", flush=True)
    time_a_batch()
    if "JAXSLRA_DATA" in os.environ:
        time_the_records(Path(os.environ["JAXSLRA_DATA"]))
