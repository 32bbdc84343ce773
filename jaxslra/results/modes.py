"""The table of modes."""

import dataclasses
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxslra.backend.arrays import Array, namespace
from jaxslra.backend.axes import record
from jaxslra.backend.namespace import constant, evaluate
from jaxslra.backend.pytrees import pytree
from jaxslra.results.frames import valid_rows_frame
from jaxslra.results.printing import Parts, Printed, describe, printable, with_error

if TYPE_CHECKING:
    from jaxslra.results.frames import DataFrame

_UNRESOLVED = (
    "* This amplitude and phase do not describe the mode: its pole (nearly) coincides with "
    "another, as in a trend, or it grows too fast to have a size at the first sample. The signal "
    "and the forecast include it, and components() gives its part."
)
HELD = "† A constraint holds this value, so it has no error."
# Wider tables show only their first channels.
SHOWN_CHANNELS = 3


@record
class Derived:
    """The properties of `Modes` that follow from its fields, or their standard errors."""

    lifetime: jax.Array
    coefficient: jax.Array
    damping_ratio: jax.Array
    quality: jax.Array


@pytree
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Modes(Printed):
    """The modes of a fit. It is a pytree, and prints as a table.

    With t counted from the first sample, or from the `origin` that was asked for, a
    mode of real data is
    `amplitude·exp(-damping·t)·cos(2π·frequency·t + phase)`, and one of complex data is
    `amplitude·exp(-damping·t + i(2π·frequency·t + phase))`.

    Each array has shape `(..., rank)`: one valid row for each real pole or conjugate pair, by
    frequency and then damping, and then unused rows of zeros. After `fit_multichannel`,
    `amplitude` and `phase` have shape `(..., channels, rank)`.

    Attributes:
        frequency: In cycles for each unit of time; for even, real data from 0 to `0.5/dt`.
        damping: For each unit of time; negative for a growing mode.
        amplitude: At t = 0, and never negative.
        phase: At t = 0, in radians from -π to π.
        valid: Whether the row holds a mode.
        resolved: False where poles nearly coincide, as in a trend, so that single amplitudes
            cancel and mean little. Poles that coincide exactly get amplitude zero. False too
            for a mode that changes by more than 1e290, whose amplitude a float cannot hold.
    """

    frequency: jax.Array
    damping: jax.Array
    amplitude: jax.Array
    phase: jax.Array
    valid: jax.Array
    resolved: jax.Array

    @property
    def lifetime(self) -> jax.Array:
        """τ = `1 / damping`. It is infinite if undamped, and negative for a growing mode."""
        return self._each().lifetime

    @property
    def coefficient(self) -> jax.Array:
        """`amplitude·exp(i·phase)`: signed for a plain decay, and across channels a mode shape.

        Among errors, its real and imaginary parts are the errors of those parts.
        """
        return self._each().coefficient

    @property
    def damping_ratio(self) -> jax.Array:
        """ζ = `damping / √(damping² + (2π·frequency)²)`: 0 if undamped, 1 for a plain decay."""
        return self._each().damping_ratio

    @property
    def quality(self) -> jax.Array:
        """Q = 1/(2ζ), which is about `π·frequency / damping`. It is infinite if undamped."""
        return self._each().quality

    def _derived(self) -> Derived:
        xp, undamped = namespace(self.damping), self.damping == 0
        damping, endless = xp.where(undamped, 1, self.damping), xp.where(self.valid, np.inf, 0.0)
        ratio = self.damping / xp.hypot(damping, 2 * np.pi * self.frequency)
        # The sine of the float π is not quite zero.
        rounding = xp.where(abs(self.phase) == np.pi, xp.sin(constant(self.phase)), 0)
        return Derived(
            lifetime=xp.where(undamped, endless, 1 / damping),
            coefficient=self.amplitude
            * (xp.cos(self.phase) + 1j * (xp.sin(self.phase) - rounding)),
            damping_ratio=ratio,
            quality=xp.where(ratio == 0, endless, 0.5 / xp.where(ratio == 0, 1, ratio)),
        )

    def _each(self) -> Derived:
        """`_derived` series by series, so that a sharded batch stays sharded."""
        return evaluate(type(self)._derived, (self,), batch_ndim=max(np.ndim(self.damping) - 1, 0))

    def to_frame(self) -> "DataFrame":
        """The valid rows as a pandas DataFrame, with `quality` and `damping_ratio` too.

        The index has a level for each axis of a batch, then `channel` after `fit_multichannel`,
        and then `mode`, the row's number.

        Examples:
            >>> x = np.cos(np.outer([0.3, 0.6], np.arange(200)))
            >>> jaxslra.fit(x, 2).modes().to_frame().frequency.round(4).to_dict()
            {(0, 0): 0.0477, (1, 0): 0.0955}
        """
        if not printable(self.valid, self):
            raise TypeError("These modes are traced. Make tables outside jax.jit, vmap and grad.")
        modes = jax.tree.map(np.asarray, jax.device_get(self))
        names = ("frequency", "damping", "amplitude", "phase")
        columns = {name: getattr(modes, name) for name in names}
        columns |= {
            "quality": modes._derived().quality,
            "damping_ratio": modes._derived().damping_ratio,
        }
        columns |= {"resolved": modes.resolved, "valid": modes.valid}
        batch = modes.valid.ndim - 1
        levels = ["series"] if batch == 1 else [f"series_{axis}" for axis in range(batch)]
        levels += ["channel", "input"][: modes.amplitude.ndim - modes.valid.ndim]
        columns = {name: along_rows(values, modes.amplitude) for name, values in columns.items()}
        valid = np.broadcast_to(columns.pop("valid"), modes.amplitude.shape)
        return valid_rows_frame(columns, valid, [*levels, "mode"])

    def _parts(self) -> Parts:
        if not printable(self.valid, self) or self.valid.ndim != 1:
            return [f"Modes({describe(self.frequency)})"], [], []
        return table(jax.device_get(self))


