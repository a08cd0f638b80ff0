"""A large module with few parameters, for the methods that need a dense matrix in all of them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from adaptvr._base.typing import Array

if TYPE_CHECKING:
    from adaptvr._approximators.module_network import ModuleNetwork

NUDGE = 1e-3  # The slope along the direction is a central difference over this distance, which float32 resolves.


@dataclass(frozen=True)
class ModuleSubspace:
    """Its parameters are the plane's and the `solved` weights, and then any distance along `direction`."""

    network: ModuleNetwork
    origin: Array  # These are all the network's parameters, where the subspace was made.
    positions: Array  # The parameters at these positions are free.
    direction: Array | None  # All the others move together, along this unit vector.

    @classmethod
    def through(cls, network: ModuleNetwork, origin: Array, gradient: Array | None) -> tuple[ModuleSubspace, Array]:
        """The subspace in which the other weights follow `gradient`, or stay if it is None; and its parameters."""
        positions = np.append(np.arange(network.inputs + 1), network.inputs + 1 + network.solved)
        if gradient is not None:
            gradient = gradient.copy()
            gradient[positions] = 0
            if 0 < (size := np.linalg.norm(gradient)) < np.inf:
                return cls(network, origin, positions, gradient / size), np.append(origin[positions], 0)
        return cls(network, origin, positions, None), origin[positions]

    def widened(self, parameters: Array) -> tuple[ModuleNetwork, Array]:
        whole = self.origin.copy() if self.direction is None else self.origin + parameters[-1] * self.direction
        whole[self.positions] = parameters[: len(self.positions)]
        return self.network, whole

    def forward(self, parameters: Array, inputs: Array) -> Array:
        return self.network.forward(self.widened(parameters)[1], inputs)

    def gradient_factors(self, parameters: Array, inputs: Array) -> list[tuple[Array, Array]]:
        network, whole = self.widened(parameters)
        factors = network.gradient_factors(whole, inputs)
        if self.direction is None:
            return factors
        ahead, behind = (network.forward(whole + step * self.direction, inputs) for step in (NUDGE, -NUDGE))
        return [*factors, (np.ones((len(inputs), 1)), (ahead - behind)[:, None] / (2 * NUDGE))]
