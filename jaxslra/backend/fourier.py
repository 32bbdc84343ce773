"""DFTs that XLA's own does not serve well: a long one, and one whose length is traced."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.linalg import unit_phasor

# From this size on, many short FFTs take half the time of one long one on a CPU.
LONG = 2**16


def padded_dft(x: jax.Array, size: int) -> jax.Array:
    """The DFT along the last axis, with zeros up to a power of two. Real data gives one half."""
    real = not jnp.iscomplexobj(x)
    fft = jnp.fft.rfft if real else jnp.fft.fft
    if size < LONG:
        return fft(x, size)
    # This is Bailey's four-step algorithm.
    *leading, n = x.shape
    rows = 1 << size.bit_length() // 2
    columns = size // rows
    matrix = jnp.pad(x, [(0, 0)] * len(leading) + [(0, size - n)]).reshape(*leading, rows, columns)
    partial = fft(matrix.mT).mT
    # Two small tables of constants stand for the large one of twiddle factors.
    coarse, fine = (
        np.exp(-2j * np.pi / size * np.outer(range(partial.shape[-2]), steps)).astype(partial.dtype)
        for steps in (range(0, columns, 32), range(32))
    )
    twiddles = (jnp.asarray(coarse)[:, :, None] * fine[:, None]).reshape(-1, columns)
    bins = jnp.fft.fft(partial * jnp.broadcast_to(twiddles, partial.shape)).mT
    if not real:
        return bins.reshape(*leading, size)
    mirrored = bins[..., ::-1, -2:0:-1].conj()
    return jnp.concatenate([bins, mirrored], -1).reshape(*leading, size)[..., : size // 2 + 1]


def leading_dft(x: jax.Array, length: jax.Array) -> jax.Array:
    """The DFT of the first `length` samples of each row, followed by zeros.

    This is Bluestein's algorithm: with jk = (j² + k² - (j - k)²)/2, the DFT is a convolution.
    """
    n = x.shape[1]
    size, index = smooth_length(2 * n), jnp.arange(n)
    # Reducing the square first keeps the angle accurate.
    chirp = unit_phasor(-jnp.pi / length * (index * index % (2 * length)))
    chirp = jnp.where(index < length, chirp, 0)
    lag = jnp.arange(size)
    kernel = jnp.take(chirp.conj(), jnp.minimum(lag, size - lag), mode="clip")
    spectrum = jnp.fft.fft(x * chirp[None], size) * jnp.fft.fft(kernel)[None]
    return jnp.fft.ifft(spectrum)[:, :n] * chirp[None]


def smooth_length(least: int, odd_parts: tuple[int, ...] = (1, 3, 5, 9, 15)) -> int:
    """The shortest length from `least` on whose FFT is quick: an odd part times a power of two."""
    return min(odd << ((least - 1) // odd).bit_length() for odd in odd_parts)
