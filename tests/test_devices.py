"""Sharding, and lowering for a GPU."""

import os
import re
import subprocess
import sys
from pathlib import Path

import accelerator
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec
from series import POLES, N, noisy

import jaxslra

pytestmark = pytest.mark.slow

GLRR = np.poly(POLES).real[::-1]
BANDS = np.array([np.full(N, 2.0), np.full(N, 0.5)])


def everything(fit):
    return fit.signal, fit.poles, fit.glrr, fit.forecast(3), fit.modes(), fit.mode_errors()


def projections(x):
    weights = jaxslra.banded_covariance(x[0] * BANDS), jaxslra.banded_weights(x[0] * BANDS)
    return [jaxslra.project(x, x[:5], w, m) for w, m in zip(weights, ("vp", "s-vp-h"), strict=True)]


PUBLIC = {
    "fit": lambda x: everything(jaxslra.fit(x, 4)),
    "fit_multichannel": lambda x: (
        jaxslra.fit_multichannel(
            jax.lax.complex(jnp.stack([x, x]), jnp.stack([x, -x])),
            3,
            effort="thorough",
            undamped=True,
            fixed_poles=[1],
        ).signal
    ),
    "paper's methods": lambda x: [
        jaxslra.fit(x, 4, method=method, effort=effort).signal
        for method, effort in [("vpgn", "normal"), ("s-vpgn", "quick"), ("fft-vpgn", "quick")]
    ],
    "fit_ar": lambda x: jaxslra.fit_ar(x, 4, 2).ar_coefs,
    "select_rank": lambda x: jaxslra.select_rank(x, 3).scores,
    "fit_response": lambda x: jaxslra.fit_response(x, x * x, 2, effort="quick").signal,
    "project": projections,
    "vpgn_jacobian": lambda x: jaxslra.vpgn_jacobian(x, x[:4], 1, jaxslra.ar_weights(x[:2])),
    "bases": lambda x: (
        jaxslra.hankel(x, 3),
        jaxslra.basis(x[:3], 20),
        jaxslra.tangent_basis(x[:3], 20),
    ),
    "S_tau": lambda x: [
        jaxslra.parameterize(*jaxslra.coordinates(x, 2, tau), tau, 20) for tau in (1, 2)
    ],
}


def gradients(function):
    """For each series of a batch, the sum of all results and its gradient."""

    def loss(x):
        return sum(jnp.abs(leaf).astype(float).sum() for leaf in jax.tree.leaves(function(x)))

    return jax.vmap(jax.value_and_grad(loss))


def lowered(function, platform, *args):
    return jax.jit(function).trace(*args).lower(lowering_platforms=(platform,)).as_text()


@pytest.mark.parametrize("name", PUBLIC)
def test_functions_and_gradients_lower_for_cuda_inside_shard_map(name):
    mesh = jax.make_mesh((1,), ("series",), axis_types=(AxisType.Auto,))
    spec = PartitionSpec("series")
    function = jax.shard_map(gradients(PUBLIC[name]), mesh=mesh, in_specs=spec, out_specs=spec)
    with jax.numpy_dtype_promotion("strict"):
        text = lowered(function, "cuda", np.stack([noisy()] * 2))
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert any(call.startswith("cu") for call in calls), calls
    assert not any(re.search("callback|lapack_", call) for call in calls), calls


SHARDED = {
    **{name: PUBLIC[name] for name in ("fit", "project", "vpgn_jacobian", "bases", "S_tau")},
    "times": lambda x: jaxslra.fit(x, 4, times=jnp.cumsum(x * x), init_poles=POLES).signal,
}


@pytest.mark.parametrize("name", SHARDED)
def test_gradients_stay_sharded_along_an_explicit_axis(name):
    mesh = AbstractMesh((2,), ("series",), axis_types=(AxisType.Explicit,))
    x = jax.ShapeDtypeStruct((4, N), float, sharding=NamedSharding(mesh, PartitionSpec("series")))
    with jax.sharding.use_abstract_mesh(mesh):
        value, gradient = jax.make_jaxpr(gradients(SHARDED[name]))(x).out_avals
    assert value.sharding.spec[0] == gradient.sharding.spec[0] == "series"


@pytest.mark.quick
@pytest.mark.parametrize("default", ["cpu", "gpu"])
def test_only_accelerators_get_batched_factorisations(monkeypatch, default):
    monkeypatch.setattr(jax, "default_backend", lambda: default)
    project = jax.vmap(lambda x, glrr: jaxslra.project(x, glrr))
    args = np.zeros((7, N)), np.tile(GLRR, (7, 1))

    def batched(platform):
        operands = re.findall(r"@\w+geqrf.* : \(tensor<(\d+)x", lowered(project, platform, *args))
        return {size == "7" for size in operands}

    assert batched("cpu") == {False}
    assert batched("cuda") == {True}


def test_default_path_has_no_long_scan_and_no_basis():
    n, rank = 100_000, 4
    text = str(jax.make_jaxpr(jax.grad(lambda x: jaxslra.fit(x, rank).signal.sum()))(np.zeros(n)))
    assert max(map(int, re.findall(r"length=(\d+)", text))) < 50
    sizes = [
        np.prod(list(map(int, shape.split(",")))) for shape in re.findall(r"f64\[([\d,]+)\]", text)
    ]
    assert max(sizes) < n * rank


def test_sharded_batch_equals_the_unsharded():
    script = Path(__file__).with_name("programs") / "sharded_batch.py"
    subprocess.run([sys.executable, script], check=True, timeout=400)


def test_an_accelerator_runs_the_first_stage_and_the_host_the_second():
    script = Path(__file__).with_name("programs") / "accelerator_route.py"
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, script], check=True, env=environment)


def test_the_accelerator_benchmark_runs_on_a_cpu():
    lines = list(accelerator.table(iter([("broken", lambda: 1 / 0), *accelerator.rows()])))
    assert "On cpu" in lines[0] and "FAILED: ZeroDivisionError" in lines[1]
    assert len(lines) == 12 and all(" ms" in line or "they differ" in line for line in lines[2:])
    assert not any("FAILED" in line for line in lines[2:])
