"""What a reward expression is worth on the model's moves."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence

from adaptvr._model_files.jani.automata import Marks, System
from adaptvr._model_files.jani.document import Object
from adaptvr._model_files.jani.expressions import Expressions, Moment, Symbol
from adaptvr._model_files.network import Action, Command, Update, Variable
from adaptvr._model_files.places import shown
from adaptvr._model_files.terms import ONE, ZERO, Term

Values = frozenset[tuple[Symbol, Term]]


class MoveReward:
    """An expression that is read on each move, with the transient variables as the move's edges set them."""

    def __init__(self, expressions: Expressions, system: System, node: Object, read: Callable[[Moment], Term]) -> None:
        self.expressions, self.terms, self.system, self.node, self._read = (
            expressions, expressions.terms, system, node, read
        )  # fmt: skip
        self._values: dict[Values, Term] = {frozenset(): read(moment := Moment(is_move=True))}
        self._symbols = moment.read
        self._marked = {at for at, own in enumerate(system.marks) if any(map(self._relevant, own))}

    @property
    def is_assigned(self) -> bool:
        """Whether any edge sets a variable that it reads."""
        return bool(self._marked)

    def _relevant(self, marks: Marks) -> Values:
        return frozenset(own for own in marks.items() if own[0] in self._symbols)

    def _value(self, values: Values) -> Term:
        if values not in self._values:
            self._values[values] = self._read(Moment(is_move=True, assigned=dict(values)))
        return self._values[values]

    def flow(self) -> Term:
        network, pairs = self.system.network, []
        if not self.is_assigned:
            value = self._value(frozenset())
            return ZERO if self.terms.value(value) == 0 else network.flow([(network.total_weight, value)])
        for action in network.actions:
            groups = [self._weights(part) for part in action.parts]
            self.expressions.spend(5 * len(groups) * math.prod(map(len, groups)), self.node)
            for choice in itertools.product(*(own.items() for own in groups)):
                value = self._value(self._merged([values for values, _ in choice], action))
                if self.terms.value(value) != 0:
                    pairs.append((self.terms.joined("*", (weight for _, weight in choice)), value))
        return network.flow(pairs)

    def _weights(self, part: Sequence[int]) -> dict[Values, Term]:
        """The weight with which a part gives each set of values."""
        network, weights = self.system.network, defaultdict(list)
        for position in part:
            command, updates = network.commands[position], defaultdict(list)
            self.expressions.spend(5 * len(command.updates), self.node)
            for update, marks in zip(command.updates, self.system.marks[position], strict=True):
                updates[self._relevant(marks)].append(update)
            for values, own in updates.items():
                weights[values].append(network.weight(command, own if len(updates) > 1 else None))
        return {values: self.terms.joined("+", own) for values, own in weights.items()}

    def _merged(self, parts: Sequence[Values], action: Action) -> Values:
        merged: Marks = {}
        for symbol, term in itertools.chain(*parts):
            if merged.setdefault(symbol, term) != term:
                raise symbol.node.error(
                    f"Edges that synchronise on {shown(action.name)} both set {shown(symbol.name)}. "
                    "Set it in only one of them."
                )
        return frozenset(merged.items())

    def counted(self, most: int) -> tuple[System, Term]:
        """The system with one more variable, which sums the reward and stops at `most` + 1, and that variable."""
        network, column = self.system.network, len(self.system.network.variables)
        # One part of each action does the counting. A command may do so in one action and not in another.
        copies: dict[tuple[int, bool], int] = {}
        actions = []
        for action in network.actions:
            marked = [at for at, part in enumerate(action.parts) if not self._marked.isdisjoint(part)] or [0]
            if len(marked) > 1:
                raise self.node.error(
                    f"Several edges that synchronise on {shown(action.name)} set this reward, so a bound on it is not "
                    "supported. Set it in only one of them."
                )
            parts = (
                tuple(copies.setdefault((own, at == marked[0]), len(copies)) for own in part)
                for at, part in enumerate(action.parts)
            )
            actions.append(Action(action.name, tuple(parts)))
        name, taken = "whole_reward_so_far", {own.name for own in network.variables}
        while name in taken:
            name += "_"
        network = dataclasses.replace(
            network,
            variables=(*network.variables, Variable(name, 0, self.node.place, 0, most + 1)),
            commands=tuple(
                self._counting(at, column, most) if counts else network.commands[at] for at, counts in copies
            ),
            actions=tuple(actions),
        )
        return System(network, tuple(self.system.marks[at] for at, _ in copies)), self.terms.variable(column)

    def _counting(self, position: int, column: int, most: int) -> Command:
        terms, command, updates = self.terms, self.system.network.commands[position], []
        for update, marks in zip(command.updates, self.system.marks[position], strict=True):
            self.expressions.spend(20, self.node)
            reward = self._value(self._relevant(marks))
            if (value := terms.value(reward)) == 0:
                updates.append(update)
                continue
            if value is not None and not (value > 0 and value.is_integer()):
                raise self.node.error(
                    f"A reward bound needs rewards that are non-negative integers, but the edge at line "
                    f"{command.place.line} gives {value:g}. Scale the rewards and the bound."
                )
            whole = reward if terms.type(reward) == "int" else terms.apply("floor", reward)
            is_valid = terms.apply("&", terms.apply("<=", ZERO, reward), terms.apply("=", whole, reward))
            total = terms.apply("min", terms.apply("+", terms.variable(column), whole), terms.constant(most + 1))
            # A reward that depends on the state is checked when it is earned: a bad one takes the sum out of range.
            total = terms.apply("?", is_valid, total, terms.apply("neg", ONE))
            updates.append(Update(update.weight, (*update.assignments, (column, total))))
        return command._replace(updates=tuple(updates))
