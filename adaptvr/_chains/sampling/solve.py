"""The value function of a closed graph, accurate in every component however small it is.

Values can span thousands of orders of magnitude, so the unknown is log μ. The most likely path to a
cost bounds μ from below. Gauss-Seidel sweeps raise that bound without ever subtracting. Where they are
slow, Newton's method on log μ = log(b + γPμ) takes over: its linear systems have a substochastic
matrix, whatever the scale of μ. Its rounding error grows with the length of paths, so very long ones call for
`elimination.py`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from adaptvr._base.budget import Budget
from adaptvr._base.compile import compiled
from adaptvr._base.typing import Array
from adaptvr._chains.problems.graph import StateGraph
from adaptvr._chains.sampling.components import log_values_by_components
from adaptvr._chains.sampling.elimination import eliminated
from adaptvr._chains.tuning import (
    MOST_FACTORISING_WORK,
    QUICK_FACTORISING_WORK,
    SMALL_STAGE,
    STIFF_PATH_LENGTH,
    SWEEP_ROUNDS,
    SWEEPS_PER_ROUND,
)

NEWTON_STEPS = 60
SOLVER_ERROR = 1e-15 * STIFF_PATH_LENGTH  # This is rounding, over the longest paths that Newton's method is used on.
EXACT, ROUGH = 1e-7, 0.3  # These bound the last Newton step. The error left is about its square.


def solve_values(graph: StateGraph, budget: Budget) -> Array:
    """μ for costs of either sign, as the difference of two non-negative problems."""
    values = np.zeros(graph.size)
    for sign in (1, -1):
        values += sign * np.exp(solve_log_values(graph.costing(np.maximum(sign * graph.branches.costs, 0)), budget))
    return values


def solve_log_values(graph: StateGraph, budget: Budget, exactly: bool = True) -> Array:
    """log μ for non-negative costs, with the frontier worth 0. If not `exactly`, a quick lower bound."""
    if exactly:
        return checked_log_values(graph, budget)[0]
    moves, log_costs = _recurrence(graph)
    return _solve_each([moves], log_costs, budget, np.inf)[0][0]


def checked_log_values(graph: StateGraph, budget: Budget) -> tuple[Array, bool]:
    """log μ, and whether a solver converged to within about `SOLVER_ERROR` of it."""
    moves, log_costs = _recurrence(graph)
    if graph.size > SMALL_STAGE and (found := log_values_by_components(moves, graph.exits, log_costs)) is not None:
        return found, True
    (log_values,), is_accurate = _solve_each([moves], log_costs, budget, EXACT)
    if is_accurate or not budget.allows():
        return log_values, is_accurate
    log_unit = log_costs.max()
    if (values := eliminated(graph, np.exp(log_costs - log_unit)[:, None])) is None:
        return log_values, False
    # Newton's values are kept where these have underflowed.
    is_held = values[:, 0] > 1e-280
    return np.where(is_held, np.log(np.maximum(values[:, 0], 1e-280)) + log_unit, log_values), bool(is_held[0])


def log_most_likely(graph: StateGraph) -> Array:
    """The log of what the single best path from each expanded state contributes: a lower bound on log μ."""
    return _most_likely_paths(*_recurrence(graph))


def _recurrence(graph: StateGraph) -> tuple[sparse.csr_array, Array]:
    """The matrix γP and the vector log b of μ = b + γPμ."""
    branches = graph.branches
    with np.errstate(divide="ignore"):
        log_costs = branches.log_sum(np.log(branches.probabilities) + np.log(branches.costs))
    return graph.matrix(graph.discount * branches.probabilities)[:, : graph.size], log_costs


def log_visits(graph: StateGraph, kernels: list[Array], budget: Budget, tolerance: float = ROUGH) -> list[Array]:
    """The log of the mean number of visits to each state from the first, for each kernel's branch weights."""
    log_start = np.where(np.arange(graph.size) == 0, 0.0, -np.inf)
    matrices = [graph.matrix(weights)[:, : graph.size].T.tocsr() for weights in kernels]
    return _solve_each(matrices, log_start, budget, tolerance)[0]


