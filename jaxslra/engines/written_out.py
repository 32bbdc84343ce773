"""The cascade's expansion from columns that are written out, for short series and banded weights.

Within a chain each derivative of the signal is a convolution: F_i = s * Z_i, and the second
derivatives are Z_i * Z_k and F_i * Z_k, each delayed by one sample. That takes a few large
operations of O(N·r²), where the tables of the derivatives take many of O(√N·r³).
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.arrays import take_clipped
from jaxslra.backend.banded import shift
from jaxslra.backend.convolution import convolve_chosen
from jaxslra.backend.linalg import Doubler, adjoint, doubled_table, invert_triangle
from jaxslra.engines.all_pass import AllPassBasis
from jaxslra.engines.channels import DenseObservation
from jaxslra.engines.local_model import Expansion, factorise
from jaxslra.model.problem import Window


def basis_columns(chains: AllPassBasis, window: Window, n: int) -> jax.Array:
    """Row k holds state k of Aᵐb at m, for m within the window's length, and zeros after it."""
    squares = [Doubler.of(chains.matrix.T)]
    while 1 << len(squares) < n:
        squares.append(squares[-1].squared())
    table = doubled_table(chains.b[None], squares)[0, :n].T
    return jnp.where(jnp.arange(n)[None] < window.length, table, 0)


def at_samples(chains: AllPassBasis, window: Window, rows: jax.Array) -> jax.Array:
    """From rows in the time of each state's own chain to rows over the series' samples."""
    offset = jnp.arange(rows.shape[1])[None] - window.first
    place = jnp.where(chains.backward[:, None], window.length - 1 - offset, offset)
    return _at(rows, place, window)


def _both_ways(window: Window, series: jax.Array) -> jax.Array:
    """Two rows: the series from the start of the window, and backward from its end."""
    index = jnp.arange(len(series))[None]
    place = jnp.where(np.array([[False], [True]]), window.length - 1 - index, index)
    return jnp.where(index < window.length, take_clipped(series, window.first + place), 0)


def _at(rows: jax.Array, place: jax.Array, window: Window) -> jax.Array:
    """Each row at its own places, and zero where they lie outside the window's length."""
    values = jnp.take_along_axis(rows, place, axis=1, mode="clip")
    return jnp.where((place >= 0) & (place < window.length), values, 0)


def expand(
    chains: AllPassBasis, basis: jax.Array, window: Window, channel: DenseObservation
) -> Expansion:
    """One channel's cost to second order, given the `basis_columns`."""
    (x, weights), r = channel, len(basis)
    columns = at_samples(chains, window, basis)
    whitened = weights.whiten(columns)
    whitener = invert_triangle(factorise(whitened.T, r))
    amplitudes = whitener @ (adjoint(whitener) @ (columns.conj() @ weights.apply(x)))
    residual = x - amplitudes @ columns
    weighted = weights.apply(residual).conj()

    # Each state meets its chain's signal, and the residual in the other chain's time.
    chain = chains.backward.astype(np.int32)
    signals = jnp.where(chain[None] == np.arange(2)[:, None], amplitudes[None], 0) @ basis
    series = jnp.concatenate([signals, _both_ways(window, weighted)])
    choice = jnp.where(np.array([[True], [False]]), chain[None], 3 - chain[None])
    with_signal, with_residual = convolve_chosen(series, choice, basis)
    own_slopes = shift(with_signal, -1)
    # Row k holds Σ_n conj(ρ[n])·Z_k[n - 1 - m] at m.
    adjoint_states = _at(with_residual, window.length - 2 - jnp.arange(len(x))[None], window)
    slopes = at_samples(chains, window, own_slopes)
    return Expansion(
        amplitudes=amplitudes,
        cost=(weighted @ residual).real,
        factor=factorise(jnp.concatenate([whitened, weights.whiten(slopes)]).T, r),
        moments=(jnp.concatenate([columns, slopes]) @ weighted).conj(),
        mixed=jnp.where(chains.same_chain, basis @ adjoint_states.T, 0),
        second_order=jnp.where(chains.same_chain, own_slopes @ adjoint_states.T, 0),
    )
