"""What `estimate` does with a continuous chain, and how `importance_sampling` repairs a sampler.

`estimate` always searches for the routes to a payoff first, as plain paths cannot show what they miss. If a plain path
has a large relative variance, it learns a sampler. Otherwise it uses randomised quasi-Monte Carlo, with a learned
martingale control if that saves time.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from adaptvr._approximators.base import Approximator
from adaptvr._approximators.neural_net import NeuralNet
from adaptvr._approximators.regressor import starting_point
from adaptvr._base.advice import MORE_WORK
from adaptvr._base.budget import Budget, BudgetExhausted
from adaptvr._base.estimate import Estimate
from adaptvr._base.typing import Purpose
from adaptvr._continuous.estimators import controlled, log_value_function, proposal_measure, sample_continuous
from adaptvr._continuous.learned import NoiseSampler
from adaptvr._continuous.lost_routes import examined, routes_of, weighed
from adaptvr._continuous.measures import NoiseMeasure
from adaptvr._continuous.problems import ContinuousChain
from adaptvr._continuous.sampler_training import NOT_FOUND, missed_share, plain_relative_variance
from adaptvr._continuous.tuning import (
    BEST_ERROR_AGEING,
    CALL_COST,
    CHOICE_PILOT_PATHS,
    CONTINUOUS_HIDDEN,
    CONTINUOUS_PATIENCE,
    CONTINUOUS_TRAINING_SHARE,
    CONTROLLED_STEP_COST,
    RARE_RELATIVE_VARIANCE,
    RQMC_WORK_EXPONENT,
    SETTLED_PATH_ERROR,
    STEPS_AFTER_TEACHING,
    STEPS_WORTH_A_CONTROL,
    TRAINING_PATH_COST,
    UNSETTLED_PATH_ERROR,
)
from adaptvr._sampling.designs import Design, Sobol, batch_for
from adaptvr._sampling.ensemble import PayingPaths
from adaptvr._sampling.request import Goal, Request
from adaptvr._sampling.tuning import LOST_SHARE, REPAIRED_PAYING_SHARE
from adaptvr._sampling.unseen_mass import CHECK_FAULTS, UNCHECKED, unchecked_for
from adaptvr._training.loop import Training
from adaptvr._training.loop_state import StopCriteria
from adaptvr._training.methods import Setup
from adaptvr._training.named import LeastSquares
from adaptvr._training.train_and_sample import TRIAL_SHARE, Learning, Strategy, train_and_sample
from adaptvr._training.trainer import Task, Trainer

STEPS_PER_SECOND = 1e7  # This rough speed of one core turns a time limit into a number of steps.
STOP = StopCriteria(patience=CONTINUOUS_PATIENCE, ageing=BEST_ERROR_AGEING)
NO_SEARCH = (
    "The budget was too small to search for rare paths that pay much, so they would be missing. "
    f"{MORE_WORK} If there are none, use av.monte_carlo."
)
UNSETTLED = f"The sampler had not settled when training ended, so it may miss routes to a payoff. {MORE_WORK}"


def estimate_continuous(chain: ContinuousChain, request: Request) -> Estimate:
    return train_and_sample(_chosen(chain, request), request)


def sample_with(chain: ContinuousChain, approximator: object, design: Design, request: Request) -> Estimate:
    """Importance sampling with the user's sampler, which may have been made for another problem."""
    measure, method = proposal_measure(chain, approximator), "importance sampling"
    if request.is_trial:
        return sample_continuous(chain, measure, method, request, design)
    try:
        pilot, evidence = examined(chain, measure, request)
    except CHECK_FAULTS as error:
        return sample_continuous(chain, measure, method, request, design)._with_warnings(unchecked_for(error))
    is_trained = isinstance(approximator, NoiseSampler) and pilot.pays.mean() > REPAIRED_PAYING_SHARE
    is_lost = is_trained and evidence.lost_share > LOST_SHARE
    if is_lost and (training := _further_training(chain, approximator, evidence.paths, request)) is not None:
        return train_and_sample(_RepairedSampler(training, design), request)
    result = sample_continuous(chain, measure, method, request.checked_by(evidence.accounted_for), design)
    return replace(result, modes=routes_of(pilot))


