"""Subset simulation (Au and Beck, 2001), with levels that are fixed before the samples that count are drawn.

A pilot chooses the levels and the steps of the Markov chains. With those fixed, the product of the shares that pass
each level is unbiased. All the failures that descend from one starting point are counted as one sample, so the
interval allows for the correlation within chains and between levels (Chan and Lai, 2013).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from adaptvr._base.advice import MORE_SAMPLES
from adaptvr._base.arguments import positive_number, whole_number
from adaptvr._base.budget import Budget, BudgetExhausted
from adaptvr._base.calls import entry_point
from adaptvr._base.estimate import Estimate, _Figures
from adaptvr._base.typing import Array, Seed
from adaptvr._sampling.designed import Terms, sample_by_design
from adaptvr._sampling.designs import Design, Points
from adaptvr._sampling.moments import Moments
from adaptvr._sampling.request import Request
from adaptvr._sampling.run import no_estimate
from adaptvr._static.evidence import Seen
from adaptvr._static.gaussians import crank_nicolson
from adaptvr._static.integrands import StaticIntegrand
from adaptvr._static.pilot_draws import pilot_draws
from adaptvr._static.pool import Pool
from adaptvr._static.problems import RareEvent, Static, require_event
from adaptvr._static.tuning import FEWEST_FAMILIES, SUBSET_PILOT_SIZE, TARGET_ACCEPTANCE

MOST_LEVELS, MOST_PARTICLES = 300, 100_000


class _Level(NamedTuple):
    """A level of the margin, and the step σ of the Markov chains that stay below it."""

    margin: float
    step: float


class _Population(NamedTuple):
    """The points on one level. `roots` numbers the starting point that each descends from."""

    normals: Array
    margins: Array
    roots: Array

    def only(self, rows: Array) -> _Population:
        return _Population(*(column[rows] for column in self))


class _Families(StaticIntegrand):
    """A batch is one population, and a term is the weight of one starting point's descendants that fail."""

    first_chunk = 1000

    def __init__(self, problem: RareEvent, levels: tuple[_Level, ...]) -> None:
        super().__init__(problem)
        self.levels, self.fixed_cost = levels, 1 + len(levels)
        self.free_batch = max(self.free_batch, 512)  # A small population often dies out.

    def terms(self, points: Points, ordering: str, rng: np.random.Generator, budget: Budget) -> Terms:
        normals, count, log_share = points.normals(self.dimension, rng), points.size, 0.0
        population = _Population(normals, self.problem._evaluate(normals, budget), np.arange(count))
        for level in self.levels:
            if not (passed := population.margins <= level.margin).any():
                break
            log_share += math.log(passed.mean())
            population = _regrown(self.problem, population.only(passed), count, level, rng, budget, False)[0]
        failed, culprits = population.only(population.margins <= 0), np.full(count, -1)
        np.maximum.at(culprits, failed.roots, self.problem._inputs._out_of_reach(failed.normals))
        families = np.bincount(failed.roots, minlength=count).astype(float)
        log_units = np.full(count, log_share)
        return Terms(families, log_units, Seen.of_terms(families, log_units, culprits, population.margins.min()))

    def judged(self, evidence: Seen, figures: _Figures, tails: Moments, method: str) -> Estimate:
        estimate = super().judged(evidence, figures, tails, method)
        if estimate.reliable and evidence.moments.nonzero < FEWEST_FAMILIES:
            return estimate._with_warnings(
                f"All the failures descend from {evidence.moments.nonzero} starting points, which is too few for an "
                f"interval. {MORE_SAMPLES} You can also use av.estimate."
            )
        return estimate


