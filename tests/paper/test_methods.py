"""Every method finds the default engine's minimum."""

import numpy as np
import pytest
from dense_weights import BUILD, weight_values
from series import GAPS, POLES, N, noisy, relative

import jaxslra

pytestmark = pytest.mark.slow

START = np.poly(POLES)[::-1].real


@pytest.mark.parametrize(
    ("method", "kind"),
    [
        pytest.param("vpgn", "diagonal", marks=pytest.mark.quick),
        ("vpgn", "ar"),
        ("s-vpgn", "covariance"),
        ("s-vpgn-h", "banded"),
        ("fft-vpgn", "ar"),
    ],
)
def test_methods_agree_with_the_default(method, kind):
    weights = BUILD[kind](weight_values(kind, N))
    for gaps in [[]] if method == "vpgn" else [[], GAPS]:
        x = noisy(gaps=gaps)
        fit = jaxslra.fit(x, 4, weights=weights, method=method, init_glrr=START)
        default = jaxslra.fit(x, 4, weights=weights)
        assert fit.converged and fit.stationarity < 1e-9
        assert relative(fit.signal, default.signal) < 1e-8
        assert fit.cost == pytest.approx(float(default.cost), rel=1e-11)


@pytest.mark.parametrize(
    ("method", "effort"),
    [("vpgn", "quick"), ("s-vpgn", "quick"), ("s-vpgn-h", "normal"), ("fft-vpgn", "quick")],
)
def test_all_methods_reach_one_minimum(reference, method, effort):
    x = reference("slra_test1")["y"]
    fit = jaxslra.fit(x, 2, method=method, effort=effort)
    assert fit.converged and fit.iterations > 0
    np.testing.assert_allclose(fit.signal, jaxslra.fit(x, 2).signal, atol=1e-8)
