"""The outline shared by the trainers that learn from simulated paths of a chain.

The first training step finds initial values and fits the approximator to them. Every step ends by drawing a batch of
paths with the new approximator. That batch measures its quality, and then trains the next one, so quality is always
judged on paths that did not train it. A subclass supplies the update, as `_improve`.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from adaptvr._approximators.base import Approximator
from adaptvr._approximators.differentiable import Differentiable, Linear
from adaptvr._approximators.learned import Learned
from adaptvr._approximators.neural_net import NeuralNet
from adaptvr._approximators.regressor import Regressor
from adaptvr._approximators.table import Table
from adaptvr._base.typing import Array
from adaptvr._chains.estimators.chain_run import QUICKLY_ENUMERATED
from adaptvr._chains.problems.chain import Chain
from adaptvr._chains.problems.listing import enumerate_states
from adaptvr._chains.sampling.dead_ends import stopping_at_dead_ends
from adaptvr._chains.sampling.measures import require_non_negative_costs
from adaptvr._chains.sampling.samplers import JumpMultipliers
from adaptvr._chains.training.initial_values import InitialValues, explore, some_of, with_routes
from adaptvr._chains.training.returns import Returns, Traces
from adaptvr._chains.training.simulator import PathBatch, Simulator
from adaptvr._chains.tuning import (
    DIRECT_SHARE,
    FIRST_BATCH_STEPS,
    FIRST_REMEMBERED,
    FIT_STATES,
    MOST_REMEMBERED,
    REMEMBERED_PER_STEP,
)
from adaptvr._optimise.optimiser import Optimiser
from adaptvr._optimise.regression_sum import fitted_by
from adaptvr._training.methods import require_suited
from adaptvr._training.trainer import DIVERGED, Quality, Report, Task, Trainer

NOT_FOUND = (
    "The target (or any cost) was not found by exploring. Check that it can be reached from the initial "
    "state, or give the approximator a `guess` that leads there."
)


@dataclass(frozen=True)
class ValueState:
    """What a trainer of values carries from one step to the next."""

    simulator: Simulator
    approximator: Any = None  # This is None before the first step.
    batch: PathBatch | None = None  # These paths were drawn with `approximator`, and have not trained it.
    remembered: Any = None  # These states come from the search and earlier paths, so no region is forgotten.
    memory: Any = None  # Each trainer keeps what it likes here.
    steps: int = 0
    lost: tuple[InitialValues, ...] = ()  # An earlier sampler lost these routes, so they join what the search finds.


class ValueTrainer(Trainer):
    """The first step fits the initial values. Each later one improves on them, from the last step's paths."""

    _only_regresses = False  # If true, it needs no gradients, so any regressor will do.
    _only_samplers = False  # If true, it cannot train a control variate.
    _takes_multipliers = False  # If true, it can train `JumpMultipliers`.
    _direct_share = DIRECT_SHARE

    def init(self, task: Task) -> ValueState:
        require_suited(self, task, Chain)
        if task.problem._has_deadline:  # Even a control is best learned from paths that reach the target.
            task = replace(task, purpose="importance_sampling")
        if reason := self._refusal(task):
            raise ValueError(reason)
        if task.approximator._is_fitted:
            task.approximator._require_state_size(len(task.problem.initial_state))
        require_a_net_that_fits(task)
        limit = self._enumeration_limit(task)
        graph = enumerate_states(task.problem, limit, task.budget.share(0.5)) if limit else None
        if graph is not None and task.purpose == "importance_sampling":
            require_non_negative_costs(graph.branches, graph.states)
        if graph is not None and models_log(task) and graph.branches.costs.min() < 0:
            raise ValueError("An approximator with log=True cannot hold the values of negative costs. Use log=False.")
        if graph is None:
            task = replace(task, problem=stopping_at_dead_ends(task.problem, task.budget))
        return ValueState(Simulator(task, graph))

    def step(self, task: Task, state: ValueState) -> tuple[ValueState, Report]:
        simulator = state.simulator
        if (last := state.batch) is not None:
            state, path_lengths = _prepared(state, last), last.path_lengths
            with np.errstate(all="ignore"):  # Divergence is caught and reported below.
                approximator, memory = self._improve(state, last)
                if not _is_sane(approximator, state.remembered):
                    return state, Report(state.approximator, Quality(math.inf), warning=DIVERGED)
        elif simulator.graph is not None and not simulator.graph.branches.costs.any():
            return state, Report(blank(task), Quality(0.0), done="no cost can be reached, so the value is 0")
        elif (initial := with_routes(self._initial_values(simulator), state.lost, simulator.chain)) is None:
            return state, Report(blank(task), Quality(math.inf), warning=NOT_FOUND)
        else:
            (approximator, memory), path_lengths = self._begin(simulator, initial), initial.path_lengths
            state = replace(state, remembered=initial.some_states(FIRST_REMEMBERED, task.rng))
        batch = simulator.sample(approximator, path_lengths, self._batch_steps(state), self._direct_share)
        state = replace(state, approximator=approximator, batch=batch, memory=memory, steps=state.steps + 1)
        return state, Report(
            approximator, batch.quality, {"path_length": batch.path_lengths.length} | self._figures(state)
        )

    def fallback(self, task: Task) -> Learned:
        return blank(task)

    @property
    def _name(self) -> str:
        return type(self).__name__

    def _suits(self, task: Task) -> bool:
        return not self._refusal(task)

    def _refusal(self, task: Task) -> str:
        """Why this trainer does not suit the task, or an empty string if it does."""
        name, kind = self._name, type(task.approximator).__name__
        if not isinstance(task.approximator, Approximator | JumpMultipliers):
            return (
                f"A {kind} is for another kind of problem, as a GaussianMixture is for a RareEvent. On a discrete "
                "chain, use av.NeuralNet(), av.Table(), av.LinearBasis(), av.KernelRidge() or av.JumpMultipliers()."
            )
        if task.problem._has_deadline and (
            self._only_samplers or isinstance(task.approximator, Table | JumpMultipliers) or not models_log(task)
        ):
            return (
                f"{name} with {kind} has no form for a `horizon` in continuous time, which needs a smooth log v and "
                "a trainer of values. Use Bellman() with NeuralNet()."
            )
        if isinstance(task.approximator, JumpMultipliers):
            if task.purpose == "control_variate":
                return (
                    "JumpMultipliers is a sampler, and a control needs values. Use LeastSquares() with LinearBasis()."
                )
            if not self._takes_multipliers:
                return (
                    f"{name} learns values, and JumpMultipliers holds none. Use CrossEntropy() with JumpMultipliers()."
                )
        if self._only_samplers and task.purpose == "control_variate":
            other = "LeastSquares" if isinstance(task.approximator, Regressor) else "TD"
            return f"{name} adapts a sampler, and has no form for a control variate. Use {other}() with {kind}."
        if isinstance(task.approximator, Regressor) and not self._only_regresses:
            return f"{name} needs gradients, which a scikit-learn regressor does not give. Use LeastSquares() with it."
        return ""

    def _enumeration_limit(self, task: Task) -> int:
        return QUICKLY_ENUMERATED

    def _batch_steps(self, state: ValueState) -> float:
        """Batches grow, as a good approximator needs more data both to improve and to be measured."""
        return FIRST_BATCH_STEPS * min(1 + state.steps / 8, 6)

    def _initial_values(self, simulator: Simulator) -> InitialValues | None:
        return explore(simulator, sweep=False)

    def _begin(self, simulator: Simulator, initial: InitialValues) -> tuple[Approximator | JumpMultipliers, object]:
        """The first approximator, and the trainer's first memory."""
        return fitted_to(simulator.task, initial), None

    def _figures(self, state: ValueState) -> dict[str, float]:
        """Further entries for this step's record in the history."""
        return {}

    @abstractmethod
    def _improve(self, state: ValueState, batch: PathBatch) -> tuple[Approximator | JumpMultipliers, object]:
        """The next approximator, and the trainer's next memory."""


