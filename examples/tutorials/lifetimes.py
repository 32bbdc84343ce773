# %% [markdown]
# # An image of lifetimes
#
# In fluorescence lifetime imaging, each pixel counts photons against the time since a pulse of
# light. The counts are a decay, blurred by the instrument's response, on a background. We want the
# lifetime in every pixel.
#
# The data is simulated, with three faults that real instruments have. The response was measured at
# another wavelength, so it is early by a fraction of a nanosecond. The pulses come every 12.8 ns,
# so each decay runs into the next. And the first and last channels record nothing.

# %%
import matplotlib.pyplot as plt
import numpy as np

import jaxslra

DT, DELAY = 0.1, 0.23  # nanoseconds
t = DT * np.arange(128)
instrument = np.exp(-0.5 * ((t - 1.5) / 0.25) ** 2)
instrument /= instrument.sum()
true_pulse = np.interp(t - DELAY, t, instrument)


def record(lifetime: np.ndarray, photons: float, seed: int) -> np.ndarray:
    """The counts in the steady state, on a background of 2."""
    ratio = np.exp(-DT / lifetime[..., None])
    decay = photons * (1 - ratio) * ratio ** np.arange(128) / (1 - ratio**128)
    blurred = np.fft.irfft(np.fft.rfft(decay) * np.fft.rfft(true_pulse))
    return np.random.default_rng(seed).poisson(blurred + 2.0) * ((t > 0.35) & (t < 12.35))


row, column = np.mgrid[:16, :16]
truth = np.full((16, 16), 1.5)
truth[np.hypot(row - 5, column - 5) < 4] = 4.0
truth[np.hypot(row - 11, column - 11) < 3.5] = 0.6
counts = record(truth, 3000, seed=0)
dye = record(np.array(2.5), 1e6, seed=1)  # one bright measurement of a plain dye

# %% [markdown]
# ## Find the delay
#
# `fit_response` fits the convolution of a known input with a sum of modes. Here the input is the
# instrument's response, and one lifetime is rank 1.
#
# - `offset=True` adds the background, and `periodic=True` the earlier pulses.
# - `loss="poisson"` is the likelihood of counts. It needs no weights, and takes zeros.
# - Channels that cannot record are missing, and not zeros, so we set them to NaN.
# - `delay=(low, high)` fits the delay within that range.

# %%
options = {"dt": DT, "offset": True, "periodic": True, "loss": "poisson", "progress": False}
is_dead = dye == 0
dye, counts = np.where(is_dead, np.nan, dye), np.where(is_dead, np.nan, counts)

calibration = jaxslra.fit_response(dye, instrument, rank=1, delay=(-1, 1), **options)
print(calibration)
jaxslra.plot(calibration, dye)
plt.show()

# %% [markdown]
# ## Fit all pixels in one call
#
# The delay belongs to the instrument, so the pixels take it as known. The leading axes of `counts`
# make a batch. Within each region, the scatter between pixels should match the error that each
# pixel reports.

# %%
response = jaxslra.fit_response(counts, instrument, rank=1, delay=calibration.delay, **options)
lifetime = np.asarray(response.modes().lifetime)[..., 0]
error = np.asarray(response.mode_errors().lifetime)[..., 0]

print(f"{response.converged.sum()} of {truth.size} pixels converged.")
print("true   mean  scatter  reported error")
for value in np.unique(truth):
    region = truth == value
    found = lifetime[region]
    print(f"{value:4.2f} {found.mean():6.2f} {found.std():8.3f} {error[region].mean():15.3f}")

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
figure.colorbar(left.imshow(lifetime), label="lifetime (ns)")
right.fill_between(t, 2000 * instrument, color="0.85", label="instrument, scaled")
for pixel, color in [((5, 5), "C1"), ((11, 11), "C0")]:
    right.plot(t, counts[pixel], ".", color=color, ms=3)
    right.plot(t, response[pixel].signal, color=color, label=f"{lifetime[pixel]:.2f} ns")
right.set(xlabel="time (ns)", ylabel="counts", yscale="log", ylim=(0.7, 500))
right.legend(frameon=False)
plt.show()

# %% [markdown]
# For two lifetimes in each pixel, use `rank=2`, and `bounds=Bounds(frequency=(0, 0))` to rule out
# an oscillation. If all pixels share their lifetimes and differ only in the amounts, pass them as
# `(pixels, n)` with `multichannel=True`.
# [Uneven times and known inputs](../../times-and-input/) has more on responses.
