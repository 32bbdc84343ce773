"""What `fit` returns on ordinary and on extreme data."""

import jax
import numpy as np
import pytest
from dense_weights import BUILD, KINDS, dense_matrix, weight_values
from series import (
    CLEAN,
    GAPS,
    POLES,
    N,
    T,
    dense_projection,
    exponentials,
    noise,
    noisy,
    relative,
    tangent_share,
)

import jaxslra
from jaxslra import Status

pytestmark = pytest.mark.slow

quick = pytest.mark.quick


@quick
def test_result_is_consistent():
    x = noisy(gaps=GAPS)
    fit = jaxslra.fit(x, 4)
    assert fit.converged and fit.status == Status.CONVERGED and fit.iterations > 0
    assert fit.stationarity <= 1e-10 and tangent_share(fit, x) < 1e-9
    assert fit.cost == pytest.approx(np.nansum((x - fit.signal) ** 2), rel=1e-12)
    assert np.abs(fit.signal - CLEAN).max() < 0.3
    np.testing.assert_allclose(fit.poles, POLES, atol=0.02)
    assert np.abs(fit.glrr).max() == 1 and fit.glrr.min() == -1
    np.testing.assert_allclose(fit.glrr @ jaxslra.hankel(fit.signal, 5), 0, atol=1e-12)
    np.testing.assert_allclose(np.polyval(fit.glrr[::-1], fit.poles), 0, atol=1e-13)


@pytest.mark.parametrize("kind", KINDS)
def test_weights_and_gaps_match_the_dense_marginal_problem(kind):
    values = weight_values(kind, N)
    for gaps in ([], GAPS):
        x = noisy(gaps=gaps)
        matrix = dense_matrix(kind, values, N, ~np.isnan(x))
        fit = jaxslra.fit(x, 4, weights=BUILD[kind](values))
        residual = np.nan_to_num(x - fit.signal)
        assert fit.converged and tangent_share(fit, x, matrix) < 1e-9
        assert fit.cost == pytest.approx(residual @ matrix @ residual, rel=1e-11)
        assert relative(fit.signal, dense_projection(exponentials(fit.poles, N), x, matrix)) < 1e-11


@quick
def test_zero_weight_is_a_gap_and_a_gap_ignores_its_weight():
    missing = np.isin(T, GAPS)
    expected = jaxslra.fit(noisy(gaps=GAPS), 4).signal
    zeroed = jaxslra.fit(np.where(missing, 1e300, noisy()), 4, weights=1.0 * ~missing)
    unused = jaxslra.fit(noisy(gaps=GAPS), 4, weights=np.where(missing, np.nan, 1))
    np.testing.assert_allclose([zeroed.signal, unused.signal], [expected, expected], atol=1e-9)


@quick
def test_a_given_start_is_only_descended_from():
    x, best = noisy(), jaxslra.fit(noisy(), 4)
    near = jaxslra.fit(x, 4, init_poles=POLES[[3, 0, 2, 1]])
    by_glrr = jaxslra.fit(x, 4, init_glrr=np.poly(POLES)[::-1].real)
    np.testing.assert_allclose([near.signal, by_glrr.signal], [best.signal] * 2, atol=1e-9)
    far = jaxslra.fit(x, 4, init_poles=np.exp(1j * np.array([0.4, -0.4, 2.6, -2.6])))
    assert far.converged and far.cost > 1.3 * best.cost


@quick
def test_starts_may_hold_poles_at_zero_and_infinity():
    x = np.cos(0.4 * T) + 5 * (T == 0) - 3 * (T == N - 1)
    by_glrr = jaxslra.fit(x, 4, init_glrr=[0, 1, -2 * np.cos(0.4), 1, 0], max_iter=0)
    by_poles = jaxslra.fit(x, 4, init_poles=[0, np.exp(0.4j), np.exp(-0.4j), np.inf], max_iter=0)
    np.testing.assert_allclose([by_glrr.signal, by_poles.signal], [x, x], atol=1e-12)


