"""How a basis meets the data of one channel. Here its columns are written out at every sample.

`cascade/blocks.py` has the other kind of channel, which never writes them out.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jaxslra.backend.arrays import PyTree
from jaxslra.engine.local_model import Expansion, factorise
from jaxslra.engine.protocol import Basis, Columns
from jaxslra.model.problem import Problem
from jaxslra.model.weights import Weights


class Projection(Protocol):
    """One channel's least-squares problem for one basis Z."""

    def least_squares(self) -> tuple[jax.Array, jax.Array]:
        """Rows whose Gram matrix is ZᴴWZ, and ZᴴWx."""

    def expand(self, amplitudes: jax.Array) -> Expansion:
        """The cost to second order around these amplitudes."""

    def signal(self, amplitudes: jax.Array) -> PyTree:
        """The signal with these amplitudes, in the form that `Channel.written_out` takes."""


class Channel(Protocol):
    """The data of one channel, or of all along axis 0, prepared for many bases. It is a pytree."""

    def columns(self, basis: Any, problem: Problem) -> Any:
        """What all channels share of a basis."""

    def project(self, columns: Any) -> Projection:
        """One channel's problem."""

    def written_out(self, signal: PyTree, problem: Problem) -> jax.Array:
        """The signals of all channels: (channels, n)."""


class Filter(Protocol):
    """A linear map from the modes to what one channel records of them. It is a pytree."""

    def observe(self, columns: Columns) -> Columns:
        """The columns behind the filter."""


class DenseChannel(NamedTuple):
    """A `Channel` as it is, for any basis and any weights."""

    x: jax.Array
    weights: Weights
    filter: Filter | None = None

    def columns(self, basis: Basis, problem: Problem) -> Columns:
        return basis.columns(problem)

    def project(self, columns: Columns) -> "_DenseProjection":
        columns = columns if self.filter is None else self.filter.observe(columns)
        return _DenseProjection(self.x, self.weights, columns, self.weights.whiten(columns.values))

    def written_out(self, signal: jax.Array, problem: Problem) -> jax.Array:
        return signal


class _DenseProjection(NamedTuple):
    x: jax.Array
    weights: Weights
    columns: Columns
    whitened: jax.Array

    def least_squares(self) -> tuple[jax.Array, jax.Array]:
        return self.whitened.T, self.columns.values.conj() @ self.weights.apply(self.x)

    def expand(self, amplitudes: jax.Array) -> Expansion:
        residual = self.x - self.signal(amplitudes)
        weighted = self.weights.apply(residual).conj()
        slopes, mixed, second_order = self.columns.derivatives(amplitudes, weighted)
        rows = jnp.concatenate([self.whitened, self.weights.whiten(slopes)]).T
        return Expansion(
            amplitudes=amplitudes,
            cost=(weighted @ residual).real,
            factor=factorise(rows, len(amplitudes)),
            moments=(jnp.concatenate([self.columns.values, slopes]) @ weighted).conj(),
            mixed=mixed,
            second_order=second_order,
        )

    def signal(self, amplitudes: jax.Array) -> jax.Array:
        return amplitudes @ self.columns.values
