"""Damped Gauss-Newton (Levenberg-Marquardt) steps on the parameters of a vector approximator."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from adaptvr._approximators.lbfgs import quasi_newton
from adaptvr._approximators.marquardt import DampingRule, damped_descent
from adaptvr._approximators.neural_net import NeuralNet
from adaptvr._base.budget import Budget
from adaptvr._base.typing import Array
from adaptvr._continuous.tuning import (
    FIRST_NEWTON_DAMPING,
    LEAST_NEWTON_DAMPING,
    MODULE_FIRST_STEP,
    MODULE_ITERATIONS,
    ROUGH_VALUE_ITERATIONS,
    ROUGH_VALUE_ROWS,
)
from adaptvr._continuous.vector_approximator import VectorApproximator


class Level(NamedTuple):
    """A loss's value, with functions that work out its derivatives if they are needed."""

    value: float
    # In the `solved` parameters: a Jacobian J, for which JᵀJ stands for half the curvature, and half the gradient.
    derivatives: Callable[[], tuple[Array, Array]]
    gradient: Callable[[], Array]  # This is half the gradient in all the parameters.


Loss = Callable[[VectorApproximator], Level]


def _easing(achieved: float) -> float:
    return 0.25 if achieved > 0.75 else 0.7 if achieved > 0.4 else 1.5


# These losses are noisy and far from quadratic, so the damping falls more slowly than for least squares.
CAUTIOUS = DampingRule(5, 6, _easing, least=LEAST_NEWTON_DAMPING, most_carried=10.0)


def descend(
    vector: VectorApproximator, loss: Loss, max_iterations: int, damping: float, budget: Budget
) -> tuple[VectorApproximator, float]:
    """Take up to `max_iterations` steps. Returns the new approximator, and the damping to go on with.

    If those steps leave some parameters out, L-BFGS then moves them all.
    """
    solved = vector.solved

    def moved(own: Array) -> VectorApproximator:
        parameters = vector.parameters.copy()
        parameters[solved] = own
        return vector.at(parameters)

    def in_solved(own: Array) -> tuple[float, Callable[[], tuple[Array, Array]]]:
        level = loss(moved(own))

        def equations() -> tuple[Array, Array]:
            jacobian, gradient = level.derivatives()
            return (jacobian.T @ jacobian).astype(float), gradient.astype(float)

        return level.value, equations

    def in_all(parameters: Array) -> tuple[float, Array]:
        level = loss(vector.at(parameters))
        return level.value, 2 * level.gradient()

    if len(solved):
        own, damping = damped_descent(
            in_solved, vector.parameters[solved], max_iterations, budget, damping, _scales, CAUTIOUS
        )
        vector = moved(own)
    if len(solved) < len(vector.parameters):
        iterations = MODULE_ITERATIONS * max_iterations
        vector = vector.at(
            quasi_newton(in_all, vector.parameters, iterations, budget, MODULE_FIRST_STEP * vector.units)
        )
    return vector, damping


def _scales(curvatures: Array) -> Array:
    """Each weight's damping. It has a floor, as a weight with little effect now can have much after a long step."""
    return curvatures + 0.1 * curvatures.mean() + 1e-300


def regression(vector: VectorApproximator, times: Array, states: Array, targets: Array, weights: Array) -> Loss:
    """The weighted squared distance of the first outputs from the rows of `targets`."""
    inputs, roots = vector.inputs(times, states), np.sqrt(weights, dtype=np.float32)

    def loss(trial: VectorApproximator) -> Level:
        outputs, entering = trial.forward(inputs)
        errors = ((outputs[: len(targets)] - targets) * roots).astype(np.float32).ravel()

        def derivatives() -> tuple[Array, Array]:
            rows = np.eye(len(targets), len(outputs))
            jacobian = np.vstack([trial.jacobian(entering, row[:, None] * roots, 1) for row in rows])
            return jacobian, errors @ jacobian

        def gradient() -> Array:
            cotangents = np.zeros_like(outputs)
            cotangents[: len(targets)] = errors.reshape(len(targets), -1) * roots
            return trial.gradient(entering, cotangents)

        return Level(float(errors @ errors), derivatives, gradient)

    return loss


def summed(*losses: Loss) -> Loss:
    def loss(trial: VectorApproximator) -> Level:
        values, parts, slopes = zip(*(own(trial) for own in losses), strict=True)

        def derivatives() -> tuple[Array, Array]:
            jacobians, gradients = zip(*(own() for own in parts), strict=True)
            return np.vstack(jacobians), np.sum(gradients, axis=0)

        return Level(sum(values), derivatives, lambda: np.sum([own() for own in slopes], axis=0))

    return loss if len(losses) > 1 else losses[0]


def fitted_value(
    times: Array, states: Array, targets: Array, steps: int, rng: np.random.Generator
) -> dict[str, VectorApproximator | float]:
    """Fit a small net to the targets, and return it as the value attributes of a control or a sampler."""
    rows = rng.permutation(len(targets))[:ROUGH_VALUE_ROWS]
    level, unit = float(targets[rows].mean()), float(np.clip(targets[rows].std(), 1e-30, 1e30))
    wanted = ((targets[rows] - level) / unit).astype(np.float32)
    vector = VectorApproximator.of(NeuralNet(hidden=(8, 8)), times[rows], states[rows], steps, np.ones(1), 1, rng)
    loss = regression(vector, times[rows], states[rows], wanted[None], np.ones(len(rows)))
    vector = descend(vector, loss, ROUGH_VALUE_ITERATIONS * (len(rows) > 100), FIRST_NEWTON_DAMPING, Budget())[0]
    return {
        "_value": VectorApproximator(vector.frame, None, vector.shapes, vector.scales * unit, vector.parameters),
        "_level": level,
    }
