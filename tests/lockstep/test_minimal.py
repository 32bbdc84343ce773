"""`effort="minimal"`: a usable answer for every series, and the exact one where it says so."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from layer import INPUTS, make_batch, plain_signal

import jaxslra
from jaxslra import Bounds, Status

pytestmark = pytest.mark.first_stage
T = np.arange(128)
NOISE = np.random.default_rng(0).standard_normal((32, 128))
TONES = np.exp(-0.01 * T) * np.cos(0.3 * T) + 0.5 * np.cos(1.3 * T + 1)


def minimal(x, rank=4, **options):
    return jaxslra.fit(x, rank, effort="minimal", **options)


@jax.jit
def with_gradient(x, direction):
    def projected(x):
        fit = minimal(x)
        return jnp.sum(fit.signal * direction), fit

    return jax.grad(projected, has_aux=True)(x)


def test_it_is_as_low_as_a_plain_layer_at_least_as_often_as_higher():
    plain = jax.jit(lambda batch: jax.lax.map(plain_signal, batch))
    for kind in list(INPUTS)[1:]:
        x = make_batch(kind, 256, np.random.default_rng(1))
        ours = np.concatenate([with_gradient(b, NOISE)[1].cost for b in x.reshape(-1, 32, 128)])
        theirs = np.sum((x - plain(x)) ** 2, axis=1)
        assert np.sum(ours < theirs * (1 - 1e-6)) >= np.sum(ours > theirs * (1 + 1e-6))


def test_a_converged_series_has_the_exact_derivative():
    x, change = TONES + 0.3 * NOISE, NOISE[::-1]
    gradient, fit = with_gradient(x, NOISE)
    assert fit.converged.all()
    ahead, behind = (with_gradient(x + h * change, NOISE)[1].signal for h in (1e-4, -1e-4))
    expected = np.sum((ahead - behind) * NOISE, axis=1) / 2e-4
    np.testing.assert_allclose(np.sum(gradient * change, axis=1), expected, rtol=1e-5, atol=1e-6)


def test_every_series_has_its_best_point_and_a_bounded_gradient():
    awkward = [0 * T, 1 + 0 * T, T, T**2, T == 0, T == 127, (-1.0) ** T, T * np.cos(0.3 * T)]
    awkward += [np.cos(0.3 * T), 1e9 + TONES, 1e-150 * NOISE[0], np.maximum(TONES - 1, 0)]
    x = np.vstack([awkward, np.maximum(NOISE[:10], 0), NOISE[10:20]])
    gradient, fit = with_gradient(x, NOISE)
    assert np.isfinite(gradient).all() and (fit.status <= Status.STALLED).all()
    np.testing.assert_allclose(
        fit.cost, np.sum((x - fit.signal) ** 2, axis=1), rtol=1e-6, atol=1e-9
    )
    assert (fit.cost <= np.sum(x**2, axis=1)).all()
    constant, trend, alternating, tone = fit.cost[np.array([1, 2, 6, 8])]
    assert max(constant, alternating, tone) < 1e-20 and trend < 1e-5 * np.sum(T**2)
    # The Gauss-Newton derivative is a damped projection, so it lengthens nothing.
    unfinished = ~np.asarray(fit.converged)
    assert unfinished[[2, 7]].all() and not unfinished[[0, 1, 6, 8]].any()
    lengths = np.linalg.norm(gradient, axis=1) / np.linalg.norm(NOISE, axis=1)
    assert (lengths[unfinished] < 1.01).all()


def test_a_series_with_no_samples_spoils_no_shared_gradient():
    def loss(pole, x):
        fit = minimal(x, 3, fixed_poles=pole[None])
        return fit.signal.sum(), fit.status

    gradient, status = jax.jit(jax.grad(loss, has_aux=True))(0.99, np.stack([TONES, np.nan * T]))
    assert np.isfinite(gradient) and status[1] == Status.TOO_FEW_SAMPLES


def test_more_steps_never_give_a_higher_cost():
    poles = np.exp([0.33j, -0.33j, 1.25j, -1.25j])
    fits = [minimal(TONES + NOISE[0], init_poles=poles, max_iter=k) for k in range(12)]
    assert fits[1].status == Status.MAX_ITER and "budget" in fits[1].message
    assert (np.diff([fit.cost for fit in fits]) < 1e-12).all()
    stuck = minimal(TONES + 0.1 * NOISE[0], init_poles=np.exp([0.31j, -0.31j] * 2))
    assert np.isfinite(stuck.signal).all() and stuck.cost < 0.6 * np.sum(TONES**2)


GAPPED = np.where((T < 9) | (T % 7 == 3), np.nan, TONES)
CASES = {
    "real poles": (2 * 0.97**T + (-0.9) ** T, 2, {}),
    "complex": (np.exp((-0.01 - 0.4j) * T) + np.exp(2j * T), 2, {}),
    "gaps and weights": (GAPPED, 4, {"weights": 1 + T / 50}),
    "fixed poles": (3 + TONES, 5, {"fixed_poles": [1]}),
    "stable": (np.exp(0.01 * T) * np.cos(0.5 * T), 2, {"stable": True}),
    "a band": (TONES, 3, {"bounds": Bounds(frequency=(0.15, 0.25))}),
    "plain decays": (0.98**T + 0.8**T, 2, {"bounds": Bounds(frequency=(0, 0))}),
}


@pytest.mark.parametrize("name", CASES)
def test_it_reaches_the_default_efforts_minimum(name):
    signal, rank, options = CASES[name]
    x = signal + 0.02 * NOISE[0]
    fit = minimal(x, rank, **options)
    assert fit.converged
    np.testing.assert_allclose(fit.signal, jaxslra.fit(x, rank, **options).signal, atol=1e-7)


def test_channels_share_their_poles():
    x = np.stack([TONES, np.cos(1.3 * T)]) + 0.02 * NOISE[:2]
    fit = jaxslra.fit_multichannel(x, 4, effort="minimal")
    assert fit.converged
    np.testing.assert_allclose(2 * np.pi * fit.modes().frequency[:2], [0.3, 1.3], atol=1e-3)


def test_a_fixed_trend_is_fitted_but_not_called_converged():
    x = 1 + T / 40 + 0.1 * NOISE[0]
    fit = minimal(x, 2, fixed_poles=[1, 1])
    assert fit.status == Status.STALLED
    np.testing.assert_allclose(fit.signal, np.polyval(np.polyfit(T, x, 1), T), atol=1e-5)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_it_lowers_to_plain_arithmetic(platform):
    exported = jax.export.export(with_gradient, platforms=[platform])(NOISE, NOISE)
    text = exported.mlir_module()
    assert "stablehlo.while" in text and "custom_call" not in text and exported.serialize()


@pytest.mark.quick
@pytest.mark.parametrize(
    "options",
    [
        {"loss": "huber"},
        {"times": np.sqrt(T)},
        {"method": "vpgn"},
        {"weights": jaxslra.ar_weights([0.5])},
        {"bounds": [Bounds(frequency=(0.1, 0.2))]},
        {"init_glrr": np.ones(5)},
    ],
    ids=lambda options: next(iter(options)),
)
def test_what_needs_the_second_stage_is_refused(options):
    with pytest.raises(ValueError, match="effort='quick'"):
        minimal(TONES, **options)


@pytest.mark.quick
def test_other_entry_points_refuse_it():
    for call in (jaxslra.select_rank, lambda *a, **k: jaxslra.fit_ar(*a, order=1, **k)):
        with pytest.raises(ValueError, match="effort='quick'"):
            call(TONES, 4, effort="minimal")
    with pytest.raises(ValueError, match="effort='quick'"):
        jaxslra.fit_response(TONES, NOISE[0], 2, effort="minimal")


@pytest.mark.parametrize("n", [16, 24])
def test_a_few_cycles_on_an_offset_are_found(n):
    offset, cycles, phase = np.random.default_rng(n).uniform([-3, 1, 0], [3, 4, 7], (400, 3)).T
    x = offset[:, None] + np.cos(2 * np.pi * np.outer(cycles, T[:n]) / n + phase[:, None])
    assert np.mean(minimal(x, 3).cost > 1e-10) < 0.03


@pytest.mark.parametrize("rank", [2, 3, 6])
@pytest.mark.parametrize("stable", [False, True])
def test_a_ramp_is_fitted(rank, stable):
    for x in (1.0 * T, T - 63.5, 300.0 - T[:20]):
        assert np.linalg.norm(minimal(x, rank, stable=stable).signal - x) < 1e-6 * np.linalg.norm(x)


def test_max_iter_sets_the_budget_both_ways():
    x = np.random.default_rng(0).standard_normal((300, 128))
    fits = [minimal(x, max_iter=budget) for budget in (3, None, 14, 200)]
    few, usual, _, many = (fit.cost.sum() for fit in fits)
    assert few > usual > many and fits[0].iterations.max() == 3 and fits[3].iterations.max() > 14
    np.testing.assert_array_equal(fits[1].signal, fits[2].signal)


def test_a_series_does_not_depend_on_its_batch():
    x = np.vstack([1 + np.cos(0.07 * T) + 0.1 * NOISE[:4], 0.9**T + NOISE[4:16] / 9, NOISE[16:]])
    alone = [minimal(row).cost for row in x]
    np.testing.assert_allclose(with_gradient(x, NOISE)[1].cost, alone, rtol=1e-5)
