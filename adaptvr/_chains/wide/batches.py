"""Recorded families, which first measure a wide net and then train the next one."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from adaptvr._base.budget import Budget, BudgetExhausted
from adaptvr._base.threads import in_halves
from adaptvr._base.typing import Array
from adaptvr._chains.wide.net import Points
from adaptvr._chains.wide.tuning import RETURN_RANGE
from adaptvr._chains.wide.walk import Families, Record, WideWalk


class Visits(NamedTuple):
    """States that were left, each standing for `weights` visits of a family."""

    states: Array
    times: Array
    weights: Array
    log_shares: Array  # This is log(W · v).
    advantages: Array  # This is the log of what its descendants earned, over v.

    @classmethod
    def of(cls, record: Record, families: int) -> Visits:
        ahead, advantages = np.zeros(0), []
        for step in record.steps[::-1]:
            # A path that lost at roulette, or was cut off, is taken to earn what v says.
            copies = np.bincount(step.children, minlength=len(step.kinds))
            earned = np.bincount(step.children, np.exp(ahead) if len(ahead) else None, len(copies)) + (copies == 0)
            ahead = np.clip(step.changes + np.log(earned / np.maximum(copies, 1)), *RETURN_RANGE)
            advantages.append(ahead)
        _, sizes, numbers, times, states = record.trimmed()
        columns = (
            np.concatenate(own)[numbers] for own in ([step.log_shares for step in record.steps], advantages[::-1])
        )
        return cls(states, times, np.maximum(record.bar / sizes, 1) / families, *columns)

    @classmethod
    def joined(cls, parts: list[Visits], shares: list[float]) -> Visits:
        scaled = (part._replace(weights=share * part.weights) for part, share in zip(parts, shares, strict=True))
        return cls(*map(np.concatenate, zip(*scaled, strict=True)))


@dataclass(frozen=True)
class Batch:
    log_totals: Array
    length: float  # This is the number of steps in a family.
    longest: int
    cut_off: float  # This share of the families had not ended.
    visits: Visits
    uses: Array  # The sampler took each kind of jump so often.

    @property
    def log_mean(self) -> float:
        return float(np.logaddexp.reduce(self.log_totals)) - math.log(len(self.log_totals))

    @property
    def error(self) -> float:
        return float(np.exp(self.log_totals - self.log_mean).std()) if self.log_mean > -math.inf else math.inf

    @classmethod
    def of(cls, walk: WideWalk, drawn: list[tuple[Families, Record]]) -> Batch:
        parts, records = zip(*drawn, strict=True)
        count = sum(own.size for own in parts)
        kinds = np.concatenate([step.kinds for record in records for step in record.steps])
        visits = [Visits.of(record, count) for record in records if record.kept] or [
            Visits(walk.model.starts(1), np.array([walk.horizon]), np.ones(1), np.zeros(1), np.array([RETURN_RANGE[0]]))
        ]
        return cls(
            np.concatenate([own.log_totals() for own in parts]),
            sum(own.steps for own in parts) / count,
            max(own.longest for own in parts),
            sum(own.cut_off for own in parts) / count,
            Visits.joined(visits, [1.0] * len(visits)),
            np.bincount(kinds + 1, minlength=len(walk.model.process.jumps) + 1)[1:],
        )


def recorded(
    walk: WideWalk,
    count: int,
    rows: int,
    limit: int,
    rng: np.random.Generator,
    budget: Budget,
    starts: Points | None = None,
) -> list[tuple[Families, Record]]:
    """Families with about `rows` visits kept. They are drawn on two threads, in pieces that fit the cache."""
    pieces = 2 * math.ceil(count / walk.model.batch / 2)
    edges = np.arange(pieces + 1) * count // pieces
    streams = [np.random.default_rng(seed) for seed in rng.integers(2**63, size=pieces)]
    budgets = [budget.detached(budget.evaluations_left / pieces) for _ in streams]

    def piece(number: int) -> tuple[Families, Record]:
        own, record = slice(edges[number], edges[number + 1]), Record(max(rows // pieces, 1))
        some = starts and Points.of(starts.states[own], starts.times[own])
        return walk.run(int(own.stop - own.start), streams[number], budgets[number], limit, record, some), record

    first, second = in_halves(lambda first, end: list(map(piece, range(first, end))), pieces)
    budget.record(sum(own.spent for own in budgets))
    if any(own.cut_off and own.longest < limit for own, _ in first + second):
        raise BudgetExhausted
    return first + second
