"""Independent samples of a vector, such as a gradient, in the shared sampling loop."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import special

from adaptvr._base.advice import MORE_SAMPLES
from adaptvr._base.budget import Budget, BudgetExhausted
from adaptvr._base.estimate import Estimate, _Figures
from adaptvr._base.typing import Array
from adaptvr._sampling.error_bar import EXTRA_EXTREMES, FEWEST_HITS, UNSEEN, tail_warnings
from adaptvr._sampling.moments import Moments
from adaptvr._sampling.run import no_estimate

FALSE_ALARM = 1e-6  # The check on `zeros` fails by chance with about this probability.
MISSED_OUTCOME = 4.0  # A mean score this many standard errors from 0 is put down to an outcome that was not drawn.
KEPT_OUTCOMES = 4
FEWEST_SAMPLES = 8  # Fewer samples than this get a warning.
# Tails are judged on this power of the norms, or a product of three normal variables would pass for heavy-tailed.
TAMING = 0.65
REMEDY = f"{MORE_SAMPLES} Another method may have less variance."


class Samples(NamedTuple):
    """A chunk of samples. Each array has one row for each."""

    rows: Array
    evaluations: int
    biases: Array | None = None  # Their mean estimates the bias of the rows' mean, and is added to the error.
    zeros: Array | None = None  # Their mean is 0 if the method suits the problem.
    warnings: tuple[str, ...] = ()
    outcomes: Array | None = None  # The rows say something only as far as these vary, as with returns and scores.
    # These are scores alone, times the largest weight that one may get. Their mean is 0 unless a rare outcome has not
    # been drawn, and then it bounds what the rows miss.
    scores: Array | None = None


@dataclass(frozen=True)
class Columns:
    """The moments of each column of some rows, which can be merged."""

    n: int
    means: Array
    squares: Array  # These sum the squared deviations from the means.
    lows: Array
    highs: Array
    nonzero: Array

    @classmethod
    def of(cls, rows: Array) -> Columns:
        means = rows[0] + (rows - rows[0]).mean(axis=0)
        squares = np.square(rows - means).sum(axis=0)
        return cls(len(rows), means, squares, rows.min(axis=0), rows.max(axis=0), np.count_nonzero(rows, axis=0))

    def merged(self, other: Columns) -> Columns:
        n, gaps = self.n + other.n, other.means - self.means
        squares = self.squares + other.squares + gaps**2 * self.n * other.n / n
        return Columns(
            n,
            self.means + gaps * other.n / n,
            squares,
            np.minimum(self.lows, other.lows),
            np.maximum(self.highs, other.highs),
            self.nonzero + other.nonzero,
        )

    @property
    def variances(self) -> Array:
        return self.squares / max(self.n - 1, 1)

    @property
    def errors(self) -> Array:
        """Each column's standard error, by the formula of `error_bar.standard_error`."""
        farthest = np.maximum(self.highs - self.means, self.means - self.lows)
        return np.sqrt(self.variances / self.n + EXTRA_EXTREMES * (farthest / self.n) ** 2)

    @property
    def unseen(self) -> Array:
        """An entry that is seldom hit has not shown how large it can be, so it is allowed the largest of any entry."""
        largest = max(self.highs.max(), -self.lows.min()) or math.inf
        return UNSEEN * largest / self.n * (1 - self.nonzero / self.n) * FEWEST_HITS / (FEWEST_HITS + self.nonzero)


@dataclass(frozen=True)
class VectorTally:
    columns: dict[str, Columns]
    norms: Moments
    evaluations: int
    warnings: tuple[str, ...]
    commonest: dict[float, int] = field(default_factory=dict)  # These count a few of the outcomes.

    @property
    def ran_out(self) -> bool:
        return not self.columns

    @property
    def n(self) -> int:
        return 0 if self.ran_out else self.norms.n

    @property
    def is_spoilt(self) -> bool:
        return False

    def merged(self, other: VectorTally) -> VectorTally:
        return VectorTally(
            {name: own.merged(other.columns[name]) for name, own in self.columns.items()},
            self.norms.merged(other.norms),
            self.evaluations + other.evaluations,
            tuple(dict.fromkeys(self.warnings + other.warnings)),
            dict((Counter(self.commonest) + Counter(other.commonest)).most_common(KEPT_OUTCOMES)),
        )


