# %% [markdown]
# # From free modes to tied ones
#
# `fit` knows only how many modes there are. Often you know more: the light of a pulsating star
# repeats, so its modes are harmonics of one frequency. `fit_model` fits such a tie. The data is
# simulated: a star seen on 50 nights in two years.

# %%
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxslra

rng = np.random.default_rng(0)
TRUE_FREQUENCY = 1.7312  # cycles a day
day = np.sort(rng.choice(730, 50, replace=False) + rng.uniform(0, 0.3, 50))
cycle = 2 * np.pi * TRUE_FREQUENCY * day
magnitude = 17 + 0.4 * np.sin(cycle) + 0.2 * np.sin(2 * cycle) + 0.13 * np.sin(3 * cycle)
magnitude += 0.02 * rng.standard_normal(50)

# %% [markdown]
# ## Look with `fit`
#
# A constant and one undamped tone take rank 3. The star is much faster than the sampling, so we
# name the band to search. One tone cannot follow the shape of the curve. What it leaves counts as
# noise, and in fewer samples it could make an alias win.

# %%
band = jaxslra.Bounds(frequency=(0.8, 5))
free = jaxslra.fit(magnitude, 3, times=day, fixed_poles=[1], undamped=True, bounds=band)
print(free)

# %% [markdown]
# ## Tie the harmonics
#
# A model is a JAX function that returns a row for each column. The amplitudes are linear, so they
# need no `Parameter`. The frequency has limits and no start, so its range is searched.


# %%
def harmonics(p: dict, t: jax.Array) -> jax.Array:
    phase = 2 * jnp.pi * p["f"] * jnp.arange(1, 4)[:, None] * t
    return jnp.vstack([jnp.ones_like(t), jnp.cos(phase), jnp.sin(phase)])


tied = jaxslra.fit_model(magnitude, harmonics, {"f": jaxslra.Parameter(low=0.8, high=5)}, times=day)
print(tied)

# %%
frequency, one_cycle = float(tied.params["f"]), np.linspace(0, 1, 200)
t = (round(365 * frequency) + one_cycle) / frequency
figure, axes = plt.subplots(figsize=(9, 4), layout="constrained")
axes.plot(day * frequency % 1, magnitude, ".", color="0.4", label="data")
axes.plot(one_cycle, free.predict(t), label="one free tone")
axes.plot(one_cycle, tied.predict(t), label="three tied harmonics")
axes.set(xlabel="phase", ylabel="magnitude", ylim=(17.75, 16.25))
axes.legend(frameon=False)
plt.show()

# %% [markdown]
# ## Which to use
#
# Use `fit` to find out what a series holds, and whenever its modes are independent. It needs no
# ranges, stays accurate where poles meet, and is much the faster.
#
# Use `fit_model` when you know a tie, a sign or another line shape. Each tie removes parameters, so
# weak parts become measurable and errors shrink. [Your own model](../../models/) has the options.
