"""The one evaluator: a system's states at any times, and the signal that they give.

Whole steps use powers of the state matrix, as the fit did, so they are as accurate as its signal
wherever the poles lie. A fraction of a step uses the matrix's logarithm.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from jaxslra.backend.arrays import Array, namespace
from jaxslra.backend.namespace import (
    blocks,
    constant,
    constant_where,
    lower_inverse,
    possibly,
    repeat,
)
from jaxslra.backend.powers import consecutive_powers, powers
from jaxslra.backend.precision import EPS, FAR_POLE
from jaxslra.model.estimate import Estimate
from jaxslra.model.fitted import StateSpace
from jaxslra.model.poles import UNUSED
from jaxslra.results.triangular import chain_labels, diagonal, exponents, logarithm, without_spikes

# Up to this norm, so many terms of the exponential's series reach rounding: 0.5¹⁵/15! < EPS.
EXP_RADIUS, EXP_TERMS = 0.5, 14
# The binary digits of a time, in units of the fastest mode.
EXP_DIGITS = 128

Region = Literal["inside", "outside", "after", "anywhere"]
# The chains (0 forward, 1 backward) and the directions that reach each region.
_WALKS = {
    "inside": [(0, 1.0), (1, 1.0)],
    "outside": [(0, 1.0), (0, -1.0), (1, 1.0), (1, -1.0)],
    "after": [(0, 1.0), (1, -1.0)],
    "anywhere": [(0, 1.0), (0, -1.0), (1, 1.0), (1, -1.0)],
}


def is_uneven(estimate: Estimate) -> bool:
    """Whether the samples are uneven, so that the state matrix is a generator."""
    return estimate.timing.times is not None


def lacks_grid(estimate: Estimate) -> bool:
    """Whether the samples have no next one."""
    return is_uneven(estimate) and estimate.timing.grid_length is None


def steps_ahead(estimate: Estimate, count: int) -> Array:
    """The next points of the samples' grid."""
    own = estimate.timing.grid_length
    length = estimate.observed.shape[-1] if own is None else own[..., None]
    return length + namespace(estimate.scale).arange(count, dtype=float)


def for_one_step(system: StateSpace) -> StateSpace:
    """The system of even steps that a generator gives."""
    xp = namespace(system.matrix)
    identity = xp.broadcast_to(
        xp.eye(system.b.shape[-1], dtype=system.b.dtype), system.matrix.shape
    )
    matrix = _exponential(system.matrix, identity, xp.ones_like(system.poles.real))
    return replace(system, matrix=matrix, poles=xp.exp(system.poles))


def sample_steps(estimate: Estimate) -> Array:
    """The time of each entry of `observed`, in steps."""
    if estimate.timing.times is not None:
        return estimate.timing.times
    return namespace(estimate.scale).arange(estimate.observed.shape[-1], dtype=float)


def signal_steps(estimate: Estimate) -> Array:
    """The time of each entry of a fit's signal, which may skip points of the grid."""
    xp, positions = namespace(estimate.scale), estimate.timing.positions
    if positions is None:
        return sample_steps(estimate)
    if is_uneven(estimate):
        return xp.take_along_axis(estimate.timing.times, positions, axis=-1)
    return positions.astype(float)


def to_steps(estimate: Estimate, t: Array) -> Array:
    """Times in the fit's unit, as steps from the first sample."""
    xp = namespace(estimate.scale)
    start: Array = (
        0.0 if estimate.timing.start_time is None else estimate.timing.start_time[..., None]
    )
    dt = 1.0 if estimate.timing.dt is None else estimate.timing.dt[..., None]
    elapsed = t - start
    steps = elapsed / dt
    if is_uneven(estimate):
        return steps
    # A time that is on the grid but for rounding must give that sample, even of a spike.
    size = abs(elapsed) if elapsed.dtype.kind in "iu" else 1.0 * abs(t) + abs(start)
    miss = constant(steps - xp.round(steps))
    return steps - xp.where(abs(miss) <= 4 * EPS * size / dt, miss, 0)


def predict(estimate: Estimate, t: Array) -> Array:
    """The signal at times in the fit's unit, shape (..., channels, len(t))."""
    steps = to_steps(estimate, t)
    estimate = constant_if_overflowing(estimate, steps)
    return outputs(estimate, estimate.model.amplitudes, steps)


