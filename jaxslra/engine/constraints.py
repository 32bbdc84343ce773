"""Coordinates for poles that must stay within `Boxes`. Every basis can use them.

Each mode has a modulus and an angle, so that a box limits single coordinates. Two poles that lie
close together by the real axis are twins, which share their mean modulus and their squared angle.
That square is negative for two real poles, so a step can turn them into a pair and back.

With m the modulus, φ the angle from the nearer axis σ = ±1, and w = φ²:

    a single pole    λ = σ·m·exp(±iφ)
    twins            λ₁ + λ₂ = 2σ·m·cos √w,   λ₁·λ₂ = m²
    a step           (m, φ or w) = point + scale·θ,   with low ≤ point + scale·θ ≤ high

Where the poles are exponents, the growth takes the place of the modulus (`model/planes.py`).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxslra.backend.axes import record, static
from jaxslra.backend.control import fori_loop
from jaxslra.backend.linalg import abs2
from jaxslra.backend.precision import EPS, TINY
from jaxslra.engine.local_model import Constraint
from jaxslra.model.boxes import ANGLE, DAMPING, Boxes
from jaxslra.model.planes import Plane
from jaxslra.model.poles import FIXED, FREE, Poles, reciprocal, slot_counts
from jaxslra.model.problem import Problem

# A mode that changes by this exponent in one step is a spike, and so is any faster one. A pole that
# may not pass through zero stops there, where it still has an angle.
FASTEST_STEP = 20.0
# A pole is on a bound if it is this close: it has been through a phasor and two reciprocals.
ON_BOUND = 16 * EPS
# A pole counts as inside a box within this, which is far beyond rounding and far below any step.
INSIDE = 1e-12


class Change(NamedTuple):
    """For each pole, how far a step moves its mode."""

    modulus: jax.Array  # of the inverse, for an inverted pole
    angle: jax.Array  # zero for twins
    square: jax.Array  # of the angle, for twins


@record
class PoleCoordinates:
    """The coordinates θ around some poles. Each array has a row for each pole.

    For real data a mode's first pole holds the θ of its modulus, and its mate that of its angle.
    For complex data the angles follow all moduli.
    """

    real: bool = static()
    plane: Plane = static()
    poles: Poles
    mate: jax.Array  # the other pole of a pair or of twins, or the pole itself
    twin: jax.Array
    inverted: jax.Array  # whether the modulus is that of the inverse
    box: jax.Array
    # The pole's direction is axis·exp(i·turn·angle). For real data the axis is the nearer of ±1.
    axis: jax.Array
    turn: jax.Array
    # These have a column for the modulus, and one for the angle or its square.
    point: jax.Array
    low: jax.Array
    high: jax.Array
    scale: jax.Array  # the change for a θ of one, or zero if the mode lacks that coordinate
    on_low: jax.Array
    on_high: jax.Array
    feasible: jax.Array  # whether each listed box has its mode

    @classmethod
    def at(
        cls,
        poles: Poles,
        partner: jax.Array,
        width: jax.Array,
        problem: Problem,
        inverted: jax.Array | None = None,
        fastest: tuple[ArrayLike, ArrayLike] | None = None,
    ) -> "PoleCoordinates":
        """The coordinates around poles that lie within the problem's bounds.

        `partner` is the index of each pole's conjugate, and `width` a step that changes its column
        a good deal. `fastest` holds the largest growth and decay for a step, if a basis has any.
        """
        boxes, real, index = problem.boxes, problem.real, np.arange(len(partner))
        inverted = jnp.zeros(len(index), bool) if inverted is None else inverted
        box, feasible = _boxes_of(poles, partner, problem)
        lower, upper = boxes.lower[box], boxes.upper[box]
        plane, size = problem.plane, problem.plane.radius(poles.values)
        modulus = jnp.where(inverted, reciprocal(size), size)
        least, most = _modulus_range(lower, upper, inverted, problem, fastest)
        angle = angle_within(poles.values, lower, upper, problem)
        axis, turn = jnp.ones(len(index)), jnp.ones(len(index))
        mate, twin = partner, jnp.zeros(len(index), bool)
        if real:
            axis = jnp.where(plane.is_negative(poles.values), -1.0, 1.0)
            angle = abs(plane.angle(axis * poles.values))
            group = 4 * box + 2 * inverted + (axis < 0)
            candidates = (partner == index) & (poles.role == FREE)
            mate = _nearest_real(
                candidates, group, modulus, _margin(modulus, least, most, plane), width, plane
            )
            mate = jnp.where(partner == index, mate, partner)
            other = modulus[mate]
            # Two real poles have an imaginary angle, which counts as negative.
            angle -= abs(plane.growth(modulus) - plane.growth(other)) / 2 * (partner == index)
            modulus, width = plane.mean(modulus, other), jnp.maximum(width, width[mate])
            twin = (mate != index) & (2 * plane.stretch(modulus) * angle < width) & (angle < 1)
            turn = jnp.where(
                partner == index, jnp.sign(mate - index), axis * jnp.sign(poles.values.imag)
            )

        first, last = _angle_range(lower, upper, axis, real)
        if real:
            first = jnp.where(twin & (first <= 0), -_margin(modulus, least, most, plane), first)
        else:
            whole = last - first >= 2 * np.pi
            first, last = jnp.where(whole, -np.inf, first), jnp.where(whole, np.inf, last)
        point, low, high = (
            jnp.stack(pair, axis=1) for pair in ((modulus, angle), (least, first), (most, last))
        )
        turning = width / jnp.maximum(plane.stretch(modulus), np.exp(-FASTEST_STEP))
        turning = jnp.where(twin, turning * jnp.minimum(turning, 1), turning)
        exists = jnp.stack([poles.role == FREE] * 2, axis=1)
        exists &= (mate != index)[:, None] | np.array([[True, not real]])
        near = ON_BOUND * jnp.stack([abs(modulus), plane.is_periodic + abs(angle)], axis=1)
        return cls(
            real=real,
            plane=plane,
            poles=poles,
            mate=mate,
            twin=twin,
            inverted=inverted,
            box=box,
            axis=axis,
            turn=turn,
            point=_squared_for(twin, point),
            low=_squared_for(twin, low),
            high=_squared_for(twin, high),
            scale=jnp.where(exists, jnp.stack([width, turning], axis=1), 0),
            on_low=exists & (point <= low + near),
            on_high=exists & (point >= high - near),
            feasible=feasible | (problem.fault != 0),
        )

    @property
    def size(self) -> int:
        """The length of θ."""
        return len(self.mate) * (1 if self.real else 2)

    @property
    def held(self) -> jax.Array:
        """Whether each pole's damping, and its frequency, is fixed or lies on a bound."""
        return self.on_low | self.on_high | (self.poles.role != FREE)[:, None]

    def constraint(self, curvature: jax.Array) -> Constraint:
        """What `combine` needs, given the Hessian of Re(negative_gradientᴴ δ(θ))."""
        lower, upper = map(self._as_theta, self._room())
        return Constraint(jnp.where(self.feasible, curvature, np.nan), lower, upper)

    def change(self, theta: jax.Array, problem: Problem | None = None) -> Change:
        """The change for a step. Given a problem, a mode on a bound also follows that bound."""
        change = self._by_pole(theta) * self.scale
        if problem is not None:
            change += self._bound_change(problem.boxes)
        modulus, second = change.T
        return Change(modulus, jnp.where(self.twin, 0, second), jnp.where(self.twin, second, 0))

    def exponent_changes(
        self, theta: jax.Array, problem: Problem | None = None
    ) -> tuple[jax.Array, jax.Array]:
        """The change c of each exponent μ, and b for twins, whose factor is Π(z - μ - c) + b."""
        change = self.change(theta, problem)
        growth = change.modulus
        if self.plane.is_periodic:
            growth = jnp.log1p(growth / jnp.maximum(self.point[:, 0], TINY**0.25))
        growth = jnp.where(self.inverted, -growth, growth)
        return jax.lax.complex(growth, self.turn * change.angle), change.square

    def moved(self, theta: jax.Array) -> Poles:
        """The poles after a step. One that reaches a bound lies exactly on it."""
        theta, (lower, upper) = self._by_pole(theta), self._room()
        point = jnp.where(theta <= lower, self.low, self.point + theta * self.scale)
        modulus, second = jnp.where(theta >= upper, self.high, point).T
        root = jnp.sqrt(abs(second))
        angle = jnp.where(self.twin, root * (second > 0), second)
        split = jnp.where(self.twin & (second < 0), jnp.sign(self.turn) * root, 0)
        modulus = jnp.clip(
            modulus + self.plane.change(modulus, split), self.low[:, 0], self.high[:, 0]
        )
        modulus = jnp.where(self.inverted, reciprocal(modulus), modulus)
        values = self.axis * self.plane.at(modulus, self.turn * angle, self.real)
        return Poles(jnp.where(self.poles.role == FREE, values, self.poles.values), self.poles.role)

    def _room(self) -> tuple[jax.Array, jax.Array]:
        """The limits of θ."""
        exists = self.scale > 0
        scale = jnp.where(exists, self.scale, 1)
        lower = jnp.where(self.on_low, 0, (self.low - self.point) / scale)
        upper = jnp.where(self.on_high, 0, (self.high - self.point) / scale)
        return jnp.where(exists, lower, -np.inf), jnp.where(exists, upper, np.inf)

    def _by_pole(self, theta: jax.Array) -> jax.Array:
        if not self.real:
            return theta.reshape(2, -1).T
        index = np.arange(len(theta))
        holders = jnp.minimum(self.mate, index), jnp.maximum(self.mate, index)
        return jnp.stack([theta[holder] for holder in holders], axis=1)

    def _as_theta(self, by_pole: jax.Array) -> jax.Array:
        if not self.real:
            return by_pole.T.ravel()
        return jnp.where(self.mate < np.arange(len(self.mate)), by_pole[:, 1], by_pole[:, 0])

    def _bound_change(self, boxes: Boxes) -> jax.Array:
        """Zero, with the derivative of the bounds that the coordinates lie on."""
        lower, upper = boxes.lower[self.box], boxes.upper[self.box]
        # A low damping is a large modulus, and at -1 a low frequency is a large angle.
        flipped = jnp.stack([~self.inverted, self.axis < 0], axis=1)
        low, high = jnp.where(flipped, -upper, lower), jnp.where(flipped, -lower, upper)
        logarithm, angle = bound_change(low, high, self.on_low, self.on_high).T
        modulus, second = self.point.T
        square = angle * (2 * jnp.sqrt(abs(second)) + angle) * (second > 0)
        return jnp.stack(
            [self.plane.change(modulus, logarithm), jnp.where(self.twin, square, angle)], 1
        )


