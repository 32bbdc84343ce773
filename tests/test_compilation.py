"""A direct call and one inside `jax.jit` can go to different code generators."""

import jax
import numpy as np
import pytest
from series import N, T, noisy, relative

import jaxslra


@pytest.mark.optimised
@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit], ids=["direct", "jit"])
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
