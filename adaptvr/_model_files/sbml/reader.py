"""An SBML model as a network, with an action for each reaction."""

from __future__ import annotations

import functools

from adaptvr._model_files.network import Action, Command, Constants, Network, Reading, Update
from adaptvr._model_files.places import located
from adaptvr._model_files.sbml.algebra import Algebra
from adaptvr._model_files.sbml.document import Document
from adaptvr._model_files.sbml.events import Triggered, begin, drafted, first_timed
from adaptvr._model_files.sbml.net_rates import NetRates
from adaptvr._model_files.sbml.reactions import net_changes, rates, reacting_species
from adaptvr._model_files.sbml.state import State
from adaptvr._model_files.sbml.symbols import Scope, Start, settable
from adaptvr._model_files.terms import TRUE


def read_sbml(text: str, file: str, constants: Constants) -> Reading:
    document = Document(text, file)
    with located(document.place):
        network, scope = _network(document, constants)
    names = {own: functools.partial(scope.quantity, own) for own in [*document.symbols, *document.reactions]}
    return Reading(network, names, {}, {}, {}, settable(document))


def _network(document: Document, constants: Constants) -> tuple[Network, Scope]:
    start = Start(document, constants)
    terms, algebra = start.terms, Algebra(start.terms, start.work)
    reacting = reacting_species(document)
    initial, triggered, timed = begin(start, reacting, algebra)
    draft = drafted(initial, reacting.union(*(own.assignments for own in triggered)))
    changes = {name: net_changes(own, draft) for name, own in document.reactions.items()}
    state = State(initial, draft, {name for own in changes.values() for name in own}, triggered, algebra)
    for constraint in document.constraints:
        if algebra.may_hold(terms.apply("!", state.scope.condition(constraint)), state.variables):
            raise constraint.place.error(
                "A constraint that may fail is not supported. Remove it, and ask for the chance that it fails."
            )
    events, net_rates = Triggered(triggered, state, algebra), NetRates(algebra, state.variables)
    commands: list[Command] = []
    actions = []
    for name, reaction in document.reactions.items():
        first = len(commands)
        with located(reaction.place):
            # A law that is positive when a reactant has run out gets no guard: that would silently change the model.
            for direction, rate in rates(reaction, changes[name], state.scope, net_rates, algebra).items():
                moved = {
                    state.columns[own]: terms.apply("+", state.scope.state[own], terms.constant(direction * change))
                    for own, change in changes[name].items()
                }
                update = Update(rate, tuple(sorted(events.after(moved).items())))
                commands.append(Command(TRUE, (update,), reaction.place, name))
        actions.append(Action(name, (tuple(range(first, len(commands))),)))
    valid_before = first_timed(timed, state.scope, algebra)
    network = Network(
        document.place, True, terms, tuple(state.variables), tuple(commands), tuple(actions), valid_before
    )
    return network, state.scope
