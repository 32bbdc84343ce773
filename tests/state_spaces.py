"""Fits built by hand from known modes, and their errors from a dense Jacobian."""

import jax
import numpy as np
import scipy.linalg

import jaxslra
from jaxslra.model.estimate import Estimate, Timing
from jaxslra.model.fitted import StateSpace
from jaxslra.model.poles import FREE
from jaxslra.model.weights import Diagonal


def waves(rates, residues, t, real=True):
    """Each mode residue·exp(rate·t), shape (channels, modes, len(t))."""
    values = np.atleast_2d(residues)[..., None] * np.exp(np.outer(rates, t))
    return values.real if real else values


def modal_fit(rates, residues, t, *, real=True, uneven=False, held=None, observed=None, **fields):
    """A converged fit with a block-diagonal matrix, of scale 2 and unit cost."""
    rates, residues = np.asarray(rates, complex), np.atleast_2d(residues).astype(complex)
    held = np.zeros((len(rates), 2), bool) if held is None else np.asarray(held, bool)
    observed = np.ones(len(t), bool) if observed is None else observed
    first, last = 1.0 * t[observed][[0, -1]]
    blocks, states = [], []
    for rate, residue, holds in zip(rates, residues.T, held, strict=True):
        backward = rate.real * (last - first) > 4
        residue = residue * np.exp(rate * (last if backward else first)) / 2
        local = -rate if backward else rate
        pole = local if uneven else np.exp(local)
        if not real or not rate.imag:
            blocks.append([[pole.real if real else pole]])
            states.append((pole, 1.0, residue.real if real else residue, backward, holds))
            continue
        if pole.imag < 0:
            pole, residue = pole.conjugate(), residue.conj()
        blocks.append([[pole.real, -pole.imag], [pole.imag, pole.real]])
        states.append((pole, 1.0, residue.real, backward, holds))
        states.append((pole.conjugate(), 0.0, -residue.imag, backward, holds))
    poles, b, amplitudes, backward, held = map(np.array, zip(*states, strict=True))
    matrix = scipy.linalg.block_diag(*blocks)
    system = StateSpace(
        matrix=matrix,
        b=b.astype(matrix.dtype),
        amplitudes=amplitudes.T,
        poles=poles,
        backward=backward,
        role=np.full(len(b), FREE),
        held=held,
        first=first,
        last=last,
    )
    signal = waves(rates, residues, t, real).sum(1)
    timing = {name: fields.pop(name) for name in ("dt", "start_time") if name in fields}
    estimate = Estimate(
        model=system,
        parameters=system.parameter_count(),
        has_failed=np.False_,
        call=np.int8(0),
        scale=np.float64(2),
        cost=np.float64(0.25),
        weights=Diagonal(None),
        observed=np.broadcast_to(observed, signal.shape),
        residual=np.zeros_like(signal) + (np.arange(len(t)) == len(t) // 2),
        rounding_cost=np.float64(0),
        timing=Timing(times=t if uneven else None, **timing),
        **fields,
    )
    signal = signal[0] if len(signal) == 1 else signal
    return jax.device_put(jaxslra.Fit(signal, 1.0, np.int32(0), np.int32(0), 0.0, estimate))


def dense_errors(model, parameters, quantities, cost=1.0):
    """Standard errors of `quantities(p)` for data `model(p)`, by complex-step differences."""

    def jacobian(function):
        steps = 1e-30j * np.eye(len(parameters))
        return np.array([function(parameters + step).imag / 1e-30 for step in steps]).T

    columns = jacobian(model)
    root = np.linalg.inv(np.linalg.qr(columns, mode="r"))
    variance = cost / (len(columns) - len(parameters))
    return np.sqrt(variance) * np.linalg.norm(jacobian(quantities) @ root, axis=-1)
