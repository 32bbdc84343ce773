"""The paper's solvers with either Jacobian, their history, and many starts."""

import jax
import numpy as np
import pytest

import jaxslra

pytestmark = pytest.mark.slow

N = 40
T = np.arange(N)
X = 100 * (0.95**T * np.cos(0.7 * T) + 0.1 * np.random.default_rng(0).standard_normal(N))
START = np.array([-0.8, 1.25, -1])


def run(method, **options):
    return jaxslra.fit(X, 2, **{"method": method, "init_glrr": START, "history": True} | options)


def dense_cost(x, glrr):
    rows = len(x) - len(glrr) + 1
    relation = sum(a * np.eye(rows, len(x), j) for j, a in enumerate(glrr))
    return np.sum((np.linalg.pinv(relation) @ relation @ x) ** 2)


@pytest.mark.parametrize("method", ["vpgn", "s-vpgn", "s-vpgn-h", "fft-vpgn"])
def test_both_jacobians_take_the_same_steps(method):
    analytic, autodiff = (run(method, derivative=kind) for kind in ("analytic", "autodiff"))
    assert analytic.converged and autodiff.converged and analytic.iterations > 3
    np.testing.assert_allclose(autodiff.history.glrr[:4], analytic.history.glrr[:4], atol=1e-11)
    assert (autodiff.history.glrr[:4] != analytic.history.glrr[:4]).any()


def test_the_history_has_the_start_each_step_and_then_nan():
    fit = run("vpgn")
    history, rows = jax.device_get(fit.history), int(fit.iterations) + 1
    assert history.glrr.shape == (201, 3) and jaxslra.fit(X, 2).history is None
    assert all(np.isnan(leaf[rows:]).all() for leaf in jax.tree.leaves(history))
    np.testing.assert_allclose(history.glrr[0], -START / 1.25)
    np.testing.assert_allclose(history.cost[:rows], [dense_cost(X, a) for a in history.glrr[:rows]])
    np.testing.assert_allclose(history.cost[rows - 1], fit.cost)
    free = history.glrr[0, ::2]
    residual = X - jaxslra.project(X, START)
    step = np.linalg.lstsq(jaxslra.vpgn_jacobian(X, free, tau=1), residual)[0]
    np.testing.assert_allclose(history.glrr[1, ::2], free + history.step[1] * step)


def test_one_series_takes_a_batch_of_starts_traced_too():
    starts = START + 0.03 * np.random.default_rng(0).standard_normal((3, 3))
    direct = run("vpgn", init_glrr=starts)
    traced = jax.jit(jax.vmap(lambda start: run("vpgn", init_glrr=start)))(starts)
    np.testing.assert_allclose(traced.history.cost[:, :4], direct.history.cost[:, :4])
    np.testing.assert_allclose(direct[1].history.glrr[0], -starts[1] / starts[1, 1])
    assert jaxslra.fit(X, 1, init_poles=[[0.5], [-0.5]]).signal.shape == (2, N)


def test_the_cost_is_that_of_a_series_of_the_rank_when_the_method_loses_accuracy():
    t = np.linspace(-1, 1, 500)
    x = t**3 + t**4 + 0.01 * np.random.default_rng(0).standard_normal(len(t))
    fit = jaxslra.fit(x, 5, method="s-vpgn", init_glrr=np.poly(np.ones(5)), history=True)
    assert not fit.converged
    np.testing.assert_allclose(fit.cost, jaxslra.fit(x, 5, fixed_poles=fit.poles).cost, rtol=1e-8)
    np.testing.assert_allclose(fit.cost, np.sum((x - fit.signal) ** 2))


@pytest.mark.quick
@pytest.mark.parametrize("option", [{"derivative": "autodiff"}, {"history": True}])
def test_the_cascade_refuses_both(option):
    with pytest.raises(ValueError, match="moves poles instead"):
        jaxslra.fit(X, 2, **option)
