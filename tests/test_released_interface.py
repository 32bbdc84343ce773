"""A program written against each release. It only grows: no line may change to suit new code.

The expected values come from the formulas that made the data, and from dense linear algebra.
"""

import inspect
import pickle

import jax
import matplotlib
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from dense_weights import ar_covariance, from_bands
from series import CLEAN, POLES, N, T, dense_projection, exponentials, noise, noisy

import jaxslra

matplotlib.use("Agg")
close = np.testing.assert_allclose
GLRR = np.poly(POLES).real[::-1]

SIGNATURES = {
    "fit": "x, rank, *, weights=None, method='cascade', init_poles=None, init_glrr=None, "
    "effort='normal', fixed_poles=None, undamped=False, max_iter=None, tol=1e-10",
    "fit_multichannel": "x, rank",
    "fit_ar": "x, rank, order",
    "select_rank": "x, max_rank, *, multichannel=False, progress=True",
    "plot": "fit, x, dt, *, forecast=None",
    "ar_weights": "coefs",
    "banded_weights": "bands",
    "banded_covariance": "bands",
    "hankel": "x, rows",
    "basis": "glrr, n, compensated=True",
    "tangent_basis": "glrr, n",
    "project": "x, glrr, weights=None, method='s-vp-h', derivative='analytic'",
    "vpgn_jacobian": "x, coefs, tau, weights=None, method='s-vp-h'",
    "parameterize": "boundary, coefs, tau, n",
    "coordinates": "s, rank, tau",
}


@pytest.mark.quick
@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments_keep_their_names_places_and_defaults(name):
    released = inspect.signature(eval(f"lambda {SIGNATURES[name]}: None")).parameters
    present = inspect.signature(getattr(jaxslra, name)).parameters
    for place, old in enumerate(released.values()):
        new = present[old.name]
        assert old.kind == old.KEYWORD_ONLY or list(present)[place] == old.name
        assert new.kind in (old.kind, new.POSITIONAL_OR_KEYWORD)
        assert old.default is old.empty or new.default == old.default


@pytest.mark.quick
def test_status_codes():
    names = "CONVERGED MAX_ITER STALLED BREAKDOWN INFINITE_INPUT INVALID_WEIGHTS TOO_FEW_SAMPLES"
    for code, name in enumerate([*names.split(), "INVALID_START"]):
        assert jaxslra.Status[name] == code and jaxslra.Status(code).message
    assert jaxslra.__version__.count(".") == 2


@pytest.mark.quick
def test_a_fit_and_its_modes():
    fit = jaxslra.fit(x=CLEAN, rank=4, effort="normal", max_iter=100, tol=1e-11)
    assert isinstance(fit, jaxslra.Fit) and fit and {fit: 1}
    assert fit.converged and fit.status == 0 and fit.iterations >= 0 and fit.stationarity < 1e-10
    assert fit.message == jaxslra.Status.CONVERGED.message and fit.cost < 1e-20
    close(fit.signal, CLEAN, atol=1e-11)
    close(fit.poles, POLES, atol=1e-12)
    close(fit.glrr / fit.glrr[-1], GLRR, atol=1e-11)
    t = N + np.arange(5)
    future = np.exp(-0.005 * t) * np.cos(0.4 * t + 1) + 0.7 * np.exp(-0.01 * t) * np.cos(
        1.3 * t - 2
    )
    close(fit.forecast(steps=5), future, atol=1e-10)
    modes = fit.modes(dt=2.0)
    assert isinstance(modes, jaxslra.Modes)
    close(4 * np.pi * modes.frequency, [0.4, 1.3, 0, 0], atol=1e-11)
    close(2 * modes.damping, [0.005, 0.01, 0, 0], atol=1e-11)
    close([modes.amplitude, modes.phase], [[1, 0.7, 0, 0], [1, -2, 0, 0]], atol=1e-9)
    assert modes.valid.tolist() == modes.resolved.tolist() == [True, True, False, False]
    columns = modes.frequency, modes.damping, modes.amplitude, modes.phase
    rebuilt = jaxslra.Modes(*columns, modes.valid, modes.resolved)
    assert "frequency" in str(rebuilt) and "<table" in fit._repr_html_()
    arrays = fit.signal, fit.cost, fit.status, fit.poles, fit.glrr, fit.forecast(1), *columns
    assert all(isinstance(array, jax.Array) for array in arrays)


