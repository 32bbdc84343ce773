"""What every result of a fit shares: how it ended, its batch, its warnings and its tables."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import jax
import numpy as np

from jaxslra.backend.arrays import Array
from jaxslra.backend.axes import Shared
from jaxslra.backend.namespace import (
    blank_where,
    constant_where,
    evaluate,
    evaluate_on_host,
    take_from_batch,
)
from jaxslra.inputs import result_arguments as arguments
from jaxslra.inputs.arrays import as_integer
from jaxslra.inputs.calendar.labels import check_order
from jaxslra.model.estimate import Estimate
from jaxslra.model.status import Call, Status, explain
from jaxslra.results import diagnostics, noise
from jaxslra.results.diagnostics import Diagnostics, ResidualTests
from jaxslra.results.evaluation import is_uneven
from jaxslra.results.frames import series_frame
from jaxslra.results.joint import Covariance, Names, Row
from jaxslra.results.printing import Parts, Printed, describe, printable

if TYPE_CHECKING:
    from jaxslra.results.frames import DataFrame

# A larger batch, in samples, would take over a second to examine, and prints only its statuses.
MOST_EXAMINED = 2_000_000
# `evaluate`, or `evaluate_on_host` for what is printed.
Run = Callable[..., Any]


class ModelFlags(NamedTuple):
    """The `Diagnostics` that concern the model, and not the residual."""

    growing: Array
    ill_conditioned: Array


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result(Printed):
    """The base of the results. A subclass says what its model is, and prints that."""

    signal: jax.Array
    cost: jax.Array
    status: jax.Array
    iterations: jax.Array
    stationarity: jax.Array
    _estimate: Estimate

    # How to add what the model lacks, and what a batch says of its `growing` and
    # `ill_conditioned` series.
    _REMEDY: ClassVar[str]
    _GROWING: ClassVar[str] = ""
    _ILL_CONDITIONED: ClassVar[str]

    @property
    def converged(self) -> jax.Array:
        """Whether `stationarity` reached `tol`, or 1e-6 where rounding allowed no further step."""
        return evaluate(_converged, (self.status,))

    @property
    def noise_sd(self) -> jax.Array:
        """The noise level at unit weight, shape `(...)`: as it was given, or `√(cost / dof)`.

        For complex data it is that of the real and of the imaginary part, and with `ar_weights`
        that of the innovations. Under a robust loss it is the level that gives the right standard
        errors. For `loss="poisson"` it is 1, and a sample's variance is the signal itself.
        """
        return self._each(_noise_sd, dtype=self.cost.dtype)

    @property
    def dof(self) -> jax.Array:
        """The observed samples less the free parameters, shape `(...)`. A complex one counts twice.

        Unless the noise level is known, an interval takes Student's t with this many degrees.
        """
        return self._each(noise.degrees_of_freedom)

    def covariance(self) -> Covariance:
        """The covariance of the real numbers in the printed table, to propagate their errors.

        Its rows are each mode's frequency, damping, amplitude and phase, for all `rank` rows of
        `modes()`, and then a response's offset and delay. For a model they are its parameters and
        then its amplitudes. The roots of the diagonal are the errors that the result reports.

        It is `σ²(JᵀWJ)⁻¹`, with J the Jacobian of the signal and σ the `noise_sd`. If the residual
        is correlated it is `(JᵀWJ)⁻¹·JᵀWΣWJ·(JᵀWJ)⁻¹`, with Σ from an autoregression of the
        residual, unless `noise_sd`, the weights or `loss="poisson"` describe the noise.

        Returns:
            A named tuple of `names`, `values` `(..., k)` and `matrix` `(..., k, k)`.

        Examples:
            >>> fit = jaxslra.fit(0.9 ** np.arange(50), 1, noise_sd=0.1)
            >>> names, values, matrix = fit.covariance()
            >>> print(names[1], f"{values[1]:.3f} ± {matrix[1, 1] ** 0.5:.3f}")
            damping[0] 0.105 ± 0.009
        """
        rows = tuple(self._covariance_rows())
        formula, part = self._covariance_source()
        values, matrix = self._each(formula, part, rows=rows, samples=self._samples + len(rows))
        return Covariance(Names(row.name for row in rows), values, matrix)

    def diagnostics(self) -> Diagnostics:
        """What the printed result warns of, as boolean arrays that a traced program can mask on.

        Returns:
            A record of `growing`, `correlated`, `ill_conditioned` and `missed_peak`, each `(...)`.

        Examples:
            >>> x = np.cos(0.3 * np.arange(200)) + 0.5 * np.cos(1.3 * np.arange(200))
            >>> [bool(jaxslra.fit(x, rank).diagnostics().missed_peak) for rank in (2, 4)]
            [True, False]
        """
        return self._diagnose(evaluate)

    def to_frame(self, x: Any, forecast: int = 0) -> "DataFrame":
        """A pandas DataFrame with the columns `observed`, `signal`, `error` and `residual`.

        `error` is the standard error of `signal`, and `residual` is `observed - signal`. A batch
        or a set of channels has one more level of columns for each leading axis.

        Args:
            x: The data that was fitted, in the same order. Its index, or else the fit's time,
                labels the rows.
            forecast: How many rows to add after the data of a `Fit`. The index is continued.

        Examples:
            >>> x = np.arange(200.0) ** 2
            >>> jaxslra.fit(x, 3).to_frame(x, forecast=2).signal.tail(2).round(4).to_dict()
            {200: 40000.0, 201: 40401.0}
        """
        observed = arguments.as_fitted_data(x, self.signal.shape)
        forecast = self._as_forecast(forecast)
        steps, signal, error = self._curves(forecast)
        timing = self._estimate.timing
        if timing.unit is not None or (timing.positions is not None and timing.start_time is None):
            check_order(x, steps[..., : observed.shape[-1]])  # its index gave the fit's times
        missing = np.full((*observed.shape[:-1], forecast), np.nan, signal.dtype)
        observed = np.concatenate([observed, missing], axis=-1)
        columns = {"observed": observed, "signal": signal, "error": error}
        columns["residual"] = observed - signal
        return series_frame(x, columns, self._shared_times(steps), self._span)

    @property
    def message(self) -> str:
        """The cause and the remedy for each status that occurs. Not available under `jit`."""
        codes, counts = np.unique(jax.device_get(self.status), return_counts=True)
        labels = [f"{count} series: " if self.status.ndim else "" for count in counts]
        call = Call(np.max(jax.device_get(self._estimate.call), initial=0))
        texts = [explain(Status(code), call) for code in codes]
        return "\n".join(map(str.__add__, labels, texts))

    def __getitem__(self, index: Any) -> Self:
        index = arguments.as_batch_index(index, self.status.shape)
        return take_from_batch(self._marked, self.status.shape, index)

    def __len__(self) -> int:
        if not self.status.ndim:
            raise TypeError("A single fit has no length. Its samples are in fit.signal.")
        return len(self.status)

    def __bool__(self) -> bool:
        return True

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        # NumPy would otherwise take a batch for a sequence, and split it into its series.
        if dtype is not None and np.dtype(dtype).kind != "O":
            raise TypeError(
                f"A {type(self).__name__} is not an array of numbers. Use its `signal`."
            )
        holder = np.empty((), object)
        holder.fill(self)
        return holder

    @property
    @abc.abstractmethod
    def _width(self) -> int:
        """About how many columns a formula holds for each channel."""

    @abc.abstractmethod
    def _covariance_rows(self) -> list[Row]:
        """The rows of `covariance`."""

    @abc.abstractmethod
    def _covariance_source(self) -> tuple[Callable[..., Any], Any]:
        """The formula for its values and its matrix, and the part of this result that it needs."""

    @property
    def _channel_labels(self) -> list[str]:
        """How each channel starts an index in a name."""
        channels = self._estimate.observed.shape[-2]
        return [f"{channel}, " * self._has_channels for channel in range(channels)]

    @property
    def _samples(self) -> int:
        return self._estimate.observed.shape[-1]

    @property
    def _span(self) -> int:
        """The steps from the first sample of a known series to its last."""
        length = self._estimate.timing.grid_length
        return (self._samples if length is None else int(np.max(jax.device_get(length)))) - 1

    @property
    def _has_channels(self) -> bool:
        return self.signal.ndim > self.status.ndim + 1

    @property
    def _marked(self) -> Self:
        """This result, with the arrays that may lack the batch's axes marked as `Shared`."""
        return self

    def _each(
        self,
        formula: Callable[..., Any],
        *more: Any,
        samples: int = 0,
        run: Run = evaluate,
        **static: Any,
    ) -> Any:
        """`formula(estimate, *more, **static)` for each series. It works on `samples` times."""
        channels = self._estimate.observed.shape[-2]
        entries = channels * self._width * (self._width + samples)
        arguments = self._estimate, *more
        return run(
            _unless_failed, arguments, self.status.ndim, entries, of_series=formula, **static
        )

    def _series(self, formula: Callable[..., Any], *more: Any, length: int, **static: Any) -> Any:
        """`_each` for a formula whose result is like `signal`, with `length` samples."""
        static.setdefault("dtype", self.signal.dtype)
        static["has_channels"] = self._has_channels
        return self._each(_like_signal, *more, samples=length, series=formula, **static)

    def _at(
        self, formula: Callable[..., Any], t: Any, dtype: np.dtype, *more: Any, samples: int = 0
    ) -> Any:
        """`_series` for a formula of the user's times `t`, which is its last argument."""
        t = arguments.as_prediction_times(t, self.status.shape)
        times = Shared(t if t.ndim else t[None], 1)
        length = samples + math.prod(t.shape[-1:])
        return self._series(formula, *more, times, length=length, dtype=dtype, scalar=not t.ndim)

    def _diagnose(self, run: Run) -> Diagnostics:
        correlated, has_peak = self._each(
            _residual_flags, self.signal, samples=self._samples, run=run
        )
        growing, ill_conditioned = self._model_flags(run)
        return Diagnostics(growing, correlated, ill_conditioned, has_peak)

    @abc.abstractmethod
    def _model_flags(self, run: Run) -> ModelFlags:
        """What is doubtful in the model of each series."""

    def _as_forecast(self, steps: object) -> int:
        """How many samples to add after the data."""
        if as_integer(steps, "forecast", minimum=0):
            raise ValueError(
                f"A {type(self).__name__} does not continue by itself. Leave `forecast` out, and "
                "use its `simulate` or `predict`."
            )
        return 0

    def _curves(self, forecast: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The steps of the samples and of a forecast, and the signal and its error there."""
        if not printable(self.status, self):
            raise TypeError("The fit is traced. Make tables and plots outside jit, vmap and grad.")
        steps, future, error = self._model_curves(forecast)
        signal, shape = jax.device_get(self.signal), self.signal.shape[:-1]
        with np.errstate(over="ignore"):
            future = future.reshape(*shape, forecast).astype(signal.dtype)
            error = error.reshape(*shape, steps.shape[-1]).astype(self.cost.dtype)
        return steps, np.concatenate([signal, future], axis=-1), error

    @abc.abstractmethod
    def _model_curves(self, forecast: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The steps of `_curves`, the forecast alone, and the errors."""

    def _shared_times(self, steps: np.ndarray, dt: Array | None = None) -> np.ndarray:
        """Steps as times in the fit's unit; the samples' numbers if the series differ in them."""
        own, start = jax.device_get((self._estimate.timing.dt, self._estimate.timing.start_time))
        dt = own if dt is None else dt
        times = steps if dt is None else steps * np.asarray(dt)[..., None]
        if start is not None:
            is_whole = start.dtype.kind in "iu"
            times = start[..., None] + (np.rint(times).astype(start.dtype) if is_whole else times)
        rows = times.reshape(-1, times.shape[-1])
        if not len(rows) or (rows != rows[0]).any():
            return np.arange(steps.shape[-1])
        counted = dt is None and start is None and not is_uneven(self._estimate)
        return rows[0].astype(int) if counted else rows[0]

    def _parts(self) -> Parts:
        name = type(self).__name__
        if not printable(self.status, self):
            return [f"{name}({describe(self.signal)})"], [], []
        status, cost, stationarity, iterations = jax.device_get(
            (self.status, self.cost, self.stationarity, self.iterations)
        )
        title = f"{name} of shape {self.signal.shape} {self._size_text}"
        faults = self.message.splitlines() if np.any(status != Status.CONVERGED) else []
        notes = self._sampling_notes()
        if status.ndim:
            done = f"{np.sum(status == Status.CONVERGED)} of {status.size} converged"
            return [f"{title}: {done}"], [], faults + self._batch_warnings(status) + notes
        ending = f"{title}: {Status(int(status)).name.lower()}"
        if status > Status.STALLED:
            return [ending], [], faults
        progress = f"cost {cost:.9g}, stationarity {stationarity:.1e}, {iterations} iterations"
        residual = self._each(
            diagnostics.examine, self.signal, samples=self._samples, run=evaluate_on_host
        )
        above, rows, below = self._model_parts(residual)
        below += residual.lines(self._REMEDY, noise.is_modelled(self._estimate)) + notes + faults
        return [ending, progress + self._unit_text, *above], rows, below

    @property
    @abc.abstractmethod
    def _size_text(self) -> str:
        """The size of the model, for a title."""

    @property
    def _unit_text(self) -> str:
        return ""

    @abc.abstractmethod
    def _model_parts(self, residual: ResidualTests) -> Parts:
        """How the model of one known series prints, with its own warnings."""

    def _sampling_notes(self) -> list[str]:
        if self._estimate.timing.index_rounding is None:
            return []
        share = np.max(jax.device_get(self._estimate.timing.index_rounding), initial=0)
        return [
            f"The stamps were taken for an even grid with rounding, of up to {share:.2g} of a "
            "step. Given as `times`, `fit` takes them as exact, unless an option needs a grid."
        ]

    def _batch_warnings(self, status: np.ndarray) -> list[str]:
        if self.signal.size > MOST_EXAMINED:
            return []
        found = self._diagnose(evaluate_on_host)
        is_modelled = noise.is_modelled(self._estimate)
        effect = "so the errors are too small" if is_modelled else "which the errors allow for"
        texts = [
            ("Warning: ", self._GROWING, found.growing),
            ("Warning: " * is_modelled, f"a correlated residual, {effect}.", found.correlated),
            ("Warning: ", self._ILL_CONDITIONED, found.ill_conditioned),
            ("Warning: ", "a peak that the fit may have missed.", found.missed_peak),
        ]
        return [
            f"{kind}{len(places)} series, such as fit[{', '.join(map(str, places[0]))}], "
            f"with {text}"
            for kind, text, flags in texts
            if len(places := np.argwhere(flags & (status <= Status.STALLED)))
        ]


def _unless_failed(
    estimate: Estimate, *more: Any, of_series: Callable[..., Any], **static: Any
) -> Any:
    """The result of a formula; for a series whose fit has failed, NaN with a zero derivative."""
    result = of_series(*constant_where(estimate.has_failed, (estimate, *more)), **static)
    return blank_where(estimate.has_failed, result)


def _residual_flags(estimate: Estimate, signal: Array) -> tuple[Array, Array]:
    found = diagnostics.examine(estimate, signal)
    return found.order > 0, found.has_peak


def _converged(status: Array) -> Array:
    return status == int(Status.CONVERGED)


def _noise_sd(estimate: Estimate, dtype: np.dtype) -> Array:
    return (estimate.scale * noise.noise_sd(estimate)).astype(dtype)


def _like_signal(
    estimate: Estimate,
    *more: Array,
    series: Callable[..., Array],
    dtype: np.dtype,
    has_channels: bool,
    scalar: bool = False,
    **static: Any,
) -> Array:
    """The result of `series`, without the axes that the user's arguments did not have."""
    values = series(estimate, *more, **static).astype(dtype)
    values = values if has_channels else values.squeeze(estimate.scale.ndim)
    return values[..., 0] if scalar else values
