"""Plain paths of a jump process, which need only the successor that they take."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from adaptvr._base.budget import Budget
from adaptvr._base.typing import Array
from adaptvr._chains.problems.chain import Chain
from adaptvr._chains.problems.graph import block_size
from adaptvr._chains.problems.horizon import Limited, jump_process_of
from adaptvr._chains.sampling.batch_walk import BatchWalk, Watched
from adaptvr._chains.sampling.paths import Exploration, Paths
from adaptvr._chains.tuning import HEAVIEST_SURVIVOR, LONGEST_COMPILED_PATHS, ROULETTE_CHANCE, ROULETTE_STEPS


@dataclass(frozen=True)
class PlainWalk(BatchWalk):
    """It draws the same distribution of paths as the `general` walk, and leaves exploring and recording to that."""

    general: type[BatchWalk] = BatchWalk
    # With log v, paths that have stopped earning face Russian roulette, the more so the less likely they are to resume.
    # Compiled paths are quicker without.
    log_value: Callable[[Array], Array] | None = None

    @property
    def is_light(self) -> bool:
        return True

    @cached_property
    def _widest_batch(self) -> int:
        """With fixed jumps, no other successors are made."""
        moving = getattr(self.chain._untimed, "dynamics", self.chain._untimed)
        return sys.maxsize if moving._has_fixed_jumps else block_size(self.chain)

    @property
    def releases_gil(self) -> bool:
        return self.is_compiled

    @property
    def is_compiled(self) -> bool:
        return has_compiled_walk(self.chain)

    @property
    def default_max_length(self) -> int:  # type: ignore[override]
        return LONGEST_COMPILED_PATHS[self.chain._is_timed] if self.is_compiled else BatchWalk.default_max_length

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
        chain, process = cast(Limited, self.chain), jump_process_of(self.chain)
        if (exploration is not None and not self.is_compiled) or record or watch is not None or self.keeps_exits:
            walk = self.general(chain, self.measure, self.keeps_exits)
            return walk.run(count, rng, budget, max_length, exploration, record, starts, watch)
        starts = np.repeat(chain._start(), count, axis=0) if starts is None else starts
        states, times, active = chain._untimed_states(starts), starts[:, -1], np.arange(count)
        if self.is_compiled and (engine := process._engine) is not None:
            left, exploration = times if chain._is_timed else None, exploration or Exploration.none(count)
            return engine.plain_paths(states, left, exploration, rng, budget, max_length)
        scores, lengths, paid = np.zeros(count), np.zeros(count, dtype=np.int64), np.zeros(count, dtype=bool)
        weights, last_paid = np.ones(count), np.zeros(count, dtype=np.int64)
        for step in range(max_length):
            if len(active) == 0 or not budget.allows(len(active)):
                break
            budget.record(len(active))
            kinds, arrivals, rates = process._drawn_moves(states, rng.random(len(active)))
            jumps, gains = rates > 0, np.zeros(len(active))
            if chain._has_deadline:
                with np.errstate(divide="ignore"):
                    left = np.maximum(times - rng.standard_exponential(len(active)) / rates, 0)
                jumps = left > 0
                if chain._pays_for_time:
                    gains = chain._flows(states) * (times - left)
                    if not jumps.all():
                        gains[~jumps] += chain._final_values(states[~jumps])
                times = left
            going = jumps.copy()
            if jumps.all():
                costs, stops, arrivals = process._results(states, kinds, arrivals)
                gains, going = gains + costs, ~stops
            else:
                if not chain._has_deadline:
                    gains[~jumps] = process._dead_end_results(states[~jumps])[0]
                if jumps.any():
                    costs, stops, arrivals[jumps] = process._results(states[jumps], kinds[jumps], arrivals[jumps])
                    gains[jumps], going[jumps] = gains[jumps] + costs, ~stops
            if gains.any():
                payers = active[rows := np.flatnonzero(gains)]
                scores[payers] += weights[payers] * gains[rows]
                paid[payers], last_paid[payers] = True, step
            lengths[active], states = step + 1, arrivals
            if self.log_value is not None and step % ROULETTE_STEPS == 0:
                rows = np.flatnonzero(going & (last_paid[active] <= step - ROULETTE_STEPS))
                rows = rows[weights[active[rows]] < HEAVIEST_SURVIVOR]
                if len(idle := active[rows]):
                    raised = np.maximum(_survivors_weights(self.log_value(states[rows])), weights[idle])
                    going[rows], weights[idle] = rng.random(len(rows)) * raised < weights[idle], raised
            if not going.all():
                states, times, active = states.compress(going, axis=0), times[going], active[going]
        cut_off = np.zeros(count, dtype=bool)
        cut_off[active] = True
        return Paths(scores, np.zeros(count), lengths, paid, cut_off, np.zeros(count))


def has_compiled_walk(chain: Chain) -> bool:
    engine = chain._untimed._engine
    return engine is not None and engine.walks and chain.discount == 1


def _survivors_weights(log_values: Array) -> Array:
    """Weights that grow only as 1 / √v add little variance, however far v falls."""
    return np.minimum(np.exp(np.minimum(np.log(ROULETTE_CHANCE) - log_values, 100) / 2), HEAVIEST_SURVIVOR)
