"""`fit_ar`, `select_rank` and `plot`."""

import re

import jax
import matplotlib
import numpy as np
import pytest
import scipy.optimize
from dense_weights import ar_covariance
from minima import random_problem
from series import CLEAN, GAPS, POLES, N, T, dense_projection, noise, noisy, relative

import jaxslra

pytestmark = pytest.mark.slow

matplotlib.use("Agg")
STRONG = np.array([1.4, -0.5])


def coloured(count):
    return 0.3 * noise((count, N)) @ np.linalg.cholesky(ar_covariance(STRONG, N)).T


def test_fit_ar_beats_the_plain_fit_under_strong_noise():
    clean = 0.5 * np.cos(1.3 * T) + 0.5 * np.cos(2.2 * T + 1)
    x = clean + coloured(40)
    result = jaxslra.fit_ar(x, 4, 2)
    joint, plain = (
        np.mean((np.asarray(fit.signal) - clean) ** 2) for fit in (result.fit, jaxslra.fit(x, 4))
    )
    assert result.fit.converged.all() and str(result).startswith("ARFit: ar_coefs shape=(40, 2)")
    assert joint < 0.5 * plain
    np.testing.assert_allclose(result.ar_coefs.mean(axis=0), STRONG, atol=0.1)
    assert all(
        np.abs(np.roots(np.r_[1, -coefs])).max() < 1 for coefs in np.asarray(result.ar_coefs)
    )


def test_fit_ar_maximises_the_dense_likelihood_and_differentiates():
    w, seen = 1 + noise(N, 1) ** 2, ~np.isin(T, GAPS)
    x, direction = np.where(seen, 3 * CLEAN + coloured(1)[0] / np.sqrt(w), np.nan), noise(N, 2)

    def deviance(p):
        covariance = (ar_covariance(p[:2], N) / np.sqrt(np.outer(w, w)))[np.ix_(seen, seen)]
        waves, matrix = np.exp(np.outer(T[seen], p[2:4] + 1j * p[4:])), np.linalg.inv(covariance)
        residual = x[seen] - dense_projection(np.c_[waves.real, waves.imag], x[seen], matrix)
        return seen.sum() * np.log(residual @ matrix @ residual) + np.linalg.slogdet(covariance)[1]

    def line(t):
        result = jaxslra.fit_ar(x + t * direction, 4, 2, weights=w, init_poles=POLES, tol=1e-13)
        return result.ar_coefs, result.fit.signal, result.fit.poles

    both = jax.jit(lambda t: jax.jvp(line, (t,), (1.0,)))
    (coefs, _, poles), slopes = both(0.0)
    rates = np.log(np.asarray(poles)[::2])
    found = np.r_[coefs, rates.real, rates.imag]
    assert (
        deviance(found)
        <= scipy.optimize.minimize(
            deviance,
            found,
            method="Powell",
            options={"maxfev": 300},
            bounds=np.c_[found - 0.02, found + 0.02],
        ).fun
        + 1e-8
    )
    for a, b, slope in zip(both(1e-4)[0], both(-1e-4)[0], slopes, strict=True):
        assert relative(slope, (a - b) / 2e-4) < 1e-6


@pytest.mark.quick
def test_options_that_cannot_work_are_refused():
    with pytest.raises(ValueError, match="must be an array"):
        jaxslra.fit_ar(CLEAN, 4, 1, weights=jaxslra.ar_weights([0.5]))
    with pytest.raises(ValueError, match="`order`"):
        jaxslra.fit_ar(CLEAN, 4, 33)
    with pytest.raises(ValueError, match="6 samples"):
        jaxslra.fit_ar(np.where(T < 10, CLEAN, np.nan), 2, 20)
    with pytest.raises(TypeError, match="no option `multichannel`"):
        jaxslra.fit_ar(CLEAN, 4, 1, multichannel=True)
    with pytest.raises(TypeError, match="Did you mean 'weights'"):
        jaxslra.select_rank(CLEAN, 4, wieghts=CLEAN)
    with pytest.raises(ValueError, match="cascade"):
        jaxslra.select_rank(CLEAN, 4, method="vpgn")
    with pytest.raises(ValueError, match="init_poles"):
        jaxslra.select_rank(CLEAN, 4, init_poles=POLES)
    with pytest.raises(ValueError, match="Lower `max_rank`"):
        jaxslra.select_rank(CLEAN, N)


