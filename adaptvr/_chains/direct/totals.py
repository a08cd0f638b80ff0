"""Total costs until a chain stops."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from adaptvr._approximators.table import Table
from adaptvr._base.budget import Budget
from adaptvr._base.estimate import Estimate, _Figures
from adaptvr._base.typing import Array
from adaptvr._chains.direct.solver import Solved, Solver
from adaptvr._chains.estimators.chain_run import ChainRun
from adaptvr._chains.estimators.measures_from_values import controlled_measure, sampling_measure
from adaptvr._chains.estimators.unseen import is_exact
from adaptvr._chains.problems.chain import Chain
from adaptvr._chains.problems.graph import StateGraph
from adaptvr._chains.sampling.elimination import eliminated, rounding_share, step_costs
from adaptvr._chains.sampling.solve import (
    SOLVER_ERROR,
    checked_log_values,
    factorising_work,
    solve_log_values,
    solve_values,
)
from adaptvr._chains.sampling.table_walk import TableWalk
from adaptvr._chains.tuning import CHECKING_PATHS, ITERATED_BRANCH_WORK, QUICK_ELIMINATION_WORK, TABLE_CHECK_LENGTH
from adaptvr._sampling.request import Goal, Request


class TotalSolver(Solver):
    def __init__(self, chain: Chain, request: Request) -> None:
        super().__init__(chain, chain, request)

    def _whole(self, work: float, budget: Budget) -> Estimate | None:
        result = solved_and_checked(self.chain, graph := self.listing.closed_graph(), self.request)
        # Rounding would otherwise hide whether an event is certain.
        if result and result.reliable and graph.discount == 1 and (graph.branches.costs == graph.branches.stops).all():
            return replace(result, _figures=_Figures(1.0, 0.0, 0.0, bounds=self.bounds))
        return result

    def _solved(self, graph: StateGraph, work: float, budget: Budget) -> Solved | None:
        is_trapping = self.chain._trap_cost and graph.discount == 1
        if is_trapping and not graph.leads_to(graph.branches.stops | graph.escapes).all():
            return None
        if (found := totals(graph, np.column_stack([step_costs(graph), graph.escape_chances]), budget, work)) is None:
            return None
        (gain, loss, escape), values = found[0][0], found[0][:, 0] - found[0][:, 1]
        table = partial(table_of, graph.states[: graph.size], values, not loss)
        return Solved(
            gain - loss, gain + loss, escape, found[1], table, stake=float(np.abs(graph.branches.costs).max())
        )


def solved_and_checked(chain: Chain, graph: StateGraph, request: Request) -> Estimate | None:
    """Solve on a closed graph. A few paths with the solved values measure their rounding, and show the routes."""
    run, rng, budget = ChainRun(chain, graph, request), request.rng, request.budget
    in_logs = bool(graph.branches.costs.min() >= 0)
    outputs = (solve_log_values if in_logs else solve_values)(graph, budget.share(0.7))
    if not budget.allows():
        return None
    states = graph.states[: graph.size]
    purpose = "importance_sampling" if in_logs else "control_variate"
    table = _table(states, outputs, in_logs)._with(
        trained_for_=chain.checkpoint_description()
        | {"purpose": purpose, "trainer": "Bellman()", "ended": "solved directly"},
        history_=[
            {"step": 1, "seconds": 0.0, "evaluations": budget.spent, "error": 0.0, "best": True, "states": graph.size}
        ],
    )
    measure = sampling_measure(chain, graph, table, rng, budget) if in_logs else controlled_measure(chain, table)
    name = "importance sampling" if in_logs else "martingale control variate"
    if not is_exact(TableWalk(graph, measure)):
        result = run.sample(measure, f"{name} with a Table partly solved on {graph.size:,} states")
        return replace(result, approximator=table)
    brief = replace(request, goal=Goal(CHECKING_PATHS), max_length=TABLE_CHECK_LENGTH)
    method, found = (
        f"{name} with a Table solved on all {graph.size:,} states",
        run.examined(measure, request.spare_rng()),
    )
    result = replace(run, request=brief).sample(measure, method, found)
    return request.goal.judged(replace(result, approximator=table))


def totals(graph: StateGraph, costs: Array, budget: Budget, most_work: float = math.inf) -> tuple[Array, float] | None:
    """Each state's value for each column of non-negative `costs` by state, and their relative error, or None."""
    # A plane's band is wide, but a good order of elimination needs far less work than that.
    work = factorising_work(graph.matrix(graph.branches.probabilities)[:, : graph.size])
    is_narrow = work <= max(QUICK_ELIMINATION_WORK, 3.0 * graph.size**2)
    if is_narrow and (values := eliminated(graph, costs)) is not None:
        return values, rounding_share(graph)
    if ITERATED_BRANCH_WORK * len(graph.targets) * costs.any(axis=0).sum() > most_work:
        return None
    columns = []
    for own in costs.T:
        logs, is_accurate = checked_log_values(graph.costing(graph.branches.spread(own)), budget)
        if not is_accurate or logs.max() > 700:
            return None
        columns.append(np.exp(np.maximum(logs, -700)) * (logs > -700))
    return np.column_stack(columns), SOLVER_ERROR


def table_of(states: Array, values: Array, in_logs: bool) -> Table:
    outputs = np.log(values, out=np.full(len(values), -np.inf), where=values > 0) if in_logs else values
    return _table(states, outputs, in_logs)


def _table(states: Array, outputs: Array, in_logs: bool) -> Table:
    return Table()._started(states, np.zeros(len(states)), in_logs, np.random.default_rng(0))._set_to(states, outputs)
