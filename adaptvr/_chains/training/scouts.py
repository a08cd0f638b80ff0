"""Search paths of a large jump process, which make and test only the successor that they draw.

A step then costs about the number of jumps plus that of coordinates, and not their product. A path whose jump would
stop it unpaid stays where it is, and draws among the others. Only some of the paths that pay are expanded afterwards,
to work out how likely each of their jumps was to be drawn.
"""

from __future__ import annotations

import numpy as np

from adaptvr._base.budget import Budget
from adaptvr._base.typing import Array
from adaptvr._chains.problems.branches import offsets_of
from adaptvr._chains.problems.graph import branches_of
from adaptvr._chains.problems.horizon import Deadline
from adaptvr._chains.problems.jump_process import JumpProcess
from adaptvr._chains.sampling.in_time import TILTS, log_in_time, log_laplace_transforms
from adaptvr._chains.sampling.paths import ChainVisits, Exploration, Paths
from adaptvr._chains.tuning import KEPT_SEARCH_STEPS, NEGLIGIBLE_ROUTE_GAP


def scouted(
    process: JumpProcess,
    deadline: Deadline | None,
    exploration: Exploration,
    length: int,
    rng: np.random.Generator,
    budget: Budget,
) -> Paths | None:
    """Some of the paths that pay within `length` steps, or None if none does."""
    count, kinds = len(exploration.rates), len(process.jumps)
    paths, states, is_barred = np.arange(count), process._start().repeat(count, axis=0), np.zeros((count, kinds), bool)
    taken, lengths = np.zeros((count, length), dtype=np.int32), np.zeros(count, dtype=np.int64)
    log_chances, transforms = np.zeros(count), np.zeros((count, len(TILTS)))
    paid, log_best = np.zeros(count, dtype=bool), -np.inf
    for _ in range(length):
        if len(paths) == 0 or not budget.allows(len(paths)):
            break
        budget.record(len(paths))
        rates = process._checked_rates(states).astype(float, copy=False)
        possible, totals = rates > 0, rates.sum(axis=1, keepdims=True)
        shares = exploration.rates[paths, None]
        weights = rates / np.where(totals > 0, totals, 1) * (1 - shares) + shares / possible.sum(1)[:, None].clip(1)
        sums = np.cumsum(weights * exploration.preferences[paths, :kinds] * (possible & ~is_barred), axis=1)
        if not (is_free := sums[:, -1] > 0).all():
            paths, states, is_barred, rates, totals, sums = (
                column[is_free] for column in (paths, states, is_barred, rates, totals, sums)
            )
            if len(paths) == 0:
                break
        rows, drawn = np.arange(len(paths)), (sums < (1 - rng.random((len(paths), 1))) * sums[:, -1:]).sum(axis=1)
        arrivals = states + process.jumps[drawn]
        hits, stops = process._hits(states, rows, drawn, arrivals)
        moves = hits | ~stops
        is_barred[rows, drawn], is_barred[moves], movers = True, False, paths[moves]
        taken[movers, lengths[movers]] = drawn[moves]
        lengths[movers] += 1
        log_chances[movers] += np.log(rates[rows, drawn][moves]) - np.log(totals[moves, 0])
        paid[paths[hits]], going = True, ~hits
        if deadline is not None and len(movers):
            # One path that pays bounds the answer from below. Those that are far less likely to be in time can end.
            transforms[movers] += log_laplace_transforms(deadline, states[moves])
            in_time = log_in_time(transforms[paths], 1.0)
            log_best = (log_chances[paths] + in_time)[hits].max(initial=log_best)
            going &= in_time > log_best - NEGLIGIBLE_ROUTE_GAP
        arrivals[~moves] = states[~moves]
        paths, states, is_barred = paths[going], arrivals[going], is_barred[going]
    if not paid.any():
        return None
    hits = np.flatnonzero(paid)
    hits = hits[_in_turns(taken[hits, lengths[hits] - 1], lengths[hits], log_chances[hits])]
    return _weighed(process, [taken[path, : lengths[path]] for path in hits], exploration, hits)


def _in_turns(last_kinds: Array, lengths: Array, log_chances: Array) -> Array:
    """The likeliest path of every route, and then a further one of each in turn while there is room."""
    order = np.lexsort((-log_chances, last_kinds))
    turns = np.arange(len(order)) - np.searchsorted(last_kinds[order], last_kinds[order])
    order = order[np.argsort(turns, kind="stable")]
    return order[: max(np.searchsorted(np.cumsum(lengths[order]), KEPT_SEARCH_STEPS), np.count_nonzero(turns == 0))]


def _weighed(process: JumpProcess, jumps: list[Array], exploration: Exploration, numbers: Array) -> Paths:
    """The paths that made these `jumps`, as a walk would have recorded them."""
    lengths, start = np.array([len(own) for own in jumps]), process._start()
    states = np.concatenate([np.cumsum(np.vstack([start, process.jumps[own[:-1]]]), axis=0) for own in jumps])
    branches = branches_of(process, states)
    owners = branches.spread(numbers.repeat(lengths))
    taken = np.flatnonzero(branches.kinds == branches.spread(np.concatenate(jumps)))
    weights = branches.probabilities + exploration.rates[owners] * (
        1 / branches.spread(branches.counts) - branches.probabilities
    )
    weights *= exploration.preferences[owners, branches.kinds] * (~branches.stops | (branches.costs > 0))
    chances = weights[taken] / branches.sum(weights)
    logs = np.add.reduceat(np.log(branches.probabilities[taken]) - np.log(chances), offsets_of(lengths)[:-1])
    visits, ones = ChainVisits(lengths, states, taken - branches.offsets[:-1], chances), np.ones(len(jumps))
    return Paths(ones, logs, lengths, ones > 0, ones < 0, 0 * ones, visits)
