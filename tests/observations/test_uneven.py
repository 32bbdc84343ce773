"""Fits at uneven times, against SciPy, certified values and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit, least_squares

import jaxslra
from jaxslra.inputs.options import validate
from jaxslra.model.poles import Poles
from jaxslra.model.problem import normalize
from jaxslra.observations.times import TimesSearch

pytestmark = pytest.mark.slow

N = 90
RNG = np.random.default_rng(0)
TIMES = 3 + np.cumsum(RNG.exponential(0.5, N))
NOISE = 0.05 * RNG.standard_normal((3, N))
WEIGHTS = RNG.uniform(0.5, 2, N)
# Damping and amplitude of a decay; then frequency, damping, amplitude and phase of an oscillation.
TRUTH = np.array([0.1, 2, 0.3, 0.03, 1.5, 0.7])


def model(t, rate, size, frequency, damping, amplitude, phase):
    t = t - t[..., :1]
    wave = np.cos(2 * np.pi * frequency * t + phase)
    return size * np.exp(-rate * t) + amplitude * np.exp(-damping * t) * wave


X = model(TIMES, *TRUTH) + NOISE[0]
GAPPED = np.where(np.isin(np.arange(N), [0, 1, 30, 31, 32, N - 1]), np.nan, X)


def parameters(modes):
    rows = modes.damping[0], modes.amplitude[0], modes.frequency[1], modes.damping[1]
    return np.array([*rows, modes.amplitude[1], modes.phase[1]])


def by_scipy(x, t, truth, weights=WEIGHTS):
    seen = ~np.isnan(x)
    options = {"sigma": weights[seen] ** -0.5, "xtol": 1e-14, "ftol": 1e-14}
    best, covariance = curve_fit(lambda _, *p: model(t, *p)[seen], t, x[seen], truth, **options)
    return best, np.sqrt(np.diag(covariance))


@pytest.mark.parametrize("x", [X, GAPPED], ids=["complete", "gaps"])
def test_modes_errors_and_signal_are_scipys(x):
    fit = jaxslra.fit(x, 3, times=TIMES, weights=WEIGHTS)
    best, errors = by_scipy(x, TIMES, TRUTH)
    assert fit.converged
    np.testing.assert_allclose(parameters(fit.modes()), best, rtol=1e-6)
    np.testing.assert_allclose(parameters(fit.mode_errors()), errors, rtol=1e-4)
    np.testing.assert_allclose(fit.signal, model(TIMES, *best), atol=1e-7)
    np.testing.assert_allclose(fit.components().sum(0), fit.signal, atol=1e-12)
    anywhere = np.array([TIMES[0], 0, 10.5, 80])
    np.testing.assert_allclose(fit.predict(anywhere), model(anywhere, *best), atol=1e-6)


SAMPLINGS = {
    "above the Nyquist frequency": (TIMES, [0.1, 2, 2.3, 0.03, 1.5, 0.7]),
    "tiny jitter, no alias": (np.arange(N) + 1e-3 * NOISE[1], [0.1, 2, 0.4, 0, 0.08, 0.7]),
    "aliased at the lower rate": (
        np.cumsum(np.where(np.arange(N) < 60, 4.7, 1)),
        [0.01, 2, 0.36, 0.004, 1.5, 0.7],
    ),
    "seven decades": (np.logspace(-7, 0, N), [3, 2, 1e5, 1e5, 1.5, 0.7]),
    "growth": (TIMES, [-0.5, 1e-9, 0.3, -0.15, 0.003, 0.7]),
}


@pytest.mark.parametrize("name", SAMPLINGS)
def test_the_search_finds_the_true_minimum(name):
    t, truth = SAMPLINGS[name]
    x = model(t, *truth) + NOISE[0]
    fit = jaxslra.fit(x, 3, times=t, weights=WEIGHTS)
    assert fit.converged
    np.testing.assert_allclose(parameters(fit.modes()), by_scipy(x, t, truth)[0], rtol=1e-4)


U = (TIMES - TIMES[0]) / np.ptp(TIMES)
CLUSTERS = {
    "polynomial": (np.polynomial.chebyshev.chebval(2 * U - 1, np.ones(6)), 6),
    "trend and tone": (1 + U - 3 * U**2 + np.cos(40 * U), 5),
    "resonance": ((1 + 5 * U) * np.cos(40 * U + 1), 4),
    "critical damping": ((1 + 60 * U) * np.exp(-30 * U), 2),
}


@pytest.mark.parametrize("name", CLUSTERS)
def test_coinciding_poles_stay_accurate(name):
    x, rank = CLUSTERS[name]
    fit = jaxslra.fit(x, rank, times=TIMES, weights=WEIGHTS)
    assert fit.converged
    np.testing.assert_allclose(fit.signal, x, atol=1e-9)
    np.testing.assert_allclose(fit.predict(TIMES), x, atol=1e-9)


def test_the_local_model_and_removal_costs_are_those_of_dense_columns():
    options = jaxslra.api.with_defaults({"times": TIMES})
    data = validate(X, 8, options)[0]
    t = data.observation.ticks / data.observation.ticks[-1]
    upper = np.array([-1 + 30j, -1.5 + 31j, -0.5 + 0.6j])
    exponents = np.r_[upper, upper.conj(), 0.3, -20]

    def dense_cost(exponents):
        columns = np.exp(np.outer(t, exponents))
        return np.linalg.lstsq(columns, X + 0j)[1][0] / scale**2

    @jax.jit
    def probe(data, step):
        engine = TimesSearch().engine(normalize(data))
        point = engine.evaluate(Poles.of(exponents / span))
        moved = point.moved(step).values
        return point.model, point.chart.modes.poles.values, engine.removal_costs(point), moved

    span, scale = data.observation.ticks[-1], float(normalize(data).scale)
    step = 1e-3 * np.random.default_rng(1).standard_normal(8)
    local, poles, removal, _ = jax.device_get(probe(data, step))
    ahead, behind = (dense_cost(span * probe(data, s)[3]) for s in (step, -step))
    hessian = local.jacobian.T @ local.jacobian - local.excess
    assert local.cost == pytest.approx(dense_cost(exponents), rel=1e-10)
    assert behind - ahead == pytest.approx(4 * local.negative_gradient @ step, rel=1e-4)
    assert ahead + behind - 2 * local.cost == pytest.approx(2 * step @ hessian @ step, rel=1e-3)
    for pole, rise in zip(span * poles, removal, strict=True):
        rest = exponents[np.minimum(abs(exponents - pole), abs(exponents - pole.conj())) > 1e-6]
        assert rise == pytest.approx(dense_cost(rest) - local.cost, rel=1e-5)


@pytest.mark.parametrize(
    ("name", "cost", "values", "errors"),
    [
        ("boxbod", 1168.0088766, [213.80940889, 0.54723748542], [12.354515176, 0.10455993237]),
        ("misra1a", 0.12455138894, [238.94212918, 5.5015643181e-4], [2.7070075241, 7.2668688e-6]),
    ],
)
def test_nist_certified_values(reference, name, cost, values, errors):
    table = reference(f"nist_{name}")
    t, y = np.r_[0, table["x"]], np.r_[0, table["y"]]
    fit = jaxslra.fit(y, 2, times=t, weights=np.where(t == 0, 1e12, 1), fixed_poles=[1])
    assert fit.converged and fit.cost == pytest.approx(cost, rel=1e-8)
    for modes, certified in ((fit.modes(), values), (fit.mode_errors(), errors)):
        np.testing.assert_allclose([modes.amplitude[0], modes.damping[1]], certified, rtol=1e-7)


def test_complex_channels_with_undamped_and_fixed_poles():
    step = np.median(np.diff(TIMES))

    def residual(frequencies):
        columns = np.exp(np.outer(TIMES, np.r_[-0.2, 2j * np.pi * frequencies]))
        rest = x.T - columns @ np.linalg.lstsq(columns, x.T)[0]
        return np.r_[rest.real.ravel(), rest.imag.ravel()]

    truth = np.array([-1.7, 0.4, 0.405])
    x = [[3, 1, 2j, 1], [-2, 1j, 1, 2]] @ np.exp(np.outer(np.r_[-0.2, 2j * np.pi * truth], TIMES))
    x += NOISE[:2] + 1j * NOISE[1:]
    fixed = [np.exp(-0.2 * step)]
    fit = jaxslra.fit_multichannel(x, 4, times=TIMES, undamped=True, fixed_poles=fixed)
    best = least_squares(residual, truth, xtol=1e-14, ftol=1e-14)
    assert fit.converged and fit.cost == pytest.approx(2 * best.cost, rel=1e-9)
    np.testing.assert_allclose(fit.modes().frequency, np.insert(best.x, 1, 0), atol=1e-6)
    np.testing.assert_allclose(fit.modes().damping, [0, 0.2, 0, 0], atol=1e-13)


def test_bounds_hold_and_reach_any_frequency():
    def residual(p):
        return np.sqrt(WEIGHTS) * (model(TIMES, *p) - x)

    x = model(TIMES, -0.02, 2, 41.3, 0.03, 1.5, 0.7) + NOISE[0]
    bounds = [jaxslra.Bounds(frequency=(35, 45), damping=(0.04, None))]
    fit = jaxslra.fit(x, 3, times=TIMES, weights=WEIGHTS, bounds=bounds, stable=True)
    limits = [0, -9, 35, 0.04, -9, -9], np.inf
    start = [0.01, 2, 41.3, 0.05, 1.5, 0.7]
    best = least_squares(residual, start, bounds=limits, xtol=1e-15, ftol=1e-15, gtol=1e-15)
    assert fit.converged and fit.cost == pytest.approx(2 * best.cost, rel=1e-9)
    np.testing.assert_allclose(parameters(fit.modes()), best.x, atol=1e-5)
    assert fit.modes().damping[0] == 0 and (fit.mode_errors().damping == 0).all()


def test_each_series_has_its_own_times_and_rank():
    times = np.stack([TIMES, TIMES**1.2])
    x = model(times, *TRUTH) + NOISE[:2]
    chosen = jaxslra.select_rank(x, 5, times=times, weights=WEIGHTS)
    assert chosen.rank.tolist() == [3, 3]
    for k in range(2):
        best = by_scipy(x[k], times[k], TRUTH)[0]
        np.testing.assert_allclose(parameters(chosen.fit[k].modes()), best, rtol=1e-6)


def test_derivatives_in_every_argument_and_a_status_for_bad_times():
    def summary(x, weights, times, rates):
        pair = jnp.exp(-0.01 + rates[0] + jnp.array([1j, -1j]) * (2 + rates[1]))
        fit = jaxslra.fit(x, 5, times=times, weights=weights, fixed_poles=pair)
        modes = fit.modes()
        value = fit.signal @ NOISE[2] + fit.cost + modes.frequency[1] + modes.amplitude[0]
        return value, fit.status

    point = GAPPED, WEIGHTS, TIMES, np.zeros(N)
    batch = [np.stack([v, v]) for v in point]
    batch[2][1, 5] = np.nan
    gradients, status = jax.jit(jax.vmap(jax.grad(summary, (0, 1, 2, 3), has_aux=True)))(*batch)
    assert status.tolist() == [jaxslra.Status.CONVERGED, jaxslra.Status.INVALID_TIMES]
    for k, gradient in enumerate(gradients):
        change = [1e-5 * NOISE[1] * (j == k) for j in range(4)]
        ahead, behind = (float(summary(*(point + s * np.array(change)))[0]) for s in (1, -1))
        assert gradient[0] @ change[k] == pytest.approx((ahead - behind) / 2, rel=1e-4)
        assert jnp.isfinite(gradient).all()


KEPT = np.delete(np.arange(N), [4, 5, 6, 50])


def test_times_on_a_grid_are_gaps():
    x = model(np.arange(N), *TRUTH) + NOISE[0]
    gapped = np.where(np.isin(np.arange(N), KEPT), x, np.nan)
    fit = jaxslra.fit(x[KEPT], 3, times=7 + 0.1 * KEPT, weights=WEIGHTS[KEPT])
    on_grid = jaxslra.fit(gapped, 3, dt=0.1, weights=WEIGHTS)
    np.testing.assert_array_equal(fit.signal, on_grid.signal[KEPT])
    np.testing.assert_array_equal(fit.forecast(3), on_grid.forecast(3))
    np.testing.assert_allclose(fit.mode_errors().damping, on_grid.mode_errors().damping)
    np.testing.assert_allclose(fit.predict(7 + 0.1 * KEPT), fit.signal, atol=1e-12)
    np.testing.assert_allclose(fit.components().sum(0), fit.signal, atol=1e-12)


def test_an_uneven_index_is_fitted_in_its_typical_step():
    x = pd.Series(X, pd.Timestamp("2024") + pd.to_timedelta(TIMES, "h"))
    fit, step = jaxslra.fit(x, 3, weights=WEIGHTS), np.median(np.diff(TIMES))
    np.testing.assert_allclose(parameters(fit.modes(step)), by_scipy(X, TIMES, TRUTH)[0], rtol=1e-6)
    assert f"per step of 0 days 00:{int(60 * step)}" in repr(fit)
    assert fit.to_frame(x).index.equals(x.index)
    for needs_a_grid in (lambda: fit.glrr, lambda: fit.forecast(1)):
        with pytest.raises(ValueError, match=r"uneven.*predict"):
            needs_a_grid()


@pytest.mark.quick
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": jaxslra.ar_weights([0.5])}, "`ar_weights` needs one.*banded_covariance"),
        ({"method": "vpgn"}, "'vpgn' needs one.*cascade"),
        ({"init_glrr": np.ones(4)}, "`init_glrr` needs one.*init_poles"),
        ({"fixed_poles": [np.exp(1j * np.pi)]}, "negative pole"),
        ({"times": TIMES[::-1], "weights": jaxslra.ar_weights([0.5])}, "out of order"),
        ({"dt": 1}, "not both"),
    ],
)
def test_what_needs_a_grid_says_so(options, message):
    with pytest.raises(ValueError, match=message):
        jaxslra.fit(X, 3, **{"times": TIMES} | options)
    with pytest.raises(ValueError, match="`fit_ar` needs one"):
        jaxslra.fit_ar(X, 3, 1, times=TIMES)
