"""Runs a static problem's replicates of Sobol points in the shared sampling loop."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from adaptvr._estimate import Estimate
from adaptvr.estimators._replicates import ReplicatedSource
from adaptvr.estimators._request import Request
from adaptvr.estimators._run import run
from adaptvr.estimators._static_checks import no_estimate
from adaptvr.problems._static import Static
from adaptvr.sampling._proposals import Proposal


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
