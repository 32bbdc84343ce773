"""A response as the matrices of x[n+1] = A·x[n] + B·u[n], y[n] = C·x[n] + D·u[n]."""

from typing import NamedTuple

import numpy as np

from jaxslra.backend.arrays import Array, namespace
from jaxslra.backend.namespace import lower_inverse
from jaxslra.model.estimate import Estimate
from jaxslra.results.transfer import Plant, first_states
from jaxslra.results.triangular import diagonal


class _System(NamedTuple):
    a: Array
    b: Array
    c: Array
    d: Array


def state_space(estimate: Estimate, plant: Plant, taps: int) -> tuple[Array, ...]:
    """(A, B, C, D). A delay takes `taps` more states for each input."""
    xp, system = namespace(estimate.scale), estimate.model
    backward = xp.where(system.backward, 1.0, 0.0)
    among = backward[..., :, None] * backward[..., None, :]
    inverted = among * lower_inverse(among * system.matrix + diagonal(1 - backward))
    matrix, start = (1 - among) * system.matrix + inverted, first_states(system)
    rows = estimate.scale[..., None, None, None] * plant.terms.modal
    direct = estimate.scale[..., None, None] * plant.terms.feedthrough
    is_tied = plant.terms.first_lag[..., None, None] == 0  # the modes then give h[0] too
    direct = xp.where(is_tied, (rows @ start[..., None, :, :])[..., 0], direct)
    start = xp.where(is_tied, matrix @ start, start)
    # Each input needs its own copy of the modes. In the transposed system each output does.
    if rows.shape[-3] < rows.shape[-2]:
        dual = _copies(matrix, start, rows.swapaxes(-3, -2), direct.mT)
        whole = _System(dual.a.mT, dual.c.mT, dual.b.mT, direct)
    else:
        whole = _copies(matrix, start, rows, direct)
    return tuple(_after_delay(whole, plant.terms.delay, taps) if taps else whole)


def _copies(matrix: Array, start: Array, rows: Array, direct: Array) -> _System:
    *leading, outputs, inputs, slots = rows.shape
    c = rows.reshape(*leading, outputs, inputs * slots)
    return _System(_repeated(matrix, inputs), _repeated(start, inputs), c, direct)


def _after_delay(system: _System, delay: Array, taps: int) -> _System:
    """The system behind a shift register, whose taps interpolate each input linearly."""
    xp, inputs = namespace(delay), system.d.shape[-1]
    weights = xp.maximum(1 - abs(delay[..., None, None] - np.arange(taps + 1)), 0)
    blank = 0 * weights[..., :1]
    shift, entry, stored, direct = (
        _repeated(block, inputs)
        for block in (
            blank + np.eye(taps, k=-1),
            blank + np.eye(taps, 1),
            weights[..., 1:],
            weights[..., :1],
        )
    )
    below = xp.zeros((*shift.shape[:-1], system.a.shape[-1]))
    return _System(
        a=xp.block([[system.a, system.b @ stored], [below, shift]]),
        b=xp.concatenate([system.b @ direct, entry], axis=-2),
        c=xp.concatenate([system.c, system.d @ stored], axis=-1),
        d=system.d @ direct,
    )


def _repeated(block: Array, count: int) -> Array:
    """The block-diagonal matrix of `count` copies."""
    return namespace(block).kron(np.eye(count), block)
