"""The benchmark's data, and SciPy's best way to fit them: "lm" with an analytic Jacobian."""

import numpy as np
import scipy.fft
import scipy.optimize

FREQUENCIES = np.array([0.05, 0.13, 0.21, 0.30, 0.41])


def true_modes(rank: int) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies, and dampings over the whole record."""
    return FREQUENCIES[: rank // 2], np.linspace(0.5, 1.5, rank // 2)


def make_series(n: int, rank: int, rng: np.random.Generator, gaps: float = 0.0) -> np.ndarray:
    """Σ exp(-d·n/N)·sin(2πfn + φ), white noise of sd 0.3, and NaN in a share `gaps`."""
    t, x = np.arange(n), 0.3 * rng.standard_normal(n)
    for f, d in zip(*true_modes(rank), strict=True):
        x += np.exp(-d * t / n) * np.sin(2 * np.pi * f * t + rng.uniform(0, 2 * np.pi))
    return np.where(rng.random(n) < gaps, np.nan, x) if gaps else x


def warm_exponents(n: int, rank: int) -> np.ndarray:
    """log of the upper poles of the warm start: 0.1/N off in frequency."""
    f, d = true_modes(rank)
    return -d / n + 2j * np.pi * (f + 0.1 / n)


def warm_poles(n: int, rank: int) -> np.ndarray:
    """The same start as poles."""
    poles = np.exp(warm_exponents(n, rank))
    return np.r_[poles, poles.conj()]


def periodogram_exponents(x: np.ndarray, rank: int) -> np.ndarray:
    """The highest peaks of the periodogram, padded twice, each refined by a parabola."""
    size = scipy.fft.next_fast_len(2 * len(x), real=True)
    height = np.abs(scipy.fft.rfft(np.nan_to_num(x), size))
    free, peaks = height.copy(), []
    for _ in range(rank // 2):
        k = 1 + np.argmax(free[1:-1])
        left, mid, right = height[k - 1 : k + 2]
        peaks.append(k + (left - right) / (2 * (left - 2 * mid + right)))
        free[max(k - 8, 0) : k + 9] = 0
    return -1 / len(x) + 2j * np.pi * np.array(peaks) / size


def scipy_fit(x: np.ndarray, exponents: np.ndarray) -> float:
    """The cost that `least_squares` reaches, from linear least-squares amplitudes.

    The residual and the Jacobian share one evaluation of the exponentials, gaps are dropped,
    and time is scaled to [0, 1].
    """
    kept = np.flatnonzero(~np.isnan(x))
    t, y, k = kept / len(x), x[kept], len(exponents)
    cache: dict[bytes, np.ndarray] = {}

    def waves(rates: np.ndarray) -> np.ndarray:
        if rates.tobytes() not in cache:
            cache.clear()
            cache[rates.tobytes()] = np.exp(np.outer(rates[:k] + 1j * rates[k:], t))
        return cache[rates.tobytes()]

    def residual(p: np.ndarray) -> np.ndarray:
        return ((p[:k] - 1j * p[k : 2 * k]) @ waves(p[2 * k :])).real - y

    def jacobian(p: np.ndarray) -> np.ndarray:
        wave = waves(p[2 * k :])
        slope = (p[:k] - 1j * p[k : 2 * k])[:, None] * wave * t
        return np.concatenate([wave.real, wave.imag, slope.real, -slope.imag]).T

    rates = len(x) * np.concatenate([exponents.real, exponents.imag])
    columns = np.concatenate([waves(rates).real, waves(rates).imag])
    start = np.concatenate([np.linalg.solve(columns @ columns.T, columns @ y), rates])
    # The default xtol is relative to the frequencies, about N here, and would stop too early.
    result = scipy.optimize.least_squares(residual, start, jacobian, method="lm", xtol=1e-15)
    return 2 * result.cost
