"""Terms that a cross-fitted model corrects, inside a run or from arrays."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from adaptvr._base.advice import MORE_SAMPLES
from adaptvr._base.budget import Budget
from adaptvr._base.estimate import Estimate, _Figures
from adaptvr._base.typing import Array
from adaptvr._sampling.array_mean import with_count_check
from adaptvr._sampling.designed import E, Integrand, Terms, allowance_for
from adaptvr._sampling.designs import Points
from adaptvr._sampling.error_bar import standard_error, tail_warnings
from adaptvr._sampling.moments import Moments

# It maps the values, the columns beside them, each row's independent unit and a generator to corrected terms.
Correction = Callable[[Array, Array, Array, np.random.Generator], Array]


class Corrected(Integrand[E]):
    """An integrand with a fitted correction. Each chunk is cross-fitted by itself, so memory stays constant."""

    is_fitted, is_plain = True, False

    def __init__(self, plain: Integrand[E], correction: Correction, most_rows: int) -> None:
        self.plain, self.correction = plain, correction
        self.dimension, self.fixed_cost, self.is_a_path = plain.dimension, plain.fixed_cost, plain.is_a_path
        self.largest_batch, self.free_batch = min(plain.largest_batch, most_rows), min(plain.free_batch, most_rows)

    def terms(self, points: Points, ordering: str, rng: np.random.Generator, budget: Budget) -> Terms[E]:
        return self.plain.terms(points, ordering, rng, budget)

    def corrected(self, values: Array, beside: Array, units: Array, rng: np.random.Generator) -> Array:
        return self.correction(values, beside, units, rng)

    def judged(self, evidence: E, figures: _Figures, tails: Moments, method: str) -> Estimate:
        return self.plain.judged(evidence, figures, tails, method)


def mean_of_corrected(terms: Array, plain: Array, method: str) -> Estimate:
    """The estimate from an array of corrected terms. `plain` has the same terms before their correction."""
    own = Moments.of(terms)
    error = math.hypot(standard_error(own), allowance_for(Moments.of(plain), own, own.n))
    estimate = Estimate(_Figures(own.mean, error, own.variance, own.log_unit), n=own.n, method=method)
    if not plain.any():
        return estimate._with_warnings(
            f"Every value is 0, so the mean is 0 or comes from a region with no samples. {MORE_SAMPLES}"
        )
    return with_count_check(estimate)._with_warnings(*tail_warnings(own, MORE_SAMPLES))
