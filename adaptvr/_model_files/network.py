"""The one form that every reader gives: guarded commands over integer variables, which move alone or together.

An action has one or more parts, each a set of commands. It moves by taking one update of one enabled command from every
part, and the weight of that move is the product of theirs. In continuous time a weight is a rate. In discrete time the
weights of a state's moves are scaled to sum to 1, which makes overlapping commands equally likely.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from adaptvr._base.typing import Array
from adaptvr._model_files.limits import LARGEST_INTEGER, MOST_MOVES, MOST_UPDATES, MOST_VARIABLES
from adaptvr._model_files.places import Place, shown
from adaptvr._model_files.terms import ONE, TRUE, ZERO, Term, Terms
from adaptvr._model_files.tuning import MOST_TRIED_VALUES, UNREDUCED_STATES


class Variable(NamedTuple):
    name: str
    initial: int
    place: Place
    low: int = -LARGEST_INTEGER
    high: int = LARGEST_INTEGER
    words: tuple[str, ...] = ()  # Its values 0, 1, … are printed as these, as for a boolean or a location.

    @property
    def is_bounded(self) -> bool:
        return -LARGEST_INTEGER < self.low <= self.high < LARGEST_INTEGER


BOOLEAN = ("false", "true")


class Update(NamedTuple):
    weight: Term
    assignments: tuple[tuple[int, Term], ...]  # Each is a column and its new value, found from the state before.


class Command(NamedTuple):
    guard: Term
    updates: tuple[Update, ...]
    place: Place
    name: str  # This is its module, automaton or reaction.
    is_distribution: bool = False  # If true, the weights of its updates must sum to 1.
    rate: Term = ONE  # This multiplies them. Where it is 0 they are not looked at.

    @property
    def assignments(self) -> list[tuple[int, Term]]:
        """Those of all its updates."""
        return [pair for own in self.updates for pair in own.assignments]

    @property
    def weight_terms(self) -> list[Term]:
        """All that decides whether it moves, and how often."""
        return [self.guard, self.rate, *(own.weight for own in self.updates)]


class Action(NamedTuple):
    name: str  # Commands that move alone may share an action with one part and no name.
    parts: tuple[tuple[int, ...], ...]  # These are positions in `Network.commands`.


Copies = tuple[tuple[tuple[int, ...], ...], ...]  # These are groups of modules, each given by its columns.


@dataclass(frozen=True)
class Network:
    place: Place
    is_continuous: bool
    terms: Terms
    variables: tuple[Variable, ...]
    commands: tuple[Command, ...]
    actions: tuple[Action, ...]
    # A question that looks this far ahead, or further, is refused for this reason, as for an event at a fixed time.
    valid_before: tuple[float, Place, str] | None = None
    copies: Copies = ()  # After each move, the modules of each group are sorted by their values.

    def __post_init__(self) -> None:
        if not self.variables:
            raise self.place.error("The model has no variable, so it has no states to move between.")
        for count, most, what in (
            (len(self.variables), MOST_VARIABLES, "variables"),
            (sum(len(own.updates) for own in self.commands), MOST_UPDATES, "updates"),
            (sum(map(self.move_count, self.actions)), MOST_MOVES, "combinations of synchronising updates"),
        ):
            if count > most:
                raise self.place.error(f"The model has more than {most:,} {what}, which is the limit.")
        for own in self.variables:
            if not -LARGEST_INTEGER <= own.low <= own.high <= LARGEST_INTEGER:
                cause = "is empty" if own.low > own.high else "goes beyond ±2^53, which is the limit"
                raise own.place.error(f"The range of {shown(own.name)}, {own.low:.17g} to {own.high:.17g}, {cause}.")
            if not own.low <= own.initial <= own.high:
                raise own.place.error(
                    f"{shown(own.name)} starts at {own.initial:.17g}, outside its range of {own.low} to {own.high}."
                )
        for action in self.actions:
            self._require_separate_writes(action)

    def _require_separate_writes(self, action: Action) -> None:
        written: set[int] = set()
        for part in action.parts:
            commands = map(self.commands.__getitem__, part)
            own = {column: command for command in commands for column, _ in command.assignments}
            for column in written & own.keys():
                raise own[column].place.error(
                    f"Commands that synchronise on {shown(action.name)} both set {shown(self.variables[column].name)}. "
                    "Set it in only one of them."
                )
            written |= own.keys()

    def move_count(self, action: Action) -> int:
        return math.prod(sum(len(self.commands[own].updates) for own in part) for part in action.parts)

    @property
    def start(self) -> Array:
        return np.array([own.initial for own in self.variables], dtype=np.int64)

    @property
    def is_small(self) -> bool:
        """Whether the ranges allow so few states that it will be solved as it stands."""
        return sum(math.log(own.high - own.low + 1) for own in self.variables) <= math.log(UNREDUCED_STATES)

    def holds_at_start(self, term: Term) -> bool:
        return bool(self.at_start(term))

    def at_start(self, term: Term) -> float:
        return float(self.terms.evaluated([term], self.start[None])[0, 0])

    def possible_values(self, columns: set[int], guard: Term = TRUE) -> Array | None:
        """States with every combination of these variables that the guard might allow, or None if they are too many."""
        terms, order = self.terms, sorted(columns)
        ranges = [range(self.variables[own].low, self.variables[own].high + 1) for own in order]
        if math.prod(map(len, ranges)) > MOST_TRIED_VALUES:
            return None
        grid = np.stack(np.meshgrid(*ranges), axis=-1).reshape(-1, len(order))
        states = np.zeros((len(grid), order[-1] + 1), np.int64)
        states[:, order] = grid
        conditions = [own for own in terms.parts("&", guard) if terms.columns([own]) <= columns]
        return states[terms.evaluated(conditions, states).all(axis=1)]

    def weight(self, command: Command, updates: Iterable[Update] | None = None) -> Term:
        """Of some of a command's updates, by default all. It is 0 where the command is not enabled."""
        terms = self.terms
        if updates is None and command.is_distribution:
            total = ONE
        else:
            total = terms.joined("+", (own.weight for own in (command.updates if updates is None else updates)))
        is_enabled = terms.apply("&", command.guard, terms.apply("!=", command.rate, ZERO))
        return terms.apply("?", is_enabled, terms.apply("*", command.rate, total), ZERO)

    def part_weight(self, part: Sequence[int]) -> Term:
        return self.terms.joined("+", (self.weight(self.commands[own]) for own in part))

    def action_weight(self, action: Action) -> Term:
        return self.terms.joined("*", map(self.part_weight, action.parts))

    @cached_property
    def total_weight(self) -> Term:
        return self.terms.joined("+", map(self.action_weight, self.actions))

    @cached_property
    def is_deadlock(self) -> Term:
        """In terms of the guards, so that it can be read as a target."""
        apply, joined = self.terms.apply, self.terms.joined

        def is_enabled(command: Command) -> Term:
            weights = [ONE] if command.is_distribution else [own.weight for own in command.updates]
            is_positive = joined("|", (apply("!=", own, ZERO) for own in weights))
            return joined("&", [command.guard, apply("!=", command.rate, ZERO), is_positive])

        enabled = list(map(is_enabled, self.commands))
        parts = ([joined("|", map(enabled.__getitem__, part)) for part in own.parts] for own in self.actions)
        return apply("!", joined("|", (joined("&", own) for own in parts)))

    @cached_property
    def is_initial(self) -> Term:
        terms = self.terms
        pairs = ((terms.variable(column), terms.constant(own.initial)) for column, own in enumerate(self.variables))
        return terms.joined("&", (terms.apply("=", *own) for own in pairs))

    def flow(self, rewards: Iterable[tuple[Term, Term]]) -> Term:
        """The mean reward in a unit of time, or in a step, from pairs of the weight of some moves and their reward.

        Only means are ever asked for, so this function of the state can stand in for rewards on moves.
        """
        terms = self.terms
        flow = terms.joined(
            "+", (terms.apply("?", terms.apply("<", ZERO, x), terms.apply("*", x, y), ZERO) for x, y in rewards)
        )
        if self.is_continuous or flow == ZERO:
            return flow
        return terms.apply("/", flow, terms.apply("max", self.total_weight, ONE))


