"""Errors, covariances, ranks and warnings in noise that may be correlated."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import toeplitz
from scipy.optimize import approx_fprime
from scipy.signal import lfilter

import jaxslra
from jaxslra import Parameter
from jaxslra.results import noise as noise_of

pytestmark = pytest.mark.slow

N = 200
T = np.arange(N)
TONE = np.cos(2 * np.pi * 0.02 * T + 1)
FILTERS = {"autoregressive": ([0.6], [1, -0.8]), "smoothed": (np.ones(5) / 5**0.5, [1])}


def white(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def coloured(*shape, kind="autoregressive", seed=0):
    return lfilter(*FILTERS[kind], white(*shape[:-1], shape[-1] + 100, seed=seed))[..., 100:]


def waves(p, t=T, channels=1, is_complex=False):
    """The signal for the rows of `covariance()`."""
    rows = np.reshape(p, (-1, 2 + 2 * channels))
    rates = np.exp((2j * np.pi * rows[:, :1] - rows[:, 1:2]) * t)
    signal = (rows[:, 2::2] * np.exp(1j * rows[:, 3::2])).T @ rates
    return np.r_[signal.real.ravel(), signal.imag.ravel() if is_complex else []]


def slopes(function, at):
    return (approx_fprime(at, function, 1e-7) + approx_fprime(at, function, -1e-7)) / 2


def assert_is_classical(result, signal_of):
    """Compare with σ²(JᵀJ)⁻¹ from SciPy's finite differences, on the rows that are free."""
    _, values, matrix = map(np.asarray, result.covariance())
    free = np.diag(matrix) > 0
    jacobian = slopes(signal_of, values)[:, free]
    expected = float(result.noise_sd) ** 2 * np.linalg.inv(jacobian.T @ jacobian)
    sizes = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    np.testing.assert_allclose(matrix[free][:, free] / sizes, expected / sizes, atol=1e-5)
    assert not matrix[~free].any()
    return free.sum()


@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize("is_complex", [False, True])
def test_the_covariance_of_modes_is_that_of_scipys_jacobian(channels, is_complex):
    # One mode grows, so that it runs backward in time.
    modes = np.exp(np.array([[-0.01 + 0.3j], [0.02 - 0.9j]]) * T)
    x = (white(channels, 2) + 1j * white(channels, 2, seed=1)) @ modes
    x = x + 0.01 * (white(channels, N, seed=2) + 1j * white(channels, N, seed=3))
    fit = jaxslra.fit_multichannel(x if is_complex else x.real, 2 if is_complex else 4)
    free = assert_is_classical(fit, lambda p: waves(p, T, channels, is_complex))
    assert free == 4 + 4 * channels
    assert fit.covariance().names[1:4] == ("damping[0]", "amplitude[0, 0]", "phase[0, 0]")


def test_the_covariance_of_a_response_has_its_offset_and_delay():
    u = white(N)

    def output(p):
        late = np.interp(T - p[-1], np.r_[-1, T], np.r_[0, u], left=0)
        return np.convolve(late, waves(p[:-2]))[:N] + p[-2]

    x = output(np.array([0.05, 0.1, 1, 0.3, 2, 3.4])) + 0.05 * white(N, seed=1)
    plant = jaxslra.fit_response(x, u, 2, offset=True, delay=(3, 4), noise_sd=0.05)
    assert plant.covariance().names[-2:] == ("offset", "delay")
    assert assert_is_classical(plant, output) == 6


def test_the_covariance_of_a_model_has_its_parameters_and_then_its_amplitudes():
    x = 2 * np.exp(-T / 40) + 1 + 0.05 * white(N)
    fit = jaxslra.fit_model(x, decay, {"tau": Parameter(30.0)})
    assert assert_is_classical(fit, lambda p: p[1] * np.exp(-T / p[0]) + p[2]) == 3
    frame = fit.covariance().to_frame()
    assert list(frame) == list(frame.index) == ["tau", "amplitudes[0]", "amplitudes[1]"]
    np.testing.assert_allclose(frame.tau.tau**0.5, fit.param_errors["tau"])


def decay(p, t):
    return jnp.stack([jnp.exp(-t / p["tau"]), t**0])


