"""Independent paths that never end, and the test of whether they have mixed.

The spread of their totals allows for any correlation within them. They run in *stretches*, whose length doubles. The
earlier half is always the warm-up. The paths have *mixed* once their averages over the later half no longer depend on
those over the quarter before.

After that a path may be *widened* into several copies, which share its steps and its totals. That spreads the cost of a
call to the model, and needs no further warm-up.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from adaptvr._base.advice import MORE_WORK
from adaptvr._base.budget import Budget, Pace, clock
from adaptvr._base.typing import Array
from adaptvr._long_paths.motion import Motion
from adaptvr._long_paths.tuning import (
    BLOCK_ENTRIES,
    FIRST_STEPS,
    KEPT_STATES,
    LONG_STAY,
    MIXED_CORRELATION,
    MIXED_ERRORS,
    MOST_COPIES,
    MOST_SCATTERINGS,
    PATHS,
    SCATTERING_STEPS,
    WIDEST_ENTRIES,
)

STEPS, TIME, GAIN, RETURNS, COORDINATES = range(5)  # These are the columns of the sums; the last is the first of many.


class Visits(NamedTuple):
    """Visits that were kept at random, with the path that made each."""

    states: Array
    paths: Array


class Stretch(NamedTuple):
    sums: Array  # There is a row for each path.
    states: Array  # This is a random sample of its visits.

    @classmethod
    def joined(cls, parts: list[Stretch]) -> Stretch:
        return cls(np.sum([part.sums for part in parts], axis=0), np.concatenate([part.states for part in parts]))


@dataclass
class LongPaths:
    motion: Motion
    rng: np.random.Generator
    states: Array = field(init=False)
    stretches: list[Stretch] = field(default_factory=list)
    length: int = FIRST_STEPS // 8
    scatterings: int = 0

    def __post_init__(self) -> None:
        self.states = np.tile(self.motion.start, (PATHS, 1))
        self._has_varied = np.zeros(len(self.motion.start), dtype=bool)
        self.needs_scattering, self._pace = True, Pace(first=1)

    @property
    def steps(self) -> int:
        return self.length * len(self.stretches)

    def widen(self, copies: float) -> None:
        """To at most so many copies of each path."""
        while 2 * len(self.states) <= min(PATHS * min(copies, MOST_COPIES), WIDEST_ENTRIES / len(self.motion.start)):
            self.states = np.vstack([self.states, self.states])

    def blocks(
        self, steps: int, budget: Budget, spacing: float, longest: float = math.inf
    ) -> Iterator[tuple[Array, Visits]]:
        """Move on, yielding each path's sums over some steps, and about one visit in `spacing`.

        The sums of time count a visit only up to the `longest` stay.
        """
        motion, rng, (width, size) = self.motion, self.rng, self.states.shape
        keeping = np.random.default_rng(rng.integers(2**63))  # So the paths do not depend on the size of the blocks.
        rounds = math.ceil(steps * PATHS / width)
        while rounds > 0:
            count = int(min(rounds, max(BLOCK_ENTRIES // (width * size), 1), max(budget.evaluations_left // width, 1)))
            count, started = int(min(count, self._pace.timely(budget))), clock()
            visited, times = np.empty((count, width, size), self.states.dtype), np.empty((count, width))
            arrivals = np.empty_like(visited) if motion.has_jump_rewards else None
            for step in range(count):
                budget.charge(width)
                visited[step] = self.states
                moved, times[step] = motion.step(self.states, rng)
                if arrivals is not None:
                    arrivals[step] = moved
                self.states = motion.onward(moved)
            flat, taken = visited.reshape(-1, size), count * width // PATHS
            gains = motion.rates(flat) * times.ravel()
            if arrivals is not None:
                gains += motion.jump_rewards(flat, arrivals.reshape(-1, size))
            returns = np.ones(len(flat), dtype=bool)
            for column, own in zip(flat.T, motion.start, strict=True):
                returns &= column == own
            totals = [own.reshape(taken, PATHS).sum(axis=0) for own in (np.minimum(times, longest), gains, returns)]
            moved_by = visited.reshape(taken, PATHS, size).sum(axis=0) - taken * motion.start
            self._has_varied |= moved_by.any(axis=0)
            kept = np.flatnonzero(keeping.random(len(flat)) * spacing < 1)
            self._pace.record(count, clock() - started)
            yield np.column_stack([np.full(PATHS, taken), *totals, moved_by]), Visits(flat[kept], kept % PATHS)
            rounds -= count

    def advance(self, budget: Budget) -> None:
        """By one stretch."""
        self._scatter(budget)
        spacing = max(self.length * PATHS / KEPT_STATES, 1)
        self.add(
            Stretch.joined([Stretch(sums, kept.states) for sums, kept in self.blocks(self.length, budget, spacing)])
        )

    def add(self, stretch: Stretch) -> None:
        self.stretches.append(stretch)
        self.newest = stretch.sums
        if len(self.stretches) == 16:
            pairs = (Stretch.joined(self.stretches[first : first + 2]) for first in range(0, 16, 2))
            self.stretches = [own._replace(states=own.states[::2]) for own in pairs]
            self.length *= 2

    def _scatter(self, budget: Budget) -> None:
        """Paths that start far apart show a slow mode, which paths from one state might all miss alike."""
        if self.needs_scattering and budget.evaluations_left >= PATHS * SCATTERING_STEPS:
            budget.charge(PATHS // 2 * SCATTERING_STEPS)
            with budget.in_force():
                far = self.motion.scattered(self.states[: PATHS // 2], SCATTERING_STEPS, self.rng)
            self._has_varied |= (far != self.motion.start).any(axis=0)
            self.states = np.vstack([far, self.states[PATHS // 2 :]])
            self.needs_scattering, self.scatterings = False, self.scatterings + 1

    @property
    def later(self) -> Stretch:
        return Stretch.joined(self.stretches[len(self.stretches) // 2 :])

    @property
    def earlier(self) -> Stretch:
        half = len(self.stretches) // 2
        return Stretch.joined(self.stretches[half // 2 : half])

    @property
    def cycle_steps(self) -> float:
        """The mean number of steps between returns to the start."""
        sums = self.later.sums
        return float(sums[:, STEPS].sum() / max(sums[:, RETURNS].sum(), 1e-9))

    @property
    def varied_paths(self) -> int:
        """On how many the average reward differs from the usual one."""
        sums = self.later.sums
        rates = sums[:, GAIN] / sums[:, TIME]
        return int(np.count_nonzero(~np.isclose(rates, np.median(rates), 1e-12, 0)))

    @property
    def longest_usual_stay(self) -> float:
        """A visit that lasts much longer than this could change the mean, and yet never be made."""
        sums = self.later.sums
        return LONG_STAY * float(np.median(sums[:, TIME] / sums[:, STEPS]))

    @property
    def memory_steps(self) -> float:
        """The largest integrated autocorrelation time of a coordinate that often changes."""
        sums, states = self.later
        variances, steps = states.var(axis=0), sums[0, STEPS]
        common = (states != np.median(states, axis=0)).sum(axis=0) >= 30
        return float((sums[:, COORDINATES:].var(axis=0)[common] / steps / variances[common]).max(initial=1.0))

    def unmixed(self) -> str:
        """What has not mixed, if anything."""
        if len(self.stretches) < 8 or not self.scatterings:
            return "the reward"
        first, second = (
            np.column_stack([own[:, GAIN] / own[:, TIME], own[:, COORDINATES:] / own[:, [STEPS]]])
            for own in (self.earlier.sums, self.later.sums)
        )
        # One path's rare excursion can span both stretches, so it does not count, unless it has not ended at all.
        noise, changes = 1e-9 * np.abs(second).max(axis=0) + 1e-300, second - first
        scores = [(own - own.mean(axis=0)) / np.maximum(own.std(axis=0), noise) for own in (first, second)]
        products = scores[0] * scores[1]
        is_stuck = ((first == second) & (first != np.median(first, axis=0)))[:, 1:].any(axis=0)
        is_correlated = products.mean(axis=0) - products.max(axis=0) / PATHS > MIXED_CORRELATION
        has_trend = np.abs(changes.mean(axis=0)) > MIXED_ERRORS * changes.std(axis=0) / math.sqrt(PATHS) + noise
        is_stuck &= products.mean(axis=0)[1:] > 0.9
        faults = np.flatnonzero(has_trend | is_correlated | np.append(False, is_stuck | self._untried()))
        return "" if len(faults) == 0 else f"coordinate {faults[-1] - 1}" if faults[-1] else "the reward"

    def _untried(self) -> Array:
        """The coordinates that could change, but never have. Scattering again may show where such a move leads."""
        if self._has_varied.all():
            return ~self._has_varied
        states = self.stretches[-1].states
        moves = self.motion.moves(states[:: 1 + len(states) * states.shape[1] // 4000], self.rng)
        untried = (self.motion.onward(moves.successors) != moves.origins).any(axis=0) & ~self._has_varied
        self.needs_scattering |= bool(untried.any()) and self.scatterings < MOST_SCATTERINGS
        return untried

    def unmixed_warning(self, what: str) -> str:
        return (
            f"The paths have not mixed: after {self.steps:,} steps, {what} still depends on where they were earlier. "
            "The process may be unstable, or change its regime very seldom. A start nearer to its usual states may "
            f"help. {MORE_WORK}"
        )
