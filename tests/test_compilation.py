"""A direct call and one inside `jax.jit` can go to different code generators."""

import functools
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from series import N, T, noisy, relative

import jaxslra
from jaxslra.backend.arrays import is_tracing
from jaxslra.backend.compilation import HAS_QUICK_GENERATOR

pytestmark = pytest.mark.slow

OLDER_GENERATOR = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_prefer_vector_width": 128}
WRAPPERS = [
    pytest.param(lambda function: function, id="direct"),
    pytest.param(jax.jit, id="jit"),
    pytest.param(
        functools.partial(jax.jit, compiler_options=OLDER_GENERATOR),
        id="jit with the manual's options",
        marks=[pytest.mark.slow, pytest.mark.skipif(not HAS_QUICK_GENERATOR, reason="other XLA")],
    ),
]


@pytest.mark.optimised
@pytest.mark.parametrize("wrap", WRAPPERS)
def test_rank_8_compiles_and_is_right(wrap):
    # Masks of 8 × 8 can abort LLVM on AVX-512.
    frequencies = np.array([0.05, 0.13, 0.3, 0.41])
    x = (np.cos(2 * np.pi * np.outer(T, frequencies)) * np.exp(-T / N)[:, None]).sum(axis=1)
    fit = wrap(lambda x: jaxslra.fit(x, 8))(x)
    modes = wrap(jaxslra.Fit.modes)(fit)
    assert fit.converged and modes.resolved[:4].all()
    assert relative(fit.signal, x) < 1e-10
    np.testing.assert_allclose(modes.frequency[:4], frequencies, rtol=1e-10)


@pytest.mark.quick
def test_constants_can_be_fitted_inside_a_trace():
    program = jax.make_jaxpr(lambda: jaxslra.fit(noisy(), 4).modes().frequency)()
    assert program.out_avals[0].shape == (4,)


@pytest.mark.quick
def test_a_program_or_a_traced_argument_counts_as_tracing():
    seen = []

    def look(x):
        with ThreadPoolExecutor(1) as pool:
            seen.append((is_tracing(x), is_tracing(), pool.submit(is_tracing).result()))
        return x

    jax.jit(look)(1.0)
    jax.grad(look)(1.0)
    jax.vmap(look)(np.ones(2))
    look(1.0)
    # Under an un-jitted `grad` or `vmap`, a call on constants still runs at once.
    assert seen == [(True, True, False), *[(True, False, False)] * 2, (False, False, False)]
