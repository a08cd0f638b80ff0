"""MathML formulas as terms, with calls to the model's functions written out."""

from __future__ import annotations

import contextlib
import math
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping

from adaptvr._model_files.places import Place, located, shown
from adaptvr._model_files.sbml.elements import Element
from adaptvr._model_files.sbml.operators import applied, truth
from adaptvr._model_files.sbml.work import Task, Work
from adaptvr._model_files.terms import Term, Terms

_CONSTANTS = {
    "true": True, "false": False, "pi": math.pi, "exponentiale": math.e, "infinity": math.inf, "notanumber": math.nan,
}  # fmt: skip
_AVOGADRO = 6.02214179e23  # SBML fixes it at this older value.
_SYMBOLS = "http://www.sbml.org/sbml/symbols/"
_QUALIFIERS = {"root": ("degree", 2.0), "log": ("logbase", 10.0)}
_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|inf|infinity|nan)", re.IGNORECASE | re.ASCII)

Locals = Mapping[str, Term]


class _Arguments(dict[str, Term]):
    """The locals of a function's body, which may use no other names."""


class Formulas(ABC):
    def __init__(self, terms: Terms, work: Work, functions: Mapping[str, Element], time: Term | None) -> None:
        """With no `time`, a formula that reads it is refused."""
        self.terms, self.work = terms, work
        self._functions, self._time = functions, time
        self._calls: dict[tuple[str, tuple[Term, ...]], Term] = {}
        self._under_way: set[str] = set()

    @abstractmethod
    def _symbol(self, name: str, place: Place) -> Task[Term]:
        """What a name of the model means in a formula."""

    def number(self, formula: Element) -> Term:
        with located(formula.place):
            return self.terms.number(self.work.run(self._term(formula, {})))

    def condition(self, formula: Element) -> Term:
        with located(formula.place):
            return truth(self.terms, self.work.run(self._term(formula, {})))

    @contextlib.contextmanager
    def _defining(self, name: str, place: Place) -> Iterator[None]:
        if name in self._under_way:
            raise place.error(f"{shown(name)} is defined in terms of itself. Break the cycle.")
        self._under_way.add(name)
        try:
            yield
        finally:
            self._under_way.remove(name)

    def _term(self, element: Element, local: Locals) -> Task[Term]:
        name, place = element.name, element.place
        if name == "ci":
            own = _name(element)
            if own not in local and isinstance(local, _Arguments):
                raise place.error(f"{shown(own)} is not an argument of this function. Pass it as one.")
            return local[own] if own in local else (yield self._symbol(own, place))
        if name == "cn":
            return self.terms.constant(_number(element))
        if name == "csymbol":
            return self._built_in(element)
        if name in _CONSTANTS:
            return self.terms.constant(_CONSTANTS[name])
        if name in ("math", "semantics"):
            return (yield self._term(_parts(element, 1)[0], local))
        if name == "piecewise":
            return (yield self._piecewise(element, local))
        if name == "apply":
            return (yield self._applied(element, local))
        raise place.error(f"{shown(name)} cannot stand here in a formula.")

    def _built_in(self, element: Element) -> Term:
        name = element.attributes.get("definitionURL", "").strip().removeprefix(_SYMBOLS)
        if name == "avogadro":
            return self.terms.constant(_AVOGADRO)
        if name == "time" and self._time is not None:
            return self._time
        raise element.place.error(
            f"This formula uses {shown(name)}, which is not supported. Rates, the rules that they need, and the values "
            "that events set may depend only on the present state."
        )

    def _piecewise(self, element: Element, local: Locals) -> Task[Term]:
        terms, pieces = self.terms, list(_parts(element))
        if pieces and pieces[-1].name == "otherwise":
            result = yield self._term(_parts(pieces.pop(), 1)[0], local)
        else:
            result = terms.constant(math.nan)
        for piece in reversed(pieces):
            if piece.name != "piece":
                raise piece.place.error(f"{shown(piece.name)} cannot stand here in `piecewise`.")
            value = yield self._term(_parts(piece, 2)[0], local)
            condition = yield self._term(piece.children[1], local)
            result = terms.apply("?", truth(terms, condition), terms.number(value), terms.number(result))
        return result

    def _applied(self, element: Element, local: Locals) -> Task[Term]:
        if not element.children:
            raise element.place.error("This `apply` has no operator.")
        head, *operands = _parts(element)
        arguments = []
        if head.name == "csymbol":
            raise head.place.error(
                f"The function {shown(head.attributes.get('definitionURL', '').removeprefix(_SYMBOLS))} is not "
                "supported. A formula may depend only on the present state."
            )
        _parts(head, 0, has_text=head.name == "ci")
        if head.name in _QUALIFIERS:
            qualifier, default = _QUALIFIERS[head.name]
            if operands and operands[0].name == qualifier:
                operands[0] = _parts(operands[0], 1)[0]
            else:
                arguments.append(self.terms.constant(default))
        for own in operands:
            arguments.append((yield self._term(own, local)))
        if head.name == "ci":
            return (yield self._called(_name(head), tuple(arguments), head.place))
        with located(head.place):
            return applied(self.terms, head.name, arguments)

    def _called(self, name: str, arguments: tuple[Term, ...], place: Place) -> Task[Term]:
        if (name, arguments) not in self._calls:
            if name not in self._functions:
                raise place.error(f"The function {shown(name)} is not defined.")
            parameters, body = _definition(name, self._functions[name])
            if len(parameters) != len(arguments):
                raise place.error(f"{shown(name)} takes {len(parameters)} arguments, but is given {len(arguments)}.")
            with self._defining(name, place):
                local = _Arguments(zip(parameters, arguments, strict=True))
                self._calls[name, arguments] = yield self._term(body, local)
        return self._calls[name, arguments]


