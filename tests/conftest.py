import gc
import os
from pathlib import Path

# Test processes already fill the cores, and idle BLAS threads spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import numpy as np
import pytest

import jaxslra  # noqa: F401  (turns on float64)

jax.config.update("jax_numpy_rank_promotion", "raise")
# Tracing makes millions of objects, and at the default rate collections take a tenth of the time.
gc.set_threshold(200_000, 20, 100)


@pytest.fixture
def reference():
    """Read a table of the reference series, which are not part of the repository."""
    folder = os.environ.get("JAXSLRA_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set JAXSLRA_DATA to the folder of reference series")
    return lambda name: np.genfromtxt(
        Path(folder) / f"{name}.csv", delimiter=",", names=True, dtype=None, encoding="utf-8"
    )


def pytest_collection_modifyitems(items):
    """Begin with the longest tests, so that the workers finish together."""
    items.sort(key=lambda item: item.path.stem != "test_reference_series")


@pytest.fixture(autouse=True, scope="session")
def shared_compilation(tmp_path_factory, worker_id):
    """Compile each program once for all modules and workers. A size limit turns on locking."""
    own = tmp_path_factory.getbasetemp()
    folder = (own if worker_id == "master" else own.parent) / "compiled"
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_compilation_cache_max_size", 2**32)


@pytest.fixture(autouse=True)
def optimisation(request):
    """Most of the suite's time is compilation, and skipping optimisation saves a third of it."""
    plain = request.node.get_closest_marker("optimised") is None
    jax.config.update("jax_disable_most_optimizations", plain)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(plain)


@pytest.fixture(autouse=True, scope="module")
def few_kernels():
    yield
    # Each compiled kernel holds memory maps, and a process may only have so many.
    jax.clear_caches()
    gc.collect()
