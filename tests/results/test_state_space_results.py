"""Results read any state space: uneven times, missing ends, held coordinates and channels."""

import dataclasses
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from series import N, T, noise
from state_spaces import dense_errors, modal_fit, waves

import jaxslra
from jaxslra.backend.compilation import HAS_QUICK_GENERATOR
from jaxslra.results import covariance
from jaxslra.results.decomposition import TimeAxis
from jaxslra.results.evaluation import map_states

close = np.testing.assert_allclose
UNEVEN = np.r_[0, np.cumsum(0.2 + 1.6 * np.random.default_rng(0).random(N - 1))]
RESIDUES = np.array([[2, 0.7 * np.exp(1j), 1e-3 * np.exp(-2j)], [1, 0.2j, -2e-3 + 1e-3j]])
AT = np.array([-7.3, 0, 0.4, 11, 50.5, 118.2, 140.7])


@pytest.mark.quick
@pytest.mark.parametrize("held", ["none", "damping", "frequency", "both"])
@pytest.mark.parametrize("uneven", [False, True], ids=["even", "uneven"])
@pytest.mark.parametrize("real", [True, False], ids=["real", "complex"])
def test_every_result_against_the_formula(real, uneven, held):
    # The last mode runs backward, and for uneven times lies above half a cycle for each step.
    rates = np.array([-0.03, -0.01 + 0.4j, 0.06 + (4.1j if uneven else 1.3j)])
    t, observed = UNEVEN if uneven else T, (T >= 9) & (T < 110) & (T != 40)
    holds = np.zeros((3, 2), bool)
    holds[1:] = held in ("damping", "both"), held in ("frequency", "both")
    options = {"real": real, "uneven": uneven, "held": holds, "observed": observed}
    fit = modal_fit(rates, RESIDUES, t, **options, dt=np.float64(0.5), start_time=np.float64(10))
    modes, errors, at = fit.modes(), fit.mode_errors(), 10 + 0.5 * AT
    close(modes.frequency[:3], rates.imag / np.pi, atol=1e-14)
    close(fit.modes(dt=1).damping[:3], -rates.real, atol=1e-14)
    close(modes.amplitude[:, :3] * np.exp(1j * modes.phase[:, :3]), RESIDUES, rtol=1e-11)
    close(modes.damping_ratio[:3], -rates.real / abs(rates), rtol=1e-12)
    close(np.asarray(fit.poles)[[0, 1, 3] if real else [0, 1, 2]], np.exp(rates), rtol=1e-14)
    close(fit.predict(at), waves(rates, RESIDUES, AT, real).sum(1), atol=1e-11)
    close(fit.components()[:, :3], waves(rates, RESIDUES, t, real), atol=1e-11)

    whole = np.vstack([rates.imag / (2 * np.pi), -rates.real, abs(RESIDUES), np.angle(RESIDUES)])
    free = np.vstack([~holds.T[::-1], np.ones((4, 3), bool)])
    free[[0, 4, 5], 0] = not real

    def unpack(p):
        table = whole.astype(complex)
        table[free] = p
        return table

    def model(p, t=t[observed]):
        table = unpack(p)[..., None]
        angle = 2 * np.pi * table[0] * t + table[4:]
        parts = [np.cos(angle)] if real else [np.cos(angle), np.sin(angle)]
        return (table[2:4] * np.exp(-table[1] * t) * np.array(parts)).sum(-2).ravel()

    def quantities(p):
        f, d, *rest = unpack(p)
        ratio = d / np.sqrt(d**2 + (2 * np.pi * f) ** 2)
        return np.concatenate([2 * f, 2 * d, *rest, ratio, 0.5 / ratio])

    names = "frequency", "damping", "amplitude", "phase", "damping_ratio", "quality"
    found = np.concatenate([getattr(errors, name)[..., :3].ravel() for name in names])
    close(found, dense_errors(model, whole[free], quantities), rtol=1e-9, atol=1e-15)
    parts = dense_errors(model, whole[free], lambda p: model(p, AT)).reshape(-1, 2, len(AT))
    close(fit.predict_errors(at), np.sqrt(np.mean(parts**2, axis=0)), rtol=1e-9)
    close(fit.noise_sd, (len(model(whole[free])) - free.sum()) ** -0.5)
    assert ("†" in str(fit)) == (held != "none") and "per unit of `times`" in str(fit)


