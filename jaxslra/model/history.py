"""The iterations of one of the paper's methods."""

import jax

from jaxslra.backend.axes import array, record


@record
class History:
    """A row for the start, one for each accepted step, and then NaN. It is a pytree.

    These are the method's own numbers. Where it loses accuracy they differ from the result's.

    Attributes:
        cost: Shape `(..., max_iter + 1)`.
        step: The γ of the line search that led to each row, and zero for the start.
        glrr: Shape `(..., max_iter + 1, rank + 1)`, with largest entry -1.
    """

    cost: jax.Array = array("iteration")
    step: jax.Array = array("iteration")
    glrr: jax.Array = array("iteration", "coefficient")
