"""Input conversion, weights, GLRR algebra, and small dense and banded linear algebra."""

from jaxslra.core.precision import enable_float64

enable_float64()
