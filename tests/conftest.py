import gc
import io
import os
import sys
import threading
import time
from pathlib import Path

# Test processes already fill the cores, and idle BLAS threads spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import numpy as np
import pytest

from jaxslra import solver_choice
from jaxslra.backend.compilation import HAS_QUICK_GENERATOR, SLOW_PASSES, clear_programs

jax.config.update("jax_numpy_rank_promotion", "raise")
# Nothing reads the programs' source locations, which take a quarter of the time of lowering.
jax.config.update("jax_traceback_in_locations_limit", 0)
# Tracing makes millions of objects, and at the default rate collections take a tenth of the time.
gc.set_threshold(200_000, 20, 100)

# XLA then reads its flags anew for each program.
BASE_FLAGS = f"{os.environ.get('XLA_FLAGS', '')} --xla_flags_reset=true"
os.environ["XLA_FLAGS"] = BASE_FLAGS


def compile_programs(optimised):
    """Compile as users do, or in about a third of the time. Subprocesses follow."""
    flags = [BASE_FLAGS, f"--xla_cpu_parallel_codegen_split_count={32 if optimised else 1}"]
    if HAS_QUICK_GENERATOR:
        flags.append(f"--xla_cpu_use_fusion_emitters={str(optimised).lower()}")
        flags += [] if optimised else [f"--xla_disable_hlo_passes={SLOW_PASSES}"]
    os.environ["XLA_FLAGS"] = " ".join(flags)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(not optimised)
    jax.config.update("jax_disable_most_optimizations", not optimised)
    # JAX's caches in memory ignore these settings.
    jax.clear_caches()


def read_reference(name):
    """A table from statsmodels, or else from the files that are not part of the repository."""
    if name == "co2_weekly":
        from statsmodels.datasets import co2

        return {"y": co2.load_pandas().data["co2"].to_numpy(copy=True)}
    if name == "sunspots_yearly":
        from statsmodels.datasets import sunspots

        return {"y": sunspots.load_pandas().data["SUNACTIVITY"].to_numpy(copy=True)}
    folder = os.environ.get("JAXSLRA_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set JAXSLRA_DATA to the folder of reference series; see docs/credits.md")
    path = Path(folder) / f"{name}.csv"
    return np.genfromtxt(path, delimiter=",", names=True, dtype=None, encoding="utf-8")


@pytest.fixture
def reference():
    """Read a table of the reference series by its name."""
    return read_reference


def is_optimised(item):
    return item.get_closest_marker("optimised") is not None


def pytest_addoption(parser):
    parser.addoption("--without-first-stage", action="store_true", help="use only the second")
    parser.addoption("--programs", type=Path, help="keep compiled programs here, for another run")


def pytest_collection_modifyitems(config, items):
    """Begin with the longest tests, so that the workers finish together."""
    if config.getoption("--without-first-stage"):
        solver_choice.suits = lambda data: False
        items[:] = [item for item in items if not item.get_closest_marker("first_stage")]
    items.sort(key=lambda item: not is_optimised(item))


@pytest.fixture(autouse=True, scope="session")
def shared_compilation(tmp_path_factory, worker_id, pytestconfig):
    """Compile each program once for all modules and workers. A size limit turns on locking."""
    own = tmp_path_factory.getbasetemp()
    folder = pytestconfig.getoption("--programs") or (own if worker_id == "master" else own.parent)
    os.environ["JAXSLRA_CACHE_DIR"] = str(folder / "stored")
    jax.config.update("jax_compilation_cache_dir", str(folder / "compiled"))
    jax.config.update("jax_compilation_cache_max_size", 2**32)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)


@pytest.fixture(autouse=True)
def optimisation(request):
    """Most of the suite's time is compilation, so only the marked tests are optimised."""
    optimised = is_optimised(request.node)
    if os.environ.get("JAX_DISABLE_MOST_OPTIMIZATIONS") != str(not optimised):
        compile_programs(optimised)


@pytest.fixture
def fresh_traces(monkeypatch):
    """For a test that patches the solver, which a cached program would ignore or keep."""
    monkeypatch.setenv("JAXSLRA_CACHE_DIR", "")
    forget_programs()
    yield
    forget_programs()


def forget_programs():
    jax.clear_caches()
    clear_programs()


@pytest.fixture
def terminal(monkeypatch):
    """A function that makes standard error a terminal, on which nothing waits to be shown."""

    def attach():
        screen = io.StringIO()
        screen.isatty = lambda: True
        monkeypatch.setattr(sys, "stderr", screen)
        monkeypatch.setattr("jaxslra.backend.terminal.QUIET_SECONDS", 0)
        monkeypatch.setattr("jaxslra.backend.terminal._has_explained", threading.Event())
        return screen

    return attach


@pytest.fixture(autouse=True)
def few_kernels():
    """Each compiled kernel holds memory maps, and Linux allows a process 65530 of them.

    What is cleared must be traced again, so it is put off for as long as is safe.
    """
    started, maps = time.monotonic(), Path("/proc/self/maps")
    yield
    has_compiled = time.monotonic() - started > 0.5
    if has_compiled and maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        forget_programs()
        gc.collect()
