"""Samples of the user's own columns, for `fit_model`."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxslra.backend.arrays import Array
from jaxslra.backend.axes import array, record, static
from jaxslra.engine.custom.basis import CustomBasis, CustomChannel, Form
from jaxslra.engine.local_model import Amplitudes
from jaxslra.engine.shell import Engine
from jaxslra.model.poles import Poles
from jaxslra.model.problem import Problem
from jaxslra.model.status import Status
from jaxslra.observations.base import Observation
from jaxslra.search.newton import Descent
from jaxslra.search.parameters import Groups, search_parameters
from jaxslra.search.stopping import Stopping


@record
class Custom(Observation):
    """s = amplitudes @ Z(p). A trial is the vector p, and the problem's rank is its length."""

    can_be_padded = False  # the user's function may depend on the number of samples

    form: Form = array()
    start: jax.Array = array("parameter")  # any value within the limits, for one that is searched
    groups: Groups = static()  # of searched parameters that belong together

    def prepared(
        self, length: jax.Array, rank: jax.Array, observed: jax.Array, used_channels: jax.Array
    ) -> tuple["Custom", jax.Array]:
        low, high = self.form.low, self.form.high
        valid = ((low <= self.start) & (self.start <= high) & jnp.isfinite(self.start)).all()
        fault = jnp.where(valid, 0, Status.INVALID_START)
        fault = jnp.where(jnp.isfinite(self.form.function.t).all(), fault, Status.INVALID_TIMES)
        form = replace(self.form, low=jnp.where(valid, low, 1), high=jnp.where(valid, high, 1))
        prepared = replace(self, form=form, start=jnp.where(valid, self.start, 1))
        return prepared, fault.astype(jnp.int32)

    def extra_columns(self, rank: Array) -> Array:
        return self.form.function.count - rank

    def basis(self, parameters: jax.Array, problem: Problem) -> CustomBasis:  # type: ignore[override]
        return CustomBasis.of(self.form, parameters, problem)

    def channels(self, problem: Problem) -> CustomChannel:
        return CustomChannel(problem.x, problem.weights, jnp.arange(len(problem.x)))

    def determines(self, amplitudes: Amplitudes, used: jax.Array, problem: Problem) -> jax.Array:
        """The basis has already held the amplitudes of dependent columns at zero."""
        return jnp.array(True)

    def search(
        self, engine: Engine, stopping: Stopping, hint: Poles, explore: ArrayLike
    ) -> tuple[Descent, jax.Array | None]:
        return search_parameters(engine, stopping, self.start, self.groups, hint, explore)
