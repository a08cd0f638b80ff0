"""A long-run mean as a time average, with or without a control.

For any function h, the drift ``Ph − h`` has mean 0 in the steady state. Adding it to each visit's gain is therefore a
control variate, and a perfect one if h solves Poisson's equation (Henderson and Glynn, 2002). A drift costs a look at
every successor, so it is taken at a random few of the visits: about one in the time that the paths take to forget it.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from adaptvr._base.advice import MORE_SAMPLES, Shortfall
from adaptvr._base.budget import Budget, BudgetExhausted, clock
from adaptvr._base.calls import until_interrupt
from adaptvr._base.estimate import Estimate, _Figures
from adaptvr._base.threads import one_thread
from adaptvr._base.typing import Array
from adaptvr._long_paths.paths import GAIN, STEPS, TIME, LongPaths, Stretch
from adaptvr._long_paths.poisson import automatic_control
from adaptvr._long_paths.tuning import (
    BLOCK_ENTRIES,
    DRIFT_WORK,
    KEPT_STATES,
    LEAST_CONTROLLED_ERROR,
    MOST_STEPS,
    PATHS,
    USEFUL_GAIN,
)
from adaptvr._sampling.error_bar import FEWEST_HITS, ROUNDING, UNSEEN, standard_error, tail_warnings
from adaptvr._sampling.moments import Moments
from adaptvr._sampling.request import Goal, Request
from adaptvr._sampling.run import is_hopeless, no_estimate

FOLDS = 8
Control = Callable[[Array], Array]
RARE_PARTS = f"The reward has rare parts, so use av.estimate. {MORE_SAMPLES}"
LONG_STAY_MISSED = (
    "A state that lasts {:.2g} on average can be reached, but the paths were too short to show how much of the time is "
    "spent there. Estimate that share as a SteadyState of its own, whose reward is 1 in such states."
)


class Average(NamedTuple):
    mean: float
    error: float
    plain_error: float
    residuals: Array  # These are the paths' totals less their shares of the mean, over the mean time.
    steps: int
    plain_residuals: Array


def average(sums: Array, kept: Array | None = None) -> Average:
    """`kept` has each path's weighted sums, over the visits that were kept, of the time, the gain and the drift.

    The controls' coefficients are fitted on other paths, so a poor control does no harm and none brings a bias.
    """
    times, steps = sums[:, TIME], int(sums[:, STEPS].sum())
    plain = sums[:, GAIN].sum() / times.sum()
    excess = sums[:, GAIN] - plain * times
    plain_error = standard_error(Moments.in_unit(excess, 0)) / times.mean()
    uncontrolled = Average(plain, plain_error, plain_error, excess / times.mean(), steps, excess)
    if kept is None:
        return uncontrolled
    controls = np.column_stack([kept[:, 2], kept[:, 1] - plain * kept[:, 0] - excess])
    controls /= np.abs(controls).max(axis=0) + 1e-9 * np.abs(excess).max() + 1e-300
    design, folds = np.column_stack([times / times.mean(), controls]), np.arange(PATHS) % FOLDS
    fits = np.array([np.linalg.lstsq(design[folds != own], excess[folds != own], 1e-8)[0][1:] for own in range(FOLDS)])
    controlled = excess - (controls * fits[folds]).sum(axis=1)
    shift = controlled.sum() / times.sum()
    residuals = (controlled - shift * times) / times.mean()
    error = math.hypot(standard_error(Moments.in_unit(residuals, 0)), LEAST_CONTROLLED_ERROR * plain_error)
    is_better = error < 0.9 * plain_error
    return Average(plain + shift, error, plain_error, residuals, steps, excess) if is_better else uncontrolled


def controlled_stretch(
    paths: LongPaths, control: Control, steps: int, spacing: float, budget: Budget
) -> tuple[Stretch, Array, float]:
    """The stretch, its `kept` sums for `average`, and the spacing at which thinning would double the variance."""
    parts, kept, terms = [], np.zeros((PATHS, 3)), []
    share, rows = (
        min(KEPT_STATES * spacing / (steps * PATHS), 1),
        max(BLOCK_ENTRIES // 20 // len(paths.motion.start), 16),
    )
    for sums, visits in paths.blocks(steps, budget, spacing):
        parts.append(Stretch(sums, visits.states[paths.rng.random(len(visits.states)) < share]))
        for first in range(0, len(visits.paths), rows):
            budget.charge(len(states := visits.states[first : first + rows]))
            moves, gains = paths.motion.ahead(states, paths.rng)
            own = np.column_stack([moves.times, gains, moves.drift(control)])
            np.add.at(kept, visits.paths[first : first + rows], spacing * own)
            terms.append(own[:: max(int(1 / share), 1)])
    stretch = Stretch.joined(parts)
    if not terms:
        return stretch, kept, 1.0
    signs = np.array([-kept[:, 1:].sum() / kept[:, 0].sum(), 1, 1])
    each, total = (np.vstack(terms) @ signs).var(), (kept @ signs).var() / steps
    return stretch, kept, float(np.clip(total / (each + 1e-300) - spacing + 1, max(spacing / 4, 1), 2 * spacing))


class TimeAverage:
    """Until the paths have mixed, it averages their later half. From then on it averages all that follows.

    With `learns`, a control is fitted to the warm-up, and used for as long as it saves work.
    """

    def __init__(
        self, paths: LongPaths, request: Request, control: Control | None = None, learns: bool = False
    ) -> None:
        self.paths, self.request, self.started = paths, request, clock()
        self.control, self.learns = control, learns
        self.learned: Any = None
        self._was_in_doubt, self._mixed_at, self._controlled_stretches = False, 1, 0
        self.sums: Any = None
        self.kept: Any = None
        self.spacing, self.unmixed, self.best = 1.0, "the reward", no_estimate()

    def warm_up(self, budget: Budget, steps: float = math.inf) -> Estimate:
        """Until the paths have mixed, or each has taken so many `steps`."""
        with until_interrupt(), contextlib.suppress(BudgetExhausted), one_thread(), budget.in_force():
            self._mix(budget, steps)
        return self.best

    def _mix(self, budget: Budget, steps: float = math.inf) -> None:
        while self.unmixed and self.paths.steps < steps and not self._is_futile():
            if budget.evaluations_left < 10 * PATHS * self.paths.length and not self.paths.stretches:
                self.paths.length = max(int(budget.evaluations_left / PATHS / 10), 1)
            self.paths.advance(budget)
            self._look()

    def result(self) -> Estimate:
        goal, budget = self.request.goal, self.request.budget
        with until_interrupt(), contextlib.suppress(BudgetExhausted), one_thread(), budget.in_force():
            while not self._is_done(goal) and not self._is_futile():
                if self.unmixed:
                    self._mix(budget)
                    continue
                if is_hopeless(budget, self.started, self.foreseen_work() / (self.paths.steps * PATHS)):
                    break
                self._go_on(budget)
        result = replace(goal.judged(self.best) if self.best.n else self.best, approximator=self.learned)
        if goal.n is not None and result.n < goal.n:
            return result._with_warnings(Shortfall(f"`max_seconds` ended after {result.n:,} of the {goal.n:,} steps."))
        return result

    def foreseen_work(self) -> float:
        """The steps that the goal calls for, at the present variance."""
        goal = self.request.goal
        if goal.n is not None:
            return goal.n
        return max(self.best.n, 1) * min(goal.shortfall(self.best), 1e100) ** 2

    def _is_done(self, goal: Goal) -> bool:
        if self.unmixed or (self.sums is None and self.control is not None):
            return False
        if goal.n is not None:
            return self.best.n >= goal.n
        return self.best.reliable and goal.shortfall(self.best) <= 1

    def _is_futile(self) -> bool:
        return not self.request.budget.is_limited and not self.best.reliable and self.paths.steps >= MOST_STEPS

    def _go_on(self, budget: Budget) -> None:
        paths = self.paths
        if self.sums is None:
            if self.learns and self.control is None:
                self.control = self.learned = automatic_control(paths, self.foreseen_work(), budget)
            self.sums, self.kept, self._mixed_at = 0.0, 0.0, paths.steps
            self.spacing = max(paths.memory_steps / 100, 1.0)
        # The test of mixing goes on, and each copy runs for longer than was needed to pass it.
        paths.widen(paths.steps / (2 * self._mixed_at))
        if self.control is None:
            paths.advance(budget)
            self.sums = self.sums + self.paths.newest
        else:
            stretch, kept, self.spacing = controlled_stretch(paths, self.control, paths.length, self.spacing, budget)
            paths.add(stretch)
            self.sums, self.kept = self.sums + stretch.sums, self.kept + kept
        self._look()

    def _look(self) -> None:
        paths = self.paths
        # A test that is repeated would sooner or later fail by chance, so one failure after mixing is not enough.
        unmixed, was_in_doubt = paths.unmixed(), self._was_in_doubt
        self._was_in_doubt = bool(unmixed)
        self.unmixed = unmixed if self.unmixed or was_in_doubt or paths.needs_scattering else ""
        if self.unmixed:
            self.sums = None
        now, start = average(paths.later.sums), 0.0
        if len(paths.stretches) >= 2:
            # The start's effect fades, so it is less than any change between the stretches that noise does not explain.
            before = average(paths.earlier.sums)
            start = max(abs(now.mean - before.mean) - math.hypot(now.error, before.error), 0) / 2
        self.best = self._estimate(now, start)
        if self.sums is not None:
            fresh = average(self.sums, None if self.control is None else self.kept)
            if self.learns and self.control is not None:
                self._controlled_stretches += 1
                gain = (fresh.plain_error / (fresh.error + 1e-300)) ** 2
                if self._controlled_stretches > 1 and gain < min(1 + DRIFT_WORK / self.spacing, USEFUL_GAIN):
                    self.control, self.learns = None, False  # It saves less than it costs.
            if fresh.steps >= now.steps or fresh.error < fresh.plain_error:
                self.best = self._estimate(fresh, 0.0)

    def _estimate(self, own: Average, start: float) -> Estimate:
        paths, error = self.paths, math.hypot(own.error, start, ROUNDING * own.mean)
        # A control can cancel the large excursions that were seen, and so hide that larger ones are missing.
        controlled, plain = (
            tail_warnings(Moments.of(each), RARE_PARTS) for each in (own.residuals, own.plain_residuals)
        )
        warnings = controlled or plain
        if (varied := paths.varied_paths) < FEWEST_HITS:
            error = math.hypot(error, UNSEEN * abs(own.mean) / own.steps) if own.mean else math.inf
            warnings = [
                f"The reward changed on {varied or 'none'} of the {PATHS} paths, which is too few for an interval. "
                f"A rare reward needs a trained sampler: use av.estimate. {MORE_SAMPLES}"
            ]
        if (stay := paths.motion.longest_stay) > max(paths.longest_usual_stay, paths.later.sums[:, TIME].sum() / 10):
            warnings = [LONG_STAY_MISSED.format(stay)]
        if self.unmixed:
            warnings = [paths.unmixed_warning(self.unmixed)]
        method = f"time averages over {PATHS} long paths, after {paths.steps - own.steps // PATHS:,} steps of warm-up"
        if own.error < own.plain_error:
            method += f", with a control that cut the variance {(own.plain_error / own.error) ** 2:.3g}-fold"
        figures = _Figures(float(own.mean), error, own.steps * own.error**2, freedom=PATHS - 1)
        return Estimate(figures, n=own.steps, method=method, warnings=tuple(warnings))
