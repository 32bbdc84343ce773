"""A call leaves the process as it found it, and suits the process's devices and settings."""

import ast
import dataclasses
import importlib
import inspect
import itertools
import os
import pkgutil
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest
from series import POLES, N, noisy

import jaxslra
from jaxslra.backend import devices
from jaxslra.solve import direct

pytestmark = pytest.mark.slow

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


def run(code, **options):
    command = [sys.executable, "-c", code]
    return subprocess.run(command, check=True, capture_output=True, timeout=400, **options)


BLAS = """
import threading, threadpoolctl
from jaxslra.backend.blas import single_threaded_blas
def threads():
    return {i["num_threads"] for i in threadpoolctl.threadpool_info() if i["user_api"] == "blas"}
with single_threaded_blas():
    pass
with threadpoolctl.threadpool_limits(2):
    with single_threaded_blas():
        assert threads() == {1}
    assert threads() == {2}

# A user's limit begins during a fit, and ends after it.
steps = threading.Barrier(2)
def user():
    steps.wait()
    with threadpoolctl.threadpool_limits(1):
        steps.wait(), steps.wait()
before, thread = threads(), threading.Thread(target=user)
thread.start()
with single_threaded_blas():
    steps.wait(), steps.wait()
steps.wait(), thread.join()
assert threads() == before == {2}
"""


@pytest.mark.quick
@pytest.mark.skipif(os.cpu_count() < 2, reason="BLAS has one thread anyway")
def test_blas_is_limited_and_restored_beside_a_users_own_limit():
    run(BLAS, env=os.environ | {"OPENBLAS_NUM_THREADS": "2"})


LATE = """
import atexit, threading, numpy, jaxslra
def fit():
    x = numpy.random.default_rng(0).standard_normal((2, 60))
    print(jaxslra.fit(x[0], 4).status, jaxslra.fit(x, 4).status)
threading.Thread(target=lambda: (threading.main_thread().join(), fit())).start()
atexit.register(fit)
"""


def test_a_hard_fit_works_after_the_main_script_has_ended():
    assert run(LATE, text=True).stdout == 2 * "0 [0 0]\n"


INTERRUPTED = """
import gc, signal, sys, numpy, jaxslra
gc.callbacks.clear()  # Python drops an interrupt that lands in the callback of JAX
signal.signal(signal.SIGINT, signal.default_int_handler)
x = numpy.random.default_rng(0).standard_normal({shape})
if {is_compiled}:
    jaxslra.fit(x[:8] if x.ndim > 1 else x, 8, max_iter=0, {options})
print("fit", file=sys.stderr, flush=True)
jaxslra.fit(x, 8, {options})
"""
LONG_CALLS = {
    "compiling": {"is_compiled": False, "shape": 99, "options": "method='vpgn', tol=0"},
    "a batch": {"is_compiled": True, "shape": (500_000, 40), "options": "init_glrr=[1] * 9"},
    "one series": {"is_compiled": True, "shape": 20_000, "options": "effort='thorough'"},
}


@pytest.mark.optimised
@pytest.mark.skipif(sys.platform == "win32", reason="it sends a POSIX signal")
@pytest.mark.parametrize("case", LONG_CALLS)
def test_ctrl_c_cleanly_ends_a_long_call(case):
    command = [sys.executable, "-c", INTERRUPTED.format(**LONG_CALLS[case])]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as process:
        try:
            assert process.stderr.readline() == b"fit\n"
            time.sleep(0.5)
            process.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=200)[1]
            assert process.returncode == -signal.SIGINT
        finally:
            process.kill()


@pytest.mark.quick
def test_only_a_terminal_gets_a_bar(monkeypatch, terminal):
    x, screen = [noisy(seed) for seed in range(3)], terminal()
    jaxslra.fit(x, 4, progress=False)
    assert not screen.getvalue()
    jaxslra.fit(x, 4)
    shown = screen.getvalue()
    assert re.search(r"fit: .*\d/3", shown)
    screen.isatty = lambda: False
    jaxslra.fit(x, 4)
    assert screen.getvalue() == shown
    monkeypatch.setattr(sys, "stderr", None)
    assert jaxslra.fit(x, 4).converged.all()


@pytest.mark.quick
@pytest.mark.parametrize("package", ["matplotlib.pyplot", "scipy"])
def test_plot_names_its_extra(monkeypatch, package):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=rf"needs {package}.*\.\[plot\]"):
        jaxslra.plot(jaxslra.fit(noisy(), 4), noisy())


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
    for _ in ("compiled", "loaded"):
        run(code, env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"})


@pytest.mark.quick
def test_an_accelerator_gets_a_direct_batch_in_few_calls(monkeypatch):
    assert direct._first_width(2000, 256) == 128
    monkeypatch.setattr(devices, "is_accelerator", lambda device: True)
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
def test_a_batched_gradient_is_that_of_finite_differences():
    """The second series is a cubic, which only the second stage can fit."""
    x = np.stack([noisy(), np.linspace(0, 1, N) ** 3 + noisy(1) / 1000])

    def loss(x):
        fit = jaxslra.fit(x, 4)
        return (fit.signal * noisy(2)).sum(), fit.converged

    gradient, converged = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(x)
    step = 1e-6 * noisy(3)
    expected = [(loss(row + step)[0] - loss(row - step)[0]) / 2 for row in x]
    assert converged.all()
    np.testing.assert_allclose(gradient @ step, expected, rtol=1e-4)


@pytest.mark.quick
def test_every_message_can_be_printed_on_windows():
    for path in ROOT.glob("jaxslra/**/*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        for node in nodes:
            if isinstance(node, ast.Constant) and node not in docstrings:
                text = str(node.value)
                assert text.encode("cp1252", "replace").decode("cp1252") == text, path
