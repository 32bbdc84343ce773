# %% [markdown]
# # A ring-down, and its Q
#
# A struck resonator rings at two frequencies, and the sensor adds an offset. We want the quality
# factor Q of each mode, with its error. We solve it with SciPy and then with jaxslra. The data is
# simulated, so the answer is known.

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import curve_fit

import jaxslra


def model(t: np.ndarray, offset: float, *modes: float) -> np.ndarray:
    """An offset, and a damped cosine for each frequency, damping, amplitude and phase."""
    rows = np.reshape(modes, (-1, 4))
    return offset + sum(a * np.exp(-d * t) * np.cos(2 * np.pi * f * t + p) for f, d, a, p in rows)


def quality(frequency: np.ndarray, damping: np.ndarray) -> np.ndarray:
    return np.hypot(damping, 2 * np.pi * frequency) / (2 * damping)


DT = 1 / 4000
t = DT * np.arange(1000)
truth = np.array([0.3, 212.0, 14.0, 1.0, 0.4, 587.0, 25.0, 0.4, -1.0])
x = model(t, *truth) + 0.05 * np.random.default_rng(0).standard_normal(len(t))
true_q = quality(truth[1::4], truth[2::4])
print("True Q:", true_q.round(1))

# %% [markdown]
# ## With SciPy
#
# `curve_fit` needs the model and a start for all nine numbers, so we guess the frequencies from a
# spectrum. Then we carry the covariance of frequency and damping through to Q.

# %%
best, covariance = curve_fit(model, t, x, p0=[0, 210, 10, 1, 0, 590, 10, 1, 0])
scipy_q, scipy_error = quality(best[1::4], best[2::4]), np.zeros(2)
for k, i in enumerate([1, 5]):
    f, d = best[i : i + 2]
    gradient = np.pi**2 * f / (scipy_q[k] * d**2) * np.array([1, -f / d])
    scipy_error[k] = np.sqrt(gradient @ covariance[i : i + 2, i : i + 2] @ gradient)
    print(f"{f:.2f} Hz: Q = {scipy_q[k]:.2f} ± {scipy_error[k]:.2f}")
print(f"Cost {np.sum((x - model(t, *best)) ** 2):.4f}")

# %% [markdown]
# ## With jaxslra
#
# There is no model function and no start. The rank is 1 for the offset and 2 for each mode.
# `fixed_poles=[1]` makes the offset exactly constant.

# %%
fit = jaxslra.fit(x, rank=5, dt=DT, fixed_poles=[1])
print(fit)

# %%
modes, errors = fit.modes(), fit.mode_errors()
for k in (1, 2):  # row 0 is the offset
    print(f"{modes.frequency[k]:.2f} Hz: Q = {modes.quality[k]:.2f} ± {errors.quality[k]:.2f}")

# %% [markdown]
# It is the same minimum, with the same errors.
#
# ## Check the fit
#
# Errors hold only if the residual is noise. A missing mode would show as a peak in its spectrum.

# %%
jaxslra.plot(fit, x)
plt.show()

# %% [markdown]
# If you do not know the number of modes, let [`select_rank`](../../choosing/#rank) count them. For
# several sensors on one structure, use
# [`fit_multichannel`](../../choosing/#many-sensors).
