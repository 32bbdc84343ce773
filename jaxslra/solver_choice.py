"""Which stages fit a kind of data, and with which search."""

import functools

from jaxslra.engine.custom.function import Custom
from jaxslra.lockstep.known_input import FilteredSearch
from jaxslra.lockstep.loss import first_stage_under_loss
from jaxslra.lockstep.minimal import minimal_stage
from jaxslra.lockstep.searches import LockstepSearch, PlainSearch
from jaxslra.lockstep.stage import first_stage
from jaxslra.model.data import Data
from jaxslra.model.input import DelayedInput, Input
from jaxslra.model.observation import Even, Observation, Times
from jaxslra.model.weights import Diagonal
from jaxslra.observations.delay import DelaySearch
from jaxslra.observations.even import EvenSearch
from jaxslra.observations.input import ResponseSearch
from jaxslra.observations.times import TimesSearch
from jaxslra.paper import algorithm7
from jaxslra.search.base import Search
from jaxslra.search.parameters import ParameterSearch
from jaxslra.solve.rounds import reweighted_second_stage
from jaxslra.solve.schedule import Stages
from jaxslra.solve.second_stage import second_stage

SEARCHES: dict[type[Observation], Search] = {
    Even: EvenSearch(),
    Times: TimesSearch(),
    Input: ResponseSearch(),
    DelayedInput: DelaySearch(),
    Custom: ParameterSearch(),
}
LOCKSTEP_SEARCHES: dict[type[Observation], LockstepSearch] = {
    Even: PlainSearch(),
    Input: FilteredSearch(),
}

# Equal arguments give the same object, so that its compiled programs are found again.
_bound = functools.cache(functools.partial)


def stages_for(data: Data) -> Stages:
    """The stages that fit this data."""
    if data.config.method != "cascade":
        return Stages(second=algorithm7.solve)
    if data.config.effort == "minimal":
        return Stages(second=None, first=minimal_stage)
    kind, is_squared = type(data.observation), data.loss is None
    second = _bound(second_stage if is_squared else reweighted_second_stage, SEARCHES[kind])
    if not suits(data):
        return Stages(second)
    first = _bound(first_stage if is_squared else first_stage_under_loss, LOCKSTEP_SEARCHES[kind])
    return Stages(second, first, second_for_all=data.config.effort == "thorough")


def suits(data: Data) -> bool:
    """Whether the first stage can try this kind of data."""
    search = LOCKSTEP_SEARCHES.get(type(data.observation))
    is_plain = data.init_glrr is None and isinstance(data.weights, Diagonal)
    return search is not None and is_plain and search.suits(data)
