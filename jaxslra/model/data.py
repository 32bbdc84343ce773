"""The checked arguments of a fit: `Data` is traced, and `Config` shapes the compiled program."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxslra.backend.axes import array, record, static
from jaxslra.model.boxes import Boxes
from jaxslra.model.losses import Loss
from jaxslra.model.observation import Observation
from jaxslra.model.poles import Poles
from jaxslra.model.weights import Weights


@dataclasses.dataclass(frozen=True)
class Config:
    """A new value of any of these compiles a new program."""

    max_rank: int  # the slots for poles, of which `Data.rank` are used. `fit_model` has none
    method: str = "cascade"
    effort: str = "normal"
    derivative: str = "analytic"  # the Jacobian of the paper's methods
    history: int = 0  # how many rows of their iterations to keep


@record
class Data:
    """One series or a batch. A new option is a new field, which is None when it is not used."""

    config: Config = static()
    x: jax.Array = array("channel", "time")  # NaN where missing
    weights: Weights = array("channel")
    observation: Observation = array()
    # The sizes before padding.
    rank: jax.Array = array()
    length: jax.Array = array()
    channels: jax.Array = array()
    max_iter: jax.Array = array()
    tol: jax.Array = array()
    # One more start for the search, from an earlier fit. Its slots are unused if there is none.
    hint: Poles = array("slot")
    # The search may stop once no exchange could take `Solution.cost` below this. As a rule it is ∞.
    cost_to_beat: jax.Array = array()
    init_poles: jax.Array | None = array("slot", default=None)  # with the fixed ones
    init_glrr: jax.Array | None = array("coefficient", default=None)
    fixed_poles: jax.Array | None = array("fixed", default=None)
    bounds: Boxes | None = array(default=None)
    loss: Loss | None = array(default=None)  # unless it is the squared one

    @property
    def batch(self) -> tuple[int, ...]:
        return self.x.shape[:-2]

    @property
    def has_start(self) -> bool:
        """Whether the user gave a start, so that there is no search."""
        return self.init_poles is not None or self.init_glrr is not None

    @property
    def channel_weights(self) -> Weights:
        """The weights of one series, with an entry for each channel."""
        return jax.tree.map(
            lambda v: jnp.broadcast_to(v, (len(self.x), *v.shape[1:])), self.weights
        )