class Reward(NamedTuple):
    of_state: Term = ZERO  # This is for a unit of time, or for a step from the state.
    of_moves: Term = ZERO  # This is from `Network.flow`.


class Query(NamedTuple):
    """A question about the initial state. Times are steps in discrete time, and both ends count.

    - "until": the chance that `goal` holds at some time from `first` to `last`, and `hold` at all times before.
    - "never": 1 less that.
    - "next": the chance that `goal` holds after one move.
    - "total": the mean of `reward` summed over time, until `goal` holds or until `last`. With a `goal` and no `last`,
      it is infinite if that may never hold. With neither, it is the sum over all time.
    - "at time": the mean of `reward` at time `last`.
    - "long run": its long-run mean.
    """

    kind: Literal["until", "never", "next", "total", "at time", "long run"]
    place: Place
    goal: Term | None = None
    hold: Term = TRUE
    reward: Term = ZERO
    first: float = 0
    last: float = math.inf
    threshold: tuple[str, float] | None = None  # This is one of < <= > >=, and what the answer is compared with.
    network: Network | None = None  # If given, it replaces the model's, as when a counter had to be added.


class Reading(NamedTuple):
    """What a reader gives. Each entry is worked out when it is asked for, so an unused one cannot fail."""

    network: Network
    names: Mapping[str, Callable[[], Term]]  # These are the variables, constants and formulas that a query may use.
    labels: Mapping[str, Callable[[], Term]]
    rewards: Mapping[str, Callable[[], Reward]]  # They are in the file's order. One with no name has the key "".
    properties: Mapping[str, Callable[[], Query]]
    settable: tuple[str, ...]  # These are the constants that the caller may give.


Constants = Mapping[str, bool | int | float]
