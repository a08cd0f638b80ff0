"""One step of a batch of paths: for sampling, for the search, and for measuring the rates of the pools."""

import numpy as np

from adaptvr._base.compile import kernel
from adaptvr._base.simd import WIDTH, inlined  # noqa: F401  (`kernel` reads the width)
from adaptvr._base.typing import Array
from adaptvr._chains.wide.arrays import Enabled, Jumps, Layer, ModeArrays, Scratch
from adaptvr._chains.wide.mode_kernels import deficit, mode_ratios, place, touch
from adaptvr._chains.wide.net_kernels import ratios


@inlined
def _sum(values: Array, count: int) -> float:
    """In four running sums, so that no addition waits for the one before."""
    a = b = c = d = 0.0
    for index in range(0, count - 3, 4):
        a, b, c, d = a + values[index], b + values[index + 1], c + values[index + 2], d + values[index + 3]
    for index in range(count - count % 4, count):
        a += values[index]
    return a + b + c + d


@kernel
def enabled_jumps(rates: Array) -> tuple[Array, Array, Array, Array, bool]:
    """The fields of `Enabled`, and whether every rate is valid."""
    (count, width), found, is_valid = rates.shape, np.uint64(0), True
    offsets, totals = np.zeros(count + 1, np.int64), np.zeros(count)
    kinds, kept = np.empty(count * width + 1, np.int32), np.empty(count * width + 1)
    for row in range(count):
        for kind in range(width):
            rate = rates[row, kind]
            kinds[found], kept[found] = kind, rate
            found += np.uint64(rate != 0)
        own = kept[offsets[row] : found]
        total = _sum(own, len(own))
        for branch in range(len(own)):
            is_valid &= own[branch] > 0
        offsets[row + 1], totals[row] = found, total
        is_valid &= total < np.inf
    return offsets, kinds[:found], kept[:found], totals, is_valid


@inlined
def _further(jumps: Jumps, state: Array, kind: int, centre: Array) -> int:
    """How much further from the centre a jump leads, summed over the coordinates."""
    change = 0
    for part in range(jumps.offsets[kind], jumps.offsets[kind + 1]):
        gap = np.int64(state[jumps.coordinates[part]]) - centre[jumps.coordinates[part]]
        change += abs(gap + jumps.sizes[part]) - abs(gap)
    return change


@kernel
def near_branches(jumps: Jumps, states: Array, enabled: Enabled, centre: Array, radii: Array, reach: int) -> Array:
    """The branches that end within their kind's radius of the centre. None from beyond `reach` can."""
    found, count = np.empty(len(enabled.kinds), np.int64), 0
    for row in range(len(states)):
        distance = 0
        for i in range(len(centre)):
            distance += abs(np.int64(states[row, i]) - centre[i])
        for branch in range(enabled.offsets[row], enabled.offsets[row + 1] * (distance <= reach)):
            kind = enabled.kinds[branch]
            if distance + _further(jumps, states[row], kind, centre) <= radii[kind]:
                found[count] = branch
                count += 1
    return found[:count]


@inlined
def _move(jumps: Jumps, state: Array, kind: int, sign: int) -> None:
    for part in range(jumps.offsets[kind], jumps.offsets[kind + 1]):
        state[jumps.coordinates[part]] += sign * jumps.sizes[part]


@kernel
def move(jumps: Jumps, states: Array, kinds: Array, sign: int) -> None:
    """Make, or with the sign −1 take back, each state's jump. A negative kind is none."""
    for row in range(len(states)):
        if kinds[row] >= 0:
            _move(jumps, states[row], kinds[row], sign)


@kernel
def refilled(states: Array, rows: Array) -> Array:
    """An order for ``states[rows]`` that moves few of them, and those moves made in place. `rows` are sorted."""
    order, spare = np.full(len(rows), -1), 0
    for index, row in enumerate(rows):
        if row < len(rows):
            order[row] = index
    for index, row in enumerate(rows):
        if row >= len(rows) or order[row] != index:
            while order[spare] >= 0:
                spare += 1
            order[spare] = index
            for i in range(states.shape[1]):
                states[spare, i] = states[row, i]
    return order


@inlined
def _drawn(weights: Array, count: int, left: float) -> int:
    chosen = 0
    for branch in range(count):
        if weights[branch] > 0:  # Rounding may carry the draw past the last possible branch.
            chosen = branch
            left -= weights[branch]
            if left < 0:
                break
    return chosen


@kernel
def plain_jumps(enabled: Enabled, draws: Array) -> Array:
    """A kind of jump for each state, by the model's own rates; −1 in a dead end."""
    kinds = np.full(len(draws), -1)
    for row in range(len(draws)):
        first, end = enabled.offsets[row], enabled.offsets[row + 1]
        if first < end:
            kinds[row] = enabled.kinds[
                first + _drawn(enabled.rates[first:], end - first, draws[row] * enabled.totals[row])
            ]
    return kinds


