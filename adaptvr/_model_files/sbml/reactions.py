"""What each reaction changes, and at what rate in each direction."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Mapping

from adaptvr._model_files.limits import LARGEST_INTEGER
from adaptvr._model_files.places import shown
from adaptvr._model_files.sbml.algebra import Algebra, nearest_whole
from adaptvr._model_files.sbml.document import Document, Participant, Reaction
from adaptvr._model_files.sbml.elements import Element
from adaptvr._model_files.sbml.net_rates import NetRates, Sides
from adaptvr._model_files.sbml.symbols import Scope
from adaptvr._model_files.terms import ZERO, Term

_TYPICAL_COUNT = 17


def reacting_species(document: Document) -> set[str]:
    found = set()
    for reaction in document.reactions.values():
        for own in reaction.participants:
            if not document.symbols[own.species].is_fixed:
                if own.species in document.rules:
                    raise own.place.error(
                        f"Both a rule and the reaction {shown(reaction.name)} change {shown(own.species)}. If the rule "
                        'is to decide, give the species boundaryCondition="true".'
                    )
                found.add(own.species)
    return found


def net_changes(reaction: Reaction, scope: Scope) -> dict[str, int]:
    parts = defaultdict(list)
    for own in reaction.participants:
        if not scope.document.symbols[own.species].is_fixed:
            parts[own.species].append(own.sign * _stoichiometry(own, scope))
    changes = {}
    for species, steps in parts.items():
        change = nearest_whole(sum(steps), max(map(abs, steps)))
        if change is None or abs(change) > LARGEST_INTEGER:
            raise reaction.place.error(
                f"The reaction {shown(reaction.name)} changes {shown(species)} by {sum(steps):.12g}, but a count can "
                "change only by a whole number up to 2^53. Scale its stoichiometries, and its law to match."
            )
        if change:
            changes[species] = change
    return changes


def _stoichiometry(participant: Participant, scope: Scope) -> float:
    species, _, given, place = participant
    if given is None:
        raise place.error(f'{shown(species)} has no stoichiometry here. Give it one, such as stoichiometry="1".')
    if isinstance(given, Element):
        term = scope.number(given)
    else:
        term = scope.value(given, place) if isinstance(given, str) else scope.terms.constant(given)
    if factor := (symbol := scope.document.symbols[species]).conversion_factor:
        term = scope.terms.apply("*", term, scope.value(factor, symbol.place))
    if (value := scope.terms.value(term)) is None:
        raise place.error(
            f"The stoichiometry of {shown(species)} depends on the state, which is not supported. Write a reaction for "
            "each of its values."
        )
    return value


def rates(
    reaction: Reaction, changes: Mapping[str, int], scope: Scope, net_rates: NetRates, algebra: Algebra
) -> dict[int, Term]:
    """By direction: 1 for forward, and -1 for backward."""
    law = scope.quantity(reaction.name)
    if not reaction.is_reversible:
        return {1: law}
    sides = net_rates.sides(law)
    if sides and sides[1] == ZERO:
        return {1: law}
    if not changes:
        return {1: scope.terms.apply("abs", law)}
    if sides and _are_opposite_reactions(sides, reaction, changes, scope, algebra):
        return {1: sides[0], -1: sides[1]}
    raise reaction.place.error(
        f"The reaction {shown(reaction.name)} is reversible, and its law is not clearly a forward rate less a backward "
        'one. Write it as two reactions, or give it reversible="false" if it only runs forward.'
    )


def _are_opposite_reactions(
    sides: Sides, reaction: Reaction, changes: Mapping[str, int], scope: Scope, algebra: Algebra
) -> bool:
    """Each must stop without what it uses up, and run without what it only makes.

    A one-way law can have a minus too, as k A (N - B) has for A → B. Splitting it would add noise that is not there.
    """
    terms = scope.terms

    def runs(rate: Term, absent: Collection[str]) -> bool:
        state = {terms.variable(own): terms.constant(_TYPICAL_COUNT) for own in algebra.columns([rate])}
        state |= {scope.state[own]: ZERO for own in absent}
        return terms.value(algebra.substituted([rate], state)[0]) != 0

    for direction, rate in zip((1, -1), sides, strict=True):
        if runs(rate, ()):
            used = [own for own, change in changes.items() if change * direction < 0]
            made = changes.keys() - {own.species for own in reaction.participants if own.sign != direction}
            if (used and runs(rate, used)) or not all(runs(rate, [own]) for own in made):
                return False
    return True
