"""What `estimate` and `importance_sampling` do with a wide chain, or with a long mission."""

from __future__ import annotations

import contextlib
from dataclasses import replace

from scipy import special

from adaptvr._approximators.neural_net import NeuralNet
from adaptvr._base.budget import Budget, BudgetExhausted
from adaptvr._base.calls import until_interrupt
from adaptvr._base.estimate import Estimate
from adaptvr._base.threads import one_thread
from adaptvr._chains.estimators.chain_run import ChainRun
from adaptvr._chains.plan import Plan
from adaptvr._chains.problems.chain import Chain
from adaptvr._chains.strategies import SAMPLED, Untrained, affords_another_attempt, learned, sampling_work
from adaptvr._chains.tuning import NET_AGEING, TRAINING_SHARE
from adaptvr._chains.wide.missions import Mission, mission_of
from adaptvr._chains.wide.model import WideModel, can_be_wide, is_wide
from adaptvr._chains.wide.net import WideNet
from adaptvr._chains.wide.sampling import TREND, sampled
from adaptvr._chains.wide.scouts import scouted
from adaptvr._chains.wide.search import Search
from adaptvr._chains.wide.trainer import WideBellman, is_too_wide_for_others
from adaptvr._chains.wide.tuning import (
    ERROR_PER_STEP,
    FIRST_ERROR,
    FIRST_SEARCH_LENGTH,
    LONG_MISSION_STEPS,
    MOST_TRAINING_STEPS,
    PATIENCE,
    ROUGHEST_ERROR,
    TRAINING_STEP_WORK,
    TRIAL_STEPS,
)
from adaptvr._sampling.request import Request
from adaptvr._sampling.tuning import CHECK_SHARE, LOST_SHARE
from adaptvr._training.loop import Training
from adaptvr._training.loop_state import StopCriteria
from adaptvr._training.named import Bellman
from adaptvr._training.train_and_sample import ATTEMPTS, Learning, Strategy, train_and_sample
from adaptvr._training.trainer import Task

STOP = StopCriteria(patience=PATIENCE, most_steps=MOST_TRAINING_STEPS, ageing=NET_AGEING)
WINDOWED = f"{SAMPLED} in weight windows"


class _GivenUp(Exception):
    """The usual net, or the one that the user gave, should do better."""


def learned_widely_if_suited(plan: Plan, request: Request) -> Estimate:
    if is_wide(plan.run.chain) or _is_long_mission(plan, request):
        with contextlib.suppress(_GivenUp):
            return train_and_sample(_WideLearning(plan.run.chain, plan, request), request)
    if is_wide(plan.run.chain):  # The plan has left out the look for dead ends, which the usual net needs.
        plan = replace(plan, run=ChainRun.unlisted(plan.run.chain, request))
    return learned(plan, request)


def _is_long_mission(plan: Plan, request: Request) -> bool:
    """A quick look, as a narrow chain is otherwise better served by the usual net."""
    chain = plan.run.chain
    if not (chain._has_deadline and can_be_wide(chain)) or plan.pilot.path_work < LONG_MISSION_STEPS:
        return False
    rng, budget = request.spare_rng().spawn(2)[1], request.budget.share(0.1)
    with until_interrupt(), contextlib.suppress(BudgetExhausted), one_thread():
        search = Search(WideModel.of(chain), rng, budget)
        search.explored(FIRST_SEARCH_LENGTH // 8)
        return mission_of(search.model, search.states, None, rng, budget).is_shortened
    return False


class _WideLearning(Learning):
    def __init__(self, chain: Chain, plan: Plan | None, request: Request, start: NeuralNet | None = None) -> None:
        task = Task(
            chain, start or NeuralNet(), "importance_sampling", request.rng, request.budget.share(TRAINING_SHARE)
        )
        super().__init__(Training(task, WideBellman(Bellman()), STOP))
        self.plan, self.least_steps, self.has_trend, self.attempts = plan, 1, False, 0
        self.has_rival = plan is not None and not is_too_wide_for_others(chain)
        self.pause_at = TRIAL_STEPS if self.has_rival else None

    def is_trained(self, request: Request) -> bool:
        """Each further step must be able to save more than it costs, and is likely to save less than the last."""
        steps = len(self.training.history)
        is_cheap = sampling_work(self.training, request.goal) < TRAINING_STEP_WORK * (1 + steps / 2)
        # A large error is itself poorly measured, and hides a heavy tail.
        is_known = self.training.best_error < min(FIRST_ERROR + ERROR_PER_STEP * steps, ROUGHEST_ERROR)
        return steps >= self.least_steps and is_known and (is_cheap or self._is_exact)

    @property
    def _is_exact(self) -> bool:
        return self.training.best_error < 0.1

    def reconsidered(self, request: Request) -> Strategy | None:
        training, self.pause_at = self.training, None
        if self.has_rival and training.best_error > ROUGHEST_ERROR and training.ended in ("", "failed"):
            raise _GivenUp
        if not training.ended:
            return self
        if training.best is None or training.state.survey is None:
            if self.plan is None:
                raise _GivenUp
            return Untrained(self.plan.run, self.plan, training.warning)
        return None

    def sample(self, request: Request) -> Estimate:
        state, steps = self.training.state, len(self.training.history)
        model = WideModel.of(self.training.task.problem).changed(stops=state.survey.stops)
        mission = Mission(model.horizon) if self.has_trend else state.mission
        self.attempts += 1  # While more training can follow, a doubt ends the sampling.
        may_retrain = self.attempts < ATTEMPTS and self.training.ended == "callback"
        request = replace(request, goal=replace(request.goal, default_threads=2, has_rival=may_retrain))
        method = (
            f"{WINDOWED}, with a NeuralNet on {len(state.survey.modes):,} failure mode(s) trained for {steps} step(s)"
        )
        return sampled(model, self.learned, mission, state.scouts, state.survey.unexplored, request, method)

    def trial_budget(self, request: Request) -> Budget | None:
        if self.training.ended != "callback":
            return None
        return request.budget.share(1, at_most=4 * sampling_work(self.training, request.goal) + 3 * TRAINING_STEP_WORK)

    def revise(self, result: Estimate, request: Request) -> bool:
        if not affords_another_attempt(request):
            return False
        self.has_trend |= TREND in result.warnings
        self.least_steps = 2 * len(self.training.history) + 1
        return super().revise(result, request)


def sample_with_wide_net(chain: Chain, net: WideNet, request: Request) -> Estimate:
    """A fresh search must find no failure mode that the net lacks. If it does, the net is trained again."""
    net._require_state_size(len(chain.initial_state))
    model, rng, scouts, missed = WideModel.of(chain), request.spare_rng().spawn(1)[0], None, 0.0
    mission, budget = Mission(model.horizon), request.budget.share(CHECK_SHARE)
    with contextlib.suppress(BudgetExhausted), one_thread():
        if (survey := Search(model, rng, budget).survey()) is not None:
            model = model.changed(stops=survey.stops)
            is_missed = ~net._sharing.modes.complete(survey.cuts).any(axis=1)
            missed = float(special.softmax(survey.log_masses) @ is_missed)
            if missed > LOST_SHARE and not request.is_trial:
                with contextlib.suppress(_GivenUp):
                    result = train_and_sample(_WideLearning(chain, None, request, net), request)
                    return replace(result, method=f"{result.method}, as the given one missed a route")
            missed += survey.unexplored
            mission = mission_of(model, survey.far_states, survey.ranges, rng, budget)
            scouts = scouted(model, survey, mission.sampled, rng, budget)
    return sampled(model, net, mission, scouts, missed, request, WINDOWED)
