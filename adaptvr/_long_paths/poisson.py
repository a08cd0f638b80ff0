"""Solving Poisson's equation ``gain − mean · time + Ph − h = 0`` within a linear basis.

The residual is made orthogonal to the basis over the states that paths visit. That is Galerkin's method, or LSTD(0)
with all successors. Least squares on the residual would not do: it neglects slow modes, which carry the variance.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from adaptvr._approximators.differentiable import Linear
from adaptvr._approximators.linear_basis import LinearBasis
from adaptvr._base.budget import Budget
from adaptvr._base.typing import Array
from adaptvr._long_paths.motion import Motion
from adaptvr._long_paths.paths import LongPaths
from adaptvr._long_paths.tuning import (
    BLOCK_ENTRIES,
    LAYERED_WORK,
    MOST_CONTROLLED_COORDINATES,
    MOST_PAIRED_COORDINATES,
    QUADRATIC_WORK,
    STATES_PER_TERM,
)

NEGLIGIBLE = 1e-11  # A direction with this share of the Gram matrix's largest eigenvalue is dropped.


@dataclass(frozen=True)
class Galerkin:
    """Sums over visits, of the basis times: itself; its drift; the time; and the gain with the drift of any guess."""

    basis: Linear
    sums: Array | None = None

    def with_visits(self, motion: Motion, states: Array, rng: np.random.Generator, budget: Budget) -> Galerkin:
        basis, size = self.basis, len(self.basis.parameters_)
        sums = np.zeros((size, 2 * size + 2)) if self.sums is None else self.sums.copy()
        states = states[rng.permutation(len(states))[: STATES_PER_TERM * size]]
        first, rows = 0, 16
        while first < len(states):
            budget.charge(len(block := states[first : first + rows]))
            (moves, gains), here = motion.ahead(block, rng), basis._inputs(block)
            if basis.guess is not None:
                gains = gains + moves.drift(basis._guesses)
            drifts = moves.matrix @ basis._inputs(moves.successors) - here
            sums += here.T @ np.column_stack([here, drifts, moves.times, gains])
            first, rows = first + rows, max(2 * BLOCK_ENTRIES * len(block) // (len(moves.chances) * size), 16)
        return Galerkin(basis, sums)

    def solved(self) -> tuple[Linear, float]:
        """The control, and the long-run mean that goes with it."""
        assert self.sums is not None
        size = len(self.sums)
        scales = 1 / np.sqrt(np.maximum(self.sums.diagonal(), 1e-300))
        sizes, directions = np.linalg.eigh(scales[:, None] * self.sums[:, :size] * scales)
        kept = sizes > NEGLIGIBLE * sizes[-1]
        whitening = scales[:, None] * directions[:, kept] / np.sqrt(sizes[kept])
        tested = whitening.T @ self.sums[:, size:]
        unit = np.linalg.norm(tested[:, size])
        system = np.column_stack([tested[:, :size] @ whitening, -tested[:, size] / unit])
        solution = np.linalg.lstsq(system, -tested[:, -1], 1e-10)[0]
        return self.basis._with(parameters_=whitening @ solution[:-1]), float(solution[-1] / unit)


def laid_out(basis: LinearBasis, states: Array, rng: np.random.Generator) -> LinearBasis:
    return basis._started(states, np.zeros(len(states)), False, rng)


def quadratic(size: int) -> LinearBasis:
    return LinearBasis(degree=2, interactions=size <= MOST_PAIRED_COORDINATES, boundaries=False)


def automatic_control(paths: LongPaths, work: float, budget: Budget) -> Linear | None:
    """The largest control that is worth its training, if plain paths would take this `work`."""
    size, states = len(paths.motion.start), paths.later.states
    if work < QUADRATIC_WORK or size > MOST_CONTROLLED_COORDINATES or len(states) < 1000:
        return None
    is_rich = size <= 2 or (
        work > LAYERED_WORK and budget.seconds_left > 5 and budget.evaluations_left > LAYERED_WORK / 5
    )
    return fitted_control(LinearBasis("boundary_layer") if is_rich else quadratic(size), paths, states, budget)


def fitted_control(basis: LinearBasis, paths: LongPaths, states: Array, budget: Budget) -> Linear:
    galerkin = Galerkin(laid_out(basis, states, paths.rng)).with_visits(paths.motion, states, paths.rng, budget)
    return galerkin.solved()[0]
