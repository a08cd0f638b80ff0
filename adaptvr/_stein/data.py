"""The Stein data: one set of draws, made ready for fitting controls and for judging them.

A control is fitted by regressing the values on features of mean 0, so that the intercept estimates the mean. Fits are
compared by cross-validation on the checked rows. Ridge regression has a formula for the error at rows that are left
out, so it needs no refitting. A net has none, and is judged on rows that are held out from its fit.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from adaptvr._approximators.ridge_path import RidgePath
from adaptvr._base.budget import Budget
from adaptvr._base.typing import Array
from adaptvr._stein.features import Features, Term, batches
from adaptvr._stein.frame import Frame, spread
from adaptvr._stein.polynomials import MOST_TERMS, PolynomialGradients, monomials
from adaptvr._stein.scored_draws import ScoredDraws
from adaptvr._stein.tuning import (
    FEW_ROWS,
    LEAST_HOPE,
    LONGEST_LEFT_OUT_BLOCK,
    MOST_CHECKED_ROWS,
    MOST_CHECKED_VALUES,
    MOST_HOPE,
    MOST_UNPENALISED_TERMS,
    RIDGE_ROWS_PER_COLUMN,
    RIDGE_WORK,
    SAMPLED_INTEGRANDS,
    UNTRIED_HOPE,
)

HELD_PARTS, HELD_EVERY = 20, 5
WORK_PER_SECOND = 1e10  # A slow core manages this many operations in products of matrices.


@dataclass(frozen=True)
class Fit:
    """A control for every integrand, in the standardised units of `SteinData.values`.

    `errors` has each checked row's residual when it is left out, times the square root of its weight. If `is_held_out`,
    it has only the checked rows that are held out.
    """

    name: str
    terms: Sequence[Term]
    errors: Array
    is_held_out: bool = False

    @property
    def variances(self) -> Array:
        return losses(self.errors)


@dataclass(frozen=True)
class SteinData:
    """Standardised draws, and the rows on which fits to them are judged.

    `points` and `scores` are in the coordinates of `frame`, and `values` are the integrands less `centres`, divided by
    `units`. `modes` labels each row's mode. Rows are left out `block` at a time, because neighbours in a chain are
    alike. `checked` lists the rows of the blocks that judge a fit, and `boosts` has the square root of the number of
    rows that each stands for. `best` is each integrand's least variance so far. `known` has fits that need not be
    made again. `trial_work` is what a candidate of no particular promise may cost.
    """

    frame: Frame
    points: Array
    scores: Array
    values: Array
    centres: Array
    units: Array
    weights: Array
    modes: Array
    block: int
    checked: Array
    boosts: Array
    rng: np.random.Generator
    budget: Budget
    best: Array | float = 1.0
    known: Sequence[Fit] = ()
    trial_work: float = math.inf

    @classmethod
    def of(cls, draws: ScoredDraws, modes: Array, rng: np.random.Generator, budget: Budget) -> SteinData:
        # A fit with one overwhelming weight would be a fit to one point.
        weights = np.minimum(draws.weights, np.quantile(draws.weights, 0.9) * math.sqrt(len(draws)))
        weights = weights / weights.sum()
        frame, units = Frame.of(draws.points, draws.scores, weights), spread(draws.values, weights)
        centres = draws.values[0] + weights @ (draws.values - draws.values[0])
        values = (draws.values - centres) / np.where(units > 0, units, np.inf)
        block = 1 if draws.memory == 1 else max(min(2 * draws.memory, LONGEST_LEFT_OUT_BLOCK, len(draws) // 8), 1)
        points, scores = frame(draws.points, draws.scores)
        checks = _checks(points, scores, weights, block, len(units), rng)
        return cls(frame, points, scores, values, centres, units, weights, modes, block, *checks, rng, budget)

    def __len__(self) -> int:
        return len(self.points)

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    @property
    def is_held(self) -> Array:
        """The fifth of the rows that a fit with no formula for leaving rows out must not see."""
        return np.arange(len(self)) * HELD_PARTS // len(self) % HELD_EVERY == HELD_EVERY // 2

    def work(self, columns: int) -> float:
        """About how many operations a ridge regression on so many columns takes. Those on small arrays count extra."""
        rows, integrands = len(self.checked), len(self.units)
        used = min(len(self), rows + max(RIDGE_ROWS_PER_COLUMN * columns, RIDGE_WORK / max(columns, 1) ** 2))
        return columns * (used + 2 * rows) * (columns + 150) + 8 * columns**3 + 8 * rows * (columns + 100) * integrands

    def gain(self, before: Array | float, after: Array | float) -> float:
        """The factor by which the integrands' variances fall, as a geometric mean."""
        ratios = np.clip(before, 1e-30, 1e30) / np.clip(after, 1e-30, 1e30) * np.ones(len(self.units))
        return float(np.exp(np.log(ratios[self.units > 0]).mean()))

    def has_time_for(self, work: float) -> bool:
        return self.trial_work == math.inf or work < WORK_PER_SECOND * self.budget.seconds_left

    def is_worth(self, work: float, hope: float | None = None) -> bool:
        """Whether to spend this work on a candidate that may cut the best variances by the factor `hope`.

        Time and variance trade one for one, since the user could sample for longer. A kind of control that has not
        been tried has the more hope, the more variance is left. Few draws were probably costly, and so deserve more.
        """
        hope = UNTRIED_HOPE * self.gain(self.best, 1.0) if hope is None else hope
        hope = min(max(hope, LEAST_HOPE, (FEW_ROWS / len(self)) ** 2), MOST_HOPE)
        return work <= hope * self.trial_work and self.has_time_for(work)

    def unrotated(self) -> SteinData:
        """The same draws on the model's own axes."""
        if (rotation := self.frame.rotation).size == 0:
            return self
        frame = replace(self.frame, rotation=np.empty((0, 0)))
        return replace(self, frame=frame, points=self.points @ np.linalg.inv(rotation), scores=self.scores @ rotation)

    def thinned(self, most: int) -> SteinData:
        """At most so many evenly spaced rows, on which settings can be tried quickly."""
        if len(self) <= most:
            return self
        step = len(self) / most
        rows, block = (np.arange(most) * step).astype(int), math.ceil(self.block / step)
        points, scores, weights = self.points[rows], self.scores[rows], self.weights[rows] / self.weights[rows].sum()
        checked, boosts = _checks(points, scores, weights, block, len(self.units), self.rng)
        small = replace(self, points=points, scores=scores, weights=weights, checked=checked, boosts=boosts)
        return replace(small, values=self.values[rows], modes=self.modes[rows], block=block)

    def exact_part(self, degree: int | None) -> PolynomialGradients:
        """The polynomials that are fitted with no penalty; by default up to degree 2, as the draws allow."""
        for trial in (2, 1, 0) if degree is None else (degree,):
            most = (
                min(len(self) / 3 / math.sqrt(self.block), MOST_UNPENALISED_TERMS)
                if degree is None
                else min(len(self) / 2, MOST_TERMS)
            )
            if (factors := monomials(self.dimension, trial, most=most)) is not None:
                return PolynomialGradients(factors)
        raise ValueError(
            f"`degree={degree}` in {self.dimension} dimensions has too many terms for the {len(self):,} distinct draws "
            "that a fold is fitted on. Lower it, or leave it to be chosen."
        )

    def free_columns(self, rows: Array, exact: Features) -> Array:
        """The columns that have no penalty: an intercept for each mode, and the features of `exact`."""
        intercepts = self.modes[rows, None] == np.arange(self.modes.max() + 1)
        return np.hstack([intercepts, exact(self.points[rows], self.scores[rows])])

    def ridge(self, name: str, exact: Features, features: Features, scaling: Array, ridge: float | None = None) -> Fit:
        """Regress on ``features @ scaling``, where a vector stands for a diagonal, with a ridge for each integrand."""

        def weighted(rows: Array, boost: float = 1.0) -> tuple[Array, Array]:
            self.budget.charge()
            columns = features(self.points[rows], self.scores[rows])
            columns = columns * scaling if scaling.ndim == 1 else columns @ scaling
            table, roots = (
                np.hstack([self.free_columns(rows, exact), columns]),
                np.sqrt(boost * self.weights[rows, None]),
            )
            return np.multiply(table, roots, out=table), self.values[rows] * roots

        def products(table: Array, targets: Array) -> Array:
            return np.hstack([table.T @ table, table.T @ targets])

        first, others = self.modes.max() + 1, np.setdiff1d(np.arange(len(self)), self.checked)
        table, targets = weighted(self.checked)
        gram, width = products(table, targets), table.shape[1]
        # A wide regression gains little from more than several rows a column, and costs most.
        step = max(math.ceil(len(others) / max(RIDGE_ROWS_PER_COLUMN * width, RIDGE_WORK / width**2)), 1)
        for part in batches(len(others[::step]), 1, 2000) if len(others) else ():
            gram += products(*weighted(others[::step][part], step))
        path = RidgePath(gram, first + exact.size, targets.shape[1], ridge)
        choices, errors = self._best_ridges(path, path.rotated(table), targets)
        free, penalised = np.split(path.coefficients(choices)[first:], [exact.size])
        penalised = penalised * scaling[:, None] if scaling.ndim == 1 else scaling @ penalised
        terms = [Term(self.frame, exact, free), Term(self.frame, features, penalised)]
        return Fit(name, terms, errors)

    def _best_ridges(self, path: RidgePath, rotated: Array, targets: Array) -> tuple[Array, Array]:
        """Each integrand's ridge and its errors. A few, from the worst fitted to the best, make a shortlist."""
        # A control that mimics a constant fits well and leaves the mean in doubt. So half of the loss is the
        # jackknife's variance of the mean, in which each error counts by its row's influence on the intercepts.
        influences = path.influences(rotated, np.bincount(self.modes, self.weights))
        factors = (self.boosts * np.sqrt((1 + influences**2 / self.weights[self.checked]) / 2))[:, :, None]
        ranked = np.argsort(path.explained)[np.count_nonzero(self.units == 0) - (not self.units.any()) :]
        sample = np.unique(ranked[np.linspace(0, len(ranked) - 1, SAMPLED_INTEGRANDS).round().astype(int)])
        trials = path.singly_left_out(rotated, targets, sample) * factors
        choices = losses(trials).argmin(axis=0)
        if self.block == 1 and len(sample) == targets.shape[1]:
            return choices, trials[choices, :, sample].T
        # Rows that are left out singly still have their neighbours in the fit, which favours too small a ridge.
        shortlist = np.quantile(choices, [0, 0.3, 0.7, 1], method="nearest") + np.array([0, 1, 1, 2])
        choices, errors = np.zeros(targets.shape[1], dtype=int), np.full(targets.shape, np.inf)
        for ridge in np.unique(np.minimum(shortlist, len(path.ridges) - 1)).tolist():
            trial = path.left_out(rotated, targets, self.block, ridge) * factors[ridge]
            is_better = losses(trial) <= losses(errors)
            choices[is_better], errors = ridge, np.where(is_better, trial, errors)
        return choices, errors


