"""What an SBML file declares, as plain records.

libsbml checks the structure, and knows each level's attributes and defaults. It sees only an outline with one element
to a line, so its line numbers lead back to our elements. Formulas stay in our tree: libsbml would lose their places,
and it recurses on them in C++, where a deep one ends the process.
"""

from __future__ import annotations

import re
from typing import Any, Literal, NamedTuple
from xml.sax.saxutils import quoteattr

from adaptvr._base.arguments import optional_module
from adaptvr._base.threads import ignoring
from adaptvr._model_files.places import Place, shown
from adaptvr._model_files.sbml.elements import MATHML, Element, Tree

_UNUSED = ("metaid", "sboTerm", "name")  # A slip in one of these should not stop a model from being read.


class Symbol(NamedTuple):
    kind: Literal["compartment", "species", "parameter", "stoichiometry"]
    place: Place
    value: float | None
    # The rest is for species.
    compartment: str = ""
    value_is_concentration: bool = False
    means_concentration: bool = False  # in a formula
    is_fixed: bool = False  # Reactions do not change it.
    conversion_factor: str = ""


class Participant(NamedTuple):
    species: str
    sign: int  # This is -1 for a reactant.
    stoichiometry: Element | str | float | None  # A string is the id of a symbol.
    place: Place


class Reaction(NamedTuple):
    name: str
    place: Place
    is_reversible: bool
    participants: list[Participant]
    law: Element
    parameters: dict[str, float]


class Event(NamedTuple):
    name: str  # This is ready for a message.
    place: Place
    trigger: Element
    may_fire_at_start: bool
    delay: Element | None
    assignments: dict[str, Element]