def bound_change(
    low: jax.Array, high: jax.Array, on_low: jax.Array, on_high: jax.Array
) -> jax.Array:
    """For each coordinate zero, with the derivative of the limit that it lies on."""
    # Where a range is one point, each end gets half of the derivative.
    count = jnp.maximum(on_low.astype(int) + on_high, 1)
    return (on_low * _change_of(low) + on_high * _change_of(high)) / count


def fixed_changes(poles: Poles, problem: Problem) -> jax.Array:
    """For each pole zero, with the derivative of the problem's fixed pole that it stands for."""
    fixed, is_fixed = jax.lax.stop_gradient(problem.fixed), poles.role == FIXED
    # Equal poles are matched in order, so each of a repeated pole has its own derivative.
    nearest = jnp.argmin(abs2(poles.values[:, None] - fixed[None]), axis=1)
    earliest = jnp.argmin(abs2(fixed[:, None] - fixed[None]), axis=1)
    place = jnp.tril((nearest[:, None] == nearest[None]) & is_fixed[None], -1).sum(axis=1)
    own_place = jnp.tril(earliest[:, None] == earliest[None], -1).sum(axis=1)
    same = (nearest[:, None] == earliest[None]) & (place[:, None] == own_place[None])
    return jnp.where(same & is_fixed[:, None], (problem.fixed - fixed)[None], 0).sum(axis=1)


