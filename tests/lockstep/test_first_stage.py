"""The lockstep first stage: its mathematics, what it finishes, and what it hands on."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import batch_of, data_of
from series import CLEAN, GAPS, N, T, noise, noisy, relative, with_conjugates

import jaxslra
from jaxslra.backend.linalg import autocovariances
from jaxslra.backend.settings import default_settings
from jaxslra.lockstep.descent import without_overshoot
from jaxslra.lockstep.evaluation import ExponentialEngine
from jaxslra.lockstep.searches import PlainSearch
from jaxslra.lockstep.sections import NewModes, Sections
from jaxslra.lockstep.stage import first_stage
from jaxslra.model.poles import FIXED, FREE
from jaxslra.model.problem import normalize
from jaxslra.observations.even import EvenSearch
from jaxslra.solve import direct, traced
from jaxslra.solve.implicit import StageMinimum, implicit_solution
from jaxslra.solve.second_stage import second_stage

pytestmark = [pytest.mark.first_stage, pytest.mark.slow]


@default_settings
@jax.jit
def evaluate(data, new):
    """The engine's modes and point for a batch of one, and the factor that undoes its scaling."""
    problem = jax.vmap(normalize)(data)
    slots = data.config.max_rank * (1 if problem.real else 2)
    modes = Sections.empty(slots, 1).joined(new, slots)
    engine = ExponentialEngine.of(problem)
    point = engine.evaluate(modes)
    units = problem.scale**2 * problem.weight_scale
    return modes, point, engine.energy - point.explained, point.removal_costs(modes), units[0]


def new_modes(growth, angle, paired, role):
    return NewModes(*(np.array(v)[:, None] for v in (1.0 * np.array(growth), angle, paired, role)))


@pytest.mark.quick
@pytest.mark.parametrize(("n", "complex_data"), [(150, False), (1100, True)])
def test_the_engine_has_the_cost_step_and_hessian_of_dense_least_squares(n, complex_data):
    t, growth, angle = np.arange(n), [0, 0, -3 / n, -0.1], [0.4, 0, 2, np.pi]
    paired = [True] * 4 if complex_data else [True, False, True, False]
    new = new_modes(growth, angle, paired, [FREE, FIXED, FREE, FREE])
    x = np.stack([1 + np.sin(0.401 * t) + noise(n), np.cos(2 * t) + noise(n, 4) + 9 * (-0.9) ** t])
    x = x + 1j * noise(n, 3) if complex_data else x
    uneven = np.stack([(1 + noise(n, 1) ** 2) * (noise(n, 2) < 1), np.full(n, 2.0)])

    def half_cost(theta, modes, w, kept):
        moved = modes._replace(theta=modes.theta + theta[:, None])
        exponents = (moved.growth + 1j * (moved.angle + np.pi * moved.negative))[:, 0]
        z = jnp.exp(t[:, None] * exponents[kept][None])
        total = 0
        for series, weights in zip(x, w, strict=True):
            weighted = z.conj().T * weights[None]
            residual = series - z @ jnp.linalg.solve(weighted @ z, weighted @ series)
            total += jnp.vdot(residual, weights * residual).real / 2
        return total

    slots = np.arange(0, 8, 2) if complex_data else np.arange(6)
    dense = jax.jit(
        lambda *a: [f(*a, slots) for f in (half_cost, jax.grad(half_cost), jax.hessian(half_cost))]
    )
    # Even weights take the closed form, and uneven ones the tables.
    for w in (uneven, np.ones((2, n)) * [[3], [0.5]]):
        data = batch_of(data_of(x, len(slots), weights=w))
        modes, point, cost, removal, units = evaluate(data, new)
        expected, gradient, hessian = dense(jnp.zeros(len(modes.theta)), modes, w)
        free = np.flatnonzero(point.free)
        assert len(free) == (6 if complex_data else 5)
        hessian, swept = hessian[np.ix_(free, free)], np.asarray(point.curvature[1, ..., 0])
        assert relative(units * cost, 2 * expected) < 1e-10
        assert relative(units * np.linalg.inv(-swept[np.ix_(free, free)]), hessian) < 1e-8
        assert relative(hessian @ swept[-1, free], -gradient[free]) < 1e-8
        without_first = 2 * half_cost(0 * gradient, modes, w, slots[slots > 1])
        assert relative(units * removal[0], without_first - 2 * expected) < 1e-8


@pytest.mark.quick
def test_the_engine_declines_poles_that_meet():
    data = batch_of(data_of([noise(150)], 2))
    usable = [
        evaluate(data, new_modes([0, -gap], [0.0, 0], [False] * 2, [FREE] * 2))[1].separation
        > 1e-10
        for gap in (0.1, 1e-7, 0)
    ]
    assert np.ravel(usable).tolist() == [True, False, False]


