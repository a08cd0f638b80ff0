"""Leaving out the variables that cannot affect a query, which is called its cone of influence.

They keep their columns and their initial values. This often leaves far fewer states, or finitely many.
"""

from __future__ import annotations

import contextlib
import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from adaptvr._base.budget import Budget
from adaptvr._model_files.listing import PackedListing
from adaptvr._model_files.machine import Goals, Machine, Rules
from adaptvr._model_files.network import Command, Network, Update, Variable
from adaptvr._model_files.problems import ModelProcess
from adaptvr._model_files.program import separate_actions, step_of
from adaptvr._model_files.terms import Term
from adaptvr._model_files.tuning import MOST_PROVING_STATES


def sliced(network: Network, goals: Goals) -> Network:
    if network.is_small:
        return network
    return _without_tallies(_Cone(network, goals).network(), goals)


class _Cone:
    def __init__(self, whole: Network, roots: Iterable[Term]) -> None:
        self.whole, self.actions = whole, separate_actions(whole)
        self.read, self.moving, self.seen = set[int](), set[int](), set[Term]()
        self.writers: dict[int, list[tuple[int, Command, Term]]] = defaultdict(list)
        for number in range(len(self.actions)):
            for command in self._commands(number):
                for column, value in command.assignments:
                    self.writers[column].append((number, command, value))
        # In discrete time every move takes a step from the others. In continuous time an unread one can be dropped.
        counted = range(0 if whole.is_continuous else len(self.actions))
        self._include([*roots, *(own for number in counted for own in self._kept(number))])
        for column, variable in enumerate(whole.variables):
            if column not in self.read and variable.is_bounded and self._may_leave_its_range(column):
                self._include([whole.terms.variable(column)])  # That must still be reported.

    def _commands(self, action: int) -> list[Command]:
        return [self.whole.commands[own] for part in self.actions[action].parts for own in part]

    def _kept(self, action: int) -> list[Term]:
        """What it needs in order to move, unless it was kept before."""
        commands = [] if action in self.moving else self._commands(action)
        self.moving.add(action)
        return [term for own in commands for term in own.weight_terms]

    def _include(self, pending: list[Term]) -> None:
        terms = self.whole.terms
        while pending:
            self.seen.update(found := terms.below(pending, self.seen))
            columns = {int(node.value) for own in found if (node := terms.nodes[own]).operation == "variable"}
            writes = [own for column in columns - self.read for own in self.writers[column]]
            self.read |= columns
            pending = [term for action, _, value in writes for term in (value, *self._kept(action))]

    def _may_leave_its_range(self, column: int) -> bool:
        return not all(
            _stays_in_range(self.whole, command, column, value) for _, command, value in self.writers[column]
        )

    def network(self) -> Network:
        held = set(range(len(self.whole.variables))) - self.read
        actions = tuple(self.actions[own] for own in sorted(self.moving))
        return _holding(replace(self.whole, actions=actions), held) if held else self.whole


def _stays_in_range(network: Network, command: Command, column: int, value: Term) -> bool:
    terms, variable = network.terms, network.variables[column]
    if terms.type(value) == "bool":
        return True
    if (states := network.possible_values(terms.columns([value]) or {column}, command.guard)) is None:
        return False
    values = terms.evaluated([value], states)
    return bool(((variable.low <= values) & (values <= variable.high) & (values == np.floor(values))).all())


def _holding(network: Network, held: Iterable[int]) -> Network:
    def without(update: Update) -> Update:
        return update._replace(assignments=tuple(own for own in update.assignments if own[0] not in columns))

    columns, variables = set(held), list(network.variables)
    for column in columns:
        variables[column] = (own := variables[column])._replace(low=own.initial, high=own.initial)
    commands = tuple(own._replace(updates=tuple(map(without, own.updates))) for own in network.commands)
    return replace(network, variables=tuple(variables), commands=commands)


def _without_tallies(network: Network, goals: Goals) -> Network:
    """A *tally* only counts up, and is read only by guards such as ``n<MAX`` that keep it in its range.

    If the sum of all the tallies is too small for any such guard to fail, they affect nothing. That is proved by
    listing the model with the one sum in their place.
    """
    if len(rooms := _tallies(network, goals)) < 2:
        return network
    terms, column, room = network.terms, len(network.variables), min(rooms.values())
    total, commands, largest = terms.variable(column), [], 0
    for command in network.commands:
        updates, rate = [], command.rate
        for update in command.updates:
            step = sum(step_of(terms, *own) or 0 for own in update.assignments if own[0] in rooms)
            counted = ((column, terms.apply("+", total, terms.constant(step))),) * (step > 0)
            updates.append(update._replace(assignments=update.assignments + counted))
            largest = max(largest, step)
        if terms.columns([command.guard]) & rooms.keys():  # Where the guard might have failed, the listing does.
            rate = terms.apply("?", terms.apply("<=", total, terms.constant(room)), rate, terms.constant(math.nan))
        commands.append(command._replace(updates=tuple(updates), rate=rate))
    variables = (*network.variables, Variable("", 0, network.place, 0, room + largest))
    with contextlib.suppress(ValueError):
        summed = _holding(replace(network, variables=variables, commands=tuple(commands)), rooms)
        if can_be_listed(summed, goals, MOST_PROVING_STATES):
            return _holding(network, rooms)
    return network


def can_be_listed(network: Network, goals: Goals, most: int) -> bool:
    machine = Machine(network, Goals(goals.ends), Rules(network.is_continuous), network.place)
    return most > 0 and PackedListing(ModelProcess(machine, None), machine, False, False).grow(
        most, 1, Budget(limit=most)
    )


def _tallies(network: Network, goals: Goals) -> dict[int, int]:
    """For each, how far it can rise before a guard that reads it changes."""
    terms, guards, others = network.terms, defaultdict[int, list[Term]](list), list(goals)
    writers: dict[int, list[tuple[Command, Term]]] = defaultdict(list)
    for command in network.commands:
        for part in terms.parts("&", command.guard):
            (guards[min(columns)] if len(columns := terms.columns([part])) == 1 else others).append(part)
        others += [command.rate, *(own.weight for own in command.updates)]
        for column, value in command.assignments:
            if (step_of(terms, column, value) or 0) > 0:
                writers[column].append((command, value))
            else:
                others += [terms.variable(column), value]
    rooms = {}
    for column in sorted(writers.keys() - terms.columns(others)):
        states = network.possible_values({column})
        if states is not None and all(_stays_in_range(network, own, column, value) for own, value in writers[column]):
            truths = terms.evaluated(guards[column], states[states[:, column] >= network.variables[column].initial])
            if truths[0].all() and (room := int(np.argmin(np.append(truths.all(axis=1), False))) - 1) > 0:
                rooms[column] = room
    return rooms
