"""A batch sharded over CPU devices gives the unsharded result, in every way of sharding it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxslra

jax.config.update("jax_num_cpu_devices", 2)
EXPLICIT, AUTO = (
    jax.make_mesh((2,), ("series",), axis_types=(kind,))
    for kind in (AxisType.Explicit, AxisType.Auto)
)
FIRST, SECOND = PartitionSpec("series"), PartitionSpec(None, "series")
X = np.cos(0.4 * np.arange(40)) + 0.2 * np.random.default_rng(0).standard_normal((4, 40))
X[1, 7] = np.nan
# So steep a growth leaves this series to the second stage.
X[3] *= 1.6 ** (np.arange(40) - 39)
POLES = np.exp([0.4j, -0.4j]) * np.array([[1], [1], [1], [1.6]])


def signal(x, poles):
    return jaxslra.fit(x, 2, init_poles=poles).signal


def gradient_and_signal(x, poles):
    def loss(x):
        found = signal(x, poles)
        return jnp.sum(found**3), found

    return jax.grad(loss, has_aux=True)(x)


def on(mesh, spec=FIRST, arrays=(X, POLES)):
    return jax.device_put(arrays, NamedSharding(mesh, spec))


def check(found, expected, spec=FIRST):
    """The values agree, and each device holds only its own series."""
    for one, other in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(one, other, atol=1e-9, equal_nan=False)
        assert one.sharding.is_equivalent_to(NamedSharding(AUTO, spec), one.ndim)


GRADIENT, SIGNAL = jax.jit(gradient_and_signal)(X, POLES)
SELECTION = jaxslra.select_rank(X[:2], 2, effort="quick")


def response(x):
    return jaxslra.fit_response(x, 1.0 * (np.arange(40) % 7 == 0), 1, effort="quick").signal


RESPONSE = response(X[:2])

for mesh in (EXPLICIT, AUTO):
    np.testing.assert_allclose(jax.jit(jax.vmap(signal))(*on(mesh)), SIGNAL, atol=1e-9)
    program = jax.jit(signal).lower(*on(mesh)).compile()
    check(program(*on(mesh)), SIGNAL)
    assert "all-gather" not in program.as_text()

with jax.set_mesh(EXPLICIT):
    check(jax.vmap(gradient_and_signal)(*on(EXPLICIT)), (GRADIENT, SIGNAL))
    selection = jaxslra.select_rank(on(EXPLICIT, arrays=X[:2]), 2, effort="quick")
    check((selection.rank, selection.scores), (SELECTION.rank, SELECTION.scores))
    # A free h[0] is tried for these series too, by a second fit.
    check(response(on(EXPLICIT, arrays=X[:2])), RESPONSE)

stacked = on(EXPLICIT, SECOND, (np.stack([X, -X, 2 * X]), POLES[None]))
check(signal(*stacked), np.stack([SIGNAL, -SIGNAL, 2 * SIGNAL]), SECOND)

by_hand = jax.shard_map(gradient_and_signal, mesh=AUTO, in_specs=FIRST, out_specs=FIRST)
check(jax.jit(by_hand)(*on(AUTO)), (GRADIENT, SIGNAL))
