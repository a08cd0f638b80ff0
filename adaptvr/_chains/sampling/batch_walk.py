"""Paths that advance together, with one call to the model and one to v on each step.

This is the general walk, in NumPy, and the one to read first. `JumpWalk` and `TableWalk` are faster forms of it for
special cases. On each step it expands the states, asks the measure for the probabilities and gains of the branches,
draws one branch for each path, and updates the scores and likelihood ratios.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from adaptvr._base.budget import Budget
from adaptvr._base.typing import Array
from adaptvr._chains.problems.branches import Branches
from adaptvr._chains.problems.chain import Chain
from adaptvr._chains.problems.graph import block_size
from adaptvr._chains.sampling.clock import Waits
from adaptvr._chains.sampling.measures import BranchSteps, Measure
from adaptvr._chains.sampling.paths import ChainVisits, Exploration, Paths, add_scores


class Move(NamedTuple):
    """The step that each path takes."""

    step: BranchSteps
    states: Array
    values: Array  # These are 0 where the path stops.
    jumped: Array  # This is false where the path only waited for a window of time to end.
    going: Array
    pays: Array | bool = False  # This is true where the path paid for its time, or at its horizon.


class Watched(NamedTuple):
    """What an observer is shown of one step of the paths that are still going."""

    paths: Array
    states: Array
    values: Array
    log_weights: Array  # These are the log likelihood ratios before the step.
    branches: Branches
    successors: Array
    ahead: Array  # These are the values of the successors.
    taken: Array
    move: Move


@dataclass(frozen=True)
class BatchWalk:
    """A walk that works on any chain, however many states it has."""

    chain: Chain
    measure: Measure
    keeps_exits: bool = False

    default_max_length = 100_000

    @property
    def releases_gil(self) -> bool:
        return False

    @property
    def is_compiled(self) -> bool:
        """Whether whole paths are drawn with no Python in the loop."""
        return False

    @property
    def is_light(self) -> bool:
        """Whether a step makes few arrays, so that many more paths fit in the cache."""
        return self.releases_gil

    def run(
        self,
        count: int,
        rng: np.random.Generator,
        budget: Budget,
        max_length: int,
        exploration: Exploration | None = None,
        record: bool = False,
        starts: Array | None = None,
        watch: Callable[[Watched], None] | None = None,
    ) -> Paths:
        """Simulate `count` paths. Those still going when the budget ends are cut off."""
        size = count if watch is not None else self._widest_batch
        if count <= size:
            return self._run(count, rng, budget, max_length, exploration, record, starts, watch)
        parts: list[Paths] = []
        for first in range(0, count, size):
            rows = slice(first, min(first + size, count))
            own, begins = exploration and exploration.of_rows(rows), None if starts is None else starts[rows]
            part = self._run(rows.stop - first, rng, budget, max_length, own, record, begins, None)
            if parts and parts[0].visits is not None and part.visits is None:  # The budget has ended.
                part = replace(part, visits=parts[0].visits.none_for(len(part.scores)))
            parts.append(part)
        return Paths.joined(parts)

    @cached_property
    def _widest_batch(self) -> int:
        """The successors of so many paths fit in memory, and take only a moment to make."""
        return block_size(self.chain)

    def _run(
        self,
        count: int,
        rng: np.random.Generator,
        budget: Budget,
        max_length: int,
        exploration: Exploration | None,
        record: bool,
        starts: Array | None,
        watch: Callable[[Watched], None] | None,
    ) -> Paths:
        from adaptvr._chains.sampling.walk_kernels import choose

        states = np.repeat(self.chain._start(), count, axis=0) if starts is None else starts
        values, timed = self.measure.values(states), self.chain._has_deadline
        exploring = exploration or Exploration.none(count)
        # Before a deadline, a control's score is the cost less a martingale, and so does not start at v(y₀).
        scores, log_units = self.measure.openings(values * (not timed) if self.measure.is_additive else values)
        lengths, paid = np.zeros(count, dtype=np.int64), np.zeros(count, dtype=bool)
        active, log_weights, log_exploration_weights = np.arange(count), np.zeros(count), np.zeros(count)
        history, exits = [], (states.copy(), np.zeros(count, dtype=np.int32)) if self.keeps_exits else ()
        for step in range(max_length):
            if len(active) == 0 or not budget.allows(len(active)):
                break
            budget.record(len(active))
            branches, successors = self.chain._expand(states)
            ahead = self.measure.values(successors) if len(successors) else np.empty(0)
            values = self.measure.values(states) if timed else values
            steps = self.measure.steps(branches, states, values, ahead)
            draws = rng.random((2 + timed, len(active)))
            taken, chances = choose(
                branches.offsets, steps.probabilities, branches.kinds, active, step, *exploring[:4], draws[0]
            )
            rows = np.where(branches.stops[taken], -1, branches.successor_rows(taken))
            move = Move(
                BranchSteps(*(column[taken] for column in steps)),
                np.vstack([successors, states[:1]]).take(rows, axis=0),
                np.append(ahead, 0)[rows],
                jumped=np.ones(len(active), dtype=bool),
                going=rows >= 0,
            )
            if timed:
                is_exploring = (exploring.begins[active] <= step) & (step < exploring.ends[active])
                speedups = np.where(is_exploring, exploring.speedups[active], 1)
                move, log_speedup_weights = self._after_waiting(move, branches, states, values, speedups, draws[2])
                log_exploration_weights[active] += log_speedup_weights
            if exploration is not None:
                log_exploration_weights[active] += np.log(steps.probabilities[taken] / chances) * move.jumped
            if watch is not None:
                watch(Watched(active, states, values, log_weights, branches, successors, ahead, taken, move))
            if exits:
                exits[0][active], exits[1][active] = states, branches.kinds[taken]
                if timed:
                    exits[0][active, -1] = move.states[:, -1]
            if record:
                history.append([x[move.jumped] for x in (active, states, taken - branches.offsets[:-1], chances)])

            if move.step.gains.any():
                gains = move.step.gains, log_weights + move.step.log_units
                scores[active], log_units[active] = add_scores(scores[active], log_units[active], *gains)
            lengths[active] += 1
            paid[active[move.pays | (move.jumped & (branches.costs[taken] != 0))]] = True
            log_weights = log_weights + move.step.log_ratios
            # Russian roulette ends half of the paths with negligible weights, and doubles the weights of the rest.
            faint = log_weights < move.step.log_floors
            going, log_weights = move.going & ~(faint & (draws[1] >= 0.5)), log_weights + np.log(2) * faint
            states, values = move.states.compress(going, axis=0), move.values[going]
            active, log_weights = active[going], log_weights[going]

        cut_off = np.zeros(count, dtype=bool)
        cut_off[active] = True
        remainders = log_weights + self.measure.log_remainders(values)
        scores[active], log_units[active] = add_scores(
            scores[active], log_units[active], np.ones(len(active)), remainders
        )
        visits = None
        if history:
            owners, *columns = map(np.concatenate, zip(*history, strict=True))
            visits = ChainVisits.by_path(owners, count, *columns)
        paths = Paths(scores, log_units, lengths, paid, cut_off, log_exploration_weights, visits, *exits)
        return paths if record else replace(paths, cut_states=states, cut_log_weights=log_weights)

    def _after_waiting(
        self, move: Move, branches: Branches, states: Array, values: Array, speedups: Array, draws: Array
    ) -> tuple[Move, Array]:
        """Draw the holding times, and make each move only if its time falls within the window.

        Also returns the log weights that correct for exploring with a faster hazard rate.
        """
        measure, step, rates = self.measure, move.step, self.chain._total_rates(states)
        hazards = measure.hazards(branches, states, values, rates)
        waits = Waits.draw(rates, hazards, speedups, states[:, -1], measure.window, self.chain.initial_state[-1], draws)
        jumped, gains = waits.jumped, step.gains * waits.jumped
        # The jumps of v, less their compensator, form a martingale however v varies in time.
        if measure.is_additive:
            gains = waits.exposures * step.gains + jumped * (values - move.values)
        step = step._replace(
            gains=gains,
            log_units=step.log_units + waits.log_ratios,
            log_ratios=step.log_ratios * jumped + waits.log_ratios,
            log_floors=np.where(jumped, step.log_floors, measure.log_floors(values)),
        )
        moved = np.where(jumped[:, None], move.states, states)
        moved[:, -1] = waits.times_left
        going = (move.going | ~jumped) & (waits.times_left > 0)
        return Move(step, moved, np.where(jumped, move.values, values), jumped, going), waits.log_exploration_weights


def choose_branches(branches: Branches, probabilities: Array, rng: np.random.Generator) -> Array:
    """Draw one branch from each row."""
    from adaptvr._chains.sampling.walk_kernels import choose

    count = len(branches.counts)
    return choose(
        branches.offsets,
        probabilities,
        branches.kinds,
        np.arange(count),
        0,
        *Exploration.none(count)[:4],
        rng.random(count),
    )[0]
