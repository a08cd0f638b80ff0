"""A first v, from each failure mode's own small chain.

Paths are guided towards each mode, and the rates at which its pools change level are averaged along them. With the
pools taken as independent, that gives a chain on the mode's cells. It is solved without subtraction, so the rates may
differ by any factor. If the coordinates of each pool are alike and the pools do not interact, the solution is exact.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from adaptvr._base.budget import Budget
from adaptvr._base.typing import Array
from adaptvr._chains.problems.branches import offsets_of
from adaptvr._chains.wide.arrays import LINEAR, Scratch
from adaptvr._chains.wide.model import WideModel
from adaptvr._chains.wide.modes import Modes, Pool, Solved
from adaptvr._chains.wide.tuning import (
    GUIDED_PATHS,
    GUIDED_PATHS_PER_MODE,
    GUIDED_STEPS_PER_LEVEL,
    LEVELS_BELOW_START,
    LONGEST_LEVEL_JUMP,
    MOST_CELLS,
)

SMALLEST = 1e-300


class _Axis(NamedTuple):
    """A chain on the deficit of one pool, or of several."""

    rates: Array  # from level to level
    fatal: Array  # This share of the arrivals at each level stop unpaid.
    killing: Array  # This is the rate of stopping with no change of level.
    start: int
    logs: Array  # At each level, this is the log of the mean of exp(Σ slope · deficit) over the ways to be there.


def depth_of(pool: Pool, start: Array, ranges: Array) -> int:
    """The largest deficit that is told apart."""
    gaps = (ranges - start)[:, pool.coordinates] * pool.weights
    least = np.where(pool.matches == LINEAR, gaps.min(axis=0), np.minimum(pool.weights, 0)).sum()
    return max(math.ceil(pool.need - max(least, -LEVELS_BELOW_START) - 1e-9), 1)


def solved_modes(
    model: WideModel,
    modes: Sequence[Sequence[Pool]],
    depths: Sequence[Sequence[int]],
    typical_rates: Array,
    knots: int,
    rng: np.random.Generator,
    budget: Budget,
) -> tuple[list[Solved], WideModel]:
    """Also returns the model with any further stops that were seen."""
    packed = Modes.of(model.start, modes, depths)
    flows, model = _flows(model, packed, rng, budget)
    pools = dict(zip(packed.pools, (own for mode in modes for own in mode), strict=True))
    parts = np.split(flows, np.cumsum(packed.depths + 1)[:-1], axis=1)
    axes = [_axis(own, pools[number], model) for number, own in enumerate(parts)]
    solved, joint = [], np.flatnonzero((np.diff(model.jumps.offsets) > 1) & (typical_rates > 0))
    moved = model.start + model.process.jumps[joint].astype(np.int64)
    gains = (
        np.array([pools[number].counts(moved, model.start) for number in range(len(axes))]).round().clip(0).astype(int)
    )
    for numbers in np.split(packed.pools, packed.use_offsets[1:-1]):
        budget.charge()
        whole, strides, slopes = _joined([axes[number] for number in numbers])
        whole = _with_common_causes(whole, strides, gains[numbers], typical_rates[joint])
        values = _in_time(whole, model.horizon, knots) if model.horizon < math.inf else np.tile(_ever(whole), (2, 1))
        table = np.log(np.maximum(values, SMALLEST))
        # The start may itself be a stop, so a mode's mass is taken from its first moves.
        first = whole.rates[whole.start] * (1 - whole.fatal) / max(whole.rates[whole.start].sum(), SMALLEST)
        mass = values[0, whole.start] if model.stops is None else min(values[0, whole.start], first @ values[0])
        solved.append(Solved(strides, slopes, table - whole.logs, math.log(max(mass, SMALLEST))))
    return solved, model


def _flows(model: WideModel, modes: Modes, rng: np.random.Generator, budget: Budget) -> tuple[Array, WideModel]:
    from adaptvr._chains.wide.walk_kernels import guide, move

    arrays, level_offsets = modes.arrays(), offsets_of(modes.depths + 1)
    flows, work = np.zeros((3, level_offsets[-1], 2 * LONGEST_LEVEL_JUMP + 1)), Scratch.of(arrays, model.jumps)
    every = np.repeat(np.arange(len(modes)), max(GUIDED_PATHS // len(modes), GUIDED_PATHS_PER_MODE))
    limits = GUIDED_STEPS_PER_LEVEL * (np.add.reduceat(modes.depths[modes.pools], modes.use_offsets[:-1]) + 4)
    for aims in np.array_split(every, math.ceil(len(every) / model.batch)):
        # Some paths first move freely, and so show the levels that lie the other way.
        delays = (rng.random(len(aims)) < 0.25) * rng.random(len(aims)) * limits[aims] / 2
        states, step = model.starts(len(aims)), 0
        while len(aims):
            budget.charge(len(aims))
            enabled = model.enabled(states)
            kinds = guide(
                arrays, work, model.jumps, states, model.without_stops(states, enabled), enabled.rates,
                modes.use_offsets, modes.pools, aims, delays <= step, level_offsets, flows, rng.random(len(aims)),
            )  # fmt: skip
            hits, stops = model.ends(states)
            model, step = model.having_stopped(states[stops & (kinds >= 0)], kinds[stops & (kinds >= 0)]), step + 1
            move(model.jumps, states, np.where(stops, kinds, -1), -1)
            if not (going := (kinds >= 0) & ~hits & (step < limits[aims])).all():
                states, aims, delays = states[going], aims[going], delays[going]
    return flows, model


def _axis(flows: Array, pool: Pool, model: WideModel) -> _Axis:
    size, middle = flows.shape[1], LONGEST_LEVEL_JUMP
    levels, times = np.arange(size), flows[2, :, middle]
    seen = np.flatnonzero(times > 0)
    nearest = seen[np.abs(levels[:, None] - seen - 0.1).argmin(axis=1)] if len(seen) else levels
    own = np.maximum(flows[:2, nearest], 0) / np.maximum(times[nearest, None], SMALLEST)
    own[1, nearest != levels] = 0
    rates, lost = np.zeros((2, size, size))
    cells = levels[:, None], np.clip(levels[:, None] + np.arange(-middle, middle + 1), 0, size - 1)
    killing, own[:, :, middle] = own[1, :, middle].copy(), 0
    np.add.at(rates, cells, own.sum(axis=0))
    np.add.at(lost, cells, own[1])
    np.fill_diagonal(rates, 0)
    # A level from which no path was seen to advance must not be worth 0.
    advances = np.tril(rates).sum(axis=1)[1:]
    slowest = advances[advances > 0].min(initial=max(rates.max(), SMALLEST))
    rates[levels[1:], levels[:-1]] += 1e-3 * slowest * (advances == 0)
    fatal = np.minimum(lost.sum(axis=0) / np.maximum(rates.sum(axis=0), SMALLEST), 1)

    def level(state: Array) -> int:
        return int(np.clip(np.ceil(pool.need - pool.counts(state[None], model.start)[0] - 1e-9), 0, size - 1))

    if model.stops is not None and not (fatal.any() or killing.any()):
        fatal[level(model.stops.centre)] = 0.5
    slope = np.log(np.tril(rates).sum(axis=1)[1 : max(level(model.start), 1) + 1]).mean()
    return _Axis(rates, fatal, killing, level(model.start), slope * levels)


def _product(first: _Axis, second: _Axis) -> _Axis:
    """Both must be at a level where paths stop, for them to stop."""
    rates = np.kron(first.rates, np.eye(len(second.rates))) + np.kron(np.eye(len(first.rates)), second.rates)
    fatal, killing = (np.minimum.outer(first[own], second[own]).ravel() for own in (1, 2))
    return _Axis(
        rates,
        fatal,
        killing,
        first.start * len(second.rates) + second.start,
        np.add.outer(first.logs, second.logs).ravel(),
    )


def _summed(first: _Axis, second: _Axis) -> _Axis:
    """The chain on the sum of two deficits. Each way to make a sum is weighted by how often it is passed through."""
    both, sums = (
        _product(first, second),
        np.add.outer(np.arange(len(first.rates)), np.arange(len(second.rates))).ravel(),
    )
    totals, visits = np.maximum(both.rates.sum(axis=1), SMALLEST), np.full(len(sums), SMALLEST)
    visits[both.start] = 1
    for total in range(sums[both.start], 0, -1):
        own = sums == total
        onward = (visits[own] / visits[own].max() / totals[own]) @ both.rates[own] * (sums < total)
        visits += onward
    members = np.eye(sums.max() + 1)[sums]
    shares = members.T * (visits / (visits @ members)[sums])
    rates = shares @ both.rates @ members
    np.fill_diagonal(rates, 0)
    with np.errstate(divide="ignore"):
        logs = np.logaddexp.reduce(np.log(shares) + both.logs, axis=1)
    return _Axis(rates, shares @ both.fatal, shares @ both.killing, int(sums[both.start]), logs)


def _joined(axes: list[_Axis]) -> tuple[_Axis, Array, Array]:
    """One chain on the cells, with each pool's stride and slope.

    While there are too many cells, the two shortest axes merge. A level of deficit then counts by its pool's rate.
    """
    groups = [([number], axis) for number, axis in enumerate(axes)]
    while len(groups) > 1 and math.prod(len(axis.rates) for _, axis in groups) > MOST_CELLS:
        (first, one), (second, other), *rest = sorted(groups, key=lambda group: len(group[1].rates))
        groups = [(first + second, _summed(one, other)), *rest]
    strides, stride = np.zeros(len(axes), dtype=np.int64), 1
    slopes = np.array([axis.logs[1] for axis in axes])
    for place, (numbers, axis) in reversed(list(enumerate(groups))):
        if len(numbers) == 1:
            slopes[numbers], groups[place] = 0, (numbers, axis._replace(logs=0 * axis.logs))
        strides[numbers], stride = stride, stride * len(axis.rates)
    return functools.reduce(_product, (axis for _, axis in groups)), strides, slopes


def _with_common_causes(axis: _Axis, strides: Array, gains: Array, rates: Array) -> _Axis:
    """With the jumps that advance several pools at once, which independent pools would make far too seldom."""
    distinct, cells = np.unique(strides), np.arange(len(axis.rates))
    levels = cells // distinct[:, None] % (np.append(distinct[1:], len(cells)) // distinct)[:, None]
    kinds = np.flatnonzero((gains > 0).sum(axis=0) > 1)
    total = axis.rates.copy() if len(kinds) else axis.rates
    for kind in kinds:
        steps = np.minimum(levels, ((strides == distinct[:, None]) @ gains[:, kind])[:, None])
        total[cells, cells - distinct @ steps] += rates[kind] * (steps.sum(axis=0) > 1)
    return axis._replace(rates=total)


def _with_exit(axis: _Axis) -> Array:
    """The rates, with the complete cell absorbing and a last state for paths that have stopped."""
    rates = np.zeros((len(axis.rates) + 1,) * 2)
    fatal = np.append(0, axis.fatal[1:])
    rates[1:-1, :-1], rates[1:-1, -1] = axis.rates[1:] * (1 - fatal), axis.rates[1:] @ fatal + axis.killing[1:]
    return rates


def _ever(axis: _Axis) -> Array:
    """The chance of completing before stopping, by elimination (Grassmann, Taksar and Heyman, 1985)."""
    rates, size = _with_exit(axis), len(axis.rates)
    for cell in range(size - 1, 0, -1):
        rates[cell, cell] = 0
        rates[cell] /= max(rates[cell].sum(), SMALLEST)
        rows = np.flatnonzero(rates[:cell, cell])
        rates[rows] += np.outer(rates[rows, cell], rates[cell])
        rates[rows, cell] = 0
    values = np.ones(size)
    for cell in range(1, size):
        values[cell] = rates[cell, :cell] @ values[:cell]
    return values


def _in_time(axis: _Axis, horizon: float, knots: int) -> Array:
    """The chance of completing within the horizon and each of its halvings, by squaring the matrix of a short step."""
    rates = _with_exit(axis)
    totals = rates.sum(axis=1)
    halvings = max(math.ceil(math.log2(horizon * totals.max() + 1)), knots - 1 + len(rates).bit_length()) + 4
    chances, rows = (rates - np.diag(totals)) * (horizon * 0.5**halvings) + np.eye(len(rates)), []
    for _ in range(halvings):
        chances = chances @ chances
        chances[chances < SMALLEST] = 0
        chances /= chances.sum(axis=1, keepdims=True)  # Each squaring would double the rounding error in the sums.
        rows.append(chances[:-1, 0].copy())
    return np.array(rows[: -knots - 1 : -1])
