"""Weighted maximum likelihood for a mixture of Gaussians, which also settles how many components it has.

Expectation-maximisation (EM) raises Σ wᵢ log q(uᵢ). Between its rounds, a component is split in two if that fits
clearly better, and dropped if the estimator's variance would hardly rise without it. In many dimensions the fitted
means and variances are shrunk towards simple ones, because their noise multiplies the variance of the weights.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from adaptvr._base.typing import Array
from adaptvr._static.gaussians import Gaussian, Mixture, log_sum
from adaptvr._static.tuning import (
    FEWEST_COMPONENT_POINTS,
    FULL_COVARIANCE_DIMENSION,
    LARGEST_DECOMPOSED_DIMENSION,
    LEAST_COMPONENT_WORTH,
    LEAST_SPLIT_GAIN,
    MOST_COMPONENTS_BY_SPLITTING,
    MOST_DIRECTIONS,
    NEGLIGIBLE_COMPONENT_SHARE,
)

MOST_COMPONENTS = 128
LEAST_VARIANCE = 1e-12


def effective_size(weights: Array) -> float:
    """Kish's effective sample size, (Σ w)² / Σ w²."""
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.max(initial=0) > 1e-150 else 0.0


def effective_size_of_logs(logs: Array) -> float:
    return effective_size(np.exp(logs - logs.max())) if logs.max() > -np.inf else 0.0


@dataclass(frozen=True)
class MixtureFit:
    """A weighted sample of the density that the mixture should imitate.

    `anchors` are dominating points. Their directions are known far better than a noisy mean's, so means are shrunk
    towards them.
    """

    normals: Array
    weights: Array
    anchors: Array
    most_components: int | None = None

    def fitted(self, start: Mixture) -> Mixture:
        """Fit the components and their number, beginning with `start`."""
        mixture = self._pruned(self.refined(start, 2))
        limit = self.most_components or MOST_COMPONENTS_BY_SPLITTING
        tried: set[int] = set()
        for _ in range(4):
            count = len(mixture.components)
            mixture = self._split(mixture, limit, tried)
            if len(mixture.components) == count:
                return mixture
        return self._pruned(self.refined(mixture, 1))

    def afresh(self) -> Mixture:
        """The same, beginning with one component for all the points."""
        return self.fitted(Mixture.of([fit_gaussian(self.normals, self.weights, self.anchors)]))

    def refined(self, mixture: Mixture, rounds: int) -> Mixture:
        """Run rounds of EM. A component with too few points keeps its mean and variances."""
        for _ in range(rounds):
            portions = self._responsibilities(mixture)
            parts = [self._gaussian(own) or part for own, part in zip(portions, mixture.components, strict=True)]
            mixture = Mixture.of(parts, np.maximum(portions.sum(axis=1), 1e-100))
        return mixture

    def _responsibilities(self, mixture: Mixture) -> Array:
        """Divide each point's weight among the components, one to a row. This is the E step."""
        terms = mixture.log_terms(self.normals)
        return np.exp(np.maximum(terms - log_sum(terms), -300)) * self.weights

    def _gaussian(self, weights: Array) -> Gaussian | None:
        rows = np.flatnonzero(weights > 1e-7 * weights.max())
        if len(rows) < FEWEST_COMPONENT_POINTS:
            return None
        points = self.normals[rows]
        return fit_gaussian(points, _capped(weights[rows], 15 + points.shape[1] / 2), self.anchors)

    def _split(self, mixture: Mixture, limit: int, tried: set[int]) -> Mixture:
        """Try once to split each component. Those that do not split are added to `tried`, and not tried again."""
        parts, shares = list(mixture.components), list(mixture.shares)
        for number, own in enumerate(self._responsibilities(mixture)):
            if len(parts) >= limit or number in tried:
                continue
            rows = np.flatnonzero(own > 1e-5 * own.max())
            halves = replace(self, normals=self.normals[rows], weights=own[rows] / own.sum())._halves(parts[number])
            if halves is None:
                tried.add(number)
                continue
            parts[number : number + 1], share = halves.components[:1], shares[number]
            parts.append(halves.components[1])
            shares[number] = share * halves.shares[0]
            shares.append(share * halves.shares[1])
        return Mixture.of(parts, np.array(shares))

    def _halves(self, whole: Gaussian) -> Mixture | None:
        """Two components in place of one, if they fit clearly better."""
        size, (rank, dimension) = effective_size(self.weights), whole.directions.shape
        if (
            size < 3 * FEWEST_COMPONENT_POINTS
            or rank == 0
            or (dimension > FULL_COVARIANCE_DIMENSION and whole.variances.max() < 1.3)
        ):
            return None
        side = (self.normals - whole.mean) @ whole.directions[np.argmax(whole.variances)] > 0
        first, second = self._gaussian(self.weights * side), self._gaussian(self.weights * ~side)
        if first is None or second is None:
            return None
        halves = self.refined(Mixture.of([first, second], np.array([self.weights @ side, self.weights @ ~side])), 3)
        gain = self.weights @ (halves.log_ratio(self.normals) - Mixture.of([whole]).log_ratio(self.normals))
        # Halves that lie close together would only be following the skew of one mode.
        is_apart = np.linalg.norm(halves.components[0].mean - halves.components[1].mean) > 1
        noise = (4 + dimension / 2 + rank * (rank + 1) / 2) / size
        return halves if gain > max(LEAST_SPLIT_GAIN if is_apart else 5 * LEAST_SPLIT_GAIN, noise) else None

    def _pruned(self, mixture: Mixture) -> Mixture:
        """Drop the components that the others make up for. A small but separate failure mode is kept."""
        terms, shares = mixture.log_terms(self.normals), mixture.shares
        log_ratios = log_sum(terms)
        portions = np.exp(np.maximum(terms - log_ratios, -300))
        # The second moment of the estimate is the mean of target over proposal.
        costs = np.log(np.maximum(self.weights, 1e-300)) - log_ratios
        costs = np.exp(costs - costs.max())
        kept, limit = np.arange(len(shares)), min(self.most_components or MOST_COMPONENTS, MOST_COMPONENTS)
        while len(kept) > 1:
            total = portions[kept].sum(axis=0)
            without = (costs / np.maximum(total - portions[kept], 1e-15 * total)).sum(axis=1)
            rises = without / (costs / total).sum() * (1 - shares[kept] / shares[kept].sum()) - 1
            rises[shares[kept] < NEGLIGIBLE_COMPONENT_SHARE] = -1
            if rises.min() > LEAST_COMPONENT_WORTH and len(kept) <= limit:
                break
            kept = np.delete(kept, np.argmin(rises))
        if len(kept) == len(shares):
            return mixture
        return self.refined(Mixture.of([mixture.components[number] for number in kept], shares[kept]), 1)


