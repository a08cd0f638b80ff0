"""Training a net for `estimate`, and knowing when to stop or to give way to another method.

The net is for a martingale control variate if most paths pay or some cost is negative, and otherwise for importance
sampling. It trains until a further training step would cost more than the sampling that it could save. The work of
sampling is about (1.96 · error of one path / rtol)² paths, times their length.

A sampler whose weights stay uneven is put in weight windows. Its training then ends once sampling in them would take
less work than training has so far.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from adaptvr._approximators.neural_net import NeuralNet
from adaptvr._base.advice import MORE_WORK, Symptom, cut_short
from adaptvr._base.budget import Budget, clock
from adaptvr._base.estimate import Estimate
from adaptvr._base.threads import one_thread
from adaptvr._base.typing import Purpose
from adaptvr._chains.estimators.chain_run import ChainRun, walk_on
from adaptvr._chains.estimators.continued import ContinuedRun
from adaptvr._chains.estimators.evidence import Findings
from adaptvr._chains.estimators.measures_from_values import sampling_measure
from adaptvr._chains.estimators.path_source import PathSource
from adaptvr._chains.plan import Plan, planned
from adaptvr._chains.problems.chain import Chain
from adaptvr._chains.sampling.measures import Measure, NegativeCostError, Plain
from adaptvr._chains.sampling.window_walk import WindowWalk
from adaptvr._chains.training.initial_values import InitialValues, lost_route
from adaptvr._chains.training.simulator import Simulator
from adaptvr._chains.training.value_trainer import NOT_FOUND, ValueState, require_a_net_that_fits
from adaptvr._chains.tuning import (
    DIRECT_WORK,
    FEWEST_FAMILIES,
    FEWEST_SAMPLED_PATHS,
    FEWEST_TRAINING_STEPS,
    MOST_LESSONS,
    MOST_TRAINING_STEPS,
    NET_AGEING,
    NET_PATIENCE,
    NET_STEP_WORK,
    OVERDUE_TRAINING_STEPS,
    SETTLED_ERROR,
    STEPS_BEFORE_TABLE_RETRY,
    TRAINING_SHARE,
    TRAINING_STEP_WORK,
    WINDOW_TRIAL_FAMILIES,
    WINDOW_TRIAL_SPACING,
)
from adaptvr._sampling.ensemble import PayingPaths
from adaptvr._sampling.request import Goal, Request
from adaptvr._sampling.run import no_estimate
from adaptvr._sampling.tuning import REPAIRED_PAYING_SHARE
from adaptvr._training.loop import Training
from adaptvr._training.loop_state import StopCriteria
from adaptvr._training.named import Bellman
from adaptvr._training.train_and_sample import Learning, Strategy, train_and_sample
from adaptvr._training.trainer import Task

SAMPLED, CONTROLLED = "importance sampling", "martingale control variate"
NET_STOP = StopCriteria(patience=NET_PATIENCE, most_steps=MOST_TRAINING_STEPS, ageing=NET_AGEING)
TOO_WIDE = (
    "The states have too many coordinates for the default net, and plain paths seldom pay. Write the model as a "
    "JumpProcess with fixed whole jumps and a `target`, count like parts in one coordinate, or give a rough value "
    "function to av.weight_windows."
)


def estimate_chain(chain: Chain, request: Request) -> Estimate:
    return planned(chain, request, learned)


def learned(plan: Plan, request: Request) -> Estimate:
    """Long paths that mostly pay would spread a sampler's weights. Before a deadline, only a sampler can be trained."""
    run, pilot = plan.run, plan.pilot
    is_common = pilot.paying_share > 0.5 and pilot.is_usable and run.chain._has_running_costs
    if run.chain._has_deadline or not (pilot.has_negative_costs or is_common):
        with contextlib.suppress(NegativeCostError):  # A negative cost may show only once paths meet it.
            return train_and_sample(TrainedNet(run, "importance_sampling", plan), request)
    return train_and_sample(TrainedNet(run, "control_variate", plan), request)


