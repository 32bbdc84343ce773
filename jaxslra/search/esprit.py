"""ESPRIT with window N/2, for the price of one DFT.

In Fourier bases on both sides the N/2 × N/2 Hankel matrix of a series becomes a Loewner matrix,
whose entries are divided differences of the even and the odd bins of its DFT. The energy lies
in a few rows and columns, around the peaks of the spectrum, and only those are formed.
"""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxslra.backend.arrays import Array
from jaxslra.backend.control import fori_loop
from jaxslra.backend.fourier import leading_dft
from jaxslra.backend.linalg import (
    abs2,
    adjoint,
    block_eigenvalues,
    largest_indices,
    pseudorandom,
    unit_phasor,
)
from jaxslra.backend.precision import EPS, TINY
from jaxslra.model.poles import FREE, UNUSED, Poles, exponents_of
from jaxslra.model.problem import Problem
from jaxslra.search.scanner import Scanner
from jaxslra.search.tuning import SEARCH, rules_at


def esprit_start(
    scanner: Scanner,
    problem: Problem,
    guess: jax.Array,
    slots: int,
    order: jax.Array,
    taper: ArrayLike = 0.0,
) -> Poles:
    """`order` poles for a problem, after undoing a decay by exp(-taper) over its window.

    `guess` is the best signal so far, or NaN if there is none.
    """
    x, length, step = scanner.even_series(problem, guess)
    rate = taper / length
    exponent = rate * jnp.minimum(jnp.arange(problem.n), length) - jnp.maximum(taper, 0)
    poles = esprit(x * jnp.exp(exponent)[None], length, slots, order)
    values = poles.values * jnp.exp(-rate)
    if step is not None:  # the poles are then exponents
        values = exponents_of(values, problem.real) / jnp.maximum(step, 1)
    return poles._replace(values=values)


def esprit(x: jax.Array, length: jax.Array, slots: int, order: jax.Array) -> Poles:
    """`order` poles, in `slots` slots, that the first samples of the channels x have in common."""
    x = _leading_components(x, length, max(2 * slots, SEARCH.least_components))
    plain, shifted = _loewner_pencil(x, length // 2, slots, order)
    width = min(slots, *plain.shape)

    # Orthogonal iteration nests its subspaces, so every order is a leading block.
    def turn(_: jax.Array, right: jax.Array) -> jax.Array:
        return jnp.linalg.qr(adjoint(plain) @ jnp.linalg.qr(plain @ right)[0])[0]

    right = pseudorandom(len(plain), width, stride=256).astype(x.dtype)
    right = fori_loop(rules_at(order, slots).esprit_turns, turn, right, like=plain)
    left, triangular = jnp.linalg.qr(plain @ right)
    projected = adjoint(left) @ (shifted @ right)
    used = np.arange(width) < order
    # Without their rows, the unused slots cannot reach the leading block in the solve below.
    projected = jnp.where(used[:, None], projected, 0)
    floor = EPS * jnp.abs(projected).max() + TINY
    weak = jnp.eye(width, dtype=bool) & (abs2(triangular) <= floor**2)
    transition = jax.lax.linalg.triangular_solve(
        jnp.where(weak, floor, triangular), projected, left_side=True
    )
    transition = jnp.pad(jnp.where(jnp.isfinite(transition), transition, 0), (0, slots - width))
    role = jnp.where(np.arange(slots) < order, FREE, UNUSED)
    return Poles.of(*block_eigenvalues(transition, role))


def _leading_components(x: jax.Array, length: jax.Array, count: int) -> jax.Array:
    """Combinations of many channels that hold their modes, by two turns of subspace iteration.

    Each channel would add a block to the pencil, and r modes span at most r channels.
    """
    if len(x) <= count:
        return x
    x = jnp.where(jnp.arange(x.shape[1])[None] < length, x, 0)
    mixing = pseudorandom(len(x), count).astype(x.dtype)
    mixing = fori_loop(2, lambda _, m: jnp.linalg.qr(x @ (adjoint(x) @ m))[0], mixing, like=x)
    return adjoint(mixing) @ x


def _loewner_pencil(
    x: jax.Array, half: jax.Array, slots: int, order: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The Hankel matrices of x[n] and of x[n + 1], on the strongest frequencies; square."""
    real = not jnp.iscomplexobj(x)
    spectrum = leading_dft(x, 2 * half)
    even, kept = _strongest_bins(spectrum, half, slots, order, real)
    odd = jnp.where(real & (even == half), even - 1, even + 1)
    sides = np.array([1, -1] if real else [1])[None, None, None]
    alpha = unit_phasor(-jnp.pi / half * even[None, :, None, None])
    beta = unit_phasor(-jnp.pi / half * sides * odd[None, None, :, None])
    at_alpha, at_beta = spectrum[:, even, None, None], spectrum[:, None, odd, None]
    at_beta = jnp.where(sides < 0, at_beta.conj(), at_beta)
    both_kept = (kept[:, None] & kept[None])[None, :, :, None]
    over_gap = jnp.where(both_kept, (alpha - beta).conj() * (1 / abs2(alpha - beta)), 0)
    quotients = (alpha * at_alpha - beta * at_beta) * over_gap, (at_alpha - at_beta) * over_gap
    plain, shifted = (_in_real_terms(q) if real else q[..., 0] for q in quotients)
    if len(x) == 1:
        return plain[0], shifted[0]
    # Channels stand side by side; their joint row space brings the pencil back to a square.
    plain, shifted = (m.swapaxes(0, 1).reshape(m.shape[1], -1) for m in (plain, shifted))
    rows = jnp.linalg.qr(adjoint(plain))[0]
    return plain @ rows, shifted @ rows


def _in_real_terms(quotients: jax.Array) -> jax.Array:
    """From axes (channel, α, β, whether conjugate) to a cosine and a sine for each α and β."""
    channels, size = quotients.shape[:2]
    plus, minus = quotients[:, :, None, :, :1], quotients[:, :, None, :, 1:]
    sine = np.array([False, True])
    columns = jnp.where(sine.reshape(1, 1, 1, 1, 2), 1j * (minus - plus), plus + minus)
    entries = jnp.where(sine.reshape(1, 1, 2, 1, 1), columns.imag, columns.real)
    return entries.reshape(channels, 2 * size, 2 * size)


def _strongest_bins(
    spectrum: jax.Array, half: jax.Array, slots: int, order: jax.Array, real: bool
) -> tuple[jax.Array, jax.Array]:
    """Even bins, the strongest first, and which of them to keep. Each brings an odd neighbour."""

    def counts(xp: ModuleType, half: Array, order: Array) -> tuple[Array, Array]:
        # A few bins for each pole, and for four more, hold nearly all of the energy.
        least, most = rules_at(order, slots).least_bins_per_pole * (order + 4), 8 * (order + 4)
        wanted = xp.clip(half // 8, least, most)
        wanted *= 1 if real else 2
        available = half // 2 + 1 if real else half
        return xp.minimum(wanted, available), available

    most, candidates = counts(np, spectrum.shape[1] // 2, slots)
    count, available = counts(jnp, half, order)
    # A Hann window, applied to the spectrum, keeps the skirts of a strong mode from taking all.
    below, at, above = (jax.lax.pad(spectrum, 0j, [(0, 0, 0), (k, 2 - k, 0)]) for k in (1, 0, -1))
    power = abs2(2 * at - below - above).sum(0)
    power = power[: 2 * candidates].reshape(-1, 2).sum(1)
    power = jnp.where(jnp.arange(candidates) < available, power.astype(jnp.float32), -1)
    return 2 * largest_indices(power, int(most)), np.arange(most) < count