@pytest.mark.quick
def test_standard_errors():
    x = noisy()
    fit = jaxslra.fit(x, 4)
    modes, errors = fit.modes(), fit.mode_errors(dt=1.0)
    names, t = ("frequency", "damping", "amplitude", "phase"), T[:, None]
    f, d, a, phase = (np.asarray(getattr(modes, name))[:2] for name in names)
    wave = np.exp((2j * np.pi * f - d) * t + 1j * phase)
    jacobian = np.hstack([2j * np.pi * t * a * wave, -t * a * wave, wave, 1j * a * wave]).real
    variances = np.diag(np.linalg.inv(jacobian.T @ jacobian)) * float(fit.cost) / (N - 8)
    close(np.ravel([getattr(errors, name)[:2] for name in names]), variances**0.5, rtol=1e-7)


def test_fits_are_pytrees_of_one_structure():
    easy, hard = jaxslra.fit(noisy(), 4), jaxslra.fit((T / N) ** 3, 4)
    both = jax.tree.map(lambda *leaves: jax.numpy.stack(leaves), easy, hard)
    second = jax.jit(lambda k: jax.tree.map(lambda leaf: leaf[k], both).forecast(1))(1)
    close(second, [1], atol=1e-9)
    assert both and both.modes().frequency.shape == (2, 4)


def test_starts_constraints_and_methods():
    x = noisy()
    expected = dense_projection(exponentials(POLES, N), x, np.eye(N)).real
    close(jaxslra.fit(x, 4, fixed_poles=POLES).signal, expected, atol=1e-11)
    close(jaxslra.fit(x, 4, init_poles=POLES, max_iter=0).signal, expected, atol=1e-11)
    for method in ("cascade", "vpgn", "s-vpgn", "s-vpgn-h", "fft-vpgn"):
        close(
            jaxslra.fit(x, 4, method=method, init_glrr=GLRR, max_iter=0).signal, expected, 0, 1e-9
        )
    for effort in ("quick", "thorough"):
        close(jaxslra.fit(CLEAN, 4, effort=effort).signal, CLEAN, atol=1e-10)
    close(np.abs(jaxslra.fit(x, 4, undamped=True).poles), 1, atol=1e-14)


@pytest.mark.parametrize("kind", ["array", "ar", "banded", "covariance"])
def test_weights(kind):
    bands = np.array([np.full(N, 2.0), np.full(N, 0.5)])
    weights, matrix = {
        "array": lambda: (1.0 + T, np.diag(1.0 + T)),
        "ar": lambda: (jaxslra.ar_weights(coefs=[0.5]), np.linalg.inv(ar_covariance([0.5], N))),
        "banded": lambda: (jaxslra.banded_weights(bands=bands), from_bands(bands)),
        "covariance": lambda: (jaxslra.banded_covariance(bands), np.linalg.inv(from_bands(bands))),
    }[kind]()
    x = noisy()
    expected = dense_projection(exponentials(POLES, N), x, matrix).real
    close(jaxslra.project(x, GLRR, weights, "s-vp", "analytic"), expected, atol=1e-10)
    fit = jaxslra.fit(x, 4, weights=weights)
    close(fit.cost, (x - fit.signal) @ matrix @ (x - fit.signal), rtol=1e-10)


def test_channels_ranks_noise_and_plot():
    both = jaxslra.fit_multichannel(x=[CLEAN, -2 * CLEAN], rank=4, weights=np.ones(N))
    close(both.modes().amplitude[:, :2], [[1, 0.7], [2, 1.4]], rtol=1e-9)
    choice = jaxslra.select_rank(noisy(), max_rank=6, multichannel=False, progress=False)
    assert isinstance(choice, jaxslra.RankSelection) and isinstance(choice.fit, jaxslra.Fit)
    assert choice.rank == 4 == 1 + np.argmin(choice.scores) and choice.scores.shape == (6,)
    colour = np.linalg.cholesky(ar_covariance([0.7], N))
    result = jaxslra.fit_ar(CLEAN + 0.05 * colour @ noise(N), rank=4, order=1)
    assert isinstance(result, jaxslra.ARFit) and result.fit.converged
    close(result.ar_coefs, [0.7], atol=0.2)
    figure = jaxslra.plot(choice.fit, noisy(), 0.5, forecast=3)
    close(figure.axes[0].lines[0].get_xydata(), np.c_[T / 2, noisy()])
    matplotlib.pyplot.close(figure)


