"""Every example runs, and shows what it claims."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

pytestmark = pytest.mark.slow

matplotlib.use("Agg")
EXAMPLES = Path(__file__).parents[1] / "examples"
CLAIMS = {
    "quickstart": lambda v: v["fit"].cost == pytest.approx(796.676354, rel=1e-7),
    "sunspots": lambda v: np.any(np.abs(v["period"] - 11) < 3 * v["period_error"]),
    "cramer_rao": lambda v: np.allclose(v["rms"][:2], v["bound"][:2], rtol=0.15, atol=0),
    "learn_weights": lambda v: 2 * v["errors"].pop("network and fit") < min(v["errors"].values()),
    "compare_jacobians": lambda v: np.all(v["table"][..., 0] < [1e-10, 1e-9, 1e-4]),
    "reproduce_paper": lambda v: v["errors"].max() < 1e-7 and v["results"][..., 0].max() < 1e-4,
}


def check_forecast(v):
    np.testing.assert_allclose(v["trend"] + v["cycle"], v["whole"].signal, rtol=1e-12)
    assert v["ahead"].index.equals(v["future"].index)
    assert np.ptp(v["cycle"]) == pytest.approx(6, abs=1)
    simple, recent, whole = sorted(v["scores"], key=v["scores"].get)
    assert simple == "simple rule" and "ten years" in recent and v["scores"][whole] < 3
    assert v["covered"] < 0.95


def check_ring_down(v):
    q, error = v["modes"].quality[1:3], v["errors"].quality[1:3]
    np.testing.assert_allclose(q, v["scipy_q"], rtol=1e-5)
    np.testing.assert_allclose(error, v["scipy_error"], rtol=1e-3)
    assert np.all(abs(q - v["true_q"]) < 3 * error)


def check_spectrum(v):
    assert v["choice"].rank == 6 and v["left"] < 1e-3
    lines = ~v["is_water"]
    miss = abs(v["modes"].amplitude[lines] - np.array([2.0, 1.2, 1.0]))
    assert np.all(miss < 3 * v["errors"].amplitude[lines])


def check_lifetimes(v):
    assert v["response"].converged.all()
    score = (v["lifetime"] - v["truth"]) / v["error"]
    assert abs(score.mean()) < 0.2 and score.std() == pytest.approx(1, abs=0.1)
    assert v["response"].offset.mean() == pytest.approx(2, abs=0.1)
    assert abs(v["calibration"].delay - v["DELAY"]) < 3 * v["calibration"].delay_error < 0.01


def check_identify(v):
    assert v["choice"].rank == 5 and v["score"] > v["ceiling"] - 1
    np.testing.assert_allclose(v["simulated"][:, 0], v["model"].simulate(v["u"]), atol=1e-9)


def check_tied(v):
    error = v["tied"].param_errors["f"]
    assert abs(v["frequency"] - v["TRUE_FREQUENCY"]) < 3 * error
    assert 5 * error < v["free"].mode_errors().frequency[1]


def check_layer(v):
    alone, after, through = v["scores"].values()
    assert 1.5 * through < alone and after < alone


def check_paper(v):
    assert v["mismatch"] < 1e-10
    np.testing.assert_allclose(v["path"][-1], v["target"], rtol=1e-7)


TUTORIALS = {
    "forecast": check_forecast,
    "ring_down": check_ring_down,
    "spectrum": check_spectrum,
    "lifetimes": check_lifetimes,
    "identify": check_identify,
    "tied": check_tied,
    "layer": check_layer,
    "paper": check_paper,
}


@pytest.mark.parametrize("name", TUTORIALS)
def test_tutorial(name, monkeypatch):
    shown = []
    monkeypatch.setattr(plt, "show", lambda: shown.append(plt.gcf().canvas.draw()))
    variables = runpy.run_path(str(EXAMPLES / "tutorials" / f"{name}.py"))
    plt.close("all")
    TUTORIALS[name](variables)
    assert shown


def test_no_example_is_left_out():
    assert {path.stem for path in EXAMPLES.glob("tutorials/*.py")} == set(TUTORIALS)
    others = {"common", "paper_example", "distributed", "hammer"}
    assert {path.stem for path in EXAMPLES.glob("*.py")} == {*CLAIMS, *others}


# Optimised, the quickstart shares its program with a test of the reference series.
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.optimised] * (n == "quickstart")) for n in CLAIMS]
)
def test_example(name, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, "--quick", "--out", str(tmp_path)])
    variables = runpy.run_path(str(EXAMPLES / f"{name}.py"))
    plt.close("all")
    assert CLAIMS[name](variables)
    assert list(tmp_path.glob("*.png"))


def test_two_processes():
    command = [sys.executable, EXAMPLES / "distributed.py"]
    output = subprocess.run(command, check=True, capture_output=True, text=True, timeout=400).stdout
    assert "128 of 128 series converged across 2 processes" in output
    assert float(re.search(r"frequency error: (\S+)", output)[1]) < 1e-3
