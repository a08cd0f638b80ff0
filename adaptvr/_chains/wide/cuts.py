"""From a state in the target to a failure mode, by asking `target` about states near it.

The state is first brought back towards the start until it is a *minimal cut*. Its *members* are the coordinates that it
cannot spare, and a member's *substitutes* are the moves that make up for its loss. Members with substitutes in common
are guessed to form a pool. Each guess is tested on random states, and gives way to a narrower one if it fails.

A wrong mode costs only variance. The states asked about keep each coordinate within the range that paths have shown.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from adaptvr._base.threads import ignoring, in_turn
from adaptvr._base.typing import Array
from adaptvr._chains.wide.arrays import LINEAR
from adaptvr._chains.wide.modes import Pool, features
from adaptvr._chains.wide.tuning import (
    CATEGORIES,
    FEWEST_FITTED_COORDINATES,
    FITTED_ERROR,
    FITTED_PAIRS_PER_WEIGHT,
    MOST_FITTED_ENTRIES,
    MOST_FITTED_LEVELS,
    MOST_SINGLE_MEMBERS,
    POOL_TESTS,
)

Test = Callable[[Array], Array]  # from states to whether each has some property
BLOCK_ENTRIES = 400_000  # Variants of a state are made this many numbers at a time.


def minimal_cuts(hits: Array, start: Array, priorities: Array, is_hit: Test) -> Array:
    """Each state with its coordinates brought as near to the start as the target allows, by falling priority."""
    # Bringing one coordinate back may lead deeper into the target, and so free others that had been needed.
    while not np.array_equal(cuts := _trimmed(hits, start, priorities, is_hit), hits):
        hits = cuts
    return cuts


def _trimmed(hits: Array, start: Array, priorities: Array, is_hit: Test) -> Array:
    cuts, counts = hits.astype(np.int64), (hits != start).sum(axis=1)
    order = np.argsort(np.where(hits != start, -priorities, np.inf), axis=1)
    for turn in range(counts.max()):
        rows = np.flatnonzero(counts > turn)
        columns = order[rows, turn]
        gaps = cuts[rows, columns] - start[columns]
        signs, missing, enough, trial = np.sign(gaps), np.full(len(rows), -1), np.abs(gaps), 0 * gaps
        while len(left := np.flatnonzero(enough - missing > 1)):  # This bisects, after trying the start itself.
            states = cuts[rows[left]]
            states[np.arange(len(left)), columns[left]] = (start[columns] + signs * trial)[left]
            holds = is_hit(states)
            enough[left[holds]], missing[left[~holds]] = trial[left[holds]], trial[left[~holds]]
            trial = (enough + missing) // 2
        cuts[rows, columns] = start[columns] + signs * enough
    return cuts


class _Guess(NamedTuple):
    pool: Pool
    states: Array  # These are in the target, and meet the pool's need in random ways.


class Generaliser:
    """Finds the mode of one minimal cut. `is_known` tells which states the modes so far explain."""

    def __init__(
        self, cut: Array, start: Array, ranges: Array, is_hit: Test, is_known: Test, rng: np.random.Generator
    ) -> None:
        self.cut, self.start, self.ranges, self.rng = cut, start, ranges, rng
        self.is_hit, self.is_known, self.failed_fits = is_hit, is_known, 0
        self.is_small = np.diff(ranges, axis=0)[0] < CATEGORIES
        values = cut[:, None] + np.arange(1 - CATEGORIES, CATEGORIES)
        steps = np.abs(values - cut[:, None])
        is_move = (values >= ranges[0, :, None]) & (values <= ranges[1, :, None]) & (steps > 0)
        self.columns, places = np.nonzero(is_move & ((steps == 1) | self.is_small[:, None]))
        self.values = values[self.columns, places]
        self.is_unit = np.abs(self.values - cut[self.columns]) == 1
        units = np.flatnonzero(self.is_unit)
        losses = units[~self._after(cut, units, is_hit)]
        losses = losses[np.argsort(-np.abs(self.values - start[self.columns])[losses], kind="stable")]
        self.losses = dict(zip(self.columns[losses].tolist(), self.values[losses].tolist(), strict=True))
        self._substitutes: dict[int, Array] = {}
        self.is_member = np.isin(np.arange(len(cut)), list(self.losses))
        self.is_free = ~self.is_member  # These are in no pool so far, either.
        self.states = np.repeat(cut[None], POOL_TESTS, axis=0)

    def pools(self, may_fit: bool) -> list[Pool]:
        left, pools = list(self.losses), list[Pool]()
        while left:
            guess = next(own for own in self._guesses(left, may_fit and not self.failed_fits, not pools) if own)
            self.states, self.is_free[guess.pool.coordinates] = guess.states, False
            left = np.setdiff1d(left, guess.pool.coordinates).tolist()
            pools.append(guess.pool)
        return pools

    def _guesses(self, members: list[int], may_fit: bool, is_first: bool) -> Iterator[_Guess | None]:
        """Pools that hold the first of the members, the widest first. The last one never fails."""
        first = members[0]
        own = self._of(first)
        # A simple threshold needs no more substitutes than these. Many members that have none are counted together.
        is_bare = len(members) > MOST_SINGLE_MEMBERS and not any(len(self._of(member)) for member in members[:32])
        if is_first and len(members) > 1 and (len(own) or is_bare):
            yield self._counted(
                members, own, is_strict=may_fit and len(members) + len(own) >= FEWEST_FITTED_COORDINATES
            )
        sets = {member: set(self.columns[self._of(member)].tolist()) for member in members}
        group, reach, size = [first], sets[first] | {first}, 0
        while len(group) > size:
            size, group = len(group), [member for member in members if member in reach or sets[member] & reach]
            reach = reach.union(*(sets[member] for member in group))
        if len(group) > 1:
            moves = np.unique(np.concatenate([self._of(member) for member in group]))
            # A few coordinates are better listed in several exact modes, and so are the parts of a larger structure.
            may_fit &= len(group) == len(self.losses) and len(reach) >= FEWEST_FITTED_COORDINATES
            yield self._counted(group, moves, is_strict=may_fit)
            if may_fit:
                yield self._fitted(group, moves, np.flatnonzero(self.is_free & (self.ranges[0] < self.ranges[1])))
                yield self._fitted(group, moves, self.columns[moves])
                self.failed_fits += 1
            twins = [member for member in group if sets[member] - set(group) == sets[first] - set(group)]
            if len(twins) > 1:
                yield self._counted(twins, own)
        yield self._counted([first], own)
        yield self._counted([first], own[:0])
        value = self.cut[[first]]  # The target wants this value, and not this or more.
        yield _Guess(Pool(np.array([first]), value, np.ones(1), float(value[0] != self.start[first])), self.states)

    def _after(self, state: Array, moves: Array, test: Test) -> Array:
        """The test on the state after each of these moves."""
        results, block = [np.zeros(0, dtype=bool)], max(BLOCK_ENTRIES // len(state), 1)
        for first in range(0, len(moves), block):
            own = moves[first : first + block]
            states = np.repeat(state[None], len(own), axis=0)
            states[np.arange(len(own)), self.columns[own]] = self.values[own]
            results.append(test(states))
        return np.concatenate(results)

    def _of(self, member: int) -> Array:
        """Its substitutes, but for those that are a cut by themselves."""
        if member not in self._substitutes:
            state = self.cut.copy()
            state[member] = self.losses[member]
            moves = np.flatnonzero((self.columns != member) & (self.is_unit | (len(self.losses) > 1)))
            moves = moves[self._after(state, moves, self.is_hit)]
            if len(self.losses) > 1:
                moves = moves[~self._after(self.start, moves, self.is_hit)]
            self._substitutes[member] = moves
        moves = self._substitutes[member]
        return moves[(self.is_free | self.is_member)[self.columns[moves]]]

    def _favoured(self, members: list[int], moves: Array) -> tuple[Array, Array]:
        """The coordinates of the members and of their free substitutes, each with the way in which it helps."""
        moves, signs = moves[self.is_free[self.columns[moves]]], np.zeros(len(self.cut), dtype=np.int64)
        signs[self.columns[moves]] = np.sign(self.values - self.cut[self.columns])[moves]
        signs[members] = [self.cut[member] - self.losses[member] for member in members]
        return np.flatnonzero(signs), signs[signs != 0]

    def _counted(self, members: list[int], moves: Array, is_strict: bool = False) -> _Guess | None:
        """A pool in which all count alike. If it `is_strict`, one less than its need must seldom do."""
        columns, signs = self._favoured(members, moves[self.is_unit[moves]])
        worst, room = np.where(signs > 0, *self.ranges[:, columns]), np.diff(self.ranges[:, columns], axis=0)[0]
        total = int(signs @ (self.cut[columns] - worst))

        def holding(units: int) -> Array:
            states = self.states.copy()
            states[:, columns] = worst + signs * self.rng.multivariate_hypergeometric(room, units, len(states))
            return states

        states = holding(total)
        if not (self.is_hit(states).all() and self.is_hit(holding((total + room.sum() + 1) // 2)).all()):
            return None
        if is_strict:
            short = holding(total - 1)
            if np.sum(~self.is_known(short[self.is_hit(short)])) > FITTED_ERROR * len(short):
                return None
        need = float(signs @ (self.cut - self.start)[columns])
        return _Guess(Pool(columns, np.full(len(columns), LINEAR), 1.0 * signs, need), states)

    def _fitted(self, members: list[int], moves: Array, others: Array) -> _Guess | None:
        """A pool whose weights are fitted to pairs of states on either side of the target's edge."""
        helping, signs = self._favoured(members, moves)
        lows, highs = self.ranges
        goals = np.where(highs - self.start >= self.start - lows, highs, lows)
        goals[helping] = np.where(signs > 0, *self.ranges[::-1, helping])
        goals[self.columns[moves]] = np.where(self.is_small[self.columns], self.values, goals[self.columns])[moves]
        goals[members] = np.where(self.is_small, self.cut, goals)[members]
        columns = np.union1d(helping, others[self.is_free[others]])
        coordinates, matches = self._entries(columns)
        count = FITTED_PAIRS_PER_WEIGHT * (len(coordinates) + 20)
        if count * len(self.cut) > MOST_FITTED_ENTRIES:
            return None
        outside, inside = self._edge_pairs(columns, goals[columns], count)
        if len(inside) < count / 4:
            return None
        short, enough = (features(own, self.start, coordinates, matches) for own in (outside, inside))
        weights = _separating(short[POOL_TESTS:], enough[POOL_TESTS:])
        need, is_wrong = np.quantile(enough @ weights, 0.002), (short @ weights) >= np.quantile(enough @ weights, 0.002)
        if is_wrong.mean() > FITTED_ERROR or not np.abs(weights).max() > 0:
            return None
        is_exact = not is_wrong.any() and (weights % 1 == 0).all()
        scale = 1.0 if is_exact else min(2.0, MOST_FITTED_LEVELS / max(need, 1))
        kept = np.isin(coordinates, np.union1d(coordinates[np.abs(weights) > 0.03], members))
        states = self.states.copy()
        states[:, columns] = np.where(
            np.isin(columns, coordinates[kept]), inside[: len(states), columns], self.cut[columns]
        )
        pool = Pool(coordinates[kept], matches[kept], scale * weights[kept], scale * need, 0.5 * scale * (not is_exact))
        return _Guess(pool, np.where(self.is_hit(states)[:, None], states, self.cut))

    def _entries(self, columns: Array) -> tuple[Array, Array]:
        """A coordinate with a few values has a weight for each, as they may be mere labels."""
        entries = [
            (i, match)
            for i, low, high in zip(columns.tolist(), *self.ranges[:, columns].tolist(), strict=True)
            for match in (range(low, high + 1) if self.is_small[i] and high - low > 1 else [LINEAR])
            if match != self.start[i]
        ]
        return np.array(entries).T[0].copy(), np.array(entries).T[1].copy()

    def _edge_pairs(self, columns: Array, goals: Array, count: int) -> tuple[Array, Array]:
        """Coordinates move in a random order, mostly to their goals. Bisection finds the one that enters the target."""
        shape, rng = (count, len(columns)), self.rng
        anywhere = rng.integers(self.ranges[0, columns], self.ranges[1, columns] + 1, shape)
        values = np.where(rng.random(shape) < rng.uniform(0.2, 1, (count, 1)), goals, anywhere)
        ranks = rng.permuted(np.broadcast_to(np.arange(len(columns)), shape), axis=1)

        def moved(counts: Array) -> Array:
            states = np.repeat(self.cut[None], count, axis=0)
            states[:, columns] = np.where(ranks < counts[:, None], values, self.start[columns])
            return states

        low, high = np.zeros(count, dtype=int), np.full(count, len(columns))
        while (high - low).max() > 1:
            holds = self.is_hit(moved(middle := (low + high) // 2))
            low, high = np.where(holds, low, middle), np.where(holds, middle, high)
        outside, inside = moved(low), moved(high)
        is_pair = self.is_hit(inside) & ~self.is_hit(outside)
        return outside[is_pair], inside[is_pair]


def _separating(outside: Array, inside: Array) -> Array:
    """Weights by logistic regression, in units of a typical one, and rounded if they all lie near whole numbers."""
    from sklearn.linear_model import LogisticRegression

    design, labels = sparse.csr_array(np.vstack([outside, inside]), dtype=float), np.repeat([0, 1], len(inside))
    with ignoring():  # Classes that can be separated never converge, and need not.
        fit = in_turn(LogisticRegression(C=100, solver="newton-cholesky", max_iter=15).fit, design, labels)
    weights = fit.coef_[0]
    weights = weights / max(np.median(np.abs(weights)[np.abs(weights) >= 0.1 * np.abs(weights).max()]), 1e-300)
    whole = np.round(weights)
    return whole if (outside @ whole).max() < (inside @ whole).min() else weights
