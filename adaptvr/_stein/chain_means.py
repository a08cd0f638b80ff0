"""Weighted means over draws that may be correlated, with their standard errors.

This is the method of batch means. Successive draws are summed in blocks that are nearly independent, and the variance
of those sums is multiplied by the integrated autocorrelation time that is left between them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from adaptvr._base.autocorrelation import correlation_times
from adaptvr._base.typing import Array
from adaptvr._sampling.error_bar import EXTRA_EXTREMES
from adaptvr._stein.features import batches
from adaptvr._stein.scored_draws import ScoredDraws
from adaptvr._stein.tuning import LOPSIDED_STATISTIC


class Means(NamedTuple):
    """For each column of terms: its mean, standard error, degrees of freedom and effective number of draws."""

    means: Array
    errors: Array
    freedoms: Array
    effective_sizes: Array

    @classmethod
    def of(cls, draws: ScoredDraws, terms: Array) -> Means:
        """Estimate from the block sums. As in `standard_error`, the most extreme sum is counted some extra times."""
        parts = [cls._of(draws, terms[:, columns]) for columns in batches(terms.shape[1], len(terms))]
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @classmethod
    def _of(cls, draws: ScoredDraws, terms: Array) -> Means:
        means = terms[0] + draws.weights @ (terms - terms[0])
        units = np.maximum(np.abs(centred := terms - means).max(axis=0), 1e-300)
        sums, chains = draws.block_sums(centred / units)
        # A block pulls the mean towards itself, which hides its own error.
        sums /= np.maximum(1 - draws.block_sums(np.ones((len(draws), 1)))[0], 1e-12)
        count, squares = len(sums), np.square(sums)
        times, lags = correlation_times(sums, chains)
        # Centring on the sample's own mean takes about 1 / count from each autocorrelation in the sum.
        variances = squares.sum(axis=0) * times / np.maximum(1 - lags / count, 0.25) + EXTRA_EXTREMES * squares.max(
            axis=0
        )
        return cls(means, units * np.sqrt(variances), np.maximum((count - 1) / lags, 1), count / times)

    def surprises(self, expected: Array | float = 0.0) -> Array:
        """Two-sided p-values: the chance of each mean being at least this far from what was expected."""
        with np.errstate(over="ignore"):
            return 2 * special.stdtr(self.freedoms, -np.abs(self.means - expected) / np.maximum(self.errors, 1e-300))


def lopsided(draws: ScoredDraws, controls: Array) -> Array:
    """Whether each control's large values are far too many for its other values to balance.

    Such a control has erased a region that holds draws. A t statistic hardly sees that, as the large values swell its
    standard error. Owen's (1988) empirical likelihood does.
    """
    sums, chains = draws.block_sums(controls)
    sums /= np.maximum(np.abs(sums).max(axis=0), 1e-300)
    centred = sums - sums.mean(axis=0)
    totals, found = sums.sum(axis=0), np.zeros(sums.shape[1], dtype=bool)
    is_skewed = totals * (centred * centred * centred).sum(axis=0) > 0
    for column in np.flatnonzero(is_skewed & _may_be_lopsided(sums * np.sign(totals))):
        own = sums[:, column] * np.sign(sums[:, column].sum())
        most = (1 - 1 / len(own)) / max(-own.min(), 1e-9)
        least = optimize.minimize_scalar(
            lambda x, own=own: -np.log1p(np.exp(x) * own).sum(), bounds=(-20, np.log(most))
        )
        if -2 * least.fun > LOPSIDED_STATISTIC:
            found[column] = -2 * least.fun / correlation_times(centred[:, [column]], chains)[0][0] > LOPSIDED_STATISTIC
    return found


def _may_be_lopsided(sums: Array) -> Array:
    """A quick bound on the statistic ``2 max Σ log(1 + λ x)``, which is concave in λ, from its slopes at a few λ."""
    most = 1 / np.maximum(-sums.min(axis=0), 1e-9)
    bounds = 2 * most * sums.sum(axis=0)
    for share in (0.01, 0.1, 0.5):
        is_past_top = (sums / (1 + share * most * sums)).sum(axis=0) < 0
        bounds = np.where(is_past_top, np.minimum(bounds, 2 * share * most * sums.sum(axis=0)), bounds)
    return bounds > LOPSIDED_STATISTIC
