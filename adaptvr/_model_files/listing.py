"""A `Listing` that is made by a compiled loop, on packed states.

The loop is so quick that it can run far ahead, to see whether the states end. If they do not, a solver is shown only as
many as it asked for.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from adaptvr._base.budget import Budget
from adaptvr._base.typing import Array
from adaptvr._chains.problems.branches import Branches
from adaptvr._chains.problems.chain import Chain
from adaptvr._chains.problems.graph import StateGraph
from adaptvr._chains.problems.listing import Listing
from adaptvr._model_files.fixed_jumps import signs_of_change
from adaptvr._model_files.machine import Machine, enlarged
from adaptvr._model_files.network import Network
from adaptvr._model_files.terms import ZERO
from adaptvr._model_files.tuning import FEWEST_LOOKED_AT, LOOK_AHEAD, MOST_LISTED_BYTES, MOST_STATES, STATES_AT_A_TIME


class Packing(NamedTuple):
    """Where each variable lies in a key."""

    words: Array
    shifts: Array
    masks: Array
    lows: Array

    @classmethod
    def of(cls, network: Network) -> Packing:
        fields, word, shift = [], 0, 0
        for own in network.variables:
            if shift + (bits := (own.high - own.low).bit_length()) > 63:
                word, shift = word + 1, 0
            fields.append((word, shift, (1 << bits) - 1, own.low))
            shift += bits
        return cls(*np.array(fields, np.int64).T.copy())


class Store(NamedTuple):
    keys: Array
    depths: Array
    offsets: Array
    slots: Array  # This is the hash table.
    targets: Array
    kinds: Array
    rates: Array


class Queue(NamedTuple):
    """For a search that takes the likeliest states first. A breadth-first one leaves it empty."""

    masses: Array  # by state
    ranks: Array  # This is when each state was expanded, or −1.
    keys: Array  # These two are the heap.
    heap: Array
    size: Array

    @classmethod
    def of(cls, size: int) -> Queue:
        """With only the start on it, unless `size` is 0."""
        first = np.eye(1, size)[0]
        return cls(first, np.full(size, -1, np.int32), first.copy(), np.zeros(size, np.int32), np.ones(1, np.int64))

    def with_room(self, states: int, branches: int) -> Queue:
        more = states - len(self.masses)
        masses, ranks = np.pad(self.masses, (0, more)), np.pad(self.ranks, (0, more), constant_values=-1)
        return Queue(masses, ranks, enlarged(self.keys, branches), enlarged(self.heap, branches), self.size)


class PackedListing(Listing):
    chain: Chain
    ranks_by_chance = True
    _queue = Queue.of(0)

    def __init__(
        self, chain: Chain, machine: Machine, ends_at_start: bool, earns_by_step: bool, pays_in_passing: bool = False
    ) -> None:
        self.chain, self.machine, self.sizes, self.was_cut_short, self._graph = chain, machine, [], False, None
        self._ends_at_start, self._earns_by_step, self._pays_in_passing = ends_at_start, earns_by_step, pays_in_passing
        self._packing, self._expanded, self._found = Packing.of(machine.network), 0, 1
        self._key, size = np.zeros(self._packing.words[-1] + 1, np.int64), 1024
        self._store = Store(
            np.zeros((size, len(self._key)), np.int64), np.zeros(size, np.int32), np.zeros(size + 1, np.int64),
            np.full(2 * size, -1, np.int32), np.zeros(size, np.int32), np.zeros(size, np.int32), np.zeros(size),
        )  # fmt: skip
        self._numbers(chain._start())
        self._store.keys[0] = self._key
        self._rehash(size)

    @property
    def is_complete(self) -> bool:
        return self._expanded == self._found

    @cached_property
    def has_one_way_moves(self) -> bool:  # type: ignore[override]
        network, signs = self.machine.network, defaultdict[int, set[int]](set)
        for command in network.commands:
            for column, value in command.assignments:
                signs[column] |= signs_of_change(network, command, column, value)
        return any(len(own - {0}) == 1 for own in signs.values())

    @property
    def count(self) -> int:
        return int(np.searchsorted(self._store.depths[: self._found], len(self.sizes), side="right"))

    def grow(self, max_states: int, max_depth: int, budget: Budget) -> bool:
        is_finite = all(own.is_bounded for own in self.machine.network.variables)
        ahead = max(LOOK_AHEAD * max_states, FEWEST_LOOKED_AT)
        self._search(min(ahead if is_finite else max_states, MOST_STATES), budget)
        sizes = np.cumsum(np.bincount(self._store.depths[: self._found]))
        if not self.is_complete:
            sizes = sizes[sizes <= min(self._expanded, max_states)][:max_depth]
        if len(sizes) > len(self.sizes):
            self.sizes, self._graph = sizes.tolist(), None
        self.was_cut_short = not budget.allows(1)
        return self.is_complete

    def likeliest(self, sizes: Iterable[int], budget: Budget) -> Iterator[StateGraph]:
        """From a search of its own, as STAMINA makes one (Neupane et al., 2019)."""
        other = PackedListing(self.chain, self.machine, self._ends_at_start, self._earns_by_step, self._pays_in_passing)
        other._queue = Queue.of(len(other._store.keys))
        for size in sizes:
            if other.is_complete:
                return
            other._search(size, budget)
            if other._expanded < size and not other.is_complete:
                return
            yield other._built(other._expanded, other._found)

    def _search(self, most: int, budget: Budget) -> None:
        from adaptvr._model_files.listing_kernels import FAULT, search

        machine, program, room = self.machine, self.machine.program, self.machine.room()
        rows, size = np.zeros((2, len(self._packing.lows)), np.int64), 1 + program.code.lines // 1000
        while not self.is_complete and self._expanded < most and self._has_memory() and budget.allows(1):
            batch = min(STATES_AT_A_TIME // size + 1, most - self._expanded, budget.evaluations_left)
            expanded, self._found, needed = search(
                program.code.address(0), machine.goal_code.address(0), program.tables, machine.rules, room,
                self._packing, self._store, self._queue, self._key, rows, self._expanded, self._found,
                self._expanded + int(batch), self._ends_at_start,
            )  # fmt: skip
            budget.record(done := expanded - self._expanded)
            program.code.calls, machine.goal_code.calls = program.code.calls + done, machine.goal_code.calls + done
            self._expanded = expanded
            if needed == FAULT:
                raise machine.fault(rows[0], room)
            self._make_room(needed)

    def _has_memory(self) -> bool:
        branches = int(self._store.offsets[self._expanded])
        return 8 * self._found * len(self._packing.lows) + 25 * branches <= MOST_LISTED_BYTES

    def _make_room(self, moves: int) -> None:
        store = self._store
        if (needed := int(store.offsets[self._expanded]) + moves + 1) >= len(store.kinds):
            self._store = Store(*store[:4], *(enlarged(own, 2 * needed) for own in store[4:]))
        if (needed := self._found + moves) > len(store.keys):
            self._rehash(2 << (needed - 1).bit_length())
        if len(self._queue.heap) and store is not self._store:
            self._queue = self._queue.with_room(len(self._store.keys), len(self._store.kinds))

    def _rehash(self, size: int) -> None:
        from adaptvr._model_files.listing_kernels import rehash

        (keys, depths, offsets, _, *rest), slots = self._store, np.full(2 * size, -1, np.int32)
        self._store = Store(enlarged(keys, size), enlarged(depths, size), enlarged(offsets, size + 1), slots, *rest)
        rehash(self._store.keys, slots, self._found)

    def _numbers(self, states: Array) -> Array:
        from adaptvr._model_files.listing_kernels import find

        numbers, store = np.empty(len(states), np.int64), self._store
        find(self._packing, store.keys, store.slots, np.array(states, np.int64, order="C"), self._key, numbers)
        return numbers

    @property
    def has_costs(self) -> bool:
        return bool(self.sizes) and bool(self.graph.branches.costs.any())

    @property
    def graph(self) -> StateGraph:
        if self._graph is None:
            self._graph = self._built(self.sizes[-1], self.count)
        return self._graph

    def _built(self, size: int, count: int) -> StateGraph:
        from adaptvr._model_files.listing_kernels import PAID, unpack

        machine, store = self.machine, self._store
        unpack(self._packing, store.keys, states := np.empty((count, len(self._packing.lows)), np.int64))
        offsets, used = store.offsets[: size + 1].copy(), store.offsets[size]
        targets, rates, counts = store.targets[:used], store.rates[:used], np.diff(offsets)
        if len(self._queue.heap):  # The expanded states come first, in that order.
            ranks = self._queue.ranks[:count]
            ranks = np.where(ranks >= 0, ranks, size - 1 + np.cumsum(ranks < 0)).astype(np.int32)
            states, targets = states[np.argsort(ranks)], np.where(targets >= 0, ranks[targets.clip(0)], targets)
        totals, stops, costs = np.add.reduceat(rates, offsets[:-1]), targets < 0, 1.0 * (targets == PAID)
        if self._pays_in_passing:
            costs[~stops] = machine.goal("pays", states)[targets[~stops]]
        totals[is_dead := totals == 0] = 1
        if self._earns_by_step and machine.goals.earns != ZERO:
            costs += np.repeat(machine.goal("earns", states[:size]) / totals, counts)
        chances = rates / np.repeat(totals, counts)
        if is_dead.any():
            if machine.rules.must_end:
                raise machine.never_ends(states[np.argmax(is_dead)])
            own = offsets[:-1][is_dead]
            chances[own], (costs[own], stops[own]) = 1, self.chain._dead_end_results(states[:size][is_dead])
        branches = Branches(offsets, chances, costs, stops, store.kinds[:used].copy())
        graph = StateGraph(states, branches, np.where(stops, np.int32(-1), targets), 1.0)
        if machine.rules.must_end:
            self._require_an_end(graph)
        return graph

    def closed_graph(self) -> StateGraph:
        if self.machine.goals.earns != ZERO:
            graph = self.graph.closed()
            if not (leads := graph.leads_to(graph.branches.stops)).all():
                raise self.machine.never_ends(graph.states[np.argmin(leads)], graph.branches.costs.min() < 0)
            return graph
        return super().closed_graph()

    def _require_an_end(self, graph: StateGraph) -> None:
        """The mean is infinite if any state that can be reached has no path to the target."""
        branches = graph.branches
        reaches = branches.stops & (branches.costs != 0) if self._ends_at_start else branches.stops
        if not (reaches | graph.escapes).any():
            raise self.machine.never_ends(graph.states[0])
        if not (leads := graph.leads_to(branches.stops | graph.escapes)).all():
            raise self.machine.never_ends(graph.states[np.argmin(leads)])
