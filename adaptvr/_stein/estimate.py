"""The mean of values less their controls, its error bar, and the signs that it cannot be trusted."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from adaptvr._base.estimate import _Figures
from adaptvr._base.typing import Array
from adaptvr._sampling.error_bar import ROUNDING, UNSEEN, tail_warnings
from adaptvr._sampling.moments import Moments
from adaptvr._stein.chain_means import Means, lopsided
from adaptvr._stein.frame import spread
from adaptvr._stein.identity_checks import BOUNDED, OTHER_CAUSES
from adaptvr._stein.scored_draws import ScoredDraws
from adaptvr._stein.tuning import (
    FEWEST_INDEPENDENT_DRAWS,
    IMPLAUSIBLE_SHIFT_CHANCE,
    LONG_TAIL_SPREADS,
    MOSTLY_REMOVED_SHARE,
)

EXACT = 1e-9  # A control that leaves this share of the values' spread is exact but for rounding.
MODES_DIFFER = 3.0  # standard errors
ALL_ZERO = "Every value is 0, so the mean is 0 or comes from a region with no draws. Take more draws."


def controlled_figures(draws: ScoredDraws, controls: Array | None, least_errors: Array | float) -> _Figures:
    """The mean of the values less the controls, with a standard error of at least `least_errors`."""
    residuals = draws.values if controls is None else draws.values - controls
    means, errors, freedoms, _ = Means.of(draws, residuals)
    varies = np.ptp(draws.values, axis=0) > 0
    rounding = varies * (
        2e-16 * np.abs(means) + (0 if controls is None else ROUNDING * draws.weights @ np.abs(controls))
    )
    # An integrand that is always 0, or always 1, may be an event that never happened, or never failed to.
    no_hits = (~varies & np.isin(draws.values[0], (0, 1))) * UNSEEN * draws.memory / len(draws)
    errors = np.hypot(np.maximum(errors, least_errors), rounding + no_hits)
    with np.errstate(over="ignore"):
        variances = spread(residuals, draws.weights) ** 2 * len(draws) / max(len(draws) - 1, 1)
    return _Figures(means, errors, variances, freedom=freedoms)


def tail_errors(draws: ScoredDraws, controls: Array) -> Array:
    """The plain standard error, for integrands with a long tail that the control has not mostly removed; else 0.

    Such a control narrows the bulk, while the error that is left lies in a tail that the draws hardly reach.
    """
    spreads, reaches = spread(draws.values, draws.weights), np.abs(draws.values - draws.weights @ draws.values)
    is_left = spread(draws.values - controls, draws.weights) > MOSTLY_REMOVED_SHARE * spreads
    errors, is_long = np.zeros(len(spreads)), reaches.max(axis=0) > LONG_TAIL_SPREADS * spreads
    if (columns := np.flatnonzero(is_left & is_long)).size:
        errors[columns] = Means.of(draws, draws.values[:, columns]).errors
    return errors


def doubts(draws: ScoredDraws, controls: Array | None, errors: Array) -> list[str]:
    """For each integrand, why it cannot be trusted; or an empty string."""
    plain, surprises = Means.of(draws, draws.values), np.ones(len(errors))
    residuals = draws.values if controls is None else draws.values - controls
    if controls is not None:
        shifts = Means.of(draws, controls)
        surprises = shifts._replace(errors=np.hypot(shifts.errors, errors)).surprises() * ~lopsided(draws, controls)
    spreads, left = spread(draws.values, draws.weights), spread(residuals, draws.weights)

    def doubt(column: int, values: Array) -> str:
        if not values.any():
            return ALL_ZERO
        if surprises[column] < IMPLAUSIBLE_SHIFT_CHANCE:
            return (
                f"The control moved the mean from {plain.means[column]:.4g} by far more than chance allows, so Stein's "
                f"identity may fail, or the draws be too few for this `approximator`. {BOUNDED} {OTHER_CAUSES}"
            )
        if left[column] > EXACT * spreads[column] and plain.effective_sizes[column] < min(
            FEWEST_INDEPENDENT_DRAWS, len(draws) / 4
        ):
            return (
                f"The draws amount to about {plain.effective_sizes[column]:.0f} independent ones, as the chains are "
                "short or disagree. Run them for longer. If the draws are independent but sorted, shuffle them."
            )
        if left[column] > MOSTLY_REMOVED_SHARE * spreads[column] and _tail_warnings(draws, residuals[:, column]):
            return next(iter(_tail_warnings(draws, values)), "")
        return ""

    return [doubt(column, values) for column, values in enumerate(draws.values.T)]


def between_modes(draws: ScoredDraws, modes: Array) -> tuple[_Figures, _Figures, list[str]]:
    """Figures, plain figures and doubts for chains that each stay in one mode, of which `modes` has the labels.

    Nothing tells the modes' weights, so the mean may be anywhere between the modes' own means. That is harmless for
    an integrand on which they agree.
    """
    labels = modes[np.unique(draws.chains, return_inverse=True)[1]]
    # The memory of all the draws is as long as a chain, since the chains disagree.
    plain = controlled_figures(draws := replace(draws, memory=1), None, 0.0)
    parts = [draws.only(np.flatnonzero(labels == label)) for label in range(modes.max() + 1)]
    means, errors, *_ = map(np.array, zip(*(Means.of(own, own.values) for own in parts), strict=True))
    gaps = np.abs(means - plain.mean)
    differ = (gaps > MODES_DIFFER * np.hypot(errors, errors.max(axis=0)) + 1e-14 * np.abs(plain.mean)).any(axis=0)
    groups = "; ".join(", ".join(map(str, np.flatnonzero(modes == label) + 1)) for label in range(len(parts)))
    cause = (
        f"The chains are in {len(parts)} different modes (counting from 1: {groups}), and never cross. When "
        "chains are short or disagree like this, nothing tells the modes' weights. If the labels of a mixture "
        "switch, order them; otherwise use a sampler that can cross, such as tempering."
    )
    figures = plain._replace(standard_error=np.maximum(plain.standard_error, np.hypot(gaps, errors).max(axis=0)))
    others = doubts(draws, None, plain.standard_error)
    return figures, plain, [cause if is_apart else other for is_apart, other in zip(differ, others, strict=True)]


def _tail_warnings(draws: ScoredDraws, values: Array) -> list[str]:
    terms = draws.weights * (values - np.median(values))
    return tail_warnings(Moments.of(terms, np.zeros(len(terms))), "Take more draws, or even out their weights.")
