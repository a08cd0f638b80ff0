"""`Bellman` on a wide chain.

The first training step is the search, whose lumped chains give the first v. Each later one fits the residuals at the
states that the last batch visited. Every step ends by drawing a fresh batch and its probes, which measure the new net.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from adaptvr._approximators.neural_net import NeuralNet
from adaptvr._chains.problems.chain import Chain
from adaptvr._chains.training.bellman import ChainBellman
from adaptvr._chains.training.value_trainer import NOT_FOUND, ValueState
from adaptvr._chains.tuning import LARGEST_ANCHOR_WEIGHT, LOG_ANCHOR, LONGEST_TRAINING_PATH, MOST_NET_COORDINATES
from adaptvr._chains.wide.batches import Batch, Visits, recorded
from adaptvr._chains.wide.fit import ResidualFit
from adaptvr._chains.wide.missions import Mission, mission_of
from adaptvr._chains.wide.model import WideModel, can_be_wide, is_wide
from adaptvr._chains.wide.net import WideNet
from adaptvr._chains.wide.probes import Probes
from adaptvr._chains.wide.scouts import scouted
from adaptvr._chains.wide.search import Search, Survey
from adaptvr._chains.wide.sharing import like_classes
from adaptvr._chains.wide.tuning import (
    BATCH_FAMILIES,
    BATCH_STEPS,
    FIT_ENTRIES,
    FIT_ITERATIONS,
    FIT_ROWS,
    PROBE_WEIGHT,
    SEARCH_SHARE,
)
from adaptvr._chains.wide.walk import WideWalk
from adaptvr._training.named import Bellman, Implementation
from adaptvr._training.trainer import Quality, Report, Task


def is_too_wide_for_others(chain: Chain) -> bool:
    return len(chain.initial_state) > MOST_NET_COORDINATES


def suits(task: Task) -> bool:
    """Whether `Bellman` should make a wide net. One with a guess, or that was trained in the usual form, keeps that."""
    net = task.approximator
    if not isinstance(net, NeuralNet) or (task.purpose != "importance_sampling" and not task.problem._has_deadline):
        return False
    if net._is_fitted:
        return isinstance(net, WideNet) and can_be_wide(task.problem)
    return net.guess is None and net.log is not False and is_wide(task.problem)


@dataclass(frozen=True)
class WideState:
    survey: Survey | None = None  # This is None before the first step, and so are the rest.
    mission: Any = None
    scouts: Any = None
    net: Any = None
    batch: Any = None  # These families were drawn with `net`, and have not trained it.
    probes: Any = None
    steps: int = 0


class WideBellman(Implementation[Bellman]):
    def init(self, task: Task) -> WideState:
        if task.approximator._is_fitted:
            task.approximator._require_state_size(len(task.problem.initial_state))
        return WideState()

    def fallback(self, task: Task) -> Any:
        return task.approximator

    def step(self, task: Task, state: WideState) -> tuple[WideState, Report]:
        model = WideModel.of(task.problem)
        if state.survey is not None:
            model = model.changed(stops=state.survey.stops)
            state, count = replace(state, net=_improved(task, model, state)), BATCH_STEPS / state.batch.length
            count, limit = int(np.clip(count * (1 + state.steps / 4), *BATCH_FAMILIES)), 4 * state.batch.longest + 200
        elif (survey := Search(model, task.rng, task.budget.share(SEARCH_SHARE)).survey()) is None:
            return state, Report(task.approximator, Quality(math.inf), warning=NOT_FOUND)
        else:
            model = model.changed(stops=survey.stops)
            mission = mission_of(model, survey.far_states, survey.ranges, task.rng, task.budget)
            scouts = scouted(model, survey, mission.sampled, task.rng, task.budget)
            state = WideState(survey, mission, scouts, _first_net(task, model, survey, mission))
            count, limit = BATCH_FAMILIES[0], LONGEST_TRAINING_PATH
        walk, rows = WideWalk(model, state.net.evaluator(), state.mission.sampled), rows_for(model, state.net)
        batch = Batch.of(walk, recorded(walk, count, rows, min(limit, LONGEST_TRAINING_PATH), task.rng, task.budget))
        count = max(count // 3, BATCH_FAMILIES[0], len(batch.uses) // 3)
        probes = Probes.drawn(walk, batch, state.scouts, count, rows // 3, task.rng, task.budget)
        state = replace(state, batch=batch, probes=probes, steps=state.steps + 1)
        figures = {"path_length": batch.length, "modes": len(state.net._sharing.modes)}
        return state, Report(state.net, _quality(batch, probes), figures)


class WideOrUsualBellman(Implementation[Bellman]):
    """The usual net takes over if the target has no modes of the kind that a wide net needs, and the chain fits it."""

    def init(self, task: Task) -> Any:
        return WideBellman(self.settings).init(task)

    def fallback(self, task: Task) -> Any:
        return task.approximator

    def step(self, task: Task, state: WideState | ValueState) -> tuple[Any, Report]:
        usual = ChainBellman(self.settings)
        if isinstance(state, ValueState):
            return usual.step(task, state)
        state, report = WideBellman(self.settings).step(task, state)
        if report.warning and not (is_too_wide_for_others(task.problem) or task.approximator._is_fitted):
            return usual.step(task, usual.init(task))
        return state, report


def rows_for(model: WideModel, net: WideNet) -> int:
    return int(np.clip(FIT_ENTRIES / (model.size + len(net._sharing.modes.pools)), *FIT_ROWS))


def _first_net(task: Task, model: WideModel, survey: Survey, mission: Mission) -> WideNet:
    """A net that was trained before keeps its corrections, if they have the same layout."""
    classes, given = like_classes(model, survey.modes, survey.states), task.approximator
    net = WideNet.of(given, survey.modes, survey.ranges, classes, mission.sampled, task.rng)
    return net.continued_from(given) if isinstance(given, WideNet) and given._is_fitted else net


def _improved(task: Task, model: WideModel, state: WideState) -> WideNet:
    parts = [(state.batch.visits, 1.0), (state.probes.batch.visits, PROBE_WEIGHT)]
    visits = Visits.joined([own for own, _ in parts], [weight / own.weights.sum() for own, weight in parts])
    anchor_weight = min(LOG_ANCHOR / state.batch.length, LARGEST_ANCHOR_WEIGHT)
    return ResidualFit(model, state.net, visits, anchor_weight, task.budget).improved(FIT_ITERATIONS, task.rng)


def _quality(batch: Batch, probes: Probes) -> Quality:
    """The error of one family, with what the probes show of detours that the batch was too small to meet."""
    count = len(batch.log_totals)
    if batch.log_mean == -math.inf:
        return Quality(math.inf, -math.inf, 0.0)
    unseen = max(probes.unseen_error(n) * math.sqrt(n) for n in (count, 20 * count))
    error = math.hypot(batch.error, unseen) + 10 * batch.cut_off
    return Quality(error, batch.log_mean, error / math.sqrt(count))
