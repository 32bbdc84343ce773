"""Components, predictions and their errors, of real fits."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense_weights import ar_covariance
from series import CLEAN, GAPS, POLES, N, T, noise, noisy, relative
from state_spaces import dense_errors

import jaxslra

close = np.testing.assert_allclose
AT = np.array([-10, -0.3, 0.5, 17.25, 60, 118.9, 119.5, 140])


def tone(t):
    return np.exp(-0.01 * t) * np.cos(0.7 * t + 1)


def quadratic(t):
    return 1 + t / 50 - (t / 70) ** 2


def two_tones(t):
    return np.exp(-0.005 * t) * np.cos(0.4 * t + 1) + 0.7 * np.exp(-0.01 * t) * np.cos(1.3 * t - 2)


def test_an_exact_trend_is_one_component():
    fit = jaxslra.fit(quadratic(T) + tone(T), 5)
    parts, fast = np.asarray(fit.components()), np.argmax(fit.modes().frequency)
    close(parts[0], quadratic(T), atol=1e-11)
    close(parts[fast], tone(T), atol=1e-11)
    assert np.count_nonzero(parts.any(axis=1)) == 2
    close(parts.sum(0), fit.signal, atol=1e-13)
    close(fit.predict(AT), quadratic(AT) + tone(AT), atol=1e-10)


def test_a_fast_mode_in_a_leading_gap_does_not_spoil_the_other_components():
    decay = np.exp(-0.8 * (T - 60))
    fit = jaxslra.fit(np.where(T < 60, np.nan, 2 + tone(T) + decay), 4)
    parts = np.asarray(fit.components())
    close(parts[[0, 2]], [2 + 0 * T, tone(T)], atol=1e-9)
    close(parts[1], decay, rtol=1e-8, atol=1e-12)


def test_the_trend_of_co2_is_one_component(reference):
    fit = jaxslra.fit(reference("co2_weekly")["y"], 7)
    parts = np.asarray(fit.components())
    assert parts.any(axis=1).tolist() == [True, False, True, True, False, False, False]
    assert np.all(np.diff(parts[0]) > 0) and "grows faster" not in str(fit)
    close(parts.sum(0), fit.signal, rtol=1e-13)


@pytest.mark.quick
def test_predictions_on_the_grid_are_the_signal_and_the_forecast():
    fit = jaxslra.fit(noisy(gaps=GAPS), 4)
    close(fit.predict(np.arange(N + 30)), np.r_[fit.signal, fit.forecast(30)], atol=1e-13)
    assert fit.predict(3).shape == fit.predict_errors(3).shape == ()
    assert fit.predict([]).shape == fit.predict_errors([]).shape == (0,)
    single = jaxslra.fit(np.float32(noisy()), 4)
    arrays = single.predict(AT), single.predict_errors(AT), single.components(), single.noise_sd
    assert {array.dtype for array in arrays} == {np.dtype(np.float32)}


@pytest.mark.quick
@pytest.mark.parametrize(
    "series",
    [
        lambda t: 7 + 0 * t,
        lambda t: 0 * t,
        lambda t: (1 + t / 50) * np.cos(np.pi * t) + tone(t),
        lambda t: np.exp(0.3 * (t - 140)) * np.cos(t) + tone(t),
        lambda t: np.where(abs(t - 0.5) < 0.6, 3 + t, 0) + tone(t),
    ],
    ids=["constant", "zero", "double pole at -1", "fast growth", "spikes"],
)
def test_predictions_at_awkward_poles(series):
    fit = jaxslra.fit(series(T), 4)
    # Spikes and surplus modes decay fast, so they say nothing about times before or between them.
    t = AT[AT > 2] if series(0) in (7, 3 + tone(0)) else AT
    close(fit.predict(t), series(t), atol=1e-9)
    close(fit.components().sum(0), fit.signal, atol=1e-12)
    assert np.isfinite(fit.predict_errors(t)).all()


def test_errors_at_a_free_triple_pole():
    # At a triple pole the tangent space is that of the polynomials of degree five.
    basis = np.linalg.qr(np.vander(T / N, 6))
    x = quadratic(T) + 0.01 * (noise(N) - basis[0] @ (noise(N) @ basis[0]))
    fit = jaxslra.fit(x, 3, init_poles=[1, 1, 1], max_iter=0)
    leverage = np.linalg.norm(np.vander(AT / N, 6) @ np.linalg.inv(basis[1]), axis=1)
    close(fit.predict_errors(AT), leverage * np.sqrt(fit.cost / (N - 6)), rtol=1e-8)


def test_errors_beside_fixed_repeated_poles_and_clean_dampings():
    x = 1 + T / 50 + np.cos(0.7 * T + 1) + 0.1 * noise(N)
    fit = jaxslra.fit(x, 4, fixed_poles=[1, 1], undamped=True)
    modes, errors = fit.modes(), fit.mode_errors()
    assert not modes.damping.any() and not errors.damping.any() and not errors.quality.any()
    assert modes.quality[2] == np.inf and str(fit).count("0†") == 1

    def model(p, t=T):
        return p[3] + p[4] * t + p[1] * np.cos(2 * np.pi * p[0] * t + p[2])

    start = np.array([modes.frequency[2], modes.amplitude[2], modes.phase[2], 0, 0])
    found = errors.frequency[2], errors.amplitude[2], errors.phase[2]
    close(found, dense_errors(model, start, lambda p: p[:3], fit.cost), rtol=1e-9)
    expected = dense_errors(model, start, lambda p: model(p, AT), fit.cost)
    close(fit.predict_errors(AT), expected, rtol=1e-9)


def test_a_mode_on_its_bound_has_no_error_in_that_coordinate():
    x = np.exp(0.004 * T) * np.cos(0.4 * T) + tone(T) + 0.1 * noise(N)
    # The bound leaves a correlated residual, and a given noise level keeps the classical errors.
    fit = jaxslra.fit(x, 4, stable=True, noise_sd=jaxslra.fit(x, 4, stable=True).noise_sd)
    modes, errors = fit.modes(), fit.mode_errors()
    assert modes.damping[0] == errors.damping[0] == 0 and str(fit).count("0†") == 1

    def model(p, t=T):
        waves = p[2:4, None] * np.cos(2 * np.pi * p[:2, None] * t + p[4:6, None])
        return waves[0] + np.exp(-p[6] * t) * waves[1]

    start, found = (
        np.r_[m.frequency[:2], m.amplitude[:2], m.phase[:2], m.damping[1]] for m in (modes, errors)
    )
    close(found, dense_errors(model, start, lambda p: p, fit.cost), rtol=1e-9)


@pytest.mark.parametrize("kind", ["weights", "fit_ar", "trend"])
def test_95_percent_bands_cover(kind):
    errors, truth = 0.1 * noise((1000, N)), two_tones(AT)
    if kind == "weights":
        weights = np.exp(noise(N, 1))
        fit = jaxslra.fit(CLEAN + errors / np.sqrt(weights), 4, weights=weights, init_poles=POLES)
    elif kind == "fit_ar":
        x = CLEAN + errors @ np.linalg.cholesky(ar_covariance([0.6], N)).T
        fit = jaxslra.fit_ar(x, 4, 1, init_poles=POLES).fit
    else:
        truth = 1 + AT / 50 + tone(AT)
        poles = [1, 1, np.exp(-0.01 + 0.7j), np.exp(-0.01 - 0.7j)]
        fit = jaxslra.fit(1 + T / 50 + tone(T) + errors, 4, init_poles=poles)
    miss = abs(np.asarray(fit.predict(AT)) - truth)
    covered = np.mean(miss <= 1.96 * np.asarray(fit.predict_errors(AT)), axis=0)
    assert np.all((covered >= 0.92) & (covered <= 0.98)), covered
    assert np.mean(fit.noise_sd) == pytest.approx(0.1, rel=0.02)


@pytest.mark.slow
def test_derivatives_to_second_order_in_the_data_and_the_times():
    x = noisy(gaps=GAPS) + 1 + T / 50 + 4 * 1.3 ** (T - N + 1.0)
    options = {"init_poles": np.r_[POLES, 1.3], "fixed_poles": [1, 1], "tol": 1e-13}

    def line(h):
        fit = jaxslra.fit(x + h * noise(N, 5), 7, **options)
        modes = fit.modes()
        return fit.predict(AT + h), fit.components(), fit.glrr, modes.amplitude, modes.damping_ratio

    @jax.jit
    def three(h):
        (value, slope), (_, bend) = jax.jvp(lambda h: jax.jvp(line, (h,), (1.0,)), (h,), (1.0,))
        return value, slope, bend

    ahead, behind, middle = three(1e-4), three(-1e-4), three(0.0)
    for order in (0, 1):
        for a, b, exact in zip(ahead[order], behind[order], middle[order + 1], strict=True):
            assert relative(exact, (a - b) / 2e-4) < 1e-6


@pytest.mark.slow
def test_traced_results_of_a_batch_and_their_gradient():
    x = np.stack([noisy(0, gaps=GAPS), 1 + T / 50 + tone(T) + 0.01 * noise(N), 0 * CLEAN])
    fits, times = jaxslra.fit(x, 4), AT + np.arange(3)[:, None]

    def answers(fit, t):
        return fit.predict(t), fit.predict_errors(t), fit.components(), fit.mode_errors().quality

    with jax.debug_nans(True):
        traced = jax.jit(jax.vmap(answers))(fits, times)
    for found, expected in zip(traced, answers(fits, times), strict=True):
        close(found, expected, rtol=1e-8, atol=1e-12)

    def total(h):
        # One mode lies on its bound, and the other is free.
        x = noisy(sd=0.1) * np.exp(0.008 * T) + h * noise(N, 5)
        fit = jaxslra.fit(x, 4, init_poles=POLES, stable=True, tol=1e-13)
        return jnp.sum(fit.predict(AT) * fit.predict_errors(AT)) + jnp.sum(fit.components() ** 3)

    both = jax.jit(jax.value_and_grad(total))
    close(both(0.0)[1], (both(1e-5)[0] - both(-1e-5)[0]) / 2e-5, rtol=1e-6)


def test_a_batch_indexes_like_its_arrays():
    fit = jaxslra.fit(CLEAN + 0.1 * noise((2, 3, N)), 4, weights=1.0 + T)
    errors, mask = np.asarray(fit.predict_errors(AT)), np.array([[1, 0, 1], [0, 0, 1]], bool)
    for index in (1, (1, -1), slice(1), (..., 0), [1, 1, 0], mask, jnp.asarray(mask), None, []):
        part = fit[index]
        where = (*index, slice(None)) if isinstance(index, tuple) else index
        assert isinstance(part.signal, jax.Array)
        close(part.signal, np.asarray(fit.signal)[where])
        close(part.predict_errors(AT), errors[where], rtol=1e-12)
        assert part.components().shape == (*part.cost.shape, 4, N) and "Fit of shape" in str(part)
    assert len(fit) == 2 and [len(row) for row in fit] == [3, 3]
    close(jax.jit(lambda fit, k: fit[k, 2].cost)(fit, 1), fit.cost[1, 2])
    for index in (2, (0, 0, 0), np.ones(3, bool)):
        with pytest.raises(IndexError, match=r"shape \(2, 3\)"):
            fit[index]
    single = fit[0, 0]
    assert single and {single: 1} and np.array([fit, fit], object)[1] is fit
    for misuse in (len, list, lambda fit: fit[0]):
        with pytest.raises(TypeError, match="single fit"):
            misuse(single)
    assert dataclasses.replace(single, cost=2).cost == 2
