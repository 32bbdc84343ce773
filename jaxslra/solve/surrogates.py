"""For each loss, the weighted least-squares problems whose fits lead to its minimum.

Each has the loss's gradient at the current signal, and about its curvature. So a round is nearly a
step of Newton's method, and a signal that a round leaves alone is stationary for the loss itself.
"""

import enum
from typing import NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.batching import any_in_batch
from jaxslra.backend.control import cond
from jaxslra.backend.linalg import abs2, stored
from jaxslra.backend.precision import EPS, TINY
from jaxslra.model.axes import expect
from jaxslra.model.losses import Poisson, Robust
from jaxslra.model.problem import Problem
from jaxslra.solve.noise import robust_sd
from jaxslra.solve.spikes import Spikes, find_spikes
from jaxslra.solve.tuning import LOSSES


class Phase(enum.IntEnum):
    """What the next round does. All but the last search for the modes."""

    START = 0
    WITH_BURSTS = 1  # the start again, with bursts of spikes taken for signal
    SEARCH = 2
    NEWTON = 3


class Target(NamedTuple):
    """A least-squares problem: minimise Σ w·factor·|values - s|²."""

    values: jax.Array
    factor: jax.Array
    noise: jax.Array  # the cost of the present residual under weights that do not inflate it


class Surrogate(Protocol):
    """What is known about a loss's minimum after some rounds. It is a pytree."""

    @property
    def phase(self) -> jax.Array:
        """The `Phase` of the next round."""

    def signal(self, problem: Problem) -> jax.Array:
        """Where the next round expands the loss."""

    def target(self, problem: Problem) -> Target:
        """The next round's problem."""

    def after(self, problem: Problem, signal: jax.Array) -> tuple[Self, jax.Array]:
        """The state after a round that gave this signal, and whether it keeps that signal."""


def first_surrogate(problem: Problem) -> Surrogate:
    """The state before any fit."""
    kind = CountSurrogate if isinstance(problem.loss, Poisson) else RobustSurrogate
    return kind.start(problem)


