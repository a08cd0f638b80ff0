"""What the questions about a process share: its moves, in any of their forms, and rewards from states and jumps."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from adaptvr._base import checks
from adaptvr._base.arguments import function_argument, numeric_array
from adaptvr._base.problem import Problem, require_kind
from adaptvr._base.typing import Array, StateFunction
from adaptvr._chains.problems.chain import Chain
from adaptvr._chains.problems.finite_chain import FiniteChain, Matrix
from adaptvr._chains.problems.horizon import require_chain

JumpFunction = Callable[[Array, Array], ArrayLike]


def as_dynamics(dynamics: Chain | Matrix, initial_state: int | None, name: str) -> Chain:
    if not isinstance(dynamics, Problem):  # The discount is never used. It only lets a matrix do without an end.
        return FiniteChain(dynamics, np.zeros(np.shape(dynamics)[:1] or 1), [], initial_state or 0, discount=0.5)
    if initial_state is not None:
        raise ValueError("`initial_state` is for a matrix. Set it on the chain that you pass as `dynamics`.")
    require_chain(require_kind(dynamics, Chain, f"{name} needs a JumpProcess, another Chain or a transition matrix"))  # type: ignore[type-abstract]
    return cast(Chain, dynamics)._as_dynamics()


def state_function(
    name: str, given: StateFunction | ArrayLike, shape: tuple[int, ...] | None, of: str
) -> StateFunction:
    """`shape` is that of an array with one entry for each state, if the states are indices."""
    if shape is None or callable(given):
        function_argument(name, given, f"states (n, d) to {of} (n,)")
        return cast(StateFunction, given)
    if (entries := numeric_array(name, given)).shape != shape:
        raise ValueError(f"`{name}` must have shape {shape}, but has shape {entries.shape}.")
    return partial(by_index, entries)


def by_index(entries: Array, states: Array) -> Array:
    return entries[states[:, 0]]


class Rewards(NamedTuple):
    of_state: StateFunction | None
    of_jump: JumpFunction | None = None

    @classmethod
    def of(
        cls, reward: StateFunction | ArrayLike | None, jump_reward: JumpFunction | None, shape: tuple[int, ...] | None
    ) -> Rewards:
        if jump_reward is not None:
            function_argument("jump_reward", jump_reward, "(states, successors), both (n, d), to rewards (n,)")
            if reward is None:
                return cls(None, jump_reward)
        return cls(state_function("reward", cast(StateFunction, reward), shape, "rewards"), jump_reward)

    def rates(self, states: Array) -> Array:
        if self.of_state is None:
            return np.zeros(len(states))
        return checks.finite_values("reward", self.of_state(checks.read_only(states)), states)

    def jumps(self, origins: Array, successors: Array) -> Array:
        if self.of_jump is None or len(origins) == 0:
            return np.zeros(len(origins))
        rewards = self.of_jump(checks.read_only(origins), checks.read_only(successors))
        return checks.finite_values("jump_reward", rewards, origins)
