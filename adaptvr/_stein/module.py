"""Stein's operator on the gradient of a user's torch module. Importing this imports torch."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch

from adaptvr._approximators.flat_module import MOST_SOLVED, numbers
from adaptvr._approximators.module_network import ModuleNetwork
from adaptvr._base.torch import differentiating, one_torch_thread
from adaptvr._base.typing import Array
from adaptvr._stein.features import batches
from adaptvr._stein.network import Network

REACH = 3.0  # Standardised coordinates are divided by this, so that the module sees about [−1, 1].


@dataclass(frozen=True, eq=False)
class ModuleGradient(Network):
    """``s · ∇u + Δu`` for the module's output u. `parameters` are the weights that are trained."""

    network: ModuleNetwork

    @classmethod
    def started(cls, module: torch.nn.Module, points: Array, rng: np.random.Generator) -> ModuleGradient:
        network = ModuleNetwork(module, points.shape[1], 1.0)
        parameters = network.initial_parameters(points / REACH, np.zeros(len(points)), rng)[network.inputs + 1 :]
        _require_smooth(network, points / REACH)
        return cls(parameters, network)

    @property
    def cost(self) -> int:
        return len(self.network.weights) * (1 + self.network.inputs)

    def __call__(self, points: Array, scores: Array) -> Array:
        parts = self.network.cut(points, self._passes)
        return self._mapped(self._operated, points, scores, parts)[:, None]

    def gradients(self, points: Array, scores: Array) -> Array:
        parts = batches(len(points), self.cost)
        return self._mapped(torch.func.grad(self._operated), points, scores, parts)[:, self.network.moving]

    @property
    def is_large(self) -> bool:
        return len(self.parameters) > MOST_SOLVED

    @property
    def units(self) -> Array:
        return self.network.units[self.network.moving]

    def pulled_back(self, points: Array, scores: Array, cotangents: Array) -> Array:
        network, mapped = self.network, torch.func.vmap(self._operated, in_dims=(None, 0, 0))
        with differentiating():
            weights = self._weights().requires_grad_()
            for part in network.cut(points, self._passes):
                values = mapped(weights, network.tensor(points[part]), network.tensor(scores[part]))
                if values.requires_grad:
                    values.backward(network.tensor(cotangents[part]), inputs=[weights])
        gradient = torch.zeros_like(weights) if weights.grad is None else weights.grad
        return numbers(gradient).astype(float)[network.moving]

    def arrays(self) -> dict[str, Array]:
        return self.network.arrays() | {"parameters": self.parameters, "inputs": np.array(self.network.inputs)}

    @classmethod
    def restored(cls, arrays: dict[str, Array], module: torch.nn.Module | None) -> Self:
        return cls(arrays["parameters"], ModuleNetwork.from_arrays(module, int(arrays["inputs"]), arrays))

    @property
    def _passes(self) -> int:
        """A point's Hessian takes about the memory of this many passes through the module."""
        return 4 * (1 + self.network.inputs)

    def _weights(self) -> torch.Tensor:
        return self.network.tensor(
            self.network.all_weights(np.append(np.zeros(self.network.inputs + 1), self.parameters))
        )

    def _operated(self, weights: torch.Tensor, point: torch.Tensor, score: torch.Tensor) -> torch.Tensor:
        named = self.network.named(weights)

        def field(at: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
            gradient = torch.func.grad(lambda x: REACH**2 * self.network.call(named, x[None] / REACH)[0, 0])(at)
            return gradient, gradient

        hessian, gradient = torch.func.jacrev(field, has_aux=True)(point)
        return gradient @ score + hessian.diagonal().sum()

    def _mapped(
        self, function: Callable[..., torch.Tensor], points: Array, scores: Array, parts: Iterable[slice]
    ) -> Array:
        tensor, weights, mapped = self.network.tensor, self._weights(), torch.func.vmap(function, in_dims=(None, 0, 0))
        with one_torch_thread():
            return np.concatenate(
                [numbers(mapped(weights, tensor(points[p]), tensor(scores[p]))) for p in parts], dtype=float
            )


def _require_smooth(network: ModuleNetwork, inputs: Array) -> None:
    """Refuse a module with kinks, by checking along one line that its second derivative integrates to its first.

    Automatic differentiation misses the part of the Laplacian that sits on a kink, and the mean is then not 0.
    """
    with differentiating():
        named, far = network.named(network.tensor(network.weights)), inputs[np.abs(inputs).sum(axis=1).argmax()]
        along = network.tensor(np.linspace(-1, 1, 4001)).requires_grad_()
        heights = network.call(named, along[:, None] * network.tensor(far))
        (derivatives,) = torch.autograd.grad(heights.sum(), along, create_graph=True)
        second_derivatives = numbers(torch.autograd.grad((derivatives + 0 * along).sum(), along)[0])
    steps = np.diff(numbers(derivatives))
    if (
        np.abs(steps - (second_derivatives[1:] + second_derivatives[:-1]) / 4000).sum()
        > 0.02 * np.abs(steps).sum() + 1e-9
    ):
        raise ValueError(
            "`module` has kinks, as ReLU gives, and a Stein control needs a continuous gradient. Use Tanh, Softplus "
            "or SiLU."
        )
