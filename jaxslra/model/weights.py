"""The weight matrix W of the cost (x - s)ᴴW(x - s), with a class for each structure.

Users give weights for a whole batch. `given(observed)` restricts those of one series to its
observed samples and factorises them. The result acts along the last axis of arrays with any
leading axes, and ignores what they hold at missing samples.
"""

import abc
from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxslra.backend import banded
from jaxslra.backend.arrays import widen
from jaxslra.backend.axes import array, record
from jaxslra.backend.batching import any_in_batch
from jaxslra.backend.control import cond
from jaxslra.model.autoregression import precision_root


class Weights(abc.ABC):
    """A weight matrix, or a batch of them. It is a pytree."""

    values: jax.Array  # what the user gave
    observed: jax.Array

    @abc.abstractmethod
    def given(
        self, observed: jax.Array, length: ArrayLike | None = None
    ) -> tuple["Weights", jax.Array]:
        """W with the missing samples marginalised out, and whether it is valid.

        Samples from `length` on are padding. Invalid weights still give a finite result, so that
        they cannot spoil a gradient.
        """

    @abc.abstractmethod
    def whiten(self, v: jax.Array) -> jax.Array:
        """A vector whose squared length is vᴴWv."""

    @abc.abstractmethod
    def apply(self, v: jax.Array) -> jax.Array:
        """Wv."""

    @abc.abstractmethod
    def root_scale(self) -> jax.Array:
        """About the largest entry of the square root of W."""

    @abc.abstractmethod
    def divided(self, size: jax.Array) -> "Weights":
        """W / size²."""


@record
class Diagonal(Weights):
    """W = diag(values). Unit weights are None, and once restricted the boolean mask."""

    values: jax.Array = array("time", default=None)

    @property
    def is_unit(self) -> bool:
        return self.values is None or self.values.dtype == bool

    @property
    def observed(self) -> jax.Array:  # type: ignore[override]
        return self.values.astype(bool)

    def given(
        self, observed: jax.Array, length: ArrayLike | None = None
    ) -> tuple["Diagonal", jax.Array]:
        if self.values is None:
            return Diagonal(observed), jnp.array(True)
        values = jnp.where(observed & (self.values != 0), widen(self.values), 0)
        valid = jnp.all(jnp.isfinite(values) & (values >= 0))
        return Diagonal(jnp.where(valid, values, 1)), valid

    def whiten(self, v: jax.Array) -> jax.Array:
        if self.is_unit:
            return _mask(self.values, v)
        root = jnp.sqrt(jnp.where(self.observed, self.values, 1))
        return _mask(self.observed, jnp.broadcast_to(root, v.shape) * v)

    def apply(self, v: jax.Array) -> jax.Array:
        return jnp.broadcast_to(self.values, v.shape) * v

    def root_scale(self) -> jax.Array:
        return jnp.ones(()) if self.is_unit else jnp.sqrt(self.values.max())

    def divided(self, size: jax.Array) -> "Diagonal":
        return self if self.is_unit else Diagonal(self.values / size / size)


