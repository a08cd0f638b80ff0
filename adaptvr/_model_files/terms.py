"""Typed expressions over a model's variables.

A term is the number of a node in a pool. Equal expressions share a node, and a node comes after its arguments, so every
pass over them is a loop, however deep they nest. A node holds an operation of ours and numbers, never text from a file.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import special

from adaptvr._base.typing import Array
from adaptvr._model_files.limits import MOST_TERMS
from adaptvr._model_files.places import Unplaced

Term = int
Type = Literal["bool", "int", "real"]
FALSE, TRUE, ZERO, ONE = range(4)  # Every pool begins with these.
IN_WORDS = {"bool": "true or false", "int": "an integer", "real": "a real number"}

# These have the names that the C library gives them.
FUNCTIONS: dict[str, Callable[..., Any]] = {
    "exp": np.exp, "log": np.log, "log10": np.log10, "log2": np.log2, "sqrt": np.sqrt, "tgamma": special.gamma,
    "sin": np.sin, "cos": np.cos, "tan": np.tan, "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan,
    "sinh": np.sinh, "cosh": np.cosh, "tanh": np.tanh, "asinh": np.arcsinh, "acosh": np.arccosh, "atanh": np.arctanh,
}  # fmt: skip
ROUNDINGS: dict[str, Callable[..., Any]] = {"floor": np.floor, "ceil": np.ceil, "trunc": np.trunc}
ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "pow": np.power, "min": np.minimum,
    "max": np.maximum, "abs": np.abs, "mod": lambda x, y: x - np.floor(x / y) * y,
}  # fmt: skip
COMPARISONS: dict[str, Callable[..., Any]] = {"=": np.equal, "<": np.less, "<=": np.less_equal}
LOGIC: dict[str, Callable[..., Any]] = {"!": np.logical_not, "&": np.logical_and, "|": np.logical_or}
OPERATIONS = FUNCTIONS | ROUNDINGS | ARITHMETIC | COMPARISONS | LOGIC | {"?": np.where}


class Node(NamedTuple):
    operation: str  # This is "constant", "variable" or a key of OPERATIONS.
    arguments: tuple[Term, ...]
    type: Type
    value: float = 0  # This is a constant's value, or a variable's column in a state.


class Terms:
    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._numbers: dict[Node, Term] = {}
        for value in (False, True, 0, 1):
            self.constant(value)

    def _add(self, node: Node) -> Term:
        if (term := self._numbers.get(node)) is None:
            if (term := len(self.nodes)) >= MOST_TERMS:
                raise Unplaced(f"The model has more than {MOST_TERMS:,} distinct operations, which is the limit.")
            self._numbers[node] = term
            self.nodes.append(node)
        return term

    def constant(self, value: float) -> Term:
        """Its type is that of the Python value: bool, int or float."""
        kind: Type = "bool" if isinstance(value, bool) else "int" if isinstance(value, int) else "real"
        if kind == "int" and abs(value) > 1e308:
            raise Unplaced("This integer is beyond the range of floats.")
        return self._add(Node("constant", (), kind, float(value)))

    def variable(self, column: int, is_boolean: bool = False) -> Term:
        return self._add(Node("variable", (), "bool" if is_boolean else "int", column))

    def type(self, term: Term) -> Type:
        return self.nodes[term].type

    def value(self, term: Term) -> float | None:
        """None unless it is constant. A boolean is 0 or 1."""
        node = self.nodes[term]
        return node.value if node.operation == "constant" else None

    def require(self, term: Term, wanted: Type, what: str) -> Term:
        """An integer will do for a real number."""
        if (found := self.type(term)) != wanted and (found, wanted) != ("int", "real"):
            raise Unplaced(f"{what} must be {IN_WORDS[wanted].replace('real ', '')}, but is {IN_WORDS[found]}.")
        return term

    def fixed(self, term: Term, wanted: Type, what: str) -> float:
        """The value of a term that must be constant. A real number that is whole will do for an integer."""
        if (value := self.value(term)) is None:
            raise Unplaced(f"{what} must be constant, but depends on a variable.")
        if math.isnan(value) or (wanted == "int" and math.isinf(value)):
            raise Unplaced(f"{what} is {value}. Look for a division by 0.")
        if not (wanted == "int" and self.type(term) == "real" and value.is_integer()):
            self.require(term, wanted, what)
        return bool(value) if wanted == "bool" else int(value) if wanted == "int" else value

    def apply(self, operation: str, *arguments: Term) -> Term:
        """A key of OPERATIONS, or one of ``> >= != => <=> neg``. It checks the types, and folds constants."""
        if operation in _REWRITTEN:
            return _REWRITTEN[operation](self, *arguments)
        kind = _result_type(operation, [self.nodes[own].type for own in arguments])
        values = [self.value(own) for own in arguments]
        if None not in values:
            with np.errstate(all="ignore"):
                value = float(OPERATIONS[operation](*map(np.float64, values)))
            return self._add(Node("constant", (), kind, value))
        simpler = self._simplified(operation, arguments, values)
        if simpler is not None and (self.type(simpler) == "bool") == (kind == "bool"):
            return simpler
        return self._add(Node(operation, arguments, kind))

    def _simplified(self, operation: str, arguments: Sequence[Term], values: Sequence[float | None]) -> Term | None:
        first, last = arguments[0], arguments[-1]
        if operation == "?":
            return arguments[2 - int(values[0])] if values[0] is not None else last if arguments[1] == last else None
        if operation in ("&", "|"):
            neutral, absorbing = (TRUE, FALSE) if operation == "&" else (FALSE, TRUE)
            return absorbing if absorbing in arguments else last if first in (neutral, last) else (
                first if last == neutral else None
            )  # fmt: skip
        if operation == "!" and self.nodes[first].operation == "!":
            return self.nodes[first].arguments[0]
        if operation in ("+", "*") and values[0] == (operation == "*"):
            return last
        if operation in ("+", "-", "*", "/", "pow") and values[1] == (operation not in "+-"):
            return first
        if operation == "pow" and values[1] in (2, 3, 4):
            return self.joined("*", [first] * int(values[1]))
        return None

    def joined(self, operation: str, terms: Iterable[Term]) -> Term:
        """Any number of terms under ``+ * & |``."""
        empty = {"+": ZERO, "*": ONE, "&": TRUE, "|": FALSE}[operation]
        return functools.reduce(functools.partial(self.apply, operation), terms, empty)

    def number(self, term: Term) -> Term:
        """A boolean as 0 or 1. A number stays as it is."""
        return self.apply("?", term, ONE, ZERO) if self.type(term) == "bool" else term

    def below(self, roots: Iterable[Term], known: Any = ()) -> list[Term]:
        """The roots and all that they need, each after its arguments. It does not look into `known` terms."""
        seen = {own for own in roots if own not in known}
        pending = list(seen)
        while pending:
            for own in self.nodes[pending.pop()].arguments:
                if own not in seen and own not in known:
                    seen.add(own)
                    pending.append(own)
        return sorted(seen)

    def columns(self, roots: Iterable[Term]) -> set[int]:
        """The variables that they read."""
        return {int(node.value) for own in self.below(roots) if (node := self.nodes[own]).operation == "variable"}

    def parts(self, operation: str, term: Term) -> list[Term]:
        """The distinct operands of a chain of ``&`` or ``|``."""
        found, seen, pending = [], set(), [term]
        while pending:
            if (own := pending.pop()) not in seen:
                seen.add(own)
                if self.nodes[own].operation == operation:
                    pending += reversed(self.nodes[own].arguments)
                else:
                    found.append(own)
        return found

    def substituted(self, roots: Sequence[Term], replacements: Mapping[Term, Term]) -> list[Term]:
        """All the replacements are made at once."""
        new = dict(replacements)
        for term in self.below(roots, replacements):
            operation, arguments, *_ = self.nodes[term]
            changed = tuple(new[own] for own in arguments)
            new[term] = term if changed == arguments else self.apply(operation, *changed)
        return [new[own] for own in roots]

    def evaluated(self, roots: Sequence[Term], states: Array) -> Array:
        """By NumPy, as floats with a row for each state and a column for each root."""
        values: dict[Term, Any] = {}
        with np.errstate(all="ignore"):
            for term in self.below(roots):
                operation, arguments, _, value = self.nodes[term]
                if operation == "variable":
                    values[term] = states[:, int(value)].astype(float)
                elif operation == "constant":
                    values[term] = np.float64(value)
                else:
                    values[term] = OPERATIONS[operation](*(values[own] for own in arguments))
        results = np.empty((len(states), len(roots)))
        for column, term in enumerate(roots):
            results[:, column] = values[term]
        return results


def _result_type(operation: str, types: list[Type]) -> Type:
    if operation == "?":
        if types[0] != "bool":
            raise Unplaced(f"A condition must be true or false, but is {IN_WORDS[types[0]]}.")
        types = types[1:]
    booleans = types.count("bool")
    if operation in ("?", "=") and booleans == 1:
        raise Unplaced(f"`{operation}` has a boolean on one side and a number on the other. Give both the same type.")
    if operation in LOGIC and booleans < len(types):
        raise Unplaced(f"`{operation}` takes true or false, but got a number. Compare it with something, as in x>0.")
    if operation not in (*LOGIC, "?", "=") and booleans:
        raise Unplaced(f"`{operation}` takes numbers, but got a boolean. Turn it into one, as in (b ? 1 : 0).")
    if booleans or operation in COMPARISONS:
        return "bool"
    is_real = operation in FUNCTIONS or operation == "/" or ("real" in types and operation not in ROUNDINGS)
    return "real" if is_real else "int"


_REWRITTEN: dict[str, Any] = {
    ">": lambda terms, x, y: terms.apply("<", y, x),
    ">=": lambda terms, x, y: terms.apply("<=", y, x),
    "!=": lambda terms, x, y: terms.apply("!", terms.apply("=", x, y)),
    "=>": lambda terms, x, y: terms.apply("|", terms.apply("!", x), y),
    "<=>": lambda terms, *both: terms.apply("=", *(terms.require(own, "bool", "Each side of `<=>`") for own in both)),
    "neg": lambda terms, x: terms.apply("-", ZERO, x),
}