def _solve_each(
    matrices: list[sparse.csr_array], log_costs: Array, budget: Budget, tolerance: float
) -> tuple[list[Array], bool]:
    """log x for x = b + Ax, for each matrix A, and whether all are accurate. `log_costs` is log b."""
    for moves in matrices:
        moves.eliminate_zeros()
    solutions = [_most_likely_paths(moves, log_costs) for moves in matrices]
    # In order of falling value, one sweep carries information from the costs to the start.
    order = np.argsort(-solutions[0], kind="stable")
    is_accurate = True
    for moves, log_values in zip(matrices, solutions, strict=True):
        used = order[np.isfinite(log_values[order])]
        if len(used):
            system = _System(moves[used][:, used], log_costs[used])
            log_values[used] = system.solve(log_values[used], budget, tolerance)
            is_accurate &= system.is_accurate
    return solutions, is_accurate


def _most_likely_paths(moves: sparse.csr_array, log_costs: Array) -> Array:
    """The log of the best single path's term from each state, by Dijkstra's algorithm on the lengths −log p."""
    sources = np.flatnonzero(np.isfinite(log_costs))
    if len(sources) == 0:
        return log_costs.copy()
    size, largest = len(log_costs), log_costs.max()
    entries = moves.tocoo()
    lengths = np.concatenate([-np.log(entries.data), largest - log_costs[sources]])
    ends = (np.append(entries.col, np.full(len(sources), size)), np.append(entries.row, sources))
    # The search would take a length of zero for a missing edge.
    backward = sparse.csr_array((np.maximum(lengths, 1e-300), ends), shape=(size + 1, size + 1))
    return largest - csgraph.dijkstra(backward, indices=size)[:size]


class _System:
    """μ = b + Aμ, with A and b non-negative and μ positive."""

    is_accurate = False  # Whether Newton's method has converged, on paths short enough for its rounding.

    def __init__(self, moves: sparse.csr_array, log_costs: Array) -> None:
        self.moves, self.log_costs = moves, log_costs
        self.log_moves = np.log(moves.data)
        self.owners = np.repeat(np.arange(len(log_costs)), np.diff(moves.indptr))

    def solve(self, log_values: Array, budget: Budget, tolerance: float) -> Array:
        """Raise these lower bounds on log μ until a Newton step changes none by more than `tolerance`.

        If `tolerance` is inf, only sweeps are made.
        """
        for _ in range(SWEEP_ROUNDS if tolerance == EXACT else 2 if tolerance == np.inf else 1):
            log_values, change = self.sweep(log_values, SWEEPS_PER_ROUND)
            if change <= _rounding(log_values) or not budget.allows():
                break
        if tolerance == np.inf:
            return log_values
        lower_bounds = log_values
        work = factorising_work(self.moves)
        factorise = work <= QUICK_FACTORISING_WORK
        for _ in range(NEWTON_STEPS):
            if not budget.allows():
                break
            solve: Any = _factorised if factorise else partial(_iterative, strictly=work <= MOST_FACTORISING_WORK)
            step = self.newton_step(log_values, solve)
            if step is None and not factorise and work <= MOST_FACTORISING_WORK:
                factorise = True
                continue
            if step is None:
                break
            log_values = np.maximum(log_values + step, lower_bounds - 1e-9)
            if np.abs(step).max() < tolerance:
                self.is_accurate = tolerance != EXACT or self._has_short_paths(log_values, solve)
                break
        return log_values

    def _has_short_paths(self, log_values: Array, solve: Callable[[sparse.csr_array, Array], Array]) -> bool:
        """The same linear system with a right side of 1 gives the mean length of the paths that pay."""
        lengths = self.newton_step(log_values, lambda matrix, right: solve(matrix, np.ones(len(right))))
        return lengths is not None and bool(0.5 < lengths.min() <= lengths.max() < STIFF_PATH_LENGTH)

    def scaled(self, log_values: Array) -> tuple[Array, Array]:
        """The system for μ / v, whose entries are of order 1 when v is near μ."""
        weights = np.exp(self.log_moves + log_values[self.moves.indices] - log_values[self.owners])
        return weights, np.exp(self.log_costs - log_values)

    def sweep(self, log_values: Array, count: int) -> tuple[Array, float]:
        weights, costs = self.scaled(log_values)
        ratios, change = _gauss_seidel(self.moves.indptr, self.moves.indices, weights, costs, count)
        return log_values + np.log(ratios), change

    def newton_step(self, log_values: Array, linear_solve: Callable[[sparse.csr_array, Array], Array]) -> Array | None:
        """The change in log v, or None if the system is singular to rounding, as when paths last 1e16 steps."""
        with np.errstate(all="ignore"):
            weights, costs = self.scaled(log_values)
            totals = costs + np.bincount(self.owners, weights, minlength=len(costs))
            kernel = sparse.csr_array(
                (weights / totals[self.owners], self.moves.indices, self.moves.indptr), self.moves.shape
            )
            try:
                step = linear_solve(sparse.eye_array(len(costs), format="csr") - kernel, np.log(totals))
            except RuntimeError:
                return None
        return step if np.isfinite(step).all() else None


