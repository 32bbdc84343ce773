"""`vmap`, leading axes and other transformations."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from series import GAPS, POLES, N, T, noise, noisy

import jaxslra
from jaxslra import Status
from jaxslra.backend import batching
from jaxslra.backend.axes import Shared

pytestmark = pytest.mark.slow

BATCH = np.stack([noisy(seed, gaps=GAPS[:seed]) for seed in range(6)])
HARD = np.r_[BATCH[:3], BATCH[3:5] / 100 + (T / N)[None] ** 3]
WEIGHTS = 1 + noise((6, N)) ** 2


@pytest.mark.quick
def test_each_bad_series_gets_its_status_and_taints_no_other():
    x, w, poles = BATCH.copy(), WEIGHTS.copy(), np.tile(POLES, (6, 1))
    x[1, 5], x[2, 8:], w[3, 40], poles[4, 0] = np.inf, np.nan, -1, 0.3j
    run = jax.jit(jax.vmap(lambda x, w, p: jaxslra.fit(x, 4, weights=w, init_poles=p)))
    fit, healthy = run(x, w, poles), run(BATCH, WEIGHTS, np.tile(POLES, (6, 1)))
    faults = [
        Status.INFINITE_INPUT,
        Status.TOO_FEW_SAMPLES,
        Status.INVALID_WEIGHTS,
        Status.INVALID_START,
    ]
    assert fit.status.tolist() == [Status.CONVERGED, *faults, Status.CONVERGED]
    np.testing.assert_array_equal(fit.signal[::5], healthy.signal[::5])
    assert np.isnan(fit.signal[1:5]).all() and np.isnan(fit.cost[1:5]).all()
    assert "2 of 6 converged" in repr(fit) and "1 series: `x` holds an infinity" in repr(fit)


def test_vmap_over_no_series_gives_empty_results():
    def value(x):
        fit = jaxslra.fit(x, 4)
        return jnp.sum(fit.signal**2), fit.poles

    gradient, poles = jax.jit(jax.vmap(jax.grad(value, has_aux=True)))(BATCH[:0])
    assert gradient.shape == (0, N) and poles.shape == (0, 4)


def test_invalid_bands_and_gaps_in_vpgn_become_a_status():
    bands = np.stack([[np.ones(N), np.full(N, side)] for side in (0.3, 0.9, 0.3)])

    def status(x, bands):
        weights = jaxslra.banded_covariance(bands)
        return jaxslra.fit(x, 4, weights=weights, method="vpgn", init_poles=POLES).status

    result = jax.jit(jax.vmap(status))(BATCH[[0, 0, 2]], bands)
    assert result.tolist() == [Status.CONVERGED, Status.INVALID_WEIGHTS, Status.BREAKDOWN]


def test_a_series_gets_one_answer_alone_or_in_any_batch():
    alone = np.array(
        [jaxslra.fit(x, 4, weights=w).signal for x, w in zip(BATCH, WEIGHTS, strict=True)]
    )
    x, w = BATCH.reshape(2, 3, N), WEIGHTS.reshape(2, 3, N)
    leading = jaxslra.fit(x, 4, weights=w)
    nested = jax.jit(jax.vmap(jax.vmap(lambda x, w: jaxslra.fit(x, 4, weights=w)), 1, 1))(x, w)
    for fit in (leading, nested):
        np.testing.assert_allclose(fit.signal.reshape(6, N), alone, atol=1e-12)
        assert fit.poles.shape == fit.modes().amplitude.shape == (2, 3, 4)
        assert fit.forecast(7).shape == (2, 3, 7)


def test_vmap_over_weights_inside_scan_checkpoint_and_grad():
    def loss(x, w):
        return jnp.sum(jaxslra.fit(x, 4, weights=w, init_poles=POLES).signal ** 3)

    def total(weights):
        step = jax.checkpoint(
            lambda sum_, x: (sum_ + jax.vmap(loss, (None, 0))(x, weights).sum(), None)
        )
        return jax.lax.scan(step, 0.0, BATCH[:3])[0]

    single = jax.jit(jax.grad(loss, 1))
    expected = [sum(single(x, w) for x in BATCH[:3]) for w in WEIGHTS[:2]]
    np.testing.assert_allclose(jax.jit(jax.grad(total))(WEIGHTS[:2]), expected, atol=1e-9)


@pytest.mark.quick
def test_chunks_cover_a_batch_of_any_size(monkeypatch):
    monkeypatch.setattr(batching, "CHUNK_ENTRIES", 9)
    for size in (1, 5, 7, 13):
        x = noise((size, 4))
        result = batching.over_batch(
            jnp.dot, (size,), Shared(jnp.array(x), 1), Shared(jnp.arange(4.0), 1)
        )
        np.testing.assert_allclose(result, x @ np.arange(4))


def test_an_accelerator_decomposes_no_more_matrices_than_a_cpu(monkeypatch, fresh_traces):
    counted, eig = [], jnp.linalg.eig

    def counting(matrix):
        jax.debug.callback(lambda _: counted.append(1), matrix)
        return eig(matrix)

    def run():
        counted.clear()
        jax.clear_caches()
        signal = jax.jit(jax.vmap(lambda x: jaxslra.fit(x, 4).signal))(HARD).block_until_ready()
        jax.effects_barrier()
        return signal, len(counted)

    monkeypatch.setattr(jnp.linalg, "eig", counting)
    expected, on_cpu = run()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *args, cpu, default: default(*args))
    found, on_accelerator = run()
    np.testing.assert_allclose(found, expected, atol=1e-9)
    assert 0 < on_accelerator <= 1.1 * on_cpu


def test_new_values_compile_nothing():
    events = []

    def listener(event, seconds, **_):
        events.append(event)

    def compilations(x, weights, poles, tol, max_iter):
        events.clear()
        jaxslra.fit(x, 4, weights=weights, init_poles=poles, tol=tol, max_iter=max_iter)
        return sum(event.endswith("jaxpr_to_mlir_module_duration") for event in events)

    on_device = jnp.array(BATCH[1])
    jax.clear_caches()
    jax.monitoring.register_event_duration_secs_listener(listener)
    assert compilations(BATCH[0], WEIGHTS[0], POLES, 1e-10, 50) > 0
    assert compilations(BATCH[3, :-1], T[:-1], POLES * 0.99, 1e-6, np.int64(19)) == 0
    assert compilations(on_device, list(WEIGHTS[2]), list(POLES), 1e-9, 70.0) == 0


@pytest.mark.parametrize("what", ["cascade", "vpgn", "s-vpgn", "s-vpgn-h", "fft-vpgn", "project"])
def test_large_batches_do_not_deadlock(what):
    script = Path(__file__).parents[1] / "programs" / "large_batch.py"
    subprocess.run([sys.executable, script, what], check=True, timeout=400)


def test_reverse_mode_through_a_batch_with_banded_weights_and_gaps():
    glrr = np.poly(POLES).real[::-1]

    def loss(coefs):
        weights = jaxslra.ar_weights(coefs)
        fitted = jaxslra.fit(BATCH, 4, weights=weights, init_poles=POLES).signal
        return jnp.sum(fitted**3) + jnp.sum(jaxslra.project(BATCH, glrr, weights) ** 3)

    both = jax.jit(jax.value_and_grad(loss))
    assert both(0.5)[1] == pytest.approx(
        float(both(0.50001)[0] - both(0.49999)[0]) / 2e-5, rel=1e-6
    )
