"""A network whose moves each add a constant to the state, which the faster walks and the wide net need."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from adaptvr._base.typing import Array
from adaptvr._chains.wide.tuning import MOST_JUMP_ENTRIES
from adaptvr._model_files.limits import MOST_UPDATES
from adaptvr._model_files.network import Command, Network, Update
from adaptvr._model_files.program import Program, step_of
from adaptvr._model_files.terms import ONE, ZERO, Term
from adaptvr._model_files.tuning import SPLITTING_GROWTH


def with_fixed_jumps(network: Network) -> tuple[Network, Array] | None:
    """The same network, and what each kind of move adds to the state; or None if that would take too many kinds.

    An update such as ``x'=0`` becomes one for each jump that it can make.
    """
    size, moves = len(network.variables), sum(map(network.move_count, network.actions))
    jumps: list[dict[int, int]] = []
    commands, most = [], SPLITTING_GROWTH * sum(len(own.updates) for own in network.commands) + 64
    if network.copies or not 0 < moves * size <= MOST_JUMP_ENTRIES:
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


def signs_of_change(network: Network, command: Command, column: int, value: Term) -> set[int]:
    """The ways in which an assignment might move its variable."""
    jumps = _jumps(network, command, Update(ONE, ((column, value),)))
    return {-1, 1} if jumps is None else {int(np.sign(own)) for [own] in jumps}


def _jumps(network: Network, command: Command, update: Update) -> list[list[int]] | None:
    """All that it might add to the variables that it assigns, from their ranges and the guard."""
    terms = network.terms
    steps = [step_of(terms, *own) for own in update.assignments]
    if not (varying := [own for own, step in zip(update.assignments, steps, strict=True) if step is None]):
        return [[step or 0 for step in steps]]
    columns = terms.columns(value for _, value in varying) | {column for column, _ in varying}
    if (states := network.possible_values(columns, command.guard)) is None:
        return None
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