@entry_point
def subset_simulation(
    problem: RareEvent,
    *,
    n: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_evaluations: int | None = None,
    max_seconds: float | None = None,
    level_probability: float = 0.1,
    pilot: int = 500,
    rng: Seed = None,
    n_jobs: int | None = None,
) -> Estimate:
    """Write a small probability as a product of larger ones, ``P(g ≤ b₁) · P(g ≤ b₂ | g ≤ b₁) ⋯``.

    The points that pass a level start Markov chains that stay below it, with the move ``u′ = √(1 − σ²) u + σ z``,
    which works in any dimension. It learns nothing, and `estimate` is nearly always more precise. As it only follows
    the limit state downhill it can miss a failure mode, so the result is checked against pilot draws with inflated
    variance.

    Parameters
    ----------
    problem : RareEvent
    n : int, optional
        The number of points on each level.
    rtol, atol, max_evaluations, max_seconds, rng, n_jobs
        As for `estimate`.
    level_probability : float, optional
        The share of the pilot's points that pass each level.
    pilot : int, optional
        The number of points on each level of the run that chooses the levels.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> from scipy import stats
    >>> event = av.RareEvent(lambda x: 40 - x.sum(axis=1), [stats.norm()] * 100)
    >>> f"{av.subset_simulation(event, n=40_000, rng=0).mean:.0e}"
    '3e-05'
    """
    request = Request.of(n, rtol, atol, max_seconds, rng, n_jobs, max_evaluations=max_evaluations)
    require_event(problem, "subset_simulation")
    share = positive_number("level_probability", level_probability, maximum=0.5)
    if not 10 / share <= whole_number("pilot", pilot) <= MOST_PARTICLES:
        raise ValueError(f"`pilot` must be from 10 / level_probability to {MOST_PARTICLES:,}, but got {pilot!r}.")
    preparing = request.budget.share(0.6)
    try:
        pilots = pilot_draws(problem, Pool.empty(problem._dimension), SUBSET_PILOT_SIZE, request.rng, preparing)
        levels = _chosen_levels(problem, int(pilot), share, request.rng, preparing)
    except BudgetExhausted:
        return request.finish(no_estimate(bounds=problem._bounds))
    method = f"subset simulation with {len(levels or ())} intermediate level(s)"
    if levels is None:
        return request.finish(
            no_estimate(
                bounds=problem._bounds,
                reason="The pilot's levels stopped falling before they reached 0: the event is impossible, or "
                "`limit_state` is flat. Use av.estimate, which does not need a gradient.",
            )
        )
    estimate = sample_by_design(_Families(problem, levels), Design(), method, request)
    if _log_lower_bound(pilots) > estimate.log_mean + math.log1p(3 * min(estimate.relative_error, 1e9)):
        estimate = estimate._with_warnings(
            "Pilot draws with inflated variance found a likelier failure mode than the one that the levels lead to, "
            "so the result is too small. Use av.estimate."
        )
    return request.finish(estimate)


def _chosen_levels(
    problem: RareEvent, count: int, share: float, rng: np.random.Generator, budget: Budget
) -> tuple[_Level, ...] | None:
    """Choose levels that each pass `share` of a pilot population. Return None if they never reach 0."""
    normals = rng.standard_normal((count, problem._dimension))
    population, step = _Population(normals, problem._evaluate(normals, budget), np.arange(count)), 0.6
    levels: list[_Level] = []
    while len(levels) < MOST_LEVELS:
        margins = population.margins
        margin = float(np.quantile(margins, share, method="lower"))
        if margin <= 0:
            return tuple(levels)
        # Nearly all the points are on a plateau, so the level is set just below it.
        if np.mean(margins <= margin) > 0.9:
            if not (margins < margin).any():
                break
            if (margin := float(margins[margins < margin].max())) <= 0:
                return tuple(levels)
        population, step = _regrown(
            problem, population.only(margins <= margin), count, _Level(margin, step), rng, budget, True
        )
        levels.append(_Level(margin, step))
    return None


def _regrown(
    problem: Static,
    seeds: _Population,
    count: int,
    level: _Level,
    rng: np.random.Generator,
    budget: Budget,
    adapt: bool,
) -> tuple[_Population, float]:
    """Grow the seeds to `count` points by preconditioned Crank-Nicolson moves. Return them, and the last step size."""
    latest, step = seeds.only(rng.permutation(len(seeds.roots))), level.step
    parts, missing = [latest], count - len(latest.roots)
    while missing > 0:
        normals, margins, roots = latest.only(np.arange(min(missing, len(latest.roots))))
        moved = crank_nicolson(normals, step, rng)
        reached = problem._evaluate(moved, budget)
        stays = reached <= level.margin
        latest = _Population(np.where(stays[:, None], moved, normals), np.where(stays, reached, margins), roots)
        parts.append(latest)
        missing -= len(roots)
        if adapt:
            step = min(step * math.exp(2 * (stays.mean() - TARGET_ACCEPTANCE) / math.sqrt(len(parts))), 1.0)
    return _Population(*map(np.concatenate, zip(*parts, strict=True))), step


def _log_lower_bound(pilots: Pool) -> float:
    """The log of a lower confidence bound on the probability, from the pilot draws alone.

    It is their estimate less three standard errors or, if larger, 1/300 of it, which Markov's inequality justifies.
    """
    logs = pilots.log_weights[pilots.values <= 0]
    if len(logs) == 0:
        return -math.inf
    weights = np.exp(logs - logs.max())
    return float(logs.max() + math.log(max(weights.sum() - 3 * np.linalg.norm(weights), weights.sum() / 300)))
