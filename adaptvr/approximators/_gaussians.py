"""Mixtures of Gaussians in standard normal space. Densities are given as ratios to the standard normal's."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from adaptvr._typing import Array

WIDE_SHARE = 0.4  # of each component
WIDENING = 1.5  # of a fitted variance below 1, in the narrow layer
FULL_RANK = 8  # the dimension up to which every direction has its own variance


@dataclass(frozen=True)
class Gaussian:
    """Its own variance along a few orthonormal directions, and one for all the rest, so that it costs O(d) a point.

    It is drawn in two layers. The narrow one follows the fit. The wide one has a variance of at least 1 along each
    direction, because a failure domain is a half-space more often than not, where less gives unbounded weights.
    """

    mean: Array
    directions: Array  # (r, d)
    variances: Array
    rest: float = 1.0

    @classmethod
    def at(cls, mean: Array, variance: float = 1.0) -> Gaussian:
        return cls(mean, np.empty((0, len(mean))), np.empty(0), variance)

    @cached_property
    def layers(self) -> Array:
        """The variances along the directions: narrow, then wide."""
        wide = np.maximum(self.variances, 1)
        return np.stack([np.minimum(WIDENING * self.variances, wide), wide * (1 + 0.4 / max(len(wide), 1))])

    @property
    def mean_square(self) -> float:
        return float(self.mean @ self.mean + self.variances.sum() + self.rest * (len(self.mean) - len(self.variances)))

    def log_ratio(self, normals: Array, squares: Array) -> Array:
        """`squares` are the squared lengths of `normals`."""
        rank, logs = len(self.variances), squares / 2
        along = np.square(self.directions @ normals.T - (self.directions @ self.mean)[:, None])
        if others := len(self.mean) - rank:
            left = squares - 2 * (normals @ self.mean) + self.mean @ self.mean - along.sum(axis=0)
            logs = logs - left / (2 * self.rest) - others / 2 * np.log(self.rest)
        if rank == 0:
            return logs
        heights = np.log([1 - WIDE_SHARE, WIDE_SHARE]) - np.log(self.layers).sum(axis=1) / 2
        narrow, wide = heights[:, None] - (0.5 / self.layers) @ along
        return logs + np.maximum(narrow, wide) + np.log1p(np.exp(-np.minimum(np.abs(narrow - wide), 40)))

    def place(self, is_wide: Array, leading: Array, others: Array) -> Array:
        """Points from standard normal numbers: `leading` along the directions, and `others` for the rest."""
        rank = len(self.variances)
        along = leading[:, :rank] * np.sqrt(self.layers)[is_wide.astype(int)]
        if rank == len(self.mean):
            return self.mean + along @ self.directions
        others = np.sqrt(self.rest) * others
        return self.mean + others + (along - others @ self.directions.T) @ self.directions


@dataclass(frozen=True)
class Mixture:
    components: tuple[Gaussian, ...]
    shares: Array

    @classmethod
    def of(cls, components: list[Gaussian], shares: Array | None = None) -> Mixture:
        shares = np.ones(len(components)) if shares is None else shares
        return cls(tuple(components), shares / shares.sum())

    @classmethod
    def standard(cls, dimension: int, scale: float = 1.0) -> Mixture:
        return cls.of([Gaussian.at(np.zeros(dimension), scale**2)])

    @property
    def dimension(self) -> int:
        return len(self.components[0].mean)

    @property
    def is_standard(self) -> bool:
        return all(not part.mean.any() and part.rest == 1 and not len(part.variances) for part in self.components)

    @property
    def noise_size(self) -> int:
        """How many standard normal numbers `place` needs for a point."""
        return self._leading + self.dimension

    @property
    def _leading(self) -> int:
        return max(len(part.variances) % self.dimension for part in self.components)

    def defended(self, share: float) -> Mixture:
        """With a share for the inputs' own law, and for that law widened to reach as far as the components do.

        The first bounds every weight by ``2 / share``. The second gives a mode that training missed a chance to show.
        """
        if self.is_standard:
            return Mixture.standard(self.dimension)
        reach = max(self.shares @ [part.mean_square for part in self.components] / self.dimension, 1)
        guards = [Gaussian.at(np.zeros(self.dimension), variance) for variance in (1.0, reach)]
        return Mixture.of([*self.components, *guards], np.append((1 - share) * self.shares, [share / 2] * 2))

    def log_terms(self, normals: Array) -> Array:
        """One row a component, its share included."""
        squares = np.einsum("ij,ij->i", normals, normals)
        return np.log(self.shares)[:, None] + np.stack([part.log_ratio(normals, squares) for part in self.components])

    def log_ratio(self, normals: Array) -> Array:
        return log_sum(self.log_terms(normals))

    def place(self, choices: Array, noise: Array) -> Array:
        """Points from one uniform number each, which picks the component and layer, and standard normal `noise`."""
        if len(self.components) == 1 and not len(self.components[0].variances):
            return self.components[0].mean + np.sqrt(self.components[0].rest) * noise
        edges = np.cumsum(np.outer(self.shares, [1 - WIDE_SHARE, WIDE_SHARE]))
        owners, is_wide = np.divmod(np.searchsorted(edges[:-1], choices, side="right"), 2)
        normals = np.empty((len(choices), self.dimension))
        for number, part in enumerate(self.components):
            rows = np.flatnonzero(owners == number)
            own = noise[rows]
            normals[rows] = part.place(is_wide[rows], own, own[:, self._leading :])
        return normals


def log_sum(terms: Array) -> Array:
    """Over the first axis, of finite terms. It is several times quicker than SciPy's."""
    largest = terms.max(axis=0)
    return largest + np.log(np.exp(np.maximum(terms - largest, -700)).sum(axis=0))


def log_tail(distance: float | Array) -> Array:
    """Of the half-space at this distance from the origin."""
    return special.log_ndtr(-np.asarray(distance))
