"""Derivatives of a fit, against central differences of the whole fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense_weights import BUILD, weight_values
from jax.test_util import check_grads
from series import CLEAN, GAPS, POLES, N, T, noise, noisy, relative, with_conjugates

import jaxslra
from jaxslra.solve.implicit import implicit_root

pytestmark = pytest.mark.slow

X = noisy(sd=0.8, gaps=GAPS)
TIGHT = {"tol": 1e-13}


def outputs(fit):
    modes = fit.modes()
    rows = modes.frequency, modes.damping, modes.amplitude, modes.phase
    return fit.signal, fit.cost, fit.poles, fit.glrr, fit.forecast(5), *rows


def assert_matches_differences(function, h=1e-5):
    """`function` maps a number to a tuple of arrays."""
    both = jax.jit(lambda t: jax.jvp(function, (t,), (1.0,)))
    ahead, behind, slopes = both(h)[0], both(-h)[0], both(0.0)[1]
    for a, b, slope in zip(ahead, behind, slopes, strict=True):
        assert relative(slope, (a - b) / (2 * h)) < 1e-6


@pytest.mark.parametrize("kind", ["diagonal", "banded", "covariance", "ar"])
def test_every_output_in_data_and_weights(kind):
    values, turn = weight_values(kind, N), weight_values(kind, N, seed=1)

    def line(t):
        weights = BUILD[kind](values + t * turn)
        fit = jaxslra.fit(X + t * noise(N, 5), 4, weights=weights, init_poles=POLES, **TIGHT)
        return outputs(fit) if kind == "diagonal" else (fit.signal, fit.cost, fit.poles)

    assert_matches_differences(line)


CASES = {
    "growing": (
        X + 4 * 1.3 ** (T - N + 1.0),
        {"init_poles": np.r_[POLES, 1.3]},
    ),
    "complex": (X + 1j * np.roll(X, 1), {"init_poles": POLES}),
    "fixed and undamped": (X + 1, {"init_poles": POLES, "fixed_poles": [1], "undamped": True}),
}


@pytest.mark.parametrize("case", CASES)
def test_other_charts(case):
    x, options = CASES[case]
    rank = 4 if case == "complex" else 5
    direction = noise(N, 5) + (1j * noise(N, 6) if case == "complex" else 0)

    def line(t):
        signal, cost, poles, glrr, future, frequency, _, amplitude, phase = outputs(
            jaxslra.fit(x + t * direction, rank, **options, **TIGHT)
        )
        return signal, cost, poles, glrr, future, frequency, amplitude, phase

    assert_matches_differences(line)


def test_multichannel_and_standard_errors():
    x, w = np.stack([X, np.roll(X, 3)]), 1 + noise((2, N)) ** 2

    def line(t):
        shift = t * noise((2, N), 1)
        fit = jaxslra.fit_multichannel(x + shift, 4, weights=w + shift, init_poles=POLES, **TIGHT)
        return fit.signal, fit.poles, fit.mode_errors().frequency

    assert_matches_differences(line)


@pytest.mark.parametrize("method", ["vpgn", "fft-vpgn"])
def test_the_papers_methods_share_the_rule(method):
    def line(t):
        fit = jaxslra.fit(noisy() + t * noise(N, 5), 4, method=method, init_poles=POLES, **TIGHT)
        return fit.signal, fit.cost

    assert_matches_differences(line, h=1e-4)


def test_signal_and_glrr_at_repeated_poles():
    # A residual orthogonal to Z(a²) makes the triple pole the exact minimum.
    from paper_example import paper_example

    x = paper_example(N)[0]

    def line(t):
        fit = jaxslra.fit(x + t * noise(N, 5) / 100, 3, init_poles=[1, 1, 1], **TIGHT)
        return fit.signal, fit.glrr / fit.glrr[0]

    assert_matches_differences(line, h=1e-3)


def test_long_series_on_the_tables():
    t = np.arange(4201)
    x = np.where(noise(4201, 1) > 1, np.nan, np.cos(0.4 * t) + noise(4201))
    start = with_conjugates(np.exp(0.4j))
    assert_matches_differences(
        lambda t: (jaxslra.fit(x + t * noise(4201, 2), 2, init_poles=start, **TIGHT).signal,),
        h=1e-3,
    )


def test_second_order_forward_and_reverse():
    w = weight_values("diagonal", N)

    def loss(p):
        x = X + p[0] * noise(N, 5)
        fit = jaxslra.fit(x, 4, weights=w * jnp.exp(p[1] * noise(N, 6)), init_poles=POLES, **TIGHT)
        return jnp.sum(fit.signal**3) + fit.cost + 1e3 * jnp.sum(fit.poles**2).real

    gradient, origin = jax.jit(jax.value_and_grad(loss)), np.zeros(2)
    steps = [(gradient(h), gradient(-h)) for h in 1e-5 * np.eye(2)]
    assert relative(gradient(origin)[1], [(a[0] - b[0]) / 2e-5 for a, b in steps]) < 1e-6
    assert (
        relative(jax.jit(jax.hessian(loss))(origin), [(a[1] - b[1]) / 2e-5 for a, b in steps])
        < 1e-6
    )


@pytest.mark.quick
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.grad])
@pytest.mark.parametrize("shape", [(), (2,)])
def test_a_root_has_its_second_derivative_inside_a_loop(outer, shape):
    values = np.array([0.5, 2.0, 3.0])

    def cube_root(value):
        known = jax.lax.stop_gradient(jnp.full(shape, jnp.cbrt(value)))
        return implicit_root(lambda root, value: root**3 - value, known, (value,)).mean()

    second = jax.jit(outer(jax.grad(lambda p: jax.lax.map(cube_root, values + p).sum())))
    assert second(0.0) == pytest.approx(np.sum(-2 / 9 * values ** (-5 / 3)), rel=1e-12)


def test_second_order_in_reverse_inside_a_loop():
    def loss(x):
        fit = jaxslra.fit(x, 4, effort="minimal", **TIGHT)
        return jnp.sum(fit.signal**3) + 1e3 * jnp.sum(fit.poles**2).real

    batch = np.stack([noisy(seed) for seed in range(2)])
    slope = jax.jit(jax.grad(lambda p: jax.lax.map(loss, batch + p * noise((2, N), 5)).sum()))
    expected = (slope(1e-5) - slope(-1e-5)) / 2e-5
    assert jax.jit(jax.grad(slope))(0.0) == pytest.approx(float(expected), rel=1e-6)


def test_check_grads_to_second_order():
    x, start = noisy()[:16], with_conjugates(np.exp(0.4j))
    signal = jax.jit(lambda x: jaxslra.fit(x, 2, init_poles=start, **TIGHT).signal)
    check_grads(signal, (x,), order=2, eps=1e-5)


@pytest.fixture(scope="module")
def masked_gradient():
    def loss(x, w, max_iter):
        fit = jaxslra.fit(x, 4, weights=w, max_iter=max_iter)
        return sum(jnp.sum(jnp.abs(v) ** 2) for v in (fit.signal, fit.cost, fit.glrr, fit.poles))

    return jax.jit(jax.grad(loss, (0, 1)))


def test_gradient_is_zero_at_a_missing_sample(masked_gradient):
    for gradient in masked_gradient(X, np.ones(N), 100):
        assert np.all(np.isin(T, GAPS) == (gradient == 0))
    for gradient in masked_gradient(noisy(), 1.0 * (T != 9), 100):
        assert np.all((T == 9) == (gradient == 0))


@pytest.mark.parametrize(
    ("x", "max_iter"),
    [(0 * CLEAN, 100), (1 + 0 * CLEAN, 100), (np.cos(0.4 * T), 100), (noise(N), 0)],
)
def test_gradient_is_finite_where_the_fit_is_degenerate(masked_gradient, x, max_iter):
    assert np.isfinite(masked_gradient(x, np.ones(N), max_iter)).all()


def test_masking_failed_series_keeps_shared_gradients_finite_and_right():
    good = np.float32([noisy(0), noisy(1, gaps=GAPS)])
    bad = np.float32([np.nan * CLEAN, np.where(T == 3, np.inf, CLEAN), CLEAN])
    signs = np.float32([1, 1, 1, 1, -1])

    @jax.jit
    @jax.value_and_grad
    def total(p, x, keep):
        fit = jaxslra.fit(
            x + p[0], 4, weights=signs[:, None] * jnp.exp(p[1] * jnp.float32(T / N))[None]
        )
        signal, cost = jnp.nan_to_num(fit.signal), jnp.nan_to_num(fit.cost)
        loss = jnp.sum((p[2] * signal - 1) ** 2, axis=1) + p[2] * cost
        return jnp.sum(jnp.where(fit.converged & keep, loss, 0))

    p = np.float32([0.1, 0.5, 1.2])
    value, gradient = total(p, np.r_[good, bad], np.ones(5, bool))
    _, expected = total(p, np.r_[good, good, good[:1]], np.arange(5) < 2)
    assert value.dtype == gradient.dtype == np.float32
    assert np.all(gradient != 0)
    np.testing.assert_allclose(gradient, expected, rtol=1e-6, equal_nan=False)


@pytest.mark.first_stage
def test_gradient_never_goes_through_the_iterations():
    """The backward pass keeps a few series' worth of numbers, and repeats no search."""
    pull = jax.eval_shape(lambda x: jax.vjp(lambda x: jaxslra.fit(x, 4).signal, x)[1], X)
    assert sum(leaf.size for leaf in jax.tree.leaves(pull)) < 30 * N
    forward = str(jax.make_jaxpr(lambda x: jaxslra.fit(x, 4).signal)(X))
    backward = str(jax.make_jaxpr(lambda pull, x: pull(x))(pull, X))
    for step in (" eig[", " while["):
        assert step in forward and step not in backward
