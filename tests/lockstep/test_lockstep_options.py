"""Losses and lists of bounds in the first stage: what it finishes, and its derivatives there."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from bounded_problems import (
    Problem,
    decay_counts,
    deviance,
    scipy_bounded,
    scipy_poisson,
    scipy_robust,
    spiky_tone,
)
from problems import batch_of, data_of
from series import N, T, noise, noisy, relative

import jaxslra
from jaxslra import Bounds
from jaxslra.solve import direct
from jaxslra.solve.implicit import StageMinimum, implicit_solution
from jaxslra.solver_choice import stages_for

pytestmark = [pytest.mark.first_stage, pytest.mark.slow]


@pytest.fixture
def first_stage_only(monkeypatch):
    monkeypatch.setattr(direct, "_second", lambda *_: pytest.fail("A series was handed on."))


def test_losses_are_finished_at_scipys_minimum(first_stage_only):
    for seed in range(5):
        x, modes = spiky_tone(seed)
        fit = jaxslra.fit(x, 3, loss="cauchy", loss_scale=0.2)
        cost, signal = scipy_robust(x, modes, "cauchy", 0.2, np.ones(256))
        assert fit.cost == pytest.approx(cost, rel=1e-10) and relative(fit.signal, signal) < 1e-6

        x, _ = decay_counts(seed, 30, 1.2)
        fit = jaxslra.fit(x, 2, loss="poisson", fixed_poles=[1])
        assert fit.cost == pytest.approx(deviance(x, np.asarray(fit.signal)), rel=1e-9)
        assert fit.cost <= scipy_poisson(x, 30, 1.2) * (1 + 1e-8)


def test_a_binding_list_is_finished_on_its_bound(first_stage_only):
    edge = 1.3 / (2 * np.pi) + 0.001
    modes = np.array([[0.005, 0.4 / (2 * np.pi)], [0.01, edge]])
    lower, upper = np.array([[-np.inf, 0], [-np.inf, edge]]), np.tile([np.inf, 0.25], (2, 1))
    for seed in range(5):
        problem = Problem(
            noisy(seed, 0.1), 4, [Bounds(frequency=(edge, 0.25))], modes, lower, upper
        )
        fit = jaxslra.fit(problem.x, 4, bounds=problem.bounds)
        assert fit.cost == pytest.approx(scipy_bounded(problem), rel=1e-9)
        assert fit.modes().frequency[1] == pytest.approx(edge, rel=1e-14)
        assert fit.mode_errors().frequency[1] == 0


def test_a_band_between_two_modes_takes_the_one_that_costs_less_to_move():
    frequency = np.array([0.19, 0.213])
    for amplitudes in ([1, 3], [3, 1]):
        x = np.cos(2 * np.pi * np.outer(T, frequency)) @ amplitudes + 0.05 * noise(N)
        fit = jaxslra.fit(x, 4, bounds=[Bounds(frequency=(0.193, 0.21))])
        costs = []
        for moved in range(2):
            lower, upper = np.tile([-np.inf, 0], (2, 1)), np.tile([np.inf, 0.5], (2, 1))
            lower[moved, 1], upper[moved, 1] = 0.193, 0.21
            start = np.clip(np.c_[[0, 0], frequency], lower, upper)
            costs.append(scipy_bounded(Problem(x, 4, [], start, lower, upper)))
        assert fit.converged and fit.cost <= min(costs) * (1 + 1e-8)


def test_gradient_and_curvature_under_a_loss_and_a_binding_list():
    x = noisy(sd=0.1) + 20.0 * np.isin(T, [30, 77])

    def value(t):
        band = Bounds(frequency=(0.208 + t / 1000, 0.25))
        options = {"loss": "cauchy", "loss_scale": 0.3 + t / 10, "bounds": [band], "tol": 1e-13}
        data = batch_of(data_of((x + t * noise(N, 5) / 10)[None], 4, **options))
        outcome = stages_for(data).first(jax.lax.stop_gradient(data), False)
        only = (StageMinimum(outcome.minimum),)
        solution = jax.vmap(implicit_solution)(data, outcome.solution, only)
        return jnp.sum(solution.signal**3), outcome.finished & ~outcome.minimum.chart.free.all()

    both = jax.value_and_grad(value, has_aux=True)
    run, h = jax.jit(lambda t: jax.jvp(both, (t,), (1.0,))), 1e-4
    ((_, held), slope), (_, curvature) = run(0.0)
    ((ahead, _), slope_ahead), ((behind, _), slope_behind) = run(h)[0], run(-h)[0]
    assert held.all()
    assert relative(slope, (ahead - behind) / (2 * h)) < 1e-6
    assert relative(curvature, (slope_ahead - slope_behind) / (2 * h)) < 1e-6
