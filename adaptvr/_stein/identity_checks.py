"""Tests of Stein's identity on the draws themselves. Where it fails, a control gives a tight and wrong answer.

Three simple fields are tried along each coordinate x, whose score is s. A constant gives E[s] = 0. The field x gives
E[x s] = −1. A ramp over the outermost draws shows whether the density ends abruptly at a bound.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from adaptvr._base.typing import Array
from adaptvr._stein.chain_means import Means
from adaptvr._stein.frame import spread
from adaptvr._stein.scored_draws import ScoredDraws
from adaptvr._stein.tuning import FEWEST_DRAWS_AT_EDGE, IDENTITY_FALSE_ALARM

BOUNDED = (
    "A bounded parameter does that when its density does not vanish at the bound: give its draws and scores on an "
    "unconstrained scale, such as its logarithm, with the Jacobian in the density."
)
OTHER_CAUSES = (
    "Otherwise the scores are wrong, or the draws are not from their density: drop the warm-up, or see "
    "av.stein_weights."
)


def identity_fault(draws: ScoredDraws, coordinate: Callable[[int], str]) -> str:
    """Why the identity does not hold, if the draws show that. Scores of the wrong sign are an error."""
    points, scores, spreads, varying = _standardised(draws)
    if len(varying) == 0:
        return ""
    level, covariances = IDENTITY_FALSE_ALARM / len(varying), Means.of(draws, points * scores)
    _require_right_sign(covariances, level, lambda column: coordinate(varying[column]))
    averages = Means.of(draws, scores)
    if (chances := averages.surprises()).min() < level:
        worst = int(np.argmin(chances))
        mean, error = (figure[worst] / spreads[varying[worst]] for figure in averages[:2])
        fault = f"The mean score of {coordinate(varying[worst])} is {mean:.3g} ± {error:.2g}, and should be 0."
    elif (chances := _too_far(covariances, -1.0)).min() < level:
        worst = int(np.argmin(chances))
        fault = (
            f"The covariance of {coordinate(varying[worst])} with its score is {covariances.means[worst]:.3g} ± "
            f"{covariances.errors[worst]:.2g}, and should be −1."
        )
    elif (chances := _edge_chances(draws, points, scores)).min() < level / 2:
        side, worst = divmod(int(np.argmin(chances)), len(varying))
        edge = (np.min, np.max)[side](draws.points[:, varying[worst]])
        fault = (
            f"The draws of {coordinate(varying[worst])} end abruptly at {edge:.4g}, where the scores say they go on."
        )
    else:
        return ""
    return f"{fault} So Stein's identity fails. {BOUNDED} {OTHER_CAUSES}"


def _standardised(draws: ScoredDraws) -> tuple[Array, Array, Array, Array]:
    """The standardised points and scores of the coordinates that vary, every spread, and those coordinates' indices."""
    spreads = spread(draws.points, draws.weights)
    varying = np.flatnonzero(spreads)
    points = (draws.points - draws.weights @ draws.points)[:, varying] / spreads[varying]
    return points, draws.scores[:, varying] * spreads[varying], spreads, varying


def _too_far(covariances: Means, expected: float) -> Array:
    """P-values for the covariances, allowing for skew.

    The terms are skewed like squares, so a sample with a small mean also understates its standard error.
    """
    sizes = np.clip(covariances.means / expected, 0.1, 1)
    return covariances._replace(errors=covariances.errors / np.sqrt(sizes)).surprises(expected)


def _require_right_sign(covariances: Means, level: float, coordinate: Callable[[int], str]) -> None:
    is_wrong = (covariances.means > 0) & (covariances.surprises(-1.0) < level) & (covariances.surprises(0.0) < 0.01)
    is_all_wrong = np.median(covariances.means) > 0.3 and (covariances.means > 0).mean() > 0.9
    if is_all_wrong and np.median(covariances.surprises(-1.0)) < 0.1:
        where, found = "", np.median(covariances.means)
    elif is_wrong.any():
        where, found = f" in {coordinate(int(is_wrong.argmax()))}", covariances.means[is_wrong.argmax()]
    else:
        return
    raise ValueError(
        f"`scores` have the wrong sign{where}: the covariance of a coordinate with its score must be −1, but is "
        f"{found:+.2f}. Give the gradient of the log-density, not of the energy or loss: negate them. The `g_` columns "
        "of a Stan diagnostic file need that, and av.read_draws does it."
    )


def _edge_chances(draws: ScoredDraws, points: Array, scores: Array) -> Array:
    """P-values for a bound at each side of each coordinate, from fields that rise over only the outermost draws.

    The mean of such a field's control is proportional to the density at the edge. So this test sees a bound that cuts
    off too little for the other tests to notice.
    """
    counts = FEWEST_DRAWS_AT_EDGE * 3 ** np.arange(
        max(int(np.log(len(draws) / 2 / FEWEST_DRAWS_AT_EDGE) // np.log(3)) + 1, 0)
    )
    chances = np.ones((2, points.shape[1]))
    for side, sign in enumerate((-1, 1)):
        for starts in np.sort(sign * points, axis=0)[-counts - 1]:
            ramps = sign * points - starts
            terms = (ramps > 0) * (1 + sign * scores * ramps)
            flows = Means.of(draws, terms)
            # If there is no bound, the balance lies with a few unseen draws, each at least as large as any here.
            unseen = np.maximum(-draws.block_sums(terms)[0].min(axis=0), draws.memory / len(draws))
            flows = flows._replace(errors=np.sqrt(flows.errors**2 + np.abs(flows.means) * unseen / 2))
            chances[side] = np.minimum(chances[side], np.where(flows.means > 0, flows.surprises() / 2 * len(counts), 1))
    return chances