def sample_with(chain: Chain, approximator: object, request: Request) -> Estimate:
    """Sample with the user's sampler. A net or a solved table that has lost a route gives way to a new net."""
    run = ChainRun.on(chain, request, approximator)
    measure = sampling_measure(run.chain, run.graph, approximator, request.rng, request.budget)
    is_solved = getattr(approximator, "trained_for", {}).get("ended") == "solved directly"
    if run.graph is not None or not (is_solved or isinstance(approximator, NeuralNet)):
        return run.sample(measure, SAMPLED)
    rng = request.spare_rng()
    found = run.examined(measure, rng)
    if found.lost_paths is None or (found.paying_share < REPAIRED_PAYING_SHARE and not is_solved):
        return run.sample(measure, SAMPLED, found)
    result = train_and_sample(TrainedNet(run, "importance_sampling", None, _Lessons(rng, found.paths)), request)
    return replace(result, method=f"{result.method}, as the given one missed a route")


class _Lessons(NamedTuple):
    """What the checks of earlier samplers have shown."""

    rng: np.random.Generator  # Checks have a stream of their own.
    paths: PayingPaths | None = None
    routes: tuple[InitialValues, ...] = ()
    has_stalled: bool = False


class _SampleFigures(NamedTuple):
    """Of one path, or of one family in weight windows."""

    error: float
    steps: float


class Rivalled(Learning):
    """Training that gives way to plain sampling, if that turns out to be better."""

    overdue = OVERDUE_TRAINING_STEPS

    def __init__(self, training: Training, run: ChainRun, plan: Plan | None) -> None:
        super().__init__(training)
        self.run, self.plan, self.least_steps = run, plan, FEWEST_TRAINING_STEPS

    def is_trained(self, request: Request) -> bool:
        has_begun = len(self.training.history) >= self.least_steps
        return has_begun and _is_time_to_sample(self.training, request.goal, self.overdue)

    def reconsidered(self, request: Request) -> Strategy | None:
        training, plan = self.training, self.plan
        if training.best is None or training.warning == NOT_FOUND:
            return Untrained(self.run, plan, training.warning)
        if plan is None or not plan.pilot.is_usable:
            return None
        error, length = self._sample_figures
        work = NET_STEP_WORK * length * min(error, 1e100) ** 2
        is_unsound = training.task.purpose == "importance_sampling" and self._is_unsettled
        if is_unsound or plan.pilot.path_work * plan.pilot.error**2 < work:
            return _Other(partial(plan.plainly, reason="training did not save enough work"), self.learned)
        return None

    @property
    def _sample_figures(self) -> _SampleFigures:
        assert self.training.best is not None
        return _SampleFigures(self.training.best_error, self.training.best.figures.get("path_length", 1))

    @property
    def _is_unsettled(self) -> bool:
        return self.training.ended in ("budget", "interrupted", "failed") and self.training.best_error > SETTLED_ERROR

    def trial_budget(self, request: Request) -> Budget | None:
        if self.training.ended != "callback":
            return None
        # While the sampler is as good as it looked, samples that a deadline cut short would only be wasted.
        work = self._trial_factor * sampling_work(self.training, request.goal, self._sample_figures)
        return request.budget.share(1, at_most=work + 10 * TRAINING_STEP_WORK)

    @property
    def _trial_factor(self) -> float:
        """Training does not see the variance and the length that a path gains after its first payment."""
        return 100 if isinstance(self.run, ContinuedRun) else 3

    def revise(self, result: Estimate, request: Request) -> bool:
        if not affords_another_attempt(request):
            return False
        self.least_steps = 2 * len(self.training.history)
        return super().revise(result, request)

    def doubts(self, result: Estimate) -> Sequence[str]:
        if self._is_unsettled and self.training.task.purpose == "importance_sampling":
            return [cut_short("training had settled, so the sampler may miss routes to the target")]
        return ()


