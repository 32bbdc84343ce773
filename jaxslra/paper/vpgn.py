"""The engine of Algorithm 7: the local model of the cost in the coefficients of the GLRR."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxslra.backend.control import cond, over_channels
from jaxslra.engine.local_model import LocalModel, Reduced, combine
from jaxslra.model.data import Config
from jaxslra.model.glrr import choose_pivot, normalise
from jaxslra.model.history import History
from jaxslra.model.weights import Precision, Weights
from jaxslra.paper.projectors import JacobianParts, Projector, jacobian_parts, projector

PROJECTION_OF = {"vpgn": "vp", "s-vpgn": "s-vp", "s-vpgn-h": "s-vp-h", "fft-vpgn": "s-vp-h"}


class GlrrPoint(NamedTuple):
    """The projection on Z(a), and the shape of the cost around it."""

    model: LocalModel
    glrr: jax.Array
    signal: jax.Array
    history: History | None = None  # of the steps that led here

    def moved(self, step: jax.Array) -> jax.Array:
        return normalise(self.glrr + step)


@functools.partial(jax.jit, static_argnames="config")
def evaluate(glrr: jax.Array, x: jax.Array, weights: Weights, config: Config) -> GlrrPoint:
    """Steps 3 to 5 of Algorithm 7 for the channels (axis 0). A breakdown gives a NaN model."""
    channels, signal = over_channels(functools.partial(_reduce, glrr, config), x, weights)
    directions = jnp.where(jnp.arange(len(glrr)) == choose_pivot(glrr), 0.0, 1.0)
    return GlrrPoint(combine(channels, directions), glrr, signal)


def _reduce(
    glrr: jax.Array, config: Config, x: jax.Array, weights: Weights
) -> tuple[Reduced, jax.Array]:
    method = config.method
    basis = projector(glrr, weights, PROJECTION_OF[method])
    signal = basis.project(x)

    def parts(solver: Projector) -> tuple[JacobianParts, jax.Array]:
        return jacobian_parts(solver, basis, x, signal, len(glrr) - 1), basis.sound & solver.sound

    if config.derivative == "autodiff":
        rows = jax.jacfwd(lambda a: projector(a, weights, PROJECTION_OF[method]).project(x))(glrr).T
        # Newton's term in "fft-vpgn" is no part of the Jacobian, and keeps its formula.
        (jacobian, sound), inside = parts(basis), basis.project(rows)
        jacobian = jacobian._replace(jac_perp=rows - inside, jac_parallel=inside)
    elif method in ("vpgn", "fft-vpgn") or isinstance(weights, Precision):
        jacobian, sound = parts(basis)
    else:
        # As printed, the S- methods still use Γ for the Jacobian. With a gap there is no Γ.
        jacobian, sound = cond(
            weights.observed.all(),
            lambda: parts(projector(glrr, weights, "vp")),
            lambda: parts(basis),
            like=x,
        )
    weighted = jnp.where(sound, weights.apply(x - signal), jnp.nan)
    reduced = Reduced(
        cost=weighted @ (x - signal),
        negative_gradient=jacobian.jac_perp @ weighted,
        jac_perp=weights.whiten(jacobian.jac_perp).T,
        jac_parallel=weights.whiten(jacobian.jac_parallel).T,
        second_order=jacobian.forces @ jacobian.jac_perp.T,
    )
    return reduced, signal
