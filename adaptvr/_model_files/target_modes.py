"""A failure mode, read from the target's expression.

At a state in the target, the expression holds for some reason: all the operands of an `&`, and one of each `|`. Those
conditions are the pools of a mode, and what they lack is a distance to the target, from which learning starts.
"""

from __future__ import annotations

import contextlib
import math
from collections import Counter, defaultdict

import numpy as np

from adaptvr._base.typing import Array
from adaptvr._chains.wide.arrays import LINEAR
from adaptvr._chains.wide.modes import Pool, features
from adaptvr._chains.wide.tuning import CATEGORIES, MOST_SINGLE_MEMBERS
from adaptvr._model_files.network import Network
from adaptvr._model_files.terms import Term
from adaptvr._model_files.tuning import MOST_TRIED_VALUES

Entries = dict[tuple[int, int], float]  # from a column, and LINEAR or a value to match, to a weight


class _Unreadable(Exception):
    """The target is not made of weighted counts, so it must be probed."""


def written_mode(network: Network, target: Term, hit: Array, ranges: Array, jumps: Array) -> list[Pool] | None:
    """`ranges` are the least and greatest values that paths have shown."""
    reader = _Reader(network, target, hit, ranges)
    for has_substitutes in (True, False):  # The first is wider, but its pools may overlap.
        with contextlib.suppress(_Unreadable):
            return reader.pools(has_substitutes, jumps)
    return None


