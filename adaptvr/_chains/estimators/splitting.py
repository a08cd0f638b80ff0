"""Adaptive multilevel splitting (Cérou and Guyader, 2007), in the form of Bréhier et al. (2016) that allows ties.

A run has a fixed number of plain paths. On each round, those whose highest score is at most the median are replaced
by copies of the others, which branch off where they first went above it. The product of the shares that survive, times
the mean cost of the last paths, is unbiased for any score. Many independent runs advance together, and their spread
gives the interval.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from adaptvr._base.advice import MORE_SAMPLES, cut_short
from adaptvr._base.arguments import whole_number
from adaptvr._base.budget import Budget, BudgetExhausted, Pace
from adaptvr._base.calls import entry_point
from adaptvr._base.estimate import Estimate, _Figures
from adaptvr._base.typing import Array, Seed
from adaptvr._chains.estimators.path_source import PathTally
from adaptvr._chains.estimators.values import Values, ValueSource
from adaptvr._chains.problems.chain import Chain
from adaptvr._chains.problems.horizon import require_chain
from adaptvr._chains.sampling.batch_walk import BatchWalk, choose_branches
from adaptvr._chains.sampling.measures import require_non_negative_costs
from adaptvr._chains.tuning import WIDEST_SPLITTING_SPREAD
from adaptvr._sampling.error_bar import UNSEEN, standard_error, tail_warnings
from adaptvr._sampling.moments import Moments
from adaptvr._sampling.request import Request
from adaptvr._sampling.run import run

PARTICLES_AT_ONCE, MOST_PARTICLES = 16_384, 1_000_000
FEWEST_RUNS = 16


class _Records(NamedTuple):
    """The states in which paths set a new highest score, in order of time within each path."""

    paths: Array
    scores: Array
    states: Array

    def only(self, rows: Array) -> _Records:
        return _Records(*(column[rows] for column in self))

    @classmethod
    def join(cls, parts: list[_Records]) -> _Records:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class _Unfinished(Exception):
    """The budget or the limit on a path's length ended the runs."""


