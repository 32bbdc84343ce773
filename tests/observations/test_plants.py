"""Ordinary plants, with the default options."""

import jax
import numpy as np
import pytest
from scipy.signal import cont2discrete, lfilter

import jaxslra

pytestmark = pytest.mark.slow

N = 250
SAMPLED = [0, 1, 0.5], [1, -1.5, 0.7]
_b, _a, _ = cont2discrete(([1.0], [1, 0.4, 1]), 0.5, method="zoh")
HELD = _b[0], _a


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


@pytest.mark.parametrize("plant", [SAMPLED, HELD])
def test_intervals_cover_the_poles_of_a_sampled_plant(plant):
    u = noise(100, N)
    fit = jaxslra.fit_response(lfilter(*plant, u) + 0.1 * noise(100, N, seed=1), u, 2)
    rate, modes, errors = np.log(np.roots(plant[1])[0]), fit.modes(), fit.mode_errors()
    for name, truth in {"frequency": abs(rate.imag) / (2 * np.pi), "damping": -rate.real}.items():
        covered = abs(getattr(modes, name) - truth) < 1.96 * getattr(errors, name)
        assert covered[:, 0].mean() >= 0.9


def test_the_data_decide_on_a_feedthrough_in_a_traced_call_too():
    u = noise(N)
    x = np.stack([lfilter(*SAMPLED, u), lfilter([1, 0.5], SAMPLED[1], u)]) + 0.1 * noise(
        2, N, seed=1
    )
    fit = jaxslra.fit_response(x, u, 2)
    assert ["h[0] is free" in repr(row) for row in fit] == [True, False]
    for row, flag in enumerate([True, False]):
        told = jaxslra.fit_response(x[row], u, 2, feedthrough=flag)
        np.testing.assert_allclose(fit.signal[row], told.signal, atol=1e-7)
    traced = jax.jit(lambda x: jaxslra.fit_response(x, u, 2).signal)(x)
    np.testing.assert_allclose(traced, fit.signal, atol=1e-7)


def test_the_true_order_is_found_and_does_not_explode():
    u = noise(20, N)
    choice = jaxslra.select_rank(lfilter(*SAMPLED, u) + 0.3 * noise(20, N, seed=1), 5, input=u)
    assert np.mean(choice.rank == 2) >= 0.95
    assert abs(choice.fit.simulate(np.ones(10 * N))).max() < 10


@pytest.mark.parametrize("n", [100, 1000])
def test_an_unstable_plant_under_feedback_gets_its_pole(n):
    reference = noise(4, n)
    y = lfilter([0, 1], [1, -0.5], reference)
    u = reference - 0.7 * y
    fit = jaxslra.fit_response(y + 0.01 * noise(4, n, seed=1), u, 1, transient=True)
    assert fit.converged.all() and fit.diagnostics().growing.all()
    np.testing.assert_allclose(fit.poles, 1.2, atol=0.01)
    np.testing.assert_allclose(fit.simulate(u, transient=True), fit.signal, atol=1e-9)
    assert (abs(fit.modes().damping + np.log(1.2)) < 4 * fit.mode_errors().damping).all()


def test_a_step_test_at_an_operating_point_gives_the_dead_time():
    step = 10.0 * (np.arange(N) >= 40)
    y = 50 + lfilter(np.r_[np.zeros(7), 0.2], [1, -0.9], step) + 0.05 * noise(N)
    fit = jaxslra.fit_response(y, 30 + step, 1, offset=True, delay=(0, 20), transient=True)
    assert abs(fit.delay - 7) < 0.1 and fit.cost < 1.2 * N * 0.05**2


def test_the_error_of_a_delay_covers_its_rivals():
    u = noise(20, N)
    y = lfilter(np.r_[np.zeros(7), 0.8, 0.2], [1, -1.3, 0.4], u) + 0.1 * noise(20, N, seed=1)
    fit = jaxslra.fit_response(y, u, 2, delay=(0, 12))
    assert (abs(fit.delay - 7.2) < 4 * fit.delay_error).all()


def test_an_integrator_is_not_called_unstable():
    u = noise(40, N)
    fit = jaxslra.fit_response(np.cumsum(u, axis=1) + 0.3 * noise(40, N, seed=1), u, 1)
    assert (abs(fit.poles) > 1).any() and not fit.diagnostics().growing.any()


def test_a_state_space_has_no_surplus_state_and_must_fit_in_memory():
    u = noise(N)
    fit = jaxslra.fit_response(lfilter(np.eye(8)[7], [1, -0.8], u), u, 1, delay=0.07, dt=0.01)
    assert fit.state_space()[0].shape == (8, 8)
    u = noise(10**5)
    fit = jaxslra.fit_response(np.r_[np.zeros(9 * 10**4), u[: 10**4]], u, 1, delay=9 * 10**4)
    with pytest.raises(ValueError, match="above the limit"):
        fit.state_space()
