"""`fit_model` against SciPy, finite differences and published answers."""

import jax
import jax.numpy as jnp
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.optimize
from models import FAMILIES, T, cost_ratio, decays, harmonics, phosphorus, scipy_fit, stretched

import jaxslra
from jaxslra import Parameter
from jaxslra.backend.settings import default_settings
from jaxslra.engine.custom.amplitudes import positive_columns

pytestmark = pytest.mark.slow

matplotlib.use("Agg")
NOISE = np.random.default_rng(0).standard_normal((4, 200))
TRUTH, Q = {"lifetime": 2.0, "power": 0.7}, np.array([0.5, 1.0])
X = Q @ stretched(TRUTH, T, np) + 0.01 * NOISE[0]
STARTS = {"lifetime": Parameter(1.0), "power": Parameter(1.0)}
TIGHT = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}


def in_a_row(params, amplitudes):
    return np.hstack([params["lifetime"], params["power"], amplitudes])


@pytest.mark.quick
def test_values_errors_and_predictions_are_scipys():
    result = jaxslra.fit_model(X, stretched, STARTS, times=T)
    found = scipy_fit(stretched, X, T, TRUTH, Q, jac="3-point", **TIGHT)
    covariance = np.linalg.inv(found.jac.T @ found.jac) * 2 * found.cost / 196
    assert result.converged and result.dof == 196
    np.testing.assert_allclose(in_a_row(result.params, result.amplitudes), found.x, rtol=1e-7)
    errors = in_a_row(result.param_errors, result.amplitude_errors)
    np.testing.assert_allclose(errors, np.sqrt(np.diag(covariance)), rtol=1e-5)
    np.testing.assert_allclose(result.components().sum(axis=0), result.signal, rtol=1e-12)
    np.testing.assert_allclose(result.predict(T[:5]), result.signal[:5], rtol=1e-12)
    band = np.sqrt(np.sum(found.jac @ covariance * found.jac, axis=1))
    np.testing.assert_allclose(result.predict_errors(T[:5]), band[:5], rtol=1e-5)
    np.testing.assert_allclose(result.to_frame(X)["error"], band, rtol=1e-5)
    assert not any(jax.tree.leaves(result.diagnostics())) and len(jaxslra.plot(result, X).axes) == 2
    plt.close("all")


@pytest.mark.parametrize("name", list(FAMILIES)[1:])
def test_it_needs_no_start(name):
    assert max(cost_ratio(FAMILIES[name], seed) for seed in range(10)) < 1 + 1e-6


def test_a_limit_gives_the_constrained_minimum_and_is_marked():
    params = STARTS | {"<b>$x_": Parameter(0.0, 0, 0), "power": Parameter(1.0, low=0.8)}
    result = jaxslra.fit_model(X, stretched, params, times=T)
    limits = [-np.inf, 0.8, -np.inf, -np.inf], np.inf
    found = scipy_fit(stretched, X, T, TRUTH | {"power": 0.9}, Q, bounds=limits, **TIGHT)
    assert result.converged and result.cost == pytest.approx(2 * found.cost, rel=1e-9)
    assert result.params["power"] == 0.8 and result.param_errors["power"] == 0
    assert "0.8†" in repr(result) and "&lt;b&gt;$x_" in result._repr_html_()


@pytest.mark.quick
def test_the_active_set_is_scipys():
    rows = np.random.default_rng(0).standard_normal((50, 9, 12))
    used = default_settings(positive_columns)(np.moveaxis(rows @ rows.mT, 0, -1))
    np.testing.assert_array_equal(
        used.T, [scipy.optimize.nnls(r[:-1].T, r[-1])[0] > 0 for r in rows]
    )


