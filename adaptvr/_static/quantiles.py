"""A tail quantile, and the mean beyond it, from weighted replicates.

The quantile q is where the weighted share of larger losses equals the tail's probability p. The expected shortfall is q
+ E[max(L − q, 0)] / p. Both need all the samples at once, so the replicates keep theirs.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from adaptvr._base.estimate import Estimate, _Figures
from adaptvr._base.typing import Array
from adaptvr._sampling.error_bar import replicated_error, tail_warnings
from adaptvr._sampling.moments import Moments
from adaptvr._sampling.run import no_estimate
from adaptvr._static.evidence import Seen
from adaptvr._static.replicates import ReplicatedSource, ReplicatedTally
from adaptvr._static.tail import Tail, upper_quantiles


@dataclass(frozen=True)
class QuantileSource(ReplicatedSource):
    """Replicates that estimate a quantile or an expected shortfall, in place of a mean."""

    problem: Tail
    keeps_samples = True

    def estimate(self, tally: ReplicatedTally) -> Estimate:
        if len(tally.replicates) < 2:
            return no_estimate(bounds=self.problem._bounds)
        sizes = np.array([replicate.size for replicate in tally.replicates])
        values, log_weights, culprits = map(np.concatenate, zip(*(part.kept for part in tally.replicates), strict=True))
        # In these units the weights beyond the quantile have mean 1.
        log_weights = log_weights - math.log(self.problem.probability)
        weights = np.exp(np.minimum(log_weights, 300))

        def mean_of(terms: Array) -> tuple[float, float, float]:
            mean, error, freedom = replicated_error(sizes, np.add.reduceat(terms, np.cumsum(sizes) - sizes) / sizes)
            typical = math.sqrt(terms @ terms / max(np.count_nonzero(terms), 1))
            return mean, math.hypot(error, typical / tally.n), freedom

        mean = float(upper_quantiles(values, log_weights, np.log([tally.n]))[0])
        integrand = 1.0 * (values >= mean)
        _, error, freedom = mean_of(weights * integrand)
        # The interval of the tail's probability is mapped to values (Woodruff, 1952), which needs no density.
        factor = float(special.stdtrit(freedom, 0.975))
        ends = np.maximum(1 + factor * error * np.array([-1, 1]), 1e-300)
        error = float(np.abs(upper_quantiles(values, log_weights, np.log(tally.n * ends)) - mean).max()) / factor
        doubts: list[str] = []
        if self.problem.is_shortfall and (values > mean).any():
            # One huge weight can set the quantile, and leave no trace beyond it.
            doubts = tail_warnings(Moments.of(weights * integrand))
            # To first order, the quantile's error has no effect on this sum.
            integrand = np.maximum(values - mean, 0)
            excess, error, _ = mean_of(weights * integrand)
            mean += excess
        seen = Seen.of_terms(integrand, log_weights, culprits, values.min())
        figures = _Figures(mean, error, tally.n * error**2, freedom=freedom)
        estimate = seen.judged(self.problem, figures, tally.n, self.method)
        return estimate._with_warnings(*doubts) if estimate.reliable else estimate
