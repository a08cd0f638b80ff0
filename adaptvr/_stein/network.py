"""Stein's operator on a tanh network whose output is the vector field.

The divergence is the trace of the net's Jacobian, which is carried forward with the activations. Training needs the
derivatives of that trace in the weights, so the backward pass goes through the Jacobians too.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from adaptvr._approximators.layers import layer_matrices, layer_shapes
from adaptvr._base.typing import Array
from adaptvr._stein.features import Features


@dataclass(frozen=True, eq=False)
class Network(Features):
    """One feature, which depends on `parameters`."""

    parameters: Array

    @property
    def size(self) -> int:
        return 1

    @abstractmethod
    def gradients(self, points: Array, scores: Array) -> Array:
        """The feature's gradient in the parameters, with a row for each point."""

    @property
    def is_large(self) -> bool:
        """Whether it has too many parameters for `gradients`."""
        return False

    @property
    def units(self) -> Array:
        """Each parameter's natural step."""
        return np.ones(len(self.parameters))

    def pulled_back(self, points: Array, scores: Array, cotangents: Array) -> Array:
        """The gradient of ``cotangents · feature`` in the parameters."""
        return cotangents @ self.gradients(points, scores)


@dataclass(frozen=True, eq=False)
class FieldNetwork(Network):
    """`parameters` holds each layer's matrix by rows, with its bias as the last column."""

    widths: Array  # The first and last are both the dimension of the points.

    @classmethod
    def started(cls, dimension: int, hidden: tuple[int, ...], rng: np.random.Generator) -> FieldNetwork:
        widths = [dimension, *hidden, dimension]
        layers = [rng.normal(0, 0.5 / math.sqrt(shape[1] - 1), shape) for shape in layer_shapes(widths)]
        for layer in layers[:-1]:
            layer[:, -1] = rng.normal(0, 0.5, len(layer))
        layers[-1] *= 0.1
        return cls(np.concatenate([layer.ravel() for layer in layers]), np.array(widths))

    @property
    def cost(self) -> int:
        return int(self.widths[0] * self.widths[1:-1].sum())

    def __call__(self, points: Array, scores: Array) -> Array:
        last, (units, _, jacobians) = self._layers[-1], self._forward(points)
        field = units[-1] @ last[:, :-1].T + last[:, -1]
        return ((field * scores).sum(axis=1) + jacobians[-1].reshape(len(points), -1) @ last[:, :-1].ravel())[:, None]

    def gradients(self, points: Array, scores: Array) -> Array:
        layers, (units, inner, jacobians) = self._layers, self._forward(points)
        # These cotangents are the feature's derivatives in a layer's sums and in their Jacobian.
        by_sums, by_jacobians, end = scores, jacobians[0], len(self.parameters)
        gradients = np.empty((len(points), end))
        for depth in reversed(range(len(layers))):
            part = gradients[:, end - layers[depth].size : end].reshape(len(points), *layers[depth].shape)
            end -= layers[depth].size
            np.multiply(by_sums[:, :, None], np.column_stack([units[depth], np.ones(len(points))])[:, None], out=part)
            if depth in (0, len(layers) - 1):  # At either end, one factor of the product is the identity.
                part[:, :, :-1] += jacobians[depth] if depth else by_jacobians.transpose(0, 2, 1)
            else:
                part[:, :, :-1] += by_jacobians.transpose(0, 2, 1) @ jacobians[depth]
            if depth:
                by_sums, by_jacobians = by_sums @ layers[depth][:, :-1], by_jacobians @ layers[depth][:, :-1]
                gains = 1 - units[depth] ** 2
                by_sums = gains * (by_sums - 2 * units[depth] * (by_jacobians * inner[depth]).sum(axis=1))
                by_jacobians = by_jacobians * gains[:, None]
        return gradients

    @property
    def _layers(self) -> list[Array]:
        return layer_matrices(self.parameters, layer_shapes(self.widths.tolist()))

    def _forward(self, points: Array) -> tuple[list[Array], list[Array], list[Array]]:
        """For each layer its units, and the Jacobians (n, d, width) before and after the tanh."""
        identity = np.eye(points.shape[1])[None]
        units, inner, jacobians = [points], [identity], [identity]
        for layer in self._layers[:-1]:
            units.append(np.tanh(units[-1] @ layer[:, :-1].T + layer[:, -1]))
            inner.append(jacobians[-1] @ layer[:, :-1].T)
            jacobians.append(inner[-1] * (1 - units[-1] ** 2)[:, None])
        return units, inner, jacobians