@record
class Precision(Weights):
    """A banded W = L Lᵀ."""

    values: jax.Array = array("band", "time", default=None)
    root: jax.Array = array("band", "time", default=None)  # L
    gap_root: jax.Array = array("band", "time", default=None)  # the factor of W's missing block
    observed: jax.Array = array("time", default=None)
    missing: jax.Array = array("time", default=None)  # neither observed nor padding

    def given(
        self, observed: jax.Array, length: ArrayLike | None = None
    ) -> tuple["Precision", jax.Array]:
        inside = _before(length, observed)
        root, valid = banded.cholesky(banded.restrict(widen(self.values), inside))
        return _factorised(jnp.where(valid, root, banded.identity(root)), observed, inside), valid

    def whiten(self, v: jax.Array) -> jax.Array:
        return banded.multiply_transposed(self.root, self._complete(v))

    def apply(self, v: jax.Array) -> jax.Array:
        return _mask(self.observed, banded.multiply(self.root, self.whiten(v)))

    def root_scale(self) -> jax.Array:
        return jnp.where(self.observed, self.root[..., 0, :], 0).max()

    def divided(self, size: jax.Array) -> "Precision":
        return replace(self, root=self.root / size, gap_root=self.gap_root / size)

    def log_determinant(self) -> jax.Array:
        """log det of the marginal W: that of the full one, less that of its missing block."""
        full = jnp.where(self.observed | self.missing, self.root[0], 1)
        gaps = jnp.where(self.missing, self.gap_root[0], 1)
        return 2 * jnp.sum(jnp.log(full / gaps))

    def _complete(self, v: jax.Array) -> jax.Array:
        """Fill the gaps so that vᴴWv is least: this is the Schur complement's form."""

        def fill(v: jax.Array) -> jax.Array:
            weighted = banded.multiply(self.root, banded.multiply_transposed(self.root, v))
            return v - banded.solve_factored(self.gap_root, _mask(self.missing, weighted))

        return _if_any(self.missing, fill, _mask(self.observed, v))


@record
class Autoregressive(Precision):
    """The inverse covariance of a stationary AR process, which is banded."""

    values: jax.Array = array("lag", default=None)  # the coefficients
    # Diagonal weights D, which make the matrix √D·W·√D.
    modulation: jax.Array | None = array("time", default=None)

    def given(
        self, observed: jax.Array, length: ArrayLike | None = None
    ) -> tuple[Precision, jax.Array]:
        n = len(observed)
        root, valid = precision_root(widen(self.values), n, n if length is None else length)
        if self.modulation is not None:
            diagonal, positive = Diagonal(self.modulation).given(observed)
            observed = diagonal.observed
            valid &= positive
            gain = diagonal.whiten(jnp.ones(n)) + ~observed
            root *= jnp.stack([banded.shift(gain, k) for k in range(len(root))])
        return _factorised(root, observed, _before(length, observed)), valid


@record
class BandedCovariance(Weights):
    """A banded W⁻¹ = L Lᵀ. Missing samples get the identity's rows."""

    values: jax.Array = array("band", "time", default=None)
    root: jax.Array = array("band", "time", default=None)  # L
    observed: jax.Array = array("time", default=None)

    def given(
        self, observed: jax.Array, length: ArrayLike | None = None
    ) -> tuple["BandedCovariance", jax.Array]:
        root, valid = banded.cholesky(banded.restrict(widen(self.values), observed))
        root = jnp.where(valid, root, banded.identity(root))
        return BandedCovariance(root=root, observed=observed), valid

    def whiten(self, v: jax.Array) -> jax.Array:
        return banded.solve(self.root, _mask(self.observed, v))

    def apply(self, v: jax.Array) -> jax.Array:
        return banded.solve_transposed(self.root, self.whiten(v))

    def root_scale(self) -> jax.Array:
        return jnp.where(self.observed, 1 / self.root[..., 0, :], 0).max()

    def divided(self, size: jax.Array) -> "BandedCovariance":
        return replace(self, root=self.root * size)


def _factorised(root: jax.Array, observed: jax.Array, inside: jax.Array) -> Precision:
    missing = inside & ~observed

    def factor_gaps(root: jax.Array) -> jax.Array:
        return banded.cholesky(banded.restrict(banded.gram(root), missing))[0]

    gap_root = _if_any(missing, factor_gaps, root)
    return Precision(root=root, gap_root=gap_root, observed=observed, missing=missing)


def _before(length: ArrayLike | None, like: jax.Array) -> jax.Array:
    return jnp.arange(len(like)) < (len(like) if length is None else length)


def _mask(keep: jax.Array, v: jax.Array) -> jax.Array:
    return jnp.where(jnp.broadcast_to(keep, v.shape), v, 0)


def _if_any(
    missing: jax.Array, function: Callable[[jax.Array], jax.Array], v: jax.Array
) -> jax.Array:
    """`function(v)` if a sample is missing, else `v`: complete series skip the long scans."""
    return cond(any_in_batch(missing), lambda: function(v), lambda: v, like=v)
