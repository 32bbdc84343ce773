"""The result of `fit_response`."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxslra.backend.namespace import Shared, evaluate_on_host
from jaxslra.backend.pytrees import pytree
from jaxslra.inputs import result_arguments as arguments
from jaxslra.inputs.arrays import as_integer
from jaxslra.inputs.response import as_frequencies, as_input
from jaxslra.results import decomposition, transfer
from jaxslra.results.modes import Modes, table
from jaxslra.results.printing import Parts, brief
from jaxslra.results.result import Result
from jaxslra.results.transfer import Terms


@pytree
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Response(Result):
    """What `fit_response` returns. It is a pytree, and prints as a summary with a table of modes.

    Every array has the batch's leading axes, and a batch indexes like a `Fit`.

    Attributes:
        signal: The fitted output with all its terms, shaped like `x`, with its gaps filled.
        cost: `(x - signal)ᴴ W (x - signal)`.
        status: A `Status` code.
        iterations: The steps that the winning descent took.
        stationarity: As for a `Fit`.
    """

    _terms: Terms  # what it has beside the modes of its impulse response, which `_estimate` holds

    @property
    def poles(self) -> jax.Array:
        """The poles of the impulse response, shape `(..., rank)`, by frequency and then damping."""
        return self._each(decomposition.poles)

    @property
    def offset(self) -> jax.Array:
        """The constant in each output, shaped like `signal` without its last axis, or else zero."""
        return self._series(transfer.offset, self._terms, length=1)[..., 0]

    def modes(self, dt: ArrayLike | None = None) -> Modes:
        """The modes of the impulse response `h[k]`. Amplitude and phase refer to lag 0.

        Args:
            dt: As for `Fit.modes`. It changes the rates, and not the amplitudes.

        Examples:
            >>> u = np.random.default_rng(0).standard_normal(200)
            >>> x = np.convolve(u, 3 * np.exp(-0.1 * np.arange(200)))[:200]
            >>> print(jaxslra.fit_response(x, u, 1).modes())
            frequency  damping  amplitude  phase
                    0      0.1          3      0
        """
        return self._table(dt, errors=False)

    def mode_errors(self, dt: ArrayLike | None = None) -> Modes:
        """The standard error of each entry of `modes(dt)`, as for `Fit.mode_errors`.

        It allows for the offset, the feedthrough and the transient, and takes the input as exact.

        Args:
            dt: As for `modes`.

        Examples:
            >>> u, noise = np.random.default_rng(0).standard_normal((2, 200))
            >>> x = np.convolve(u, 0.9 ** np.arange(200))[:200] + 0.1 * noise
            >>> print(f"{jaxslra.fit_response(x, u, 1).mode_errors().damping[0]:.0e}")
            7e-04
        """
        return self._table(dt, errors=True)

    def impulse_response(self, steps: int) -> jax.Array:
        """`h[0], ..., h[steps - 1]`, with the feedthrough as `h[0]` if there is one.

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
        return self._series(transfer.impulse_response, self._terms, length=steps, steps=steps)

    def frequency_response(self, frequency: ArrayLike) -> jax.Array:
        """`H(f) = Σ_k h[k]·exp(-2πi·f·k·dt)`, as the rational function that this sum is.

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
            self._terms,
            Shared(listed, 1),
            length=listed.shape[-1],
            dtype=np.result_type(self.signal.dtype, np.complex64),
            scalar=not values.ndim,
        )

    def simulate(self, input: ArrayLike) -> jax.Array:
        """The output for another input, from rest: with the offset, and without the transient.

        Args:
            input: Shape `(..., m)`, of any length. Leading axes broadcast to those of `signal`.

        Returns:
            Shaped like `signal`, with m samples.

        Examples:
            >>> u = np.random.default_rng(0).standard_normal(200)
            >>> x = np.convolve(u, 0.5 ** np.arange(200))[:200]
            >>> jaxslra.fit_response(x, u, 1).simulate(np.ones(3)).round(6).tolist()
            [1.0, 1.5, 1.75]
        """
        values = as_input(input, self.signal.shape[:-1])
        dtype = np.result_type(self.signal.dtype, np.complex64 if values.dtype == complex else bool)
        if not (self._has_channels and values.ndim > 1):
            values = values[..., None, :]
        length = values.shape[-1]
        return self._series(
            transfer.simulate, self._terms, Shared(values, 2), length=length, dtype=dtype
        )

    @property
    def _extra_columns(self) -> int:
        return self._terms.source.extra_columns(self._rank)

    def _table(self, dt: Any, errors: bool, **options: Any) -> Modes:
        step = arguments.as_time_step(dt)
        more = self._terms, None if step is None else Shared(step, 0)
        options |= {"errors": errors, "has_channels": self._has_channels, "samples": self._samples}
        return self._each(transfer.modes, *more, **options)

    def _model_parts(self) -> Parts:
        modes, errors = (self._table(None, flag, run=evaluate_on_host) for flag in (False, True))
        _, rows, notes = table(modes, errors)
        return [f"offset {brief(self.offset)}"] * self._terms.source.offset, rows, notes
