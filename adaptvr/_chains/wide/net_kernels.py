"""A wide net at one state and at its successors, forwards and backwards.

A successor's hidden layer is the present one plus the jump's own part. Each lane of a vector is a hidden unit. A
block's rows are the slots, each coordinate's slope, and then the rows named below.
"""

import numpy as np

from adaptvr._base.compile import kernel
from adaptvr._base.simd import WIDTH, SimdVector, exp, filled, inlined, lane_sum, larger, load, log, smaller, store
from adaptvr._base.typing import Array
from adaptvr._chains.wide.arrays import Gradients, Jumps, Layer, ModeArrays, Scratch
from adaptvr._chains.wide.mode_kernels import mode_ratios, modes_backwards, place

BIAS, LOG_TIME, TIME, ADDED, TEMPERED, IS_LINEAR = range(6)


@inlined
def _activated(sums: SimdVector, linear: SimdVector) -> tuple[SimdVector, SimdVector]:
    """The units and their slopes. The activation is a Padé approximant of tanh that levels off at ±3."""
    held = smaller(larger(sums, -3.0), 3.0)
    square = held * held
    inverse = filled(1.0, 0) / (square * 9.0 + 27.0)
    squashed, root = held * (square + 27.0) * inverse, (27.0 - square * 3.0) * inverse
    return squashed + linear * (sums - squashed), root * root + linear * (1.0 - root * root)


@inlined
def _slot(layer: Layer, i: int, value: int) -> tuple[int, int]:
    """The row that holds this value of a coordinate, and how far the value lies beyond those that have rows."""
    steps = value - layer.lows[i]
    inside = min(max(steps, 0), layer.slot_offsets[i + 1] - layer.slot_offsets[i] - 1)
    return layer.slot_offsets[i] + inside, steps - inside


@inlined
def _embedded(layer: Layer, base: int, i: int, value: int) -> SimdVector:
    slot, beyond = _slot(layer, i, value)
    return load(layer.rows, base + slot) + load(layer.rows, base + layer.slot_offsets[-1] + i) * beyond


@inlined
def _add(rows: Array, row: int, change: SimdVector) -> None:
    store(rows, row, load(rows, row) + change)


@inlined
def _pull_embedded(layer: Layer, base: int, i: int, value: int, pull: SimdVector, into: Gradients) -> None:
    slot, beyond = _slot(layer, i, value)
    _add(into.rows, base + slot, pull)
    _add(into.rows, base + layer.slot_offsets[-1] + i, pull * beyond)


@inlined
def _time_inputs(layer: Layer, time: float) -> tuple[float, float]:
    if layer.horizon == np.inf:
        return 0.0, 0.0
    share = min(time / layer.horizon, 1.0)
    return np.log(share + 1e-3) / 3, share - 1


@inlined
def _sums(layer: Layer, base: int, start: Array, state: Array, time: float) -> SimdVector:
    last, (log_time, plain_time) = base + layer.slot_offsets[-1] + len(state), _time_inputs(layer, time)
    rows = layer.rows
    sums = load(rows, last + BIAS) + load(rows, last + LOG_TIME) * log_time + load(rows, last + TIME) * plain_time
    for i in range(len(state)):
        if state[i] != start[i]:
            sums += _embedded(layer, base, i, state[i])
    return sums


@inlined
def _moved(
    layer: Layer, work: Scratch, jumps: Jumps, base: int, slopes: int, state: Array, kind: int, sums: SimdVector
) -> SimdVector:
    if work.flips[kind] >= 0:
        return sums + load(layer.rows, slopes + work.flips[kind]) * work.flip_sizes[kind]
    for part in range(jumps.offsets[kind], jumps.offsets[kind + 1]):
        i = jumps.coordinates[part]
        sums += _embedded(layer, base, i, state[i] + jumps.sizes[part]) - _embedded(layer, base, i, state[i])
    return sums