def _prepared(state: ValueState, batch: PathBatch) -> ValueState:
    """Remember some of the batch's states, and let a growing basis grow."""
    task, approximator = state.simulator.task, state.approximator
    if isinstance(approximator, Differentiable) and approximator._can_grow():
        traces = Traces.of(task.problem, batch.episodes, approximator)
        returns = traces.returns().at_most(FIT_STATES, task.rng)
        weights = returns.weights * scale_weights(task, returns.targets, approximator.log_)
        approximator = approximator._with_room_for(
            returns.states, returns.targets - traces.outputs[returns.numbers], weights
        )
    fresh = batch.some_states(REMEMBERED_PER_STEP)
    remembered = np.concatenate([some_of(state.remembered, MOST_REMEMBERED, task.rng), fresh])
    return replace(state, approximator=approximator, remembered=remembered)


def _is_sane(approximator: Approximator | JumpMultipliers, states: Array) -> bool:
    """Whether the outputs are finite and far from overflow, so that training has not diverged."""
    if isinstance(approximator, JumpMultipliers):
        return bool(np.isfinite(approximator._current_logs()).all())
    outputs = approximator._outputs(states[-FIT_STATES:])
    outputs = outputs[outputs != -np.inf] if isinstance(approximator, Table) and approximator.log_ else outputs
    return bool((np.abs(outputs) < (1e9 if approximator.log_ else 1e140)).all())


