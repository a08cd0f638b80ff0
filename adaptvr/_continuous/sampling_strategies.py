"""How `estimate` trains and uses a sampler for a continuous chain: one solved on a grid, or a net."""

from __future__ import annotations

import contextlib
import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, Self

import numpy as np

from adaptvr._base.advice import MORE_WORK
from adaptvr._base.budget import Budget, BudgetExhausted
from adaptvr._base.estimate import Estimate
from adaptvr._base.threads import one_thread
from adaptvr._continuous.estimators import LARGEST_REFILLED_BATCH, proposal_measure, sample_continuous
from adaptvr._continuous.grid.training import GRID_FAULTS, GridTraining
from adaptvr._continuous.learned import NoiseSampler
from adaptvr._continuous.lost_routes import examined, routes_of, weighed
from adaptvr._continuous.population import LogValue, Population
from adaptvr._continuous.problems import ContinuousChain
from adaptvr._continuous.reduction import Reduction, reduced
from adaptvr._continuous.sampler_training import SamplerTraining
from adaptvr._continuous.setup import InFewDirections, continuous_setup
from adaptvr._continuous.tuning import (
    CALL_COST,
    CONTINUOUS_TRAINING_SHARE,
    GRID_GROWTH,
    NET_PATH_LENGTH,
    SETTLED_PATH_ERROR,
    STEPS_AFTER_TEACHING,
    STEPS_WORTH_A_FINER_GRID,
    STEPS_WORTH_A_NET,
    STRAGGLER_SHARE,
    TRAINING_PATH_COST,
    UNSETTLED_PATH_ERROR,
    WINDOW_TRIAL_PATHS,
    WINDOWED_PATH_ERROR,
    WINDOWED_PATH_LENGTH,
)
from adaptvr._sampling.designs import Design, batch_for
from adaptvr._sampling.request import Goal, Request
from adaptvr._sampling.unseen_mass import CHECK_FAULTS, UNCHECKED, unchecked_for
from adaptvr._training.loop import Training
from adaptvr._training.train_and_sample import TRIAL_SHARE, Learning, Strategy
from adaptvr._training.trainer import Task, Trainer

STEPS_PER_SECOND = 1e7  # This rough speed of one core turns a time limit into a number of steps.
UNSETTLED = f"The sampler had not settled when training ended, so it may miss routes to a payoff. {MORE_WORK}"


def affordable_steps(budget: Budget) -> float:
    return min(budget.evaluations_left, budget.seconds_left * STEPS_PER_SECOND)


def training_for(chain: ContinuousChain, trainer: Trainer, request: Request, start: Any = None) -> Training:
    task = Task(chain, start, "importance_sampling", request.rng, request.budget.share(CONTINUOUS_TRAINING_SHARE))
    return Training(*continuous_setup(task, trainer))


class Sampling(Learning):
    """What the two share. `method` is a template for the result's, in which {} stands for the sampler's `name`."""

    design, method = Design(), "importance sampling with {}"

    @property
    @abstractmethod
    def name(self) -> str: ...

    @property
    @abstractmethod
    def log_value(self) -> LogValue | None:
        """On the whole chain, if v is good enough for weight windows."""

    @abstractmethod
    def _batch(self, request: Request) -> int:
        """The paths of the first chunk, or 0 for the usual few."""

    def slack(self, request: Request) -> float:
        return 0.0

    def check(self, request: Request) -> Callable[[Estimate], Estimate]:
        """It holds a result to the paths of weighted ensembles."""
        chain, state, sampler = self.training.task.problem, self.training.state, self.learned
        if state.evidence is None:
            return _warning(UNCHECKED)
        found = [weighed(reduced(chain, state.reduction), sampler._proposal(), state.evidence, state.walked, Budget())]
        if state.reduction is not None and not state.reduction.is_exact:
            try:
                found.append(examined(chain, proposal_measure(chain, sampler), request)[1])
            except CHECK_FAULTS as error:
                return _warning(unchecked_for(error))
        return lambda result: reduce(lambda own, evidence: evidence.accounted_for(own), found, result)

    def sample(self, request: Request) -> Estimate:
        chain, state = self.training.task.problem, self.training.state
        # Copies of a path need noise of their own, which a design cannot give.
        log_value = self.log_value if type(self.design) is Design else None
        method = self.method.format(self.name) + " and weight windows" * (log_value is not None)
        options = self.design, self._batch(request), log_value, self.slack(request) * (log_value is not None)
        measure = proposal_measure(chain, self.learned)
        result = sample_continuous(chain, measure, method, request.checked_by(self.check(request)), *options)
        return replace(result, modes=routes_of(state.walked, state.reduction))

    def doubts(self, result: Estimate) -> Sequence[str]:
        return [UNSETTLED] if self.training.best_error > UNSETTLED_PATH_ERROR else []


