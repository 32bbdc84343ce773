"""A call leaves the process as it found it, and suits the process's devices and settings."""

import ast
import dataclasses
import importlib
import inspect
import itertools
import os
import pkgutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import scipy.linalg  # noqa: F401
import threadpoolctl
from series import POLES, N, noisy

import jaxslra
from jaxslra.backend import blas, compilation
from jaxslra.solve import direct

ROOT = Path(__file__).parents[1]


@pytest.mark.quick
def test_no_two_pytree_classes_have_equal_structures():
    modules = pkgutil.walk_packages(jaxslra.__path__, "jaxslra.")
    items = [item for m in modules for item in vars(importlib.import_module(m.name)).values()]
    found = {item for item in items if inspect.isclass(item) and dataclasses.is_dataclass(item)}
    found = [cls for cls in found if not inspect.isabstract(cls)]

    def structure(cls):
        node = object.__new__(cls)
        vars(node).update((field.name, 0) for field in dataclasses.fields(cls))
        return jax.tree.structure(node)

    structures = [s for s in map(structure, found) if not jax.tree_util.treedef_is_leaf(s)]
    assert len(structures) > 20
    assert all(one != other for one, other in itertools.combinations(structures, 2))


def blas_threads():
    return {
        info["num_threads"]
        for info in threadpoolctl.threadpool_info()
        if info["user_api"] == "blas"
    }


@pytest.mark.quick
def test_blas_is_restored_whichever_thread_finishes_last():
    def on_new_thread(function, *args):
        threads.append(ThreadPoolExecutor(1))
        threads[-1].submit(function, *args).result()

    # A thread that has ended no longer controls the limit that it set.
    with ThreadPoolExecutor(1) as pool:
        pool.submit(threadpoolctl.threadpool_limits, 2).result()
    threads, first, second = [], blas.single_threaded_blas(), blas.single_threaded_blas()
    try:
        on_new_thread(first.__enter__)
        on_new_thread(second.__enter__)
        threads[0].submit(first.__exit__, None, None, None).result()
        assert blas_threads() == {1}
        threads[1].submit(second.__exit__, None, None, None).result()
        assert blas_threads() == {2}
    finally:
        for pool in threads:
            pool.shutdown()
        with ThreadPoolExecutor(1) as pool:
            pool.submit(threadpoolctl.threadpool_limits, 1).result()


INTERRUPTED = """
import signal, sys, jax, numpy, jaxslra
signal.signal(signal.SIGINT, signal.default_int_handler)
def announce(event, seconds, **details):
    if event.endswith("jaxpr_to_mlir_module_duration") and {compiling}:
        print("fit is compiling", file=sys.stderr, flush=True)
jax.monitoring.register_event_duration_secs_listener(announce)
jaxslra.fit(numpy.random.rand(500_000, 40), 4, init_glrr=[1] * 5, tol=0)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it sends a POSIX signal")
@pytest.mark.parametrize("compiling", [True, False], ids=["compiling", "running"])
def test_ctrl_c_cleanly_ends_a_call_that_would_take_hours(compiling):
    command = [sys.executable, "-c", INTERRUPTED.format(compiling=compiling)]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as process:
        try:
            assert b"fit" in process.stderr.read(10)
            time.sleep(0.2)
            process.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=120)[1]
            assert process.returncode == -signal.SIGINT
        finally:
            process.kill()


@pytest.mark.quick
def test_a_process_needs_no_cpu_backend(monkeypatch):
    def local_devices(backend=None, devices=jax.local_devices):
        assert backend is None, f"Unknown backend {backend}"
        return devices()

    monkeypatch.setattr(jax, "local_devices", local_devices)
    assert jaxslra.fit(jax.device_put(noisy(), jax.devices()[0]), 4).converged


def test_a_result_is_on_the_device_of_its_committed_input():
    code = """
import jax, numpy, jaxslra
first, second = jax.devices()
x = jax.device_put(numpy.cos(0.3 * numpy.arange(40)), first)
with jax.default_device(second):
    fit = jaxslra.fit(x, 2, init_poles=numpy.exp([0.3j, -0.3j]))
    for result in (fit.signal, fit.forecast(2), jaxslra.hankel(x, 3)):
        assert result.devices() == {first}
    assert jaxslra.fit(numpy.asarray(x), 2).signal.devices() == {second}
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-c", code], check=True, env=environment, timeout=400)


@pytest.mark.quick
def test_an_accelerator_gets_a_direct_batch_in_few_calls(monkeypatch):
    assert compilation.default_device().platform == "cpu" and direct._first_width(2000, 256) == 128
    monkeypatch.setattr(direct, "default_device", lambda: SimpleNamespace(platform="gpu"))
    assert [direct._first_width(size, 256) for size in (20, 2000, 10**6)] == [32, 2048, 16384]


@pytest.mark.quick
def test_the_precision_of_matrix_products_changes_no_result():
    expected = jaxslra.fit(noisy(), 4)
    with jax.default_matmul_precision("F32_F32_F32"):
        fit = jaxslra.fit(noisy(), 4)
    assert fit.converged
    np.testing.assert_array_equal(fit.signal, expected.signal)


@pytest.mark.quick
def test_results_can_be_serialised_by_export():
    x = noisy()
    fit = jaxslra.fit(x, 4, dt=0.5)
    results = fit, fit.modes(), jaxslra.select_rank(x, 4), jaxslra.ARFit(fit, fit.cost)
    results += (jaxslra.fit_response(x, np.eye(1, N)[0], 4, offset=True, init_poles=POLES),)
    stored = jax.export.export(jax.jit(lambda: results))().serialize()
    loaded = jax.export.deserialize(stored).call()
    assert jax.tree.structure(loaded) == jax.tree.structure(results)
    np.testing.assert_array_equal(loaded[0].forecast(3), fit.forecast(3))


@pytest.mark.quick
def test_a_batched_gradient_is_twice_the_residual():
    """The second series is a cubic, which only the second stage can fit."""
    x = np.stack([noisy(), np.linspace(0, 1, N) ** 3 + noisy(1) / 1000])

    def cost(x):
        fit = jaxslra.fit(x, 4)
        return ((x - fit.signal) ** 2).sum(), fit

    gradient, fit = jax.jit(jax.vmap(jax.grad(cost, has_aux=True)))(x)
    assert fit.converged.all()
    np.testing.assert_allclose(gradient, 2 * (x - fit.signal), atol=1e-8)


@pytest.mark.quick
def test_every_message_can_be_printed_on_windows():
    for path in ROOT.glob("jaxslra/**/*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        for node in nodes:
            if isinstance(node, ast.Constant) and node not in docstrings:
                text = str(node.value)
                assert text.encode("cp1252", "replace").decode("cp1252") == text, path
