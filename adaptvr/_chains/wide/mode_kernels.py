"""The sum over the failure modes, at one state and at its successors, forwards and backwards.

A jump changes few coordinates, so only the modes that it touches are looked up again. `arrays.py` describes the
arguments.
"""

import numpy as np

from adaptvr._base.simd import inlined
from adaptvr._base.typing import Array
from adaptvr._chains.wide.arrays import LINEAR, Gradients, Jumps, ModeArrays, Scratch

LEAST_RATIO = 1e-12  # of a successor's modes to the present ones. Subtraction cannot resolve less.
UNKNOWN = 2**40  # This marks a key that has not been looked up for the state in hand.


@inlined
def _change(match: int, before: int, after: int) -> int:
    """In a coordinate itself, or in the indicator of one of its values."""
    return after - before if match == LINEAR else int(after == match) - int(before == match)


@inlined
def _exp(x: float) -> float:
    """To a relative error of 1e-9, and kept within the range of floats. A call of the library's takes twice as long."""
    x = min(max(x, -690.0), 690.0)
    whole = np.floor(x * (1 / np.log(2)) + 0.5)
    r = x - whole * np.log(2)
    square = r * r
    odd = r * (1 + square * (1 / 6 + square * (1 / 120 + square * (1 / 5040))))
    even = 1 + square * (1 / 2 + square * (1 / 24 + square * (1 / 720 + square * (1 / 40320))))
    return (odd + even) * np.int64((np.int64(whole) + 1023) << 52).view(np.float64)


@inlined
def deficit(modes: ModeArrays, pool: int, count: float) -> int:
    return min(max(int(np.ceil(modes.needs[pool] - count - 1e-9)), 0), modes.depths[pool])


@inlined
def place(modes: ModeArrays, work: Scratch, state: Array) -> None:
    """Work out each pool's count and deficit, and each mode's cell and tilt."""
    for pool in range(len(modes.needs)):
        work.counts[pool] = work.pool_tilts[pool] = 0.0
    for i in range(len(state)):
        if state[i] != modes.start[i]:
            for entry in range(modes.entry_offsets[i], modes.entry_offsets[i + 1]):
                change = _change(modes.matches[entry], modes.start[i], np.int64(state[i]))
                work.counts[modes.entry_pools[entry]] += modes.weights[entry] * change
                work.pool_tilts[modes.entry_pools[entry]] += modes.tilts[entry] * change
    for mode in range(len(work.cells)):
        work.cells[mode], work.mode_tilts[mode] = modes.cell_offsets[mode], 0.0
    for pool in range(len(modes.needs)):
        work.deficits[pool] = own = deficit(modes, pool, work.counts[pool])
        for use in range(modes.use_offsets[pool], modes.use_offsets[pool + 1]):
            work.cells[modes.use_modes[use]] += own * modes.strides[use]
            work.mode_tilts[modes.use_modes[use]] += work.pool_tilts[pool] + own * modes.slopes[use]


@inlined
def touch(modes: ModeArrays, work: Scratch, jumps: Jumps, state: Array, kind: int) -> int:
    """List the pools that a jump touches, with the change in each one's count and the factor from its tilt."""
    found = 0
    for part in range(jumps.offsets[kind], jumps.offsets[kind + 1]):
        i = jumps.coordinates[part]
        before, earlier = np.int64(state[i]), found
        for entry in range(modes.entry_offsets[i], modes.entry_offsets[i + 1]):
            change = _change(modes.matches[entry], before, before + jumps.sizes[part])
            if change == 0:
                continue
            pool, row = modes.entry_pools[entry], 0
            while row < earlier and work.touched[row] != pool:
                row += 1
            if row == earlier:  # A coordinate's entries are in order of their pools.
                row = found - 1 if found > earlier and work.touched[found - 1] == pool else found
            if row == found:
                work.touched[row], work.changes[row], work.factors[row] = pool, 0.0, 1.0
                found += 1
            work.changes[row] += modes.weights[entry] * change
            if abs(change) == 1:
                work.factors[row] *= modes.tilt_factors[2 * entry + (change > 0)]
            else:
                work.factors[row] *= np.exp(modes.tilts[entry] * change)
    return found


@inlined
def _head(modes: ModeArrays, cell: int, knot: int, part: float) -> float:
    return modes.tables[knot, cell] + part * (modes.tables[knot + 1, cell] - modes.tables[knot, cell])


@inlined
def _knot(modes: ModeArrays, time: float) -> tuple[int, float]:
    """Each row of the tables has half the time left of the one before."""
    halvings = np.log2(modes.horizon / time) if modes.horizon < np.inf else 0.0
    knot = min(max(int(halvings), 0), len(modes.tables) - 2)
    return knot, halvings - knot


