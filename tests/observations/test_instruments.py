"""Responses behind a delay, under a periodic input, and to several inputs."""

import control
import jax
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.optimize
import scipy.signal

import jaxslra
from jaxslra.results.autocorrelation import LARGEST_PARTIAL

pytestmark = pytest.mark.slow

matplotlib.use("Agg")
K = np.arange(200)
NOISE = np.random.default_rng(0).standard_normal((6, 200))
PULSE = np.exp(-0.5 * ((K - 20) / 2.5) ** 2)


def delayed(u, delay):
    return np.interp(K - delay, np.arange(-1, 201), np.pad(u, 1))


def two_decays(p, u=PULSE):
    return p[4] + np.convolve(delayed(u, p[5]), p[2:4] @ np.exp(-np.outer(p[:2], K)))[:200]


def scipy_fit(model, x, start):
    found = scipy.optimize.least_squares(lambda p: model(p) - x, start, xtol=1e-14, ftol=1e-14)
    inverse = np.linalg.inv(found.jac.T @ found.jac)
    return found, np.sqrt(np.diag(inverse) * 2 * found.cost / (x.size - len(start)))


def simulated(response, u):
    return scipy.signal.dlsim((*map(np.asarray, response.state_space()), 1), u)[1]


@pytest.mark.parametrize("delay", [0.3, -2.6, 41.7])
def test_a_delay_and_all_errors_are_scipys(delay):
    truth = np.array([0.03, 0.2, 3, 7, 1, delay])
    x = two_decays(truth) + 0.05 * NOISE[0]
    found, errors = scipy_fit(two_decays, x, truth)
    response = jaxslra.fit_response(x, PULSE, 2, offset=True, delay=(-5, 60))
    assert response.converged and response.dof == 194
    for modes, own, expected in [
        (response.modes(), (response.offset, response.delay), found.x),
        (response.mode_errors(), (response.offset_error, response.delay_error), errors),
    ]:
        np.testing.assert_allclose(np.r_[modes.damping, modes.amplitude, own], expected, rtol=1e-4)
    np.testing.assert_allclose(response.simulate(PULSE), response.signal, atol=1e-9)
    if delay < 0:
        with pytest.raises(ValueError, match="negative delay"):
            response.state_space()
    else:
        np.testing.assert_allclose(
            simulated(response, PULSE)[:, 0] + response.offset, response.signal
        )
        a, b, c, d = map(np.asarray, response.state_space())
        expected = control.ss(a, b, c, d, True)(np.exp(2j * np.pi * 0.07))
        np.testing.assert_allclose(response.frequency_response(0.07), expected, rtol=1e-8)


def test_a_range_of_delays_may_reach_before_the_first_pulse():
    pulses = 1.0 * np.isin(K, [2, 100])
    x = two_decays(np.array([0.01, 0.2, 3, 7, 1, 2.4]), pulses)
    response = jaxslra.fit_response(x, pulses, 2, offset=True, delay=(-5, 5))
    np.testing.assert_allclose(response.signal, x, atol=1e-8)


def test_a_delay_on_a_kink_or_a_limit_converges():
    for k in range(6):
        x = two_decays(np.array([0.03, 0.2, 3, 7, 1, 3.0]), NOISE[5]) + 0.5 * NOISE[k] * (k < 5)
        response = jaxslra.fit_response(x, NOISE[5], 2, offset=True, delay=(0, 10))
        assert response.converged and response.delay == pytest.approx(3, abs=0.05)
    held = jaxslra.fit_response(x + 0.01 * NOISE[0], NOISE[5], 2, offset=True, delay=(0, 2.9))
    assert held.converged and held.delay == 2.9 and held.delay_error == 0 and "2.9†" in repr(held)


def test_the_derivative_through_a_fitted_delay():
    x = two_decays(np.array([0.03, 0.2, 3, 7, 1, 2.4])) + 0.05 * NOISE[0]

    def outputs(h):
        response = jaxslra.fit_response(
            x + h * NOISE[1], PULSE * (1 + h * K / 50), 2, offset=True, delay=(0, 5)
        )
        return response.delay + response.signal[30] + response.modes().lifetime[0]

    both = jax.jit(jax.value_and_grad(outputs))
    np.testing.assert_allclose(both(0.0)[1], (both(1e-5)[0] - both(-1e-5)[0]) / 2e-5, rtol=1e-5)


