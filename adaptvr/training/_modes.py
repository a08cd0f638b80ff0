"""Finds modes with no draws between them.

Scores say nothing about the weights of such modes (Wenliang and Kanagawa, 2020). A flexible control would still
cancel the difference between their values, by a flow across the empty valley, and give a tight interval around
arbitrary weights. So each mode gets an intercept of its own, and is weighed by its share of the draws.
"""

from __future__ import annotations

import itertools

import numpy as np
from scipy.spatial.distance import cdist
from sklearn.cluster import kmeans_plusplus

from adaptvr._typing import Array
from adaptvr.approximators._stein_frame import Frame

FLANKS = (4, 8, 16)  # draws on each side of a cut
DEEP = 0.5  # the fall in log-density from those draws to the cut
MOST_MODES, MOST_AXES, CLUSTERS, CLUSTERED_ROWS = 64, 16, 8, 2000


def separate_modes(points: Array, scores: Array, rng: np.random.Generator) -> Array:
    """A label for each draw, by cutting along the deepest valley for as long as there is one."""
    labels, waiting = np.zeros(len(points), dtype=int), [0]
    while waiting and labels.max() + 1 < MOST_MODES:
        rows = np.flatnonzero(labels == waiting[-1])
        beyond = _beyond_valley(points[rows], scores[rows], rng)
        if beyond is None:
            waiting.pop()
        else:
            waiting.append(labels.max() + 1)
            labels[rows[beyond]] = waiting[-1]
    return labels


def _beyond_valley(points: Array, scores: Array, rng: np.random.Generator) -> Array | None:
    frame = Frame.of(points, scores, np.full(len(points), 1 / len(points)), always_rotate=True)
    if len(points) < 2 * CLUSTERS or frame.dimension == 0:
        return None
    points, scores = frame(points, scores)
    deepest, beyond = DEEP, None
    for direction in _directions(points[rng.permutation(len(points))[:CLUSTERED_ROWS]], rng):
        positions = points @ direction
        order = np.argsort(positions)
        slopes = (scores @ direction)[order]
        sums = np.vstack([np.zeros(3), np.cumsum(np.column_stack([positions[order], slopes, slopes**2]), axis=0)])
        for flank in FLANKS[: 1 + len(points) // 32]:
            places, means, squares = ((sums[flank:] - sums[:-flank]) / flank).T
            doubts = 2 * np.sqrt(np.maximum(squares - means**2, 0) / (flank - 1))
            # On both sides of a valley the score points away from it, which a log-concave density never allows.
            outwards = np.minimum((-means - doubts)[:-flank], (means - doubts)[flank:])
            depths = outwards * (places[flank:] - places[:-flank]) / 4
            if depths.max() > deepest:
                deepest, beyond = depths.max(), order[depths.argmax() + flank :]
    return beyond


def _directions(points: Array, rng: np.random.Generator) -> Array:
    """The widest axes and components, which in this frame are the least Gaussian, and the lines between clusters."""
    if points.shape[1] == 1:
        return np.ones((1, 1))
    axes = np.eye(points.shape[1])[np.argsort(-points.std(axis=0))[:MOST_AXES]]
    components = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[2][:4]
    centres = kmeans_plusplus(points, CLUSTERS, random_state=int(rng.integers(2**31)))[0]
    for _ in range(5):
        members = cdist(centres, points, "sqeuclidean").argmin(axis=0) == np.arange(CLUSTERS)[:, None]
        centres = members @ points / np.maximum(members.sum(axis=1, keepdims=True), 1)
    return np.vstack([axes, components, [a - b for a, b in itertools.combinations(centres, 2)]])
