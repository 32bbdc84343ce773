"""The first stage under a list of bounds: a free minimum that obeys it is the bounded one."""

import jax
from jax.typing import ArrayLike

from jaxslra.engines.constraints import listed_modes, serves_all
from jaxslra.model.data import Data
from jaxslra.model.poles import Poles
from jaxslra.model.problem import normalize
from jaxslra.solver.first_stage import Outcome, first_stage


def listed_first_stage(data: Data, hasty: ArrayLike) -> Outcome:
    """The first stage, which knows only box 0."""
    return within_listed_boxes(data, first_stage(data, hasty))


def within_listed_boxes(data: Data, outcome: Outcome) -> Outcome:
    """The outcome in which a series is finished only if each listed box has its mode."""
    if data.bounds is None or not data.bounds.listed:
        return outcome

    def is_feasible(data: Data, poles: Poles) -> jax.Array:
        problem = normalize(data)
        return serves_all(listed_modes(poles, problem), problem.bounds)

    return outcome.only(jax.vmap(is_feasible)(data, outcome.solution.state_space.forward_poles()))
