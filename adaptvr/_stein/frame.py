"""Whitening: linear coordinates in which the draws are about standard.

Stein's identity holds in any linear coordinates, if the score is transformed too. Whitening lets one set of bandwidths
and penalties suit targets of any scale.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from adaptvr._base.typing import Array
from adaptvr._stein.tuning import LEAST_ROTATED_CORRELATION

MOST_ROTATED = 300  # More coordinates than this are only scaled, as a rotation costs O(d³).


@dataclass(frozen=True)
class Frame:
    """``z = (x − centre) / scales @ rotation``, without the coordinates whose scale is 0.

    It gives z and its score the same covariance. For a Gaussian that makes z exactly standard, whatever the sample.
    """

    centre: Array
    scales: Array
    rotation: Array  # It is a symmetric matrix, or empty if the axes are kept.

    @classmethod
    def of(cls, points: Array, scores: Array, weights: Array, always_rotate: bool = False) -> Frame:
        frame = cls.on_axes(points, scores, weights)
        if not 1 < frame.dimension <= min(MOST_ROTATED, len(points) / 3):
            return frame
        outer, inner = (np.cov(part.T, aweights=weights, ddof=0) for part in frame(points, scores))
        sizes = np.sqrt(outer.diagonal())
        strongest = np.abs(np.triu(outer / np.outer(sizes, sizes), 1)).max()
        if not always_rotate and strongest < LEAST_ROTATED_CORRELATION + 2 * np.sqrt(weights @ weights):
            return frame
        return cls(frame.centre, frame.scales, matrix_power(balancing(outer, inner), 0.5))

    @classmethod
    def on_axes(cls, points: Array, scores: Array, weights: Array) -> Frame:
        """One that only centres and scales."""
        centre, spreads, score_spreads = weights @ points, spread(points, weights), spread(scores, weights)
        scales = np.sqrt(spreads) / np.sqrt(np.where(score_spreads > 0, score_spreads, 1 / np.maximum(spreads, 1e-300)))
        return cls(centre, scales, np.empty((0, 0)))

    @classmethod
    def identity(cls, dimension: int) -> Frame:
        return cls(np.zeros(dimension), np.ones(dimension), np.empty((0, 0)))

    @property
    def dimension(self) -> int:
        return int(np.count_nonzero(self.scales))

    def __call__(self, points: Array, scores: Array) -> tuple[Array, Array]:
        kept = self.scales > 0
        points, scores = (points - self.centre)[:, kept] / self.scales[kept], scores[:, kept] * self.scales[kept]
        if self.rotation.size == 0:
            return points, scores
        return points @ self.rotation, scores @ np.linalg.inv(self.rotation)


def spread(columns: Array, weights: Array) -> Array:
    """The standard deviations, with no overflow; exactly 0 for a column that is constant up to rounding."""
    ranges = np.ptp(columns, axis=0)
    varies = ranges > 4e-16 * np.abs(columns[0])
    scaled = (columns - columns[0]) / np.where(varies, ranges, 1)
    return varies * ranges * np.sqrt(weights @ np.square(scaled - weights @ scaled))


def balancing(outer: Array, inner: Array) -> Array:
    """The P with ``P outer P = inner``. From the covariances of a Gaussian and its score, it is the precision."""
    root, inverse_root = matrix_power(outer, 0.5), matrix_power(outer, -0.5)
    return inverse_root @ matrix_power(root @ inner @ root, 0.5) @ inverse_root


def matrix_power(matrix: Array, exponent: float) -> Array:
    sizes, directions = np.linalg.eigh(matrix)
    return directions * np.maximum(sizes, 1e-14 * max(sizes[-1], 1e-14)) ** exponent @ directions.T
