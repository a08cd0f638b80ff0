"""Least squares for Stein controls.

Each step fits one candidate: a polynomial, a kernel or a net. Any combination of controls still has mean 0, so the
result is the convex combination with the least cross-validated error. That is stacked regression.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from adaptvr._approximators.kernel_ridge import KernelRidge
from adaptvr._approximators.linear_basis import LinearBasis
from adaptvr._approximators.neural_net import NeuralNet
from adaptvr._base.arguments import whole_number
from adaptvr._base.typing import Array
from adaptvr._stein.control import SteinControl, scaled
from adaptvr._stein.data import Candidate, Fit, SteinData
from adaptvr._stein.hierarchy_fits import hierarchy_candidate
from adaptvr._stein.kernel_fits import kernel_candidates
from adaptvr._stein.modes import separate_modes
from adaptvr._stein.net_fits import net_candidates
from adaptvr._stein.polynomial_fits import polynomial_candidates
from adaptvr._stein.scored_draws import ScoredDraws
from adaptvr._stein.stacking import blend
from adaptvr._stein.tuning import (
    DEFAULT_NET_HIDDEN,
    FEWEST_DRAWS_IN_MODE,
    FEWEST_NET_ROWS,
    MOST_NET_DIMENSIONS,
    MOST_NET_INTEGRANDS,
    TRIAL_WORK,
)
from adaptvr._training.trainer import Quality, Report, Task, Trainer

# An unfitted approximator gives the kind of control and its settings. None stands for trying all three kinds.
SteinSettings = LinearBasis | KernelRidge | NeuralNet | None
EXACT = 1e-22  # A control that leaves this share of the variance is exact, so nothing more is tried.


@dataclass(frozen=True)
class SteinState:
    draws: ScoredDraws
    data: SteinData
    waiting: Sequence[Candidate]
    fits: Sequence[Fit]


class SteinRegression(Trainer):
    """The trainer of a Stein control. Its task's problem is `ScoredDraws`, and its approximator `SteinSettings`."""

    def init(self, task: Task) -> SteinState:
        return self._begun(
            task, task.problem, separate_modes(task.problem.points, task.problem.scores, task.rng), False
        )

    def after(self, task: Task, state: SteinState) -> SteinState:
        """A first state on draws that another task has prepared. The default takes over its fits, and is thrifty."""
        data, first = replace(state.data, budget=task.budget, best=1.0), list[Candidate]()
        if task.approximator is None:
            data = replace(data, best=state.data.best, known=state.fits[1:], trial_work=TRIAL_WORK)
            first.append(hierarchy_candidate)
        waiting = [*first, *_candidates(task.approximator, data, None)] if data.dimension and data.units.any() else []
        return SteinState(state.draws, data, waiting, [state.fits[0], *data.known])

    def step(self, task: Task, state: SteinState) -> tuple[SteinState, Report]:
        data, waiting, fit = state.data, state.waiting, None
        while waiting and fit is None:
            with np.errstate(all="ignore"):
                # A fit that overflows has an infinite error, and so is not chosen.
                fit, further = waiting[0](data)
            waiting, fit = [*further, *waiting[1:]], None if any(fit is own for own in data.known) else fit
        fits = state.fits if fit is None else [*state.fits, fit]
        shares, variances = blend(data, fits)
        terms = [
            term for fit, share in zip(fits, shares, strict=True) for term in scaled(fit.terms, share * data.units)
        ]
        control = SteinControl._of(
            terms, state.draws.points, len(data.units), getattr(task.approximator, "module", None)
        )
        errors = data.units * np.sqrt(variances * (data.weights @ data.weights))
        control = control._with(_levels=data.centres, _spreads=data.units, _errors=errors)
        figures: dict[str, Any] = {"tried": fits[-1].name, "leading": fits[shares.sum(axis=1).argmax()].name}
        figures["modes"] = int(data.modes.max() + 1)
        done = "converged" if variances.max() < EXACT else "" if waiting else "all tried"
        report = Report(control, Quality(math.sqrt(variances.max())), figures, done, is_cumulative=True)
        return replace(state, data=replace(data, best=variances), waiting=waiting, fits=fits), report

    def finish(self, task: Task, state: SteinState, best: SteinControl) -> SteinControl:
        draws = state.draws
        with np.errstate(all="ignore"):
            left = draws.values - state.data.centres - best._values(draws.points, draws.scores)
        return best._with(_levels=state.data.centres + draws.weights @ left)

    def fallback(self, task: Task) -> SteinControl:
        return SteinControl._of((), task.problem.points, task.problem.values.shape[1])

    def _begun(self, task: Task, draws: ScoredDraws, modes: Array, in_normal_space: bool) -> SteinState:
        # A mode with only a few draws could not be left out to judge a fit, so it takes no part in fitting.
        sizes = np.bincount(modes)
        used = sizes[modes] >= min(FEWEST_DRAWS_IN_MODE * draws.memory, sizes.max())
        fitted, labels = (
            draws if used.all() else draws.only(np.flatnonzero(used)),
            np.unique(modes[used], return_inverse=True)[1],
        )
        data, normals = SteinData.of(fitted, labels, task.rng, task.budget), draws.points if in_normal_space else None
        waiting = _candidates(task.approximator, data, normals) if data.dimension and data.units.any() else []
        nothing = data.exact_part(0)
        return SteinState(draws, data, waiting, [data.ridge("no control", nothing, nothing, np.ones(0))])


def require_stein_settings(approximator: Any) -> None:
    if approximator is None:
        return
    if not isinstance(approximator, LinearBasis | KernelRidge | NeuralNet):
        raise TypeError(
            "For a Stein control, `approximator` must be av.LinearBasis(), av.KernelRidge(), av.NeuralNet() or None, "
            f"but got {approximator!r:.80}."
        )
    if (
        approximator.log
        or approximator.guess is not None
        or getattr(approximator, "basis", "polynomial") != "polynomial"
    ):
        raise ValueError(
            "A Stein control takes no `log`, no `guess`, and no `basis` but polynomials, as it needs exact "
            "derivatives. Use av.KernelRidge() for bumps, or av.NeuralNet(module) for a function of your own."
        )
    if getattr(approximator, "degree", None) is not None:
        whole_number("degree", approximator.degree, minimum=0)
    approximator._check_settings()


def _candidates(settings: SteinSettings, data: SteinData, normals: Array | None) -> list[Candidate]:
    if isinstance(settings, LinearBasis):
        return polynomial_candidates(settings, data, normals)
    if isinstance(settings, KernelRidge):
        return kernel_candidates(settings)
    if isinstance(settings, NeuralNet):
        return net_candidates(settings, data, most_steps=25, patience=4)
    candidates = polynomial_candidates(LinearBasis(), data, normals)
    if (
        1 < data.dimension <= MOST_NET_DIMENSIONS
        and len(data.units) <= MOST_NET_INTEGRANDS
        and len(data) >= FEWEST_NET_ROWS
    ):
        candidates += net_candidates(
            NeuralNet(hidden=DEFAULT_NET_HIDDEN), data, most_steps=8 if data.dimension <= 12 else 6, patience=2
        )
    return candidates + kernel_candidates(KernelRidge())