@pytree
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ModeErrors(Modes):
    """The standard error of each attribute of `Modes`, under the same names."""

    derived: Derived  # these errors need the covariance, and do not follow from the others

    def _derived(self) -> Derived:
        return self.derived


def table(modes: Modes, errors: Modes | None = None, held: np.ndarray | None = None) -> Parts:
    """How the known modes of one series print. `held` marks each row's damping and frequency."""

    def wave_columns(modes: Modes) -> dict[str, Array]:
        found: dict[str, Array] = {
            "frequency": np.asarray(modes.frequency),
            "damping": np.asarray(modes.damping),
        }
        for label, at in channels.items():
            found |= {f"amplitude{label}": modes.amplitude[at], f"phase{label}": modes.phase[at]}
        return found if errors is None else found | {"Q": modes._derived().quality}

    def decay_columns(modes: Modes) -> dict[str, Array]:
        found: dict[str, Array] = {
            "damping": np.asarray(modes.damping),
            "lifetime": modes._derived().lifetime,
        }
        signed = modes._derived().coefficient.real
        return found | {f"coefficient{label}": signed[at] for label, at in channels.items()}

    places = list(np.ndindex(modes.amplitude.shape[:-1]))
    channels = {str(list(at)) if at else "": at for at in places[:SHOWN_CHANNELS]}
    plain_decays = not modes.frequency.any() and not modes._derived().coefficient.imag.any()
    columns = decay_columns if plain_decays else wave_columns
    values, used = columns(modes), np.flatnonzero(modes.valid)
    spread = {name: np.zeros(len(modes.valid)) for name in values}
    spread = spread if errors is None else columns(errors)
    cells = {name: [with_error(values[name][k], spread[name][k]) for k in used] for name in values}
    if "Q" in cells:
        # Q says something only about an oscillation that decays.
        rings = (values["frequency"][used] != 0) & (values["damping"][used] > 0)
        cells["Q"] = [cell * int(shown) for cell, shown in zip(cells["Q"], rings, strict=True)]
        if not rings.any():
            del cells["Q"]
    marks = np.zeros((len(used), 2), bool) if held is None else held[used]
    for name, marked in zip(("damping", "frequency"), marks.T, strict=True):
        for row in np.flatnonzero(marked & (name in cells)):
            cells[name][row] += "†"
    unresolved = ~np.asarray(modes.resolved)[used]
    cells[""] = ["*" * int(flag) for flag in unresolved]
    hidden = len(places) - len(channels)
    notes = {
        _UNRESOLVED: unresolved.any(),
        HELD: any("†" in cell for column in cells.values() for cell in column),
        f"Not shown: {hidden} of {len(places)} sets of amplitudes": hidden > 0,
    }
    rows = [list(cells), *map(list, zip(*cells.values(), strict=True))]
    return [], rows, [note for note, shown in notes.items() if shown]


def without_channels(modes: Modes) -> Modes:
    """The table of a fit that was given one series, and not a set of one channel."""
    axis = modes.valid.ndim - 1
    return jax.tree.map(lambda v: v.squeeze(axis) if v.ndim > axis + 1 else v, modes)


def along_rows(values: Array, like: Array) -> Array:
    """Values (..., rank), with room for any axes of channels that `like` has before its last."""
    return values[(..., *[None] * (like.ndim - values.ndim), slice(None))]
