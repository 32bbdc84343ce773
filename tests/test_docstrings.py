import doctest
import inspect

import jax
import numpy as np
import pytest

import jaxslra
from jaxslra.options import FitOptions

NAMES = "forecast modes mode_errors predict predict_errors components to_frame"
METHODS = [*(getattr(jaxslra.Fit, name) for name in NAMES.split()), jaxslra.Modes.to_frame]
METHODS += [jaxslra.Fit.diagnostics, jaxslra.Fit.covariance]
METHODS += [getattr(jaxslra.ModelFit, name) for name in ("components", "predict", "predict_errors")]
RESPONSE_NAMES = "impulse_response frequency_response simulate state_space"
METHODS += [getattr(jaxslra.Response, name) for name in RESPONSE_NAMES.split()]
FUNCTIONS = [getattr(jaxslra, name) for name in jaxslra.__all__ if name.islower()]
CLASSES = [jaxslra.Status, jaxslra.Bounds, jaxslra.Parameter]


@pytest.mark.parametrize("item", [*FUNCTIONS, *METHODS, *CLASSES], ids=lambda f: f.__qualname__)
def test_example_in_docstring(item):
    names = {"np": np, "jax": jax, "jaxslra": jaxslra}
    test = doctest.DocTestParser().get_doctest(item.__doc__, names, item.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted and not failed


@pytest.mark.quick
def test_signatures_can_be_read_and_show_every_option():
    assert max(len(str(inspect.signature(item))) for item in [*FUNCTIONS, *METHODS]) < 1200
    options = inspect.unwrap(jaxslra.fit).__kwdefaults__.keys()
    assert options == FitOptions.__annotations__.keys()
    for function in (jaxslra.fit_multichannel, jaxslra.fit_ar, jaxslra.fit_response):
        assert options <= inspect.signature(function).parameters.keys()
    assert {*options, "delay"} <= inspect.signature(jaxslra.select_rank).parameters.keys()
    assert "noise_sd" in inspect.signature(jaxslra.fit_model).parameters
