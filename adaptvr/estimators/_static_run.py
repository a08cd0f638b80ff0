"""Runs the estimators of static problems in the shared sampling loop."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from adaptvr._budget import Budget, BudgetExhausted
from adaptvr._estimate import Estimate, _Figures
from adaptvr._typing import Array
from adaptvr.estimators._error_bar import standard_error
from adaptvr.estimators._replicates import ReplicatedSource
from adaptvr.estimators._run import Request, run
from adaptvr.estimators._static_checks import Seen, no_estimate
from adaptvr.problems._static import RareEvent, Static
from adaptvr.sampling._proposals import Proposal

NUMBERS_AT_ONCE = 250_000


def sample_evenly(
    problem: Static,
    proposal: Proposal,
    method: str,
    request: Request,
    source: Callable[..., Any] = ReplicatedSource,
) -> Estimate:
    goal, budget = request.goal, request.budget
    if budget.evaluations_left < 2:
        return no_estimate(problem)
    planned = min(goal.n or math.inf, math.inf if goal.has_tolerance else budget.evaluations_left)
    if budget.deadline < math.inf:
        planned = min(planned, 4 * ReplicatedSource.least_samples, problem._affordable(budget) / 2)
    elif budget.evaluations_left < ReplicatedSource.least_samples:
        planned = min(planned, budget.evaluations_left)
    return run(source(problem, proposal, method, planned, budget.seconds_left), goal, request.rng, budget)


@dataclass(frozen=True)
class IndependentTally:
    seen: Seen | None
    evaluations: int
    ran_out: bool = False
    is_spoilt = False

    @property
    def n(self) -> int:
        return 0 if self.seen is None else self.seen.moments.n

    def merged(self, other: IndependentTally) -> IndependentTally:
        assert self.seen is not None and other.seen is not None
        return IndependentTally(self.seen.merged(other.seen), self.evaluations + other.evaluations)


@dataclass(frozen=True)
class IndependentSource:
    """Plain Monte Carlo."""

    problem: Static
    method: str = "plain Monte Carlo"

    releases_gil = False
    first_chunk, least_samples = 64, 2000

    @property
    def fixed_cost(self) -> int:
        return 1

    def chunk_size(self, so_far: IndependentTally) -> int:
        timely = 1 / self.problem._seconds_per_row if self.problem._seconds_per_row > 0 else math.inf
        return int(max(min(NUMBERS_AT_ONCE / self.problem._dimension, timely), 1))

    def draw(self, count: int, rng: np.random.Generator, budget: Budget) -> IndependentTally:
        try:
            return IndependentTally(
                self._seen(rng.standard_normal((count, self.problem._dimension)), rng, budget), budget.spent
            )
        except BudgetExhausted:
            return IndependentTally(None, budget.spent, ran_out=True)

    def _seen(self, normals: Array, rng: np.random.Generator, budget: Budget) -> Seen:
        return Seen.of(self.problem, normals, self.problem._evaluate(normals, budget), np.zeros(len(normals)))

    def estimate(self, tally: IndependentTally) -> Estimate:
        if tally.seen is None:
            return no_estimate(self.problem)
        moments = tally.seen.moments
        # Even if every sample fails, one more might not have.
        is_unanimous = isinstance(self.problem, RareEvent) and moments.variance == 0
        error = standard_error(moments, 1.53 * moments.mean / moments.n * is_unanimous)
        figures = _Figures(moments.mean, error, moments.variance, moments.log_unit)
        return tally.seen.judged(self.problem, figures, tally.n, self.method)

    def checked_estimate(self, tally: IndependentTally, rng: np.random.Generator, budget: Budget) -> Estimate:
        return self.estimate(tally)