@dataclass(frozen=True)
class VectorSource:
    sample: Callable[[int, np.random.Generator], Samples]
    shape: tuple[int, ...]
    method: str
    largest_chunk: int
    if_not_zero: str = ""  # This warning is given if the mean of the samples' `zeros` is not 0.
    rounding: float = 1e-14  # This rounding error is allowed for, relative to a typical sample.
    log_unit: float = 0.0
    least_samples: int = 1000
    first_chunk: int = field(default=32)
    may_be_unseen: Array | bool = False  # It is true for entries that share a unit, and are not 0 by construction.

    releases_gil, fixed_cost, is_paced = False, 1, True

    def chunk_size(self, so_far: VectorTally) -> int:
        return min(self.largest_chunk, 4 * so_far.n)

    def draw(self, count: int, rng: np.random.Generator, budget: Budget) -> VectorTally:
        try:
            budget.charge()
            samples = self.sample(count, rng)
        except BudgetExhausted:
            return VectorTally({}, Moments.of(np.zeros(1)), 0, ())
        tables = {"rows": samples.rows, "biases": samples.biases, "zeros": samples.zeros, "scores": samples.scores}
        columns = {name: Columns.of(table) for name, table in tables.items() if table is not None}
        norms = Moments.of(np.linalg.norm(samples.rows, axis=1) ** TAMING, np.zeros(count))
        outcomes = Counter(() if samples.outcomes is None else samples.outcomes.tolist()).most_common(KEPT_OUTCOMES)
        return VectorTally(columns, norms, samples.evaluations, samples.warnings, dict(outcomes))

    def estimate(self, tally: VectorTally) -> Estimate:
        if tally.n < 2:
            return no_estimate(self.shape)
        rows, warnings = tally.columns["rows"], list(tally.warnings)
        biases = tally.columns["biases"].means if "biases" in tally.columns else 0.0
        rounding = self.rounding * np.sqrt(rows.means**2 + rows.variances)
        errors = np.sqrt(rows.errors**2 + biases**2 + rounding**2 + np.where(self.may_be_unseen, rows.unseen, 0) ** 2)
        if (scores := tally.columns.get("scores")) is not None:
            errors = np.hypot(errors, scores.means * (np.abs(scores.means) > MISSED_OUTCOME * scores.errors))
        if (zeros := tally.columns.get("zeros")) is not None:
            limit = -special.stdtrit(max(tally.n - 1, 1), FALSE_ALARM / len(zeros.means))
            warnings += [self.if_not_zero] * bool(
                (np.abs(zeros.means) > limit * zeros.errors + 100 * rounding.max()).any()
            )
        if tally.n < FEWEST_SAMPLES:
            warnings.append(f"{tally.n} samples are too few for an interval. {REMEDY}")
        elif tally.norms.nonzero == 0:
            warnings.append(
                f"Every sample was 0, so the gradient is 0 or comes from outcomes that were not drawn. {REMEDY}"
            )
        elif (hits := min(tally.norms.nonzero, tally.n - max(tally.commonest.values(), default=0))) < min(
            FEWEST_HITS, tally.n / 4
        ):
            warnings.append(
                f"All but {hits} of the {tally.n:,} samples had the same outcome, so the gradient comes from outcomes "
                f"that are too rare for an interval. {MORE_SAMPLES}"
            )
        elif tally.n >= 200:  # In fewer samples, any product of a return and a score looks heavy-tailed.
            warnings += [f"The samples have a heavy tail, or a few of them carry the result. {REMEDY}"] * bool(
                tail_warnings(tally.norms)
            )
        mean, error, variance = (figure.reshape(self.shape)[()] for figure in (rows.means, errors, rows.variances))
        return Estimate(
            _Figures(mean, error, variance, self.log_unit), n=tally.n, method=self.method, warnings=tuple(warnings)
        )

    def checked_estimate(self, tally: VectorTally, rng: np.random.Generator, budget: Budget) -> Estimate:
        return self.estimate(tally)
