"""Direct calls share a few padded programs, and neither padding nor missing ends change a fit."""

import re

import jax
import numpy as np
import pytest
from compilations import compilations
from dense_weights import BUILD, weight_values
from minima import random_problem
from problems import data_of
from series import N, T, noise, noisy, relative

import jaxslra
from jaxslra.model.weights import Autoregressive, Diagonal, Precision
from jaxslra.solve import padding

pytestmark = pytest.mark.slow


def answer(fit, steps=10):
    parts = fit.signal, fit.poles, fit.modes(), fit.mode_errors(), fit.forecast(steps)
    return jax.device_get(parts)


@pytest.mark.usefixtures("fresh_traces")
def test_forty_answers_take_two_programs_for_each_stage():
    rng = np.random.default_rng(0)
    with compilations() as found:
        for k in range(40):
            t = np.arange(rng.integers(200, 2001) if k else 200)
            x = np.cos(0.3 * t) + np.cos(1.1 * t) + 0.3 * noise(len(t), k)
            answer(jaxslra.fit(x, int(rng.integers(2, 9)), max_iter=20), steps=k)
    assert 1 <= len(found) <= 4


@pytest.mark.parametrize(
    ("first", "others"),
    [
        (lambda: jaxslra.fit(noisy(), 4), lambda k: jaxslra.fit([noisy()[k:]] * (2 + k), 4)),
        (
            lambda: jaxslra.fit([noisy()] * 40, 4),
            lambda k: jaxslra.fit([noisy()[k:]] * (41 + 150 * k), 4),
        ),
        (
            lambda: jaxslra.fit_multichannel([noisy()] * 2, 4),
            lambda k: jaxslra.fit_multichannel([noisy(c)[k:] for c in range(2 + k)], 4),
        ),
        (
            lambda: jaxslra.select_rank(noisy(), 5).fit,
            lambda k: jaxslra.select_rank(noisy()[9 * k :], 6 + k).fit,
        ),
        (
            lambda: jaxslra.fit_ar(noisy(), 4, 1).fit,
            lambda k: jaxslra.fit_ar(noisy()[9 * k :], 3 + k, 1).fit,
        ),
    ],
    ids=["few series", "batches", "channels", "select_rank", "fit_ar"],
)
def test_other_sizes_compile_nothing(first, others):
    answer(first())
    with compilations() as found:
        for k in range(3):
            answer(others(k))
    assert not found


@pytest.mark.quick
def test_records_with_like_fields_are_each_padded_along_their_own_axes():
    values, capacity = np.arange(6.0).reshape(2, 3), padding.Capacity(channel=1, slot=8, time=5)
    longer = [[0, 1, 2, 2, 2], [3, 4, 5, 5, 5]]
    for kind, expected in 2 * [(Diagonal, longer), (Autoregressive, values), (Precision, longer)]:
        result = padding.with_edges_repeated(kind(values), capacity)
        assert type(result) is kind
        np.testing.assert_array_equal(result.values, expected)


def test_padding_changes_no_result(monkeypatch):
    rng = np.random.default_rng(3)
    x = [random_problem(5, 90, rng)[0] for _ in range(12)] + [noise(90)]
    padded = [jaxslra.fit(series, 5) for series in x]
    exact = padding.CHUNKS._replace(coarse_lengths=(90,), coarse_slots=5)
    monkeypatch.setattr(padding, "CHUNKS", exact)
    for series, expected in zip(x, padded, strict=True):
        fit = jaxslra.fit(series, 5)
        assert fit.cost == pytest.approx(float(expected.cost), rel=1e-9)
        assert relative(fit.signal, expected.signal) < 1e-6


def decay_counts():
    t = np.arange(106)
    return np.random.default_rng(1).poisson(3000 * np.exp(-t / 4) + 2000 * np.exp(-t / 35) + 20)


@pytest.mark.parametrize("mirrored", [False, True])
def test_missing_ends_do_not_change_the_fit_of_the_rest(mirrored):
    y = decay_counts()[:: -1 if mirrored else 1]
    alone = jaxslra.fit(y, 3, weights=1 / y, fixed_poles=[1])
    assert alone.cost == pytest.approx(81.8, abs=0.05)
    ends = [(0, 150), (150, 0), (70, 80), (1, 149)]
    x = np.array([np.pad(1.0 * y, end, constant_values=np.nan) for end in ends])
    as_zero_weights = np.nan_to_num(x, nan=1e9), np.nan_to_num(1 / x)
    for series, weights in [(x, 1 / x), as_zero_weights]:
        fit = jaxslra.fit(series, 3, weights=weights, fixed_poles=[1])
        assert fit.converged.all()
        np.testing.assert_allclose(fit.cost, float(alone.cost), rtol=1e-10)
        for (before, _), whole in zip(ends, np.asarray(fit.signal), strict=True):
            assert relative(whole, alone.predict(np.arange(256) - before)) < 1e-6
            assert relative(whole[before : before + 106], alone.signal) < 1e-9


def test_missing_ends_leave_a_hard_search_and_banded_weights_alone():
    x = noise(N).cumsum() + 20 * 0.6**T
    wider = np.pad(x, (100, 30), constant_values=np.nan)
    for weights in (None, BUILD["ar"](weight_values("ar", N))):
        expected, fit = (jaxslra.fit(series, 6, weights=weights) for series in (x, wider))
        assert fit.status == expected.status == jaxslra.Status.CONVERGED
        assert relative(fit.signal[100:-30], expected.signal) < 1e-7


@pytest.mark.quick
def test_half_precision_has_a_finite_cost():
    x = (900 * noisy()).astype(np.float16)
    fit = jaxslra.fit(x, 4)
    assert fit.signal.dtype == np.float16
    assert fit.cost == pytest.approx(float(jaxslra.fit(x.astype(float), 4).cost), rel=1e-6)


@pytest.mark.quick
@pytest.mark.parametrize(("n", "rank"), [(520, 282), (520, 201), (10**6, 190)])
def test_the_advised_rank_is_the_highest_that_is_accepted(n, rank):

    with pytest.raises(ValueError, match=r"at most \d+") as caught:
        data_of(np.zeros((1, n)), rank)
    advised = int(re.search(r"at most (\d+)", str(caught.value))[1])
    assert data_of(np.zeros((1, n)), advised).rank == advised
    with pytest.raises(ValueError, match=str(advised)):
        data_of(np.zeros((1, n)), advised + 1)


def test_select_rank_says_when_it_chose_the_limit():
    assert "`max_rank` itself" in str(jaxslra.select_rank(noisy(), 4))
    assert "`max_rank` itself" not in str(jaxslra.select_rank(noisy(), 6))
