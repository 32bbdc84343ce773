"""The result of a fit."""

import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxslra.backend.arrays import Array
from jaxslra.backend.namespace import Shared, evaluate_on_host
from jaxslra.backend.pytrees import pytree
from jaxslra.inputs import result_arguments as arguments
from jaxslra.inputs.calendar.frames import series_frame
from jaxslra.model.state_space import Estimate
from jaxslra.model.status import Status
from jaxslra.results import covariance, decomposition, evaluation, summary
from jaxslra.results.evaluation import is_uneven
from jaxslra.results.modes import Modes, table
from jaxslra.results.printing import Parts, printable
from jaxslra.results.result import Result

if TYPE_CHECKING:
    from jaxslra.inputs.calendar.frames import DataFrame


@pytree
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(Result):
    """What `fit` returns. It is a pytree, and prints as a summary with a table of modes.

    Every array has the batch's leading axes. `signal`, `cost` and forecasts have the input's
    precision. Poles, the GLRR and modes are in double precision, since rounding a pole changes
    its n-th power n times as much. A series whose input was invalid, or whose method broke down,
    has a zero signal and cost.

    A batch indexes like its arrays: `fit[0]`, `fit[:10]` and `fit[fit.converged]` are fits too,
    and `len(fit)` is the length of its first axis.

    Attributes:
        signal: The approximation, shaped like `x`, with its gaps filled.
        cost: `(x - signal)ᴴ W (x - signal)`, or the `loss`, which equals it for small residuals.
        status: A `Status` code.
        iterations: The steps that the winning descent took.
        stationarity: The share of the residual's W-norm that lies in the tangent space
            (Lemma 3.2), beyond what rounding explains. It is zero at a minimum.
    """

    # The unit of time, where an uneven index set it.
    _step_text: str | None = dataclasses.field(default=None, metadata={"static": True})

    @property
    def poles(self) -> jax.Array:
        """The roots of `glrr`, complex, shape `(..., rank)`, by frequency and then damping.

        With uneven times, each is the factor by which its mode changes in one typical step.
        """
        return self._each(decomposition.poles)

    @property
    def glrr(self) -> jax.Array:
        """Shape `(..., rank + 1)`, with `Σ_j glrr[j]·signal[n+j] = 0` and largest entry -1."""
        arguments.require_even(is_uneven(self._estimate), "a recurrence")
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
        steps = arguments.as_steps(steps, "steps", is_uneven(self._estimate))
        return self._series(evaluation.forecast, length=steps, steps=steps)

    def predict(self, t: ArrayLike) -> jax.Array:
        """The signal at any times: between samples, before the first and after the last.

        It is the sum of the modes' formulas, and stays accurate where poles coincide. It is
        differentiable in `t` too. A mode that decays fast is very large before the first sample.

        Args:
            t: A number, or shape `(..., count)`, in the fit's unit. The first sample is at
                `times[0]`, or else at 0. Leading axes broadcast to those of the batch.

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
        return self._at(covariance.predict_errors, t, self.cost.dtype, self._samples)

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

    def modes(self, dt: ArrayLike | None = None) -> Modes:
        """The frequency, damping, amplitude and phase of each mode; see `Modes`.

        Args:
            dt: The time between samples, in the unit that you want for the rates. It replaces
                the fit's own step, which is 1 unless the fit was given `dt` or `times`.

        Examples:
            >>> t = 0.01 * np.arange(200)
            >>> modes = jaxslra.fit(3 * np.exp(-2 * t) * np.cos(10 * np.pi * t + 1), 2).modes(0.01)
            >>> print(modes)
            frequency  damping  amplitude  phase
                    5        2          3      1
        """
        return self._table(decomposition.modes, dt, samples=self._samples // self._rank)

    def mode_errors(self, dt: ArrayLike | None = None) -> Modes:
        """The standard error of each entry of `modes(dt)`, and of its Q and damping ratio.

        The covariance is `σ²(JᵀWJ)⁻¹`, with J the Jacobian of the signal in its free parameters
        and σ the `noise_sd`. It assumes that the rank is right and that the noise has a
        covariance proportional to `W⁻¹`. What is fixed, or held by a bound, has error zero.

        Args:
            dt: As for `modes`.

        Examples:
            >>> noise = 0.1 * np.random.default_rng(0).standard_normal(200)
            >>> errors = jaxslra.fit(np.cos(0.3 * np.arange(200)) + noise, 2).mode_errors()
            >>> print(f"{errors.frequency[0]:.0e}")
            3e-05
        """
        return self._table(covariance.mode_errors, dt, samples=self._samples)

    def to_frame(self, x: Any, forecast: int = 0) -> "DataFrame":
        """A pandas DataFrame with the columns `observed`, `signal`, `error` and `residual`.

        `error` is the standard error of `signal`, and `residual` is `observed - signal`. A batch
        or a set of channels has one more level of columns for each leading axis.

        Args:
            x: The data that was fitted. Its index, or else the fit's time, labels the rows.
            forecast: How many rows to add after the data. The index is continued for them.

        Examples:
            >>> x = np.arange(200.0) ** 2
            >>> jaxslra.fit(x, 3).to_frame(x, forecast=2).signal.tail(2).round(4).to_dict()
            {200: 40000.0, 201: 40401.0}
        """
        observed = arguments.as_fitted_data(x, self.signal.shape)
        forecast = arguments.as_steps(forecast, "forecast", is_uneven(self._estimate))
        steps, signal, error = self._curves(forecast)
        missing = np.full((*observed.shape[:-1], forecast), np.nan, signal.dtype)
        observed = np.concatenate([observed, missing], axis=-1)
        columns = {"observed": observed, "signal": signal, "error": error}
        columns["residual"] = observed - signal
        return series_frame(x, columns, self._shared_times(steps), self._samples - 1)

    def _at(self, formula: Callable[..., Any], t: Any, dtype: np.dtype, samples: int = 0) -> Any:
        t = arguments.as_prediction_times(t, self.status.shape)
        times = Shared(t if t.ndim else t[None], 1)
        length = samples + math.prod(t.shape[-1:])
        return self._series(formula, times, length=length, dtype=dtype, scalar=not t.ndim)

    def _table(self, formula: Callable[..., Modes], dt: Any, **options: Any) -> Modes:
        step = arguments.as_time_step(dt)
        more = self.signal, None if step is None else Shared(step, 0)
        return self._each(_table, *more, table=formula, has_channels=self._has_channels, **options)

    def _curves(self, forecast: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The steps of the samples and of a forecast, and the signal and its error there."""
        if not printable(self.status, self):
            raise TypeError("The fit is traced. Make tables and plots outside jit, vmap and grad.")
        options: dict[str, Any] = {"samples": self._samples + forecast, "run": evaluate_on_host}
        steps, future, error = self._each(_curves, forecast=forecast, **options)
        signal, shape = jax.device_get(self.signal), self.signal.shape[:-1]
        with np.errstate(over="ignore"):
            future = future.reshape(*shape, forecast).astype(signal.dtype)
            error = error.reshape(*shape, steps.shape[-1]).astype(self.cost.dtype)
        return steps, np.concatenate([signal, future], axis=-1), error

    def _shared_times(self, steps: np.ndarray, dt: Array | None = None) -> np.ndarray:
        """Steps as times in the fit's unit; the samples' numbers if the series differ in them."""
        own, start = jax.device_get((self._estimate.dt, self._estimate.start_time))
        dt = own if dt is None else dt
        times = steps if dt is None else steps * np.asarray(dt)[..., None]
        times = times if start is None else times + np.asarray(start)[..., None]
        rows = times.reshape(-1, times.shape[-1])
        if not len(rows) or (rows != rows[0]).any():
            return np.arange(steps.shape[-1])
        counted = dt is None and start is None and not is_uneven(self._estimate)
        return rows[0].astype(int) if counted else rows[0]

    @property
    def _unit(self) -> str:
        return summary.unit_of_time(self._estimate, self._step_text)

    def _model_parts(self) -> Parts:
        options: dict[str, Any] = {"samples": self._samples, "run": evaluate_on_host}
        findings = self._each(summary.examine, self.signal, **options)
        modes = self._table(decomposition.modes, None, **options)
        errors = None if findings.exact else self._table(covariance.mode_errors, None, **options)
        _, rows, notes = table(modes, errors, findings.held)
        return [], rows, notes + summary.warnings(findings, modes)

    def _batch_warnings(self, status: np.ndarray) -> list[str]:
        if self.signal.size > summary.MOST_EXAMINED:
            return []
        options: dict[str, Any] = {"samples": self._samples, "run": evaluate_on_host}
        findings = self._each(summary.examine, self.signal, **options)
        return summary.batch_warnings(findings, status <= Status.STALLED)


def _table(*given: Any, table: Callable[..., Modes], has_channels: bool) -> Modes:
    modes = table(*given)
    if has_channels:
        return modes
    amplitude, phase = modes.amplitude[..., 0, :], modes.phase[..., 0, :]
    return dataclasses.replace(modes, amplitude=amplitude, phase=phase)


def _curves(estimate: Estimate, forecast: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    ahead = np.arange(forecast) + float(estimate.observed.shape[-1])
    parts = evaluation.signal_steps(estimate), ahead
    leading = estimate.scale.shape
    steps = np.concatenate([np.broadcast_to(p, leading + p.shape[-1:]) for p in parts], axis=-1)
    in_steps = estimate._replace(dt=None, start_time=None)
    return (
        steps,
        evaluation.forecast(estimate, forecast),
        covariance.predict_errors(in_steps, steps),
    )
