"""Minimise the cost of `project` over the GLRR with optax, and arrive where `fit` does."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from common import arguments, save

import jaxslra

args = arguments(__doc__)
t = np.arange(40)
x = 0.97**t * np.cos(0.8 * t) + 0.2 * np.random.default_rng(0).standard_normal(len(t))


def cost(coefs: jax.Array) -> jax.Array:
    return jnp.sum((x - jaxslra.project(x, jnp.append(coefs, -1.0))) ** 2)


optimiser = optax.adam(optax.cosine_decay_schedule(0.01, 600))


def step(carry: tuple, _: None) -> tuple[tuple, jax.Array]:
    coefs, state = carry
    value, gradient = jax.value_and_grad(cost)(coefs)
    updates, state = optimiser.update(gradient, state)
    return (optax.apply_updates(coefs, updates), state), value


start = jnp.array([-0.8, 1.1])
(coefs, _), costs = jax.lax.scan(step, (start, optimiser.init(start)), length=600)
fit = jaxslra.fit(x, 2)
target = fit.glrr[:2] / -fit.glrr[2]
print(f"optax, 600 steps: cost {costs[-1]:.12f}, coefficients {coefs}")
print(f"fit, {fit.iterations} steps:     cost {fit.cost:.12f}, coefficients {target}")
print(f"Largest difference in the coefficients: {np.abs(coefs - target).max():.1e}")

figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
axes.semilogy(np.maximum(costs - fit.cost, 1e-15))
axes.set(xlabel="Adam step", ylabel="cost above that of fit")
save(figure, args.out, "descend_projection")
