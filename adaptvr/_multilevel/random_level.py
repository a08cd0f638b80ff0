"""Unbiased estimators with a random level (McLeish, 2011; Rhee and Glynn, 2015).

The limit is the sum of the mean gaps ``E[Yₗ − Yₗ₋₁]`` over all levels. Each sample draws a level at random, and divides
each gap that it uses by the chance of using it, so its mean is the whole sum. The variance and the cost can both be
finite only if the gaps' mean square falls faster than their cost grows.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from adaptvr._base.advice import MORE_SAMPLES
from adaptvr._base.arguments import one_of
from adaptvr._base.budget import Budget
from adaptvr._base.calls import entry_point
from adaptvr._base.estimate import Estimate, _Figures
from adaptvr._base.typing import Array, Seed
from adaptvr._multilevel.ladder import Ladder
from adaptvr._multilevel.levels import Levels, decay
from adaptvr._multilevel.tuning import FEWEST_PILOT_LEVELS, LEAST_RATE_LEAD, LEVEL_PILOT_SAMPLES, MOST_PILOT_LEVELS
from adaptvr._sampling.array_mean import with_count_check
from adaptvr._sampling.designed import Integrand, Terms, sample_by_design
from adaptvr._sampling.designs import Design, Points, even_split
from adaptvr._sampling.error_bar import FEWEST_HITS, tail_warnings
from adaptvr._sampling.moments import Moments
from adaptvr._sampling.request import Request
from adaptvr._static.evidence import Seen

TOO_SLOW = (
    "The levels' differences fall no faster than their cost grows, so this estimator's variance or cost is infinite. "
    "Use a scheme of higher order, such as Milstein's, or av.multilevel."
)


@entry_point
def unbiased_multilevel(
    sample_level: Callable[[int, int, np.random.Generator], Any],
    *,
    method: str = "single_term",
    n: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_seconds: float | None = None,
    cost: Callable[[int], float] | None = None,
    max_level: int = 20,
    rng: Seed = None,
    n_jobs: int | None = None,
) -> Estimate:
    """Independent samples whose mean is the limit itself. Each draws a level N, and with ``Δₗ = Yₗ − Yₗ₋₁`` scores

        single term:  Δ_N / P(N)                coupled sum:  Σ over l ≤ N of Δₗ / P(N ≥ l).

    A pilot sets the law of N. The mean square of Δₗ must fall faster than its cost grows, or the result is unreliable.

    Parameters
    ----------
    sample_level : callable
        As for `multilevel`. For a coupled sum it may return all the values ``(Yₗ, Yₗ₋₁, …, Y₀)``, as the ready-made
        ones do. Levels that it leaves out are drawn independently.
    method : {"single_term", "coupled_sum"}, optional
    n, rtol, atol, max_seconds, rng, n_jobs
        As for `monte_carlo`.
    cost : callable, optional
        As for `multilevel`.
    max_level : int, optional
        No finer level is drawn. The bias that this leaves is extrapolated, and added to the interval.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> from scipy import stats
    >>> inverse = av.models.nested_levels(lambda mean: 1 / mean, lambda x: x[:, 0], [stats.uniform(1, 2)])
    >>> round(av.unbiased_multilevel(inverse, atol=0.002, rng=0).mean, 2)
    0.5
    """
    one_of("method", method, ("single_term", "coupled_sum"))
    request, ladder = Request.of(n, rtol, atol, max_seconds, rng, n_jobs), Ladder(sample_level, cost, max_level)
    piloting = replace(request, budget=request.budget.share(0.5))
    pilot = Levels(ladder, piloting, LEVEL_PILOT_SAMPLES, FEWEST_PILOT_LEVELS)
    while (
        _lead(pilot) < LEAST_RATE_LEAD
        and len(pilot.runs) < min(MOST_PILOT_LEVELS, ladder.max_level + 1)
        and piloting.budget.allows()
    ):
        pilot.add()
    integrand = _RandomLevel(pilot, method == "coupled_sum")
    name = f"the {method.replace('_', '-')} estimator"
    return request.finish(sample_by_design(integrand, Design(), name, request))


def _mean_squares(pilot: Levels) -> Array:
    return np.array([own.gaps.variance + own.gaps.mean**2 for own in pilot.tallies])


def _lead(pilot: Levels) -> float:
    """How much faster the gaps' mean square falls than their cost grows, in bits a level.

    The variance's rate is used if it is slower, as it decides on fine levels even if a squared mean hides it at first.
    """
    squares, rates = _mean_squares(pilot), pilot.rates()
    is_random = pilot.tallies[-1].gaps.variance > 1e-12 * squares[-1]
    slowest = np.fmin(decay(squares), rates.beta if is_random else math.inf)
    return math.inf if squares[-1] == 0 else float(np.nan_to_num(slowest - rates.gamma, nan=-1))


def _frequencies(pilot: Levels, is_sum: bool) -> Array:
    """How often each level's gap should be used, relative to level 0.

    The optimum is in proportion to √(mean square / cost). Beyond the pilot's levels it is continued geometrically.
    """
    squares, ladder = _mean_squares(pilot), pilot.ladder
    squares[0] = pilot.tallies[0].gaps.variance if is_sum else squares[0]
    rate = pilot.rates().gamma + np.clip(_lead(pilot) / 2, LEAST_RATE_LEAD / 2, 0.5)
    wanted = list(np.sqrt(squares / (squares.max() or 1) / pilot.costs) + 1e-300)
    for level in range(1, ladder.max_level + 1):
        if level < len(wanted):  # There is a floor, as a pilot can miss a level's rare large gaps.
            wanted[level] = max(wanted[level], wanted[level - 1] / 2 ** (rate + 1))
        else:
            wanted.append(wanted[-1] / 2**rate)
    falling = np.maximum.accumulate(wanted[::-1])[::-1]
    return falling / falling[0]


class _RandomLevel(Integrand[Seen]):
    """The coupled-sum estimator if `is_sum`, and otherwise the single-term one."""

    dimension, largest_batch, free_batch, fixed_cost, first_chunk = 1, 2**16, 2**16, 0, 256
    is_paced = True

    def __init__(self, pilot: Levels, is_sum: bool) -> None:
        self.ladder, self.is_sum, wanted = pilot.ladder, is_sum, _frequencies(pilot, is_sum)
        self.reached = wanted if is_sum else wanted / wanted.sum()  # Each level's gap is used with this chance.
        self.chances = -np.diff(wanted, append=0) if is_sum else self.reached
        self.warnings = tuple(
            pilot.short_pilot or pilot.broken_coupling() or [TOO_SLOW] * (_lead(pilot) < LEAST_RATE_LEAD)
        )
        self.bias = pilot.bias() / 2 ** (pilot.bias_rate() * (len(wanted) - len(pilot.runs)))

    def terms(self, points: Points, ordering: str, rng: np.random.Generator, budget: Budget) -> Terms[Seen]:
        # `waiting` holds the finest level whose gap each sample still needs, or -1 once it is complete.
        terms, waiting = np.zeros(points.size), rng.choice(len(self.chances), points.size, p=self.chances)
        for level in range(waiting.max(), -1, -1):
            rows = np.flatnonzero(waiting == level)
            for count in even_split(len(rows), math.ceil(len(rows) / self.ladder.chunk_size(level))):
                own, rows = rows[:count], rows[count:]
                budget.charge(math.ceil(count * self.ladder.cost(level)))
                gaps = -np.diff(self.ladder.values(level, count, rng, self.is_sum), axis=0)[
                    : None if self.is_sum else 1
                ]
                terms[own] += 1 / self.reached[level - np.arange(len(gaps))] @ gaps
                waiting[own] = level - len(gaps) if self.is_sum else -1
        return Terms(terms, None, Seen(Moments.of(terms), 0.0))

    def judged(self, evidence: Seen, figures: _Figures, tails: Moments, method: str) -> Estimate:
        figures = figures._replace(
            standard_error=figures.standard_error + self.bias / 1.96 / math.exp(figures.log_unit)
        )
        estimate = with_count_check(Estimate(figures, n=tails.n, method=method, warnings=self.warnings))
        if tails.nonzero < FEWEST_HITS:
            return estimate._with_warnings(f"Only {tails.nonzero} samples were not 0, which is too few. {MORE_SAMPLES}")
        return estimate._with_warnings(*tail_warnings(tails, MORE_SAMPLES))
