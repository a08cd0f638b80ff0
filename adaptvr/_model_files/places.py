"""Where in a file something stands, and the errors that say so."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import NamedTuple


class Place(NamedTuple):
    file: str
    line: int = 0  # Both count from 1. With 0 they are left out.
    column: int = 0

    def __str__(self) -> str:
        return (
            _escaped(self.file)
            + f", line {self.line}" * bool(self.line)
            + f", column {self.column}" * bool(self.column)
        )

    def error(self, cause: str) -> ValueError:
        return ValueError(f"{self}: {_escaped(cause)}")


class Unplaced(ValueError):
    """A fault that is found where its place is not known. `located` adds that."""


@contextlib.contextmanager
def located(place: Place) -> Iterator[None]:
    try:
        yield
    except Unplaced as fault:
        raise place.error(str(fault)) from None


def _escaped(text: str) -> str:
    """Text from a file must not move the cursor, or start a line of its own."""
    return text if text.isprintable() else "".join(own if own.isprintable() else repr(own)[1:-1] for own in text)


def shown(text: object) -> str:
    """A name or a value from a file, short enough for a message."""
    text = str(text)
    return f"`{_escaped(text if len(text) <= 60 else text[:57] + '...')}`"
