"""Check and time the library on JAX's default device, and write one table.

It needs no data, and starts no row after seven minutes. With no accelerator it runs small sizes on
the CPU. A time is the quickest of three calls after the first, which compiles.

Run: python benchmarks/accelerator.py
"""

import argparse
import functools
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from layer import LAYERS, make_batch
from scratch_store import use_empty_store

import jaxslra

DEVICE, BUDGET_SECONDS = jax.devices()[0], 420
IS_SMALL = DEVICE.platform == "cpu"
# Devices round differently, and a fit stops within 1e-10 of its minimum.
AGREEMENT = 1e-6


def tones(count: int, n: int = 256, hard_share: float = 0.0) -> np.ndarray:
    """Two tones in noise. In the hard series they lie within a third of a Fourier bin."""
    rng, t, kinds = np.random.default_rng(0), np.arange(n), min(count, 1000)
    low = rng.uniform(0.3, 1.2, (kinds, 1))
    high = low + np.where(rng.random((kinds, 1)) < hard_share, 2 / n, 1.0)
    x = np.cos(low * t) + np.cos(high * t + 1) + 0.1 * rng.standard_normal((kinds, n))
    return np.tile(x, (count // kinds, 1))


def timed(call: Callable[[], object], series: int = 0) -> str:
    seconds: list[float] = []
    while len(seconds) < 2 or (len(seconds) < 4 and seconds[-1] < 3):
        started = time.perf_counter()
        jax.block_until_ready(call())
        seconds.append(time.perf_counter() - started)
    best = min(seconds[1:])
    rate = f", {series / best:,.0f} series a second" * bool(series)
    return f"{1e3 * best:,.2f} ms{rate}; first call {seconds[0]:.1f} s"


def against_cpu(function: Callable[[jax.Array], jax.Array]) -> str:
    x = tones(40, hard_share=0.1)
    own, reference = (function(jax.device_put(x, d)) for d in (DEVICE, jax.devices("cpu")[0]))
    if own.devices() != {DEVICE}:
        raise RuntimeError(f"the result lies on {own.devices()}")
    difference = np.max(abs(np.asarray(own) - np.asarray(reference)))
    if not difference <= AGREEMENT:
        raise RuntimeError(f"they differ by {difference:.1e}")
    return f"they differ by {difference:.1e}"


def direct(count: int, **options: float) -> str:
    x = tones(count, **options)
    return timed(lambda: jaxslra.fit(x, 4, progress=False).signal, count)


def layer(name: str, count: int) -> str:
    x = jnp.asarray(make_batch("clean tones", count, np.random.default_rng(0)))
    step = jax.jit(jax.vmap(jax.grad(lambda x: jnp.sum(LAYERS[name](x[None]) ** 2))))
    return timed(lambda: step(x), count)


def jacobian(derivative: str, n: int) -> str:
    x, glrr = tones(1, n)[0], np.convolve([1, -1.5, 0.99], [1, 0.5, 0.99])
    function = jax.jit(jax.jacfwd(lambda a: jaxslra.project(x, a, derivative=derivative)))
    return timed(lambda: function(glrr))


def rows() -> Iterator[tuple[str, Callable[[], str]]]:
    def signal(x: jax.Array) -> jax.Array:
        return jaxslra.fit(x, 4).signal

    gradient = jax.jit(jax.grad(lambda x: jnp.sum(jnp.sin(signal(x)))))
    yield "Values against the CPU's", functools.partial(against_cpu, signal)
    yield "Gradients against the CPU's", functools.partial(against_cpu, gradient)
    batch, n = (100, 10**4) if IS_SMALL else (10**4, 10**7)
    for name in ("minimal", "plain"):
        yield f"jit(vmap(grad)), {name}, {batch:,} series", functools.partial(layer, name, batch)
    for kind in ("analytic", "autodiff"):
        yield f"Jacobian, {kind}, N = {n // 100:,}", functools.partial(jacobian, kind, n // 100)
    yield f"{batch:,} series, a tenth hard", functools.partial(direct, batch, hard_share=0.1)
    yield f"One series of {n:,} samples", functools.partial(direct, 1, n=n)
    for count in [10**2, 10**3] if IS_SMALL else [10**3, 10**4, 10**5, 10**6]:
        yield f"Direct batch of {count:,}", functools.partial(direct, count)


def table(measures: Iterator[tuple[str, Callable[[], str]]]) -> Iterator[str]:
    """The lines of the table. A row that fails says why, and the others still run."""
    deadline = time.monotonic() + BUDGET_SECONDS
    yield f"| On {DEVICE.device_kind}, with jax {jax.__version__} | Result |\n|---|---|"
    for name, measure in measures:
        try:
            result = measure() if time.monotonic() < deadline else "skipped: out of time"
        except Exception as error:
            result = f"FAILED: {type(error).__name__}: {' '.join(str(error).split())[:200]}"
        yield f"| {name} | {result} |"


if __name__ == "__main__":
    use_empty_store()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, help="a file that gets the table too")
    out, lines = parser.parse_args().out, []
    for line in table(rows()):
        print(line, flush=True)
        lines.append(line)
    if out is not None:
        out.write_text("\n".join(lines) + "\n")
