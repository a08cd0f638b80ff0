"""A wide net at one state and at its successors, forwards and backwards.

A jump changes few coordinates. So a successor's counts and first layer are the present ones plus the jump's own part,
and only the modes that it touches are looked up again. `arrays.py` describes the arguments.
"""

import numpy as np

from adaptvr._base.compile import kernel
from adaptvr._base.simd import WIDTH, exp, filled, inlined, lane_sum, load, smaller, store, tanh
from adaptvr._base.typing import Array
from adaptvr._chains.wide.arrays import LINEAR, Gradients, Jumps, Layer, ModeArrays, Scratch

LEAST_RATIO = 1e-12  # of a successor's modes to the present ones. Subtraction cannot resolve less.


@inlined
def _change(match: int, before: int, after: int) -> int:
    """In a coordinate itself, or in the indicator of one of its values."""
    return after - before if match == LINEAR else int(after == match) - int(before == match)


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
            work.mode_tilts[modes.use_modes[use]] += work.pool_tilts[pool]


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
def _masses(modes: ModeArrays, work: Scratch, knot: int, part: float) -> tuple[float, float, float]:
    """The log of their sum, that sum's slope in log time, and whether a mode is complete. They are scaled to sum to 1."""
    top, total, slope = -np.inf, 0.0, 0.0
    for mode in range(len(work.cells)):
        if work.cells[mode] == modes.cell_offsets[mode]:
            return 0.0, 0.0, True
        work.masses[mode] = _head(modes, work.cells[mode], knot, part) + work.mode_tilts[mode]
        top = max(top, work.masses[mode])
    for mode in range(len(work.cells)):
        work.masses[mode] = np.exp(work.masses[mode] - top)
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
    return np.exp(min(_head(modes, cell, knot, part) + work.mode_tilts[mode] - log_unit, 690.0))


@inlined
def _pool_mass(modes: ModeArrays, work: Scratch, pool: int, step: int, knot: int, part: float, unit: float) -> float:
    """The mass of a pool's modes once its deficit has changed by -1, 0 or 1. Many jumps share it, so it is kept."""
    total = work.sums[3 * pool + step + 1]
    if total < 0:
        total = 0.0
        for use in range(modes.use_offsets[pool], modes.use_offsets[pool + 1]):
            mode = modes.use_modes[use]
            total += _mass(modes, work, mode, work.cells[mode] + step * modes.strides[use], knot, part, unit)
        work.sums[3 * pool + step + 1] = total
    return total


@inlined
def _steps(modes: ModeArrays, work: Scratch, found: int, parts: int) -> bool:
    """Note each touched pool's change of deficit. Returns whether the pools can be treated one by one."""
    is_simple = found < 2 or parts == 1  # The pools of one mode share no coordinate.
    for row in range(found):
        pool = work.touched[row]
        work.steps[row] = deficit(modes, pool, work.counts[pool] + work.changes[row]) - work.deficits[pool]
        is_simple &= abs(work.steps[row]) <= 1
    return is_simple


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
    return count


