"""The result of `fit_response`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxslra.backend.namespace import Shared, evaluate_on_host, take_from_batch
from jaxslra.backend.pytrees import pytree
from jaxslra.inputs import result_arguments as arguments
from jaxslra.inputs.arrays import as_integer
from jaxslra.inputs.response import as_frequencies, as_input
from jaxslra.model.state_space import Estimate
from jaxslra.model.status import Status
from jaxslra.results import summary, transfer
from jaxslra.results.fit import Fit
from jaxslra.results.modes import Modes, table
from jaxslra.results.printing import Parts, Printed, brief, describe, printable
from jaxslra.results.transfer import Terms


@pytree
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Response(Printed):
    """What `fit_response` returns. It is a pytree, and prints as a summary with a table of modes.

    Every array has the batch's leading axes, and a batch indexes like a `Fit`.

    Attributes:
        signal: The fitted output with all its terms, shaped like `x`, with its gaps filled.
        cost: `(x - signal)ᴴ W (x - signal)`.
        status: A `Status` code.
        iterations: The steps that the winning descent took.
        stationarity: As for a `Fit`.
    """

    signal: jax.Array
    cost: jax.Array
    status: jax.Array
    iterations: jax.Array
    stationarity: jax.Array
    _estimate: Estimate  # of the impulse response's modes
    _terms: Terms

    @property
    def converged(self) -> jax.Array:
        """Whether the fit reached a stationary point."""
        return self._fit.converged

    @property
    def message(self) -> str:
        """The cause and the remedy for each status that occurs. Not available under `jit`."""
        return self._fit.message

    @property
    def poles(self) -> jax.Array:
        """The poles of the impulse response, shape `(..., rank)`, by frequency and then damping."""
        return self._fit.poles

    @property
    def offset(self) -> jax.Array:
        """The constant in each output, shaped like `signal` without its last axis, or else zero."""
        return self._series(transfer.offset, length=1)[..., 0]

    @property
    def noise_sd(self) -> jax.Array:
        """The noise level at unit weight, `√(cost / (samples - parameters))`, shape `(...)`."""
        return self._fit._each(transfer.noise_sd, self._terms, dtype=self.cost.dtype)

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
        return self._series(transfer.impulse_response, length=steps, steps=steps)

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
        if not (self._fit._has_channels and values.ndim > 1):
            values = values[..., None, :]
        length = values.shape[-1]
        return self._series(transfer.simulate, Shared(values, 2), length=length, dtype=dtype)

    def __getitem__(self, index: Any) -> "Response":
        index = arguments.as_batch_index(index, self.status.shape)
        return take_from_batch(self, self.status.shape, index)

    def __len__(self) -> int:
        return len(self._fit)

    def __bool__(self) -> bool:
        return True

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        holder = self._fit.__array__(dtype)
        holder.fill(self)
        return holder

    @property
    def _fit(self) -> Fit:
        """The modes as a `Fit`, for what does not depend on how they were observed."""
        ending = self.status, self.iterations, self.stationarity
        return Fit(self.signal, self.cost, *ending, _estimate=self._estimate)

    def _series(self, formula: Callable[..., Any], *more: Any, **options: Any) -> Any:
        return self._fit._series(formula, self._terms, *more, **options)

    def _table(self, dt: Any, errors: bool, **options: Any) -> Modes:
        fit, step = self._fit, arguments.as_time_step(dt)
        more = self._terms, None if step is None else Shared(step, 0)
        options |= {"errors": errors, "has_channels": fit._has_channels, "samples": fit._samples}
        return fit._each(transfer.modes, *more, **options)

    def _parts(self) -> Parts:
        if not printable(self.status, self):
            return [f"Response({describe(self.signal)})"], [], []
        status, cost, stationarity, iterations = jax.device_get(
            (self.status, self.cost, self.stationarity, self.iterations)
        )
        title = f"Response of shape {self.signal.shape} at rank {self._fit._rank}"
        faults = self.message.splitlines() if np.any(status != Status.CONVERGED) else []
        if status.ndim:
            done = f"{np.sum(status == Status.CONVERGED)} of {status.size} converged"
            return [f"{title}: {done}"], [], faults
        above = [f"{title}: {Status(int(status)).name.lower()}"]
        if status > Status.STALLED:
            return above, [], faults
        above.append(
            f"cost {cost:.9g}, stationarity {stationarity:.1e}, {iterations} iterations; "
            f"rates are per {summary.unit_of_time(self._estimate, None)}"
        )
        if self._terms.source.offset:
            above.append(f"offset {brief(self.offset)}")
        modes, errors = (self._table(None, flag, run=evaluate_on_host) for flag in (False, True))
        _, rows, notes = table(modes, errors)
        return above, rows, notes + faults
