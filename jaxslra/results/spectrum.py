"""The spectrum of samples at any times, for warnings and plots."""

from jaxslra.backend.arrays import Array, namespace
from jaxslra.backend.namespace import summed_into


def gridded_dft(values: Array, places: Array | None, size: int) -> Array:
    """The DFT of `size` cells along the last axis. Real values give one half of it.

    Each value goes to the cell nearest to its place, or with no `places` to that of its index.
    """
    xp = namespace(values)
    if places is not None:
        values = summed_into(values, xp.clip(xp.round(places), 0, size - 1).astype(int), size)
    return (xp.fft.fft if xp.iscomplexobj(values) else xp.fft.rfft)(values, size)
