# %% [markdown]
# # A layer in a neural network
#
# A fit is a differentiable function from a series to the nearest low-rank series. As the last
# layer of a network, it makes every output obey the physics. We train an Equinox model with optax,
# with and without that layer.
#
# The data is simulated: a damped tone, seen through a sensor that saturates and adds noise. The
# task is to recover the tone. A fit alone cannot, since it knows nothing of the sensor.

# %%
import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxslra

rng = np.random.default_rng(0)


def make_data(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The readings (count, 64), and the true tones, which go on for 16 more samples."""
    t = np.arange(80)
    low, high = [0.3, 0.0, 1.0, 0.0], [1.2, 0.04, 2.5, 2 * np.pi]
    angle, damping, amplitude, phase = rng.uniform(low, high, (count, 4)).T[..., None]
    clean = amplitude * np.exp(-damping * t) * np.cos(angle * t + phase)
    readings = np.tanh(clean[:, :64]) + 0.1 * rng.standard_normal((count, 64))
    return readings.astype(np.float32), clean.astype(np.float32)


# %% [markdown]
# ## The model
#
# The network is two convolutions with random weights and no skip connection, so nothing makes its
# first outputs resemble the tone. The layer has no parameters. `effort="minimal"` gives it a fixed
# budget of steps, and an answer with a finite gradient for any input.
#
# Importing jaxslra turns on float64 in JAX, which changes a model in two ways. Layers then make
# float64 weights by default, and a convolution with those refuses float32 input. The same key also
# draws other weights in float64 than in float32. Giving each layer its `dtype` avoids both. The fit
# gives back the type that it is given.


# %%
class Network(eqx.Module):
    first: eqx.nn.Conv1d
    second: eqx.nn.Conv1d

    def __init__(self) -> None:
        keys = jax.random.split(jax.random.key(0))
        self.first = eqx.nn.Conv1d(1, 16, 7, padding="SAME", dtype=jnp.float32, key=keys[0])
        self.second = eqx.nn.Conv1d(16, 1, 7, padding="SAME", dtype=jnp.float32, key=keys[1])

    def __call__(self, x: jax.Array) -> jax.Array:
        return self.second(jax.nn.gelu(self.first(x[None])))[0]


def layer(x: jax.Array) -> jaxslra.Fit:
    return jaxslra.fit(x, rank=2, effort="minimal", stable=True)


# %% [markdown]
# ## Train with and without it
#
# The gradient is that of the fit's minimum, so it does not pass through the fit's iterations. Three
# habits make training through a fit reliable:
#
# - **`stable=True` for forecasts.** An untrained network's output can have a mode that grows fast,
#   and its forecast would swamp the loss.
# - **Clip the gradient.** It is large where a series is about to jump to another minimum.
# - **Add the fit's `cost` over the series' energy to the loss.** The fit ignores what lies outside
#   its modes, so nothing else tells the network to remove that. This matters most when the loss
#   reads only `modes()`.

# %%
STEPS = 300
optimiser = optax.chain(
    optax.clip_by_global_norm(1.0), optax.adam(optax.cosine_decay_schedule(0.02, STEPS))
)


def loss_alone(network: Network, x: jax.Array, clean: jax.Array) -> jax.Array:
    return jnp.mean((jax.vmap(network)(x) - clean[:, :64]) ** 2)


def loss_with_layer(network: Network, x: jax.Array, clean: jax.Array) -> jax.Array:
    output = jax.vmap(network)(x)
    fit = layer(output)
    error = jnp.mean((jnp.hstack([fit.signal, fit.forecast(16)]) - clean) ** 2)
    energy = jnp.sum(output**2, axis=1) + 1e-6  # an all-zero row must not divide by zero
    return error + 0.1 * jnp.mean(fit.cost / energy)


@eqx.filter_jit
def step(loss: object, network: Network, state: optax.OptState, batch: tuple) -> tuple:
    value, gradient = eqx.filter_value_and_grad(loss)(network, *batch)
    updates, state = optimiser.update(gradient, state)
    return eqx.apply_updates(network, updates), state, value


batches = [make_data(32) for _ in range(STEPS)]
networks, curves = {}, {}
for loss in (loss_alone, loss_with_layer):
    network, curves[loss.__name__] = Network(), []
    state = optimiser.init(eqx.filter(network, eqx.is_array))
    for batch in batches:
        network, state, value = step(loss, network, state, batch)
        curves[loss.__name__].append(value)
    networks[loss] = network
    print(f"{loss.__name__}: trained for {STEPS} steps", flush=True)

# %% [markdown]
# ## Compare on new data
#
# A fit can also be applied only after training. That shows how much comes from the fit itself, and
# how much from training through it.

# %%
x, clean = make_data(512)
alone = jax.vmap(networks[loss_alone])(x)
outputs = {
    "network alone": alone,
    "fit after training": layer(alone).signal,
    "trained through the fit": layer(jax.vmap(networks[loss_with_layer])(x)).signal,
}
scores = {name: np.sqrt(np.mean((output - clean[:, :64]) ** 2)) for name, output in outputs.items()}
for name, score in scores.items():
    print(f"{score:.3f} rms  {name}")

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
for name, curve in curves.items():
    left.semilogy(curve, lw=1, label=name.replace("_", " "))
right.plot(x[0], ".", color="0.55", label="readings")
right.plot(clean[0, :64], color="black", lw=4, alpha=0.2, label="truth")
for name in ("network alone", "trained through the fit"):
    right.plot(outputs[name][0], lw=1)
left.set(xlabel="step", ylabel="loss")
right.set(xlabel="sample")
left.legend(frameon=False)
right.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
plt.show()

# %% [markdown]
# The network learns the sensor, and the fit removes the noise, using the whole series.
# [Derivatives](../../derivatives/) says how to mask doubtful series, and what else can be learnt.
