"""From checked draws to each integrand's mean and verdict: test the draws, control the values, and judge the result."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from adaptvr._base.budget import Budget, BudgetExhausted
from adaptvr._base.calls import until_interrupt
from adaptvr._base.estimate import _Figures
from adaptvr._base.threads import one_thread
from adaptvr._base.typing import Array
from adaptvr._stein.control import SteinControl
from adaptvr._stein.cross_fitting import cross_fitted
from adaptvr._stein.estimate import between_modes, controlled_figures, doubts, tail_errors
from adaptvr._stein.frame import spread
from adaptvr._stein.identity_checks import identity_fault
from adaptvr._stein.mixing_checks import Tails, examined_tails, modes_of_chains
from adaptvr._stein.regression import SteinSettings
from adaptvr._stein.scored_draws import ScoredDraws
from adaptvr._stein.tuning import FEWEST_DISTINCT_DRAWS, NECK_CAUTION

MOST_INTEGRANDS, MOST_VALUES = 20_000, 50_000_000
VALUES_AT_ONCE = 8_000_000
PER_INTEGRAND = ("mean", "standard_error", "variance", "freedom")
PLAIN, NO_TIME = "plain mean", ", as there was no time for a control"
FITTING_SHARE = 0.85  # Of the time. The rest is for the error bars.


class ControlledMeans(NamedTuple):
    figures: _Figures
    plain: _Figures
    doubts: Sequence[str]  # Each integrand has one, which is empty if nothing is wrong with it in particular.
    fault: str = ""  # This is wrong with the draws, and so with every integrand.
    method: str = PLAIN
    control: SteinControl | None = None


def require_size(draws: int, integrands: int, remedy: str) -> None:
    if draws < 2:
        raise ValueError(f"Give at least 2 draws, but there are {draws}.")
    if integrands > MOST_INTEGRANDS or (integrands > 500 and draws * integrands > MOST_VALUES):
        raise ValueError(
            f"There are {integrands:,} integrands at {draws:,} draws. The limit is {MOST_INTEGRANDS:,} of them, and "
            f"beyond 500, {MOST_VALUES:,} values in all. {remedy}"
        )


def controlled_means(
    draws: ScoredDraws,
    approximator: SteinSettings | SteinControl,
    coordinate: Callable[[int], str],
    budget: Budget,
    rng: np.random.Generator,
) -> ControlledMeans:
    """The plain means stand in where no control can be trusted, and where time runs out or Ctrl-C comes first."""
    with one_thread():
        if isinstance(approximator, SteinControl):
            _require_applicable(approximator, draws)
        plain = controlled_figures(draws, None, 0.0)
        with until_interrupt():
            return _checked(draws, plain, approximator, coordinate, budget, rng)
        return ControlledMeans(plain, plain, doubts(draws, None, plain.standard_error))


def _checked(
    draws: ScoredDraws,
    plain: _Figures,
    approximator: SteinSettings | SteinControl,
    coordinate: Callable[[int], str],
    budget: Budget,
    rng: np.random.Generator,
) -> ControlledMeans:
    no_doubts = [""] * draws.values.shape[1]
    if len(draws) < FEWEST_DISTINCT_DRAWS:
        fault = f"There are only {len(draws)} distinct draws, too few for a control or an interval. Take more."
        fault += " For chains of one parameter, give shape (chains, draws, 1)." * (draws.points.shape[1] > len(draws))
        return ControlledMeans(plain, plain, no_doubts, f"{fault} This result is the plain mean.")
    fault = identity_fault(draws, coordinate)
    if (modes := modes_of_chains(draws)).any() and not fault:
        return ControlledMeans(*between_modes(draws, modes), method=f"{PLAIN}, as the chains are in different modes")
    # A missed tail breaks the identity too, and is the more helpful cause to name.
    tails = Tails() if modes.any() else examined_tails(draws, coordinate)
    if fault := tails.fault or fault:
        return ControlledMeans(plain, plain, no_doubts, f"{fault} This result is the plain mean.")
    if isinstance(approximator, SteinControl):
        controls, least_errors, method = _applied(approximator, draws)
        figures = controlled_figures(draws, controls, least_errors)
        return ControlledMeans(
            figures, plain, doubts(draws, controls, figures.standard_error), "", method, approximator
        )
    # Fitting holds about twenty copies of the values, so many integrands take turns.
    turns = np.array_split(range(len(no_doubts)), min(math.ceil(draws.values.size / VALUES_AT_ONCE), len(no_doubts)))
    parts = [
        _fitted(replace(draws, values=draws.values[:, own]), approximator, budget, 1 / (len(turns) - done), rng)
        for done, own in enumerate(turns)
    ]
    each, reasons, methods, fitted = zip(*parts, strict=True)
    joined: dict[str, Any] = {name: np.hstack([getattr(own, name) for own in each]) for name in PER_INTEGRAND}
    if tails.has_neck and draws.memory > 1:
        # A chain with a fixed step is slow to enter a neck, and a control narrows the interval more than that bias.
        errors = joined["standard_error"]
        joined["standard_error"] = np.clip(plain.standard_error, errors, NECK_CAUTION * errors)
    means = ControlledMeans(plain._replace(**joined), plain, [*itertools.chain(*reasons)], method=PLAIN + NO_TIME)
    if methods[0] == PLAIN:
        return means
    method = methods[0] + f"; the last integrands have the {means.method}" * (PLAIN in methods)
    return means._replace(method=method, control=SteinControl._side_by_side(fitted))


def _fitted(
    draws: ScoredDraws, settings: SteinSettings, budget: Budget, share: float, rng: np.random.Generator
) -> tuple[_Figures, list[str], str, SteinControl]:
    try:
        budget.charge()
        controls, least_errors, control, method = cross_fitted(draws, settings, budget.share(FITTING_SHARE), share, rng)
    except BudgetExhausted:
        figures, nothing = (
            controlled_figures(draws, None, 0.0),
            SteinControl._of((), draws.points, draws.values.shape[1]),
        )
        return figures, doubts(draws, None, figures.standard_error), PLAIN, nothing
    figures = controlled_figures(draws, controls, np.maximum(least_errors, tail_errors(draws, controls)))
    found = doubts(draws, controls, figures.standard_error)
    if (is_doubtful := np.array(list(map(bool, found))) & draws.values.any(axis=0)).any():
        figures = figures._replace(mean=np.where(is_doubtful, _steadier_means(control, draws, figures), figures.mean))
    return figures, found, method, control._with(_errors=figures.standard_error)


def _steadier_means(control: SteinControl, draws: ScoredDraws, figures: _Figures) -> Array:
    """The means under the average of the folds' controls, where that is within a standard error of the estimate.

    When one far excursion dominates the error, its own fold's control has to extrapolate there. The others have seen
    it.
    """
    with np.errstate(all="ignore"):
        means = draws.weights @ (draws.values - control._values(draws.points, draws.scores))
        return np.where(np.abs(means - figures.mean) < figures.standard_error, means, figures.mean)


def _applied(control: SteinControl, draws: ScoredDraws) -> tuple[Array, Array, str]:
    """Apply a control that was fitted to other draws. Return its values, a floor on the errors, and the method.

    A control errs mostly beyond the draws that trained it. A smaller new sample may not go there, so its error is not
    allowed below that of training.
    """
    with np.errstate(all="ignore"):
        controls = control._values(draws.points, draws.scores)
        helps = spread(draws.values - controls, draws.weights) <= spread(draws.values, draws.weights)
    least_errors = control._errors * min(math.sqrt(control._count / len(draws)), 1)
    method = "a Stein control fitted to other draws" + ", left out where it did not help" * (not helps.all())
    return np.where(helps, controls, 0), helps * least_errors, method


def _require_applicable(control: SteinControl, draws: ScoredDraws) -> None:
    control._require_state_size(draws.points.shape[1])
    if control._in_normal_space:
        raise ValueError(
            "This control is a function of the normal variables behind a problem's inputs, not of draws and scores. "
            "Use av.martingale_control_variate(problem, control, n=...)."
        )
    if control._integrands != draws.values.shape[1]:
        raise ValueError(
            f"The control was fitted to {control._integrands} integrand(s), but `values` has {draws.values.shape[1]}."
        )
    if (share := control._share_seen(draws.points)) > 0.02:
        raise ValueError(
            f"About {share:.0%} of these draws trained this control, so it would give a biased mean and too narrow an "
            "interval. Give only new draws, or leave out `approximator` to fit afresh on all of them."
        )
