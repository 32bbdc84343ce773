"""Fixed poles, undamped modes and shared poles, against SciPy on the explicit model."""

import numpy as np
import pytest
import scipy.optimize
from series import CLEAN, GAPS, N, T, noise, noisy, relative, with_conjugates

import jaxslra

pytestmark = pytest.mark.slow


def explicit_fit(columns, start, channels, weights):
    """The least cost over the parameters of `columns`, with amplitudes for each channel."""

    def residual(p):
        parts = []
        for x, w in zip(channels, weights, strict=True):
            root = np.sqrt(w * ~np.isnan(x))
            a, b = root[:, None] * columns(p), root * np.nan_to_num(x)
            parts.append(b - a @ np.linalg.lstsq(a, b, rcond=None)[0])
        return np.concatenate(parts).astype(complex).view(float)

    result = scipy.optimize.least_squares(
        residual, start, "3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15
    )
    return 2 * result.cost, result.x


def waves(rates):
    return np.column_stack(
        [part(np.exp(rate * T)) for rate in rates for part in (np.real, np.imag)]
    )


def test_linear_trend_and_a_known_season():
    x = noisy(gaps=GAPS) + 3 + T / 40
    fixed = with_conjugates(1, 1, np.exp(1.3j))
    fit = jaxslra.fit(x, 6, fixed_poles=fixed)
    cost, _ = explicit_fit(
        lambda p: np.c_[T**0, T, waves([1.3j, p[0] + 1j * p[1]])], [0, 0.4], [x], [1]
    )
    assert fit.converged and fit.cost == pytest.approx(cost, rel=1e-10)
    np.testing.assert_allclose(np.asarray(fit.poles)[[0, 1, 4, 5]], fixed, atol=1e-15)
    np.testing.assert_array_equal(fit.mode_errors().frequency[np.array([0, 1, 3])], 0)
    again = jaxslra.fit(x, 6, fixed_poles=fixed, init_poles=fit.poles, max_iter=0)
    assert relative(again.signal, fit.signal) < 1e-12


def test_all_poles_fixed_is_a_linear_fit():
    x = noisy() + T / 10
    fit = jaxslra.fit(x, 3, fixed_poles=[1, 1, 1.2])
    columns = np.c_[T**0, T, 1.2 ** (T - N + 0.0)]
    assert fit.converged
    assert relative(fit.signal, columns @ np.linalg.lstsq(columns, x, rcond=None)[0]) < 1e-12


def test_undamped_is_the_constrained_minimum():
    x = noisy(gaps=GAPS)
    fit = jaxslra.fit(x, 4, undamped=True)
    cost, angles = explicit_fit(lambda p: waves(1j * p), [0.4, 1.3], [x], [1])
    assert fit.converged and fit.cost == pytest.approx(cost, rel=1e-10)
    np.testing.assert_allclose(fit.poles, with_conjugates(*np.exp(1j * angles)), atol=1e-8)
    np.testing.assert_allclose(np.abs(fit.poles), 1, atol=1e-15)


def test_undamped_poles_may_meet_on_the_circle():
    # The data want a pair λ, 1/λ off the circle, so the best undamped fit is a double pole.
    x = np.cosh((T - 50) / 40) * np.cos(0.7 * T) + 0.01 * noise(N)
    fit = jaxslra.fit(x, 4, undamped=True)
    cost, _ = explicit_fit(
        lambda p: np.c_[waves(1j * p), T[:, None] * waves(1j * p)], [0.7], [x], [1]
    )
    assert fit.converged and fit.cost <= cost * (1 + 1e-9)


def test_channels_share_poles_with_their_own_weights_and_gaps():
    x = np.stack(
        [noisy(0, gaps=GAPS), np.cos(1.3 * T) + 0.3 * noise(N, 1), 5 * np.roll(noisy(2), 1)]
    )
    x[1, 30:90], w = np.nan, (1 + noise((3, N)) ** 2) * np.array([[1], [2], [0.04]])
    fit = jaxslra.fit_multichannel(x, 4, weights=w)
    cost, _ = explicit_fit(lambda p: waves(p[:2] + 1j * p[2:]), [0, 0, 0.4, 1.3], x, w)
    assert fit.converged and fit.cost == pytest.approx(cost, rel=1e-10)
    assert fit.signal.shape == (3, N) and fit.forecast(2).shape == (3, 2)
    assert fit.modes().amplitude.shape == fit.mode_errors().phase.shape == (3, 4)
    assert "amplitude[2]" in str(fit)


def test_complex_undamped_channels_with_a_fixed_pole_in_a_batch():
    tones = np.exp(np.outer([0, -0.5j, 2j], T))
    x = (noise((2, 2, 3)) + 2j) @ tones + 0.3 * (noise((2, 2, N), 1) + 1j * noise((2, 2, N), 2))
    x[1, 0, 5:20] = np.nan
    fit = jaxslra.fit_multichannel(x, 3, undamped=True, fixed_poles=[1])
    assert fit.converged.all()
    for k in range(2):
        cost, _ = explicit_fit(lambda p: np.exp(1j * np.outer(T, [0, *p])), [-0.5, 2], x[k], [1, 1])
        assert fit.cost[k] == pytest.approx(cost, rel=1e-10)


def test_channels_with_a_paper_method_and_ar_weights():
    x, weights = np.stack([noisy(0), -noisy(1)]), jaxslra.ar_weights([[0.5], [-0.2]])
    default = jaxslra.fit_multichannel(x, 4, weights=weights, effort="quick")
    paper = jaxslra.fit_multichannel(x, 4, weights=weights, effort="quick", method="fft-vpgn")
    assert paper.converged and relative(paper.signal, default.signal) < 1e-8
    with pytest.raises(ValueError, match="channels"):
        jaxslra.fit_multichannel(CLEAN, 4)
