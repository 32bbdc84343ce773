"""What the results that have poles share: their table of modes, and its unit."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxslra.backend.arrays import Array, namespace
from jaxslra.backend.axes import Shared
from jaxslra.backend.namespace import constant, evaluate_on_host
from jaxslra.inputs import result_arguments as arguments
from jaxslra.model.estimate import Estimate
from jaxslra.model.fitted import StateSpace
from jaxslra.model.poles import FREE
from jaxslra.results import decomposition
from jaxslra.results.decomposition import TimeAxis
from jaxslra.results.evaluation import is_uneven
from jaxslra.results.modes import ModeErrors, Modes, table, without_channels
from jaxslra.results.printing import Parts
from jaxslra.results.result import Result
from jaxslra.results.tracking import in_rows_of

# `formula(estimate, part, axis, errors)` gives a table of modes with a channel axis, or its errors.
TableFormula = Callable[[Estimate, Any, TimeAxis, bool], Modes]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Modal(Result):
    """A result whose model is a sum of modes."""

    _estimate: Estimate[StateSpace]

    _REMEDY = "Raise `rank` if a mode is missing, or model the noise with `fit_ar` or `ar_weights`."
    _ILL_CONDITIONED = "poles that nearly coincide, so that single amplitudes mean little."

    @property
    def poles(self) -> jax.Array:
        """The poles, complex, shape `(..., rank)`, by frequency and then damping.

        With uneven times, each is the factor by which its mode changes in one typical step.
        """
        return self._each(decomposition.poles)

    def modes(
        self,
        dt: ArrayLike | None = None,
        *,
        origin: ArrayLike | None = None,
        like: Modes | None = None,
    ) -> Modes:
        """The frequency, damping, amplitude and phase of each mode; see `Modes`.

        For a `Response` they are the modes of the impulse response, and t is the lag.

        Args:
            dt: The time between samples, in the unit that you want for the rates. It replaces
                the fit's own step, which is 1 unless the fit was given `dt` or `times`.
            origin: The time to which amplitude and phase refer, on the axis of `times` or `dt`.
                By default it is that of the first sample.
            like: The modes of an earlier fit of the same shape. Row k is then the mode that best
                continues its row k, by pole and by size.

        Examples:
            >>> t = 0.01 * np.arange(200)
            >>> modes = jaxslra.fit(3 * np.exp(-2 * t) * np.cos(10 * np.pi * t + 1), 2).modes(0.01)
            >>> print(modes)
            frequency  damping  amplitude  phase
                    5        2          3      1
        """
        return self._table(dt, origin, like, errors=False)

    def mode_errors(
        self,
        dt: ArrayLike | None = None,
        *,
        origin: ArrayLike | None = None,
        like: Modes | None = None,
    ) -> ModeErrors:
        """The standard error of each entry and property of `modes(...)`.

        They are the roots of the diagonal of `covariance()`, so they allow for a correlated
        residual. They assume that the rank is right and that any input is exact. What is fixed, or
        held by a bound, has error zero.

        Args:
            dt: As for `modes`.
            origin: As for `modes`.
            like: As for `modes`: the earlier modes themselves, and not their errors.

        Examples:
            >>> noise = 0.1 * np.random.default_rng(0).standard_normal(200)
            >>> errors = jaxslra.fit(np.cos(0.3 * np.arange(200)) + noise, 2).mode_errors()
            >>> print(f"{errors.frequency[0]:.0e}")
            3e-05
        """
        return self._table(dt, origin, like, errors=True)

    @abc.abstractmethod
    def _table_source(self) -> tuple[TableFormula, Any]:
        """The formula for the table of modes, and the part of this result that it needs."""

    def _table(self, dt: Any, origin: Any, like: Any, errors: bool, **options: Any) -> Any:
        batch, (formula, part) = self.status.shape, self._table_source()
        axis = arguments.as_time_step(dt), arguments.as_origin(origin, batch)
        axis = TimeAxis(*jax.tree.map(lambda value: Shared(value, 0), axis))
        if like is not None:
            if not isinstance(like, Modes):
                raise TypeError(f"`like` must be an earlier `modes()`, not {type(like).__name__}.")
            arguments.check_like(np.shape(like.valid), (*batch, self._rank))
            own = np.ndim(like.valid) - 1
            like = jax.tree.map(lambda leaf: Shared(leaf, np.ndim(leaf) - own), like)
        samples = self._samples if errors else self._samples // self._rank
        options |= {"table": formula, "errors": errors, "has_channels": self._has_channels}
        return self._each(_table, part, axis, like, samples=samples, **options)

    def _printed_table(self, with_errors: bool) -> tuple[Modes, Parts]:
        """The modes of one known series, and how they print."""
        options: dict[str, Any] = {
            "dt": None,
            "origin": None,
            "like": None,
            "run": evaluate_on_host,
        }
        modes = self._table(errors=False, **options)
        errors = self._table(errors=True, **options) if with_errors else None
        return modes, table(modes, errors, self._each(_held, run=evaluate_on_host))

    @property
    def _rank(self) -> int:
        return self._estimate.model.b.shape[-1]

    @property
    def _width(self) -> int:
        return self._rank

    @property
    def _size_text(self) -> str:
        used = jax.device_get(self._estimate.model).rank
        return f"at rank {self._rank if self.status.ndim else used}"

    @property
    def _unit_text(self) -> str:
        return f"; rates are per {self._unit}"

    @property
    def _unit(self) -> str:
        if self._estimate.timing.unit is not None:
            return self._estimate.timing.unit
        if self._estimate.timing.start_time is not None:
            return "unit of `times`"
        if self._estimate.timing.dt is not None:
            return f"unit of time, with dt = {jax.device_get(self._estimate.timing.dt):.6g}"
        return "median step" if is_uneven(self._estimate) else "sample"


def has_unresolved(estimate: Estimate, part: Any, table: TableFormula) -> Array:
    """Whether the amplitude of any free mode is unresolved."""
    estimate, part = constant((estimate, part))
    xp, (order, valid) = namespace(estimate.scale), decomposition.mode_order(estimate)
    free = xp.take_along_axis(estimate.model.role == FREE, order, axis=-1)
    return (valid & free & ~table(estimate, part, TimeAxis(), False).resolved).any(-1)


def _table(
    estimate: Estimate,
    part: Any,
    axis: TimeAxis,
    like: Modes | None,
    table: TableFormula,
    errors: bool,
    has_channels: bool,
) -> Modes:
    found = table(estimate, part, axis, errors)
    if like is not None:
        modes = table(estimate, part, axis, False) if errors else found
        dt, system = estimate.timing.dt if axis.dt is None else axis.dt, estimate.model
        duration = (system.last - system.first + 1) * (1 if dt is None else dt)
        found = in_rows_of(like, modes, found, duration)
    return found if has_channels else without_channels(found)


def _held(estimate: Estimate) -> np.ndarray:
    """(..., rank, 2): whether a bound holds each row's damping, and its frequency."""
    system, (order, _) = estimate.model, decomposition.mode_order(estimate)
    held = system.held & (system.role == FREE)[..., None]
    return np.take_along_axis(held, order[..., None], axis=-2)