def test_in_correlated_noise_it_is_the_dense_sandwich():
    x = np.stack([TONE, 2 * TONE]) + 0.1 * coloured(2, N)
    x[0, 50:60] = np.nan
    fit = jaxslra.fit_multichannel(x, 2)
    _, values, matrix = map(np.asarray, fit.covariance())
    seen = ~np.isnan(x.ravel())
    jacobian = slopes(lambda p: waves(p, T, 2), values[:6])[seen]
    model = noise_of.residual_model(jax.device_get(fit._estimate))
    impulse = lfilter([1], model.polynomial, np.eye(1, 2000)[0])
    impulse /= np.linalg.norm(impulse)
    sigma = np.kron(np.eye(2), toeplitz(np.correlate(impulse, impulse, "full")[1999:][:N]))
    sigma, inverse = sigma[seen][:, seen], np.linalg.pinv(jacobian)
    level = fit.cost / (seen.sum() - np.trace(inverse @ sigma @ jacobian) - 4 * model.order)
    np.testing.assert_allclose(matrix[:6, :6], level * inverse @ sigma @ inverse.T, rtol=1e-4)
    np.testing.assert_allclose(np.diag(matrix)[2:6:2] ** 0.5, fit.mode_errors().amplitude[:, 0])


@pytest.mark.parametrize("kind", FILTERS)
def test_intervals_cover_the_truth_in_correlated_noise(kind):
    fit = jaxslra.fit(TONE + 0.1 * coloured(600, N, kind=kind), 2)
    _, values, matrix = map(np.asarray, fit.covariance())
    misses = values[:, :4] - np.array([0.02, 0, 1, 1])
    errors = np.sqrt(np.einsum("bii->bi", matrix[:, :4, :4]))
    assert (np.mean(abs(misses) < 1.96 * errors, axis=0) >= 0.88).all()
    predicted = np.mean(matrix[:, :4, :4] / errors[:, :, None] / errors[:, None], axis=0)
    np.testing.assert_allclose(np.corrcoef(misses.T), predicted, atol=0.12)
    assert np.mean(abs(np.asarray(fit.signal) - TONE) < 1.96 * fit.predict_errors(T)) >= 0.88


def test_so_do_those_of_models_whose_samples_are_in_any_order():
    x, order = 2 * np.exp(-T / 40) + 0.05 * coloured(300, N), np.argsort(white(N))
    fit = jaxslra.fit_model(x[:, order], decay, {"tau": Parameter(30.0)}, times=T[order])
    assert np.mean(abs(fit.params["tau"] - 40) < 1.96 * fit.param_errors["tau"]) >= 0.88


def test_so_do_those_of_responses():
    u = coloured(N, seed=1)
    plant = jaxslra.fit_response(lfilter([1], [1, -0.8], u) + 0.3 * coloured(300, N), u, 1)
    misses = plant.modes().damping + np.log(0.8)
    assert np.mean(abs(misses) < 1.96 * plant.mode_errors().damping) >= 0.88


def test_a_traced_covariance_is_the_direct_one():
    fit = jaxslra.fit(TONE + 0.1 * np.stack([white(N), coloured(N)]), 2)
    traced, direct = jax.jit(jax.vmap(lambda fit: fit.covariance()))(fit), fit.covariance()
    assert traced.names == direct.names
    np.testing.assert_allclose(traced.matrix, direct.matrix, rtol=1e-8)
    np.testing.assert_allclose(fit[0].covariance().matrix, direct.matrix[0], rtol=1e-8)


@pytest.mark.quick
def test_a_given_noise_level_keeps_the_classical_errors_and_the_print_says_which():
    x = TONE + 0.1 * coloured(N)
    told = jaxslra.fit(x, 2, noise_sd=0.1)
    assert assert_is_classical(told, waves) == 4
    assert "noise model that was given" in repr(told)
    assert "Errors allow for it, as AR(1)" in repr(jaxslra.fit(x, 2))
    assert "Errors assume white noise" in repr(jaxslra.fit(TONE + 0.1 * white(N), 2))


