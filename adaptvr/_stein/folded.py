"""A control that was fitted once for each fold, and the standard errors of the means that it gives."""

from __future__ import annotations

import collections
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from adaptvr._base.budget import Budget, BudgetExhausted
from adaptvr._base.threads import ignoring
from adaptvr._base.typing import Array
from adaptvr._stein.chain_means import Means
from adaptvr._stein.control import SteinControl
from adaptvr._stein.frame import spread
from adaptvr._stein.regression import SteinRegression, SteinSettings, SteinState
from adaptvr._stein.scored_draws import ScoredDraws
from adaptvr._stein.tuning import (
    DRAWS_PER_CLIPPED_OUTLIER,
    LARGE_SAMPLE,
    MOST_UNSEEN_FACTOR,
    UNSEEN_TAIL,
)
from adaptvr._training.loop import Training
from adaptvr._training.loop_state import StopCriteria
from adaptvr._training.trainer import Task

HUGE = 1e300
FEW_DRAWS = 3
FITTING_SHARE = 0.75  # Of a fold's time. The rest is for applying its control.


@dataclass(frozen=True)
class Folded:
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
    ) -> Folded:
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

    def clipped_to(self, reach: Array) -> Folded:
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
