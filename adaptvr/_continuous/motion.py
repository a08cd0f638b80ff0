"""A continuous chain as long paths see it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from adaptvr._base.budget import budget_in_force
from adaptvr._base.fingerprint import PROBED_STATES, fixed_normals
from adaptvr._base.typing import Array
from adaptvr._long_paths.motion import Motion, Moves
from adaptvr._long_paths.tuning import NOISE_PAIRS

# Scattering shifts the normal variables by about the first, and keeps them within the second.
PUSH, FURTHEST = 1.5, 4.0


@dataclass
class ContinuousMotion(Motion):
    chain: Any  # This is a `ContinuousChain`, whose module imports this one.
    rewards: Any

    def __post_init__(self) -> None:
        chain = self.chain
        self.start, self.has_jump_rewards = chain.initial_state, self.rewards.of_jump is not None
        normals = fixed_normals(chain._dimension, PROBED_STATES)
        states = self._stepped(chain._start(PROBED_STATES), normals[:, ::-1])
        first, last = self._stepped(states, normals), (chain.steps or 1000) - 1
        for t in {min(own, last) for own in (1, 2, 7, last // 2, last)}:
            if not np.allclose(chain._advance(t, states, chain._noise_from(normals)), first, 1e-12, 0):
                raise ValueError(
                    f"`step` gives other states at time step {t} than at 0, so the chain has no steady state. Keep any "
                    "phase as a coordinate of the state, and do not use `t`."
                )

    def _stepped(self, states: Array, normals: Array, is_lenient: bool = False) -> Array:
        return self.chain._advance(0, states, self.chain._noise_from(normals), is_lenient)

    def step(self, states: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        return self._stepped(states, rng.standard_normal((self.chain._dimension, len(states)))), np.ones(len(states))

    def scattered(self, states: Array, steps: int, rng: np.random.Generator) -> Array:
        """A push can make a scheme unstable, so the paths then run freely for a while, and any that blow up go back."""
        pushes, moved = PUSH * rng.standard_normal((self.chain._dimension, len(states))), states
        for step in range(2 * steps):
            budget_in_force().charge()
            normals = (rng.standard_normal(pushes.shape) + pushes * (step < steps)).clip(-FURTHEST, FURTHEST)
            with np.errstate(all="ignore"):
                moved = self._stepped(moved, normals, is_lenient=True)
            moved = np.where(np.abs(moved).max(axis=1, keepdims=True) < 1e50, moved, states)
        return moved

    def moves(self, states: Array, rng: np.random.Generator) -> Moves:
        """Mirrored pairs from a Latin hypercube. Quadrature on fixed points would bias a control, and this does not."""
        shape, count = (self.chain._dimension, len(states), NOISE_PAIRS), 2 * NOISE_PAIRS
        strata = rng.permuted(np.broadcast_to(np.arange(NOISE_PAIRS), shape), axis=2)
        halves = special.ndtri((strata + 1 - rng.random(shape)) / count) * rng.choice([-1, 1], shape)
        normals, origins = np.concatenate([halves, -halves], axis=2).reshape(shape[0], -1), states.repeat(count, axis=0)
        chances, offsets = np.full(len(origins), 1 / count), count * np.arange(len(states) + 1)
        return Moves(offsets, chances, origins, self._stepped(origins, normals), np.ones(len(states)))

    def rates(self, states: Array) -> Array:
        return self.rewards.rates(states)

    def jump_rewards(self, origins: Array, successors: Array) -> Array:
        return self.rewards.jumps(origins, successors)
