"""Calls each entry point once, and prints a digest of the results. It needs no extra package.

With `--stored` it fails if a direct call compiles. With `--traced` it also runs jit(vmap(grad)).
"""

import hashlib
import sys

import jax
import numpy as np

import jaxslra

compiled = []


def note(event: str, seconds: float, **details: object) -> None:
    if event.endswith("backend_compile_duration"):
        compiled.append(details)


jax.monitoring.register_event_duration_secs_listener(note)
t, noise = np.arange(100.0), np.random.default_rng(0).standard_normal((40, 100))
tone, glrr = np.cos(0.3 * t), np.array([1, -2 * np.cos(0.3), 1])
x = tone + 0.1 * noise[0]
uneven = t + 0.3 * noise[1]

hard = jaxslra.fit(noise[0], 6)  # only the second stage can fit noise
response = jaxslra.fit_response(np.convolve(noise[1], 0.8**t)[:100] + 0.1 * noise[0], noise[1], 1)
fits = [
    hard,
    jaxslra.fit(x, 2, weights=jaxslra.ar_weights([0.5])),
    jaxslra.fit(np.cos(0.3 * uneven) + 0.1 * noise[0], 2, times=uneven),
    jaxslra.fit(tone + 0.01 * noise, 2),
    jaxslra.fit_multichannel([x, 2 * tone], 2),
    jaxslra.fit_ar(x, 2, 1).fit,
    jaxslra.select_rank(x, 4).fit,
]
results = [[fit.signal, fit.modes(), fit.mode_errors(), fit.predict_errors(3.5)] for fit in fits]
results += [
    [hard.forecast(3), hard.components(), hard.glrr, hard.diagnostics(), fits[3][:2].cost],
    [response.signal, response.mode_errors(), response.simulate(tone), response.state_space()],
    [jaxslra.hankel(x, 3), jaxslra.basis(glrr, 20), jaxslra.tangent_basis(glrr, 20)],
    [jaxslra.project(x, glrr), jaxslra.vpgn_jacobian(x, -glrr[:2], 2)],
    jaxslra.parameterize(*jaxslra.coordinates(tone, 2, 2), 2, 100),
]
assert all(np.asarray(fit.converged).all() and str(fit) for fit in [*fits, response])
np.testing.assert_allclose(results[-1], tone, atol=1e-9)
assert not ("--stored" in sys.argv and compiled), compiled

if "--traced" in sys.argv:
    model = jaxslra.fit_model(
        x, lambda p, t: jax.numpy.cos(p["w"] * t)[None], {"w": jaxslra.Parameter(0.301)}
    )
    assert model.converged and str(model) and abs(model.params["w"] - 0.3) < 1e-3
    gradient = jax.jit(jax.vmap(jax.grad(lambda x: jaxslra.fit(x, 6).cost)))(noise[:1])
    np.testing.assert_allclose(gradient[0], 2 * (noise[0] - hard.signal), atol=1e-7)

digest = hashlib.sha256(b"".join(np.asarray(v).tobytes() for v in jax.tree.leaves(results)))
print(digest.hexdigest())
