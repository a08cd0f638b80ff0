"""A rare reward, in two parts: importance sampling up to its first payment, and plain sampling from there on.

After the first payment nothing is rare any more. So a sampler need only learn a hitting probability, whatever the
rewards are, and of either sign. This is the classical way to sample unavailability (Goyal and others, 1992).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from adaptvr._base.budget import Budget
from adaptvr._base.estimate import Estimate
from adaptvr._base.typing import Array
from adaptvr._chains.estimators.chain_run import ChainRun, walk_on
from adaptvr._chains.estimators.evidence import Findings
from adaptvr._chains.estimators.path_source import PathSource
from adaptvr._chains.problems.chain import Chain
from adaptvr._chains.sampling.batch_walk import BatchWalk
from adaptvr._chains.sampling.measures import Measure, Plain
from adaptvr._chains.sampling.paths import Exploration, Paths
from adaptvr._chains.tuning import CONTINUED_PILOT_PATHS
from adaptvr._sampling.request import Request


class Starts(NamedTuple):
    """Where paths start, and how their mean becomes the answer."""

    finish: Callable[[Estimate], Estimate]
    states: Array | None = None  # If there are none, they start at the initial state.
    thresholds: Array | None = None  # These are the running sums of the chances of drawing each.
    log_weights: Array | None = None


@dataclass(frozen=True, kw_only=True)
class ContinuedWalk(BatchWalk):
    """The walk to the `first` payment, whose scores are multiplied by what a plain path of the `rest` then earns."""

    first: BatchWalk
    rest: Chain
    starts: Starts
    unit: float = 1.0  # A typical rest earns about this. In this unit, scores compare with the sampler's checks.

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
        paths, earned = self.parts(count, rng, budget, max_length, exploration, record)
        return replace(paths, scores=paths.scores * earned / self.unit, paid=paths.paid & (earned != 0))

    def parts(
        self,
        count: int,
        rng: np.random.Generator,
        budget: Budget,
        max_length: int,
        exploration: Exploration | None = None,
        record: bool = False,
    ) -> tuple[Paths, Array]:
        """The paths to the first payment, with the lengths of whole paths, and what each earned from then on."""
        _, states, thresholds, log_weights = self.starts
        if states is not None and thresholds is not None and log_weights is not None:
            chosen = np.minimum(np.searchsorted(thresholds, rng.random(count), side="right"), len(states) - 1)
            states, log_weights = states[chosen], log_weights[chosen]
        paths = self.first.run(count, rng, budget, max_length, exploration, record, states)
        earned, lengths, cut_off = np.full(count, self.unit), paths.lengths.copy(), paths.cut_off.copy()
        if len(hits := np.flatnonzero(paths.paid)):
            assert paths.exit_states is not None and paths.exit_kinds is not None
            branches, successors = self.rest._expand(paths.exit_states[hits])
            taken = np.flatnonzero(branches.kinds == branches.spread(paths.exit_kinds[hits]))
            earned[hits], going = branches.costs[taken], ~branches.stops[taken]
            if len(hits := hits[going]):
                arrivals = successors[np.cumsum(~branches.stops)[taken[going]] - 1]
                rest = walk_on(self.rest, None, Plain(1.0)).run(len(hits), rng, budget, max_length, starts=arrivals)
                earned[hits] += rest.scores * np.exp(rest.log_units)
                lengths[hits], cut_off[hits] = np.minimum(lengths[hits] + rest.lengths, max_length), rest.cut_off
        log_units = paths.log_units + (0.0 if log_weights is None else log_weights)
        return replace(paths, log_units=log_units, lengths=lengths, cut_off=cut_off), earned


@dataclass(frozen=True, kw_only=True)
class ContinuedRun(ChainRun):
    """Its `chain` ends at the first payment. `starts` is asked once the measure is known."""

    rest: Chain
    starts: Callable[[Measure, Request], Starts] | None = None

    def _sampled(self, walk: Any, request: Request, method: str, found: Findings) -> Estimate:
        starts = Starts(lambda result: result) if self.starts is None else self.starts(walk.measure, request)
        first = replace(walk, keeps_exits=True)
        whole = ContinuedWalk(self.chain, walk.measure, first=first, rest=self.rest, starts=starts)
        longest, budget = request.max_length or whole.default_max_length, request.budget
        paths, earned = whole.parts(CONTINUED_PILOT_PATHS, request.rng, budget.share(0.1), longest)
        unit = float(np.abs(earned[paths.paid]).mean()) if paths.paid.any() else 0.0
        whole = replace(whole, unit=unit or 1.0)

        def finished(result: Estimate) -> Estimate:
            figures = result._figures._replace(log_unit=result._figures.log_unit + math.log(whole.unit))
            return starts.finish(replace(result, _figures=figures._replace(bounds=self.rest._bounds), _moments=None))

        source = PathSource(self.chain, whole, longest, f"{method} up to the first reward", is_bounded=False)
        outer = request.goal.view or (lambda result: result)
        goal = replace(request.goal, view=lambda result: outer(finished(result)))
        result = self._sampled_from(source, replace(request, goal=goal), found)
        return finished(result)
