"""The form in which every engine hands over a fitted signal, and the record that results read.

A signal of rank r is the output of a linear system with r states. Unlike a list of poles and
amplitudes, that form stays accurate and differentiable where poles coincide.
"""

from typing import NamedTuple

import jax

from jaxslra.backend.pytrees import exportable
from jaxslra.model.planes import Factors, Plane
from jaxslra.model.poles import Poles
from jaxslra.model.weights import Weights


@exportable
class StateSpace(NamedTuple):
    """s[c, n] = amplitudes[c] @ matrix^m @ b, with m counted from an end of the observed samples.

    For forward states m = n - first. Backward states hold poles that grow fast, inverted, and for
    them m = last - n. `matrix` does not couple the two kinds. With uneven sample times `matrix` is
    a generator instead: its power is exp(m·matrix). The solver counts m in ticks, and results in
    steps (`in_steps`).

    The value of `matrix` is lower triangular, except that in real data a conjugate pair shares a
    real 2 × 2 block. Its derivative can be full. Unused slots come last, and are zero.
    """

    matrix: jax.Array  # (slots, slots), real for real data
    b: jax.Array  # (slots,)
    amplitudes: jax.Array  # (channels, slots)
    poles: jax.Array  # the eigenvalues of `matrix`, as constants; a pair's upper pole comes first
    backward: jax.Array
    role: jax.Array  # FREE, FIXED or UNUSED
    held: jax.Array  # (slots, 2): whether a constraint holds a pole's damping, and its frequency
    first: jax.Array  # the first and the last observed sample, as floats
    last: jax.Array

    def forward_poles(self, plane: Plane = Factors) -> Poles:
        """The poles in forward time. Like the next methods, it serves NumPy and batches too."""
        xp = self.poles.__array_namespace__()
        return Poles(xp.where(self.backward, plane.reversed(self.poles), self.poles), self.role)

    def in_steps(self, tick: jax.Array) -> "StateSpace":
        """The solver's system for uneven times, where a tick is this many steps."""
        return self._replace(
            matrix=self.matrix / tick[..., None, None],
            poles=self.poles / tick[..., None],
            first=self.first * tick,
            last=self.last * tick,
        )

    def free_coordinates(self) -> jax.Array:
        """How many real numbers the fit could choose for the poles."""
        free_damping, free_frequency = ~self.held[..., 0], ~self.held[..., 1]
        if self.matrix.dtype.kind == "c":
            return free_damping.sum(axis=-1) + free_frequency.sum(axis=-1)
        # In real data a pair has one of each, and a real pole has no frequency.
        dampings = free_damping & (self.poles.imag >= 0)
        return dampings.sum(axis=-1) + (free_frequency & (self.poles.imag < 0)).sum(axis=-1)


STATE_SPACE_AXES = (
    ("slot", "slot"),
    ("slot",),
    ("channel", "slot"),
    *[("slot",)] * 3,
    ("slot", "coordinate"),
    (),
    (),
)


@exportable
class Estimate(NamedTuple):
    """A fitted model, with what its standard errors need. Each array has the batch's axes."""

    state_space: StateSpace  # of x / scale
    scale: jax.Array
    cost: jax.Array  # of x / scale, under `weights`
    weights: Weights  # with an entry for each channel
    observed: jax.Array  # (channels, n)
    residual: jax.Array  # (channels, n): x - s in the units of x, and zero where x is missing
    rounding_cost: jax.Array  # the cost that rounding alone could give an exact fit
    # The fit's unit of time for each step, if the user gave `dt` or `times`.
    dt: jax.Array | None = None
    # The earliest of the user's `times`. It is an integer if a float would round it.
    start_time: jax.Array | None = None
    # (n,): uneven sample times, in steps from the first sample.
    times: jax.Array | None = None
    # The covariance is variance·(JᵀWJ)⁻¹. None means cost / degrees of freedom.
    variance: jax.Array | None = None
    # If the noise level is known: the cost in units of its variance, which is χ² or a deviance.
    chi_square: jax.Array | None = None
    of_counts: jax.Array | None = None  # true under the Poisson loss, and otherwise None
    # How many real numbers were fitted, unless they are just the poles and their amplitudes.
    parameters: jax.Array | None = None
    # For uneven times that lie on a grid but for rounding: its points. A forecast continues it.
    grid_length: jax.Array | None = None
    # How far the stamps lie from the even grid that they were taken for, in steps.
    index_rounding: jax.Array | None = None
    # At uneven times, the highest frequency that the search has scanned, in cycles for each step,
    # and negated if no higher one could be meant. For a model, the share of its grid that it took.
    searched: jax.Array | None = None
    # Between neighbouring samples of the whitened residual.
    correlation: jax.Array | None = None
    # If the user's samples skip points of a grid or are out of order: their places in `observed`.
    positions: jax.Array | None = None
