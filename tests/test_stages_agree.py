"""A series gets the same results from either stage, alone or in a batch, directly or traced."""

import jax
import numpy as np
import pytest
from series import N, T, noise

import jaxslra
from jaxslra import solver_choice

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


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("stage", ["first", "second"])
def test_every_result_agrees(stage, route, monkeypatch):
    expected = results(stacked(map(fit, X)))
    if stage == "second":
        monkeypatch.setattr(solver_choice, "suits", lambda data: False)
    assert_agree(results(ROUTES[route]()), expected)
