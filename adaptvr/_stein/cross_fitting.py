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
from adaptvr._stein.regression import SteinRegression, SteinSettings, SteinState
from adaptvr._stein.scored_draws import ScoredDraws
from adaptvr._stein.tuning import CROSS_FITTING_FOLDS, DRAWS_PER_CLIPPED_OUTLIER, MOST_SAFEGUARD_TERMS, OUTLIER_LEEWAY
from adaptvr._training.loop import Training
from adaptvr._training.loop_state import StopCriteria
from adaptvr._training.trainer import Task

HUGE = 1e300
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
        with np.errstate(over="ignore"):
            shares /= 1 + (chosen.errors / np.maximum(simple.errors, 1e-300)) ** 4
        shares = np.where(shares > 0.98, 1, shares) * ~lopsided(draws, chosen.controls)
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
    return CrossFit(controls, both.errors * both.caution, control, (chosen if shares.mean() >= 0.5 else simple).method)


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

    @property
    def caution(self) -> Array:
        """A factor from 1 to 3 on the error bar, which grows with the control's gain.

        The nearer a control is to exact, the more of its error lies beyond all the draws, unseen even by the jackknife.
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            gains = np.nan_to_num(np.log10(Means.of(self.draws, self.draws.values).errors / self.errors))
        return np.clip(gains - 0.5, 1, 3)

    @cached_property
    def _usual_errors(self) -> Array:
        return Means.of(self.draws, self.draws.values - self.controls).errors

    @property
    def method(self) -> str:
        leading = collections.Counter(fit.history[-1]["leading"] for fit in self.fits).most_common(1)[0][0]
        modes = int(np.median([fit.history[-1]["modes"] for fit in self.fits]))
        note = f"; {modes} separate modes are weighed by their draws" * bool(modes > 1)
        return f"Stein controls cross-fitted on {len(self.fits)} folds, led by: {leading}{note}"
