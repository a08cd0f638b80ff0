"""Pilot draws with inflated variance, which look for failure modes without following the limit state.

Under N(0, s² I), a failure mode at distance β from the origin is as likely as one at β / s was. So a large enough s
meets any mode that has volume, even where the limit state is flat or leads elsewhere.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from adaptvr._base.budget import Budget
from adaptvr._base.typing import Array
from adaptvr._static.gaussians import Gaussian, Mixture, log_tail
from adaptvr._static.mixture_fit import MixtureFit
from adaptvr._static.pool import EvaluatedBatch, Pool
from adaptvr._static.problems import Static
from adaptvr._static.reach import FIRST_REACH, reach_for
from adaptvr._static.tuning import ENOUGH_PILOT_FAILURES, LAST_UNCONDITIONAL_SCALE, NARROW_PILOT_SCALE, PILOT_SCALES


def has_gradient(problem: Static, margins: Array) -> bool:
    return len(np.unique(margins)) > 2 and not any(problem._inputs._discrete)


def pilot_draws(
    problem: Static, pool: Pool, size: int, rng: np.random.Generator, budget: Budget, is_held: bool = False
) -> Pool:
    """Inflate the variance until failures are common, then draw a large batch there. Add every draw to the pool.

    If they are `held` to a reach, that rests on a guess at the answer, which the caller must check.
    """

    reach = FIRST_REACH if is_held else math.inf

    def draw(scale: float, count: int) -> Array:
        nonlocal pool, reach
        law, count = Mixture.standard(problem._dimension, scale), max(count, 4)
        pool = pool.with_batch(batch := EvaluatedBatch.drawn(problem, law, count, rng, budget, True, reach))
        margins = problem._margins(batch.values, problem._cut(pool.values, pool.log_weights))
        if is_held and has_gradient(problem, margins):
            # One plane would give this share of failures at this distance. With none, it may be anywhere.
            distance = -scale * special.ndtri(np.clip(np.mean(margins <= 0), 0.1 / count, 0.5))
            reach = max(reach_for(float(log_tail(distance)), problem._dimension), FIRST_REACH)
        else:
            reach = math.inf
        return margins

    shares, lowest = {}, np.inf
    for scale in PILOT_SCALES:
        margins = draw(scale, size // 8)
        shares[scale], low = float(np.mean(margins <= 0)), np.quantile(margins, 0.1, method="lower")
        if (scale > PILOT_SCALES[0] and shares[scale] >= ENOUGH_PILOT_FAILURES) or (
            scale >= LAST_UNCONDITIONAL_SCALE and low > lowest
        ):
            break
        lowest = low
    # In many dimensions, a failure may need the inputs to be unusually central.
    if not any(shares.values()):
        shares[NARROW_PILOT_SCALE] = float(np.mean(draw(NARROW_PILOT_SCALE, size // 8) <= 0))
    best = max(
        shares, key=lambda scale: (min(shares[scale], ENOUGH_PILOT_FAILURES), scale * (scale < 4 or shares[scale] > 0))
    )
    draw(best, 3 * size // 2)
    return pool


def clusters(pool: Pool, margins: Array, most: int | None) -> list[Gaussian]:
    """A component for each cluster of the pilot draws' failures. Finding them needs neither weights nor gradients."""
    scales = np.concatenate([np.full(len(b.values), b.mixture.components[0].rest ** 0.5) for b in pool.batches])
    rows = np.flatnonzero((margins <= 0) & pool.is_pilot & (scales > 1))
    if len(rows) == 0:
        return []
    points, weights = pool.normals[rows] / scales[rows, None], np.full(len(rows), 1 / len(rows))
    mixture = MixtureFit(points, weights, points[:0], most).afresh()
    regions, seeds = mixture.log_terms(points).argmax(axis=0), []
    for number, part in enumerate(mixture.components):
        if (length := np.linalg.norm(part.mean)) > 0 and (regions == number).any():
            # Inflating changes how far into a half-space its failures lie, but not in which direction.
            distance = np.quantile(pool.normals[rows[regions == number]] @ part.mean / length, 0.15)
            seeds.append(Gaussian.at(part.mean * (max(distance, 0) / length)))
    return seeds
