"""What every result of a fit shares: how it ended, its batch, and how it prints."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np

from jaxslra.backend.arrays import Array
from jaxslra.backend.namespace import Shared, evaluate, take_from_batch
from jaxslra.inputs import result_arguments as arguments
from jaxslra.model.poles import UNUSED
from jaxslra.model.state_space import Estimate
from jaxslra.model.status import Status
from jaxslra.results import covariance, summary
from jaxslra.results.printing import Parts, Printed, describe, printable

# The fields of an `Estimate` that a batch may share, and the axes that each has for one series.
_SHARED = {"dt": 0, "start_time": 0, "times": 1, "positions": 1, "variance": 0, "correlation": 0}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result(Printed):
    """The base of the results. A subclass says what its model is, and prints that."""

    signal: jax.Array
    cost: jax.Array
    status: jax.Array
    iterations: jax.Array
    stationarity: jax.Array
    _estimate: Estimate

    @property
    def converged(self) -> jax.Array:
        """Whether `stationarity` reached `tol`, or 1e-6 where rounding allowed no further step."""
        return evaluate(_converged, (self.status,))

    @property
    def noise_sd(self) -> jax.Array:
        """The noise level at unit weight, `√(cost / (samples - parameters))`, shape `(...)`.

        For complex data it is that of the real and of the imaginary part, and with `ar_weights`
        that of the innovations. Under a robust loss it is the level that gives the right standard
        errors. For `loss="poisson"` it is 1, and a sample's variance is the signal itself.
        """
        return self._each(_noise_sd, extra=self._extra_columns, dtype=self.cost.dtype)

    @property
    def message(self) -> str:
        """The cause and the remedy for each status that occurs. Not available under `jit`."""
        codes, counts = np.unique(jax.device_get(self.status), return_counts=True)
        labels = [f"{count} series: " if self.status.ndim else "" for count in counts]
        return "\n".join(f"{a}{Status(b).message}" for a, b in zip(labels, codes, strict=True))

    def __getitem__(self, index: Any) -> Self:
        index = arguments.as_batch_index(index, self.status.shape)
        marked = dataclasses.replace(self, _estimate=self._marked_estimate)
        return take_from_batch(marked, self.status.shape, index)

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
    def _rank(self) -> int:
        return self._estimate.state_space.b.shape[-1]

    @property
    def _extra_columns(self) -> int:
        """How many amplitudes a channel has beyond one for each pole."""
        return 0

    @property
    def _samples(self) -> int:
        return self._estimate.observed.shape[-1]

    @property
    def _has_channels(self) -> bool:
        return self.signal.ndim > self.status.ndim + 1

    @property
    def _marked_estimate(self) -> Estimate:
        fields = {name: getattr(self._estimate, name, None) for name in _SHARED}
        shared = {k: Shared(v, _SHARED[k]) for k, v in fields.items() if v is not None}
        return self._estimate._replace(**shared)  # type: ignore[arg-type]

    def _each(
        self,
        formula: Callable[..., Any],
        *more: Any,
        samples: int = 0,
        run: Callable[..., Any] = evaluate,
        **static: Any,
    ) -> Any:
        """`formula(estimate, *more, **static)` for each series. It works on `samples` times."""
        channels = self._estimate.observed.shape[-2]
        entries = channels * self._rank * (self._rank + samples)
        return run(formula, (self._marked_estimate, *more), self.status.ndim, entries, **static)

    def _series(self, formula: Callable[..., Any], *more: Any, length: int, **static: Any) -> Any:
        """`_each` for a formula whose result is like `signal`, with `length` samples."""
        static.setdefault("dtype", self.signal.dtype)
        static["has_channels"] = self._has_channels
        return self._each(_like_signal, *more, samples=length, series=formula, **static)

    def _parts(self) -> Parts:
        name = type(self).__name__
        if not printable(self.status, self):
            return [f"{name}({describe(self.signal)})"], [], []
        status, cost, stationarity, iterations = jax.device_get(
            (self.status, self.cost, self.stationarity, self.iterations)
        )
        used = np.sum(jax.device_get(self._estimate.state_space.role) != UNUSED, axis=-1)
        title = f"{name} of shape {self.signal.shape} at rank {self._rank if status.ndim else used}"
        faults = self.message.splitlines() if np.any(status != Status.CONVERGED) else []
        if status.ndim:
            done = f"{np.sum(status == Status.CONVERGED)} of {status.size} converged"
            return [f"{title}: {done}"], [], faults + self._batch_warnings(status)
        ending = f"{title}: {Status(int(status)).name.lower()}"
        if status > Status.STALLED:
            return [ending], [], faults
        progress = f"cost {cost:.9g}, stationarity {stationarity:.1e}, {iterations} iterations"
        above, rows, below = self._model_parts()
        return [ending, f"{progress}; rates are per {self._unit}", *above], rows, below + faults

    @property
    def _unit(self) -> str:
        return summary.unit_of_time(self._estimate, None)

    def _model_parts(self) -> Parts:
        """How the model of one known series prints, with its warnings."""
        raise NotImplementedError

    def _batch_warnings(self, status: np.ndarray) -> list[str]:
        return []


def _converged(status: Array) -> Array:
    return status == int(Status.CONVERGED)


def _noise_sd(estimate: Estimate, extra: int, dtype: np.dtype) -> Array:
    return (estimate.scale * covariance.noise_sd(estimate, extra)).astype(dtype)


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
