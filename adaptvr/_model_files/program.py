"""A network laid out for the compiled loops: blocks of code for its commands, and tables for how they combine.

The code of a command writes the weight of each update, and the values that it assigns. A weight is negated if the
update changes nothing, and is NaN if anything is wrong with it. The loops combine synchronised updates as they meet
them, so the code grows with the model's text and not with the number of combinations.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from adaptvr._base.typing import Array
from adaptvr._chains.problems.branches import offsets_of
from adaptvr._model_files.machine_code import Block, Function, all_blocks, assembled, one_block
from adaptvr._model_files.network import Action, Command, Network, Update
from adaptvr._model_files.terms import ONE, TRUE, ZERO, Term, Terms
from adaptvr._model_files.tuning import CALLS_BEFORE_OPTIMISING, MOST_OPTIMISED_LINES, SINGLE_COMMAND_COST

SUM_TOLERANCE = 1e-5  # Probabilities are often written with few digits. PRISM allows the same.


class Tables(NamedTuple):
    """Each `_starts` cuts the next level into rows, as in a compressed sparse matrix."""

    kind_starts: Array  # The moves of an action are numbered from here, with its first part changing fastest.
    action_of: Array  # This is for each kind of move.
    part_starts: Array  # by action
    choice_starts: Array  # by part
    choices: Array  # These are updates, which are also the positions of their weights.
    slot_starts: Array  # by update. A slot is the position of an assigned value.
    columns: Array  # by slot
    groups: Array  # A row for each group of copies has its first place in `copied`, its modules, and their width.
    copied: Array


class Readers(NamedTuple):
    """What a change of each variable makes stale."""

    shares: Array  # by column. Running its commands singly takes this share of the time of running all the code.
    command_starts: Array  # by column
    commands: Array
    update_starts: Array  # by command
    action_starts: Array  # by update
    actions: Array


class Code:
    """It is assembled quickly at first, and again with optimisation once it has been called enough to repay that."""

    def __init__(self, text: str) -> None:
        self.text, self.calls, self._kept = text, 0, dict[bool, Function]()
        self.lines = text.count("\n")

    def address(self, calls: int) -> int:
        """For about so many further calls."""
        self.calls += calls
        if (
            is_optimised := self.lines <= MOST_OPTIMISED_LINES and self.calls > CALLS_BEFORE_OPTIMISING
        ) not in self._kept:
            self._kept.setdefault(is_optimised, assembled(self.text, is_optimised))
        return self._kept[is_optimised].address


class Program:
    def __init__(self, network: Network) -> None:
        self.network, self.terms = network, network.terms
        self.updates = [(command, update) for command in network.commands for update in command.updates]
        self._firsts = offsets_of(np.array([len(own.updates) for own in network.commands], int)).tolist()
        self.actions = separate_actions(network)
        choices = [
            [update for own in part for update in range(self._firsts[own], self._firsts[own + 1])]
            for action in self.actions
            for part in action.parts
        ]
        counts = np.array([network.move_count(own) for own in self.actions], int)
        slot_starts, columns = _rows([column for column, _ in own.assignments] for _, own in self.updates)
        starts, copied = _rows(np.ravel(own).tolist() for own in network.copies)
        self.tables = Tables(
            offsets_of(counts),
            np.repeat(np.arange(len(counts)), counts),
            offsets_of(np.array([len(own.parts) for own in self.actions], int)),
            *_rows(choices),
            slot_starts + len(self.updates),
            np.append(np.zeros(len(self.updates), np.int64), columns),
            np.column_stack([starts[:-1], np.array([np.shape(own) for own in network.copies], int).reshape(-1, 2)]),
            copied,
        )
        self.kinds = int(counts.sum())

    def updates_of(self, kind: int) -> list[int]:
        tables, found = self.tables, []
        rest = kind - tables.kind_starts[action := tables.action_of[kind]]
        for part in range(tables.part_starts[action], tables.part_starts[action + 1]):
            rest, choice = divmod(rest, tables.choice_starts[part + 1] - tables.choice_starts[part])
            found.append(int(tables.choices[tables.choice_starts[part] + choice]))
        return found

    @cached_property
    def _blocks(self) -> list[Block]:
        return list(map(self._block, self.network.commands, self._firsts))

    def _block(self, command: Command, first: int) -> Block:
        terms, apply, stores = self.terms, self.terms.apply, []
        is_sound = apply("<", ZERO, command.rate)
        if command.is_distribution:
            excess = apply("abs", apply("-", terms.joined("+", (own.weight for own in command.updates)), ONE))
            is_sound = apply("&", is_sound, apply("<=", excess, terms.constant(SUM_TOLERANCE)))
        for number, update in enumerate(command.updates, first):
            weight, nan = apply("*", command.rate, update.weight), terms.constant(math.nan)
            is_valid = apply("&", apply("<", ZERO, update.weight), self._is_in_range(update))
            signed = apply("?", self._changes_nothing(update), apply("neg", weight), weight)
            checked = apply("?", apply("=", update.weight, ZERO), ZERO, apply("?", is_valid, signed, nan))
            stores.append((number, apply("?", is_sound, checked, nan)))
            stores += enumerate((value for _, value in update.assignments), int(self.tables.slot_starts[number]))
        guard = apply("&", command.guard, apply("!=", command.rate, ZERO))
        return Block(stores, guard, range(first, first + len(command.updates)) if guard != TRUE else ())

    def _is_in_range(self, update: Update) -> Term:
        terms, apply, tests = self.terms, self.terms.apply, []
        for column, value in update.assignments:
            if terms.type(value) == "bool":
                continue
            own, step = self.network.variables[column], step_of(terms, column, value)
            if step is None or step < 0:
                tests.append(apply("<=", terms.constant(own.low), value))
            if step is None or step > 0:
                tests.append(apply("<=", value, terms.constant(own.high)))
            if step is None and any(
                terms.type(part) == "real" or _is_power(terms, part) for part in terms.below([value])
            ):
                tests.append(apply("=", apply("floor", value), value))
        return terms.joined("&", tests)

    def _changes_nothing(self, update: Update) -> Term:
        terms = self.terms
        if any(step_of(terms, *own) for own in update.assignments):
            return terms.constant(False)
        pairs = ((terms.variable(column, terms.type(value) == "bool"), value) for column, value in update.assignments)
        return terms.joined("&", (terms.apply("=", *own) for own in pairs))

    @cached_property
    def code(self) -> Code:
        return Code(all_blocks(self.terms, self._blocks))

    @cached_property
    def refreshing(self) -> tuple[Code, Readers]:
        """Code for one command, and who reads what."""
        commands, written = [list[int]() for _ in self.network.variables], 0
        for number, block in enumerate(self._blocks):
            # Large formulas would be copied into many commands, so then all the code is always run.
            if (written := written + len(self.terms.below(block.roots))) > 4 * self.code.lines:
                break
            for column in self.terms.columns(block.roots):
                commands[column].append(number)
        shares = np.array(list(map(len, commands))) * SINGLE_COMMAND_COST / max(len(self._blocks), 1)
        shares[:] = 1 if written > 4 * self.code.lines else shares
        tables, actions = self.tables, [list[int]() for _ in self.updates]
        owners = np.repeat(np.arange(len(self.actions)), np.diff(tables.choice_starts[tables.part_starts]))
        for update, action in zip(tables.choices.tolist(), owners.tolist(), strict=True):
            actions[update].append(action)
        code = self.code if shares.min() >= 1 else Code(one_block(self.terms, self._blocks))
        return code, Readers(shares, *_rows(commands), np.array(self._firsts), *_rows(actions))


def separate_actions(network: Network) -> list[Action]:
    """A command that moves alone becomes an action by itself, so that it can be refreshed or dropped alone."""
    return [
        Action(action.name, parts)
        for action in network.actions
        for parts in ([((own,),) for own in action.parts[0]] if len(action.parts) == 1 else [action.parts])
    ]


def formula_code(terms: Terms, formulas: Sequence[Term]) -> Code:
    """Number `which` goes in the first place of `out`."""
    return Code(one_block(terms, [Block([(0, own)]) for own in formulas]))


def step_of(terms: Terms, column: int, value: Term) -> int | None:
    """If the value is the variable plus or minus a whole constant, that constant."""
    operation, arguments, _, _ = terms.nodes[value]
    is_own = partial(_is_variable, terms, column)
    if is_own(value):
        return 0
    if operation == "+" and is_own(arguments[1]):
        arguments = arguments[::-1]
    step = terms.value(arguments[1]) if operation in ("+", "-") and is_own(arguments[0]) else None
    return (
        int(step) * (1 if operation == "+" else -1)
        if step is not None and abs(step) < 2**53 and step % 1 == 0
        else None
    )


def _is_variable(terms: Terms, column: int, term: Term) -> bool:
    return terms.nodes[term].operation == "variable" and terms.nodes[term].value == column


def _is_power(terms: Terms, term: Term) -> bool:
    """An integer to a negative power has the type of an integer, but is a fraction."""
    return terms.nodes[term].operation == "pow" or (terms.value(term) or 0) % 1 != 0


def _rows(rows: Iterable[Sequence[int]]) -> tuple[Array, Array]:
    rows = list(rows)
    return offsets_of(np.array(list(map(len, rows)), int)), np.array([own for row in rows for own in row], np.int64)
