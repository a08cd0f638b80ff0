"""What the ids of a model stand for: at the start, or as functions of the state."""

from __future__ import annotations

from collections.abc import Mapping

from adaptvr._model_files.constants import given_constant, missing_constants
from adaptvr._model_files.network import Constants
from adaptvr._model_files.places import Place, located, shown
from adaptvr._model_files.sbml.document import Document
from adaptvr._model_files.sbml.mathml import Formulas
from adaptvr._model_files.sbml.work import Task, Work
from adaptvr._model_files.terms import ZERO, Term, Terms


def settable(document: Document) -> tuple[str, ...]:
    symbols = document.symbols
    return tuple(own for own in symbols if symbols[own].kind != "stoichiometry" and own not in document.rules)


class Scope(Formulas):
    """A quantity is what an id means in a query: the amount of a species, and otherwise the same as in a formula."""

    def __init__(self, start: Start, state: Mapping[str, Term], time: Term | None = None) -> None:
        """`state` has the quantities that no longer have their initial values."""
        super().__init__(start.terms, start.work, start.document.functions, time)
        self.document: Document = start.document
        self.start, self.state = start, state
        self._values: dict[str, Term] = {}

    def value(self, name: str, place: Place) -> Term:
        with located(place):
            return self.work.run(self._symbol(name, place))

    def quantity(self, name: str) -> Term:
        with located(place := (self.document.symbols.get(name) or self.document.reactions[name]).place):
            return self.work.run(self._quantity(name, place))

    def as_quantity(self, name: str, value: Term) -> Term:
        symbol = self.document.symbols[name]
        if not symbol.means_concentration:
            return value
        return self.terms.apply("*", value, self.value(symbol.compartment, symbol.place))

    def _symbol(self, name: str, place: Place) -> Task[Term]:
        if name not in self._values:
            document = self.document
            if name not in document.symbols and name not in document.reactions:
                raise place.error(f"{shown(name)} is not a declared species, parameter, compartment or reaction.")
            with self._defining(name, place):
                if reaction := document.reactions.get(name):
                    local = {key: self.terms.constant(own) for key, own in reaction.parameters.items()}
                    term = yield self._term(reaction.law, local)
                elif name in document.rules:
                    term = yield self._term(document.rules[name], {})
                else:
                    term = yield self._stored(name, place)
            self._values[name] = self.terms.number(term)
        return self._values[name]

    def _stored(self, name: str, place: Place) -> Task[Term]:
        """The value of a symbol with no rule."""
        symbol = self.document.symbols[name]
        is_resized = symbol.compartment in self.state or symbol.compartment in self.document.rules
        if name not in self.state and not (symbol.means_concentration and is_resized):
            return (yield self.start._symbol(name, place))
        return (yield self._from_quantity(name, (yield self._quantity(name, place))))

    def _quantity(self, name: str, place: Place) -> Task[Term]:
        if name in self.document.reactions:
            return (yield self._symbol(name, place))
        if name in self.document.rules:
            return (yield self._to_quantity(name, place))
        return self.state[name] if name in self.state else (yield self.start._quantity(name, place))

    def _from_quantity(self, name: str, quantity: Term) -> Task[Term]:
        symbol = self.document.symbols[name]
        if not symbol.means_concentration:
            return quantity
        return self.terms.apply("/", quantity, (yield self._symbol(symbol.compartment, symbol.place)))

    def _to_quantity(self, name: str, place: Place) -> Task[Term]:
        symbol, value = self.document.symbols[name], (yield self._symbol(name, place))
        if not symbol.means_concentration:
            return value
        return self.terms.apply("*", value, (yield self._symbol(symbol.compartment, symbol.place)))


class Start(Scope):
    """The values at time 0, before any event."""

    def __init__(self, document: Document, constants: Constants) -> None:
        self.terms, self.work, self.document = Terms(), Work(), document
        super().__init__(self, {}, ZERO)
        self._given = {
            own: given_constant(self.terms, own, constants[own], "real", document.symbols[own].place)
            for own in settable(document)
            if own in constants
        }

    def _stored(self, name: str, place: Place) -> Task[Term]:
        symbol = self.document.symbols[name]
        if name not in self._given:
            if name in self.document.initial_assignments:
                return (yield self._term(self.document.initial_assignments[name], {}))
            if symbol.value is not None and symbol.value_is_concentration and symbol.means_concentration:
                return self.terms.constant(symbol.value)
        return (yield self._from_quantity(name, (yield self._quantity(name, place))))

    def _quantity(self, name: str, place: Place) -> Task[Term]:
        document = self.document
        if name in self._given:
            return self._given[name]
        if name in document.reactions:
            return (yield self._symbol(name, place))
        if name in document.rules or name in document.initial_assignments:
            return (yield self._to_quantity(name, place))
        if (symbol := document.symbols[name]).value is None:
            raise self._missing(name)
        value = self.terms.constant(symbol.value)
        if not symbol.value_is_concentration:
            return value
        return self.terms.apply("*", value, (yield self._symbol(symbol.compartment, symbol.place)))

    def _missing(self, name: str) -> ValueError:
        """It also names the others that the model uses, so that all can be given at once."""
        document, symbols = self.document, self.document.symbols
        if symbols[name].kind == "stoichiometry":
            return symbols[name].place.error(f"The stoichiometry {shown(name)} has no value. Give it one in the file.")
        used = {name, *document.mentioned}
        used |= {own.species for reaction in document.reactions.values() for own in reaction.participants
                 if not symbols[own.species].is_fixed}  # fmt: skip
        used |= {own.conversion_factor for key, own in symbols.items() if key in used}
        used |= {
            own.compartment
            for key, own in symbols.items()
            if key in used and (own.value_is_concentration or (own.means_concentration and key in document.mentioned))
        }
        used -= self._given.keys() | document.initial_assignments.keys()
        names = [own for own in settable(document) if own in used and symbols[own].value is None]
        return missing_constants(names, symbols[names[0]].place)
