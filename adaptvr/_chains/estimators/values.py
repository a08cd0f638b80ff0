"""Whatever the user gave as v, as a checked function of states."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, cast

import numpy as np
from numpy.typing import ArrayLike

from adaptvr._approximators.base import Approximator
from adaptvr._approximators.neural_net import NeuralNet
from adaptvr._base import checks
from adaptvr._base.arguments import numeric_array
from adaptvr._base.typing import Array, StateFunction
from adaptvr._chains.problems.chain import Chain
from adaptvr._chains.sampling.samplers import Sampler

if TYPE_CHECKING:  # Importing it at run time would import numba.
    from adaptvr._approximators.fast_network import FastNetwork

# Beyond these, rounding in log v would keep the sampler's probabilities from summing to 1.
LOWEST_LOG, HIGHEST_LOG = -1e6, 700.0
ValueSource = Approximator | StateFunction | ArrayLike


@dataclass(frozen=True)
class Values:
    """One interface to v, whether it is an approximator, a function or an array."""

    source: Approximator | StateFunction | Array
    largest: float  # No true value is above this.
    network: FastNetwork | None = None  # This is a faster, float32 form of the source's log v.
    log_factor: float = 0.0  # `log` adds this before its cap.

    @classmethod
    def of(cls, chain: Chain, approximator: object, quickly: bool = False) -> Values:
        """Check what the user gave. With `quickly`, a net is evaluated in float32."""
        if isinstance(approximator, Approximator):
            approximator._require_state_size(len(chain.initial_state))
            if quickly and isinstance(approximator, NeuralNet) and approximator.guess is None:
                return cls(approximator, chain._largest_value, approximator._fast_network())
        elif isinstance(approximator, Sampler):
            raise TypeError("`approximator` is a sampler, which holds no values. Pass it to av.importance_sampling.")
        elif isinstance(approximator, type):
            raise TypeError(
                f"`approximator` is a class. Train one first: av.train(problem, {approximator.__name__}())."
            )
        elif not callable(approximator):
            if (shape := chain._array_shape) is None or np.ndim(cast(ArrayLike, approximator)) == 0:
                raise TypeError(
                    "`approximator` must be the result of `av.train` or `av.load`, a function from states to "
                    f"values, or (for a FiniteChain only) an array, but got {type(approximator).__name__}."
                )
            array = numeric_array("approximator", approximator)
            if array.shape not in (shape, shape[:1], (shape[0], 1)):
                raise ValueError(f"`approximator` has shape {array.shape}; give one value a state, shape {shape}.")
            approximator = np.broadcast_to(array.reshape(shape[0], *[-1] * (len(shape) - 1)), shape)
        return cls(approximator, chain._largest_value)

    def __call__(self, states: Array) -> Array:
        raw = self.source(checks.read_only(states)) if callable(self.source) else self.source[tuple(states.T)]
        return checks.finite_values("approximator", raw, states)

    def order(self, states: Array) -> Array:
        """Numbers in the same order as v, also where it underflows."""
        if isinstance(self.source, Approximator) and self.source.log_:
            return (self.network or self.source.log_value)(states)
        return self(states)

    def log(self, states: Array) -> Array:
        """log v, capped at the largest value possible; -inf where v ≤ 0, which the measures take as unknown."""
        if isinstance(self.source, Approximator):
            logs = (self.network or self.source.log_value)(states)
            checks.reject("approximator", logs, ~(logs < np.inf), states, "Train it again on this problem.")
        else:
            with np.errstate(divide="ignore"):
                logs = np.log(np.maximum(self(states), 0))
        highest = min(np.log(self.largest or 1.0), HIGHEST_LOG)
        return np.where(logs == -np.inf, logs, np.clip(logs + self.log_factor, LOWEST_LOG, highest))
