"""A network with its machine code, called on batches of states."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from adaptvr._base.problem import InfiniteMean
from adaptvr._base.typing import Array
from adaptvr._model_files.faults import described, invalid_move
from adaptvr._model_files.network import Network
from adaptvr._model_files.places import Place
from adaptvr._model_files.program import Code, Program, formula_code
from adaptvr._model_files.terms import FALSE, ZERO, Term


class Goals(NamedTuple):
    """What a path is asked, as terms. The compiled loops know these by position."""

    ends: Term = FALSE  # A path ends on entering such a state,
    pays: Term = FALSE  # and is then paid 1 if this holds too.
    earns: Term = ZERO  # This is for a unit of time, or a step.
    final: Term = ZERO  # This is paid at the horizon, or with none in a dead end.


class Rules(NamedTuple):
    is_continuous: bool
    keeps_loops: bool = False  # Self-loops matter only where steps are counted.
    stays: bool = False  # If true, a dead end has a self-loop at rate 1, which is the last kind of move.
    must_end: bool = False  # If true, a dead end makes the answer infinite.


class Room(NamedTuple):
    """Scratch space for the compiled loops."""

    out: Array
    weights: Array
    result: Array
    kinds: Array
    slots: Array
    odometer: Array


class Expanded(NamedTuple):
    offsets: Array
    kinds: Array
    rates: Array
    totals: Array
    successors: Array


@dataclass(frozen=True)
class Machine:
    network: Network
    goals: Goals
    rules: Rules
    place: Place  # This is the query's.

    def __getstate__(self) -> dict[str, Any]:
        """Another process makes the code again."""
        return {name: vars(self)[name] for name in self.__dataclass_fields__}

    @cached_property
    def program(self) -> Program:
        return Program(self.network)

    @cached_property
    def goal_code(self) -> Code:
        return formula_code(self.network.terms, self.goals)

    @property
    def kinds(self) -> int:
        return max(self.program.kinds + self.rules.stays, 1)

    def room(self) -> Room:
        """A new one for each call, as threads share the machine."""
        tables, moves = self.program.tables, self.kinds + 1
        slots, choices = len(tables.columns) + 1, len(tables.choices) + 1
        integers = (np.empty(shape, np.int64) for shape in (moves, slots, (3, choices)))
        return Room(np.zeros(slots), np.empty(moves), np.zeros(1), *integers)

    def expand(self, states: Array, draws: Array | None = None, evened: int = 0, arrives: bool = True) -> Expanded:
        """All the moves of each state, or with uniform `draws` one. If not `arrives`, the successors are left out."""
        from adaptvr._model_files.move_kernels import expand

        states, count, room = _whole(states), len(states), self.room()
        size = count * (min(self.kinds, 8) if draws is None else 1)
        offsets, totals, row = np.zeros(count + 1, np.int64), np.empty(count), 0
        parts = np.empty(size, np.int32), np.empty(size), np.empty((size, states.shape[1] * arrives), np.int64)
        fixed = self.program.code.address(count), self.program.tables, self.rules, room, states
        draws = np.empty(0) if draws is None else np.array(draws, float)
        while (row := expand(*fixed, draws, int(evened), row, offsets, *parts[:2], totals, parts[2])) < count:
            if row < 0:
                raise self.fault(states[-1 - row], room)
            size = max(int(1.2 * size * count / (row + 1)), 2 * size)
            parts = enlarged(parts[0], size), enlarged(parts[1], size), enlarged(parts[2], size)
        if self.rules.must_end and not totals.all():
            raise self.never_ends(states[np.argmin(totals)])
        used = offsets[-1]
        return Expanded(offsets, parts[0][:used], parts[1][:used], totals, parts[2][:used])

    def rates(self, states: Array) -> Array:
        """With a column for each kind of move."""
        from adaptvr._model_files.move_kernels import dense_rates

        program, states, rates, room = self.program, _whole(states), np.zeros((len(states), self.kinds)), self.room()
        if (row := dense_rates(program.code.address(len(states)), program.tables, self.rules, room, states, rates)) < 0:
            raise self.fault(states[-1 - row], room)
        if row < len(states):
            raise self.never_ends(states[row])
        return rates

    def jumps(self, states: Array) -> Array:
        """Shape (n, k, d), with 0 for the moves that are not possible."""
        moves, jumps = self.expand(states), np.zeros((len(states), self.kinds, states.shape[1]), np.int64)
        owners = np.repeat(np.arange(len(states)), np.diff(moves.offsets))
        jumps[owners, moves.kinds] = moves.successors - states[owners]
        return jumps

    def goal(self, name: str, states: Array) -> Array:
        """One of the `Goals`, in each state."""
        from adaptvr._model_files.move_kernels import formula_values

        which, values = Goals._fields.index(name), np.empty(len(states))
        formula_values(self.goal_code.address(len(states)), which, _whole(states), values)
        if self.network.terms.type(self.goals[which]) == "bool":
            return values != 0
        if not np.isfinite(values).all():
            where = described(self.network, states[row := np.argmin(np.isfinite(values))])
            raise self.place.error(f"The reward is {values[row]} in the state {where}. Look for a division by 0.")
        return values

    def ends_unpaid(self, states: Array) -> Array:
        return self.goal("ends", states) & ~self.goal("pays", states)

    def fault(self, state: Array, room: Room) -> ValueError:
        """The loops leave the kind of a move that is not valid in the room."""
        updates = [self.program.updates[own] for own in self.program.updates_of(int(room.kinds[0]))]
        return invalid_move(self.network, updates, state)

    def never_ends(self, state: Array, may_be_negative: bool = False) -> ValueError:
        if not self.rules.must_end and (may_be_negative or self.goal("earns", state[None])[0] < 0):
            return self.place.error(
                f"Rewards go on for ever from the state {described(self.network, state)}, and some are negative, so "
                "the total has no mean. Give a time, or ask for the long run."
            )
        outcome = "the target is never reached" if self.rules.must_end else "rewards are earned for ever"
        return InfiniteMean(f"{outcome} from the state {described(self.network, state)}")


def _whole(states: Array) -> Array:
    """In one form, so that the loops are compiled once."""
    states = np.ascontiguousarray(states, np.int64).view()
    states.flags.writeable = False
    return states


def enlarged(array: Array, size: int) -> Array:
    larger = np.empty((size, *array.shape[1:]), array.dtype)
    larger[: len(array)] = array
    return larger
