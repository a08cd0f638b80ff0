"""Turns paths of a chain into an estimate with an error bar.

The shared sampling loop asks a `PathSource` for chunks of paths until the goal is met. The standard error then has
three parts: the sample's own spread, rounding, and what paths too rare to have been drawn could add. `unseen.py` works
out the last.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from adaptvr._base.advice import MORE_SAMPLES, Symptom, cut_short
from adaptvr._base.budget import Budget
from adaptvr._base.estimate import Estimate, _Figures
from adaptvr._chains.estimators.unseen import certified_error, is_exact, unseen_shift
from adaptvr._chains.problems.chain import Chain
from adaptvr._chains.problems.graph import graph_around
from adaptvr._chains.sampling.backups import log_residuals
from adaptvr._chains.sampling.batch_walk import BatchWalk
from adaptvr._chains.sampling.measures import Controlled, Plain
from adaptvr._chains.sampling.table_walk import TableWalk
from adaptvr._chains.sampling.window_walk import WindowWalk
from adaptvr._chains.tuning import (
    FEWEST_FAMILIES,
    FEWEST_PAYING_PATHS,
    FEWEST_SAMPLED_PATHS,
    MATERIAL_SHIFT,
    UNSEEN_MARGIN,
)
from adaptvr._sampling.error_bar import BETTER_SAMPLER, REMEDY, UNSEEN, standard_error, tail_warnings
from adaptvr._sampling.moments import Moments
from adaptvr._sampling.unseen_mass import Weighed

GRACE_SECONDS = 2.0  # The final check may overrun the deadline by this much.
STEPS_PER_CHUNK = 8_000_000
COORDINATES_PER_BATCH = {False: 8192, True: 65_536}  # The key is whether the walk `is_light`.


@dataclass(frozen=True)
class PathTally:
    """The totals of some paths, which can be merged across chunks and workers."""

    moments: Moments
    evaluations: int
    longest: int  # This is the length of the longest path, in steps.
    hits: int  # This many paths met a cost.
    cut_off: int  # This many had not stopped when they were ended.
    ran_out: bool  # It was the budget that ended them, and not the limit on their length.
    log_reach: float = -math.inf  # With weight windows, the heaviest path would have scored this without them.

    @property
    def n(self) -> int:
        return self.moments.n

    @property
    def is_spoilt(self) -> bool:
        return self.cut_off > 0

    def merged(self, other: PathTally) -> PathTally:
        return PathTally(
            self.moments.merged(other.moments),
            self.evaluations + other.evaluations,
            max(self.longest, other.longest),
            self.hits + other.hits,
            self.cut_off + other.cut_off,
            self.ran_out or other.ran_out,
            max(self.log_reach, other.log_reach),
        )


@dataclass(frozen=True)
class PathSource:
    """Draws paths for the sampling loop, and judges the result. One sample is one path."""

    chain: Chain
    walk: BatchWalk | TableWalk
    max_length: int
    method: str
    is_bounded: bool = True  # If false, the scores are in a unit to which the chain's bounds do not apply.
    seeks_unseen: bool = True
    evidence: Weighed | None = None  # Families in weight windows are held to this.

    first_chunk, least_samples = 256, FEWEST_SAMPLED_PATHS

    fixed_cost = 0

    @property
    def releases_gil(self) -> bool:
        return self.walk.releases_gil

    def chunk_size(self, so_far: PathTally) -> int:
        paths = STEPS_PER_CHUNK * so_far.n / max(so_far.evaluations, 1)
        if isinstance(self.walk, TableWalk):
            return int(np.clip(paths / 2, 1, 65_536))
        # Large chunks spread the fixed cost of each call to the model. But a chunk that the budget interrupts is lost,
        # so they grow gradually.
        widest = COORDINATES_PER_BATCH[self.walk.is_light] / len(self.chain.initial_state)
        # Each chunk waits for its longest path. Only threads can make up for that.
        fewest = 4096 if self.walk.is_light and not self.releases_gil else 1024
        return int(np.clip(min(widest, max(paths, fewest), 16 * so_far.n), 256, 16_384))

    def draw(self, count: int, rng: np.random.Generator, budget: Budget) -> PathTally:
        paths = self.walk.run(count, rng, budget, self.max_length)
        at_limit = paths.cut_off & (paths.lengths == self.max_length)
        ran_out = not at_limit.any() and (paths.cut_off.any() or len(paths.scores) < count)
        moments = Moments.of(paths.scores, paths.log_units)
        counts = (paths.lengths.sum(), paths.lengths.max(), paths.paid.sum(), paths.cut_off.sum())
        steps, longest, hits, cut_off = map(int, counts)
        log_reach = -math.inf
        if paths.log_reaches is not None and (scored := paths.scores != 0).any():
            log_reach = (np.log(np.abs(paths.scores[scored])) + (paths.log_units + paths.log_reaches)[scored]).max()
        return PathTally(moments, steps, longest, hits, cut_off, bool(ran_out), float(log_reach))

    def estimate(self, tally: PathTally, unseen: float = 0.0) -> Estimate:
        """The estimate so far. `unseen` is a further standard error, in the unit of the tally's moments."""
        moments, largest = tally.moments, self.chain._largest_value
        warnings = _cut_off_warnings(tally, self.max_length)
        if tally.hits == 0 and moments.nonzero == 0:
            # The rule of three holds only where every path weighs the same.
            is_plain = isinstance(self.walk.measure, Plain) and not tally.cut_off
            error = largest * UNSEEN / tally.n if is_plain else largest
            warnings.append(_few_hits(tally))
        else:
            if isinstance(self.walk.measure, Plain) and moments.lowest == moments.highest:
                unseen = max(unseen, UNSEEN * abs(moments.mean) / tally.n)
            error = standard_error(moments, math.hypot(unseen, _rounding(tally, self._log_first_terms)))
            if tally.hits < min(FEWEST_PAYING_PATHS, tally.n / 2) and not self._control_is_exact():
                warnings.append(_few_hits(tally))
            else:
                warnings += tail_warnings(moments) or _few_families(tally)
        if tally.ran_out and tally.cut_off:  # The rest follows from that.
            del warnings[1:]
        # The true value lies within its bounds, so the nearest point within them is a better estimate.
        mean = min(moments.mean, largest * math.exp(min(-moments.log_unit, 700))) if self.is_bounded else moments.mean
        figures = _Figures(mean, error, moments.variance, moments.log_unit, self.chain._bounds)
        return Estimate(figures, n=tally.n, method=self.method, warnings=tuple(warnings), _moments=moments)

    def checked_estimate(self, tally: PathTally, rng: np.random.Generator, budget: Budget) -> Estimate:
        """The final estimate, with its interval widened for what the sample may have missed."""
        estimate = self._probed(tally, rng, budget)
        return estimate if self.evidence is None else self.evidence.accounted_for_up_to(tally.log_reach, estimate)

    def _probed(self, tally: PathTally, rng: np.random.Generator, budget: Budget) -> Estimate:
        sampled = self.estimate(tally)
        # A slight overrun of the deadline is better than an unchecked result.
        grace = replace(budget.share(1), deadline=budget.deadline + GRACE_SECONDS)
        if tally.is_spoilt and (bound := certified_error(self.walk, tally.moments.log_unit, grace)) is not None:
            # The bound is on v. Along very long paths, rounding carries the scores away from it.
            sign, log_size = (own[0] for own in self.walk.measure.signed_logs(cast(TableWalk, self.walk).values))
            drift = abs(tally.moments.mean - sign * math.exp(min(log_size - tally.moments.log_unit, 700)))
            return replace(self.estimate(tally, bound + drift), warnings=())
        if tally.is_spoilt or tally.moments.nonzero == 0 or not self.seeks_unseen:
            return sampled
        length = 1 + tally.evaluations / tally.n
        limit = min(2 * tally.longest + 200, max(int(3 * length), 2000), self.max_length)
        walk = self.walk.single if isinstance(self.walk, WindowWalk) else self.walk
        unseen = unseen_shift(walk, _range_seen(tally), length, limit, rng, grace)
        if unseen is None:
            return sampled._with_warnings(cut_short("rare branches were checked"))
        estimate = self.estimate(tally, UNSEEN_MARGIN * unseen)
        if unseen > max(2 * sampled._figures.standard_error, MATERIAL_SHIFT * abs(tally.moments.mean)):
            return estimate._with_warnings(
                f"Paths that are almost never drawn could change the result by {sampled._over_mean(unseen):.2g} "
                f"times its size: some route to the target or the costs is being missed. {BETTER_SAMPLER}"
            )
        return estimate

    @cached_property
    def _log_first_terms(self) -> float:
        """The log of the size of the first step's terms, which may be far above the score if they cancel."""
        measure = self.walk.measure
        if measure.scores_directly:
            return -math.inf
        graph = graph_around(self.chain, self.chain._start(), Budget())[0]
        return float(log_residuals(graph, *measure.signed_logs(measure.values(graph.states)))[1][0])

    def _control_is_exact(self) -> bool:
        """A control needs no hits if it satisfies the recurrence in every state of an enumerated chain."""
        return isinstance(self.walk, TableWalk) and isinstance(self.walk.measure, Controlled) and is_exact(self.walk)


