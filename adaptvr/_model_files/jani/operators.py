"""JANI's operators, in terms of ours."""

from __future__ import annotations

import math
from collections.abc import Callable

from adaptvr._model_files.terms import ONE, ZERO, Term, Terms

Builder = Callable[..., Term]
NAMED_CONSTANTS = {"e": math.e, "π": math.pi}


def _plain(operation: str) -> Builder:
    return lambda terms, *operands: terms.apply(operation, *operands)


def _reciprocal_of(operation: str) -> Builder:
    return lambda terms, x: terms.apply("/", ONE, terms.apply(operation, x))


def _of_reciprocal(operation: str) -> Builder:
    return lambda terms, x: terms.apply(operation, terms.apply("/", ONE, x))


def _sign(terms: Terms, x: Term) -> Term:
    return terms.apply("-", terms.number(terms.apply(">", x, ZERO)), terms.number(terms.apply("<", x, ZERO)))


def _logarithm(terms: Terms, x: Term, base: Term) -> Term:
    if (value := terms.value(base)) in (2, 10):  # These are exact at powers of the base, which matters under `floor`.
        return terms.apply("log2" if value == 2 else "log10", x)
    return terms.apply("/", terms.apply("log", x), terms.apply("log", base))


_RECIPROCALS = {"cot": "tan", "sec": "cos", "csc": "sin", "coth": "tanh", "sech": "cosh", "csch": "sinh"}
_UNARY: dict[str, Builder] = {
    **{own: _plain(own) for own in ("floor", "ceil", "abs")},
    **{prefix + own: _plain(prefix + own) for own in _RECIPROCALS.values() for prefix in ("", "a")},
    **{own: _reciprocal_of(other) for own, other in _RECIPROCALS.items()},
    **{"a" + own: _of_reciprocal("a" + other) for own, other in _RECIPROCALS.items()},
    "¬": _plain("!"),
    "trc": _plain("trunc"),
    "sgn": _sign,
}
_RESPELT = {"∨": "|", "∧": "&", "⇒": "=>", "≠": "!=", "≤": "<=", "≥": ">=", "%": "mod"}
_BINARY: dict[str, Builder] = {
    **{own: _plain(own) for own in ("=", "<", ">", "+", "-", "*", "/", "pow", "min", "max")},
    **{own: _plain(ours) for own, ours in _RESPELT.items()},
    "log": _logarithm,
}
# Each has the keys of its operands, and what builds it from them.
OPERATORS: dict[str, tuple[tuple[str, ...], Builder]] = {
    **{own: (("exp",), build) for own, build in _UNARY.items()},
    **{own: (("left", "right"), build) for own, build in _BINARY.items()},
    "ite": (("if", "then", "else"), _plain("?")),
}

REFUSED = {
    **dict.fromkeys(("aa", "av", "ac"), "arrays"),
    **dict.fromkeys(("da", "dv", "oa", "ov", "empty"), "datatypes"),
    **dict.fromkeys(("Pmin", "Pmax", "Emin", "Emax", "Smin", "Smax", "filter"), "properties inside expressions"),
    **dict.fromkeys(("U", "W", "R", "F", "G"), "nested path formulas"),
    **dict.fromkeys(("∀", "∃"), "path quantifiers"),
    "nondet": "nondeterministic selection",
    "der": "derivatives of continuous variables",
}