@pytest.mark.parametrize("kind", FILTERS)
def test_the_rank_is_right_in_correlated_noise(kind):
    x = np.cos(0.2 * np.pi * T) + 0.3 * coloured(20, N, kind=kind)
    assert np.mean(jaxslra.select_rank(x, 6).rank == 2) >= 0.9


@pytest.mark.parametrize("n", [20, 100])
@pytest.mark.parametrize("is_uneven", [False, True])
def test_right_fits_in_white_noise_seldom_warn(n, is_uneven):
    t = np.sort(np.random.default_rng(0).uniform(0, n, n)) if is_uneven else np.arange(n)
    fit = jaxslra.fit(np.cos(0.5 * t) + 0.3 * white(400, n), 2, times=t)
    flags = np.array(jax.tree.leaves(fit.diagnostics()))
    assert (flags.mean(axis=1) < 0.01).all()
    assert not any("Warning" in repr(fit[k]) for k in np.flatnonzero(~flags.any(axis=0))[:10])


@pytest.mark.parametrize("observed", [0.1, 0.3, 0.6])
def test_gaps_do_not_make_white_noise_look_correlated(observed):
    x = np.where(np.random.default_rng(1).random((400, 1000)) < observed, white(400, 1000), np.nan)
    assert jaxslra.fit(x, 1, fixed_poles=[1]).diagnostics().correlated.mean() < 0.01


def test_a_missed_mode_is_told_from_the_colour_of_the_noise():
    x = TONE + 0.1 * coloured(300, N)
    assert jaxslra.fit(x, 2).diagnostics().missed_peak.mean() < 0.02
    for missed in (0.2 * np.cos(T), 0.97**T * np.cos(T)):
        assert jaxslra.fit(x + missed, 2).diagnostics().missed_peak.mean() > 0.95


def test_gaps_do_not_let_an_autoregression_pass_for_a_mode():
    x = 5 + 0.07 * T + 5 * TONE + 0.5 * white(10, N)
    x[white(10, N, seed=1) > 1.3] = np.nan
    assert (jaxslra.select_rank(x, 6).rank == 4).all()
    assert (jaxslra.fit(x, 1).mode_errors().damping > 1e-5).all()


def test_intervals_cover_the_truth_in_complex_noise_with_gaps():
    tone = np.exp(0.5j * T)
    x = tone * (1 + 0.1 * (coloured(400, N) + 1j * coloured(400, N, seed=1)))
    fit = jaxslra.fit(np.where(white(400, N, seed=2) > 1, np.nan, x), 1)
    misses = fit.modes().frequency - 0.25 / np.pi
    assert 0.88 <= np.mean(abs(misses) < 1.96 * fit.mode_errors().frequency) < 0.99


def test_float32_on_a_large_offset_keeps_its_error_bars():
    x = np.float32(1e6 + TONE + 0.05 * white(N))
    assert "±" in repr(jaxslra.fit(x, 3, fixed_poles=[1]))


@pytest.mark.parametrize(
    ("t", "offset", "options"),
    [
        (np.arange(2), 0, {}),
        (np.arange(3), 5, {"fixed_poles": [1]}),
        (np.arange(4), 5, {}),
        (np.array([0, 0.7, 2.5]), 5, {"fixed_poles": [1]}),
    ],
)
def test_as_many_numbers_as_unknowns_are_enough(t, offset, options):
    x, rank = offset + 100 * np.exp(-t / 2), 1 + bool(offset)
    fit = jaxslra.fit(x, rank, times=20 * t, **options)
    assert fit.converged and fit.dof == 0 and "errors need `noise_sd`" in repr(fit)
    np.testing.assert_allclose(fit.modes().lifetime[rank - 1], 40)
    assert np.isnan(fit.mode_errors().lifetime[rank - 1])
    assert jaxslra.fit(x, rank, times=20 * t, noise_sd=1, **options).mode_errors().lifetime[-1] > 0
    with pytest.raises(ValueError, match="too few"):
        jaxslra.fit(np.r_[x[:-1], np.nan], rank, times=20 * t, **options)


def test_shared_poles_count_once():
    x = np.array([[1, 2], [3, -1.0]]) @ np.array([[0.9], [0.5]]) ** np.arange(3)
    np.testing.assert_allclose(jaxslra.fit_multichannel(x, 2).poles, [0.9, 0.5])
