"""The fit as a layer is safe on any row, with no mask."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from series import noise

import jaxslra
from jaxslra import Status

pytestmark = pytest.mark.slow

T = np.arange(64.0)
TONE = np.cos(0.5 * T)
EFFORTS = ["minimal", pytest.param("normal", marks=pytest.mark.slow)]


def outputs(fit):
    modes = fit.modes()
    found = [fit.signal, fit.cost, fit.noise_sd, fit.poles.real, fit.forecast(2), modes.lifetime]
    return [*found, modes.frequency, modes.amplitude]


@pytest.mark.parametrize("effort", EFFORTS)
def test_a_failed_row_is_nan_and_has_no_gradient(effort):
    @jax.jit
    def layer(x, weights, pole):
        def loss(x, weights, pole):
            fit = jaxslra.fit(x, 3, weights=weights, fixed_poles=pole[None], effort=effort)
            rows = sum(jnp.sin(v).reshape(len(x), -1).sum(1) for v in outputs(fit)[:5])
            return jnp.where(jnp.isnan(fit.cost), 0, rows).sum(), (fit.status, outputs(fit))

        return jax.grad(loss, (0, 1, 2), has_aux=True)(x, weights, pole)

    good, ones = 0.9**T + TONE + 0.1 * noise((4, 64)), np.ones((4, 64))
    x, weights = good.copy(), ones.copy()
    x[1], x[2, 5], weights[3, 7] = np.nan, np.inf, -1
    (of_x, of_weights, of_pole), (status, found) = layer(x, weights, 0.9)
    assert status.tolist() == [
        0,
        Status.TOO_FEW_SAMPLES,
        Status.INFINITE_INPUT,
        Status.INVALID_WEIGHTS,
    ]
    assert all(np.isnan(values[1:]).all() and not np.isnan(values[0]).any() for values in found)
    assert not of_x[1:].any() and not of_weights[1:].any()
    expected, _ = layer(np.tile(good[0], (4, 1)), ones, 0.9)
    np.testing.assert_allclose(of_x[0], expected[0][0], atol=1e-10, equal_nan=False)
    np.testing.assert_allclose(4 * of_pole, expected[2], rtol=1e-8, equal_nan=False)


@pytest.mark.parametrize("effort", EFFORTS)
def test_no_row_swamps_or_spoils_the_gradient_of_a_masked_loss(effort):
    """The rows are short, and padded at either end. Few steps leave many of them unfinished."""
    short = np.vstack([1 + TONE[:24] + 0.3 * noise((100, 24)), np.maximum(noise((156, 24), 1), 0)])
    x = np.vstack(
        [np.pad(short, [(0, 0), ends], constant_values=np.nan) for ends in [(0, 40), (40, 0)]]
    )

    @jax.jit
    def pulled_back(x):
        def loss(x):
            fit = jaxslra.fit(x, 3, effort=effort, max_iter=4)
            return jnp.where(jnp.isnan(x), 0, (fit.signal - 1) ** 2).sum() / 2, fit

        return jax.grad(loss, has_aux=True)(x)

    gradient, fit = pulled_back(x.astype(np.float32))
    unfinished = ~np.asarray(fit.converged)
    assert np.isfinite(gradient).all() and np.abs(fit.signal).max() > 1e20 and unfinished.sum() > 50
    incoming = np.linalg.norm(np.where(np.isnan(x), 0, fit.signal - 1), axis=1)
    assert (np.linalg.norm(gradient, axis=1) < 1.1 * incoming)[unfinished].all()


def test_other_outputs_survive_a_huge_extrapolation():
    x = np.where(T < 50, np.nan, 0.03 ** np.maximum(T - 50, 0) + 0.9**T + 1e-4 * noise(64))

    def loss(x):
        fit = jaxslra.fit(x, 2, init_poles=[0.03, 0.9])
        series = [fit.components(), fit.predict(T), fit.predict_errors(T)]
        masked = sum(jnp.where(jnp.isnan(x), 0, values**2).sum() for values in series)
        return masked + jnp.where(fit.modes().amplitude < 10, fit.modes().amplitude ** 2, 0).sum()

    gradient = jax.jit(jax.grad(loss))(x.astype(np.float32))
    assert np.isfinite(gradient).all() and gradient[50:].all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("effort", ["minimal", "quick", "normal"])
def test_an_exact_fit_has_converged_at_any_rank(effort, dtype):
    x = np.array([0 * T, 1 + 0 * T, 0.9**T, TONE, 0.95**T * np.cos(2.1 * T + 1)], dtype)
    for rank in (2, 3, 4, 7):
        fit = jaxslra.fit(x, rank, effort=effort)
        assert fit.converged.all()
        np.testing.assert_allclose(fit.signal, x, atol=1e-6 if dtype == np.float32 else 1e-11)


def test_a_message_names_only_options_that_the_call_has():
    x = noise(64)
    plain, least = (jaxslra.fit(x, 4, max_iter=0, effort=e).message for e in ("normal", "minimal"))
    assert "`max_iter`" in plain and "effort" not in plain and "order" not in plain
    assert least.startswith("The budget") and "`max_iter`" in least


def test_a_model_trains_on_exact_zero_rectified_and_padded_rows():
    clean = np.cos(np.outer(np.linspace(0.3, 1.2, 12), T))
    x = clean + 0.3 * noise((12, 64))
    x[0], x[1], x[2:4] = clean[0], 0, np.maximum(x[2:4], 0)
    x[4:6, :32] = x[6:8, 40:] = np.nan
    x, observed = np.nan_to_num(x).astype(np.float32), ~np.isnan(x)

    def loss(taps):
        output = jax.vmap(lambda row: jnp.convolve(row, taps, "same"))(x)
        fit = jaxslra.fit(jnp.where(observed, output, np.nan), 2, effort="minimal")
        error = jnp.where(observed, (fit.signal - clean) ** 2, 0).mean()
        return error + 0.1 * jnp.mean(fit.cost / (jnp.sum(output**2, axis=1) + 1e-6))

    taps, losses = np.array([0.3, 0.1, -0.2], np.float32), []
    optimiser, step = optax.adam(0.05), jax.jit(jax.value_and_grad(loss))
    state = optimiser.init(taps)
    for _ in range(60):
        value, gradient = step(taps)
        change, state = optimiser.update(gradient, state)
        taps, losses = taps + change, [*losses, value]
    assert np.isfinite(losses).all() and losses[-1] < 0.5 * losses[0]
