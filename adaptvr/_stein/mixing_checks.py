"""Signs that a sampler has not explored its target. A control removes the noise from such draws, but not their bias."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import integrate, special
from scipy.sparse.csgraph import connected_components

from adaptvr._base.autocorrelation import correlation_times
from adaptvr._base.typing import Array
from adaptvr._stein.frame import Frame
from adaptvr._stein.hierarchy_fits import hierarchy_of
from adaptvr._stein.scored_draws import ScoredDraws
from adaptvr._stein.tuning import (
    FEWEST_DRAWS_AT_EDGE,
    FEWEST_INDEPENDENT_DRAWS,
    LEAST_NECK_NARROWING,
    MISSED_TAIL_EVIDENCE,
)

MOST_COMPARED_CHAINS = 64
INTERLEAVED_ROWS = 2  # The halves alternate this quickly, so that both share each excursion into a tail.
TAIL_COUNTS = np.array([0, 4, 16, 64])  # The tails that are tested hold so many draws.
REPARAMETERISE = (
    "Reparameterise the model, as from centred to non-centred, or sample with smaller steps (a higher `adapt_delta` or "
    "`target_accept`)."
)


class Tails(NamedTuple):
    fault: str = ""
    has_neck: bool = False  # If so, the density is far narrower in some tail than in the middle.


def examined_tails(draws: ScoredDraws, coordinate: Callable[[int], str]) -> Tails:
    """It is a fault if a hyperparameter's tail has far fewer draws than its scores call for, as at a funnel's neck.

    Once the hierarchy is undone, its score is nearly that of its marginal law. So integrating it gives the density in
    the tail, however seldom the sampler went there.
    """
    frame = Frame.on_axes(draws.points, draws.scores, draws.weights)
    (points, scores), has_neck = frame(draws.points, draws.scores), False
    with np.errstate(all="ignore"):
        for (column, slopes), sign in itertools.product(_marginal_scores(points, scores).items(), (-1, 1)):
            order = np.argsort(sign * points[:, column])
            evidence, share, count = _shortage(sign * points[order, column], sign * slopes[order])
            # A slow chain misses a tail by chance. In a neck it misses it for good, and no control extrapolates there.
            is_neck = _narrowing(np.delete(scores, column, axis=1)[order]) > LEAST_NECK_NARROWING
            has_neck |= is_neck
            if evidence > MISSED_TAIL_EVIDENCE * (1 if is_neck else draws.memory):
                column = int(np.flatnonzero(frame.scales)[column])
                some, side = f"Only {count}" if count else "None", "above" if sign > 0 else "below"
                return Tails(
                    f"{some} of the {len(draws):,} distinct draws of {coordinate(column)} are {side} "
                    f"{draws.points[order[-count - 1], column]:.3g} on the sampler's scale, but the scores put at "
                    f"least {share:.1%} of the density there. So the sampler is biased, as at the neck of a funnel. "
                    f"{REPARAMETERISE}"
                )
    return Tails(has_neck=has_neck)


def _marginal_scores(points: Array, scores: Array) -> dict[int, Array]:
    """Those of each hyperparameter, by column. They are cross-fitted, as a fit flattens the tails that it has seen."""
    found: dict[int, Array] = {}
    is_odd = np.arange(len(points)) // INTERLEAVED_ROWS % 2 == 1
    for is_held in (is_odd, ~is_odd):
        if hierarchy := hierarchy_of(points[~is_held], scores[~is_held]):
            slopes = hierarchy.undone(points[is_held], scores[is_held]).marginal_scores
            for column, own in zip(hierarchy.hyper.tolist(), slopes.T, strict=True):
                found.setdefault(column, scores[:, column].copy())[is_held] = own
    return found


def _narrowing(scores: Array) -> float:
    """How many times narrower the density is at the last rows than at the middle ones, along some axis."""
    sizes, quarter = np.abs(scores), len(scores) // 4
    return float(
        np.nanmax(sizes[-FEWEST_DRAWS_AT_EDGE:].mean(axis=0) / sizes[quarter:-quarter].mean(axis=0), initial=0)
    )


def _shortage(positions: Array, slopes: Array) -> tuple[float, float, int]:
    """The evidence that the upper tail lacks draws, with the mass that is called for and the draws that are there.

    The positions are sorted, and the slopes of the log-density are noisy. The evidence is Poisson's log-likelihood
    ratio for a low estimate of the mass.
    """
    slopes = np.clip(slopes, *3 * np.quantile(np.abs(slopes), 0.99) * np.array([-1, 1]))  # The outermost can be wild.
    logs, widths = integrate.cumulative_trapezoid(slopes, positions, initial=0), np.gradient(positions)
    # Successive differences measure the noise, which adds up from the middle outwards.
    noises = np.append(0, np.square(np.diff(slopes) * widths[1:]) / 2) * (np.arange(len(slopes)) > len(slopes) // 2)
    densities = np.exp(logs - special.logsumexp(logs, b=widths) - 2 * np.sqrt(noises.cumsum()))
    found = [(0.0, 0.0, 0)]
    for count in TAIL_COUNTS[len(slopes) / 16 >= TAIL_COUNTS].tolist():
        outer = slopes[-count - FEWEST_DRAWS_AT_EDGE :]
        # The tail is allowed to steepen, as a Gaussian's does.
        low, middle, high = np.quantile(outer, [0.25, 0.5, 0.75])
        fall = max(2 * (high - low) / math.sqrt(len(outer)) - middle, 0) + 1 / positions.std()
        share = max(
            densities[-count - 1] / fall, densities[-1] / fall + (densities * widths)[len(slopes) - count :].sum()
        )
        if (expected := share * len(slopes)) > count:
            found.append((float(special.kl_div(count, expected)), float(share), count))
    return max(found)


def modes_of_chains(draws: ScoredDraws) -> Array:
    """A label for each chain. Two chains are in different modes if each mixes well, and yet they never meet."""
    chains = np.split(draws.points, np.flatnonzero(np.diff(draws.chains)) + 1)
    if len(chains) > MOST_COMPARED_CHAINS or min(map(len, chains)) < 2 * FEWEST_INDEPENDENT_DRAWS:
        return np.zeros(len(chains), dtype=int)
    units = np.maximum(np.ptp(draws.points, axis=0), 1e-300)
    chains = [(own - draws.points[0]) / units for own in chains]
    # The line between two chains comes from their first halves alone, or in many dimensions it would part any two.
    moments = [(own[: len(own) // 2].mean(axis=0), own[: len(own) // 2].var(axis=0)) for own in chains]
    meet = np.eye(len(chains), dtype=bool)
    for i, j in itertools.combinations(range(len(chains)), 2):
        line = (moments[j][0] - moments[i][0]) / np.maximum(moments[i][1] + moments[j][1], 1e-30)
        low, high = chains[i] @ line, chains[j] @ line
        meet[i, j] = low[len(low) // 2 :].max() >= high[len(high) // 2 :].min() or not (_mixes(low) and _mixes(high))
    return connected_components(meet, directed=False)[1]


def _mixes(values: Array) -> bool:
    time = correlation_times((values - values.mean())[:, None], np.zeros(len(values)))[0][0]
    return bool(len(values) / time >= FEWEST_INDEPENDENT_DRAWS)
