"""Responses to a known input, against SciPy's filters and optimiser, and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit, least_squares
from scipy.signal import freqz, lfilter
from scipy.special import kl_div

import jaxslra

pytestmark = pytest.mark.slow

N = 200
K = np.arange(N)
RNG = np.random.default_rng(0)
INPUT = lfilter([1], [1, -0.5], RNG.standard_normal(N))
NOISE = 0.1 * RNG.standard_normal((3, N))
WEIGHTS = RNG.uniform(0.5, 2, N)
MISSING = np.isin(K, [0, 70, 71, 72, N - 2, N - 1])
# Damping and amplitude of a decay; then frequency, damping, amplitude and phase of an oscillation.
MODES = [0.2, 2, 0.11, 0.03, 1.5, 0.7]
# The feedthrough, the offset, and the transient's two amplitudes and phase.
TERMS = [-1, 3, 4, 5, 0.3]
ALL_TERMS = {"offset": True, "feedthrough": True, "transient": True}


def impulse(rate, size, frequency, damping, amplitude, phase, lags=K):
    wave = np.cos(2 * np.pi * frequency * lags + phase)
    return size * np.exp(-rate * lags) + amplitude * np.exp(-damping * lags) * wave


def output(*p, u=INPUT):
    h = impulse(*p[:6])
    if len(p) == 6:
        return np.convolve(u, h)[:N]
    direct, offset, size, amplitude, phase = p[6:]
    free = impulse(p[0], size, p[2], p[3], amplitude, phase)
    return np.convolve(u, np.r_[direct, h[1:]])[:N] + offset + free


def parameters(modes):
    rows = modes.damping[0], modes.amplitude[0], modes.frequency[1], modes.damping[1]
    return np.array([*rows, modes.amplitude[1], modes.phase[1]])


def by_scipy(x, truth, u=INPUT):
    seen = ~np.isnan(x)
    options = {"sigma": WEIGHTS[seen] ** -0.5, "xtol": 1e-14, "ftol": 1e-14}
    best, covariance = curve_fit(lambda _, *p: output(*p, u=u)[seen], K, x[seen], truth, **options)
    return best, np.sqrt(np.diag(covariance))


PULSE = np.where(K < 40, 0, np.exp(-0.5 * ((K - 48) / 1.5) ** 2))
CASES = {
    "at rest": (MODES, INPUT, {}),
    "late pulse": (MODES, PULSE, {}),
    "tiny input": ([0.2, 2e9, 0.11, 0.03, 1.5e9, 0.7], 1e-9 * INPUT, {}),
    "unstable": ([0.2, 2, 0.11, -0.05, 1e-3, 0.7], INPUT, {}),
    "all terms": (MODES + TERMS, INPUT, ALL_TERMS),
}


@pytest.mark.parametrize("name", CASES)
def test_modes_errors_and_signal_are_scipys(name):
    truth, u, terms = CASES[name]
    x = np.where(MISSING, np.nan, output(*truth, u=u) + NOISE[0])
    response = jaxslra.fit_response(x, u, 3, weights=WEIGHTS, **terms)
    best, errors = by_scipy(x, truth, u)
    assert response.converged
    np.testing.assert_allclose(parameters(response.modes()), best[:6], rtol=1e-6)
    np.testing.assert_allclose(parameters(response.mode_errors()), errors[:6], rtol=1e-4)
    np.testing.assert_allclose(response.signal, output(*best, u=u), atol=1e-6)
    assert response.noise_sd**2 == pytest.approx(float(response.cost) / (N - 6 - len(truth)))
    assert response.offset == pytest.approx(best[7] if terms else 0)
    assert "converged" in repr(response) and "±" in repr(response)


@pytest.mark.parametrize("radius", [0.9, 1.06], ids=["stable", "unstable"])
@pytest.mark.parametrize("terms", [{}, ALL_TERMS], ids=["plain", "all terms"])
def test_the_system_is_scipys_filter(radius, terms):
    # A double pole, and with the feedthrough also a pure delay.
    a = np.poly([0.6, 0.6, radius * np.exp(0.8j), radius * np.exp(-0.8j)]).real
    b = [1, -0.3, 0.5, 2, 0.4, -1] if terms else [1, -0.3, 0.5, 2]
    offset = 3 if terms else 0
    x = lfilter(b, a, INPUT, zi=offset * np.ones(max(len(b) - 1, 4)))[0] + offset
    rank = 5 if terms else 4
    response = jaxslra.fit_response(x, INPUT, rank, weights=WEIGHTS, dt=0.1, **terms)
    frequency = np.linspace(-5, 5, 7)
    expected = freqz(b, a, frequency, fs=10)[1]
    np.testing.assert_allclose(response.frequency_response(frequency), expected, rtol=1e-6)
    np.testing.assert_allclose(response.frequency_response(0), expected[3], rtol=1e-6)
    h = lfilter(b, a, np.eye(1, 250)[0])
    np.testing.assert_allclose(response.impulse_response(250), h, rtol=1e-6, atol=1e-6)
    other = NOISE[1, :50]
    np.testing.assert_allclose(response.simulate(other), lfilter(b, a, other) + offset, atol=1e-6)


def test_a_start_far_outside_the_circle_does_not_overflow():
    x = output(*MODES) + NOISE[0]
    response = jaxslra.fit_response(x, INPUT, 3, init_poles=[1e3, 50j, -50j])
    assert np.isfinite(response.signal).all() and response.cost < x @ x


def test_counts_behind_a_pulse_with_a_lifetime_on_its_bound():
    def deviance(p):
        mean = p[4] + np.convolve(PULSE, p[:2] @ np.exp(-np.outer(p[2:4], K)))[:N]
        return np.sign(x - mean) * np.sqrt(2 * kl_div(x, mean))

    decay = 70 * np.exp(-K / 4) + 30 * np.exp(-K / 25)
    x = np.random.default_rng(1).poisson(0.5 + np.convolve(PULSE, decay)[:N])
    bounds = jaxslra.Bounds(frequency=(0, 0), damping=(0.045, None))
    response = jaxslra.fit_response(x, PULSE, 2, offset=True, loss="poisson", bounds=bounds)
    options = {"bounds": ([0, 0, 0.045, 0.045, 0], np.inf), "xtol": 1e-14, "ftol": 1e-14}
    best = least_squares(deviance, [30, 70, 0.05, 0.25, 0.5], **options)
    assert response.converged and response.cost == pytest.approx(2 * best.cost, rel=1e-7)
    np.testing.assert_allclose(response.modes().damping, best.x[2:4], rtol=1e-4)
    assert response.offset == pytest.approx(best.x[4], rel=1e-4)
    assert response.mode_errors().damping[0] == 0


def test_complex_outputs_share_poles_in_a_batch():
    def residual(p):
        poles = np.exp(p[:2] + 1j * p[2:])
        parts = []
        for u, y in zip(inputs, x[1], strict=True):
            columns = np.stack([lfilter([1], [1, -pole], u) for pole in poles], axis=1)
            parts.append(y - columns @ np.linalg.lstsq(columns, y)[0])
        return np.concatenate(parts).view(float)

    inputs = np.stack([INPUT + 1j * PULSE, 5 * NOISE[2]])
    truth = np.array([-0.05, -0.2, -1, 0.4])
    h = [[1, 2j], [-1, 1]] @ np.exp(np.outer(truth[:2] + 1j * truth[2:], K))
    clean = np.stack([np.convolve(u, row)[:N] for u, row in zip(inputs, h, strict=True)])
    x = np.stack([clean, clean + NOISE[:2] + 1j * NOISE[1:]])
    responses = jaxslra.fit_response(x, inputs, 2, multichannel=True, feedthrough=False)
    assert len(responses) == 2 and responses.converged.all()
    np.testing.assert_allclose(responses[0].impulse_response(N), h, atol=1e-9)
    np.testing.assert_allclose(responses.simulate(inputs), responses.signal, atol=1e-9)
    best = least_squares(residual, truth, xtol=1e-14, ftol=1e-14)
    assert responses.cost[1] == pytest.approx(2 * best.cost, rel=1e-9)


def test_derivatives_and_a_status_for_a_bad_input():
    def summary(x, u, weights):
        response = jaxslra.fit_response(x, u, 3, weights=weights, **ALL_TERMS)
        gain = abs(response.frequency_response(0.1)) + response.offset
        return response.signal @ NOISE[2] + response.cost + gain, response.status

    point = np.where(MISSING, np.nan, output(*MODES, *TERMS) + NOISE[0]), INPUT, WEIGHTS
    batch = [np.stack([v] * 3) for v in point]
    batch[1][1, 5], batch[1][2] = np.nan, 0
    gradients, status = jax.jit(jax.vmap(jax.grad(summary, (0, 1, 2), has_aux=True)))(*batch)
    assert status.tolist() == [jaxslra.Status.CONVERGED, *[jaxslra.Status.INVALID_INPUT] * 2]
    for k, gradient in enumerate(gradients):
        change = [1e-4 * NOISE[1] * (j == k) for j in range(3)]
        ahead, behind = (float(summary(*(point + s * np.array(change)))[0]) for s in (1, -1))
        assert gradient[0] @ change[k] == pytest.approx((ahead - behind) / 2, rel=1e-5)
        assert jnp.isfinite(gradient).all()


@pytest.mark.quick
@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"input": INPUT[1:]}, ValueError, "199 samples, but `x` has 200.*pad"),
        ({"input": NOISE[:2].T, "multi_input": True}, ValueError, "2 samples.*transpose"),
        ({"input": np.where(K == 7, np.nan, INPUT)}, ValueError, "missing.*index 7"),
        ({"input": 0 * INPUT}, ValueError, "all zero.*use `fit`"),
        ({"input": K > 197, "x": np.where(MISSING, np.nan, 1)}, ValueError, "all zero before"),
        ({"input": NOISE}, ValueError, "`input` has leading axes"),
        ({"input": 1.0}, ValueError, "Pass a series"),
        ({"input": 1j * INPUT}, TypeError, r"x \+ 0j"),
        ({"offset": 1.5}, TypeError, "`offset` must be True or False"),
        ({"rank": 70, "transient": True}, ValueError, "too few.*140 amplitudes"),
        ({"times": K**1.5}, ValueError, "even step"),
        ({"x": pd.Series(INPUT, np.r_[0, K[1:] + 3])}, ValueError, "one grid"),
        ({"method": "vpgn"}, ValueError, "method='cascade'"),
        ({"ofset": True}, TypeError, "no option `ofset`"),
    ],
)
def test_bad_input_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        jaxslra.fit_response(**{"x": INPUT, "input": INPUT, "rank": 2} | arguments)
