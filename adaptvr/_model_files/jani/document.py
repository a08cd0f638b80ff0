"""JSON whose objects know where they stand in the file, and check the type of what is taken from them."""

from __future__ import annotations

import bisect
import json
import re
from collections import Counter
from collections.abc import Iterable
from functools import cached_property
from typing import Any

from adaptvr._model_files.places import Place, shown

MOST_DEPTH = 900  # The parser of `json` recurses, and Python allows 1,000 frames.
MOST_OBJECTS = 500_000
LONGEST_NAME = 1_000  # Each instance of an automaton copies its names.
# The closing quote is optional so that an unclosed string is scanned only once.
_STRING_OR_BRACKET = re.compile(r'"(?:[^"\\]++|\\.)*+"?|[{}\[\]]')
_IN_WORDS = {str: "a string", list: "a list", bool: "true or false", int: "a number", float: "a number"}
_REQUIRED: Any = object()


class Source:
    def __init__(self, text: str, file: str) -> None:
        self.text, self.file = text, file

    @cached_property
    def _line_starts(self) -> list[int]:
        return [0, *(own.end() for own in re.finditer("\n", self.text))]

    def place(self, offset: int) -> Place:
        line = bisect.bisect_right(self._line_starts, offset)
        return Place(self.file, line, offset - self._line_starts[line - 1] + 1)


class Object(dict[str, Any]):
    __slots__ = ("offset", "source")
    offset: int
    source: Source

    @property
    def place(self) -> Place:
        return self.source.place(self.offset)

    def error(self, cause: str) -> ValueError:
        return self.place.error(cause)

    def only(self, *keys: str) -> Object:
        """Refuse other keys, since they may change the meaning."""
        for key in self:
            if key not in keys:
                raise self.error(f"The key {shown(key)} is not supported here. The keys are {', '.join(keys)}.")
        return self

    def need(self, key: str) -> Any:
        if key not in self:
            raise self.error(f"This object needs the key `{key}`.")
        return self[key]

    def typed(self, key: str, kind: type, default: Any = _REQUIRED) -> Any:
        if key not in self and default is not _REQUIRED:
            return default
        if type(value := self.need(key)) is not kind:
            raise self.error(f"`{key}` must be {_IN_WORDS.get(kind, 'an object')}, but is {described(value)}.")
        return value

    def text(self, key: str) -> str:
        return self.typed(key, str)

    def child(self, key: str) -> Object:
        return self.typed(key, Object)

    def entries(self, key: str, kind: type = dict, is_required: bool = False) -> list[Any]:
        """A list, by default of objects. If it is required, it must not be empty either."""
        found = self.typed(key, list, _REQUIRED if is_required else [])
        if is_required and not found:
            raise self.error(f"`{key}` must not be empty.")
        for own in found:
            if not isinstance(own, kind):
                wanted = _IN_WORDS.get(kind, "an object")
                raise self.error(f"Each entry of `{key}` must be {wanted}, but one is {described(own)}.")
        return found


def described(value: object) -> str:
    return "null" if value is None else _IN_WORDS.get(type(value), "an object")


def by_name(objects: Iterable[Object], what: str) -> dict[str, Object]:
    found: dict[str, Object] = {}
    for own in objects:
        if len(name := own.text("name")) > LONGEST_NAME:
            raise own.error(f"The name {shown(name)} has more than {LONGEST_NAME:,} characters, which is the limit.")
        if found.setdefault(name, own) is not own:
            raise own.error(f"The {what} {shown(name)} is declared twice. Rename one.")
    return found


def parsed(text: str, file: str) -> Object:
    source = Source(text, file)
    offsets = iter(_object_offsets(source))

    def completed(pairs: list[tuple[str, Any]]) -> Object:
        pairs = [own for own in pairs if own[0] != "comment" and not own[0].startswith("x-")]  # These are only notes.
        own = Object(pairs)
        own.source, own.offset = source, next(offsets)
        if len(own) < len(pairs):
            ((key, _),) = Counter(key for key, _ in pairs).most_common(1)
            raise own.error(f"This object has the key {shown(key)} twice. Remove one.")
        return own

    try:
        # `int` raises on thousands of digits. As a float such a number is infinite, and is refused where it is used.
        root = json.loads(text, object_pairs_hook=completed, parse_int=lambda x: int(x) if len(x) < 300 else float(x))
    except json.JSONDecodeError as fault:
        raise source.place(fault.pos).error(f"This is not valid JSON: {fault.msg.removesuffix(' at')}.") from None
    except RecursionError:
        raise source.place(0).error(
            f"The JSON nests deeper than Python's recursion limit allows. At most {MOST_DEPTH} levels are read."
        ) from None
    if not isinstance(root, Object):
        raise source.place(0).error(f"A JANI file holds one JSON object, but this holds {described(root)}.")
    return root


def _object_offsets(source: Source) -> list[int]:
    """Where each object opens, in the order in which they close, which is the order in which `json` makes them."""
    text, opened, offsets = source.text, [], []
    for match in _STRING_OR_BRACKET.finditer(text):
        if (character := text[start := match.start()]) in "{[":
            opened.append(start)
            if len(opened) > MOST_DEPTH:
                raise source.place(start).error(
                    f"The JSON is nested more than {MOST_DEPTH} deep, which is the limit. "
                    "Split a long chain of operators into bracketed groups."
                )
        elif character != '"' and opened:
            start = opened.pop()
            if character == "}":
                offsets.append(start)
                if len(offsets) > MOST_OBJECTS:
                    raise source.place(start).error(f"The JSON has more than {MOST_OBJECTS:,} objects, the limit.")
    return offsets