def family_warnings(tally: PathTally, max_length: int) -> list[str]:
    """For families in weight windows that were drawn elsewhere."""
    if tally.cut_off or tally.ran_out:
        return _cut_off_warnings(tally, max_length)
    if tally.hits < FEWEST_PAYING_PATHS:
        return [_few_hits(tally)]
    return tail_warnings(tally.moments) or _few_families(tally)


def _cut_off_warnings(tally: PathTally, max_length: int) -> list[str]:
    if tally.ran_out and (tally.cut_off or tally.n < FEWEST_PAYING_PATHS):
        return [cut_short("the first paths did")]
    if tally.cut_off:
        return [
            f"{tally.cut_off:,} of {tally.n:,} paths had not stopped after {max_length:,} steps, so sampling "
            "ended there and the rest of their cost is a guess. Check that the chain can stop (`stop`, "
            "absorbing states). If its paths are that long, raise `max_path_length`."
        ]
    return []


def _range_seen(tally: PathTally) -> Moments:
    """The checks follow single paths. Families have covered those up to the heaviest that they reached."""
    if tally.log_reach == -math.inf:
        return tally.moments
    reach = math.exp(min(tally.log_reach - tally.moments.log_unit, 300))
    return replace(tally.moments, highest=max(tally.moments.highest, reach), tail=np.array([reach]))


def _few_families(tally: PathTally) -> list[str]:
    """Where few families survive, their totals are so skewed that the interval is too narrow."""
    size = tally.moments.effective_size
    if tally.log_reach == -math.inf or size >= min(FEWEST_FAMILIES, tally.n / 4):
        return []
    return [Symptom(f"In effect only {size:.0f} of the {tally.n:,} families carry the result. {REMEDY}")]


def _few_hits(tally: PathTally) -> str:
    return Symptom(
        f"{tally.hits or 'None'} of the {tally.n:,} paths reached the target or met any cost, which is too few "
        f"for an interval. A rare event needs a trained sampler: use av.estimate. {MORE_SAMPLES}"
    )


def _rounding(tally: PathTally, log_terms: float) -> float:
    """The error from rounding, which is much the same on every path and so does not average out."""
    moments, length = tally.moments, tally.evaluations / tally.n
    size = max(moments.absolute_sum / tally.n, math.exp(min(log_terms - moments.log_unit, 300)))
    log_size = abs(moments.log_unit + math.log(size)) if size else 0.0
    return 2.0**-52 * size * (4 + length + log_size * math.sqrt(length))
