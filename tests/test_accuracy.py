"""Known answers, from the automatic start."""

import jax
import numpy as np
import pytest
from paper_example import paper_example
from series import relative

import jaxslra

pytestmark = [pytest.mark.optimised, pytest.mark.slow]


@pytest.mark.parametrize(
    ("n", "limit", "call"),
    [
        *[(n, 1e-10, jaxslra.fit) for n in (20, 997, 10007, 50_000)],
        (10**6, 1e-8, jaxslra.fit),
        # Inside jit, another code generator can compile it.
        pytest.param(50_000, 1e-10, jax.jit(jaxslra.fit, static_argnums=1), id="50000-jit"),
    ],
)
def test_the_papers_example(n, limit, call):
    x, answer = paper_example(n)
    fit = call(x, 3)
    assert fit.converged
    assert np.linalg.norm(fit.signal - answer) <= limit


LONG = np.linspace(0, 1, 20_000)
TONES = sum(np.sin(2 * np.pi * cycles * LONG + cycles) for cycles in (3, 7.5, 12, 19.2, 26))
QUARTIC = 1 - 2 * LONG + 3 * LONG**2 + LONG**3 - 4 * LONG**4
TWICE, THRICE = (1 + 3 * LONG) * np.cos(700 * LONG), (1 - LONG + 2 * LONG**2) * np.sin(9000 * LONG)
GROWING = np.exp(40 * (LONG - 1))
NOISE_FREE = {
    "quartic": (QUARTIC, 5),
    "growing_beside_twice": (GROWING + TWICE, 5),
    "quadratic_and_slow_tone": (LONG**2 + np.sin(6 * np.pi * LONG), 5),
    "amplitudes_1e6_apart": (1e6 * np.cos(900 * LONG) + np.sin(50 * LONG) + np.exp(-LONG), 5),
    "constant_at_high_rank": (LONG**0, 5),
    "line_at_high_rank": (LONG, 5),
    "cubic_at_high_rank": (LONG**3 - LONG, 5),
    "five_tones": (TONES, 10),
    "repeated_pairs": (TWICE + THRICE, 10),
    "quartic_twice_growing": (QUARTIC + TWICE + GROWING, 10),
    "everything": (QUARTIC + TONES + TWICE + GROWING, 20),
}


@pytest.mark.parametrize("name", NOISE_FREE)
def test_noise_free_series_are_recovered(name):
    x, rank = NOISE_FREE[name]
    fit = jaxslra.fit(x, rank)
    assert fit.converged
    assert relative(fit.signal, x) <= 1e-8


@pytest.mark.parametrize("degree", [0, 2, 4])
def test_polynomials_at_their_own_rank(degree):
    t = np.linspace(-1, 2, 300)
    x = np.polyval(np.arange(1.0, degree + 2), t)
    assert relative(jaxslra.fit(x, degree + 1).signal, x) <= 1e-8


def test_a_mode_that_grows_by_e40_is_found_exactly():
    x = np.exp(40 * np.arange(300) / 300)
    fit = jaxslra.fit(x, 1)
    np.testing.assert_allclose(fit.signal, x, rtol=1e-8)
    np.testing.assert_allclose(fit.modes().amplitude, 1, rtol=1e-8)


def test_a_series_with_no_ordinary_recurrence():
    fit = jaxslra.fit([1, 1, 1, 1, 1, 2], 2)
    assert fit.converged
    np.testing.assert_allclose(fit.signal, [1, 1, 1, 1, 1, 2], atol=1e-8)
    np.testing.assert_allclose(np.abs(fit.glrr), [1, 1, 0], atol=1e-8)


def test_rank_100():
    rng, t = np.random.default_rng(0), np.arange(1000)
    angles = np.linspace(0.05, 3.09, 50) + rng.uniform(-0.02, 0.02, 50)
    clean = np.cos(np.outer(t, angles) + rng.uniform(0, 6, 50)).sum(axis=1)
    fit = jaxslra.fit(clean + 0.01 * rng.standard_normal(1000), 100)
    assert fit.converged
    np.testing.assert_allclose(2 * np.pi * fit.modes().frequency[:50], angles, atol=1e-5)


@pytest.mark.parametrize("growths", [(4, 4), (3, -3), (0, 3.2), (2, -2), (6, 6)])
def test_no_section_cancels_a_growing_pole(growths):
    # An all-pass section has a zero outside the circle, where a growing pole might lie.
    n = 200
    t, poles = np.arange(n) / n, np.exp(np.array(growths) / n)
    x = np.exp(growths[0] * t) * (1 + 3 * t * (growths[0] == growths[1])) + np.exp(growths[1] * t)
    fit = jaxslra.fit(x, 2, fixed_poles=poles)
    assert fit.converged
    assert relative(fit.signal, x) < 1e-12


def test_a_series_of_barely_twice_the_rank_starts_from_its_kernel():
    rng, t = np.random.default_rng(0), np.arange(42)
    clean = np.cos(np.outer(t, np.linspace(0.2, 3, 10)) + rng.uniform(0, 6, 10)).sum(axis=1)
    x = clean + 0.3 * rng.standard_normal(42)
    kernel = np.linalg.svd(np.lib.stride_tricks.sliding_window_view(x, 21))[2][-1]
    start = jaxslra.fit(x, 20, effort="quick", max_iter=0)
    assert relative(start.glrr / start.glrr[0], kernel / kernel[0]) < 1e-8
    assert jaxslra.fit(x, 20, effort="quick").converged