@quick
def test_an_unfinished_descent_says_so_and_reports_lemma_3_2():
    x = noisy()
    for steps in (0, 1):
        fit = jaxslra.fit(x, 4, init_poles=POLES, max_iter=steps)
        assert not fit.converged and fit.status == Status.MAX_ITER and fit.iterations == steps
        assert fit.stationarity == pytest.approx(tangent_share(fit, x), rel=1e-6)
        assert "max_iter" in fit.message and "max_iter" in repr(fit)


@quick
@pytest.mark.parametrize(
    "x", [0 * CLEAN, 0 * CLEAN + 7, np.cos(0.4 * T), (-1.0) ** T, 1.0 * (T == 0)]
)
def test_series_below_the_rank(x):
    fit = jaxslra.fit(x, 4)
    assert fit.converged
    np.testing.assert_allclose(fit.signal, x, atol=1e-11)
    for leaf in jax.tree.leaves((fit.poles, fit.glrr, fit.modes(), fit.cost)):
        assert np.isfinite(leaf).all()


@quick
@pytest.mark.parametrize("factor", [1e150, 1e-150])
def test_scale_changes_nothing_else(factor):
    plain, scaled = jaxslra.fit(noisy(), 4), jaxslra.fit(factor * noisy(), 4)
    assert scaled.converged and scaled.iterations == plain.iterations
    np.testing.assert_allclose(scaled.signal / factor, plain.signal, atol=1e-12)
    np.testing.assert_allclose(scaled.poles, plain.poles, atol=1e-13)
    np.testing.assert_allclose(scaled.cost / factor**2, plain.cost, rtol=1e-12)
    np.testing.assert_allclose(
        scaled.modes().amplitude / factor, plain.modes().amplitude, rtol=1e-11
    )
    weighted = jaxslra.fit(noisy(), 4, weights=np.full(N, factor**2 / 1e5))
    np.testing.assert_allclose(weighted.signal, plain.signal, atol=1e-9)


@pytest.mark.parametrize("n", [N, 5000])
def test_extreme_data_gives_the_right_answer(n):
    t, rng = np.arange(n), np.random.default_rng(1)
    clean = np.exp(-t / n) * np.cos(0.4 * t + 1) + 0.7 * np.cos(1.3 * t - 2)
    x = clean + 0.01 * rng.standard_normal(n)
    spread = 10 ** rng.uniform(-6, 6, n)
    cases = {
        "80% gaps": (np.where(rng.random(n) < 0.8, np.nan, x), t**0),
        "gaps at both ends": (np.where(abs(t / n - 0.5) > 0.25, np.nan, x), t**0),
        "weights over 12 decades": (
            clean + 1e-5 * rng.standard_normal(n) / np.sqrt(spread),
            spread,
        ),
    }
    for name, (series, weights) in cases.items():
        fit = jaxslra.fit(series, 4, weights=weights)
        assert fit.converged, name
        assert np.abs(fit.signal - clean).max() < 0.05, name


@pytest.mark.parametrize("n", [N, 5000])
def test_a_large_offset(n):
    t = np.arange(n)
    x = np.cos(0.4 * t) + 0.1 * noise(n)
    expected = jaxslra.fit(x + 1e3, 3).signal - 1e3
    for offset in (1e6, 1e9):
        fit = jaxslra.fit(x + offset, 3)
        assert fit.converged
        np.testing.assert_allclose(fit.signal - offset, expected, atol=2e-3)
    for offset in (1e11, 1e12, 1e13):
        fit = jaxslra.fit(x + offset, 3)
        assert not fit.converged or np.abs(fit.signal - offset - expected).max() < 0.02


@pytest.mark.parametrize("n", [N, 5000])
def test_one_overwhelming_weight_gives_the_right_answer_or_says_so(n):
    t = np.arange(n)
    x = np.cos(0.4 * t) + 0.7 * np.cos(1.3 * t) + 0.1 * noise(n)
    fits = [jaxslra.fit(x, 4, weights=np.where(t == 31, 10.0**e, 1)) for e in (8, 12, 18, 22, 30)]
    assert fits[0].converged and fits[1].converged
    for fit in fits[1:]:
        assert not fit.converged or np.abs(fit.signal - fits[0].signal).max() < 0.02


