"""A set of states with the branches between them: all of a chain, or the part that paths have seen.

To *expand* a state is to ask the model for its branches.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from adaptvr._base.budget import Budget
from adaptvr._base.fingerprint import summary
from adaptvr._base.state_index import StateIndex
from adaptvr._base.typing import Array
from adaptvr._chains.problems.branches import Branches
from adaptvr._chains.tuning import TIME_DIFFERENCE

# One call expands at most so many states, with about so many coordinates in their successors, to bound the memory.
BLOCK, BLOCK_ENTRIES = 8192, 4_000_000
GRAPH_ENTRIES = 1.2e7  # A graph that need not be whole holds about this many coordinates at most.


class Expandable(Protocol):
    """What a graph needs of a `Chain`, which documents these."""

    discount: float
    _has_deadline: bool
    _trap_cost: float
    _may_never_stop: bool

    def _start(self) -> Array: ...
    def _known_states(self) -> Array | None: ...
    def _expand(self, states: Array) -> tuple[Branches, Array]: ...
    def _total_rates(self, states: Array) -> Array: ...
    def _kinds(self) -> int: ...


def block_size(chain: Expandable) -> int:
    """The most states to expand in one call."""
    return max(BLOCK_ENTRIES // (chain._kinds() * chain._start().shape[1]), 1)


def branches_of(chain: Expandable, states: Array) -> Branches:
    """The branches alone, for any number of states."""
    size = block_size(chain)
    return Branches.join([chain._expand(states[first : first + size])[0] for first in range(0, len(states), size)])


def later(states: Array) -> Array:
    """The same states with a little less time left, for a finite difference of v in time."""
    moved = states.copy()
    moved[:, -1] *= 1 - TIME_DIFFERENCE
    return moved


class Clock(NamedTuple):
    """What a graph also holds for each expanded state if there is a deadline."""

    rates: Array  # This is the total rate of leaving the state.
    later: Array  # This is the number of the same state with a little less time left.


@dataclass(frozen=True)
class StateGraph:
    """The first `size` states are expanded. The rest are the frontier: successors that are not."""

    states: Array
    branches: Branches
    targets: Array  # Each branch leads to the state with this number, or stops if it is -1.
    discount: float
    clock: Clock | None = None

    _is_made_again = True  # A graph may be large, so a resumed run rebuilds it and no file holds it.

    def _fingerprint(self) -> list[float]:
        return summary(np.log(self.branches.probabilities), self.branches.costs, self.states)

    @property
    def size(self) -> int:
        return len(self.branches.counts)

    @property
    def has_running_costs(self) -> bool:
        return bool(self.branches.costs[~self.branches.stops].any())

    def at_targets(self, per_state: Array, at_stops: float) -> Array:
        """For each branch, the entry of the state that it leads to, or `at_stops` if it stops."""
        return np.append(per_state, at_stops)[self.targets]

    def matrix(self, per_branch: Array) -> sparse.csr_array:
        """A matrix with a row for each expanded state and a column for each state.

        Branches that stop are left out, and parallel ones are added.
        """
        going = ~self.branches.stops
        entries = (per_branch[going], (self.branches.owners[going], self.targets[going]))
        return sparse.csr_array(entries, shape=(self.size, len(self.states)))

    def rows(self, chosen: Array) -> tuple[StateGraph, Array]:
        """The graph in which only these distinct states are expanded, and its states' numbers here."""
        branches, positions = self.branches.rows(chosen)
        targets = self.targets[positions]
        needed = (
            targets[targets >= 0] if self.clock is None else np.append(targets[targets >= 0], self.clock.later[chosen])
        )
        is_other = np.zeros(len(self.states), dtype=bool)
        is_other[needed], is_other[chosen] = True, False
        kept = np.concatenate([chosen, np.flatnonzero(is_other)])
        renumbered = np.full(len(self.states) + 1, -1, dtype=np.int32)
        renumbered[kept] = np.arange(len(kept))
        clock = None if self.clock is None else Clock(self.clock.rates[chosen], renumbered[self.clock.later[chosen]])
        return StateGraph(self.states[kept], branches, renumbered[targets], self.discount, clock), kept

    def first(self, size: int) -> StateGraph:
        """The graph in which only the first states are expanded."""
        return self if size == self.size else self.rows(np.arange(size))[0]

    def costing(self, costs: Array) -> StateGraph:
        return replace(self, branches=replace(self.branches, costs=costs))

    def stopping(self, marked: Array) -> StateGraph:
        """The graph in which the marked branches stop too."""
        branches = replace(self.branches, stops=self.branches.stops | marked)
        return replace(self, branches=branches, targets=np.where(marked, -1, self.targets))

    @property
    def escapes(self) -> Array:
        """Which branches lead to the frontier."""
        return self.targets >= self.size

    @property
    def escape_chances(self) -> Array:
        """Of each state's next step. They are discounted, as are the costs beyond."""
        return self.discount * self.branches.sum(self.branches.probabilities * self.escapes)

    @property
    def exits(self) -> Array:
        """Each state's chance of stopping, escaping or being discounted away on its next step."""
        leaves = np.where(self.branches.stops | self.escapes, 1, 1 - self.discount)
        return self.branches.sum(self.branches.probabilities * leaves)

    def leads_to(self, marked: Array) -> Array:
        """Which expanded states have a path to one of the marked branches."""
        sources = np.flatnonzero(np.bincount(self.branches.owners[marked]))
        if len(sources) == 0:
            return np.zeros(self.size, dtype=bool)
        backward = self.matrix(np.ones(len(self.targets)))[:, : self.size].T
        return np.isfinite(csgraph.dijkstra(backward, indices=sources, unweighted=True, min_only=True))

    def closed(self) -> StateGraph:
        """Stop paths where no further cost can be reached within the graph, and drop those states."""
        worthwhile = np.zeros(len(self.states) + 1, dtype=bool)
        worthwhile[: self.size] = self.leads_to(self.branches.costs != 0)
        if worthwhile[:-1].all():
            return self
        cut = self.stopping(~worthwhile[self.targets])
        worthwhile[0] = True
        return cut.rows(np.flatnonzero(worthwhile))[0]


