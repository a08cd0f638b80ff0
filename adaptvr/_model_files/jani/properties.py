"""From a JANI property to a query."""

from __future__ import annotations

import math
from typing import Any

from adaptvr._model_files.jani.automata import System
from adaptvr._model_files.jani.document import Object
from adaptvr._model_files.jani.expressions import Expressions, Scope
from adaptvr._model_files.jani.rewards import MoveReward
from adaptvr._model_files.limits import LARGEST_INTEGER
from adaptvr._model_files.network import Query
from adaptvr._model_files.places import shown
from adaptvr._model_files.terms import FALSE, ONE, TRUE, ZERO, Term, Type

MOST_REWARD_BOUNDS = 10  # Each adds a variable to a copy of the model.
_QUANTITIES = ("Pmin", "Pmax", "Emin", "Emax", "Smin", "Smax")  # With no choices, the least and the greatest agree.
_COMPARISONS = {"<": "<", "≤": "<=", ">": ">", "≥": ">=", "=": "=", "≠": "!="}
_MIRRORED = str.maketrans("<>", "><")
_AT_EXTREMES = {("=", 0.0): "<=", ("!=", 0.0): ">", ("=", 1.0): ">=", ("!=", 1.0): "<"}  # These are for probabilities.
_BOUNDS = ("step-bounds", "time-bounds", "reward-bounds")


def _operator(node: Any) -> str:
    return node["op"] if isinstance(node, Object) and isinstance(node.get("op"), str) else ""


