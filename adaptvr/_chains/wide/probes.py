"""Evidence on a wide net that does not come from its own sampler.

A *probe* is a family that starts where the sampler seldom goes. One that earns far more than v foretold has found a
lost route. Some start after a few jumps of kinds that the sampler seldom takes, which finds causes outside the failure
modes. The others start on the paths of a *scout*: the untrained tables, with the lesser modes raised to be as likely
as the rest. That finds what training has neglected, and modes that the tables underrate.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from adaptvr._approximators.neural_net import NeuralNet
from adaptvr._base.budget import Budget
from adaptvr._base.typing import Array
from adaptvr._chains.tuning import LONGEST_TRAINING_PATH
from adaptvr._chains.wide.batches import Batch, Visits, recorded
from adaptvr._chains.wide.model import WideModel
from adaptvr._chains.wide.net import Points, WideNet
from adaptvr._chains.wide.search import Survey
from adaptvr._chains.wide.tuning import (
    FURTHER_DETOUR,
    LARGEST_SCOUT_LIFT,
    SCOUT_FAMILIES,
    SCOUT_VISITS,
    SCOUTS_PER_MODE,
    WELL_SEEN,
)
from adaptvr._chains.wide.walk import WideWalk


def scouted(model: WideModel, survey: Survey, horizon: float, rng: np.random.Generator, budget: Budget) -> Visits:
    """The scout's visits, with log W alone as their shares."""
    logs = np.minimum(survey.log_masses, -1)
    powers = np.minimum(logs.max(), logs + math.log(LARGEST_SCOUT_LIFT)) / logs
    modes = survey.modes
    tables, slopes = modes.tables * powers.repeat(np.diff(modes.cell_offsets)), modes.slopes * powers[modes.use_modes]
    modes = replace(modes, tables=tables, slopes=slopes)
    scout = WideNet.of(NeuralNet(), modes, survey.ranges, 0 * model.start, horizon, rng).evaluator()
    walk, count = WideWalk(model, scout, horizon), max(SCOUT_FAMILIES, SCOUTS_PER_MODE * len(modes))
    rows = min(SCOUT_VISITS, 50 * model.batch)
    visits = Batch.of(walk, recorded(walk, count, rows, LONGEST_TRAINING_PATH // 10, rng, budget)).visits
    return visits._replace(log_shares=visits.log_shares - scout.at(Points.of(visits.states, visits.times))[0])


@dataclass(frozen=True)
class Probes:
    batch: Batch  # Its totals are multiples of v.
    log_flows: Array  # A family from the start makes detours like each probe's so often.

    @classmethod
    def drawn(
        cls,
        walk: WideWalk,
        main: Batch,
        scouts: Visits,
        count: int,
        rows: int,
        rng: np.random.Generator,
        budget: Budget,
    ) -> Probes:
        states, times, log_flows = _some(scouts, count // 2, rng)
        log_flows += walk.evaluator.at(Points.of(states, times))[0]
        parts = [(states, times, log_flows), *_detours(walk, main, count - count // 2, rng, budget)]
        states, times, log_flows = map(np.concatenate, zip(*parts, strict=True))
        drawn = recorded(walk, len(states), rows, main.longest + 50, rng, budget, Points.of(states, times))
        return cls(Batch.of(walk, drawn), log_flows - max(main.log_mean, -1e300))

    def unseen_error(self, families: int) -> float:
        """The relative standard error from detours that pay so well, and so seldom, that these families may miss them.

        Detours that are expected less than once are simply missing, so their error is no more than their mass.
        """
        order = np.argsort(-self.batch.log_totals)
        flows, totals = (
            np.exp(self.log_flows[order].clip(-600, 0)),
            np.exp(self.batch.log_totals[order].clip(-600, 300)),
        )
        is_rare = families * np.cumsum(flows) < WELL_SEEN
        masses, squares = np.cumsum((flows * totals)[is_rare]), np.cumsum((flows * totals**2)[is_rare])
        return float(np.minimum(masses, np.sqrt(squares / families)).max(initial=0))


def _some(visits: Visits, count: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """States and times, with the log of the share that each stands for."""
    rows = rng.integers(len(visits.times), size=count)
    log_flows = visits.log_shares[rows] + np.log(visits.weights[rows] * len(visits.times) / count)
    return visits.states[rows].astype(np.int64), visits.times[rows], log_flows


def _detours(
    walk: WideWalk, main: Batch, count: int, rng: np.random.Generator, budget: Budget
) -> list[tuple[Array, Array, Array]]:
    (states, times, log_flows), tastes, ends = _some(main.visits, count, rng), 1 / (1.0 + main.uses) ** 2 + 1e-8, []
    while len(states):
        budget.charge(len(states))
        blocks = [slice(first, first + walk.model.batch) for first in range(0, len(states), walk.model.batch)]
        outcomes = [walk.advanced(states[own], times[own], rng, tastes)[1:] for own in blocks]
        figures, is_hit = (np.concatenate(own, axis=-1) for own in zip(*outcomes, strict=True))
        is_open, log_flows = ~is_hit & (figures[1] > -np.inf), log_flows + figures[2] + figures[3]
        again = is_open & (rng.random(len(states)) < FURTHER_DETOUR)
        done = is_open & ~again
        ends.append((states[done], times[done], log_flows[done] - math.log1p(-FURTHER_DETOUR)))
        states, times, log_flows = states[again], times[again], log_flows[again] - math.log(FURTHER_DETOUR)
    return ends
