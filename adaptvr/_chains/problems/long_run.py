"""Long-run quantities, and their cycles from the initial state back to it.

The chain starts afresh at each return, so cycles are independent, and a long-run quantity is a ratio of the values of
two ordinary chains that stop on returning. This is the regenerative method.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from adaptvr._base import checks
from adaptvr._base.fingerprint import PROBED_STATES, PROBED_STEPS, summary
from adaptvr._base.problem import Problem, require_kind
from adaptvr._base.typing import Array, StateFunction
from adaptvr._chains.problems.branches import Branches
from adaptvr._chains.problems.chain import Chain
from adaptvr._chains.problems.finite_chain import Matrix
from adaptvr._chains.problems.jump_process import JumpProcess
from adaptvr._chains.problems.motion import ChainMotion, require_moves
from adaptvr._chains.problems.rewards import JumpFunction, Rewards, as_dynamics, by_index
from adaptvr._long_paths.motion import Motion


class Cycle(Chain):
    """Follows the moves of `dynamics` until it is back at its initial state, or enters `exits`.

    A step costs `rate` times the mean holding time, which has less variance than a drawn one. Coming
    back costs `return_cost` more, and an exit `exit_cost`.
    """

    _has_single_steps = True

    def __init__(
        self,
        dynamics: Chain,
        rate: Callable[[Array], Array] | None,
        exits: StateFunction | None = None,
        return_cost: float = 0.0,
        exit_cost: float = 0.0,
        jump_costs: Callable[[Array, Array], Array] | None = None,
    ) -> None:
        super().__init__(dynamics.initial_state)
        self.dynamics, self.rate, self.exits = dynamics, rate, exits
        self.return_cost, self.exit_cost, self.jump_costs = return_cost, exit_cost, jump_costs
        if rate is None:
            self._largest_value = exit_cost

    def transitions(self, states: Array) -> tuple[ArrayLike, ArrayLike]:
        return self.dynamics.transitions(states)

    @property
    def _has_running_costs(self) -> bool:
        return self.rate is not None

    def _expand(self, states: Array) -> tuple[Branches, Array]:
        offsets, kinds, chances, origins, successors = self.dynamics._moves(states)
        require_moves(chances, origins)
        costs, stops = self._outcomes(origins, successors)
        costs += np.repeat(self._visit_costs(states), np.diff(offsets))
        return Branches(offsets, chances, costs, stops, kinds), successors[~stops]

    def _drawn_moves(self, states: Array, draws: Array, evened: int = 0) -> tuple[Array, Array, Array]:
        moves = self.dynamics._drawn_moves(states, draws, evened)
        require_moves(moves[2], states)
        return moves

    def _results(self, origins: Array, kinds: Array, arrivals: Array) -> tuple[Array, Array, Array]:
        costs, stops = self._outcomes(origins, arrivals)
        return costs + self._visit_costs(origins), stops, arrivals

    def _visit_costs(self, states: Array) -> Array:
        return np.zeros(len(states)) if self.rate is None else self.rate(states) * self.dynamics._holding_times(states)

    def _outcomes(self, origins: Array, successors: Array) -> tuple[Array, Array]:
        stops = (successors == self.initial_state).all(axis=1)
        costs = self.return_cost * stops
        if self.exits is not None:
            leaving = checks.membership("target", self.exits(checks.read_only(successors)), successors)
            stops, costs = stops | leaving, np.where(leaving, self.exit_cost, costs)
        return costs if self.jump_costs is None else costs + self.jump_costs(origins, successors), stops


def _unit_rate(states: Array) -> Array:
    return np.ones(len(states))


class LongRun(Problem, ABC):
    """The ratio of the values of two chains, of which only one is hard enough to need an approximator."""

    dynamics: Any
    _is_inverted = False  # If true, the learned chain is the denominator.
    _has_cycles = True  # Continuous states are never returned to.
    _hint = "A long-run quantity is a ratio of two runs. Use av.estimate, av.importance_sampling or av.monte_carlo."

    @abstractmethod
    def _learned_chain(self, centre: float = 0.0, return_cost: float = 0.0) -> Chain:
        """The chain that an approximator is for. Only a steady state has a use for the arguments."""

    @abstractmethod
    def _duration(self) -> Chain:
        """The chain whose value is the mean length of a cycle."""

    @abstractmethod
    def _motion(self) -> Motion:
        """Its long-run mean is the answer, or 1 over it if `_is_inverted`."""

    def checkpoint_description(self) -> dict[str, Any]:
        return super().checkpoint_description() | {"initial_state": self.dynamics.initial_state.tolist()}

    def checkpoint_fingerprint(self) -> list[float]:
        """A summary of the moves and rewards near the start."""
        if self._has_cycles:
            return self._learned_chain().checkpoint_fingerprint()
        motion, rng = self._motion(), np.random.default_rng(0)
        moves = motion.moves(motion.scattered(np.tile(motion.start, (PROBED_STATES, 1)), PROBED_STEPS, rng), rng)
        return summary(np.arcsinh(moves.successors), np.arcsinh(motion.gains(moves)))

    def _behaviour(self) -> dict[str, list[float]]:
        return self._learned_chain()._behaviour() if self._has_cycles else {}


class SteadyState(LongRun):
    """The long-run time average of ``reward(state)``, plus the long-run rate of any rewards for jumps.

    Parameters
    ----------
    dynamics : JumpProcess, Chain, ContinuousChain or matrix
        Only its moves are used: its target, stopping set, horizon and costs are ignored. A `JumpProcess` runs in
        continuous time. Any other chain, or a transition matrix, takes one unit of time a step.
    reward : callable or array_like, optional
        From states ``(n, d)`` to ``(n,)``; or for a matrix, one number a state.
    initial_state : int, optional
        For a matrix only. By default 0.
    jump_reward : callable, optional
        From states and their successors, both ``(n, d)``, to the reward of each jump, ``(n,)``, as for a throughput.

    Examples
    --------
    The mean length of a queue at load 1/2:

    >>> queue = av.JumpProcess([0], [[1], [-1]], lambda x: np.column_stack([x[:, 0] < 60, 2 * (x[:, 0] > 0)]))
    >>> round(av.estimate(av.SteadyState(queue, lambda x: x[:, 0]), rng=0).mean, 6)
    1.0
    """

    jump_reward: JumpFunction | None = None

    def __init__(
        self,
        dynamics: Problem | Matrix,
        reward: StateFunction | ArrayLike | None = None,
        initial_state: int | None = None,
        *,
        jump_reward: JumpFunction | None = None,
    ) -> None:
        self._has_cycles = not hasattr(dynamics, "_motion_with")
        if self._has_cycles or initial_state is not None:
            dynamics = as_dynamics(cast(Chain, dynamics), initial_state, "SteadyState")
        self.dynamics = dynamics
        shape = self.dynamics._array_shape if self._has_cycles else None
        self.reward, self.jump_reward = Rewards.of(reward, jump_reward, shape)

    @property
    def _rewards(self) -> Rewards:
        return Rewards(self.reward, self.jump_reward)

    def _motion(self) -> Motion:
        if self._has_cycles:
            return ChainMotion(self.dynamics, self._rewards)
        return self.dynamics._motion_with(self._rewards)

    def _learned_chain(self, centre: float = 0.0, return_cost: float = 0.0) -> Chain:
        """A cycle's total of reward − `centre`.

        With the steady-state mean as `centre`, its value function solves Poisson's equation.
        """

        def rate(states: Array) -> Array:
            return self._rewards.rates(states) - centre

        jump_costs = None if self.jump_reward is None else self._rewards.jumps
        return Cycle(self.dynamics, rate, return_cost=return_cost, jump_costs=jump_costs)

    def _duration(self) -> Chain:
        return Cycle(self.dynamics, _unit_rate)


class MeanHittingTime(LongRun):
    """The mean time until a jump process first enters its `target`, such as the mean time to failure.

    It equals ``E[time until the target or a return] / P(the target comes before a return)``, where a return
    is to the initial state. The process's `stop` and `horizon` are ignored. An approximator is for the probability.

    Parameters
    ----------
    process : JumpProcess

    Examples
    --------
    >>> system = av.models.three_type_system(6, 0.001)
    >>> f"{av.estimate(av.MeanHittingTime(system), rng=0).mean:.2e}"
    '3.92e+12'
    """

    _is_inverted = True

    def __init__(self, process: JumpProcess) -> None:
        if require_kind(process, JumpProcess, "`process` must be a JumpProcess that has a `target`").target is None:
            raise TypeError("`process` must be a JumpProcess that has a `target`.")
        self.dynamics, self._target = process._as_dynamics(), cast(StateFunction, process.target)

    def _learned_chain(self, centre: float = 0.0, return_cost: float = 0.0) -> Chain:
        return Cycle(self.dynamics, None, self._target, exit_cost=1.0)

    def _duration(self) -> Chain:
        return Cycle(self.dynamics, _unit_rate, self._target)

    def _motion(self) -> Motion:
        return ChainMotion(self.dynamics, Rewards(None), self._target)


_by_index = by_index  # Pickles of a matrix's steady state name it here.
