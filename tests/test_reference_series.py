"""Outside data with certified or recorded answers."""

import numpy as np
import pytest
from references import samples
from series import exponentials, textbook_esprit, with_conjugates

import jaxslra

pytestmark = [pytest.mark.optimised, pytest.mark.slow]

BEST_KNOWN = [
    ("co2_weekly", 7, 796.676354),
    ("co2_weekly", 11, 482.664755),
    ("sunspots_yearly", 5, 243090.626),
    ("sunspots_yearly", 9, 171968.513),
    ("hammer_case1", 4, 294.965749),
    ("hammer_case1", 8, 9.45414043),
]


def load(reference, name):
    return samples(name, reference(name))


def certified(reference, dataset):
    rows = reference("nist_certified")
    rows = rows[(rows["dataset"] == dataset) & (rows["name"] != "RSS")]
    return rows["certified"], rows["certified_sd"]


@pytest.mark.parametrize(
    ("name", "rank", "cost"),
    [
        ("nist_lanczos2", 3, 2.2299428125e-11),
        ("nist_lanczos3", 3, 1.6117193594e-08),
        ("slra_test1", 2, 0.6308388),
        ("slra_test8", 32, 19.1207856),
        ("co2_weekly", 7, 796.676354),
    ],
)
def test_recorded_costs(reference, name, rank, cost):
    x = load(reference, name)
    fit = jaxslra.fit(x, rank)
    assert fit.converged
    assert fit.cost == pytest.approx(cost, rel=1e-7, abs=0)
    assert np.nansum((x - fit.signal) ** 2) == pytest.approx(cost, rel=1e-7, abs=0)


@pytest.mark.parametrize(("name", "rank", "cost"), BEST_KNOWN)
def test_best_known_costs(reference, name, rank, cost):
    x = load(reference, name)
    normal, thorough = (jaxslra.fit(x, rank, effort=effort) for effort in ("normal", "thorough"))
    plain = jaxslra.fit(x, rank, init_poles=textbook_esprit(x, rank))
    assert thorough.converged and normal.converged
    assert np.nansum((x - thorough.signal) ** 2) <= cost * (1 + 1e-6)
    assert thorough.cost <= normal.cost * (1 + 1e-12)
    assert normal.cost <= plain.cost * (1 + 1e-9)


@pytest.mark.parametrize("dataset", ["Lanczos1", "Lanczos2", "Lanczos3"])
def test_nist_parameters_and_deviations(reference, dataset):
    fit = jaxslra.fit(reference(f"nist_{dataset.lower()}")["y"], 3)
    values, deviations = certified(reference, dataset)
    modes, errors = fit.modes(0.05), fit.mode_errors(0.05)
    np.testing.assert_allclose(np.c_[modes.amplitude, modes.damping].ravel(), values, rtol=1e-6)
    assert modes.resolved.all()
    if dataset != "Lanczos1":  # whose residual is at rounding level
        found = np.c_[errors.amplitude, errors.damping].ravel()
        np.testing.assert_allclose(found, deviations, rtol=1e-4)


def test_nist_mgh17_with_a_constant(reference):
    fit = jaxslra.fit(reference("nist_mgh17")["y"], 3, fixed_poles=[1])
    assert fit.converged
    assert fit.cost == pytest.approx(5.4648946975e-05, rel=1e-8, abs=0)
    errors, (_, deviations) = fit.mode_errors(10), certified(reference, "MGH17")
    np.testing.assert_allclose(np.r_[errors.amplitude, errors.damping[1:]], deviations, rtol=1e-4)


def test_nist_enso_with_a_season_and_no_damping(reference):
    fixed = with_conjugates(1, np.exp(2j * np.pi / 12))
    fit = jaxslra.fit(reference("nist_enso")["y"], 7, fixed_poles=fixed, undamped=True)
    assert fit.converged
    assert fit.cost == pytest.approx(788.53978668, rel=1e-8, abs=0)
    values, deviations = certified(reference, "ENSO")
    frequency, error = fit.modes().frequency[1:3], fit.mode_errors().frequency[1:3]
    np.testing.assert_allclose(1 / frequency, values[[3, 6]], rtol=1e-6)
    np.testing.assert_allclose(error / frequency**2, deviations[[3, 6]], rtol=1e-4)


def test_a_high_rank_reaches_the_best_known_cost(reference):
    x = load(reference, "slra_test10")
    fit = jaxslra.fit(x, 100)
    assert fit.converged and np.sum((x - fit.signal) ** 2) <= 0.326715


@pytest.mark.parametrize(
    ("effort", "limit"), [("quick", 267_832), ("normal", 311_008), ("thorough", 273_668)]
)
def test_spectroscopy_decay(reference, effort, limit):
    x = load(reference, "mrs_1h_press")
    fit = jaxslra.fit(x, 20, effort=effort)
    cost = np.linalg.lstsq(exponentials(fit.poles, len(x)), x, rcond=None)[1][0]
    assert fit.converged
    assert cost <= limit
    assert fit.cost == pytest.approx(cost, rel=1e-6)


def test_hammer_main_mode(reference):
    modes = jaxslra.fit(load(reference, "hammer_case1"), 4).modes(1 / 1280)
    energy = np.where(modes.valid, modes.amplitude**2 / np.abs(modes.damping + 1e-9), 0)
    assert modes.frequency[np.argmax(energy)] == pytest.approx(212.09, abs=0.2)
