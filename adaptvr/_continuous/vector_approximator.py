"""A vector approximator: several outputs as functions of the time and a continuous state.

The outputs are a control's Hermite coefficients, or the parameters of a proposal. They are linear in features that come
from the user's choice of `NeuralNet`, `LinearBasis` or `KernelRidge`. `module_vector.py` takes a torch module.

Arrays have one column for each state. They are float32, as rounding costs no accuracy in the estimate: a control or a
proposal is unbiased whatever its outputs are.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import clone

from adaptvr._approximators.differentiable import Linear
from adaptvr._approximators.kernel_ridge import KernelRidge
from adaptvr._approximators.layers import layer_matrices, shapes_with_heads
from adaptvr._approximators.linear_basis import LinearBasis
from adaptvr._approximators.neural_net import NeuralNet
from adaptvr._approximators.parts import part_from_arrays, part_to_arrays
from adaptvr._base.typing import Array
from adaptvr._continuous.tuning import LAYOUT_STATES, WHITENED_LIMIT, WHITENING_RIDGE

MOST_PARAMETERS = 6000  # A Gauss-Newton step solves a dense system of this size.


@dataclass(frozen=True)
class Whitening:
    """Centres states on their mean path, and whitens what is left."""

    trend: Array  # Each coordinate's mean is a polynomial in the share of the time that has gone.
    whitening: Array  # This matrix is applied to the centred states.
    steps: int  # It is 0 if time does not matter.

    @classmethod
    def around(cls, times: Array, states: Array, steps: int) -> Whitening:
        powers = np.vander(times / max(steps, 1), 3 if steps > 2 else 1)
        trend = np.linalg.lstsq(powers, states)[0]
        left = states - powers @ trend
        # Quantiles set the scale, as a few far states would otherwise squeeze all the others together.
        sizes = np.quantile(np.abs(left), 0.95, axis=0) / 2
        floors = 1e-9 * np.abs(states).max(axis=0)
        sizes = np.where(sizes > floors, sizes, np.maximum(np.abs(left).max(axis=0), 1e6 * floors))
        sizes[sizes == 0] = 1
        scaled = np.clip(left / sizes, -WHITENED_LIMIT, WHITENED_LIMIT)
        spreads, directions = np.linalg.eigh(scaled.T @ scaled / len(scaled))
        return cls(
            trend, (directions / np.sqrt(np.maximum(spreads, 0) + WHITENING_RIDGE)) @ directions.T / sizes, steps
        )

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> Whitening:
        return cls(arrays["trend"], arrays["whitening"], int(arrays["steps"].item()))

    @property
    def size(self) -> int:
        return len(self.whitening) + 3 * bool(self.steps)

    def coordinates(self, times: Array | int, states: Array) -> Array:
        """Rows of whitened states; then, if time matters, the time left's root, itself and its inverse; then ones."""
        size, centres = len(self.whitening), self.trend.T
        rows = np.empty((self.size + 1, len(states)), dtype=np.float32)
        if self.steps:
            gone = np.minimum(np.atleast_1d(times), self.steps - 1)
            centres = centres @ np.vander(gone / self.steps, len(self.trend)).T
            left = 1 - gone / self.steps
            rows[size], rows[size + 1], rows[size + 2] = (
                4 * np.sqrt(left) - 2.5,
                3 * left - 1.5,
                2 / (self.steps - gone),
            )
        rows[:size] = (self.whitening @ (states.T - centres)).clip(-WHITENED_LIMIT, WHITENED_LIMIT)
        rows[-1] = 1
        return rows


