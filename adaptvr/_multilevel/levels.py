"""The samples of each level of a multilevel problem, and what they say about rates, bias and the coupling.

A level's *gap* is its fine value less its coarse one, ``Yₗ − Yₗ₋₁``. If the mean gap falls as ``2^(−αl)``, then the
levels beyond the last one, L, add up to a bias of ``|mean gap at L| / (2^α − 1)``.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from adaptvr._base.advice import cut_short
from adaptvr._base.budget import FIRST_PIECE, Budget
from adaptvr._base.typing import Array
from adaptvr._multilevel.ladder import Ladder
from adaptvr._multilevel.tuning import (
    ASSUMED_BIAS_RATE,
    BROKEN_COUPLING_ERRORS,
    FASTEST_BIAS_RATE,
    LEAST_VARIANCE_SHARE,
    RATE_LEVELS,
    SIGNIFICANT_GAP_ERRORS,
    SLOWEST_BIAS_RATE,
    UNCOUPLED_VARIANCE_SHARE,
)
from adaptvr._sampling.designed import allowance_for
from adaptvr._sampling.designs import Room, Sobol
from adaptvr._sampling.error_bar import FEWEST_HITS, FEWEST_SAMPLES, standard_error, tail_warnings
from adaptvr._sampling.moments import Moments
from adaptvr._sampling.request import Goal, Request
from adaptvr._sampling.run import Run
from adaptvr._sampling.strata_error import Round, figures_of_rounds


@dataclass(frozen=True)
class LevelTally:
    """A summary of one level's samples."""

    gaps: Moments  # A gap is fine less coarse.
    fine: Moments
    coarse: Moments
    fourth: float  # This sums the fourth powers of the gaps' deviations, each from its own chunk's mean.
    evaluations: int
    ran_out: bool = False
    rounds: tuple[Round, ...] = ()  # With Sobol points, these are of the replicates' mean gaps.

    is_spoilt = False

    @property
    def mean(self) -> float:
        return float(figures_of_rounds(self.rounds, self.gaps).mean) if self.rounds else self.gaps.mean

    @property
    def error(self) -> float:
        """The standard error of that mean gap."""
        if not self.rounds:
            return standard_error(self.gaps)
        return math.hypot(
            figures_of_rounds(self.rounds, self.gaps).standard_error, allowance_for(self.gaps, self.fine, self.n)
        )

    @property
    def n(self) -> int:
        return self.gaps.n

    @property
    def kurtosis(self) -> float:
        squares = self.gaps.squared_deviations
        return self.n * self.fourth / squares**2 if squares**2 > 0 else 0.0

    def merged(self, other: LevelTally) -> LevelTally:
        moments = self.gaps.merged(other.gaps), self.fine.merged(other.fine), self.coarse.merged(other.coarse)
        sums = self.fourth + other.fourth, self.evaluations + other.evaluations
        return LevelTally(*moments, *sums, rounds=self.rounds + other.rounds)


@dataclass(frozen=True)
class _LevelSource:
    """One level, as a source for the shared sampling loop."""

    ladder: Ladder
    level: int
    first_chunk: int
    is_open: bool  # If true, a chunk may have a few more samples than were asked for.

    releases_gil, fixed_cost, least_samples, is_paced = False, 0, 0, True

    def chunk_size(self, so_far: LevelTally) -> int:
        return min(self.ladder.chunk_size(self.level), 4 * so_far.n)

    def draw(self, count: int, rng: np.random.Generator, budget: Budget) -> LevelTally:
        if not budget.allows() and count > self.first_chunk:
            nothing = Moments.of(np.zeros(1))
            return LevelTally(nothing, nothing, nothing, 0.0, 0, ran_out=True)
        plan = Sobol().plan(count, Room(1, count, count, self.is_open), rng) if self.ladder.has_sobol else None
        sizes = None if plan is None else plan.unit_sizes
        count = count if sizes is None else int(sizes.sum())
        fine, coarse = self.ladder.values(self.level, count, rng, replicates=sizes)[:2]
        gaps, work = fine - coarse, math.ceil(count * self.ladder.cost(self.level))
        moments = Moments.in_unit(gaps, 0), Moments.in_unit(fine, 0), Moments.in_unit(coarse, 0)
        fourth = float(np.square(np.square(gaps - gaps.mean())).sum())
        if plan is None or sizes is None:
            return LevelTally(*moments, fourth, work)
        means = np.add.reduceat(gaps, np.cumsum(sizes) - sizes) / sizes
        return LevelTally(*moments, fourth, work, rounds=(Round.of(means, plan, 0.0),))


class Rates(NamedTuple):
    """In bits a level: how fast the mean and the variance of fine − coarse fall, and the cost grows."""

    alpha: float
    beta: float
    gamma: float


