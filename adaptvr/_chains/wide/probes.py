"""Evidence on a wide net that does not come from its own sampler.

A *probe* is a family that starts where the sampler seldom goes. One that earns far more than v foretold has found a
lost route. Half start on the paths of the scouts. The others start after a *detour* of a few jumps, of kinds that the
sampler seldom takes. Some of those first move freely for a while, as a cause may do its harm long after it arose.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from adaptvr._base.budget import Budget
from adaptvr._base.typing import Array
from adaptvr._chains.wide.batches import Batch, Visits, recorded
from adaptvr._chains.wide.net import Points
from adaptvr._chains.wide.tuning import (
    FURTHER_DETOUR,
    RELAXING_STEPS,
    WELL_SEEN,
)
from adaptvr._chains.wide.walk import WideWalk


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
    states, times, log_flows = map(np.concatenate, zip(*ends, strict=True))
    log_flows += math.log(2)
    return [
        (states[::2], times[::2], log_flows[::2]),
        _relaxed(walk, states[1::2], times[1::2], log_flows[1::2], rng, budget),
    ]


def _relaxed(
    walk: WideWalk, states: Array, times: Array, log_flows: Array, rng: np.random.Generator, budget: Budget
) -> tuple[Array, Array, Array]:
    """Those that are still going after some plain steps, or after half of their time."""
    states, times, latest = states.copy(), times.copy(), times / 2
    log_weights, is_alive = log_flows - walk.evaluator.at(Points.of(states, times))[0], np.ones(len(states), dtype=bool)
    rows = np.arange(len(states))
    for _ in range(RELAXING_STEPS):
        if len(rows) == 0:
            break
        budget.charge(len(rows))
        waits = walk.model.step_plainly(moved := states[rows], rng)[1]
        is_in_time = np.isfinite(waits) & (times[rows] >= latest[rows] + np.where(np.isfinite(waits), waits, 0))
        times[rows] = np.where(is_in_time, times[rows] - np.where(is_in_time, waits, 0), latest[rows])
        states[rows := rows[is_in_time]] = moved = moved[is_in_time]
        is_alive[rows] = ~np.logical_or(*walk.model.ends(moved))
        rows = rows[is_alive[rows]]
    states, times = states[is_alive], times[is_alive]
    return states, times, log_weights[is_alive] + walk.evaluator.at(Points.of(states, times))[0]