def _rounding(log_values: Array) -> float:
    return 1e-15 * (1 + np.abs(log_values).max())


def factorising_work(moves: sparse.csr_array) -> float:
    """About how many operations a banded LU factorisation takes: states × bandwidth²."""
    position = np.argsort(csgraph.reverse_cuthill_mckee(moves))
    entries = moves.tocoo()
    bandwidth = np.abs(position[entries.row] - position[entries.col]).max(initial=0)
    return len(position) * float(bandwidth) ** 2


def _factorised(matrix: sparse.csr_array, right: Array) -> Array:
    # The matrix is diagonally dominant, so pivoting would only spoil the ordering.
    options = {"SymmetricMode": True}
    return linalg.splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve(right)


def _iterative(matrix: sparse.csr_array, right: Array, strictly: bool) -> Array:
    """Solve by BiCGSTAB, preconditioned by Gauss-Seidel. If `strictly`, failing to converge is an error."""

    def precondition(vector: Array) -> Array:
        return _symmetric_sweep(matrix.indptr, matrix.indices, matrix.data, vector)

    size = np.linalg.norm(right) or 1.0  # The solver's test for a breakdown is absolute, so the right side is scaled.
    preconditioner = linalg.LinearOperator(matrix.shape, precondition, dtype=float)
    solution, failure = linalg.bicgstab(matrix, right / size, rtol=1e-7, maxiter=200, M=preconditioner)
    if failure and strictly:
        raise RuntimeError
    return size * solution


@compiled
def _gauss_seidel(offsets: Array, columns: Array, weights: Array, costs: Array, count: int) -> tuple[Array, float]:
    """Up to `count` pairs of forward and backward sweeps on μ / v. Also returns the last relative change."""
    size = len(costs)
    ratios = np.ones(size)
    change = 0.0
    for sweep in range(2 * count):
        change = 0.0
        for position in range(size):
            row = size - 1 - position if sweep % 2 else position
            total = costs[row]
            for entry in range(offsets[row], offsets[row + 1]):
                total += weights[entry] * ratios[columns[entry]]
            # The cap avoids overflow. It is still a lower bound, and the next round rescales.
            total = min(total, 1e200)
            change = max(change, abs(total / ratios[row] - 1))
            ratios[row] = total
        if change < 1e-15:
            break
    return ratios, change


@compiled
def _symmetric_sweep(offsets: Array, columns: Array, entries: Array, right: Array) -> Array:
    size = len(right)
    solution = np.zeros(size)
    for position in range(2 * size):
        row = position if position < size else 2 * size - 1 - position
        remainder, diagonal = right[row], 1.0
        for entry in range(offsets[row], offsets[row + 1]):
            if columns[entry] == row:
                diagonal = entries[entry]
            else:
                remainder -= entries[entry] * solution[columns[entry]]
        solution[row] = remainder / diagonal
    return solution
