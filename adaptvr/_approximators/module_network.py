"""A user's torch module inside `NeuralNet`. Importing this imports torch."""

from __future__ import annotations

import copy

import numpy as np
import torch

from adaptvr._approximators.flat_module import FlatModule
from adaptvr._base.typing import Array


class ModuleNetwork(FlatModule):
    """A plane plus a user's module, both on the scaled coordinates: ``plane + gain · module``.

    The parameters are the plane's, and then the module's weights at the positions `moving`. Those are all of them,
    unless it came from a file that names fewer.
    """

    _wanted = "(n,) or (n, 1)"

    def __init__(self, module: object, inputs: int, gain: float) -> None:
        super().__init__(module, inputs, in_float64=True)
        self.gain, self.moving = gain, np.arange(len(self.weights))

    @property
    def size(self) -> int:
        return self.inputs + 1 + len(self.moving)

    def initial_parameters(self, inputs: Array, outputs: Array, rng: np.random.Generator) -> Array:
        """The best plane, and the module's own weights."""
        weights = self.weights[self.moving]
        left = outputs - self.forward(np.append(np.zeros(self.inputs + 1), weights), inputs)
        return np.append(np.linalg.lstsq(np.column_stack([inputs, np.ones(len(inputs))]), left)[0], weights)

    def forward(self, parameters: Array, inputs: Array) -> Array:
        outputs = self.features(self.all_weights(parameters), inputs)[:, 0].astype(float)
        return inputs @ parameters[: self.inputs] + parameters[self.inputs] + self.gain * outputs

    def gradient(self, parameters: Array, inputs: Array, cotangents: Array) -> Array:
        """The gradient of ``cotangents · forward`` in all the parameters, in bounded memory."""
        inner = self.pulled_back(self.all_weights(parameters), inputs, self.gain * cotangents[:, None])
        return np.concatenate([cotangents @ inputs, [cotangents.sum()], inner[self.moving]])

    def gradient_factors(self, parameters: Array, inputs: Array) -> list[tuple[Array, Array]]:
        """Those of the plane and of the `solved` weights, which are all the parameters unless the module is large."""
        ones = np.ones((len(inputs), 1))
        gradients = self.jacobian(self.all_weights(parameters), inputs, ones)
        return [(ones, np.hstack([inputs, ones])), (self.gain * ones, gradients)]

    def all_weights(self, parameters: Array) -> Array:
        if len(self.moving) == len(self.weights):
            return parameters[self.inputs + 1 :]
        weights = self.weights.copy()
        weights[self.moving] = parameters[self.inputs + 1 :]
        return weights

    def widened(self, parameters: Array) -> tuple[ModuleNetwork, Array]:
        """The same function with every weight among its parameters, and those parameters."""
        if len(self.moving) == len(self.weights):
            return self, parameters
        network = copy.copy(self)
        network.moving = np.arange(len(self.weights))
        return network, np.append(parameters[: self.inputs + 1], self.all_weights(parameters))

    def arrays(self) -> dict[str, Array]:
        return super().arrays() | {"moving": self.moving, "gain": np.array([self.gain])}

    @classmethod
    def from_arrays(cls, module: object, inputs: int, arrays: dict[str, Array]) -> ModuleNetwork:
        network = cls(cls(module, inputs, 1.0).with_saved_state(arrays), inputs, arrays["gain"].item())
        network.moving = arrays["moving"]
        if network.moving.max(initial=-1) >= len(network.weights):
            raise ValueError("`module` has fewer trainable weights than the one that was saved")
        return network

    def _accepts(self, outputs: torch.Tensor, count: int) -> bool:
        return outputs.numel() == count
