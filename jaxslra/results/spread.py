"""How the noise spreads a fit's parameters, from which every standard error follows.

In white noise their covariance is σ²(JᵀWJ)⁻¹. If the residual is correlated and the caller has not
described the noise, it is (JᵀWJ)⁻¹·JᵀWΣWJ·(JᵀWJ)⁻¹, with Σ from an autoregression of the residual.
"""

from typing import NamedTuple

import numpy as np

from jaxslra.backend.arrays import Array, namespace
from jaxslra.backend.linalg import abs2
from jaxslra.backend.namespace import (
    constant,
    fewer_rows,
    possibly,
    triangular_factor,
    upper_inverse,
)
from jaxslra.backend.precision import EPS, TINY
from jaxslra.model.estimate import Estimate
from jaxslra.results import noise
from jaxslra.results.autocorrelation import Autoregression
from jaxslra.results.decomposition import square_root
from jaxslra.results.triangular import diagonal
from jaxslra.search.spectrum import fft_size

# Directions weaker than this share of a column are rounding noise.
RIDGE = 64 * EPS
# The fit is taken to have absorbed at most this share of the noise's energy.
MOST_ABSORBED = 0.75


class Jacobian(NamedTuple):
    """The columns of J, each of shape (..., channels, count, n), or the derivatives of quantities.

    An observation may add columns after those of the modes, in either part.
    """

    linear: Array  # for each channel's own amplitudes
    shared: Array  # for δ, and whatever else the channels share
    # For any shared column after those of δ: 1 if it is fitted, else 0. Its parameter is real.
    moving: Array | None = None