def test_nonnegative_amplitudes_in_channels_with_gaps_and_weights():
    truth, w = np.array([0.3, 2.0]), 1 + T
    x = np.array([[1, 1], [1, -0.05], [0.2, 2]]) @ decays({"rate": truth}, T, np) + 0.01 * NOISE[:3]
    x[0, 20:40] = np.nan

    def channels(rate):
        roots = np.sqrt(w) * ~np.isnan(x)
        z = decays({"rate": rate}, T, np)
        return [
            scipy.optimize.nnls((z * r).T, r * row)
            for r, row in zip(roots, np.nan_to_num(x), strict=True)
        ]

    def cost(rate):
        return sum(norm**2 for _, norm in channels(rate))

    found = scipy.optimize.minimize(cost, truth, method="Nelder-Mead", tol=1e-11)
    options = {"amplitudes": "nonnegative", "multichannel": True, "weights": w, "times": T}
    result = jaxslra.fit_model(x, decays, {"rate": Parameter([0.5, 1.5])}, **options)
    assert result.converged and result.cost == pytest.approx(found.fun, rel=1e-9)
    np.testing.assert_allclose(result.amplitudes, [q for q, _ in channels(found.x)], atol=1e-6)
    assert result.amplitudes[1, 1] == 0 == result.amplitude_errors[1, 1] and "0†" in repr(result)


def test_complex_amplitudes_under_correlated_noise_are_those_of_fit():
    def mode(p, t):
        return jnp.exp((1j * p["angle"] - p["decay"]) * t)[None]

    x = (1 - 2j) * np.exp((0.9j - 0.01) * np.arange(200)) + 0.1 * (NOISE[0] + 1j * NOISE[1])
    params, weights = {"angle": Parameter(0.91), "decay": Parameter(0.0)}, jaxslra.ar_weights([0.4])
    result, fit = (
        jaxslra.fit_model(x, mode, params, weights=weights),
        jaxslra.fit(x, 1, weights=weights),
    )
    np.testing.assert_allclose(result.amplitudes, fit.modes().coefficient, rtol=1e-8)
    np.testing.assert_allclose(
        result.param_errors["decay"], fit.mode_errors().damping[0], rtol=1e-6
    )
    np.testing.assert_allclose(result.predict_errors([5.0]), fit.predict_errors([5.0]), rtol=1e-6)
    assert result.dof == fit.dof and ")i" in repr(result)


def test_a_robust_loss_in_a_batch_is_scipys():
    x = X + 0.01 * NOISE[1:3] + (np.arange(200) % 23 == 5)
    result = jaxslra.fit_model(x, stretched, STARTS, times=T, loss="cauchy", loss_scale=0.03)
    found = scipy_fit(stretched, x[1], T, TRUTH, Q, loss="cauchy", f_scale=0.03, **TIGHT)
    assert result.converged.all() and result.params["power"].shape == (2,)
    np.testing.assert_allclose(in_a_row(result[1].params, result[1].amplitudes), found.x, rtol=1e-6)