def models_log(task: Task) -> bool:
    """Whether the approximator's outputs are log v. By default they are for importance sampling."""
    approximator = task.approximator
    if isinstance(approximator, JumpMultipliers):
        return True
    if approximator._is_fitted:
        return approximator.log_
    return task.purpose == "importance_sampling" if approximator.log is None else bool(approximator.log)


def blank(task: Task) -> Approximator | JumpMultipliers:
    """The user's approximator if it is trained, and otherwise one that has learned nothing."""
    approximator, start = task.approximator, task.problem._start()
    if approximator._is_fitted:
        return approximator
    if not isinstance(approximator, JumpMultipliers):
        return approximator._started(start, np.zeros(1), models_log(task), task.rng)
    given = approximator.multipliers is not None
    return approximator._set_to(
        approximator._current_logs() if given else np.zeros(task.problem._kinds()), start.shape[1]
    )


def require_a_net_that_fits(task: Task) -> None:
    """Laying a net out refuses one with too many parameters, which is better heard before a search than after it."""
    if isinstance(net := task.approximator, NeuralNet) and net.module is None and not net._is_fitted:
        blank(replace(task, approximator=net._with(guess=None), rng=np.random.default_rng(0)))


def fitted_to(task: Task, initial: InitialValues, max_iterations: int = 15) -> Approximator:
    """A new approximator fitted to the initial values. One that is trained, or has a guess, starts from that."""
    log = models_log(task)
    states, outputs = initial.outputs(log)
    if task.approximator._is_fitted or len(states) == 0:
        return cast(Approximator, blank(task))
    if task.approximator.guess is not None:
        outputs = task.approximator._started(states, outputs, log, task.rng)._offsets(states)
    started = task.approximator._started(states, outputs, log, task.rng, extent=initial.states)
    if not isinstance(started, Table):
        rows = some_of(np.arange(len(states)), FIT_STATES, task.rng)
        states, outputs = states[rows], outputs[rows]
    if isinstance(started, Linear) and not initial.in_logs:  # A close fit to noisy costs would extrapolate wildly.
        max_iterations = min(max_iterations, 1)
    return started._fitted(states, outputs, scale_weights(task, outputs, log), max_iterations)


def refitted(state: ValueState, returns: Returns, optimiser: Optimiser | None = None) -> Approximator:
    """Regress on the returns. Remembered states are lightly held at their present values, so v stays put there."""
    task, approximator = state.simulator.task, state.approximator
    states, targets, weights = returns.states, returns.targets, returns.weights
    if len(states) == 0:
        return approximator
    if not isinstance(approximator, Table):
        old = np.unique(some_of(state.remembered, FIT_STATES // 4, task.rng), axis=0)
        states, targets = np.concatenate([states, old]), np.concatenate([targets, approximator._outputs(old)])
        weights = np.concatenate([weights, np.full(len(old), 0.01 * weights.min())])
    weights = weights * scale_weights(task, targets, approximator.log_)
    if optimiser is not None:
        return fitted_by(optimiser, task, approximator, states, targets, weights)
    return approximator._fitted(states, targets, weights, max_iterations=10)


def scale_weights(task: Task, targets: Array, log: bool) -> Array:
    """Weights that make errors in the outputs count as the purpose needs: relative for sampling, else absolute."""
    if log == (task.purpose == "importance_sampling") or isinstance(task.approximator, Table) or len(targets) == 0:
        return np.ones(len(targets))
    log_weights = 2 * targets if log else -2 * np.log(np.maximum(np.abs(targets), 1e-300))
    return np.exp(np.clip(log_weights - np.median(log_weights), -20, 20))
