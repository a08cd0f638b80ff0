"""Paths on an enumerated chain: the measure is worked out once for every branch, and the walk is compiled."""

from dataclasses import replace

import numpy as np

from adaptvr._base.budget import Budget
from adaptvr._base.compile import compiled
from adaptvr._base.typing import Array
from adaptvr._chains.problems.graph import StateGraph
from adaptvr._chains.sampling.measures import Measure
from adaptvr._chains.sampling.paths import ChainVisits, Exploration, Paths, add_scores

# Once paths that were cut off have taken this many steps, the rest of a batch is not started.
MAX_WASTED_STEPS = 5e7
STEPS_BETWEEN_PAUSES = 8_000_000
MAX_RECORDED_STEPS = 4_000_000
SHORT_ROW = 8  # Up to this many branches, a branch-free scan is faster than a binary search.


class TableWalk:
    """Draws the same distribution of paths as `BatchWalk`, from a graph. Only a closed one can be walked."""

    is_compiled = False  # Its steps are, but they need a listing first.
    releases_gil = True
    default_max_length = 10_000_000

    def __init__(self, graph: StateGraph, measure: Measure) -> None:
        self.graph, self.measure = graph, measure
        self.values = measure.values(graph.states)
        ahead = self.values[graph.targets[~graph.branches.stops]]
        self.steps = measure.steps(graph.branches, graph.states, self.values[: graph.size], ahead)
        self._thresholds = _thresholds(graph.branches.offsets, self.steps.probabilities)
        self._pays = graph.branches.costs != 0

    def run(
        self,
        count: int,
        rng: np.random.Generator,
        budget: Budget,
        max_length: int,
        exploration: Exploration | None = None,
        record: bool = False,
        starts: Array | None = None,
    ) -> Paths:
        """Simulate `count` paths, or fewer if the budget ends or many are cut off. `starts` are state numbers."""
        branches, exploring = self.graph.branches, exploration or Exploration.none(count)
        firsts = np.zeros(count, dtype=np.int64) if starts is None else starts.astype(np.int64)
        per_path = (*self.measure.openings(self.values[firsts]), firsts, *exploring[:3])
        allowance = int(min(budget.evaluations_left, MAX_RECORDED_STEPS if record else 2**62))
        parts: list[tuple[Array, ...]] = []
        done = wasted = 0
        # The compiled loop pauses now and then, so that the deadline and Ctrl-C are noticed.
        while not parts or (done < count and allowance > 0 and wasted < MAX_WASTED_STEPS and budget.allows()):
            parts.append(_walk(
                branches.offsets, self.graph.targets, branches.kinds, self._pays, self._thresholds, *self.steps,
                *per_path, exploring.preferences, done, max_length, allowance, record, rng,
            ))  # fmt: skip
            steps, is_cut_off = parts[-1][0][:, 4], parts[-1][1] >= 0
            done, allowance, wasted = done + len(steps), allowance - int(steps.sum()), wasted + steps[is_cut_off].sum()
        figures, lasts, taken, chances = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
        scores, log_units, log_weights, log_exploration_weights, lengths, paid = figures.T
        cut_off = lasts >= 0
        if cut_off.any():
            remainders = log_weights + self.measure.log_remainders(self.values[lasts])
            scores, log_units = add_scores(scores, log_units, cut_off.astype(float), remainders)
        budget.record(int(lengths.sum()))
        paths = Paths(scores, log_units, lengths.astype(np.int64), paid > 0, cut_off, log_exploration_weights)
        if not record:
            return replace(paths, cut_states=lasts[cut_off], cut_log_weights=log_weights[cut_off])
        owners = branches.owners[taken]
        return replace(paths, visits=ChainVisits(paths.lengths, owners, taken - branches.offsets[owners], chances))


