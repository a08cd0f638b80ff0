"""Holds an importance sampler to evidence that it did not draw itself.

The evidence is a weighted sample of outcomes that pay. One with mass m, to which the sampler would give the weight w,
is expected n · m / w times among n samples. Those that are hardly expected at all are missing from the estimate.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from adaptvr._base.advice import MORE_WORK, cut_short
from adaptvr._base.budget import BudgetExhausted
from adaptvr._base.estimate import Estimate
from adaptvr._base.typing import Array
from adaptvr._sampling.ensemble import PayingPaths
from adaptvr._sampling.tuning import (
    DOUBTFUL_UNSEEN_ERRORS,
    DOUBTFUL_UNSEEN_SHARE,
    LATE_PATH_FACTOR,
    LOST_PATH_WEIGHT,
    UNSEEN_DRAWS,
)

LOST_ROUTE = (
    "An independent search found paths that pay, and that the sampler almost never draws, so the result may be too "
    f"small. To train a sampler for them, use av.estimate. {MORE_WORK} Each route can also be estimated as a problem "
    "of its own."
)
UNCHECKED = cut_short("the sampler was checked for lost routes")
CHECK_FAULTS = (BudgetExhausted, ArithmeticError, LookupError, ValueError)  # A model may not expect far states.


def log_unseen(log_masses: Array, log_weights: Array, n: int) -> float:
    """The mass of the heaviest outcomes, as many as `n` samples are unlikely to have met at all."""
    order = np.argsort(-log_weights)
    log_draws = math.log(n) + np.logaddexp.accumulate(log_masses[order] - log_weights[order])
    return float(np.logaddexp.reduce(log_masses[order][log_draws < math.log(UNSEEN_DRAWS)], initial=-math.inf))


class Weighed(NamedTuple):
    """An ensemble's paths, with the log of what each would score under a sampler."""

    paths: PayingPaths
    log_scores: Array
    log_answer: float  # This is the sampler's own estimate, with all payments taken as positive.

    @property
    def is_lost(self) -> Array:
        return self.log_scores > self.log_answer + math.log(LOST_PATH_WEIGHT)

    @property
    def lost_share(self) -> float:
        """The share of the lost paths, in them and the sampler's estimate together."""
        log_lost = np.logaddexp.reduce(self._log_masses[self.is_lost], initial=-math.inf)
        return math.exp(log_lost - np.logaddexp(log_lost, self.log_answer)) if self.is_lost.any() else 0.0

    def accounted_for(self, result: Estimate) -> Estimate:
        """With an interval that allows for what the sample cannot have seen, or a warning if that is much."""
        if result.n == 0:
            return result
        return allowing_for(result, log_unseen(self._log_masses, self.log_scores, result.n), LOST_ROUTE)

    def accounted_for_up_to(self, log_reach: float, result: Estimate) -> Estimate:
        """The same for weight windows, which draw heavy paths more often than their weights say.

        Paths count as unseen if they would score more than the heaviest that the windows did reach.
        """
        log_mass = np.logaddexp.reduce(self._log_masses[self.log_scores > log_reach], initial=-math.inf)
        return allowing_for(result, float(log_mass), LOST_ROUTE) if result.n else result

    @property
    def _log_masses(self) -> Array:
        """A slow route pays only a trickle before a walk is cut short. If it is lost, so is all that comes later."""
        logs, is_late = self.paths.log_masses, self.paths.is_late
        lost, kept = (
            np.logaddexp.reduce(logs[is_late & own], initial=-math.inf) for own in (self.is_lost, ~self.is_lost)
        )
        return logs + math.log(LATE_PATH_FACTOR) * (is_late & (lost > kept))


def allowing_for(result: Estimate, log_mass: float, warning: str) -> Estimate:
    """With an interval that is wider by this unseen mass, and with the warning if it is large."""
    figures = result._figures
    mass, size = math.exp(min(log_mass - figures.log_unit, 700)), abs(figures.mean)
    is_doubtful = mass > max(DOUBTFUL_UNSEEN_ERRORS * figures.standard_error, DOUBTFUL_UNSEEN_SHARE * size)
    widened = figures._replace(standard_error=math.hypot(figures.standard_error, min(mass, 1e6 * size)))
    return replace(result, _figures=widened)._with_warnings(*[warning] * bool(is_doubtful))


def unchecked_for(error: Exception) -> str:
    """The warning if a check raised one of `CHECK_FAULTS`."""
    if isinstance(error, BudgetExhausted):
        return UNCHECKED
    return (
        f"The sampler could not be checked for lost routes, as far states gave {error!r:.80}. Let the model's "
        "functions take every state that can be reached, however unlikely."
    )
