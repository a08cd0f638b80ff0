"""Listing and walking in compiled loops, in place of the general ones that call a chain's functions on each step."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from adaptvr._base.budget import Budget
from adaptvr._base.typing import Array
from adaptvr._chains.problems.chain import Chain
from adaptvr._chains.sampling.paths import Exploration, Paths
from adaptvr._chains.wide.modes import Pool
from adaptvr._model_files.copies import like_variables
from adaptvr._model_files.listing import PackedListing
from adaptvr._model_files.machine import Machine
from adaptvr._model_files.program import Program
from adaptvr._model_files.target_modes import written_mode
from adaptvr._model_files.terms import FALSE, ZERO
from adaptvr._model_files.tuning import LINES_PER_WORK, STEP_WORK, STEPS_AT_A_TIME


class _Walkers(NamedTuple):
    states: Array
    times: Array
    scores: Array
    lengths: Array
    paid: Array
    cut_off: Array
    log_weights: Array


class _Memory(NamedTuple):
    """What a walk keeps from one step to the next."""

    weights: Array  # by update
    sums: Array  # This is a binary tree over the actions, of the weights of moves and of self-loops.
    is_stale: Array
    stale: Array
    changed: Array

    @classmethod
    def of(cls, program: Program) -> _Memory:
        actions = len(program.actions)
        sums, size = np.zeros((2 << max(actions - 1, 0).bit_length(), 2)), len(program.network.variables) + 1
        return cls(
            np.zeros(len(program.updates)),
            sums,
            np.zeros(actions, bool),
            np.zeros(actions, np.int64),
            np.zeros(size, np.int64),
        )


@dataclass(frozen=True)
class CompiledEngine:
    """The `Engine` of a chain whose costs and ends are the machine's goals."""

    machine: Machine
    is_cycle: bool = False  # If true, a path also ends on coming back to the start.
    earns_by_step: bool = True  # If false, the chain's horizon accounts for what its time earns.
    walks: bool = True
    window: float = math.inf  # If finite, the target counts only with this much time left, and ends no path before.

    @property
    def step_work(self) -> float:
        return STEP_WORK + self.machine.program.code.lines / LINES_PER_WORK

    def listing(self, chain: Chain) -> PackedListing:
        return PackedListing(chain, self.machine, self.is_cycle, self.earns_by_step, self.window < math.inf)

    def mode_at(self, hit: Array, ranges: Array, jumps: Array) -> list[Pool] | None:
        return written_mode(self.machine.network, self.machine.goals.pays, hit, ranges, jumps)

    def like_coordinates(self) -> Array:
        return like_variables(self.machine.network)

    def plain_paths(
        self,
        states: Array,
        times: Array | None,
        exploration: Exploration,
        rng: np.random.Generator,
        budget: Budget,
        max_length: int,
    ) -> Paths:
        paths = self._walked(states, times, exploration, rng, budget, max_length)
        return Paths(paths.scores, np.zeros(len(states)), paths.lengths, paths.paid, paths.cut_off, paths.log_weights)

    def passed_states(self, count: int, steps: Sequence[int], rng: np.random.Generator) -> Array:
        """Where plain paths are after each of these numbers of further steps. Those that end start again."""
        states, seen = np.tile(start := self.machine.network.start, (count, 1)), []
        for own in steps:
            seen.append((paths := self._walked(states, None, Exploration.none(count), rng, Budget(), own)).states)
            states = np.where(paths.cut_off[:, None], paths.states, start)
        return np.vstack(seen)

    def _walked(
        self,
        states: Array,
        times: Array | None,
        exploration: Exploration,
        rng: np.random.Generator,
        budget: Budget,
        max_length: int,
    ) -> _Walkers:
        from adaptvr._model_files import path_kernels as kernels

        machine, program, count = self.machine, self.machine.program, len(states)
        left = np.zeros(count) if times is None else np.array(times, float)
        figures = np.zeros(count), np.zeros(count, np.int64), np.zeros(count, bool), np.ones(count, bool)
        paths, room = _Walkers(np.array(states, np.int64, order="C"), left, *figures, np.zeros(count)), machine.room()
        exploration = Exploration(*map(np.ascontiguousarray, exploration))
        single, readers = program.refreshing
        memory = _Memory.of(program)
        has_goal, stream = tuple(own not in (FALSE, ZERO) for own in machine.goals), _addresses(rng)
        most = max(STEPS_AT_A_TIME // (1 + program.code.lines // 1000), 1)
        path, steps, status = 0, 0, kernels.PAUSED
        while status == kernels.PAUSED and budget.allows(1):
            codes = tuple(own.address(steps) for own in (program.code, single, machine.goal_code))
            allowed = int(min(most, budget.evaluations_left))
            with rng.bit_generator.lock:
                path, steps, status = kernels.walk(
                    codes, program.tables, readers, machine.rules, room, memory, stream, paths, exploration,
                    times is not None, self.window, has_goal, path, allowed, int(max_length),
                )  # fmt: skip
            budget.record(steps)
        for own in (program.code, single, machine.goal_code):
            own.calls += steps
        if status == kernels.FAULT:
            raise machine.fault(paths.states[path], room)
        if status == kernels.DEAD_END:
            raise machine.never_ends(paths.states[path])
        if not math.isfinite(paths.scores.sum()):
            raise machine.place.error("A reward is not finite in a state that paths reach. Look for a division by 0.")
        return paths


def _addresses(rng: np.random.Generator) -> tuple[int, int]:
    import ctypes

    interface: Any = rng.bit_generator.ctypes
    return ctypes.cast(interface.next_double, ctypes.c_void_p).value or 0, interface.state_address
