"""The answer from each state, for a formula in continuous time that starts to count only after a while."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from adaptvr._base.budget import Budget
from adaptvr._base.state_index import StateIndex
from adaptvr._base.typing import Array
from adaptvr._chains.direct.totals import totals
from adaptvr._chains.direct.transient import Transient
from adaptvr._chains.problems.graph import StateGraph
from adaptvr._model_files.limits import MOST_LATER_STATES, MOST_LATER_WORK
from adaptvr._model_files.listing import PackedListing
from adaptvr._model_files.network import Query
from adaptvr._model_files.problems import ModelProcess


@dataclass(frozen=True)
class LaterValues:
    index: StateIndex
    values: Array

    def __call__(self, states: Array) -> Array:
        return self.values[self.index.find(states)]

    @classmethod
    def of(cls, process: ModelProcess, query: Query) -> LaterValues:
        listing, machine = PackedListing(process, process._machine, False, False), process._machine
        if listing.grow(MOST_LATER_STATES, 1, Budget(limit=MOST_LATER_STATES)):
            graph = listing.graph
            goal, hold = machine.network.terms.evaluated([query.goal or 0, query.hold], graph.states).T != 0
            if query.last < math.inf:
                rates = machine.expand(graph.states, arrives=False).totals
                values = _avoiding(graph, rates, goal, query.last - query.first)
            elif query.kind == "until":
                values = _reaching(graph, goal, np.zeros(len(goal), bool))
            else:
                values = _reaching(graph, ~goal & ~graph.leads_to(graph.at_targets(goal, False)), goal)
            if values is not None:
                (index := StateIndex(graph.states.shape[1])).add(graph.states)
                return cls(index, np.where(hold, values, query.kind == "never"))
        raise query.place.error(
            "In continuous time, a bound that starts after 0 needs all the states to be solved for, unless it is a "
            f"window on F or U. The limit is {MOST_LATER_STATES:,} states, or fewer if they are slow to solve. For "
            "G[a,b] of a formula, take 1 less F[a,b] of its negation."
        )


def _reaching(graph: StateGraph, wanted: Array, barred: Array) -> Array | None:
    """The chance of entering `wanted` before `barred`."""
    pays = graph.at_targets(wanted, False)
    graph = graph.stopping(graph.at_targets(wanted | barred, False))
    graph = graph.stopping(graph.at_targets(~graph.leads_to(pays), False))
    found = totals(graph, graph.branches.sum(graph.branches.probabilities * pays)[:, None], Budget())
    return None if found is None else np.where(wanted | barred, wanted, found[0][:, 0])


def _avoiding(graph: StateGraph, rates: Array, barred: Array, time: float) -> Array | None:
    """The chance of keeping out of `barred` for this time."""
    if time == 0:
        return 1.0 * ~barred
    each, enters = graph.branches.probabilities * graph.branches.spread(rates), graph.at_targets(barred, False)
    moves, exits, ones = (
        graph.stopping(enters).matrix(each),
        graph.branches.sum(each * enters),
        np.ones((graph.size, 1)),
    )
    found = Transient(moves, exits, 0 * ones, ones, time).solved(MOST_LATER_WORK, Budget(), everywhere=True)
    return None if found is None else found.values[-1, :, 0] * ~barred
