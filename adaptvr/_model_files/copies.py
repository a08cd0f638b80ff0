"""Which variables play the same part in a model, as those of renamed modules do, or the places of a ring.

It is colour refinement (Weisfeiler and Leman, 1968). A variable starts with the colour of its range, and then takes on
those of the commands that read or set it. A net shares weights within a colour, so a mistake costs only variance.
"""

from __future__ import annotations

import numpy as np

from adaptvr._base.typing import Array
from adaptvr._model_files.network import Network
from adaptvr._model_files.terms import OPERATIONS, Term, Terms

ROUNDS = 2  # Likeness is judged this many commands away, so the inner links of a chain are alike.
NUMBERS = {name: number for number, name in enumerate(["constant", "variable", *OPERATIONS])}
UNORDERED = ("+", "*", "&", "|", "min", "max")


def like_variables(network: Network) -> Array:
    """A label for each column."""
    terms, commands = network.terms, network.commands
    roots = [
        [
            own.guard,
            own.rate,
            *(part for update in own.updates for part in (update.weight, *dict(update.assignments).values())),
        ]
        for own in commands
    ]
    needed, reads = terms.below(term for own in roots for term in own), list(map(terms.columns, roots))
    colours = [hash((own.low, own.high, own.initial)) for own in network.variables]
    for _ in range(ROUNDS):
        shapes, refined = _shapes(terms, needed, colours), [hash((own,)) for own in colours]
        for command, columns in zip(commands, reads, strict=True):
            updates = [
                (shapes[own.weight], sum(hash((colours[column], shapes[value])) for column, value in own.assignments))
                for own in command.updates
            ]
            shape = hash((shapes[command.guard], shapes[command.rate], sum(map(hash, updates))))
            for column in columns:
                refined[column] += shape
            for column, value in (pair for own in command.updates for pair in own.assignments):
                refined[column] += hash((shape, shapes[value]))
        colours = [hash((own,)) for own in refined]
    labels: dict[int, int] = {}
    return np.array([labels.setdefault(own, len(labels)) for own in colours])


def _shapes(terms: Terms, needed: list[Term], colours: list[int]) -> dict[Term, int]:
    """A digest of each term, with its variables known only by colour. Hashes of numbers are the same in every run."""
    shapes, sums = dict[Term, int](), dict[Term, int]()
    for term in needed:
        operation, arguments, _, value = terms.nodes[term]
        if operation in UNORDERED:  # Neither the order of the operands matters, nor their brackets.
            sums[term] = sum(sums[own] if terms.nodes[own].operation == operation else shapes[own] for own in arguments)
            parts = [sums[term] % 2**61]
        elif operation == "variable":
            parts = [colours[int(value)]]
        else:
            parts = [shapes[own] for own in arguments] or [int(np.float64(value).view(np.int64))]
        shapes[term] = hash((NUMBERS[operation], *parts))
    return shapes
