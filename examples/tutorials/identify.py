# %% [markdown]
# # Identify a system
#
# We drive a plant with a known input, record its noisy output, and want a model that predicts the
# output for any other input. The plant is simulated: two resonances and a slow lag, which is
# order 5. It is already moving when the record starts.

# %%
import matplotlib.pyplot as plt
import numpy as np
import scipy.signal

import jaxslra

rng = np.random.default_rng(0)
resonances = np.array([0.96, 0.92]) * np.exp([0.4j, 1.2j])
denominator = np.poly([0.9, *resonances, *resonances.conj()]).real
u = np.repeat(rng.choice([-1.0, 1.0], 300), 2)
y = scipy.signal.lfilter([0, 0.1, -0.05, 0.12, -0.03], denominator, u)
u, y = u[100:], y[100:] + 0.1 * rng.standard_normal(500)
first, held_out = slice(250), slice(250, None)

# %% [markdown]
# ## Choose the order
#
# `select_rank` with an `input` fits every order, on the first half alone. It passes over those that
# simulate badly, and takes the best of the rest by BIC.
#
# - `transient=True` allows for the unknown initial state.
# - `stable=True` says what we know of this plant: no pole grows.
#
# In the stabilisation diagram, a true mode keeps its place from one order to the next.

# %%
options = {"transient": True, "stable": True, "progress": False}
choice = jaxslra.select_rank(y[first], max_rank=8, input=u[first], **options)
model = choice.fit
print(model)
jaxslra.plot(choice, y[first])
plt.show()

# %% [markdown]
# ## Validate on the held-out half
#
# The cost on the fitted samples always falls with the order, so it proves little. We simulate the
# whole input from the fitted initial state, and score only the half that the fit has not seen. A
# perfect model would still leave the noise.

# %%
predicted = np.asarray(model.simulate(u, transient=True))[held_out]
spread = np.linalg.norm(y[held_out] - y[held_out].mean())
score = 100 * (1 - np.linalg.norm(y[held_out] - predicted) / spread)
ceiling = 100 * (1 - 0.1 * np.sqrt(250) / spread)
print(f"The fit on held-out data is {score:.1f}%. The noise allows about {ceiling:.1f}%.")

# %% [markdown]
# ## Use the model elsewhere
#
# `state_space()` gives the matrices that SciPy and python-control take.

# %%
_, simulated, _ = scipy.signal.dlsim((*map(np.asarray, model.state_space()), 1), u)
jaxslra.plot(model, y[first])
plt.show()

# %% [markdown]
# [Uneven times and known inputs](../../times-and-input/#a-known-input) has delays, offsets and
# several inputs.
