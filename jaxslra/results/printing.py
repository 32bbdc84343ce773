"""How results print, at a prompt and in a notebook."""

import abc
import html
import math

import jax
import numpy as np

from jaxslra.backend.arrays import known_values

Parts = tuple[list[str], list[list[str]], list[str]]
# An error below this share of its value would need more digits than rounding leaves.
_FINEST = 1e-13


class Printed(abc.ABC):
    """Shows the text of `__repr__` as it is in a notebook, or its table as a table."""

    @abc.abstractmethod
    def _parts(self) -> Parts:
        """Lines above the table, its rows with the header first, and lines below it."""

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


def printable(flags: object, tree: object) -> bool:
    """Whether `tree` holds known arrays, and is not a gradient or a tree of shapes."""
    leaves = jax.tree.leaves(tree)
    arrays = all(isinstance(leaf, jax.Array | np.ndarray | np.generic) for leaf in leaves)
    return (
        arrays
        and np.dtype(getattr(flags, "dtype", float)).kind in "bi"
        and known_values(flags) is not None
    )


def describe(leaf: object) -> str:
    """A short account of an array whose entries cannot be shown."""
    return f"shape={leaf.shape}" if hasattr(leaf, "shape") else repr(leaf)


def brief(leaf: object) -> str:
    """The entries of a known number or vector on one line; of anything else, an account."""
    known = known_values(leaf) if isinstance(leaf, int | jax.Array | np.ndarray) else None
    if known is None or known.ndim > 1 or known.dtype.kind not in "if":
        return describe(leaf)
    return np.array2string(known, max_line_width=1000, precision=4, threshold=32)


def with_error(value: float, error: float) -> str:
    """`value ± error`, with two digits of the error and the value to the same place."""
    if not (math.isfinite(value) and _FINEST * abs(value) < error):
        return f"{value:z.6g}"
    if math.isinf(error):
        return f"{value:z.2g} ± inf"
    power, last = (int(f"{size:.1e}".split("e")[1]) for size in (max(abs(value), error), error))
    if -5 < power < 6:
        shown = (f"{round(float(v), 1 - last):z.{max(1 - last, 0)}f}" for v in (value, error))
        return " ± ".join(shown)
    unit, places = 10.0**power, power - last + 1
    return f"({value / unit:z.{places}f} ± {error / unit:.{places}f})e{power:+03d}"


def with_complex_error(value: complex, error: float) -> str:
    """`with_error` for a value that may be complex. The error is that of each part."""
    if not np.iscomplexobj(value):
        return with_error(value.real, error)
    return f"({with_error(value.real, error)}) + ({with_error(value.imag, error)})i"
