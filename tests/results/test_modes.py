"""Modes, their errors, forecasts and printing."""

import jax
import numpy as np
import pytest
from dense_weights import ar_covariance
from series import CLEAN, GAPS, POLES, N, T, noise, noisy

import jaxslra


def rebuild(modes, t):
    f, d, a, phase = (
        np.asarray(v)[:, None]
        for v in (modes.frequency, modes.damping, modes.amplitude, modes.phase)
    )
    return np.sum(a * np.exp(-d * t + 1j * (2 * np.pi * f * t + phase)), axis=0)


@pytest.mark.quick
def test_one_row_for_each_sinusoid_in_the_units_of_dt():
    modes = jaxslra.fit(CLEAN, 4).modes(dt=0.5)
    np.testing.assert_allclose(modes.frequency, np.array([0.4, 1.3, 0, 0]) / np.pi, atol=1e-12)
    np.testing.assert_allclose(modes.damping, [0.01, 0.02, 0, 0], atol=1e-12)
    np.testing.assert_allclose(modes.amplitude, [1, 0.7, 0, 0], atol=1e-10)
    np.testing.assert_allclose(modes.phase, [1, -2, 0, 0], atol=1e-10)
    assert modes.valid.tolist() == modes.resolved.tolist() == [True, True, False, False]


@pytest.mark.quick
def test_real_negative_and_growing_modes_and_their_future():
    def series(t):
        return -2 * 0.9**t + 3 * (-0.95) ** t + 1e-8 * np.exp(0.16 * t) * np.cos(0.7 * t + 0.5)

    fit = jaxslra.fit(series(T), 4)
    modes = fit.modes()
    np.testing.assert_allclose(modes.frequency[:3], [0, 0.7 / (2 * np.pi), 0.5], atol=1e-12)
    np.testing.assert_allclose(modes.amplitude[:3], [2, 1e-8, 3], rtol=1e-9)
    np.testing.assert_allclose(rebuild(modes, T).real, series(T), atol=1e-10)
    np.testing.assert_allclose(fit.forecast(30), series(N + np.arange(30)), rtol=1e-9)
    assert fit.forecast(0).shape == (0,)


@pytest.mark.quick
def test_forecast_continues_the_signal_by_its_recurrence():
    fit = jaxslra.fit(noisy(gaps=GAPS), 4)
    whole = np.r_[fit.signal, fit.forecast(30)]
    np.testing.assert_allclose(fit.glrr @ jaxslra.hankel(whole, 5), 0, atol=1e-12)


@pytest.mark.quick
def test_a_trend_is_flagged_and_still_forecast_well():
    fit = jaxslra.fit(1 + T / 50 + np.cos(0.4 * T), 4)
    modes, future = fit.modes(), N + np.arange(30)
    slow = np.asarray(modes.frequency) < 0.01
    assert np.all(modes.resolved == (modes.valid & ~slow))
    assert "as in a trend" in repr(fit)
    np.testing.assert_allclose(fit.forecast(30), 1 + future / 50 + np.cos(0.4 * future), atol=1e-9)


@pytest.mark.quick
def test_an_amplitude_that_underflows_is_flagged():
    poles = [np.exp(0.4j), np.exp(-0.4j), 1, 1e4]
    modes = jaxslra.fit(np.cos(0.4 * T) + 1 + 1e4 ** (T - N + 1.0), 4, init_poles=poles).modes()
    np.testing.assert_allclose(modes.damping[:3], [-np.log(1e4), 0, 0], atol=1e-6)
    assert modes.resolved.tolist() == [False, True, True, False]


def test_complex_modes():
    x = 2 * np.exp((-0.01 - 1.1j) * T + 0.3j) + np.exp((0.1 + 2j) * T - 12 - 1j)
    fit = jaxslra.fit(x.astype(np.complex64), 2)
    modes = fit.modes()
    assert fit.signal.dtype == fit.forecast(2).dtype == np.complex64
    np.testing.assert_allclose(2 * np.pi * modes.frequency, [-1.1, 2], atol=1e-7)
    np.testing.assert_allclose(rebuild(modes, T), x, atol=1e-6)


@pytest.mark.quick
def test_tables_for_terminal_and_notebook():
    fit = jaxslra.fit(CLEAN, 4)
    assert str(fit.modes()).splitlines()[1].split() == ["0.063662", "0.005", "1", "1"]
    assert "rank 4: converged" in str(fit) and str(fit.modes()) in str(fit)
    assert fit._repr_html_().count("<tr>") == 3
    assert "shape" in repr(jax.eval_shape(lambda x: jaxslra.fit(x, 4), CLEAN))
    with pytest.raises(ValueError, match="`dt`"):
        fit.modes(0)
    with pytest.raises(ValueError, match=r"`dt`.*shape \(120,\)"):
        fit.modes(T)
    with pytest.raises(TypeError, match="Divide the time step"):
        fit.modes(np.timedelta64(1, "h"))


@pytest.mark.parametrize("kind", ["white", "ar", "complex"])
def test_95_percent_intervals_cover(kind):
    count, x, weights, poles = 2000, CLEAN[None], None, POLES
    truth = np.array([[0.4 / (2 * np.pi), 1.3 / (2 * np.pi)], [0.005, 0.01], [1, 0.7], [1, -2]])
    errors = 0.1 * noise((count, N))
    if kind == "ar":
        errors, weights = (
            errors @ np.linalg.cholesky(ar_covariance([0.7], N)).T,
            jaxslra.ar_weights([0.7]),
        )
    if kind == "complex":
        poles, errors = POLES[::2], errors + 0.1j * noise((count, N), 1)
        x = (truth[2] * np.exp(1j * truth[3])) @ poles[:, None] ** T
    x = np.where(np.isin(T, GAPS), np.nan, x + errors)
    fit = jaxslra.fit(x, len(poles), weights=weights, init_poles=poles)
    modes, sd = fit.modes(), fit.mode_errors()
    for name, true in zip(("frequency", "damping", "amplitude", "phase"), truth, strict=True):
        miss = np.abs(np.asarray(getattr(modes, name))[:, :2] - true)
        covered = np.mean(miss <= 1.96 * np.asarray(getattr(sd, name))[:, :2], axis=0)
        assert np.all((covered >= 0.93) & (covered <= 0.97)), (name, covered)
