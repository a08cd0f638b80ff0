"""Mixtures of Gaussians in standard normal space.

A density q is always given as log(q / φ), where φ is the standard normal density. The log of a point's importance
weight is then just its negative.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from adaptvr._base.typing import Array
from adaptvr._static.tuning import LAYER_LOG_INFLATIONS, LAYER_SHARES


@dataclass(frozen=True)
class Gaussian:
    """One component, with its own variance along a few orthonormal `directions` and the variance `rest` elsewhere.

    That form costs O(d) for each point and direction. The component is itself a mixture of three layers with one mean,
    from one near the fitted variances to one with no variance below 1. Most failure modes are close to half-spaces,
    where a variance below 1 alone would give unbounded weights.
    """

    mean: Array
    directions: Array  # The shape is (r, d).
    variances: Array
    rest: float = 1.0

    @classmethod
    def at(cls, mean: Array, variance: float = 1.0) -> Gaussian:
        return cls(mean, np.empty((0, len(mean))), np.empty(0), variance)

    @cached_property
    def layers(self) -> Array:
        """The layers' variances, one layer to a row: along each direction, and then for the rest."""
        fitted, counts = np.append(self.variances, self.rest), self._counts
        lack = np.maximum(1 - fitted, 0)
        widest = np.maximum(fitted, 1) * np.append(
            np.full(len(self.variances), 1 + 0.4 / max(len(self.variances), 1)), 1
        )
        # Inflating costs a factor in every direction, so the more narrow directions there are, the less each gets.
        log_inflations = np.array(LAYER_LOG_INFLATIONS)[:, None] * lack / np.sqrt(max(counts @ lack**2, 1))
        return np.vstack([np.minimum(fitted * np.exp(log_inflations), widest), widest])

    @property
    def _counts(self) -> Array:
        """The number of dimensions that each column of `layers` stands for."""
        return np.append(np.ones(len(self.variances)), len(self.mean) - len(self.variances))

    @property
    def has_layers(self) -> bool:
        return len(self.variances) > 0

    @property
    def leading(self) -> int:
        """The extra numbers that go along the directions. A full-rank component uses the d others, and needs none."""
        return len(self.variances) % len(self.mean)

    @property
    def mean_square(self) -> float:
        return float(self.mean @ self.mean + self.variances.sum() + self.rest * (len(self.mean) - len(self.variances)))

    def log_ratio(self, normals: Array, squares: Array) -> Array:
        """log(q / φ) at each point. `squares` are the points' squared lengths, which all components share."""
        distances = squares - 2 * (normals @ self.mean) + self.mean @ self.mean
        if not self.has_layers:
            return (squares - distances / self.rest - len(self.mean) * np.log(self.rest)) / 2
        along = np.square(self.directions @ normals.T - (self.directions @ self.mean)[:, None])
        heights = np.log(LAYER_SHARES) - np.log(self.layers) @ self._counts / 2
        logs = heights[:, None] - (0.5 / self.layers[:, :-1]) @ along
        if self._counts[-1]:
            logs -= (0.5 / self.layers[:, -1:]) * (distances - along.sum(axis=0))
        return squares / 2 + log_sum(logs)

    def place(self, layers: Array, leading: Array, others: Array) -> Array:
        """Turn standard normal numbers into draws: `leading` goes along the directions, and `others` elsewhere."""
        if not self.has_layers:
            return self.mean + np.sqrt(self.rest) * others
        scales = np.sqrt(self.layers)[layers]
        along = leading[:, : len(self.variances)] * scales[:, :-1]
        if not self._counts[-1]:
            return self.mean + along @ self.directions
        others = scales[:, -1:] * others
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

    def mixed(self, share: float, other: Mixture) -> Mixture:
        """This one for `share` of the draws, and the other for the rest."""
        shares = np.append(share * self.shares, (1 - share) * other.shares)
        return Mixture.of([*self.components, *other.components], shares)

    @property
    def dimension(self) -> int:
        return len(self.components[0].mean)

    @property
    def is_standard(self) -> bool:
        return all(not part.mean.any() and part.rest == 1 and not part.has_layers for part in self.components)

    @property
    def has_choice(self) -> bool:
        """Whether a draw needs a uniform number to choose its component or layer."""
        return len(self.components) > 1 or self.components[0].has_layers

    @property
    def noise_size(self) -> int:
        """How many standard normal numbers `place` needs for a point."""
        return self._leading + self.dimension

    @property
    def _leading(self) -> int:
        return max(part.leading for part in self.components)

    def defended(self, share: float) -> Mixture:
        """Give `share` of the draws to two defensive components at the origin.

        One is the inputs' own law, which bounds every weight by ``2 / share``. The other has its variance inflated to
        reach as far as the components do, so that a failure mode that training missed has a chance to show.
        """
        if self.is_standard:
            return Mixture.standard(self.dimension)
        reach = max(self.shares @ [part.mean_square for part in self.components] / self.dimension, 1)
        guards = [Gaussian.at(np.zeros(self.dimension), variance) for variance in (1.0, reach)]
        return Mixture.of([*self.components, *guards], np.append((1 - share) * self.shares, [share / 2] * 2))

    def log_terms(self, normals: Array) -> Array:
        """log(πₖ qₖ / φ), with a row for each component k of share πₖ and a column for each point."""
        squares = np.einsum("ij,ij->i", normals, normals)
        return np.log(self.shares)[:, None] + np.stack([part.log_ratio(normals, squares) for part in self.components])

    def log_ratio(self, normals: Array) -> Array:
        return log_sum(self.log_terms(normals))

    def place(self, choices: Array, noise: Array) -> Array:
        """Turn standard normal `noise` into draws. Each uniform number in `choices` picks a component and layer."""
        if not self.has_choice:
            return self.components[0].mean + np.sqrt(self.components[0].rest) * noise
        edges = np.cumsum(np.outer(self.shares, LAYER_SHARES))
        owners, layers = np.divmod(np.searchsorted(edges[:-1], choices, side="right"), len(LAYER_SHARES))
        normals = np.empty((len(choices), self.dimension))
        for number, part in enumerate(self.components):
            rows = np.flatnonzero(owners == number)
            own = noise[rows]
            normals[rows] = part.place(layers[rows], own, own[:, self._leading :])
        return normals


def crank_nicolson(normals: Array, step: float, rng: np.random.Generator) -> Array:
    """A preconditioned Crank-Nicolson move, which keeps the standard normal law in any dimension."""
    return math.sqrt(1 - step**2) * normals + step * rng.standard_normal(normals.shape)


def log_sum(terms: Array) -> Array:
    """Log-sum-exp of finite terms over the first axis. It is several times quicker than SciPy's."""
    largest = terms.max(axis=0)
    return largest + np.log(np.exp(np.maximum(terms - largest, -700)).sum(axis=0))


def log_tail(distance: float | Array) -> Array:
    """log Φ(−distance), the log-probability of a half-space at this distance from the origin."""
    return special.log_ndtr(-np.asarray(distance))
