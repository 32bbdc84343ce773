"""A start from the Hankel matrix with rank + 1 rows: the roots of its last singular vector.

On a series of barely more than twice the rank that matrix is nearly square. ESPRIT then has no
spare columns to tell signal from noise, and this start is much the better one.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.arrays import take_clipped
from jaxslra.model.glrr import roots
from jaxslra.model.poles import FREE, UNUSED, Poles
from jaxslra.model.problem import Problem
from jaxslra.search.scanner import Scanner
from jaxslra.search.tuning import ABOVE_HIGH_RANK


def kernel_start(scanner: Scanner, problem: Problem, slots: int) -> Poles:
    """The poles of the GLRR that the series comes nearest to obeying, in `slots` slots."""
    x, length, _ = scanner.even_series(problem, jnp.full_like(problem.x, np.nan))
    start, lag = np.indices((int(ABOVE_HIGH_RANK.kernel_samples_per_pole * slots), slots + 1))
    inside = (lag <= problem.rank) & (start + problem.rank < length)
    windows = jnp.where(inside[None], take_clipped(x, start + lag), 0).reshape(-1, slots + 1)
    # The data is at most 1 in size, so these rows keep the unused coefficients out of the kernel.
    unused = np.eye(slots + 1) * (lag[:1] > problem.rank) * len(windows)
    glrr = jnp.linalg.svd(jnp.concatenate([windows, unused]), full_matrices=False)[2][-1].conj()
    return poles_of_relation(glrr, problem.rank)


def poles_of_relation(glrr: jax.Array, rank: jax.Array) -> Poles:
    """The roots of the first `rank` + 1 coefficients, followed by unused slots."""
    poles = roots(jnp.where(np.arange(len(glrr)) <= rank, glrr, 0))
    # Each unused coefficient has sent a root to infinity.
    poles = poles[jnp.argsort(jnp.abs(poles))]
    return Poles.of(poles, jnp.where(np.arange(len(poles)) < rank, FREE, UNUSED))