class Document:
    def __init__(self, text: str, file: str) -> None:
        self.symbols: dict[str, Symbol] = {}
        self.functions: dict[str, Element] = {}
        self.reactions: dict[str, Reaction] = {}
        self._tree = Tree(text, file)
        self._lines: list[Element] = []
        self._ids: set[str] = set()
        self.mentioned = self._tree.mentioned
        checked = self._checked()  # It owns the memory of everything in it.
        if (model := checked.getModel()) is None:
            raise self._tree.root.place.error("The file has no `model`.")
        self.place = self._place(model)
        for own in model.getListOfFunctionDefinitions():
            self.functions[self._new_id(own)] = self._element(own)
        self._read_symbols(model)
        for own in model.getListOfReactions():
            self._read_reaction(own)
        for own in model.getListOfRules():
            if not own.isAssignment():
                what = f"The rate rule for {shown(own.getVariable())}" if own.isRate() else "An algebraic rule"
                remedy = "reactions" if own.isRate() else "an assignment rule"
                raise self._place(own).error(f"{what} is not supported in a Markov chain. Write it as {remedy}.")
        self.rules = self._assignments(model.getListOfRules())
        self.initial_assignments = self._assignments(model.getListOfInitialAssignments())
        self.constraints = [math for own in model.getListOfConstraints() if (math := self._math(own))]
        self.events = [event for own in model.getListOfEvents() if (event := self._event(own))]

    def _checked(self) -> Any:
        libsbml = _libsbml()
        outline = self._outline(self._tree.root, f" xmlns={quoteattr(self._tree.namespace)}")
        checked = libsbml.readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{outline}')
        harmless = (libsbml.IncorrectOrderInModel, libsbml.IncorrectOrderInReaction, libsbml.IncorrectOrderInEvent)
        for fault in map(checked.getError, range(checked.getNumErrors())):
            if (fault.isError() or fault.isFatal()) and fault.getErrorId() not in harmless:
                element = self._element(fault)
                # The long message may quote the file at any length, but its last line names what is at fault.
                detail = fault.getMessage().strip().rpartition("\n")[2]
                quoted = [own for own in re.findall(r"'([^' ]+)'", detail) if own != element.attributes.get("id")]
                named = ", ".join(map(shown, quoted[:3]))
                raise element.place.error(
                    f"This {shown(element.name)} is not valid SBML. {fault.getShortMessage().rstrip('.')}"
                    + f" ({'missing: ' * ('missing' in detail)}{named})" * bool(named)
                    + "."
                )
        return checked

    def _outline(self, element: Element, namespace: str = "") -> str:
        if element.name.startswith("listOf") and not element.children:
            return ""
        self._lines.append(element)
        if element.is_math:
            return f'<math xmlns="{MATHML}"><cn>0</cn></math>\n'
        if element.text:
            raise element.place.error(f"{shown(element.name)} has stray text: {shown(element.text[0].strip())}.")
        names = [own.name for own in element.children]
        if not element.name.startswith("listOf") and len(set(names)) < len(names):
            raise element.place.error(f"{shown(element.name)} has two parts of the same kind. Keep one, or merge them.")
        attributes = "".join(
            f" {key}={quoteattr(own)}" for key, own in element.attributes.items() if key not in _UNUSED
        )
        children = "".join(map(self._outline, element.children))
        return f"<{element.name}{namespace}{attributes}>\n{children}</{element.name}>"

    def _element(self, item: Any) -> Element:
        return self._lines[line - 1 if 0 < (line := item.getLine()) <= len(self._lines) else 0]

    def _place(self, item: Any) -> Place:
        return self._element(item).place

    def _math(self, item: Any) -> Element | None:
        math = None if item is None else self._element(item).child("math")
        return math if math and (math.children or math.text) else None

    def _new_id(self, item: Any) -> str:
        if not (name := item.getId()):
            raise self._place(item).error(f"This {shown(self._element(item).name)} has no id.")
        if name in self._ids:
            raise self._place(item).error(f"The id {shown(name)} is used twice. Rename one of them.")
        self._ids.add(name)
        return name

    def _read_symbols(self, model: Any) -> None:
        has_dimensions = {}
        for own in model.getListOfCompartments():
            size = own.getSize() if "size" in self._element(own).attributes else None
            self.symbols[self._new_id(own)] = Symbol("compartment", self._place(own), size)
            has_dimensions[own.getId()] = own.getSpatialDimensionsAsDouble() != 0
        for own in model.getListOfParameters():
            value = own.getValue() if own.isSetValue() else None
            self.symbols[self._new_id(own)] = Symbol("parameter", self._place(own), value)
        for own in model.getListOfSpecies():
            name, place, compartment = self._new_id(own), self._place(own), own.getCompartment()
            if compartment not in has_dimensions:
                raise place.error(f"The compartment of {shown(name)}, {shown(compartment)}, is not declared.")
            is_amount, is_concentration = own.isSetInitialAmount(), own.isSetInitialConcentration()
            if is_amount and is_concentration:
                raise place.error(f"{shown(name)} has both an initial amount and a concentration. Keep one.")
            self.symbols[name] = Symbol(
                "species",
                place,
                own.getInitialAmount() if is_amount else own.getInitialConcentration() if is_concentration else None,
                compartment,
                value_is_concentration=is_concentration,
                means_concentration=has_dimensions[compartment] and not own.getHasOnlySubstanceUnits(),
                is_fixed=own.getBoundaryCondition() or own.getConstant(),
                conversion_factor=own.getConversionFactor() or model.getConversionFactor(),
            )

    def _read_reaction(self, reaction: Any) -> None:
        name, place, law = self._new_id(reaction), self._place(reaction), reaction.getKineticLaw()
        if reaction.isSetFast() and reaction.getFast():
            raise place.error(
                f'The reaction {shown(name)} is marked fast, which is not supported. Give it a rate, and fast="false".'
            )
        if (math := self._math(law)) is None:
            is_flux_balance = "fbc" in self._tree.packages.values()
            remedy = "A flux balance model (package `fbc`) has no rates." if is_flux_balance else "Give it one."
            raise place.error(f"The reaction {shown(name)} has no kinetic law. {remedy}")
        parameters = {}
        for own in law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters():
            if not own.isSetValue() or own.getId() in parameters:
                cause = "is declared twice" if own.isSetValue() else "has no value. Give it one in the file"
                raise self._place(own).error(f"The local parameter {shown(own.getId())} {cause}.")
            parameters[own.getId()] = own.getValue()
        if law.getLevel() > 2 and (misplaced := self._element(law).child("listOfParameters")) and misplaced.children:
            raise misplaced.place.error("In level 3 a law's parameters must be in `listOfLocalParameters`.")
        sides = (-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())
        participants = [self._participant(own, sign) for sign, side in sides for own in side]
        self.reactions[name] = Reaction(name, place, reaction.getReversible(), participants, math, parameters)

    def _participant(self, reference: Any, sign: int) -> Participant:
        species, element = reference.getSpecies(), self._element(reference)
        if species not in self.symbols or self.symbols[species].kind != "species" or reference.isModifier():
            raise element.place.error(f"{shown(species)} is not a declared species that can react.")
        value = reference.getStoichiometry() if reference.getLevel() < 3 or reference.isSetStoichiometry() else None
        if formula := element.child("stoichiometryMath"):
            value = formula.child("math")
        elif reference.isSetId():
            self.symbols[self._new_id(reference)] = Symbol("stoichiometry", element.place, value)
            value = reference.getId()
        return Participant(species, sign, value, element.place)

    def _assignments(self, items: Any) -> dict[str, Element]:
        found = {}
        for own in items:
            attributes = self._element(own).attributes
            if (name := attributes.get("variable", attributes.get("symbol", ""))) not in self.symbols:
                raise self._place(own).error(f"This sets {shown(name)}, which is no species, parameter or compartment.")
            if name in found:
                raise self._place(own).error(f"{shown(name)} is set twice. Keep one of the formulas.")
            if math := self._math(own):
                found[name] = math
            elif (own.getLevel(), own.getVersion()) < (3, 2):  # Since then it is allowed, and has no effect.
                raise self._place(own).error(f"This sets {shown(name)}, but has no formula.")
        return found

    def _event(self, event: Any) -> Event | None:
        """None if it can have no effect."""
        name = f"the event {shown(event.getId())}" if event.isSetId() else "the event with no id"
        place, trigger = self._place(event), self._math(event.getTrigger())
        assignments = self._assignments(event.getListOfEventAssignments())
        for own in sorted(assignments.keys() & self.rules.keys()):
            raise place.error(f"Both a rule and {name} set {shown(own)}. Keep one of them.")
        if trigger is None and (event.getLevel(), event.getVersion()) < (3, 2):
            raise place.error(f"There is no trigger for {name}.")
        if trigger is None or not assignments:
            return None
        may_fire_at_start = event.getLevel() > 2 and not event.getTrigger().getInitialValue()
        return Event(name, place, trigger, may_fire_at_start, self._math(event.getDelay()), assignments)


def _libsbml() -> Any:
    with ignoring():  # SWIG's types can warn as they are made, and crash the interpreter if warnings are errors.
        return optional_module("libsbml", "SBML files need python-libsbml", "sbml")
