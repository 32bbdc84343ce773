"""The result of `select_rank`."""

import dataclasses

import jax
import numpy as np

from jaxslra.backend.arrays import Array
from jaxslra.backend.pytrees import pytree
from jaxslra.results.modal import Modal
from jaxslra.results.printing import Parts, Printed, brief, printable


@pytree
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class RankSelection(Printed):
    """What `select_rank` returns. It is a pytree.

    Attributes:
        rank: The chosen rank: an `int` for one known series, otherwise an array `(...)`.
        scores: Shape `(..., max_rank)`; `scores[k - 1]` is the BIC of rank k, and lower is better.
            It is infinite for ranks below the number of `fixed_poles`, and for orders of a
            response that fail on held-out samples.
        fit: The `Fit` at the chosen rank, or with an `input` the `Response`. For a batch, or under
            a JAX transformation, its arrays are sized for `max_rank`, and the surplus poles are
            zero and carry no signal.
    """

    rank: Array
    scores: jax.Array
    fit: Modal
    # (..., max_rank, max_rank): each rank's exponents for one step, and which of them are used.
    _exponents: jax.Array
    _used: jax.Array

    def _parts(self) -> Parts:
        above, rows, below = self.fit._parts()
        head = [f"RankSelection: rank {brief(self.rank)}", f"scores {brief(self.scores)}"]
        return [*head, *self._at_limit(), *above], rows, below

    def _at_limit(self) -> list[str]:
        if not printable(
            np.asarray(self.rank) if isinstance(self.rank, int) else self.rank, self.scores
        ):
            return []
        count = np.sum(np.asarray(self.rank) == self.scores.shape[-1])
        which = f"For {count} series this" if np.ndim(self.rank) else "This"
        note = f"{which} is `max_rank` itself, so a higher rank may score better. "
        note += "Raise `max_rank`."
        return [note] * bool(count)
