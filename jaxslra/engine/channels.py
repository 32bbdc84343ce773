"""How a basis meets the data of one channel. Here its columns are written out at every sample.

`cascade/blocks.py` has the other kind of channel, which never writes them out.
"""

import abc
from typing import Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp

from jaxslra.backend.arrays import PyTree, to_real
from jaxslra.backend.axes import record
from jaxslra.engine.local_model import Expansion, factorise
from jaxslra.engine.protocol import Columns, PoleBasis
from jaxslra.model.problem import Problem
from jaxslra.model.weights import Weights

AnyBasis = TypeVar("AnyBasis", contravariant=True)
AnyColumns = TypeVar("AnyColumns")


class Projection(Protocol):
    """One channel's least-squares problem for one basis Z."""

    def least_squares(self) -> tuple[jax.Array, jax.Array]:
        """Rows whose Gram matrix is ZᴴWZ, and ZᴴWx."""

    def expand(self, amplitudes: jax.Array) -> Expansion:
        """The cost to second order around these amplitudes."""

    def signal(self, amplitudes: jax.Array) -> PyTree:
        """The signal with these amplitudes, in the form that `Channel.written_out` takes."""


class Channel(abc.ABC, Generic[AnyBasis, AnyColumns]):
    """The data of one channel, or of all along axis 0, prepared for many bases. It is a pytree."""

    @abc.abstractmethod
    def columns(self, basis: AnyBasis, problem: Problem) -> AnyColumns:
        """What all channels share of a basis."""

    @abc.abstractmethod
    def project(self, columns: AnyColumns) -> Projection:
        """One channel's problem."""

    def written_out(self, signal: PyTree, problem: Problem) -> jax.Array:
        """The signals of all channels, (channels, n), from those of their projections."""
        return signal


@record
class DenseChannel(Channel[PoleBasis, Columns]):
    """The samples as they are, for any weights."""

    x: jax.Array
    weights: Weights

    def columns(self, basis: PoleBasis, problem: Problem) -> Columns:
        return basis.columns(problem)

    def project(self, columns: Columns) -> "DenseProjection":
        return DenseProjection.of(self.x, self.weights, columns)


class DenseProjection(NamedTuple):
    """A `Projection` on columns that are written out."""

    x: jax.Array
    weights: Weights
    columns: Columns
    whitened: jax.Array
    # With real amplitudes and a real δ, the two parts of a complex sample are two real samples.
    is_real: bool

    @classmethod
    def of(
        cls, x: jax.Array, weights: Weights, columns: Columns, is_real: bool = False
    ) -> "DenseProjection":
        return cls(x, weights, columns, weights.whiten(columns.values), is_real)

    def least_squares(self) -> tuple[jax.Array, jax.Array]:
        moments = self.columns.values.conj() @ self.weights.apply(self.x)
        return self._rows(self.whitened), self._sums(moments)

    def expand(self, amplitudes: jax.Array) -> Expansion:
        residual = self.x - self.signal(amplitudes)
        weighted = self.weights.apply(residual).conj()
        slopes, mixed, second_order = self.columns.derivatives(amplitudes, weighted)
        rows = self._rows(jnp.concatenate([self.whitened, self.weights.whiten(slopes)]))
        return Expansion(
            amplitudes=amplitudes,
            cost=(weighted @ residual).real,
            factor=factorise(rows, len(amplitudes)),
            moments=self._sums((jnp.concatenate([self.columns.values, slopes]) @ weighted).conj()),
            mixed=self._sums(mixed),
            second_order=second_order,
        )

    def _rows(self, columns: jax.Array) -> jax.Array:
        return (to_real(columns) if self.is_real else columns).T

    def _sums(self, values: jax.Array) -> jax.Array:
        return values.real if self.is_real else values

    def signal(self, amplitudes: jax.Array) -> jax.Array:
        return amplitudes @ self.columns.values
