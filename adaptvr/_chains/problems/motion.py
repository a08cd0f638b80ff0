"""A discrete chain as long paths see it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from adaptvr._base import checks
from adaptvr._base.budget import budget_in_force
from adaptvr._base.typing import Array, StateFunction
from adaptvr._chains.problems.chain import Chain
from adaptvr._chains.problems.rewards import Rewards
from adaptvr._long_paths.motion import Motion, Moves


def no_way_out(state: Array) -> ValueError:
    return ValueError(
        f"State {state.tolist()} has no way out, so the process does not come back to `initial_state` and has no long "
        "run. Give that state a positive rate."
    )


def require_moves(chances: Array, origins: Array) -> None:
    if not chances.all():
        raise no_way_out(origins[np.argmin(chances)])


@dataclass
class ChainMotion(Motion):
    """With a `target`, entering it earns 1 and starts the chain afresh. Its rate is 1 / the mean time to it."""

    dynamics: Chain
    rewards: Rewards
    target: StateFunction | None = None

    def __post_init__(self) -> None:
        self.start = self.dynamics._start()[0]
        self.has_jump_rewards = self.rewards.of_jump is not None or self.target is not None

    def step(self, states: Array, rng: np.random.Generator, evened: int = 0) -> tuple[Array, Array]:
        _, arrivals, rates = self.dynamics._drawn_moves(states, rng.random(len(states)), evened)
        require_moves(rates, states)
        return arrivals, 1 / rates

    def scattered(self, states: Array, steps: int, rng: np.random.Generator) -> Array:
        for _ in range(steps):
            budget_in_force().charge()
            arrivals, times = self.step(states, rng, evened=len(states))
            states, self.longest_stay = self.onward(arrivals), max(self.longest_stay, float(times.max()))
        return states

    def note_rates(self, totals: Array) -> None:
        if (least := totals.min(initial=np.inf)) > 0:
            self.longest_stay = max(self.longest_stay, 1 / float(least))

    def moves(self, states: Array, rng: np.random.Generator) -> Moves:
        offsets, _, chances, origins, successors = self.dynamics._moves(states)
        require_moves(chances, origins)
        return Moves(offsets, chances, origins, successors, self.dynamics._holding_times(states))

    def rates(self, states: Array) -> Array:
        return self.rewards.rates(states)

    def jump_rewards(self, origins: Array, successors: Array) -> Array:
        return self.rewards.jumps(origins, successors) if self.target is None else 1.0 * self._hits(successors)

    def onward(self, arrivals: Array) -> Array:
        if self.target is None or not (hits := self._hits(arrivals)).any():
            return arrivals
        return np.where(hits[:, None], self.start, arrivals)

    def _hits(self, states: Array) -> Array:
        assert self.target is not None
        return checks.membership("target", self.target(checks.read_only(states)), states)
