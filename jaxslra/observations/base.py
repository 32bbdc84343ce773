"""What the engine and the search ask of an observation. They never ask which kind it is."""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxslra.backend.arrays import Array
from jaxslra.engine.channels import Channel, DenseChannel
from jaxslra.engine.local_model import Amplitudes, are_determined
from jaxslra.engine.minimum import Minimum
from jaxslra.engine.protocol import Basis, Coefficients, Jacobian
from jaxslra.engine.shell import Engine
from jaxslra.model.planes import Factors, Plane
from jaxslra.model.poles import Poles
from jaxslra.model.problem import Problem, Window
from jaxslra.model.state_space import StateSpace
from jaxslra.search.bounded_moves import BoxFactors
from jaxslra.search.newton import Descent
from jaxslra.search.scan import Aliases, Spectra
from jaxslra.search.search import search
from jaxslra.search.stopping import Stopping


class EvenSeries(NamedTuple):
    """A complete, evenly spaced series with about the problem's poles, for a start.

    The cost never fills a gap or interpolates.
    """

    x: jax.Array  # (channels, n)
    length: jax.Array  # how many of its samples count
    step: jax.Array | None = None  # in ticks, if the poles are exponents


class Observation(abc.ABC):
    """How the modes become samples. It is a pytree, whose fields name their axes.

    Only `basis` is required. The default `search` also needs `even_series` and `spectra`. The
    other defaults are those of modes that are sampled as they are.
    """

    # Whether sample n is the sum of the modes at step n.
    is_identity: ClassVar[bool] = False
    plane: ClassVar[Plane] = Factors  # in which its poles are written
    # Whether a direct call may add missing samples, unused slots and zero channels.
    can_be_padded: ClassVar[bool] = True
    # Whether its noise is seldom white, as a plant's. `select_rank` then allows for that.
    has_coloured_noise: ClassVar[bool] = False
    # Only an observation whose basis reads one of these has it.
    ticks: jax.Array  # each sample's time, (n,), for `ClusterBasis`
    form: Any  # a `Form`, for `CustomBasis`

    @abc.abstractmethod
    def basis(self, trial: Any, /, problem: Problem) -> Basis:
        """The basis for a `trial`, which as a rule is just its poles."""

    def even_series(self, problem: Problem, guess: jax.Array) -> EvenSeries:
        """What ESPRIT starts from, given the best signal so far or NaN."""
        raise NotImplementedError

    def spectra(
        self, problem: Problem, residual: jax.Array, box_factors: BoxFactors | None
    ) -> Spectra:
        """What new modes would gain, given W·residual for a residual of unit cost."""
        raise NotImplementedError

    def prepared(
        self, length: jax.Array, rank: jax.Array, observed: jax.Array, used_channels: jax.Array
    ) -> tuple[Self, jax.Array]:
        """The observation of one series, safe to use; and the `Status` of a fault, or zero."""
        return self, jnp.int32(0)

    def steps(self, window: Window) -> Window:
        """The steps of the modes that lie behind a window of samples."""
        return window

    @property
    def is_one_filter(self) -> bool:
        """Whether `filtered` gives a column for each amplitude. The first stage can use that."""
        return False

    def filtered(self, rows: jax.Array, problem: Problem) -> jax.Array:
        """The samples of series of steps (channels, rows, n), and after them any plain columns."""
        raise NotImplementedError

    @property
    def has_sound_gains(self) -> bool:
        """Whether `spectra` can be trusted to show that no exchange would gain."""
        return True

    def extra_columns(self, rank: Array) -> Array:
        """How many amplitudes a channel has beyond one for each pole."""
        return 0

    def channels(self, problem: Problem) -> Channel:
        """The data, prepared for the engine."""
        return DenseChannel(problem.x, problem.weights)

    def determines(self, amplitudes: Amplitudes, used: jax.Array, problem: Problem) -> jax.Array:
        """Whether the samples determine the amplitudes, given which slots are used."""
        return are_determined(amplitudes, used)

    def modal_amplitudes(self, amplitudes: Amplitudes, slots: int) -> Amplitudes:
        """The amplitudes that dropping a pole would set to zero, `slots` to a row."""
        return amplitudes

    def aliases(
        self, problem: Problem, poles: Poles, box_factors: BoxFactors | None
    ) -> Aliases | None:
        """Far poles that could each replace one of these, if the sampling has any."""
        return None

    def at(self, basis: Any) -> Self:
        """The observation with any parameters of its own fixed where this basis has them."""
        return self

    def trial(self, poles: Poles, problem: Problem) -> Any:
        """What `basis` takes for a start at these poles: they, and any parameters of its own."""
        return poles

    def search(
        self, engine: Engine, stopping: Stopping, hint: Poles, explore: ArrayLike
    ) -> tuple[Descent, jax.Array | None]:
        """The best descent, as for `search.search`; and how far it has looked, if that can vary."""
        return search(engine, stopping, hint, explore), None

    def finished(self, engine: Engine, stopping: Stopping, descent: Descent) -> Descent:
        """A descent, carried on where the cost is not smooth."""
        return descent

    def signal(self, basis: Any, at: Coefficients, problem: Problem) -> jax.Array:
        """The samples of a signal near a basis of this observation: (channels, n)."""
        return basis.signal(at, problem)

    def jacobian(self, basis: Any, at: Coefficients, problem: Problem) -> Jacobian:
        """The derivative of `signal`."""
        return basis.jacobian(at, problem)

    def completed(self, inside: jax.Array, minimum: Minimum, problem: Problem) -> jax.Array:
        """A minimum's signal at every sample. Its part `inside` the window is known already."""
        return minimum.signal(minimum.parameters, problem)

    def state_space(self, system: StateSpace) -> StateSpace:
        """The basis's system as results read it."""
        return system
