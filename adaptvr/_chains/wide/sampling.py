"""An estimate from families under a wide net, held to fresh probes and to what the search left unexplored."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from adaptvr._base.advice import MORE_WORK
from adaptvr._base.budget import Budget, BudgetExhausted
from adaptvr._base.estimate import Estimate, Mode, _Figures
from adaptvr._base.threads import one_thread
from adaptvr._chains.estimators.path_source import PathTally, family_warnings
from adaptvr._chains.tuning import FEWEST_SAMPLED_PATHS, LONGEST_TRAINING_PATH, UNSEEN_MARGIN
from adaptvr._chains.wide.batches import Batch, Visits, recorded
from adaptvr._chains.wide.missions import Mission
from adaptvr._chains.wide.model import WideModel
from adaptvr._chains.wide.net import WideNet
from adaptvr._chains.wide.probes import Probes
from adaptvr._chains.wide.tuning import CHECK_FAMILIES, CHECK_PROBES, FIT_ROWS, TREND_ERRORS
from adaptvr._chains.wide.walk import Families, Record, WideWalk
from adaptvr._sampling.error_bar import UNSEEN, standard_error
from adaptvr._sampling.moments import Moments
from adaptvr._sampling.request import Request
from adaptvr._sampling.routes import SLIGHTEST_SHARE
from adaptvr._sampling.run import run
from adaptvr._sampling.tuning import CHECK_SHARE
from adaptvr._sampling.unseen_mass import LOST_ROUTE, UNCHECKED, allowing_for

DEFAULT_MAX_LENGTH = 1_000_000
UNEXPLORED = (
    f"The search was still finding failure modes that matter when it ended, so the result may be too small. {MORE_WORK}"
)
TREND = "The hazard rate had not settled within the part of the mission that was sampled."


@dataclass(frozen=True)
class WideTally:
    paths: PathTally
    trend: Moments  # This is each family's hits in the later half of a mission's steady stretch, less the earlier.

    n = property(lambda self: self.paths.n)
    evaluations = property(lambda self: self.paths.evaluations)
    ran_out = property(lambda self: self.paths.ran_out)
    is_spoilt = property(lambda self: self.paths.is_spoilt)

    def merged(self, other: WideTally) -> WideTally:
        return WideTally(self.paths.merged(other.paths), self.trend.merged(other.trend))


@dataclass(frozen=True)
class WideSource:
    """Draws families for the sampling loop."""

    walk: WideWalk
    mission: Mission
    max_length: int
    method: str
    probes: Probes | None
    unexplored: float

    least_samples, fixed_cost = FEWEST_SAMPLED_PATHS, 0

    @property
    def first_chunk(self) -> int:
        return min(self.walk.model.batch, 256)

    @property
    def releases_gil(self) -> bool:
        return self.walk.evaluator.net.module is None

    def chunk_size(self, so_far: WideTally) -> int:
        return int(np.clip(2 * self.walk.model.batch, 256, 16 * so_far.n))

    def draw(self, count: int, rng: np.random.Generator, budget: Budget) -> WideTally:
        own = self.walk.run(count, rng, budget, self.max_length)
        totals = own.log_totals(self.mission.log_factors(own.times_left))
        pays, unit = totals > -np.inf, own.log_scores.max(initial=-1e300)
        signs = self.mission.trend_signs(own.times_left) if self.mission.is_shortened else 0.0
        trend = np.bincount(own.owners, signs * np.exp(own.log_scores - unit), count)
        moments, ran_out = (
            Moments.of(1.0 * pays, np.where(pays, totals, 0)),
            own.cut_off and own.longest < self.max_length,
        )
        paths = PathTally(moments, own.steps, own.longest, int(pays.sum()), own.cut_off, bool(ran_out), 0.0)
        return WideTally(paths, Moments.of(trend, np.full(count, unit)))

    def estimate(self, tally: WideTally) -> Estimate:
        moments = tally.paths.moments
        mean, variance = moments.mean, moments.variance
        # With a nearly exact v all families agree, and yet one in n that was never drawn might have scored nothing.
        error = standard_error(moments, UNSEEN * mean / tally.n) if moments.nonzero else 1.0
        if self.mission.is_shortened and moments.log_unit == 0:
            mean, slope = self.mission.chance(mean)
            error, variance = slope * error, slope**2 * variance
        figures = _Figures(
            min(mean, math.exp(min(-moments.log_unit, 700))), error, variance, moments.log_unit, (0.0, 1.0)
        )
        warnings = tuple(family_warnings(tally.paths, self.max_length))
        return Estimate(figures, n=tally.n, method=self.method, warnings=warnings, _moments=moments)

    def checked_estimate(self, tally: WideTally, rng: np.random.Generator, budget: Budget) -> Estimate:
        result, trend = self.estimate(tally), tally.trend
        if tally.paths.moments.nonzero == 0:
            return result
        if trend.mean**2 * trend.n > TREND_ERRORS**2 * trend.variance:
            result = result._with_warnings(TREND)
        unseen = UNSEEN_MARGIN * self.probes.unseen_error(tally.n) if self.probes else 0.0
        for share, warning in ((unseen, LOST_ROUTE), (self.unexplored, UNEXPLORED)):
            result = allowing_for(result, result.log_mean + math.log(share), warning) if share else result
        return result


def sampled(
    model: WideModel,
    net: WideNet,
    mission: Mission,
    scouts: Visits | None,
    unexplored: float,
    request: Request,
    method: str,
) -> Estimate:
    walk, longest = WideWalk(model, net.evaluator(), mission.sampled), request.max_length or DEFAULT_MAX_LENGTH
    probes, modes, warnings, rng = None, tuple[Mode, ...](), [], request.spare_rng()
    if mission.is_shortened:
        method += f", and a hazard rate that is steady after the time {mission.memory:.3g}"
    if not request.is_trial:
        budget, limit = request.budget.share(CHECK_SHARE), min(longest, LONGEST_TRAINING_PATH)
        try:
            if scouts is None:
                raise BudgetExhausted
            with one_thread():
                batch = Batch.of(walk, drawn := recorded(walk, CHECK_FAMILIES, FIT_ROWS[0], limit, rng, budget))
                modes, count = _modes(walk, drawn), max(CHECK_PROBES, len(batch.uses) // 2)
                probes = Probes.drawn(walk, batch, scouts, count, 2, rng, budget)
        except BudgetExhausted:
            warnings.append(UNCHECKED)
    source = WideSource(walk, mission, longest, method, probes, unexplored)
    return replace(run(source, request.goal, request.rng, request.budget), modes=modes)._with_warnings(*warnings)


def _modes(walk: WideWalk, drawn: list[tuple[Families, Record]]) -> tuple[Mode, ...]:
    """The hits by the first failure mode that each completes, with the path of a hit of middling weight."""
    logs = np.concatenate([own.log_scores for own, _ in drawn])
    if len(logs) == 0:
        return ()
    hits = [
        (record, step, row)
        for _, record in drawn
        for step, own in enumerate(record.steps)
        for row in np.flatnonzero(own.is_hit)
    ]
    complete = walk.evaluator.net._sharing.modes.complete(
        np.vstack([own for _, record in drawn for own in record.hits])
    )
    labels, sizes = (
        np.where(complete.any(axis=1), complete.argmax(axis=1), complete.shape[1]),
        np.exp(logs - logs.max()),
    )
    shares, modes = np.bincount(labels, sizes) / sizes.sum(), []
    for label in np.argsort(-shares)[: np.sum(shares >= SLIGHTEST_SHARE)]:
        rows = np.flatnonzero(labels == label)
        record, step, row = hits[rows[np.argsort(logs[rows])[len(rows) // 2]]]
        kinds = [record.steps[step].kinds[row]]
        for earlier in record.steps[:step][::-1]:
            kinds.append(earlier.kinds[row := earlier.children[row]])
        process = walk.model.process
        path = np.cumsum(np.vstack([process.initial_state, process.jumps[kinds[::-1]]]), axis=0)
        modes.append(Mode(float(shares[label]), path[-1], path))
    return tuple(modes)
