"""Hankel structured low-rank approximation of time series, in JAX."""

from jaxslra.core.weights import ar_weights, banded_covariance, banded_weights

__version__ = "0.1.0"

__all__ = ["ar_weights", "banded_covariance", "banded_weights"]
