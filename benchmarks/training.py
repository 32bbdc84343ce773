"""One training step of `examples/learn_weights.py`: 16 series of 96 samples, with learnt weights.

Run: python benchmarks/training.py
"""

import contextlib
import io
import runpy
import sys
import tempfile
import time
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
from scratch_store import use_empty_store

EXAMPLES = Path(__file__).parents[1] / "examples"
seconds: list[float] = []


def timing_jit(function: Any, *args: Any, jit: Any = jax.jit, **options: Any) -> Any:
    """`jax.jit`, which also times each call of the example's `step`."""
    compiled = jit(function, *args, **options)
    if getattr(function, "__qualname__", "") != "train.<locals>.step":
        return compiled

    def step(*args: Any) -> Any:
        started = time.perf_counter()
        result = jax.block_until_ready(compiled(*args))
        seconds.append(time.perf_counter() - started)
        return result

    return step


if __name__ == "__main__":
    use_empty_store()
    sys.path.insert(0, str(EXAMPLES))
    with tempfile.TemporaryDirectory() as out, contextlib.redirect_stdout(io.StringIO()):
        sys.argv[1:] = ["--quick", "--out", out]
        with mock.patch.object(jax, "jit", timing_jit):
            steps = runpy.run_path(str(EXAMPLES / "learn_weights.py"))["steps"]
    print(f"First step: {seconds[0]:.1f} s. Later ones: {1e3 * np.mean(seconds[1:steps]):.1f} ms.")
