"""The table of modes."""

import dataclasses
import html

import jax
import numpy as np

from jaxslra.core.inputs import concrete

_UNRESOLVED = (
    "* Nearly coincident poles, as in a trend: these modes mean something only together. "
    "The signal and the forecast are not affected."
)
# Wider tables show only their first channels.
_SHOWN_CHANNELS = 3


class Printed:
    """Shows the text of `__repr__` as it is in a notebook, or its table as a table."""

    def _parts(self) -> tuple[list[str], list[list[str]], list[str]]:
        """Lines above the table, its rows with the header first, and lines below it."""
        raise NotImplementedError

    def __repr__(self) -> str:
        above, rows, below = self._parts()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        table = ["  ".join(map(str.rjust, row, widths)).rstrip() for row in rows]
        return "\n".join(above + table + below)

    def _repr_html_(self) -> str:
        above, rows, below = self._parts()

        def tagged(tag: str, items: list[str]) -> str:
            return "".join(f"<{tag}>{html.escape(item)}</{tag}>" for item in items)

        body = "".join(f"<tr>{tagged('td' if i else 'th', row)}</tr>" for i, row in enumerate(rows))
        return tagged("p", above) + (f"<table>{body}</table>" if rows else "") + tagged("p", below)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Modes(Printed):
    """The modes of a fit, or their standard errors. It is a pytree, and prints as a table.

    With `t = n·dt` counted from the first sample, a mode of real data is
    `amplitude·exp(-damping·t)·cos(2π·frequency·t + phase)`, and one of complex data is
    `amplitude·exp(-damping·t + i(2π·frequency·t + phase))`.

    Each array has shape `(..., rank)`: one valid row for each real pole or conjugate pair, by
    frequency and then damping, and then unused rows of zeros. After `fit_multichannel`,
    `amplitude` and `phase` have shape `(..., channels, rank)`.

    Attributes:
        frequency: In cycles for each unit of `dt`; for real data from 0 to `0.5/dt`.
        damping: For each unit of `dt`; negative for a growing mode.
        amplitude: At the first sample, and never negative.
        phase: At the first sample, in radians from -π to π.
        valid: Whether the row holds a mode.
        resolved: False where poles nearly coincide, as in a trend, so that single amplitudes
            cancel and mean little. Poles that coincide exactly get amplitude zero.
    """

    frequency: jax.Array
    damping: jax.Array
    amplitude: jax.Array
    phase: jax.Array
    valid: jax.Array
    resolved: jax.Array

    def _parts(self) -> tuple[list[str], list[list[str]], list[str]]:
        if not printable(self.valid, self) or self.valid.ndim != 1:
            return [f"Modes({describe(self.frequency)})"], [], []
        amplitude, phase = np.atleast_2d(self.amplitude, self.phase)
        columns = {"frequency": np.asarray(self.frequency), "damping": np.asarray(self.damping)}
        for channel in range(min(len(amplitude), _SHOWN_CHANNELS)):
            label = f"[{channel}]" if self.amplitude.ndim > 1 else ""
            columns |= {f"amplitude{label}": amplitude[channel], f"phase{label}": phase[channel]}
        unresolved = np.asarray(self.valid) & ~np.asarray(self.resolved)
        rows = [
            [*(f"{column[k]:z.6g}" for column in columns.values()), "*" * int(unresolved[k])]
            for k in np.flatnonzero(self.valid)
        ]
        hidden = len(amplitude) - _SHOWN_CHANNELS
        notes = [_UNRESOLVED] * bool(unresolved.any()) + [f"{hidden} more channels"] * (hidden > 0)
        return [], [[*columns, ""], *rows], notes


def printable(flags: object, tree: object) -> bool:
    """Whether `tree` holds known arrays, and is not a gradient or a tree of shapes."""
    leaves = jax.tree.leaves(tree)
    arrays = all(isinstance(leaf, jax.Array | np.ndarray | np.generic) for leaf in leaves)
    return (
        arrays
        and np.dtype(getattr(flags, "dtype", float)).kind in "bi"
        and concrete(flags) is not None
    )


def describe(leaf: object) -> str:
    """A short account of an array whose entries cannot be shown."""
    return f"shape={leaf.shape}" if hasattr(leaf, "shape") else repr(leaf)
