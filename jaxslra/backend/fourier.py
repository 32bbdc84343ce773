"""DFTs that XLA's own does not serve well: a long one, and one whose length is traced."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.linalg import unit_phasor

# From this size on, so many shorter FFTs take half the time of one long one on a CPU.
LONG, ROWS = 2**16, 32


def padded_dft(x: jax.Array, size: int) -> jax.Array:
    """The DFT along the last axis, with zeros up to a power of two. Real data gives one half."""
    real = not jnp.iscomplexobj(x)
    if size < LONG:
        return (jnp.fft.rfft if real else jnp.fft.fft)(x, size)
    # This is Bailey's four-step algorithm, with its short DFTs as one matrix product.
    *leading, n = x.shape
    columns, kind = size // ROWS, jnp.result_type(x, np.complex64)
    padding = [(0, 0)] * len(leading) + [(0, -n % columns)]
    matrix = jnp.pad(x, padding).reshape(*leading, -1, columns)

    def phasors(steps: range) -> jax.Array:
        angles = np.outer(range(ROWS // 2 + 1 if real else ROWS), steps) * (2 * np.pi / size)
        return jnp.asarray(np.exp(-1j * angles).astype(kind))

    def times_matrix(rows: jax.Array) -> jax.Array:
        rows = jnp.broadcast_to(rows, (*leading, *rows.shape))
        return jnp.matmul(rows, matrix, precision="highest")

    dft = phasors(range(0, n, columns))
    if real:
        partial = jax.lax.complex(*jnp.split(times_matrix(jnp.vstack([dft.real, dft.imag])), 2, -2))
    else:
        partial = times_matrix(dft)
    # Two small tables stand for the large one of twiddle factors.
    twiddles = phasors(range(0, columns, 64))[:, :, None] * phasors(range(64))[:, None]
    bins = jnp.fft.fft(partial * jnp.broadcast_to(twiddles.reshape(-1, columns), partial.shape))
    if real:
        half, mirrored = columns // 2 + 1, bins[..., -2:0:-1, ::-1].conj()
        bins = jnp.concatenate([bins[..., :half], mirrored[..., :half]], axis=-2)
    return bins.mT.reshape(*leading, -1)[..., : size // 2 + 1 if real else size]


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