def losses(errors: Array) -> Array:
    """The sums of squares over the rows of (..., rows, integrands). One that is NaN counts as infinite."""
    return np.nan_to_num(np.einsum("...rk,...rk->...k", errors, errors), nan=np.inf, posinf=np.inf)


# A candidate fits one control, or None if that is pointless, and returns the candidates to try next.
Candidate = Callable[[SteinData], tuple[Fit | None, Sequence["Candidate"]]]


def _checks(
    points: Array, scores: Array, weights: Array, block: int, integrands: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Choose the checked rows and their boosts.

    Most of a good control's error is at the outermost draws, so their blocks are always checked. The rest are sampled.
    """
    blocks = np.arange(len(points) // block * block).reshape(-1, block)
    half = int(np.clip(MOST_CHECKED_VALUES / integrands, MOST_CHECKED_ROWS / 4, MOST_CHECKED_ROWS)) // block // 2
    if len(blocks) <= 2 * half:
        return blocks.ravel(), np.ones(blocks.size)
    reach = (np.square(points).sum(axis=1) + np.square(scores).sum(axis=1)) * weights**0.25
    order = np.argsort(-reach[blocks].max(axis=1))
    chosen = np.append(order[:half], rng.choice(order[half:], half, replace=False))
    return blocks[chosen].ravel(), np.repeat([1, math.sqrt((len(blocks) - half) / half)], half * block)
