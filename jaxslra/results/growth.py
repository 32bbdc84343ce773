"""Find the modes of a fit that will spoil a forecast."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxslra.backend.arrays import Array, namespace
from jaxslra.backend.linalg import abs2
from jaxslra.backend.namespace import constant, possibly
from jaxslra.model.estimate import Estimate
from jaxslra.results import decomposition
from jaxslra.results.evaluation import is_uneven, outputs
from jaxslra.results.modes import Modes
from jaxslra.results.triangular import partial_fractions

# A mode below this share of the signal is the rounding of the poles.
ROUNDING = 1e-13
# A mode whose energy lies mostly in this many last samples describes no more than those.
LAST_SAMPLES = 5
# A forecast is examined this far ahead, as a share of the data's length.
HORIZON = 1 / 3
# A mode takes over if it gains this share of the other modes' size, by growing faster than they.
# On simulated seasonal series, this finds the forecasts that are 20% off and passes the good ones.
TAKEOVER = 0.15
# Points in a stretch that never fall in step with a season.
_PROBES = np.sort(np.arange(64) * (np.sqrt(5) - 1) / 2 % 1)

REMEDY = "Pass stable=True, fix the trend's poles with `fixed_poles`, or lower `rank`."


class Growth(NamedTuple):
    """The flags have an entry for each row of the modes."""

    horizon: Array  # in steps
    short_lived: Array
    takes_over: Array

    def warnings(self, modes: Modes) -> list[str]:
        """The warnings for one known series."""
        lines = []
        for row in np.flatnonzero(self.short_lived | self.takes_over):
            fault = (
                "lives only in the last few samples, and will blow up a forecast"
                if self.short_lived[row]
                else f"grows faster than the rest, and will distort a forecast within "
                f"{self.horizon:.0f} steps"
            )
            lines.append(f"Warning: mode {row} (frequency {modes.frequency[row]:.3g}) {fault}.")
        lines[-1:] = [f"{line} {REMEDY}" for line in lines[-1:]]
        return lines


def examine(estimate: Estimate, signal: Array) -> Growth:
    """Which rows live only in the last samples, and which take over a forecast."""
    estimate, signal = constant((estimate, signal))
    xp, system = namespace(estimate.scale), estimate.model
    first, last = system.first[..., None], system.last[..., None]
    horizon = xp.ceil(HORIZON * (system.last - system.first + 1))
    order, valid = decomposition.mode_order(estimate)
    own = decomposition.state_modes(estimate, partial_fractions(system, is_uneven(estimate)))
    growth = xp.where(valid, xp.take_along_axis(own.rate.real, order, axis=-1), 0)
    grows = growth * (last - first) > 1
    if not possibly(grows):
        return Growth(horizon, grows, grows)
    separated, _ = decomposition.separate(estimate, signal, join_trend=False)
    apart = replace(estimate, model=separated, scale=estimate.scale**0)

    # A faster mode may overflow and spoil the others, but is reported anyway.
    reach = xp.minimum(horizon[..., None], 100 / xp.maximum(growth.max(-1, keepdims=True), 1e-9))
    stretches = [
        last - (last - first) * _PROBES,
        last - xp.minimum(np.arange(LAST_SAMPLES), last - first),
        last + 1 + reach * (1 + _PROBES) / 2,
    ]
    parts = abs2(outputs(apart, separated.amplitudes, xp.round(xp.concatenate(stretches, -1))))
    past, final, future = (
        part.mean(-1).reshape(system.amplitudes.shape).sum(-2)
        for part in xp.split(parts, [len(_PROBES), len(_PROBES) + LAST_SAMPLES], axis=-1)
    )
    others = 1 - np.eye(order.shape[-1])
    gain = xp.sqrt(future / (future @ others)) - xp.sqrt(past / (past @ others))
    grows &= final > ROUNDING**2 * past.sum(-1, keepdims=True)
    # A mode that already is most of the signal grows because the data does.
    minor = past < past @ others
    brief = (growth * LAST_SAMPLES > 1) & (minor | (last - first > 10 * LAST_SAMPLES))
    return Growth(horizon, grows & brief, grows & ~brief & minor & (gain > TAKEOVER))
