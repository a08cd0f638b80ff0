"""Stochastic gradient descent (SGD), with optional Adam scaling and Polyak-Ruppert averaging.

The gradient's noise does not vanish at the minimum, so the step size must decay or the iterates be averaged.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from adaptvr._base.arguments import one_of, whole_number
from adaptvr._base.typing import Array
from adaptvr._optimise.objective import Observation, Oracle
from adaptvr._optimise.optimiser import Optimiser
from adaptvr._optimise.tuning import (
    CAUTIOUS_STEP_SIZE,
    EXPECTED_LOSS_STEP_SIZE,
    EXPECTED_LOSS_UPDATES,
    FEWEST_SGD_UPDATES,
)
from adaptvr._training.schedules import Schedule, step_size_at
from adaptvr._training.trainer import Report, Task

ADAM_DECAYS = np.array([[0.9], [0.999]])  # These are the published decay rates of Adam's two moments.


@dataclass(frozen=True)
class DescentState:
    oracle: Oracle
    step_size: float
    parameters: Array
    average: Array
    moments: Array
    first: Observation | None = None
    updates: int = 0
    steps: int = 0
    steps_above: int = 0


class SGD(Optimiser):
    """``w ← w − step · g``, where g is any unbiased estimate of the gradient.

    One step of the loop is a pass over the rows of a sum, with at least 50 updates; 10 updates for an `ExpectedLoss`;
    and one for a `PolicySearch`. With no budget it takes 200 steps.

    Parameters
    ----------
    step_size : float, optional
        By default one over the measured curvature of a sum, 0.1 for an `ExpectedLoss`, and 0.01 for a policy or for a
        sum with `adaptive`.
    schedule : {"polynomial", "harmonic", "constant"} or callable, optional
        The factor on step k of the loop: ``(1 + k / 5)`` to the power −0.6, −1 or 0. By default the first, or the last
        for a policy.
    averaging : bool, optional
        Whether to return the mean of the iterates (Polyak and Juditsky, 1992), each weighted by its number so that
        the start is forgotten. By default it does, except for a policy.
    adaptive : bool, optional
        Whether to scale the updates as Adam does (Kingma and Ba, 2015). By default it does, except for a sum.
    batch_size : int, optional
        Rows, draws or episodes for each update. By default 32 rows, 64 draws or 16 episodes.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(500, 2))
    >>> av.train(av.LinearLoss(X, X @ [1, -2], "squared"), trainer=av.SGD(), max_steps=10, rng=0).coef_.round(2)
    array([ 1., -2.])
    """

    def __init__(
        self,
        step_size: float | None = None,
        *,
        schedule: Schedule | None = None,
        averaging: bool | None = None,
        adaptive: bool | None = None,
        batch_size: int | None = None,
    ) -> None:
        self.step_size, self.schedule, self.averaging = step_size, schedule, averaging
        self.adaptive, self.batch_size = adaptive, batch_size

    def init(self, task: Task) -> DescentState:
        start, problem = self._start(task), task.problem
        for name in ("averaging", "adaptive"):
            one_of(name, getattr(self, name), (None, True, False))
        size, step_size = (
            None if self.batch_size is None else whole_number("batch_size", self.batch_size),
            self.step_size,
        )
        if step_size is None and problem._is_sum and not self.adaptive:
            step_size = 1 / problem._curvature(start, task.rng, size or problem._batch_size)
        if step_size is None:
            step_size = CAUTIOUS_STEP_SIZE if problem._is_maximised or problem._is_sum else EXPECTED_LOSS_STEP_SIZE
        first = problem._exact(start) if problem._is_sum else None
        return DescentState(problem.oracle(task.rng, size), step_size, start, start, np.zeros((2, len(start))), first)

    def step(self, task: Task, state: DescentState) -> tuple[DescentState, Report]:
        problem, is_sum = task.problem, task.problem._is_sum
        schedule = self.schedule or ("constant" if problem._is_maximised else "polynomial")
        size, before, seen = step_size_at(state.steps, state.step_size, schedule), state, list[Observation]()
        with np.errstate(all="ignore"):  # An overflow is reported below as divergence.
            for _ in range(self._updates(task)):
                task.budget.charge(seen[-1].evaluations if seen else 0)
                seen.append(state.oracle(state.parameters))
                task.budget.record(seen[0].evaluations * (len(seen) == 1))
                state = self._updated(
                    state, seen[-1].gradient, size, not is_sum if self.adaptive is None else self.adaptive
                )
                if not np.abs(state.parameters).max() < 1e30:
                    seen[-1] = seen[-1]._replace(loss=math.inf)
                    break
            # A single observation is of the parameters before its update.
            shown = before if len(seen) == 1 and not is_sum else state
            is_averaged = not problem._is_maximised if self.averaging is None else self.averaging
            parameters = shown.average if is_averaged else shown.parameters
            losses, gradients, errors = (np.mean(column, axis=0) for column in list(zip(*seen, strict=True))[:3])
            whole = Observation(float(losses), gradients, float(errors) / math.sqrt(len(seen)))
            whole, first = problem._exact(parameters) if is_sum and losses < math.inf else whole, state.first or seen[0]
            report, above = self._report(
                task, parameters, whole, first, state.steps_above, step_size=size, **dict(seen[-1].figures)
            )
        return replace(state, first=first, steps=state.steps + 1, steps_above=above), report

    def _updates(self, task: Task) -> int:
        if task.problem._is_sum:
            return max(len(task.problem._weights) // (self.batch_size or task.problem._batch_size), FEWEST_SGD_UPDATES)
        return 1 if task.problem._is_maximised else EXPECTED_LOSS_UPDATES

    def _updated(self, state: DescentState, gradient: Array, size: float, is_adaptive: bool) -> DescentState:
        updates, moments = state.updates + 1, state.moments
        if is_adaptive:
            moments = ADAM_DECAYS * moments + (1 - ADAM_DECAYS) * [gradient, gradient**2]
            mean, square = moments / (1 - ADAM_DECAYS**updates)
            gradient = mean / (np.sqrt(square) + 1e-12)
        parameters = state.parameters - size * gradient
        average = state.average + 2 / (updates + 1) * (parameters - state.average)
        return replace(state, parameters=parameters, average=average, moments=moments, updates=updates)
