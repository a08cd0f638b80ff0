"""Where in a file something stands, and the errors that say so."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

from adaptvr._base.text_table import printable


class Place(NamedTuple):
    file: str
    line: int = 0  # Both count from 1. With 0 they are left out.
    column: int = 0

    def __str__(self) -> str:
        return self.file + f", line {self.line}" * bool(self.line) + f", column {self.column}" * bool(self.column)

    def error(self, cause: str) -> ValueError:
        return ValueError(printable(f"{self}: {cause}"))


class Unplaced(ValueError):
    """A fault that is found where its place is not known. `located` adds that."""


@contextlib.contextmanager
def located(place: Place) -> Iterator[None]:
    try:
        yield
    except Unplaced as fault:
        raise place.error(str(fault)) from None


def shown(text: object) -> str:
    """A name or a value from a file, short enough for a message."""
    text = str(text)
    return f"`{text if len(text) <= 60 else text[:57] + '...'}`"
