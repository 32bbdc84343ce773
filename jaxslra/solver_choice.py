"""Which stages fit a kind of data."""

import dataclasses

import jax

from jaxslra.backend.control import select
from jaxslra.engines.protocol import Minimum
from jaxslra.model.data import Data
from jaxslra.model.poles import UNUSED
from jaxslra.paper import algorithm7
from jaxslra.solver.first_stage import first_stage, suits
from jaxslra.solver.lockstep_loss import first_stage_under_loss
from jaxslra.solver.reweighting import reweighted_second_stage
from jaxslra.solver.second_stage import second_stage
from jaxslra.solver.solution import Solution
from jaxslra.solver.stages import Stages, with_hint


def stages_for(data: Data) -> Stages:
    """The stages that fit this data."""
    if data.config.method != "cascade":
        return Stages(second=algorithm7.solve)
    thorough = data.config.effort == "thorough" and data.init_poles is None
    in_lockstep = suits(data) and not thorough
    if data.loss is not None:
        return Stages(reweighted_second_stage, first_stage_under_loss if in_lockstep else None)
    if thorough and suits(data):
        return Stages(second=_search_beyond_first_stage)
    return Stages(second_stage, first_stage if in_lockstep else None)


def _search_beyond_first_stage(data: Data) -> tuple[Solution, Minimum]:
    """A thorough search also starts from the first stage's answer, so it never ends higher."""
    batch = jax.tree.map(lambda leaf: leaf[None], data)
    outcome = jax.tree.map(lambda leaf: leaf[0], first_stage(batch, False))
    found = with_hint(data, outcome.solution).hint
    hint = select((data.hint.role == UNUSED).all(), found, data.hint)
    return second_stage(dataclasses.replace(data, hint=hint))
