"""Cross-fitting: a Stein control for each fold of the draws, trained on the other folds.

A control has mean 0 only at draws that did not shape it. Applied to its own training draws it would bias the mean and
narrow the interval. Cross-fitting avoids that, and still uses every draw for the estimate.
"""

from __future__ import annotations

import collections
import contextlib
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from adaptvr._approximators.linear_basis import LinearBasis
from adaptvr._base.budget import Budget, BudgetExhausted
from adaptvr._base.calls import until_interrupt
from adaptvr._base.threads import ignoring
from adaptvr._base.typing import Array
from adaptvr._stein.chain_means import Means, lopsided
from adaptvr._stein.control import SteinControl, scaled
from adaptvr._stein.data import WORK_PER_SECOND
from adaptvr._stein.frame import Frame, spread
from adaptvr._stein.polynomials import PolynomialGradients, monomials
from adaptvr._stein.regression import SteinRegression, SteinSettings, SteinState
from adaptvr._stein.scored_draws import ScoredDraws
from adaptvr._stein.tuning import (
    CROSS_FITTING_FOLDS,
    DRAWS_PER_CLIPPED_OUTLIER,
    LARGE_SAMPLE,
    MOST_SAFEGUARD_TERMS,
    MOST_UNSEEN_FACTOR,
    MOST_WIDE_FOLD_ROWS,
    MOST_WIDE_MEMORY,
    MOST_WIDE_SHARE,
    MOST_WIDE_TERMS,
    OUTLIER_LEEWAY,
    UNSEEN_TAIL,
    WIDE_FOLDS,
    WIDE_GAIN,
)
from adaptvr._stein.wide_quadratics import left_out_fits
from adaptvr._training.loop import Training
from adaptvr._training.loop_state import StopCriteria
from adaptvr._training.trainer import Task

HUGE = 1e300
FEW_DRAWS = 3
FITTING_SHARE = 0.75  # Of a fold's time. The rest is for applying its control.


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
    simple = _Folded.of(draws, safeguard, folds, budget, rng)
    reach = OUTLIER_LEEWAY * np.abs(draws.weights[:, None] * simple.deviations).max(axis=0) / draws.weights[:, None]
    chosen, shares = simple, np.ones(draws.values.shape[1])
    with until_interrupt(), contextlib.suppress(BudgetExhausted):
        chosen = _Folded.of(draws, settings, folds, budget.share(share), rng, simple.states).clipped_to(reach)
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
        with until_interrupt():
            return _with_wide_quadratics(draws, found, simple, chosen.errors, budget.share(share))
    return found