@inlined
def mode_ratios(
    modes: ModeArrays, work: Scratch, jumps: Jumps, state: Array, time: float, kinds: Array
) -> tuple[float, float, bool]:
    """As `_masses`, for a state that has been placed. It leaves each successor's mass in `work.ratios`."""
    knot, part = _knot(modes, time)
    unit, slope, is_complete = _masses(modes, work, knot, part)
    for index in range(3 * len(modes.needs) * (len(kinds) > 0)):
        work.sums[index] = -1.0
    for branch in range(len(kinds)):
        kind, ratio = kinds[branch], 1.0
        found = 0 if is_complete else touch(modes, work, jumps, state, kind)
        if _steps(modes, work, found, jumps.offsets[kind + 1] - jumps.offsets[kind]):
            for row in range(found):
                pool = work.touched[row]
                ratio -= _pool_mass(modes, work, pool, 0, knot, part, unit)
                ratio += _pool_mass(modes, work, pool, work.steps[row], knot, part, unit) * work.factors[row]
        else:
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
def _modes_backwards(
    modes: ModeArrays, work: Scratch, jumps: Jumps, state: Array, time: float, kinds: Array, here: float, into: Gradients
) -> None:
    """After `mode_ratios`, for the cotangents `here` of log v and `work.pulls` of the successors' log v."""
    knot, part = _knot(modes, time)
    unit = _masses(modes, work, knot, part)[0]
    for index in range(3 * len(modes.needs)):
        work.sum_pulls[index] = 0.0
    for mode in range(len(work.cells)):
        work.mode_pulls[mode] = 0.0
    for branch in range(len(kinds)):
        if work.pulls[branch] == 0 or work.ratios[branch] == LEAST_RATIO:
            continue
        kind, pull = kinds[branch], work.pulls[branch] / work.ratios[branch]
        here += pull
        found = touch(modes, work, jumps, state, kind)
        if _steps(modes, work, found, jumps.offsets[kind + 1] - jumps.offsets[kind]):
            for row in range(found):
                pool = work.touched[row]
                work.sum_pulls[3 * pool + 1] -= pull
                work.sum_pulls[3 * pool + 1 + work.steps[row]] += pull * work.factors[row]
                work.pool_pulls[pool] = pull * work.factors[row] * work.sums[3 * pool + 1 + work.steps[row]]
        else:
            for row in range(_moved_modes(modes, work, found)):
                mode = work.moved[row]
                own = pull * _mass(modes, work, mode, work.moved_cells[mode], knot, part, unit)
                work.moved_factors[mode] *= own
                into.cells[work.moved_cells[mode]] += work.moved_factors[mode]
                into.cells[work.cells[mode]] -= pull * work.masses[mode]
                work.mode_pulls[mode] += work.moved_factors[mode] - pull * work.masses[mode]
            for row in range(found):
                pool = work.touched[row]
                work.pool_pulls[pool] = 0.0
                for use in range(modes.use_offsets[pool], modes.use_offsets[pool + 1]):
                    work.pool_pulls[pool] += work.moved_factors[modes.use_modes[use]]
        _pull_tilts(modes, work, jumps, state, kind, into)
    for pool in range(len(modes.needs)):
        for step in range(-1, 2):
            pull = work.sum_pulls[3 * pool + 1 + step]
            for use in range(modes.use_offsets[pool], modes.use_offsets[pool + 1] * (pull != 0)):
                mode = modes.use_modes[use]
                cell = work.cells[mode] + step * modes.strides[use]
                own = pull * _mass(modes, work, mode, cell, knot, part, unit)
                into.cells[cell] += own
                work.mode_pulls[mode] += own
    for mode in range(len(work.cells)):
        into.cells[work.cells[mode]] += here * work.masses[mode]
        work.mode_pulls[mode] += here * work.masses[mode]
    for i in range(len(state)):
        for entry in range(modes.entry_offsets[i], modes.entry_offsets[i + 1] * (state[i] != modes.start[i])):
            pool, change = modes.entry_pools[entry], _change(modes.matches[entry], modes.start[i], np.int64(state[i]))
            for use in range(modes.use_offsets[pool], modes.use_offsets[pool + 1]):
                into.tilts[entry] += work.mode_pulls[modes.use_modes[use]] * change


@inlined
def _slot(layer: Layer, i: int, value: int) -> tuple[int, int]:
    """The row that holds this value of a coordinate, and how far the value lies beyond those that have rows."""
    steps = value - layer.lows[i]
    inside = min(max(steps, 0), layer.slot_offsets[i + 1] - layer.slot_offsets[i] - 1)
    return layer.slot_offsets[i] + inside, steps - inside


@inlined
def _time_inputs(layer: Layer, time: float) -> tuple[float, float]:
    if layer.horizon == np.inf:
        return 0.0, 0.0
    share = min(time / layer.horizon, 1.0)
    return np.log(share + 1e-3) / 3, share - 1


