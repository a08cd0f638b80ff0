"""What long paths need to know of a process."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from adaptvr._base.typing import Array


class Moves(NamedTuple):
    """The moves out of some states, in compressed rows. They may be random, if averages over them are unbiased."""

    offsets: Array
    chances: Array
    origins: Array
    successors: Array
    times: Array  # A visit to each state lasts this long on average.

    @property
    def matrix(self) -> sparse.csr_array:
        """It has a row for each state and a column for each move."""
        return sparse.csr_array((self.chances, np.arange(len(self.chances)), self.offsets))

    def mean(self, per_move: Array) -> Array:
        return np.add.reduceat(per_move * self.chances, self.offsets[:-1])

    def drift(self, function: Callable[[Array], Array]) -> Array:
        """``Ph − h``, whose mean in the steady state is 0 for any h."""
        return self.mean(function(self.successors)) - function(self.origins[self.offsets[:-1]])


class Motion(ABC):
    """The long-run mean is that of the gains, over that of the times."""

    start: Array
    has_jump_rewards = False
    longest_stay = 0.0  # This is the largest mean holding time that any search has met.

    @abstractmethod
    def step(self, states: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """The next states, and the mean time that each visit lasts."""

    @abstractmethod
    def scattered(self, states: Array, steps: int, rng: np.random.Generator) -> Array:
        """States that the process can reach from these in so many steps, but seldom would."""

    @abstractmethod
    def moves(self, states: Array, rng: np.random.Generator) -> Moves: ...

    @abstractmethod
    def rates(self, states: Array) -> Array:
        """The reward for a unit of time."""

    @abstractmethod
    def jump_rewards(self, origins: Array, successors: Array) -> Array: ...

    def onward(self, arrivals: Array) -> Array:
        """The states that paths go on from, after arriving at these."""
        return arrivals

    def gains(self, moves: Moves) -> Array:
        """The mean reward of a visit to each state."""
        gains = self.rates(moves.origins[moves.offsets[:-1]]) * moves.times
        return (
            gains + moves.mean(self.jump_rewards(moves.origins, moves.successors)) if self.has_jump_rewards else gains
        )

    def ahead(self, states: Array, rng: np.random.Generator) -> tuple[Moves, Array]:
        """The moves to where paths go on from, and the mean gains."""
        moves = self.moves(states, rng)
        return moves._replace(successors=self.onward(moves.successors)), self.gains(moves)
