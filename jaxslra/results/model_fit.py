"""The result of `fit_model`."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxslra.backend.arrays import Array, is_tracing, known_values, namespace
from jaxslra.backend.axes import Shared
from jaxslra.backend.namespace import blank_where, constant, evaluate_on_host
from jaxslra.backend.pytrees import pytree
from jaxslra.backend.settings import default_settings
from jaxslra.engine.custom.function import ColumnFunction, Form
from jaxslra.inputs import result_arguments as arguments
from jaxslra.inputs.model import as_function
from jaxslra.inputs.parameters import Shapes, as_dict, labels
from jaxslra.model.estimate import Estimate, ScannedGrid
from jaxslra.model.fitted import ColumnModel
from jaxslra.results import diagnostics, joint, model_formulas
from jaxslra.results.evaluation import signal_steps
from jaxslra.results.modes import HELD, SHOWN_CHANNELS
from jaxslra.results.printing import Parts, with_complex_error
from jaxslra.results.result import ModelFlags, Result, Run

_DISAGREES = (
    "With these times, `columns` no longer gives the fitted signal. Either a variable that it "
    "reads has changed: restore it, or bind it with functools.partial before the fit. Or a value "
    "depends on the other times, as in t - t.mean(): compute that part outside `columns`."
)


@pytree
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ModelFit(Result):
    """What `fit_model` returns. It is a pytree, and prints as a table of its parameters.

    Every array has the batch's leading axes, and a batch indexes like a `Fit`.

    Attributes:
        signal: `amplitudes @ columns(params, t)`, shaped like `x`, with its gaps filled.
        cost: `(x - signal)ᴴ W (x - signal)`, or the `loss`.
        status: A `Status` code.
        iterations: The steps that the winning descent took.
        stationarity: As for a `Fit`.
    """

    _estimate: Estimate[ColumnModel]
    _form: Form
    _shapes: Shapes = dataclasses.field(default=(), metadata={"static": True})
    _columns: Any = dataclasses.field(default=None, metadata={"static": True})

    _REMEDY = "Add the columns that the model lacks, or model the noise with `ar_weights`."
    _ILL_CONDITIONED = "dependent columns, or a parameter that has no effect."

    @property
    def params(self) -> dict[str, jax.Array]:
        """The fitted parameters by name. Each has the batch's axes, and then its own."""
        return self._each(_params, shapes=self._shapes)

    @property
    def param_errors(self) -> dict[str, jax.Array]:
        """The standard error of each of `params`, from `covariance()`.

        It is zero on a limit, and infinite for a parameter that has no effect.
        """
        return self._each(
            _param_errors, self._marked_form, shapes=self._shapes, samples=self._samples
        )

    @property
    def amplitudes(self) -> jax.Array:
        """The factor of each column: shape `(..., k)`, or `(..., channels, k)`."""
        dtype = self._estimate.model.amplitudes.dtype
        return self._series(model_formulas.amplitudes, length=0, dtype=dtype)

    @property
    def amplitude_errors(self) -> jax.Array:
        """The standard error of each of `amplitudes`; for a complex one, of each part."""
        return self._series(_amplitude_errors, self._marked_form, length=self._samples, dtype=float)

    def components(self) -> jax.Array:
        """Each column times its amplitude: `(..., k, n)`, or `(..., channels, k, n)`.

        Examples:
            >>> decay = lambda p, t: jax.numpy.stack([t**0, jax.numpy.exp(-p["rate"] * t)])
            >>> x = 2 + 3 * np.exp(-0.1 * np.arange(50))
            >>> result = jaxslra.fit_model(x, decay, {"rate": jaxslra.Parameter(0.2)})
            >>> result.components()[:, 0].round(6).tolist()
            [2.0, 3.0]
        """
        return self._series(
            model_formulas.components, self._marked_form.function, length=self._samples
        )

    def predict(self, t: ArrayLike) -> jax.Array:
        """`amplitudes @ columns(params, t)` at any times. It calls `columns` again.

        Args:
            t: A number, or shape `(..., count)`. Leading axes broadcast to those of the batch.

        Returns:
            Shaped like `signal`, with an entry for each time along the last axis.

        Raises:
            ValueError: If `columns` has changed since the fit, or if these times would change its
                values at the fitted ones. Under a JAX transformation the result is NaN instead.

        Examples:
            >>> decay = lambda p, t: jax.numpy.stack([t**0, jax.numpy.exp(-p["rate"] * t)])
            >>> x = 2 + 3 * np.exp(-0.1 * np.arange(50))
            >>> result = jaxslra.fit_model(x, decay, {"rate": jaxslra.Parameter(0.2)})
            >>> print(f"{result.predict(1000):.6f}")
            2.000000
        """
        return self._at_times(model_formulas.predict, t, self.signal.dtype)

    def predict_errors(self, t: ArrayLike) -> jax.Array:
        """The standard error of `predict(t)`, as for `Fit.predict_errors`.

        Args:
            t: As for `predict`.

        Examples:
            >>> decay = lambda p, t: jax.numpy.stack([t**0, jax.numpy.exp(-p["rate"] * t)])
            >>> x = 2 + 3 * np.exp(-0.1 * np.arange(50))
            >>> result = jaxslra.fit_model(x, decay, {"rate": jaxslra.Parameter(0.2)}, noise_sd=0.1)
            >>> print(f"{result.predict_errors(1000):.2f}")
            0.03
        """
        return self._at_times(model_formulas.predict_errors, t, self.cost.dtype, self._marked_form)

    @default_settings
    def _at_times(self, formula: Callable[..., Any], t: Any, dtype: np.dtype, *more: Any) -> Any:
        """A formula of the function at the times `t`, if that still gives the fitted signal.

        The function gets `t` amid the fitted times. Columns that read all of their argument then
        either give the right values, or show by changed ones that they cannot.
        """
        t = arguments.as_prediction_times(t, self.status.shape).astype(float)
        new, own = t if t.ndim else t[None], cast(Array, self._form.function.t)
        own = own if (known := known_values(own)) is None else known
        xp = np if isinstance(new, np.ndarray) and isinstance(own, np.ndarray) else jnp
        middle, count = self._samples // 2, new.shape[-1]
        times, wanted, fitted = own, (0, count), (self._samples, self._samples)
        if xp is not np or count != self._samples or (new != own).any():
            new = xp.broadcast_to(new, (*own.shape[:-1], count))
            times = xp.concatenate([own[..., :middle], new, own[..., middle:]], axis=-1)
            wanted = fitted = middle, middle + count
        function = jax.tree.map(lambda leaf: Shared(leaf, 1), self._function_at(times, t))
        agrees = self._each(
            model_formulas.agrees, function, self.signal, without=fitted, samples=times.shape[-1]
        )
        if (known := known_values(agrees)) is not None and not known.all():
            raise ValueError(_DISAGREES)
        static = {"dtype": dtype, "scalar": not t.ndim, "curve": formula, "part": wanted}
        return self._series(_part, agrees, *more, function, length=times.shape[-1], **static)

    def _function_at(self, times: Array, t: Array) -> ColumnFunction:
        is_traced = is_tracing((self, t))
        try:
            function = as_function(self._columns.value, self._shapes, times, is_traced)
        except (TypeError, ValueError) as error:
            if times.shape[-1] == self._samples or isinstance(
                error.__cause__, jax.errors.UnexpectedTracerError
            ):
                raise
            raise ValueError(
                f"`columns` works for the {self._samples} fitted times only, as when it closes "
                "over an array of that length. Compute that array from `t`."
            ) from error
        if function.count != self._form.function.count:
            raise ValueError(_DISAGREES)
        return function

    @property
    def _marked_form(self) -> Form:
        return jax.tree.map(lambda leaf: Shared(leaf, 1), self._form)

    @property
    def _marked(self) -> Self:
        return replace(self, _form=self._marked_form)

    @property
    def _width(self) -> int:
        return self._form.low.shape[-1] + self._form.function.count

    @property
    def _size_text(self) -> str:
        counts = {"parameter": self._form.low.shape[-1], "column": self._form.function.count}
        return "with " + " and ".join(f"{n} {word}{'s' * (n > 1)}" for word, n in counts.items())

    def _diagnose(self, run: Run) -> diagnostics.Diagnostics:
        found = super()._diagnose(run)
        missed_peak = self._each(_or_coarse, found.missed_peak, run=run)
        return replace(found, missed_peak=missed_peak)

    def _covariance_rows(self) -> list[joint.Row]:
        rows = [joint.Row(name, 0, k) for k, name in enumerate(labels(self._shapes))]
        first, count = len(rows), self._form.function.count
        for channel, label in enumerate(self._channel_labels):
            for k in range(count):
                name, is_complex = f"amplitudes[{label}{k}]", not self._form.real_amplitudes
                rows += joint.linear_rows(name, channel, first + k, count, is_complex)
        return rows

    def _covariance_source(self) -> tuple[Callable[..., Any], Any]:
        return model_formulas.joint_covariance, self._marked_form

    def _model_flags(self, run: Run) -> ModelFlags:
        return self._each(_flags, self._marked_form, samples=self._samples, run=run)

    def _model_curves(self, forecast: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._each(_curves, self._marked_form, samples=self._samples, run=evaluate_on_host)

    def _shared_times(self, steps: np.ndarray, dt: Array | None = None) -> np.ndarray:
        rows = np.reshape(jax.device_get(self._form.function.t), (-1, self._samples))
        if dt is None and self._estimate.timing.times is not None and (rows == rows[0]).all():
            return rows[0]
        return super()._shared_times(steps, dt)

    def _model_parts(self, residual: diagnostics.ResidualTests) -> Parts:
        host: dict[str, Any] = {"samples": self._samples, "run": evaluate_on_host}
        errors = self._each(model_formulas.errors, self._marked_form, **host)
        values = jax.device_get(self._estimate.model.parameters)
        amplitudes = self._each(model_formulas.amplitudes, **host)
        held = jax.device_get(self._estimate.model.on_limit)
        entries = list(
            zip(
                labels(self._shapes),
                values,
                errors.parameters,
                held,
                errors.undetermined_parameters,
                strict=True,
            )
        )
        for at in np.ndindex(amplitudes[:SHOWN_CHANNELS].shape):
            name = f"amplitudes{list(at[not self._has_channels :])}"
            is_held = self._form.nonnegative and amplitudes[at] == 0
            flags = is_held, errors.undetermined_amplitudes[at]
            entries.append((name, amplitudes[at], errors.amplitudes[at], *flags))
        rows = [["", "value"]]
        for name, value, error, is_held, _ in entries:
            rows.append(
                [
                    name,
                    with_complex_error(value, 0 if residual.exact else error) + "†" * int(is_held),
                ]
            )
        hidden = len(amplitudes) - SHOWN_CHANNELS
        undetermined = ", ".join(entry[0] for entry in entries if entry[-1])
        notes = {
            HELD: any(entry[-2] for entry in entries),
            f"Not shown: {hidden} of {len(amplitudes)} sets of amplitudes": hidden > 0,
            f"Warning: the data does not determine {undetermined}. The model has "
            f"{self._ILL_CONDITIONED} Drop what is surplus, or fix it.": undetermined,
        }
        return [], rows, [note for note, applies in notes.items() if applies]

    def _sampling_notes(self) -> list[str]:
        share = np.min(jax.device_get(_scanned_share(self._estimate)), initial=1.0)
        coarse = (
            f"Warning: the range is too large to scan. The columns demand {1 / share:.3g} times as "
            "many points, so a lower minimum may have been missed. Narrow the limits, or raise "
            "`effort`."
        )
        return [coarse] * bool(share < 1)


def _part(
    estimate: Estimate,
    agrees: Array,
    *more: Any,
    curve: Callable[..., Array],
    part: tuple[int, int],
) -> Array:
    return blank_where(~agrees, curve(estimate, *more)[..., slice(*part)])


def _params(estimate: Estimate, shapes: Shapes) -> dict[str, Array]:
    return as_dict(shapes, estimate.model.parameters)


def _param_errors(estimate: Estimate, form: Form, shapes: Shapes) -> dict[str, Array]:
    return as_dict(shapes, model_formulas.errors(estimate, form).parameters)


def _amplitude_errors(estimate: Estimate, form: Form) -> Array:
    return model_formulas.errors(estimate, form).amplitudes


def _or_coarse(estimate: Estimate, missed_peak: Array) -> Array:
    return missed_peak | (_scanned_share(estimate) < 1)


def _scanned_share(estimate: Estimate) -> Array:
    return estimate.scanned.share if isinstance(estimate.scanned, ScannedGrid) else 1.0


def _flags(estimate: Estimate, form: Form) -> ModelFlags:
    errors = model_formulas.errors(*constant((estimate, form)))
    found = errors.undetermined_parameters.any(-1) | errors.undetermined_amplitudes.any((-2, -1))
    return ModelFlags(growing=namespace(found).zeros_like(found), ill_conditioned=found)


def _curves(estimate: Estimate, form: Form) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    errors = model_formulas.predict_errors(estimate, form, form.function)
    return signal_steps(estimate) + 0 * estimate.scale[..., None], errors[..., :0], errors
