"""One series, made ready for the solver: scaled, with its weights factorised, and checked."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.arrays import Array, widen
from jaxslra.backend.axes import expect, record, static
from jaxslra.backend.control import over_channels
from jaxslra.backend.linalg import first_and_last, in_one_pass
from jaxslra.backend.precision import power_of_two_below
from jaxslra.model.boxes import ANGLE, DAMPING, Boxes
from jaxslra.model.data import Config, Data
from jaxslra.model.losses import Loss
from jaxslra.model.observation import Observation, Window
from jaxslra.model.planes import Plane
from jaxslra.model.poles import finite_poles, valid_poles
from jaxslra.model.status import Status
from jaxslra.model.weights import Diagonal, Weights

# At uneven times only a mode's phase gathers rounding errors, and one that lasts for a span of many
# decades turns by far less than a radian in each tick.
LONGEST_PHASE = 2**20


@record
class Problem:
    """The problem of one series. As a rule `x` is at most 1 in size. It is zero where missing."""

    config: Config = static()
    x: jax.Array  # (channels, n)
    weights: Weights  # for each channel, restricted to its observed samples
    window: Window
    length: jax.Array  # the samples before any padding
    rank: jax.Array
    used_channels: jax.Array  # false for a channel that is padding, and zero throughout
    samples: jax.Array  # how many were observed, over all channels
    fixed: jax.Array  # the poles that the signal must have
    bounds: Boxes | None  # if the free poles have limits
    loss: Loss | None  # in the units of this problem, unless it is the squared one
    observation: Observation
    scale: jax.Array  # the user's x was divided by this,
    weight_scale: jax.Array  # and W by this
    fault: jax.Array  # the `Status` of faulty input, or zero

    @property
    def real(self) -> bool:
        return not jnp.iscomplexobj(self.x)

    @property
    def n(self) -> int:
        """The samples of each channel, with padding and missing ends."""
        return self.x.shape[-1]

    @property
    def diagonal(self) -> jax.Array:
        """The entries of diagonal weights."""
        return self.weights.values.astype(float)

    @property
    def envelope(self) -> jax.Array:
        """The weights of a mode's norm. Whitening by a banded W keeps its pole, and needs none."""
        return self.weights.values if isinstance(self.weights, Diagonal) else self.weights.observed

    @property
    def plane(self) -> Plane:
        """How the poles are written."""
        return self.observation.plane

    def pole_at(self, growth: jax.Array, angle: jax.Array) -> jax.Array:
        """The pole with this growth and angle for one step."""
        return self.plane.at(self.plane.radius_for(growth), angle, self.real)

    @property
    def boxes(self) -> Boxes:
        """The bounds of a problem that has some."""
        return expect(self.bounds, Boxes)

    @property
    def steps(self) -> Window:
        """The steps of the modes that reach the window's samples. Poles refer to these."""
        return self.observation.steps(self.window)

    @property
    def span(self) -> jax.Array:
        """How many such steps there are."""
        return self.steps.length

    @property
    def unknowns(self) -> jax.Array:
        """How many amplitudes and free poles there are, before any bound holds some of them."""
        linear = self.used_channels.sum() * self.observation.amplitude_count(self.rank)
        return linear + self.observation.shared_count(self.rank) - len(self.fixed)

    @property
    def rounding_steps(self) -> jax.Array:
        """The steps over which a mode gathers rounding errors."""
        return jnp.minimum(self.span, jnp.maximum(self.length, LONGEST_PHASE))

    def cost(self, signal: jax.Array) -> jax.Array:
        """(x - s)ᴴW(x - s) or the loss, over all channels."""
        if self.loss is not None:
            return self.loss.cost(self.x, signal, self.diagonal)
        residual = self.residual(signal)
        return jnp.vdot(residual, self.weigh(residual)).real

    def score(self, signal: jax.Array) -> jax.Array:
        """Minus half the gradient of `cost` in the signal: W(x - s) for the squared loss."""
        if self.loss is not None:
            return self.loss.score(self.x, signal, self.diagonal)
        return self.weigh(self.residual(signal))

    def residual(self, signal: jax.Array) -> jax.Array:
        """x - s, and zero where x is missing, however large the signal is there."""
        return jnp.where(self.weights.observed, self.x - signal, 0)

    def weigh(self, v: jax.Array) -> jax.Array:
        """Wv for each channel."""
        return over_channels(lambda weights, v: weights.apply(v), self.weights, v)

    def whiten(self, v: jax.Array) -> jax.Array:
        """For each channel, a vector whose squared length is vᴴWv."""
        return over_channels(lambda weights, v: weights.whiten(v), self.weights, v)


