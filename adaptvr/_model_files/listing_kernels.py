"""A search on packed states, in which each variable takes only the bits that its range needs."""

from typing import Any

import numpy as np

from adaptvr._base.compile import bare_kernel
from adaptvr._base.typing import Array
from adaptvr._model_files.move_kernels import ENDS, FAULT, PAYS, assigned, formula, sort_copies, state_moves

UNPAID, PAID = -1, -2  # A branch that ends the path has one of these as its target.


@bare_kernel(inline=True)
def _put(packing: Any, key: Array, column: int, value: Any) -> None:
    word, shift = packing.words[column], packing.shifts[column]
    key[word] = key[word] & ~(packing.masks[column] << shift) | (value - packing.lows[column]) << shift


@bare_kernel(inline=True)
def _slot(keys: Array, slots: Array, key: Array) -> Any:
    """Where the key is in the hash table, or else where it would go."""
    digest = np.uint64(0)
    for word in range(len(key)):
        digest = (digest ^ np.uint64(key[word])) * np.uint64(0x9E3779B97F4A7C15)
        digest ^= digest >> np.uint64(32)
    slot = np.int64((digest * np.uint64(0xBF58476D1CE4E5B9)) >> np.uint64(32)) & (len(slots) - 1)
    while slots[slot] >= 0:
        word = 0
        while word < len(key) and keys[slots[slot], word] == key[word]:
            word += 1
        if word == len(key):
            break
        slot = (slot + 1) & (len(slots) - 1)
    return slot


@bare_kernel()
def rehash(keys: Array, slots: Array, count: int) -> None:
    for number in range(count):
        slots[_slot(keys, slots, keys[number])] = number


@bare_kernel()
def unpack(packing: Any, keys: Array, states: Array) -> None:
    for row in range(len(states)):
        for column in range(states.shape[1]):
            bits = keys[row, packing.words[column]] >> packing.shifts[column]
            states[row, column] = (bits & packing.masks[column]) + packing.lows[column]


@bare_kernel()
def find(packing: Any, keys: Array, slots: Array, states: Array, key: Array, numbers: Array) -> None:
    """It leaves the last state's key in `key`."""
    for row in range(len(states)):
        for column in range(states.shape[1]):
            _put(packing, key, column, states[row, column])
        numbers[row] = slots[_slot(keys, slots, key)]


@bare_kernel(inline=True)
def _arrive(tables: Any, room: Any, changes: int, state: Array, successor: Array) -> None:
    for column in range(len(state)):
        successor[column] = state[column]
    for own in range(changes):
        successor[tables.columns[room.slots[own]]] = np.int64(room.out[room.slots[own]])
    if len(tables.groups):
        sort_copies(tables.groups, tables.copied, successor)


@bare_kernel(inline=True)
def _push(queue: Any, number: int, mass: float) -> None:
    """A state goes on the heap again each time that its mass grows."""
    queue.masses[number] += mass
    place, mass = queue.size[0], queue.masses[number]
    queue.size[0] += 1
    while place and queue.keys[(place - 1) // 2] < mass:
        queue.keys[place], queue.heap[place] = queue.keys[(place - 1) // 2], queue.heap[(place - 1) // 2]
        place = (place - 1) // 2
    queue.keys[place], queue.heap[place] = mass, number


@bare_kernel(inline=True)
def _heaviest(queue: Any) -> int:
    """Of the states that are not expanded yet. It is left on the heap."""
    while queue.ranks[queue.heap[0]] >= 0:
        queue.size[0] -= 1
        size, place, child = queue.size[0], 0, 1
        while child < size:
            child += child + 1 < size and queue.keys[child + 1] > queue.keys[child]
            if queue.keys[child] <= queue.keys[size]:
                break
            queue.keys[place], queue.heap[place] = queue.keys[child], queue.heap[child]
            place, child = child, 2 * child + 1
        queue.keys[place], queue.heap[place] = queue.keys[size], queue.heap[size]
    return queue.heap[0]


@bare_kernel()
def search(
    code: int, goals: int, tables: Any, rules: Any, room: Any, packing: Any, store: Any, queue: Any, key: Array,
    rows: Array, expanded: int, count: int, until: int, ends_at_start: bool,
) -> tuple[int, int, int]:  # fmt: skip
    """Expand states up to number `until`, or until the store is full. A dead end gets a self-loop at rate 0.

    If the `queue` has room, the next state is the one to which the most probability has flowed so far. Returns the
    numbers expanded and found, and the moves of the next state if they did not fit, or FAULT.
    """
    state, successor, by_mass = rows[0], rows[1], len(queue.heap) > 0
    while expanded < min(until, count):
        origin = _heaviest(queue) if by_mass else expanded
        unpack(packing, store.keys[origin:], rows[:1])
        moves, used, total = state_moves(code, tables, rules, state, room), store.offsets[expanded], 0.0
        if moves == FAULT or count + moves > len(store.keys) or used + moves + 1 >= len(store.kinds):
            return expanded, count, moves if moves else 1
        if by_mass:
            queue.ranks[origin] = expanded
            for move in range(moves):
                total += room.weights[move]
        if moves == 0:
            store.targets[used], store.kinds[used], store.rates[used] = origin, 0, 0.0
        for move in range(moves):
            for word in range(len(key)):
                key[word] = store.keys[origin, word]
            changes = assigned(tables, room.kinds[move], room)
            if len(tables.groups):
                _arrive(tables, room, changes, state, successor)
                for column in range(len(state)):
                    _put(packing, key, column, successor[column])
            else:
                for own in range(changes):
                    _put(packing, key, tables.columns[room.slots[own]], np.int64(room.out[room.slots[own]]))
            slot = _slot(store.keys, store.slots, key)
            target: Any = np.int64(store.slots[slot])
            if target < 0:
                _arrive(tables, room, changes, state, successor)
                if formula(goals, ENDS, successor, room):
                    target = PAID if formula(goals, PAYS, successor, room) else UNPAID
                else:
                    for word in range(len(key)):
                        store.keys[count, word] = key[word]
                    store.slots[slot], store.depths[count], target = count, store.depths[origin] + 1, count
                    count += 1
            if by_mass and target >= 0 and queue.ranks[target] < 0:
                _push(queue, target, queue.masses[origin] * room.weights[move] / total)
            store.targets[used + move] = UNPAID if target == 0 and ends_at_start else target
            store.kinds[used + move], store.rates[used + move] = room.kinds[move], room.weights[move]
        expanded += 1
        store.offsets[expanded] = used + max(moves, 1)
    return expanded, count, 0
