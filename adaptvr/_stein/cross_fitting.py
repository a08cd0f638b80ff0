"""Cross-fitting: a Stein control for each fold of the draws, trained on the other folds.

A control has mean 0 only at draws that did not shape it. Applied to its own training draws it would bias the mean and
narrow the interval. Cross-fitting avoids that, and still uses every draw for the estimate.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from adaptvr._approximators.linear_basis import LinearBasis
from adaptvr._base.budget import Budget, BudgetExhausted
from adaptvr._base.calls import until_interrupt
from adaptvr._base.typing import Array
from adaptvr._stein.chain_means import lopsided
from adaptvr._stein.control import SteinControl, scaled
from adaptvr._stein.data import WORK_PER_SECOND
from adaptvr._stein.folded import Folded
from adaptvr._stein.frame import Frame
from adaptvr._stein.polynomials import PolynomialGradients, monomials
from adaptvr._stein.regression import SteinSettings
from adaptvr._stein.scored_draws import ScoredDraws
from adaptvr._stein.tuning import (
    CROSS_FITTING_FOLDS,
    MOST_SAFEGUARD_TERMS,
    MOST_WIDE_FOLD_ROWS,
    MOST_WIDE_MEMORY,
    MOST_WIDE_SHARE,
    MOST_WIDE_TERMS,
    OUTLIER_LEEWAY,
    WIDE_FOLDS,
    WIDE_GAIN,
)
from adaptvr._stein.wide_quadratics import left_out_fits

MOST_WIDE_NUMBERS = 60_000_000  # This bounds the memory of the wide quadratics.


class CrossFit(NamedTuple):
    controls: Array  # Each draw's value comes from the fit that did not see it.
    errors: Array  # These are standard errors.
    control: SteinControl  # This is the average of the folds' controls.
    method: str


def cross_fitted(
    draws: ScoredDraws, settings: SteinSettings, budget: Budget, share: float, rng: np.random.Generator
) -> CrossFit:
    """Cross-fit the chosen kind of control, and low-degree polynomials as a safeguard.

    A flexible control can explode at an outlier that it never saw, so none may move the mean by more than twice what
    any draw does under the polynomials. By default they also take over as far as their standard error is the smaller,
    and where the flexible control's mean is clearly not 0. The safeguard may use the whole budget, and the other
    control this `share` of what is left.
    """
    folds = draws.folds(next(count for most, count in CROSS_FITTING_FOLDS if len(draws) <= most))
    quadratics = math.comb(draws.points.shape[1] + 2, 2)
    safeguard = LinearBasis(degree=1 + (quadratics <= min(len(draws) / 2, MOST_SAFEGUARD_TERMS)))
    simple = Folded.of(draws, safeguard, folds, budget, rng)
    reach = OUTLIER_LEEWAY * np.abs(draws.weights[:, None] * simple.deviations).max(axis=0) / draws.weights[:, None]
    chosen, shares = simple, np.ones(draws.values.shape[1])
    with until_interrupt(), contextlib.suppress(BudgetExhausted):
        chosen = Folded.of(draws, settings, folds, budget.share(share), rng, simple.states).clipped_to(reach)
    if settings is None:
        shares = _shares(draws, chosen, simple.errors)
    controls = shares * chosen.controls + (1 - shares) * simple.controls
    both = replace(chosen, controls=controls, levels=shares * chosen.levels + (1 - shares) * simple.levels)
    parts = [(fit, part / len(folds)) for own, part in ((chosen, shares), (simple, 1 - shares)) for fit in own.fits]
    terms = [term for fit, part in parts for term in scaled(fit._terms, part)]
    control = SteinControl._of(terms, draws.points, len(shares), chosen.fits[0].module)._with(
        history_=[record | {"fold": fold} for fold, fit in enumerate(chosen.fits) for record in fit.history],
        trained_for_=chosen.fits[0].trained_for,
        _levels=both.levels.mean(axis=0),
        _spreads=np.mean([fit._spreads for fit in chosen.fits], axis=0),
    )
    found = CrossFit(controls, both.cautious_errors, control, (chosen if shares.mean() >= 0.5 else simple).method)
    if settings is None and safeguard.degree == 1 and all(state.data.modes.max() == 0 for state in simple.states):
        with until_interrupt(), contextlib.suppress(np.linalg.LinAlgError):
            return _with_wide_quadratics(draws, found, simple, chosen.errors, budget.share(share))
    return found


def _with_wide_quadratics(
    draws: ScoredDraws, found: CrossFit, linear: Folded, errors: Array, budget: Budget
) -> CrossFit:
    """Blend in the quadratics that were too many for the folds, unless the control so far gains more than they may."""
    frame = Frame.of(draws.points, draws.scores, draws.weights)
    most = min(MOST_WIDE_TERMS, MOST_WIDE_SHARE * len(draws), MOST_WIDE_NUMBERS / len(draws))
    factors = monomials(frame.dimension, 2, most=most)
    size, varies = 0 if factors is None else len(factors), linear.errors > 0
    if factors is None or size <= MOST_SAFEGUARD_TERMS or draws.memory > MOST_WIDE_MEMORY or not varies.any():
        return found
    lead = np.median(np.square(linear.errors[varies] / np.maximum(errors[varies], 1e-300)))
    is_timely = size**2 * (len(draws) + size / 3) < WORK_PER_SECOND * budget.seconds_left
    if lead > WIDE_GAIN * (1 - size / len(draws)) or not is_timely:
        return found
    stretches = np.array_split(np.arange(len(draws)), max(WIDE_FOLDS, len(draws) // MOST_WIDE_FOLD_ROWS))
    term, controls, levels = left_out_fits(draws, frame, PolynomialGradients(factors), stretches)
    wide = Folded(draws, (), (), list(map(len, stretches)), controls, levels)
    shares = _shares(draws, wide, found.errors / np.maximum(wide.cautious_errors, 1e-300) * wide.errors)
    terms = (*scaled(found.control._terms, 1 - shares), *scaled([term], shares))
    method = f"Stein controls cross-fitted on {len(stretches)} folds, led by: polynomial of degree 2"
    return CrossFit(
        shares * controls + (1 - shares) * found.controls,
        shares * wide.cautious_errors + (1 - shares) * found.errors,
        found.control._with(_terms=terms),
        method if shares.mean() >= 0.5 else found.method,
    )


def _shares(draws: ScoredDraws, own: Folded, rival_errors: Array) -> Array:
    """A control's share beside a rival. It has none where its mean is clearly not 0."""
    with np.errstate(over="ignore"):
        shares = 1 / (1 + (own.errors / np.maximum(rival_errors, 1e-300)) ** 4)
    return np.where(shares > 0.98, 1, shares) * ~lopsided(draws, own.controls)
