"""A breadth-first search of a chain's states, which can be paused and taken further.

If it expands every reachable state, it has *enumerated* the chain. The value function can then be solved for, and paths
no longer call the model.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable, Iterator

import numpy as np

from adaptvr._base.budget import Budget, BudgetExhausted
from adaptvr._base.typing import Array
from adaptvr._chains.problems.graph import Expandable, GraphBuilder, StateGraph
from adaptvr._chains.tuning import BRANCH_COST, ENUMERATION_ROUNDS_PER_STATE, LISTING_COST_PER_STATE, MOST_LISTED_BYTES


class Listing:
    ranks_by_chance = False  # If true, it has `likeliest`.
    has_one_way_moves = False  # If true, some variable is known never to go back.

    def __init__(self, chain: Expandable) -> None:
        self.chain, self._builder, known = chain, GraphBuilder(chain, Budget()), chain._known_states()
        self._builder.index.add(chain._start() if known is None else known)
        self._is_known, self._round_end = known is not None, self._builder.index.count
        self.sizes: list[int] = []  # Entry i counts the states within i steps of the start.
        self._graph: StateGraph | None = None
        self.was_cut_short = False  # whether it was the budget that last stopped it

    @staticmethod
    def of(chain: Expandable) -> Listing:
        engine = getattr(chain, "_engine", None)
        return Listing(chain) if engine is None or chain.discount < 1 else engine.listing(chain)

    @property
    def is_complete(self) -> bool:
        return self._builder.expanded == self._builder.index.count

    def grow(self, max_states: int, max_depth: int, budget: Budget) -> bool:
        """Go on up to these limits, and those of memory and work. Returns whether every state is expanded."""
        builder = self._builder
        builder.budget = budget
        with contextlib.suppress(BudgetExhausted):
            while not self.is_complete and len(self.sizes) < max_depth and self._has_room(max_states):
                builder.expand(self._round_end)
                self._graph = None
                if builder.expanded == self._round_end:
                    self.sizes.append(builder.expanded)
                    self._round_end = builder.index.count
        self.was_cut_short = not budget.allows(max(self._round_end - builder.expanded, 1))
        return self.is_complete

    def likeliest(self, sizes: Iterable[int], budget: Budget) -> Iterator[StateGraph]:
        """Graphs in which so many states are expanded, chosen by how likely they are to be visited."""
        raise NotImplementedError

    def _has_room(self, max_states: int) -> bool:
        builder = self._builder
        (count, size), branches = builder.index.states.shape, builder.branch_count
        return builder.budget.allows(self._round_end - builder.expanded) and (
            self._is_known
            or (
                count <= max_states
                and branches * (size + BRANCH_COST) <= LISTING_COST_PER_STATE * max_states
                and 8 * count * size + 25 * branches <= MOST_LISTED_BYTES
            )
        )

    @property
    def count(self) -> int:
        """The states found so far, expanded or not."""
        return self._builder.index.count

    @property
    def projected_count(self) -> float:
        """A guess at all the states, if the growth from one distance to the next goes on slowing as it has."""
        if (window := max(len(self.sizes) // 6, 1)) * 3 > len(self.sizes):
            return math.inf
        first, second, last = np.diff([*self.sizes, self.count][-1 - 3 * window :: window])
        if not first * second * last:
            return self.count
        ahead, growth = np.arange(1, 60), math.log(last / second)
        logs = growth * ahead + min(growth - math.log(second / first), 0) * ahead * (ahead + 1) / 2
        return float(self.count + last * np.exp(logs.clip(-100, 100)).sum())

    def holds(self, states: Array, size: int) -> bool:
        """Whether they are all among the first so many."""
        numbers = self._numbers(states)
        return bool(((numbers >= 0) & (numbers < size)).all())

    def _numbers(self, states: Array) -> Array:
        return self._builder.index.find(states)

    @property
    def has_costs(self) -> bool:
        return any(part.costs.any() for part in self._builder.parts)

    @property
    def graph(self) -> StateGraph:
        """What is expanded so far, with the states in order of their distance."""
        self._graph = self._graph or self._builder.graph()
        return self._graph

    def closed_graph(self) -> StateGraph:
        """Once it is complete, the states that can still pay."""
        graph = self.graph
        if self.chain._trap_cost:
            trapped = graph.at_targets(~graph.leads_to(graph.branches.stops), False)
            graph = graph.costing(graph.branches.costs + self.chain._trap_cost * trapped).stopping(trapped)
        return closed_and_checked(graph, self.chain._may_never_stop)


def enumerate_states(chain: Expandable, max_states: int, budget: Budget, max_rounds: int = 0) -> StateGraph | None:
    """The closed graph of all reachable states, the initial one first, or None if they are too many."""
    if chain._has_deadline:
        return None
    listing, depth = Listing.of(chain), max(max_rounds, int(ENUMERATION_ROUNDS_PER_STATE * max_states)) + 1
    return listing.closed_graph() if listing.grow(max_states, depth, budget) else None


def closed_and_checked(graph: StateGraph, may_never_stop: bool = False) -> StateGraph:
    if graph.discount == 1 and not may_never_stop and not graph.branches.stops.any():
        _require_a_way_out(graph)
    graph = graph.closed()
    if graph.discount == 1:  # A trap with no costs is harmless, and closing the graph has removed it.
        _require_a_way_out(graph)
    return graph


def _require_a_way_out(graph: StateGraph) -> None:
    trapped = np.flatnonzero(~graph.leads_to(graph.branches.stops))
    if len(trapped):
        raise ValueError(
            f"The chain cannot stop: from state {graph.states[trapped[0]].tolist()} it never enters a `target`, "
            "`stop` or absorbing state. Check those sets and the transitions, or discount the costs."
        )