def test_uneven_times_have_no_recurrence_and_trace_like_even_ones():
    fit = modal_fit([-0.03, -0.01 + 4j], [2, 1j], UNEVEN, uneven=True)
    for call in (lambda: fit.glrr, lambda: fit.forecast(3), lambda: fit.to_frame(fit.signal, 2)):
        with pytest.raises(ValueError, match=r"unevenly spaced.*predict"):
            call()
    assert "per median step" in str(fit)
    close(fit.to_frame(fit.signal).index, UNEVEN)
    close(jax.jit(lambda fit: fit.predict_errors(AT))(fit), fit.predict_errors(AT), rtol=1e-11)


def test_a_pole_at_zero_is_a_spike_with_no_past():
    fit = modal_fit([-800, -0.01 + 0.4j], [5, 1], T)
    close(fit.predict(AT), waves([-0.01 + 0.4j], [1], AT)[0, 0] + 5 * (AT == 0), atol=1e-13)


def test_a_given_variance_replaces_that_of_the_residual():
    plain = modal_fit([-0.01 + 0.4j], [1], T)
    given = modal_fit([-0.01 + 0.4j], [1], T, variance=np.float64(9))
    assert given.noise_sd == 6
    close(given.predict_errors(AT) / 6, plain.predict_errors(AT) / plain.noise_sd)


def test_errors_of_a_filtered_signal_with_an_offset():
    rate, kernel = -0.02 + 0.4j, np.tril(noise((N, N)))
    fit = modal_fit([rate], [1.5 * np.exp(0.3j)], T)

    system = covariance.tangent_system(estimate := jax.device_get(fit._estimate))
    states = map_states(lambda states, _: states, system, 1.0 * T[None], generator=False)
    linear, shared = np.split(states @ kernel.T, 2, axis=-2)
    jacobian = covariance.Jacobian(np.insert(linear, 2, 1.0, axis=-2), shared)

    def model(p):
        return kernel @ (p[2] * np.exp(-p[1] * T) * np.cos(2 * np.pi * p[0] * T + p[3])) + p[4]

    estimate = dataclasses.replace(estimate, parameters=np.array(5))
    errors = covariance.mode_errors(
        estimate, np.asarray(fit.signal), TimeAxis(), covariance.spread_of(estimate, jacobian)
    )
    found = errors.frequency[0], errors.damping[0], errors.amplitude[0, 0], errors.phase[0, 0]
    start = np.array([0.4 / (2 * np.pi), 0.02, 1.5, 0.3, 0])
    close(found, dense_errors(model, start, lambda p: p[:4]), rtol=1e-9)


def test_a_long_series_is_evaluated_in_blocks():
    t, rates = np.arange(100_000), np.array([-2e-5 + 0.4j, 1e-4 + 2j])
    fit = modal_fit(rates, [1, 1e-4], t, observed=t >= 20_000)
    close(fit.components()[:2], waves(rates, [1, 1e-4], t)[0], atol=1e-9)

    def model(p, t=t[20_000:]):
        f, d, a, phase = p.reshape(4, 2, 1)
        return (a * np.exp(-d * t) * np.cos(f * t + phase)).sum(0)

    start = np.r_[rates.imag, -rates.real, 1, 1e-4, 0, 0]
    close(fit.mode_errors().damping[:2], dense_errors(model, start, lambda p: p[2:4]), rtol=1e-8)