@inlined
def _depths(layer: Layer, work: Scratch, count: int, log_modes: float) -> float:
    """The log of the modes' sum, in the layer's unit. It leaves the successors' in `work.depths`."""
    for branch in range(count):
        work.depths[branch] = min(work.ratios[branch], 1e30)
    for row in range((count + WIDTH - 1) // WIDTH):
        store(work.depths, row, (log(larger(load(work.depths, row), 1e-30)) + log_modes) * layer.depth_unit)
    return log_modes * layer.depth_unit


@inlined
def _layer_forwards(
    layer: Layer, work: Scratch, jumps: Jumps, start: Array, state: Array, time: float, kinds: Array, log_modes: float,
    slope: float,
) -> tuple[float, float]:  # fmt: skip
    """The layer's output and its slope in log time, given the modes'. It leaves the successors' in `work.outputs`."""
    rows, depth, output, growth = layer.rows, _depths(layer, work, len(kinds), log_modes), 0.0, 0.0
    share = time / layer.horizon if time <= layer.horizon < np.inf else 0.0
    for branch in range(len(kinds)):
        work.outputs[branch] = 0.0
    for block in range(len(rows)):
        base = block * rows.shape[1]
        slopes, sums = base + layer.slot_offsets[-1], _sums(layer, base, start, state, time)
        last = slopes + len(state)
        added, tempered, linear = load(rows, last + ADDED), load(rows, last + TEMPERED), load(rows, last + IS_LINEAR)
        (units, steepness), weights = _activated(sums, linear), added + tempered * depth
        drift = load(rows, last + LOG_TIME) * (share / (share + 1e-3) / 3) + load(rows, last + TIME) * share
        output += lane_sum(units * weights)
        growth += lane_sum(weights * steepness * drift + units * tempered * (slope * layer.depth_unit))
        for branch in range(len(kinds)):
            moved = _moved(layer, work, jumps, base, slopes, state, np.uint32(kinds[branch]), sums)
            work.outputs[branch] += lane_sum(_activated(moved, linear)[0] * (added + tempered * work.depths[branch]))
    return output, growth


@inlined
def _layer_backwards(
    layer: Layer, work: Scratch, jumps: Jumps, start: Array, state: Array, time: float, kinds: Array, log_modes: float,
    here: float, into: Gradients,
) -> float:  # fmt: skip
    """From the cotangents of log v, which are `here` and `work.pulls`, to those of the log of the modes' sum."""
    rows, depth, gain = layer.rows, _depths(layer, work, len(kinds), log_modes), 0.0
    for branch in range(len(kinds)):
        work.outputs[branch] = 0.0
    for block in range(len(rows)):
        base = block * rows.shape[1]
        slopes, sums = base + layer.slot_offsets[-1], _sums(layer, base, start, state, time)
        last = slopes + len(state)
        added, tempered, linear = load(rows, last + ADDED), load(rows, last + TEMPERED), load(rows, last + IS_LINEAR)
        units, steepness = _activated(sums, linear)
        gain += lane_sum(units * tempered)
        of_added, of_tempered = units * here, units * (here * depth)
        of_sums = (added + tempered * depth) * steepness * here
        for branch in range(len(kinds)):
            kind, pull = np.uint32(kinds[branch]), np.float32(work.pulls[branch] * (abs(work.pulls[branch]) > 1e-25))
            units, steepness = _activated(_moved(layer, work, jumps, base, slopes, state, kind, sums), linear)
            work.outputs[branch] += lane_sum(units * tempered)
            own, units = (added + tempered * work.depths[branch]) * steepness * pull, units * pull
            of_added, of_tempered, of_sums = of_added + units, of_tempered + units * work.depths[branch], of_sums + own
            if work.flips[kind] >= 0:
                _add(into.rows, slopes + work.flips[kind], own * work.flip_sizes[kind])
                continue
            for part in range(jumps.offsets[kind], jumps.offsets[kind + 1]):
                i = jumps.coordinates[part]
                _pull_embedded(layer, base, i, state[i] + jumps.sizes[part], own, into)
                _pull_embedded(layer, base, i, state[i], own * -1.0, into)
        for i in range(len(state)):
            if state[i] != start[i]:
                _pull_embedded(layer, base, i, state[i], of_sums, into)
        log_time, plain_time = _time_inputs(layer, time)
        for row, own in enumerate((of_sums, of_sums * log_time, of_sums * plain_time, of_added, of_tempered)):
            _add(into.rows, last + row, own)
    for branch in range(len(kinds)):
        work.pulls[branch] *= 1 + layer.depth_unit * work.outputs[branch]
    return here * (1 + layer.depth_unit * gain)


@inlined
def ratios(
    modes: ModeArrays, layer: Layer, work: Scratch, jumps: Jumps, state: Array, time: float, kinds: Array
) -> tuple[float, float]:
    """log v and its slope in log time, for a state that is placed. It leaves v(x′) / v(x) in `work.ratios`."""
    value, slope, is_complete = mode_ratios(modes, work, jumps, state, time, kinds)
    if len(layer.rows) and not is_complete:
        output, growth = _layer_forwards(layer, work, jumps, modes.start, state, time, kinds, value, slope)
        value, slope = value + output, slope + growth
        for row in range((len(kinds) + WIDTH - 1) // WIDTH):
            store(work.outputs, row, exp(smaller(load(work.outputs, row) - output, 60.0)))
        for branch in range(len(kinds)):
            work.ratios[branch] *= work.outputs[branch]
    certain = np.exp(min(max(-value, -600.0), 600.0))
    for branch in range(len(kinds)):  # A net that is far out must still give finite rates.
        own = work.ratios[branch]
        work.ratios[branch] = own if own < 1e260 else certain
    return value, slope


@kernel
def forwards(
    modes: ModeArrays, layer: Layer, work: Scratch, jumps: Jumps, states: Array, times: Array, offsets: Array,
    kinds: Array, values: Array, ahead: Array,
) -> None:  # fmt: skip
    """Fill in log v of each state, and v(x′) / v(x) for each of its branches."""
    for row in range(len(states)):
        first, end = offsets[row], offsets[row + 1]
        place(modes, work, states[row])
        values[row] = ratios(modes, layer, work, jumps, states[row], times[row], kinds[first:end])[0]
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
        unit, _, is_complete = mode_ratios(modes, work, jumps, state, times[row], own)
        if is_complete:
            continue
        for branch in range(len(own)):  # v is 1 wherever a mode is complete.
            work.pulls[branch] = pulls[offsets[row] + branch] * (work.ratios[branch] < np.inf)
        pull = _layer_backwards(layer, work, jumps, modes.start, state, times[row], own, unit, here[row], into)
        modes_backwards(modes, work, jumps, state, times[row], own, pull, unit, into)
    for term in range(len(work.term_entries)):
        into.tilts[work.term_entries[term]] += work.effect_pulls[work.term_effects[term]] * work.term_changes[term]
