"""The solver's records, for tests of its parts."""

import dataclasses

import jax
import jax.numpy as jnp

import jaxslra.api
from jaxslra.backend.axes import map_with_axes
from jaxslra.inputs.options import validate
from jaxslra.model.problem import normalize


def data_of(x, rank=1, **options):
    """The data of the channels x."""
    return validate(x, rank, jaxslra.api.with_defaults(options), multichannel=True)[0]


def problem_of(x, rank=1, **options):
    """The problem of the channels x, in their own units."""
    problem = jax.jit(normalize)(data_of(x, rank, **options))
    weights = problem.weights.divided(problem.weight_scale**-0.5)
    one = jnp.ones(())
    return dataclasses.replace(
        problem, x=problem.x * problem.scale, weights=weights, scale=one, weight_scale=one
    )


def batch_of(data):
    """The data with one leading axis on every array, as the first stage takes it."""
    size = len(data.x) if data.batch else 1
    return map_with_axes(
        lambda leaf, axes: jnp.broadcast_to(leaf, (size, *leaf.shape[leaf.ndim - len(axes) :])),
        data,
    )
