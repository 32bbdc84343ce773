"""A lifetime image beside a SciPy loop from the true start: two lifetimes, a background, counts.

Run: python benchmarks/lifetime_image.py [pixels]
"""

import sys
import time

import numpy as np
import scipy.optimize
import scipy.special
from scratch_store import use_empty_store

import jaxslra

K = np.arange(256)
PULSE = np.exp(-0.5 * ((K - 20) / 2.5) ** 2) / 6.27
TRUTH = np.array([1 / 8, 1 / 50, 300, 100, 2])


def expected(p: np.ndarray) -> np.ndarray:
    return p[4] + np.convolve(PULSE, p[2:4] @ np.exp(-np.outer(p[:2], K)))[:256]


def scipy_deviance(counts: np.ndarray) -> float:
    def residual(p: np.ndarray) -> np.ndarray:
        mean = np.maximum(expected(p), 1e-9)
        return np.sign(counts - mean) * np.sqrt(2 * abs(scipy.special.kl_div(counts, mean)))

    return 2 * scipy.optimize.least_squares(residual, TRUTH, method="lm", x_scale="jac").cost


def deviances(image: np.ndarray) -> np.ndarray:
    options = {"offset": True, "loss": "poisson", "progress": False}
    return np.asarray(jaxslra.fit_response(image, PULSE, 2, **options).cost)


if __name__ == "__main__":
    use_empty_store()
    pixels = int(sys.argv[1]) if sys.argv[1:] else 10_000
    image = 1.0 * np.random.default_rng(0).poisson(expected(TRUTH), (pixels, 256))
    deviances(image[:64])
    started = time.perf_counter()
    ours, between = deviances(image), time.perf_counter()
    theirs, ended = [scipy_deviance(row) for row in image[:100]], time.perf_counter()
    own, other = (between - started) / pixels, (ended - between) / len(theirs)
    as_low = np.mean(ours[:100] < np.multiply(theirs, 1 + 1e-6))
    print(f"{1e3 * own:.2f} ms a pixel, SciPy {1e3 * other:.2f}; as low in {as_low:.0%}")