def _warning(text: str) -> Callable[[Estimate], Estimate]:
    return lambda result: result._with_warnings(text)


class GridSampling(Sampling):
    """It gives way to `otherwise` if the grid proves poor."""

    def __init__(self, training: Training, otherwise: Callable[[], Strategy]) -> None:
        super().__init__(training)
        self.otherwise, self.doubted = otherwise, 0

    @classmethod
    def on(
        cls, chain: ContinuousChain, reduction: Reduction | None, request: Request, otherwise: Callable[[], Strategy]
    ) -> GridSampling:
        return cls(training_for(chain, InFewDirections(GridTraining(), (reduction,)), request), otherwise)

    @property
    def name(self) -> str:
        return f"a Table solved on {math.prod(self.learned._axes.shape):,} nodes"

    @property
    def log_value(self) -> LogValue:
        return self.learned._whole_outputs

    def slack(self, request: Request) -> float:
        tolerance = request.goal.relative_tolerance(self.training.best.figures["log_mean"])  # type: ignore[union-attr]
        return STRAGGLER_SHARE * min(tolerance or 2 / math.sqrt(self._needed(request)[0]), 0.05)

    def train(self, request: Request) -> None:
        with contextlib.suppress(*GRID_FAULTS):  # The net then meets any fault that is the model's own.
            super().train(request)

    def _needed(self, request: Request) -> tuple[float, float]:
        """The families that will be sampled, and their steps."""
        assert self.training.best is not None
        figures, goal, budget = self.training.best.figures, request.goal, request.budget
        rtol, length = goal.relative_tolerance(figures["log_mean"]), figures["path_length"]
        families = 4 * min(self.training.best_error / rtol, 1e100) ** 2 if rtol else goal.n or math.inf
        families = min(families, affordable_steps(budget) / length)
        return max(families, 2), families * length

    def is_trained(self, request: Request) -> bool:
        history, error = self.training.history, self.training.best_error
        if self.training.warning or not history[-1]["best"]:
            return True
        if error > UNSETTLED_PATH_ERROR and history[-1]["path_length"] <= NET_PATH_LENGTH:
            return True  # A net is the better hope.
        worth = STEPS_WORTH_A_FINER_GRID * GRID_GROWTH ** (len(history) - 1)
        return error < SETTLED_PATH_ERROR and self._needed(request)[1] < worth

    def reconsidered(self, request: Request) -> Strategy | None:
        best = self.training.best
        if best is None or best.warning or self.doubted > 1:
            return self.otherwise()
        is_short = best.figures["path_length"] <= NET_PATH_LENGTH
        is_slow = is_short and self._needed(request)[1] > STEPS_WORTH_A_NET
        is_poor = best.quality.error > (SETTLED_PATH_ERROR if is_short else UNSETTLED_PATH_ERROR)
        return (
            self.otherwise() if (is_slow or is_poor) and self.training.ended not in ("budget", "interrupted") else None
        )

    def _batch(self, request: Request) -> int:
        return (
            0 if self.training.task.problem.steps else int(min(0.9 * self._needed(request)[0], LARGEST_REFILLED_BATCH))
        )

    def trial_budget(self, request: Request) -> Budget | None:
        steps, budget = self._needed(request)[1], request.budget
        if steps > TRIAL_SHARE * affordable_steps(budget) / 3:
            return None
        return budget.share(TRIAL_SHARE, at_most=8 * steps + STEPS_WORTH_A_FINER_GRID)

    def revise(self, result: Estimate, request: Request) -> bool:
        """A finer grid is tried once."""
        self.doubted += 1 if self.training.ended == "callback" else 2
        return self.doubted > 1 or super().revise(result, request)


