"""The search for the failure modes of a wide chain.

Its paths mostly lead away from the start, with jumps in proportion to a power of their rates from 0 to 1. So neither
the spread of the rates nor the rarity of the target slows it, and it tests only the states that it enters.

Paths may not complete a mode that is already known. They go on until they find another, or are as far out as they can
be. A missing mode is then very likely to be met, however rare it is. The search ends when it finds no more that matter.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from adaptvr._base.budget import Budget, BudgetExhausted
from adaptvr._base.typing import Array
from adaptvr._chains.wide.arrays import Scratch
from adaptvr._chains.wide.cuts import Generaliser, minimal_cuts
from adaptvr._chains.wide.lumping import depth_of, solved_modes
from adaptvr._chains.wide.model import Stops, WideModel, narrowed
from adaptvr._chains.wide.modes import Modes, Pool, Solved
from adaptvr._chains.wide.tuning import (
    ENOUGH_HITS,
    FEWEST_KEPT_MODES,
    FIRST_SEARCH_LENGTH,
    IDLE_SEARCH_STEPS,
    KNOTS,
    LAST_SEARCH_LENGTH,
    MOST_FAILED_FITS,
    MOST_LEVELS,
    MOST_MODES,
    MOST_SEARCH_ENTRIES,
    NEGLIGIBLE_MODES,
    SEARCH_PATHS,
    SHARED_POOL_BATCHES,
)


@dataclass(frozen=True)
class Survey:
    """What the search has found."""

    modes: Modes
    stops: Stops | None
    ranges: Array  # These are the least and the greatest value of each coordinate.
    states: Array  # Paths passed through these.
    far_states: Array  # These include the last states of paths that did not hit.
    cuts: Array  # Each mode was found from this state.
    log_masses: Array  # These are the modes' own rough chances.
    unexplored: float  # The modes that are still missing may have this share of the answer.


class _Found(NamedTuple):
    pools: list[Pool]
    depths: list[int]
    cut: Array
    solved: Solved


class Search:
    def __init__(self, model: WideModel, rng: np.random.Generator, budget: Budget) -> None:
        self.model, self.rng, self.budget = model, rng, budget
        self.ranges, self.uses = model.starts(2), np.zeros(len(model.process.jumps))
        self.states = self.far_states = narrowed(model.starts(1))
        self.found: list[_Found] = []
        self.known, self.failed_fits, self.knots = Modes.of(model.start, []), 0, 0

    def survey(self) -> Survey | None:
        """None if the target was not found, or has no modes that this folder can describe."""
        length, shares = max(FIRST_SEARCH_LENGTH, 2 * len(self.model.start)), [1.0, 1.0]
        with contextlib.suppress(BudgetExhausted):
            while max(shares[-2:]) > NEGLIGIBLE_MODES and len(self.found) < MOST_MODES:
                hits, was_cut_off = self.explored(length)
                # Modes that share pools hide one another, so there a batch has few hits even if much is missing.
                for _ in range(SHARED_POOL_BATCHES * self._has_conjunctions):
                    if len(hits) < ENOUGH_HITS:
                        hits = np.vstack([hits, self.explored(length)[0]])
                if (share := self._learned(hits, shares[-1])) is None:
                    return None
                # One round with no hits at all is enough, unless a longer path might have had one.
                shares += [share if self.found else 1.0] * (1 + (len(hits) == 0 and not was_cut_off))
                if was_cut_off and share <= NEGLIGIBLE_MODES:
                    length *= 4
                if not self.found and (length > LAST_SEARCH_LENGTH or not was_cut_off) and len(shares) > 5:
                    return None
        return self._summary(shares[-1])

    def _summary(self, last_share: float) -> Survey:
        if not self.found:
            raise BudgetExhausted
        found = sorted(self.found, key=lambda own: -own.solved.log_mass)
        masses = np.exp(np.array([own.solved.log_mass for own in found]) - found[0].solved.log_mass)
        count = max(1 + np.searchsorted(np.cumsum(masses), (1 - NEGLIGIBLE_MODES) * masses.sum()), FEWEST_KEPT_MODES)
        pools, depths, cuts, solved = zip(*found[:count], strict=True)
        modes = Modes.of(self.model.start, pools, depths, solved, self.model.horizon)
        unexplored = float(2 * last_share + masses[count:].sum() / masses.sum())
        seen = self.model.stops, self.ranges, self.states, np.vstack([self.far_states, self.states])
        return Survey(modes, *seen, narrowed(np.array(cuts)), np.array([own.log_mass for own in solved]), unexplored)

    def explored(self, length: int) -> tuple[Array, bool]:
        """The states in which a batch of paths hit the target, and whether many were still going at this length."""
        from adaptvr._chains.wide.walk_kernels import explore, move

        rng, kinds = self.rng, len(self.uses)
        count = int(np.clip(MOST_SEARCH_ENTRIES / (length * self.model.size), SEARCH_PATHS // 8, SEARCH_PATHS))
        habits = np.column_stack([
            rng.random(count) * (rng.random(count) < 0.7),
            rng.choice([0, 0, 2, 16], count),
            rng.integers(4096, size=count),
            np.where(rng.random(count) < 0.1, rng.random(count), 1 - 0.4 * rng.random(count) ** 3),
        ])  # fmt: skip
        arrays, tastes = self.known.arrays(), rng.standard_normal(4096 + kinds)
        work, states, idle = Scratch.of(arrays, self.model.jumps), self.model.starts(count), np.zeros(count, dtype=int)
        aims = self._aims(count)
        hits, passed, far, taken = [states[:0]], [], [], np.full(count, -1)
        for step in range(min(length, LAST_SEARCH_LENGTH)):
            self.budget.charge(len(states))
            enabled = self.model.enabled(states)
            if (is_dead := (enabled.totals == 0) & (taken >= 0)).any():
                self.model = self.model.having_stopped(states[is_dead], taken[is_dead], are_dead_ends=True)
            if step & (step - 1) == 0:
                passed.append(narrowed(states[:: 1 + len(states) // 32]))
            last, novelty, draws = taken, -np.log2(1 + self.uses), rng.random((2, len(states)))
            taken, has_outward = explore(
                arrays, work, self.model.jumps, states, enabled, habits, aims, tastes, novelty, self.ranges, draws
            )
            self.uses += np.bincount(taken + 1, minlength=kinds + 1)[1:]
            is_hit, is_stopped = (own & (taken >= 0) for own in self.model.ends(states))
            self.model = self.model.having_stopped(states[is_stopped], taken[is_stopped])
            move(self.model.jumps, states, np.where(is_stopped, taken, np.where(is_dead, last, -1)), -1)
            taken[is_stopped], idle = -1, idle + ~has_outward
            if not (going := ~is_hit & (idle < IDLE_SEARCH_STEPS + step * (habits[:, 3] < 0.6))).all():
                hits.append(states[is_hit])
                far.append(states[~going & ~is_hit])
                states, habits, aims, idle, taken = (own[going] for own in (states, habits, aims, idle, taken))
                if len(states) <= count // 8:  # The last few would take as long as all the others.
                    break
        self.states = np.vstack(passed)
        self.far_states = narrowed(np.vstack([*far, states, self.far_states])[: 2 * SEARCH_PATHS])
        return np.vstack(hits), len(states) > count // 4

    @property
    def _has_conjunctions(self) -> bool:
        return any(len(own.pools) > 1 for own in self.found)

    def _aims(self, count: int) -> Array:
        """Half the paths first come within a step of a known cut, as a missing mode often shares most of its pools."""
        aims = self.model.starts(count)
        if self._has_conjunctions:
            chances = special.softmax([own.solved.log_mass / 2 for own in self.found])
            aims[::2] = [self.found[row].cut for row in self.rng.choice(len(chances), len(aims[::2]), p=chances)]
        return aims

    def _is_hit(self, states: Array) -> Array:
        self.budget.charge(len(states))
        try:
            with np.errstate(all="ignore"):
                return self.model.hits(states)
        except (ArithmeticError, AssertionError, LookupError, ValueError):  # These states may not be reachable.
            return np.zeros(len(states), dtype=bool)

    def _is_known(self, states: Array) -> Array:
        return np.asarray(self.known.complete(states).any(axis=1))

    def _learned(self, hits: Array, last_share: float) -> float | None:
        """Find and solve the modes of these hits. Returns their share of all the mass, or None if one has no mode."""
        start, new = self.model.start, list[tuple[list[Pool], Array]]()
        hits, count, rates = self.rng.permutation(hits[~self._is_known(hits)]), 2, self._typical_rates()
        costs = self._costs(rates)
        whole, self.budget = self.budget, self.budget.share(0.7)  # The rest is for solving what has been found.
        with contextlib.suppress(BudgetExhausted):
            while len(hits):
                gaps, hits, count = hits[:count] - start, hits[count:], 4 * count
                priorities = np.abs(gaps) * np.where(gaps > 0, *costs) * 2 * self.rng.random((len(gaps), 1))
                cuts = minimal_cuts(start + gaps, start, priorities + self.rng.gumbel(size=gaps.shape), self._is_hit)
                for hit, cut in zip(start + gaps, cuts, strict=True):
                    if (pools := self._written_mode(hit)) is not None:
                        cut = hit
                    if self._is_known(cut[None])[0]:
                        continue
                    pools = pools or self._probed_mode(cut)
                    if not pools or max(pool.need for pool in pools) <= 0 or pools[0].need > MOST_LEVELS:
                        return None
                    new.append((pools, cut))
                    self.known = self.known.joined(Modes.of(start, [pools]))
                hits = hits[~self._is_known(hits)]
        is_unfinished, self.budget = not self.budget.allows(len(start)), whole
        if not new:
            return last_share * is_unfinished
        depths = [[depth_of(pool, start, self.ranges) for pool in pools] for pools, _ in new]
        solved, self.model = solved_modes(
            self.model, [own for own, _ in new], depths, rates, self.knots, self.rng, self.budget
        )
        self.found += map(_Found, (own for own, _ in new), depths, (cut for _, cut in new), solved)
        masses = np.array([own.solved.log_mass for own in self.found])
        share = math.exp(np.logaddexp.reduce(masses[-len(new) :]) - np.logaddexp.reduce(masses))
        self._drop_covered(len(new))
        return max(share, last_share * is_unfinished)

    def _probed_mode(self, cut: Array) -> list[Pool]:
        finder = Generaliser(cut, self.model.start, self.ranges, self._is_hit, self._is_known, self.rng)
        pools = finder.pools(may_fit=self.failed_fits < MOST_FAILED_FITS)
        self.failed_fits += finder.failed_fits
        return pools

    def _written_mode(self, hit: Array) -> list[Pool] | None:
        """From the target's expression, if the model has one. Probing would ask about states that it cannot reach."""
        engine = self.model.process._engine
        return None if engine is None else engine.mode_at(hit, self.ranges, self.model.process.jumps)

    def _drop_covered(self, count: int) -> None:
        """A pool with fitted weights usually covers the modes that were found for parts of it."""
        for own in self.found[-count:]:
            if any(len(np.unique(np.abs(pool.weights))) > 1 for pool in own.pools):
                covers = Modes.of(self.model.start, [own.pools]).complete(np.array([other.cut for other in self.found]))
                if any(other is own for other in self.found):
                    self.found = [
                        other for other, [is_in] in zip(self.found, covers, strict=True) if other is own or not is_in
                    ]
        self.known = Modes.of(self.model.start, [own.pools for own in self.found])

    def _typical_rates(self) -> Array:
        """Each kind's geometric mean where it is possible. The fastest state also sets how finely time is tabulated."""
        enabled = self.model.enabled(self.states)
        fastest = enabled.totals.max() * self.model.horizon if self.model.horizon < math.inf else 0.0
        self.knots = self.knots or int(np.clip(math.log2(8 * fastest + 1), *KNOTS))
        counts = np.bincount(enabled.kinds, minlength=len(self.uses))
        logs = np.bincount(enabled.kinds, np.log(enabled.rates), len(counts))
        return np.exp(logs / np.maximum(counts, 1)) * (counts > 0)

    def _costs(self, rates: Array) -> Array:
        """For each coordinate, about −log of the chance that it is one above its start; and one below."""
        jumps, size = self.model.jumps, self.ranges.shape[1]
        rates = np.repeat(rates, np.diff(jumps.offsets))
        ways = np.array([np.bincount(jumps.coordinates, rates * (sign * jumps.sizes > 0), size) for sign in (1, -1)])
        return np.log(ways[::-1] + max(1 / self.model.horizon, 1e-300)) - np.log(ways + 1e-300)