def fit_gaussian(points: Array, weights: Array, anchors: Array) -> Gaussian:
    """Fit one component, keeping only what the sample can tell from noise.

    An error e in each of the mean's d coordinates multiplies the weights' second moment by exp(d e²).
    """
    weights, dimension = weights / weights.sum(), points.shape[1]
    size, mean = effective_size(weights), weights @ points
    centred = points - mean
    if dimension <= FULL_COVARIANCE_DIMENSION:
        variances, directions = np.linalg.eigh((centred.T * weights) @ centred)
        return Gaussian(mean, directions.T[::-1].copy(), _towards_one(variances[::-1], size, dimension))

    spread = weights @ np.einsum("ij,ij->i", centred, centred) / max(1 - 1 / size, 0.5)
    mean = denoised(mean, spread / dimension / size, anchors)
    length = np.linalg.norm(mean)
    directions = (mean / length)[None] if length > 0.5 else np.empty((0, dimension))
    along = centred @ directions.T
    variances = _towards_one(weights @ along**2, size, 2)
    if 2 * size > dimension and dimension <= LARGEST_DECOMPOSED_DIMENSION:
        further, sizes = _outstanding(centred - along @ directions, weights, len(directions))
        directions, variances = np.vstack([directions, further]), np.append(variances, sizes)
    others = dimension - len(variances)
    rest = (spread - (weights @ (centred @ directions.T) ** 2).sum()) / others
    is_clear = abs(rest - 1) > 2 * math.sqrt(2 / (others * size))
    return Gaussian(mean, directions, variances, max(float(rest), 0.05) if is_clear else 1.0)


def denoised(mean: Array, noise: float, anchors: Array) -> Array:
    """Shrink a mean towards a simple one: a few large coordinates, a level shared by the rest, and an anchor.

    `noise` is the variance of each coordinate's error. The shrinking is James and Stein's.
    """
    best = np.zeros(len(mean))
    options = [best]
    if len(anchors):
        units = anchors / np.linalg.norm(anchors, axis=1, keepdims=True)
        nearest = units[np.argmax(units @ mean)]
        options.append((nearest @ mean) * nearest)
    least = math.inf
    for known in options:
        left = mean - known
        is_large = left**2 > noise * (2 * math.log(len(mean)) + 3)
        small = left[~is_large]
        level = small.mean() if len(small) > 3 and small.mean() ** 2 * len(small) > 9 * noise else 0.0
        kept = max(1 - noise * max(len(small) - 3, 0) / max(np.square(small - level).sum(), 1e-300), 0)
        if (unknowns := is_large.sum() + kept * len(small)) <= least:
            best, least = known + np.where(is_large, left, level + kept * (left - level)), unknowns
    return best


def _outstanding(centred: Array, weights: Array, taken: int) -> tuple[Array, Array]:
    """The directions whose variance differs from the rest's, and those variances.

    They are found on half the points and confirmed on the others, since noise alone spreads a sample's eigenvalues.
    """
    halves = np.zeros(len(weights), dtype=bool)
    halves[np.argsort(weights)[::2]] = True
    finding, confirming = (
        (centred[rows].T * (weights[rows] / weights[rows].sum())) @ centred[rows] for rows in (halves, ~halves)
    )
    directions = np.linalg.eigh(finding)[1].T[taken:]
    variances = np.maximum(((directions @ confirming) * directions).sum(axis=1), LEAST_VARIANCE)
    gaps = np.abs(np.log(variances / np.median(variances)))
    is_clear = gaps > max(4.5 * math.sqrt(2 / effective_size(weights[~halves])), 0.2)
    # With fewer points than dimensions, the null space of `finding` still holds the directions already taken.
    is_clear &= ((directions @ finding) * directions).sum(axis=1) > LEAST_VARIANCE
    chosen = np.argsort(-gaps * is_clear)[: min(is_clear.sum(), MOST_DIRECTIONS, len(directions) - 1)]
    return directions[chosen], variances[chosen]


def _towards_one(variances: Array, size: float, prior_size: float) -> Array:
    """Shrink log variances towards 0, as if `prior_size` more points had shown a variance of 1."""
    return (
        np.maximum(variances, LEAST_VARIANCE) ** (size / (size + prior_size))
        if size > prior_size + 1
        else variances * 0 + 1
    )


def _capped(weights: Array, least_size: float) -> Array:
    """Cap the largest weights if a few points would decide the fit, so that it moves only part of the way to them."""
    weights, count = weights / weights.max(), int(min(least_size, len(weights) / 3))
    if effective_size(weights) >= count:
        return weights
    return np.minimum(weights, np.partition(weights, -count)[-count])
