"""Fit the weekly Mauna Loa CO2 record: a trend, a yearly cycle and its harmonic."""

from common import YEARS_PER_WEEK, arguments, save, weekly_co2

import jaxslra

args = arguments(__doc__)
co2 = weekly_co2()
fit = jaxslra.fit(co2, rank=7)

print(f"{len(co2)} weeks, {co2.isna().sum()} of them missing. {fit.message}")
print(f"Cost {fit.cost:.6f}; residual {(fit.cost / co2.count()) ** 0.5:.2f} ppm rms.")
print("\nModes, with rates per year and amplitudes in ppm:")
print(fit.modes(dt=YEARS_PER_WEEK))

figure = jaxslra.plot(fit, co2, dt=YEARS_PER_WEEK)
figure.axes[0].set_ylabel("CO2 (ppm)")
figure.axes[1].set_xlabel("years since March 1958")
save(figure, args.out, "quickstart")
