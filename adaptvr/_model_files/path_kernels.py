"""Plain paths, by Gillespie's direct method.

After a move, only the commands that read a changed variable are run again (Gibson and Bruck, 2000). The actions' rates
are kept in a binary tree of sums, so a step's work grows as the logarithm of their number. Self-loops are skipped: in
discrete time, the steps spent on them are geometric.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from adaptvr._base.compile import bare_kernel
from adaptvr._base.typing import Array
from adaptvr._model_files.move_kernels import EARNS, ENDS, FAULT, FINAL, PAYS, action_moves, assigned, formula, run

PAUSED, ENDED, DEAD_END = range(3)


@intrinsic
def _uniform(_: Any, function: Any, generator: Any) -> Any:
    """From the addresses that a NumPy bit generator gives for this purpose."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = ir.IntType(8).as_pointer()
        called = builder.inttoptr(values[0], ir.FunctionType(ir.DoubleType(), [pointer]).as_pointer())
        return builder.call(called, [builder.inttoptr(values[1], pointer)])

    return types.float64(types.int64, types.int64), generate


@bare_kernel(inline=True)
def _leaf(tables: Any, action: int, room: Any, sums: Array) -> bool:
    """The columns of `sums` are the weights of moves and of self-loops. Returns whether the moves are valid."""
    count, loops = action_moves(tables, action, room, 0, False)
    total = 0.0
    for move in range(count):
        total += room.weights[move]
    sums[len(sums) // 2 + action, 0], sums[len(sums) // 2 + action, 1] = total, loops
    return count != FAULT


@bare_kernel(inline=True)
def _add_up(sums: Array, node: int) -> None:
    sums[node, 0] = sums[2 * node, 0] + sums[2 * node + 1, 0]
    sums[node, 1] = sums[2 * node, 1] + sums[2 * node + 1, 1]


@bare_kernel()
def _explored(tables: Any, room: Any, total: float, exploration: Any, path: int, draw: float) -> tuple[int, float]:
    """A kind of move, as `Exploration` says, and the log of its own probability over the one used."""
    count, tastes, share = 0, exploration.preferences[path], exploration.rates[path]
    for action in range(len(tables.part_starts) - 1):
        count = action_moves(tables, action, room, count, False)[0]
    scale, chance, move = 0.0, 0.0, 0
    for move in range(count):
        scale += (room.weights[move] / total * (1 - share) + share / count) * tastes[room.kinds[move] % len(tastes)]
    for move in range(count):
        chance = (room.weights[move] / total * (1 - share) + share / count) * tastes[room.kinds[move] % len(tastes)]
        draw -= chance / scale
        if draw < 0:
            break
    return room.kinds[move], math.log(room.weights[move] / total) - math.log(chance / scale)


@bare_kernel(inline=True)
def _stay(rate: float, is_continuous: bool, draw: float) -> float:
    if is_continuous:
        return -math.log(1 - draw) / rate
    return 1 + np.floor(math.log(1 - draw) / math.log1p(-rate)) if rate < 1 else 1.0


@bare_kernel(inline=True)
def _drawn(tables: Any, room: Any, sums: Array, draw: float) -> int:
    node, leaves = 1, len(sums) // 2
    while node < leaves:  # Rounding must not lead into a branch of weight 0.
        node *= 2
        goes_right = (draw >= sums[node, 0]) & (sums[node + 1, 0] > 0)
        draw, node = draw - sums[node, 0] * goes_right, node + goes_right
    if tables.kind_starts[node - leaves + 1] == tables.kind_starts[node - leaves] + 1:
        return tables.kind_starts[node - leaves]
    count, move = action_moves(tables, node - leaves, room, 0, False)[0], 0
    while move < count - 1 and draw >= room.weights[move]:
        draw, move = draw - room.weights[move], move + 1
    return room.kinds[move]


@bare_kernel(inline=True)
def _note_changes(readers: Any, room: Any, memory: Any, first: int, end: int, count: int) -> int:
    """Add the actions of those updates whose weights have changed to the `count` that are stale."""
    for update in range(np.uint64(first), np.uint64(end)):
        if room.out[update] != memory.weights[update]:
            memory.weights[update] = room.out[update]
            for entry in range(readers.action_starts[update], readers.action_starts[update + np.uint64(1)]):
                if not memory.is_stale[readers.actions[entry]]:
                    memory.is_stale[readers.actions[entry]], memory.stale[count] = True, readers.actions[entry]
                    count += 1
    return count


@bare_kernel(inline=True)
def _refreshed(codes: Any, tables: Any, readers: Any, room: Any, memory: Any, state: Array, changes: int) -> bool:
    """After a change in the first so many of `memory.changed`, or with −1 in all. False means a fault."""
    (whole, single, _), sums, work, count = codes, memory.sums, 1.0 * (changes < 0), 0
    for own in range(changes):
        work += readers.shares[memory.changed[own]]
    if work >= 1:
        run(whole, 0, state, room.out)
        count = _note_changes(readers, room, memory, 0, len(memory.weights), 0)
    else:
        for own in range(changes):
            column = memory.changed[own]
            for entry in range(readers.command_starts[column], readers.command_starts[column + 1]):
                command = readers.commands[entry]
                run(single, command, state, room.out)
                ends = readers.update_starts[command], readers.update_starts[command + 1]
                count = _note_changes(readers, room, memory, ends[0], ends[1], count)
    leaves = len(sums) // 2
    rebuilds = 4 * count > leaves
    for own in range(count):
        action = memory.stale[own]
        memory.is_stale[action], node = False, (leaves + action) // 2
        if not _leaf(tables, action, room, sums):
            return False
        while node and not rebuilds:
            _add_up(sums, node)
            node //= 2
    for node in range((leaves - 1) * rebuilds, 0, -1):
        _add_up(sums, node)
    return True


@bare_kernel()
def walk(
    codes: Any, tables: Any, readers: Any, rules: Any, room: Any, memory: Any, generator: Any,
    paths: Any, exploration: Any, is_timed: bool, window: float, has_goal: Any, path: int, allowed: int,
    max_length: int,
) -> tuple[int, int, int]:  # fmt: skip
    """Go on from number `path` for `allowed` steps. Returns the next path, the steps taken, and a status or FAULT.

    With a finite `window`, being in a state that pays counts once only that much time is left, and not before.
    """
    goals, sums, steps, changes = codes[2], memory.sums, 0, -1
    while path < len(paths.scores):
        state, is_over = paths.states[path], False
        if paths.lengths[path] >= max_length:
            path, changes = path + 1, -1
            continue
        if steps == allowed:
            return path, steps, PAUSED
        if not _refreshed(codes, tables, readers, room, memory, state, changes):
            return path, steps, FAULT
        steps += 1
        paths.lengths[path] += 1
        total, left = sums[1, 0], paths.times[path]
        rate = total if rules.is_continuous or total == 0 else total / (total + sums[1, 1])
        earned = formula(goals, EARNS, state, room) if has_goal[EARNS] else 0.0
        explores, used = total > 0 and exploration.begins[path] < paths.lengths[path] <= exploration.ends[path], rate
        if not is_timed:
            if total == 0 and (earned != 0 or rules.must_end):
                return path, steps, DEAD_END
            stay = 1 / rate if total else 0.0
        else:
            if explores and rules.is_continuous:
                used *= exploration.speedups[path]
            elif explores:
                used += (1 - rate) * exploration.rates[path] / 2
            stay = _stay(used, rules.is_continuous, _uniform(*generator))
        jumps = total > 0 and (stay <= left or not is_timed)
        if used != rate:
            waited = min(stay - (not rules.is_continuous), left)
            each = used - rate if rules.is_continuous else math.log1p(-rate) - math.log1p(-used)
            paths.log_weights[path] += jumps * math.log(rate / used) + (waited * each if waited else 0.0)
        paths.scores[path] += earned * (stay if jumps or not is_timed else left)
        paths.paid[path] |= earned != 0
        paths.times[path] = left - stay
        changes = 0
        if left - stay < window < np.inf and formula(goals, PAYS, state, room):
            is_over = True
        elif jumps:
            if explores:
                kind, log_ratio = _explored(tables, room, total, exploration, path, _uniform(*generator))
                paths.log_weights[path] += log_ratio
            else:
                kind = _drawn(tables, room, sums, _uniform(*generator) * total)
            for own in range(assigned(tables, kind, room)):
                column, value = tables.columns[room.slots[own]], np.int64(room.out[room.slots[own]])
                memory.changed[changes] = column
                changes, state[column] = changes + (state[column] != value), value
            is_over = has_goal[ENDS] and formula(goals, ENDS, state, room) != 0
        if is_over or not jumps or (is_timed and stay == left):
            last = formula(goals, PAYS if is_over else FINAL, state, room)
            last *= not is_over or left - stay <= window
            paths.scores[path] += last
            paths.paid[path] |= last != 0
            paths.cut_off[path] = False
            path, changes = path + 1, -1
    return path, steps, ENDED