@inlined
def _masses(modes: ModeArrays, work: Scratch, knot: int, part: float) -> tuple[float, float, bool]:
    """The log of their sum, its slope in log time, and whether a mode is complete. They are scaled to sum to 1."""
    top, total, slope = -np.inf, 0.0, 0.0
    for mode in range(len(work.cells)):
        if work.cells[mode] == modes.cell_offsets[mode]:
            return 0.0, 0.0, True
        if len(modes.tables) == 0:
            continue
        work.masses[mode] = _head(modes, work.cells[mode], knot, part) + work.mode_tilts[mode]
        top = max(top, work.masses[mode])
    if len(modes.tables) == 0:
        return 0.0, 0.0, False
    for mode in range(len(work.cells)):
        work.masses[mode] = _exp(work.masses[mode] - top)
        total += work.masses[mode]
        slope += work.masses[mode] * (modes.tables[knot, work.cells[mode]] - modes.tables[knot + 1, work.cells[mode]])
    for mode in range(len(work.cells)):
        work.masses[mode] *= 1 / total
    return top + np.log(total), slope / total / np.log(2), False


@inlined
def _mass(modes: ModeArrays, work: Scratch, mode: int, cell: int, knot: int, part: float, log_unit: float) -> float:
    """A mode's mass in another cell, which is infinite if that completes it."""
    if cell == work.cells[mode]:
        return work.masses[mode]
    if cell == modes.cell_offsets[mode]:
        return np.inf
    if len(modes.tables) == 0:  # The search asks only what is complete.
        return 0.0
    return _exp(_head(modes, cell, knot, part) + work.mode_tilts[mode] - log_unit)


@inlined
def _pool_mass(modes: ModeArrays, work: Scratch, pool: int, step: int, knot: int, part: float, unit: float) -> float:
    """The mass of a pool's modes once its deficit has changed by `step`."""
    total = 0.0
    for use in range(modes.use_offsets[pool], modes.use_offsets[pool + 1]):
        mode = modes.use_modes[use]
        cell = work.cells[mode] + step * modes.strides[use]
        total += _mass(modes, work, mode, cell, knot, part, unit - step * modes.slopes[use])
    return total


@inlined
def _steps(modes: ModeArrays, work: Scratch, found: int) -> None:
    for row in range(found):
        pool = work.touched[row]
        work.steps[row] = deficit(modes, pool, work.counts[pool] + work.changes[row]) - work.deficits[pool]


@inlined
def _moved_modes(modes: ModeArrays, work: Scratch, found: int) -> int:
    """List the modes of the touched pools, each with its new cell and the factor from its tilt."""
    count = 0
    for row in range(found):
        for use in range(modes.use_offsets[work.touched[row]], modes.use_offsets[work.touched[row] + 1]):
            mode = modes.use_modes[use]
            if not (work.places[mode] < count and work.moved[work.places[mode]] == mode):
                work.places[mode], work.moved[count] = count, mode
                work.moved_cells[mode], work.moved_factors[mode] = work.cells[mode], 1.0
                count += 1
            work.moved_cells[mode] += work.steps[row] * modes.strides[use]
            work.moved_factors[mode] *= work.factors[row]
            if modes.slopes[use] != 0:
                work.moved_factors[mode] *= _exp(work.steps[row] * modes.slopes[use])
    return count


@inlined
def _row_of_effects(work: Scratch, jumps: Jumps, state: Array, kind: int) -> np.uint32:
    row = work.first_rows[kind]
    if work.further_rows[kind] > 0:
        row += min(
            max(state[jumps.coordinates[jumps.offsets[kind]]] - work.least_values[kind], 0), work.further_rows[kind]
        )
    return np.uint32(row)


@inlined
def mode_ratios(
    modes: ModeArrays, work: Scratch, jumps: Jumps, state: Array, time: float, kinds: Array
) -> tuple[float, float, bool]:
    """As `_masses`, for a state that has been placed. It leaves each successor's mass in `work.ratios`."""
    knot, part = _knot(modes, time)
    unit, slope, is_complete = _masses(modes, work, knot, part)
    for key in range(len(work.key_steps) * (len(kinds) > 0)):
        work.key_steps[key] = UNKNOWN
    for branch in range(len(kinds)):
        kind, ratio = np.uint32(kinds[branch]), 1.0
        if is_complete:
            work.ratios[branch] = ratio
            continue
        if work.first_rows[kind] >= 0:
            line = _row_of_effects(work, jumps, state, kind)
            for effect in range(work.effect_offsets[line], work.effect_offsets[line + 1]):
                key = work.effect_keys[np.uint32(effect)]
                if work.key_steps[key] == UNKNOWN:
                    pool = work.key_pools[key]
                    step = deficit(modes, pool, work.counts[pool] + work.key_changes[key]) - work.deficits[pool]
                    work.key_steps[key], work.key_before[key] = step, _pool_mass(modes, work, pool, 0, knot, part, unit)
                    work.key_after[key] = _pool_mass(modes, work, pool, step, knot, part, unit)
                ratio += work.key_after[key] * work.effect_factors[np.uint32(effect)] - work.key_before[key]
            work.ratios[branch] = max(ratio, LEAST_RATIO)
            continue
        found = touch(modes, work, jumps, state, kind)
        _steps(modes, work, found)
        for row in range(_moved_modes(modes, work, found)):
            mode = work.moved[row]
            ratio -= work.masses[mode]
            ratio += _mass(modes, work, mode, work.moved_cells[mode], knot, part, unit) * work.moved_factors[mode]
        work.ratios[branch] = max(ratio, LEAST_RATIO)
    return unit, slope, is_complete


