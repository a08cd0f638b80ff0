"""The XML of a file as a tree with places. It expands no entities, and leaves out what has no bearing on the model."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import NoReturn
from xml.parsers import expat

from adaptvr._model_files.limits import MOST_NESTING
from adaptvr._model_files.places import Place, shown

MOST_FORMULA_NESTING = 10_000  # Exporters write a long sum as one <apply> in another.
MOST_ELEMENTS = 1_000_000
MOST_CHARACTERS = 2_000  # of a name or number in a formula
MATHML = "http://www.w3.org/1998/Math/MathML"

_CORE = re.compile(r"http://www\.sbml\.org/sbml/level(\d)(/version\d(/core)?)?")
_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d/(\w+)/version\d+")
_CHANGE_THE_MEANING = ("arrays", "comp", "dyn", "multi", "qual", "spatial")  # whatever the file says of them
_LEFT_OUT = ("notes", "annotation", "annotation-xml", "message", "listOfUnitDefinitions")
# With these annotations a function stands for a random draw or a derivative, and its body is only a placeholder.
_PLACEHOLDERS = ("http://sbml.org/annotations/distribution", "http://sbml.org/annotations/symbols")


@dataclass(eq=False, repr=False, slots=True)
class Element:
    name: str
    attributes: dict[str, str]
    place: Place
    is_math: bool
    children: list[Element] = field(default_factory=list)
    text: list[str] = field(default_factory=list)  # A ci or cn has one piece, with a NUL for each <sep/>.
    is_placeholder: bool = False

    def child(self, name: str) -> Element | None:
        return next((own for own in self.children if own.name == name), None)


class Tree:
    def __init__(self, text: str, file: str) -> None:
        self.namespace = ""
        self.packages: dict[str, str] = {}  # These are the names of the optional ones, by namespace.
        self.mentioned: set[str] = set()  # These are the names in all formulas.
        self._file = file
        self._open = [Element("", {}, Place(file), False)]
        self._skipped = self._count = 0
        self._parser = parser = expat.ParserCreate("utf-8", " ")
        parser.StartDoctypeDeclHandler = parser.EntityDeclHandler = self._refuse_declaration
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler = self._text
        try:
            parser.Parse(text.encode("utf-8", "surrogatepass"), True)
        except expat.ExpatError as fault:
            place = Place(file, fault.lineno, fault.offset + 1)
            raise place.error(f"This is not well-formed XML: {expat.ErrorString(fault.code)}.") from None
        self.root = self._open[0].children[0]

    @property
    def _place(self) -> Place:
        return Place(self._file, self._parser.CurrentLineNumber, self._parser.CurrentColumnNumber + 1)

    def _refuse_declaration(self, *_: object) -> NoReturn:
        raise self._place.error("A DOCTYPE or entity declaration is not allowed, and SBML needs none. Remove it.")

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        namespace, _, name = tag.rpartition(" ")
        parent, is_math = self._open[-1], namespace == MATHML
        self._count += 1
        if self._count > MOST_ELEMENTS:
            raise self._place.error(f"The file has more than {MOST_ELEMENTS:,} XML elements, which is the limit.")
        if len(self._open) + self._skipped > (most := MOST_FORMULA_NESTING if is_math else MOST_NESTING):
            raise self._place.error(f"XML elements are nested more than {most:,} deep, which is the limit.")
        if len(self._open) == 1:
            self._read_root(namespace, name, attributes)
        if self._skipped or name in _LEFT_OUT or namespace in self.packages:
            if not self._skipped and self.packages.get(namespace) in _CHANGE_THE_MEANING:
                raise self._package_error(self.packages[namespace])
            parent.is_placeholder |= namespace in _PLACEHOLDERS
            self._skipped += 1
            return
        if namespace != (wanted := MATHML if parent.is_math or name == "math" else self.namespace):
            raise self._place.error(f"The element {shown(name)} must be in the namespace {shown(wanted)}.")
        if name == "sep":
            parent.text.append("\0")
        element = Element(name, {key: own for key, own in attributes.items() if " " not in key}, self._place, is_math)
        parent.children.append(element)
        self._open.append(element)

    def _end(self, _: str) -> None:
        if self._skipped:
            self._skipped -= 1
        elif (element := self._open.pop()).name in ("ci", "cn"):
            element.text = ["".join(element.text).strip()]
            if len(element.text[0]) > MOST_CHARACTERS:
                raise element.place.error(f"This has more than {MOST_CHARACTERS:,} characters, which is the limit.")
            self.mentioned.add(element.text[0])

    def _text(self, text: str) -> None:
        if not self._skipped and (self._open[-1].name in ("ci", "cn", "csymbol") or not text.isspace()):
            self._open[-1].text.append(text)

    def _read_root(self, namespace: str, name: str, attributes: dict[str, str]) -> None:
        if name != "sbml":
            raise self._place.error(f"This is not SBML: its outermost element is {shown(name)}, not `sbml`.")
        if not (core := _CORE.fullmatch(namespace)):
            raise self._place.error(f"The namespace of `sbml` is {shown(namespace)}, which is not one of SBML's.")
        if core[1] not in "23":
            raise self._place.error(f"SBML level {core[1]} is not supported. Convert the file to level 2 or 3.")
        self.namespace = namespace
        for key, value in attributes.items():
            if key.endswith(" required") and (own := key.removesuffix(" required")) not in (namespace, MATHML):
                self.packages[own] = package = found[1] if (found := _PACKAGE.fullmatch(own)) else own
                # This package only allows level 3 version 2's functions in version 1.
                if value.strip() not in ("false", "0") and package != "l3v2extendedmath":
                    raise self._package_error(package)

    def _package_error(self, package: str) -> ValueError:
        remedy = "Flatten the model first, as libsbml can." if package == "comp" else "Export it as core SBML."
        return self._place.error(f"The model needs the SBML package {shown(package)}, which is not supported. {remedy}")