def sample_in_windows(chain: ContinuousChain, approximator: object, request: Request) -> Estimate:
    if chain.cost is not None:
        raise ValueError(
            "Weight windows take a ContinuousChain that pays only when it ends, but this one has a running `cost`. "
            "Add the cost up in a coordinate of the state and pay it at the end, or use av.importance_sampling."
        )
    log_value, measure = log_value_function(chain, approximator), proposal_measure(chain, approximator)
    sample = partial(sample_continuous, chain, measure, "importance sampling with weight windows", log_value=log_value)
    try:
        pilot, evidence = examined(chain, measure, request)
    except CHECK_FAULTS as error:
        return sample(request)._with_warnings(unchecked_for(error))
    return replace(sample(request.checked_by(evidence.accounted_for)), modes=routes_of(pilot))


def continuous_setup(task: Task, trainer: Trainer | None) -> Setup:
    start = starting_point(NeuralNet(hidden=CONTINUOUS_HIDDEN) if task.approximator is None else task.approximator)
    if isinstance(start, Approximator):
        start._check_settings()
    return Setup(replace(task, approximator=start), trainer or LeastSquares(), STOP)


def _chosen(chain: ContinuousChain, request: Request) -> Strategy:
    """Choose a strategy. Setting up a sampler's training runs the search for tilts, which shows if payoffs are rare."""
    training = _training(chain, "importance_sampling", request)
    try:
        training.begin()
    except BudgetExhausted:
        return _Plain(chain, (NO_SEARCH,))
    if training.state.walked is None:
        return _NothingPays(chain)
    is_rare = plain_relative_variance(training.state) > RARE_RELATIVE_VARIANCE
    if is_rare or missed_share(training.task, training.state, NoiseMeasure()) > LOST_SHARE:
        return _LearnedSampler(training)
    length, pilot = float(training.state.walked.lengths.mean()), _Plain(chain).sample(_pilot(request))
    if not pilot.reliable or _plain_work(request, pilot, length) < STEPS_WORTH_A_CONTROL:
        return _Plain(chain)
    return _LearnedControl(_training(chain, "control_variate", request), pilot)


@dataclass(frozen=True)
class _Plain(Strategy):
    """Randomised quasi-Monte Carlo, with nothing learned."""

    chain: ContinuousChain
    warnings: tuple[str, ...] = ()

    def sample(self, request: Request) -> Estimate:
        return sample_continuous(self.chain, NoiseMeasure(), "plain Monte Carlo", request, Sobol())

    def doubts(self, result: Estimate) -> Sequence[str]:
        return self.warnings


@dataclass(frozen=True)
class _NothingPays(Strategy):
    """The search found no payoff, so a few plain paths are drawn only to give a result that carries the warning."""

    chain: ContinuousChain

    def sample(self, request: Request) -> Estimate:
        token = sample_continuous(self.chain, NoiseMeasure(), "plain Monte Carlo", _pilot(request, 64))
        return replace(token, warnings=(NOT_FOUND,))


class _LearnedSampler(Learning):
    least_steps, design = 3, Design()

    def is_trained(self, request: Request) -> bool:
        history = self.training.history
        if self.training.state.is_lost:  # A sampler that starts afresh must settle afresh.
            self.least_steps = max(self.least_steps, len(history) + STEPS_AFTER_TEACHING)
        is_settled = len(history) >= self.least_steps and max(own["error"] for own in history[-2:]) < SETTLED_PATH_ERROR
        return is_settled and _is_trained_enough(history[-1], request.goal, history[-1].get("log_mean", math.nan))

    def trial_budget(self, request: Request) -> Budget | None:
        if self.training.ended != "callback":
            return None
        needed, allowed = self._forecast(request)
        if needed > TRIAL_SHARE * allowed / 3:  # A trial might not finish, and would leave too little for another.
            return None
        last = self.training.history[-1]
        return request.budget.share(TRIAL_SHARE, at_most=4 * _work(last, last["step"]) * last["path_length"])

    def sample(self, request: Request) -> Estimate:
        chain, state = self.training.task.problem, self.training.state
        measure = proposal_measure(chain, self.learned)
        if state.evidence is not None:
            request = request.checked_by(weighed(chain, measure, state.evidence, state.walked, Budget()).accounted_for)
        # Copies of a path need noise of their own, which a design cannot give.
        has_windows = state.mesh is not None and chain.cost is None and type(self.design) is Design
        log_value, method = (
            (state.mesh.log_values, f"{self._method} and weight windows") if has_windows else (None, self._method)
        )
        result = sample_continuous(chain, measure, method, request, self.design, self._batch(request), log_value)
        return replace(result, modes=routes_of(state.walked))._with_warnings(*[UNCHECKED] * (state.evidence is None))

    @property
    def _method(self) -> str:
        return f"importance sampling with a NeuralNet trained for {len(self.training.history)} steps"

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

    def doubts(self, result: Estimate) -> Sequence[str]:
        return [UNSETTLED] if self.training.best_error > UNSETTLED_PATH_ERROR else []


