"""Finds a model's hyperparameters from its scores, and fits the layers of a `Hierarchy`.

A score is an exact function of the draw. For Gaussian z it is ``−(z − m) / σ²``, so m and σ come from regressions with
no sampling noise, and are far more accurate than moments of the draws would be.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from adaptvr._base.typing import Array
from adaptvr._stein.data import Candidate, Fit, SteinData
from adaptvr._stein.frame import MOST_ROTATED, balancing, matrix_power
from adaptvr._stein.hierarchy import GROUP_DEGREES, Hierarchy, HyperBasis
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
MOST_ROUNDS, SETTLED = 20, 0.03  # A layer takes more rounds while log σ still moves by this much.
FUNNEL_SPREAD = 0.4  # A coordinate whose log σ has this standard deviation gets a weighted regression.


def hierarchy_candidate(data: SteinData) -> tuple[Fit | None, Sequence[Candidate]]:
    data = data.unrotated()
    if not data.has_time_for(data.work(4 * data.dimension)) or not (found := hierarchy_of(data.points, data.scores)):
        return None, ()
    most = min(len(data) / 3, MOST_HIERARCHY_TERMS)
    while (wider := replace(found, groups=found.groups + 1)).size <= most and found.groups < len(GROUP_DEGREES):
        found = wider
    return ridge_fit(data, found, "hierarchy"), ()


def hierarchy_of(points: Array, scores: Array) -> Hierarchy | None:
    """The hierarchy that these draws show, if any. Their coordinates must be centred, and of about unit size."""
    if points.shape[1] < 2 or len(points) < max(FEWEST_HIERARCHY_ROWS, 3 * points.shape[1]):
        return None
    step = math.ceil(len(points) / max(MOST_HIERARCHY_ROWS, 6 * points.shape[1]))
    points, scores = points[::step], scores[::step]
    standard, least = _standard(points), HYPERPARAMETER_EVIDENCE / len(points)
    # In a deep funnel the scores have no linear part to speak of, and their sizes show the hyperparameter instead.
    sizes = np.log(np.abs(scores) + 0.1 * np.median(np.abs(scores), axis=0) + 1e-300)
    hyper = _hyperparameters(standard, sizes, [], least + HIDDEN_SHARE)
    hyper += _hyperparameters(standard, _steepness(*_linear_parts(standard, _standard(scores))), [], least)
    if not (hyper := list(dict.fromkeys(hyper))[: min(MOST_HYPERPARAMETERS, points.shape[1] // 2)]):
        return None
    found, linear, excess = _layered(points, scores, hyper)
    # The strongest hyperparameters can hide another, which then stands out in what they leave.
    is_close = np.square(excess).mean() < CLOSE_FIT
    more = [] if is_close else _hyperparameters(standard, _steepness(linear, excess), hyper, least + HIDDEN_SHARE)
    return _layered(points, scores, hyper + more)[0] if more else found


def _layered(points: Array, scores: Array, hyper: list[int]) -> tuple[Hierarchy, Array, Array]:
    """The layers for these hyperparameters; and the new scores, as those of a standard normal and the rest."""
    basis = _basis(points, np.array(hyper, dtype=np.int64))
    terms, orders = basis.basis(points)[0], basis.orders
    smoother, linear = (
        _Smoother(terms, orders),
        np.linalg.qr(terms[:, np.isin(orders, (0, 1))])[0] * math.sqrt(len(terms)),
    )
    points, scores = np.delete(points, hyper, axis=1), np.delete(scores, hyper, axis=1)
    # Large first steps would leave ripples in the high degrees, so the trend is fitted first.
    start = np.zeros((len(orders), points.shape[1]))
    start[orders < 1] = _layer(_Smoother(terms[:, orders < 1], orders[orders < 1]), points, scores, None, 1)[0][1]
    layer, points, scores = _layer(smoother, points, scores, start, ROUNDS)
    layers, rotations, size = [layer], list[tuple[Array, Array]](), points.shape[1]
    while len(rotations) < MOST_ROTATED_LAYERS and 1 < size <= min(MOST_ROTATED, len(points) / 8):
        rotation = _rotation(smoother, linear, points, scores)
        inverse = np.linalg.inv(rotation)
        layer, *turned = _layer(smoother, points @ rotation, scores @ inverse.T, None, ROUNDS)
        # A standard normal's score is minus the point.
        if not np.square(turned[0] + turned[1]).sum() < LAYER_PROGRESS_RATIO * np.square(points + scores).sum():
            break
        points, scores = turned
        layers.append(layer)
        rotations.append((rotation, inverse))
    matrices: Array = np.array(rotations).reshape(-1, 2, size, size).swapaxes(0, 1)
    arrays = map(np.ascontiguousarray, [*matrices, *np.swapaxes(layers, 0, 1)])
    return Hierarchy.on(basis, *arrays), -points, scores + points


def _standard(columns: Array) -> Array:
    return (columns - columns.mean(axis=0)) / np.maximum(columns.std(axis=0), 1e-300)


def _linear_parts(points: Array, scores: Array) -> tuple[Array, Array]:
    """The part of the scores that is linear in the points, at unit size, and the rest."""
    gram = points.T @ points + 1e-10 * len(points) * np.eye(points.shape[1])
    linear = points @ np.linalg.solve(gram, points.T @ scores)
    return _standard(linear), scores - linear


def _steepness(linear: Array, excess: Array) -> Array:
    """Positive where a score is steeper than its linear part. It is damped, as it has heavy tails."""
    steepness = excess * linear / (1 + linear**2)
    return steepness / np.sqrt(1 + np.square(steepness / np.maximum(3 * steepness.std(axis=0), 1e-300)))


def _hyperparameters(points: Array, steepness: Array, known: list[int], least_share: float) -> list[int]:
    """More coordinates that predict how steep the scores are, by forward selection.

    Without `known` ones the scores are on the points' own axes, and a coordinate's effect on its own does not count.
    """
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
    powers = np.vstack([powers, -np.eye(len(hyper), dtype=np.int64)])
    return HyperBasis(hyper, bends[best, axes], centres[best, axes], spreads[best, axes], powers)


class _Smoother:
    """Ridge regression of many columns on the basis, with one ridge from generalised cross-validation."""

    def __init__(self, terms: Array, orders: Array) -> None:
        self._sizes = sizes = np.where(orders == 0, 100, COEFFICIENT_DECAY**orders)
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

    def weighted(self, columns: Array, errors: Array) -> Array:
        """The same for columns whose errors have these relative sizes. Each has a ridge in step with its misfit."""
        terms, weights = self.terms * self._sizes, np.square(np.median(errors, axis=0) / errors)
        grams = np.array([(terms * own[:, None]).T @ terms for own in weights.T])
        pulls, ridges = ((weights * columns).T @ terms)[..., None], np.full(len(grams), 1e-6)
        for _ in range(2):
            found = np.linalg.solve(grams + ridges[:, None, None] * np.eye(terms.shape[1]), pulls)[..., 0].T
            ridges = 1e-8 + SMOOTHING_CAUTION * np.square((columns - terms @ found) / errors).mean(axis=0)
        return self._sizes[:, None] * found


def _layer(
    smoother: _Smoother, points: Array, scores: Array, log_widths: Array | None, rounds: int
) -> tuple[Array, Array, Array]:
    """The coefficients of m and log σ that give each coordinate and its score one size, and both in those units."""
    if log_widths is None:
        log_widths = np.zeros((smoother.terms.shape[1], points.shape[1]))
        log_widths[0] = np.log(np.maximum(points.std(axis=0), 1e-100) / np.maximum(scores.std(axis=0), 1e-100)) / 2
    logs, change = smoother.terms @ log_widths, math.inf
    for done in itertools.count():
        widths = np.exp(logs)
        new_scores = scores * widths
        means = smoother(targets := points + widths * new_scores)
        # In a funnel, an error that is slight for the wide part would swamp the neck.
        if (is_funnel := logs.std(axis=0) > FUNNEL_SPREAD).any():
            means[:, is_funnel] = smoother.weighted(targets[:, is_funnel], widths[:, is_funnel])
        new_points = (points - smoother.terms @ means) / widths
        if done == MOST_ROUNDS or (done >= rounds and change < SETTLED):
            break
        far, steep = np.square(new_points), np.square(new_scores)
        log_widths = smoother(logs + (far - steep) / (far + steep + 1))  # The step is bounded, so no outlier throws it.
        earlier, logs = logs, smoother.terms @ log_widths
        change = np.quantile(np.abs(logs - earlier).mean(axis=1), 0.99)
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
