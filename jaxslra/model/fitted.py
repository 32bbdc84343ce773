"""What a fit has found: a state space, a response, or a user's columns.

A signal of rank r is the output of a linear system with r states. Unlike a list of poles and
amplitudes, that form stays accurate and differentiable where poles coincide.
"""

import abc
from dataclasses import replace
from typing import ClassVar, Self, TypeVar

import jax

from jaxslra.backend.arrays import Array, PyTree
from jaxslra.backend.axes import array, record, static
from jaxslra.model.planes import Factors, Plane
from jaxslra.model.poles import UNUSED, Poles


@record
class Fitted(abc.ABC):
    """The fitted model of x / scale. Its methods serve NumPy and batches too."""

    # The fields that have a derivative in the data. The others are constants of the minimum.
    SMOOTH: ClassVar[tuple[str, ...]]

    @abc.abstractmethod
    def parameter_count(self) -> Array:
        """How many real numbers were fitted, less those that a constraint holds."""

    def smooth(self) -> dict[str, PyTree]:
        """The `SMOOTH` fields by name."""
        fields = {name: getattr(self, name) for name in self.SMOOTH}
        return {k: v.smooth() if isinstance(v, Fitted) else v for k, v in fields.items()}

    def with_smooth(self, fields: dict[str, PyTree]) -> Self:
        """The model with other values in the place of `smooth()`."""
        inner = {k: getattr(self, k).with_smooth(v) for k, v in fields.items() if type(v) is dict}
        return replace(self, **fields | inner)


Model = TypeVar("Model", bound=Fitted, covariant=True)


@record
class StateSpace(Fitted):
    """s[c, n] = amplitudes[c] @ matrix^m @ b, with m counted from an end of the observed samples.

    For forward states m = n - first. Backward states hold poles that grow fast, inverted, and for
    them m = last - n. `matrix` does not couple the two kinds. With uneven sample times `matrix` is
    a generator instead: its power is exp(m·matrix). The solver counts m in ticks, and results in
    steps (`in_steps`).

    The value of `matrix` is lower triangular, except that in real data a conjugate pair shares a
    real 2 × 2 block. Its derivative can be full. Unused slots come last, and are zero.
    """

    SMOOTH = "matrix", "amplitudes"

    matrix: jax.Array = array("slot", "slot")  # real for real data
    b: jax.Array = array("slot")
    amplitudes: jax.Array = array("channel", "slot")
    # The eigenvalues of `matrix`, as constants. A pair's upper pole comes first.
    poles: jax.Array = array("slot")
    backward: jax.Array = array("slot")
    role: jax.Array = array("slot")  # FREE, FIXED or UNUSED
    # Whether a constraint holds a pole's damping, and its frequency.
    held: jax.Array = array("slot", "coordinate")
    first: jax.Array  # the first and the last observed sample, as floats
    last: jax.Array
    anchor: jax.Array | None = None  # the time that backward states count from, unless it is `last`

    @property
    def backward_origin(self) -> jax.Array:
        return self.last if self.anchor is None else self.anchor

    @property
    def rank(self) -> Array:
        """How many slots are used."""
        return (self.role != UNUSED).sum(axis=-1)

    def forward_poles(self, plane: Plane = Factors) -> Poles:
        """The poles in forward time."""
        xp = self.poles.__array_namespace__()
        return Poles(xp.where(self.backward, plane.reversed(self.poles), self.poles), self.role)

    def in_steps(self, tick: jax.Array) -> "StateSpace":
        """The solver's system for uneven times, where a tick is this many steps."""
        return replace(
            self,
            matrix=self.matrix / tick[..., None, None],
            poles=self.poles / tick[..., None],
            first=self.first * tick,
            last=self.last * tick,
        )

    def parameter_count(self) -> Array:
        return (
            _parts(self.amplitudes) * self.amplitudes.shape[-2] * self.rank
            + self.free_coordinates()
        )

    def free_coordinates(self) -> jax.Array:
        """How many real numbers the fit could choose for the poles."""
        free_damping, free_frequency = ~self.held[..., 0], ~self.held[..., 1]
        if self.matrix.dtype.kind == "c":
            return free_damping.sum(axis=-1) + free_frequency.sum(axis=-1)
        # In real data a pair has one of each, and a real pole has no frequency.
        dampings = free_damping & (self.poles.imag >= 0)
        return dampings.sum(axis=-1) + (free_frequency & (self.poles.imag < 0)).sum(axis=-1)


@record
class ResponseModel(Fitted):
    """The terms of a response. One that was not fitted is zero."""

    SMOOTH = "modes", "modal", "transient", "feedthrough", "offset", "delay"

    has_offset: bool = static()
    has_transient: bool = static()
    modes: StateSpace  # with the amplitudes of the first input
    modal: Array = array("channel", "input", "slot")  # the amplitudes of the impulse responses
    transient: Array = array("channel", "slot")
    feedthrough: Array = array("channel", "input")
    offset: Array = array("channel")
    first_lag: Array  # at which the modes start: 1 if h[0] is a term of its own, or else 0
    delay: Array | None = None  # in samples
    delay_is_free: Array | None = None  # if it was fitted: whether it lies inside its range

    def parameter_count(self) -> Array:
        channels, inputs = self.feedthrough.shape[-2:]
        linear = (inputs + self.has_transient) * self.modes.rank
        linear = linear + inputs * self.first_lag + self.has_offset
        count = _parts(self.modal) * channels * linear + self.modes.free_coordinates()
        return count if self.delay_is_free is None else count + self.delay_is_free


@record
class ColumnModel(Fitted):
    """s = amplitudes @ columns(parameters), for `fit_model`."""

    SMOOTH = "parameters", "amplitudes"

    parameters: Array = array("parameter")
    on_limit: Array = array("parameter")
    amplitudes: Array = array("channel", "column")
    is_free: Array = array("channel", "column")  # false for an amplitude that is held at zero

    def parameter_count(self) -> Array:
        return _parts(self.amplitudes) * self.is_free.sum((-2, -1)) + (~self.on_limit).sum(-1)


def _parts(values: Array) -> int:
    return 2 if values.dtype.kind == "c" else 1
