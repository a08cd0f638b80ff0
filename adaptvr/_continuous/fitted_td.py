"""Fitted TD(λ) on a continuous chain. It needs only regression, so it suits any approximator, and gives a plain v.

Each step regresses v on λ-returns, which are worked out backwards along each path:

    Gₜ = costₜ − ΔMₜ + discount · (λ · Gₜ₊₁ + (1 − λ) · v(Xₜ₊₁)).

ΔMₜ is the increment of the martingale control that v implies. It has mean 0, and cancels more of the returns' noise as
v improves.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from adaptvr._approximators.base import Approximator
from adaptvr._base.budget import Budget
from adaptvr._base.typing import Array
from adaptvr._base.workers import simulate_in_pieces
from adaptvr._continuous.control_training import NOTHING_PAID, plain_pilot
from adaptvr._continuous.estimators import controlled, value_function
from adaptvr._continuous.measures import NoiseControlled, NoiseMeasure
from adaptvr._continuous.problems import ContinuousChain
from adaptvr._continuous.tuning import FEWEST_PAYING_PATHS, TD_BATCH_STEPS, TD_FITTED_ROWS, TD_ITERATIONS
from adaptvr._continuous.vector_approximator import with_time
from adaptvr._continuous.walk import Walked, walk
from adaptvr._training.trainer import Quality, Report, Task, Trainer


@dataclass(frozen=True)
class _Noted(NoiseControlled):
    """A control that keeps each step's martingale increments, as the returns need them."""

    noted: list[Array] = field(default_factory=list)

    def increments(self, t: int, states: Array, normals: Array) -> Array:
        self.noted.append(super().increments(t, states, normals))
        return self.noted[-1]


def _noted_walk(
    chain: ContinuousChain, measure: NoiseMeasure, count: int, _: slice, rng: np.random.Generator, budget: Budget
) -> tuple[Walked, list[Array]]:
    return walk(chain, measure, count, rng, budget, records=True), getattr(measure, "noted", [])


@dataclass(frozen=True)
class FittedState:
    value: Approximator | None
    rows: tuple[Array, Array]  # These are the inputs and the targets of the next regression.
    length: float


class FittedTD(Trainer):
    _unused_settings = ("step_size", "schedule", "lstd", "optimiser")

    def __init__(self, trace_decay: float = 1.0) -> None:
        self.trace_decay = trace_decay

    def __repr__(self) -> str:
        return "LeastSquares()" if self.trace_decay == 1 else f"TD(trace_decay={self.trace_decay})"

    def init(self, task: Task) -> FittedState:
        pilot = plain_pilot(task)
        value = task.approximator if task.approximator._is_fitted else None
        return self._measured(task, value, float(pilot.lengths.mean()))[0]

    def step(self, task: Task, state: FittedState) -> tuple[FittedState, Report]:
        inputs, targets = state.rows
        value = state.value or task.approximator._with(log=False)._started(inputs, targets, False, task.rng)
        state, walked = self._measured(
            task, value._fitted(inputs, targets, np.ones(len(targets)), TD_ITERATIONS), state.length
        )
        scores = walked.scores()[0]
        spread, mean = float(scores.std()), float(scores.mean())
        quality = Quality(spread / max(abs(mean), 1e-300), log_spread=math.log(spread + 1e-300))
        warning = NOTHING_PAID if walked.pays.sum() < FEWEST_PAYING_PATHS else ""
        return state, Report(state.value, quality, {"mean": mean, "path_length": state.length}, warning=warning)

    def fallback(self, task: Task) -> Approximator:
        if task.approximator._is_fitted:
            return task.approximator
        inputs = with_time(0, task.problem._start(1), task.problem.steps is not None)
        return task.approximator._with(log=False)._started(inputs, np.zeros(1), False, task.rng)

    def _measured(self, task: Task, value: Approximator | None, length: float) -> tuple[FittedState, Walked]:
        """Simulate a batch with `value` as the control, and turn it into rows for the next regression."""
        chain = task.problem
        measure = NoiseMeasure() if value is None else _Noted(**vars(controlled(chain, value)))
        affordable = task.budget.evaluations_left / (4 + 4 * measure.extra_steps)
        count = int(max(min(max(TD_BATCH_STEPS / length, 300), TD_FITTED_ROWS, affordable / length), 16))
        ((walked, noted),) = simulate_in_pieces(
            partial(_noted_walk, chain, measure, count), count, task.rng, task.budget, may_split=False
        )
        visits, returns = walked.visits, walked.payoffs * np.exp(walked.log_discounts)
        targets, end = np.empty(len(visits.times)), len(visits.times)
        # Visits are stored in order of time, so each time's visits are one slice.
        for t, size in reversed(list(enumerate(np.bincount(visits.times).tolist()))):
            rows, end = slice(end - size, end), end - size
            paths, discounts = visits.paths[rows], visits.discounts[rows]
            returns[paths] += visits.costs[rows]
            if noted:
                returns[paths] -= discounts * noted[t]
            targets[rows] = returns[paths] / np.maximum(discounts, 1e-300)
            if value is not None and self.trace_decay < 1:
                guesses = discounts * value_function(chain, value)(t, visits.states[rows])
                returns[paths] += (1 - self.trace_decay) * (guesses - returns[paths])
        kept = task.rng.permutation(len(targets))[:TD_FITTED_ROWS]
        inputs = with_time(visits.times[kept], visits.states[kept], chain.steps is not None)
        return FittedState(value, (inputs, targets[kept]), float(walked.lengths.mean())), walked