def leeway(problem: Problem) -> ArrayLike:
    """A pole counts as inside a box within this. An exponent is clipped to its box exactly."""
    return INSIDE if problem.plane.is_periodic else INSIDE / problem.span


def angle_within(
    values: jax.Array, lower: jax.Array, upper: jax.Array, problem: Problem
) -> jax.Array:
    """The angles of poles, on the branch that is nearest to their boxes."""
    angle = problem.plane.angle(values)
    if problem.real or not problem.plane.is_periodic:
        return abs(angle) if problem.real else angle
    centre = (lower[..., ANGLE] + upper[..., ANGLE]) / 2
    return angle - 2 * np.pi * jnp.round((angle - centre) / (2 * np.pi))


def depths(values: jax.Array, problem: Problem) -> jax.Array:
    """How far each pole lies inside each range, (boxes, poles, 2). It is negative outside."""
    lower, upper = problem.boxes.lower[:, None], problem.boxes.upper[:, None]
    angle = angle_within(values[None], lower, upper, problem)
    damping = jnp.broadcast_to(problem.plane.damping(values)[None], (len(lower), len(values)))
    point = jnp.stack([damping, jnp.broadcast_to(angle, damping.shape)], axis=-1)
    return jnp.minimum(point - lower, upper - point)


def claim_modes(
    poles: Poles, allowed: jax.Array, merit: jax.Array, boxes: Boxes, real: bool
) -> jax.Array:
    """Give each listed box a mode of its own, if it can have one. Returns each pole's box, or 0.

    `allowed` and `merit` have a row for each listed box. An upper pole stands for its pair, and two
    real poles can take a pair's place. The box with the least choice goes first, and takes the
    mode that the fewest others could use.
    """
    needs, index = boxes.mode_sizes(real)[1:], np.arange(len(poles.role))
    sizes = jnp.where(poles.role == FREE, slot_counts(poles.values, real), 0)
    allowed &= (sizes[None] > 0) & (sizes[None] <= needs[:, None])

    def claim(_: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        owner, waiting = state
        options = allowed & (owner == 0)[None] & waiting[:, None]
        choice = (options * sizes[None]).sum(axis=1) - needs
        box = jnp.argmin(jnp.where(waiting, choice, 2 * len(index)))

        def best(among: jax.Array) -> jax.Array:
            rivals = jnp.where(among, options.sum(axis=0), len(needs) + 1)
            among &= rivals == rivals.min()
            return among & (index == jnp.argmax(jnp.where(among, merit[box], -np.inf)))

        whole = best(options[box] & (sizes == needs[box]))
        first = best(options[box] & (sizes == 1))
        second = best(options[box] & (sizes == 1) & ~first)
        taken = jnp.where(whole.any(), whole, (first | second) & second.any())
        return jnp.where(taken, box + 1, owner), waiting & (np.arange(len(needs)) != box)

    start = jnp.zeros(len(index), int), jnp.ones(len(needs), bool)
    return fori_loop(len(needs), claim, start, like=(allowed, merit))[0]


def listed_modes(poles: Poles, problem: Problem) -> jax.Array:
    """For poles within the bounds, the listed box that each upper or real pole serves, or 0."""
    depth, inside = depths(poles.values, problem)[1:], leeway(problem)
    # Of two modes in a box, the one on its edge must be free to leave.
    merit = jnp.minimum(depth, 1).sum(axis=-1) + 3 * (depth > inside).sum(axis=-1)
    return claim_modes(poles, (depth + inside > 0).all(axis=-1), merit, problem.boxes, problem.real)


def serves_all(box: jax.Array, boxes: Boxes) -> jax.Array:
    """Whether each listed box is some pole's box."""
    return (box[None] == np.arange(1, boxes.listed + 1)[:, None]).any(axis=1).all()


def _boxes_of(poles: Poles, partner: jax.Array, problem: Problem) -> tuple[jax.Array, jax.Array]:
    """The box of each pole, and whether each listed box has a mode."""
    if not problem.boxes.listed:
        return jnp.zeros(len(partner), int), jnp.array(True)
    box = listed_modes(poles, problem)
    return jnp.maximum(box, box[partner]), serves_all(box, problem.boxes)


def _modulus_range(
    lower: jax.Array,
    upper: jax.Array,
    inverted: jax.Array,
    problem: Problem,
    fastest: tuple[ArrayLike, ArrayLike] | None,
) -> tuple[jax.Array, jax.Array]:
    """A negative modulus has passed through zero, which a box may allow if it has every angle."""
    growth, decay = (FASTEST_STEP, FASTEST_STEP) if fastest is None else fastest
    low, high = lower[:, DAMPING], upper[:, DAMPING]
    least, most = jnp.clip(jnp.negative(growth), low, high), jnp.clip(decay, low, high)
    least, most = (
        problem.plane.radius_for(jnp.where(inverted, a, -b))
        for a, b in ((least, most), (most, least))
    )
    if fastest is not None:
        return least, most
    every_angle = upper[:, ANGLE] - lower[:, ANGLE] >= (np.pi if problem.real else 2 * np.pi)
    return jnp.where(every_angle & jnp.isinf(jnp.where(inverted, low, high)), -most, least), most


def _angle_range(
    lower: jax.Array, upper: jax.Array, axis: jax.Array, real: bool
) -> tuple[jax.Array, jax.Array]:
    low, high = lower[:, ANGLE], upper[:, ANGLE]
    if not real:
        return low, high
    return jnp.where(axis < 0, np.pi - high, low), jnp.where(axis < 0, np.pi - low, high)


def _margin(modulus: jax.Array, least: jax.Array, most: jax.Array, plane: Plane) -> jax.Array:
    """By how much a pole's growth can change either way, up to one."""
    growth = plane.growth(modulus)
    # A modulus that may pass through zero has no lower limit.
    below = jnp.where(plane.stretch(least) > 0, growth - plane.growth(least), 1)
    margin = jnp.minimum(jnp.minimum(below, plane.growth(most) - growth), 1)
    return jnp.where(margin > ON_BOUND * (plane.is_periodic + abs(growth)), margin, 0)


def _nearest_real(
    candidates: jax.Array,
    group: jax.Array,
    modulus: jax.Array,
    margin: jax.Array,
    width: jax.Array,
    plane: Plane,
) -> jax.Array:
    """Each real pole's twin, or the pole itself.

    Twins are each other's nearest. Unless they coincide they are nearer to each other than to a
    bound, since a bound on one of them would limit neither of their coordinates alone.
    """
    index, growth = np.arange(len(group)), plane.growth(modulus)
    gap, rounding = abs(growth[:, None] - growth[None]), plane.is_periodic + abs(growth)[None]
    close = abs(modulus[:, None] - modulus[None]) < jnp.minimum(width[:, None], width[None])
    close &= gap <= jnp.minimum(margin[:, None], margin[None]) + 2 * ON_BOUND * rounding
    candidates &= plane.stretch(modulus) > TINY**0.25
    close &= candidates[:, None] & (group[:, None] == group[None])
    close &= close.T & (index[:, None] != index[None])
    nearest = jnp.where(close.any(axis=1), jnp.argmin(jnp.where(close, gap, np.inf), 1), index)
    return jnp.where(nearest[nearest] == index, nearest, index)


def _squared_for(twin: jax.Array, values: jax.Array) -> jax.Array:
    """The rows of twins with their signed square in the place of the angle."""
    return jnp.where(twin[:, None] & np.array([[False, True]]), values * abs(values), values)


def _change_of(values: jax.Array) -> jax.Array:
    finite = jnp.where(jnp.isinf(values), 0, values)
    return finite - jax.lax.stop_gradient(finite)