@dataclass(frozen=True)
class SplittingSource:
    """Draws independent runs of splitting for the sampling loop. One sample is one run."""

    chain: Chain
    score: Callable[[Array], Array]
    particles: int
    max_length: int

    releases_gil, fixed_cost = False, 0
    first_chunk, least_samples = 4, 2 * FEWEST_RUNS

    def chunk_size(self, so_far: PathTally) -> int:
        return max(PARTICLES_AT_ONCE // self.particles, 1)

    def draw(self, count: int, rng: np.random.Generator, budget: Budget) -> PathTally:
        try:
            means, log_shares = self._runs(count, rng, budget)
        except (_Unfinished, BudgetExhausted):
            too_long = budget.allows(count * self.particles)
            nothing = Moments.of(np.zeros(count), np.zeros(count))
            return PathTally(nothing, budget.spent, 0, 0, cut_off=count, ran_out=not too_long)
        return PathTally(Moments.of(means, log_shares), budget.spent, 0, int(np.count_nonzero(means)), 0, False)

    def estimate(self, tally: PathTally) -> Estimate:
        moments, warnings = tally.moments, []
        # Even if all runs agree, one more path might have differed.
        error = standard_error(moments, UNSEEN * moments.mean / (tally.n * self.particles))
        if tally.cut_off:
            error = math.inf
            warnings.append(
                f"{cut_short('the first runs did')} Fewer `particles` make runs shorter."
                if tally.ran_out
                else f"A path had not stopped after {self.max_length:,} steps. Check that the chain can stop. "
                "If its paths are that long, raise `max_path_length`."
            )
        elif tally.hits < tally.n / 2 or moments.variance > (WIDEST_SPLITTING_SPREAD * moments.mean) ** 2:
            error = error if tally.hits else self.chain._largest_value
            warnings.append(
                "The runs differ too much for an interval, so the mean is probably too small. Use more `particles`, "
                "or a better `score`, such as a trained approximator."
            )
        elif tally.n < FEWEST_RUNS:
            warnings.append(
                f"An interval needs at least {FEWEST_RUNS} runs. {MORE_SAMPLES} Fewer `particles` make runs shorter."
            )
        else:
            warnings += tail_warnings(moments)
        figures = _Figures(moments.mean, error, moments.variance, moments.log_unit, self.chain._bounds)
        method = f"adaptive multilevel splitting with {self.particles:,} particles a run"
        return Estimate(figures, n=tally.n, method=method, warnings=tuple(warnings))

    def checked_estimate(self, tally: PathTally, rng: np.random.Generator, budget: Budget) -> Estimate:
        return self.estimate(tally)

    def _runs(self, count: int, rng: np.random.Generator, budget: Budget) -> tuple[Array, Array]:
        """Each run's mean cost, and the log of the product of the shares that survived its rounds."""
        size, pace = self.particles, Pace()
        highest, costs, log_shares = np.empty(count * size), np.zeros(count * size), np.zeros(count)
        starts = np.repeat(self.chain._start(), count * size, axis=0)
        # The initial state may lie in `stop`, where a score means nothing.
        fresh = _Records(np.arange(count * size), np.full(count * size, -np.inf), starts)
        records = fresh.only(np.arange(0))
        while len(fresh.paths):
            records = _Records.join([records, *self._extend(fresh, highest, costs, rng, budget, pace)])
            by_run = highest.reshape(count, size)
            levels = np.partition(by_run, (size - 1) // 2, axis=1)[:, (size - 1) // 2]
            alive = by_run > levels[:, None]
            # A run ends when none is above the median: over half have paid, or the best are tied.
            survivors = alive.sum(axis=1)
            log_shares += np.log(np.where(survivors > 0, survivors, size) / size)
            records = records.only(records.scores > levels[records.paths // size])
            replaced = np.flatnonzero(~alive & (survivors > 0)[:, None])
            runs = replaced // size
            # Each replaced path copies a random survivor of its own run, from that one's first state above the level.
            parents = np.flatnonzero(alive)[(np.cumsum(survivors) - survivors)[runs] + rng.integers(survivors[runs])]
            owners, firsts = np.unique(records.paths, return_index=True)
            fresh = records.only(firsts[np.searchsorted(owners, parents)])._replace(paths=replaced)
            costs[replaced] = np.where(fresh.scores == np.inf, costs[parents], 0)
        return costs.reshape(count, size).mean(axis=1), log_shares

    def _extend(
        self, fresh: _Records, highest: Array, costs: Array, rng: np.random.Generator, budget: Budget, pace: Pace
    ) -> list[_Records]:
        """Run these paths to their ends, and return their new records. Updates `highest` and `costs` in place.

        A path that pays gets the score inf, so it is never replaced.
        """
        chain, found = self.chain, [fresh]
        highest[fresh.paths] = fresh.scores
        paths, _, states = fresh.only(fresh.scores < np.inf)
        for _ in range(self.max_length):
            if len(paths) == 0:
                return found
            if not budget.allows(len(paths)):
                break
            budget.record(len(paths))
            steps = [self._step(states[rows], rng) for rows in pace.pieces(len(paths), budget)]
            paid, going, states, scores = steps[0] if len(steps) == 1 else map(np.concatenate, zip(*steps, strict=True))
            hits, paths = paths[paid > 0], paths[going]
            costs[hits], highest[hits] = paid[paid > 0], np.inf
            found.append(_Records(hits, highest[hits], np.repeat(chain._start(), len(hits), axis=0)))
            if len(paths):
                found.append(_Records(paths, scores, states).only(scores > highest[paths]))
                highest[found[-1].paths] = found[-1].scores
        raise _Unfinished

    def _step(self, states: Array, rng: np.random.Generator) -> tuple[Array, Array, Array, Array]:
        """What each path pays, whether it goes on, and the states and scores of those that do."""
        chain = self.chain
        branches, successors = chain._expand(states)
        require_non_negative_costs(branches, states)
        taken = choose_branches(branches, branches.probabilities, rng)
        paid, going = branches.costs[taken], ~branches.stops[taken]
        if chain._has_deadline:
            with np.errstate(divide="ignore"):
                left = states[:, -1] - rng.standard_exponential(len(states)) / chain._total_rates(states)
            paid, going = paid * (left > 0), going & (left > 0)
        if chain.discount < 1:  # A discount acts as the probability of going on.
            going &= rng.random(len(states)) < chain.discount
        moved = successors.take(branches.successor_rows(taken[going]), axis=0)
        if chain._has_deadline:
            moved[:, -1] = left[going]
        return paid, going, moved, self.score(moved) if len(moved) else np.empty(0)


@entry_point
def splitting(
    problem: Chain,
    score: ValueSource,
    *,
    n: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_seconds: float | None = None,
    particles: int = 500,
    rng: Seed = None,
    n_jobs: int | None = None,
    max_path_length: int | None = None,
) -> Estimate:
    """Adaptive multilevel splitting: a second opinion that uses no likelihood ratios.

    Paths follow the model's own law. Those that get least far by the `score` are replaced by copies of the others,
    round after round. A run estimates ``Π (share that survived each round) · (mean cost of its last paths)``,
    which is unbiased for any score. With the best one its relative variance is about ``1.4 · |log μ| / particles``.
    It is far slower than importance sampling with a good v.

    Parameters
    ----------
    problem : Chain
        It must pay only when it stops, as a probability does.
    score : Approximator or callable
        A trained approximator, or a function from states to numbers that grow towards the target. Only their
        order matters. With a `horizon`, states have what is left of it as a last coordinate.
    n : int, optional
        The number of independent runs. An interval needs at least 16.
    rtol, atol, max_seconds, rng, n_jobs, max_path_length
        As for `importance_sampling`.
    particles : int, optional
        The paths of one run, from 4 to 1,000,000.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> result = av.splitting(av.models.birth_death(0.3, 22), lambda x: x[:, 0], n=50, rng=0)
    >>> f"{result.mean:.0e}"
    '1e-08'
    """
    chain, request = require_chain(problem), Request.of(n, rtol, atol, max_seconds, rng, n_jobs, max_path_length)
    if chain._has_running_costs:
        raise ValueError("Splitting needs a `problem` that pays only when it stops. Use av.importance_sampling.")
    if whole_number("particles", particles, minimum=4) > MOST_PARTICLES:
        raise ValueError(f"`particles` is limited to {MOST_PARTICLES:,}. Raise `n`, the number of runs, instead.")
    values = Values.of(chain, score, quickly=True)
    source = SplittingSource(chain, values.order, int(particles), request.max_length or BatchWalk.default_max_length)
    return request.finish(run(source, request.goal, request.rng, request.budget))
