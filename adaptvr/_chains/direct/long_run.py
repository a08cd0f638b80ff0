"""Long-run quantities, solved as ratios of totals over a cycle."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.sparse import csgraph

from adaptvr._approximators.table import Table
from adaptvr._base.budget import Budget
from adaptvr._base.estimate import Estimate
from adaptvr._base.typing import Array
from adaptvr._chains.direct.solver import SMALLEST, Solved, Solver
from adaptvr._chains.direct.totals import solved_and_checked, table_of, totals
from adaptvr._chains.estimators.long_run import by_cycles
from adaptvr._chains.problems.chain import Chain
from adaptvr._chains.problems.graph import StateGraph
from adaptvr._chains.problems.listing import closed_and_checked
from adaptvr._chains.problems.long_run import LongRun
from adaptvr._chains.sampling.elimination import step_costs
from adaptvr._chains.sampling.measures import Plain
from adaptvr._chains.sampling.table_walk import TableWalk
from adaptvr._chains.tuning import DIRECT_WORK, LONG_RUN_STATE_COST, ROOT_SEARCH_STEPS, WIDEST_TRUNCATION
from adaptvr._sampling.request import Request
from adaptvr._sampling.run import no_estimate


class LongRunSolver(Solver):
    widest, state_work = WIDEST_TRUNCATION, LONG_RUN_STATE_COST * Solver.state_work

    def __init__(self, problem: LongRun, request: Request) -> None:
        chain = problem._learned_chain()
        super().__init__(chain, chain, request)
        self.problem, self.bounds = problem, (0.0 if problem._is_inverted else -np.inf, np.inf)

    def _columns(self, graph: StateGraph) -> Array:
        """The positive and negative parts of a visit's cost, and its time."""
        return np.column_stack([step_costs(graph), self.problem.dynamics._holding_times(graph.states[: graph.size])])

    def _solved(self, graph: StateGraph, work: float, budget: Budget) -> Solved | None:
        """A cycle that escapes is ended there."""
        # However seldom that is, one that never comes back would have all of the long run.
        if self.listing.has_one_way_moves and not self.problem._is_inverted:
            return None
        costs = np.column_stack([self._columns(graph), graph.escape_chances])
        if (found := totals(graph, costs, budget, work)) is None:
            return None
        (gain, loss, time, escape), values = found[0][0], found[0][:, 0] - found[0][:, 1]
        if self.problem._is_inverted:
            answer = size = time / gain if gain > SMALLEST else 0.0
        else:
            answer, size = (gain - loss) / time, (gain + loss) / time
        if loss:
            values = values - answer * found[0][:, 2]
        stake = size * float(np.abs(graph.branches.costs).max()) / max(gain + loss, SMALLEST)
        table = partial(table_of, graph.states[: graph.size], values, not loss)
        return Solved(answer, size, escape, 2 * found[1], table, stake=stake)

    def _whole(self, work: float, budget: Budget) -> Estimate | None:
        graph = self.listing.graph
        # Only a listing that has run ahead can be larger than the work allows for.
        work = math.inf if graph.size * self.state_work <= max(work, DIRECT_WORK[0]) else work / LONG_RUN_STATE_COST
        if not self.problem._is_inverted:
            if (solved := self._steady_state(graph, work, budget)) is None:
                return None
            if solved.size > SMALLEST or not graph.leads_to(graph.branches.stops).all():
                return self._estimate(solved, 0.0, f"all {graph.size:,} states")
        # These solves are in logarithms, and show the routes to the target.
        times = graph.costing(graph.branches.spread(self._columns(graph)[:, 2]))
        return by_cycles(self.problem, self.request, partial(_part, graph), partial(_part, times))

    def _steady_state(self, graph: StateGraph, work: float, budget: Budget) -> Solved | None:
        """Each closed class has its own mean, from cycles at a state that it often visits."""
        returns = graph.branches.stops
        whole = replace(
            graph, branches=replace(graph.branches, stops=returns & False), targets=np.where(returns, 0, graph.targets)
        )
        labels, roots = _closed_classes(whole)
        columns = self._columns(graph)
        if (found := totals(whole.stopping(np.isin(whole.targets, roots)), columns, budget, work)) is None:
            return None
        values, rounding = found
        means = values[roots, :2] / values[roots, 2:]
        gain, loss = means[0]
        if len(roots) > 1:
            ends = np.zeros((labels.max() + 1, 2))
            ends[labels[roots]] = means
            entered = whole.stopping(np.isin(labels[whole.targets], labels[roots]))
            paid = [whole.branches.sum(whole.branches.probabilities * own[labels[whole.targets]]) for own in ends.T]
            if (found := totals(entered, np.column_stack(paid), budget)) is None:
                return None
            (gain, loss), rounding = found[0][0], rounding + found[1]

        def table() -> Table:
            if roots.tolist() == [0] and not loss:
                return table_of(graph.states, values[:, 0], True)
            poisson = values @ [1, -1, loss - gain]
            return table_of(graph.states, poisson - poisson[0], False)

        return Solved(gain - loss, gain + loss, 0.0, 2 * rounding, table)


def _closed_classes(whole: StateGraph) -> tuple[Array, Array]:
    """Each state's communicating class, and a root in each class that is never left. Short cycles solve best."""
    labels = csgraph.connected_components(whole.matrix(np.ones(len(whole.targets))), connection="strong")[1]
    owners = labels[whole.branches.owners]
    closed = np.setdiff1d(labels, owners[owners != labels[whole.targets]])
    steps, rng = min(ROOT_SEARCH_STEPS, 100 * whole.size), np.random.default_rng(0)
    path = TableWalk(whole, Plain(1.0)).run(1, rng, Budget(limit=steps), steps, record=True).visits
    assert path is not None
    visits = np.bincount(path.states, minlength=whole.size) * 1.0
    visits[0] *= 100 * (visits[0] > 3)  # The start is kept if it will do, as samplers are for cycles from it.
    order = np.lexsort((-visits, labels))
    return labels, order[np.searchsorted(labels[order], closed)]


def _part(graph: StateGraph, chain: Chain, request: Request) -> Estimate:
    return solved_and_checked(chain, closed_and_checked(graph), request) or no_estimate()
