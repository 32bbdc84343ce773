"""Which stages fit a kind of data."""

from jaxslra.lockstep.loss import first_stage_under_loss
from jaxslra.lockstep.minimal import minimal_stage
from jaxslra.lockstep.stage import first_stage, suits
from jaxslra.model.data import Data
from jaxslra.paper import algorithm7
from jaxslra.solve.rounds import reweighted_second_stage
from jaxslra.solve.schedule import Stages
from jaxslra.solve.second_stage import second_stage


def stages_for(data: Data) -> Stages:
    """The stages that fit this data."""
    if data.config.method != "cascade":
        return Stages(second=algorithm7.solve)
    if data.config.effort == "minimal":
        return Stages(second=None, first=minimal_stage)
    second = second_stage if data.loss is None else reweighted_second_stage
    if not suits(data):
        return Stages(second)
    first = first_stage if data.loss is None else first_stage_under_loss
    return Stages(second, first, second_for_all=data.config.effort == "thorough")
