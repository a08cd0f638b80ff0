"""An approximator's least squares as a finite sum, so that SVRG or SGD can fit it."""

from __future__ import annotations

from typing import Any

import numpy as np

from adaptvr._approximators.differentiable import Differentiable, Linear
from adaptvr._base.typing import Array
from adaptvr._optimise.objective import Observation, Sum
from adaptvr._optimise.optimiser import Optimiser
from adaptvr._optimise.tuning import (
    LINEAR_PRECONDITIONER_DAMPING,
    NET_PRECONDITIONER_DAMPING,
    PRECONDITIONER_STATES,
    REGRESSION_EPOCHS,
    REGRESSION_ROWS_PER_UPDATE,
)
from adaptvr._training.loop import Training
from adaptvr._training.loop_state import StopCriteria
from adaptvr._training.trainer import Task


class RegressionSum(Sum):
    """Half the weighted mean squared error of an approximator, in preconditioned coordinates.

    The parameters z stand for the approximator's θ₀ + L⁻ᵀ z, where L Lᵀ is the damped Gauss-Newton matrix at θ₀. That
    evens out the curvature, on which the speed of a gradient method depends.
    """

    _batch_size = REGRESSION_ROWS_PER_UPDATE

    def __init__(self, approximator: Differentiable, states: Array, outputs: Array, weights: Array) -> None:
        self._approximator, self._weights = approximator, weights / weights.sum()
        self._inputs, self._targets = approximator._inputs(states), outputs - approximator._offsets(states)
        jacobian = approximator._gradients(states[:: len(states) // PRECONDITIONER_STATES + 1])
        curvature = jacobian.T @ jacobian / len(jacobian)
        share = LINEAR_PRECONDITIONER_DAMPING if isinstance(approximator, Linear) else NET_PRECONDITIONER_DAMPING
        damping = share * approximator._damping_scales(curvature.diagonal())
        self._units = np.linalg.inv(np.linalg.cholesky(curvature + np.diag(damping))).T

    def initial_parameters(self) -> Array:
        return np.zeros(len(self._units))

    def _own(self, parameters: Array) -> Array:
        return self._approximator.parameters_ + self._units @ parameters

    def _over(self, parameters: Array, rows: Array | slice, factors: Array) -> Observation:
        own, inputs = self._own(parameters), self._inputs[rows]
        errors = self._approximator._forward(own, inputs) - self._targets[rows]
        parts = [
            (left.T * (factors * errors) @ right).ravel()
            for left, right in self._approximator._gradient_factors(own, inputs)
        ]
        return Observation(float(factors @ errors**2) / 2, np.concatenate(parts) @ self._units)


def fitted_by(
    optimiser: Optimiser, task: Task, approximator: Differentiable, states: Array, outputs: Array, weights: Array
) -> Differentiable:
    """The approximator after a few epochs of the optimiser. Its parameters are NaN if that diverged."""
    approximator = approximator._narrowed(states, approximator._outputs(states) - outputs, weights)
    problem = RegressionSum(approximator, states, outputs, weights)
    # Rows that are visited again are not evaluations of the model.
    training = Training(
        Task(problem, None, task.purpose, task.rng, task.budget.detached()),
        optimiser,
        StopCriteria(REGRESSION_EPOCHS, patient=False),
    )
    training.run(progress=False)
    solution: Any = training.result()
    return approximator._with(
        parameters_=problem._own(solution.parameters_) * (np.nan if training.ended == "failed" else 1)
    )._widened()
