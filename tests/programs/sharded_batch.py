"""A batch sharded over four CPU devices gives the unsharded result."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxslra

jax.config.update("jax_num_cpu_devices", 4)
how = sys.argv[1]
kind = AxisType.Explicit if how == "explicit" else AxisType.Auto
mesh, spec = jax.make_mesh((4,), ("series",), axis_types=(kind,)), PartitionSpec("series")
x = np.cos(0.4 * np.arange(40)) + 0.2 * np.random.default_rng(0).standard_normal((8, 40))
x[3, 7] = np.nan
weights = jaxslra.ar_weights([0.4]) if how == "shard_map" else None


def work(x):
    def loss(x):
        if how == "auto":
            fit = jax.vmap(lambda x: jaxslra.fit(x, 2, init_poles=[0.9 + 0.4j, 0.9 - 0.4j]))(x)
        else:
            fit = jaxslra.fit(
                x, 2, weights=weights, effort="quick" if weights is None else "normal"
            )
        return jnp.sum(fit.signal**3), (fit.signal, fit.poles)

    return jax.grad(loss, has_aux=True)(x)


sharded = (
    jax.shard_map(work, mesh=mesh, in_specs=spec, out_specs=spec) if how == "shard_map" else work
)
result = jax.jit(sharded)(jax.device_put(x, NamedSharding(mesh, spec)))
for found, expected in zip(*map(jax.tree.leaves, (result, jax.jit(work)(x))), strict=True):
    np.testing.assert_allclose(found, expected, atol=1e-9, equal_nan=False)
assert result[1][0].sharding.shard_shape(x.shape) == (2, 40)
