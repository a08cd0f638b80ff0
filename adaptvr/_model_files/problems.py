"""The library's problems on a compiled model.

Each is an ordinary problem whose functions call the machine code, and gives its chain an `Engine`.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from adaptvr._base.estimate import Estimate, _Figures
from adaptvr._base.problem import Problem
from adaptvr._base.state_names import StateNames
from adaptvr._base.typing import Array
from adaptvr._chains.problems.chain import Chain
from adaptvr._chains.problems.jump_process import JumpProcess
from adaptvr._chains.problems.long_run import MeanHittingTime, SteadyState, _unit_rate
from adaptvr._chains.problems.questions import AccumulatedReward, Question, Reachability, RewardAtTime, Survival
from adaptvr._model_files.engine import CompiledEngine
from adaptvr._model_files.faults import names_of
from adaptvr._model_files.machine import Machine, Rules
from adaptvr._model_files.network import Network
from adaptvr._model_files.terms import FALSE


class FromModel(Problem):
    """It reports its results in the model's terms."""

    _machine: Machine
    _is_settled = False
    _threshold: tuple[str, float] | None = None
    _whole: Network | None = None  # A query has the model that it was asked of, before any variable was left out.

    @cached_property
    def _names(self) -> StateNames:  # type: ignore[override]
        network, program = self._machine.network, self._machine.program
        hidden = frozenset(column for column, own in enumerate(network.variables) if own.low == own.high)
        moves = tuple(own.name or network.commands[own.parts[0][0]].name for own in program.actions)
        kinds = tuple(program.tables.kind_starts.tolist())
        return replace(names_of(network), hidden=hidden, moves=moves, first_kinds=kinds)

    def _reported(self, result: Any) -> Any:
        if not isinstance(result, Estimate):
            return result
        modes = tuple(own._named(self._names) for own in result.modes)
        return replace(result, modes=modes, _threshold=self._threshold)


class _Posed(FromModel, Chain):
    def _as_dynamics(self) -> Chain:
        if (network := self._whole) is None:
            return self
        rules, goals = Rules(network.is_continuous, keeps_loops=not network.is_continuous), self._machine.goals
        machine = Machine(network, goals, rules, self._machine.place)
        return ModelProcess(machine, None, self.horizon) if network.is_continuous else ModelChain(machine)


class _Moving(_Posed):
    """Its moves come straight from the machine, with no column for each kind that is not possible."""

    _may_never_stop = True

    def _kinds(self) -> int:
        return self._machine.kinds

    def _moves(self, states: Array) -> tuple[Array, Array, Array, Array, Array]:
        offsets, kinds, rates, totals, successors = self._machine.expand(states)
        counts = np.diff(offsets)
        chances = rates / np.repeat(totals + (totals == 0), counts)
        return offsets, kinds, chances, np.repeat(states, counts, axis=0), successors

    def _drawn_moves(self, states: Array, draws: Array, evened: int = 0) -> tuple[Array, Array, Array]:
        moves = self._machine.expand(states, draws, evened)
        return moves.kinds, moves.successors, moves.totals if self._is_jump_process else 1.0 * (moves.totals > 0)

    def _arrivals(self, states: Array, kinds: Array) -> Array:
        moves = self._machine.expand(states)
        return moves.successors[moves.kinds == np.repeat(kinds, np.diff(moves.offsets))]


class ModelProcess(_Moving, JumpProcess):
    """Where steps are not counted, a DTMC is this too, with its probabilities as rates."""

    def __init__(self, machine: Machine, jumps: Array | None, horizon: float | None = None) -> None:
        self._machine, goals = machine, machine.goals
        if jumps is not None and machine.rules.stays:
            jumps = np.vstack([jumps, 0 * jumps[:1]])
        target = partial(machine.goal, "pays")
        self._sets = target, None if goals.ends in (FALSE, goals.pays) else partial(machine.goal, "ends")
        super().__init__(
            machine.network.start, machine.jumps if jumps is None else jumps, machine.rates, *self._sets, horizon
        )

    def _arrivals(self, states: Array, kinds: Array) -> Array:
        return super()._arrivals(states, kinds) if callable(self.jumps) else states + self.jumps[kinds]


