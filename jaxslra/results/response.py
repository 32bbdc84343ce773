"""The result of `fit_response`."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxslra.backend.arrays import Array, known_values
from jaxslra.backend.axes import Shared
from jaxslra.backend.namespace import constant, evaluate_on_host, possibly
from jaxslra.backend.pytrees import pytree
from jaxslra.inputs.arrays import as_integer
from jaxslra.inputs.calendar.labels import check_even
from jaxslra.inputs.limits import check_states
from jaxslra.inputs.response import as_frequencies, as_input, with_input_axes
from jaxslra.model.estimate import Estimate
from jaxslra.model.input import WHOLE_DELAY
from jaxslra.results import diagnostics, joint, realization, transfer
from jaxslra.results.decomposition import TimeAxis
from jaxslra.results.evaluation import signal_steps
from jaxslra.results.modal import Modal, TableFormula, has_unresolved
from jaxslra.results.modes import HELD, SHOWN_CHANNELS
from jaxslra.results.printing import Parts, with_complex_error, with_error
from jaxslra.results.result import ModelFlags, Run
from jaxslra.results.transfer import Plant

# A pole that `stable=True` holds on the unit circle is there up to this rounding.
ON_CIRCLE = 1e-12
# A true integrator lies this many errors outside the circle in about one fit of 1000.
UNSTABLE_ERRORS = 3.0


@pytree
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Response(Modal):
    """What `fit_response` returns. It is a pytree, and prints as a summary with a table of modes.

    Every array has the batch's leading axes, and a batch indexes like a `Fit`. After
    `multi_input=True`, amplitudes, impulse responses and frequency responses have an axis of the
    inputs before their last.

    Attributes:
        signal: The fitted output with all its terms, shaped like `x`, with its gaps filled.
        cost: `(x - signal)ᴴ W (x - signal)`.
        status: A `Status` code.
        iterations: The steps that the winning descent took.
        stationarity: As for a `Fit`.
    """

    _plant: Plant

    _REMEDY = "Raise `rank`, or try `delay`, `offset`, `transient` or `ar_weights`."
    _GROWING = "an unstable pole, so that a simulation grows without bound. Pass stable=True."

    @property
    def offset(self) -> jax.Array:
        """The constant in each output, shaped like `signal` without its last axis, or else zero."""
        return self._series(transfer.offset, self._plant, length=1)[..., 0]

    @property
    def offset_error(self) -> jax.Array:
        """The standard error of `offset`; for complex data, of each part."""
        options: dict[str, Any] = {"length": self._samples, "dtype": self.cost.dtype}
        return self._series(transfer.offset_error, self._plant, **options)[..., 0]

    @property
    def delay(self) -> jax.Array:
        """The delay of the input in the unit of `dt`, as given or fitted, shape `(...)`."""
        return self._each(transfer.delay, self._plant, error=False)

    @property
    def delay_error(self) -> jax.Array:
        """The standard error of `delay`. It is zero if that was given, or lies on a limit."""
        return self._each(transfer.delay, self._plant, error=True, samples=self._samples)

    def impulse_response(self, steps: int) -> jax.Array:
        """`h[0], ..., h[steps - 1]`, with the feedthrough as `h[0]` if there is one.

        The lags count from the delayed input, so it does not include `delay`.

        Args:
            steps: How many lags.

        Returns:
            Shaped like `signal`, with `steps` samples.

        Examples:
            >>> u = np.random.default_rng(0).standard_normal(200)
            >>> x = np.convolve(u, 0.5 ** np.arange(200))[:200]
            >>> jaxslra.fit_response(x, u, 1).impulse_response(3).round(6).tolist()
            [1.0, 0.5, 0.25]
        """
        steps = as_integer(steps, "steps", minimum=0)
        return self._series(transfer.impulse_response, self._plant, length=steps, steps=steps)

    def frequency_response(self, frequency: ArrayLike) -> jax.Array:
        """`H(f) = Σ_k h[k]·exp(-2πi·f·k·dt)`, as the rational function that this sum is.

        It includes the factor by which `delay` filters the input.

        Args:
            frequency: A number, or shape `(..., count)`, in cycles for each unit of the fit's time.
                Leading axes broadcast to those of the batch.

        Returns:
            Complex, and shaped like `signal` with an entry for each frequency.

        Examples:
            >>> u = np.random.default_rng(0).standard_normal(200)
            >>> x = np.convolve(u, 0.5 ** np.arange(200))[:200]
            >>> print(f"{jaxslra.fit_response(x, u, 1).frequency_response(0.25):.4f}")
            0.8000-0.4000j
        """
        values = as_frequencies(frequency, self.status.shape)
        listed = values if values.ndim else values[None]
        return self._series(
            transfer.frequency_response,
            self._plant,
            Shared(listed, 1),
            length=listed.shape[-1],
            dtype=np.result_type(self.signal.dtype, np.complex64),
            scalar=not values.ndim,
        )

    def simulate(self, input: ArrayLike, *, transient: bool = False) -> jax.Array:
        """The output for another input, with the delay and the offset.

        Args:
            input: Shape `(..., m)` or, after `multi_input=True`, `(..., inputs, m)`, of any
                length. Leading axes broadcast as they do in the fit.
            transient: Start from the fitted initial state, and not from rest. Use it for an input
                that continues the fitted one.

        Returns:
            Shaped like `signal`, with m samples.

        Examples:
            >>> u = np.random.default_rng(0).standard_normal(200)
            >>> x = np.convolve(u, 0.5 ** np.arange(200))[:200]
            >>> jaxslra.fit_response(x, u, 1).simulate(np.ones(3)).round(6).tolist()
            [1.0, 1.5, 1.75]
        """
        check_even(input, "input")
        multi_input, inputs = self._plant.multi_input, self._plant.terms.modal.shape[-2]
        leading = self.status.shape if multi_input else self.signal.shape[:-1]
        values = with_input_axes(
            as_input(input, leading, multi_input), self._has_channels, multi_input
        )
        if values.shape[-2] != inputs:
            raise ValueError(f"`input` has {values.shape[-2]} inputs, but the fit had {inputs}.")
        dtype = np.result_type(self.signal.dtype, np.complex64 if values.dtype == complex else bool)
        static = {"dtype": dtype, "transient": bool(transient) and self._plant.terms.has_transient}
        return self._series(
            transfer.simulate, self._plant, Shared(values, 3), length=values.shape[-1], **static
        )

    def state_space(self) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
        """`(A, B, C, D)`, with `x[n+1] = A·x[n] + B·u[n]` and `y[n] = C·x[n] + D·u[n]`.

        From a zero state it gives `simulate(u)` less the offset. The matrices are real for real
        data. There are `rank` states for each input or for each output, whichever are fewer, and
        one for each sample of each input's delay.

        Other tools need the step too: `scipy.signal.dlsim((A, B, C, D, dt), u)`, or
        `control.ss(A, B, C, D, dt)`. Without it, python-control makes a continuous system. Both
        drop imaginary parts, so simulate a complex model with `simulate`.

        Raises:
            ValueError: If the delay is negative or traced, or so long that A would not fit in
                memory.

        Examples:
            >>> u = np.random.default_rng(0).standard_normal(200)
            >>> x = np.convolve(u, 0.5 ** np.arange(200))[:200]
            >>> a, b, c, d = jaxslra.fit_response(x, u, 1).state_space()
            >>> print(f"{a[0, 0]:.4f} {(c @ b)[0, 0]:.4f} {d[0, 0]:.4f}")
            0.5000 0.5000 1.0000
        """
        delay = (
            np.zeros(())
            if self._plant.terms.delay is None
            else known_values(self._plant.terms.delay)
        )
        if delay is None:
            raise ValueError(
                "The delay sets the number of states, so it cannot be traced. Call `state_space` "
                "outside jax.jit, vmap and grad."
            )
        if (delay < -WHOLE_DELAY).any():
            raise ValueError(
                "A negative delay lets the output lead the input, which no state space can "
                "express. Move the input earlier, and fit again."
            )
        taps = max(math.ceil(delay.max(initial=0) - WHOLE_DELAY), 0)
        check_states((self._rank + taps) * self._plant.input.shape[-2], self.status.size)
        return self._each(realization.state_space, self._plant, taps=taps, samples=taps**2)

    @property
    def _width(self) -> int:
        return self._rank * self._plant.terms.modal.shape[-2]

    def _table_source(self) -> tuple[TableFormula, Any]:
        return transfer.modes, self._plant

    def _covariance_rows(self) -> list[joint.Row]:
        terms, labels = self._plant.terms, self._channel_labels
        inputs, is_complex = terms.modal.shape[-2], self.signal.dtype.kind == "c"
        places = [
            (channel, k, label + f"{k}, " * self._plant.multi_input)
            for channel, label in enumerate(labels)
            for k in range(inputs)
        ]
        rows, column = joint.mode_rows(self._rank, places), 4 * self._rank * inputs
        for channel in range(len(labels) * terms.has_offset):
            name = "offset" + f"[{channel}]" * self._has_channels
            rows += joint.linear_rows(name, channel, column, 1, is_complex)
        return rows + [joint.Row("delay", 0, column + 2)] * (terms.delay is not None)

    def _covariance_source(self) -> tuple[Callable[..., Any], Any]:
        return transfer.joint_covariance, self._plant

    def _model_flags(self, run: Run) -> ModelFlags:
        return self._each(_flags, self._plant, samples=self._samples, run=run)

    def _model_curves(self, forecast: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._each(_curves, self._plant, samples=self._samples, run=evaluate_on_host)

    def _model_parts(self, residual: diagnostics.ResidualTests) -> Parts:
        plant, above = self._plant, []
        _, (_, rows, notes) = self._printed_table(with_errors=not residual.exact)
        host: dict[str, Any] = {"samples": self._samples, "run": evaluate_on_host}
        if plant.terms.delay is not None:
            delay, error = (
                self._each(transfer.delay, plant, error=e, **host) for e in (False, True)
            )
            is_held = plant.terms.delay_is_free is not None and not jax.device_get(
                plant.terms.delay_is_free
            )
            above.append(f"delay {with_error(float(delay), float(error))}{'†' * is_held}")
            notes += [HELD] * (is_held and HELD not in notes)
        if jax.device_get(plant.terms.first_lag):
            above.append("feedthrough: h[0] is free, and the modes hold from lag 1")
        if plant.terms.has_offset:
            offset = self._each(transfer.offset, plant, **host)[..., 0]
            error = self._each(transfer.offset_error, plant, **host)[..., 0]
            shown = map(with_complex_error, offset[:SHOWN_CHANNELS], error)
            above.append(f"offset {', '.join(shown)}{', ...' * (len(offset) > SHOWN_CHANNELS)}")
        is_unstable = self._each(_is_unstable, plant, **host)
        return above, rows, notes + [f"Warning: the model has {self._GROWING}"] * bool(is_unstable)

    def _sampling_notes(self) -> list[str]:
        paired = "Output i sees only input i. If each sees all of them, pass multi_input=True."
        return super()._sampling_notes() + [paired] * self._plant.paired_inputs


def _is_unstable(estimate: Estimate, plant: Plant) -> Array:
    """Whether a pole lies outside the unit circle by more than its error explains."""
    is_outside = (abs(estimate.model.forward_poles().values) > 1 + ON_CIRCLE).any(-1)
    if not possibly(is_outside):
        return is_outside
    modes, errors = (
        transfer.modes(*constant((estimate, plant)), TimeAxis(), e) for e in (False, True)
    )
    return is_outside & (-modes.damping > UNSTABLE_ERRORS * errors.damping).any(-1)


def _flags(estimate: Estimate, plant: Plant) -> ModelFlags:
    return ModelFlags(
        _is_unstable(estimate, plant), has_unresolved(estimate, plant, transfer.modes)
    )


def _curves(estimate: Estimate, plant: Plant) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    errors, positions = transfer.signal_errors(estimate, plant), estimate.timing.positions
    if positions is not None:
        errors = np.take_along_axis(errors, positions[..., None, :], axis=-1)
    return signal_steps(estimate) + 0 * estimate.scale[..., None], errors[..., :0], errors