@kernel
def advance(
    modes: ModeArrays, layer: Layer, work: Scratch, jumps: Jumps, states: Array, times: Array, enabled: Enabled,
    factors: Array, tastes: Array, draws: Array, window: float, shortest: float,
) -> tuple[Array, Array]:  # fmt: skip
    """Make a jump of each path in place, in proportion to ``r · factor · v(x′)``, or to its kind's entry of `tastes`.

    Before a deadline, a path leaves at the hazard rate R + κ of `sampling/clock.py`, which keeps W · v level while it
    waits. That rate is held for a `window`'s share of the time left, and the likelihood ratio is exact.

    Returns the branch taken, or −1 if the path has ended; and rows with the change in log W, the new log v, the Bellman
    residual, and the log of the sampler's probability over the one used.
    """
    taken, figures = np.full(len(states), -1), np.zeros((4, len(states)))
    for row in range(len(states)):
        state, first, end, rate = states[row], enabled.offsets[row], enabled.offsets[row + 1], enabled.totals[row]
        kinds, time, exposure, log_ratio = enabled.kinds[first:end], times[row], draws[1, row], 0.0
        # Successors are valued once, at the time of the jump. If waits are short, the time before it will do as well.
        is_busy, has_waited, hazard, value = rate * time * window > 10, time == np.inf, rate, 0.0
        place(modes, work, state)
        while rate > 0 and time > 0:
            value, slope = ratios(modes, layer, work, jumps, state, time, kinds[: len(kinds) * (is_busy or has_waited)])
            if has_waited:
                break
            hazard = max(rate + slope / time, rate / -np.expm1(-rate * time))
            held = min(time, max(window * time, shortest))
            passed = min(exposure / hazard, held)
            log_ratio, exposure = log_ratio + (hazard - rate) * passed, exposure - hazard * passed
            value, time, has_waited = value - slope * passed / time, time - passed, passed < held
            if has_waited and is_busy:
                break
        rates = enabled.rates[first : end * has_waited]
        for branch in range(len(rates)):
            work.pulls[branch] = rates[branch] * work.ratios[branch]
        for branch in range(len(rates) * (len(factors) > 0)):
            work.pulls[branch] *= factors[first + branch]
        total = _sum(work.pulls, len(rates))
        if not 0 < total < np.inf:
            figures[0, row] = 0.0 if total == 0 else np.nan
            continue
        chosen = _drawn(work.pulls, end - first, draws[0, row] * total)
        if len(tastes):
            liking = 0.0
            for branch in range(end - first):
                work.outputs[branch] = tastes[kinds[branch]] * (work.pulls[branch] > 0)
                liking += work.outputs[branch]
            chosen = _drawn(work.outputs, end - first, draws[0, row] * liking)
            figures[3, row] = np.log(work.pulls[chosen] / total) + np.log(liking / work.outputs[chosen])
        taken[row], times[row], figures[2, row] = first + chosen, time, np.log(total) - np.log(hazard)
        figures[0, row] = log_ratio + figures[2, row] - np.log(work.pulls[chosen] / enabled.rates[first + chosen])
        figures[1, row] = value + np.log(work.ratios[chosen])
        _move(jumps, state, kinds[chosen], 1)
    return taken, figures


@inlined
def _rough_power(rate: float, power: float, log2_factor: float) -> float:
    """About ``rate**power · 2**log2_factor``. A float's bits are nearly linear in its logarithm."""
    bits = power * (np.float64(rate).view(np.int64) * 2.0**-52 - 1023) + log2_factor
    return np.int64(np.int64((min(max(bits, -1000.0), 1000.0) + 1023) * 2.0**52)).view(np.float64)


