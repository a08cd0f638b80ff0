"""Paths under a wide net, inside weight windows. Each step calls `rates` once, and tests only the states entered."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from adaptvr._base.budget import Budget
from adaptvr._base.typing import Array
from adaptvr._chains.tuning import SHORTEST_WINDOW
from adaptvr._chains.wide.arrays import Scratch
from adaptvr._chains.wide.model import WideModel, narrowed
from adaptvr._chains.wide.net import Evaluator, Points
from adaptvr._chains.wide.tuning import RATE_WINDOW
from adaptvr._sampling.windows import Windows

NOTHING = np.zeros(0)


class Step(NamedTuple):
    """What the paths that were still going did on one step."""

    kinds: Array  # This is −1 where a path ended without a jump.
    log_shares: Array  # This is log(W · v) before the step.
    changes: Array  # This is the change in that, with the true value in place of v where the path has ended.
    is_hit: Array
    children: Array  # Each path of the next step comes from this row.


@dataclass
class Record:
    """Every step, and those states whose priority is above a bar that rises to keep their number down."""

    room: float
    steps: list[Step] = field(default_factory=list)
    kept: list[tuple[Array, ...]] = field(default_factory=list)  # priority, size, number, time and state
    hits: list[Array] = field(default_factory=list)  # These are the states in which paths hit, in order.
    bar: float = 0.0
    count: int = 0

    def keep(self, priorities: Array, sizes: Array, rows: Array, times: Array, states: Array) -> None:
        self.kept.append((priorities, sizes, self.count + rows, times, narrowed(states)))
        if sum(len(own[0]) for own in self.kept) > 2 * self.room:
            self.kept = [self.trimmed()]

    def trimmed(self) -> tuple[Array, ...]:
        columns = tuple(map(np.concatenate, zip(*self.kept, strict=True)))
        if len(columns[0]) > self.room:
            self.bar = np.partition(columns[0], -int(self.room) - 1)[-int(self.room) - 1]
        return tuple(own[columns[0] > self.bar] for own in columns)


class Families(NamedTuple):
    """The hits of a batch of families."""

    size: int
    owners: Array
    log_scores: Array
    times_left: Array
    steps: int
    longest: int
    cut_off: int  # So many families were still going at the end.

    def log_totals(self, log_factors: Array | float = 0.0) -> Array:
        np.logaddexp.at(totals := np.full(self.size, -np.inf), self.owners, self.log_scores + log_factors)
        return totals


@dataclass(frozen=True)
class WideWalk:
    model: WideModel
    evaluator: Evaluator
    horizon: float

    def advanced(
        self,
        states: Array,
        times: Array,
        rng: np.random.Generator,
        tastes: Array = NOTHING,
        work: Scratch | None = None,
    ) -> tuple[Array, Array, Array]:
        """Move the paths in place. Returns their kinds of jump, the figures of `advance`, and which hit the target.

        A path that has ended unpaid has log v = −inf.
        """
        from adaptvr._chains.wide.walk_kernels import advance

        model, evaluator, factors, draws = self.model, self.evaluator, NOTHING, rng.random((2, len(states)))
        enabled, draws[1] = model.without_stops(states, model.enabled(states)), -np.log1p(-draws[1])
        if evaluator.net.module is not None:
            here, factors = evaluator.module_terms(Points.of(states, times, enabled, model.jumps))
        taken, figures = advance(
            evaluator.modes, evaluator.layer, work or self.scratch(), model.jumps, states,
            times, enabled, factors, tastes, draws, RATE_WINDOW, SHORTEST_WINDOW * self.horizon,
        )  # fmt: skip
        if math.isnan(figures[:2].sum()):
            raise ValueError("`approximator` gave NaN in a state that the paths reached. Train it again.")
        has_jumped = taken >= 0
        kinds = np.where(has_jumped, enabled.kinds[taken], -1) if len(enabled.kinds) else taken
        if len(factors):
            figures[1] += here + np.log(factors[taken])
        is_hit, is_stopped = model.ends(states)
        is_hit &= has_jumped
        figures[1] = np.where(is_hit, 0, np.where(is_stopped | ~has_jumped, -np.inf, figures[1]))
        return kinds, figures, is_hit

    def run(
        self,
        count: int,
        rng: np.random.Generator,
        budget: Budget,
        max_length: int,
        record: Record | None = None,
        starts: Points | None = None,
    ) -> Families:
        """Families from the initial state; or from `starts`, with scores as multiples of v there."""
        from adaptvr._chains.wide.walk_kernels import refilled

        model, owners, windows = self.model, np.arange(count), Windows(count)
        first = starts or Points.of(model.starts(1), np.array([self.horizon]))
        values = np.broadcast_to(self.evaluator.at(first)[0], count)
        states, times = (np.repeat(own, count // len(own), axis=0) for own in first[:2])
        log_weights, hits = np.zeros(count) - values * (starts is not None), [(owners[:0], NOTHING, NOTHING)]
        work, steps, length = self.scratch(), 0, 0
        while len(owners) and length < max_length and budget.allows(len(owners)):
            budget.record(len(owners))
            steps, length, before = steps + len(owners), length + 1, (log_weights + values, times.copy())
            kinds, (log_ratios, values, residuals, _), is_hit = self.advanced(states, times, rng, work=work)
            log_weights = log_weights + log_ratios
            if is_hit.any():
                windows.pay(owners[is_hit], log_weights[is_hit])
                hits.append((owners[is_hit], log_weights[is_hit], times[is_hit]))
            log_shares, going = log_weights + values, np.flatnonzero(~is_hit & (values > -np.inf))
            rows, log_factors = windows.resample(log_shares[going], rng)
            rows = going[rows]
            if record is not None:
                record.hits.append(narrowed(states[is_hit]))
                self._note(record, states, kinds, before[1], residuals, rng)
            if len(rows) > len(states):
                states = states[rows]
            else:  # Most states stay where they are, as copying them would cost as much as the rest of the step.
                order = refilled(states, rows)
                states, rows, log_factors = states[: len(rows)], rows[order], log_factors[order]
            if record is not None:
                figures = np.array([before[0], log_shares - before[0]], np.float32)
                record.steps.append(Step(kinds.astype(np.int32), figures[0], figures[1], is_hit, rows.astype(np.int32)))
                record.count += len(kinds)
            owners, times, values, log_weights = (
                owners[rows],
                times[rows],
                values[rows],
                log_weights[rows] + log_factors,
            )
        payers, log_scores, times_left = map(np.concatenate, zip(*hits, strict=True))
        return Families(count, payers, log_scores, times_left, steps, length, len(np.unique(owners)))

    def scratch(self) -> Scratch:
        return Scratch.of(self.evaluator.modes, self.model.jumps, self.evaluator.layer)

    def _note(
        self, record: Record, states: Array, kinds: Array, times: Array, residuals: Array, rng: np.random.Generator
    ) -> None:
        """States with large residuals are kept more often, as a long path may have few that matter."""
        from adaptvr._chains.wide.walk_kernels import move

        sizes = 0.03 + np.minimum(np.abs(residuals), 1)
        priorities = sizes / (1 - rng.random(len(sizes)))
        if len(rows := np.flatnonzero((priorities > record.bar) & (kinds >= 0))):
            move(self.model.jumps, left := states[rows], kinds[rows].astype(np.int64), -1)
            record.keep(priorities[rows], sizes[rows], rows, times[rows], left)