@compiled
def _thresholds(offsets: Array, probabilities: Array) -> Array:
    """Running sums by row. From the last possible branch on they are infinite, so no draw passes it."""
    sums = np.full(len(probabilities), np.inf)
    for row in range(len(offsets) - 1):
        last = offsets[row + 1] - 1
        while probabilities[last] == 0:
            last -= 1
        total = 0.0
        for branch in range(offsets[row], last):
            total += probabilities[branch]
            sums[branch] = total
    return sums


@compiled
def _walk(
    offsets: Array, targets: Array, kinds: Array, pays: Array, thresholds: Array,
    probabilities: Array, log_ratios: Array, gains: Array, log_units: Array, log_floors: Array,
    openings: Array, log_opening_units: Array, starts: Array,
    begins: Array, ends: Array, rates: Array, preferences: Array,
    first_path: int, max_length: int, allowance: int, record: bool, rng: np.random.Generator,
) -> tuple[Array, Array, Array, Array]:  # fmt: skip
    """Walk one path after another from `first_path`, until the `allowance` of steps is spent or a pause is due.

    Returns a row of figures for each path; its last state, or -1 if it stopped; and, if it is to `record`, each step's
    branch and the probability with which that was drawn.
    """
    figures, lasts = np.empty((len(starts), 6)), np.empty(len(starts), dtype=np.int64)
    capacity = allowance if record else 0
    taken, chances = np.empty(capacity, dtype=np.int64), np.empty(capacity)
    groups = preferences.shape[1]
    done = spent = 0
    for path in range(first_path, len(starts)):
        state, limit = starts[path], min(max_length, allowance - spent)
        exploration_begins, exploration_ends, rate = begins[path], ends[path], rates[path]
        score, log_unit, log_weight, log_exploration_weight = openings[path], log_opening_units[path], 0.0, 0.0
        length, paid = 0, False
        while length < limit:
            first, end = offsets[state], offsets[state + 1]
            draw = rng.random()
            branch, exploring = first, exploration_begins <= length < exploration_ends
            if exploring:
                total, chance, even = 0.0, 0.0, rate / (end - first)
                for other in range(first, end):
                    if probabilities[other] > 0:
                        total += ((1 - rate) * probabilities[other] + even) * preferences[path, kinds[other] % groups]
                for other in range(first, end):
                    if probabilities[other] > 0 and draw >= 0:
                        preference = preferences[path, kinds[other] % groups]
                        branch, chance = other, ((1 - rate) * probabilities[other] + even) * preference / total
                        draw -= chance
                log_exploration_weight += np.log(probabilities[branch] / chance)
            elif end - first <= SHORT_ROW:
                for other in range(first, end - 1):
                    branch += thresholds[other] <= draw
            else:
                branch += np.searchsorted(thresholds[first:end], draw, side="right")
            if record:
                taken[spent + length] = branch
                chances[spent + length] = chance if exploring else probabilities[branch]
            length += 1
            paid |= pays[branch]

            # The score keeps its unit unless a gain is so much larger that it could overflow.
            if gains[branch] != 0:
                excess = log_weight + log_units[branch] - log_unit
                if excess == 0:
                    score += gains[branch]
                elif score == 0 or excess > 100:
                    score = score * np.exp(-max(excess, 0.0)) + gains[branch]
                    log_unit = log_weight + log_units[branch]
                else:
                    score += gains[branch] * np.exp(excess)
            log_weight += log_ratios[branch]
            state = targets[branch]
            if state >= 0 and log_weight < log_floors[branch]:
                log_weight += np.log(2.0)
                if rng.random() >= 0.5:
                    state = -1
            if state < 0:
                break
        for column, figure in enumerate(
            (score, log_unit, log_weight, log_exploration_weight, float(length), 1.0 * paid)
        ):
            figures[done, column] = figure
        lasts[done] = state
        done, spent = done + 1, spent + length
        if spent >= min(allowance, STEPS_BETWEEN_PAUSES):
            break
    return figures[:done], lasts[:done], taken[:spent], chances[:spent]
