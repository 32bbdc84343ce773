"""The result of a fit."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxslra.backend.arrays import Array
from jaxslra.backend.namespace import evaluate_on_host
from jaxslra.backend.pytrees import pytree
from jaxslra.inputs import result_arguments as arguments
from jaxslra.model.estimate import Estimate, ScannedBand
from jaxslra.model.history import History
from jaxslra.results import covariance, decomposition, diagnostics, evaluation, growth, joint
from jaxslra.results.decomposition import TimeAxis
from jaxslra.results.evaluation import lacks_grid
from jaxslra.results.modal import Modal, TableFormula, has_unresolved
from jaxslra.results.modes import Modes
from jaxslra.results.printing import Parts
from jaxslra.results.result import ModelFlags, Run


@pytree
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(Modal):
    """What `fit` returns. It is a pytree, and prints as a summary with a table of modes.

    Every array has the batch's leading axes. `signal`, `cost` and forecasts have the input's
    precision. Poles, the GLRR and modes are in double precision, since rounding a pole changes
    its n-th power n times as much. A series whose input was invalid, or whose method broke down,
    has NaN for its signal, its cost and all that derives from them. Its gradient is zero.

    A batch indexes like its arrays: `fit[0]`, `fit[:10]` and `fit[fit.converged]` are fits too,
    and `len(fit)` is the length of its first axis.

    Attributes:
        signal: The approximation, shaped like `x`, with its gaps filled.
        cost: `(x - signal)ᴴ W (x - signal)`, or the `loss`, which equals it for small residuals.
        status: A `Status` code.
        iterations: The steps that the winning descent took.
        stationarity: The share of the residual's W-norm that lies in the tangent space,
            beyond what rounding explains. It is zero at a minimum.
        history: With `history=True`, the `cost`, `step` and `glrr` of each iteration; else None.
    """

    history: History | None = None

    _GROWING = f"a growing mode that will distort a forecast. {growth.REMEDY}"

    @property
    def glrr(self) -> jax.Array:
        """Shape `(..., rank + 1)`, with `Σ_j glrr[j]·signal[n+j] = 0` and largest entry -1."""
        arguments.require_even(lacks_grid(self._estimate), "a recurrence")
        return self._each(decomposition.glrr)

    def forecast(self, steps: int) -> jax.Array:
        """Continue the signal by its own recurrence: `s[N], ..., s[N + steps - 1]`.

        Args:
            steps: How many samples.

        Returns:
            Shaped like `signal`, with `steps` samples. A growing mode keeps growing.

        Raises:
            ValueError: If the samples are uneven. Use `predict`.

        Examples:
            >>> jaxslra.fit(np.arange(200.0) ** 2, 3).forecast(2).round(4).tolist()
            [40000.0, 40401.0]
        """
        steps = arguments.as_steps(steps, "steps", lacks_grid(self._estimate))
        return self._series(evaluation.forecast, length=steps, steps=steps)

    def predict(self, t: ArrayLike) -> jax.Array:
        """The signal at any times: between samples, before the first and after the last.

        It is the sum of the modes' formulas, and stays accurate where poles coincide. It is
        differentiable in `t` too. A mode that decays fast is very large before the first sample.

        Args:
            t: A number, or shape `(..., count)`, in the fit's unit. That is the axis of `times`,
                or else one that starts at 0. Leading axes broadcast to those of the batch.

        Returns:
            Shaped like `signal`, with an entry for each time along the last axis.

        Examples:
            >>> jaxslra.fit(np.arange(200.0) ** 2, 3).predict([-3, 0.5, 300]).round(4).tolist()
            [9.0, 0.25, 90000.0]
        """
        return self._at(evaluation.predict, t, self.signal.dtype)

    def predict_errors(self, t: ArrayLike) -> jax.Array:
        """The standard error of `predict(t)`, from the covariance behind `mode_errors`.

        It is the error of the signal. For that of a new sample of unit weight, take
        `np.hypot(fit.predict_errors(t), fit.noise_sd)`. For complex data it is the root mean
        square of the errors of the real and the imaginary part.

        Args:
            t: As for `predict`.

        Returns:
            Real, and shaped like `predict(t)`.

        Examples:
            >>> noise = np.random.default_rng(0).standard_normal(100)
            >>> fit = jaxslra.fit(5 + noise, 1, fixed_poles=[1])
            >>> print(f"{fit.predict_errors(150) / fit.noise_sd:.3f}")
            0.100
        """
        return self._at(covariance.predict_errors, t, self.cost.dtype, samples=self._samples)

    def components(self) -> jax.Array:
        """The part of `signal` that each mode makes. The rows sum to `signal`.

        Row k belongs to row k of `modes()`. Poles that are too close to resolve form one
        component, in the first of their rows, and leave the others zero. So do the slow poles of
        a trend, if it has a pair that makes less than one cycle over the data.

        Returns:
            Shape `(..., rank, n)`, or `(..., channels, rank, n)` after `fit_multichannel`.

        Examples:
            >>> t = np.arange(200)
            >>> trend = jaxslra.fit(1 + t / 10 + np.cos(0.3 * t), 4).components()[0]
            >>> print(f"{trend[0]:.6f} {trend[199]:.6f}")
            1.000000 20.900000
        """
        return self._series(decomposition.components, self.signal, length=self._samples)

    def _table_source(self) -> tuple[TableFormula, Any]:
        return _table, self.signal

    def _covariance_rows(self) -> list[joint.Row]:
        return joint.mode_rows(
            self._rank, [(c, 0, at) for c, at in enumerate(self._channel_labels)]
        )

    def _covariance_source(self) -> tuple[Callable[..., Any], Any]:
        return _covariance, self.signal

    def _model_flags(self, run: Run) -> ModelFlags:
        return self._each(_flags, self.signal, samples=self._samples, run=run)

    def _as_forecast(self, steps: object) -> int:
        return arguments.as_steps(steps, "forecast", lacks_grid(self._estimate))

    def _model_curves(self, forecast: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        samples = self._samples + forecast
        return self._each(_curves, forecast=forecast, samples=samples, run=evaluate_on_host)

    def _model_parts(self, residual: diagnostics.ResidualTests) -> Parts:
        modes, (_, rows, notes) = self._printed_table(with_errors=not residual.exact)
        found = self._each(growth.examine, self.signal, samples=self._samples, run=evaluate_on_host)
        return [], rows, notes + self._range_notes() + found.warnings(modes)

    def _range_notes(self) -> list[str]:
        """At uneven times no Nyquist frequency ends the search, so the result says what did."""
        band, dt = jax.device_get((self._estimate.scanned, self._estimate.timing.dt))
        if not isinstance(band, ScannedBand) or band.highest == 0:
            return []
        higher = " For higher ones, pass bounds=Bounds(frequency=(low, high))."
        highest = band.highest / (1 if dt is None else dt)
        return [f"Frequencies up to {highest:.4g} were searched." + higher * (not band.is_complete)]


def _table(estimate: Estimate, signal: Array, axis: TimeAxis, errors: bool) -> Modes:
    return (covariance.mode_errors if errors else decomposition.modes)(estimate, signal, axis)


def _covariance(estimate: Estimate, signal: Array, rows: tuple[joint.Row]) -> tuple[Array, Array]:
    spread = covariance.spread_of(estimate)
    entries = joint.of_modes(
        decomposition.modes(estimate, signal, TimeAxis()),
        covariance.mode_errors(estimate, signal, TimeAxis(), spread),
        covariance.mode_changes(estimate, spread),
    )
    return joint.values_and_matrix(spread, [entries], rows)


def _flags(estimate: Estimate, signal: Array) -> ModelFlags:
    found = growth.examine(estimate, signal)
    growing = (found.short_lived | found.takes_over).any(-1)
    return ModelFlags(growing, has_unresolved(estimate, signal, _table))


def _curves(estimate: Estimate, forecast: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    parts = evaluation.signal_steps(estimate), evaluation.steps_ahead(estimate, forecast)
    leading = estimate.scale.shape
    steps = np.concatenate([np.broadcast_to(p, leading + p.shape[-1:]) for p in parts], axis=-1)
    in_steps = replace(estimate, timing=replace(estimate.timing, dt=None, start_time=None))
    return (
        steps,
        evaluation.forecast(estimate, forecast),
        covariance.predict_errors(in_steps, steps),
    )
