"""A jump process as this folder sees it: sparse jumps, and as few calls of the user's functions as possible."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from adaptvr._base import checks
from adaptvr._base.typing import Array
from adaptvr._chains.problems.chain import Chain
from adaptvr._chains.problems.horizon import jump_process_of
from adaptvr._chains.problems.jump_process import JumpProcess
from adaptvr._chains.sampling.jump_walk import MODEL_LOCK
from adaptvr._chains.wide.arrays import Enabled, Jumps
from adaptvr._chains.wide.tuning import (
    BATCH_ENTRIES,
    MOST_COORDINATES,
    MOST_JUMP_ENTRIES,
    MOST_LISTED_MOVES,
    WIDE_COORDINATES,
)


def can_be_wide(chain: Chain) -> bool:
    """Whether it is the chance of a target, for fixed jumps between whole numbers."""
    if not chain._has_fixed_jumps or chain._pays_for_time or chain._window is not None or chain.discount != 1:
        return False
    process = jump_process_of(chain)
    if process.target is None:
        return False
    return process.jumps.dtype.kind == "i" or not ((process.jumps % 1).any() or (process.initial_state % 1).any())


def is_wide(chain: Chain) -> bool:
    return len(chain._untimed.initial_state) >= WIDE_COORDINATES and can_be_wide(chain)


def is_vast(chain: Chain) -> bool:
    """Whether it has so many first moves that making all the successors of each state would be slow."""
    if not is_wide(chain):
        return False
    return int(np.count_nonzero(jump_process_of(chain)._checked_rates(chain._untimed._start()))) > MOST_LISTED_MOVES


def within_limits(chain: Chain) -> Chain:
    size = len(chain._untimed.initial_state)
    kinds = len(jump_process_of(chain).jumps) if chain._has_fixed_jumps else 1
    if size > MOST_COORDINATES or size * kinds > MOST_JUMP_ENTRIES:
        raise ValueError(
            f"This chain has {size:,} coordinates{f' and {kinds:,} kinds of jump' * (kinds > 1)}. The limits are "
            f"{MOST_COORDINATES:,} coordinates, and {MOST_JUMP_ENTRIES:,} for coordinates times kinds. Count like "
            "parts in one coordinate, estimate independent subsystems apart, or use av.monte_carlo."
        )
    return chain


@dataclass(frozen=True)
class Stops:
    """Where paths have been seen to end unpaid. Only successors as near as those are tested in advance."""

    centre: Array
    radii: Array  # For each kind of jump, this is the furthest from the centre that it has stopped.
    has_dead_ends: bool = False


@dataclass(frozen=True)
class WideModel:
    process: JumpProcess
    horizon: float  # This is infinite with no deadline.
    stops: Stops | None = None

    @classmethod
    def of(cls, chain: Chain) -> WideModel:
        # Once a large block has been freed, glibc keeps smaller ones for reuse. Otherwise each temporary array of the
        # user's is mapped afresh, which takes twice as long as the arithmetic on it.
        np.empty(3_000_000)
        return cls(jump_process_of(chain), float(chain.initial_state[-1]) if chain._has_deadline else math.inf)

    @property
    def jumps(self) -> Jumps:
        return self._sparse[0]

    @cached_property
    def _sparse(self) -> tuple[Jumps, int]:
        jumps = Jumps.of(self.process.jumps)
        sums = np.append(0, np.cumsum(np.abs(jumps.sizes)))
        return jumps, int(np.diff(sums[jumps.offsets]).max())

    def changed(self, **fields: object) -> WideModel:
        model = replace(self, **fields)  # type: ignore[arg-type]
        vars(model)["_sparse"] = self._sparse
        return model

    @property
    def start(self) -> Array:
        return self.process.initial_state.astype(np.int64)

    @property
    def size(self) -> int:
        """The numbers in a state and its rates, which is what a step costs."""
        return sum(self.process.jumps.shape)

    @property
    def batch(self) -> int:
        """So many states and their rates fit in the cache."""
        return max(BATCH_ENTRIES // self.size, 32)

    def starts(self, count: int) -> Array:
        return np.repeat(self.start[None], count, axis=0)

    def _shown(self, states: Array) -> Array:
        """States are stored as narrowly as they allow, which would overflow in the user's arithmetic."""
        return checks.read_only(states.astype(self.process.initial_state.dtype, copy=False))

    def enabled(self, states: Array) -> Enabled:
        from adaptvr._chains.wide.walk_kernels import enabled_jumps

        with MODEL_LOCK:  # The function may hand back an array that it will write to again.
            rates = np.require(self.process._raw_rates(self._shown(states)), float, ["C", "W"])
            *fields, is_valid = enabled_jumps(rates)
            if not is_valid:
                self.process._reject_rates(rates, states)
        return Enabled(*fields)

    def hits(self, states: Array) -> Array:
        assert self.process.target is not None
        if len(states) == 0:
            return np.zeros(0, dtype=bool)
        with MODEL_LOCK:
            return checks.membership("target", self.process.target(shown := self._shown(states)), shown).copy()

    def ends(self, states: Array) -> tuple[Array, Array]:
        """Which states are in the target, and which others are in `stop`."""
        hits = self.hits(states)
        if self.process.stop is None or len(states) == 0:
            return hits, np.zeros(len(states), dtype=bool)
        with MODEL_LOCK:
            return hits, checks.membership("stop", self.process.stop(shown := self._shown(states)), shown) & ~hits

    def step_plainly(self, states: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Move in place. Returns the kinds of jump and the times taken, which are −1 and infinite in a dead end."""
        from adaptvr._chains.wide.walk_kernels import move, plain_jumps

        enabled = self.enabled(states)
        move(self.jumps, states, kinds := plain_jumps(enabled, rng.random(len(states))), 1)
        with np.errstate(divide="ignore"):
            return kinds, rng.standard_exponential(len(states)) / enabled.totals

    def successors(self, states: Array, enabled: Enabled, branches: Array) -> Array:
        from adaptvr._chains.wide.walk_kernels import move

        moved = states[np.searchsorted(enabled.offsets, branches, side="right") - 1].astype(np.int64, copy=False)
        move(self.jumps, moved, enabled.kinds[branches].astype(np.int64), 1)
        return moved

    def without_stops(self, states: Array, enabled: Enabled) -> Enabled:
        """With the rate 0 for jumps that are found to stop unpaid, as a smooth v cannot fall to 0 there."""
        from adaptvr._chains.wide.walk_kernels import near_branches

        if (stops := self.stops) is None:
            return enabled
        reach, rates = int(stops.radii.max()) + self._sparse[1], enabled.rates
        near = near_branches(self.jumps, states, enabled, stops.centre, stops.radii, reach)
        rates = rates.copy() if len(near) else rates
        for first in range(0, len(near), 4 * self.batch):
            ahead = self.successors(states, enabled, own := near[first : first + 4 * self.batch])
            hits, is_lost = self.ends(ahead)
            if stops.has_dead_ends and (going := ~hits & ~is_lost).any():
                is_lost[going] = self.enabled(ahead[going]).totals == 0
            rates[own[is_lost]] = 0
        return enabled._replace(rates=rates)

    def having_stopped(self, states: Array, kinds: Array, are_dead_ends: bool = False) -> WideModel:
        """The model once these jumps have been seen to end a path in these states."""
        if len(states) == 0:
            return self
        stops = self.stops or Stops(np.median(states, axis=0).astype(np.int64), np.zeros(len(self.process.jumps), int))
        np.maximum.at(radii := stops.radii.copy(), kinds, np.abs(states - stops.centre).sum(axis=1))
        return self.changed(stops=Stops(stops.centre, radii, stops.has_dead_ends or are_dead_ends))


def narrowed(states: Array) -> Array:
    """A copy in the narrowest of the types that the compiled loops take for stored states."""
    return states.astype(np.int16 if max(states.max(initial=0), -states.min(initial=0)) < 2**14 else np.int64)
