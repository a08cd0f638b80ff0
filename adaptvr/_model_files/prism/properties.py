"""Properties in PRISM's syntax, singly or in a file."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from adaptvr._model_files.network import Constants, Query, Reading, Reward
from adaptvr._model_files.places import Place, located
from adaptvr._model_files.prism.expressions import Scope, unknown
from adaptvr._model_files.prism.syntax import Syntax, parsed, place_in, place_of, require_short, without_comments
from adaptvr._model_files.terms import FALSE, ONE, TRUE, Term

NAMED = re.compile(r'\s*"([^"\n]*)"\s*:')
DEFINITION = re.compile(r"\s*(const|label|formula)\b")
MARKS = re.compile(r'"[^"\n]*"|[\[({;]|[\])}](?:[ \t]*\n)?')
OPERATOR = re.compile(r"\b[PRST](min|max)?\s*(\{[^{}]{0,200}\}\s*)?(min|max)?\s*(=\s*\?|[<>]=?[\w.\s+-]{1,40})\s*\[")
UNSUPPORTED = {
    r"\bmulti\s*\(": "A multi-objective property",
    r"\b[AE]\s*\[": "The non-probabilistic operator A or E",
    r"<<": "A coalition, as in a game,",
    r"[^RFGU^\s]\s*\{": "A filter in braces",
    r"\^\s*\{|\b[FGU]\s*\{": "A reward-bounded path formula",
    r"\b[FGX][\s(!]+[FG]\b|[&|(]\s*[FGX]\s+[\w\"]|\|\|": "An LTL formula or a conditional probability",
}


@dataclass(frozen=True)
class Properties:
    """Reads them against one model."""

    reading: Reading
    scope: Scope

    @classmethod
    def of(cls, reading: Reading) -> Properties:
        network, terms = reading.network, reading.network.terms
        built_in = {"init": lambda: network.is_initial, "deadlock": lambda: network.is_deadlock}
        return cls(reading, Scope(terms, dict(reading.names), built_in | dict(reading.labels)))

    def stored(self, text: str, file: str, constants: Constants) -> dict[str, Callable[[], Query]]:
        """Those in a file, by name or else by number from "1". One that is not supported fails only when asked for."""
        require_short(text, Place(file))
        found: dict[str, Callable[[], Query]] = {}
        for statement, origin in _statements(without_comments(text), file):
            if DEFINITION.match(statement):
                self.scope.define(parsed(statement, "statement", origin).children[0], origin, constants)
            else:
                name = named[1] if (named := NAMED.match(statement)) else str(len(found) + 1)
                if name in found:
                    raise origin.error("Another property has this name. Rename one.")
                found[name] = partial(self.query, statement, origin)
        return found

    def require_constants(self, constants: Constants) -> None:
        for name in constants:
            if name not in (settable := [*self.reading.settable, *self.scope.settable]):
                unknown("constant", name, settable)

    def query(self, text: str, origin: Place) -> Query:
        self.scope.work = 0
        if named := NAMED.match(text):
            text, origin = text[named.end() :], place_in(origin, text, named.end())
        try:
            (syntax,) = parsed(text, "statement", origin).children
        except ValueError:
            _refuse_by_name(text[:10_000], origin)
            raise
        with located(origin):
            return _Property(self, origin).query(syntax)

    def number(self, text: str, origin: Place) -> Term:
        """An expression, with a boolean as 0 or 1."""
        self.scope.work = 0
        return self.scope.terms.number(self.scope.term(parsed(text, "alone", origin).children[0], origin))


def _statements(text: str, file: str) -> Iterator[tuple[str, Place]]:
    """A property needs no semicolon if its last bracket ends the line."""
    begin, depth, origin = 0, 0, Place(file, 1, 1)
    for mark in MARKS.finditer(text + ";"):
        depth += (mark[0] in "[({") - (mark[0][0] in "])}")
        is_last = mark[0][0] in "])" and mark[0][-1] == "\n" and depth <= 0 and not DEFINITION.match(text, begin)
        if mark[0] == ";" or is_last:
            statement = text[begin : mark.end()]
            if statement.strip("; \t\n"):
                yield statement.lstrip(), place_in(origin, statement, len(statement) - len(statement.lstrip()))
            begin, depth, origin = mark.end(), 0, place_in(origin, statement, len(statement))


def _refuse_by_name(text: str, origin: Place) -> None:
    remedy = "Ask for one P, S, R or T of formulas about the state."
    if len(operators := list(OPERATOR.finditer(text))) > 1:
        place = place_in(origin, text, operators[1].start())
        raise place.error(f"Nested or combined operators are not supported. {remedy}") from None
    if (operators and re.search(r"[-+*/(]\s*$", text[: operators[0].start()])) or re.search(
        r"\]\s*[-+*/]\s*[\w.]+\s*$", text
    ):
        raise origin.error(f"Arithmetic on the result of an operator is not supported. {remedy}") from None
    for pattern, what in UNSUPPORTED.items():
        if found := re.search(pattern, text):
            raise place_in(origin, text, found.start()).error(f"{what} is not supported. {remedy}") from None


class _Property:
    def __init__(self, properties: Properties, origin: Place) -> None:
        self.reading, self.scope, self.origin = properties.reading, properties.scope, origin
        self.terms, self.is_continuous = self.scope.terms, self.reading.network.is_continuous

    def query(self, syntax: Syntax) -> Query:
        place = place_of(self.origin, syntax)
        while syntax.data == "filter":
            kind, syntax, states = syntax.children
            if kind in ("count", "argmin", "argmax") or states is None or not self._is_only_initial(states):
                raise place.error('Only the initial state can be asked about, as by filter(state, ..., "init").')
        if syntax.data not in ("probability", "steady", "reward", "time"):
            raise place.error("This is a definition. Give a property, such as P=? [ F x>5 ].")
        wanted, _, inner = syntax.children[-3:]
        if syntax.data == "probability":
            query = self._probability(inner, place)
        elif syntax.data == "steady":
            query = Query("long run", place, reward=self.terms.number(self._formula(inner)))
        else:
            query = self._reward(inner, self._structure(syntax.children[1]) if syntax.data == "reward" else Reward(ONE))
        if wanted.data == "query":
            return query._replace(place=place)
        bound = self.scope.fixed(wanted.children[1], self.origin, "real", "A threshold")
        if syntax.data in ("probability", "steady") and not 0 <= bound <= 1:
            raise place.error(f"A threshold on a probability must be from 0 to 1, but is {bound:g}.")
        return query._replace(place=place, threshold=(str(wanted.children[0]), bound))

    def _is_only_initial(self, states: Syntax) -> bool:
        return self._formula(states) == self.scope.labels["init"]()

    def _formula(self, syntax: Syntax) -> Term:
        return self.scope.typed(syntax, self.origin, "bool", "A formula about the state")

    def _probability(self, path: Syntax, place: Place) -> Query:
        goal, negated = self._formula(path.children[-1]), partial(self.terms.apply, "!")
        if path.data == "next":
            return Query("next", place, goal)
        operator, bound = path.children[-3:-1]
        hold = self._formula(path.children[0]) if path.data == "until" else FALSE if operator == "G" else TRUE
        times = self._times(bound)
        if operator in ("F", "U"):
            return Query("until", place, goal, hold, first=times[0], last=times[1])
        if operator == "W":  # It fails by (a & !b) U (!a & !b).
            both = partial(self.terms.apply, "&", negated(goal))
            return Query("never", place, both(negated(hold)), both(hold), first=times[0], last=times[1])
        # G b is false R b, which fails by !a U !b.
        return Query("never", place, negated(goal), negated(hold), first=times[0], last=times[1])

    def _time(self, syntax: Syntax) -> float:
        what = "A time" if self.is_continuous else "A number of steps"
        if (time := self.scope.fixed(syntax, self.origin, "real" if self.is_continuous else "int", what)) < 0:
            raise place_of(self.origin, syntax).error(f"{what} cannot be negative, but is {time:g}.")
        return time

    def _times(self, bound: Syntax) -> tuple[float, float]:
        if bound is None:
            return 0, math.inf
        relation, last = bound.children[0], self._time(bound.children[-1])
        step = 0 if self.is_continuous else 1
        first, last = {
            "[": (self._time(bound.children[1]), last), "=": (last, last), "<=": (0, last), "<": (0, last - step),
            ">=": (last, math.inf), ">": (last + step, math.inf),
        }[relation]  # fmt: skip
        if first > last or first == math.inf:
            raise place_of(self.origin, bound).error("This stretch of time is empty. Give its first time first.")
        return first, last

    def _structure(self, syntax: Syntax) -> Reward:
        rewards = self.reading.rewards
        if getattr(syntax, "type", "") == "STRING":
            with located(place_of(self.origin, syntax)):
                if syntax[1:-1] not in rewards:
                    unknown("reward structure", syntax[1:-1], rewards)
            return rewards[syntax[1:-1]]()
        number = 1 if syntax is None else int(self.scope.fixed(syntax, self.origin, "int", "A structure's number"))
        if not 1 <= number <= len(rewards):
            raise place_of(self.origin, syntax).error(
                f"There is no reward structure number {number}, as the model has {len(rewards)}. For the mean of an "
                "expression at a time, use `mean`."
            )
        return list(rewards.values())[number - 1]()

    def _reward(self, path: Syntax, reward: Reward) -> Query:
        if path.data == "instant":
            return Query("at time", self.origin, reward=reward.of_state, last=self._time(path.children[0]))
        query = Query("total", self.origin, reward=self.terms.apply("+", *reward))
        if path.data == "long_run":
            return query._replace(kind="long run")
        if path.data == "reach":
            return query._replace(goal=self._formula(path.children[0]))
        return query if path.children[0] is None else query._replace(last=self._time(path.children[0]))
