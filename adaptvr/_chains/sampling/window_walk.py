"""Importance sampling with weight windows: another walk is run a few steps at a time, and resampled in between.

`_sampling/windows.py` gives the idea. What this walk returns as one path is a whole family.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from adaptvr._base.budget import Budget
from adaptvr._base.typing import Array
from adaptvr._chains.problems.chain import Chain
from adaptvr._chains.sampling.batch_walk import BatchWalk
from adaptvr._chains.sampling.measures import ZeroVariance
from adaptvr._chains.sampling.paths import Exploration, Paths
from adaptvr._chains.sampling.table_walk import TableWalk
from adaptvr._chains.tuning import LONGEST_WINDOW_STRIDE, RESAMPLED_SHARE
from adaptvr._sampling.windows import Windows


class Resumed(ZeroVariance):
    """For paths that go on later: v does not stand in for their rest, and only the windows play roulette."""

    def log_remainders(self, values: Array) -> Array:
        return np.full(len(values), -np.inf)

    def log_floors(self, values: Array) -> Array:
        return np.full(len(values), -np.inf)


@dataclass(frozen=True, kw_only=True)
class WindowWalk(BatchWalk):
    """Exploring and recording are left to the `single` walk, whose paths are not split."""

    single: BatchWalk | TableWalk
    staged: BatchWalk | TableWalk

    @classmethod
    def around(cls, chain: Chain, walk: BatchWalk | TableWalk) -> WindowWalk:
        own = walk.measure
        assert isinstance(own, ZeroVariance)
        resumed = Resumed(own.discount, own.log_value, -np.inf, own.unknown_share, own.network)
        staged = TableWalk(walk.graph, resumed) if isinstance(walk, TableWalk) else replace(walk, measure=resumed)
        return cls(chain, own, single=walk, staged=staged)

    @property
    def default_max_length(self) -> int:  # type: ignore[override]
        return self.single.default_max_length

    @property
    def releases_gil(self) -> bool:
        return self.single.releases_gil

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
        is_single = exploration is not None or record
        walk = self.single if is_single else self.staged
        if isinstance(walk, BatchWalk):
            walk = replace(walk, keeps_exits=self.keeps_exits)
        if is_single:
            return walk.run(count, rng, budget, max_length, exploration, record, starts)
        if starts is None:
            starts = (np.zeros(1, int) if isinstance(walk, TableWalk) else self.chain._start()).repeat(count, axis=0)
        # Weights are in units of v at each family's start, so that one window suits families that start apart.
        log_units = np.nan_to_num(self._log_values(starts), neginf=0)
        states, families, log_weights, log_values = starts, np.arange(count), -log_units, log_units
        windows, log_copies, log_heaviest = Windows(count), np.zeros(count), np.full(count, -np.inf)
        lengths, exits = np.zeros(count, dtype=np.int64), _Exits(starts) if self.keeps_exits else None
        steps, stride = 0, 1
        while len(families) and steps < max_length and budget.allows(len(families)):
            stride = min(stride, max_length - steps)
            stage = walk.run(len(families), rng, budget, stride, starts=states)
            if len(stage.scores) < len(families):
                break
            steps += stride
            np.add.at(lengths, families, stage.lengths)
            if len(payers := np.flatnonzero(stage.scores)):
                log_scores = np.log(stage.scores[payers]) + stage.log_units[payers] + log_weights[payers]
                windows.pay(families[payers], log_scores)
                np.maximum.at(log_heaviest, families[payers], log_scores + log_copies[payers])
                if exits is not None:
                    exits.offer(families[payers], log_scores, stage, payers, rng)
            assert stage.cut_states is not None and stage.cut_log_weights is not None
            if len(going := np.flatnonzero(stage.cut_off)) == 0:
                families = families[:0]
                break
            log_weights, ahead = log_weights[going] + stage.cut_log_weights, self._log_values(stage.cut_states)
            log_values = np.where(ahead > -np.inf, ahead, log_values[going])  # Where v is unknown, the last one stands.
            rows, log_factors = windows.resample(log_weights + log_values, rng)
            states, log_weights, log_values = stage.cut_states[rows], log_weights[rows] + log_factors, log_values[rows]
            families, log_copies = families[going[rows]], log_copies[going[rows]] - log_factors
            # A look has a price, so there are only as many as the drift of the shares calls for.
            is_calm = np.count_nonzero(log_factors) < RESAMPLED_SHARE * len(rows)
            stride = min(stride + 1, LONGEST_WINDOW_STRIDE) if is_calm else max(stride // 2, 1)

        paid, cut_off = windows.log_totals > -np.inf, np.bincount(families, minlength=count) > 0
        if len(families):  # As for a single path, v stands in for the rest.
            windows.pay(families, log_weights + log_values)
            lengths[cut_off] = max_length if steps == max_length else np.minimum(lengths[cut_off], max_length - 1)
        scored = paid | cut_off
        log_totals = np.where(scored, windows.log_totals, 0)
        paths = Paths(1.0 * scored, log_totals + log_units, lengths, paid, cut_off, np.zeros(count))
        paths = replace(paths, log_reaches=np.maximum(log_heaviest - log_totals, 0))
        return paths if exits is None else replace(paths, exit_states=exits.states, exit_kinds=exits.kinds)

    def _log_values(self, states: Array) -> Array:
        return self.single.values[states] if isinstance(self.single, TableWalk) else self.measure.values(states)


class _Exits:
    """One exit for each family, drawn in proportion to its members' scores, so that it can stand for them all."""

    def __init__(self, starts: Array) -> None:
        self.states, self.kinds = starts.copy(), np.zeros(len(starts), dtype=np.int32)
        self._keys = np.full(len(starts), -np.inf)

    def offer(self, families: Array, log_scores: Array, stage: Paths, rows: Array, rng: np.random.Generator) -> None:
        assert stage.exit_states is not None and stage.exit_kinds is not None
        keys = log_scores + rng.gumbel(size=len(rows))
        np.maximum.at(self._keys, families, keys)
        wins = keys == self._keys[families]
        self.states[families[wins]] = stage.exit_states[rows[wins]]
        self.kinds[families[wins]] = stage.exit_kinds[rows[wins]]