class Properties:
    def __init__(self, expressions: Expressions, scope: Scope, system: System) -> None:
        self.expressions, self.terms, self.scope, self.system = expressions, expressions.terms, scope, system
        self.is_continuous = system.network.is_continuous

    def query(self, declaration: Object) -> Query:
        holder, node = declaration, declaration.only("name", "expression").need("expression")
        if _operator(node) == "filter":
            # Over the one initial state, these all give the value there.
            if (function := node.text("fun")) not in ("values", "min", "max", "sum", "avg", "∀", "∃"):
                raise node.error(f"The filter function {shown(function)} is not supported. Use `values`.")
            if _operator(node.only("op", "fun", "values", "states").need("states")) != "initial":
                raise node.error("A filter over states other than `initial` is not supported.")
            holder, node = node, node.need("values")
        if _operator(node) in _QUANTITIES:
            return self._quantity(node)
        if _operator(node) in _COMPARISONS:
            for side, other in (("left", "right"), ("right", "left")):
                if _operator(node.get(side)) in _QUANTITIES:
                    return self._compared(node.only("op", "left", "right"), side, other)
        found = f"the operator {shown(_operator(node))}" if _operator(node) else "a plain value"
        raise holder.error(
            f"A property with {found} at its top is not supported. It must be one of {', '.join(_QUANTITIES)}, or "
            "compare one of them with a constant."
        )

    def _term(self, node: Object, key: str, wanted: Type | None) -> Term:
        return self.expressions.term(node, key, self.scope, wanted)

    def _number(self, node: Object, key: str) -> float:
        return self.expressions.fixed(node, key, self.scope, "real")

    def _bound(self, node: Object, key: str) -> float:
        if not 0 <= (value := self._number(node, key)) < math.inf:
            raise node.error(f"`{key}` must be finite and not negative, but is {value:g}.")
        return value

    def _compared(self, node: Object, side: str, other: str) -> Query:
        comparison, value = _COMPARISONS[node["op"]], self._number(node, other)
        if side == "right":
            comparison = comparison.translate(_MIRRORED)
        if comparison in ("=", "!="):
            if node[side]["op"][0] != "P" or (comparison, value) not in _AT_EXTREMES:
                raise node.error("`=` and `≠` can only compare a probability with 0 or 1. Use one of < ≤ > ≥.")
            comparison = _AT_EXTREMES[comparison, value]
        return self._quantity(node[side])._replace(threshold=(comparison, value))

    def _quantity(self, node: Object) -> Query:
        return {"P": self._probability, "E": self._expectation, "S": self._long_run}[node["op"][0]](node)

    def _probability(self, node: Object) -> Query:
        apply, path = self.terms.apply, node.only("op", "exp").need("exp")
        if (operator := _operator(path)) in ("F", "G"):
            left = TRUE if operator == "F" else FALSE
            right = self._term(path.only("op", "exp", *_BOUNDS), "exp", "bool")
        elif operator in ("U", "W", "R"):
            left, right = (self._term(path.only("op", "left", "right", *_BOUNDS), x, "bool") for x in ("left", "right"))
        else:
            found = f", not {shown(operator)}" if operator else ""
            raise node.error(f"The path formula of a probability must be one of U, F, G, W and R{found}.")
        if operator in ("U", "F"):
            return self._bounded(Query("until", node.place, goal=right, hold=left), path)
        if operator == "W":
            failure = apply("!", apply("|", left, right))
            return self._bounded(Query("never", node.place, goal=failure, hold=apply("!", right)), path)
        return self._bounded(Query("never", node.place, goal=apply("!", right), hold=apply("!", left)), path)

    def _bounded(self, query: Query, path: Object) -> Query:
        times = [path.child("time-bounds")] if "time-bounds" in path else []
        counted: list[tuple[Object, Object | None]] = []  # Each has its reward, or None for the number of steps.
        if "step-bounds" in path and self.is_continuous:
            counted.append((path.child("step-bounds"), None))
        elif "step-bounds" in path:
            times.append(path.child("step-bounds"))
        if len(reward_bounds := path.entries("reward-bounds")) > MOST_REWARD_BOUNDS:
            raise path.error(f"This has more than {MOST_REWARD_BOUNDS} reward bounds, which is the limit.")
        for own in reward_bounds:
            kinds = self._accumulated(own.only("exp", "accumulate", "bounds"))
            is_clock = kinds == {"time"} or (len(kinds) == 1 and not self.is_continuous)
            if is_clock and self.terms.value(self._term(own, "exp", "real")) == 1:
                times.append(own.child("bounds"))
            elif kinds == {"steps"}:
                counted.append((own.child("bounds"), own))
            else:
                raise own.error("A reward bound is supported only if it accumulates `steps` and nothing else.")

        intervals = [self._interval(own, not self.is_continuous) for own in times]
        first, is_after = max((start for start, _ in intervals), default=(0, False))
        last, is_closed = min((end for _, end in intervals), default=(math.inf, True))
        if path["op"] == "W" and (first or is_after):
            raise path.error("A lower bound on `W` is not supported.")
        is_empty = first > last or (first == last and (is_after or not is_closed))
        # An open end of an interval of time matters only at 0, where the goal may hold although `hold` does not.
        if is_empty or (is_after and not self.system.network.holds_at_start(query.hold)):
            query = query._replace(goal=FALSE, last=0)
        else:
            query = query._replace(first=first, last=last)

        system = self.system
        for bounds, reward in counted:
            (least, _), (most, _) = self._interval(bounds, True)
            if least > 0:
                raise bounds.error("A lower bound on a reward, or on the steps of a CTMC, is not supported.")
            if most == math.inf:
                continue
            if most >= LARGEST_INTEGER - 1:
                raise bounds.error("This bound goes beyond 2^53, which is the limit.")
            on_moves = self._on_moves(reward, system) if reward else MoveReward(self.expressions, system, bounds, _one)
            system, total = on_moves.counted(int(most))
            is_within = self.terms.apply("<=", total, self.terms.constant(int(most)))
            goal, hold = (self.terms.apply("&", own or FALSE, is_within) for own in (query.goal, query.hold))
            query = query._replace(goal=goal, hold=hold, network=system.network)
        return query

    def _interval(self, node: Object, is_whole: bool) -> tuple[tuple[float, bool], tuple[float, bool]]:
        """The lower end and whether it is open, then the upper end and whether it is closed. Whole ends are closed."""
        node.only("lower", "lower-exclusive", "upper", "upper-exclusive")
        low = self._bound(node, "lower") if "lower" in node else 0
        high = self._bound(node, "upper") if "upper" in node else math.inf
        is_after, is_before = (
            node.typed(f"{own}-exclusive", bool, False) and own in node for own in ("lower", "upper")
        )
        if not is_whole:
            return (low, is_after), (high, not is_before)
        if high < math.inf:
            high = math.ceil(high) - 1 if is_before else math.floor(high)
        return (math.floor(low) + 1 if is_after else math.ceil(low), False), (high, True)

    def _accumulated(self, node: Object) -> set[str]:
        for own in (kinds := node.entries("accumulate", str)):
            if own not in ("steps", "time", "exit"):
                raise node.error(f"`accumulate` takes steps, time and exit, but got {shown(own)}.")
        return set(kinds)

    def _on_moves(self, node: Object, system: System) -> MoveReward:
        return MoveReward(
            self.expressions, system, node, lambda now: self.expressions.term(node, "exp", self.scope, "real", now)
        )

    def _rate(self, node: Object, kinds: set[str]) -> Term:
        """The mean reward in a unit of time, or in a step."""
        terms, network = self.terms, self.system.network
        parts = [self._on_moves(node, self.system).flow()] if "steps" in kinds else []
        value = self._term(node, "exp", "real") if kinds != {"steps"} else ZERO
        if not self.is_continuous:
            # Storm lets no time pass in a DTMC, while a step is the natural unit. Only here do both give an answer.
            if kinds == {"steps", "time"} and terms.value(value) != 0:
                raise node.error(
                    "In a DTMC, tools differ on what `time` adds to `steps`. For a reward in each state, use `exit`."
                )
            return terms.joined("+", [*parts, value])
        if "exit" in kinds:
            parts.append(network.flow([(network.total_weight, value)]))
        return terms.joined("+", [*parts, value] if "time" in kinds else parts)

    def _expectation(self, node: Object) -> Query:
        node.only("op", "exp", "accumulate", "reach", "step-instant", "time-instant")
        if "step-instant" in node and self.is_continuous:
            raise node.error("`step-instant` is not supported in a CTMC. Use `time-instant`.")
        last = min(
            (self._bound(node, own) for own in ("step-instant", "time-instant") if own in node), default=math.inf
        )
        if not self.is_continuous and last < math.inf:
            last = math.floor(last)
        if kinds := self._accumulated(node):
            goal = self._term(node, "reach", "bool") if "reach" in node else None
            return Query("total", node.place, goal=goal, reward=self._rate(node, kinds), last=last)
        if "reach" in node or last == math.inf:
            raise node.error(
                "An expectation without `accumulate` is supported only at a `step-instant` or `time-instant`, with no "
                "`reach`. Say what to accumulate: steps, time or exit."
            )
        return Query("at time", node.place, reward=self._term(node, "exp", "real"), last=last)

    def _long_run(self, node: Object) -> Query:
        if kinds := self._accumulated(node.only("op", "exp", "accumulate")):
            return Query("long run", node.place, reward=self._rate(node, kinds))
        value = self._term(node, "exp", None)
        # Storm has written long-run rewards on moves with no `accumulate`, and reads them so.
        if self.terms.type(value) != "bool" and (on_moves := self._on_moves(node, self.system)).is_assigned:
            value = self.terms.apply("+", value, on_moves.flow())
        return Query("long run", node.place, reward=self.terms.number(value))


def _one(_: object) -> Term:
    return ONE