class Levels:
    """One sampling run for each level so far. Each starts with `pilot` samples."""

    def __init__(self, ladder: Ladder, request: Request, pilot: int, count: int) -> None:
        self.ladder, self.request, self.pilot = ladder, request, pilot
        self.runs: list[Run[Any]] = []
        self.costs: list[float] = []
        for _ in range(min(count, ladder.max_level + 1)):
            self.add(fills_pilot=False)
        # In rounds, so that under a deadline the first levels do not use up all the time.
        for total in (pilot // 8, pilot):
            for run in self.runs:
                run.draw_up_to(total)

    @property
    def tallies(self) -> list[LevelTally]:
        return [run.tally for run in self.runs]

    @property
    def short_pilot(self) -> list[str]:
        """A warning if the time ended before some level had samples enough to be judged by."""
        message = cut_short("the pilot did, so the levels' variances and the bias are unknown")
        return [message] * (min(tally.n for tally in self.tallies) < FEWEST_SAMPLES)

    def add(self, fills_pilot: bool = True) -> None:
        is_hurried = self.request.budget.deadline < math.inf and not fills_pilot
        source: Any = _LevelSource(
            self.ladder, len(self.runs), FIRST_PIECE if is_hurried else self.pilot, self.request.goal.n is None
        )
        run = Run(source, Goal(n_jobs=self.request.goal.n_jobs), self.request.rng, self.request.budget)
        self.costs.append(self.ladder.cost(len(self.runs)))
        self.runs.append(run)

    def rates(self) -> Rates:
        means, errors = self._means()
        variances = np.array([tally.gaps.variance for tally in self.tallies])
        is_clear = np.abs(means) > SIGNIFICANT_GAP_ERRORS * errors
        return Rates(decay(np.abs(means) * is_clear), decay(variances), -decay(np.array(self.costs)))

    def variances(self) -> Array:
        """The variance of each level's gaps, with floors from the levels beside it.

        Without them, a level whose few samples all missed a rare large gap would get no more.
        """
        # With Sobol points it is the variance that independent samples would need, to do as well.
        variances = np.array([own.error**2 * own.n if own.rounds else own.gaps.variance for own in self.tallies])
        for level in range(len(variances) - 2, -1, -1):
            if self.tallies[level].gaps.nonzero < FEWEST_HITS:  # Its pilot may have missed a rare payoff.
                above = self.tallies[level + 1]
                variances[level] = max(variances[level], variances[level + 1], above.coarse.variance * (level == 0))
        beta = np.clip(np.nan_to_num(decay(variances), nan=1), 0.5, 4)
        for level in range(2, len(variances)):
            variances[level] = max(variances[level], LEAST_VARIANCE_SHARE * variances[level - 1] / 2**beta)
        return variances

    def bias_rate(self) -> float:
        """The fitted `alpha`, held to the range in which it is trusted to extrapolate."""
        return np.clip(np.nan_to_num(self.rates().alpha, nan=ASSUMED_BIAS_RATE), SLOWEST_BIAS_RATE, FASTEST_BIAS_RATE)

    def bias(self) -> float:
        """The bias from the missing levels, extrapolated from the last three; inf if the mean gaps clearly grow."""
        means, errors = self._means()
        sizes, rounding = np.abs(means), 1e-13 * abs(self.tallies[-1].fine.mean)
        if (
            sizes[-1] > SIGNIFICANT_GAP_ERRORS * errors[-1] + rounding
            and sizes[-1] - errors[-1] > sizes[-2] + errors[-2]
        ):
            return math.inf
        alpha = self.bias_rate()
        # One standard error is taken off each, as mistaking noise for bias would add levels without end.
        last = np.maximum(sizes - errors, 0)[1:][::-1][:3]
        return float((last / 2 ** (alpha * np.arange(len(last)))).max() / (2**alpha - 1))

    def broken_coupling(self) -> list[str]:
        """A warning if a level's coarse mean is not the fine mean below, or fine and coarse look independent."""
        tallies = self.tallies
        for level, (below, own) in enumerate(itertools.pairwise(tallies), 1):
            error = math.hypot(standard_error(below.fine), standard_error(own.coarse), 1e-12 * own.coarse.mean)
            if abs(below.fine.mean - own.coarse.mean) > BROKEN_COUPLING_ERRORS * error and not _are_rough(
                below.fine, own.coarse
            ):
                return [
                    f"The coupling is broken: level {level}'s coarse values average {own.coarse.mean:.6g}, but level "
                    f"{level - 1}'s fine ones {below.fine.mean:.6g}. Their means must agree, or the sum is biased."
                ]
        if all(
            own.gaps.variance > UNCOUPLED_VARIANCE_SHARE * (own.fine.variance + own.coarse.variance)
            and not _are_rough(own.gaps)
            for own in tallies[-2:]
        ):
            return [
                "The coupling is broken: fine and coarse values are no closer than independent ones. Make both from "
                "the same random numbers."
            ]
        return []

    def _means(self) -> tuple[Array, Array]:
        return np.array([own.mean for own in self.tallies]), np.array([own.error for own in self.tallies])


def decay(sizes: Array) -> float:
    """How fast the sizes fall, in bits a level, over the last few positive ones above level 0; NaN without two."""
    levels = (1 + np.flatnonzero(sizes[1:] > 0))[-RATE_LEVELS:]
    return float(-np.polyfit(levels, np.log2(sizes[levels]), 1)[0]) if len(levels) > 1 else math.nan


def _are_rough(*samples: Moments) -> bool:
    """Whether a rare payoff, or a heavy tail, makes their standard errors unfit to judge by."""
    return any(0 < own.nonzero < 20 or tail_warnings(own) for own in samples) or (
        min(own.nonzero for own in samples) == 0 and max(own.nonzero / own.n for own in samples) < 0.1
    )
