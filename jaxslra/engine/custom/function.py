"""The user's columns as a function of one vector of parameters, and as an observation."""

from dataclasses import replace

import jax
import jax.numpy as jnp

from jaxslra.backend.arrays import Array
from jaxslra.backend.axes import array, record, static
from jaxslra.backend.namespace import with_derivative
from jaxslra.backend.traced_function import TracedFunction
from jaxslra.engine.tuning import CUSTOM
from jaxslra.model.observation import Observation, Padding
from jaxslra.model.status import Status

# The searched parameters that are scanned together, by their places in the vector.
Groups = tuple[tuple[int, ...], ...]


@record
class ColumnFunction:
    """Z(p), of shape (columns, n), at fixed times."""

    program: TracedFunction = static()
    constants: tuple[jax.Array, ...] = array("entry")  # what the user's function closes over
    t: jax.Array = array("time")
    may_hold_zero: bool = static()  # whether any of `t` is zero, or may be
    has_second_derivative: bool = static()

    @property
    def count(self) -> int:
        """How many columns there are."""
        return self.program.result.shape[0]

    def values(self, parameters: jax.Array) -> jax.Array:
        """Z, for use where no derivative is taken."""
        return self.program(self.constants, parameters, self.t)

    @jax.jit
    def __call__(self, parameters: jax.Array) -> jax.Array:
        """Z. If the function has no second derivative in the parameters, that counts as zero."""
        if self.has_second_derivative:
            return self._from_the_right(parameters)
        here = jax.lax.stop_gradient(parameters)
        slopes = jax.lax.stop_gradient(self).slopes(here)
        return self._from_the_right(here) + jnp.tensordot(parameters - here, slopes, 1)

    @jax.jit
    def slopes(self, parameters: jax.Array) -> jax.Array:
        """∂Z/∂p, of shape (parameters, columns, n)."""
        if not self.has_second_derivative:
            self, parameters = jax.lax.stop_gradient((self, parameters))
        return jax.vmap(lambda change: jax.jvp(self._from_the_right, (parameters,), (change,))[1])(
            jnp.eye(len(parameters))
        )

    def _from_the_right(self, parameters: jax.Array) -> jax.Array:
        """Z, with the derivative from just after t = 0 in the place of that at t = 0.

        Automatic differentiation gives 0·∞ there for a column such as exp(-(t/τ)^β).
        """
        if not self.may_hold_zero:
            return self.values(parameters)
        exact = jax.lax.stop_gradient(self).values(jax.lax.stop_gradient(parameters))
        t = self.t + jnp.where(self.t == 0, CUSTOM.after_zero, 0)
        nearby = self.program(self.constants, parameters, t)
        is_continuous = abs(nearby - exact) <= CUSTOM.jump * abs(exact).max(axis=1, keepdims=True)
        return with_derivative(exact, lambda: jnp.where(is_continuous, nearby, exact))


@record
class Form:
    """What a model may be: its columns, the kind of its amplitudes, and its parameters' limits."""

    function: ColumnFunction = array()
    real_amplitudes: bool = static()
    nonnegative: bool = static()
    low: jax.Array = array("parameter")
    high: jax.Array = array("parameter")


@record
class Custom(Observation):
    """s = amplitudes @ Z(p). It has no poles, so the rank is zero."""

    padding = Padding.NONE  # the user's function may depend on the number of samples

    form: Form = array()
    start: jax.Array = array("parameter")  # any value within the limits, for one that is searched
    groups: Groups = static()  # of searched parameters that belong together

    def prepared(
        self, length: jax.Array, needed: jax.Array, observed: jax.Array, used_channels: jax.Array
    ) -> tuple["Custom", jax.Array]:
        low, high = self.form.low, self.form.high
        valid = ((low <= self.start) & (self.start <= high) & jnp.isfinite(self.start)).all()
        fault = jnp.where(valid, 0, Status.INVALID_START)
        fault = jnp.where(jnp.isfinite(self.form.function.t).all(), fault, Status.INVALID_TIMES)
        form = replace(self.form, low=jnp.where(valid, low, 1), high=jnp.where(valid, high, 1))
        prepared = replace(self, form=form, start=jnp.where(valid, self.start, 1))
        return prepared, fault.astype(jnp.int32)

    def amplitude_count(self, rank: Array) -> Array:
        return self.form.function.count

    def shared_count(self, rank: Array) -> Array:
        return self.start.shape[-1]