def _with_wide_quadratics(
    draws: ScoredDraws, found: CrossFit, linear: _Folded, errors: Array, budget: Budget
) -> CrossFit:
    """Blend in the quadratics that were too many for the folds, unless the control so far gains more than they may."""
    frame = Frame.of(draws.points, draws.scores, draws.weights)
    factors = monomials(frame.dimension, 2, most=min(MOST_WIDE_TERMS, MOST_WIDE_SHARE * len(draws)))
    if (
        factors is None
        or len(factors) <= MOST_SAFEGUARD_TERMS
        or draws.memory > MOST_WIDE_MEMORY
        or not linear.errors.any()
    ):
        return found
    lead = np.median(np.square(linear.errors[linear.errors > 0] / np.maximum(errors[linear.errors > 0], 1e-300)))
    work = len(factors) ** 2 * (len(draws) + len(factors) / 3)
    if lead > WIDE_GAIN * (1 - len(factors) / len(draws)) or work > WORK_PER_SECOND * budget.seconds_left:
        return found
    stretches = np.array_split(np.arange(len(draws)), max(WIDE_FOLDS, len(draws) // MOST_WIDE_FOLD_ROWS))
    term, controls, levels = left_out_fits(draws, frame, PolynomialGradients(factors), stretches)
    wide = _Folded(draws, (), (), list(map(len, stretches)), controls, levels)
    shares = _shares(draws, wide, found.errors / np.maximum(wide.cautious_errors, 1e-300) * wide.errors)
    terms = (*scaled(found.control._terms, 1 - shares), *scaled([term], shares))
    method = f"Stein controls cross-fitted on {len(stretches)} folds, led by: polynomial of degree 2"
    return CrossFit(
        shares * controls + (1 - shares) * found.controls,
        shares * wide.cautious_errors + (1 - shares) * found.errors,
        found.control._with(_terms=terms),
        method if shares.mean() >= 0.5 else found.method,
    )


def _shares(draws: ScoredDraws, own: _Folded, rival_errors: Array) -> Array:
    """A control's share beside a rival. It has none where its mean is clearly not 0."""
    with np.errstate(over="ignore"):
        shares = 1 / (1 + (own.errors / np.maximum(rival_errors, 1e-300)) ** 4)
    return np.where(shares > 0.98, 1, shares) * ~lopsided(draws, own.controls)


@dataclass(frozen=True)
class _Folded:
    """One kind of control, fitted for each fold and evaluated on that fold's draws."""

    draws: ScoredDraws
    fits: tuple[SteinControl, ...]
    states: tuple[SteinState, ...]
    sizes: list[int]  # The folds are consecutive runs of rows, of these lengths.
    controls: Array
    levels: Array  # Each row has the integrands' means, as one fold's training estimated them.

    @classmethod
    def of(
        cls,
        draws: ScoredDraws,
        settings: SteinSettings,
        folds: list[tuple[Array, Array]],
        budget: Budget,
        rng: np.random.Generator,
        earlier: tuple[SteinState, ...] = (),
    ) -> _Folded:
        """`earlier` has each fold's last state under other settings, which saves preparing its draws again."""
        from joblib import Parallel, cpu_count, delayed

        # A module of the user's may not be safe on two threads.
        workers = min(cpu_count(), 2) if getattr(settings, "module", None) is None else 1

        def fitted(number: int, stream: np.random.Generator) -> tuple[SteinControl, SteinState, Array]:
            (train, test), trainer = folds[number], SteinRegression()
            # The folds that wait need their share of the time. Without an earlier fit, each needs one to end at all.
            turns = math.ceil(len(folds) / workers) - number // workers
            own = budget.share(FITTING_SHARE / turns if earlier else 1).detached()
            task = Task(
                earlier[number].draws if earlier else draws.only(train), settings, "control_variate", stream, own
            )
            state = trainer.after(task, earlier[number]) if earlier else None
            training = Training(task, trainer, StopCriteria(patient=False), state=state)
            training.run(progress=False)
            if training.best is None:
                raise BudgetExhausted
            control = training.result()
            assert isinstance(control, SteinControl)
            with np.errstate(all="ignore"):
                return control, training.state, control._values(draws.points[test], draws.scores[test])

        jobs = (delayed(fitted)(*numbered) for numbered in enumerate(rng.spawn(len(folds))))
        # The lasso's own filter could be lost, if another thread were swapping the filters as it was added.
        with ignoring(ConvergenceWarning, in_all_threads=True):
            fits, states, parts = zip(*Parallel(workers, require="sharedmem")(jobs), strict=True)
        levels = np.array([fit._levels for fit in fits])
        return cls(draws, fits, () if earlier else states, list(map(len, parts)), np.vstack(parts), levels)

    @property
    def deviations(self) -> Array:
        return self.draws.values - np.repeat(self.levels, self.sizes, axis=0) - self.controls

    def clipped_to(self, reach: Array) -> _Folded:
        """Clip the worst few deviations to `reach`. Any more would be a sign of a bad control, and so are left."""
        deviations = np.nan_to_num(self.deviations, nan=HUGE, posinf=HUGE, neginf=-HUGE)
        with np.errstate(over="ignore"):
            sizes = np.abs(deviations) / np.maximum(reach, 1e-300)
        if not (sizes > 1).any():
            return self
        rank = -1 - len(sizes) // DRAWS_PER_CLIPPED_OUTLIER
        is_clipped = (sizes > 1) & ((sizes >= np.partition(sizes, rank, axis=0)[rank]) | (np.abs(deviations) == HUGE))
        neutral = self.draws.values - np.repeat(self.levels, self.sizes, axis=0)
        return replace(self, controls=np.where(is_clipped, neutral - np.sign(deviations) * reach, self.controls))

    @property
    def jackknife(self) -> Array:
        """A jackknife standard error, from the spread of the folds' levels.

        A very good control errs mostly beyond the outermost draws, which shifts all its values alike. Only leaving
        those draws out shows that. It does so roughly, so it counts for more the more it exceeds the usual error.
        """
        gaps = self.levels - self.levels[0]
        errors = np.hypot.reduce(gaps - gaps.mean(axis=0)) * math.sqrt(1 - 1 / len(gaps))
        return errors * np.clip(errors / np.maximum(3 * self._usual_errors, 1e-300), 1, 2)

    @cached_property
    def errors(self) -> Array:
        return np.maximum(self._usual_errors, self.jackknife)

    @cached_property
    def cautious_errors(self) -> Array:
        """The nearer a control is to exact, the more of its error lies beyond the draws, unseen even by the jackknife.

        So the errors get a factor from 1 to 3, which grows with the gain. Two more allowances are for large samples,
        whose errors are small enough for a remote tail to matter. One is for a control that fails at the outermost few
        draws. The other is for a tail of mass 1 / n that differs in form from all that was drawn, as where a likelihood
        levels off. It has a limit, so that an exact control stays nearly so.
        """
        residuals = self.draws.values - self.controls
        with np.errstate(all="ignore"):
            ratios = np.nan_to_num(Means.of(self.draws, self.draws.values).errors / self.errors, nan=1.0)
            sizes = np.abs(residuals - np.median(residuals, axis=0)) * self.draws.weights[:, None]
            squares = np.square(sizes / sizes.max(axis=0))
            carried = np.nan_to_num(
                np.partition(squares, -FEW_DRAWS, axis=0)[-FEW_DRAWS:].sum(axis=0) / squares.sum(axis=0)
            )
            usual = self.errors * np.clip(np.log10(ratios) - 0.5, 1, 3)
        wider = np.maximum(usual, self.errors * np.minimum(3 * carried, ratios))
        unseen = UNSEEN_TAIL * spread(self.draws.values, self.draws.weights) / len(self.draws)
        wider = np.clip(unseen, wider, MOST_UNSEEN_FACTOR * wider)
        return usual + min(len(self.draws) / LARGE_SAMPLE, 1) ** 2 * (wider - usual)

    @cached_property
    def _usual_errors(self) -> Array:
        return Means.of(self.draws, self.draws.values - self.controls).errors

    @property
    def method(self) -> str:
        leading = collections.Counter(fit.history[-1]["leading"] for fit in self.fits).most_common(1)[0][0]
        modes = int(np.median([fit.history[-1]["modes"] for fit in self.fits]))
        note = f"; {modes} separate modes are weighed by their draws" * bool(modes > 1)
        return f"Stein controls cross-fitted on {len(self.fits)} folds, led by: {leading}{note}"
