"""Robust and Poisson losses, against SciPy, finite differences and simulation."""

import jax
import numpy as np
import pytest
from bounded_problems import decay_counts, deviance, scipy_poisson, scipy_robust, spiky_tone
from problems import problem_of
from series import noise, noisy, relative

import jaxslra
from jaxslra import Status
from jaxslra.solve.noise import robust_sd

pytestmark = pytest.mark.slow

T = np.arange(256)
# Batches of this size are fitted by the program of a single series, so nothing new is compiled.
FEW = 32


def scatter_over_error(fit_batch, batches, read):
    """The spread of an estimate over many series, as a share of its mean standard error."""
    fits = [fit_batch(seed) for seed in range(batches)]
    assert all(fit.converged.all() for fit in fits)
    values, errors = (
        np.concatenate([read(getattr(fit, name)()) for fit in fits])
        for name in ("modes", "mode_errors")
    )
    return values.std(ddof=1) / errors.mean()


@pytest.mark.parametrize(("loss", "scales"), [("huber", (0.1, 0.15, 2)), ("cauchy", (0.2, 0.3, 2))])
def test_robust_losses_agree_with_scipy(loss, scales):
    for seed in range(6):
        (x, modes), weights = spiky_tone(seed), 0.5 + noise(256, seed) ** 2 / 2
        x[[0, 70, 71, 72]], scale = np.nan, scales[seed % 3]
        fit = jaxslra.fit(x, 3, weights=weights, loss=loss, loss_scale=scale)
        cost, signal = scipy_robust(x, modes, loss, scale, weights)
        assert fit.converged and fit.cost == pytest.approx(cost, rel=1e-10)
        assert relative(fit.signal, signal) < 1e-6


def test_cauchy_finds_the_tone_among_spikes_with_no_scale():
    for seed in range(60):
        x, modes = spiky_tone(seed)
        fit = jaxslra.fit(x, 3, loss="cauchy")
        assert fit.converged and abs(fit.modes().frequency[1] - modes[1, 1]) < 1e-3
        assert 0.08 < fit.noise_sd < 0.13


def test_the_size_of_the_spikes_does_not_matter():
    clean = 2 + np.exp(-0.005 * T) * np.cos(0.7 * T)
    for size in (1e2, 1e8, 1e36):
        for sd in (0, 0.1):
            x = clean + sd * noise(256)
            x[[0, 40, 41, 42, 43, 255]] = size
            fit = jaxslra.fit(x, 3, loss="cauchy")
            assert fit.converged and np.abs(fit.signal - clean).max() < 1e-7 + sd


def test_a_fast_mode_is_not_taken_for_spikes():
    clean = 50 * 0.6**T + np.cos(0.7 * T)
    x = clean + 0.05 * noise(256)
    x[[100, 200]] += 80
    fit = jaxslra.fit(x, 3, loss="cauchy")
    assert fit.converged and np.abs(fit.signal - clean).max() < 0.2


def test_select_rank_spends_no_rank_on_spikes():
    ranks = [jaxslra.select_rank(spiky_tone(seed)[0], 5, loss="cauchy").rank for seed in range(4)]
    assert ranks == [3] * 4


def test_robust_standard_errors_match_the_scatter():
    def fit_batch(seed):
        heavy = np.random.default_rng(seed).standard_t(2, (FEW, 256))
        return jaxslra.fit(np.exp(-0.005 * T) * np.cos(0.7 * T) + 0.05 * heavy, 2, loss="cauchy")

    assert scatter_over_error(fit_batch, 8, lambda m: m.frequency[:, 0]) == pytest.approx(
        1, abs=0.13
    )


@pytest.mark.quick
@pytest.mark.parametrize("imaginary", [0, 1j])
def test_the_scale_estimate_is_consistent_in_gaussian_noise_and_resists_spikes(imaginary):
    x = 3 * (noise((1, 40_000)) + imaginary * noise((1, 40_000), 1))
    estimate = jax.jit(lambda problem: robust_sd(problem, 0 * problem.x))
    assert estimate(problem_of(x)) == pytest.approx(3, rel=0.02)
    x[0, ::100] = 1e6
    assert estimate(problem_of(x)) == pytest.approx(3, rel=0.04)


