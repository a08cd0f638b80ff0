"""Finds a model's hyperparameters from its scores, and fits the layers of a `Hierarchy`.

A score is an exact function of the draw. For Gaussian z it is ``−(z − m) / σ²``, so m and σ come from regressions with
no sampling noise, and are far more accurate than moments of the draws would be.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from adaptvr._base.typing import Array
from adaptvr._stein.data import Candidate, Fit, SteinData
from adaptvr._stein.frame import MOST_ROTATED, balancing, matrix_power
from adaptvr._stein.hierarchy import Hierarchy, HyperBasis
from adaptvr._stein.polynomial_fits import ridge_fit
from adaptvr._stein.tuning import (
    CLOSE_FIT,
    COEFFICIENT_DECAY,
    FEWEST_HIERARCHY_ROWS,
    HIDDEN_SHARE,
    HYPERPARAMETER_EVIDENCE,
    LAYER_PROGRESS_RATIO,
    MOST_HIERARCHY_ROWS,
    MOST_HIERARCHY_TERMS,
    MOST_HYPER_DEGREE,
    MOST_HYPER_TERMS,
    MOST_HYPERPARAMETERS,
    MOST_ROTATED_LAYERS,
    ROWS_PER_HYPER_TERM,
    SMOOTHING_CAUTION,
)

BENDS = np.linspace(-1.5, 1.5, 30)  # These are tried, for a hyperparameter of unit variance. None is 0.
ROUNDS = 4  # Of each fixed-point iteration below, which gains about a digit a round.


def hierarchy_candidate(data: SteinData) -> tuple[Fit | None, Sequence[Candidate]]:
    data = data.unrotated()
    if not data.has_time_for(data.work(4 * data.dimension)) or not (found := hierarchy_of(data.points, data.scores)):
        return None, ()
    most = min(len(data) / 3, MOST_HIERARCHY_TERMS)
    while (wider := replace(found, groups=found.groups + 1)).size <= most and found.groups < 8:
        found = wider
    return ridge_fit(data, found, "hierarchy"), ()


def hierarchy_of(points: Array, scores: Array) -> Hierarchy | None:
    """The hierarchy that these draws show, if any. Their coordinates must be centred, and of about unit size."""
    if points.shape[1] < 2 or len(points) < max(FEWEST_HIERARCHY_ROWS, 3 * points.shape[1]):
        return None
    step = math.ceil(len(points) / max(MOST_HIERARCHY_ROWS, 6 * points.shape[1]))
    points, scores = points[::step], scores[::step]
    standard, linear, excess = _nonlinear_parts(points, scores)
    if not (hyper := _hyperparameters(standard, linear, excess, [], HYPERPARAMETER_EVIDENCE / len(points))):
        return None
    found, linear, excess = _layered(points, scores, hyper)
    # The strongest hyperparameters can hide another, which then stands out in what they leave.
    if np.square(excess).mean() > CLOSE_FIT and (
        more := _hyperparameters(standard, linear, excess, hyper, HIDDEN_SHARE)
    ):
        return _layered(points, scores, hyper + more)[0]
    return found


def _layered(points: Array, scores: Array, hyper: list[int]) -> tuple[Hierarchy, Array, Array]:
    """The layers for these hyperparameters; and the new scores, as those of a standard normal and the rest."""
    basis = _basis(points, np.array(hyper, dtype=np.int64))
    terms, orders = basis.basis(points)[0], basis.powers.sum(axis=1)
    smoother, linear = _Smoother(terms, orders), np.linalg.qr(terms[:, orders <= 1])[0] * math.sqrt(len(terms))
    layer, points, scores = _layer(smoother, np.delete(points, hyper, axis=1), np.delete(scores, hyper, axis=1))
    layers, rotations, size = [layer], list[tuple[Array, Array]](), points.shape[1]
    while len(rotations) < MOST_ROTATED_LAYERS and 1 < size <= min(MOST_ROTATED, len(points) / 8):
        rotation = _rotation(smoother, linear, points, scores)
        inverse = np.linalg.inv(rotation)
        layer, *turned = _layer(smoother, points @ rotation, scores @ inverse.T)
        # A standard normal's score is minus the point.
        if not np.square(turned[0] + turned[1]).sum() < LAYER_PROGRESS_RATIO * np.square(points + scores).sum():
            break
        points, scores = turned
        layers.append(layer)
        rotations.append((rotation, inverse))
    matrices: Array = np.array(rotations).reshape(-1, 2, size, size).swapaxes(0, 1)
    arrays = map(np.ascontiguousarray, [*matrices, *np.swapaxes(layers, 0, 1)])
    return Hierarchy.on(basis, *arrays), -points, scores + points


def _nonlinear_parts(points: Array, scores: Array) -> tuple[Array, Array, Array]:
    """The standardised points, and the parts of the standardised scores that are linear in them and that are not."""
    points, scores = ((own - own.mean(axis=0)) / np.maximum(own.std(axis=0), 1e-300) for own in (points, scores))
    gram = points.T @ points + 1e-10 * len(points) * np.eye(points.shape[1])
    linear = points @ np.linalg.solve(gram, points.T @ scores)
    return points, linear / np.maximum(linear.std(axis=0), 1e-300), scores - linear


def _hyperparameters(points: Array, linear: Array, excess: Array, known: list[int], least_share: float) -> list[int]:
    """More coordinates that predict how steep the scores are, by forward selection.

    Without `known` ones the scores are on the points' own axes, and a coordinate's effect on its own does not count.
    """
    # This is positive where a score is steeper than its linear part. It is damped, as it has heavy tails.
    steepness = excess * linear / (1 + linear**2)
    steepness /= np.sqrt(1 + np.square(steepness / np.maximum(3 * steepness.std(axis=0), 1e-300)))
    steepness = (steepness - steepness.mean(axis=0)) / np.sqrt(np.maximum(steepness.std(axis=0), 1e-300))
    gram, cross = points.T @ points / len(points), points.T @ steepness / len(points)
    left, chosen = np.square(steepness).mean(axis=0), list[int]()
    while len(chosen) < min(MOST_HYPERPARAMETERS, len(gram) // 2):
        explained = np.square(cross) / np.maximum(gram.diagonal(), 1e-6)[:, None]
        if len(chosen) < len(known):
            best = known[len(chosen)]
        else:
            counted = np.ones(len(left)) if known else ~np.isin(np.arange(len(left)), chosen)
            totals = explained @ counted - (0 if known else explained.diagonal() * counted)
            if not totals[best := int(totals.argmax())] > max(least_share * (left @ counted), 1e-7):
                break
        chosen.append(best)
        left, slopes = left - explained[best], gram[:, best] / gram[best, best]
        cross, gram = cross - np.outer(slopes, cross[best]), gram - np.outer(slopes, gram[best])
    return chosen[len(known) :]


def _basis(points: Array, hyper: Array) -> HyperBasis:
    """Each hyperparameter gets the warp that leaves it the least skewed."""
    bends, axes = BENDS[:, None] / points[:, hyper].std(axis=0), np.arange(len(hyper))
    warped = np.expm1(np.minimum(points[:, None, hyper] * bends, 100)) / bends
    centres, spreads = warped.mean(axis=0), warped.std(axis=0)
    standard = (warped - centres) / spreads
    best = np.abs((standard * standard * standard).mean(axis=0)).argmin(axis=0)
    most = min(len(points) / ROWS_PER_HYPER_TERM, MOST_HYPER_TERMS)
    degree = max([3, *(k for k in range(MOST_HYPER_DEGREE + 1) if math.comb(k + len(hyper), k) <= most)])
    powers = np.array([row for row in np.ndindex(*[degree + 1] * len(hyper)) if sum(row) <= degree])
    return HyperBasis(hyper, bends[best, axes], centres[best, axes], spreads[best, axes], powers)


class _Smoother:
    """Ridge regression of many columns on the basis, with one ridge from generalised cross-validation."""

    def __init__(self, terms: Array, orders: Array) -> None:
        sizes = np.where(orders == 0, 100, COEFFICIENT_DECAY**orders)
        squares, directions = np.linalg.eigh((terms * sizes).T @ (terms * sizes))
        kept = squares > 1e-14 * squares[-1]
        self.terms, self._map = terms, sizes[:, None] * directions[:, kept] / np.sqrt(squares[kept])
        self._orthonormal = terms @ self._map
        self._gains = squares[kept] / (squares[kept] + len(terms) * np.geomspace(1e-10, 10, 23)[:, None])

    def __call__(self, columns: Array) -> Array:
        parts = self._orthonormal.T @ columns
        squares = np.square(parts).sum(axis=1)
        left = max(np.vdot(columns, columns) - squares.sum(), 0) + np.square(1 - self._gains) @ squares
        slacks = np.maximum(1 - SMOOTHING_CAUTION * self._gains.sum(axis=1) / len(columns), 1e-9)
        return self._map @ (self._gains[np.argmin(left / slacks**2), :, None] * parts)


def _layer(smoother: _Smoother, points: Array, scores: Array) -> tuple[Array, Array, Array]:
    """The coefficients of m and log σ that give each coordinate and its score one size, and both in those units."""
    log_widths = np.zeros((smoother.terms.shape[1], points.shape[1]))
    log_widths[0] = np.log(np.maximum(points.std(axis=0), 1e-100) / np.maximum(scores.std(axis=0), 1e-100)) / 2
    for rounds_left in range(ROUNDS, -1, -1):
        widths = np.exp(logs := smoother.terms @ log_widths)
        new_scores = scores * widths
        means = smoother(points + widths * new_scores)
        new_points = (points - smoother.terms @ means) / widths
        if rounds_left:  # The step is bounded, so that no outlier throws it.
            far, steep = np.square(new_points), np.square(new_scores)
            log_widths = smoother(logs + (far - steep) / (far + steep + 1))
    return np.array([means, log_widths]), new_points, new_scores


def _rotation(smoother: _Smoother, linear: Array, points: Array, scores: Array) -> Array:
    """Whitens, and then turns to the axes along which the precision matrix changes most with the hyperparameters."""
    centred = points - smoother.terms @ smoother(points)
    precision = balancing(centred.T @ centred, scores.T @ scores)
    root = matrix_power(precision, 0.5)
    points, scores = points @ root, scores @ matrix_power(precision, -0.5)
    misfits = points + scores
    misfits -= smoother.terms @ smoother(misfits)
    # The misfits are regressed on each linear term times the point. Those columns are nearly orthonormal.
    columns = (linear[:, :, None] * (misfits / 2 - scores)[:, None]).reshape(len(points), -1)
    slopes = np.zeros((linear.shape[1], *root.shape))
    for _ in range(ROUNDS - 1):
        steps = (columns.T @ (misfits - columns @ slopes.reshape(-1, len(root)))).reshape(slopes.shape)
        slopes += 0.4 * (steps + steps.swapaxes(1, 2)) / len(points)
    leading = np.linalg.svd(slopes[1:].reshape(len(slopes) - 1, -1), full_matrices=False)[2][0]
    return root @ np.linalg.eigh(leading.reshape(root.shape))[1]
