"""Chains that end at a horizon.

The value of a state then depends on how much of the horizon is left. Making that the last coordinate of the state gives
an ordinary chain again, so the same samplers and trainers serve.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from adaptvr._base import checks
from adaptvr._base.arguments import positive_number, whole_number
from adaptvr._base.problem import require_kind
from adaptvr._base.typing import Array
from adaptvr._chains.problems.branches import Branches
from adaptvr._chains.problems.chain import Chain
from adaptvr._chains.problems.jump_process import JumpProcess


class Limited(Chain):
    """Wraps a chain, and adds what is left of its horizon to the state."""

    _is_guided_by_value = True  # If false, its sampler is not made from its own value function.

    def __init__(self, inner: Chain, left: float) -> None:
        start = inner._start()[0]
        super().__init__(np.append(start, left), inner.discount)
        self.inner, self._dtype, self._largest_value = inner, start.dtype, inner._largest_value

    def transitions(self, states: Array) -> tuple[ArrayLike, ArrayLike]:
        return self.inner.transitions(self._untimed_states(states))

    def checkpoint_description(self) -> dict[str, Any]:
        return self.inner.checkpoint_description()

    @property
    def _untimed(self) -> Chain:
        return self.inner

    def _kinds(self) -> int:
        return self.inner._kinds()

    def _untimed_states(self, states: Array) -> Array:
        return states[:, :-1].astype(self._dtype)

    def _flows(self, states: Array) -> Array:
        """The cost of a unit of time in these states of the inner chain."""
        return np.zeros(len(states))

    def _final_values(self, states: Array) -> Array:
        """The cost of being in these states of the inner chain at the horizon."""
        return np.zeros(len(states))

    def _expand(self, states: Array) -> tuple[Branches, Array]:
        """The inner chain's branches. Each successor keeps the last coordinate of the state that it came from."""
        branches, successors = self.inner._expand(self._untimed_states(states))
        if self._window is not None:
            # A step in discrete time arrives with one less left. A path that is in the target in the window has paid.
            is_open = branches.spread(states[:, -1] - self._has_step_limit <= self._window)
            has_paid = (states[:, -1] <= self._window) * self._final_values(self._untimed_states(states))
            costs = np.maximum(branches.costs * is_open, branches.spread(has_paid))
            successors = successors[(costs == 0)[~branches.stops]]
            branches = replace(branches, costs=costs, stops=branches.stops | (costs != 0))
        return branches, np.column_stack([successors, branches.spread(states[:, -1])[~branches.stops]])


class StepLimit(Limited):
    """A chain that stops after a number of steps at most."""

    _has_step_limit = True

    def __init__(self, inner: Chain, steps: int) -> None:
        super().__init__(inner, steps)
        self._pays_for_time = type(inner).horizon_cost is not Chain.horizon_cost
        if self._pays_for_time and inner.is_probability is not True:
            self._largest_value = np.inf
        if inner._array_shape is not None:
            self._array_shape = (*inner._array_shape, steps + 1)

    @property
    def _has_running_costs(self) -> bool:
        return self.inner._has_running_costs

    def _expand(self, states: Array) -> tuple[Branches, Array]:
        branches, successors = super()._expand(states)
        successors[:, -1] -= 1
        ended = successors[:, -1] <= 0
        last, costs = branches.fill(ended, False), branches.costs.copy()
        if self._pays_for_time and ended.any():
            costs[last] += self._final_values(self._untimed_states(successors[ended]))
        return replace(branches, costs=costs, stops=branches.stops | last), successors[~ended]

    def _final_values(self, states: Array) -> Array:
        costs = checks.finite_values("horizon_cost", self.inner.horizon_cost(checks.read_only(states)), states)
        self.inner._require_possible_costs(costs, states)
        return costs


class Deadline(Limited):
    """A jump process that stops at a time. Its branches are the jumps alone: a walk draws the holding times."""

    inner: JumpProcess
    _has_deadline = True

    def __init__(self, inner: JumpProcess, time: float) -> None:
        if not 1e-100 <= time <= 1e100:
            raise ValueError(f"`horizon` must be from 1e-100 to 1e100, but is {time:g}. Change the unit of time.")
        super().__init__(inner, float(time))
        self._has_fixed_jumps = inner._has_fixed_jumps

    def _total_rates(self, states: Array) -> Array:
        return self.inner._checked_rates(self._untimed_states(states)).sum(axis=1, dtype=float)


def require_chain(problem: object) -> Chain:
    """The checked problem, as a chain whose state says all that its future depends on."""
    wanted = (
        "This method is for chains whose successors can be enumerated: a JumpProcess, a FiniteChain or another Chain"
    )
    problem = getattr(problem, "_as_chain", lambda: None)() or problem
    chain = require_kind(problem, Chain, wanted)  # type: ignore[type-abstract]
    if not hasattr(chain, "initial_state"):
        raise TypeError(f"{type(chain).__name__}.__init__ must call `super().__init__(initial_state)`.")
    positive_number("discount", chain.discount, maximum=1)
    if chain.horizon is None:
        return chain
    if chain._is_jump_process:
        return Deadline(cast(JumpProcess, chain), positive_number("horizon", chain.horizon))
    return StepLimit(chain, whole_number("horizon", chain.horizon))


def jump_process_of(chain: Chain) -> JumpProcess:
    """The jump process behind a chain that `_has_fixed_jumps`, without any wrapper for its deadline."""
    return cast(JumpProcess, chain._untimed)