@pytest.mark.parametrize(("peak", "baseline"), [(30, 1.2), (30, 0), (3, 0.1), (1e6, 3)])
def test_poisson_is_the_maximum_likelihood_fit(peak, baseline):
    for seed in range(5):
        x, _ = decay_counts(seed, peak, baseline)
        x[[3, 90]] = np.nan
        fit = jaxslra.fit(x, 2, loss="poisson", fixed_poles=[1])
        assert fit.converged and (fit.signal[~np.isnan(x)] > 0).all()
        assert fit.cost == pytest.approx(deviance(x, np.asarray(fit.signal)), rel=1e-9)
        assert fit.cost <= scipy_poisson(x, peak, baseline) * (1 + 1e-8)


def test_poisson_oscillations_may_touch_zero():
    mean, touching = 3 + 3 * np.cos(0.3 * T), 0
    for seed in range(12):
        x = np.random.default_rng(seed).poisson(mean)
        fit = jaxslra.fit(x, 3, loss="poisson", fixed_poles=[1])
        assert fit.converged and fit.signal.min() > 0 and fit.cost < deviance(x, mean)
        touching += fit.signal.min() < 1e-6
    assert touching >= 3


def test_poisson_baselines_are_unbiased_and_have_the_right_errors():
    def fit_batch(seed):
        counts = np.random.default_rng(seed).poisson(decay_counts(0)[1], (FEW, 256))
        return jaxslra.fit(counts, 2, loss="poisson", fixed_poles=[1])

    assert fit_batch(0).modes().amplitude[:, 0].mean() == pytest.approx(1.2, abs=0.05)
    for read in (lambda m: m.amplitude[:, 0], lambda m: m.damping[:, 1]):
        assert scatter_over_error(fit_batch, 8, read) == pytest.approx(1, abs=0.13)


SPIKY, MODES = spiky_tone(1)
CASES = {
    "cauchy": (
        SPIKY[:100],
        np.r_[1, np.exp(2j * np.pi * MODES[1, 1] * np.array([1, -1]))],
        {"rank": 3, "loss": "cauchy"},
    ),
    "poisson": (decay_counts(0, 30, 0.5)[0][:100], [1, 0.97], {"rank": 2, "loss": "poisson"}),
}


@pytest.mark.parametrize("case", CASES)
def test_derivatives_are_those_of_the_true_optimum(case):
    x, poles, options = CASES[case]

    def line(t):
        fit = jaxslra.fit(
            x * (1 + t * noise(100)),
            init_glrr=np.poly(poles)[::-1].real,
            effort="quick",
            tol=1e-13,
            **options,
        )
        return (fit.signal, fit.cost), fit.status

    both, h = jax.jit(lambda t: jax.jvp(line, (t,), (1.0,), has_aux=True)), 1e-6
    _, slopes, status = both(0.0)
    assert status == Status.CONVERGED
    for ahead, behind, slope in zip(both(h)[0], both(-h)[0], slopes, strict=True):
        assert relative(slope, (ahead - behind) / (2 * h)) < 1e-6
    if case == "poisson":
        _, slopes, status = both(5.0)
        assert status == Status.INVALID_LOSS and np.isfinite(slopes[0]).all()


REFUSED = [
    ({"loss": "hubert"}, ValueError, "Did you mean 'huber'"),
    ({"loss": "huber", "loss_scale": 0}, ValueError, "`loss_scale` must be positive"),
    ({"loss": "cauchy", "loss_scale": np.nan}, ValueError, "`loss_scale` must be positive"),
    ({"loss": "cauchy", "loss_scale": [1, 2]}, ValueError, "leading axes"),
    ({"loss_scale": 1.0}, ValueError, "has no scale"),
    ({"loss": "poisson"}, ValueError, "negative at index 2"),
    ({"loss": "huber", "method": "vpgn"}, ValueError, "method='cascade'"),
    ({"loss": "huber", "weights": jaxslra.ar_weights([0.5])}, ValueError, "correlated"),
]


@pytest.mark.quick
@pytest.mark.parametrize(("options", "error", "message"), REFUSED)
def test_bad_losses_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        jaxslra.fit(np.cos(T), 4, **options)


@pytest.mark.quick
def test_counts_are_real_and_fit_ar_takes_no_loss():
    with pytest.raises(TypeError, match="complex"):
        jaxslra.fit(noisy() + 5j, 4, loss="poisson")
    with pytest.raises(ValueError, match="Gaussian likelihood"):
        jaxslra.fit_ar(noisy(), 4, 1, loss="huber")