def _definition(name: str, function: Element) -> tuple[list[str], Element]:
    if function.is_placeholder:
        raise function.place.error(
            f"The function {shown(name)} is annotated as a random draw or a rate of change, which is not supported."
        )
    found = function.child("math")
    while found and found.name in ("math", "semantics"):
        found = _parts(found, 1)[0]
    if not found or found.name != "lambda" or not found.children:
        raise function.place.error(f"The function {shown(name)} has no `lambda` with a body.")
    *heads, body = _parts(found)
    parameters = [_name(own.children[0]) for own in heads if own.name == "bvar" and _parts(own, 1)[0].name == "ci"]
    if len(set(parameters)) < len(heads):
        raise found.place.error(f"Each argument of {shown(name)} must be a `bvar` with a name of its own.")
    return parameters, body


def _parts(element: Element, count: int | None = None, has_text: bool = False) -> list[Element]:
    if element.text and not has_text:
        raise element.place.error(f"{shown(element.name)} has stray text. Put a name in `ci`, and a number in `cn`.")
    if count not in (None, len(element.children)):
        raise element.place.error(f"{shown(element.name)} has {len(element.children)} parts, but must have {count}.")
    return element.children


def _name(element: Element) -> str:
    _parts(element, 0, has_text=True)
    return element.text[0]


def _number(element: Element) -> float:
    pieces = [own.strip() for own in element.text[0].split("\0")]
    kind = element.attributes.get("type", "real").strip()
    count = {"real": 1, "double": 1, "integer": 1, "rational": 2, "e-notation": 2}.get(kind)
    is_plain = len(pieces) == count == len(element.children) + 1 and element.attributes.get("base", "10") == "10"
    if is_plain and all(map(_NUMBER.fullmatch, pieces)):
        with contextlib.suppress(ValueError, ZeroDivisionError):
            if kind == "rational":
                return float(pieces[0]) / float(pieces[1])
            if kind == "e-notation":
                mantissa, _, exponent = pieces[0].lower().partition("e")  # libsbml has written 1e-05 <sep/> 0.
                return float(f"{mantissa}e{int(exponent or 0) + int(pieces[1])}")
            return float(pieces[0])
    raise element.place.error(f"{shown(' '.join(pieces))} is not a decimal number of the type {shown(kind)}.")
