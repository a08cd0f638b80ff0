"""A rare reward, in two parts: importance sampling up to its first payment, and plain sampling from there on.

After the first payment nothing is rare any more. So a sampler need only learn a hitting probability, whatever the
rewards are, and of either sign. This is the classical way to sample unavailability (Goyal and others, 1992).

With a good sampler most of the variance is in that rest, whose steps are cheap. So a path is split into copies there.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from adaptvr._base.budget import Budget
from adaptvr._base.estimate import Estimate, _Figures
from adaptvr._base.threads import one_thread
from adaptvr._base.typing import Array
from adaptvr._chains.estimators.chain_run import ChainRun, walk_on
from adaptvr._chains.estimators.evidence import Findings
from adaptvr._chains.estimators.path_source import PathSource
from adaptvr._chains.problems.chain import Chain
from adaptvr._chains.sampling.batch_walk import BatchWalk
from adaptvr._chains.sampling.measures import Measure, Plain
from adaptvr._chains.sampling.paths import Exploration, Paths
from adaptvr._chains.sampling.plain_walk import PlainWalk
from adaptvr._chains.tuning import (
    CONTINUED_PILOT_PATHS,
    FEWEST_SAMPLED_PATHS,
    LEAST_SAMPLER_VARIANCE,
    MOST_COPIES,
    NET_STEP_WORK,
    PILOT_COPIES,
    REST_PROBE_LENGTHS,
    REST_PROBES,
    SMALLEST_PLANNED_ERROR,
    TYPICAL_RESTS,
)
from adaptvr._sampling.request import Goal, Request

RARER_REWARD = (
    "Beyond the first reward lies a much larger and rarer one, which the paths miss. Split the reward into its levels, "
    "and estimate each as a problem of its own."
)
LACKING_STARTS = (
    "Excursions pass through states that look usual, but that the long paths never reached, so the result may be too "
    "small. Add a coordinate that counts how far the process has gone towards the reward."
)


class Starts(NamedTuple):
    """Where paths start, and how their mean becomes the answer."""

    finish: Callable[[Estimate], Estimate]
    states: Array | None = None  # If there are none, they start at the initial state.
    thresholds: Array | None = None  # These are the running sums of the chances of drawing each.
    log_weights: Array | None = None
    # From states to the odds that a path should start there, where they lie beyond all the starts.
    lacking: Callable[[Array], Array] | None = None


class _Pilot(NamedTuple):
    unit: float
    log_size: float  # This is the log of a path's mean size, which is the unit of the next three.
    mean: float
    between: float  # This is the variance between paths, and `within` that between the copies of one.
    within: float
    cost: float  # A path up to its first payment takes as much work as so many copies.
    deeper: float  # This is what probes found beyond the copies' range.
    visited: Array  # These are the states before the first payments, and `shares` those of their paths in the mean.
    shares: Array

    def missed(self, starts: Starts) -> dict[str, float]:
        """Shares of the answer that the paths may miss, by their warnings."""
        lacking = 0.0 if starts.lacking is None else float(self.shares @ starts.lacking(self.visited))
        return {RARER_REWARD: self.deeper, LACKING_STARTS: lacking}

    def allowed_error(self, goal: Goal, finish: Callable[[Estimate], Estimate]) -> float:
        """The standard error that the goal calls for, in that unit."""
        if not goal.has_tolerance:
            return math.sqrt(self.between / goal.n) if goal.n else SMALLEST_PLANNED_ERROR
        return 1 / goal.shortfall(finish(Estimate(_Figures(self.mean, 1.0, 0.0, self.log_size), n=10**9)))

    def copies(self, error: float) -> int:
        """The most efficient number, or fewer if the fewest paths that are ever drawn would then be enough."""
        spare = max(FEWEST_SAMPLED_PATHS * min(error, 1) ** 2 / 2 - self.between, 1e-9)
        best = min(math.sqrt(self.cost * self.within / self.between), self.within / spare)
        return int(np.clip(math.ceil(best), 1, MOST_COPIES))


@dataclass(frozen=True, kw_only=True)
class ContinuedWalk(BatchWalk):
    """The walk to the `first` payment, whose scores are multiplied by what a plain path of the `rest` then earns."""

    first: BatchWalk
    rest: BatchWalk
    starts: Starts
    copies: int = PILOT_COPIES
    unit: float = 1.0  # A typical rest earns about this. In this unit, scores compare with the sampler's checks.

    @property
    def is_light(self) -> bool:
        return self.first.is_light

    def run(
        self,
        count: int,
        rng: np.random.Generator,
        budget: Budget,
        max_length: int,
        exploration: Exploration | None = None,
        record: bool = False,
        starts: Array | None = None,
        watch: Any = None,
    ) -> Paths:
        paths = self._to_payment(count, rng, budget, max_length, exploration, record)
        paths, earned = self._continued(paths, rng, budget, max_length)
        means = earned.mean(axis=1)
        return replace(paths, scores=paths.scores * means / self.unit, paid=paths.paid & (means != 0))

    def piloted(self, rng: np.random.Generator, budget: Budget, max_length: int) -> _Pilot | None:
        first = self._to_payment(CONTINUED_PILOT_PATHS, rng, budget, max_length, record=True)
        paths, earned = self._continued(first, rng, budget, max_length)
        if (pays := paths.paid & ~paths.cut_off).sum() < 2 or not (unit := float(np.abs(earned[pays]).mean())):
            return None
        top = paths.log_units[pays].max()
        weights = np.exp(paths.log_units - top, where=pays, out=np.zeros(len(pays)))
        scores = earned / unit * weights[:, None] / weights.mean()
        within = float(scores.var(axis=1, ddof=1).mean())
        between = max(float(scores.mean(axis=1).var()) - within / self.copies, LEAST_SAMPLER_VARIANCE)
        cost = NET_STEP_WORK * first.lengths.sum() * self.copies / max((paths.lengths - first.lengths).sum(), 1)
        length = float((paths.lengths - first.lengths)[pays].mean()) / self.copies
        deeper = self._deeper(first, 2 * float(np.abs(earned[pays]).max()), length, rng, budget) / unit
        assert first.visits is not None
        visits = first.visits.states, (weights / weights.sum()).repeat(first.visits.counts)
        log_size = top + math.log(weights.mean() * unit)
        return _Pilot(unit, log_size, float(scores.mean()), between, within, cost, deeper, *visits)

    def _deeper(self, first: Paths, highest: float, length: float, rng: np.random.Generator, budget: Budget) -> float:
        """The mean excess over `highest` of rests that are too rare to be drawn, by probes as in `unseen.py`."""
        if self.rest.chain._largest_value <= highest or len(arrivals := self._first_rewards(first)[2]) == 0:
            return 0.0
        count, length = REST_PROBES, float(np.clip(length, *REST_PROBE_LENGTHS))
        exploration, starts = Exploration.draw(count, length, rng), arrivals[rng.integers(len(arrivals), size=count)]
        exploration = exploration._replace(begins=0 * exploration.begins, ends=rng.integers(1, int(length), count))
        probes = self.rest.run(count, rng, budget, int(2 * length), exploration, starts=starts)
        # Few probes explore in the right way, so each is taken as an estimate by itself.
        weights = np.exp(np.minimum(probes.log_exploration_weights, -math.log(TYPICAL_RESTS)))
        return float((weights * np.maximum(np.abs(probes.scores) * np.exp(probes.log_units) - highest, 0)).max())

    def _first_rewards(self, paths: Paths) -> tuple[Array, Array, Array]:
        """For the paths that paid: what that jump earned, whether they go on, and the states from which those do."""
        assert paths.exit_states is not None and paths.exit_kinds is not None
        branches, successors = self.rest.chain._expand(paths.exit_states[paths.paid])
        taken = np.flatnonzero(branches.kinds == branches.spread(paths.exit_kinds[paths.paid]))
        going = ~branches.stops[taken]
        return branches.costs[taken], going, successors[branches.successor_rows(taken[going])]

    def _to_payment(
        self,
        count: int,
        rng: np.random.Generator,
        budget: Budget,
        max_length: int,
        exploration: Exploration | None = None,
        record: bool = False,
    ) -> Paths:
        _, states, thresholds, log_weights, _ = self.starts
        if states is None or thresholds is None or log_weights is None:
            return self.first.run(count, rng, budget, max_length, exploration, record)
        chosen = np.minimum(np.searchsorted(thresholds, rng.random(count), side="right"), len(states) - 1)
        paths = self.first.run(count, rng, budget, max_length, exploration, record, states[chosen])
        return replace(paths, log_units=paths.log_units + log_weights[chosen])

    def _continued(
        self, paths: Paths, rng: np.random.Generator, budget: Budget, max_length: int
    ) -> tuple[Paths, Array]:
        """The paths with their copies' steps counted in, and what each copy earned from the first payment on."""
        earned = np.full((len(paths.scores), self.copies), self.unit)
        lengths, cut_off = paths.lengths.copy(), paths.cut_off.copy()
        if len(hits := np.flatnonzero(paths.paid)):
            costs, going, arrivals = self._first_rewards(paths)
            earned[hits] = costs[:, None]
            if len(hits := hits[going]):
                arrivals = arrivals.repeat(self.copies, axis=0)
                rest, shape = self.rest.run(len(arrivals), rng, budget, max_length, starts=arrivals), (-1, self.copies)
                earned[hits] += (rest.scores * np.exp(rest.log_units)).reshape(shape)
                lengths[hits] += rest.lengths.reshape(shape).sum(axis=1)
                is_cut = rest.cut_off.reshape(shape).any(axis=1)
                cut_off[hits] |= is_cut  # A family in weight windows may have paid and yet been cut off.
                # A path that is cut off has the greatest length only if one of its copies does.
                lengths[hits[is_cut]] = rest.lengths.reshape(shape).max(axis=1)[is_cut]
        return replace(paths, lengths=lengths, cut_off=cut_off), earned


