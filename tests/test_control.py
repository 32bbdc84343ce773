"""The loops and branches of `backend/` against plain ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from series import noise

from jaxslra.backend.batching import replace_where, sequential_vmap
from jaxslra.backend.conditional import call_if

pytestmark = pytest.mark.quick


def many(v):
    small = [v[:k] + k for k in range(12)]
    mixed = v[0] > 0, jnp.argmax(v).astype(jnp.int32), v[:2] + 1j, v[:3].astype(jnp.float32)
    return {"small": small, "mixed": mixed, "large": jnp.outer(v, v), "odd": v[0] * np.inf}


def test_results_keep_every_value_shape_and_type():
    items = noise((5, 20))
    found, expected = jax.jit(lambda v: (jax.vmap(sequential_vmap(many))(v), jax.lax.map(many, v)))(
        items
    )
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(a, b, strict=True)


def test_only_pending_rows_are_replaced():
    rows, shared = noise((7, 3)), noise((1, 3), 1)
    replace = jax.jit(
        lambda pending: replace_where(pending, jnp.dot, jnp.ones(7), rows + pending[0], shared)
    )
    for pending in np.array([[0] * 7, [0, 1, 0, 0, 1, 0, 1], [1] * 7], bool):
        expected = np.where(pending, (rows + pending[0]) @ shared[0], 1)
        np.testing.assert_allclose(replace(pending), expected)


def guarded_log(flag, v, shared):
    """A branch whose untaken side is NaN, with an argument that all elements share."""
    return call_if(flag, lambda v, shared: jnp.log(v * shared) + 1j * v**2, v + 0j, v, shared)


def selected_log(flag, v, shared):
    safe = jnp.where(flag, v, 1)
    return jnp.where(flag, jnp.log(safe * shared) + 1j * safe**2, 0)


@pytest.mark.parametrize(
    "transform",
    [
        lambda f: f,
        lambda f: jax.grad(f, (0, 1)),
        lambda f: jax.jacfwd(f, 1),
        lambda f: jax.hessian(f, 1),
        lambda f: jax.jacrev(jax.grad(f), 1),
    ],
    ids=["value", "reverse", "forward", "forward over reverse", "reverse over reverse"],
)
def test_call_if_is_a_selection_under_every_transformation(transform):
    values, shared = 0.7 + noise((2, 5, 3)), 2 + noise(3, 1) ** 2
    flags = (values > 0).all(axis=-1)
    assert flags.any() and not flags.all()

    def total(branch):
        over_rows = jax.vmap(jax.vmap(branch, (0, 0, None)), (0, 0, None))
        loss = transform(lambda *args: jnp.abs(1 + over_rows(flags, *args)).sum())
        return jax.jit(loss)(values, shared)

    expected = total(selected_log)
    assert all(np.any(leaf) for leaf in jax.tree.leaves(expected))
    jax.tree.map(np.testing.assert_allclose, total(guarded_log), expected)


def test_call_if_runs_only_for_the_elements_that_ask():
    calls = []

    def scaled(factor, v):
        return v * jax.pure_callback(lambda f: calls.append(f) or f, factor, factor)

    def total(values, flags):
        branch = jax.vmap(lambda flag, factor, v: call_if(flag, scaled, v, factor, v))
        return branch(flags, jnp.arange(6.0), values).sum()

    gradient = jax.jit(jax.grad(total))(np.ones(6), np.isin(np.arange(6), [1, 4]))
    np.testing.assert_array_equal(gradient, [0, 1, 0, 0, 4, 0])
    assert sorted(map(float, calls)) == [1, 4]
