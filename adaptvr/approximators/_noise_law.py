"""A proposal for one step's standard normal noise: a mixture, each part shifted, and scaled on either side.

A part maps each variable z to a standard normal one by ``ε = a·y + b·(√(y² + c²) − c)``, where y = z − shift. The
slopes of its two tails, a ∓ b, stay below √2, or a step's weight could have infinite variance. Unequal slopes give the
skew that tilting gives to noise such as the exponential. The map and its inverse are closed forms, so the
likelihood ratio is exact.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from adaptvr._typing import Array

STEEPEST = 1.4
BEND = 3.0  # c
LARGEST_OUTPUT = 30.0
LEAST_SHARE = 1e-7  # of a part


def output_count(parts: int, dimension: int) -> int:
    """Outputs are the parts' logits, if there are several; then shifts, left slopes and right slopes."""
    return parts * (parts > 1) + 3 * parts * dimension


def output_for_slope(slopes: Array) -> Array:
    return -np.log((STEEPEST / np.minimum(slopes, 0.98 * STEEPEST) - 1) / (STEEPEST - 1))


class NoiseLaw(NamedTuple):
    """One law for each of n states. All but `shares` have shape (parts, variables, n)."""

    shares: Array | None
    shifts: Array
    lefts: Array
    rights: Array

    @classmethod
    def of(cls, outputs: Array, parts: int) -> NoiseLaw:
        """Outputs of 0 give the standard normal law."""
        outputs, shares = np.clip(outputs, -LARGEST_OUTPUT, LARGEST_OUTPUT), None
        if parts > 1:
            odds = np.exp(outputs[:parts] - outputs[:parts].max(axis=0)) + LEAST_SHARE
            outputs, shares = outputs[parts:], odds / odds.sum(axis=0)
        outputs = outputs.reshape(3, parts, -1, outputs.shape[1])
        slopes = STEEPEST / (1 + (STEEPEST - 1) * np.exp(-np.maximum(outputs[1:], -4)))
        return cls(shares, outputs[0], *slopes)

    def draw(self, normals: Array, rng: np.random.Generator) -> Array:
        shifts, lefts, rights = self.shifts[0], self.lefts[0], self.rights[0]
        if self.shares is not None:
            chosen = (rng.random(normals.shape[1]) > np.cumsum(self.shares[:-1], axis=0)).sum(axis=0)[None, None]
            shifts, lefts, rights = (np.take_along_axis(own, chosen, 0)[0] for own in self[1:])  # type: ignore[arg-type]
        a, b, product = (rights + lefts) / 2, (rights - lefts) / 2, lefts * rights
        raised = normals + b * BEND
        return shifts + (a * raised - b * np.sqrt(raised**2 + product * BEND**2)) / product

    def log_ratios(self, noise: Array) -> Array:
        """Of this law's density to the standard normal one."""
        return self._mixed(self._mapped(noise), noise)[0]

    def scores(self, noise: Array) -> Array:
        """The derivatives of `log_ratios` in the outputs."""
        mapped = self._mapped(noise)
        y, root, normals, slopes = mapped
        by_shift = normals * slopes - (self.rights - self.lefts) * (BEND**2 / 2) / (root * root * root * slopes)
        by_a, by_b = 1 / slopes - normals * y, y / (root * slopes) - normals * (root - BEND)
        by_left = (by_a - by_b) * self.lefts * (0.5 - self.lefts * (0.5 / STEEPEST))
        by_right = (by_a + by_b) * self.rights * (0.5 - self.rights * (0.5 / STEEPEST))
        scores = np.stack([by_shift, by_left, by_right])
        if self.shares is None:
            return scores.reshape(-1, noise.shape[1])
        posteriors = self._mixed(mapped, noise)[1]
        return np.vstack([posteriors - self.shares, (scores * posteriors[:, None]).reshape(-1, noise.shape[1])])

    def _mapped(self, noise: Array) -> tuple[Array, Array, Array, Array]:
        y, a, b = noise - self.shifts, (self.rights + self.lefts) / 2, (self.rights - self.lefts) / 2
        root = np.sqrt(y * y + BEND**2)
        return y, root, a * y + b * (root - BEND), a + b * y / root

    def _mixed(self, mapped: tuple[Array, ...], noise: Array) -> tuple[Array, Array]:
        logs = (np.log(mapped[3]) + 0.5 * (noise * noise - mapped[2] * mapped[2])).sum(axis=1)
        if self.shares is None:
            return logs[0], np.ones(0)
        largest = logs.max(axis=0)
        terms = self.shares * np.exp(np.maximum(logs - largest, -math.log(1e30)))
        return largest + np.log(terms.sum(axis=0)), terms / terms.sum(axis=0)
