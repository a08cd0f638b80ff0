"""Weighted means over draws that may be correlated, with their standard errors."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from adaptvr._autocorrelation import correlation_times
from adaptvr._typing import Array
from adaptvr.estimators._error_bar import EXTRA_EXTREMES
from adaptvr.problems._scored_draws import ScoredDraws


class Means(NamedTuple):
    means: Array
    errors: Array
    freedoms: Array
    stretches: Array  # about how many independent ones the draws amount to

    @classmethod
    def of(cls, draws: ScoredDraws, terms: Array) -> Means:
        """From sums over blocks, their autocorrelation, and two more of the most extreme, as in `standard_error`."""
        means = terms[0] + draws.weights @ (terms - terms[0])
        units = np.maximum(np.abs(terms - means).max(axis=0), 1e-300)
        sums, chains = draws.block_sums((terms - means) / units)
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
        """The chance of being at least this far from what was expected."""
        with np.errstate(over="ignore"):
            return 2 * special.stdtr(self.freedoms, -np.abs(self.means - expected) / np.maximum(self.errors, 1e-300))
