"""Policy iteration for the questions that pay for time or at their horizon.

The *return* G of a visit is what the next steps of its path score, with v for the rest. For a control, the last control
is subtracted from that. For `Survival`, every twisted path pays, and G is the log of its weight (Todorov, 2009).

`LeastSquares` regresses on G. But v may depend far more on the time than on the state, and only the state matters to a
path. So `Bellman` fits the residual δ of Kolmogorov's backward equation, anchored by G as in `bellman.py`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from adaptvr._approximators.base import Approximator
from adaptvr._approximators.differentiable import Differentiable
from adaptvr._approximators.table import Table
from adaptvr._base.budget import BudgetExhausted
from adaptvr._base.typing import Array
from adaptvr._chains.estimators.values import Values
from adaptvr._chains.problems.branches import offsets_of
from adaptvr._chains.problems.chain import Chain
from adaptvr._chains.problems.graph import graph_around
from adaptvr._chains.sampling.batch_walk import Watched
from adaptvr._chains.sampling.measures import Controlled, Measure
from adaptvr._chains.sampling.paths import Exploration
from adaptvr._chains.sampling.reward_walk import RewardWalk, Twisted
from adaptvr._chains.training.initial_values import some_of
from adaptvr._chains.training.recorded_paths import PathIndex
from adaptvr._chains.training.simulator import quality_of
from adaptvr._chains.training.value_trainer import blank
from adaptvr._chains.tuning import (
    BELLMAN_ITERATIONS,
    DIRECT_SHARE,
    FEWEST_TIMED_PATHS,
    FIRST_BATCH_STEPS,
    FIT_STATES,
    LARGEST_TWIST,
    LONGEST_TRAINING_PATH,
    MOST_BATCH_PATHS,
    RETURN_ANCHOR,
    RETURN_STEPS,
    TIME_DIFFERENCE,
)
from adaptvr._training.named import Bellman, Implementation, LeastSquares
from adaptvr._training.trainer import Quality, Report, Task


@dataclass(frozen=True)
class TimedState:
    approximator: Any
    states: Array | None = None  # These come from the last batch, with their `returns`.
    returns: Array | None = None
    length: float = 100.0
    steps: int = 0


def timed_measure(chain: Chain, approximator: object, for_sampling: bool) -> Measure:
    """With no approximator, v is constant."""
    values = None if approximator is None else Values.of(chain, approximator, quickly=for_sampling)
    if for_sampling:
        return Twisted(_zeros if values is None else values.log)
    return Controlled(1.0, values or _zeros)


def _zeros(states: Array) -> Array:
    return np.zeros(len(states))


class TimedTrainer(Implementation[Bellman | LeastSquares]):
    _unused_settings = ("optimiser", "max_states")

    def init(self, task: Task) -> TimedState:
        own, in_logs = task.approximator, task.purpose == "importance_sampling"
        if not isinstance(own, Approximator) or isinstance(own, Table):
            raise ValueError(
                f"A {type(own).__name__} has no form for a time that is continuous. Use av.NeuralNet(), "
                "av.LinearBasis() or av.KernelRidge()."
            )
        if (own.log_ if own._is_fitted else own.log) not in (None, in_logs):
            raise ValueError(f'With purpose="{task.purpose}", this problem needs an approximator with log={in_logs}.')
        if isinstance(self.settings, Bellman) and not isinstance(own, Differentiable):
            raise ValueError(
                "Bellman needs gradients, which a scikit-learn regressor does not give. Use LeastSquares()."
            )
        return TimedState(own)

    def step(self, task: Task, state: TimedState) -> tuple[TimedState, Report]:
        if state.states is None:
            state = self._with_batch(task, state)[0]
        assert state.states is not None and state.returns is not None
        own, states, returns = state.approximator, state.states, state.returns
        is_new = not own._is_fitted
        if is_new:
            own = own._started(states, returns, task.purpose == "importance_sampling", task.rng)
        if is_new or isinstance(self.settings, LeastSquares):
            own = own._fitted(states, returns, np.ones(len(states)), max_iterations=4 if is_new else 8)
        if isinstance(self.settings, Bellman):
            own = _with_small_residuals(task, own, states, returns, state.length)
        state, quality = self._with_batch(task, TimedState(own, length=state.length, steps=state.steps + 1))
        return state, Report(own, quality, {"path_length": state.length})

    def fallback(self, task: Task) -> Any:
        return blank(task)

    def _with_batch(self, task: Task, state: TimedState) -> tuple[TimedState, Quality]:
        chain, rng, in_logs = task.problem, task.rng, task.purpose == "importance_sampling"
        measure = timed_measure(chain, state.approximator if state.approximator._is_fitted else None, in_logs)
        steps = min(2 * FIRST_BATCH_STEPS * min(1 + state.steps / 4, 4), task.budget.evaluations_left / 4)
        count = int(np.clip(steps / state.length, FEWEST_TIMED_PATHS, MOST_BATCH_PATHS))
        exploration, direct = Exploration.draw(count, state.length, rng), np.arange(count) < (1 - DIRECT_SHARE) * count
        exploration.ends[direct] = 0
        seen: list[tuple[Array, ...]] = []

        def watch(step: Watched) -> None:
            # A return is the policy's own only from the step on which its path stops exploring.
            kept = exploration.ends[step.paths] <= len(seen)
            terms = step.move.step.log_ratios if in_logs else step.move.step.gains
            seen.append((step.paths[kept], step.states[kept], step.values[kept], terms[kept]))

        paths = RewardWalk(chain, measure).run(count, rng, task.budget, LONGEST_TRAINING_PATH, exploration, watch=watch)
        if paths.cut_off.any() and not task.budget.allows(count):
            raise BudgetExhausted
        owners, states, values, terms = map(np.concatenate, zip(*seen, strict=True))
        order = np.argsort(owners, kind="stable")
        index = PathIndex(offsets_of(np.bincount(owners, minlength=count)), order, 0)
        # These are λ-returns. The first has no v for the rest, and so takes whole paths.
        decay, ahead = 1 - state.approximator._is_fitted / RETURN_STEPS, np.append(values[order[1:]], 0)
        ahead[index.offsets[1:] - 1] = 0
        returns = index.sums_ahead(terms[order] + (1 - decay) * ahead, np.full(len(order), decay))
        rows = some_of(np.arange(len(order)), FIT_STATES, rng)
        quality = quality_of(paths, direct, in_logs) if paths.paid.any() else Quality(math.inf)
        length = float(paths.lengths[direct].mean())
        return TimedState(state.approximator, states[order[rows]], returns[rows], length, state.steps), quality


def _with_small_residuals(task: Task, own: Differentiable, states: Array, returns: Array, length: float) -> Any:
    """A residual is per step, or per time left if that is shorter. Near the horizon the anchor alone sets v."""
    chain = task.problem
    graph, numbers = graph_around(chain, states, task.budget)
    assert graph.clock is not None
    (rates, later), branches, size = graph.clock, graph.branches, graph.size
    times, rows = graph.states[:size, -1], np.arange(size)
    targets = np.bincount(numbers, returns) / np.bincount(numbers)
    lasts = 1 / (rates + 1 / times)
    anchors = np.maximum(lasts / times, RETURN_ANCHOR / max(length, RETURN_ANCHOR))
    flows = chain._flows(chain._untimed_states(graph.states[:size])) * lasts
    chances, slopes = branches.probabilities * branches.spread(rates * lasts), lasts / (TIME_DIFFERENCE * times)

    def residuals(outputs: Array) -> tuple[Array, Callable[[], sparse.csr_array]]:
        here = outputs[:size]
        if own.log_:
            with np.errstate(divide="ignore"):
                ahead = np.where(branches.stops, np.log(branches.costs), graph.at_targets(outputs, 0.0))
            shares = chances * np.exp(np.minimum(ahead - branches.spread(here), LARGEST_TWIST))
            drifts, diagonal = branches.sum(shares - chances), branches.sum(shares)
        else:
            shares, diagonal = chances, branches.sum(chances)
            drifts = flows + branches.sum(chances * (branches.costs + graph.at_targets(outputs, 0.0))) - diagonal * here
        errors = drifts - slopes * (here - outputs[later]) + anchors * (targets - here)

        def jacobian() -> sparse.csr_array:
            entries = np.append(-diagonal - slopes - anchors, slopes), (np.tile(rows, 2), np.append(rows, later))
            return sparse.csr_array(graph.matrix(shares) + sparse.csr_array(entries, shape=(size, len(outputs))))

        return errors, jacobian

    return own._minimised(graph.states, residuals, BELLMAN_ITERATIONS, task.budget)