def test_options_and_methods_after_the_first_release():
    fit = jaxslra.fit(CLEAN, 4, dt=0.5, progress=False)
    close(fit.predict(t=T / 2), CLEAN, atol=1e-10)
    close(fit.components().sum(axis=0), CLEAN, atol=1e-10)
    assert fit.noise_sd < 1e-10 and fit.predict_errors(t=[1.25]).shape == (1,)
    modes = fit.modes()
    close(modes.damping_ratio[0], 0.005 / np.hypot(0.005, 0.4), rtol=1e-8)
    close(modes.quality[0] * modes.damping_ratio[0], 0.5)
    assert len(modes.to_frame()) == 2
    assert list(fit.to_frame(CLEAN, forecast=2)) == ["observed", "signal", "error", "residual"]
    batch = jaxslra.fit([CLEAN, 2 * CLEAN], 4)
    assert len(batch) == 2
    close(batch[1].signal, 2 * CLEAN, atol=1e-10)
    options = {"times", "stable", "bounds", "loss", "loss_scale"}
    assert options <= inspect.signature(jaxslra.fit).parameters.keys()
    assert jaxslra.Bounds(frequency=(0, 0.1), damping=(0, None)).frequency == (0, 0.1)
    terms = {"x", "input", "rank", "offset", "feedthrough", "transient"}
    assert terms <= inspect.signature(jaxslra.fit_response).parameters.keys()


