"""A response's columns, written out for one channel after another."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxslra.backend.axes import record
from jaxslra.backend.control import over_channels
from jaxslra.engine.channels import DenseChannel, DenseProjection
from jaxslra.engine.protocol import Columns, Derivatives
from jaxslra.model.drive import Drive
from jaxslra.model.input import Input


@record
class ResponseChannel(DenseChannel):
    """A channel with its own inputs."""

    source: Input

    def project(self, columns: Columns) -> DenseProjection:
        return super().project(ResponseColumns.of(self.source, self.source.drive(), columns))


class ResponseColumns(NamedTuple):
    """A column for each of one channel's amplitudes."""

    source: Input
    drive: Drive
    modes: Columns
    values: jax.Array

    @classmethod
    def of(cls, source: Input, drive: Drive, modes: Columns) -> "ResponseColumns":
        driven = drive.later(source.first_lag).for_rows().convolve(modes.values[None])
        transient = [modes.values] if source.transient else []
        parts = driven.reshape(-1, driven.shape[-1]), *transient, source.plain_columns(drive)
        return cls(source, drive, modes, jnp.concatenate(parts))

    def derivatives(self, amplitudes: jax.Array, weighted: jax.Array) -> Derivatives:
        return self.of_output(self.of_terms(amplitudes, weighted))

    def of_terms(self, amplitudes: jax.Array, weighted: jax.Array) -> Derivatives:
        """Those of each impulse response and of the transient, along axis 0."""
        source, slots = self.source, len(self.modes.values)
        # The adjoint of the convolution takes the residual to the lags, where the modes meet it.
        at_lags = self.drive.later(source.first_lag).correlate(weighted.conj()[None]).conj()
        residuals = jnp.concatenate([at_lags, weighted[None][: int(source.transient)]])
        modal = amplitudes[: source.modal_terms * slots].reshape(-1, slots)
        return over_channels(self.modes.derivatives, modal, residuals)

    def of_output(self, terms: Derivatives) -> Derivatives:
        """The derivatives of the output, from those of its terms."""
        driven, free = jnp.split(terms.slopes, [self.source.inputs])
        later = self.drive.later(self.source.first_lag)
        slopes = later.for_rows().convolve(driven).sum(axis=0) + free.sum(axis=0)
        mixed = jnp.hstack(list(terms.mixed))
        mixed = jnp.pad(mixed, [(0, 0), (0, len(self.values) - mixed.shape[1])])
        return Derivatives(slopes, mixed, terms.second_order.sum(axis=0))