def test_results_at_new_lengths_and_ranks_compile_nothing():
    compiled = []

    def listen(event, *_, **__):
        compiled.extend([event] * ("backend_compile" in event))

    fits = [modal_fit(1j * np.arange(1, k), np.ones(k - 1), np.arange(53 * k)) for k in (2, 3, 4)]
    batch = jax.device_put(jax.tree.map(lambda leaf: np.stack([leaf] * 3), jax.device_get(fits[0])))
    jax.monitoring.register_event_duration_secs_listener(listen)
    for k, fit in enumerate([*fits, batch, batch[1:], batch[np.array([True, False, True])]]):
        errors = fit.mode_errors(0.1)
        assert errors.quality.shape == fit.modes().damping_ratio.shape == fit.poles.shape
        fit.glrr, fit.forecast(k), fit.predict(AT), fit.predict_errors(3), fit.components()
        fit.converged, fit.noise_sd, str(fit), errors.to_frame(), fit.to_frame(fit.signal, k)
    assert not compiled
    jax.jit(lambda x: x + 53)(np.ones(53))
    assert compiled


def test_checking_modes_of_jax():
    fit = modal_fit([-0.03, 0.06 + 1j], [2, 1e-3], T, observed=T > 9)
    batch = jax.tree.map(lambda leaf: leaf[None], fit)
    calls = [
        lambda: (fit.poles, fit.glrr, fit.modes(0.1).quality, fit.mode_errors(), fit.converged),
        lambda: (fit.forecast(3), fit.predict(AT), fit.predict_errors(AT), fit.components()),
        lambda: (batch[0].signal, fit.noise_sd),
    ]
    for call in calls:
        with jax.transfer_guard("disallow"), jax.debug_nans(True):
            assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves((call(),)))
        jax.config.update("jax_enable_x64", False)
        try:
            with pytest.raises(RuntimeError, match="float64"):
                call()
            assert "converged" in str(fit)
        finally:
            jax.config.update("jax_enable_x64", True)


@pytest.mark.skipif(not HAS_QUICK_GENERATOR, reason="needs XLA's older code generator")
def test_modes_of_rank_8_do_not_abort_the_older_code_generator():
    code = (
        "import jax, numpy as np; from state_spaces import modal_fit\n"
        "fit = modal_fit(0.5j * np.arange(1, 5), np.ones(4), np.arange(120))\n"
        "assert jax.jit(lambda fit: fit.modes())(fit).resolved.sum() == 4"
    )
    settings = {
        "XLA_FLAGS": "--xla_cpu_use_fusion_emitters=false",
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "False",
        "PYTHONPATH": os.pathsep.join(sys.path),
    }
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | settings)


@pytest.mark.slow
def test_results_of_a_sharded_batch():
    script = Path(__file__).parents[1] / "programs" / "sharded_results.py"
    settings = {"PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, script], check=True, env=os.environ | settings)


def test_arguments_can_change_after_the_call():
    fit = modal_fit([-0.01 + 0.4j], [1], T)
    # JAX does not copy a buffer that is aligned to 64 bytes.
    raw = np.zeros(len(AT) + 8)
    t = raw[-raw.ctypes.data % 64 // 8 :][: len(AT)]
    t[:], dt = AT, np.array(0.5)
    pulled, _ = jax.vjp(lambda fit: fit.predict(t), fit)
    values, modes = fit.predict(t), fit.modes(dt)
    t[:], dt[...] = 0, 7
    close([values, pulled], [waves([-0.01 + 0.4j], [1], AT)[0, 0]] * 2, atol=1e-13)
    close(modes.damping[0], 0.02)


@pytest.mark.parametrize(
    ("t", "error", "words"),
    [
        ([0, np.nan], ValueError, "not finite at index 1"),
        (np.ones((2, 3)), ValueError, "leading axes"),
        (np.array(["2020-01-01"], "datetime64[D]"), TypeError, "not dates"),
        ([1j], TypeError, "must be real"),
    ],
)
def test_bad_times_are_refused(t, error, words):
    with pytest.raises(error, match=words):
        modal_fit([-0.01], [1], T).predict(t)


def test_modes_made_by_hand_have_a_quality():
    columns = np.array([[10, 0, 3, 0], [0.5, 2, 0, 0], [1, 1, 1, 0], [0, 0, 0, 0]], float)
    modes = jaxslra.Modes(*columns, columns[2] > 0, columns[2] > 0)
    close(modes.quality, [np.hypot(20 * np.pi, 0.5), 0.5, np.inf, 0])
    assert modes.to_frame().damping_ratio.tolist()[1:] == [1, 0]
