"""Chains with a horizon, solved on the states of the chain without it."""

from __future__ import annotations

from functools import partial

import numpy as np

from adaptvr._approximators.timed_table import TimedTable
from adaptvr._base.budget import Budget
from adaptvr._base.estimate import Estimate
from adaptvr._base.typing import Array
from adaptvr._chains.direct.krylov import KRYLOV_ERROR
from adaptvr._chains.direct.solver import Solved, Solver
from adaptvr._chains.direct.totals import TotalSolver
from adaptvr._chains.direct.transient import Transient, Values
from adaptvr._chains.problems.graph import StateGraph
from adaptvr._chains.problems.horizon import Limited
from adaptvr._chains.sampling.elimination import step_costs
from adaptvr._chains.tuning import MOST_TIMED_ENTRIES, MULTIPLICATIONS_PER_STEP, SOLVED_AT_ONCE
from adaptvr._sampling.request import Request


class HorizonSolver(Solver):
    chain: Limited

    def __init__(self, chain: Limited, request: Request) -> None:
        super().__init__(chain, chain._untimed, request)
        self.horizon = float(chain.initial_state[-1])
        # Listing the steps left too gives an ordinary `Table`, whose logarithms cannot underflow.
        self.by_steps = TotalSolver(chain, request) if chain._has_step_limit else None

    def attempt(self, work: float, is_last_resort: bool = False) -> Estimate | None:
        if self.by_steps is not None:
            self.listing.grow(int(SOLVED_AT_ONCE / self.horizon) + 1, SOLVED_AT_ONCE, self.request.budget.share(0.1))
            is_small = self.listing.is_complete and self.listing.count * self.horizon <= SOLVED_AT_ONCE
            if is_small and (result := self.by_steps.attempt(work, True)):
                return result
        result = super().attempt(work, is_last_resort)
        return result if result or self.by_steps is None else self.by_steps.attempt(work, is_last_resort)

    def _may_pay(self, graph: StateGraph) -> bool:
        states = graph.states[: graph.size]
        return super()._may_pay(graph) or bool(
            (self.chain._final_values(states) != 0).any() or self.chain._flows(states).any()
        )

    def _nearest_cost(self) -> int | None:
        if not self.chain._pays_for_time:
            return super()._nearest_cost()
        graph = self.listing.graph
        states = graph.states[: graph.size]
        pays = (
            (self.chain._final_values(states) != 0) | (self.chain._flows(states) != 0) | step_costs(graph).any(axis=1)
        )
        return int(np.argmax(pays)) if pays.any() else None

    def _solved(self, graph: StateGraph, work: float, budget: Budget) -> Solved | None:
        chain, states, work = self.chain, graph.states[: graph.size], work * MULTIPLICATIONS_PER_STEP
        if chain._has_deadline and graph.discount < 1:
            return None
        finals = _parts(chain._final_values(states) / graph.discount)
        if chain._window is None:
            found = self._values(graph, self.horizon, finals, work, budget)
        else:
            found = self._values_with_window(graph, chain._window, work, budget)
        if found is None:
            return None
        gain, loss, escape = found.values[-1, 0]
        table = partial(_table, states, found, chain._is_guided_by_value and not loss)
        stake = max(finals.max(), np.abs(graph.branches.costs).max(), np.abs(chain._flows(states)).max() * self.horizon)
        return Solved(gain - loss, gain + loss, min(escape, 1), found.error, table, found.method, float(stake))

    def _values(self, graph: StateGraph, time: float, finals: Array, work: float, budget: Budget) -> Values | None:
        """The columns are the positive and negative parts, and the chance of escaping."""
        chain, branches, states = self.chain, graph.branches, graph.states[: graph.size]
        rates = chain._total_rates(np.column_stack([states, np.full(graph.size, self.horizon)]))
        moves = graph.matrix(graph.discount * branches.probabilities * branches.spread(rates))[:, : graph.size]
        flows = rates[:, None] * np.column_stack([step_costs(graph), graph.escape_chances]) + _parts(
            chain._flows(states)
        )
        used = flows.any(axis=0) | finals.any(axis=0) | (np.arange(3) == 0)
        exits = rates * graph.exits
        goal = self.request.goal
        may_be_rough = self.listing.ranks_by_chance and goal.atol is None and (goal.rtol or 1) > 100 * KRYLOV_ERROR
        transient = Transient(moves, exits, flows[:, used], finals[:, used], time, chain._has_step_limit, may_be_rough)
        found = transient.solved(work, budget)
        if found is None:
            return None
        values = np.zeros((*found.values.shape[:2], 3))
        values[..., used] = found.values
        return found._replace(values=values)

    def _values_with_window(self, graph: StateGraph, window: float, work: float, budget: Budget) -> Values | None:
        """Within the window a path stops on paying. Before it, nothing pays, and the window's values are the end."""
        branches, inside = graph.branches, self.chain._final_values(graph.states[: graph.size])
        late: Values | None = Values(np.zeros(1), np.zeros((1, graph.size, 3)), 0.0, "")
        if window > 0:
            late = self._values(graph.stopping(branches.costs != 0), window, _parts(0 * inside), work / 2, budget)
        if late is None:
            return None
        late.values[:, inside != 0] = 1, 0, 0
        if window == self.horizon:
            return late
        unpaid = graph.costing(0 * branches.costs)
        if (early := self._values(unpaid, self.horizon - window, late.values[-1], work / 2, budget)) is None:
            return None
        times, values = np.append(late.times, window + early.times), np.concatenate([late.values, early.values])
        return Values(times, values, late.error + early.error, early.method)


def _parts(values: Array) -> Array:
    return np.column_stack([np.maximum(values, 0), np.maximum(-values, 0), np.zeros(len(values))])


def _table(states: Array, found: Values, in_logs: bool) -> TimedTable:
    """A very large one keeps fewer times."""
    stride = 1 + min(found.values[..., 0].size // MOST_TIMED_ENTRIES, len(found.times) // 3)
    values, times = found.values[::-stride][::-1], found.times[::-stride][::-1]
    return TimedTable.of(states, times, values[..., 0] - values[..., 1], in_logs)
