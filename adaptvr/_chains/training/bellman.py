"""The default trainer: least squares on the exact Bellman residual, anchored by returns.

All successors of a state are known, so its residual δ = log Tv − log v is exact, and a path's estimate is v(y₀)·exp(Σ
δ). But minimising δ² alone, which is Bellman residual minimisation, hardly sees an error that varies slowly from state
to state. δ² is nearly as small for a constant v as for the right one. So each state's residual is

    δ + β (G − log v),

where β is the *anchor weight*, and G is a return from that state, or its solved value if the chain is small. With e =
log v − log μ and Q the sampler's kernel, this is −(I − Q + β) e. Its square contains 2β⟨e, (I − Q) e⟩, which is to
first order the variance of the estimator. For a control variate the same holds without the logarithms.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from adaptvr._approximators.base import Approximator
from adaptvr._approximators.differentiable import Differentiable
from adaptvr._approximators.table import Table
from adaptvr._base.arguments import whole_number
from adaptvr._base.typing import Array
from adaptvr._chains.estimators.chain_run import QUICKLY_ENUMERATED
from adaptvr._chains.problems.graph import StateGraph, graph_around
from adaptvr._chains.sampling.solve import solve_log_values, solve_values
from adaptvr._chains.training.initial_values import InitialValues, explore, some_of
from adaptvr._chains.training.lost_routes import lost_routes, supporting_rows
from adaptvr._chains.training.residual_fit import ResidualFit, Rows
from adaptvr._chains.training.returns import batch_returns
from adaptvr._chains.training.simulator import PathBatch, PathLengths, Simulator
from adaptvr._chains.training.start import first_approximator
from adaptvr._chains.training.value_trainer import (
    ValueState,
    ValueTrainer,
    fitted_to,
    models_log,
    scale_weights,
)
from adaptvr._chains.tuning import (
    BELLMAN_ITERATIONS,
    EXACT_ANCHOR,
    FIRST_BELLMAN_ROWS,
    FLOAT32_ERROR,
    LARGEST_ANCHOR_WEIGHT,
    LINEAR_ANCHOR,
    LOG_ANCHOR,
    LOST_ROUTE_ERROR,
    MOST_BELLMAN_ROWS,
    SOLVED_DIRECTLY,
    TIMED_ANCHOR,
)
from adaptvr._training.named import Bellman, Implementation
from adaptvr._training.trainer import Quality, Report, Task


@dataclass(frozen=True)
class _Memory:
    """What the trainer carries from one step to the next."""

    solved: Array | None = None  # If the chain is enumerated, these are the exact outputs of all states.
    log_floor: float = -np.inf  # The log of the answer is known to be at least about this.
    routes: Sequence[InitialValues] = ()
    fragile: frozenset[int] = frozenset()  # These positions in `routes` have been lost at some time.


class ChainBellman(Implementation[Bellman], ValueTrainer):
    """Fits the Bellman residual, or solves for a `Table` if the chain is enumerated."""

    def step(self, task: Task, state: ValueState) -> tuple[ValueState, Report]:
        graph = state.simulator.graph
        if graph is None or not isinstance(task.approximator, Table):
            return _marked_if_lost(*super().step(task, state))
        table = _solved_table(task, graph)
        if not task.budget.allows():
            return state, Report(table, Quality(np.inf), warning="The budget ended before the table was solved.")
        return state, Report(table, Quality(0.0), {"states": graph.size}, done="solved directly")

    def _enumeration_limit(self, task: Task) -> int:
        if self.settings.max_states is None:
            return SOLVED_DIRECTLY if isinstance(task.approximator, Table) else QUICKLY_ENUMERATED
        return whole_number("max_states", self.settings.max_states, minimum=0)

    def _initial_values(self, simulator: Simulator) -> InitialValues | None:
        if simulator.graph is None:
            return explore(simulator, sweep=True)
        log = simulator.for_sampling or models_log(simulator.task)
        return InitialValues(
            simulator.graph.states, _solve(simulator.task, simulator.graph, log), log, PathLengths(200, 2000)
        )

    def _begin(self, simulator: Simulator, initial: InitialValues) -> tuple[Approximator, _Memory]:
        task, log = simulator.task, models_log(simulator.task)
        if simulator.graph is not None:
            return fitted_to(task, initial), _Memory(
                initial.values if log == initial.in_logs else np.exp(initial.values)
            )
        approximator = task.approximator
        is_new = isinstance(approximator, Differentiable) and not approximator._is_fitted and approximator.guess is None
        if not (initial.routes and log and is_new):
            return fitted_to(task, initial), _Memory()
        return first_approximator(task, initial), _Memory(None, float(initial.values[0]), list(initial.routes.values()))

    def _improve(self, state: ValueState, batch: PathBatch) -> tuple[Approximator, _Memory]:
        """Fit the residuals of the batch's states, of remembered ones, and of those along routes that were lost."""
        task, approximator, memory = state.simulator.task, state.approximator, state.memory
        if isinstance(approximator, Table):
            return _grown_table(task, approximator, batch), memory
        count = int(
            min(
                max(
                    FIRST_BELLMAN_ROWS * (1 + state.steps / 20),
                    min(3 * len(approximator.parameters_), 4000),
                    1.5 * batch.path_lengths.length,
                ),
                MOST_BELLMAN_ROWS,
            )
        )
        fresh = batch_returns(batch, approximator).at_most(count, task.rng)
        targets = fresh.targets if memory.solved is None else memory.solved[fresh.numbers]
        usable = np.isfinite(targets)
        targets = np.where(usable, targets, 0)
        weights = fresh.weights * scale_weights(task, targets, approximator.log_) * usable
        strength = EXACT_ANCHOR if memory.solved is not None else LOG_ANCHOR if approximator.log_ else LINEAR_ANCHOR
        strength = TIMED_ANCHOR if task.problem._is_timed else strength
        anchor_weight = min(strength / batch.path_lengths.length, LARGEST_ANCHOR_WEIGHT)
        # Where Tv is 0 there is no residual in logs, so the anchor acts alone.
        rows = Rows(fresh.states, weights / weights.sum(), targets, np.where(fresh.hopeless, 1, anchor_weight))
        quality = batch.quality
        # Remembered states have no return to scale their weights by, so they join only if no scaling is needed.
        if approximator.log_ == state.simulator.for_sampling:
            old = some_of(state.remembered, count // 3, task.rng)
            rows += Rows.unanchored(old, 0.3 * min(quality.error, 1))

        for position in sorted(memory.fragile):
            rows += supporting_rows(memory.routes[position], approximator, task.rng)
        floor = memory.log_floor
        if np.isfinite(floor) and np.isfinite(quality.log_mean):
            floor = max(floor, quality.log_mean - 2 * min(quality.log_mean_error, 1))
        # While the sampler is poor, v(y₀) is pinned so that the fit cannot flatten v.
        fit = ResidualFit(task, rows, floor if quality.error > 1 else -np.inf)
        # Long paths are expensive to draw, so each batch of them is worth more iterations.
        max_iterations = int(np.clip(batch.path_lengths.length / 400, BELLMAN_ITERATIONS, 2.5 * BELLMAN_ITERATIONS))
        improved = fit.improved(approximator, max_iterations, float32=quality.error > FLOAT32_ERROR)
        return improved, replace(memory, log_floor=floor)


def _marked_if_lost(state: ValueState, report: Report) -> tuple[ValueState, Report]:
    """Raise the reported error if v has lost a route, and remember the route so that later fits support it."""
    if state.memory is None or not state.memory.routes or report.warning:
        return state, report
    quality = report.quality
    lost = lost_routes(state.memory.routes, state.approximator, quality.log_mean)
    if lost:
        report = replace(
            report,
            quality=replace(quality, error=quality.error + LOST_ROUTE_ERROR),
            figures=report.figures | {"lost_ways": len(lost)},
        )
    return replace(
        state, memory=replace(state.memory, fragile=state.memory.fragile.union(lost if state.steps > 1 else []))
    ), report


def _solve(task: Task, graph: StateGraph, log: bool) -> Array:
    return solve_log_values(graph, task.budget) if log else solve_values(graph, task.budget)


def _solved_table(task: Task, graph: StateGraph) -> Approximator:
    log = models_log(task)
    states, outputs = graph.states[: graph.size], _solve(task, graph, log)
    return task.approximator._started(states, outputs, log, task.rng)._set_to(states, outputs)


def _grown_table(task: Task, table: Table, batch: PathBatch) -> Approximator:
    """Solve on all states seen so far, and those next to the newest paths. The rest count as 0."""
    seen = batch.episodes.graph.states
    states = np.concatenate([table.states_.astype(seen.dtype), seen])[:SOLVED_DIRECTLY]
    return _solved_table(task, graph_around(task.problem, states, task.budget)[0])
