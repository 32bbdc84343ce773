"""For each loss, the weighted least-squares problems whose fits lead to its minimum.

Each has the loss's gradient at the current signal, and about its curvature. So a round is nearly a
step of Newton's method, and a signal that a round leaves alone is stationary for the loss itself.
"""

import enum
from typing import NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.axes import expect
from jaxslra.backend.batching import any_in_batch
from jaxslra.backend.control import cond
from jaxslra.backend.linalg import abs2, autocovariances, stored
from jaxslra.backend.precision import EPS, TINY
from jaxslra.model.losses import Poisson, Robust
from jaxslra.model.problem import Problem
from jaxslra.solve.noise import robust_sd
from jaxslra.solve.spikes import Spikes, find_spikes, relative_weights
from jaxslra.solve.tuning import LOSSES


class RoundKind(enum.IntEnum):
    """What the next round does. All but the last search for the modes."""

    START = 0
    # Further starts, if the first leaves a doubt. Each surrogate says what they are.
    SECOND_START = 1
    THIRD_START = 2
    FOURTH_START = 3
    SEARCH = 4
    NEWTON = 5


class Target(NamedTuple):
    """A least-squares problem: minimise Σ w·factor·|values - s|²."""

    values: jax.Array
    factor: jax.Array
    noise: jax.Array  # the cost of the present residual under weights that do not inflate it


class Surrogate(Protocol):
    """What is known about a loss's minimum after some rounds. It is a pytree."""

    @property
    def kind(self) -> jax.Array:
        """The `RoundKind` of the next round."""

    def signal(self, problem: Problem) -> jax.Array:
        """Where the next round expands the loss."""

    def target(self, problem: Problem) -> Target:
        """The next round's problem."""

    def after(self, problem: Problem, signal: jax.Array) -> tuple[Self, jax.Array]:
        """The state after a round that gave this signal, and whether it keeps that signal."""


def first_surrogate(problem: Problem) -> Surrogate:
    """The state before any fit."""
    surrogate = CountSurrogate if isinstance(problem.loss, Poisson) else RobustSurrogate
    return surrogate.start(problem)