@dataclass(frozen=True)
class VectorApproximator:
    """``outputs = scales · (heads · features)``. The features are a net's last layer and inputs, or a basis."""

    frame: Whitening  # Saved runs hold it under this name.
    basis: Linear | None
    shapes: tuple[tuple[int, int], ...]  # The hidden layers come first and the heads last, as in `layers.py`.
    scales: Array  # There is one for each output. Outputs beyond the heads are learned constants.
    parameters: Array

    @classmethod
    def of(
        cls,
        approximator: Any,
        times: Array,
        states: Array,
        steps: int,
        scales: Array,
        varying: int,
        rng: np.random.Generator,
    ) -> VectorApproximator:
        """A new one for states like these, with all outputs 0. Only the first `varying` outputs depend on the state."""
        rows = rng.permutation(len(states))[:LAYOUT_STATES]
        times, states = times[rows], states[rows]
        whitening = Whitening.around(times, states, steps)
        if isinstance(approximator, NeuralNet):
            basis, shapes = None, shapes_with_heads(whitening.size, approximator._widths, varying)
        else:
            basis = _laid_out(approximator, _basis_inputs(approximator, whitening, times, states), rng)
            shapes = [(varying, len(basis.parameters_) + 1)]
        hidden = [rng.standard_normal(rows * columns) / np.sqrt(columns) for rows, columns in shapes[:-1]]
        parameters = np.concatenate([*hidden, np.zeros(varying * shapes[-1][1] + len(scales) - varying)])
        if len(parameters) > MOST_PARAMETERS:
            raise ValueError(
                f"With {varying} outputs for this noise, the {type(approximator).__name__} would have "
                f"{len(parameters):,} parameters, and the limit is {MOST_PARAMETERS:,}. Give av.train a smaller "
                "one, describe the model with fewer coordinates or less noise, or use av.monte_carlo."
            )
        return cls(whitening, basis, tuple(shapes), scales.astype(np.float32), parameters)

    def untrained(self) -> NeuralNet | Linear:
        """The approximator that a new one of the same form can be built on."""
        return (
            NeuralNet(hidden=tuple(rows for rows, _ in self.shapes[:-1])) if self.basis is None else clone(self.basis)
        )

    @property
    def solved(self) -> Array:
        """The positions of the parameters that `jacobian` covers, and so that a Gauss-Newton step moves."""
        return np.arange(len(self.parameters))

    @property
    def units(self) -> Array:
        """Each parameter's natural step, for L-BFGS."""
        return np.full(len(self.parameters), self.shapes[-1][1] ** -0.5)

    def at(self, parameters: Array) -> VectorApproximator:
        return replace(self, parameters=parameters)

    def raised_by(self, outputs: Array) -> VectorApproximator:
        """A copy with these constants added to the outputs."""
        parameters, (varying, columns) = self.parameters.copy(), self.shapes[-1]
        end = len(parameters) - len(self.scales) + varying
        parameters[end - (varying - 1) * columns - 1 : end : columns] += (outputs / self.scales)[:varying]
        parameters[end:] += (outputs / self.scales)[varying:]
        return self.at(parameters)

    def __call__(self, times: Array | int, states: Array) -> Array:
        return self.forward(self.inputs(times, states))[0]

    def inputs(self, times: Array | int, states: Array) -> Array:
        """The features that do not depend on the parameters, so that a fit can work them out once."""
        if self.basis is None:
            return self.frame.coordinates(times, states)
        features = self.basis._inputs(_basis_inputs(self.basis, self.frame, times, states))
        return np.vstack([features.T, np.ones(len(states))], dtype=np.float32)

    def forward(self, inputs: Array) -> tuple[Array, list[Array]]:
        """The outputs, and the input of each layer, which `jacobian` needs."""
        *layers, heads, constants = self._matrices()
        entering = [inputs]
        for depth, matrix in enumerate(layers):
            beside = inputs if depth == len(layers) - 1 else inputs[-1:]
            units = np.empty((len(matrix) + len(beside), inputs.shape[1]), dtype=np.float32)
            np.tanh(np.matmul(matrix, entering[-1], out=units[: len(matrix)]), out=units[: len(matrix)])
            units[len(matrix) :] = beside
            entering.append(units)
        outputs = heads @ entering[-1]
        if len(constants):
            outputs = np.vstack([outputs, np.repeat(constants, inputs.shape[1], axis=1)])
        return outputs * self.scales[:, None], entering

    def jacobian(self, entering: list[Array], cotangents: Array, length: int) -> Array:
        """The derivatives of ``Σ cotangents · outputs`` in the `solved` parameters, by backpropagation.

        The sum is over each run of `length` states, and the result has one row for each run.
        """
        *layers, heads, _ = self._matrices()
        cotangents = (cotangents * self.scales[:, None]).astype(np.float32, copy=False)
        count = cotangents.shape[1] // length
        blocks = [cotangents[len(heads) :].reshape(-1, count, length).sum(axis=2).T]
        cotangents = cotangents[: len(heads)]
        for depth, matrix in reversed(list(enumerate([*layers, heads]))):
            left, right = cotangents.reshape(-1, count, length), entering[depth].reshape(-1, count, length)
            blocks.append((left.transpose(1, 0, 2) @ right.transpose(1, 2, 0)).reshape(count, -1))
            if depth:
                units = entering[depth][: len(layers[depth - 1])]
                cotangents = (matrix[:, : len(units)].T @ cotangents) * (1 - units * units)
        return np.hstack(blocks[::-1])

    def gradient(self, entering: list[Array], cotangents: Array) -> Array:
        """The derivatives of the sum over all the states, in all the parameters."""
        return self.jacobian(entering, cotangents, cotangents.shape[1])[0]

    def _matrices(self) -> list[Array]:
        """The layers, the heads, and a column of the constant outputs."""
        constants = (len(self.scales) - self.shapes[-1][0], 1)
        return layer_matrices(self.parameters.astype(np.float32), [*self.shapes, constants])

    def to_arrays(self) -> dict[str, Array]:
        whitening = {
            "trend": self.frame.trend,
            "whitening": self.frame.whitening,
            "steps": np.array([self.frame.steps]),
        }
        own = {"shapes": np.array(self.shapes), "scales": self.scales, "parameters": self.parameters}
        return whitening | own | ({} if self.basis is None else part_to_arrays(self.basis, "basis"))

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array], functions: Any) -> VectorApproximator:
        whitening = Whitening.from_arrays(arrays)
        basis = part_from_arrays(arrays, "basis", functions) if "basis/settings" in arrays else None
        assert basis is None or isinstance(basis, Linear)
        vector = cls(
            whitening, basis, tuple(map(tuple, arrays["shapes"].tolist())), arrays["scales"], arrays["parameters"]
        )
        if vector(0, whitening.trend[-1:]).shape != (len(vector.scales), 1):
            raise ValueError("its arrays do not fit together")
        return vector


