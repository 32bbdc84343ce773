"""A basis of modes, seen through known inputs.

The modes span the lags of the impulse response that reach an observed sample, so an unstable trial
pole runs backward from the last of them and nothing overflows. A channel's amplitudes are those of
each input's impulse response, and then any of: the transient's, each input's feedthrough, and the
offset.

With a transient, the input drives such a mode backward in time (`Drive.convolve_backward`). That
spans the same signals, and none of them grows.

Under a periodic input the lags k, k + N, k + 2N, … act as one. Their sum has the same poles, so the
engine fits that sum over one period, and the result unfolds it.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.arrays import from_real, shifted, to_real
from jaxslra.backend.axes import expect, record
from jaxslra.backend.batching import any_in_batch
from jaxslra.backend.control import cond
from jaxslra.engine.cascade.basis import CascadeBasis
from jaxslra.engine.protocol import Basis, Coefficients, SplitBasis
from jaxslra.model.drive import Drive
from jaxslra.model.fitted import ResponseModel
from jaxslra.model.input import Input
from jaxslra.model.problem import Problem


@record
class ResponseBasis(Basis[ResponseModel]):
    """The outputs whose impulse responses lie in the basis `modes`."""

    modes: SplitBasis

    def model(self, at: Coefficients, held: jax.Array, problem: Problem) -> ResponseModel:
        source, system = expect(problem.observation, Input), self.modes.model(at, held, problem)
        channels, slots, inputs = len(system.amplitudes), len(system.b), source.inputs
        sizes = [inputs * slots, source.transient * slots, source.feedthrough * inputs]
        modal, *terms = jnp.split(system.amplitudes, np.cumsum(sizes), axis=1)
        transient, feedthrough, offset = (
            jnp.pad(term, [(0, 0), (0, size - term.shape[1])])
            for term, size in zip(terms, (slots, inputs, 1), strict=True)
        )
        modal = modal.reshape(channels, inputs, slots) / source.scale[None, :, None]
        first, last = system.first + source.first_lag, system.last + source.first_lag
        return ResponseModel(
            has_offset=source.offset,
            has_transient=source.transient,
            modes=replace(
                system,
                amplitudes=modal[:, 0],
                first=first,
                last=last,
                anchor=first - 1 if source.transient else None,
            ),
            modal=modal,
            transient=transient,
            feedthrough=feedthrough / source.scale[None],
            offset=offset[:, 0],
            first_lag=jnp.int32(source.first_lag),
            delay=source.delay,
        )

    def signal(self, at: Coefficients, problem: Problem) -> jax.Array:
        return self.output(at, expect(problem.observation, Input).drive(), problem)

    def output(self, at: Coefficients, drive: Drive, problem: Problem) -> jax.Array:
        """`signal` for these inputs."""
        source = expect(problem.observation, Input)
        amplitudes, slots = from_real(at.amplitudes, problem.real), len(at.shift)
        modal, plain = jnp.split(amplitudes, [source.modal_terms * slots], axis=1)
        modal = modal.reshape(len(plain), -1, slots)
        index, end = jnp.arange(problem.n)[None], problem.window.first + problem.window.length
        later = drive.later(source.first_lag)
        if source.transient:  # the inputs' backward states become terms of their own
            backward = expect(self.modes, CascadeBasis).chains.backward[None, None]
            forced, free = jnp.split(modal, [source.inputs], axis=1)
            modal = jnp.concatenate([forced * ~backward, free, forced * backward], axis=1)
        near, far = self.modes.parts(
            at._replace(amplitudes=to_real(modal.reshape(-1, slots))), problem
        )

        def observed(series: jax.Array, is_near: bool) -> jax.Array:
            ends = [source.inputs, source.modal_terms]
            forward, free, growing = jnp.split(series.reshape(len(plain), -1, problem.n), ends, 1)
            total = later.convolve(forward).sum(axis=1) + free.sum(axis=1)
            if not source.transient:
                return total
            if is_near:
                return total + later.convolve_backward(growing, end).sum(axis=1)
            rest = Drive(jnp.where(index[None] >= end, later.values, 0))
            return total + rest.convolve(shifted(growing, end)).sum(axis=1)

        inside = observed(near, is_near=True)
        inside += jnp.sum(plain[:, :, None] * source.plain_columns(drive), axis=1)
        if source.periodic:
            return inside

        def continued() -> jax.Array:
            # Later lags can be huge, so the rounding of their FFT is kept from observed samples.
            beyond = observed(jnp.where(_reach_a_sample(problem), far(), 0), is_near=False)
            return inside + jnp.where(index >= end, beyond, 0)

        return cond(any_in_batch(end < problem.length), continued, lambda: inside, like=problem.x)


def filtered(problem: Problem, rows: jax.Array) -> jax.Array:
    """The outputs for impulse responses (channels, rows, n), and after them any plain columns."""
    source = expect(problem.observation, Input)
    drive, rows = source.drive(), jnp.where(_reach_a_sample(problem), rows, 0)
    driven = drive.later(source.first_lag).convolve(rows)
    return jnp.concatenate([driven, source.plain_columns(drive)], axis=1)


def _reach_a_sample(problem: Problem) -> jax.Array:
    """Which lags reach a sample of the series, observed or not."""
    missing = problem.length - problem.window.first - problem.window.length
    return jnp.arange(problem.n) < jnp.minimum(problem.span + missing, problem.length)
