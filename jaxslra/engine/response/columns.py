"""A response's columns, written out for one channel after another."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxslra.backend.axes import expect, record
from jaxslra.backend.control import cond, over_channels
from jaxslra.engine.cascade.columns import CascadeColumns
from jaxslra.engine.channels import DenseChannel, DenseProjection
from jaxslra.engine.protocol import Columns, Derivatives
from jaxslra.model.drive import Drive
from jaxslra.model.input import Input


@record
class ResponseChannel(DenseChannel):
    """A channel with its own inputs."""

    source: Input

    def project(self, columns: Columns) -> DenseProjection:
        return super().project(
            ResponseColumns.of(self.source, self.source.drive(), expect(columns, CascadeColumns))
        )


def driven(source: Input, drive: Drive, modes: CascadeColumns, rows: jax.Array) -> jax.Array:
    """The outputs for impulse responses (inputs or 1, slots, n), each in the chain of its slot."""
    drive, backward = drive.later(source.first_lag).for_rows(), modes.chains.backward
    outputs = drive.convolve(rows)
    if not source.transient:
        return outputs

    def with_backward() -> jax.Array:
        other = drive.convolve_backward(rows, modes.window.length)
        return jnp.where(backward[None, :, None], other, outputs)

    return cond(backward.any(), with_backward, lambda: outputs, like=outputs)


class ResponseColumns(NamedTuple):
    """A column for each of one channel's amplitudes."""

    source: Input
    drive: Drive
    modes: CascadeColumns
    values: jax.Array

    @classmethod
    def of(cls, source: Input, drive: Drive, modes: CascadeColumns) -> "ResponseColumns":
        outputs = driven(source, drive, modes, modes.values[None])
        transient = [modes.values] if source.transient else []
        parts = outputs.reshape(-1, outputs.shape[-1]), *transient, source.plain_columns(drive)
        return cls(source, drive, modes, jnp.concatenate(parts))

    def derivatives(self, amplitudes: jax.Array, weighted: jax.Array) -> Derivatives:
        return self.of_output(self.of_terms(amplitudes, weighted))

    def of_terms(self, amplitudes: jax.Array, weighted: jax.Array) -> Derivatives:
        """Those of each impulse response and of the transient, along axis 0."""
        source, slots = self.source, len(self.modes.values)
        # The adjoint of the convolution takes the residual to the lags, where the modes meet it.
        drive, residual = self.drive.later(source.first_lag), weighted.conj()[None]
        at_lags = [drive.correlate(residual)]
        if source.transient:
            at_lags.append(drive.correlate_backward(residual, self.modes.window.length))
            at_lags = [jnp.concatenate([own, residual]) for own in at_lags]
        modal = amplitudes[: source.modal_terms * slots].reshape(-1, slots)
        return over_channels(self.modes.derivatives, modal, *map(jnp.conj, at_lags))

    def of_output(self, terms: Derivatives) -> Derivatives:
        """The derivatives of the output, from those of its terms."""
        forced, free = jnp.split(terms.slopes, [self.source.inputs])
        slopes = driven(self.source, self.drive, self.modes, forced).sum(axis=0) + free.sum(axis=0)
        mixed = jnp.hstack(list(terms.mixed))
        mixed = jnp.pad(mixed, [(0, 0), (0, len(self.values) - mixed.shape[1])])
        return Derivatives(slopes, mixed, terms.second_order.sum(axis=0))