def has_features(approximator: object) -> bool:
    """Whether a vector approximator can be built on this approximator."""
    is_plain = getattr(approximator, "guess", None) is None
    return is_plain and isinstance(approximator, NeuralNet | LinearBasis | KernelRidge)


def own_functions(approximator: object) -> Any:
    """The user's own basis functions, or None if the approximator has none."""
    return approximator.basis if isinstance(approximator, LinearBasis) and approximator._functions else None


def with_time(times: Array | int, states: Array, is_timed: bool) -> Array:
    """The states, with the time as a last column if `is_timed`, as users' bases and plain approximators take them."""
    return np.column_stack([states, np.broadcast_to(times, len(states))]) if is_timed else states


def _basis_inputs(basis: Linear, whitening: Whitening, times: Array | int, states: Array) -> Array:
    if own_functions(basis) is not None:
        return with_time(times, states, bool(whitening.steps))
    used = len(whitening.whitening) + bool(whitening.steps)
    return np.clip(whitening.coordinates(times, states)[:used].T.astype(float), -3, 3)


def _laid_out(approximator: Linear, inputs: Array, rng: np.random.Generator) -> Linear:
    if isinstance(approximator, KernelRidge) and approximator.bandwidth is None:
        approximator = approximator._with(bandwidth=0.25 * np.sqrt(inputs.shape[1]))
    if isinstance(approximator, LinearBasis) and approximator.boundaries is None:
        approximator = approximator._with(boundaries=False)
    return approximator._with(log=False)._started(inputs, np.zeros(len(inputs)), False, rng)