def _summed(singles: list[Pool], jumps: Array) -> Pool:
    """A condition that holds at the start counts for more if the move that restores it undoes other progress."""
    coordinates, matches, weights = (np.concatenate([own[i] for own in singles]) for i in range(3))
    needs = np.repeat([own.need for own in singles], [len(own.weights) for own in singles])
    gains = jumps[:, coordinates] * (weights * (matches == LINEAR))
    others = gains.sum(axis=1, keepdims=True) - gains
    factors = np.where(gains > 0, (1 - others) // np.maximum(gains, 1), np.inf).min(axis=0)
    factors = np.where((needs == 0) & (factors < np.inf), factors.clip(1, CATEGORIES), 1)
    return Pool(coordinates, matches, weights * factors, sum(own.need for own in singles))


class _Reader:
    def __init__(self, network: Network, target: Term, hit: Array, ranges: Array) -> None:
        self.terms, self.target, self.hit, self.start = network.terms, target, hit, network.start
        self.lows, self.highs = np.minimum(ranges[0], hit), np.maximum(ranges[1], hit)
        below = self.terms.below([target])
        self.at_start, self.at_hit = (
            dict(zip(below, own, strict=True)) for own in self.terms.evaluated(below, np.array([self.start, hit]))
        )
        self.reads: dict[Term, frozenset[int]] = {}  # It keeps at most two columns, as only "one" and "more" differ.
        self.uses = Counter(own for term in below for own in self.terms.nodes[term].arguments)
        for term in below:
            node = self.terms.nodes[term]
            own = {int(node.value)} if node.operation == "variable" else set[int]()
            self.reads[term] = frozenset([*own.union(*(self.reads[part] for part in node.arguments))][:2])

    def pools(self, has_substitutes: bool, jumps: Array) -> list[Pool]:
        alone: dict[int, list[Term]] = defaultdict(list)
        pools = []
        for term in self._conditions(has_substitutes):
            if len(self.reads[term]) == 1:
                alone[min(self.reads[term])].append(term)
            else:
                pools.append(self._counted(term))
        singles = [own for column in alone if (own := self._single(column, alone[column])) is not None]
        columns = [column for pool in pools + singles for column in set(pool.coordinates.tolist())]
        if len(set(columns)) < len(columns):
            raise _Unreadable
        # Where each can at best meet its need, all are met just when their sum is.
        is_tight = [self._most(own) <= own.need for own in singles]
        if sum(is_tight) <= MOST_SINGLE_MEMBERS:
            return pools + singles
        tight = [own for own, is_so in zip(singles, is_tight, strict=True) if is_so]
        return [
            _summed(tight, jumps),
            *pools,
            *(own for own, is_so in zip(singles, is_tight, strict=True) if not is_so),
        ]

    def _conditions(self, has_substitutes: bool) -> list[Term]:
        """If these all keep the values that they have at the hit, the target holds."""
        found, seen, pending = [], set[Term](), [self.target]
        while pending:
            if (term := pending.pop()) in seen or not self.reads[term]:
                continue
            seen.add(term)
            operation, arguments, *_ = self.terms.nodes[term]
            if len(self.reads[term]) == 1 or operation in ("<", "<=") or self._is_equation(term):
                found.append(term)
            elif operation in "&|" and self.at_hit[term] == (operation == "|"):
                parts = self.terms.parts(operation, term)
                if has_substitutes and self._are_substitutes(parts):
                    found.append(term)
                else:  # The one that most others could use too leaves the fewest conditions.
                    reasons = (own for own in parts if self.at_hit[own] == self.at_hit[term])
                    pending.append(max(reasons, key=self.uses.__getitem__))
            else:
                pending += (
                    [arguments[0], arguments[2 - int(self.at_hit[arguments[0]])]] if operation == "?" else arguments
                )
        return found

    def _is_equation(self, term: Term) -> bool:
        operation, arguments, *_ = self.terms.nodes[term]
        return operation == "=" and self.terms.type(arguments[0]) != "bool"

    def _are_substitutes(self, parts: list[Term]) -> bool:
        """Whether each is a switch of its own, and all start in the same position."""
        columns = [min(self.reads[own]) for own in parts if len(self.reads[own]) == 1]
        is_small = (self.highs - self.lows)[columns] < CATEGORIES
        return len(set(columns)) == len(parts) and is_small.all() and len({self.at_start[own] for own in parts}) == 1

    def _table(self, column: int, roots: list[Term]) -> tuple[Array, Array]:
        if self.highs[column] - self.lows[column] > MOST_TRIED_VALUES:
            raise _Unreadable
        values = np.arange(self.lows[column], self.highs[column] + 1)
        return values, self.terms.evaluated(roots, np.broadcast_to(values[:, None], (len(values), column + 1)))

    def _single(self, column: int, conditions: list[Term]) -> Pool | None:
        values, table = self._table(column, conditions)
        allowed = values[(table == [self.at_hit[own] for own in conditions]).all(axis=1)]
        if len(allowed) == len(values):
            return None
        is_run, first = allowed[-1] - allowed[0] == len(allowed) - 1, self.start[column]
        if is_run and (allowed[-1] == values[-1] or (len(values) > CATEGORIES and first < allowed[0])):
            return self._pool({(column, LINEAR): 1.0}, allowed[0] - first)
        if is_run and (allowed[0] == values[0] or (len(values) > CATEGORIES and first > allowed[-1])):
            return self._pool({(column, LINEAR): -1.0}, first - allowed[-1])
        if len(values) > CATEGORIES:
            raise _Unreadable
        return self._pool({(column, own): 1.0 for own in allowed.tolist()}, 1 - (first in allowed))

    def _counted(self, term: Term) -> Pool:
        operation, arguments, *_ = self.terms.nodes[term]
        if operation in "&|":
            sign, parts = 1.0 if operation == "|" else -1.0, self.terms.parts(operation, term)
            met = sum(self.at_start[own] == self.at_hit[term] for own in parts)
            return self._pool(self._entries([(own, sign) for own in parts]), 1 - met)
        gap = self.at_start[arguments[1]] - self.at_start[arguments[0]]
        if operation == "=" and (not self.at_hit[term] or gap == 0):
            raise _Unreadable
        sign = (1.0 if gap < 0 else -1.0) if operation == "=" else 1.0 if self.at_hit[term] else -1.0
        entries = self._entries([(arguments[1], sign), (arguments[0], -sign)])
        unit = min(map(abs, entries.values()), default=math.nan)
        weights = np.array([*entries.values(), -sign * gap]) / unit
        if not np.isfinite(weights).all() or np.abs(weights[:-1] - weights[:-1].round()).max() > 1e-9:
            raise _Unreadable
        is_strict = operation != "=" and (operation == "<") == bool(self.at_hit[term])
        need = math.floor(weights[-1] + 1e-9) + 1 if is_strict else math.ceil(weights[-1] - 1e-9)
        return self._pool(dict(zip(entries, weights.round().tolist(), strict=False)), need)

    def _entries(self, pending: list[tuple[Term, float]]) -> Entries:
        """A sum of functions of one variable each, up to a constant."""
        entries, terms = defaultdict[tuple[int, int], float](float), self.terms
        for _ in range(4 * len(self.reads)):
            if not pending:
                return {key: weight for key, weight in entries.items() if weight}
            term, factor = pending.pop()
            operation, arguments, *_ = terms.nodes[term]
            constants = [terms.value(own) for own in arguments]
            if len(self.reads[term]) == 1:
                for key, weight in self._of_one_variable(term).items():
                    entries[key] += factor * weight
            elif operation in ("+", "-"):
                pending += [(arguments[0], factor), (arguments[1], factor if operation == "+" else -factor)]
            elif operation in ("*", "/") and constants[1]:
                pending.append((arguments[0], factor * constants[1] if operation == "*" else factor / constants[1]))
            elif operation == "*" and constants[0]:
                pending.append((arguments[1], factor * constants[0]))
            elif self.reads[term]:
                break
        raise _Unreadable

    def _of_one_variable(self, term: Term) -> Entries:
        values, table = self._table(column := min(self.reads[term]), [term])
        steps = np.diff(table[:, 0])
        if np.allclose(steps, steps[:1]):
            return {(column, LINEAR): float(steps[0])} if len(steps) else {}
        if len(values) > CATEGORIES:
            raise _Unreadable
        return {
            (column, own): float(size - self.at_start[term]) for own, [size] in zip(values.tolist(), table, strict=True)
        }

    def _pool(self, entries: Entries, need: float) -> Pool:
        if not entries:
            raise _Unreadable
        columns, matches = np.array(list(entries), np.int64).T.copy()
        return Pool(columns, matches, np.array(list(entries.values())), float(need))

    def _most(self, single: Pool) -> float:
        values = np.arange(self.lows[column := single.coordinates[0]], self.highs[column] + 1)
        states = np.broadcast_to(values[:, None], (len(values), column + 1))
        return float((features(states, self.start, single.coordinates, single.matches) @ single.weights).max())
