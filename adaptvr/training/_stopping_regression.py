"""Learns an optimal stopping problem's value by regression backwards in time (Tsitsiklis and Van Roy, 2001).

Each training step is one pass, with more basis functions than the last, judged by the gap between its two bounds.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from adaptvr._typing import Array
from adaptvr.approximators._kernels import spread_centres
from adaptvr.approximators._stopping_rule import DatedValue, Outlook, StoppingRule
from adaptvr.estimators._stopping import stopped_paths
from adaptvr.problems._continuous_chain import OptimalStopping
from adaptvr.sampling._noise_streams import independent
from adaptvr.training._trainer import Quality, Report, Task, Trainer

FIRST_BUMPS, PASSES = 20, 3
PATHS_PER_BUMP, CHECKED_PATHS = 50, 500
PUSH = 2.0  # standard deviations, by which half of the paths are spread further
RIDGE = 1e-9
ROWS_AT_ONCE = 1000


class StoppingRegression(Trainer):
    def __repr__(self) -> str:
        return "LeastSquares()"

    def init(self, task: Task) -> int:
        if task.approximator is not None and not isinstance(task.approximator, StoppingRule):
            raise ValueError(
                "An OptimalStopping problem has its own basis, whose means are closed forms. Leave `approximator` out."
            )
        return 0

    def step(self, task: Task, state: int) -> tuple[int, Report]:
        problem: OptimalStopping = task.problem
        size = FIRST_BUMPS * 2**state * min(len(problem.initial_state), 4)
        rule = _backward_pass(task, size, _spread_paths(task, PATHS_PER_BUMP * size))
        seed = task.rng.integers(2**63)
        streams = [np.random.default_rng(seed) for _ in range(2)]
        lower, upper = (
            stopped_paths(problem, rule, bound, CHECKED_PATHS, independent(problem._dimension, rng), rng, task.budget)
            for bound, rng in zip(("controlled", "dual"), streams, strict=True)
        )
        low, high = float(lower.scores.mean()), float(upper.scores.mean())
        gap = abs(high - low) + float(lower.scores.std() + upper.scores.std()) / math.sqrt(CHECKED_PATHS)
        quality = Quality(gap / max(abs(low), abs(high), 1e-300), log_spread=math.log(gap + 1e-300))
        figures = {"lower": low, "upper": high, "bumps": size}
        return state + 1, Report(rule, quality, figures, done="converged" * (state + 1 == PASSES))

    def fallback(self, task: Task) -> StoppingRule:
        """A value of 0, which still gives true bounds."""
        size, steps = len(task.problem.initial_state), task.problem.steps
        frame = np.outer([0.0, 0.0, 1.0], np.ones(size))
        blank = DatedValue(frame, np.zeros((1, size)), np.ones(1), np.zeros(size + 2), np.array([0.0, 1.0]))
        return StoppingRule()._with(n_features_in_=size, _values=(blank,) * steps, _floors=np.zeros(steps))


def _spread_paths(task: Task, count: int) -> list[Array]:
    """The states at steps 1, 2, …"""
    problem, rng = task.problem, task.rng
    count = min(count, int(3e7 / problem.steps / len(problem.initial_state)))
    drifts = PUSH / math.sqrt(problem.steps) * rng.standard_normal((problem._dimension, count)) * (np.arange(count) % 2)
    states = [problem._start(count)]
    for t in range(problem.steps):
        task.budget.charge(count)
        states.append(problem._advance(t, states[-1], problem._noise_from(drifts + rng.standard_normal(drifts.shape))))
    return states[1:]


def _backward_pass(task: Task, size: int, paths: list[Array]) -> StoppingRule:
    problem, values = task.problem, []
    is_positive = np.all([states.min(axis=0) > 0 for states in paths], axis=0) & (problem.initial_state > 0)
    least = float(problem._rewards(problem.steps, paths[-1]).min())
    for t in range(problem.steps, 0, -1):
        states = paths[t - 1]
        targets = problem._rewards(t, states)
        if values:
            task.budget.charge(len(states) * (1 + 2 * problem._dimension))
            blocks = np.array_split(states, math.ceil(len(states) / ROWS_AT_ONCE))
            going_on = np.concatenate([Outlook.of(problem, values[-1], t, block).expected for block in blocks])
            targets = np.maximum(targets, problem.discount * going_on)
        values.append(_fitted(states, targets, is_positive, size, task.rng))
    # Going on is worth at least what the worst last reward is.
    floors = least * problem.discount ** np.arange(problem.steps, 0, -1)
    return StoppingRule()._with(n_features_in_=len(is_positive), _values=tuple(values[::-1]), _floors=floors)


def _fitted(states: Array, targets: Array, is_positive: Array, size: int, rng: np.random.Generator) -> DatedValue:
    raw = np.where(is_positive, np.log(np.maximum(states, 1e-300)), states)
    spreads = np.where(raw.std(axis=0) > 1e-12 * np.abs(raw).max(axis=0), raw.std(axis=0), 1.0)
    frame = np.stack([is_positive, raw.mean(axis=0), spreads])
    points = (raw - frame[1]) / frame[2]
    centres = spread_centres(points, size, rng)
    nearest = np.sort(cdist(centres, centres), axis=1)[:, 1 : 2 + states.shape[1]]
    widths = nearest.mean(axis=1) * math.sqrt(states.shape[1]) if len(centres) > 1 else np.ones(1)
    value = DatedValue(frame, centres, widths, np.empty(0), np.empty(0))
    features = value.features(points)
    gram = features.T @ features
    signed = linalg.cho_solve(linalg.cho_factor(gram + RIDGE * len(points) * np.eye(len(gram))), targets @ features)
    return value._replace(
        signed=signed, positive=_positive_fit(features[:, [*range(len(centres)), -1]], np.abs(targets))
    )


def _positive_fit(features: Array, targets: Array) -> Array:
    """A sampler needs small relative errors. Its constant is floored, so that all noise stays possible."""
    from scipy import optimize

    typical = float(targets.mean()) or 1.0
    weights = 1 / (targets / typical + 0.05)
    weighted = features * weights[:, None]
    gram = weighted.T @ weighted
    root = linalg.cholesky(gram + 1e-9 * gram.diagonal().max() * np.eye(len(gram)))
    wanted = linalg.solve_triangular(root, (weights * targets / typical) @ weighted, trans="T")
    coefficients = optimize.nnls(root, wanted, maxiter=50 * len(gram))[0]
    coefficients[-1] = max(coefficients[-1], 0.01)
    return coefficients