class NetSampling(Sampling):
    least_steps, has_windows = 3, False

    @classmethod
    def on(cls, chain: ContinuousChain, reduction: Reduction | None, request: Request) -> Self:
        return cls(training_for(chain, InFewDirections(SamplerTraining(), (reduction,)), request))

    def is_trained(self, request: Request) -> bool:
        history = self.training.history
        if self.training.state.is_lost:  # A sampler that starts afresh must settle afresh.
            self.least_steps = max(self.least_steps, len(history) + STEPS_AFTER_TEACHING)
        is_settled = len(history) >= self.least_steps and max(own["error"] for own in history[-2:]) < SETTLED_PATH_ERROR
        return is_settled and is_trained_enough(history[-1], request.goal, history[-1].get("log_mean", math.nan))

    def trial_budget(self, request: Request) -> Budget | None:
        if self.training.ended != "callback":
            return None
        needed, allowed = self._forecast(request)
        if needed > TRIAL_SHARE * allowed / 3:  # A trial might not finish, and would leave too little for another.
            return None
        last = self.training.history[-1]
        return request.budget.share(TRIAL_SHARE, at_most=4 * _work(last, last["step"]) * last["path_length"])

    @property
    def log_value(self) -> LogValue | None:
        mesh, reduction = self.training.state.mesh, self.training.state.reduction
        if mesh is not None:
            return lambda t, states: mesh.log_values(t, states if reduction is None else reduction.projected(states))
        sampler = self.learned
        return sampler._whole_outputs if self.has_windows else None

    def finished(self) -> Any:
        sampler, state, self.has_windows = super().finished(), self.training.state, False
        is_uneven = WINDOWED_PATH_ERROR < self.training.best_error < math.inf
        if is_uneven and state.mesh is None and state.walked.paying_length >= WINDOWED_PATH_LENGTH:
            with contextlib.suppress(BudgetExhausted), one_thread():
                self.has_windows = self._gains_from_windows(sampler)
        return sampler

    def _gains_from_windows(self, sampler: NoiseSampler) -> bool:
        """A net's v is only rough, and can do great harm. A trial must show less error, and no loss of mass."""
        task, known = self.training.task, self.training.state.walked
        measure, longest = proposal_measure(task.problem, sampler), int(2 * known.lengths.max())
        population = Population(task.problem, measure, sampler._whole_outputs, longest)
        scored = population(WINDOW_TRIAL_PATHS, None, task.rng, task.budget)
        sizes = np.abs(scored.scores) * np.exp(np.minimum(scored.log_units - known.log_mean_size, 100))
        return bool(sizes.mean() > 0.6 and sizes.std() < 0.7 * self.training.best_error * min(sizes.mean(), 1))

    @property
    def name(self) -> str:
        return f"a NeuralNet trained for {len(self.training.history)} steps"

    def _forecast(self, request: Request) -> tuple[float, float]:
        """The paths that the tolerance needs, and those that the budget allows, judged by the last training step."""
        before, last = self.training.history[-2:]
        rtol, budget = request.goal.relative_tolerance(last["log_mean"]), request.budget
        needed = 6 * min(self.training.best_error / rtol, 1e100) ** 2 if rtol else request.goal.n or math.inf
        pace = last["paths"] * TRAINING_PATH_COST / max(last["seconds"] - before["seconds"], 1e-9)
        return needed, min(budget.seconds_left * pace, budget.evaluations_left / last["path_length"])

    def _batch(self, request: Request) -> int:
        """A batch takes a call for each step of its longest path, so paths of very unequal length go in few batches."""
        history, walked = self.training.history, self.training.state.walked
        if self.training.task.problem.steps or len(history) < 2 or "paths" not in history[-1]:
            return 0
        needed, allowed = self._forecast(request)
        efficient = math.inf if walked.cut_off.any() else CALL_COST * (walked.lengths.max() / walked.lengths.mean() - 1)
        # A batch that the budget cuts short is lost, so there is a margin.
        return int(min(needed, 0.6 * allowed, efficient, batch_for(walked.finals.shape[1])))

    def revise(self, result: Estimate, request: Request) -> bool:
        self.least_steps = 2 * len(self.training.history)
        return super().revise(result, request)


def _work(record: dict[str, Any], step: int) -> float:
    """The number of paths that could be sampled in the time that training is likely to need to halve the variance."""
    return float(TRAINING_PATH_COST * record["paths"] * (2 + step / 2))


def is_trained_enough(record: dict[str, Any], goal: Goal, log_mean: float) -> bool:
    """Whether sampling to the tolerance now would be quicker than more training.

    Work is counted in paths and not in seconds, so that the same `rng` gives the same result.
    """
    rtol = goal.relative_tolerance(log_mean)
    needed = 5 * min(record["error"] / rtol, 1e100) ** 2 if rtol else goal.n or math.inf
    return "paths" in record and needed < _work(record, record["step"])