class RobustSurrogate(NamedTuple):
    """Newton's weights ψ', kept above a share of the weights ψ(r)/r, which always descend."""

    phase: jax.Array
    best: jax.Array  # the signal of the lowest loss
    sd: jax.Array  # of its residual
    damping: jax.Array
    stretch: jax.Array  # the weights' curvature over the loss's, along the last step
    spikes: Spikes

    @classmethod
    def start(cls, problem: Problem) -> "RobustSurrogate":
        spikes = find_spikes(problem.x, problem.weights.observed)
        one, phase = jnp.ones(()), jnp.int32(Phase.START)
        return cls(phase=phase, best=spikes.median, sd=one, damping=one, stretch=one, spikes=spikes)

    def signal(self, problem: Problem) -> jax.Array:
        return self.best

    def loss(self, problem: Problem) -> Robust:
        """The loss of the next round. A search must not take what it has yet to fit for spikes."""
        loss = expect(problem.loss, Robust)
        estimate = loss.TUNING * self.sd
        if loss.scale is None:
            return loss.with_scale(estimate)
        searching = self.phase != Phase.NEWTON
        return loss.with_scale(jnp.where(searching, jnp.maximum(loss.scale, estimate), loss.scale))

    def target(self, problem: Problem) -> Target:
        x, w, loss = problem.x, problem.diagonal, self.loss(problem)
        residual = problem.residual(self.best)
        slope, curvature = loss.slope_and_curvature(x, self.best, w)
        score = slope * jnp.sqrt(w * abs2(residual))
        reach = jnp.where(self.phase == Phase.NEWTON, LOSSES.newton_reach, LOSSES.search_reach)
        reach *= jnp.maximum(loss.scale, self.sd)
        factor = jnp.maximum(jnp.maximum(curvature, self.damping * slope), score / reach + TINY)
        factor /= self.stretch

        spikes, starting = self.spikes, self.phase <= Phase.WITH_BURSTS
        replaced = spikes.far_out & ~(spikes.in_burst & (self.phase == Phase.WITH_BURSTS))
        cleaned = jnp.where(replaced, spikes.median, x)
        return Target(
            values=jnp.where(starting, cleaned, self.best + slope / factor * residual),
            factor=jnp.where(starting, jnp.where(replaced, LOSSES.replaced_weight, 1), factor),
            noise=jnp.sum(score**2),
        )

    def after(self, problem: Problem, signal: jax.Array) -> tuple["RobustSurrogate", jax.Array]:
        signal = jnp.where(problem.weights.observed, signal, 0)
        # With full damping a round cannot raise the loss, but for rounding.
        certain = (self.phase == Phase.START) | ((self.phase == Phase.NEWTON) & (self.damping == 1))
        certain &= self.stretch == 1
        keeps = certain | self._is_no_higher(problem, signal)
        # A given scale leaves the search as the only use of the estimate.
        renews = keeps & (
            (self.phase != Phase.NEWTON) | (expect(problem.loss, Robust).scale is None)
        )
        sd = cond(any_in_batch(renews), lambda: robust_sd(problem, signal), lambda: self.sd, signal)
        sd = jnp.where(renews, sd, self.sd)
        searched = (self.phase == Phase.SEARCH) & (sd > LOSSES.falling_share * self.sd)
        phase = jnp.select(
            [(self.phase == Phase.NEWTON) | searched, self.phase > Phase.START],
            [Phase.NEWTON, Phase.SEARCH],
            jnp.where(self.spikes.in_burst.any(), Phase.WITH_BURSTS, Phase.SEARCH),
        )
        damping = jnp.clip(self.damping * jnp.where(keeps, 0.2, 10), LOSSES.least_damping, 1)
        damping = jnp.where(searched, LOSSES.first_damping, damping)
        state = RobustSurrogate(
            phase=phase.astype(jnp.int32),
            best=jnp.where(keeps, signal, self.best),
            sd=sd,
            damping=jnp.where(phase == Phase.NEWTON, damping, 1),
            stretch=jnp.where(
                keeps & (self.phase == Phase.NEWTON), self._stretch(problem, signal), 1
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
        rounding = 8 * (problem.span + 8) * EPS * (old + jnp.sqrt(old * energy))
        return loss.cost(x, signal, w) <= old + rounding


class CountSurrogate(NamedTuple):
    """A primal-dual interior-point method for the Poisson likelihood.

    At the maximum the ratios y = x/s satisfy Jᵀw(y - 1) = 0. Newton's method on s·y = x gives the
    weights y/s, which is Fisher scoring for y = 1. The means and the ratios are kept positive one
    by one, so no fit on the way has to be positive.
    """

    phase: jax.Array
    mean: jax.Array
    ratio: jax.Array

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
        return cls(jnp.int32(Phase.START), mean, jnp.ones_like(mean))

    def signal(self, problem: Problem) -> jax.Array:
        return self.mean - expect(problem.loss, Poisson).offset(problem.x)

    def target(self, problem: Problem) -> Target:
        loss = expect(problem.loss, Poisson)
        factor = self._factor(loss)
        values = self.signal(problem) + ((problem.x + loss.barrier) / self.mean - 1) / factor
        # Pearson's statistic, with no single sample's term above 100.
        terms = jnp.minimum((problem.x - self.mean) ** 2 / self.mean, 100 * loss.one)
        return Target(values, factor, noise=jnp.sum(problem.diagonal * terms))

    def after(self, problem: Problem, signal: jax.Array) -> tuple["CountSurrogate", jax.Array]:
        loss = expect(problem.loss, Poisson)
        counts, newton = problem.x + loss.barrier, self.phase == Phase.NEWTON
        change = jnp.where(problem.weights.observed, signal - self.signal(problem), 0)
        mean = jnp.maximum(signal + loss.offset(problem.x), LOSSES.to_boundary * self.mean)
        mean = jnp.where(problem.weights.observed, mean, self.mean)
        ratio = counts / self.mean - self._factor(loss) * change
        ratio = jnp.maximum(ratio, LOSSES.to_boundary * self.ratio)
        state = CountSurrogate(
            phase=jnp.where(self.phase == Phase.START, Phase.SEARCH, Phase.NEWTON).astype(np.int32),
            mean=jnp.maximum(mean, loss.offset(problem.x) / 1e3),
            ratio=jnp.where(newton, ratio, 1),
        )
        return state, jnp.array(True)

    def _factor(self, loss: Poisson) -> jax.Array:
        least = LOSSES.zero_weight / jnp.maximum(self.mean, loss.least_count / 10)
        return jnp.maximum(self.ratio / self.mean, least)


def _moving_sums(values: jax.Array, spacing: int) -> jax.Array:
    """Each sample plus two on either side, `spacing` apart, along the last of three axes."""
    n, padded = values.shape[-1], jnp.pad(values, ((0, 0), (0, 0), (2 * spacing, 2 * spacing)))
    return stored(jnp.stack([padded[..., k * spacing :][..., :n] for k in range(5)]).sum(axis=0))