@pytest.mark.optimised
def test_select_rank_finds_the_true_rank():
    rng, t = np.random.default_rng(0), np.arange(256)
    ranks = rng.integers(1, 6, 200)
    x = 0.3 * rng.standard_normal((200, 256))
    for series, true in zip(x, ranks, strict=True):
        for angle in rng.permutation(3)[: true // 2] + rng.uniform(0.2, 0.9):
            series += np.exp(-rng.uniform(0, 2) * t / 256) * np.cos(angle * t + rng.uniform(0, 6))
        series += (true % 2) * np.exp(-t / 200)
    result = jaxslra.select_rank(x, 7, progress=False)
    assert np.mean(result.rank == ranks) >= 0.95
    np.testing.assert_array_equal(result.rank, 1 + np.argmin(result.scores, axis=1))
    relation = np.einsum("bj,bjn->bn", result.fit.glrr, jaxslra.hankel(result.fit.signal, 8))
    np.testing.assert_allclose(relation, 0, atol=1e-10)


def test_select_rank_scores_fit_progress_and_jit(terminal):
    screen = terminal()
    x = noisy(gaps=GAPS)
    result, m = jaxslra.select_rank(x, 6), N - len(GAPS)
    assert re.search(r"fit.*/6 ", screen.getvalue())
    assert str(result).startswith("RankSelection: rank 4\n") and str(result).endswith(
        str(result.fit)
    )
    assert result.rank == 4 and result.fit.poles.shape == (4,) and result.fit.converged
    cost = np.nansum((x - jaxslra.fit(x, 4).signal) ** 2)
    assert result.scores[3] == pytest.approx(m * np.log(cost / m) + 8 * np.log(m) * m / (m - 8))
    assert jaxslra.select_rank(CLEAN, 6).rank == 4
    traced = jax.jit(lambda x: jaxslra.select_rank(x, 6))(x)
    np.testing.assert_allclose(traced.scores, result.scores, rtol=1e-9)
    np.testing.assert_allclose(traced.fit.forecast(5), result.fit.forecast(5), atol=1e-9)


def test_giving_up_on_surplus_ranks_changes_no_choice(monkeypatch):
    rng = np.random.default_rng(0)
    x = [random_problem(rng.integers(2, 7), 120, rng)[0] for _ in range(20)]
    early = jaxslra.select_rank(x, 8)
    monkeypatch.setattr(jaxslra.rank, "_cost_to_beat", lambda *_: np.full(20, np.inf))
    full = jaxslra.select_rank(x, 8)
    np.testing.assert_array_equal(early.rank, full.rank)
    np.testing.assert_allclose(early.fit.cost, full.fit.cost, rtol=1e-8)
    assert np.any(early.scores > full.scores + 1e-3)


def test_select_rank_with_fixed_poles_and_channels():
    x = np.stack([noisy(0) + 2, noisy(1) - T / 50])
    result = jaxslra.select_rank(x, 8, multichannel=True, fixed_poles=[1, 1], progress=False)
    assert result.rank == 6 and result.scores[0] == np.inf and result.fit.signal.shape == (2, N)


@pytest.mark.quick
def test_plot_shows_data_fit_gaps_forecast_residual_and_poles():
    x = noisy(gaps=GAPS)
    fit = jaxslra.fit(x, 4)
    figure = jaxslra.plot(fit, x, dt=0.5)
    series, residual, poles = figure.axes[:3]
    assert [text.get_text() for text in series.get_legend().texts] == [
        "data",
        "fit",
        "forecast",
        "gaps",
    ]
    np.testing.assert_allclose(series.lines[1].get_xydata(), np.c_[T / 2, fit.signal])
    np.testing.assert_allclose(series.lines[2].get_ydata()[1:], fit.forecast(N // 5))
    np.testing.assert_allclose(residual.lines[0].get_ydata(), x - fit.signal)
    np.testing.assert_allclose(poles.lines[-1].get_xydata() @ [1, 1j], fit.poles)
    with pytest.raises(ValueError, match="shape"):
        jaxslra.plot(fit, x[1:])
    with pytest.raises(TypeError, match=r"plot\(fit, x\)"):
        jaxslra.plot(x, fit)
    matplotlib.pyplot.close(figure)
