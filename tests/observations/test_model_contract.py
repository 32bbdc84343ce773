"""What `fit_model` promises of the user's function."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from compilations import compilations
from series import noise

import jaxslra
from jaxslra import Parameter

pytestmark = pytest.mark.slow

T = np.linspace(0, 10, 60)
close = np.testing.assert_allclose


def fit(x, column, start, **options):
    start = start if isinstance(start, Parameter) else Parameter(start)
    return jaxslra.fit_model(
        x, lambda p, t: column(p["k"], t)[None], {"k": start}, **{"times": T} | options
    )


def called_back(function, z):
    return jax.pure_callback(
        function, jax.ShapeDtypeStruct(z.shape, float), z, vmap_method="expand_dims"
    )


@jax.custom_jvp
def j0(z):
    return called_back(scipy.special.j0, z)


j0.defjvps(lambda dz, _, z: -called_back(scipy.special.j1, z) * dz)
state = {}


def with_callback(k, t):
    decay = state["value"]
    return called_back(lambda t: np.exp(-decay * np.asarray(t)), t) * jnp.cos(k * t)


@jax.custom_jvp
def cosine(z):
    return jnp.cos(z)


cosine.defjvps(lambda dz, _, z: -state["value"] * jnp.sin(z) * dz)


def test_a_changed_callback_is_never_stale():
    for state["value"] in (0.0, 0.2):
        result = fit(3 * np.exp(-state["value"] * T) * np.cos(2 * T), with_callback, 1.95)
        close([result.params["k"], *result.amplitudes], [2, 3], rtol=1e-9)


def test_a_changed_rule_is_never_stale_and_the_same_one_compiles_once():
    errors = []
    for state["value"] in (1.0, 1.25, 1.25):
        with compilations() as found:
            result = fit(np.cos(2 * T), lambda k, t: cosine(k * t), 1.99, noise_sd=1)
            errors.append(result.param_errors["k"])
    close(errors[0] / errors[1], 1.25, rtol=1e-6)
    assert not found


def test_python_numbers_and_keys_are_data():
    for turn, width in enumerate([0.5, 0.7, 0.9]):
        key = jax.random.key(turn)
        gain = np.asarray(1 + 0.1 * jax.random.uniform(key, T.shape))

        def line(k, t, width=width, key=key):
            return jnp.exp(-(((t - k) / width) ** 2)) * (1 + 0.1 * jax.random.uniform(key, t.shape))

        with compilations() as found:
            result = fit(gain * np.exp(-(((T - 4) / width) ** 2)), line, 4.2)
        close([result.params["k"], *result.amplitudes], [4, 1], rtol=1e-9)
        assert turn == 0 or not found


SHAPES = {
    "a callback": (lambda k, t: j0(k * t), lambda k, t: scipy.special.j0(k * t)),
    "gammainc": (jax.scipy.special.gammainc, scipy.special.gammainc),
    "a cube root": (lambda k, t: jnp.exp(-jnp.cbrt(t / k)), lambda k, t: np.exp(-np.cbrt(t / k))),
}


@pytest.mark.parametrize("name", SHAPES)
def test_awkward_derivatives_in_a_batch_of_weighted_channels(name):
    column, plain = SHAPES[name]
    x, weights = np.outer([2, -1], plain(1.3, T)) + 0.02 * noise((2, 2, 60)), 1 + T
    result = fit(x, column, 1.2, weights=weights, multichannel=True)

    def residual(p):
        return ((x[1] - np.outer(p[1:], plain(p[0], T))) * np.sqrt(weights)).ravel()

    found = scipy.optimize.least_squares(residual, [1.3, 2, -1], "3-point", xtol=1e-14, ftol=1e-14)
    error = np.sqrt(np.linalg.inv(found.jac.T @ found.jac)[0, 0] * 2 * found.cost / 117)
    assert result.converged.all()
    close([result.params["k"][1], result.param_errors["k"][1]], [found.x[0], error], rtol=1e-5)


def test_a_first_derivative_is_enough_under_a_loss():
    x = 2 * scipy.special.j0(1.3 * T) + 0.02 * noise(60) + (np.arange(60) % 17 == 5)
    result = fit(x, SHAPES["a callback"][0], 1.2, loss="cauchy", loss_scale=0.05)
    options = {"loss": "cauchy", "f_scale": 0.05, "xtol": 1e-14, "ftol": 1e-14}
    found = scipy.optimize.least_squares(
        lambda p: x - p[1] * scipy.special.j0(p[0] * T), [1.3, 2], **options
    )
    assert result.converged and result.params["k"] == pytest.approx(found.x[0], rel=1e-6)


@pytest.mark.quick
def test_a_function_with_no_forward_derivative_is_refused():
    backward_only = jax.custom_vjp(lambda z: jnp.cos(z))
    backward_only.defvjp(lambda z: (jnp.cos(z), z), lambda z, pull: (-jnp.sin(z) * pull,))
    for function in (backward_only, lambda z: called_back(np.cos, z)):
        with pytest.raises(TypeError, match=r"jax\.custom_jvp"):
            fit(np.cos(T), lambda k, t, f=function: f(k * t), 1.0)


def test_nothing_depends_on_units_origins_or_an_empty_channel():
    def line(p, t):
        return jnp.exp(-0.5 * ((t - p["centre"]) / p["width"]) ** 2)[None]

    x, found = np.exp(-0.5 * ((T - 4) / 0.7) ** 2) + 0.01 * noise(60), []
    for unit, origin, size, other in [
        (1, 0, 1, 1e-9),
        (1, 0, 1, 0),
        (1e-9, 0, 1e12, 0),
        (1e7, 0, 1e-20, 0),
        (1, 1.7e9, 1, 0),
    ]:
        params = {"centre": Parameter(origin + 4.5 * unit), "width": Parameter(1.0 * unit)}
        options = {"times": origin + unit * T, "noise_sd": 0.01 * size, "multichannel": True}
        result = jaxslra.fit_model([size * x, other * x], line, params, **options)
        assert result.converged
        values = (
            result.params["centre"] - origin,
            result.params["width"],
            *result.param_errors.values(),
        )
        found.append(np.divide(values, unit))
    close(found, found[:1] * 5, rtol=1e-5)


def beside_a_trend(p, t):
    return jnp.stack([jnp.sin(p["w"] * t), t - t[0], t - t.mean()][: state["columns"]])


def test_predict_gives_the_right_value_or_refuses():
    x, params = np.sin(1.3 * T) + 0.5 * T, {"w": Parameter(1.25)}
    state["columns"] = 2
    result = jaxslra.fit_model(x, beside_a_trend, params, times=T)
    close(result.predict([20.0, 3.0]), np.sin([26, 3.9]) + np.array([10, 1.5]))
    for twin in (copy.deepcopy(result), pickle.loads(pickle.dumps(result))):
        close([twin.predict(3.0), twin.params["w"]], [result.predict(3.0), 1.3])
        close(twin.components(), result.components())
    state["columns"] = 3
    result = jaxslra.fit_model(x - 1, beside_a_trend, params, times=T)
    close(result.predict(T), result.signal)
    with pytest.raises(ValueError, match=r"t - t\.mean"):
        result.predict(20.0)
    assert np.isnan(jax.jit(result.predict)(20.0))


@pytest.mark.parametrize("unit", [1, pytest.param(3, marks=pytest.mark.slow)])
def test_a_narrow_line_is_found_inside_windows(unit):
    t = np.r_[np.linspace(510, 511, 40), np.linspace(655, 656, 40)]
    centres = np.random.default_rng(0).uniform(0, 1, 100) + np.resize([510, 655], 100)
    errors = 0.05 * noise((100, 80))
    x = np.exp(-0.5 * ((t - centres[:, None]) / 0.04) ** 2) + errors
    within = Parameter(low=400 / unit, high=700 / unit)
    result = fit(x, lambda k, t: jnp.exp(-0.5 * ((t - unit * k) / 0.04) ** 2), within, times=t)
    assert np.sum(result.converged & (result.cost <= np.sum(errors**2, axis=1))) >= 99


@pytest.mark.parametrize("n", [60, 500])
def test_a_change_point_is_found(n):
    rng = np.random.default_rng(n)
    t, errors = np.sort(rng.uniform(0, 10, n)), 0.1 * noise((100, n))
    x = (t > rng.uniform(0.5, 9.5, (100, 1))) + errors

    def step(p, t):
        return jnp.stack([jnp.where(t > p["at"], 1.0, 0.0), t**0])

    result = jaxslra.fit_model(x, step, {"at": Parameter(low=0, high=10)}, times=t)
    assert np.sum(result.converged & (result.cost <= np.sum(errors**2, axis=1))) >= 99


def test_a_missed_peak_is_named_below_the_nyquist_frequency():
    for frequency in (0.9, 2.0, 2.6):
        x = 2 * np.exp(-T / 3) + 0.2 * np.cos(2 * np.pi * frequency * T) + 0.01 * noise(60)
        text = repr(fit(x, lambda k, t: jnp.exp(-t / k), 2.0))
        assert float(text.split("peak at frequency ")[1].split(",")[0]) == pytest.approx(
            frequency, abs=0.03
        )


@pytest.mark.quick
def test_too_large_a_model_is_refused_before_it_is_traced():
    with pytest.raises(ValueError, match="at most 200"):
        jaxslra.fit_model(T, pytest.fail, {"k": Parameter(np.ones(10**6))})
    with pytest.raises(ValueError, match="above the limit"):
        jaxslra.fit_model(
            np.broadcast_to(T[:50], (3 * 10**6, 50)),
            pytest.fail,
            {"k": Parameter(1.0)},
            multichannel=True,
        )
