"""Approximators whose output is a differentiable function of a vector of parameters.

A trainer gives residuals as a function of the outputs, with a sparse matrix of their `derivatives` in the outputs. The
chain rule turns that into the Jacobian in the parameters, which Levenberg-Marquardt steps need.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from scipy import sparse

from adaptvr._approximators.base import Approximator
from adaptvr._approximators.marquardt import FIRST_DAMPING, Residuals, marquardt_scales, minimise
from adaptvr._base.budget import Budget
from adaptvr._base.compile import compiled
from adaptvr._base.typing import Array

MAX_PARAMETERS = 5000  # A step solves a dense system of this size.
BLOCK = 2048  # This many states or residuals are handled at once, so that the work stays in the cache.


class Differentiable(Approximator):
    parameters_: Array
    _damping = FIRST_DAMPING  # It is carried from one fit to the next.

    @abstractmethod
    def _inputs(self, states: Array) -> Array:
        """The features that do not depend on the parameters, with one row for each state."""

    @abstractmethod
    def _forward(self, parameters: Array, inputs: Array) -> Array: ...

    @abstractmethod
    def _gradient_factors(self, parameters: Array, inputs: Array) -> list[tuple[Array, Array]]:
        """Pairs (a, b) whose row-wise outer products, laid end to end, are each output's gradient."""

    def _corrections(self, states: Array) -> Array:
        outputs = np.empty(len(states))
        for first in range(0, len(states), BLOCK):
            outputs[first : first + BLOCK] = self._forward(
                self.parameters_, self._inputs(states[first : first + BLOCK])
            )
        return outputs

    def _fitted(self, states: Array, outputs: Array, weights: Array, max_iterations: int) -> Self:
        roots = np.sqrt(weights / weights.sum())
        derivatives = sparse.diags_array(roots, format="csr")
        return self._minimised(states, lambda fitted: (roots * (fitted - outputs), lambda: derivatives), max_iterations)

    def _minimised(
        self,
        states: Array,
        residuals: Residuals,
        max_iterations: int,
        budget: Budget | None = None,
        float32: bool = False,
    ) -> Self:
        """A copy after up to `max_iterations` steps on residuals that are a function of the outputs at `states`.

        With `float32`, a faster method with less precision may be used.
        """
        inputs, offsets = self._inputs(states), self._offsets(states)

        def evaluate(parameters: Array) -> tuple[Array, Callable[[], sparse.csr_array]]:
            blocks = [self._forward(parameters, inputs[i : i + BLOCK]) for i in range(0, len(inputs), BLOCK)]
            return residuals(np.concatenate(blocks) + offsets)

        def equations(parameters: Array, errors: Array, derivatives: sparse.csr_array) -> tuple[Array, Array]:
            return self._normal_equations(parameters, inputs, errors, derivatives)

        parameters, damping = minimise(
            evaluate, self.parameters_, max_iterations, budget, self._damping, equations, self._damping_scales
        )
        return self._with(parameters_=parameters, _damping=damping)

    def _started(self, *arguments: Any, **options: Any) -> Self:
        started = super()._started(*arguments, **options)
        started.__dict__.pop("_damping", None)  # A second `fit` must not depend on the first.
        return started

    def _damping_scales(self, curvatures: Array) -> Array:
        return marquardt_scales(curvatures)

    def _gradients(self, states: Array) -> Array:
        """The gradient of each state's output in the parameters. Call it on what `_narrowed` gives."""
        return self._jacobian(self.parameters_, self._inputs(states), sparse.eye_array(len(states), format="csr"))

    def _narrowed(self, states: Array, errors: Array, weights: Array) -> Self:
        """The same function, with few enough parameters for `_gradients` and for a dense system in all of them.

        If it has to give up some directions, it keeps the one in which these weighted errors fall fastest.
        """
        return self

    def _widened(self) -> Self:
        """The same function, with all its parameters again."""
        return self

    def _can_grow(self) -> bool:
        return False

    def _with_room_for(self, states: Array, errors: Array, weights: Array) -> Self:
        """The same function, with new parameters that could remove these errors."""
        return self

    def _normal_equations(
        self, parameters: Array, inputs: Array, errors: Array, derivatives: sparse.csr_array
    ) -> tuple[Array, Array]:
        """JᵀJ and Jᵀ·errors, where J is the derivative of the residuals in the parameters."""
        curvature, gradient = np.zeros((len(parameters),) * 2), np.zeros(len(parameters))
        for first in range(0, len(errors), BLOCK):
            jacobian = self._jacobian(parameters, inputs, derivatives[first : first + BLOCK])
            curvature += jacobian.T @ jacobian
            gradient += errors[first : first + BLOCK] @ jacobian
        return curvature, gradient

    def _jacobian(self, parameters: Array, inputs: Array, derivatives: sparse.csr_array) -> Array:
        """The residuals' Jacobian in the parameters: `derivatives` times the matrix of the outputs' gradients."""
        used, columns = np.unique(derivatives.indices, return_inverse=True)
        jacobian, start = np.zeros((derivatives.shape[0], len(parameters))), 0
        for left, right in self._gradient_factors(parameters, inputs[used]):
            left, right = np.ascontiguousarray(left), np.ascontiguousarray(right)
            _add_outer_products(
                jacobian, start, derivatives.indptr.astype(np.int64), columns, derivatives.data, left, right
            )
            start += left.shape[1] * right.shape[1]
        return jacobian

    def _require_few_parameters(self, count: int, remedy: str) -> None:
        if count > MAX_PARAMETERS:
            raise ValueError(
                f"This {type(self).__name__} would have {count:,} parameters, and the limit is {MAX_PARAMETERS:,}. "
                + remedy
            )


class Linear(Differentiable):
    """The inputs are the basis functions, and the parameters their coefficients."""

    def _forward(self, parameters: Array, inputs: Array) -> Array:
        return inputs @ parameters

    def _gradient_factors(self, parameters: Array, inputs: Array) -> list[tuple[Array, Array]]:
        return [(np.ones((len(inputs), 1)), inputs)]


@compiled
def _add_outer_products(
    jacobian: Array, start: int, offsets: Array, columns: Array, derivatives: Array, left: Array, right: Array
) -> None:
    """Add one pair of gradient factors to the Jacobian. `offsets`, `columns` and `derivatives` are a CSR matrix."""
    width = right.shape[1]
    for row in range(len(jacobian)):
        for entry in range(offsets[row], offsets[row + 1]):
            source = right[columns[entry]]
            for i in range(left.shape[1]):
                factor = derivatives[entry] * left[columns[entry], i]
                block = jacobian[row, start + i * width : start + (i + 1) * width]
                for j in range(width):
                    block[j] += factor * source[j]
