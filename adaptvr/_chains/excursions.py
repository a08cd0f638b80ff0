"""A rare reward in the long run, for a process that need never come back to one state.

Let κ(x) be a chance of killing a path in the state x, which is positive only in the *usual* states. With U(x) the mean
gain of a path from x until it is killed, at a later visit, stationarity gives

    E[gain of a visit] = E[κ(X) U(X)].

This is the decomposition into cycles on a recurrent set (Nicola and others, 1993; Bisewski,
Crommelin and Mandjes, 2019), with soft edges, so that U is smooth enough to learn. Plain long paths give the states X.
From those, an *excursion* is sampled with a learned sampler up to its first reward, and plainly from there on.

The reward's usual value, its `baseline`, is taken out first, so an availability near 1 is as good as its complement.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from adaptvr._base.budget import Budget, BudgetExhausted
from adaptvr._base.compile import compiled
from adaptvr._base.estimate import Estimate, _Figures
from adaptvr._base.threads import one_thread
from adaptvr._base.typing import Array
from adaptvr._chains.estimators.continued import ContinuedRun, Starts
from adaptvr._chains.problems.derived import Derived, Rule
from adaptvr._chains.problems.motion import ChainMotion, no_way_out
from adaptvr._chains.sampling.measures import Measure
from adaptvr._chains.tuning import (
    KILLING_RATE,
    MOST_START_ENTRIES,
    RARE_REWARD_SHARE,
    STARTS_AT_A_TIME,
    STARTS_PER_MEMORY,
    STARTS_SHARE,
    USUAL_SHARE,
)
from adaptvr._long_paths.averages import TimeAverage
from adaptvr._long_paths.paths import TIME, LongPaths
from adaptvr._long_paths.tuning import PATHS
from adaptvr._sampling.error_bar import standard_error
from adaptvr._sampling.moments import Moments
from adaptvr._sampling.request import Request

KEY = "excursions"  # A sampler's `trained_for` holds the settings under this.


def rare_baseline(paths: LongPaths) -> float | None:
    """The value that the reward nearly always has, if there is one."""
    states = paths.later.states[::8]
    if len(states) == 0:
        return None
    rates = paths.motion.rates(states)
    is_usual = rates == (baseline := float(np.median(rates)))
    if paths.motion.has_jump_rewards:
        arrivals = paths.motion.step(states, np.random.default_rng(0))[0]
        is_usual &= paths.motion.jump_rewards(states, arrivals) == 0
    return baseline if is_usual.mean() >= RARE_REWARD_SHARE else None


@dataclass(frozen=True)
class Excursions:
    """The usual states lie within a `radius` of a `centre`, each coordinate being measured in its own `scales`."""

    motion: ChainMotion
    baseline: float
    odds: float  # These are the odds of being killed in a usual state.
    centre: Array
    scales: Array
    radius: float
    start: Array  # Training begins in this typical state.

    @classmethod
    def found(cls, paths: LongPaths, baseline: float) -> Excursions:
        assert isinstance(paths.motion, ChainMotion)
        states = paths.later.states
        states = states[paths.motion.rates(states) == baseline]
        centre, spreads = np.median(states, axis=0), states.std(axis=0)
        scales = np.maximum(spreads, 1e-3 * (spreads.max() or 1.0))
        distances = _distances(np.asfortranarray(states), centre, scales)
        radius = float(np.quantile(distances, USUAL_SHARE)) * (1 + 1e-9)
        odds = min(KILLING_RATE / (paths.memory_steps * np.mean(distances <= radius)), 1.0)
        return cls(paths.motion, baseline, float(odds), centre, scales, radius, states[np.argmin(distances)])

    @classmethod
    def stored(cls, motion: Any, trained_for: dict[str, Any]) -> Excursions | None:
        """Those that a sampler was trained for. Any others would do too, but not suit it."""
        if (own := trained_for.get(KEY)) is None or len(own["centre"]) != len(motion.start):
            return None
        centre, scales = np.array(own["centre"]), np.array(own["scales"])
        start = np.array(trained_for["initial_state"], dtype=motion.start.dtype)
        return cls(motion, own["baseline"], own["odds"], centre, scales, own["radius"], start)

    def _process(self, rule: Rule, is_hitting: bool) -> Derived:
        numbers = {"baseline": self.baseline, "odds": self.odds, "radius": self.radius}
        described = {
            "problem": "Excursion",
            KEY: numbers | {"centre": self.centre.tolist(), "scales": self.scales.tolist()},
        }
        return Derived(self.motion.dynamics, rule._replace(killing=self._killing), described, is_hitting, self.start)

    def first_payment(self) -> Derived:
        return self._process(Rule(self._until_paid, self.motion.rewards.of_jump is not None), True)

    def _killing(self, states: Array) -> Array:
        is_near = _distances(np.asfortranarray(states), self.centre, self.scales) <= self.radius
        return self.odds * (is_near & (self.motion.rates(states) == self.baseline))

    def _until_paid(self, origins: Array, arrivals: Array) -> tuple[Array, Array, Array]:
        pays = self.motion.rates(arrivals) != self.baseline
        if self.motion.has_jump_rewards:
            pays |= self.motion.jump_rewards(origins, arrivals) != 0
        return 1.0 * pays, pays, arrivals

    def _gains(self, origins: Array, arrivals: Array) -> tuple[Array, Array, Array]:
        motion = self.motion
        gains = motion.rates(origins) - self.baseline
        if (rows := np.flatnonzero(gains)).size:
            gains[rows] *= motion.dynamics._holding_times(origins[rows])
        if motion.has_jump_rewards:
            gains += motion.jump_rewards(origins, arrivals)
        return gains, np.zeros(len(gains), dtype=bool), motion.onward(arrivals)

    def run(self, warm: TimeAverage, request: Request) -> ContinuedRun:
        rest = self._process(Rule(self._gains, of_dead_ends=_refused), False)
        return ContinuedRun(self.first_payment(), None, request, rest=rest, starts=_Pool(self, warm))


@compiled
def _distances(states: Array, centre: Array, scales: Array) -> Array:
    """Squared, and in units of the `scales`."""
    squares = np.zeros(len(states))
    for column in range(len(centre)):
        for row in range(len(states)):
            squares[row] += ((states[row, column] - centre[column]) / scales[column]) ** 2
    return squares


def _refused(states: Array) -> tuple[Array, Array]:
    raise no_way_out(states[0])


class _Pool:
    """Usual states from the long paths, which are drawn as starts in proportion to v."""

    def __init__(self, excursions: Excursions, warm: TimeAverage) -> None:
        self.excursions, self.warm, self.times = excursions, warm, np.zeros(PATHS)
        self.states: list[Array] = []
        self.owners: list[Array] = []
        self.spacing = max(warm.paths.memory_steps / STARTS_PER_MEMORY, 1.0)

    def __call__(self, measure: Measure, whole: Budget, variance: float, aim: float) -> Starts:
        """Enough for excursions with this relative `variance` to reach the relative standard error `aim`."""
        own, budget, allowed = self.excursions, whole.share(0.3), (STARTS_SHARE * aim) ** 2
        level, logs = float(measure.values(own.start[None])[0]), np.empty(0)
        with contextlib.suppress(BudgetExhausted), one_thread():
            for known in itertools.count():
                if known == len(self.states):
                    self._extend(budget if known else whole.without_deadline())
                fresh = np.nan_to_num(measure.values(self.states[known]) - level, nan=0).clip(-8, 8)
                logs = np.append(logs, fresh)
                mean, error = self._flow(logs, known + 1)
                is_enough = error**2 + STARTS_PER_MEMORY * min(variance, 10) / max(len(logs), 1) < allowed
                is_full = len(logs) * len(own.start) > MOST_START_ENTRIES
                if aim == math.inf or (known + 1 == len(self.states) and (is_enough or is_full)):
                    break
        if len(logs) == 0:
            raise BudgetExhausted
        values = np.exp(logs)

        def finish(result: Estimate) -> Estimate:
            # v has shown the pool's error. What v misses of U varies between starts by at most the paths' variance.
            figures = result._figures
            spread = math.sqrt(
                (error * figures.mean) ** 2
                + figures.standard_error**2
                + STARTS_PER_MEMORY * figures.variance / len(logs)
            )
            return self._answer(
                result, _Figures(figures.mean * mean, spread * mean, figures.variance * mean**2, figures.log_unit)
            )

        return Starts(finish, np.concatenate(self.states)[: len(logs)], np.cumsum(values) / values.sum(), -logs)

    def _extend(self, budget: Budget) -> None:
        paths, states, owners, times = self.warm.paths, [], [], np.zeros(PATHS)
        paths.widen(math.inf)
        steps = int(min(max(STARTS_AT_A_TIME * self.spacing / PATHS, 16), budget.evaluations_left / 4 / PATHS + 1))
        for sums, visits in paths.blocks(steps, budget, self.spacing):
            usual = self.excursions._killing(visits.states) > 0
            states.append(visits.states[usual])
            owners.append(visits.paths[usual])
            times = times + sums[:, TIME]
        self.states.append(np.concatenate(states))
        self.owners.append(np.concatenate(owners))
        self.times = self.times + times

    def _flow(self, logs: Array, parts: int) -> tuple[float, float]:
        """The killing rate times the mean v, over v at the start; and its relative error."""
        totals = np.bincount(np.concatenate(self.owners[:parts]), np.exp(logs), PATHS)
        if not totals.any():
            return 0.0, math.inf
        ratio = totals.sum() / self.times.sum()
        error = standard_error(Moments.in_unit(totals - ratio * self.times, 0)) / totals.mean()
        return self.excursions.odds * self.spacing * ratio, error

    def _answer(self, result: Estimate, figures: _Figures) -> Estimate:
        if baseline := self.excursions.baseline:
            own = Estimate(figures, n=result.n)
            figures = _Figures(baseline + own.mean, math.hypot(own.standard_error, 1e-16 * baseline), own.variance)
        method = f"excursions from the usual states of long paths, by {result.method}"
        result = replace(result, _figures=figures, method=method)
        return result._caused_by(self.warm.paths.unmixed_warning(self.warm.unmixed)) if self.warm.unmixed else result
