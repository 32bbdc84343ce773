"""A series gets the same results from either stage, alone or in a batch, directly or traced."""

import itertools

import jax
import numpy as np
import pytest
from problems import data_of
from series import N, T, noise

import jaxslra
from jaxslra import solver_choice
from jaxslra.observations.even import EvenSearch
from jaxslra.search import search
from jaxslra.solve import direct
from jaxslra.solve.second_stage import second_stage

pytestmark = pytest.mark.slow

TONE = np.cos(0.4 * T + 1)
CLEAN = [
    TONE + 0.5,
    TONE + (-0.98) ** T,
    np.where(T % 7 == 3, np.nan, 3 * TONE * 0.99**T + np.exp(T / N)),
    np.where((T < 30) | (T > 110), np.nan, TONE - 2 * 0.97**T),
]
X = np.array(CLEAN) + 1e-2 * noise((len(CLEAN), N))


def results(fit):
    t = np.array([-2, 7.5, 130])
    found = {name: getattr(fit, name) for name in ("signal", "cost", "status", "poles", "glrr")}
    found |= {"noise_sd": fit.noise_sd, "modes": fit.modes(), "errors": fit.mode_errors()}
    found |= {"components": fit.components(), "forecast": fit.forecast(5)}
    return found | {"predict": fit.predict(t), "band": fit.predict_errors(t)}


def assert_agree(found, expected):
    pairs = zip(jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True)
    for (path, one), other in pairs:
        one, other = np.asarray(one) + 0.0, np.asarray(other) + 0.0
        np.testing.assert_allclose(one, other, rtol=1e-6, atol=1e-8, err_msg=str(path))


def fit(x):
    return jaxslra.fit(x, 3)


def stacked(fits):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *fits)


ROUTES = {
    "alone": lambda: stacked(map(fit, X)),
    "in a batch": lambda: fit(np.tile(X, (10, 1)))[: len(X)],
    "traced alone": lambda: stacked(map(jax.jit(lambda x: fit(x)), X)),
    "traced in a batch": lambda: jax.jit(jax.vmap(fit))(X),
}


# The first stage on each series alone gives the expected values.
@pytest.mark.first_stage
@pytest.mark.parametrize(
    ("stage", "route"), list(itertools.product(["first", "second"], ROUTES))[1:]
)
def test_every_result_agrees(stage, route, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(direct, "_second", lambda *_: pytest.fail("A series was handed on."))
        expected = results(stacked(map(fit, X)))
    if stage == "second":
        monkeypatch.setattr(solver_choice, "suits", lambda data: False)
    assert_agree(results(ROUTES[route]()), expected)


@pytest.mark.parametrize("stage", ["first", "second"])
def test_a_trend_is_judged_over_the_observed_samples(stage, monkeypatch):
    if stage == "second":
        monkeypatch.setattr(solver_choice, "suits", lambda data: False)
    t = np.arange(256)
    found = fit(np.where(t < 128, np.nan, 1 + np.cos(0.04 * t + 1) + 1e-3 * noise(256)))
    # The pair makes less than one cycle there, so it and the constant are one component.
    np.testing.assert_allclose(found.components(), [found.signal, 0 * t, 0 * t], atol=1e-9)


@pytest.mark.parametrize("loss", ["squared", "cauchy"])
def test_a_thorough_fit_is_never_above_a_normal_one(loss):
    x = TONE + 0.7 * noise((12, N)) + 9 * (noise((12, N), 1) > 1.5)
    normal, thorough = (jaxslra.fit(x, 2, loss=loss, effort=e) for e in ("normal", "thorough"))
    assert np.all(thorough.cost <= normal.cost * (1 + 1e-8))


@pytest.mark.quick
def test_an_effort_traces_only_the_search_that_it_can_run(monkeypatch):
    calls = []
    for name in ("descend", "scan_residual"):
        original = getattr(search, name)
        monkeypatch.setattr(search, name, lambda *a, f=original: calls.append(f) or f(*a))
    for effort, scans in [("quick", False), ("thorough", True)]:
        calls.clear()
        jax.eval_shape(second_stage, EvenSearch(), data_of(X[:1, :41], 2, effort=effort))
        names = [function.__name__ for function in calls]
        assert names.count("descend") == 1 and ("scan_residual" in names) == scans
