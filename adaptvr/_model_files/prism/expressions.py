"""From the syntax of an expression to a term, and the definitions that give names their meaning."""

from __future__ import annotations

import difflib
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import lark

from adaptvr._model_files.constants import given_constant, missing_constants
from adaptvr._model_files.limits import MOST_NESTING, MOST_READ_TERMS
from adaptvr._model_files.network import Constants
from adaptvr._model_files.places import Place, Unplaced, located, shown
from adaptvr._model_files.prism.syntax import Syntax, place_of
from adaptvr._model_files.terms import FALSE, TRUE, Term, Terms, Type

ARGUMENT_COUNTS = {"floor": 1, "ceil": 1, "round": 1, "pow": 2, "mod": 2, "log": 2, "min": 0, "max": 0}  # 0: any
TYPES: dict[str | None, Type] = {"bool": "bool", "int": "int", None: "int"}  # Any other is real.
TOO_LONG = f"With its copies and formulas written out, it has over {MOST_READ_TERMS:,} terms, which is the limit."
Renaming = Mapping[str, str]
Meanings = dict[str, Callable[[], Term]]


@dataclass
class Scope:
    """A definition is worked out when it is first used, so the order in a file does not matter."""

    terms: Terms
    names: Meanings = field(default_factory=dict)
    labels: Meanings = field(default_factory=dict)
    settable: list[str] = field(default_factory=list)
    work: int = 0  # This counts the pieces of syntax that have been read.
    _formulas: dict[str, tuple[Syntax, Place]] = field(default_factory=dict)
    _missing: dict[str, Place] = field(default_factory=dict)
    _known: dict[tuple[str, object], Term] = field(default_factory=dict)
    _open: list[str] = field(default_factory=list)

    def declare(self, name: str, meaning: Callable[[], Term], place: Place) -> None:
        table = self.labels if name.startswith('"') else self.names
        if (key := name.strip('"')) in table:
            raise place.error(f"{shown(name)} is declared twice. Give one of them another name.")
        table[key] = meaning

    def define(self, definition: Syntax, origin: Place, given: Constants) -> None:
        """A constant, a formula or a label."""
        name, body = str(definition.children[-2]), definition.children[-1]
        place = place_of(origin, definition.children[-2])
        if definition.data == "constant":
            wanted = TYPES.get(definition.children[0], "real")
            self.settable.append(name)
            if name in given:
                term = given_constant(self.terms, name, given[name], wanted, place)
                return self.declare(name, lambda: term, place)
            if body is None:
                self._missing[name] = place
                return self.declare(name, self._refuse_missing, place)
            work = partial(self._constant, body, origin, wanted, name)
        elif definition.data == "label":
            work = partial(self.typed, body, origin, "bool", "A label")
        else:
            self._formulas[name], work = (body, origin), partial(self.term, body, origin)
        return self.declare(name, partial(self._once, name, None, work, place), place)

    def _constant(self, body: Syntax, origin: Place, wanted: Type, name: str) -> Term:
        return self.terms.constant(self.fixed(body, origin, wanted, f"The constant {shown(name)}"))

    def _refuse_missing(self) -> Term:
        raise missing_constants(list(self._missing), next(iter(self._missing.values())))

    def _once(self, name: str, context: object, work: Callable[[], Term], place: Place) -> Term:
        if (name, context) not in self._known:
            if name in self._open:
                raise place.error(f"{shown(name)} is defined in terms of itself.")
            if len(self._open) >= MOST_NESTING:
                raise place.error(f"Definitions are nested more than {MOST_NESTING} deep, which is the limit.")
            self._open.append(name)
            try:
                self._known[name, context] = work()
            finally:
                self._open.pop()
        return self._known[name, context]

    def typed(self, syntax: Syntax, origin: Place, wanted: Type, what: str, renaming: Renaming | None = None) -> Term:
        with located(place_of(origin, syntax)):
            return self.terms.require(self.term(syntax, origin, renaming), wanted, what)

    def fixed(self, syntax: Syntax, origin: Place, wanted: Type, what: str, renaming: Renaming | None = None) -> float:
        with located(place_of(origin, syntax)):
            return self.terms.fixed(self.term(syntax, origin, renaming), wanted, what)

    def term(self, syntax: Syntax, origin: Place, renaming: Renaming | None = None) -> Term:
        """With a stack of our own, as a long sum is a deep tree."""
        results: list[Term] = []
        pending: list[tuple[Syntax, int]] = [(syntax, 0)]  # An operator comes with the number of its operands.
        while pending:
            own, count = pending.pop()
            self.work += count == 0
            if self.work > MOST_READ_TERMS:
                raise origin.error(TOO_LONG)
            if isinstance(own, lark.Tree):
                operator, operands = _split(own, origin)
                pending += [(operator, len(operands)), *((operand, 0) for operand in reversed(operands))]
                continue
            try:
                if count:
                    results[-count:] = [self._applied(str(own), results[-count:])]
                else:
                    results.append(self._leaf(own, renaming))
            except Unplaced as fault:
                raise place_of(origin, own).error(str(fault)) from None
        return results[0]

    def _leaf(self, token: Syntax, renaming: Renaming | None) -> Term:
        text = str(token)
        if token.type == "NUMBER":
            return self.terms.constant(int(text) if text.isdigit() and len(text) < 300 else float(text))
        if token.type in ("TRUE", "FALSE"):
            return TRUE if token.type == "TRUE" else FALSE
        if token.type == "STRING":
            return self.labels.get(text[1:-1], partial(unknown, "label", text[1:-1], self.labels))()
        if renaming and text in self._formulas:  # Formulas are written out before a module is renamed.
            body, origin = self._formulas[text]
            return self._once(text, id(renaming), partial(self.term, body, origin, renaming), place_of(origin, body))
        name = renaming.get(text, text) if renaming else text
        return self.names.get(name, partial(unknown, "variable, constant or formula", name, self.names))()

    def _applied(self, operator: str, operands: Sequence[Term]) -> Term:
        apply = self.terms.apply
        if operator in ARGUMENT_COUNTS and (count := ARGUMENT_COUNTS[operator]) not in (0, len(operands)):
            raise Unplaced(f"`{operator}` takes {count} argument{'s' * (count > 1)}, but got {len(operands)}.")
        if operator in ("min", "max"):
            return functools.reduce(partial(apply, operator), operands)
        if operator == "round":
            return apply("floor", apply("+", operands[0], self.terms.constant(0.5)))
        if operator == "log":
            return apply("/", *(apply("log", own) for own in operands))
        return apply(
            "neg" if (operator, len(operands)) == ("-", 1) else "pow" if operator == "^" else operator, *operands
        )


def _split(tree: Syntax, origin: Place) -> tuple[Syntax, list[Syntax]]:
    children = list(tree.children)
    operator = children.pop(1 if tree.data in ("binary", "conditional") else 0)
    if operator == "func":
        operator = children.pop(0)
        if not (isinstance(operator, str) and operator in ARGUMENT_COUNTS and children):
            raise place_of(origin, tree).error(f"`func` takes one of {', '.join(ARGUMENT_COUNTS)}, then its arguments.")
    return operator, children


def unknown(what: str, name: str, known: Iterable[str]) -> Term:
    known = [own for own in known if own]
    close = difflib.get_close_matches(name[:100], known[:2000], 1)
    listed = f" There is {', '.join(map(shown, known))}." if 0 < len(known) <= 12 else ""
    raise Unplaced(f"There is no {what} {shown(name)}.{f' Did you mean {shown(close[0])}?' if close else listed}")