def test_a_periodic_input_gives_the_steady_state():
    def model(p):
        response = p[1] * np.exp(-p[0] * np.arange(8000))
        u = np.interp(K - 190.5, K, PULSE, period=200)
        return p[2] + scipy.signal.fftconvolve(np.tile(u, 40), response)[7800:8000]

    truth = np.array([1 / 64, 5, 2])
    x = model(truth) + 0.05 * NOISE[0]
    found, errors = scipy_fit(model, x, truth)
    response = jaxslra.fit_response(x, PULSE, 1, offset=True, periodic=True, delay=190.5)
    for modes, offset, expected in [
        (response.modes(), response.offset, found.x),
        (response.mode_errors(), response.offset_error, errors),
    ]:
        np.testing.assert_allclose(
            np.r_[modes.damping, modes.amplitude, offset], expected, rtol=1e-4
        )


@pytest.mark.parametrize("outputs", [1, 3])
def test_every_output_sees_every_input(outputs):
    u, numerators = NOISE[:2] * [[1], [1e4]], np.random.default_rng(1).normal(size=(outputs, 2, 3))

    def model(p, u=u):
        filters = p[2:].reshape(outputs, 2, 3) / [[1], [1e4]]
        return np.ravel(
            [
                sum(map(lambda b, v: scipy.signal.lfilter(b, [1, *p[:2]], v), row, u))
                for row in filters
            ]
        )

    truth = np.r_[-1.5, 0.7, numerators.ravel()]
    x = model(truth) + 0.1 * NOISE[2 : 2 + outputs].ravel()
    found, _ = scipy_fit(model, x, truth)
    x = x.reshape(outputs, -1).squeeze()
    response = jaxslra.fit_response(
        x, u, 2, feedthrough=True, multi_input=True, multichannel=outputs > 1
    )
    assert response.cost == pytest.approx(2 * found.cost, rel=1e-9)
    assert response.dof == x.size - len(truth) and "only input" not in repr(response)
    assert response.mode_errors().amplitude.shape == (*x.shape[:-1], 2, 2)
    assert len(response.modes().to_frame()) == 2 * outputs
    np.testing.assert_allclose(
        response.simulate(u[:, ::-1]).ravel(), model(found.x, u[:, ::-1]), atol=1e-5
    )
    np.testing.assert_allclose(simulated(response, u.T).T.squeeze(), response.signal, atol=1e-9)
    assert len(response.state_space()[0]) == 2 * min(outputs, 2)
    inverse = np.linalg.inv(found.jac.T @ found.jac)
    errors = response.noise_sd * np.sqrt(np.sum(found.jac @ inverse * found.jac, axis=1))
    np.testing.assert_allclose(
        response.to_frame(x)["error"].to_numpy().T.ravel(), errors, rtol=1e-4
    )
    assert len(jaxslra.plot(response, x).axes) == 4
    plt.close("all")


def test_a_response_warns_as_a_fit_does():
    x = np.convolve(NOISE[0], 1.02**K)[:200]
    unstable = jaxslra.fit_response(x + 0.1 * NOISE[1], NOISE[0], 1)
    assert unstable.diagnostics().growing and "stable=True" in repr(unstable)
    np.testing.assert_allclose(simulated(unstable, NOISE[0])[:, 0], unstable.signal, atol=1e-8)
    x = two_decays(np.array([0.03, 0.2, 3, 7, 0, 4.0])) + 0.05 * NOISE[0]
    misfit = jaxslra.fit_response(x, PULSE, 1, noise_sd=0.05)
    assert misfit.diagnostics().correlated and "chi-square" in repr(misfit)
    assert "only input i" in repr(jaxslra.fit_response([x, x], [PULSE, PULSE], 1))


def test_select_rank_chooses_the_order_and_draws_its_diagram():
    x = scipy.signal.lfilter([0, 1, 0.5], [1, -1.5, 0.7], NOISE[0]) + 0.1 * NOISE[1]
    choice = jaxslra.select_rank(x, 5, input=NOISE[0], feedthrough=True)
    assert choice.rank == 2 and isinstance(choice.fit, jaxslra.Response)
    np.testing.assert_allclose(np.poly(choice.fit.poles), [1, -1.5, 0.7], atol=0.01)
    stable = jaxslra.plot(choice, x).axes[1].lines[0].get_xydata()
    assert set(stable[np.isclose(stable[:, 0], 0.0731, atol=1e-3), 1]) == {3, 4, 5}
    plt.close("all")