class Spread(NamedTuple):
    """For noises ξ and η, δ = pole_root·ξ and each channel's q = linear_root·η - response·δ.

    All are real: for complex data the imaginary parts of q and δ follow the real ones.
    """

    pole_root: Array
    response: Array  # by how much the best amplitudes fall for a unit of δ
    linear_root: Array
    moving: Array  # 1 for each real coordinate of δ that no constraint holds
    sd: Array  # the level of the noise, in the units of x / scale
    is_complex: bool
    # The covariance of η and ξ, at unit level, that each channel's noise gives. None if white.
    mixing: Array | None = None

    @classmethod
    def of(
        cls,
        estimate: Estimate,
        rows: Jacobian,
        moving: Array,
        is_complex: bool,
        model: Autoregression | None,
    ) -> "Spread":
        """The spread from W^½·J, which needs all its rows if there is a `model` of the noise."""
        xp, columns = namespace(moving), _real_columns(rows, moving, is_complex)
        # The ridge gives a column to each parameter that is held or unused.
        size = abs(constant(columns)).max(-1)
        # A shared parameter has one size, so that an empty channel says nothing of it.
        split = size.shape[-1] - moving.shape[-1]
        size = xp.where(np.arange(size.shape[-1]) < split, size, size.max(-2, keepdims=True))
        ridge = diagonal(xp.where(size > TINY, RIDGE * size, 1))
        upper = triangular_factor(xp.concatenate([columns, ridge], axis=-1).mT)
        linear_root = upper_inverse(upper[..., :split, :split])
        on_poles = upper[..., split:, split:]
        stacked = on_poles.reshape(
            *on_poles.shape[:-3], np.prod(on_poles.shape[-3:-1]), moving.shape[-1]
        )
        white = cls(
            pole_root=upper_inverse(triangular_factor(stacked)),
            response=linear_root @ upper[..., :split, split:],
            linear_root=linear_root,
            moving=moving,
            sd=noise.noise_sd(estimate),
            is_complex=is_complex,
        )
        if model is None:
            return white
        return white._replace(mixing=_mixing(estimate, white._in_noises(columns), split, model))

    def changes(self, gradients: Jacobian) -> tuple[Array, Array]:
        """What a unit of each η and ξ does to the real and the imaginary parts of quantities.

        Each has a column in `gradients`, where missing rows at the end of either part are zero.
        """
        count, parts = gradients.linear.shape[-1], 2 if self.is_complex else 1
        linear = _with_rows(gradients.linear, self.linear_root.shape[-1] // parts)
        shared = _with_rows(gradients.shared, self.moving.shape[-1] // parts)
        columns = _real_columns(Jacobian(linear, shared), self.moving, self.is_complex)
        both = self._in_noises(columns)
        return both[..., :count], both[..., count:] if both.shape[-1] > count else 0 * both

    def errors(self, gradients: Jacobian) -> tuple[Array, Array]:
        """The standard errors of the real and the imaginary parts of quantities."""
        real, imaginary = self.changes(gradients)
        errors = self.sizes(real)
        return errors, self.sizes(imaginary) if gradients.linear.dtype.kind == "c" else 0 * errors

    def sample_errors(self, gradients: Jacobian) -> Array:
        """The standard errors of samples; for complex ones, the root mean square of both parts'."""
        real, imaginary = self.errors(gradients)
        xp = namespace(real)
        if not xp.iscomplexobj(gradients.linear):
            return real
        size, unit = _scaled(xp.stack([real, imaginary], -2))
        return size * square_root(abs2(unit).mean(-2))

    def sizes(self, changes: Array) -> Array:
        """The standard errors of quantities with these `changes`, each in its own channel."""
        size, unit = _scaled(changes)
        mixed = unit
        if self.mixing is not None:
            # Every channel's noise adds to ξ.
            is_shared = np.arange(unit.shape[-2]) >= self.linear_root.shape[-1]
            of_all = self.mixing.sum(-3, keepdims=True)
            mixed = (
                namespace(unit).where(is_shared[:, None] & is_shared, of_all, self.mixing) @ unit
            )
        return self.sd[..., None, None] * size * square_root((unit * mixed).sum(-2))

    def correlations(self, changes: Array, channels: np.ndarray) -> Array:
        """Between the columns of `changes` (..., channels, noises, count), each in one channel."""
        xp, split = namespace(changes), self.linear_root.shape[-1]
        _, unit = _scaled(changes * (np.arange(changes.shape[-3])[:, None, None] == channels))
        is_shared = np.arange(unit.shape[-2])[:, None] >= split
        felt = xp.where(is_shared, unit.sum(-3, keepdims=True), unit)
        mixed = unit if self.mixing is None else self.mixing @ felt
        products = (felt.mT @ mixed).sum(-3)
        size = square_root(xp.linalg.diagonal(products))
        size = xp.where(size > 0, size, 1)
        shares = (products + products.mT) / (2 * size[..., :, None] * size[..., None, :])
        return xp.where(np.eye(len(channels), dtype=bool), 1, shares)

    def _in_noises(self, columns: Array) -> Array:
        """Derivatives by the real parameters, as derivatives by η and ξ."""
        split = self.linear_root.shape[-1]
        on_linear, on_poles = columns[..., :split, :], columns[..., split:, :]
        on_poles = self.pole_root.mT[..., None, :, :] @ (on_poles - self.response.mT @ on_linear)
        return namespace(columns).concatenate([self.linear_root.mT @ on_linear, on_poles], axis=-2)


def correlated_noise(estimate: Estimate) -> Autoregression | None:
    """The model that the errors must allow for, or None if it is known that they need none."""
    if noise.is_modelled(estimate):
        return None
    model = noise.residual_model(estimate)
    return model if possibly(model.order > 0) else None


def whitened_jacobian(estimate: Estimate, jacobian: Jacobian, keep_rows: bool) -> Jacobian:
    """W^½·J, or unless `keep_rows`, any columns A with conj(A)·Aᵀ = JᴴWJ."""
    xp, split = namespace(jacobian.linear), jacobian.linear.shape[-2]
    columns = noise.whitened(estimate, xp.concatenate(jacobian[:2], axis=-2))
    columns = columns if keep_rows else fewer_rows(columns.mT).mT
    return jacobian._replace(linear=columns[..., :split, :], shared=columns[..., split:, :])


def _mixing(estimate: Estimate, basis: Array, split: int, model: Autoregression) -> Array:
    """QᵀΣQ for each channel, with Q the orthonormal `basis` of W^½·J. Σ is diagonal in a DFT."""
    xp, n = namespace(basis), estimate.observed.shape[-1]
    basis = basis if basis.shape[-1] == n else basis[..., :n] + 1j * basis[..., n:]
    size = fft_size(n)
    bins = xp.fft.fft(noise.in_time_order(estimate, basis), size)
    mixing = ((bins * model.spectrum(size)[..., None, None, :]) @ bins.conj().mT).real / size
    # The fit has absorbed the trace of this matrix from the noise, not one for each parameter.
    samples, parameters = noise.counts(estimate)
    dof = xp.maximum(samples - parameters, 1)
    # A mode also leaves a dip at its own frequency. An autoregression sees that as its four
    # parameters missing from a band of samples/order.
    absorbed = xp.linalg.trace(mixing).sum(-1) + xp.minimum(parameters, 4) * model.order
    left = xp.maximum(samples - absorbed, (1 - MOST_ABSORBED) * dof)
    factor = (dof / left)[..., None, None, None]
    # In white noise η and ξ are independent. Only channel 0 gets the block of ξ, which is summed.
    is_own = (np.arange(basis.shape[-2]) < split) | (np.arange(basis.shape[-3])[:, None] == 0)
    white = np.eye(basis.shape[-2]) * is_own[..., None]
    return xp.where(model.order[..., None, None, None] > 0, factor * mixing, white)


def _real_columns(jacobian: Jacobian, moving: Array, is_complex: bool) -> Array:
    """Columns (..., parameters, rows) for real parameters, with the imaginary rows appended."""
    xp, (linear, on_poles, _) = namespace(moving), jacobian
    if is_complex:
        linear, on_poles = (xp.concatenate([part, 1j * part], -2) for part in (linear, on_poles))
    columns = xp.concatenate([linear, moving[..., None, :, None] * on_poles], axis=-2)
    return xp.concatenate([columns.real, columns.imag], -1) if xp.iscomplexobj(columns) else columns


def _with_rows(gradients: Array, rows: int) -> Array:
    widths = [(0, 0)] * (gradients.ndim - 2) + [(0, rows - gradients.shape[-2]), (0, 0)]
    return gradients if rows == gradients.shape[-2] else namespace(gradients).pad(gradients, widths)


def _scaled(columns: Array) -> tuple[Array, Array]:
    """The largest entry of each column, and the columns over it, whose squares cannot overflow."""
    size = abs(constant(columns)).max(-2)
    return size, columns / namespace(size).where(size > 0, size, 1)[..., None, :]
