"""The loops and branches of `backend/` against plain ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from series import noise

from jaxslra.backend.batching import replace_where, sequential_vmap
from jaxslra.backend.conjugate_gradients import conjugate_gradients
from jaxslra.backend.powers import powers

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


@pytest.mark.parametrize("size", [1e-200, 1.0, 1e200])
def test_conjugate_gradients_solve_within_the_range_of_the_preconditioner(size):
    root, right = noise((6, 6)) + 1j * noise((6, 6), 1), size * (noise(6, 2) + 0j)
    matrix, kept = root @ root.conj().T, np.arange(6) < 4
    found = conjugate_gradients(lambda v: matrix @ v, jnp.array(right), 50, lambda v: kept * v)
    expected = np.r_[np.linalg.solve(matrix[:4, :4], right[:4]), 0, 0]
    np.testing.assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.parametrize("xp", [np, jnp])
def test_powers_are_numpys(xp):
    step, vectors, counts = noise((3, 3)) / 2, noise((3, 4), 1), [0, 1, 6, 21]
    expected = [np.linalg.matrix_power(step, c) @ v for c, v in zip(counts, vectors.T, strict=True)]
    found = powers(xp.array(step), xp.array(vectors), xp.array([counts], float))
    np.testing.assert_allclose(found.T, expected, rtol=1e-12)