class RobustSurrogate(NamedTuple):
    """Newton's weights ψ', kept above a share of the weights ψ(r)/r, which always descend.

    The first start leaves out the spikes. The second keeps bursts of them, which may be a fast
    mode. The third leaves out every sample that is at all suspect, or far from the series' level.
    At uneven times a fourth weighs each sample by its own size and its neighbours'. The tail of a
    decay then tells the frequency from its aliases, which its few large samples cannot.
    """

    kind: jax.Array
    best: jax.Array  # the signal of the lowest loss
    sd: jax.Array  # of its residual
    damping: jax.Array
    stretch: jax.Array  # the weights' curvature over the loss's, along the last step
    spikes: Spikes

    @classmethod
    def start(cls, problem: Problem) -> "RobustSurrogate":
        spikes = find_spikes(problem.x, problem.weights.observed)
        one, kind = jnp.ones(()), jnp.int32(RoundKind.START)
        return cls(kind=kind, best=spikes.median, sd=one, damping=one, stretch=one, spikes=spikes)

    def signal(self, problem: Problem) -> jax.Array:
        return self.best

    def loss(self, problem: Problem) -> Robust:
        """The loss of the next round. A search must not take what it has yet to fit for spikes."""
        loss = expect(problem.loss, Robust)
        estimate = loss.TUNING * self.sd
        if loss.scale is None:
            return loss.with_scale(estimate)
        searching = self.kind != RoundKind.NEWTON
        return loss.with_scale(jnp.where(searching, jnp.maximum(loss.scale, estimate), loss.scale))

    def target(self, problem: Problem) -> Target:
        x, w, loss = problem.x, problem.diagonal, self.loss(problem)
        residual = problem.residual(self.best)
        slope, curvature = loss.slope_and_curvature(x, self.best, w)
        score = slope * jnp.sqrt(w * abs2(residual))
        reach = jnp.where(self.kind == RoundKind.NEWTON, LOSSES.newton_reach, LOSSES.search_reach)
        reach *= jnp.maximum(loss.scale, self.sd)
        factor = jnp.maximum(jnp.maximum(curvature, self.damping * slope), score / reach + TINY)
        factor /= self.stretch

        spikes, starting = self.spikes, self.kind < RoundKind.SEARCH
        replaced = spikes.far_out & ~(spikes.in_burst & (self.kind == RoundKind.SECOND_START))
        far_from_all = spikes.far_from_all & (self.kind == RoundKind.THIRD_START)
        replaced |= far_from_all | (spikes.suspect & (self.kind == RoundKind.THIRD_START))
        cleaned = jnp.where(far_from_all, spikes.level, jnp.where(replaced, spikes.median, x))
        at_start = jnp.where(replaced, LOSSES.replaced_weight, 1)
        if not problem.plane.is_periodic:
            is_relative = self.kind == RoundKind.FOURTH_START
            relative = relative_weights(x - spikes.level, problem.weights.observed)
            cleaned = jnp.where(is_relative, x, cleaned)
            at_start = jnp.where(is_relative, relative, at_start)
        return Target(
            values=jnp.where(starting, cleaned, self.best + slope / factor * residual),
            factor=jnp.where(starting, at_start, factor),
            noise=jnp.sum(score**2),
        )

    def after(self, problem: Problem, signal: jax.Array) -> tuple["RobustSurrogate", jax.Array]:
        signal = jnp.where(problem.weights.observed, signal, 0)
        # With full damping a round cannot raise the loss, but for rounding.
        certain = (self.kind == RoundKind.START) | (
            (self.kind == RoundKind.NEWTON) & (self.damping == 1)
        )
        certain &= self.stretch == 1
        # A given scale leaves the search as the only use of the estimate.
        renews = (self.kind != RoundKind.NEWTON) | (expect(problem.loss, Robust).scale is None)
        sd = cond(any_in_batch(renews), lambda: robust_sd(problem, signal), lambda: self.sd, signal)
        # A fit that outliers have taken over has a large scale, at which it would look the better.
        judge = self._replace(
            sd=jnp.where(self.kind < RoundKind.NEWTON, jnp.minimum(sd, self.sd), self.sd)
        )
        keeps = certain | judge._is_no_higher(problem, signal)
        sd, best = jnp.where(keeps & renews, sd, self.sd), jnp.where(keeps, signal, self.best)
        search_ends = (self.kind == RoundKind.SEARCH) & (sd > LOSSES.falling_share * self.sd)
        # At uneven times neighbours lie at any distance, and their signs show little.
        in_doubt = _is_correlated(problem, best) | (not problem.plane.is_periodic)
        kind = jnp.select(
            [
                (self.kind == RoundKind.NEWTON) | search_ends,
                (self.kind < RoundKind.SECOND_START) & self.spikes.in_burst.any(),
                (self.kind < RoundKind.THIRD_START) & in_doubt,
                (self.kind < RoundKind.FOURTH_START) & (not problem.plane.is_periodic),
            ],
            [
                RoundKind.NEWTON,
                RoundKind.SECOND_START,
                RoundKind.THIRD_START,
                RoundKind.FOURTH_START,
            ],
            RoundKind.SEARCH,
        )
        damping = jnp.clip(self.damping * jnp.where(keeps, 0.2, 10), LOSSES.least_damping, 1)
        damping = jnp.where(search_ends, LOSSES.first_damping, damping)
        state = RobustSurrogate(
            kind=kind.astype(jnp.int32),
            best=best,
            sd=sd,
            damping=jnp.where(kind == RoundKind.NEWTON, damping, 1),
            stretch=jnp.where(
                keeps & (self.kind == RoundKind.NEWTON), self._stretch(problem, signal), 1
            ),
            spikes=self.spikes,
        )
        return state, keeps

    def _stretch(self, problem: Problem, signal: jax.Array) -> jax.Array:
        """The step length of Barzilai and Borwein."""
        w, step = problem.diagonal, signal - self.best
        _, curvature = self.loss(problem).slope_and_curvature(problem.x, signal, w)
        used = self.stretch * jnp.sum(w * self.target(problem).factor * abs2(step))
        true = jnp.maximum(jnp.sum(w * curvature * abs2(step)), used / LOSSES.longest_stretch)
        return jnp.maximum(used / (true + TINY), 1)

    def _is_no_higher(self, problem: Problem, signal: jax.Array) -> jax.Array:
        w, loss, residual = problem.diagonal, self.loss(problem), problem.residual(self.best)
        # A huge spike would hide the change of the rest. Pulled in, it changes by just as much.
        size = jnp.sqrt(w * abs2(residual)) / jnp.maximum(loss.scale, self.sd)
        x = self.best + residual / jnp.maximum(size / 1e6, 1)
        old, energy = loss.cost(x, self.best, w), jnp.sum(w * abs2(self.best))
        rounding = 8 * (problem.rounding_steps + 8) * EPS * (old + jnp.sqrt(old * energy))
        return loss.cost(x, signal, w) <= old + rounding


def _is_correlated(problem: Problem, signal: jax.Array) -> jax.Array:
    """Box and Pierce's test on the residual's signs, which no outlier can hide."""
    signs = jnp.sign(problem.residual(signal))
    _, *lagged = (total.sum() for total in autocovariances(signs, lags=LOSSES.sign_lags + 1))
    return sum(map(abs2, lagged)) > LOSSES.sign_limit * problem.samples