def forecast(estimate: Estimate, steps: int) -> Array:
    """The samples that follow an even series, shape (..., channels, steps)."""
    ahead = steps_ahead(estimate, steps)
    estimate = constant_if_overflowing(estimate, ahead)
    return outputs(estimate, estimate.model.amplitudes, ahead, consecutive=True, region="after")


def constant_if_overflowing(estimate: Estimate, steps: Array) -> Estimate:
    """The estimate, with no derivative if a mode's square overflows the data's type at `steps`.

    A loss that masks such a series would otherwise still get 0·∞ for its gradient.
    """
    xp, system = namespace(estimate.scale), estimate.model
    if xp is np:
        return estimate
    growth = system.poles.real if is_uneven(estimate) else exponents(system.poles).real
    ahead = xp.max(steps - system.backward_origin, initial=0)
    behind = xp.max(system.first - steps, initial=0)
    outward, inward = (
        xp.where(system.backward, *ends) for ends in [(ahead, behind), (behind, ahead)]
    )
    exponent = xp.where(system.role == UNUSED, 0, xp.maximum(-growth * outward, growth * inward))
    largest = xp.finfo(xp.promote_types(estimate.residual.dtype, np.float32)).max
    overflows = 2 * exponent.max() > np.log(float(largest))
    return constant_where(overflows, estimate)


def outputs(
    estimate: Estimate,
    rows: Array,
    steps: Array,
    consecutive: bool = False,
    region: Region = "anywhere",
) -> Array:
    """`rows @ states` at each of `steps`, in the units of the data."""
    return map_states(
        lambda states, _: estimate.scale[..., None, None] * (rows @ states),
        estimate.model,
        steps,
        generator=is_uneven(estimate),
        consecutive=consecutive,
        region=region,
    )


def map_states(
    function: Callable[[Array, slice], Array],
    system: StateSpace,
    steps: Array,
    *,
    generator: bool,
    consecutive: bool = False,
    region: Region = "anywhere",
) -> Array:
    """`function(states, block)` for blocks of `steps`, joined along the last axis.

    Args:
        function: Gets the states, shape (..., slots, length), and the slice of `steps`.
        system: Its `amplitudes` are not used.
        steps: Shape (..., count): the times, in steps from the first sample.
        generator: Whether the system's matrix is a generator.
        consecutive: A promise that `steps` are whole and rise by one, which is quicker.
        region: Where the states are wanted, relative to the observed range. At other times
            "inside" and "outside" give zeros, and "after" must have none.
    """
    xp = namespace(system.matrix)
    signs, members, counts, used = _walks(system, steps, region)
    b = (members * system.b)[..., None]
    if generator:
        flow = signs * _among(members, system.matrix)
    else:
        between = not consecutive and possibly(counts != xp.floor(counts))
        stepper = _stepper(system, signs, members, between, before=region != "after")

    def states(block: slice) -> Array:
        times, chosen = counts[..., block], used[..., block]
        if generator:
            result = _exponential(flow, b, times)
        elif consecutive:
            result = consecutive_powers(stepper.matrix, stepper.b, times, chosen)
        else:
            result = stepper.states(times)
        return (chosen[..., None, :] * result).sum(0)

    pieces = [function(states(block), block) for block in blocks(steps.shape[-1], like=b)]
    return xp.concatenate(pieces, axis=-1)


class _Stepper(NamedTuple):
    """How each walk advances on an even grid."""

    matrix: Array  # one whole step
    b: Array
    spikes: Array  # the part of b that is zero between samples
    logarithm: Array | None  # of `matrix`, if any time lies between samples

    def states(self, times: Array) -> Array:
        xp = namespace(times)
        whole = xp.floor(constant(times))
        start = self.b + 0 * whole[..., None, :]
        if self.logarithm is not None:
            smooth = (self.b - self.spikes).astype(complex)
            smooth = _exponential(self.logarithm, smooth, times - whole)
            smooth = smooth if xp.iscomplexobj(self.matrix) else smooth.real
            start = smooth + xp.where((times == whole)[..., None, :], self.spikes, 0)
        return powers(self.matrix, start, whole[..., None, :])


