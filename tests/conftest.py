import os
from pathlib import Path

# Test processes already fill the cores, and idle BLAS threads spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import numpy as np
import pytest

import jaxslra  # noqa: F401  (turns on float64)

jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture
def reference():
    """Read a table of the reference series, which are not part of the repository."""
    folder = os.environ.get("JAXSLRA_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set JAXSLRA_DATA to the folder of reference series")
    return lambda name: np.genfromtxt(
        Path(folder) / f"{name}.csv", delimiter=",", names=True, dtype=None, encoding="utf-8"
    )


@pytest.fixture(autouse=True, scope="module")
def release_compiled_code():
    """Each compiled kernel holds memory maps, and a process may only have so many."""
    yield
    jax.clear_caches()
