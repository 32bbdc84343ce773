"""Host arrays that change after a call, JAX's checking modes, and `jax.export`."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export
from series import GAPS, POLES, N, T, noise, noisy

import jaxslra

pytestmark = pytest.mark.slow

X, WEIGHTS = noisy(), 1 + noise(N) ** 2
GLRR = np.poly(POLES).real[::-1]
BANDS = np.array([np.full(N, 2.0), np.full(N, 0.5)])
BATCH = np.stack([noisy(seed, gaps=GAPS[:seed]) for seed in range(5)])


def aligned(values):
    """A copy on a 64-byte line, which JAX reads in place."""
    values = np.asarray(values)
    raw = np.empty(values.nbytes + 64, np.uint8)
    start = -raw.ctypes.data % 64
    copy = raw[start : start + values.nbytes].view(values.dtype).reshape(values.shape)
    copy[...] = values
    return copy


def spoil(buffers):
    for buffer in buffers:
        buffer[...] = np.nan


@jax.jit
def slow(matrix):
    return jax.lax.fori_loop(0, 20, lambda _, m: jnp.tanh(m @ m), matrix)


def assert_same(found, expected):
    for one, other in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_array_equal(one, other)


def fit_from(x, weights, poles=POLES):
    return jaxslra.fit(x, 4, weights=weights, init_poles=poles)


def pullback(function, x):
    """The result, and the arrays that its gradient will be computed from."""
    return jax.vjp(function, x)


CALLS = {
    "fit": (fit_from, X, WEIGHTS, POLES),
    "fit of a batch": (fit_from, BATCH, WEIGHTS, POLES),
    "predict": (lambda t: fit_from(X, WEIGHTS).predict(t), T + 0.5),
    "vmap": (lambda x, w: jax.vmap(fit_from, (0, None))(x, w), BATCH, WEIGHTS),
    "grad": (lambda x, w: pullback(lambda w: fit_from(x, w).signal, w), X, WEIGHTS),
    "project": (jaxslra.project, X, GLRR, WEIGHTS),
    "vpgn_jacobian": (lambda x, a, w: jaxslra.vpgn_jacobian(x, a, 4, w), X, -GLRR[:4], WEIGHTS),
    "hankel": (lambda x: jaxslra.hankel(x, 50), X),
    "vmap of hankel": (jax.vmap(lambda x: jaxslra.hankel(x, 50)), BATCH),
    "bases": (lambda a: (jaxslra.basis(a, N), jaxslra.tangent_basis(a, N)), GLRR),
    "parameterize": (lambda b, a: jaxslra.parameterize(b, a, 4, N), X[:4], -GLRR[:4]),
    "coordinates": (lambda s: jaxslra.coordinates(s, 4, 2), X),
    "ar_weights": (jaxslra.ar_weights, [0.5, 0.1]),
    "banded_weights": (jaxslra.banded_weights, BANDS),
    "banded_covariance": (jax.vmap(jaxslra.banded_covariance), BANDS[None]),
}


@pytest.mark.parametrize("name", CALLS)
def test_arguments_may_change_once_a_call_returns(name):
    function, *arguments = CALLS[name]
    expected = jax.block_until_ready(function(*map(aligned, arguments)))
    buffers = [aligned(argument) for argument in arguments]
    # The call's programs wait behind this one, so they would read the spoilt buffers.
    slow(jnp.eye(400))
    found = function(*buffers)
    spoil(buffers)
    assert_same(found, expected)


def with_every_option(x, weights, fixed, times, limit, scale, tol):
    bounds = jaxslra.Bounds(damping=(limit, None))
    options = {"weights": weights, "fixed_poles": fixed, "times": times, "bounds": bounds}
    return jaxslra.fit(x, 5, init_poles=POLES, loss="huber", loss_scale=scale, tol=tol, **options)


TRACED_CALLS = {
    "fit": (with_every_option, X, WEIGHTS, [1.0], T + WEIGHTS % 0.5, 0.0, 1.0, 1e-8),
    "fit_multichannel": (
        lambda x, a, dt: jaxslra.fit_multichannel(x, 4, init_glrr=a, dt=dt),
        *(BATCH, GLRR, 0.5),
    ),
    "fit_ar": (lambda x, p: jaxslra.fit_ar(x, 4, 1, init_poles=p), X, POLES),
    "select_rank": (lambda x, w: jaxslra.select_rank(x, 2, weights=w, effort="quick"), X, WEIGHTS),
    "fit_response": (lambda x, u: jaxslra.fit_response(x, u, 4, init_poles=POLES), X, WEIGHTS),
}


@pytest.mark.parametrize("name", TRACED_CALLS)
def test_a_program_holds_its_own_copies_of_host_arguments(name):
    function, *arguments = TRACED_CALLS[name]
    buffers = [aligned(argument) for argument in arguments]
    constants = jax.make_jaxpr(lambda: function(*buffers))().consts
    expected = [np.array(constant) for constant in constants]
    assert any(constant.size >= N for constant in expected)
    spoil(buffers)
    assert_same(constants, expected)


@contextlib.contextmanager
def checking_modes():
    with (
        jax.numpy_dtype_promotion("strict"),
        jax.debug_nans(True),
        jax.debug_infs(True),
        jax.transfer_guard("disallow"),
    ):
        yield


GAPPED = noisy(gaps=GAPS)
ON_DEVICE = {
    "fit": (fit_from, GAPPED, WEIGHTS, POLES),
    "fit in single precision": (fit_from, GAPPED.astype(np.float32), np.arange(N), POLES),
    "vmap": (jax.vmap(fit_from, (0, None)), BATCH, WEIGHTS),
    "fit_multichannel": (lambda x: jaxslra.fit_multichannel(x, 4, init_poles=POLES), BATCH[:2]),
    "select_rank": (lambda x: jaxslra.select_rank(x, 4, effort="quick", fixed_poles=[1]), GAPPED),
    "project": (jaxslra.project, GAPPED, GLRR, WEIGHTS),
    "hankel": (lambda x: jaxslra.hankel(x, 50), GAPPED),
    **{name: CALLS[name] for name in ("vpgn_jacobian", "bases", "parameterize", "coordinates")},
    **{name: CALLS[name] for name in ("ar_weights", "banded_weights")},
}


@pytest.mark.parametrize("name", ON_DEVICE)
def test_checking_modes_change_no_result(name):
    function, *arguments = ON_DEVICE[name]
    arrays = [jax.device_put(np.asarray(argument)) for argument in arguments]
    with checking_modes():
        found = function(*arrays)
    assert_same(found, function(*arrays))


def test_checking_modes_allow_a_gradient_at_a_series_with_gaps():
    gradient = jax.grad(lambda x: jaxslra.fit(x, 4, init_poles=POLES).cost)
    x = jax.device_put(GAPPED)
    with checking_modes():
        found = jax.jit(gradient)(x)
    residual = np.nan_to_num(GAPPED - jaxslra.fit(GAPPED, 4, init_poles=POLES).signal)
    np.testing.assert_allclose(found, 2 * residual, atol=1e-8)


def test_one_exported_program_fits_batches_of_any_size():
    def signals(x):
        return fit_from(x, WEIGHTS).signal, jaxslra.project(x, GLRR, WEIGHTS)

    any_batch = jax.ShapeDtypeStruct(export.symbolic_shape(f"series, {N}"), float)
    exported = export.export(jax.jit(signals))(any_batch)
    expected = signals(BATCH)
    for size in (1, 5):
        found = exported.call(BATCH[:size])
        np.testing.assert_allclose(found, [signal[:size] for signal in expected], atol=1e-9)