class ModelEvent(ModelProcess):
    @property
    def _engine(self) -> CompiledEngine | None:  # type: ignore[override]
        """The compiled loops would not see a set that the user has replaced."""
        if (self.target, self.stop) == self._sets:
            return CompiledEngine(self._machine)
        own = self._machine.network
        if self._whole is not None and (self._whole.variables != own.variables or own.copies):
            raise ValueError(
                "This problem leaves out what its query does not read. For other sets, make another query."
            )
        return None


class ModelChain(_Moving):
    """A DTMC whose steps are counted."""

    is_probability = True

    def __init__(self, machine: Machine, horizon: int | None = None) -> None:
        super().__init__(machine.network.start, horizon=horizon)
        self._machine, self._engine = machine, CompiledEngine(machine)

    def transitions(self, states: Array) -> tuple[Array, Array]:
        return states[:, None] + self._machine.jumps(states), self._machine.rates(states)

    def is_absorbing(self, states: Array) -> Array:
        return self._machine.goal("ends", states)

    def terminal_cost(self, states: Array) -> Array:
        return 1.0 * self._machine.goal("pays", states)


class Settled(_Posed):
    """A query that the initial state answers. It pays that in one step."""

    _is_settled = True

    def __init__(self, machine: Machine, answer: float, is_probability: bool, error: float = 0.0) -> None:
        super().__init__(machine.network.start, is_probability=is_probability)
        self._machine, self.answer, self._error = machine, answer, error

    def transitions(self, states: Array) -> tuple[Array, Array]:
        return states[:, None], np.ones((len(states), 1))

    def is_absorbing(self, states: Array) -> Array:
        return np.ones(len(states), dtype=bool)

    def terminal_cost(self, states: Array) -> Array:
        return np.full(len(states), self.answer)

    def _reported(self, result: Any) -> Any:
        if isinstance(result, Estimate):
            figures = _Figures(self.answer, self._error, 0.0, bounds=self._bounds, freedom=1e9)
            result = replace(result, _figures=figures, method="exact, from the initial state", modes=(), warnings=())
        return super()._reported(result)


class _Asked(FromModel, Question):
    _has_compiled_walk = True

    @property
    def _machine(self) -> Machine:  # type: ignore[override]
        return self.dynamics._machine  # type: ignore[attr-defined]

    def _chain(self) -> Chain:
        chain = super()._chain()
        window, own = math.inf if self._window is None else self._window, chain._untimed
        own._engine = CompiledEngine(
            self._machine, False, not self._is_timed_continuously, self._has_compiled_walk, window
        )
        own._may_never_stop = True
        return chain

    def _of_dead_ends(self, states: Array) -> tuple[Array, Array]:
        if self.time is None and (earns := self._rewards.rates(states)).any():
            raise self._machine.never_ends(states[np.argmax(earns != 0)])
        return super()._of_dead_ends(states)


class ModelReachability(_Asked, Reachability):
    pass


class ModelSurvival(_Asked, Survival):
    pass


class ModelRewardAtTime(_Asked, RewardAtTime):
    pass


class ModelAccumulatedReward(_Asked, AccumulatedReward):
    pass


class ModelSteadyState(FromModel, SteadyState):
    def __init__(self, process: ModelProcess) -> None:
        super().__init__(process, partial(process._machine.goal, "earns"))
        self._machine = process._machine

    def _learned_chain(self, centre: float = 0.0, return_cost: float = 0.0) -> Chain:
        chain = super()._learned_chain(centre, return_cost)
        chain._engine = None if centre or return_cost else CompiledEngine(self._machine, is_cycle=True, walks=False)
        return chain


class ModelHittingTime(FromModel, MeanHittingTime):
    def __init__(self, process: ModelProcess) -> None:
        super().__init__(process)
        self._machine = process._machine

    def _learned_chain(self, centre: float = 0.0, return_cost: float = 0.0) -> Chain:
        chain = super()._learned_chain(centre, return_cost)
        chain._engine = CompiledEngine(self._machine, is_cycle=True, walks=False)
        return chain

    def _as_chain(self) -> Chain:
        """For `sensitivity` and the other methods that take no cycles."""
        return AccumulatedReward(self.dynamics, _unit_rate, until=self._target)._chain()
