"""Paths of a continuous chain in the shared sampling loop: independent ones, or replicates of Sobol points."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from adaptvr._budget import Budget, BudgetExhausted
from adaptvr._estimate import Estimate, _Figures
from adaptvr._typing import Array
from adaptvr.estimators._error_bar import replicated_error, standard_error, tail_warnings
from adaptvr.estimators._moments import Moments, in_one_unit
from adaptvr.estimators._static_checks import BUDGET_ENDED, FEWEST_HITS, FEWEST_SAMPLES
from adaptvr.problems._continuous_chain import Dynamics
from adaptvr.sampling._noise_streams import OPEN_STEPS, Stream, even, independent

PATHS_AT_ONCE, NUMBERS_AT_ONCE = 4096, 4_000_000
REPLICATES = 8  # in a chunk, at least
ROUNDING = 1e-14
MOST_OUT_OF_REACH = 1e-4  # share of the paths that pay


class Scored(NamedTuple):
    scores: Array
    log_units: Array
    hits: int  # paths that paid anything
    cut_off: int = 0
    out_of_reach: int = 0


@dataclass(frozen=True)
class ContinuousTally:
    moments: Moments | None
    counts: Array  # the last three of `Scored`
    replicates: tuple[tuple[int, float, float], ...]  # size, mean and log unit
    evaluations: int
    ran_out: bool = False

    @property
    def n(self) -> int:
        return 0 if self.moments is None else self.moments.n

    @property
    def is_spoilt(self) -> bool:
        return bool(self.counts[1])

    def merged(self, other: ContinuousTally) -> ContinuousTally:
        moments = self.moments.merged(other.moments) if self.moments and other.moments else other.moments
        replicates, evaluations = self.replicates + other.replicates, self.evaluations + other.evaluations
        return ContinuousTally(moments, self.counts + other.counts, replicates, evaluations)


@dataclass(frozen=True)
class ContinuousSource:
    problem: Dynamics
    simulate: Callable[[int, Stream, np.random.Generator, Budget], Scored]
    method: str
    ordering: str | None = None  # of Sobol points, if they are used
    planned: int | None = None  # samples; if their number is open, replicates have sizes that are powers of 2
    fixed_cost: int = 0

    releases_gil, least_samples = False, 2048

    @property
    def first_chunk(self) -> int:
        if self.ordering and self.planned:
            return min(self.planned, REPLICATES * self._largest_replicate)
        return 2048 if self.ordering else 64 if self.problem.steps is None else 256

    @property
    def _largest_replicate(self) -> int:
        numbers = max((self.problem.steps or OPEN_STEPS) * self.problem._dimension, 64)
        return 2 ** int(math.log2(max(NUMBERS_AT_ONCE / numbers, 16)))

    def chunk_size(self, so_far: ContinuousTally) -> int:
        return REPLICATES * self._largest_replicate if self.ordering else PATHS_AT_ONCE

    def draw(self, count: int, rng: np.random.Generator, budget: Budget) -> ContinuousTally:
        tally = ContinuousTally(None, np.zeros(3, dtype=int), (), 0)
        try:
            for sizes in self._batches(count, budget):
                tally = tally.merged(self._batch(sizes, rng, budget))
        except BudgetExhausted:
            return ContinuousTally(tally.moments, tally.counts, tally.replicates, budget.spent, ran_out=True)
        return ContinuousTally(tally.moments, tally.counts, tally.replicates, budget.spent)

    def _batches(self, count: int, budget: Budget) -> list[list[int]]:
        """The sizes of the replicates that are simulated together."""
        if not self.ordering:
            return [[count]]
        sizes = [size for number in range(REPLICATES) if (size := (count + number) // REPLICATES)]
        if self.planned is None and budget.limit == math.inf:
            size = 2 ** max(int(math.log2(count / 4)), 0) if count >= 8 else count
            sizes = [size] * math.ceil(count / size)
        together = max(min(PATHS_AT_ONCE, self._largest_replicate) // sizes[-1], 1)
        return [sizes[first : first + together] for first in range(0, len(sizes), together)]

    def _batch(self, sizes: list[int], rng: np.random.Generator, budget: Budget) -> ContinuousTally:
        dimension, steps = self.problem._dimension, self.problem.steps
        stream = even(sizes, dimension, steps, self.ordering, rng) if self.ordering else independent(dimension, rng)
        scores, log_units, *counts = self.simulate(sum(sizes), stream, rng, budget)
        values, log_unit = in_one_unit(scores, log_units)
        parts = np.split(values, np.cumsum(sizes)[:-1]) if self.ordering else []
        replicates = tuple((len(part), float(part.mean()), log_unit) for part in parts)
        return ContinuousTally(Moments.of(scores, log_units), np.array(counts), replicates, 0)

    def estimate(self, tally: ContinuousTally) -> Estimate:
        moments, hits = tally.moments, int(tally.counts[0])
        if moments is None or tally.n < 2 or len(tally.replicates) == 1:
            return Estimate(_Figures(0.0, math.inf, math.inf), n=0, method="no estimate", warnings=(BUDGET_ENDED,))
        rounding = ROUNDING * math.sqrt(tally.evaluations / tally.n) * moments.absolute_sum / moments.n
        figures = _Figures(moments.mean, standard_error(moments, rounding), moments.variance, moments.log_unit)
        if self.ordering:
            sizes, means, log_units = map(np.array, zip(*tally.replicates, strict=True))
            _, error, freedom = replicated_error(sizes, means * np.exp(np.minimum(log_units - moments.log_unit, 300)))
            # Even points can all miss a small region, and then agree. This is the effect of one typical point in it.
            unseen = math.sqrt(moments.squared_deviations / max(hits, 1)) / moments.n
            error = math.hypot(error, unseen, rounding)
            figures = figures._replace(standard_error=error, variance=tally.n * error**2, freedom=freedom)
        if hits == 0:
            figures = figures._replace(standard_error=math.inf)
        return Estimate(figures, n=tally.n, method=self.method, warnings=tuple(_warnings(tally, moments)))

    def checked_estimate(self, tally: ContinuousTally, rng: np.random.Generator, budget: Budget) -> Estimate:
        return self.estimate(tally)


def _warnings(tally: ContinuousTally, moments: Moments) -> list[str]:
    hits, cut_off, out_of_reach = tally.counts.tolist()
    if cut_off:
        return [
            f"{cut_off:,} of the {tally.n:,} paths had not ended at the limit on their length, so what they would "
            "have paid is missing. Raise `max_path_length`, or let `stop` also end paths that can no longer pay."
        ]
    if hits < FEWEST_HITS or tally.n < FEWEST_SAMPLES:
        return [
            f"Only {hits} of the {tally.n:,} paths paid anything, which is too few for an interval. Take more, and "
            "use av.estimate or importance sampling if a payoff is rare."
        ]
    if out_of_reach > MOST_OUT_OF_REACH * hits:
        return [
            "The answer depends on a tail of `noise` that SciPy or floating point cannot resolve. Use a distribution "
            "with an accurate `sf`, or make the noise from normal variables inside `step`."
        ]
    return tail_warnings(moments)
