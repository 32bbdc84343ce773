"""The tables and the cascade engine against dense formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import problem_of
from series import noise, relative, with_conjugates

from jaxslra.backend.linalg import orthonormal
from jaxslra.engine.cascade import tables
from jaxslra.engine.cascade.basis import CascadeBasis
from jaxslra.engine.cascade.blocks import BlockChannel
from jaxslra.engine.channels import DenseChannel
from jaxslra.engine.protocol import Coefficients
from jaxslra.model.observation import Window
from jaxslra.model.poles import Poles
from jaxslra.observations.even import EvenSearch


@pytest.mark.quick
@pytest.mark.parametrize("n", [2, 3, 16, 37, 274_489])
@pytest.mark.optimised
def test_tables_hold_every_power_forward_and_backward(n):
    rates, grid = np.array([1 - 1 / n, 1 - 0.5 / n]), tables.BlockGrid.whole(n)
    powers = jax.jit(
        lambda m: tables.tabulate(grid, m, jnp.eye(2), jnp.ones((1, 2)), jnp.array([False, True]))
    )(np.diag(rates))
    t = np.arange(n)
    np.testing.assert_allclose(
        powers.series(grid), [rates[0] ** t, rates[1] ** t[::-1]], rtol=1e-10
    )


@pytest.mark.quick
def test_tables_count_from_the_ends_of_any_window():
    n, rates = 70, np.array([1.5, 0.6])

    @jax.jit
    def both(first, length, series):
        grid, backward = tables.BlockGrid(n, Window(first, length)), jnp.array([False, True])
        powers = tables.tabulate(grid, np.diag(rates), jnp.eye(2), jnp.ones((1, 2)), backward)
        sums = jnp.einsum("kjs,js->k", powers.outer, grid.cut(series) @ powers.inner[:, 0])
        return powers.series(grid), sums

    for first, length in [(0, 70), (0, 3), (66, 4), (5, 8), (9, 9), (1, 64), (30, 37)]:
        m = np.arange(n) - first
        expected = np.where((m >= 0) & (m < length), [1.5**m, 0.6 ** (length - 1 - m)], 0)
        found, sums = both(first, length, noise(n))
        np.testing.assert_allclose(found, expected, rtol=1e-13)
        np.testing.assert_allclose(sums, expected @ noise(n), rtol=1e-12)


@pytest.mark.quick
@pytest.mark.parametrize("rows", [64, 2048])
@pytest.mark.optimised
def test_orthonormal_columns_keep_nested_spans_of_graded_ones(rows):
    columns = np.linspace(0, 1, rows)[:, None] ** np.arange(12)
    q = np.asarray(jax.jit(orthonormal)(columns))
    np.testing.assert_allclose(q.T @ q, np.eye(12), atol=1e-14)
    assert relative(q @ np.triu(q.T @ columns), columns) < rows * np.finfo(float).eps


@pytest.mark.quick
@pytest.mark.parametrize("missing", [0, 5])
def test_the_signal_and_its_change_are_those_of_dense_powers(missing):
    n, t = 77, np.arange(77)
    x = np.where((t < missing) | (t >= n - 2 * missing), np.nan, noise((2, n)))
    poles = Poles.of(jnp.array(with_conjugates(1, 1, np.exp(0.4j), np.exp(30 / n))))
    at = Coefficients(0.01 * noise(5), noise((2, 5), 1))
    by = Coefficients(noise(5, 2), noise((2, 5), 3))

    @jax.jit
    def evaluate(problem):
        basis = CascadeBasis.of(poles, problem.window, problem)
        return basis.chains, basis.signal(at, problem), basis.jacobian(at, problem)(by)

    chains, signal, change = jax.device_get(evaluate(problem_of(x)))

    def dense(h):
        shift, amplitudes = (a + h * b for a, b in zip(at, by, strict=True))
        matrix = chains.matrix + np.outer(chains.b, shift) * chains.same_chain
        forward, backward = (
            np.array([np.linalg.matrix_power(matrix, m) @ chains.b for m in steps]).T
            for steps in (t - missing, n - 2 * missing - 1 - t)
        )
        return amplitudes @ np.where(chains.backward[:, None], backward, forward)

    assert relative(signal, dense(0)) < 1e-12
    assert relative(change, dense(1e-30j).imag / 1e-30) < 1e-12


def dense_cost(chart, theta, x, w):
    """Variable projection with the basis written out, one power at a time."""
    chains = chart.basis.chains
    matrix = chains.shifted(chart.shift(theta))
    rows = jax.lax.scan(lambda v, _: (matrix @ v, v), chains.b, length=len(x))[1]
    z = jnp.where(chains.backward[None], rows[::-1], rows)
    weighted = z.conj().T * w[None]
    residual = x - z @ jnp.linalg.solve(weighted @ z, weighted @ x)
    return jnp.vdot(residual, w * residual).real / 2


@pytest.mark.parametrize(
    ("n", "kind", "complex_data"),
    [
        (150, DenseChannel, False),
        (150, DenseChannel, True),
        (4311, BlockChannel, False),
        (4311, BlockChannel, True),
    ],
)
def test_local_model_is_the_dense_gradient_and_hessian(n, kind, complex_data):
    t = np.arange(n)
    poles = with_conjugates(1, 1, np.exp(0.4j), np.exp(30 / n))
    clean = 1 + t / n + np.sin(0.4 * t) + 3 * np.exp(30 * (t / n - 1))
    uneven = (1 + noise(n, 1) ** 2) * (noise(n, 2) < 1) * ((t < n // 3) | (t > n // 2))
    dense = jax.jit(
        lambda *a: [
            f(*a) for f in (dense_cost, jax.grad(dense_cost, 1), jax.hessian(dense_cost, 1))
        ]
    )
    # Low noise takes the explicit residual, and high noise the subtraction.
    for w, sd in [(uneven, 0.5), (np.full(n, 2.0), 0.5), (uneven, 0.01)]:
        x = clean + sd * noise(n) + (1j * sd * noise(n, 3) if complex_data else 0)
        engine = EvenSearch().engine(problem_of([x], 5, weights=w))
        assert isinstance(engine.channels, kind)
        point = engine.evaluate(Poles.of(jnp.array(poles)))
        model = point.model
        cost, gradient, hessian = dense(point.chart, jnp.zeros_like(model.negative_gradient), x, w)
        assert relative(model.cost, 2 * cost) < 1e-10
        assert relative(model.negative_gradient, -gradient) < 1e-7
        assert relative(model.jacobian.T @ model.jacobian - model.excess, hessian) < 1e-8


def test_removal_costs_are_the_costs_of_smaller_fits():
    n, groups = 80, [(0.9,), (np.exp(0.3j), np.exp(-0.3j)), (1.3,)]
    x, poles = noise(n), np.concatenate(groups).astype(complex)

    def cost(poles):
        columns = (poles ** np.arange(n)[:, None]) / np.maximum(abs(poles), 1) ** n
        return np.linalg.lstsq(columns, x.astype(complex), rcond=None)[1][0]

    engine = EvenSearch().engine(problem_of([x]))
    point = engine.evaluate(Poles.of(jnp.array(poles)))
    worth = jax.jit(type(engine).removal_costs)(engine, point)
    for pole, value in zip(np.asarray(point.chart.modes.poles.values), worth, strict=True):
        rest = poles[np.abs(poles.real - pole.real) > 1e-9]
        assert value == pytest.approx(cost(rest) - cost(poles), rel=1e-8)
