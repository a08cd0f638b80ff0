"""Shares the work among independent parts of a sum, so that the error is least for the cost.

With variances Vᵢ and costs Cᵢ for one sample, part i gets samples in proportion to √(Vᵢ / Cᵢ). This is Neyman
allocation with costs. The parts may be the levels of multilevel Monte Carlo, or the two sides of a difference.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from adaptvr._base.advice import Shortfall
from adaptvr._base.budget import clock
from adaptvr._base.calls import until_interrupt
from adaptvr._base.estimate import Estimate
from adaptvr._base.typing import Array
from adaptvr._sampling.request import Request
from adaptvr._sampling.run import Run, is_hopeless

FEWEST_SAMPLES = 2000  # A tolerance cannot count as met with fewer samples than this.
BIAS_SHARE = 0.3  # A part is added when the bias exceeds this share of the half-width that is aimed at.
MARGIN = 2.1  # A half-width is planned as this many standard errors, not 1.96, so that a lucky dip seldom decides.


class Parts(ABC):
    """The independent parts of a sum, each with a sampling run and the cost of one sample."""

    runs: list[Run[Any]]
    costs: list[float]

    @abstractmethod
    def variances(self) -> Array:
        """The variance of one sample of each part."""

    @abstractmethod
    def estimate(self) -> Estimate: ...

    def bias(self) -> float:
        return 0.0

    def refine(self) -> bool:
        """Add a part that lowers the bias, if that can be done."""
        return False

    @property
    def counts(self) -> Array:
        return np.array([run.tally.n for run in self.runs])

    @property
    def can_go_on(self) -> bool:
        return all(run.can_go_on for run in self.runs)


def run_parts(parts: Parts, request: Request) -> Estimate:
    """Sample the parts until the request is met.

    The half-width that is aimed at is halved in stages, so that each allocation rests on enough samples.
    """
    goal, started, most = request.goal, clock(), request.goal.n or math.inf
    aim, push = MARGIN * math.sqrt((parts.variances() / parts.counts).sum()), 1.0
    with until_interrupt():
        while parts.can_go_on and parts.counts.sum() < most and request.budget.allows():
            estimate, bias = parts.estimate(), parts.bias()
            tolerance = max(goal.atol or 0, (goal.rtol or 0) * abs(estimate.mean))
            aim, shortfall = max(aim, tolerance), goal.shortfall(estimate)
            if shortfall <= 1 and parts.counts.sum() >= FEWEST_SAMPLES:
                break
            if goal.has_tolerance and is_hopeless(
                request.budget, started, min(aim / (tolerance or 1e-300), 1e100) ** 2
            ):
                break
            if bias > BIAS_SHARE * aim and parts.counts.sum() + parts.counts[-1] <= most and parts.refine():
                continue
            if _topped_up(parts, push * _optimal_counts(parts, (aim - min(bias, aim / 2)) / MARGIN), most):
                continue
            if bias > 0.9 * aim and goal.has_tolerance:
                break
            # The error bar allows for more than the variance, so at the last stage `push` raises the counts further.
            aim, push = (aim / 2, push) if aim > tolerance else (aim, 1.3 * push)
            is_constant = aim == 0 or push > 1e3
            if is_constant and not _topped_up(parts, 4.0 * parts.counts, goal.n or FEWEST_SAMPLES):
                break
    estimate = parts.estimate()
    if goal.has_tolerance and estimate.reliable:
        return goal.judged(estimate)
    if goal.n is not None and estimate.reliable and estimate.n < goal.n:
        return estimate._with_warnings(
            Shortfall(f"`max_seconds` ended after {estimate.n:,} of the {goal.n:,} samples.")
        )
    return estimate


def _optimal_counts(parts: Parts, error: float) -> Array:
    """The cheapest numbers of samples that give the sum this standard error."""
    roots, costs = np.sqrt(parts.variances()) / (error or math.inf), np.sqrt(parts.costs)
    return roots / costs * (roots @ costs)


def _topped_up(parts: Parts, wanted: Array, most: float) -> bool:
    """Draw towards the `wanted` counts, and say whether anything was drawn.

    A part that grows does so by 5% to 700%, unless that would take the total beyond `most`.
    """
    counts = parts.counts
    extra = np.where(wanted > counts, np.clip(wanted - counts, 0.05 * counts, 7 * counts), 0)
    edges = np.cumsum(extra)
    if edges[-1] == 0 or counts.sum() >= most:
        return False
    edges *= min(math.ceil(edges[-1]), most - counts.sum()) / edges[-1]
    for run, total in zip(parts.runs, counts + np.diff(np.round(edges), prepend=0), strict=True):
        run.draw_up_to(int(total))
    return True
