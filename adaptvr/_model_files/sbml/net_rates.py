"""A net rate as a forward rate less a backward one, neither of which can be negative."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Sequence

from adaptvr._model_files.network import Variable
from adaptvr._model_files.sbml.algebra import Algebra, around, nearest_whole
from adaptvr._model_files.sbml.work import Task
from adaptvr._model_files.terms import ONE, ZERO, Term

Sides = tuple[Term, Term]  # A side that is absent is ZERO.

_MOST_FACTORS = 200
_NEVER_NEGATIVE = ("exp", "abs", "sqrt", "cosh", "acos", "acosh")
# These are not negative unless their first argument is.
_KEEP_THE_SIGN = ("pow", "floor", "ceil", "trunc", "tgamma", "sinh", "tanh", "asin", "atan", "asinh", "atanh")


class NetRates:
    def __init__(self, algebra: Algebra, variables: Sequence[Variable]) -> None:
        self._algebra, self._terms, self._variables = algebra, algebra.terms, variables
        self._known: dict[Term, Sides | None] = {}

    def sides(self, law: Term) -> Sides | None:
        """None if its form does not show them."""
        return self._algebra.work.run(self._sides(law))

    def _sides(self, term: Term) -> Task[Sides | None]:
        if term not in self._known:
            is_product = self._terms.nodes[term].operation in ("*", "/")
            found = yield (self._of_product if is_product else self._of_other)(term)
            self._known[term] = (term, ZERO) if found and found[1] == ZERO else found
        return self._known[term]

    def _of_other(self, term: Term) -> Task[Sides | None]:
        apply, (operation, arguments, _, value) = self._terms.apply, self._terms.nodes[term]
        if operation == "constant":
            return (ZERO, apply("neg", term)) if value < 0 else (term, ZERO)
        if operation == "variable":
            return (term, ZERO) if self._variables[int(value)].low >= 0 else None
        if operation == "-" and (yield self._is_complement(*arguments)):
            return term, ZERO
        parts = []
        for own in arguments[operation == "?" :]:
            parts.append((yield self._sides(own)))
        if operation in ("+", "-", "?"):
            if None in parts:
                return None
            x, y = parts[0], parts[1][:: -1 if operation == "-" else 1]
            head = ("?", arguments[0]) if operation == "?" else ("+",)
            return apply(*head, x[0], y[0]), apply(*head, x[1], y[1])
        signs = [own is not None and own[1] == ZERO for own in parts]
        if operation in ("log", "log2", "log10"):
            form = self._algebra.linear(arguments[0])
            is_safe = signs[0] and form is not None and form.offset >= 1
        elif operation in ("min", "max"):
            is_safe = all(signs) if operation == "min" else any(signs)
        else:
            is_safe = operation in _NEVER_NEGATIVE or (operation in _KEEP_THE_SIGN and signs[0])
        return (term, ZERO) if is_safe else None

    def _is_complement(self, whole: Term, share: Term) -> Task[bool]:
        """Whether `whole` less `share` is 1 - x / (K + x), as repression is often written."""
        nodes = self._terms.nodes
        if self._terms.value(whole) != 1 or nodes[share].operation != "/":
            return False
        above, below = nodes[share].arguments
        if nodes[below].operation != "+" or above not in nodes[below].arguments:
            return False
        for own in nodes[below].arguments:
            if (yield self._sides(own)) != (own, ZERO):
                return False
        return True

    def _of_product(self, term: Term) -> Task[Sides | None]:
        terms = self._terms
        if (factors := self._factors(term)) is None:
            return None
        counts = Counter(own for own, _ in factors)
        safe = self._safe_together([own for own, divides in factors if not divides])
        common, difference, is_negated = ONE, None, False
        for factor, divides in factors:
            if counts[factor] % 2 and (divides or factor not in safe):
                if (sides := (yield self._sides(factor))) is None:
                    return None
                if ZERO not in sides:
                    if divides or difference:
                        return None
                    difference = sides
                    continue
                if sides[1] != ZERO:
                    factor, is_negated = sides[1], not is_negated
            common = terms.apply("/" if divides else "*", common, factor)
        x, y = (terms.apply("*", common, own) for own in difference) if difference else (common, ZERO)
        return (y, x) if is_negated else (x, y)

    def _factors(self, term: Term) -> list[tuple[Term, bool]] | None:
        """Each with whether it divides."""
        factors, pending = [], [(term, False)]
        while pending:
            own, divides = pending.pop()
            operation, arguments, *_ = self._terms.nodes[own]
            if operation in ("*", "/"):
                pending += (arguments[1], divides != (operation == "/")), (arguments[0], divides)
            else:
                factors.append((own, divides))
            self._algebra.work.spend(1)
            if len(factors) + len(pending) > _MOST_FACTORS:
                return None
        return factors

    def _safe_together(self, factors: Sequence[Term]) -> set[Term]:
        """Linear factors in one count whose product is never negative, though one may be, as in P (P - 1)."""
        groups: dict[int, list[tuple[Term, float, float]]] = defaultdict(list)
        for own in factors:
            form = self._algebra.linear(own)
            if form and (found := form.root()) and self._variables[found[0]].low >= 0:
                column, root = found
                groups[column].append((own, math.copysign(1, form.slopes[column]), nearest_whole(root) or root))
        safe: set[Term] = set()
        for group in groups.values():
            counts = {0} | {count for *_, root in group for count in around(root) if count > 0}
            self._algebra.work.spend(len(counts) * len(group) // 10)
            if all(math.prod(sign * ((x > root) - (x < root)) for _, sign, root in group) >= 0 for x in counts):
                safe.update(own for own, *_ in group)
        return safe
