"""A known input as a linear map from impulse responses to outputs, in NumPy or JAX."""

from typing import NamedTuple

import numpy as np

from jaxslra.backend.arrays import Array, namespace
from jaxslra.backend.convolution import convolve, correlate
from jaxslra.backend.namespace import constant


class Drive(NamedTuple):
    """An input u along the last axis. Before its first sample it is zero, unless it repeats."""

    values: Array
    period: Array | None = None  # one number, in samples

    def at(self, index: Array) -> Array:
        """u[index], for whole numbers of any sign."""
        xp, n = namespace(self.values), self.values.shape[-1]
        index = index if self.period is None else index % self.period
        index = xp.broadcast_to(index, self.values.shape)
        values = xp.take_along_axis(self.values, xp.clip(index, 0, n - 1), axis=-1)
        return xp.where((index >= 0) & (index < n), values, 0)

    def later(self, lag: Array) -> "Drive":
        """u[n - lag], for a whole number."""
        if isinstance(lag, int) and not lag:
            return self
        return self._replace(values=self.at(np.arange(self.values.shape[-1]) - lag))

    def delayed(
        self, delay: Array, cell: Array | None = None, holds: bool = False
    ) -> tuple["Drive", "Drive"]:
        """u(n - delay) by linear interpolation, and its derivative in the delay.

        Both hold for delays from the whole number `cell` to the next. By default that is the floor.
        If the input `holds`, it has its first value before its first sample.
        """
        if holds:
            start = self.values[..., :1]
            moved, slope = Drive(self.values - start).delayed(delay, cell)
            return Drive(moved.values + start), slope
        cell = namespace(self.values).floor(constant(delay)) if cell is None else cell
        early, late = (self.later(cell.astype(int) + k).values for k in (0, 1))
        slope = late - early
        return self._replace(values=early + (delay - cell) * slope), self._replace(values=slope)

    def for_rows(self) -> "Drive":
        """The same inputs, with room for an axis of several responses to each."""
        return self._replace(values=self.values[..., None, :])

    def convolve(self, response: Array) -> Array:
        """Σ_k response[k]·u[n - k]. For a periodic input, the response holds one period."""
        output = convolve(response, self.values)
        return output if self.period is None else output + correlate(response, self._past.conj())

    def correlate(self, series: Array) -> Array:
        """The adjoint of `convolve`."""
        pulled = correlate(series, self.values)
        return pulled if self.period is None else pulled + convolve(series, self._past.conj())

    def convolve_backward(self, response: Array, end: Array) -> Array:
        """-Σ u[m]·response[end + n - m] over n < m < `end`: a growing mode, run back from there.

        It differs from the convolution with response[end + k] only by a free response, but it does
        not grow.
        """
        return -correlate(response, self._replace(period=end)._past.conj())

    def correlate_backward(self, series: Array, end: Array) -> Array:
        """The adjoint of `convolve_backward`."""
        return -convolve(series, self._replace(period=end)._past.conj())

    @property
    def _past(self) -> Array:
        """u[-k] at each k from 1 on."""
        lags = np.arange(self.values.shape[-1])
        past = self.at(-lags)
        return namespace(past).where(lags > 0, past, 0)
