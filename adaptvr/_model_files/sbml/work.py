"""Recursion to any depth, with a limit on the work that one file can cause."""

from __future__ import annotations

from collections.abc import Generator
from typing import Any, TypeVar

from adaptvr._model_files.limits import MOST_TERMS
from adaptvr._model_files.places import Unplaced

MOST_STEPS = 4 * MOST_TERMS

T = TypeVar("T")
Task = Generator[Any, Any, T]  # It calls another task by yielding it, and is sent the result.


class Work:
    def __init__(self) -> None:
        self._steps = 0

    def spend(self, steps: int) -> None:
        self._steps += steps
        if self._steps > MOST_STEPS:
            raise Unplaced(
                f"Writing out the model's formulas takes more than {MOST_STEPS:,} steps, which is the limit."
            )

    def run(self, task: Task[T]) -> T:
        stack: list[Task[Any]] = [task]
        result: Any = None
        try:
            while stack:
                try:
                    stack.append(stack[-1].send(result))
                except StopIteration as end:
                    stack.pop()
                    result = end.value
                else:
                    result = None
                    self.spend(1)
        finally:
            for own in reversed(stack):
                own.close()
        return result
