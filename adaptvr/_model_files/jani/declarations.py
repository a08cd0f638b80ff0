"""Constants and variables, and the one initial state."""

from __future__ import annotations

import contextlib
import math
import re
from collections import Counter
from collections.abc import Sequence
from functools import partial

from adaptvr._model_files.constants import given_constant, missing_constants
from adaptvr._model_files.initial_state import only_state
from adaptvr._model_files.jani.document import Object, by_name
from adaptvr._model_files.jani.expressions import Expressions, Scope, Symbol, base_type
from adaptvr._model_files.limits import LARGEST_INTEGER, MOST_VARIABLES
from adaptvr._model_files.network import BOOLEAN, Constants, Network, Variable
from adaptvr._model_files.places import shown
from adaptvr._model_files.terms import FALSE, TRUE, Term


class MissingConstant(ValueError):
    """A constant with no value was needed."""


class Declarations:
    def __init__(self, expressions: Expressions, root: Object, given: Constants) -> None:
        self.expressions, self.terms = expressions, expressions.terms
        self.scope = Scope()
        self.public: dict[str, Symbol] = {}  # Everything has a name here that is unique in the model.
        self.columns: list[tuple[Symbol, Scope, tuple[str, ...]]] = []  # A location has its words.
        self._locals: list[tuple[str, Symbol]] = []
        # For each transient variable, these are the automata that give it values, each with its places and values.
        self.in_locations: dict[Symbol, dict[Scope, list[tuple[Term, Object]]]] = {}
        self.constants = by_name(root.entries("constants"), "constant")
        self.undefined = [name for name, own in self.constants.items() if "value" not in own and name not in given]
        for name, node in self.constants.items():
            node.only("name", "type", "value")
            symbol = self.scope.symbols[name] = Symbol(name, "constant", base_type(node), node)
            symbol.define = partial(self._constant, symbol, given)
        self.scope.functions = by_name(root.entries("functions"), "function")
        # In the file's order each needs only those before it, so no chain of them is too deep.
        for name in self.constants:
            with contextlib.suppress(MissingConstant if name in given else ValueError):
                expressions.value(self.scope.symbols[name])
        self.declare(root, self.scope)

    def declare(self, owner: Object, scope: Scope, prefix: str = "") -> None:
        """The variables and functions of the model or of an automaton."""
        scope.functions = by_name(owner.entries("functions"), "function")
        self.expressions.spend(len(scope.functions), owner)
        for name, node in by_name(owner.entries("variables"), "variable").items():
            node.only("name", "type", "transient", "initial-value")
            self.expressions.spend(20, node)
            if name in scope.symbols:
                raise node.error(f"{shown(name)} is declared as a constant too. Rename one.")
            is_transient = node.typed("transient", bool, False)
            symbol = Symbol(name, "transient" if is_transient else "variable", base_type(node), node)
            scope.symbols[name] = symbol
            if scope is not self.scope:
                self._locals.append((prefix, symbol))
            if is_transient:
                node.need("initial-value")
                initial = Symbol(name, "constant", symbol.type, node)
                initial.define = partial(self._fixed, symbol, "initial-value", scope)
                symbol.initial = partial(self.expressions.value, initial)
                symbol.define = partial(self._transient, symbol)
            elif symbol.type == "real":
                raise node.error(
                    f"{shown(name)} is a real variable that is not transient, which is not supported. "
                    "Count in integers, or declare it transient if it is a reward."
                )
            else:
                self._add_column(symbol, scope)

    def location(self, automaton: Object, prefix: str, words: tuple[str, ...]) -> Symbol:
        symbol = Symbol(f"{prefix}_location", "variable", "int", automaton)
        self._locals.append((prefix, symbol))
        self._add_column(symbol, self.scope, words)
        return symbol

    def _add_column(self, symbol: Symbol, scope: Scope, words: tuple[str, ...] = ()) -> None:
        if len(self.columns) >= MOST_VARIABLES:
            raise symbol.node.error(f"The model has more than {MOST_VARIABLES:,} variables, which is the limit.")
        symbol.column = len(self.columns)
        symbol.value = self.terms.variable(symbol.column, symbol.type == "bool")
        self.columns.append((symbol, scope, words))

    def _bounds(self, symbol: Symbol, scope: Scope, widest: float) -> tuple[float, float]:
        if symbol.type == "bool":
            return 0, 1
        kind = symbol.node["type"]
        low, high = (
            self.expressions.fixed(kind, key, scope, symbol.type) if isinstance(kind, Object) and key in kind else end
            for key, end in (("lower-bound", -widest), ("upper-bound", widest))
        )
        return low, high

    def _within_bounds(self, symbol: Symbol, scope: Scope, term: Term) -> Term:
        low, high = self._bounds(symbol, scope, math.inf)
        if not low <= (value := self.terms.nodes[term].value) <= high:
            raise symbol.node.error(f"{shown(symbol.name)} is {value:g}, outside its range of {low:g} to {high:g}.")
        return term

    def _fixed(self, symbol: Symbol, key: str, scope: Scope) -> Term:
        value = self.expressions.fixed(symbol.node, key, scope, symbol.type)
        return self._within_bounds(symbol, scope, self.terms.constant(value))

    def _constant(self, symbol: Symbol, given: Constants) -> Term:
        if symbol.name in given:
            term = given_constant(self.terms, symbol.name, given[symbol.name], symbol.type, symbol.node.place)
            return self._within_bounds(symbol, self.scope, term)
        if "value" not in symbol.node:
            raise MissingConstant(*missing_constants([symbol.name], symbol.node.place).args)
        return self._fixed(symbol, "value", self.scope)

    def _transient(self, symbol: Symbol) -> Term:
        by_automaton = self.in_locations.get(symbol, {})
        cases = [
            (is_there, self.expressions.term(node, "value", scope, symbol.type))
            for scope, own in by_automaton.items()
            for is_there, node in own
        ]
        if len(by_automaton) > 1 and len({value for _, value in cases}) > 1:
            raise symbol.node.error(
                f"Locations of several automata give {shown(symbol.name)} different values, which is not supported. "
                "Give each automaton a transient variable of its own."
            )
        term = symbol.initial()
        for is_there, value in cases:
            is_flag = (value, term) == (TRUE, FALSE)
            term = is_there if is_flag else self.terms.apply("?", is_there, value, term)
        return term

    def name_all(self) -> dict[Symbol, str]:
        """Fill `public`. A query can spell only plain identifiers, so everything gets one."""
        self.public.update(self.scope.symbols)
        counts = Counter(symbol.name for _, symbol in self._locals)
        self.public.update(
            {own.name: own for _, own in self._locals if counts[own.name] == 1 and own.name not in self.public}
        )
        names, copies = {}, Counter[str]()
        for prefix, symbol in [*(("", own) for own in self.scope.symbols.values()), *self._locals]:
            name = symbol.name if self.public.get(symbol.name) is symbol else f"{prefix}_{symbol.name}"
            name = stem = re.sub(r"^(?=\d|$)|\W", "_", name, flags=re.ASCII)
            while self.public.setdefault(name, symbol) is not symbol:
                copies[stem] += 1
                name = f"{stem}_{copies[stem] + 1}"
            names[symbol] = name
        return names

    def variables(self, restrictions: Sequence[tuple[Term, Object]], root: Object) -> tuple[Variable, ...]:
        """`restrictions` are conditions on the initial state, each with the object that states it."""
        terms, names, variables, free, known = self.terms, self.name_all(), [], [], {}
        for symbol, scope, words in self.columns:
            node = symbol.node
            low, high = map(int, (0, len(words) - 1) if words else self._bounds(symbol, scope, LARGEST_INTEGER))
            if words or "initial-value" in node:
                value = (
                    words.index(node["initial-locations"][0])
                    if words
                    else self.expressions.fixed(node, "initial-value", scope, symbol.type)
                )
                known[self.expressions.value(symbol)] = terms.constant(value)
            else:
                value = low
                free.append(symbol.column)
            words = BOOLEAN if symbol.type == "bool" else words
            variables.append(Variable(names[symbol], int(value), node.place, low, high, words))
        Network(root.place, False, terms, tuple(variables), (), ())  # This checks the ranges before they are searched.
        (condition,) = terms.substituted([terms.joined("&", (own for own, _ in restrictions))], known)
        places = [node.place for own, node in restrictions if own != TRUE]
        places += [variables[own].place for own in free if variables[own].low < variables[own].high]
        return only_state(terms, variables, free, condition, places[0]) if places else tuple(variables)