class TrainedNet(Rivalled):
    """Learns v with `Bellman`. If that goes badly, or sampling would be long, it tries a larger solve."""

    def __init__(self, run: ChainRun, purpose: Purpose, plan: Plan | None, lessons: _Lessons | None = None) -> None:
        self.lessons = lessons or _Lessons(run.request.spare_rng())
        task = Task(run.chain, NeuralNet(), purpose, run.request.rng, run.request.budget.share(TRAINING_SHARE))
        state = ValueState(Simulator(task, None), lost=self.lessons.routes)
        super().__init__(Training(task, Bellman(), NET_STOP, state=state), run, plan)
        self.found: Findings | None = None
        self.pause_at = FEWEST_TRAINING_STEPS
        self.had_heavy_tail = False
        self._tried: tuple[object, _SampleFigures | None] = None, None  # This is the last net tried in windows.

    def train(self, request: Request) -> None:
        if not self._is_too_wide:
            super().train(request)

    @cached_property
    def _is_too_wide(self) -> bool:
        try:
            require_a_net_that_fits(self.training.task)
        except ValueError:
            return True
        return False

    def is_trained(self, request: Request) -> bool:
        if super().is_trained(request):
            return True
        training, steps = self.training, len(self.training.history)
        is_due = steps >= max(self.least_steps, STEPS_BEFORE_TABLE_RETRY) and steps % WINDOW_TRIAL_SPACING == 0
        if not is_due or self._lacks_a_route or (figures := self._tried_in_windows(training.task.budget)) is None:
            return False
        return sampling_work(training, request.goal, figures) < steps * TRAINING_STEP_WORK

    @property
    def _lacks_a_route(self) -> bool:
        return self.training.best is not None and bool(self.training.best.figures.get("lost_ways"))

    @property
    def _needs_windows(self) -> bool:
        suits = self.training.task.purpose == "importance_sampling" and not self.run.chain._has_running_costs
        return suits and (self.had_heavy_tail or self.training.best_error > SETTLED_ERROR)

    def _tried_in_windows(self, budget: Budget) -> _SampleFigures | None:
        """How the best net does in windows. None if it needs none, or if too few families survive to tell."""
        training, chain = self.training, self.run.chain
        if training.best is None or not self._needs_windows:
            return None
        if self._tried[0] is not training.best:
            rng, length = self.lessons.rng, training.best.figures.get("path_length", 1)
            measure = sampling_measure(chain, None, training.best.approximator, rng, budget)
            source = PathSource(chain, WindowWalk.around(chain, walk_on(chain, None, measure)), int(50 * length), "")
            with one_thread():
                tally = source.draw(WINDOW_TRIAL_FAMILIES, rng, budget.share(0.2))
            figures = None
            if tally.hits and not tally.cut_off and tally.moments.effective_size >= FEWEST_FAMILIES:
                figures = _SampleFigures(source.estimate(tally).relative_variance ** 0.5, tally.evaluations / tally.n)
            self._tried = training.best, figures
        return self._tried[1]

    @property
    def _sample_figures(self) -> _SampleFigures:
        report, figures = self._tried
        return figures if figures and report is self.training.best else super()._sample_figures

    def reconsidered(self, request: Request) -> Strategy | None:
        if self._is_too_wide:
            return Untrained(self.run, self.plan, TOO_WIDE)
        training, paused_at = self.training, self.pause_at
        is_early = paused_at == FEWEST_TRAINING_STEPS and not training.ended
        self.pause_at = STEPS_BEFORE_TABLE_RETRY if is_early else None
        if paused_at and self.plan is not None and training.ended != "interrupted":
            if training.best is None or training.best_error > 2 * SETTLED_ERROR:
                is_worth_it = not is_early
            else:
                is_worth_it = request.goal.has_tolerance and sampling_work(training, request.goal) > DIRECT_WORK[2]
            if is_worth_it and (solved := self.plan.solver.last_attempt()) is not None:
                return _Other(lambda _: solved, solved.approximator)
        if paused_at == STEPS_BEFORE_TABLE_RETRY and not training.ended and self._has_stalled:
            return TrainedNet(self.run, training.task.purpose, self.plan, self.lessons._replace(has_stalled=True))
        return (super().reconsidered(request) or self._taught(request)) if training.ended else self

    @property
    def _has_stalled(self) -> bool:
        """Whether a first net is no better than it was early on. Continued paths cost so much that a new one pays."""
        errors = [record["error"] for record in self.training.history]
        is_poor = min(errors[FEWEST_TRAINING_STEPS:]) > max(min(errors[:FEWEST_TRAINING_STEPS]), 2 * SETTLED_ERROR)
        return is_poor and isinstance(self.run, ContinuedRun) and not self.lessons.has_stalled

    def _measure(self, request: Request) -> Measure:
        return Simulator(replace(self.training.task, budget=request.budget), None).measure(self.learned)

    def _taught(self, request: Request) -> Strategy | None:
        """Check the sampler. If it looks good and yet has lost a route, a new one starts with that route too."""
        (rng, paths, routes, _), budget = self.lessons, request.budget
        if self.training.ended == "interrupted":
            self.found = None
            return None
        self.found = self.run.examined(self._measure(request), rng, paths, is_foreign=False)
        self.lessons = self.lessons._replace(paths=self.found.paths)
        has_time = budget.evaluations_left > budget.spent and budget.seconds_left > clock() - request.started
        is_worth_it = has_time and len(routes) < MOST_LESSONS and self.training.best_error < 2 * SETTLED_ERROR
        if (lost := self.found.lost_paths) is None or not is_worth_it or self.run.chain._has_running_costs:
            return None
        task = replace(self.training.task, budget=budget.without_deadline())
        routes = (*routes, lost_route(lost, Simulator(task, None)))
        return TrainedNet(self.run, task.purpose, self.plan, self.lessons._replace(routes=routes))

    def sample(self, request: Request) -> Estimate:
        name = SAMPLED if self.training.task.purpose == "importance_sampling" else CONTROLLED
        run = replace(self.run, request=replace(request, goal=replace(request.goal, default_threads=2)))
        method = f"{name} with a NeuralNet trained for {len(self.training.history)} steps"
        if self._needs_windows:
            run, method = replace(run, has_windows=True), f"{method}, in weight windows"
        return run.sample(self._measure(request), method, self.found)

    def revise(self, result: Estimate, request: Request) -> bool:
        self.had_heavy_tail |= any(isinstance(warning, Symptom) for warning in result.warnings)
        return super().revise(result, request)

    def doubts(self, result: Estimate) -> Sequence[str]:
        if self._lacks_a_route:
            return [
                "The search found a route to the target that the sampler has not learned, so the result may be too "
                f"small. {MORE_WORK} Each route can also be estimated as a problem of its own."
            ]
        # Windows need no settled net. Their own checks say whether it was good enough.
        return () if self._needs_windows and result.reliable else super().doubts(result)