class GraphBuilder:
    def __init__(self, chain: Expandable, budget: Budget) -> None:
        self.chain, self.budget = chain, budget
        self.dtype = chain._start().dtype
        self.index = StateIndex(chain._start().shape[1])
        self.parts: list[Branches] = []
        self.targets: list[Array] = []
        self.expanded = self.branch_count = 0
        self.block = min(BLOCK, block_size(chain))

    def expand(self, up_to: int) -> None:
        block = self.index.states[self.expanded : min(up_to, self.expanded + self.block)].astype(self.dtype)
        self.budget.charge(len(block))
        branches, successors = self.chain._expand(block)
        self.parts.append(branches)
        self.targets.append(branches.fill(self.index.add(successors), -1))
        self.expanded += len(block)
        self.branch_count += len(branches.stops)
        self.block = int(np.clip(BLOCK_ENTRIES // (branches.counts.max() * block.shape[1]), 1, self.block))

    def graph(self) -> StateGraph:
        clock = None
        if self.chain._has_deadline:
            expanded = self.index.states[: self.expanded]
            clock = Clock(self.chain._total_rates(expanded), self.index.add(later(expanded)))
        states = self.index.states.astype(self.dtype)
        return StateGraph(states, Branches.join(self.parts), np.concatenate(self.targets), self.chain.discount, clock)


def graph_around(
    chain: Expandable, states: Array, budget: Budget, most_entries: float = np.inf
) -> tuple[StateGraph, Array]:
    """Expand the distinct rows of `states`. Returns the graph, and each row's number in it.

    The later rows stay on the frontier once the successors have `most_entries` coordinates in all.
    """
    builder = GraphBuilder(chain, budget)
    numbers = builder.index.add(states)
    distinct = builder.index.count
    while builder.expanded < distinct and (builder.index.count - distinct) * states.shape[1] < most_entries:
        builder.expand(distinct)
    return builder.graph(), numbers