def test_a_plot_names_its_channels_and_shades_what_the_input_lacks():
    x = np.array([two_decays(np.array([0.03, 0.2, 3, 7, 0, 0]))] * 2) + 0.05 * NOISE[:2]
    series, _, gain, _ = jaxslra.plot(jaxslra.fit_response(x, PULSE, 2, multichannel=True), x).axes
    assert [text.get_text() for text in series.get_legend().texts][1:] == ["channel 0", "channel 1"]
    # The pulse's power is exp(-(2π·2.5·f)²).
    edge = gain.collections[0].get_paths()[0].vertices[:, 0].min()
    assert edge == pytest.approx(np.sqrt(np.log(1e4)) / (5 * np.pi), rel=0.05)
    plt.close("all")


def test_the_order_is_scored_on_the_whitened_residual():
    coloured = scipy.signal.lfilter([0.1], [1, -0.95], NOISE[1])
    x = scipy.signal.lfilter([0, 1, 0.5], [1, -1.5, 0.7], NOISE[0]) + coloured
    choice = jaxslra.select_rank(x, 5, input=NOISE[0], feedthrough=True)
    e = x - np.asarray(choice.fit.signal)
    burg = 2 * LARGEST_PARTIAL * (e[1:] @ e[:-1]) / (e[1:] @ e[1:] + e[:-1] @ e[:-1])
    variance = (1 - burg**2) * (e @ e) / 200
    expected = 200 * np.log(variance) + np.log(200) * (1 + 5 * 200 / 195)
    assert choice.rank == 2 and choice.scores[1] == pytest.approx(expected)


def test_a_simulation_can_continue_from_the_fitted_state():
    x = scipy.signal.lfilter([2, 1, 0.5], [1, -1.6, 0.99], NOISE[0], zi=[5, -3])[0]
    response = jaxslra.fit_response(x[:120], NOISE[0, :120], 2, feedthrough=True, transient=True)
    np.testing.assert_allclose(response.simulate(NOISE[0], transient=True), x, atol=1e-8)
    at_rest = scipy.signal.lfilter([2, 1, 0.5], [1, -1.6, 0.99], NOISE[0])
    np.testing.assert_allclose(response.simulate(NOISE[0]), at_rest, atol=1e-8)


@pytest.mark.quick
@pytest.mark.parametrize(
    "options, cause",
    [
        ({"delay": (3, 1)}, "low <= high"),
        ({"delay": 500}, "shorter than the series"),
        ({"delay": (0, None)}, "both ends"),
        ({"periodic": True, "transient": True}, "no `transient`"),
        ({"periodic": True, "fixed_poles": [1]}, "offset=True"),
        ({"multi_input": True}, "inputs, n"),
        ({"input": NOISE[:2]}, "multi_input=True"),
    ],
)
def test_bad_options_name_their_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        jaxslra.fit_response(NOISE[2], rank=2, **({"input": PULSE} | options))


def test_the_measured_lifetimes(reference):
    table, dt = reference("lifetime_atto550"), 0.02743484
    options = {"offset": True, "dt": dt, "delay": (-0.3, 0.5), "loss": "poisson"}
    response = jaxslra.fit_response(table["counts"], table["irf"], 2, **options)
    assert response.converged and response.cost == pytest.approx(7750.995, abs=0.01)
    found = np.r_[response.modes().lifetime, response.delay / dt]
    errors = np.r_[response.mode_errors().lifetime, response.delay_error / dt]
    np.testing.assert_allclose(found, [4.193, 1.532, 4.063], rtol=0.01)
    np.testing.assert_allclose(errors, [0.012, 0.025, 0.025], rtol=0.1)


def test_a_higher_rank_costs_less_beside_empty_channels(reference):
    table = reference("lifetime_atto550")

    def cost(rank, delay):
        options = {"offset": True, "loss": "poisson", "delay": delay}
        return jaxslra.fit_response(table["counts"], table["irf"], rank, **options).cost

    assert cost(2, 4.05) == pytest.approx(7751.238, abs=0.01)
    assert cost(3, 0.0) <= cost(2, 0.0) <= 16956


def test_the_cd_players_arm(reference):
    table = reference("daisy_cd_arm")
    u, y = (np.array([table[name + k][:1200] for k in "12"]) for name in "uy")
    u, y = (v - v.mean(axis=1, keepdims=True) for v in (u, y))
    response = jaxslra.fit_response(y, u, 2, feedthrough=True, multi_input=True, multichannel=True)
    assert response.converged and response.cost <= 23.1254265 * (1 + 1e-7)
