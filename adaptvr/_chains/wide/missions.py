"""Long missions, in which a process forgets its state many times over.

Once it has, it fails at a constant hazard rate. So only the first few *memory times* are sampled, and the hazard rate
at the end of those is carried on to the deadline. The work then does not depend on the horizon.

That is the one approximation in this folder, and it is made only on evidence. Plain paths start from far-out states of
the search, in which every coordinate has been moved, and all must come back within the memory time. So a part that
ages, a lasting change or a second stable state rules it out. The samples must then show no trend in the hazard rate.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from adaptvr._base.budget import Budget
from adaptvr._base.typing import Array
from adaptvr._chains.wide.model import WideModel
from adaptvr._chains.wide.tuning import (
    LONG_MISSION_STEPS,
    MEMORY_MARGIN,
    MOST_RETURN_STEPS,
    RETURNING_PATHS,
    SAMPLED_MEMORIES,
    SETTLING_PATHS,
)


@dataclass(frozen=True)
class Mission:
    horizon: float
    memory: float = math.inf  # With none, the whole horizon is sampled.

    @property
    def is_shortened(self) -> bool:
        return self.memory < math.inf

    @property
    def sampled(self) -> float:
        return min(SAMPLED_MEMORIES * self.memory, self.horizon)

    @property
    def _stretch(self) -> float:
        return (self.horizon - self.memory) / (self.sampled - self.memory)

    def log_factors(self, times_left: Array) -> Array:
        """A hit after the first memory time stands for the hits of a longer stretch."""
        if not self.is_shortened:
            return np.zeros(len(times_left))
        return math.log(self._stretch) * (times_left < self.sampled - self.memory)

    def trend_signs(self, times_left: Array) -> Array:
        """+1 and −1 for hits in the two halves of the steady stretch, and 0 before it."""
        steady = self.sampled - self.memory
        return np.where(times_left < steady / 2, 1.0, -1.0) * (times_left < steady)

    def chance(self, hits: float) -> tuple[float, float]:
        """The chance of a hit by the deadline, and its derivative, from the mean of the stretched hits."""
        each = min(hits * self.memory / self.horizon, 0.5 / SAMPLED_MEMORIES)  # This is about one memory time's part.
        early, steady = each, each * (SAMPLED_MEMORIES - 1)
        # Hits thin out as paths are used up, which the hazard rate itself does not.
        factor = -math.log1p(-steady / (1 - early)) / steady if steady > 1e-12 else 1.0
        return -math.expm1(-factor * hits), factor * math.exp(-factor * hits)


def mission_of(
    model: WideModel, far_states: Array, ranges: Array | None, rng: np.random.Generator, budget: Budget
) -> Mission:
    """With `ranges`, every coordinate that can move must have been moved in some of the `far_states`."""
    whole, longest = Mission(model.horizon), model.horizon / (2 * SAMPLED_MEMORIES * MEMORY_MARGIN)
    if model.horizon == math.inf or model.process.stop is not None or model.stops is not None:
        return whole
    states, times = model.starts(SETTLING_PATHS), np.zeros(SETTLING_PATHS)
    for _ in range(LONG_MISSION_STEPS):
        times += _plain_step(model, states, rng, budget)
        if np.median(times) > model.horizon:
            return whole
    usual = np.median(states, axis=0).astype(np.int64)
    spread = np.quantile(np.abs(states - usual).sum(axis=1), 0.75)
    states = np.vstack([model.starts(1), rng.permutation(far_states)[:RETURNING_PATHS]])
    sides, times, slowest = np.sign(states - usual).astype(np.int8), np.zeros(len(states)), 0.0
    if ranges is not None and ((np.abs(sides).sum(axis=0) < 2) & (ranges[0] < ranges[1])).any():
        return whole
    for _ in range(MOST_RETURN_STEPS + 4 * int(np.abs(states - usual).sum(axis=1).max())):
        times += _plain_step(model, states, rng, budget)
        if (slowest := max(slowest, times.max())) > longest:
            break
        gaps = states - usual
        sides *= sides * gaps > 0
        is_away = sides.any(axis=1) | (np.abs(gaps).sum(axis=1) > spread + 1)
        if not is_away.any():
            return Mission(model.horizon, MEMORY_MARGIN * slowest)
        states, sides, times = states[is_away], sides[is_away], times[is_away]
    return whole


def _plain_step(model: WideModel, states: Array, rng: np.random.Generator, budget: Budget) -> Array:
    """Move in place, except into the target. Returns the time taken."""
    from adaptvr._chains.wide.walk_kernels import move

    budget.charge(len(states))
    kinds, waits = model.step_plainly(states, rng)
    move(model.jumps, states, np.where(model.hits(states), kinds, -1), -1)
    return waits
