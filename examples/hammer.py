"""A structure's modes from five hammer hits, with the measured force as the input.

    python examples/hammer.py hammer_pyfrf.csv

The data is from Janko Slavič's pyFRF (MIT licence): the first half second of five hits, at
25,600 Hz. The file has a header, and the columns force1, response1, ..., force5, response5.
Nothing is trimmed or windowed. Rank 24 finds the twelve strongest modes. Rank 40 finds more, but
also splits the strongest in two, with amplitudes that differ between hits.
"""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from common import save

import jaxslra

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("csv", type=Path, help="the five hits")
parser.add_argument("--rank", type=int, default=24)
parser.add_argument("--out", type=Path, default=Path(), help="folder for the picture")
args = parser.parse_args()

DT = 1 / 25600
table = np.loadtxt(args.csv, delimiter=",", skiprows=1).T
force, acceleration = table[0::2], table[1::2]
hits = jaxslra.fit_response(acceleration, force, args.rank, dt=DT, offset=True, feedthrough=True)
print(hits)

# For comparison, the free decay after the force has ended, with one more pole for the offset.
decays = jaxslra.fit(acceleration[:, 64:], args.rank + 1, dt=DT)

first = jax.device_get(hits[0].modes())
energy = first.amplitude**2 / np.maximum(first.damping, 1)
strong = first.frequency[energy > 0.01 * energy.sum()]


def spread(modes: jaxslra.Modes) -> np.ndarray:
    """For each strong mode, its amplitude's standard deviation between the hits over its mean."""
    rows = abs(np.asarray(modes.frequency)[:, None] - strong[None, :, None]).argmin(axis=2)
    amplitudes = np.take_along_axis(np.asarray(modes.amplitude), rows, axis=1)
    return amplitudes.std(axis=0) / amplitudes.mean(axis=0)


# The hits differ in strength, so only a fit through the force gives each the same amplitudes.
print("Modes with over 1% of the energy: amplitude's spread with the force, and without")
for row in zip(strong, spread(hits.modes()), spread(decays.modes()), strict=True):
    print("{:8.1f} Hz {:7.2%} {:7.2%}".format(*row))

# The record ends while the modes still ring, so a plain ratio of spectra would ripple. A window
# exp(-WINDOW·t) on both series prevents that, and on the impulse response it has the same effect.
WINDOW = 10.0
n = force.shape[1]
window = np.exp(-WINDOW * DT * np.arange(n))
hertz = np.fft.rfftfreq(n, DT)
outputs = acceleration[0] - float(hits.offset[0])
measured = np.fft.rfft(window * outputs) / np.fft.rfft(window * force[0])
fitted = np.fft.rfft(window * np.asarray(hits[0].impulse_response(n)))
shown = (hertz > 100) & (hertz < 7500)

figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(10, 6), layout="constrained")
top.semilogy(hertz[shown], abs(measured[shown]), color="0.6", lw=2.5, label="measured, windowed")
top.semilogy(hertz[shown], abs(fitted[shown]), color="C3", lw=1, label="fitted, windowed")
unwindowed = np.asarray(hits[0].frequency_response(hertz[shown]))
top.semilogy(hertz[shown], abs(unwindowed), "C0:", lw=1, label="frequency_response")
top.set(ylabel="|response / force|", title=f"The first hit at rank {args.rank} (data: pyFRF)")
top.legend()
bottom.plot(hertz[shown], 90 + np.angle(-1j * measured[shown], deg=True), color="0.6", lw=2.5)
bottom.plot(hertz[shown], 90 + np.angle(-1j * fitted[shown], deg=True), color="C3", lw=1)
bottom.set(xlabel="frequency (Hz)", ylabel="phase (degrees)")
save(figure, args.out, "hammer")
