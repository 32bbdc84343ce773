"""At uneven times, the far frequencies that could each replace one of a fit's.

A mode that sits on an alias of the true frequency leaves little of it in the residual. So for each
oscillation the data less all other modes is scanned, under that one's own taper. In clumped samples
a peak's height says little, since the modes are far from orthogonal. Each high peak is therefore
fitted beside the other modes, with Gauss-Newton steps in its frequency.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.control import fori_loop, over_channels
from jaxslra.backend.linalg import abs2, adjoint, invert_triangle, largest_indices
from jaxslra.backend.precision import TINY
from jaxslra.model.poles import FREE, UNUSED, Poles
from jaxslra.model.problem import Problem
from jaxslra.observations.tuning import UNEVEN
from jaxslra.observations.uneven_scan import Samples, half_widths, no_peaks, scan_taper
from jaxslra.search.scanner import Aliases
from jaxslra.search.tuning import SCAN


def find_aliases(problem: Problem, samples: Samples, poles: Poles) -> Aliases:
    """The most promising aliases of all the free oscillations among `poles`."""
    count, real, exponents = SCAN.candidates, problem.real, poles.values
    modes = jnp.where((poles.role != UNUSED)[:, None], samples.modes(exponents), 0)
    amplitudes = over_channels(lambda *a: _amplitudes(modes, *a), problem.x, samples.envelope)
    chosen = (poles.role == FREE) & ((exponents.imag > 0) | (not real))
    slots, width = largest_indices(chosen.astype(np.float32), len(chosen)), UNEVEN.alias_chunk

    def add_mode(k: jax.Array, best: Aliases) -> Aliases:
        slot = slots[k]
        own = exponents[slot]
        is_own = (exponents == own) | (real & (exponents == own.conj()))
        others = jnp.where(is_own[:, None], 0, modes)
        target = samples.envelope * (problem.x - amplitudes @ others)
        start = no_peaks(UNEVEN.aliases_of_a_mode, samples.span)
        target = target.real if real else target
        (peaks, heights), _ = scan_taper(
            samples, target, own.real, UNEVEN.most_bands, start, is_precise=True
        )
        is_high = heights > UNEVEN.alias_height * heights[0]
        is_far = abs(peaks.imag - own.imag) > half_widths(own, samples.span)
        order = jnp.argsort(~(is_high & is_far))
        peaks, wanted = peaks[order], jnp.sum(is_high & is_far)

        def add_chunk(chunk: jax.Array, best: Aliases) -> Aliases:
            places = chunk * width + np.arange(width)
            moved, gains = _refined(problem, samples, others, jnp.append(peaks[places], own))
            is_new = (places < wanted) & (
                abs(moved[:-1].imag - own.imag) > half_widths(own, samples.span)
            )
            shares = jnp.where(is_new, gains[:-1] / (gains[-1] + TINY), 0)
            found = Aliases(moved[:-1], jnp.full(width, slot), jnp.nan_to_num(shares))
            both = Aliases(*map(jnp.concatenate, zip(best, found, strict=True)))
            return Aliases(*(values[jnp.argsort(-both.shares)[:count]] for values in both))

        return fori_loop(-(-wanted // width), add_chunk, best)

    # Until aliases are found, the first pole stands in for itself.
    none = Aliases(jnp.full(count, poles.values[0]), jnp.zeros(count, np.int32), jnp.zeros(count))
    return fori_loop(chosen.sum(), add_mode, none, like=amplitudes)


def _refined(
    problem: Problem, samples: Samples, others: jax.Array, exponents: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Exponents with better frequencies, and by how much each lowers the cost of the `others`."""

    def step(_: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        modes = samples.modes(state[0])
        terms = over_channels(
            lambda *a: _in_one_channel(modes, others, samples.times, *a),
            problem.x,
            samples.envelope,
        )
        gain, slope, curvature = terms.sum(axis=0)
        longest = half_widths(state[0], samples.span)
        change = jnp.clip(slope / (curvature + TINY), -longest, longest)
        angle = state[0].imag + change
        moved = state[0].real + 1j * (abs(angle) if problem.real else angle)
        return moved, gain + change * (2 * slope - change * curvature)

    return fori_loop(UNEVEN.alias_steps, step, (exponents, exponents.real), like=others)


def _in_one_channel(
    modes: jax.Array, others: jax.Array, times: jax.Array, x: jax.Array, weights: jax.Array
) -> jax.Array:
    """For each mode: its gain, and half the gain's slope and curvature in its frequency."""
    root, real = jnp.sqrt(weights)[None], not jnp.iscomplexobj(x)
    span = _orthonormal(others * root)

    def outside(rows: jax.Array) -> jax.Array:
        return rows * root - ((rows * root) @ adjoint(span)) @ span

    def as_data(rows: jax.Array) -> jax.Array:
        return 2 * rows.real if real else rows

    u = outside(modes)
    norm, square = (v.sum(axis=1, keepdims=True) for v in (abs2(u), real * u * u))

    def amplitude(rows: jax.Array) -> jax.Array:
        """In real data the mode comes with its conjugate."""
        moment = jnp.sum(u.conj() * rows, axis=1, keepdims=True)
        determinant = jnp.maximum(norm**2 - abs2(square), 1e-12 * norm**2) + TINY
        return (norm * moment - (square * moment).conj()) / determinant

    data = outside(x[None])
    best = amplitude(data)
    residual = data - as_data(best * u)
    slope = outside(as_data(1j * times[None] * best * modes))
    slope -= as_data(amplitude(slope) * u)
    terms = abs2(data) - abs2(residual), (slope.conj() * residual).real, abs2(slope)
    return jnp.stack(terms).sum(axis=2)


def _orthonormal(rows: jax.Array) -> jax.Array:
    """Orthonormal rows with the same span. The ridge leaves out what a cluster barely spans."""
    return adjoint(_inverse_root(rows)) @ rows


def _amplitudes(modes: jax.Array, x: jax.Array, weights: jax.Array) -> jax.Array:
    """The least-squares amplitudes of plain exponentials."""
    root = _inverse_root(modes * jnp.sqrt(weights)[None])
    return ((weights * x) @ adjoint(modes)) @ root @ adjoint(root)


def _inverse_root(rows: jax.Array) -> jax.Array:
    gram = rows @ adjoint(rows)
    gram += jnp.diag(1e-8 * jnp.diag(gram) + TINY)
    return invert_triangle(jnp.linalg.cholesky(gram, upper=True))
