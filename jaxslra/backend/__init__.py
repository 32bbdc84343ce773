"""Loops, batching, compilation and linear algebra, with the helpers that avoid XLA's faults."""

from jaxslra.backend.precision import enable_float64

enable_float64()
