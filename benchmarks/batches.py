"""Batches beside a Python loop over SciPy, on whatever device JAX uses. It runs on a GPU as it is.

Run: python benchmarks/batches.py [the first words of a case's name ...]
"""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize
from baseline import make_series, periodogram_exponents, scipy_fit, warm_exponents, warm_poles
from scratch_store import use_empty_store
from speed import timed

import jaxslra

# SciPy's loop is timed on this many series of each batch.
SAMPLE, TURNS = 100, 5
rng = np.random.default_rng(0)


class Case(NamedTuple):
    x: np.ndarray
    rank: int
    scipy_cost: Callable[[np.ndarray], float]
    options: dict[str, Any]


def tones(count: int, n: int, rank: int, gaps: float = 0.0) -> Case:
    x = np.array([make_series(n, rank, rng, gaps) for _ in range(count)])
    return Case(x, rank, lambda x: scipy_fit(x, periodogram_exponents(x, rank)), {})


def given_start() -> Case:
    start = warm_exponents(256, 4)
    options = {"init_poles": warm_poles(256, 4)}
    return tones(2000, 256, 4)._replace(scipy_cost=lambda x: scipy_fit(x, start), options=options)


def general(
    exponents: list[complex], kind: str, weights: np.ndarray | None = None, constant: bool = False
) -> Case:
    """Other models. SciPy gets an analytic Jacobian, and the true exponents to start from."""
    t, k = np.arange(256) / 256, len(exponents)
    root = np.ones(256) if weights is None else np.sqrt(weights)
    sizes = 1 + rng.random((2000, k))
    sizes = sizes * (4 if kind == "decays" else np.exp(2j * np.pi * rng.random((2000, k))))
    x = sizes @ np.exp(np.outer(exponents, t)) / 1.5 + constant
    x += 0.3 / root * (rng.standard_normal((2000, 512)).view(complex) if kind != "decays" else 0)
    x = x if kind == "complex" else x.real + (kind == "decays") * rng.normal(0, 0.03, x.shape)
    # A decay has real parameters only.
    units = np.array([1] if kind == "decays" else [1, 1j])

    def as_real(values: np.ndarray) -> np.ndarray:
        values = values * root
        return np.concatenate([values.real, values.imag], -1) if kind == "complex" else values.real

    def linear_columns(rates: np.ndarray) -> np.ndarray:
        waves = np.exp(np.outer(units @ rates.reshape(len(units), k), t))
        return np.concatenate([unit * waves for unit in units] + [t[None] ** 0] * constant)

    def scipy_cost(x: np.ndarray) -> float:
        m, cache = k * len(units), {}

        def columns(p: np.ndarray) -> np.ndarray:
            if p[:m].tobytes() not in cache:
                cache[p[:m].tobytes()] = linear_columns(p[:m])
            return cache[p[:m].tobytes()]

        def jacobian(p: np.ndarray) -> np.ndarray:
            slopes = (p[m : 2 * m, None] * columns(p)[:m]).reshape(-1, k, 256).sum(0) * t
            return as_real(np.concatenate([*(unit * slopes for unit in units), columns(p)])).T

        rates = np.r_[np.real(exponents), np.imag(exponents)][:m]
        design = as_real(columns(rates))
        start = np.r_[rates, np.linalg.solve(design @ design.T, design @ as_real(x))]
        result = scipy.optimize.least_squares(
            lambda p: as_real(p[m:] @ columns(p) - x), start, jacobian, method="lm", xtol=1e-15
        )
        return 2 * result.cost

    rank = k * (2 if kind == "tones" else 1) + constant
    return Case(x, rank, scipy_cost, {"weights": weights, "fixed_poles": [1] if constant else None})


TWO = list(256 * warm_exponents(256, 4))
CASES: dict[str, Callable[[], Case]] = {
    "2000 × 256, r = 4": lambda: tones(2000, 256, 4),
    "1000 × 256, r = 4, 10% gaps": lambda: tones(1000, 256, 4, gaps=0.1),
    "300 × 1024, r = 10": lambda: tones(300, 1024, 10),
    "odd sizes: 1999 × 251, r = 4": lambda: tones(1999, 251, 4),
    "given start": given_start,
    "weights": lambda: general(TWO, "tones", weights=rng.uniform(0.5, 2, 256)),
    "complex data, r = 2": lambda: general(TWO, "complex"),
    "real poles, r = 2": lambda: general([-2, -15], "decays"),
    "fixed constant, r = 5": lambda: general(TWO, "tones", constant=True),
}


def ratio(case: Case, fit: Callable[[np.ndarray], jaxslra.Fit]) -> str:
    """Microseconds for each series and SciPy's time over ours, from single calls in turns."""
    rows = []
    for _ in range(TURNS + 1):
        theirs, their_cost = timed(lambda: [case.scipy_cost(x) for x in case.x[:SAMPLE]])
        ours, result = timed(fit, case.x)
        assert np.all(np.asarray(result.cost)[:SAMPLE] <= np.array(their_cost) * (1 + 1e-8))
        rows.append((1e3 * ours / len(case.x), theirs / SAMPLE / (ours / len(case.x))))
    return "{:.0f} | {:.1f}×".format(*np.median(rows[1:], axis=0))


def main() -> None:
    print(f"On {jax.devices()[0].device_kind}.\n")
    print("| Batch | Direct (µs a series) | Ratio | jit(vmap) (µs) | Ratio |\n" + "|---" * 5 + "|")
    for name, make in CASES.items():
        if not name.startswith(tuple(sys.argv[1:]) or ""):
            continue
        case = make()

        def fit(x: np.ndarray, case: Case = case) -> jaxslra.Fit:
            return jaxslra.fit(x, case.rank, **case.options)

        print(
            f"| {name} | {ratio(case, fit)} | {ratio(case, jax.jit(jax.vmap(fit)))} |", flush=True
        )


if __name__ == "__main__":
    use_empty_store()
    main()
