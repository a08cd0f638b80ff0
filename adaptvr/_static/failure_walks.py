"""Markov chains among the failures, which show the ones that a proposal leaves out beside those that it draws.

With no gradient to follow, or with modes that are only nearly of a known form, the proposal can thin out too quickly
around its modes. Its own samples would hide that. But a chain that keeps the inputs' law given failure drifts there.
"""

from __future__ import annotations

import contextlib
import math

import numpy as np
from scipy import special

from adaptvr._base.budget import Budget, BudgetExhausted
from adaptvr._base.typing import Array
from adaptvr._static.gaussians import crank_nicolson
from adaptvr._static.pool import Pool
from adaptvr._static.problems import Static
from adaptvr._static.tuning import TARGET_ACCEPTANCE, WALK_STEPS


def walked_failures(problem: Static, pool: Pool, calls: int, rng: np.random.Generator, budget: Budget) -> Array:
    """The later states of preconditioned Crank-Nicolson chains that start at the pool's failures, by their weights."""
    rows, states, step = np.flatnonzero(pool.values <= 0), [pool.normals[:0]], 0.4
    if len(rows) == 0 or calls < WALK_STEPS:
        return states[0]
    points = pool.normals[rng.choice(rows, calls // WALK_STEPS, p=special.softmax(pool.log_weights[rows]))]
    with contextlib.suppress(BudgetExhausted):
        for number in range(WALK_STEPS):
            moved = crank_nicolson(points, step, rng)
            fails = problem._probe(moved, budget) <= 0
            points = np.where(fails[:, None], moved, points)
            step = min(step * math.exp(fails.mean() - TARGET_ACCEPTANCE), 1)
            states += [points] * (2 * number >= WALK_STEPS)
    return np.vstack(states)
