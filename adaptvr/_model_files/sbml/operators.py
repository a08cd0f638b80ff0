"""MathML's operators as terms. Booleans and numbers stand in for each other, as level 3 version 2 allows."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence

from adaptvr._model_files.places import Unplaced, shown
from adaptvr._model_files.terms import FALSE, ONE, ZERO, Term, Terms

_CIRCULAR = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_RECIPROCALS = dict(zip(("csc", "sec", "cot", "csch", "sech", "coth"), _CIRCULAR, strict=True))
_UNARY = {"abs": "abs", "exp": "exp", "ln": "log", "floor": "floor", "ceiling": "ceil"}
_UNARY |= {own: own for own in _CIRCULAR} | {f"arc{own}": f"a{own}" for own in _CIRCULAR}
_RELATIONS = {"eq": "=", "neq": "!=", "lt": "<", "leq": "<=", "gt": ">", "geq": ">="}
_JOINED = {"plus": "+", "times": "*", "and": "&", "or": "|"}
_LOGIC = ("and", "or", "xor", "not", "implies")
# The fewest and the most arguments. The first of `root` is its degree, and that of `log` its base.
_COUNTS: dict[str, tuple[int, int | None]] = {
    **dict.fromkeys([*_UNARY, *_RECIPROCALS, *(f"arc{own}" for own in _RECIPROCALS), "factorial", "not"], (1, 1)),
    **dict.fromkeys([*_JOINED, "xor"], (0, None)),
    **dict.fromkeys([*_RELATIONS, "min", "max"], (1, None)),
    **dict.fromkeys(["divide", "power", "rem", "quotient", "implies", "neq", "root", "log"], (2, 2)),
    "minus": (1, 2),
}


def truth(terms: Terms, term: Term) -> Term:
    return term if terms.type(term) == "bool" else terms.apply("!=", term, ZERO)


def applied(terms: Terms, name: str, arguments: Sequence[Term]) -> Term:
    if name not in _COUNTS:
        raise Unplaced(f"{shown(name)} is not an operator of SBML's MathML.")
    fewest, most = _COUNTS[name]
    if len(arguments) < fewest or (most is not None and len(arguments) > most):
        raise Unplaced(f"{shown(name)} has too {'few' if len(arguments) < fewest else 'many'} arguments.")
    arguments = [truth(terms, own) if name in _LOGIC else terms.number(own) for own in arguments]
    if name in _JOINED:
        return terms.joined(_JOINED[name], arguments)
    if name in _RELATIONS:
        return terms.joined("&", (terms.apply(_RELATIONS[name], *pair) for pair in itertools.pairwise(arguments)))
    if name in ("min", "max"):
        return functools.reduce(functools.partial(terms.apply, name), arguments)
    if name == "xor":
        return functools.reduce(functools.partial(terms.apply, "!="), arguments, FALSE)
    return _unary(terms, name, *arguments) if len(arguments) == 1 else _binary(terms, name, *arguments)


def _unary(terms: Terms, name: str, x: Term) -> Term:
    if name == "factorial":
        return terms.apply("tgamma", terms.apply("+", x, ONE))
    if name in _RECIPROCALS:
        return terms.apply("/", ONE, terms.apply(_RECIPROCALS[name], x))
    if name.removeprefix("arc") in _RECIPROCALS:
        return terms.apply(f"a{_RECIPROCALS[name.removeprefix('arc')]}", terms.apply("/", ONE, x))
    return terms.apply({"minus": "neg", "not": "!"}.get(name) or _UNARY[name], x)


def _binary(terms: Terms, name: str, x: Term, y: Term) -> Term:
    apply, first = terms.apply, terms.value(x)
    if name == "root":
        return apply("sqrt", y) if first == 2 else apply("pow", y, apply("/", ONE, x))
    if name == "log":
        return apply(f"log{first:.0f}", y) if first in (2, 10) else apply("/", apply("log", y), apply("log", x))
    if name in ("quotient", "rem"):
        quotient = apply("trunc", apply("/", x, y))
        return quotient if name == "quotient" else apply("-", x, apply("*", quotient, y))
    return apply({"minus": "-", "divide": "/", "power": "pow", "implies": "=>"}[name], x, y)