def normalize(data: Data, scale: jax.Array | None = None) -> Problem:
    """Scale one series and its weights to about one, or x by a given `scale`, and check them.

    Faulty input is replaced by zeros, so that it takes no time and cannot spoil a gradient.
    """
    x = widen(data.x)
    weights, valid = over_channels(
        lambda weights, observed: weights.given(observed, data.length),
        data.channel_weights,
        ~jnp.isnan(x),
    )
    magnitude = jnp.abs(jax.lax.stop_gradient(x))
    magnitude = jnp.where(weights.observed | (magnitude == jnp.inf), magnitude, 0)
    counts, largest = in_one_pass(sums=[weights.observed.astype(np.int32)], maxima=[magnitude])
    largest = largest.max()
    first, last = first_and_last(weights.observed)
    used_channels = data.channels > np.arange(len(x))
    amplitudes = data.observation.amplitude_count(data.rank)
    shared = shared_unknowns(data, data.rank)
    times_needed = amplitudes + jnp.ceil(shared / used_channels.sum())
    faults = {
        Status.INFINITE_INPUT: largest == jnp.inf,
        Status.INVALID_WEIGHTS: ~valid.all(),
        # With a sample for each amplitude, a channel neither helps nor hinders.
        Status.TOO_FEW_SAMPLES: ~enough_samples(
            jnp.where(used_channels, counts, amplitudes), shared, amplitudes
        ),
        Status.INVALID_START: ~_valid_start(data),
    }
    fixed = jnp.zeros(0) if data.fixed_poles is None else data.fixed_poles
    bounds = data.bounds
    if bounds is not None:
        bounds, possible = bounds.closed(not jnp.iscomplexobj(x), data.rank - len(fixed))
        faults[Status.INVALID_BOUNDS] = ~possible
    if data.loss is not None:
        faults[Status.INVALID_LOSS] = ~data.loss.is_valid(x, weights.observed)
    observation, fault = data.observation.prepared(
        data.length, times_needed, weights.observed, used_channels
    )
    for status, found in reversed(faults.items()):
        fault = jnp.where(found, jnp.int32(status), fault)
    largest = jnp.where(fault == 0, largest, 0)
    scale = 2 * power_of_two_below(largest) if scale is None else scale
    size = power_of_two_below(weights.root_scale())
    return Problem(
        config=data.config,
        x=jnp.where(weights.observed & (fault == 0), x, 0) * (1 / scale),
        weights=weights.divided(size),
        window=Window(first=first, length=last - first + 1),
        length=data.length,
        rank=data.rank,
        used_channels=used_channels,
        samples=jnp.where(used_channels, counts, 0).sum(dtype=float),
        fixed=finite_poles(fixed, real=not jnp.iscomplexobj(x)),
        bounds=bounds,
        loss=None if data.loss is None else data.loss.scaled(scale, size, largest),
        observation=observation,
        scale=scale,
        weight_scale=size**2,
        fault=fault,
    )


def enough_samples(counts: Array, shared: Array, amplitudes: Array) -> Array:
    """Whether channels (last axis) have a sample for each amplitude and each shared unknown."""
    spare = counts - amplitudes
    return (spare >= 0).all(axis=-1) & (spare.sum(axis=-1) >= shared)


def shared_unknowns(data: Data, rank: Array) -> Array:
    """How many unknowns the channels share, for each series. A complex number counts as one.

    Fixed poles are none, and bounds that pin the damping or the frequency leave half of each pole.
    """
    free = rank - (0 if data.fixed_poles is None else data.fixed_poles.shape[-1])
    if data.bounds is not None:
        is_pinned = data.bounds.lower[..., 0, :] == data.bounds.upper[..., 0, :]
        # A real pole has no frequency to pin.
        has_pairs = jnp.iscomplexobj(data.x) | (data.bounds.upper[..., 0, ANGLE] > 0)
        halves = 2 - 1 * is_pinned[..., DAMPING] - 1 * (is_pinned[..., ANGLE] & has_pairs)
        free = (free * halves + 1) // 2
    return free + data.observation.shared_count(rank) - rank


def _valid_start(data: Data) -> jax.Array:
    valid = jnp.array(True)
    for poles in (data.init_poles, data.fixed_poles):
        if poles is not None:
            valid &= valid_poles(poles, real=not jnp.iscomplexobj(data.x))
    if data.init_glrr is not None:
        valid &= jnp.isfinite(data.init_glrr).all() & (data.init_glrr != 0).any()
    return valid
