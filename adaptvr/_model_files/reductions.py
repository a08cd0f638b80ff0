"""Changes to a network that keep a query's answer, and make it easier to find."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from adaptvr._base.typing import Array
from adaptvr._model_files.limits import MOST_JUMP_ENTRIES, MOST_UPDATES
from adaptvr._model_files.network import Command, Network, Update
from adaptvr._model_files.program import Program, step_of
from adaptvr._model_files.terms import ZERO, Term
from adaptvr._model_files.tuning import MOST_TRIED_VALUES, SPLITTING_GROWTH


def without_unread_counts(network: Network, roots: Iterable[Term]) -> Network:
    """Unbounded variables that cannot affect the roots keep their initial values, which often leaves finitely many states.

    In continuous time, a move that then changes nothing is dropped, and what its rate reads need not be kept either.
    """
    terms, variables = network.terms, network.variables
    if all(own.is_bounded for own in variables):
        return network
    actions, writers = Program(network).actions, defaultdict(list)
    for number, action in enumerate(actions):
        for command in (network.commands[own] for part in action.parts for own in part):
            for column, value in (own for update in command.updates for own in update.assignments):
                writers[column].append((number, value))
    pending = [*roots, *(terms.variable(column) for column, own in enumerate(variables) if own.is_bounded)]
    read, moving, seen = set[int](), set[int](), set[Term]()

    def keep(number: int) -> None:
        if number not in moving:
            moving.add(number)
            for command in (network.commands[own] for part in actions[number].parts for own in part):
                pending.extend([command.guard, command.rate, *(own.weight for own in command.updates)])

    for number in range(0 if network.is_continuous else len(actions)):
        keep(number)
    while pending:
        seen.update(found := terms.below([pending.pop()], seen))
        for node in (terms.nodes[own] for own in found):
            if node.operation == "variable":
                read.add(int(node.value))
                for number, value in writers[int(node.value)]:
                    pending.append(value)
                    keep(number)

    def reduced(update: Update) -> Update:
        return update._replace(assignments=tuple(own for own in update.assignments if own[0] in read))

    return replace(
        network,
        variables=tuple(
            own if column in read else own._replace(low=own.initial, high=own.initial)
            for column, own in enumerate(variables)
        ),
        commands=tuple(own._replace(updates=tuple(map(reduced, own.updates))) for own in network.commands),
        actions=tuple(actions[own] for own in sorted(moving)),
    )


def with_fixed_jumps(network: Network) -> tuple[Network, Array] | None:
    """The same network, and what each kind of move adds to the state; or None if that would take too many kinds.

    An update such as ``x'=0`` becomes one for each jump that it can make. Fixed jumps have faster walks, and a net that
    takes thousands of variables.
    """
    size, moves = len(network.variables), sum(map(network.move_count, network.actions))
    commands, jumps, most = [], [], SPLITTING_GROWTH * sum(len(own.updates) for own in network.commands) + 64
    if not 0 < moves * size <= MOST_JUMP_ENTRIES:
        return None
    for command in network.commands:
        updates = []
        for update in command.updates:
            if (found := _jumps(network, command, update)) is None or len(jumps) + len(found) > min(most, MOST_UPDATES):
                return None
            updates += [update] if len(found) == 1 else [_only_for(network, update, own) for own in found]
            jumps += [dict(zip((column for column, _ in update.assignments), own, strict=True)) for own in found]
        commands.append(command._replace(updates=tuple(updates)))
    counts = [len(own.updates) for own in commands]
    split_moves = sum(
        math.prod(sum(counts[own] for own in part) for part in action.parts) for action in network.actions
    )
    if (
        split_moves > SPLITTING_GROWTH * moves + 64
        or split_moves * size > MOST_JUMP_ENTRIES
        or split_moves > MOST_UPDATES
    ):
        return None
    program = Program(network := replace(network, commands=tuple(commands)))
    table = np.zeros((program.kinds, size), np.int64)
    for kind, row in enumerate(table):
        for own in program.updates_of(kind):
            row[list(jumps[own])] = list(jumps[own].values())
    return network, table


def _jumps(network: Network, command: Command, update: Update) -> list[list[int]] | None:
    """All that it might add to the variables that it assigns, from their ranges and the guard."""
    terms = network.terms
    steps = [step_of(terms, *own) for own in update.assignments]
    if not (varying := [own for own, step in zip(update.assignments, steps, strict=True) if step is None]):
        return [[step or 0 for step in steps]]
    columns = sorted(terms.columns(value for _, value in varying) | {column for column, _ in varying})
    ranges = [range(network.variables[own].low, network.variables[own].high + 1) for own in columns]
    if math.prod(map(len, ranges)) > MOST_TRIED_VALUES:
        return None
    grid = np.stack(np.meshgrid(*ranges), axis=-1).reshape(-1, len(columns))
    states = np.zeros((len(grid), columns[-1] + 1), np.int64)
    states[:, columns] = grid
    conditions = [own for own in terms.parts("&", command.guard) if terms.columns([own]) <= {*columns}]
    states = states[terms.evaluated(conditions, states).all(axis=1)]
    changes = terms.evaluated([value for _, value in varying], states) - states[:, [own for own, _ in varying]]
    if not (np.abs(changes) < 2**53).all() or (changes % 1).any():
        return None
    rows = np.unique(changes.astype(np.int64), axis=0).tolist() or [[0] * len(varying)]
    return [[row.pop(0) if step is None else step for step in steps] for row in rows]


def _only_for(network: Network, update: Update, jump: list[int]) -> Update:
    terms, tests = network.terms, []
    for (column, value), step in zip(update.assignments, jump, strict=True):
        if step_of(terms, column, value) is None:
            change = terms.apply("-", terms.number(value), terms.variable(column))
            tests.append(terms.apply("=", change, terms.constant(step)))
    return update._replace(weight=terms.apply("?", terms.joined("&", tests), update.weight, ZERO))
