"""Causal convolution along the last axis and its adjoint, by FFT, in NumPy or JAX."""

import functools
from collections.abc import Callable
from types import ModuleType

from jaxslra.backend.arrays import Array, namespace
from jaxslra.backend.fourier import smooth_length


def convolve(series: Array, kernel: Array) -> Array:
    """y[n] = Σ_k series[k]·kernel[n - k], for as many n as `series` has. Other axes broadcast."""
    return _filtered(series, kernel, adjoint=False)


def correlate(series: Array, kernel: Array) -> Array:
    """y[k] = Σ_n series[n]·conj(kernel[n - k]): the adjoint of `convolve`."""
    return _filtered(series, kernel, adjoint=True)


def convolve_chosen(series: Array, choice: Array, kernels: Array) -> Array:
    """`convolve(series[choice], kernels)` for two matrices, with one FFT of all their rows."""
    xp, n = namespace(series), series.shape[-1]
    forward, backward = _transforms(xp, n, series, kernels)
    spectra = forward(xp.concatenate([series, kernels]))
    chosen = xp.take(spectra, choice, axis=0, mode="clip")
    return backward(chosen * xp.broadcast_to(spectra[len(series) :], chosen.shape))[..., :n]


def _filtered(series: Array, kernel: Array, adjoint: bool) -> Array:
    xp, n = namespace(series), series.shape[-1]
    forward, backward = _transforms(xp, n, series, kernel)
    response = forward(kernel)[(None,) * (series.ndim - kernel.ndim)]
    return backward(forward(series) * (response.conj() if adjoint else response))[..., :n]


def _transforms(xp: ModuleType, n: int, *arrays: Array) -> list[Callable[[Array], Array]]:
    """The FFT and its inverse, at the shortest quick length at which nothing wraps round."""
    size = smooth_length(2 * max(n - 1, 1) + 1, odd_parts=(1, 3, 5))
    real = not any(map(xp.iscomplexobj, arrays))
    pair = (xp.fft.rfft, xp.fft.irfft) if real else (xp.fft.fft, xp.fft.ifft)
    return [functools.partial(transform, n=size) for transform in pair]