@inlined
def _pull_tilts(modes: ModeArrays, work: Scratch, jumps: Jumps, state: Array, kind: int, into: Gradients) -> None:
    """From `work.pool_pulls`, the cotangents of the tilts of the pools that this jump touches."""
    for part in range(jumps.offsets[kind], jumps.offsets[kind + 1]):
        i = jumps.coordinates[part]
        for entry in range(modes.entry_offsets[i], modes.entry_offsets[i + 1]):
            change = _change(modes.matches[entry], np.int64(state[i]), np.int64(state[i]) + jumps.sizes[part])
            into.tilts[entry] += work.pool_pulls[modes.entry_pools[entry]] * change


@inlined
def _pull_pool(
    modes: ModeArrays, work: Scratch, pool: int, step: int, pull: float, knot: int, part: float, unit: float,
    into: Gradients,
) -> None:  # fmt: skip
    """Backwards through `_pool_mass`."""
    for use in range(modes.use_offsets[pool], modes.use_offsets[pool + 1] * (pull != 0)):
        mode = modes.use_modes[use]
        cell = work.cells[mode] + step * modes.strides[use]
        own = pull * _mass(modes, work, mode, cell, knot, part, unit - step * modes.slopes[use])
        into.cells[cell] += own
        work.mode_pulls[mode] += own


@inlined
def modes_backwards(
    modes: ModeArrays, work: Scratch, jumps: Jumps, state: Array, time: float, kinds: Array, here: float, unit: float,
    into: Gradients,
) -> None:  # fmt: skip
    """After `mode_ratios`, for the cotangents `here` of log v and `work.pulls` of the successors' log v."""
    knot, part = _knot(modes, time)
    for key in range(len(work.key_steps) * (len(kinds) > 0)):
        work.key_pulls[2 * key] = work.key_pulls[2 * key + 1] = 0.0
    for mode in range(len(work.cells)):
        work.mode_pulls[mode] = 0.0
    for branch in range(len(kinds)):
        if work.pulls[branch] == 0 or work.ratios[branch] == LEAST_RATIO:
            continue
        kind, pull = np.uint32(kinds[branch]), work.pulls[branch] / work.ratios[branch]
        here += pull
        if work.first_rows[kind] >= 0:
            line = _row_of_effects(work, jumps, state, kind)
            for index in range(work.effect_offsets[line], work.effect_offsets[line + 1]):
                effect = np.uint32(index)
                key, own = work.effect_keys[effect], pull * work.effect_factors[effect]
                work.key_pulls[2 * key] -= pull
                work.key_pulls[2 * key + 1] += own
                work.effect_pulls[effect] += own * work.key_after[key]
            continue
        found = touch(modes, work, jumps, state, kind)
        _steps(modes, work, found)
        for row in range(_moved_modes(modes, work, found)):
            mode = work.moved[row]
            work.moved_factors[mode] *= pull * _mass(modes, work, mode, work.moved_cells[mode], knot, part, unit)
            into.cells[work.moved_cells[mode]] += work.moved_factors[mode]
            into.cells[work.cells[mode]] -= pull * work.masses[mode]
            work.mode_pulls[mode] += work.moved_factors[mode] - pull * work.masses[mode]
        for row in range(found):
            pool = work.touched[row]
            work.pool_pulls[pool] = 0.0
            for use in range(modes.use_offsets[pool], modes.use_offsets[pool + 1]):
                work.pool_pulls[pool] += work.moved_factors[modes.use_modes[use]]
        _pull_tilts(modes, work, jumps, state, kind, into)
    for key in range(len(work.key_steps) * (len(kinds) > 0)):
        for side in range(2):
            step, pull = side * work.key_steps[key], work.key_pulls[2 * key + side]
            _pull_pool(modes, work, work.key_pools[key], step, pull, knot, part, unit, into)
    for mode in range(len(work.cells)):
        into.cells[work.cells[mode]] += here * work.masses[mode]
        work.mode_pulls[mode] += here * work.masses[mode]
    for i in range(len(state)):
        for entry in range(modes.entry_offsets[i], modes.entry_offsets[i + 1] * (state[i] != modes.start[i])):
            pool, change = modes.entry_pools[entry], _change(modes.matches[entry], modes.start[i], np.int64(state[i]))
            for use in range(modes.use_offsets[pool], modes.use_offsets[pool + 1]):
                into.tilts[entry] += work.mode_pulls[modes.use_modes[use]] * change