@dataclass(frozen=True, kw_only=True)
class ContinuedRun(ChainRun):
    """Its `chain` ends at the first payment."""

    rest: Chain
    # It is given the measure, the relative variance of a path, and the relative standard error that is aimed for.
    starts: Callable[[Measure, Budget, float, float], Starts] = lambda *_: Starts(lambda result: result)

    def _sampled(self, walk: Any, request: Request, method: str, found: Findings) -> Estimate:
        rest, measure = walk_on(self.rest, None, Plain(1.0)), walk.measure
        assert isinstance(rest, BatchWalk)
        if isinstance(rest, PlainWalk) and not self.rest._has_deadline:
            rest = replace(rest, log_value=measure.values)
        first, longest = replace(walk, keeps_exits=True), request.max_length or rest.default_max_length
        starts, budget = self.starts(measure, request.budget, 0.0, math.inf), request.budget
        whole = ContinuedWalk(self.chain, measure, first=first, rest=rest, starts=starts)
        with one_thread():
            pilot = whole.piloted(request.rng, budget.share(0.1), longest)
        missed = {}
        if pilot is not None:
            copies = pilot.copies(error := pilot.allowed_error(request.goal, starts.finish))
            starts = self.starts(measure, budget, pilot.between + pilot.within / copies, error)
            whole = replace(whole, starts=starts, copies=copies, unit=pilot.unit)
            missed = pilot.missed(starts)

        def finished(result: Estimate) -> Estimate:
            figures = result._figures._replace(log_unit=result._figures.log_unit + math.log(whole.unit))
            return starts.finish(replace(result, _figures=figures._replace(bounds=self.rest._bounds), _moments=None))

        source = PathSource(self.chain, whole, longest, f"{method} up to the first reward", is_bounded=False)
        outer = request.goal.view or (lambda result: result)
        goal = replace(request.goal, view=lambda result: outer(finished(result)))
        result = self._sampled_from(source, replace(request, goal=goal), found)
        figures = result._figures
        error = math.hypot(figures.standard_error, figures.mean * min(sum(missed.values()), 1e100))
        doubts = [warning for warning, share in missed.items() if share > max(2 * result.relative_error, 0.01)]
        return finished(replace(result, _figures=figures._replace(standard_error=error))._with_warnings(*doubts))
