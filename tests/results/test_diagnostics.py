"""What a result tells a program: its warnings, its degrees of freedom, and its modes in order."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import jaxslra

T = np.arange(128)
NOISE = np.random.default_rng(0).standard_normal((400, 128))
WORDS = {
    "growing": "a forecast",
    "correlated": "is correlated",
    "ill_conditioned": "coincides",
    "missed_peak": "has a peak",
}


def flags(result):
    return {name for name in WORDS if getattr(result.diagnostics(), name)}


@pytest.mark.parametrize(
    "x, rank, expected",
    [
        (np.cos(0.3 * T) + 0.1 * NOISE[0], 2, set()),
        (np.cos(0.3 * T), 2, set()),
        (np.cos(0.25 * np.pi * T).astype(np.float32), 2, set()),
        (np.cos(0.3 * T) + 0.5 * np.cos(1.3 * T), 2, {"correlated", "missed_peak"}),
        (1 + T / 10, 2, {"ill_conditioned"}),
        (np.cos(0.3 * T) + 1.5 ** (T - 126.0), 3, {"growing"}),
    ],
)
def test_printing_reads_the_record(x, rank, expected):
    fit = jaxslra.fit(x, rank)
    assert flags(fit) == expected == {name for name, word in WORDS.items() if word in repr(fit)}


def test_white_noise_seldom_has_a_missed_peak():
    fit = jaxslra.fit(np.cos(0.3 * T) + 0.3 * NOISE, 2, effort="minimal")
    assert fit.diagnostics().missed_peak.shape == (400,) and fit.diagnostics().missed_peak.sum() < 3


def test_a_warm_start_that_has_lost_its_mode_says_so():
    start = np.exp([0.3j, -0.3j])
    for k, angle in enumerate(np.linspace(0.31, 2.5, 20)):
        x = np.cos(angle * T) + 0.3 * NOISE[k]
        fit = jaxslra.fit(x, 2, init_poles=start, effort="minimal")
        is_lost = np.sum((fit.signal - np.cos(angle * T)) ** 2) > 4
        assert fit.diagnostics().missed_peak == is_lost


def test_a_masked_forecast_has_a_finite_gradient():
    def loss(x):
        fit = jaxslra.fit(x, 4, effort="minimal")
        found = fit.diagnostics()
        errors = jnp.mean(fit.forecast(256) ** 2, axis=-1)
        return jnp.sum(jnp.where(found.growing, 0, errors)), (fit, found, errors)

    x = NOISE[:32].astype(np.float32)
    x[:2] += 20 * np.array([[2.0], [2.7]]) ** (T - 127.0)
    gradient, (fit, found, errors) = jax.jit(jax.grad(loss, has_aux=True))(x)
    assert not np.isfinite(errors[:2]).any() and found.growing[:2].all()
    assert np.isfinite(gradient).all() and np.any(gradient[2:])
    jax.tree.map(np.testing.assert_array_equal, found, fit.diagnostics())


def test_modes_keep_their_rows_while_two_tones_cross():
    centres = np.linspace(-0.25, 0.25, 16)[:, None]
    windows = 2 * np.cos((1 + centres) * T) + 0.7 * np.cos((1 - centres) * T) + 0.05 * NOISE[:16]
    fits = jaxslra.fit(windows, 4)

    def follow(previous, fit):
        modes = fit.modes(like=previous)
        return modes, modes

    _, tracks = jax.lax.scan(follow, fits[0].modes(), fits)
    angles = 2 * np.pi * tracks.frequency[:, :2]
    np.testing.assert_allclose(angles, 1 + centres * [1, -1], atol=5e-3)
    last, like = fits[-1], jax.tree.map(lambda v: v[-2], tracks)
    np.testing.assert_allclose(last.modes(like=like).amplitude, tracks.amplitude[-1], rtol=1e-10)
    assert last.mode_errors(like=like).frequency[0] == last.mode_errors().frequency[1]
    with pytest.raises(ValueError, match="one rank"):
        jaxslra.fit(windows[0], 2).modes(like=like)


@pytest.mark.parametrize("noise_sd", [None, 0.2])
def test_lifetimes_and_coefficients_at_an_origin_are_scipys(noise_sd):
    t, origin = 3 + T / 8, 7.0

    def model(t, lifetime, size, tone_lifetime, frequency, real, imaginary):
        tone = (real + 1j * imaginary) * np.exp(
            (2j * np.pi * frequency - 1 / tone_lifetime) * (t - origin)
        )
        return size * np.exp(-(t - origin) / lifetime) + tone.real

    truth = [5, -2, 8, 0.7, 0.3, -1]
    x = model(t, *truth) + 0.1 * NOISE[0]
    known = {"sigma": np.full(128, noise_sd), "absolute_sigma": True} if noise_sd else {}
    values, covariance = scipy.optimize.curve_fit(
        model, t, x, truth, xtol=1e-14, ftol=1e-14, **known
    )
    fit = jaxslra.fit(x, 3, times=t, noise_sd=noise_sd)
    assert fit.dof == 122 and (noise_sd is None or fit.noise_sd == pytest.approx(noise_sd))
    tables = fit.modes(origin=origin), fit.mode_errors(origin=origin)
    for modes, expected in zip(tables, (values, np.sqrt(np.diag(covariance))), strict=True):
        lifetime, c = modes.lifetime, modes.coefficient
        found = [lifetime[0], c[0].real, lifetime[1], modes.frequency[1], c[1].real, c[1].imag]
        np.testing.assert_allclose(found, expected, rtol=1e-5)
        assert c[0].imag == 0


def test_plain_decays_print_lifetimes_and_signs():
    text = repr(jaxslra.fit(np.exp(-T / 40) - 2 * np.exp(-T / 5), 2))
    assert text.split()[-9:] == [
        "damping",
        "lifetime",
        "coefficient",
        "0.025",
        "40",
        "1",
        "0.2",
        "5",
        "-2",
    ]


def test_students_t_covers_with_eight_samples():
    x = 3 * 0.8 ** T[:8] + 0.05 * NOISE.reshape(-1, 8)[:2000]
    fit = jaxslra.fit(x, 1, effort="minimal")
    assert (fit.dof == 6).all()
    score = abs(fit.modes().damping + np.log(0.8)) / fit.mode_errors().damping
    assert np.mean(score < scipy.stats.t.ppf(0.975, 6)) == pytest.approx(0.95, abs=0.015)


def test_a_known_noise_level_shows_a_misfit():
    x = np.cos(0.3 * T) + 0.1 * NOISE[0]
    assert "chi-square" not in repr(jaxslra.fit(x, 2, noise_sd=0.1))
    assert "chi-square" in repr(jaxslra.fit(x, 2, noise_sd=0.05))
    with pytest.raises(ValueError, match="`noise_sd` must be positive"):
        jaxslra.fit(x, 2, noise_sd=0)


@pytest.mark.parametrize("background", [0.02, 0.0])
def test_bands_of_counts_cover_where_the_mean_touches_zero(background):
    k = np.arange(250)
    mean = 30 * np.exp(-0.04 * k) + background
    counts = np.random.default_rng(1).poisson(mean, (192, 250))
    fit = jaxslra.fit(counts, 2, fixed_poles=[1], loss="poisson", stable=True)
    score = abs(fit.signal - mean[None]) / fit.predict_errors(k)
    assert np.mean(score < 1.96, axis=0).min() >= 0.9 and score[:, -1].max() < 5
