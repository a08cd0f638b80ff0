"""Draws from the inputs' law where a surrogate might fail, and a Gaussian mixture that imitates them."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from adaptvr._base.typing import Array
from adaptvr._static.gaussians import Mixture, crank_nicolson
from adaptvr._static.mixture_fit import MixtureFit
from adaptvr._static.tuning import TARGET_ACCEPTANCE

KEPT_SHARE, MOVES, MOST_LEVELS = 0.2, 3, 45


class Particles(NamedTuple):
    """Points with a margin of at most `level`, which is 0 if they got there, and the log-probability of that."""

    normals: Array
    log_mass: float
    level: float

    @classmethod
    def below(cls, margins: Callable[[Array], Array], count: int, size: int, rng: np.random.Generator) -> Particles:
        """By subset simulation, which keeps separate modes in proportion and needs no fit."""
        normals = rng.standard_normal((count, size))
        values, log_mass, step, level = margins(normals), 0.0, 0.7, math.inf
        for _ in range(MOST_LEVELS):
            if (lower := max(float(np.quantile(values, KEPT_SHARE)), 0)) >= level:
                break
            level, kept = lower, np.flatnonzero(values <= lower)
            log_mass, rows = log_mass + math.log(len(kept) / count), np.resize(rng.permutation(kept), count)
            normals, values = normals[rows], values[rows]
            for _ in range(MOVES):
                moved = crank_nicolson(normals, step, rng)
                is_in = (reached := margins(moved)) <= level
                normals[is_in], values[is_in] = moved[is_in], reached[is_in]
                step = min(step * math.exp(2 * (is_in.mean() - TARGET_ACCEPTANCE)), 1)
        return cls(normals, log_mass, level)

    def mixture(self, weights: Array) -> Mixture:
        return MixtureFit(self.normals, weights / weights.sum(), self.normals[:0]).afresh()


def error_chances(scores: Array) -> Array:
    """That a margin so many standard deviations from 0 has the other sign. A surrogate's errors have heavy tails."""
    return special.stdtr(4, -np.abs(scores))
