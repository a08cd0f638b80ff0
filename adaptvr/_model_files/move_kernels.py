"""The moves out of a state, from a model's machine code and its `Tables`.

`code` is the address of a function, which writes weights and assigned values in `out`. A `Room` is scratch space, as
these loops allocate nothing.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from adaptvr._base.compile import bare_kernel
from adaptvr._base.typing import Array

ENDS, PAYS, EARNS, FINAL = range(4)  # These are positions in `Goals`.
FAULT = -1  # A count of moves is this if one of them is not valid.


@intrinsic
def run(_: Any, code: Any, which: Any, state: Any, out: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        arrays = [context.make_array(signature.args[i])(context, builder, values[i]).data for i in (2, 3)]
        kind = ir.FunctionType(ir.VoidType(), [ir.IntType(64), *(own.type for own in arrays)])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), [values[1], *arrays])
        return context.get_dummy_value()

    return types.none(types.int64, types.int64, state, out), generate


@bare_kernel(inline=True)
def formula(code: int, which: int, state: Array, room: Any) -> float:
    run(code, which, state, room.result)
    return room.result[0]


@bare_kernel(inline=True)
def _is_enabled(tables: Any, action: int, room: Any) -> bool:
    for part in range(tables.part_starts[action], tables.part_starts[action + 1]):
        choice, end = tables.choice_starts[part], tables.choice_starts[part + 1]
        while choice < end and room.out[np.uint64(tables.choices[np.uint64(choice)])] == 0:
            choice += 1
        if choice == end:
            return False
    return True


@bare_kernel()
def _combined(
    ends: Array, choice_starts: Array, choices: Array, first_kind: int, out: Array, odometer: Array, kinds: Array,
    weights: Array, count: int, keeps_loops: bool,
) -> tuple[int, float]:  # fmt: skip
    """As `action_moves`, for the parts between two `ends`. It counts through their enabled updates."""
    enabled, firsts, dials = odometer[0], odometer[1], odometer[2]
    first, parts, used, loops = ends[0], ends[1] - ends[0], 0, 0.0
    for part in range(parts):
        firsts[part] = dials[part] = used
        for choice in range(choice_starts[first + part], choice_starts[first + part + 1]):
            if out[np.uint64(choices[np.uint64(choice)])] != 0:
                enabled[used] = choice
                used += 1
    firsts[parts] = used
    while True:
        weight, kind, stride, is_loop = 1.0, first_kind, 1, True
        for part in range(parts):
            choice, begin = enabled[dials[part]], choice_starts[first + part]
            own = out[choices[choice]]
            weight, kind, is_loop = weight * abs(own), kind + stride * (choice - begin), is_loop and own < 0
            stride *= choice_starts[first + part + 1] - begin
        if not weight < np.inf:
            kinds[0] = kind
            return FAULT, 0.0
        loops += weight * is_loop
        if weight > 0 and (keeps_loops or not is_loop):
            kinds[count], weights[count] = kind, weight
            count += 1
        for part in range(parts + 1):
            if part == parts:
                return count, loops
            dials[part] += 1
            if dials[part] < firsts[part + 1]:
                break
            dials[part] = firsts[part]


@bare_kernel(inline=True)
def action_moves(tables: Any, action: int, room: Any, count: int, keeps_loops: bool) -> tuple[int, float]:
    """Append an action's moves to the `count` in the room. Returns the new count, and the weight of its self-loops."""
    part, loops = tables.part_starts[action], 0.0
    if tables.part_starts[action + 1] > part + 1:
        if _is_enabled(tables, action, room):  # Most are not, and a call costs far more than this test.
            count, loops = _combined(
                tables.part_starts[action : action + 2], tables.choice_starts, tables.choices,
                tables.kind_starts[action], room.out, room.odometer, room.kinds, room.weights, count, keeps_loops,
            )  # fmt: skip
    else:
        begin = tables.choice_starts[part]
        for choice in range(tables.choice_starts[part + 1] - begin):
            weight = room.out[tables.choices[begin + choice]]
            if not abs(weight) < np.inf:
                room.kinds[0], count = tables.kind_starts[action] + choice, FAULT
                break
            loops -= min(weight, 0.0)
            if weight > 0 or (keeps_loops and weight < 0):
                room.kinds[count], room.weights[count] = tables.kind_starts[action] + choice, abs(weight)
                count += 1
    return count, loops


