"""The cascade's expansion from columns that are written out, for short series and banded weights.

Within a chain each derivative of the signal is a convolution: F_i = s * Z_i, and the second
derivatives are Z_i * Z_k and F_i * Z_k, each delayed by one sample. That takes a few large
operations of O(N·r²), where the tables of the derivatives take many of O(√N·r³).
"""

import jax
import jax.numpy as jnp

from jaxslra.backend.arrays import take_clipped
from jaxslra.backend.banded import shift
from jaxslra.backend.convolution import convolve, correlate
from jaxslra.backend.linalg import Doubler, adjoint, doubled_table, invert_triangle, matvec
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
    offset = jnp.arange(rows.shape[1]) - window.first
    return _either_way(
        chains, window, rows, offset, forward=offset, backward=window.length - 1 - offset
    )


def _in_own_time(chains: AllPassBasis, window: Window, series: jax.Array) -> jax.Array:
    """A row for each state: the series from the end of the window that its chain starts at."""
    offset = jnp.arange(len(series))
    forward, backward = window.first + offset, window.first + window.length - 1 - offset
    return _either_way(chains, window, series[None], offset, forward, backward)


def _either_way(
    chains: AllPassBasis,
    window: Window,
    rows: jax.Array,
    offset: jax.Array,
    forward: jax.Array,
    backward: jax.Array,
) -> jax.Array:
    rows = jnp.where(
        chains.backward[:, None], take_clipped(rows, backward), take_clipped(rows, forward)
    )
    return jnp.where(((offset >= 0) & (offset < window.length))[None], rows, 0)


def expand(
    chains: AllPassBasis, basis: jax.Array, window: Window, channel: DenseObservation
) -> Expansion:
    """One channel's cost to second order, given the `basis_columns`."""
    (x, weights), r = channel, len(basis)
    columns = at_samples(chains, window, basis)
    whitened = weights.whiten(columns)
    whitener = invert_triangle(factorise(whitened.T, r))
    amplitudes = matvec(whitener, matvec(adjoint(whitener), columns.conj() @ weights.apply(x)))
    residual = x - amplitudes @ columns
    weighted = weights.apply(residual).conj()

    own_signal = jnp.where(chains.same_chain, amplitudes[None], 0) @ basis
    own_slopes = shift(convolve(own_signal, basis), -1)
    # Row k holds Σ_n conj(ρ[n])·Z_k[n - 1 - m] at m.
    adjoint_states = shift(correlate(_in_own_time(chains, window, weighted), basis.conj()), 1)
    slopes = at_samples(chains, window, own_slopes)
    return Expansion(
        amplitudes=amplitudes,
        cost=(weighted @ residual).real,
        factor=factorise(jnp.concatenate([whitened, weights.whiten(slopes)]).T, r),
        moments=(jnp.concatenate([columns, slopes]) @ weighted).conj(),
        mixed=jnp.where(chains.same_chain, basis @ adjoint_states.T, 0),
        second_order=jnp.where(chains.same_chain, own_slopes @ adjoint_states.T, 0),
    )
