"""The cascade's `Basis`: all-pass chains over a window of even steps.

It stays accurate where poles meet, as in a trend. docs/engine.md has the derivation.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.arrays import from_real
from jaxslra.backend.axes import record
from jaxslra.backend.batching import any_in_batch
from jaxslra.backend.control import cond, over_channels, zeros_like_result
from jaxslra.engine.cascade.all_pass import AllPassBasis, all_pass_basis, eigenvectors
from jaxslra.engine.cascade.columns import CascadeColumns
from jaxslra.engine.cascade.extrapolation import outward_series, outward_tables
from jaxslra.engine.cascade.tables import BlockGrid, Tables, tabulate
from jaxslra.engine.constraints import fixed_changes
from jaxslra.engine.local_model import Amplitudes
from jaxslra.engine.protocol import Coefficients, Jacobian, PoleBasis, SplitBasis
from jaxslra.engine.removal import constraint_costs
from jaxslra.model.fitted import StateSpace
from jaxslra.model.observation import Window
from jaxslra.model.poles import FIXED, Poles
from jaxslra.model.problem import Problem


class System(NamedTuple):
    """The series `rows @ matrixᵐ @ b`, with m counted within the window as `tabulate` does."""

    grid: BlockGrid
    matrix: jax.Array
    rows: jax.Array
    b: jax.Array
    backward: jax.Array

    def tables(self) -> Tables:
        grid, matrix, rows, b, backward = self
        return tabulate(grid, matrix, rows, b[None], backward)

    def inside(self) -> jax.Array:
        """The series within the window, and zero outside: (rows, n)."""
        return self.tables().series(self.grid)

    def outside(self) -> jax.Array:
        """The series outside the window, and zero inside."""
        return outward_series(self.grid, outward_tables(*self))


def with_missing_ends(
    inside: jax.Array, outside: Callable[[], jax.Array], problem: Problem
) -> jax.Array:
    """A series at every sample, from its parts. Only a problem with missing ends pays for both."""
    return cond(_has_missing_ends(problem), lambda: inside + outside(), lambda: inside, problem.x)


def _has_missing_ends(problem: Problem) -> jax.Array:
    return any_in_batch(problem.window.length < problem.length)


@record
class CascadeBasis(PoleBasis, SplitBasis):
    """The rows Aᵐb of all-pass chains."""

    chains: AllPassBasis
    grid: BlockGrid

    @classmethod
    def of(cls, poles: Poles, window: Window, problem: Problem) -> "CascadeBasis":
        return cls(all_pass_basis(poles, window.length, problem.real), BlockGrid(problem.n, window))

    @property
    def poles(self) -> Poles:
        return self.chains.outward_poles

    def columns(self, problem: Problem) -> CascadeColumns:
        return CascadeColumns.of(self.chains, self.grid)

    def moved(self, shift: jax.Array) -> Poles:
        return self.chains.moved(shift)

    def removal_costs(self, amplitudes: Amplitudes) -> jax.Array:
        chains = self.chains
        return constraint_costs(eigenvectors(chains), chains.poles, amplitudes, chains.real)

    def system(self, at: Coefficients, problem: Problem) -> System:
        """The channels' signals, as a function of the fixed poles too."""
        chains = self.chains
        matrix = chains.shifted(at.shift)
        if len(problem.fixed):
            matrix += _fixed_change(chains, problem)
        amplitudes = from_real(at.amplitudes, chains.real)
        return System(self.grid, matrix, amplitudes, chains.b, chains.backward)

    def model(self, at: Coefficients, held: jax.Array, problem: Problem) -> StateSpace:
        system, (first, length) = self.system(at, problem), self.grid.window
        return StateSpace(
            matrix=system.matrix,
            b=system.b,
            amplitudes=system.rows,
            poles=self.chains.poles,
            backward=system.backward,
            role=self.chains.role,
            held=held,
            first=first.astype(float),
            last=(first + length - 1).astype(float),
        )

    def signal(self, at: Coefficients, problem: Problem) -> jax.Array:
        return with_missing_ends(*self.parts(at, problem), problem)

    def parts(
        self, at: Coefficients, problem: Problem
    ) -> tuple[jax.Array, Callable[[], jax.Array]]:
        system = self.system(at, problem)
        return system.inside(), system.outside

    def jacobian(self, at: Coefficients, problem: Problem) -> Jacobian:
        """[Z F] are the states of the matrix [[A, 0], [bqᵀ, A]], read by the row (dq, dδ).

        Only that row depends on the change. The transpose is then one product with the series too,
        where that of the automatic derivative would run through every table.
        """
        grid, a, amplitudes, b, backward = self.system(at, problem)
        states = jnp.eye(2 * len(b), dtype=a.dtype)

        def tangent_system(amplitudes: jax.Array) -> System:
            matrix = jnp.block([[a, jnp.zeros_like(a)], [self.chains.coupling(amplitudes), a]])
            return System(grid, matrix, states, jnp.pad(b, (0, len(b))), jnp.tile(backward, 2))

        @jax.jit
        def tables_of_ends() -> Tables:
            return over_channels(lambda q: outward_tables(*tangent_system(q)), amplitudes)

        inside = over_channels(lambda q: tangent_system(q).tables(), amplitudes)
        zeros = functools.partial(zeros_like_result, tables_of_ends)
        ends = cond(_has_missing_ends(problem), tables_of_ends, zeros, problem.x)

        def channel(change: jax.Array, inside: Tables, ends: Tables, shift: jax.Array) -> jax.Array:
            row = jnp.append(change, shift)[None]

            def outside() -> jax.Array:
                return outward_series(grid, jax.vmap(Tables.combined, (0, None))(ends, row))

            return with_missing_ends(inside.combined(row).series(grid), outside, problem).ravel()

        return lambda by: over_channels(
            functools.partial(channel, shift=by.shift),
            from_real(by.amplitudes, self.chains.real),
            inside,
            ends,
        )


def _fixed_change(chains: AllPassBasis, problem: Problem) -> jax.Array:
    """Zero, with the derivative of A in the problem's fixed poles.

    A is block triangular, and a step leaves the fixed states' blocks alone. So a change of such a
    block moves just its own poles.
    """
    outward, index = chains.outward_poles, np.arange(len(chains.b))
    change = fixed_changes(outward, problem)
    if chains.real:
        change = (change + change[chains.partner].conj()) / 2
    inverts = chains.backward & (chains.role == FIXED)
    inverted = -change * chains.poles / jnp.where(inverts, outward.values + change, 1)
    change = jnp.where(inverts, inverted, change)
    if not chains.real:
        return jnp.diag(change)
    # A pair's block is Re λ + Im λ·K, with K² = -1.
    paired = chains.partner != index
    block = (index[None] == chains.partner[:, None]) | jnp.eye(len(index), dtype=bool)
    rotation = jnp.where(block, chains.matrix - jnp.diag(chains.poles.real), 0)
    stretch = jnp.where(paired, change.imag / jnp.where(paired, chains.poles.imag, 1), 0)
    return jnp.diag(change.real) + stretch[:, None] * rotation
