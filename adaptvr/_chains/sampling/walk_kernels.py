"""One step of many paths, compiled. Importing this imports numba.

States are columns here, shape (d, n), which suits both SIMD instructions and users' NumPy functions.
"""

import numpy as np

from adaptvr._approximators.tanh_kernels import forward
from adaptvr._base.compile import kernel
from adaptvr._base.simd import WIDTH, inlined, store
from adaptvr._base.typing import Array


@inlined
def _pick(
    probabilities: Array, kinds: Array, first: int, end: int, rate: float, preferences: Array, path: int, draw: float
) -> tuple[int, float]:
    """Draw a branch, and return it with its probability. A positive `rate` means that the path is exploring."""
    total, even, groups = 1.0, rate / (end - first), preferences.shape[1]
    if rate > 0:
        total = 0.0
        for branch in range(first, end):
            if probabilities[branch] > 0:
                total += ((1 - rate) * probabilities[branch] + even) * preferences[path, kinds[branch] % groups]
    taken, its_chance = first, 0.0
    for branch in range(first, end):
        chance = probabilities[branch]
        if rate > 0 and chance > 0:
            chance = ((1 - rate) * chance + even) * preferences[path, kinds[branch] % groups] / total
        if (chance > 0) & (draw >= 0):
            taken, its_chance = branch, chance
        draw -= chance
    return taken, its_chance


@kernel
def choose(
    offsets: Array, probabilities: Array, kinds: Array, paths: Array, step: int,
    begins: Array, ends: Array, rates: Array, preferences: Array, draws: Array,
) -> tuple[Array, Array]:  # fmt: skip
    """Draw a branch for each path, and return those with their probabilities. See `Exploration` for the mixing."""
    taken, chances = np.empty(len(paths), dtype=np.int64), np.empty(len(paths))
    for row, path in enumerate(paths):
        rate = rates[path] if begins[path] <= step < ends[path] else 0.0
        taken[row], chances[row] = _pick(
            probabilities, kinds, offsets[row], offsets[row + 1], rate, preferences, path, draws[row]
        )
    return taken, chances


@kernel
def possible_jumps(states: Array, rates: Array, jumps: Array) -> tuple[Array, Array, Array, Array, bool]:
    """Row offsets; the origin, kind and successor of each possible jump; and whether the rates are valid."""
    size, count = states.shape
    offsets = np.zeros(count + 1, dtype=np.int64)
    owners, kinds = np.empty(rates.size + 1, dtype=np.uint32), np.empty(rates.size + 1, dtype=np.uint32)
    found, valid = np.uint64(0), True
    for row in range(count):
        for kind in range(rates.shape[1]):
            rate = rates[row, kind]
            # Every jump is written, and an impossible one is then overwritten. That is faster than a test.
            owners[found], kinds[found] = row, kind
            found += np.uint64(rate > 0)
            valid &= (rate >= 0) & (rate < 1e300)
        offsets[row + 1] = found
    successors = np.empty((size, np.int64(found)), dtype=states.dtype)
    for i in range(size):
        origins, changes, results = states[i], jumps[i], successors[i]
        for branch in range(len(results)):
            results[branch] = origins[owners[branch]] + changes[kinds[branch]]
    return offsets, owners[:found], kinds[:found], successors, valid


@inlined
def _evaluate(
    states: Array, times: Array, owners: Array, time_factor: float, results: Array, lows: Array, per_unit: Array,
    centre: float, units: Array, ranges: Array, layers: Array, sources: Array, weights: Array,
) -> None:  # fmt: skip
    """Write the net's output for each column of `states` into `results`, with one state in each SIMD lane.

    Before a deadline, the last input is `time_factor` times the time left of the column's owner.
    """
    size, count = states.shape
    for first in range(0, count, WIDTH):
        lanes = min(WIDTH, count - first)
        for i in range(size):
            low, factor = lows[i], per_unit[i]
            if lanes == WIDTH:  # A loop of known length compiles to SIMD instructions.
                for lane in range(WIDTH):
                    units[0, i, lane] = (states[i, np.uint64(first + lane)] - low) * factor
            for lane in range(lanes % WIDTH):
                units[0, i, lane] = (states[i, np.uint64(first + lane)] - low) * factor
        if len(times):
            for lane in range(lanes):
                time = times[owners[first + lane] if len(owners) else np.uint32(first + lane)]
                units[0, size, lane] = (time * time_factor - lows[size]) * per_unit[size]
        store(units, 0, forward(units, 0, ranges, layers, sources, weights))
        for lane in range(lanes):
            results[np.uint64(first + lane)] = units[0, 0, lane] + centre


@inlined
def _probabilities(
    rates: Array, row: int, kinds: Array, first: int, end: int, hits: Array, stops: Array, values: Array,
    unknown_share: float, smallest: float, result: Array,
) -> tuple[float, float, float]:  # fmt: skip
    """Write one state's probabilities under the `ZeroVariance` measure into `result`.

    Returns the total rate, and two numbers `top` and `total` for which Σ rate · v(successor) = total · exp(top).
    """
    top, rate_sum, total, unknown = -np.inf, 0.0, 0.0, 0.0
    for branch in range(first, end):
        value = min(values[branch], 0.0)
        values[branch] = 0.0 if hits[branch] else -np.inf if stops[branch] else value
        top = max(top, values[branch])
    for branch in range(first, end):
        rate = rates[row, kinds[branch]]
        result[branch] = rate * np.exp(values[branch] - top) if top > -np.inf else rate
        rate_sum, total = rate_sum + rate, total + result[branch]
        if values[branch] == -np.inf and top > -np.inf and not stops[branch]:
            unknown += rate
    share = unknown_share * total / rate_sum
    scale = 1 / (total + share * unknown)
    for branch in range(first, end):
        if values[branch] == -np.inf and top > -np.inf:
            result[branch] = 0.0 if stops[branch] else max(share * rates[row, kinds[branch]] * scale, smallest)
        else:
            result[branch] = max(result[branch] * scale, smallest)
    return rate_sum, top, total


