"""Properties that hold for any input, over a few fixed shapes."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from series import N, T, relative, with_conjugates

import jaxslra

pytestmark = pytest.mark.slow

examples = settings(max_examples=25, deadline=None, derandomize=True, database=None)


@st.composite
def problems(draw):
    """A noisy series of rank 4 with gaps, its weights, and its poles."""
    rng = np.random.default_rng(draw(st.integers(0, 2**31)))
    rates = st.floats(-0.1, 0.1)
    first = np.exp(draw(rates) + 1j * draw(st.floats(0.1, 1.4)))
    second = np.exp(draw(rates) + 1j * draw(st.floats(1.6, 3.0)))
    waves = [(np.exp(6j * rng.random()) * pole**T).real for pole in (first, second)]
    x = sum(wave / np.abs(wave).max() for wave in waves) + draw(
        st.floats(1e-3, 0.1)
    ) * rng.standard_normal(N)
    x[rng.random(N) < draw(st.floats(0, 0.3))] = np.nan
    weights = 10 ** (draw(st.floats(0, 1)) * rng.uniform(-1, 1, N))
    return 10 ** draw(st.floats(-30, 30)) * x, weights, with_conjugates(first, second)


@examples
@given(problems())
def test_projection_is_idempotent_and_self_adjoint(problem):
    x, w, poles = problem
    w, u, v = w * ~np.isnan(x), np.nan_to_num(x), np.cos(T**2)
    glrr = np.poly(poles).real[::-1]
    pu, pv = (np.asarray(jaxslra.project(y, glrr, w)) for y in (u, v))
    assert relative(jaxslra.project(pu, glrr, w), pu) < 1e-11
    assert abs(pu @ (w * v) - u @ (w * pv)) < 1e-11 * np.linalg.norm(u) * np.linalg.norm(w * v)


@examples
@given(problems())
def test_reversing_time_reverses_the_fit(problem):
    x, w, poles = problem
    forward = jaxslra.fit(x, 4, weights=w, init_poles=poles)
    backward = jaxslra.fit(x[::-1], 4, weights=w[::-1], init_poles=1 / poles)
    assert forward.converged and backward.converged
    assert relative(backward.signal[::-1], forward.signal) < 1e-8


@examples
@given(problems())
def test_the_signal_has_the_rank_and_refits_to_itself(problem):
    x, w, _ = problem
    signal = np.asarray(jaxslra.fit(x, 4, weights=w).signal)
    singular = np.linalg.svd(jaxslra.hankel(signal, N // 2), compute_uv=False)
    assert singular[4] < 1e-12 * singular[0]
    assert relative(jaxslra.fit(signal, 4, weights=w).signal, signal) < 1e-9


@examples
@given(problems(), problems(), st.integers(0, 30))
def test_the_cost_never_exceeds_the_starts(problem, other, max_iter):
    (x, w, _), start = problem, other[2]
    projected = jaxslra.project(x, np.poly(start).real[::-1], w)
    fit = jaxslra.fit(x, 4, weights=w, init_poles=start, max_iter=max_iter)
    assert fit.cost <= np.nansum(w * (x - projected) ** 2) * (1 + 1e-10)


@jax.jit
def both_ways(x, w, poles, dx, dw, cotangent):
    def signal(x, w):
        return jaxslra.fit(x, 4, weights=w, init_poles=poles).signal

    _, push = jax.linearize(signal, x, w)
    pulled = jax.vjp(signal, x, w)[1](cotangent)
    return cotangent @ push(dx, dw), pulled[0] @ dx + pulled[1] @ dw


@examples
@given(problems())
def test_forward_and_reverse_derivatives_agree(problem):
    x, w, poles = problem
    size = np.nanmax(np.abs(x))
    forward, reverse = both_ways(x, w, poles, size * np.sin(T**2), w * np.cos(T**3), np.cos(T**2))
    assert abs(forward - reverse) < 1e-10 * size