class CountSurrogate(NamedTuple):
    """A primal-dual interior-point method for the Poisson likelihood.

    At the maximum the ratios y = x/s satisfy Jᵀw(y - 1) = 0. Newton's method on s·y = x gives the
    weights y/s, which is Fisher scoring for y = 1. The means and the ratios are kept positive one
    by one, so no fit on the way has to be positive.

    The first start weighs by local means. Where the model cannot follow the counts, as into empty
    channels, those weights mislead. If its deviance shows that, a second start takes nearly even
    weights, and each further search counts only if it lowers the deviance.
    """

    kind: jax.Array
    mean: jax.Array
    ratio: jax.Array
    deviance: jax.Array  # for each sample, of the signal that the search last kept

    @classmethod
    def start(cls, problem: Problem) -> "CountSurrogate":
        """Local means, over more samples where counts are few. Noisy weights would bias the fit."""
        loss = expect(problem.loss, Poisson)
        near = _moving_sums(jnp.stack([problem.x, problem.weights.observed]), spacing=1)
        (total, count), (wide_total, wide_count) = near, _moving_sums(near, spacing=5)
        wide_mean = (wide_total + loss.least_count / 2) / jnp.maximum(wide_count, 1)
        # This is the posterior mean under a gamma prior.
        prior = LOSSES.prior_counts * loss.least_count
        mean = (total + prior) / (count + prior / wide_mean)
        return cls(jnp.int32(RoundKind.START), mean, jnp.ones_like(mean), jnp.zeros(()))

    def signal(self, problem: Problem) -> jax.Array:
        return self.mean - expect(problem.loss, Poisson).offset(problem.x)

    def target(self, problem: Problem) -> Target:
        loss = expect(problem.loss, Poisson)
        factor = self._factor(loss)
        values = self.signal(problem) + ((problem.x + loss.barrier) / self.mean - 1) / factor
        is_even = self.kind == RoundKind.SECOND_START
        level = problem.x.sum(axis=1, keepdims=True) / problem.window.length
        values = jnp.where(is_even, problem.x, values)
        factor = jnp.where(is_even, 1 / (problem.x + level + loss.least_count), factor)
        # Pearson's statistic, with no single sample's term above 100.
        terms = jnp.minimum((problem.x - self.mean) ** 2 / self.mean, 100 * loss.one)
        return Target(values, factor, noise=jnp.sum(problem.diagonal * terms))

    def after(self, problem: Problem, signal: jax.Array) -> tuple["CountSurrogate", jax.Array]:
        loss = expect(problem.loss, Poisson)
        counts, newton = problem.x + loss.barrier, self.kind == RoundKind.NEWTON
        change = jnp.where(problem.weights.observed, signal - self.signal(problem), 0)
        # A new start owes nothing to the means before it.
        before = jnp.where(
            self.kind == RoundKind.SECOND_START, problem.x + loss.least_count, self.mean
        )
        mean = jnp.maximum(signal + loss.offset(problem.x), LOSSES.to_boundary * before)
        mean = jnp.where(problem.weights.observed, mean, self.mean)
        ratio = counts / self.mean - self._factor(loss) * change
        ratio = jnp.maximum(ratio, LOSSES.to_boundary * self.ratio)

        # Only the search reads the deviance, whose logarithms take a quarter of a round.
        searches, starting = any_in_batch(~newton), self.kind == RoundKind.START
        deviance = cond(
            searches, lambda: _rough_deviance(problem, signal), lambda: self.deviance, signal
        )
        plausible = LOSSES.plausible_deviance + 3 * jnp.sqrt(2 / problem.samples)
        keeps = starting | newton | (deviance < jnp.maximum(self.deviance, plausible))
        in_doubt = jnp.where(starting, deviance, self.deviance) > plausible
        falls = (deviance > plausible) & (deviance < LOSSES.falling_deviance * self.deviance)
        kind = jnp.select(
            [starting & in_doubt, self.kind < RoundKind.SEARCH, falls & ~newton],
            [RoundKind.SECOND_START, RoundKind.SEARCH, RoundKind.SEARCH],
            RoundKind.NEWTON,
        )
        state = CountSurrogate(
            kind=kind.astype(np.int32),
            mean=jnp.where(keeps, jnp.maximum(mean, loss.offset(problem.x) / 1e3), self.mean),
            ratio=jnp.where(newton, ratio, 1),
            deviance=jnp.where(keeps, deviance, self.deviance),
        )
        return state, keeps

    def _factor(self, loss: Poisson) -> jax.Array:
        least = LOSSES.zero_weight / jnp.maximum(self.mean, loss.least_count / 10)
        return jnp.maximum(self.ratio / self.mean, least)


def _rough_deviance(problem: Problem, signal: jax.Array) -> jax.Array:
    """The mean deviance of a signal that may be negative in places, as one on the way can be."""
    loss, w = expect(problem.loss, Poisson), problem.diagonal
    positive = jnp.maximum(signal, LOSSES.to_boundary * jnp.minimum(problem.x, loss.least_count))
    below_zero = 2 * loss.one * jnp.sum(w * jnp.where(w > 0, jnp.maximum(-signal, 0), 0))
    total = loss.cost(problem.x, positive, w) + below_zero
    return total * problem.weight_scale / (loss.one**2 * problem.samples)


def _moving_sums(values: jax.Array, spacing: int) -> jax.Array:
    """Each sample plus two on either side, `spacing` apart, along the last of three axes."""
    n, padded = values.shape[-1], jnp.pad(values, ((0, 0), (0, 0), (2 * spacing, 2 * spacing)))
    return stored(jnp.stack([padded[..., k * spacing :][..., :n] for k in range(5)]).sum(axis=0))