@kernel
def explore(
    modes: ModeArrays, work: Scratch, jumps: Jumps, states: Array, enabled: Enabled, habits: Array, aims: Array,
    tastes: Array, novelty: Array, ranges: Array, draws: Array,
) -> tuple[Array, Array]:  # fmt: skip
    """Make a jump of each searching path that completes no known mode. Returns the kinds, and which could go out.

    A path's `habits` are the power of the rates, the spread of its tastes, where in `tastes` they start, and its
    chance of leading outwards. It first makes for its row of `aims`. `ranges` grow to hold every successor.
    """
    taken, has_outward = np.full(len(states), -1), np.zeros(len(states), np.bool_)
    for row in range(len(states)):
        state, first, end = states[row], enabled.offsets[row], enabled.offsets[row + 1]
        kinds, (power, spread, shift, chance) = enabled.kinds[first:end], habits[row]
        if len(work.cells):
            place(modes, work, state)
            mode_ratios(modes, work, jumps, state, 1.0, kinds)
        else:
            work.ratios[:] = 1.0
        outward = other = 0.0
        for branch in range(len(kinds)):
            kind, further, nearer, rate = np.uint32(kinds[branch]), 0, 0, enabled.rates[np.uint64(first + branch)]
            for index in range(jumps.offsets[kind], jumps.offsets[kind + 1]):
                i = np.uint32(jumps.coordinates[np.uint64(index)])
                after = state[i] + jumps.sizes[np.uint64(index)]
                further += abs(after - modes.start[i]) - abs(state[i] - modes.start[i])
                nearer += abs(state[i] - aims[row, i]) - abs(after - aims[row, i])
                if not ranges[0, i] <= after <= ranges[1, i]:
                    ranges[0, i], ranges[1, i] = min(ranges[0, i], after), max(ranges[1, i], after)
            taste = spread * tastes[np.uint32(shift) + kind] + (1 - power) * novelty[kind]
            taste += 200.0 * (nearer > 0 and further > 0)
            weight, is_outward = _rough_power(rate, power, taste) * (work.ratios[branch] < np.inf), further > 0
            work.pulls[branch], work.ratios[branch] = weight * is_outward, weight * (not is_outward)
            outward, other = outward + work.pulls[branch], other + work.ratios[branch]
        has_outward[row] = outward > 0
        if outward > 0 and (draws[1, row] < chance or other == 0):
            taken[row] = kinds[_drawn(work.pulls, end - first, draws[0, row] * outward)]
        elif other > 0:
            taken[row] = kinds[_drawn(work.ratios, end - first, draws[0, row] * other)]
        if taken[row] >= 0:
            _move(jumps, state, taken[row], 1)
    return taken, has_outward


@kernel
def guide(
    modes: ModeArrays, work: Scratch, jumps: Jumps, states: Array, enabled: Enabled, rates: Array, pool_offsets: Array,
    pools: Array, aims: Array, is_pushed: Array, level_offsets: Array, flows: Array, draws: Array,
) -> Array:  # fmt: skip
    """Make a jump of each path towards the mode that it `aims` at, and add up the flows between that mode's levels.

    `rates` include the jumps that stop. `flows` has those that go on and those that stop, by level and by change of
    level, with no change in the middle column. Returns the kinds taken.
    """
    taken, middle = np.full(len(states), -1), flows.shape[2] // 2
    for row in range(len(states)):
        state, first, end = states[row], enabled.offsets[row], enabled.offsets[row + 1]
        own = pools[pool_offsets[aims[row]] : pool_offsets[aims[row] + 1]]
        if first == end:
            continue
        place(modes, work, state)
        work.steps[:] = 0
        unit, lost = 1 / enabled.totals[row], 0.0  # A visit counts for as long as it lasts.
        for branch in range(first, end):
            lost += rates[branch] - enabled.rates[branch]
        for pool in own:
            level = level_offsets[pool] + work.deficits[pool]
            work.steps[pool], work.pool_pulls[pool] = 1, 0.0
            flows[0, level, middle] += 1 - lost * unit
            flows[1, level, middle] += lost * unit
            flows[2, level, middle] += unit
        backward = neutral = 0.0
        for branch in range(first, end):
            helped, is_backward = -1, False
            for index in range(touch(modes, work, jumps, state, enabled.kinds[branch])):
                pool = work.touched[index]
                if work.steps[pool]:
                    step = deficit(modes, pool, work.counts[pool] + work.changes[index]) - work.deficits[pool]
                    level, stops = level_offsets[pool] + work.deficits[pool], int(enabled.rates[branch] == 0)
                    flows[stops, level, middle + min(max(step, -middle), middle)] += rates[branch] * unit * (step != 0)
                    flows[stops, level, middle] -= rates[branch] * unit * (step != 0)
                    helped = pool if work.changes[index] > 0 and work.deficits[pool] > 0 else helped
                    is_backward |= work.changes[index] < 0
            work.outputs[branch - first] = helped
            if helped >= 0:
                work.pool_pulls[helped] += enabled.rates[branch]
            else:
                backward += enabled.rates[branch] * is_backward
                neutral += enabled.rates[branch] * (not is_backward)
        ready = 0
        for pool in own:
            ready += work.pool_pulls[pool] > 0
        total = 0.0
        for branch in range(first, end):
            weight, helped = enabled.rates[branch], int(work.outputs[branch - first])
            if is_pushed[row] and weight > 0 and helped >= 0:
                weight *= max((2 * backward + 0.3 * neutral) / (ready * work.pool_pulls[helped]), 1.0)
            elif is_pushed[row] and weight > 0 and ready == 0:  # Something else must happen first.
                weight = 1.0 + 2 * (_further(jumps, state, enabled.kinds[branch], modes.start) > 0)
            work.pulls[branch - first] = weight
            total += weight
        if total > 0:
            taken[row] = enabled.kinds[first + _drawn(work.pulls, end - first, draws[row] * total)]
            _move(jumps, state, taken[row], 1)
    return taken