@kernel
def advance(
    states: Array, times: Array, paths: Array, here: Array, rates: Array, offsets: Array, owners: Array, kinds: Array,
    successors: Array, hits: Array, stops: Array, values: Array, draws: Array, step: int, record: bool,
    figures: Array, measure: tuple, clock: tuple, exploration: tuple, net: tuple,
) -> tuple[Array, Array, Array, Array, Array, bool]:  # fmt: skip
    """Evaluate the net on all successors, choose a jump for each path, and keep the paths that go on.

    `values` has log v at the successors and then, with a deadline, at the states now and a little later. It is filled
    in here unless the net has no layers. `figures` has for each path its log weight, log exploration weight, length,
    whether it hit the target, and the kind of the jump that ended it with the time left after that.

    Returns the new states, times, paths and their log v; a row for each jump if it is to `record` (row, choice, chance,
    the measure's own probability, log v, residual); and whether no v was NaN.
    """
    log_hopeless, log_scale, unknown_share, smallest = measure
    window_share, last_window, difference, steepest = clock
    begins, ends, exploration_rates, preferences, speedups = exploration
    lows, per_unit, centre, units, ranges, layers, sources, weights = net
    count, branches, timed = len(paths), len(kinds), len(times) > 0
    if len(layers):
        # The parts are the successors, the states now, and the states a little later.
        for part in range(3 if timed else 1):
            _evaluate(
                states if part else successors, times, owners[: 0 if part else branches], 1 - difference * (part == 2),
                values[branches + (part - 1) * count if part else 0 :], lows, per_unit, centre, units, ranges, layers,
                sources, weights,
            )  # fmt: skip
    is_sound = True
    for value in values:
        is_sound &= value < np.inf
    probabilities, notes = np.empty(branches), np.empty((count if record else 0, 6))
    moves, going, ahead, left = np.empty(count, np.int64), np.empty(count, np.int64), np.empty(count), np.empty(count)
    kept = noted = 0
    for row in range(count if is_sound else 0):
        path, first, end = paths[row], offsets[row], offsets[row + 1]
        figures[path, 2] += 1
        if first == end:  # The state is a dead end.
            if record:
                for column, note in enumerate((1.0 * row, 0.0, 1.0, 1.0, here[row], -np.inf)):
                    notes[noted, column] = note
                noted += 1
            continue
        rate, log_unit, flow = _probabilities(
            rates, row, kinds, first, end, hits, stops, values, unknown_share, smallest, probabilities
        )
        hazard, time, jumped, value = rate, 1.0, True, here[row]
        if timed:  # This does for one path what `clock.hazards` and `Waits.draw` do.
            time, value = times[row], min(values[branches + row], 0.0)
            power = (value - min(values[branches + count + row], 0.0)) / difference
            power = min(power, steepest) if np.isfinite(power) else 0.0
            hazard = max(rate + power / time, rate / -np.expm1(-rate * time))
            speedup = speedups[path] if begins[path] <= step < ends[path] else 1.0
            window, holding = (
                min(time, max(window_share * time, last_window)),
                -np.log1p(-draws[2, row]) / (hazard * speedup),
            )
            jumped = holding < window
            if speedup != 1:
                figures[path, 1] += (speedup - 1) * hazard * min(holding, window) - jumped * np.log(speedup)
            time -= min(holding, window)
            figures[path, 0] += (hazard - rate) * min(holding, window)
        taken = -1 - row  # A negative move stands for staying in the state of this row.
        if jumped:
            exploring = exploration_rates[path] if begins[path] <= step < ends[path] else 0.0
            taken, chance = _pick(probabilities, kinds, first, end, exploring, preferences, path, draws[0, row])
            if exploring > 0:
                figures[path, 1] += np.log(probabilities[taken] / chance)
            figures[path, 0] += np.log(rates[row, kinds[taken]] / hazard / probabilities[taken])
            if record:
                residual = log_unit + np.log(flow / hazard) - value
                for column, note in enumerate(
                    (1.0 * row, 1.0 * taken - first, chance, probabilities[taken], value, residual)
                ):
                    notes[noted, column] = note
                noted += 1
            if stops[taken]:
                figures[path, 3], figures[path, 4], figures[path, 5] = hits[taken], kinds[taken], time
                continue
            value = values[taken]
        # A path with a hopelessly small weight faces Russian roulette.
        if figures[path, 0] < log_hopeless + (log_scale - value if value > -np.inf else 0.0):
            figures[path, 0] += np.log(2.0)
            if draws[1, row] >= 0.5:
                continue
        moves[kept], going[kept], ahead[kept], left[kept] = taken, path, value, time
        kept += time > 0
    moved = np.empty((len(states), kept), dtype=states.dtype)
    for i in range(len(states)):
        for row in range(kept):
            moved[i, row] = successors[i, moves[row]] if moves[row] >= 0 else states[i, -1 - moves[row]]
    return moved, left[: kept if timed else 0], going[:kept], ahead[:kept], notes[:noted], is_sound
