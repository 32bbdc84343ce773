"""What the search takes its starts from: bridged gaps, and the modes left in a residual."""

import jax
import numpy as np
import pytest
from high_rank import three_lorentzians
from problems import problem_of
from series import noise

import jaxslra
from jaxslra.backend.fourier import LONG, padded_dft
from jaxslra.observations.even import EvenSearch
from jaxslra.observations.gaps import bridge_gaps
from jaxslra.observations.tuning import STARTS
from jaxslra.search.scan import find_candidates

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("n", [32, 33])
def test_gaps_are_bridged_by_a_sum_of_triangular_windows(n):
    observed = np.stack([noise(n) < 0.5, np.arange(n) < 2])
    x = noise((2, n), 1) * observed
    window = total = np.eye(n)
    for reach in 2 ** np.arange(int(np.ceil(np.log2(n)))):
        window = (
            window
            @ (np.eye(n) + (np.eye(n, k=reach) + np.eye(n, k=-reach)) / 2)
            / 2**STARTS.gap_power
        )
        total = total + window
    expected = np.where(observed, x, (x @ total.T) / (observed @ total.T))
    np.testing.assert_allclose(jax.jit(bridge_gaps)(x, observed, n), expected, atol=1e-14)


@pytest.mark.parametrize("growth", [-54, -6, 0, 2, 18])
def test_the_first_candidate_is_the_mode_in_the_residual(growth):
    n, pole = 500, np.exp(growth / 500 + 0.4j * np.pi)
    x = (pole ** np.arange(n)).real[None]
    found = jax.jit(find_candidates)(EvenSearch(), problem_of(x), 0 * x, np.sum(x**2), True)
    assert abs(found.peaks[0]) == pytest.approx(abs(pole), rel=1e-12)
    assert np.angle(found.peaks[0]) == pytest.approx(0.4 * np.pi, abs=(1 + abs(growth) / 5) / n)
    assert found.gains[0] == pytest.approx(np.sum(x**2), rel=0.15)


@pytest.mark.parametrize("size", [LONG, 2 * LONG])
@pytest.mark.parametrize("unit", [1, 1 + 2j])
def test_long_spectra_are_numpys(size, unit):
    x = unit * noise((2, 40_001))
    expected = (np.fft.rfft if unit == 1 else np.fft.fft)(x, size)
    np.testing.assert_allclose(jax.jit(padded_dft, static_argnums=1)(x, size), expected, atol=1e-9)


@pytest.mark.optimised
@pytest.mark.slow
def test_crowded_poles_at_a_high_rank_converge():
    x = three_lorentzians()
    fit = jaxslra.fit(x, 30)
    assert fit.converged and np.sum(abs(x - fit.signal) ** 2) <= 7.04e-5
