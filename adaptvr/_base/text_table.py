"""Results with several rows, which print as text and show as HTML in a notebook."""

import html
import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, Generic, TypeVar

Row = TypeVar("Row")


class TextTable(Sequence[Row], Generic[Row]):
    def __init__(self, rows: list[Row]) -> None:
        self._rows = rows

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: Any) -> Any:
        return self._rows[index]

    @abstractmethod
    def _cells(self) -> list[list[str]]:
        """The heading, then each row."""

    def __repr__(self) -> str:
        return self._aligned(self._cells())

    @staticmethod
    def _aligned(cells: list[list[str]]) -> str:
        cells = [list(map(printable, row)) for row in cells]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)

    def _repr_html_(self) -> str:
        heading, *rows = self._cells()
        lines = [
            "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
            for tag, row in [("th", heading), *(("td", row) for row in rows)]
        ]
        return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def printable(text: str) -> str:
    """Users' text, which must not move the cursor, or pass for another row by a line break."""
    return text if text.isprintable() else repr(text)


def from_log(log_value: float, digits: int = 2) -> str:
    """exp(log_value) in scientific notation, beyond the range of floats too."""
    if not math.isfinite(log_value):
        return f"{math.exp(log_value):g}"
    exponent = math.floor(log_value / math.log(10))
    mantissa, carry = f"{math.exp(log_value - exponent * math.log(10)):.{digits - 1}e}".split("e")
    return f"{mantissa}e{exponent + int(carry)}"
