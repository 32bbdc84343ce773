"""Input as people bring it, and the errors for input that cannot work."""

import datetime
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from series import GAPS, POLES, N, T, noisy

import jaxslra

pytestmark = pytest.mark.quick

WHOLE = np.round(100 * noisy())
MISSING = np.isin(T, GAPS)
GAPPED = np.where(MISSING, np.nan, WHOLE)
DAYS = pd.date_range("2020-01-01", periods=N + 1)
FORMS = {
    "list": (WHOLE.tolist(), WHOLE),
    "list with None": ([None if m else v for v, m in zip(WHOLE, MISSING, strict=True)], GAPPED),
    "int16": (WHOLE.astype(np.int16), WHOLE),
    "big-endian": (WHOLE.astype(">f8"), WHOLE),
    "big-endian int": (WHOLE.astype(">i4"), WHOLE),
    "long double": (WHOLE.astype(np.longdouble), WHOLE),
    "strided": (np.repeat(WHOLE[::-1], 3)[::-3], WHOLE),
    "jax int": (jnp.asarray(WHOLE, int), WHOLE),
    "masked": (np.ma.array(np.where(MISSING, np.inf, WHOLE), mask=MISSING), GAPPED),
    "masked int": (np.ma.array(WHOLE.astype(int), mask=MISSING), GAPPED),
    "days": (pd.Series(GAPPED, DAYS[:N]), GAPPED),
    "months": (pd.Series(WHOLE, pd.date_range("2020", periods=N, freq="MS")), WHOLE),
    "mid-months": (
        pd.Series(WHOLE, [datetime.date(2000 + t // 12, t % 12 + 1, 15) for t in range(N)]),
        WHOLE,
    ),
    "business days": (pd.Series(WHOLE, pd.bdate_range("2020", periods=N)), WHOLE),
    "periods": (pd.Series(WHOLE, pd.period_range("2020", periods=N, freq="Q")), WHOLE),
    "summer time": (
        pd.Series(WHOLE, list(pd.date_range("2020-02", periods=N, tz="Europe/Paris"))),
        WHOLE,
    ),
    "dates as text": (pd.Series(WHOLE, DAYS[:N].astype(str)), WHOLE),
    "names": (pd.Series(WHOLE, [f"run {t}" for t in T]), WHOLE),
    "newest first, turned round": (pd.Series(WHOLE[::-1])[::-1], WHOLE),
    "sorted table": (pd.Series(WHOLE, T * 7 % N), WHOLE),
    "Int64": (pd.Series(GAPPED).astype("Int64"), GAPPED),
    "Float64": (pd.Series(GAPPED).astype("Float64"), GAPPED),
    "object with NA": (pd.Series(GAPPED).astype("Int64").astype(object), GAPPED),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_clean_result(name):
    given, clean = FORMS[name]
    signal = jaxslra.fit(given, 4).signal
    assert signal.dtype == np.float64
    np.testing.assert_array_equal(signal, jaxslra.fit(clean, 4).signal)


def test_masks_survive_in_any_row_of_a_list():
    rows = [[WHOLE, np.ma.array(WHOLE, mask=MISSING)]]
    np.testing.assert_array_equal(jaxslra.hankel(rows, 1)[0, 1, 0], GAPPED)


def test_float32_stays_float32():
    fit = jaxslra.fit(WHOLE.astype(">f4"), 4)
    assert fit.signal.dtype == fit.cost.dtype == fit.forecast(3).dtype == np.float32
    np.testing.assert_allclose(fit.signal, jaxslra.fit(WHOLE, 4).signal, rtol=1e-7)


FRAME = pd.DataFrame({name: WHOLE for name in "abcdefghijkl"})
AR = jaxslra.ar_weights([0.5])
REFUSED = [
    ({"rank": 0}, ValueError, "`rank` must be at least 1"),
    ({"rank": N // 2 + 1}, ValueError, "rank 61 needs 122"),
    ({"rank": 2.5}, TypeError, "`rank` must be an integer"),
    ({"rank": np.array(2.0)}, TypeError, "`rank` must be an integer"),
    ({"rank": True}, TypeError, "`rank` must be an integer"),
    ({"x": np.zeros(1000), "rank": 201}, ValueError, "limit of 200"),
    ({"x": np.zeros(10**6), "rank": 200}, ValueError, "above the limit"),
    ({"x": np.zeros(10**6), "rank": 60, "weights": AR}, ValueError, "above the limit"),
    ({"x": WHOLE[:, None]}, ValueError, r"a column.*x\[\.\.\., 0\]"),
    ({"x": np.zeros((N, 3))}, ValueError, r"last axis.*x\.T"),
    ({"x": FRAME}, ValueError, r"DataFrame.*x\.T"),
    ({"x": pd.DataFrame(FRAME.to_numpy(), DAYS[:N])}, ValueError, r"DataFrame.*x\.T"),
    ({"x": WHOLE.astype(str)}, TypeError, "`x` holds strings"),
    ({"x": pd.Series(WHOLE.astype(str))}, TypeError, "`x` holds strings"),
    ({"x": DAYS.to_numpy()}, TypeError, "`x` must hold numbers"),
    ({"x": None}, TypeError, "`x` must hold numbers"),
    ({"x": []}, ValueError, "`x` is empty"),
    ({"x": 3.0}, ValueError, "single number"),
    ({"x": [[1, 2, 3], [1, 2]]}, ValueError, "differ in length"),
    ({"x": np.where(T == 7, np.inf, WHOLE)}, ValueError, "infinite at index 7.*NaN"),
    ({"x": np.where(T < 7, WHOLE, np.nan)}, ValueError, r"too few.*\(7\).*needs 8"),
    ({"x": np.stack([WHOLE, np.nan * WHOLE])}, ValueError, "Series 1 of `x` has too few"),
    ({"weights": 1.0 * (T < 7)}, ValueError, "too few"),
    ({"weights": 1.0 - 2 * (T == 3)}, ValueError, "`weights`.*negative.*index 3"),
    ({"weights": np.where(T == 3, np.nan, 1)}, ValueError, "`weights` must be finite"),
    ({"weights": np.ones(N - 1)}, ValueError, "`weights` has shape"),
    ({"weights": np.ones((2, N))}, ValueError, "`weights` has leading axes"),
    ({"weights": np.eye(N)}, ValueError, "banded_weights"),
    ({"weights": np.ones(N, complex)}, TypeError, "`weights` must be real"),
    ({"method": "casade"}, ValueError, "Did you mean 'cascade'"),
    ({"effort": "high"}, ValueError, "`effort` must be one of"),
    ({"init_poles": POLES[:2]}, ValueError, "`init_poles` must hold 4"),
    ({"init_poles": POLES[[0, 0, 2, 3]]}, ValueError, "conjugate"),
    ({"init_poles": [np.nan, 1, 1, 1]}, ValueError, "NaN"),
    ({"init_poles": POLES, "init_glrr": np.ones(5)}, ValueError, "not both"),
    ({"init_glrr": np.zeros(5)}, ValueError, "all zero"),
    ({"init_glrr": np.ones(4)}, ValueError, "5 entries"),
    ({"fixed_poles": [1] * 5}, ValueError, "at most 4"),
    ({"fixed_poles": [1j]}, ValueError, "conjugate"),
    ({"fixed_poles": [1], "method": "vpgn"}, ValueError, "Use method='cascade'"),
    ({"x": 1j * WHOLE, "method": "fft-vpgn"}, ValueError, "complex"),
    ({"x": GAPPED, "method": "vpgn"}, ValueError, "missing sample"),
    ({"x": np.ones(2001), "method": "vpgn", "weights": AR}, ValueError, "2000.*fft-vpgn"),
    ({"undamped": "yes"}, TypeError, "`undamped`"),
    ({"max_iter": 2.5}, ValueError, "`max_iter`"),
    ({"tol": -1}, ValueError, "`tol`"),
]


@pytest.mark.parametrize(("arguments", "error", "message"), REFUSED)
def test_bad_input_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        jaxslra.fit(**{"x": WHOLE, "rank": 4} | arguments)


SKIPPING = np.delete(np.arange(N + 1), 9)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (pd.Series(WHOLE, DAYS.delete(9)), "skips.*asfreq"),
        (pd.Series(WHOLE, DAYS.delete(9).to_period("D")), "skips.*asfreq"),
        ([pd.Series(WHOLE, DAYS.delete(9))] * 2, r"x\[0\].*skips"),
        (pd.Series(GAPPED).dropna(), "skips"),
    ],
)
def test_what_needs_a_grid_refuses_skipped_dates(x, message):
    with pytest.raises(ValueError, match=message):
        jaxslra.hankel(x, 2)


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (SKIPPING / 100, "skips.*asfreq"),
        (DAYS[SKIPPING].astype(str), "skips.*asfreq"),
        ([["a"] * N, DAYS[SKIPPING]], "skips.*asfreq"),
    ],
)
def test_skipped_stamps_are_gaps_to_a_fit_and_refused_elsewhere(index, message):
    x = pd.Series(WHOLE, index)
    with pytest.raises(ValueError, match=message):
        jaxslra.hankel(x, 2)
    on_grid = jaxslra.fit(np.insert(WHOLE, 9, np.nan), 4).signal
    np.testing.assert_array_equal(jaxslra.fit(x, 4).signal, np.delete(on_grid, 9))


def test_a_tall_table_with_no_labels_is_refused():
    with pytest.raises(ValueError, match=r"x\.T"):
        jaxslra.hankel(pd.DataFrame(FRAME.to_numpy()), 2)


def test_what_is_known_under_jit_still_raises():
    with pytest.raises(TypeError, match=r"`rank`.*static_argnames"):
        jax.jit(jaxslra.fit)(WHOLE, 4)
    with pytest.raises(ValueError, match="negative"):
        jax.jit(lambda x: jaxslra.fit(x, 4, weights=-np.ones(N)))(WHOLE)


def test_a_traced_max_iter_is_rounded_down():
    steps = jax.jit(lambda k: jaxslra.fit(WHOLE, 4, init_poles=POLES, max_iter=k).iterations)
    assert steps(1.5) == 1 and steps(2.0) == 2


def run(code, **environment):
    command = [sys.executable, "-c", code]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)


def test_import_turns_on_float64_and_starts_nothing():
    # The device count can only be set before a backend starts.
    code = (
        "import sys, jax, jaxslra; jax.config.update('jax_num_cpu_devices', 3);"
        "print(jax.numpy.ones(1).dtype, jax.device_count('cpu'),"
        "      {'pandas', 'matplotlib'} & {*sys.modules})"
    )
    assert run(code).stdout.strip() == "float64 3 set()"


def test_float64_switched_off_is_respected_and_explained():
    result = run("import jaxslra; jaxslra.fit([1, 2, 3], 1)", JAX_ENABLE_X64="0")
    assert "Unset JAX_ENABLE_X64" in result.stderr
