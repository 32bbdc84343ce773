"""With two CPU devices, the second stands in for an accelerator."""

import jax
import numpy as np

import jaxslra
from jaxslra.backend import compilation, devices

host, accelerator = jax.devices()
devices.is_accelerator = lambda device: device == accelerator
programs, find = [], compilation._loaded_or_compiled


def noted(call, device, leaves):
    programs.append((call.function.__name__, device))
    return find(call, device, leaves)


compilation._loaded_or_compiled = noted
t = np.arange(100)
x = np.cos(0.5 * t) + np.cos(np.outer([1.5, 0.51, 2], t))
x[1] += np.random.default_rng(0).standard_normal(100) + t / 20

for batch in (x, x[1], x[:2, :90]):
    fit = jaxslra.fit(jax.device_put(batch, accelerator), 4)
    outputs = fit, fit.modes(), fit.mode_errors(), fit.forecast(3), fit.covariance()
    assert all(leaf.devices() == {accelerator} for leaf in jax.tree.leaves(outputs))
    assert set(programs) == {("_first_program", accelerator), ("_second", host)}, programs
np.testing.assert_allclose(fit.signal, jaxslra.fit(batch, 4).signal, atol=1e-8)