TONE = np.cos(0.4 * T + 1)
EASY = {
    "plain": (
        3,
        {},
        [
            TONE + 0.5,
            30 * TONE + 0.95**T * 3,
            TONE + (-0.99) ** T,
            np.where(np.isin(T, GAPS), np.nan, TONE + np.exp(T / N)),
            np.where(T < 30, np.nan, TONE - 1),
            9 * 0.85**T + 5 * 0.98**T - 4 * (-0.9) ** T,
        ],
    ),
    "fixed and undamped": (3, {"fixed_poles": [1], "undamped": True}, [TONE + 9, 2 * TONE - 0.1]),
    "complex and weighted": (
        2,
        {"weights": 1 + noise(N, 9) ** 2},
        [np.exp(-2j * T) + 0.98**T, np.exp(3.14j * T) + 0.2 * np.exp(0.01j * T)],
    ),
}


@pytest.mark.parametrize("kind", EASY)
def test_easy_series_are_finished_at_the_second_stages_minimum(kind):
    rank, options, clean = EASY[kind]
    x = np.array(clean) + 0.05 * noise((len(clean), N))
    data = batch_of(data_of(x[:, None], rank, **options))
    outcome = jax.jit(first_stage)(PlainSearch(), data, False)
    expected = jax.jit(lambda data: jax.lax.map(lambda d: second_stage(EvenSearch(), d)[0], data))(
        data
    )
    assert outcome.finished.all() and not expected.status.any()
    np.testing.assert_allclose(outcome.solution.signal, expected.signal, atol=1e-8)
    np.testing.assert_allclose(outcome.solution.cost, expected.cost, rtol=1e-11)


def test_a_series_takes_the_same_steps_whatever_its_neighbours():
    """In cosh, two poles have the product 1, where the geometric series has no closed form."""
    x = np.stack([np.cosh(0.05 * (T - 60))] + [TONE + 0.1 * noise(N, k) for k in range(23)])
    gapped = np.where((np.arange(24) == 5)[:, None] & (T == 40), np.nan, x)
    starts = np.r_[[np.exp([0.05, -0.05])], np.tile(with_conjugates(np.exp(0.4j)), (23, 1))]

    def outcome(x, may_defer):
        data = batch_of(data_of(x[:, None], 2, init_poles=starts))
        return jax.jit(first_stage)(PlainSearch(), data, may_defer)

    whole, mixed, others = outcome(x, False), outcome(gapped, False), np.arange(24) != 5
    assert whole.finished.all() and mixed.finished.all()
    np.testing.assert_array_equal(whole.solution.signal[others], mixed.solution.signal[others])
    np.testing.assert_allclose(whole.solution.signal[0, 0], x[0], rtol=1e-12)
    # The first pass leaves it, so that its tables slow no other series.
    assert outcome(gapped, True).deferred[5] and not outcome(x, True).deferred[5]


HARD = np.stack(
    [
        (T / N) ** 3 + 0.001 * noise(N),
        noise(N),
        TONE + 0.1 * noise(N),  # a rank too high
        CLEAN + 0.6 * np.cos(2.5 * T) * 0.99**T,  # and one too low
        np.full(N, np.nan),
    ]
)


def test_what_it_cannot_show_is_handed_on():
    data = jax.jit(lambda x: batch_of(data_of(x[:, None], 4)))(HARD)
    assert not jax.jit(first_stage)(PlainSearch(), data, False).finished.any()


def test_stragglers_and_hard_series_in_a_batch_get_their_own_answers(monkeypatch, fresh_traces):
    monkeypatch.setattr(traced, "CHUNKS", traced.CHUNKS._replace(cpu_samples=24 * N))
    monkeypatch.setattr(direct, "lockstep_width", lambda samples: 24)
    x = np.stack([noisy(seed, sd=0.1 + seed / 100) for seed in range(61)])
    x[[3, 17, 40, 59]] = HARD[:4]
    x[20] = 30 * TONE + np.cos(2 * T) + 0.1 * noise(N)  # it takes a second round
    alone = np.array([jaxslra.fit(series, 4).signal for series in x])
    np.testing.assert_allclose(jaxslra.fit(x, 4).signal, alone, atol=1e-8)

    def loss(x):
        signal = jaxslra.fit(x, 4, tol=1e-12).signal
        return jnp.sum(signal**3), signal

    both = jax.jit(jax.vmap(jax.value_and_grad(loss, has_aux=True)))
    (_, signal), gradient = both(x)
    np.testing.assert_allclose(signal, alone, atol=1e-8)
    direction = noise(x.shape, 3)
    ahead, behind = (both(x + h * direction)[0][0] for h in (1e-6, -1e-6))
    np.testing.assert_allclose((gradient * direction).sum(1), (ahead - behind) / 2e-6, rtol=2e-5)


