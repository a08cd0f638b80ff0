"""The variables of the chain: the species that reactions change, and whatever events set."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence

from adaptvr._model_files.limits import LARGEST_INTEGER
from adaptvr._model_files.network import Variable
from adaptvr._model_files.places import shown
from adaptvr._model_files.sbml.algebra import Algebra, nearest_whole
from adaptvr._model_files.sbml.document import Event
from adaptvr._model_files.sbml.symbols import Scope
from adaptvr._model_files.terms import Term


class State:
    def __init__(
        self, initial: Scope, draft: Scope, reacting: Collection[str], events: Sequence[Event], algebra: Algebra
    ) -> None:
        """In `draft`, everything that may change is a variable."""
        self._algebra, self._terms, document = algebra, initial.terms, initial.document
        self.variables: list[Variable] = []
        self.columns: dict[str, int] = {}
        # What only ever takes a few constant values, whole or not, is held as a position among them.
        self._choices: dict[str, list[float]] = {}
        assigned: dict[str, list[float | None]] = {}
        for event in events:
            for name, formula in event.assignments.items():
                assigned.setdefault(name, []).append(self._terms.value(draft.as_quantity(name, draft.number(formula))))
        quantities = dict(initial.state)
        for name in document.symbols:
            if name in reacting or name in assigned:
                self.columns[name] = len(self.variables)
                first, later = self._terms.value(initial.quantity(name)), assigned.get(name, [])
                assert first is not None
                if name in reacting or not all(own is not None and math.isfinite(own) for own in [first, *later]):
                    quantities[name] = self._add_count(name, first, initial)
                else:
                    quantities[name] = self._add_choice(name, [first, *(own or 0.0 for own in later)], initial)
        if not self.variables:
            self.variables.append(Variable("state", 0, document.place, 0, 0))
        self.scope = Scope(initial.start, quantities)

    def _add_count(self, name: str, value: float, initial: Scope) -> Term:
        symbol, count = initial.document.symbols[name], nearest_whole(value)
        low = 0 if symbol.kind == "species" else -LARGEST_INTEGER
        if count is None or not low <= count <= LARGEST_INTEGER:
            raise symbol.place.error(
                f"The initial amount of {shown(name)} is {value:.12g}, which is not a count from 0 to 2^53. If the "
                "model is in moles or concentrations, convert it to numbers of molecules, with rates to match. Initial "
                "counts, sizes and parameters can be given in `constants`."
                if symbol.kind == "species"
                else f"{shown(name)} starts at {value:.12g}, but must be whole, as an event sets it from the state."
            )
        self.variables.append(Variable(name, count, symbol.place, low))
        return self._terms.variable(self.columns[name])

    def _add_choice(self, name: str, values: list[float], initial: Scope) -> Term:
        terms, position = self._terms, self._terms.variable(self.columns[name])
        self._choices[name] = values = list(dict.fromkeys(values))
        words = tuple(f"{own:.12g}" for own in values)
        self.variables.append(Variable(name, 0, initial.document.symbols[name].place, 0, len(values) - 1, words))
        term = terms.constant(values[0])
        for index, own in enumerate(values[1:], 1):
            term = terms.apply("?", terms.apply("=", position, terms.constant(index)), terms.constant(own), term)
        return term

    def assignments(self, event: Event) -> dict[int, Term]:
        """The new value of each column that it sets."""
        terms, found = self._terms, {}
        for name, formula in event.assignments.items():
            term = self.scope.as_quantity(name, self.scope.number(formula))
            column, value = self.columns[name], terms.value(term)
            if name in self._choices and value is not None:
                found[column] = terms.constant(self._choices[name].index(value))
            elif not self._algebra.is_whole(term):
                raise formula.place.error(
                    f"The value that {event.name} gives {shown(name)} is not clearly a whole number, as a variable of "
                    "the chain must be. Round it, as with `floor`."
                )
            elif terms.type(term) == "int":
                found[column] = term
            else:
                found[column] = terms.apply("floor", terms.apply("+", term, terms.constant(0.5)))
        return found