def _stepper(
    system: StateSpace, signs: np.ndarray, members: Array, between: bool, before: bool
) -> _Stepper:
    """The flags say whether any time may lie between samples, and before the first."""
    xp, outward = namespace(system.matrix), signs < 0
    b, matrix = (members * system.b)[..., None], _among(members, system.matrix)
    regular, spikes = system, 0 * b
    if between or (before and outward.any()):
        regular, projector = without_spikes(system)
        # A spike at the first sample has no past.
        b = b - outward * xp.where(system.backward[..., None], 0, projector @ b)
        spikes = projector @ b
    if outward.any():
        matrix = xp.where(outward, _inverse(system, regular, members * outward[..., 0]), matrix)
    flow = signs * _among(members, logarithm(regular)) if between else None
    return _Stepper(matrix=matrix, b=b, spikes=spikes, logarithm=flow)


def _among(members: Array, matrix: Array) -> Array:
    """The matrix with zeros outside the rows and columns that `members` marks."""
    return members[..., :, None] * matrix * members[..., None, :]


def _walks(system: StateSpace, steps: Array, region: Region) -> tuple[Array, Array, Array, Array]:
    """Each chain runs from its own end of the observed range: inward, or outward by its inverse.

    Returns, stacked for the walks that are needed: the sign, 1 for the chain's states, each
    time's distance from that end, and 1 for the times that the walk serves.
    """
    xp, labels = namespace(system.matrix), chain_labels(system)
    after, before = steps - system.first[..., None], system.backward_origin[..., None] - steps
    inside = xp.where((after >= 0) & (steps <= system.last[..., None]), 1.0, 0.0)
    wanted = {"inside": inside, "outside": 1 - inside}.get(region, 1.0)
    walks: list[tuple[float, Array, Array, Array]] = []
    for label, sign in _WALKS[region]:
        member = xp.where(labels == label, 1.0, 0.0)
        counts = before if label else after
        reached = counts >= 0 if sign > 0 else counts < 0
        used = xp.where(reached, wanted, 0.0) * member.max(-1, keepdims=True)
        # The first walk always stays, so that the result has its shape.
        if not walks or possibly(used > 0):
            member = member * used.max(-1, keepdims=True, initial=0)
            walks.append((sign, member, sign * used * counts, used))
    signs, members, counts, used = zip(*walks, strict=True)
    leading = (-1, *[1] * (labels.ndim + 1))
    return np.reshape(signs, leading), xp.stack(members), xp.stack(counts), xp.stack(used)


def _inverse(system: StateSpace, regular: StateSpace, members: Array) -> Array:
    """The inverse of the matrix among the states that `members` marks.

    The forward chain comes from `regular`. A backward pole at zero is one at infinity, and
    stays as large as `FAR_POLE` allows.
    """
    xp = namespace(system.matrix)
    floor = diagonal(xp.where(abs(system.poles) < 1 / FAR_POLE, 1 / FAR_POLE, 0.0))
    matrix = xp.where(system.backward[..., None], system.matrix + floor, regular.matrix)
    return _among(members, lower_inverse(_among(members, matrix) + diagonal(1 - members)))


def _exponential(generator: Array, b: Array, times: Array) -> Array:
    """exp(times[k]·generator) @ b for times ≥ 0: a series for a short unit, then its powers."""
    xp, size = namespace(generator), b.shape[-2]
    norm = abs(constant(generator)).sum(-1).max(-1, keepdims=True)
    unit = 2 ** xp.floor(xp.log2(EXP_RADIUS / xp.maximum(norm, 2.0**-EXP_DIGITS)))
    whole = xp.floor(constant(times) / unit)
    # The first columns give exp(unit·generator), and the others each time's remainder.
    spans = xp.concatenate([unit + np.zeros(size), times - unit * whole], axis=-1)[..., None, :]
    start = xp.concatenate([np.eye(size) + 0 * b, b + 0 * whole[..., None, :]], axis=-1)

    def horner(state: tuple[Array, Array]) -> tuple[Array, Array]:
        change, order = state
        return spans / order * (generator @ (start + change)), order - 1

    change, _ = repeat(horner, (0 * start, xp.asarray(float(EXP_TERMS))), EXP_TERMS)
    total, excess = start + change, xp.linalg.diagonal(change[..., :size])
    counts = whole[..., None, :]
    return powers(total[..., :size], total[..., size:], counts, EXP_DIGITS, excess=excess)
