"""What can be told about terms from their form: whether they are linear, whole, or can ever hold."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from adaptvr._model_files.network import Variable
from adaptvr._model_files.sbml.work import Task, Work
from adaptvr._model_files.terms import COMPARISONS, FALSE, ROUNDINGS, Term, Terms


def nearest_whole(value: float, scale: float = 0) -> int | None:
    """None unless it is whole but for rounding. The tolerance is relative, so that 1e-20 moles is not taken for 0."""
    if not math.isfinite(value) or abs(value - round(value)) > 1e-9 * max(abs(value), scale):
        return None
    return round(value)


class Linear(NamedTuple):
    offset: float
    slopes: dict[int, float]  # by column

    def plus(self, factor: float, other: Linear) -> Linear:
        slopes = self.slopes | {key: self.slopes.get(key, 0) + factor * own for key, own in other.slopes.items()}
        return Linear(self.offset + factor * other.offset, {key: own for key, own in slopes.items() if own})

    def root(self) -> tuple[int, float] | None:
        """If it has one variable: its column, and the value at which this is 0."""
        if len(self.slopes) != 1:
            return None
        ((column, slope),) = self.slopes.items()
        root = -self.offset / slope
        return (column, root) if math.isfinite(root) and math.isfinite(slope) else None


def around(root: float) -> range:
    return range(math.floor(root) - 1, math.ceil(root) + 2)


class Algebra:
    def __init__(self, terms: Terms, work: Work) -> None:
        self.terms, self.work = terms, work
        self._linear: dict[Term, Linear | None] = {}

    def below(self, roots: Sequence[Term]) -> list[Term]:
        found = self.terms.below(roots)
        self.work.spend(len(found))
        return found

    def columns(self, roots: Sequence[Term]) -> set[int]:
        nodes = self.terms.nodes
        return {int(nodes[own].value) for own in self.below(roots) if nodes[own].operation == "variable"}

    def substituted(self, roots: Sequence[Term], replacements: Mapping[Term, Term]) -> list[Term]:
        self.work.spend(len(self.terms.below(roots)) + len(replacements) // 10)
        return self.terms.substituted(roots, replacements)

    def linear(self, term: Term) -> Linear | None:
        return self.work.run(self._as_linear(term))

    def _as_linear(self, term: Term) -> Task[Linear | None]:
        if term in self._linear:
            return self._linear[term]
        operation, arguments, _, value = self.terms.nodes[term]
        found, nothing = None, Linear(0, {})
        if operation in ("constant", "variable"):
            found = Linear(value, {}) if operation == "constant" else Linear(0, {int(value): 1})
        elif operation in ("+", "-", "*", "/"):
            x, y = (yield self._as_linear(arguments[0])), (yield self._as_linear(arguments[1]))
            if x and y:
                self.work.spend((len(x.slopes) + len(y.slopes)) // 50)
                if operation in "+-":
                    found = x.plus(1 if operation == "+" else -1, y)
                elif operation == "*" and not (x.slopes and y.slopes):
                    found = nothing.plus(y.offset, x) if x.slopes else nothing.plus(x.offset, y)
                elif operation == "/" and y.offset and not y.slopes:
                    found = nothing.plus(1 / y.offset, x)
        self._linear[term] = found
        return found

    def comparisons(self, term: Term) -> dict[Term, Linear | None]:
        """Each comparison of numbers in it, with its left side less its right, if that is linear."""
        terms, found = self.terms, {}
        for own in self.below([term]):
            operation, arguments, *_ = terms.nodes[own]
            if operation in COMPARISONS and terms.type(arguments[0]) != "bool":
                x, y = map(self.linear, arguments)
                found[own] = x.plus(-1, y) if x and y else None
        return found

    def is_whole(self, term: Term) -> bool:
        """In every state, but for rounding."""
        whole: set[Term] = set()
        for own in self.below([term]):
            operation, arguments, *_ = self.terms.nodes[own]
            if form := self.linear(own):
                is_whole = None not in map(nearest_whole, [form.offset, *form.slopes.values()])
            elif operation in ("+", "-", "*", "min", "max", "abs", "?"):
                is_whole = whole.issuperset(arguments[operation == "?" :])
            else:
                is_whole = operation in ROUNDINGS
            if is_whole:
                whole.add(own)
        return term in whole

    def may_hold(self, condition: Term, variables: Sequence[Variable], most_cases: int = 2_000) -> bool:
        """False only if it holds in no state. That is found if each comparison has one unbounded variable, linearly."""
        columns = {own: variables[own] for own in sorted(self.columns([condition]))}
        bounded = {key: range(own.low, own.high + 1) for key, own in columns.items() if own.is_bounded}
        if (count := math.prod(map(len, bounded.values()))) > most_cases:
            return True
        for case in self._cases(condition, bounded):
            # No comparison changes between one root and the next, so the states beside the roots stand for all.
            values = {own: {0} for own in columns if own not in bounded}
            for form in self.comparisons(case).values():
                if form and (root := form.root()):
                    values[root[0]].update(own for own in around(root[1]) if own >= variables[root[0]].low)
                elif not form or form.slopes:
                    return True
            if count * math.prod(map(len, values.values())) > most_cases:
                return True
            if any(own != FALSE for own in self._cases(case, values)):
                return True
        return False

    def _cases(self, condition: Term, values: Mapping[int, Iterable[int]]) -> Iterator[Term]:
        """What it becomes with each combination of these values of some columns."""
        keys = [self.terms.variable(own) for own in values]
        for case in itertools.product(*values.values()):
            yield self.substituted([condition], dict(zip(keys, map(self.terms.constant, case), strict=True)))[0]
