"""Recorded paths of a continuous chain, laid out so that sums along them, and their derivatives, are quick."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from adaptvr._base.typing import Array
from adaptvr._continuous.vector_approximator import VectorApproximator
from adaptvr._continuous.walk import NoiseVisits, Walked

BLOCK = 4096  # This many steps are handled at once, so that the work stays in the cache.


@dataclass(frozen=True)
class RecordedSteps:
    """The steps of some paths, one path after another.

    Each path is padded to a whole number of segments of equal length, so that sums over segments are batched matrix
    products. A padding step has a discount of 0, and `is_real` is false there.
    """

    segment: int  # This is the number of steps in a segment.
    firsts: Array  # Each path begins at this segment.
    owners: Array  # Each segment belongs to this path.
    times: Array
    states: Array
    normals: Array
    discounts: Array
    costs: Array
    is_real: Array

    @classmethod
    def of(cls, walked: Walked, chosen: Array, longest_segment: int = 64) -> RecordedSteps:
        return cls.of_visits(walked.visits, walked.lengths, chosen, longest_segment)

    @classmethod
    def of_visits(cls, visits: NoiseVisits, all_lengths: Array, chosen: Array, longest_segment: int) -> RecordedSteps:
        lengths = all_lengths[chosen]
        if lengths.min() == lengths.max():
            segment = -(-lengths[0] // -(-lengths[0] // longest_segment))
        else:
            segment = int(np.clip(lengths.mean() / 3, 1, longest_segment))
        counts = -(-lengths // segment)
        firsts, starts = np.cumsum(counts) - counts, np.full(len(all_lengths), -1)
        starts[chosen] = firsts * segment
        rows, used = np.full(counts.sum() * segment, -1), np.flatnonzero(starts[visits.paths] >= 0)
        rows[starts[visits.paths[used]] + visits.times[used]] = used
        is_real, rows = rows >= 0, np.maximum(rows, 0)
        return cls(
            int(segment),
            firsts,
            np.repeat(np.arange(len(lengths)), counts),
            visits.times[rows],
            visits.states[rows],
            visits.normals[:, rows].astype(np.float32),
            (visits.discounts[rows] * is_real).astype(np.float32),
            visits.costs[rows] * is_real,
            is_real,
        )

    def blocks(self) -> Iterator[slice]:
        size = max(BLOCK // self.segment, 1) * self.segment
        return (slice(first, first + size) for first in range(0, len(self.times), size))

    def inputs(self, vector: VectorApproximator) -> list[Array]:
        return [vector.inputs(self.times[rows], self.states[rows]) for rows in self.blocks()]

    def along(self, vector: VectorApproximator, inputs: list[Array], term: Callable[[Array, slice], Array]) -> Array:
        """``term(outputs, rows)`` for every step."""
        pairs = zip(inputs, self.blocks(), strict=True)
        return np.concatenate([term(vector.forward(own)[0], rows) for own, rows in pairs])

    def jacobian(
        self, vector: VectorApproximator, inputs: list[Array], cotangents: Callable[[Array, slice], Array]
    ) -> Array:
        """The derivatives in the parameters of each segment's sum of terms, with one row for each segment.

        ``cotangents(outputs, rows)`` gives the derivatives of the terms in the outputs.
        """
        parts = []
        for own, rows in zip(inputs, self.blocks(), strict=True):
            outputs, entering = vector.forward(own)
            parts.append(vector.jacobian(entering, cotangents(outputs, rows), self.segment))
        return np.vstack(parts)

    def gradient(
        self, vector: VectorApproximator, inputs: list[Array], cotangents: Callable[[Array, slice], Array]
    ) -> Array:
        """The derivatives of the sum of all the terms, in all the parameters."""
        total = np.zeros(len(vector.parameters))
        for own, rows in zip(inputs, self.blocks(), strict=True):
            outputs, entering = vector.forward(own)
            total += vector.gradient(entering, cotangents(outputs, rows))
        return total

    def by_path(self, segments: Array) -> Array:
        """Add up the rows of each path's segments."""
        return segments if len(segments) == len(self.firsts) else np.add.reduceat(segments, self.firsts)

    def sums(self, terms: Array) -> Array:
        """Add up each path's terms, given one for each step."""
        return self.by_path(terms.reshape(-1, self.segment).sum(axis=1, dtype=float))

    def spread(self, figures: Array) -> Array:
        """Repeat each path's figure on each of its steps."""
        return np.repeat(figures[self.owners], self.segment)

    def before(self, terms: Array) -> Array:
        """For each step, the sum of the terms over the earlier steps of the same path."""
        totals = np.cumsum(terms, dtype=float) - terms
        return totals - self.spread(totals[self.firsts * self.segment])
