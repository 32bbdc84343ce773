"""Fit the weekly Mauna Loa CO2 record: a trend, a yearly cycle and its harmonic."""

from common import YEARS_PER_WEEK, arguments, save, weekly_co2

import jaxslra

args = arguments(__doc__)
co2 = weekly_co2()
print(f"{len(co2)} weeks, {co2.isna().sum()} of them missing.")
print("The trend takes 3 of the rank, and the yearly cycle and its harmonic 2 each.")
print("Rates are per year, and amplitudes in ppm.\n")
fit = jaxslra.fit(co2, rank=7, dt=YEARS_PER_WEEK)
print(fit)

figure = jaxslra.plot(fit, co2)
figure.axes[0].set_ylabel("CO2 (ppm)")
save(figure, args.out, "quickstart")
