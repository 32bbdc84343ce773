"""Put results into pandas tables. pandas is imported only when one is made."""

from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from jaxslra.inputs.calendar.future import continued, time_index
from jaxslra.inputs.calendar.labels import axes_of, labelled_parts

if TYPE_CHECKING:
    import pandas as pd  # type: ignore[import-untyped, unused-ignore]

    DataFrame: TypeAlias = pd.DataFrame


def series_frame(
    x: Any, columns: Mapping[str, np.ndarray], times: np.ndarray, span: int
) -> "DataFrame":
    """A row for each of `times`, which label the rows if `x` has no index.

    Each column has shape (..., len(times)). Leading axes become further levels of the columns.
    """
    pandas, index = _pandas(), time_index(x)
    if index is None:
        index = pandas.Index(times, name="time" if times.dtype.kind == "f" else "sample")
    else:
        index = continued(index, span, len(times) - len(index))
    values = np.stack(list(columns.values()))
    if values.ndim == 2:
        return pandas.DataFrame(dict(columns), index=index)
    labels = pandas.MultiIndex.from_product([list(columns), *_row_labels(x, values.shape[1:-1])])
    rows = (row for column in columns.values() for row in column.reshape(-1, len(index)))
    return pandas.DataFrame(dict(enumerate(rows)), index=index).set_axis(labels, axis=1)


def valid_rows_frame(
    columns: Mapping[str, np.ndarray], valid: np.ndarray, names: Sequence[str]
) -> "DataFrame":
    """A row for each true entry of `valid`, indexed by its place along the named axes."""
    pandas = _pandas()
    index = pandas.MultiIndex.from_arrays(np.nonzero(valid), names=names)
    values = {name: np.broadcast_to(column, valid.shape)[valid] for name, column in columns.items()}
    return pandas.DataFrame(values, index=index if valid.ndim > 1 else index.get_level_values(0))


def matrix_frame(matrix: np.ndarray, names: Sequence[str]) -> "DataFrame":
    """Matrices (..., k, k) with these names for their rows and columns, one below the other."""
    pandas = _pandas()
    index = pandas.MultiIndex.from_product([*map(range, matrix.shape[:-2]), list(names)])
    index = index if matrix.ndim > 2 else list(names)
    return pandas.DataFrame(matrix.reshape(-1, len(names)), index=index, columns=list(names))


def _row_labels(x: Any, shape: tuple[int, ...]) -> list[Any]:
    """The labels along the leading axes of `x`, or else their positions."""
    parts = labelled_parts(x, "x")
    if parts and parts[0][0] is x:
        return [axis.to_flat_index() for axis in axes_of(x)[:-1]]
    return [range(size) for size in shape]


def _pandas() -> ModuleType:
    try:
        import pandas
    except ImportError:
        raise ImportError(
            "`to_frame` needs pandas. Run `pip install pandas`, or install the `frames` extra."
        ) from None
    return pandas
