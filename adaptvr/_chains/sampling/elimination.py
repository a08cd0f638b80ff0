"""Gaussian elimination that never subtracts, after Grassmann, Taksar and Heyman.

For ``x = b + Ax`` with substochastic A, the pivot ``1 − Aᵢᵢ`` is found as the sum of the row's other entries and its
chance of stopping. With b ≥ 0 every number is then a sum of positive terms. So each component of x keeps its relative
accuracy, even where paths last 1e100 steps and the usual factorisation returns noise.
"""

from __future__ import annotations

import heapq
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from adaptvr._base.compile import compiled
from adaptvr._base.typing import Array
from adaptvr._chains.problems.graph import StateGraph
from adaptvr._chains.tuning import MOST_ELIMINATION_WORK

SMALLEST = 1e-290  # Below this a pivot may have lost terms to underflow.


class Factors(NamedTuple):
    """The triangular factors of I − A in compressed rows, with the signs that make every entry positive."""

    order: Array
    starts: Array  # Row i has its lower entries from starts[2i], and its upper ones from starts[2i + 1].
    columns: Array
    entries: Array
    pivots: Array

    @classmethod
    def of(cls, moves: sparse.csr_array, exits: Array, most_work: float = MOST_ELIMINATION_WORK) -> Factors | None:
        """`exits` are what the rows of A lack of 1. None if the work or the range of floats would be exceeded."""
        # Ordering a large lattice of many dimensions takes minutes, so a quarter of it must first show some hope.
        if (part := len(exits) // 4) > 1000 and cls.of(moves[:part, :part], np.ones(part), most_work / 4) is None:
            return None
        order = _sparse_order(moves)
        moves = sparse.csr_array(moves[order][:, order])
        parts = _factorised(
            moves.indptr.astype(np.int64), moves.indices.astype(np.int64), moves.data, exits[order], float(most_work)
        )
        return cls(order, *parts) if len(parts[-1]) else None

    def solve(self, rights: Array, added: Array | None = None, scales: Array | None = None, times: int = 1) -> Array:
        """x for each column of b = scales · rights + added. With `times`, x then takes the place of `rights` again."""
        order, values = self.order, np.ascontiguousarray(rights[self.order].T, dtype=float)
        extra = np.zeros(values.shape) if added is None else np.ascontiguousarray(added[order].T)
        _substitute(*self[1:], values, extra, np.ones(len(order)) if scales is None else scales[order], times)
        return values.T[np.argsort(order)]


def eliminated(graph: StateGraph, costs: Array, most_work: float = MOST_ELIMINATION_WORK) -> Array | None:
    """The value of each expanded state for each column of non-negative `costs`, which has one row for each state.

    The frontier is worth 0. It gives None if the work or the range of floats would be exceeded.
    """
    moves = graph.matrix(graph.discount * graph.branches.probabilities)[:, : graph.size]
    factors = Factors.of(moves, graph.exits, most_work)
    solution = None if factors is None else factors.solve(costs)
    return solution if solution is not None and np.isfinite(solution).all() else None


def step_costs(graph: StateGraph) -> Array:
    """The mean positive and negative parts of the cost of a step from each state, as two columns."""
    branches = graph.branches
    return np.column_stack(
        [branches.sum(branches.probabilities * np.maximum(sign * branches.costs, 0)) for sign in (1, -1)]
    )


def rounding_share(graph: StateGraph) -> float:
    """An allowance for the relative error of `eliminated`."""
    return 1e-15 * (graph.size + 10)


def quick_solver(moves: sparse.csr_array, most_work: float) -> Callable[[Array], Array] | None:
    """Solves x = b + Ax by SuperLU, or is None if that would take more work. It is quicker, but its pivots subtract."""
    if (order := _affordable_order(moves, most_work)) is None:
        return None
    moves = sparse.csr_array(moves[order][:, order])
    matrix, back = sparse.csc_array(sparse.eye_array(len(order)) - moves), np.argsort(order)
    factors = linalg.splu(matrix, "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return lambda right: factors.solve(right[order])[back]


def _affordable_order(moves: sparse.csr_array, most_work: float) -> Array | None:
    """As in `Factors.of`, a quarter must first show some hope."""
    if (part := moves.shape[0] // 4) > 1000 and _affordable_order(moves[:part, :part], most_work / 4) is None:
        return None
    order = _sparse_order(moves)
    pattern = sparse.csr_array((moves + moves.T)[order][:, order])
    return order if _is_within(pattern.indptr.astype(np.int64), pattern.indices.astype(np.int64), most_work) else None


@compiled
def _is_within(offsets: Array, columns: Array, most_work: float) -> bool:
    """Whether factorising a symmetric pattern takes at most this work. Its fill follows the elimination tree."""
    size, work = len(offsets) - 1, 0.0
    parents, seen, counts = np.full(size, -1), np.full(size, -1), np.zeros(size)
    for i in range(size):
        seen[i] = i
        for entry in range(offsets[i], offsets[i + 1]):
            j = columns[entry]
            while j < i and seen[j] != i:
                parents[j] = i if parents[j] < 0 else parents[j]
                seen[j], counts[j], work = i, counts[j] + 1, work + 2 * counts[j] + 1
                j = parents[j]
        if work > most_work:
            return False
    return True


def _sparse_order(moves: sparse.csr_array) -> Array:
    """A minimum-degree order. SciPy gives one only with a factorisation, so it is asked for one that keeps nothing."""
    matrix = sparse.csc_array(2 * sparse.eye_array(moves.shape[0]) - moves)
    options = {"SymmetricMode": True}
    factors = linalg.spilu(matrix, 1.0, 1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    return np.argsort(factors.perm_c)


@compiled
def _factorised(
    offsets: Array, columns: Array, entries: Array, exits: Array, most_work: float
) -> tuple[Array, Array, Array, Array]:
    """Row by row. The pivots are empty on failure."""
    size, work, used = len(exits), 0, 0
    starts, kept, values = np.zeros(2 * size + 1, np.int64), np.empty(4 * size, np.int32), np.empty(4 * size)
    row, seen, later, pivots = np.zeros(size), np.full(size, -1), np.empty(size, np.int64), np.empty(size)
    for i in range(size):
        if used + size > len(kept):
            kept, values = np.concatenate((kept, kept)), np.concatenate((values, values))
        earlier, count = [i], 0
        seen[i] = i
        for entry in range(offsets[i], offsets[i + 1]):
            j = columns[entry]
            seen[j], row[j] = i, entries[entry]
            if j < i:
                heapq.heappush(earlier, j)
            elif j > i:
                later[count] = j
                count += 1
        while True:
            source = heapq.heappop(earlier)
            if source == i:
                break
            factor, first, end = row[source], starts[2 * source + 1], starts[2 * source + 2]
            kept[used], values[used] = source, factor
            used, work = used + 1, work + end - first
            exits[i] += factor * exits[source]
            for entry in range(first, end):
                j = kept[entry] + 0  # As a wide integer, like the rest of the heap.
                if seen[j] != i:
                    seen[j], row[j] = i, 0.0
                    if j < i:
                        heapq.heappush(earlier, j)
                    else:
                        later[count] = j
                        count += 1
                row[j] += factor * values[entry]
        pivot = exits[i]
        for entry in range(count):
            pivot += row[later[entry]]
        if pivot < SMALLEST or work > most_work:
            return starts, kept[:0], values[:0], pivots[:0]
        for entry in range(count):
            kept[used + entry], values[used + entry] = later[entry], row[later[entry]] / pivot
        starts[2 * i + 1], starts[2 * i + 2], pivots[i], exits[i] = used, used + count, pivot, exits[i] / pivot
        used += count
    return starts, kept[:used], values[:used], pivots


@compiled
def _substitute(
    starts: Array, columns: Array, entries: Array, pivots: Array, values: Array, added: Array, scales: Array, times: int
) -> None:
    """Forwards and then backwards, in place, for each row of `values`."""
    for number in range(len(values)):
        own = values[number]
        for _ in range(times):
            for i in range(len(pivots)):
                total = scales[i] * own[i] + added[number, i]
                for entry in range(starts[2 * i], starts[2 * i + 1]):
                    total += entries[entry] * own[columns[entry]]
                own[i] = total / pivots[i]
            for i in range(len(pivots) - 1, -1, -1):
                total = own[i]
                for entry in range(starts[2 * i + 1], starts[2 * i + 2]):
                    total += entries[entry] * own[columns[entry]]
                own[i] = total * (total > 1e-300)  # Arithmetic on subnormal numbers is very slow.
