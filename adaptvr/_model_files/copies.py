"""Which variables play the same part in a model, as those of renamed modules do, or the places of a ring."""

from __future__ import annotations

import itertools
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from adaptvr._base.typing import Array
from adaptvr._model_files.network import Command, Copies, Network
from adaptvr._model_files.program import separate_actions
from adaptvr._model_files.terms import Term
from adaptvr._model_files.tuning import MOST_COMPARED_TERMS

ROUNDS = 2  # Likeness is judged this many commands away, so the inner links of a chain are alike.
CHAINED = ("+", "*", "&", "|", "min", "max")


class _Shapes:
    """Numbers terms and commands, so that those are equal which differ only in the order or brackets of operands."""

    def __init__(self, network: Network, roots: Iterable[Term] = ()) -> None:
        self.network, self.terms, self.numbers = network, network.terms, dict[Hashable, int]()
        self.actions, self.roots = separate_actions(network), list(roots)
        self.commands = sorted({own for action in self.actions for part in action.parts for own in part})
        roots = [*self.roots, *(term for own in self.commands for term in _terms_of(network.commands[own]))]
        self.needed = self.terms.below(roots)
        nodes = [self.terms.nodes[own] for own in self.needed]
        uses = Counter([*roots, *(own for node in nodes for own in node.arguments)])
        # A link in a chain such as a + b + c needs no number of its own, unless something else uses it too.
        self.links = {
            own
            for node in nodes
            for own in node.arguments
            if node.operation in CHAINED and self.terms.nodes[own].operation == node.operation and uses[own] == 1
        }

    def number(self, *key: Hashable) -> int:
        return self.numbers.setdefault(key, len(self.numbers))

    def bag(self, members: Iterable[Hashable]) -> int:
        return self.number("bag", frozenset(Counter(members).items()))

    def of_terms(self, colours: Sequence[int]) -> dict[Term, int]:
        """With each variable known only by its colour."""
        shapes, bags = dict[Term, int](), dict[Term, Counter[int]]()
        for term in self.needed:
            operation, arguments, _, value = self.terms.nodes[term]
            if operation in CHAINED:
                bags[term] = bag = bags.pop(arguments[0]) if arguments[0] in self.links else Counter()
                for own in arguments[arguments[0] in self.links :]:
                    bag.update(bags[own] if self.terms.nodes[own].operation == operation else [shapes[own]])
                if term not in self.links:
                    shapes[term] = self.number(operation, frozenset(bag.items()))
            elif operation == "variable":
                shapes[term] = self.number(operation, colours[int(value)])
            else:
                parts = [shapes[own] for own in arguments]
                shapes[term] = self.number(operation, repr(value), *(sorted(parts) if operation == "=" else parts))
        return shapes

    def of_command(self, command: Command, shapes: dict[Term, int], colours: Sequence[int]) -> int:
        updates = (
            (shapes[own.weight], self.bag((colours[column], shapes[value]) for column, value in own.assignments))
            for own in command.updates
        )
        return self.number(shapes[command.guard], shapes[command.rate], command.is_distribution, self.bag(updates))

    def of_model(self, colours: Sequence[int]) -> tuple[int, ...]:
        shapes = self.of_terms(colours)
        commands = {own: self.of_command(self.network.commands[own], shapes, colours) for own in self.commands}
        actions = (
            self.bag(self.bag(commands[own] for own in part) for part in action.parts) for action in self.actions
        )
        return self.bag(actions), *(shapes[own] for own in self.roots)


def _terms_of(command: Command) -> list[Term]:
    return [*command.weight_terms, *(value for _, value in command.assignments)]


def like_variables(network: Network) -> Array:
    """A label for each column, by colour refinement (Weisfeiler and Leman, 1968).

    A variable starts with the colour of its range, and then takes on those of the commands that read or set it.
    """
    shapes = _Shapes(network)
    commands = [network.commands[own] for own in shapes.commands]
    reads = [network.terms.columns(_terms_of(own)) for own in commands]
    colours = [shapes.number("range", own.low, own.high, own.initial) for own in network.variables]
    for _ in range(ROUNDS):
        known, roles = shapes.of_terms(colours), [list[Hashable]([("was", own)]) for own in colours]
        for command, columns in zip(commands, reads, strict=True):
            shape = shapes.of_command(command, known, colours)
            for column in columns:
                roles[column].append(shape)
            for column, value in command.assignments:
                roles[column].append((shape, known[value]))
        colours = list(map(shapes.bag, roles))
    return np.unique(colours, return_inverse=True)[1]


def interchangeable_modules(network: Network, roots: Iterable[Term]) -> Copies:
    """Groups of modules that can be put in any order with no change to the model, or to the roots."""
    writers, modules, groups = defaultdict(set), defaultdict(list), defaultdict(list)
    for command in network.commands:
        for column, _ in command.assignments:
            writers[column].add(command.name)
    for column in sorted(column for column, names in writers.items() if len(names) == 1):
        modules[min(writers[column])].append(column)
    for columns in modules.values():
        own = (network.variables[column] for column in columns)
        groups[tuple((variable.low, variable.high, variable.initial) for variable in own)].append(tuple(columns))
    if all(len(own) < 2 for own in groups.values()):
        return ()
    shapes, size = _Shapes(network, roots), len(network.variables)
    whole, found = shapes.of_model(range(size)), []

    def keeps_the_model(cycle: Sequence[tuple[int, ...]]) -> bool:
        colours = np.arange(size)
        colours[np.array(cycle)] = np.roll(cycle, 1, axis=0)
        return shapes.of_model(colours.tolist()) == whole

    for group in (own for own in groups.values() if len(own) > 1):
        # A swap and a rotation make every order between them, and so do the swaps of neighbours.
        if keeps_the_model(group[:2]) and keeps_the_model(group):
            found.append(tuple(group))
        elif len(group) * len(shapes.needed) <= MOST_COMPARED_TERMS:
            cuts = [0, *(i for i in range(1, len(group)) if not keeps_the_model(group[i - 1 : i + 1])), len(group)]
            found += [tuple(group[first:end]) for first, end in itertools.pairwise(cuts) if end > first + 1]
    return tuple(found)
