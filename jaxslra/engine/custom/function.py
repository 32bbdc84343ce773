"""The user's columns as a function of one vector of parameters."""

import jax
import jax.numpy as jnp

from jaxslra.backend.axes import array, record, static
from jaxslra.backend.namespace import with_derivative
from jaxslra.backend.traced_function import TracedFunction
from jaxslra.engine.tuning import CUSTOM


@record
class ColumnFunction:
    """Z(p), of shape (columns, n), at fixed times."""

    program: TracedFunction = static()
    constants: tuple[jax.Array, ...] = array("entry")  # what the user's function closes over
    t: jax.Array = array("time")

    @property
    def count(self) -> int:
        """How many columns there are."""
        return self.program.result.shape[0]

    def values(self, parameters: jax.Array) -> jax.Array:
        """Z, for use where no derivative is taken."""
        return self.program(self.constants, parameters, self.t)

    @jax.jit
    def __call__(self, parameters: jax.Array) -> jax.Array:
        """Z, with the derivative from the right at t = 0 where a power has none.

        Automatic differentiation gives 0·∞ there for a column such as exp(-(t/τ)^β).
        """
        if " pow " not in self.program.text and "sqrt" not in self.program.text:
            return self.values(parameters)
        exact = jax.lax.stop_gradient(self).values(jax.lax.stop_gradient(parameters))
        t = self.t + jnp.where(self.t == 0, CUSTOM.after_zero, 0)
        nearby = self.program(self.constants, parameters, t)
        is_continuous = abs(nearby - exact) <= CUSTOM.jump * abs(exact).max(axis=1, keepdims=True)
        return with_derivative(exact, lambda: jnp.where(is_continuous, nearby, exact))

    @jax.jit
    def slopes(self, parameters: jax.Array) -> jax.Array:
        """∂Z/∂p, of shape (parameters, columns, n)."""
        return jax.vmap(lambda change: jax.jvp(self, (parameters,), (change,))[1])(
            jnp.eye(len(parameters))
        )
