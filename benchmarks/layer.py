"""`effort="minimal"` as a layer, beside the one that a JAX user could write instead.

Each times `jit(value_and_grad)` over 32 series of 128 samples, at rank 4. A first call is the CPU
time of a new process's first call, and a step the median of 40 single calls on NumPy arrays.
"minimal" gives `fit` the whole batch, and "vmap" maps the same fit over its series.

Run: python benchmarks/layer.py
"""

import functools
import subprocess
import sys
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scratch_store import use_empty_store

import jaxslra

N, BATCH, TONES = 128, 32, 2
# The range of the decay over the series, and the noise's standard deviation.
INPUTS = {
    "clean tones": (0, 2, 0.1),
    "heavy damping": (10, 30, 0.1),
    "faint tones": (0, 2, 2.5),
    "noise": (0, 2, 1e6),
}


def make_batch(kind: str, count: int, rng: np.random.Generator) -> np.ndarray:
    slowest, fastest, noise = INPUTS[kind]
    shape, t = (count, TONES, 1), np.arange(N)
    angle, decay = rng.uniform(0.2, 2.9, shape), rng.uniform(slowest, fastest, shape) / N
    tones = np.exp(-decay * t) * np.cos(angle * t + rng.uniform(0, 2 * np.pi, shape))
    return (tones.sum(axis=1) + noise * rng.standard_normal((count, N))) / max(noise, 1)


def _project(rates: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The signal, Kaufman's matrix and the negative gradient, for rates (angles, decays)·N."""
    t = jnp.arange(N) / N
    modes = jnp.exp(jnp.outer(1j * rates[0] - rates[1], t))
    z = jnp.vstack([modes.real, modes.imag])
    gram = z @ z.T
    gram += 1e-10 * jnp.diag(jnp.diag(gram) + 1e-2)
    q = jnp.linalg.solve(gram, z @ x)
    cosine, sine = jnp.split(q, 2)
    ramps = (cosine - 1j * sine)[:, None] * modes * t[None]
    f = -jnp.vstack([ramps.imag, ramps.real])
    return q @ z, f @ f.T - f @ z.T @ jnp.linalg.solve(gram, z @ f.T), f @ (x - q @ z)


def _marquardt(rates: jax.Array, x: jax.Array, steps: int) -> jax.Array:
    def step(state: tuple, _: None) -> tuple:
        trial, best, damping = state
        signal, matrix, direction = _project(trial, x)
        new = jnp.sum((x - signal) ** 2), trial, matrix, direction
        accepted = new[0] <= best[0]
        best = jax.tree.map(functools.partial(jnp.where, accepted), new, best)
        damping *= jnp.where(accepted, 0.2, 10)
        damped = best[2] + damping * jnp.diag(jnp.diag(best[2]) + 1e-12)
        return (best[1] + jnp.linalg.solve(damped, best[3]).reshape(2, -1), best, damping), None

    unknown = jnp.inf, rates, jnp.eye(rates.size), jnp.zeros(rates.size)
    return jax.lax.scan(step, (rates, unknown, 0.05), length=steps + 1)[0][1][1]


def plain_signal(x: jax.Array) -> jax.Array:
    """Tones from the spectrum's peaks, ten Levenberg-Marquardt steps, and an implicit gradient."""
    known, rates = jax.lax.stop_gradient(x), jnp.zeros((2, 0))
    for tone in range(TONES):
        residual = known - _project(rates, known)[0] if tone else known
        peak = 2 + jnp.argmax(abs(jnp.fft.rfft(residual, 4 * N))[2:-2])
        rates = jnp.hstack([rates, jnp.array([[peak * np.pi / 2], [1.0]])])
        rates = _marquardt(rates, known, 10 if tone == TONES - 1 else 3)
    hessian = -jax.jacfwd(lambda rates: _project(rates, known)[2])(rates).reshape(2 * TONES, -1)
    newton = jnp.linalg.solve(hessian + 1e-9 * jnp.eye(2 * TONES), _project(rates, x)[2])
    return _project(rates + (newton - jax.lax.stop_gradient(newton)).reshape(2, -1), x)[0]


LAYERS: dict[str, Callable] = {
    "plain": jax.vmap(plain_signal),
    "minimal": lambda x: jaxslra.fit(x, 2 * TONES, effort="minimal").signal,
    "vmap": jax.vmap(lambda x: jaxslra.fit(x, 2 * TONES, effort="minimal").signal),
    "normal": lambda x: jaxslra.fit(x, 2 * TONES).signal,
}


def training_step(name: str) -> Callable:
    return jax.jit(jax.value_and_grad(lambda x: jnp.sum(LAYERS[name](x) ** 2)))


def first_call(name: str) -> float:
    x = make_batch("clean tones", BATCH, np.random.default_rng(0))
    jnp.zeros(1).block_until_ready()
    started = time.process_time()
    jax.block_until_ready(training_step(name)(x))
    return time.process_time() - started


def step_time(step: Callable, batches: np.ndarray) -> float:
    seconds = []
    for x in batches:
        started = time.perf_counter()
        jax.block_until_ready(step(x))
        seconds.append(time.perf_counter() - started)
    return float(np.median(seconds))


def main(names: list[str]) -> None:
    for name in names:
        run = subprocess.run([sys.executable, __file__, "--first", name], capture_output=True)
        print(f"{name}: first call {float(run.stdout):.1f} CPU s")
    steps = {name: training_step(name) for name in names}
    signals = {name: jax.jit(LAYERS[name]) for name in ("minimal", "plain")}
    for kind in INPUTS:
        batches = make_batch(kind, 200 * BATCH, np.random.default_rng(1)).reshape(-1, BATCH, N)
        times = [f"{name} {1e3 * step_time(steps[name], batches[:40]):.2f} ms" for name in names]
        ours, plain = (
            np.concatenate([np.sum((x - signal(x)) ** 2, axis=1) for x in batches])
            for signal in signals.values()
        )
        lower, higher = np.mean(ours < plain * (1 - 1e-6)), np.mean(ours > plain * (1 + 1e-6))
        print(f"{kind}: {', '.join(times)}; minimal is lower in {lower:.1%}, higher {higher:.1%}")


if __name__ == "__main__":
    use_empty_store()
    if sys.argv[1:2] == ["--first"]:
        print(first_call(sys.argv[2]))
    else:
        main(sys.argv[1:] or list(LAYERS))
