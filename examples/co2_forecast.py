"""Forecast the last five years of the Mauna Loa CO2 record from the years before them."""

import matplotlib.pyplot as plt
import numpy as np
from common import YEARS_PER_WEEK, arguments, save, weekly_co2

import jaxslra

HELD_OUT = 5 * 52
args = arguments(__doc__)
co2 = weekly_co2()
past, future = co2.iloc[:-HELD_OUT].to_numpy(), co2.iloc[-HELD_OUT:].to_numpy()

season = np.exp(2j * np.pi * YEARS_PER_WEEK * np.array([1, -1, 2, -2]))
last_year, rise = past[-52:], np.mean(past[-52:] - past[-572:-520]) / 10
age = YEARS_PER_WEEK * np.arange(len(past))[::-1]
forecasts = {
    "rank 7, all poles free": jaxslra.fit(past, 7).forecast(HELD_OUT),
    "rank 7, quadratic trend and seasons fixed": jaxslra.fit(
        past, 7, fixed_poles=[1, 1, 1, *season]
    ).forecast(HELD_OUT),
    "the same, weights halving every three years back": jaxslra.fit(
        past, 7, weights=0.5 ** (age / 3), fixed_poles=[1, 1, 1, *season]
    ).forecast(HELD_OUT),
    "last year, plus the last decade's mean rise": np.concatenate(
        [last_year + year * rise for year in range(1, 6)]
    ),
}

figure, axes = plt.subplots(figsize=(9, 4), layout="constrained")
axes.plot(co2.iloc[-2 * HELD_OUT :], ".", color="0.55", ms=3, label="data")
axes.axvline(co2.index[-HELD_OUT], color="black", lw=0.8)
print("Error on the five held-out years, in ppm rms:")
for name, forecast in forecasts.items():
    error = np.sqrt(np.nanmean((forecast - future) ** 2))
    print(f"{error:6.2f}  {name}")
    axes.plot(co2.index[-HELD_OUT:], forecast, lw=1, label=f"{name}: {error:.2f} ppm rms")
axes.set(ylabel="CO2 (ppm)", title="Five years ahead")
axes.legend(frameon=False)
save(figure, args.out, "co2_forecast")