def test_the_papers_objects():
    close(jaxslra.hankel(x=CLEAN, rows=3), scipy.linalg.hankel(CLEAN[:3], CLEAN[2:]))
    lines, cubics = (scipy.linalg.orth(np.vander(np.linspace(0, 1, 20), k)) for k in (2, 4))
    for compensated in (True, False):
        basis = jaxslra.basis(glrr=[1, -2, 1], n=20, compensated=compensated)
        close(basis @ basis.T, lines @ lines.T, atol=1e-11)
    tangent = jaxslra.tangent_basis(glrr=[1, -2, 1], n=20)
    close(tangent @ tangent.T, cubics @ cubics.T, atol=1e-10)
    fibonacci = [1, 1, 2, 3, 5, 8, 13]
    close(jaxslra.parameterize(boundary=[1, 1], coefs=[1, 1], tau=2, n=7), fibonacci)
    close(jaxslra.coordinates(s=fibonacci, rank=2, tau=2), [[1, 1], [1, 1]])

    def projection(coefs):
        return dense_projection(
            exponentials(np.roots([-1, *coefs[::-1]]), N), CLEAN, np.eye(N)
        ).real

    coefs = np.array([-0.9, 1.7])
    slopes = [(projection(coefs + h) - projection(coefs - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    jacobian = jaxslra.vpgn_jacobian(x=CLEAN, coefs=coefs, tau=2, weights=None, method="vp")
    close(jacobian, np.transpose(slopes), atol=1e-6)
    close(jaxslra.project(CLEAN, [*coefs, -1], derivative="autodiff"), projection(coefs), 0, 1e-11)


SECOND_RELEASE = {
    "fit": "x, rank, *, dt=None, times=None, stable=False, bounds=None, loss='squared', "
    "loss_scale=None, progress=True",
    "fit_response": "x, input, rank, *, offset=False, feedthrough=None, transient=False, "
    "multichannel=False",
    "plot": "fit, x, dt=None, *, forecast=None",
    "Bounds": "*, frequency=None, damping=None",
    "Modes": "frequency, damping, amplitude, phase, valid, resolved",
    "ARFit": "fit, ar_coefs",
    "Fit.forecast": "self, steps",
    "Fit.predict": "self, t",
    "Fit.predict_errors": "self, t",
    "Fit.components": "self",
    "Fit.modes": "self, dt=None",
    "Fit.mode_errors": "self, dt=None",
    "Fit.to_frame": "self, x, forecast=0",
    "Modes.to_frame": "self",
    "Response.modes": "self, dt=None",
    "Response.mode_errors": "self, dt=None",
    "Response.impulse_response": "self, steps",
    "Response.frequency_response": "self, frequency",
    "Response.simulate": "self, input",
}


@pytest.mark.quick
@pytest.mark.parametrize("name", SECOND_RELEASE)
def test_arguments_of_the_second_release(name):
    released = inspect.signature(eval(f"lambda {SECOND_RELEASE[name]}: None")).parameters
    present = inspect.signature(eval(f"jaxslra.{name}")).parameters
    for place, old in enumerate(released.values()):
        new = present[old.name]
        assert old.kind == old.KEYWORD_ONLY or list(present)[place] == old.name
        assert new.kind in (old.kind, new.POSITIONAL_OR_KEYWORD)
        assert old.default is old.empty or new.default == old.default
    for new in present.values():
        optional = new.default is not new.empty or new.kind == new.VAR_KEYWORD
        assert new.name in released or optional


@pytest.mark.quick
def test_names_and_status_codes_of_the_second_release():
    classes = "ARFit Bounds Fit Modes RankSelection Response Status fit_response"
    assert {*classes.split(), *SIGNATURES} <= set(jaxslra.__all__)
    for code, name in enumerate(["TIMES", "INPUT", "BOUNDS", "LOSS"], start=8):
        assert jaxslra.Status[f"INVALID_{name}"] == code and jaxslra.Status(code).message


def test_times_bounds_and_losses():
    t = np.sort(np.random.default_rng(0).uniform(0, 60, N))
    fit = jaxslra.fit(np.exp(-0.02 * t) * np.cos(0.9 * t), 2, times=t)
    close(fit.predict([70.0]), np.exp(-1.4) * np.cos(63), atol=1e-9)
    close(fit.modes().frequency[0], 0.9 / (2 * np.pi), rtol=1e-9)
    assert jaxslra.fit(1.01**T, 1, stable=True).modes().damping[0] == 0
    band = jaxslra.Bounds(frequency=(0.15, 0.25))
    close(jaxslra.fit(CLEAN, 2, bounds=band).modes().frequency[0], 1.3 / (2 * np.pi), rtol=1e-2)
    close(jaxslra.fit(CLEAN, 4, bounds=[band]).signal, CLEAN, atol=1e-9)
    spiky = CLEAN + 50.0 * (T == 30)
    for loss in ("huber", "cauchy"):
        close(jaxslra.fit(spiky, 4, loss=loss, loss_scale=0.01).signal, CLEAN, atol=2e-3)
    counts = np.random.default_rng(0).poisson(40, N)
    fit = jaxslra.fit(counts, 1, loss="poisson", fixed_poles=[1])
    close([fit.signal[0], fit.noise_sd], [counts.mean(), 1], rtol=1e-7)


def test_a_response():
    u, h = noise(N), 3 * 0.8**T
    x = np.convolve(u, h)[:N] + 5
    response = jaxslra.fit_response(x=x, input=u, rank=1, offset=True, dt=0.5)
    assert isinstance(response, jaxslra.Response) and not isinstance(response, jaxslra.Fit)
    assert response and {response: 1} and response.converged and response.status == 0
    assert response.iterations >= 0 and response.stationarity < 1e-10 and response.cost < 1e-18
    assert response.message == jaxslra.Status.CONVERGED.message and response.noise_sd < 1e-9
    assert "offset" in str(response) and "<table" in response._repr_html_()
    close(response.signal, x, atol=1e-10)
    close([response.offset, response.poles[0]], [5, 0.8], rtol=1e-10)
    close(response.impulse_response(steps=4), h[:4], rtol=1e-10)
    close(response.frequency_response(frequency=1.0), 3 / 1.8, rtol=1e-10)
    close(response.simulate(input=[1.0, 0.0]), [8, 7.4], rtol=1e-10)
    modes, errors = response.modes(dt=1.0), response.mode_errors(dt=1.0)
    close([modes.damping[0], modes.amplitude[0]], [-np.log(0.8), 3], rtol=1e-10)
    assert errors.damping[0] < 1e-9
    batch = jaxslra.fit_response([x, 2 * x], u, 1, offset=True)
    assert len(batch) == 2 and isinstance(batch[1], jaxslra.Response)
    close(jax.tree.map(lambda leaf: leaf[1], batch).offset, 10, rtol=1e-10)


THIRD_RELEASE = {
    "fit": "x, rank, *, noise_sd=None",
    "fit_model": "x, columns, params, *, amplitudes='any', multichannel=False, times=None, "
    "dt=None, weights=None, loss='squared', loss_scale=None, noise_sd=None, effort='normal', "
    "tol=1e-10, progress=True",
    "fit_response": "x, input, rank, *, delay=None, periodic=False, multi_input=False",
    "select_rank": "x, max_rank, *, input=None, offset=False, transient=False, delay=None",
    "parameterize": "boundary, coefs, tau, n, *, derivative='analytic'",
    "Parameter": "start=None, low=None, high=None",
    "Fit.modes": "self, dt=None, *, origin=None, like=None",
    "Fit.mode_errors": "self, dt=None, *, origin=None, like=None",
    "Response.simulate": "self, input, *, transient=False",
    "Response.to_frame": "self, x",
    "ModelFit.predict": "self, t",
    "ModelFit.predict_errors": "self, t",
}


@pytest.mark.quick
@pytest.mark.parametrize("name", THIRD_RELEASE)
def test_arguments_of_the_third_release(name):
    released = inspect.signature(eval(f"lambda {THIRD_RELEASE[name]}: None")).parameters
    present = inspect.signature(eval(f"jaxslra.{name}")).parameters
    for place, old in enumerate(released.values()):
        assert old.kind == old.KEYWORD_ONLY or list(present)[place] == old.name
        assert old.default is old.empty or present[old.name].default == old.default


@pytest.mark.quick
def test_derived_modes_their_errors_and_diagnostics():
    fit = jaxslra.fit(noisy(), 4, noise_sd=0.1)
    modes, errors = fit.modes(origin=0, like=fit.modes()), fit.mode_errors()
    assert isinstance(errors, jaxslra.Modes) and "frequency" in str(errors)
    close(modes.lifetime[:2], 1 / modes.damping[:2])
    close(modes.coefficient, modes.amplitude * np.exp(1j * modes.phase))
    close(errors.lifetime[:2], errors.damping[:2] / modes.damping[:2] ** 2)
    close(errors.quality[:2], errors.damping_ratio[:2] / (2 * modes.damping_ratio[:2] ** 2))
    close(abs(errors.coefficient) ** 2, errors.amplitude**2 + (modes.amplitude * errors.phase) ** 2)
    close(errors.to_frame().quality, errors.quality[:2])
    assert fit.dof == N - 8 and fit.noise_sd == 0.1
    found = fit.diagnostics()
    assert not (found.growing | found.correlated | found.ill_conditioned | found.missed_peak)
    close(pickle.loads(pickle.dumps(fit)).forecast(2), fit.forecast(2))


def test_the_layer():
    def cost(x):
        return jaxslra.fit(x, 4, effort="minimal").cost

    x = np.stack([noisy(), noisy(1)])
    close(jax.jit(jax.vmap(jax.grad(cost)))(x), 2 * (x - jaxslra.fit(x, 4).signal), atol=1e-8)


def test_a_model():
    def columns(p, t):
        return jax.numpy.stack([t**0, jax.numpy.exp(-p["rate"] * t)])

    x, params = 2 + 3 * np.exp(-0.1 * T), {"rate": jaxslra.Parameter(low=0.01, high=1)}
    result = jaxslra.fit_model(x, columns, params, amplitudes="nonnegative", noise_sd=0.1)
    assert isinstance(result, jaxslra.ModelFit) and result.converged and "rate" in str(result)
    close([result.params["rate"], *result.amplitudes, result.predict(900)], [0.1, 2, 3, 2], 1e-8)
    close(result.components().sum(axis=0), x)
    jacobian = np.stack([-3 * T * np.exp(-0.1 * T), T**0, np.exp(-0.1 * T)])
    errors = 0.1 * np.diag(np.linalg.inv(jacobian @ jacobian.T)) ** 0.5
    close([result.param_errors["rate"], *result.amplitude_errors], errors, rtol=1e-6)
    close(result.predict_errors(900), errors[1], rtol=1e-6)


def test_a_delayed_response_and_its_state_space():
    u = noise(N)
    x = 5 + scipy.signal.lfilter([0, 0, 0.75, 0.25], [1, -0.8], u)
    response = jaxslra.fit_response(x, u, 1, offset=True, delay=(0, 5))
    close([response.delay, response.delay_error, response.offset_error], [2.25, 0, 0], atol=1e-8)
    simulated = scipy.signal.dlsim((*response.state_space(), 1), u)[1][:, 0]
    close(simulated + 5, x, atol=1e-8)
