"""A process with the moves of another, and with costs and ends of its own.

Each question about a process becomes one of these, so the walks, solvers and trainers need not know the question.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from adaptvr._base.typing import Array
from adaptvr._chains.problems.branches import Branches
from adaptvr._chains.problems.chain import Chain, moves_among
from adaptvr._chains.problems.jump_process import JumpProcess


class Rule(NamedTuple):
    """What jumps cost, and where paths end."""

    # From origins and arrivals to costs, whether the path ends, and the states that it goes on from.
    of_jumps: Callable[[Any, Array], tuple[Array, Array, Array]]
    reads_origins: bool = True  # If false, it may be given None for them, which saves a copy.
    # From dead ends to the cost of their one step, and whether that ends the path. If not, it leads back to them.
    of_dead_ends: Callable[[Array], tuple[Array, Array]] | None = None
    # From states to the odds of being killed there, against making a jump. Killing is then the first kind of jump.
    killing: Callable[[Array], Array] | None = None
    watch: Callable[[Array], None] = lambda _: None  # With killing, it is shown the total rates of all states met.


class Derived(JumpProcess):
    """If it `is_hitting`, a path pays only 1, and only as it stops. Steps in discrete time count as jumps at rate 1."""

    _looks_ahead = True  # This only keeps `stopping_at_dead_ends` away.

    def __init__(
        self,
        dynamics: Chain,
        rule: Rule,
        description: dict[str, Any],
        is_hitting: bool = False,
        start: Array | None = None,
    ) -> None:
        self.dynamics, self.rule, self._description = dynamics, rule, description
        if dynamics._is_jump_process:
            process = cast(JumpProcess, dynamics)
            jumps, self._own_rates = process.jumps, process._raw_rates
        else:
            jumps, self._own_rates = partial(_jumps_of, dynamics), partial(_chances_of, dynamics)
        if rule.killing is not None:
            jumps = partial(_with_killing, jumps) if callable(jumps) else np.vstack([0 * jumps[:1], jumps])
        super().__init__(dynamics._start()[0] if start is None else start, jumps, self._rates)
        self._has_fixed_jumps &= is_hitting
        self._largest_value, self._array_shape = 1.0 if is_hitting else np.inf, dynamics._array_shape
        self.has_running_costs = not is_hitting

    def _rates(self, states: Array) -> Array:
        rates = self._own_rates(states)
        return rates if self.rule.killing is None else self._killed(states, rates)

    def _killed(self, states: Array, rates: Array) -> Array:
        assert self.rule.killing is not None
        self.rule.watch(totals := rates @ np.ones(rates.shape[1]))
        return np.column_stack([self.rule.killing(states) * totals, rates])

    def checkpoint_description(self) -> dict[str, Any]:
        return super().checkpoint_description() | self._description

    @property
    def _has_running_costs(self) -> bool:
        return self.has_running_costs

    def _moves(self, states: Array) -> tuple[Array, Array, Array, Array, Array]:
        if self.rule.killing is None:  # Adding a difference to a state would round.
            return self.dynamics._moves(states)
        if self.dynamics._is_jump_process:
            return super()._moves(states)
        successors, chances = self.dynamics._checked_transitions(states)  # One call gives both jumps and rates.
        return moves_among(states, np.concatenate([states[:, None], successors], axis=1), self._killed(states, chances))

    def _drawn_moves(self, states: Array, draws: Array, evened: int = 0) -> tuple[Array, Array, Array]:
        if self.rule.killing is None:
            return self.dynamics._drawn_moves(states, draws, evened)
        factors = 1 + self.rule.killing(states)
        is_killed = (draws := draws * factors) >= 1
        kinds, arrivals, rates = self.dynamics._drawn_moves(states, draws * ~is_killed, evened)
        self.rule.watch(rates)
        arrivals[is_killed] = states[is_killed]
        return (kinds + 1) * ~is_killed, arrivals, rates * factors

    def _expand(self, states: Array) -> tuple[Branches, Array]:
        offsets, kinds, chances, origins, arrivals = self._moves(states)
        if (alive := chances > 0).all():
            costs, stops, successors = self._results(origins, kinds, arrivals)
        else:
            costs, stops, successors = np.zeros(len(alive)), np.ones(len(alive), dtype=bool), origins.copy()
            if alive.any():
                costs[alive], stops[alive], successors[alive] = self._results(
                    origins[alive], kinds[alive], arrivals[alive]
                )
            costs[~alive], stops[~alive] = self._dead_end_results(origins[~alive])
        return Branches(offsets, chances + ~alive, costs, stops, kinds), successors.compress(~stops, axis=0)

    def _results(self, origins: Array, kinds: Array, arrivals: Array) -> tuple[Array, Array, Array]:
        costs, stops, successors = self.rule.of_jumps(origins, arrivals)
        if self.rule.killing is not None:
            costs, stops = costs * (kinds > 0), stops | (kinds == 0)
        return costs, stops, successors

    def _dead_end_results(self, states: Array) -> tuple[Array, Array]:
        return super()._dead_end_results(states) if self.rule.of_dead_ends is None else self.rule.of_dead_ends(states)

    def _hits(self, states: Array, owners: Array, kinds: Array, arrivals: Array) -> tuple[Array, Array]:
        origins: Any = states[owners] if self.rule.reads_origins else None
        costs, stops, _ = self._results(origins, kinds, arrivals)
        return costs != 0, stops


def _jumps_of(chain: Chain, states: Array) -> Array:
    return chain._checked_transitions(states)[0] - states[:, None]


def _chances_of(chain: Chain, states: Array) -> Array:
    return chain._checked_transitions(states)[1]


def _with_killing(jumps: Callable[[Array], Array], states: Array) -> Array:
    return np.insert(jumps(states), 0, 0, axis=1)
