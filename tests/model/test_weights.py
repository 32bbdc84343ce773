import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense_weights import BUILD, KINDS, dense_matrix, weight_values

import jaxslra
from jaxslra.inputs.weights import as_weights

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("kind", KINDS)
def test_metric_is_the_dense_marginal_matrix(kind):
    n = 17
    values = weight_values(kind, n)
    weights = as_weights(BUILD[kind](values), np.zeros(n), ())

    @jax.jit
    def matrices(observed):
        metric, valid = weights.given(observed)
        white = metric.whiten(jnp.eye(n))
        return metric.apply(jnp.eye(n)), white @ white.T, valid

    for gaps in ([], [0, 5, 6, 7, 11, 16]):
        observed = ~np.isin(np.arange(n), gaps)
        applied, whitened, valid = matrices(observed)
        expected = dense_matrix(kind, values, n, observed)
        assert valid
        np.testing.assert_allclose(applied, expected, atol=1e-13)
        np.testing.assert_allclose(whitened, expected, atol=1e-13)


@pytest.mark.parametrize("build", [jaxslra.banded_weights, jaxslra.banded_covariance])
def test_indefinite_bands_are_refused_even_inside_jit(build):
    bands = np.array([np.ones(10), np.full(10, 0.9)])
    with pytest.raises(ValueError, match="positive definite"):
        build(bands)
    with pytest.raises(ValueError, match="positive definite"):
        jax.jit(lambda: build(bands))()
    with pytest.raises(ValueError, match=r"shape \(\.\.\., p \+ 1, n\)"):
        build(bands.T)


@pytest.mark.parametrize("coefs", [[1.0], [0.5, 0.6], [np.nan]])
def test_explosive_autoregression_is_refused(coefs):
    with pytest.raises(ValueError, match="stationary"):
        jaxslra.ar_weights(coefs)
