"""Learns a martingale control variate for a continuous chain, by least squares on whole paths.

With Hermite polynomials Hₖ of the noise zₜ and learned coefficients aₖ, a path scores

    total − Σₜ discountᵗ · Σₖ aₖ(t, Xₜ) · Hₖ(zₜ).

The sum has mean 0 for any aₖ, so training can minimise the sample variance of the scores directly. This is known as
empirical variance minimisation. Each step fits the control to the latest paths, and then measures it on fresh ones.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from adaptvr._base.typing import Array
from adaptvr._continuous.batch_sizes import batch_size_for
from adaptvr._continuous.estimators import controlled
from adaptvr._continuous.gauss_newton import Level, Loss, descend, fitted_value
from adaptvr._continuous.hermite import hermite_terms, mean_zero_terms, term_count
from adaptvr._continuous.learned import NoiseControl
from adaptvr._continuous.measures import NoiseMeasure
from adaptvr._continuous.module_vector import own_module, vector_kind
from adaptvr._continuous.paths_on_workers import continuous_paths
from adaptvr._continuous.problems import ContinuousChain
from adaptvr._continuous.recorded_steps import RecordedSteps
from adaptvr._continuous.tuning import (
    CONTROL_ITERATIONS,
    FEWEST_PAYING_PATHS,
    FIRST_NEWTON_DAMPING,
    HERMITE_DEGREE_SCALE,
    PLAIN_PILOT_PATHS,
)
from adaptvr._continuous.vector_approximator import VectorApproximator, own_functions
from adaptvr._continuous.walk import Walked
from adaptvr._training.trainer import Quality, Report, Task, Trainer

LONGEST_PLAIN_PATH = 20_000  # A plain path with more steps than this is taken to be endless.
NOTHING_PAID = (
    "Too few plain paths paid anything to learn a control from. A control leaves rare events rare: use "
    'purpose="importance_sampling".'
)
ENDLESS = (
    f"Some plain paths had not ended after {LONGEST_PLAIN_PATH:,} steps, so no control can be learned from them. "
    'Let `stop` also end paths that can no longer pay, or use purpose="importance_sampling".'
)


def plain_pilot(task: Task) -> Walked:
    longest = task.problem.steps or LONGEST_PLAIN_PATH
    pilot = continuous_paths(task, NoiseMeasure(), PLAIN_PILOT_PATHS, longest, records=True)
    if pilot.cut_off.any():
        raise ValueError(ENDLESS)
    return pilot


@dataclass(frozen=True)
class ControlState:
    control: NoiseControl
    length: float  # The latest paths had this many steps on average.
    steps: RecordedSteps | None = None
    totals: Array | None = None  # Each path's total is held in the control's unit.
    damping: float = FIRST_NEWTON_DAMPING


class ControlLeastSquares(Trainer):
    def __repr__(self) -> str:
        return "LeastSquares()"

    def init(self, task: Task) -> ControlState:
        pilot = plain_pilot(task)
        visits, length = pilot.visits, float(pilot.lengths.mean())
        return ControlState(self._blank(task, visits.times, visits.states), length)

    def step(self, task: Task, state: ControlState) -> tuple[ControlState, Report]:
        if state.steps is None:
            state = self._with_fresh_paths(task, state)[0]
        assert state.steps is not None and state.totals is not None
        if np.count_nonzero(state.totals) < FEWEST_PAYING_PATHS:
            return state, Report(state.control, Quality(math.inf), warning=NOTHING_PAID)
        loss = _variance(state.control._vector, state.steps, state.totals)
        vector, damping = descend(state.control._vector, loss, CONTROL_ITERATIONS, state.damping, task.budget)
        state, walked = self._with_fresh_paths(
            task, replace(state, control=state.control._with(_vector=vector), damping=damping)
        )
        scores = _totals(walked) - walked.controls
        spread, plain = float(scores.std()), float(_totals(walked).std())
        quality = Quality(spread / max(abs(scores.mean()), 1e-3 * plain, 1e-300), log_spread=math.log(spread + 1e-300))
        figures = {"mean": float(scores.mean()), "spread": spread, "plain_spread": plain, "path_length": state.length}
        return state, Report(state.control, quality, figures | {"paths": len(scores)})

    def finish(self, task: Task, state: ControlState, best: NoiseControl) -> NoiseControl:
        """Add a rough value function. Its target is what a path went on to pay, less the rest of the martingale."""
        steps, vector = state.steps, best._vector
        assert steps is not None and state.totals is not None
        paid = steps.costs - best._unit * steps.along(vector, steps.inputs(vector), _increments(_terms(steps)))
        to_go = steps.spread(state.totals * best._unit - steps.sums(steps.costs - paid)) - steps.before(paid)
        rows = steps.discounts > 1e-3
        targets = to_go[rows] / steps.discounts[rows]
        return best._with(**fitted_value(steps.times[rows], steps.states[rows], targets, vector.frame.steps, task.rng))

    def fallback(self, task: Task) -> NoiseControl:
        return self._blank(task, np.zeros(1, dtype=int), task.problem._start(1))

    def _blank(self, task: Task, times: Array, states: Array) -> NoiseControl:
        """The control to start from: a trained one if it was given, and otherwise one whose coefficients are all 0."""
        chain: ContinuousChain = task.problem
        if isinstance(task.approximator, NoiseControl):
            task.approximator._require_fit(chain)
            return task.approximator
        dimension, count = chain._dimension, term_count(chain._dimension)
        degrees = np.repeat(np.arange(hermite_terms(dimension)[0]), dimension)
        scales = HERMITE_DEGREE_SCALE ** np.concatenate([degrees, np.ones(count - len(degrees))])
        given = task.approximator
        vector = vector_kind(given).of(given, times, states, chain.steps or 0, scales, count, task.rng)
        return NoiseControl(own_functions(given), own_module(given))._with(
            log_=False, n_features_in_=states.shape[1], _dimension=dimension, _vector=vector, _unit=0.0,
            **fitted_value(times[:1], states[:1], np.zeros(1), 0, task.rng),
        )  # fmt: skip

    def _with_fresh_paths(self, task: Task, state: ControlState) -> tuple[ControlState, Walked]:
        chain, control = task.problem, state.control
        count = batch_size_for(task, state.length, control._vector)
        walked = continuous_paths(task, controlled(chain, control), count, records=True)
        totals, length = _totals(walked), float(walked.lengths.mean())
        # The first batch sets the unit, so that the coefficients to be learned are of order 1.
        if control._unit == 0:
            spread = float(totals.std()) or float(np.abs(totals).max()) or 1.0
            control = control._with(_unit=spread / math.sqrt(np.square(walked.visits.discounts).sum() / count))
        steps = RecordedSteps.of(walked, np.arange(count))
        return ControlState(control, length, steps, totals / control._unit, state.damping), walked


def _totals(walked: Walked) -> Array:
    return walked.running + walked.payoffs * np.exp(walked.log_discounts)


def _terms(steps: RecordedSteps) -> Array:
    return mean_zero_terms(steps.normals) * steps.discounts


def _increments(terms: Array) -> Callable[[Array, slice], Array]:
    """A function that gives each recorded step's discounted martingale increment, from the coefficients."""
    return lambda outputs, rows: np.einsum("kn,kn->n", outputs, terms[:, rows])


def _variance(vector: VectorApproximator, steps: RecordedSteps, totals: Array) -> Loss:
    """The loss: the sum of squared deviations of the paths' scores from their mean."""
    inputs, terms = steps.inputs(vector), _terms(steps)
    increments = _increments(terms)

    def loss(trial: VectorApproximator) -> Level:
        errors = steps.sums(steps.along(trial, inputs, increments)) - totals
        errors -= errors.mean()

        def derivatives() -> tuple[Array, Array]:
            jacobian = steps.by_path(steps.jacobian(trial, inputs, lambda _, rows: terms[:, rows]))
            return jacobian - jacobian.mean(axis=0), errors.astype(np.float32) @ jacobian

        def gradient() -> Array:
            factors = steps.spread(errors)
            return steps.gradient(trial, inputs, lambda _, rows: terms[:, rows] * factors[rows])

        return Level(float(errors @ errors), derivatives, gradient)

    return loss
