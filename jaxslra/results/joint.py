"""What `covariance()` returns, and how it is put together."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from jaxslra.backend.arrays import Array, namespace
from jaxslra.results.frames import matrix_frame
from jaxslra.results.modes import Modes
from jaxslra.results.spread import Jacobian, Spread

if TYPE_CHECKING:
    from jaxslra.results.frames import DataFrame


@jax.tree_util.register_static
class Names(tuple[str, ...]):
    """A tuple of strings that a jitted function may return."""


class Covariance(NamedTuple):
    """The joint uncertainty of what a result prints. It is a pytree.

    Attributes:
        names: A name for each of the k rows, such as `"frequency[0]"`.
        values: Shape `(..., k)`.
        matrix: Shape `(..., k, k)`. A fixed or held value, or an unused mode, has a zero row.
    """

    names: tuple[str, ...]
    values: jax.Array
    matrix: jax.Array

    def to_frame(self) -> "DataFrame":
        """The matrix as a pandas DataFrame. A batch's index has a level for each of its axes.

        Examples:
            >>> fit = jaxslra.fit(0.9 ** np.arange(50), 1, noise_sd=0.1)
            >>> fit.covariance().to_frame().columns.tolist()
            ['frequency[0]', 'damping[0]', 'amplitude[0]', 'phase[0]']
        """
        return matrix_frame(np.asarray(self.matrix), self.names)


class Row(NamedTuple):
    """A row of a covariance, and where `Entries` holds it."""

    name: str
    channel: int
    column: int


class Entries(NamedTuple):
    """Real quantities, as columns. Those that the channels share are the same in each."""

    values: Array  # (..., channels, count)
    errors: Array
    changes: Array  # (..., channels, noises, count): `Spread.changes`, times any positive factors


def of_modes(modes: Modes, errors: Modes, changes: Array) -> Entries:
    """The frequency, damping, amplitude and phase of each row of a table with channels."""
    xp, count = namespace(changes), 4 * changes.shape[-2]

    def columns(table: Modes) -> Array:
        rates = table.frequency[..., None, :], table.damping[..., None, :]
        stacked = xp.stack(xp.broadcast_arrays(*rates, table.amplitude, table.phase), axis=-1)
        return stacked.reshape(*stacked.shape[:-2], count)

    return Entries(columns(modes), columns(errors), changes.reshape(*changes.shape[:-2], count))


def of_linear(values: Array, scale: Array, spread: Spread, gradients: Jacobian) -> Entries:
    """The real and then the imaginary parts of `values`. `gradients` are of values / scale."""
    xp = namespace(values)
    changes = xp.concatenate(spread.changes(gradients), axis=-1)
    errors = scale[..., None, None] * spread.sizes(changes)
    return Entries(xp.concatenate([values.real, values.imag], axis=-1), errors, changes)


def mode_rows(rank: int, places: Sequence[tuple[int, int, str]]) -> list[Row]:
    """The rows for `of_modes`. A place is a channel, the number of a table, and their label."""
    rows = []
    for k in range(rank):
        rows += [Row(f"frequency[{k}]", 0, 4 * k), Row(f"damping[{k}]", 0, 4 * k + 1)]
        for channel, table, label in places:
            column = 4 * (table * rank + k) + 2
            rows.append(Row(f"amplitude[{label}{k}]", channel, column))
            rows.append(Row(f"phase[{label}{k}]", channel, column + 1))
    return rows


def linear_rows(name: str, channel: int, column: int, count: int, is_complex: bool) -> list[Row]:
    """The rows for one of the `count` quantities of `of_linear`."""
    if not is_complex:
        return [Row(name, channel, column)]
    return [Row(f"{name}.real", channel, column), Row(f"{name}.imag", channel, column + count)]


def values_and_matrix(
    spread: Spread, parts: Sequence[Entries], rows: Sequence[Row]
) -> tuple[Array, Array]:
    """The covariance of `rows`, whose columns count through all `parts`."""
    xp = namespace(spread.sd)
    values, errors, changes = (xp.concatenate(field, axis=-1) for field in zip(*parts, strict=True))
    channels, columns = np.array([row[1:] for row in rows]).T
    errors = errors[..., channels, columns]
    shares = spread.correlations(changes[..., columns], channels)
    # An infinite error must not meet a zero.
    is_zero = (shares == 0) | (errors[..., :, None] == 0) | (errors[..., None, :] == 0)
    halves = xp.where(is_zero, 0, errors[..., None])
    return values[..., channels, columns], shares * (halves * halves.mT)
