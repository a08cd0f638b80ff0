"""What the long paths give to excursions: their starts, and the time that they are divided by.

The long-run mean is the mean gain of a visit over its mean time. A state that is seldom entered but held for very long
can carry much of that time. So long paths count a stay only up to a limit, and if a longer one is met anywhere, the
time beyond the limit is estimated as a rare reward of its own.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from adaptvr._base.advice import cut_short
from adaptvr._base.budget import Budget, BudgetExhausted
from adaptvr._base.estimate import Estimate, _Figures
from adaptvr._base.threads import one_thread
from adaptvr._base.typing import Array
from adaptvr._chains.estimators.continued import ContinuedRun, Starts
from adaptvr._chains.excursions import Excursions
from adaptvr._chains.sampling.measures import Measure
from adaptvr._chains.strategies import TrainedNet
from adaptvr._chains.tuning import MOST_START_ENTRIES, STARTS_AT_A_TIME, STARTS_PER_MEMORY, STARTS_SHARE
from adaptvr._long_paths.averages import TimeAverage
from adaptvr._long_paths.paths import TIME
from adaptvr._long_paths.tuning import PATHS
from adaptvr._sampling.error_bar import standard_error
from adaptvr._sampling.moments import Moments
from adaptvr._sampling.request import Goal, Request
from adaptvr._sampling.run import no_estimate
from adaptvr._training.train_and_sample import train_and_sample

WIDEST_LOG_WEIGHT = 8  # A start's chance follows v only within so many nats.


def excursion_run(excursions: Excursions, warm: TimeAverage, request: Request) -> ContinuedRun:
    return _Pool(excursions, warm, warm.paths.longest_usual_stay).run(request)


class _Part(NamedTuple):
    states: Array
    owners: Array
    times: Array  # There is one for each path.


class _Pool:
    """Usual states from the long paths, which are drawn as starts in proportion to v."""

    def __init__(self, excursions: Excursions, warm: TimeAverage, longest: float) -> None:
        self.excursions, self.warm, self.longest = excursions, warm, longest
        self.parts: list[_Part] = []
        self.spacing = max(warm.paths.memory_steps / STARTS_PER_MEMORY, 1.0)
        self.overtime: Estimate | None = None  # This is the time beyond the limit, over that within it.

    def run(self, request: Request) -> ContinuedRun:
        return ContinuedRun(self.excursions.first_payment(), None, request, rest=self.excursions.rest(), starts=self)

    def __call__(self, measure: Measure, budget: Budget, variance: float, aim: float) -> Starts:
        """Enough for excursions with this relative `variance` to reach the relative standard error `aim`."""
        own = self.excursions
        has_long_stays = own.pays_for_jumps and own.motion.longest_stay > self.longest
        if has_long_stays and self.overtime is None and aim < math.inf:
            self.overtime = self._overtime(budget.share(0.6), min(aim, 0.1) / 2)
        level = float(measure.values(own.start[None])[0])
        levels, flow, error = self._levels(measure, level, budget, variance, (STARTS_SHARE * aim) ** 2)
        logs = levels.clip(-WIDEST_LOG_WEIGHT, WIDEST_LOG_WEIGHT)
        if (overtime := self.overtime) is not None:
            flow, error = flow / (1 + overtime.mean), math.hypot(error, overtime.standard_error / (1 + overtime.mean))

        def finish(result: Estimate) -> Estimate:
            # v has shown the pool's error. What v misses of U varies between starts by at most the paths' variance.
            mean, sampled, each, log_unit, *_ = result._figures
            spread = math.sqrt((error * mean) ** 2 + sampled**2 + STARTS_PER_MEMORY * each / len(logs))
            result = self._answer(result, _Figures(mean * flow, spread * flow, each * flow**2, log_unit))
            if overtime is None:
                return result._with_warnings(*[cut_short("long stays in rare states were measured")] * has_long_stays)
            return result._with_warnings(*overtime.warnings * (overtime.status == "doubtful"))

        def lacking(states: Array) -> Array:
            return own.killing(states) * (measure.values(states) - level > levels.max() + 1e-4)

        states, values = np.concatenate([part.states for part in self.parts])[: len(logs)], np.exp(logs)
        return Starts(finish, states, np.cumsum(values) / values.sum(), -logs, lacking)

    def _levels(
        self, measure: Measure, level: float, whole: Budget, variance: float, allowed: float
    ) -> tuple[Array, float, float]:
        """log v at the starts, less `level`; and their `_flow`."""
        levels, budget, flow = np.empty(0), whole.share(0.3), (0.0, math.inf)
        with contextlib.suppress(BudgetExhausted), one_thread():
            for known in itertools.count():
                if known == len(self.parts):
                    self._extend(budget if known else whole.without_deadline())
                levels = np.append(levels, np.nan_to_num(measure.values(self.parts[known].states) - level, nan=0))
                flow = self._flow(levels.clip(-WIDEST_LOG_WEIGHT, WIDEST_LOG_WEIGHT), self.parts[: known + 1])
                is_enough = flow[1] ** 2 + STARTS_PER_MEMORY * variance / max(len(levels), 1) < allowed
                is_full = len(levels) * len(self.excursions.start) > MOST_START_ENTRIES
                if known + 1 == len(self.parts) and (is_enough or is_full):
                    break
        if len(levels) == 0:
            raise BudgetExhausted
        return levels, *flow

    def _extend(self, budget: Budget) -> None:
        paths, states, owners, times = self.warm.paths, [], [], np.zeros(PATHS)
        paths.widen(math.inf)
        steps = int(min(max(STARTS_AT_A_TIME * self.spacing / PATHS, 16), budget.evaluations_left / 4 / PATHS + 1))
        for sums, visits in paths.blocks(steps, budget, self.spacing, self.longest):
            usual = self.excursions.killing(visits.states) > 0
            states.append(visits.states[usual])
            owners.append(visits.paths[usual])
            times = times + sums[:, TIME]
        self.parts.append(_Part(np.concatenate(states), np.concatenate(owners), times))

    def _flow(self, logs: Array, parts: list[_Part]) -> tuple[float, float]:
        """The killing rate times the mean v, over v at the start; and its relative error."""
        totals = np.bincount(np.concatenate([part.owners for part in parts]), np.exp(logs), PATHS)
        if not totals.any():
            return 0.0, math.inf
        times = np.sum([part.times for part in parts], axis=0)
        ratio = totals.sum() / times.sum()
        error = standard_error(Moments.in_unit(totals - ratio * times, 0)) / totals.mean()
        return self.excursions.odds * self.spacing * ratio, error

    def _overtime(self, budget: Budget, error: float) -> Estimate:
        pool = _Pool(self.excursions.of_long_stays(self.longest), self.warm, self.longest)
        pool.parts, pool.spacing = self.parts, self.spacing
        request = replace(self.warm.request, goal=Goal(rtol=2 * error, atol=2 * error), budget=budget)
        with contextlib.suppress(BudgetExhausted):
            return train_and_sample(TrainedNet(pool.run(request), "importance_sampling", None), request)
        return no_estimate()

    def _answer(self, result: Estimate, figures: _Figures) -> Estimate:
        if baseline := self.excursions.baseline:
            own = Estimate(figures, n=result.n)
            figures = _Figures(baseline + own.mean, math.hypot(own.standard_error, 1e-16 * baseline), own.variance)
        method = f"excursions from the usual states of long paths, by {result.method}"
        result = replace(result, _figures=figures, method=method)
        return result._caused_by(self.warm.paths.unmixed_warning(self.warm.unmixed)) if self.warm.unmixed else result