def test_derivatives_in_the_data_the_weights_the_times_and_the_closure():
    def output(h):
        def columns(p, t):
            return stretched(p, t) * (1 + h[3] * t)[None]

        options = {"times": T * (1 + h[2] * T), "weights": 1 + h[1] * T}
        result = jaxslra.fit_model(X + h[0] * NOISE[1], columns, STARTS, **options)
        return result.params["power"] + result.amplitudes[1] + result.signal[7] + result.cost

    both = jax.jit(jax.value_and_grad(output))
    differences = [(both(h)[0] - both(-h)[0]) / 2e-6 for h in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(both(np.zeros(4))[1], differences, rtol=1e-5)


def test_a_second_call_compiles_nothing_and_reads_the_closure_anew(caplog):
    factor = np.ones(200)

    def call():
        return jaxslra.fit_model(X, lambda p, t: factor * stretched(p, t), STARTS, times=T)

    first = call()
    factor = 2 * factor
    with jax.log_compiles():
        second = call()
    assert "Compiling" not in caplog.text
    np.testing.assert_allclose(2 * second.amplitudes, first.amplitudes)
    with pytest.raises(ValueError, match="has changed"):
        first.predict(T)


def test_dependent_columns_and_idle_parameters_give_a_warning():
    def columns(p, t):
        return jnp.vstack([p["gain"] * stretched(p, t), 3 + 0 * t, 0 * t])

    params = STARTS | {"gain": Parameter(2.0), "idle": Parameter(1.0)}
    result = jaxslra.fit_model(X, columns, params, times=T)
    np.testing.assert_allclose(
        result.signal, jaxslra.fit_model(X, stretched, STARTS, times=T).signal
    )
    assert result.diagnostics().ill_conditioned and np.isfinite(result.amplitudes).all()
    assert "does not determine gain, idle, amplitudes[0]" in repr(result)


def test_a_range_too_large_to_scan_is_said_to_be_so(monkeypatch):
    monkeypatch.setattr(
        jaxslra.search.parameters,
        "PARAMETERS",
        jaxslra.search.tuning.ParameterTuning(entries=10**6),
    )
    result = jaxslra.fit_model(X, harmonics, {"f": Parameter(low=1, high=1e3)}, times=T)
    assert not result.converged and "Narrow the limits" in result.message
    assert result.diagnostics().missed_peak and "too large to scan" in repr(result)


@pytest.mark.quick
@pytest.mark.parametrize(
    "changes, error, cause",
    [
        ({"columns": lambda p, t: t * p["power"]}, ValueError, r"column\[None\]"),
        ({"columns": lambda p, t: stretched(p, t).T}, ValueError, "Transpose"),
        ({"columns": lambda p, t: stretched(p, t, np)}, TypeError, "jax.numpy"),
        (
            {"columns": lambda p, t: jnp.log(t * p["power"])[None]},
            ValueError,
            "not finite at the start",
        ),
        ({"columns": lambda p, t: 1j * stretched(p, t)}, TypeError, "complex"),
        ({"params": STARTS | {"power": Parameter(low=0)}}, ValueError, "power.*neither a start"),
        (
            {"params": STARTS | {"power": Parameter(3, 0, 2)}},
            ValueError,
            "power.*outside its limits",
        ),
        ({"params": STARTS | {"power": 1.0}}, TypeError, "must be a jaxslra.Parameter"),
        ({"stable": True}, TypeError, "no option `stable`"),
        ({"times": 2**60 + 1000 * np.arange(200)}, ValueError, "Subtract"),
        ({"x": X[:3]}, ValueError, "too few"),
    ],
)
def test_bad_input_names_its_cause(changes, error, cause):
    with pytest.raises(error, match=cause):
        jaxslra.fit_model(**({"x": X, "columns": stretched, "params": STARTS} | changes))


def test_the_phosphorus_amplitudes_and_their_errors(reference):
    prior = reference("mrs_31P_prior")
    x, t, columns, start = phosphorus(reference("mrs_31P"), prior)
    params = {name: Parameter(value) for name, value in start.items()}

    def fitted(x):
        return jaxslra.fit_model(x, columns, params, amplitudes="real", times=t)

    result = fitted(x)
    assert result.converged and result.cost == pytest.approx(109.86155, abs=1e-4)
    np.testing.assert_allclose(result.amplitudes, prior["amplitude"], atol=0.005)
    # At the record's own noise two weak lines sometimes merge, which no covariance describes.
    noise = np.random.default_rng(0).normal(0, result.noise_sd / 4, (32, len(t), 2)) @ [1, 1j]
    simulated = np.array([fitted(result.signal + row).amplitudes for row in noise])
    scores = (simulated - np.asarray(result.amplitudes)) / np.asarray(result.amplitude_errors / 4)
    assert scores.std() == pytest.approx(1, abs=0.15)


@pytest.mark.optimised
def test_the_stars_periods(reference):
    table = reference("rr_lyrae")
    stars = [table[table["star"] == name] for name in np.unique(table["star"])]
    n = max(map(len, stars))
    padded = np.array([np.resize(star, n) for star in stars])
    x = np.where(np.arange(n) < [[len(star)] for star in stars], padded["magnitude"], np.nan)
    options = {"times": padded["day"], "weights": padded["error"] ** -2}
    result = jaxslra.fit_model(x, harmonics, {"f": Parameter(low=1 / 1.2, high=5)}, **options)
    assert np.sum(abs(result.params["f"] * padded["period"][:, 0] - 1) < 1e-4) >= 29
