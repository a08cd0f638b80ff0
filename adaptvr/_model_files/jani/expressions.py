"""From JANI expressions to terms, with names looked up and functions written out."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Literal

from adaptvr._model_files.jani.document import Object, by_name, described
from adaptvr._model_files.jani.operators import NAMED_CONSTANTS, OPERATORS, REFUSED
from adaptvr._model_files.limits import MOST_NESTING
from adaptvr._model_files.places import Unplaced, shown
from adaptvr._model_files.terms import Term, Terms, Type

MOST_WORK = 1_000_000  # operations read, counting each call of a function and each instance of an automaton


@dataclass(eq=False)
class Symbol:
    name: str
    kind: Literal["constant", "variable", "transient"]
    type: Type
    node: Object
    define: Callable[[], Term] = field(init=False)  # This works out its value in a state.
    value: Term | ValueError | None = None
    initial: Callable[[], Term] = field(init=False)  # Only a transient variable has this.
    column: int = -1  # Only a variable has this.


@dataclass(eq=False)
class Scope:
    """The names of the model, or of one instance of an automaton."""

    outer: Scope | None = None
    symbols: dict[str, Symbol] = field(default_factory=dict)
    functions: dict[str, Object] = field(default_factory=dict)

    def symbol(self, name: str) -> Symbol:
        if name in self.symbols:
            return self.symbols[name]
        if self.outer is None:
            raise Unplaced(f"No variable or constant named {shown(name)} is declared here.")
        return self.outer.symbol(name)

    def function(self, name: str) -> tuple[Object, Scope]:
        if name in self.functions:
            return self.functions[name], self
        if self.outer is None:
            raise Unplaced(f"No function named {shown(name)} is declared here.")
        return self.outer.function(name)


@dataclass
class Moment:
    """When an expression is read: in a state, or during a move, which first resets the transient variables."""

    is_move: bool = False
    assigned: dict[Symbol, Term] = field(default_factory=dict)  # These are the move's assignments so far.
    read: set[Symbol] = field(default_factory=set)
    calls: dict[tuple[Scope, str, tuple[Term, ...]], Term] = field(default_factory=dict)


class Expressions:
    def __init__(self) -> None:
        self.terms = Terms()
        self.in_state, self.in_move = Moment(), Moment(is_move=True)
        self.predicates: dict[str, Callable[[], Term]] = {}  # Only properties may use these, so they come later.
        self.work = 0
        self._open: list[Symbol | Object] = []  # These are being written out.

    def spend(self, work: int, node: Object) -> None:
        self.work += work
        if self.work > MOST_WORK:
            raise node.error(
                f"With its functions and automata written out, the model has more than {MOST_WORK:,} operations, "
                "which is the limit."
            )

    def term(self, node: Object, key: str, scope: Scope, wanted: Type | None, moment: Moment | None = None) -> Term:
        """Of the expression under `key`, by default in a state."""
        return self._typed(self._walked(node, node.need(key), scope, moment or self.in_state, {}), wanted, node, key)

    def wrapped(self, node: Object, key: str, scope: Scope, wanted: Type, default: Term) -> Term:
        """Of an optional object that holds only an expression, such as a guard."""
        if key not in node:
            return default
        child = node.child(key).only("exp")
        return self._typed(self.term(child, "exp", scope, None), wanted, child, key)

    def fixed(self, node: Object, key: str, scope: Scope, wanted: Type) -> float:
        term = self.term(node, key, scope, None)
        try:
            return self.terms.fixed(term, wanted, f"`{key}`")
        except Unplaced as fault:
            raise node.error(str(fault)) from None

    def value(self, symbol: Symbol) -> Term:
        """In a state. A failure is kept too, so that a long chain of definitions reports its real cause."""
        if symbol.value is None:
            with self._inside(symbol, symbol.node):
                try:
                    symbol.value = symbol.define()
                except ValueError as fault:
                    symbol.value = symbol.node.error(str(fault)) if isinstance(fault, Unplaced) else fault
        if isinstance(symbol.value, ValueError):
            raise symbol.value.with_traceback(None)
        return symbol.value

    def called(self, name: str, arguments: tuple[Term, ...], scope: Scope, moment: Moment) -> Term:
        node, scope = scope.function(name)
        if (key := (scope, name, arguments)) not in moment.calls:
            node.only("name", "type", "parameters", "body")
            parameters = by_name(node.entries("parameters"), "parameter")
            if len(parameters) != len(arguments):
                raise Unplaced(f"{shown(name)} takes {len(parameters)} argument(s), but got {len(arguments)}.")
            bound = {
                own: self.terms.require(term, base_type(parameter), f"The argument {shown(own)} of {shown(name)}")
                for (own, parameter), term in zip(parameters.items(), arguments, strict=True)
            }
            with self._inside(node, node):
                body = self._walked(node, node.need("body"), scope, moment, bound)
            moment.calls[key] = self._typed(body, base_type(node), node, "body")
        return moment.calls[key]

    @contextlib.contextmanager
    def _inside(self, definition: Symbol | Object, node: Object) -> Iterator[None]:
        if any(own is definition for own in self._open):
            raise node.error(f"{shown(node['name'])} is defined in terms of itself. Recursion is not supported.")
        if len(self._open) >= MOST_NESTING:
            raise node.error(f"Definitions are nested more than {MOST_NESTING} deep, which is the limit.")
        self.spend(10, node)
        self._open.append(definition)
        try:
            yield
        finally:
            self._open.pop()

    def _typed(self, term: Term, wanted: Type | None, node: Object, key: str) -> Term:
        try:
            value = self.terms.value(term)
            if wanted == "int" and self.terms.type(term) == "real" and value is not None and value.is_integer():
                return self.terms.constant(int(value))
            return term if wanted is None else self.terms.require(term, wanted, f"`{key}`")
        except Unplaced as fault:
            raise node.error(str(fault)) from None

    def _walked(self, node: Object, root: Any, scope: Scope, moment: Moment, bound: dict[str, Term]) -> Term:
        """With a stack, since exporters nest chains hundreds deep. `node` is always the nearest object."""
        done: list[Term] = []
        pending: list[tuple[Object, Any, int]] = [(node, root, -1)]  # The number is of the operands that are done.
        try:
            while pending:
                node, own, count = pending.pop()
                if count >= 0:
                    operands = tuple(done[len(done) - count :])
                    done[len(done) - count :] = [self._applied(node, operands, scope, moment)]
                elif isinstance(own, Object):
                    inner = _operands(node := own)
                    self.spend(1 + len(inner), node)
                    pending.append((node, None, len(inner)))
                    pending += [(node, operand, -1) for operand in reversed(inner)]
                elif isinstance(own, str):
                    done.append(bound[own] if own in bound else self.named(scope.symbol(own), moment))
                elif not isinstance(own, int | float):
                    raise Unplaced(f"An expression cannot be {described(own)}.")
                elif math.isfinite(own):
                    done.append(self.terms.constant(own))
                else:
                    raise Unplaced("A number here is not finite, or is beyond the range of floats.")
        except Unplaced as fault:
            raise node.error(str(fault)) from None
        self.spend(1, node)
        return done[0]

    def named(self, symbol: Symbol, moment: Moment) -> Term:
        moment.read.add(symbol)
        if symbol in moment.assigned:
            return moment.assigned[symbol]
        if moment.is_move and symbol.kind == "transient":
            return symbol.initial()
        return self.value(symbol)

    def _applied(self, node: Object, operands: tuple[Term, ...], scope: Scope, moment: Moment) -> Term:
        if "op" not in node:
            if (name := node.text("constant")) not in NAMED_CONSTANTS:
                raise Unplaced(f"The named constant {shown(name)} is unknown. JANI has e and π.")
            return self.terms.constant(NAMED_CONSTANTS[name])
        if (operator := node["op"]) in OPERATORS:
            return OPERATORS[operator][1](self.terms, *operands)
        if operator == "call":
            return self.called(node.text("function"), operands, scope, moment)
        if operator in self.predicates:
            return self.predicates[operator]()
        purpose = f", for {REFUSED[operator]}," if operator in REFUSED else ""
        raise Unplaced(f"The operator {shown(operator)}{purpose} is not supported.")


def _operands(node: Object) -> list[Any]:
    if "distribution" in node:
        raise Unplaced("Distribution sampling is not supported. Give each outcome a destination of its own.")
    if "constant" in node:
        node.only("constant")
        return []
    if (operator := node.text("op")) == "call":
        return node.only("op", "function", "args").typed("args", list)
    if operator not in OPERATORS:
        return []
    keys = OPERATORS[operator][0]
    if len(node) > len(keys) + 1:
        node.only("op", *keys)
    return [node.need(key) for key in keys]


def base_type(declaration: Object) -> Type:
    kind = declaration.need("type")
    if isinstance(kind, Object):
        is_bounded = kind.text("kind") == "bounded"
        kind = kind.only("kind", "base", "lower-bound", "upper-bound").text("base") if is_bounded else kind["kind"]
    elif not isinstance(kind, str):
        raise declaration.error(f"`type` must be a string or an object, but is {described(kind)}.")
    if kind not in ("bool", "int", "real"):
        raise declaration.error(
            f"{shown(declaration['name'])} has the type {shown(kind)}, which is not supported. "
            "The types are bool, int, real and their bounded forms."
        )
    return kind