@bare_kernel()
def state_moves(code: int, tables: Any, rules: Any, state: Array, room: Any) -> int:
    """Leave the kinds and rates of a state's moves in the room, and count them. Only self-loops count as none."""
    run(code, 0, state, room.out)
    count, loops, total = 0, 0.0, 0.0
    for action in range(len(tables.part_starts) - 1):
        count, own = action_moves(tables, action, room, count, rules.keeps_loops)
        if count == FAULT:
            return FAULT
        loops += own
    for move in range(count):
        total += room.weights[move]
    if rules.keeps_loops and loops == total and _are_loops(tables, state, room, count):
        count = 0
    if not rules.is_continuous:
        for move in range(count):
            room.weights[move] /= total if rules.keeps_loops else total + loops
    if count == 0 and rules.stays:
        room.kinds[0], room.weights[0], count = len(tables.action_of), 1.0, 1
    return count


@bare_kernel(inline=True)
def assigned(tables: Any, kind: int, room: Any) -> int:
    """Leave the slots that a move assigns in the room, and count them."""
    count = 0
    if kind < len(tables.action_of):
        action = tables.action_of[kind]
        rest, last = kind - tables.kind_starts[action], tables.part_starts[action + 1] - 1
        for part in range(tables.part_starts[action], last + 1):
            choice, size = rest, tables.choice_starts[part + 1] - tables.choice_starts[part]
            if part < last:
                choice, rest = rest % size, rest // size
            update = tables.choices[tables.choice_starts[part] + choice]
            for slot in range(tables.slot_starts[update], tables.slot_starts[update + 1]):
                room.slots[count] = slot
                count += 1
    return count


@bare_kernel()
def sort_copies(groups: Array, copied: Array, state: Array) -> None:
    """By insertion, as a move leaves them nearly in order."""
    for group in range(len(groups)):
        first, count, width = groups[group, 0], groups[group, 1], groups[group, 2]
        for module in range(1, count):
            for here in range(first + module * width, first, -width):
                own = 0
                while own < width - 1 and state[copied[here + own]] == state[copied[here - width + own]]:
                    own += 1
                if state[copied[here + own]] <= state[copied[here - width + own]]:
                    break
                for own in range(here, here + width):
                    state[copied[own]], state[copied[own - width]] = state[copied[own - width]], state[copied[own]]


@bare_kernel()
def _are_loops(tables: Any, state: Array, room: Any, count: int) -> bool:
    """The sums of the weights cannot tell, as a very rare move is lost in their rounding."""
    for move in range(count):
        for own in range(assigned(tables, room.kinds[move], room)):
            if room.out[room.slots[own]] != state[tables.columns[room.slots[own]]]:
                return False
    return True


@bare_kernel()
def expand(
    code: int, tables: Any, rules: Any, room: Any, states: Array, draws: Array, evened: int, row: int,
    offsets: Array, kinds: Array, rates: Array, totals: Array, successors: Array,
) -> int:  # fmt: skip
    """From `row` on, write each state's moves, or with `draws` one of them. A dead end gets a self-loop at rate 0.

    Returns the row at which the arrays were full or the states ended, or −1 − row for a fault. If `successors` has no
    columns, none are made.
    """
    while row < len(states):
        state, used = states[row], offsets[row]
        count = state_moves(code, tables, rules, state, room)
        if count == FAULT:
            return -1 - row
        first, total = 0, 0.0
        for move in range(count):
            total += room.weights[move]
        if len(draws) and count:
            left = draws[row] * total
            while first < count - 1 and left >= room.weights[first]:
                left -= room.weights[first]
                first += 1
            first, count = int(draws[row] * count) if row < evened else first, 1
        if used + max(count, 1) > len(kinds):
            break
        for move in range(max(count, 1)):
            kinds[used], rates[used] = (room.kinds[first + move], room.weights[first + move]) if count else (0, 0.0)
            for column in range(successors.shape[1]):
                successors[used, column] = state[column]
            if count and successors.shape[1]:
                for own in range(assigned(tables, room.kinds[first + move], room)):
                    successors[used, tables.columns[room.slots[own]]] = np.int64(room.out[room.slots[own]])
                if len(tables.groups):
                    sort_copies(tables.groups, tables.copied, successors[used])
            used += 1
        totals[row], offsets[row + 1] = total, used
        row += 1
    return row


@bare_kernel()
def dense_rates(code: int, tables: Any, rules: Any, room: Any, states: Array, rates: Array) -> int:
    """Returns the number of rows, or that of a dead end which is not allowed, or −1 − row for a fault."""
    for row in range(len(states)):
        count = state_moves(code, tables, rules, states[row], room)
        if count == FAULT or (count == 0 and rules.must_end):
            return row if count == 0 else -1 - row
        for move in range(count):
            rates[row, room.kinds[move]] = room.weights[move]
    return len(states)


@bare_kernel()
def formula_values(code: int, which: int, states: Array, values: Array) -> None:
    for row in range(len(states)):
        run(code, which, states[row], values[row:])