class _RepairedSampler(_LearnedSampler):
    """The user's sampler, trained further because it had lost a route."""

    def __init__(self, training: Training, design: Design) -> None:
        super().__init__(training)
        self.design = design

    @property
    def _method(self) -> str:
        steps = len(self.training.history)
        return f"importance sampling (the sampler missed a route, and was trained for {steps} more steps)"


class _LearnedControl(Learning):
    def __init__(self, training: Training, pilot: Estimate) -> None:
        super().__init__(training)
        self.chain, self.pilot = training.task.problem, pilot

    def is_trained(self, request: Request) -> bool:
        return _is_trained_enough(self.training.history[-1], request.goal, math.log(abs(self.pilot.mean) + 1e-300))

    def reconsidered(self, request: Request) -> Strategy | None:
        # Sobol points may gain more from the smooth payoff than from what a control leaves of it.
        is_worthless = CONTROLLED_STEP_COST * self.sample(_pilot(request)).variance >= self.pilot.variance
        return _Plain(self.chain) if is_worthless else None

    def sample(self, request: Request) -> Estimate:
        method = f"a martingale control trained for {len(self.training.history)} steps"
        return sample_continuous(self.chain, controlled(self.chain, self.learned), method, request, Sobol())


def _training(chain: ContinuousChain, purpose: Purpose, request: Request, start: Any = None) -> Training:
    task = Task(chain, start, purpose, request.rng, request.budget.share(CONTINUOUS_TRAINING_SHARE))
    return Training(*continuous_setup(task, None))


def _further_training(chain: ContinuousChain, sampler: Any, paths: PayingPaths, request: Request) -> Training | None:
    """Training that is also held to these paths, which the sampler lost. None if it cannot begin."""
    training = _training(chain, "importance_sampling", request, sampler)
    try:
        training.begin()
    except BudgetExhausted:
        return None
    if (state := training.state).walked is None:
        return None
    state = replace(state, evidence=paths if state.evidence is None else paths.pooled(state.evidence))
    return Training(*continuous_setup(training.task, None), state=state)


def _pilot(request: Request, paths: int = CHOICE_PILOT_PATHS) -> Request:
    return replace(request, goal=Goal(paths), budget=request.budget.share(0.1))


def _plain_work(request: Request, pilot: Estimate, length: float) -> float:
    """The steps that plain sampling would take. The error of Sobol points falls a little faster than 1 / √n."""
    needed = pilot.n * min(request.goal.shortfall(pilot), 1e100) ** RQMC_WORK_EXPONENT * length
    return min(needed, request.budget.evaluations_left, request.budget.seconds_left * STEPS_PER_SECOND)


def _work(record: dict[str, Any], step: int) -> float:
    """The number of paths that could be sampled in the time that training is likely to need to halve the variance."""
    return float(TRAINING_PATH_COST * record["paths"] * (2 + step / 2))


def _is_trained_enough(record: dict[str, Any], goal: Goal, log_mean: float) -> bool:
    """Whether sampling to the tolerance now would be quicker than more training.

    Work is counted in paths and not in seconds, so that the same `rng` gives the same result.
    """
    rtol = goal.relative_tolerance(log_mean)
    needed = 5 * min(record["error"] / rtol, 1e100) ** 2 if rtol else goal.n or math.inf
    return "paths" in record and needed < _work(record, record["step"])
