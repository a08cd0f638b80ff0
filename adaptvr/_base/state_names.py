"""States and paths in a model's own words."""

from __future__ import annotations

import bisect
import itertools
from dataclasses import dataclass

import numpy as np

from adaptvr._base.text_table import printable
from adaptvr._base.typing import Array

MOST_SHOWN = 40  # variables of a state, or steps of a path


@dataclass(frozen=True)
class StateNames:
    variables: tuple[str, ...]
    words: tuple[tuple[str, ...], ...]  # A variable's values 0, 1, … are printed as these, if it has any.
    hidden: frozenset[int] = frozenset()  # These columns never change.
    moves: tuple[str, ...] = ()
    first_kinds: tuple[int, ...] = ()  # Each name in `moves` is that of the kinds from this one on.

    def state(self, state: Array, before: Array | None = None) -> str:
        """Only what differs from the state `before`, if that is given."""
        columns = [own for own in range(len(self.variables)) if own not in self.hidden]
        columns = columns if before is None else [own for own in columns if state[own] != before[own]]
        texts = [f"{printable(self.variables[own])}={self._value(own, state[own])}" for own in columns[:MOST_SHOWN]]
        return ", ".join(texts + [f"and {len(columns) - MOST_SHOWN:,} more"] * (len(columns) > MOST_SHOWN))

    def _value(self, column: int, value: float) -> str:
        words = self.words[column]
        return printable(words[int(value)]) if 0 <= value < len(words) else str(int(value))

    def move(self, kind: int) -> str:
        position = bisect.bisect_right(self.first_kinds, kind) - 1
        return printable(self.moves[position]) if 0 <= position < len(self.moves) else ""

    def path(self, states: Array, kinds: Array | None = None) -> str:
        """The first state, and then a line for each run of like steps, with what they changed."""
        lines, at = [f"from {self.state(states[0])}"], 0
        labels = [""] * (len(states) - 1) if kinds is None else [self.move(int(own)) for own in kinds]
        for (label, _), run in itertools.groupby(zip(labels, np.diff(states, axis=0).tolist(), strict=True)):
            count = len(list(run))
            heading = " ".join(filter(None, [label and f"[{label}]", f"{count:,} times:" * (count > 1)]))
            lines.append(f"{heading} {self.state(states[at + count], states[at]) or 'no change'}".strip())
            at += count
        if len(lines) > MOST_SHOWN:
            lines[MOST_SHOWN // 2 : -MOST_SHOWN // 2] = [f"... {len(lines) - MOST_SHOWN:,} more lines ..."]
        return "\n  ".join(lines)
