"""The methods of rewards and events over a stretch of time. In discrete time they are those of an ordinary chain."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from adaptvr._approximators.neural_net import NeuralNet
from adaptvr._approximators.regressor import starting_point
from adaptvr._base.budget import Budget
from adaptvr._base.estimate import Estimate
from adaptvr._base.typing import Purpose
from adaptvr._chains.estimators.chain_run import ChainRun
from adaptvr._chains.estimators.continued import ContinuedRun
from adaptvr._chains.estimators.measures_from_values import sampling_measure
from adaptvr._chains.estimators.windowed import sample_in_windows
from adaptvr._chains.methods import CHAINS, default_trainer
from adaptvr._chains.plan import Plan, planned
from adaptvr._chains.problems.questions import Question, Timed
from adaptvr._chains.strategies import CONTROLLED, SAMPLED, Rivalled, TrainedNet
from adaptvr._chains.training.timed_returns import TimedTrainer, timed_measure
from adaptvr._chains.tuning import COMMON_SHARE, TIMED_PATIENCE, TRAINING_SHARE
from adaptvr._sampling.designed import require_independent
from adaptvr._sampling.request import Request
from adaptvr._training.loop import Training
from adaptvr._training.loop_state import StopCriteria
from adaptvr._training.methods import Methods, Setup
from adaptvr._training.named import Bellman, LeastSquares
from adaptvr._training.train_and_sample import train_and_sample
from adaptvr._training.trainer import Task, Trainer

STOP = StopCriteria(patience=TIMED_PATIENCE)


class QuestionMethods(Methods[Question]):
    def estimate(self, problem: Question, request: Request) -> Estimate:
        if (chain := problem._timed()) is None:
            return CHAINS.estimate(problem._chain(), request)
        return planned(chain, request, partial(_learned, chain))

    def monte_carlo(self, problem: Question, request: Request) -> Estimate:
        return CHAINS.monte_carlo(problem._chain(), request)

    def control_variate(self, problem: Question, approximator: object, request: Request) -> Estimate:
        return CHAINS.control_variate(problem._chain(), approximator, request)

    def importance_sampling(self, problem: Question, approximator: object, request: Request) -> Estimate:
        if (chain := problem._timed()) is None:
            return CHAINS.importance_sampling(problem._chain(), approximator, request)
        require_independent(request.sampler, request.ordering)
        if chain._is_guided_by_value:
            return ChainRun(chain, None, request).sample(timed_measure(chain, approximator, True), SAMPLED)
        run = _to_first_payment(chain, request)
        return run.sample(sampling_measure(run.chain, None, approximator, request.rng, request.budget), SAMPLED)

    def weight_windows(self, problem: Question, approximator: object, request: Request) -> Estimate:
        if (chain := problem._timed()) is None:
            return CHAINS.weight_windows(problem._chain(), approximator, request)
        if chain._is_guided_by_value:
            raise TypeError(
                f"av.weight_windows does not take a {type(problem).__name__} in continuous time. Use "
                "av.importance_sampling or av.estimate."
            )
        return sample_in_windows(_to_first_payment(chain, request), approximator)

    def training(self, task: Task, trainer: Trainer | None) -> Setup:
        if (chain := task.problem._timed()) is None:
            return CHAINS.training(replace(task, problem=task.problem._chain()), trainer)
        if task.purpose == "importance_sampling" and not chain._is_guided_by_value:
            _require_a_start_that_cannot_pay(chain)
            return CHAINS.training(replace(task, problem=chain.question._first_payment()), trainer)
        start = starting_point(NeuralNet() if task.approximator is None else task.approximator)
        return Setup(replace(task, problem=chain, approximator=start), trainer or default_trainer(start), STOP)

    def _implementations(self, task: Task) -> Mapping[type[Trainer], Callable[[Any], Trainer]]:
        return {Bellman: TimedTrainer, LeastSquares: TimedTrainer}

    def _is_enumerable(self, problem: Question, budget: Budget) -> bool:
        return CHAINS._is_enumerable(problem._chain(), budget)


def _starts_paying(chain: Timed) -> bool:
    return bool(chain.question._can_pay(chain._untimed._start())[0])


def _require_a_start_that_cannot_pay(chain: Timed) -> None:
    if _starts_paying(chain):
        raise ValueError(
            "A sampler leads paths to their first reward, and the initial state already has one. Use "
            'av.martingale_control_variate (train with purpose="control_variate"), or av.estimate.'
        )


def _to_first_payment(chain: Timed, request: Request) -> ContinuedRun:
    _require_a_start_that_cannot_pay(chain)
    return ContinuedRun(chain.question._first_payment(), None, request, rest=chain)


def _learned(chain: Timed, plan: Plan, request: Request) -> Estimate:
    if chain._is_guided_by_value:
        return train_and_sample(_PolicyIteration(plan, "importance_sampling"), request)
    if plan.pilot.paying_share > COMMON_SHARE or _starts_paying(chain):
        return train_and_sample(_PolicyIteration(plan, "control_variate"), request)
    return train_and_sample(TrainedNet(_to_first_payment(chain, request), "importance_sampling", plan), request)


class _PolicyIteration(Rivalled):
    overdue = Rivalled.overdue // 2  # Its steps take twice as long.

    def __init__(self, plan: Plan, purpose: Purpose) -> None:
        request = plan.run.request
        task = Task(plan.run.chain, NeuralNet(), purpose, request.rng, request.budget.share(TRAINING_SHARE))
        super().__init__(Training(task, Bellman(), STOP), plan.run, plan)

    def sample(self, request: Request) -> Estimate:
        for_sampling = self.training.task.purpose == "importance_sampling"
        method = (
            f"{SAMPLED if for_sampling else CONTROLLED} with a NeuralNet trained for {len(self.training.history)} steps"
        )
        return replace(self.run, request=request).sample(
            timed_measure(self.run.chain, self.learned, for_sampling), method
        )