@inlined
def _layer_pass(
    layer: Layer, work: Scratch, jumps: Jumps, start: Array, state: Array, time: float, kinds: Array,
    here: float, into: Gradients, is_backwards: bool,
) -> float:  # fmt: skip
    """The hidden layer's output, with each successor's in `work.outputs`; or, backwards, its gradients.

    Each lane is a hidden unit. A block's rows are the slots, each coordinate's slope, then the bias, two weights of
    the time, the output weights, and which lanes are linear.
    """
    rows, grads, slopes, output = layer.rows, into.rows, layer.slot_offsets[-1], 0.0
    log_time, plain_time = _time_inputs(layer, time)
    for branch in range(len(kinds)):
        work.outputs[branch] = 0.0
    for block in range(len(rows)):
        base = block * rows.shape[1]
        last = base + slopes + len(state)
        sums = load(rows, last) + load(rows, last + 1) * log_time + load(rows, last + 2) * plain_time
        for i in range(len(state)):
            if state[i] != start[i]:
                slot, beyond = _slot(layer, i, np.int64(state[i]))
                sums += load(rows, base + slot) + load(rows, base + slopes + i) * beyond
        weights, linear = load(rows, last + 3), load(rows, last + 4)
        squashed = tanh(sums)
        units = squashed + linear * (sums - squashed)
        output += lane_sum(units * weights)
        of_weights, of_sums = units * here, weights * (filled(1.0, 0) - (squashed * squashed) * (1.0 - linear)) * here
        for branch in range(len(kinds)):
            if is_backwards and work.pulls[branch] == 0:
                continue
            moved, kind = sums, kinds[branch]
            for part in range(jumps.offsets[kind], jumps.offsets[kind + 1]):
                i = jumps.coordinates[part]
                (old, past), (new, beyond) = _slot(layer, i, state[i]), _slot(layer, i, state[i] + jumps.sizes[part])
                moved += load(rows, base + new) - load(rows, base + old)
                if beyond != past:
                    moved += load(rows, base + slopes + i) * (beyond - past)
            squashed = tanh(moved)
            units = squashed + linear * (moved - squashed)
            if not is_backwards:
                work.outputs[branch] += lane_sum(units * weights)
                continue
            own = weights * (filled(1.0, 0) - (squashed * squashed) * (1.0 - linear)) * work.pulls[branch]
            of_weights, of_sums = of_weights + units * work.pulls[branch], of_sums + own
            for part in range(jumps.offsets[kind], jumps.offsets[kind + 1]):
                i = jumps.coordinates[part]
                (old, past), (new, beyond) = _slot(layer, i, state[i]), _slot(layer, i, state[i] + jumps.sizes[part])
                store(grads, base + new, load(grads, base + new) + own)
                store(grads, base + old, load(grads, base + old) - own)
                if beyond != past:
                    store(grads, base + slopes + i, load(grads, base + slopes + i) + own * (beyond - past))
        if is_backwards:
            for i in range(len(state)):
                if state[i] != start[i]:
                    slot, beyond = _slot(layer, i, np.int64(state[i]))
                    store(grads, base + slot, load(grads, base + slot) + of_sums)
                    store(grads, base + slopes + i, load(grads, base + slopes + i) + of_sums * beyond)
            for row, own in enumerate((of_sums, of_sums * log_time, of_sums * plain_time, of_weights)):
                store(grads, last + row, load(grads, last + row) + own)
    return output


@inlined
def ratios(
    modes: ModeArrays, layer: Layer, work: Scratch, jumps: Jumps, state: Array, time: float, kinds: Array,
    unused: Gradients,
) -> tuple[float, float]:  # fmt: skip
    """log v and its slope in log time, for a state that has been placed. It leaves v(x′) / v(x) in `work.ratios`."""
    value, slope, is_complete = mode_ratios(modes, work, jumps, state, time, kinds)
    if len(layer.rows) and not is_complete:
        output = _layer_pass(layer, work, jumps, modes.start, state, time, kinds, 0.0, unused, False)
        value += output
        for row in range((len(kinds) + WIDTH - 1) // WIDTH):
            store(work.outputs, row, exp(smaller(load(work.outputs, row) - output, 60.0)))
        for branch in range(len(kinds)):
            work.ratios[branch] *= work.outputs[branch]
    certain = np.exp(min(-value, 690.0))
    for branch in range(len(kinds)):
        work.ratios[branch] = certain if work.ratios[branch] == np.inf else work.ratios[branch]
    return value, slope


@kernel
def forwards(
    modes: ModeArrays, layer: Layer, work: Scratch, jumps: Jumps, states: Array, times: Array, offsets: Array,
    kinds: Array, unused: Gradients, values: Array, ahead: Array,
) -> None:  # fmt: skip
    """Fill in log v of each state, and v(x′) / v(x) for each of its branches."""
    for row in range(len(states)):
        first, end = offsets[row], offsets[row + 1]
        place(modes, work, states[row])
        values[row] = ratios(modes, layer, work, jumps, states[row], times[row], kinds[first:end], unused)[0]
        for branch in range(first, end):
            ahead[branch] = work.ratios[branch - first]


@kernel
def backwards(
    modes: ModeArrays, layer: Layer, work: Scratch, jumps: Jumps, states: Array, times: Array, offsets: Array,
    kinds: Array, into: Gradients, here: Array, pulls: Array,
) -> None:  # fmt: skip
    """Add the gradient of ``Σ here · log v(x) + Σ pulls · log v(x′)``."""
    for row in range(len(states)):
        state, own = states[row], kinds[offsets[row] : offsets[row + 1]]
        place(modes, work, state)
        if mode_ratios(modes, work, jumps, state, times[row], own)[2]:
            continue
        for branch in range(len(own)):  # v is 1 wherever a mode is complete.
            work.pulls[branch] = pulls[offsets[row] + branch] * (work.ratios[branch] < np.inf)
        _modes_backwards(modes, work, jumps, state, times[row], own, here[row], into)
        _layer_pass(layer, work, jumps, modes.start, state, times[row], own, here[row], into, True)