@dataclass(frozen=True)
class _Other(Strategy):
    """A method that needs no more training."""

    method: Callable[[Request], Estimate]
    approximator: Any

    @property
    def learned(self) -> Any:
        return self.approximator

    def sample(self, request: Request) -> Estimate:
        return self.method(request)


@dataclass(frozen=True)
class Untrained(Strategy):
    """Falls back on plain sampling, but only under a budget or if a pilot has paid, as it might otherwise never end."""

    run: ChainRun
    plan: Plan | None
    reason: str  # This warning says why nothing could be trained.

    def sample(self, request: Request) -> Estimate:
        run = replace(self.run if self.plan is None else self.plan.run, request=request)
        if request.budget.is_limited or (self.plan is not None and self.plan.pilot.is_usable):
            plain = run.sample(Plain(run.chain.discount), "plain Monte Carlo, as nothing could be trained")
            if plain.mean != 0:
                return plain._caused_by(self.reason) if plain.status == "doubtful" else plain
        return no_estimate(bounds=run.chain._bounds, reason=self.reason)


def affords_another_attempt(request: Request) -> bool:
    budget = request.budget
    return budget.seconds_left >= (clock() - request.started) / 3 and budget.evaluations_left >= budget.spent / 3


def sampling_work(training: Training, goal: Goal, figures: _SampleFigures | None = None) -> float:
    """The steps that sampling to the tolerance would take with the best approximator so far."""
    assert training.best is not None
    quality = training.best.quality
    error, steps = figures or (quality.error, training.best.figures.get("path_length", 1))
    rtol = min(goal.relative_tolerance(quality.log_mean), 1.0)
    # The factor 5 is 1.96², for a 95% interval, with some room to spare.
    paths = 5 * min(error / rtol, 1e100) ** 2 if rtol else goal.n or math.inf
    return max(paths, FEWEST_SAMPLED_PATHS) * steps


def _is_time_to_sample(training: Training, goal: Goal, overdue: int) -> bool:
    """Whether the sampler looks settled, and more training would cost more than it could save.

    Work is counted in steps and not in seconds, so that the same `rng` gives the same result.
    """
    assert training.best is not None
    latest, steps = training.history[-2:], len(training.history)
    saving = sampling_work(training, goal) - FEWEST_SAMPLED_PATHS * latest[-1]["path_length"]
    step_work = TRAINING_STEP_WORK + 1000 * latest[-1]["path_length"]
    if steps >= overdue and saving < step_work * (steps - overdue / 2) / 2:
        return True
    is_steady = max(record["error"] for record in latest) < 2 * SETTLED_ERROR and any(r["best"] for r in latest)
    return is_steady and training.best.quality.error < SETTLED_ERROR and saving < step_work * (1 + steps / 8)
