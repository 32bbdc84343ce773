"""The sunspot cycle: choose the rank, allow for correlated noise, and put error bars on it."""

import matplotlib.pyplot as plt
import numpy as np
from common import arguments, save
from statsmodels.datasets import sunspots

import jaxslra

args = arguments(__doc__)
table = sunspots.load_pandas().data
# The square root makes the noise about as large at the minima as at the maxima.
years, x = table["YEAR"].to_numpy(), np.sqrt(table["SUNACTIVITY"].to_numpy())

# Weights that whiten the noise give the smallest errors, so first estimate its correlation.
coefs = jaxslra.fit_ar(x, rank=7, order=2).ar_coefs
print(f"AR coefficients {np.round(coefs, 3)}. Now choosing the rank.", flush=True)
choice = jaxslra.select_rank(x, max_rank=5 if args.quick else 13, weights=jaxslra.ar_weights(coefs))
modes, errors = choice.fit.modes(), choice.fit.mode_errors()
cycles = np.flatnonzero(modes.valid & (modes.frequency > 0))
period = 1 / modes.frequency[cycles]
period_error = errors.frequency[cycles] * period**2

print(f"BIC chooses rank {choice.rank}.")
for k, value, error in zip(cycles, period, period_error, strict=True):
    size = f"{modes.amplitude[k]:.2f} ± {errors.amplitude[k]:.2f}"
    print(f"period {value:7.3f} ± {error:.3f} years, amplitude in 1700 {size}")

figure, axes = plt.subplot_mosaic("AA;BC", figsize=(9, 6), layout="constrained")
axes["A"].plot(years, x, ".", color="0.55", ms=4, label="data")
axes["A"].plot(years, choice.fit.signal, lw=1, label=f"rank {choice.rank}")
axes["A"].set(xlabel="year", ylabel="√(sunspot number)")
axes["A"].legend(frameon=False, ncols=2)
axes["B"].plot(1 + np.arange(len(choice.scores)), choice.scores, "o-")
axes["B"].set(xlabel="rank", ylabel="BIC")
bars = {"xerr": 1.96 * period_error, "yerr": 1.96 * errors.amplitude[cycles]}
axes["C"].errorbar(period, modes.amplitude[cycles], **bars, fmt="o", capsize=3)
axes["C"].set(xlabel="period (years)", ylabel="amplitude in 1700", title="95% intervals")
save(figure, args.out, "sunspots")
