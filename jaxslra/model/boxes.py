"""Limits on the damping and the frequency of the free poles."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.arrays import Array
from jaxslra.backend.axes import array, record

DAMPING, ANGLE = 0, 1
# A frequency this close to Nyquist's, as a share, is it but for the rounding of the time step.
NYQUIST_ROUNDING = 1e-12


@record
class Boxes:
    """Ranges of the damping and of the angle, both for one step. An open end is infinite.

    Box 0 holds every free pole. Each further box lies within it, and must hold a mode of its own.
    Except for `closed`, the methods serve NumPy and batches too.
    """

    lower: jax.Array = array("box", "coordinate")
    upper: jax.Array = array("box", "coordinate")

    @property
    def listed(self) -> int:
        """How many boxes ask for a mode of their own."""
        return self.lower.shape[-2] - 1

    def reaches_axis(self) -> tuple[Array, Array]:
        """For real data, whether each box admits positive real poles, and negative ones."""
        return self.lower[..., ANGLE] <= 0, self.upper[..., ANGLE] >= np.pi * (1 - NYQUIST_ROUNDING)

    def mode_sizes(self, real: bool) -> Array:
        """The rank of a mode in each box: 2 in real data, unless the box lies on the real axis."""
        low, high = self.lower[..., ANGLE], self.upper[..., ANGLE]
        return 1 + (real & (high > 0) & (low < np.pi * (1 - NYQUIST_ROUNDING)))

    def is_empty(self) -> Array:
        """Whether each range holds no number."""
        return ~(self.lower <= self.upper) | (self.lower == np.inf) | (self.upper == -np.inf)

    def is_aliased(self, real: bool) -> Array:
        """Whether each box has a finite limit on the angle that no pole can have."""
        limit = np.pi * (1 + NYQUIST_ROUNDING)
        low, high = (
            (abs(angle) < np.inf) & ((angle < (0 if real else -limit)) | (angle > limit))
            for angle in (self.lower[..., ANGLE], self.upper[..., ANGLE])
        )
        return low | high

    def closed(self, real: bool, free_rank: jax.Array) -> tuple["Boxes", jax.Array]:
        """The boxes with the whole range of angles for open ends, and whether they are valid.

        Invalid boxes lose their limits, so that they cannot spoil a gradient.
        """
        valid = ~self.is_empty().any() & ~self.is_aliased(real).any()
        valid &= self.mode_sizes(real)[1:].sum() <= free_rank
        least, is_angle = 0.0 if real else -np.pi, np.array([[False, True]])

        def close(limits: jax.Array, end: float) -> jax.Array:
            limits = jnp.where(valid, limits, end)
            # A limit at the end of the range keeps its derivative, which a clip would halve.
            inside = jnp.where(limits > np.pi * (1 - NYQUIST_ROUNDING), np.pi, limits)
            return jnp.where(is_angle, jnp.where(inside < least, least, inside), limits)

        return Boxes(lower=close(self.lower, -np.inf), upper=close(self.upper, np.inf)), valid
