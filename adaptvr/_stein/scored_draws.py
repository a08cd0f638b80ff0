"""Draws from a density, with the gradient of its log and some integrands at each."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from adaptvr._base.autocorrelation import block_starts, correlation_times
from adaptvr._base.typing import Array

WATCHED_COLUMNS = 40  # At most this many coordinates are examined for autocorrelation.


@dataclass(frozen=True)
class ScoredDraws:
    """Distinct states in the order of their first visit.

    A repeated state is one row with a larger weight, so that a copy can neither stand on both sides of a split nor
    count as an independent draw.

    `points` and `scores` have shape (n, d), and `values` (n, k). The `weights` are positive and sum to 1. `chains`
    numbers each row's chain, in rising order. `memory` is the autocorrelation time, in rows.
    """

    points: Array
    scores: Array
    values: Array
    weights: Array
    chains: Array
    memory: int = 1

    @classmethod
    def of(cls, points: Array, scores: Array, values: Array, weights: Array, chains: Array) -> ScoredDraws:
        used = weights > 0
        if not used.all():
            points, scores, values, weights, chains = (a[used] for a in (points, scores, values, weights, chains))
        weights = weights / weights.max()
        _, firsts, owners = np.unique(fingerprints(points), return_index=True, return_inverse=True)
        if len(firsts) < len(points):
            rows, owners = np.sort(firsts), np.argsort(np.argsort(firsts))[owners]
            totals, merged = np.bincount(owners, weights), values[rows]
            # A state's values may differ between its visits, as a prediction's do.
            again = np.setdiff1d(np.arange(len(points)), rows)
            shares = weights[again] / totals[owners[again]]
            np.add.at(merged, owners[again], shares[:, None] * (values[again] - merged[owners[again]]))
            points, scores, values, weights, chains = points[rows], scores[rows], merged, totals, chains[rows]
        return cls(points, scores, values, weights / weights.sum(), chains, _memory(points, chains))

    def __len__(self) -> int:
        return len(self.points)

    def only(self, rows: Array) -> ScoredDraws:
        parts = {name: getattr(self, name)[rows] for name in ("points", "scores", "values", "chains")}
        return replace(self, **parts, weights=self.weights[rows] / self.weights[rows].sum())

    def block_sums(self, terms: Array) -> tuple[Array, Array]:
        """The weighted terms summed over blocks that are nearly independent, and each block's chain."""
        starts = block_starts(self.chains, self.memory)
        return np.add.reduceat(self.weights[:, None] * terms, starts), self.chains[starts]

    def folds(self, count: int) -> list[tuple[Array, Array]]:
        """The rows to train on and to test on. A fold is whole chains, or a stretch of one with a gap on each side."""
        rows = np.arange(len(self))
        whole = np.split(rows, np.flatnonzero(np.diff(self.chains)) + 1)
        if len(whole) >= count:
            tests = [np.concatenate([whole[i] for i in part]) for part in np.array_split(range(len(whole)), count)]
        else:
            tests = [part for own in whole for part in np.array_split(own, max(round(count * len(own) / len(rows)), 1))]
        gap, folds = min(self.memory - 1, len(self) // 20), []
        for test in tests:
            before = (rows >= test[0] - gap) & (self.chains == self.chains[test[0]])
            after = (rows <= test[-1] + gap) & (self.chains == self.chains[test[-1]])
            folds.append((rows[((rows < test[0]) & ~before) | ((rows > test[-1]) & ~after)], test))
        return folds

    def checkpoint_description(self) -> dict[str, Any]:
        return {"problem": "draws", "inputs": self.points.shape[1]}


def fingerprints(points: Array) -> Array:
    """A 64-bit hash of each row."""
    hashes = np.zeros(len(points), dtype=np.uint64)
    for column in points.T:
        hashes = (hashes ^ (column + 0.0).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)  # −0.0 + 0.0 is 0.0
        hashes ^= hashes >> np.uint64(29)
    return hashes


def _memory(points: Array, chains: Array) -> int:
    """The longest correlation time of a coordinate's rank, or of its distance from the middle."""
    watched = points[:, :: math.ceil(points.shape[1] / WATCHED_COLUMNS)]
    ranks = np.argsort(np.argsort(watched[:, np.ptp(watched, axis=0) > 0], axis=0), axis=0) - (len(points) - 1) / 2
    if ranks.size == 0:
        return 1
    terms = np.hstack([ranks, np.abs(ranks) - np.abs(ranks).mean(axis=0)])
    longest = correlation_times(terms, chains)[0].max()
    # Independent draws can show a correlation time this long by chance.
    return 1 if longest < 1.3 + 15 / math.sqrt(len(points)) else math.ceil(longest)
