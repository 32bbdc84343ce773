"""The first stage behind a known input gives the second stage's results, and finishes alone."""

import jax
import numpy as np
import pytest
import scipy.signal
from series import noise

import jaxslra
from jaxslra import solver_choice
from jaxslra.solve import direct

pytestmark = [pytest.mark.first_stage, pytest.mark.slow]
K = np.arange(200)
PULSE = np.exp(-0.5 * ((K - 20) / 2.5) ** 2)
DECAYS = 300 * np.exp(-K / 8) + 100 * np.exp(-K / 50)
COUNTS = 1.0 * np.random.default_rng(0).poisson(2 + np.convolve(PULSE, DECAYS)[:200], 200)
U = noise(200, 1)
RINGING = scipy.signal.lfilter([0, 0, 0.7, 1, 0.5], [1, -1.5, 0.8], U) + 0.1 * noise((2, 200))
RINGING += [[1], [-3]]
CASES = {
    "counts": (COUNTS, PULSE, {"offset": True, "loss": "poisson"}),
    "a period": (
        np.convolve(np.tile(PULSE, 2), DECAYS)[200:400] + noise(200),
        PULSE,
        {"periodic": True},
    ),
    "channels with missing ends": (
        np.where((K < 9) | (K > 180), np.nan, RINGING),
        U,
        {"multichannel": True, "offset": True, "feedthrough": True, "delay": 2},
    ),
}


def results(response, u):
    errors = response.mode_errors(), response.offset_error
    return response.signal, response.cost, response.modes(), errors, response.simulate(u[::-1])


@pytest.mark.parametrize("case", CASES)
def test_both_stages_give_one_response(case, monkeypatch):
    x, u, options = CASES[case]
    with monkeypatch.context() as patch:
        patch.setattr(direct, "_second", lambda *_: pytest.fail("It was handed on."))
        first = jaxslra.fit_response(x, u, 2, **options)
    monkeypatch.setattr(solver_choice, "suits", lambda data: False)
    second = jaxslra.fit_response(x, u, 2, **options)
    for one, other in zip(*(jax.tree.leaves(results(r, u)) for r in (first, second)), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-6, atol=1e-8)


def test_a_surplus_lifetime_is_searched_for_by_the_second_stage(monkeypatch):
    mean = 2 + np.convolve(PULSE, 30 * np.exp(-K / 20))[:200]
    x, options = 1.0 * np.random.default_rng(0).poisson(mean, (24, 200)), CASES["counts"][2]
    both = jaxslra.fit_response(x, PULSE, 2, **options)
    monkeypatch.setattr(solver_choice, "suits", lambda data: False)
    assert np.all(both.cost <= jaxslra.fit_response(x, PULSE, 2, **options).cost + 1e-4)


def test_its_gradient_is_that_of_finite_differences():
    def summary(x, u, weights):
        response = jaxslra.fit_response(x, u, 2, offset=True, weights=weights, effort="quick")
        return response.signal @ U + response.offset + 1e3 * response.modes().damping[0]

    point = np.array([np.where(K > 190, np.nan, COUNTS), PULSE, 1 / (COUNTS + 1)])
    gradients = jax.jit(jax.grad(summary, (0, 1, 2)))(*point)
    for k, gradient in enumerate(gradients):
        change = 1e-5 * np.nan_to_num(point) * noise(200, 2) * (np.arange(3) == k)[:, None]
        ahead, behind = (float(summary(*(point + sign * change))) for sign in (1, -1))
        assert gradient @ change[k] == pytest.approx((ahead - behind) / 2, rel=1e-4)
