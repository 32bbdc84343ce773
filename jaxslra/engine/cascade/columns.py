"""The cascade's columns written out, for short series, banded weights and known inputs.

Within a chain each derivative of the signal is a convolution: F_i = s * Z_i, and the second
derivatives are Z_i * Z_k and F_i * Z_k, each delayed by one sample. That takes a few large
operations of O(N·r²), where the tables of the derivatives take many of O(√N·r³).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.arrays import take_clipped
from jaxslra.backend.banded import shift
from jaxslra.backend.convolution import convolve_chosen
from jaxslra.engine.cascade.all_pass import AllPassBasis
from jaxslra.engine.cascade.tables import BlockGrid, all_powers
from jaxslra.engine.protocol import Derivatives
from jaxslra.model.observation import Window


class CascadeColumns(NamedTuple):
    """The cascade's `Columns`. They are zero outside the window."""

    chains: AllPassBasis
    window: Window
    states: jax.Array  # (slots, n): state k of Aᵐb at m, in the time of its own chain
    values: jax.Array

    @classmethod
    def of(cls, chains: AllPassBasis, grid: BlockGrid) -> "CascadeColumns":
        inside = jnp.arange(grid.n)[None] < grid.window.length
        states = jnp.where(inside, all_powers(chains.matrix, chains.b, grid.n), 0)
        return cls(chains, grid.window, states, _at_samples(chains, grid.window, states))

    def derivatives(
        self, amplitudes: jax.Array, weighted: jax.Array, for_backward: jax.Array | None = None
    ) -> Derivatives:
        """The backward chain meets the residual `for_backward`, if that differs."""
        chains, window, states, _ = self
        # Each state meets its chain's signal, and the residual in the other chain's time.
        chain = chains.backward.astype(np.int32)
        signals = jnp.where(chain[None] == np.arange(2)[:, None], amplitudes[None], 0) @ states
        residuals = _both_ways(window, weighted)
        if for_backward is not None:
            residuals = residuals.at[0].set(_both_ways(window, for_backward)[0])
        series = jnp.concatenate([signals, residuals])
        choice = jnp.where(np.array([[True], [False]]), chain[None], 3 - chain[None])
        with_signal, with_residual = convolve_chosen(series, choice, states)
        slopes = shift(with_signal, -1)
        # Row k holds Σ_n conj(ρ[n])·Z_k[n - 1 - m] at m.
        places = window.length - 2 - jnp.arange(len(weighted))[None]
        adjoint_states = _at(with_residual, places, window)
        return Derivatives(
            slopes=_at_samples(chains, window, slopes),
            mixed=jnp.where(chains.same_chain, states @ adjoint_states.T, 0),
            second_order=jnp.where(chains.same_chain, slopes @ adjoint_states.T, 0),
        )


def _at_samples(chains: AllPassBasis, window: Window, rows: jax.Array) -> jax.Array:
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