def test_chunks_with_and_without_a_hard_series_add_up_to_the_gradient(monkeypatch, fresh_traces):
    monkeypatch.setattr(traced, "CHUNKS", traced.CHUNKS._replace(cpu_samples=8 * N))
    x = np.stack([noisy(seed) for seed in range(20)])
    x[13] = HARD[3]  # where the last two chunks overlap
    direction = noise(x.shape, 3)

    @jax.jit
    @jax.value_and_grad
    def loss(p):
        fit = jaxslra.fit(x + p[0] * direction, 4, weights=jnp.exp(p[1] * T / N), tol=1e-12)
        return jnp.sum(fit.signal**3)

    differences = [(loss(h)[0] - loss(-h)[0]) / 2e-5 for h in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(loss(np.zeros(2))[1], differences, rtol=1e-6)


def test_on_a_gpu_it_is_plain_arithmetic_with_short_loops():
    count, n = 600, 4096

    def loss(x, weights):
        data = batch_of(data_of(x[:, None], 4, weights=weights[:, None]))
        outcome = first_stage(PlainSearch(), jax.lax.stop_gradient(data), False)
        only = (StageMinimum(outcome.minimum),)
        return jnp.sum(jax.vmap(implicit_solution)(data, outcome.solution, only).signal ** 2)

    traced = jax.jit(jax.value_and_grad(loss, (0, 1))).trace(*np.ones((2, count, n)))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert set(re.findall(r"custom_call @(\S+?)\(", text)) <= {"mhlo.topk"}
    assert not re.search("cholesky|triangular_solve|callback", text)
    # The other loops count Newton steps, rounds and tapers.
    assert max(map(int, re.findall(r"length=(\d+)", str(traced.jaxpr)))) <= 4
    assert not loops_up_to(traced.jaxpr, count, n)
    for kind in (np.int32, np.int64):
        loop = jax.make_jaxpr(lambda k: jax.lax.while_loop(lambda k: k < n, lambda k: k + 1, k))
        assert loops_up_to(loop(kind(0)), count, n)


def loops_up_to(jaxpr, *limits):
    """Whether a whole number is compared with one of these, as a loop's counter would be."""
    pattern = rf":bool\[\] = (lt|le) \S+ ({'|'.join(map(str, limits))})\b"
    return bool(re.search(pattern, str(jaxpr)))


def test_a_fast_mode_at_an_end_is_not_lost_beside_strong_ones():
    """Its plain spectrum is flat, and gaps among its few samples give it aliases."""
    missed = 0
    for seed in range(200):
        rng = np.random.default_rng(seed)
        fast = rng.uniform(0.6, 0.8) * np.exp(1j * rng.uniform(0.3, 2.8))
        x = (3 * fast**T * np.exp(7j * rng.random())).real + TONE + 0.003 * noise(N, seed)
        x[rng.random(N) < 0.25] = np.nan
        truth = jaxslra.fit(x, 4, init_poles=with_conjugates(fast, np.exp(0.4j)))
        missed += jaxslra.fit(x, 4).cost > truth.cost * (1 + 1e-6)
    assert missed / 200 < 0.05


@pytest.mark.parametrize("decay", [-2.0, 0.0, 1.0, 5.0])
def test_the_corrected_step_lands_nearer_to_a_lone_mode_than_newtons(decay):
    n = 2000
    true = np.array([-decay / n, 1.0])
    x = np.exp(true[0] * np.arange(n)) * np.cos(true[1] * np.arange(n))

    def errors(offset):
        start = true + np.array([offset.real, offset.imag]) / n
        new = new_modes(start[:1], start[1:], [True], [FREE])
        modes, point, *_ = evaluate(batch_of(data_of(x[None], 2)), new)
        with jax.numpy_rank_promotion("allow"):
            corrected = without_overshoot(point.step, modes, point, np.array([n]))
        return [n * np.linalg.norm(start + step[:, 0] - true) for step in (point.step, corrected)]

    # In some directions the terms of Newton's error cancel, so the worst direction counts.
    for distance in (0.6, 0.2):
        offsets = distance * np.exp(2j * np.pi * np.arange(8) / 8)
        plain, corrected = np.max([errors(offset) for offset in offsets], axis=0)
        assert corrected < plain / 3


@pytest.mark.parametrize("n", [1, 2, 3, 50])
@pytest.mark.parametrize("unit", [0, 1j])
def test_autocovariances_are_numpys(n, unit):
    v = noise(n) + unit * noise(n, 1)
    expected = np.pad(np.correlate(v, v, "full")[n - 1 :], (0, 2))[:3]
    np.testing.assert_allclose(autocovariances(jnp.asarray(v), 3), expected, atol=1e-13)