@pytest.mark.parametrize("missing", ["middle", "ends"])
def test_long_gaps_do_not_hide_the_minimum(missing):
    # Each whole number of cycles across a gap is a local minimum.
    n, rng = 5000, np.random.default_rng(0)
    t = np.arange(n)
    for share in np.repeat([0.4, 0.6, 0.8], 4):
        first, second = rng.uniform(0.1, 3, 2)
        clean = np.cos(first * t + 1) + 0.5 * np.cos(second * t)
        away = abs(2 * t / n - 1)
        gap = away < share if missing == "middle" else away > 1 - share
        fit = jaxslra.fit(np.where(gap, np.nan, clean + 0.1 * noise(n)), 4, weights=t**0.0)
        assert fit.converged and np.abs(fit.signal - clean).max() < 0.2


@quick
def test_converged_is_true_only_at_stationary_points():
    rng = np.random.default_rng(2)
    outlier = [noisy(seed) + 10.0**power * (T == 57) for seed, power in enumerate((2, 6, 12))]
    rough = [rng.standard_cauchy(N), rng.standard_normal(N).cumsum(), 1.0 * (T > 40), noise(N)]
    sparse = [np.where(rng.random(N) < 0.8, np.nan, noise(N, seed)) for seed in range(4)]
    fits = [(x, jaxslra.fit(x, 4)) for x in outlier + rough + sparse]
    assert sum(fit.converged for _, fit in fits) >= 7
    for x, fit in fits:
        assert np.isfinite(fit.signal).all() and fit.cost <= np.nansum(x**2)
        assert not fit.converged or tangent_share(fit, x) < 1e-5


@pytest.mark.parametrize("rank", [1, 4])
def test_the_shortest_series(rank):
    x = noise((20, 2 * rank + 1))
    fits = jaxslra.fit(x, rank)
    assert fits.converged.all()
    for k in range(len(x)):
        one = jax.tree.map(lambda leaf, k=k: leaf[k], fits)
        assert tangent_share(one, x[k]) < 1e-6


def test_thorough_effort_on_fewer_samples_than_its_spare_slots_need():
    x = noise(9)
    fit = jaxslra.fit(x, 4, effort="thorough")
    assert fit.converged and tangent_share(fit, x) < 1e-6


def test_more_effort_never_costs_more():
    x = noise((12, N)).cumsum(axis=1) + 3 * noise((12, N), 1)
    quick, normal, thorough = (
        jaxslra.fit(x, 6, effort=e).cost for e in ("quick", "normal", "thorough")
    )
    assert np.all(thorough <= normal * (1 + 1e-12)) and np.all(normal <= quick * (1 + 1e-12))
    assert thorough.sum() < normal.sum() < quick.sum()


def test_normal_effort_matches_a_start_at_the_true_poles():
    from minima import random_problem

    rng = np.random.default_rng(7)
    x, poles = map(np.array, zip(*(random_problem(6, N, rng) for _ in range(96)), strict=True))
    truth = jaxslra.fit(x, 6, init_poles=poles).cost
    assert np.mean(jaxslra.fit(x, 6).cost <= truth * (1 + 1e-6)) >= 0.95


@quick
def test_a_mode_that_the_data_cannot_see_is_not_marked_converged():
    # The second channel ends long before the growing mode has any size.
    x = np.cos(0.4 * T) + 1 + 1.6 ** (T - N + 1.0)
    start = [np.exp(0.4j), np.exp(-0.4j), 1, 1.6]
    # An exact fit would have converged.
    x = np.stack([x, np.where(T < 20, x, np.nan)]) + 1e-6 * np.cos(T**2)[None]
    fit = jaxslra.fit_multichannel(x, 4, init_poles=start, max_iter=0, tol=1)
    assert not fit.converged
    heavy = jaxslra.fit(noisy(), 4, weights=np.where(T == 30, 1e30, 1))
    assert not heavy.converged
