"""A vector approximator whose features come from a user's torch module."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from adaptvr._approximators.layers import layer_matrices
from adaptvr._approximators.neural_net import NeuralNet
from adaptvr._base.typing import Array
from adaptvr._continuous.tuning import LAYOUT_STATES, MOST_SOLVED_HEADS
from adaptvr._continuous.vector_approximator import VectorApproximator, Whitening

if TYPE_CHECKING:
    from adaptvr._approximators.flat_module import FlatModule


@dataclass(frozen=True)
class ModuleVector(VectorApproximator):
    """The heads act on the module's features and on the whitened coordinates.

    The parameters are the module's weights, and then the heads and the constants. `shapes` has only the heads.
    """

    network: FlatModule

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
    ) -> ModuleVector:
        rows = rng.permutation(len(states))[:LAYOUT_STATES]
        whitening = Whitening.around(times[rows], states[rows], steps)
        network = flat_module(approximator.module, states.shape[1], steps)
        columns = network.width() + whitening.size + 1
        parameters = np.append(network.weights, np.zeros(varying * columns + len(scales) - varying))
        return cls(whitening, None, ((varying, columns),), scales.astype(np.float32), parameters, network)

    def untrained(self) -> NeuralNet:
        return NeuralNet(self.network.module)

    @property
    def solved(self) -> Array:
        heads = np.arange(len(self.network.weights), len(self.parameters))
        return np.append(self.network.solved, heads if self._solves_heads else heads[:0])

    @property
    def units(self) -> Array:
        return np.append(self.network.units, self._heads.units)

    def forward(self, inputs: Array) -> tuple[Array, list[Array]]:
        features = self.network.features(self._weights, self._module_inputs(inputs))
        outputs, entering = self._heads.forward(np.vstack([features.T, inputs], dtype=np.float32))
        return outputs, [*entering, inputs]

    def jacobian(self, entering: list[Array], cotangents: Array, length: int) -> Array:
        inner = self.network.jacobian(self._weights, *self._at_module(entering, cotangents), length)
        return np.hstack([inner, self._heads.jacobian(entering, cotangents, length)]) if self._solves_heads else inner

    def gradient(self, entering: list[Array], cotangents: Array) -> Array:
        inner = self.network.pulled_back(self._weights, *self._at_module(entering, cotangents))
        return np.append(inner, self._heads.gradient(entering, cotangents))

    @property
    def _weights(self) -> Array:
        return self.parameters[: len(self.network.weights)]

    @property
    def _heads(self) -> VectorApproximator:
        """The heads alone, as a function of all the features."""
        own = self.parameters[len(self.network.weights) :]
        return VectorApproximator(self.frame, None, self.shapes, self.scales, own)

    @property
    def _solves_heads(self) -> bool:
        return len(self.parameters) - len(self.network.weights) <= MOST_SOLVED_HEADS

    def _module_inputs(self, inputs: Array) -> Array:
        """The whitened state; then, if time matters, the share of it that has gone, scaled to [−1, 1]."""
        size = len(self.frame.whitening)
        return np.column_stack([inputs[:size].T, inputs[size + 1] / -1.5]) if self.frame.steps else inputs[:size].T

    def _at_module(self, entering: list[Array], cotangents: Array) -> tuple[Array, Array]:
        """The module's inputs, and the cotangents of its features."""
        (features, inputs), (heads,) = entering, layer_matrices(self._heads.parameters, self.shapes)
        scaled = (cotangents * self.scales[:, None])[: len(heads)].T.astype(np.float32)
        return self._module_inputs(inputs), scaled @ heads[:, : len(features) - len(inputs)].astype(np.float32)

    def to_arrays(self) -> dict[str, Array]:
        return super().to_arrays() | self.network.arrays()

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array], functions: Any) -> ModuleVector:
        """`functions` is the user's module."""
        frame = Whitening.from_arrays(arrays)
        blank = flat_module(functions, len(frame.whitening), frame.steps)
        network = flat_module(blank.with_saved_state(arrays), len(frame.whitening), frame.steps)
        ((varying, columns),), scales, parameters = arrays["shapes"].tolist(), arrays["scales"], arrays["parameters"]
        size = len(network.weights) + varying * columns + len(scales) - varying
        if parameters.shape != (size,) or columns != network.width() + frame.size + 1:
            raise ValueError("`module` has other trainable weights or features than the one that was saved")
        return cls(frame, None, ((varying, columns),), scales, parameters, network)


def flat_module(module: object, size: int, steps: int | None) -> FlatModule:
    """The module, for states of this size in a chain with this many steps."""
    from adaptvr._approximators.flat_module import FlatModule

    return FlatModule(module, size + bool(steps))


def vector_kind(approximator: object) -> type[VectorApproximator]:
    return VectorApproximator if own_module(approximator) is None else ModuleVector


def own_module(approximator: object) -> Any:
    """The user's own module, or None if the approximator has none."""
    return getattr(approximator, "module", None)
