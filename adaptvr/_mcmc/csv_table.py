"""A table of numbers in a text file, as programs and spreadsheets save it."""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from adaptvr._base.typing import Array

DELIMITERS = ("\t", ";", ",", "|", " ")  # Tabs and semicolons come first, since a comma may be a decimal mark.
HEAD_LINES, HEAD_CELLS = 50, 200  # The numbers must begin within this many lines, not counting comments, and cells.
SCORE_WORDS = "scores?|gradients?|grads?|dlogp"
SCORE_WORD = re.compile(SCORE_WORDS, re.IGNORECASE)
# These begin with # but are not comments, so their rows must not be skipped.
SPREADSHEET_ERROR = r"#(N/A|NUM!|DIV/0!|VALUE!|REF!|NAME\?)"
MISSING = rf"[-+]?(nan|inf|infinity)|n/?a|null|{SPREADSHEET_ERROR}"
NUMBER = re.compile(rf"[-+−]?(\d[\d.,]*|[.,]\d+)([eE][-+−]?\d+)?|{MISSING}", re.IGNORECASE)
MAYBE_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2},\d{3}")
TRUTHS = {"true": 1.0, "false": 0.0}

Line = tuple[int, str]  # Messages quote each line's number in the file.


@dataclass(frozen=True, eq=False)
class CsvTable:
    file: Path
    comments: list[str]  # These are the lines that begin with #.
    names: list[str]
    lines: list[Line]
    delimiter: str
    decimal: str | None

    def __len__(self) -> int:
        return len(self.lines)

    def position(self, name: str) -> int:
        if self.names.count(name) != 1:
            fault = "has more than one column" if name in self.names else "has no column"
            raise ValueError(f"{self.file} {fault} named {name!r}. Its columns are {self.quoted_names}.")
        return self.names.index(name)

    def cells(self, position: int) -> list[str]:
        return [row[position].strip() for row in self._rows]

    def labels(self, position: int) -> Array:
        return np.array(self.cells(position)) if self._matrix is None else self._matrix[:, position]

    def numbers(self, positions: Sequence[int], *, finite: bool = True) -> Array:
        """These columns. Unless they must be `finite`, a cell that is not a number gives NaN."""
        if self._matrix is None or not positions:
            columns = [list(map(self._number, self.cells(position))) for position in positions]
            values = np.array(columns, dtype=float).reshape(len(positions), len(self)).T
        else:
            values = self._matrix[:, positions]
        if finite and not np.isfinite(values).all():
            row, column = np.argwhere(~np.isfinite(values))[0]
            raise ValueError(
                f"{self.file}, line {self.lines[row][0]}, column {self.names[positions[column]]!r}: "
                f"{self.cells(positions[column])[row]!r:.40} is not a finite number. Mend the cell, or remove the row "
                f"if it is not a draw. Numbers are read with {self._mark!r} as the decimal mark, and no thousands "
                "separators."
            )
        return values

    @property
    def quoted_names(self) -> str:
        return ", ".join(repr(name[:40]) for name in self.names[:20]) + ", …" * (len(self.names) > 20)

    def checked(self) -> CsvTable:
        """Raises an error if a row has the wrong number of cells."""
        for row, (line, _) in zip(self._rows, self.lines, strict=True) if self._matrix is None else ():
            if len(row) < len(self.names) or any(cell.strip() for cell in row[len(self.names) :]):
                raise ValueError(
                    f"{self.file}, line {line}, has {len(row)} cell(s), but the row of names has {len(self.names)}. "
                    "Remove a row that was cut short or is not a draw."
                    + " With decimal commas, split the cells by semicolons."
                    * (len(row) > len(self.names))
                )
        return self

    @cached_property
    def _matrix(self) -> Array | None:
        """All the cells, if they are plain numbers. That is the usual case, and far quicker."""
        if self.decimal == "," or not self.lines:
            return None
        try:
            lines, delimiter = [line for _, line in self.lines], self.delimiter.strip(" ") or None
            matrix = np.loadtxt(lines, delimiter=delimiter, comments=None, ndmin=2)
        except ValueError:
            return None
        return matrix if matrix.shape == (len(lines), len(self.names)) else None

    @cached_property
    def _rows(self) -> list[list[str]]:
        return _split(self.file, (line for _, line in self.lines), self.delimiter)

    def _number(self, cell: str) -> float:
        mark = self._mark
        if "_" in cell or (mark == "," and "." in cell):
            return np.nan
        try:
            return float(cell.replace("−", "-").replace(mark, "."))
        except ValueError:
            return TRUTHS.get(cell.lower(), np.nan)

    @cached_property
    def _mark(self) -> str:
        """The decimal mark: the one that was given, or else the one that most numbers have."""
        if self.decimal is not None:
            return self.decimal
        cells = (cell.strip() for row in self._rows[:1000] for cell in row[:HEAD_CELLS])
        numbers = [cell for cell in cells if NUMBER.fullmatch(cell)]
        commas = [cell for cell in numbers if "," in cell]
        if len(commas) <= sum("." in cell for cell in numbers):
            return "."
        if all(MAYBE_THOUSANDS.fullmatch(cell) for cell in commas):
            raise ValueError(
                f"In {self.file}, the comma in {commas[0]!r} could be a decimal mark or a thousands separator. Pass "
                '`decimal=","`, or save it without separators.'
            )
        return ","


def tables_in(file: Path, text: str, decimal: str | None) -> list[CsvTable]:
    """One table, or several if files were joined end to end, so that the row of names comes again."""
    comments, lines = list[Line](), list[Line]()
    for number, line in enumerate(text.rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n").split("\n"), 1):
        if (bare := line.lstrip('" \t\ufeff')).startswith("#") and not re.match(SPREADSHEET_ERROR, bare):
            comments.append((number, bare[1:]))
        elif bare.strip('"\xa0' + "".join(DELIMITERS)):
            lines.append((number, line.lstrip("\ufeff")))
    delimiter, first = _layout(file, [line for _, line in lines[:HEAD_LINES]])
    # NumPy writes the column names as a comment.
    above = [line for _, line in lines[:first] or [comment for comment in comments if comment[0] < lines[0][0]]]
    names = _names(_split(file, above[-3:], delimiter))
    if len(names) < 2:
        raise ValueError(f"{file} has no row of column names above line {lines[first][0]}. Add one, such as x,score_x.")
    runs = itertools.groupby(lines[first:], lambda line: line[1] in above)
    bodies = [list(run) for is_heading, run in runs if not is_heading]
    if _has_row_names(file, bodies[0], delimiter, len(names)):
        names = ["", *names]
    ends = [0, *(body[-1][0] for body in bodies)]
    return [
        CsvTable(file, [text for at, text in comments if start < at < end], names, body, delimiter, decimal).checked()
        for body, (start, end) in zip(bodies, itertools.pairwise(ends), strict=True)
    ]


def _split(file: Path, lines: Iterable[str], delimiter: str) -> list[list[str]]:
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    try:  # One line at a time, so that a stray quotation mark cannot swallow the rows after it.
        return [next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []) for line in lines]
    except csv.Error as error:
        raise ValueError(f"{file} is not a table ({error}). Look for a quotation mark that is not closed.") from None


def _layout(file: Path, lines: list[str]) -> tuple[str, int]:
    """Find the delimiter, and the index of the first line of numbers."""
    for delimiter in DELIMITERS:
        heads = (delimiter.join(line.split(delimiter, HEAD_CELLS)[:HEAD_CELLS]) * (delimiter in line) for line in lines)
        rows = [[cell.strip() for cell in row if cell.strip()] for row in _split(file, heads, delimiter)]
        counts = [sum(bool(NUMBER.fullmatch(cell)) for cell in row) for row in rows]
        if not counts or (usual := int(np.median(counts[len(counts) // 2 :]))) < 2:
            continue
        # Half is enough, as a row that is padded with spaces has more or fewer of its numbers in the head.
        first = next(i for i, count in enumerate(counts) if count >= (usual if usual < 10 else usual / 2))
        # A first row with a faulty cell is still data, and must not be taken for the names.
        while first > 1 and counts[first - 1] > 0 and len(rows[first - 2]) > 1:
            first -= 1
        return delimiter, first
    raise ValueError(
        f"{file} has no rows of two or more numbers in its first {HEAD_LINES} lines. It should have a row of names, "
        "and then one row for each draw, split by commas, semicolons, tabs or spaces."
    )


def _names(rows: list[list[str]]) -> list[str]:
    """The last row above the numbers. Pandas writes two if the columns are in groups, and a third for the index."""
    rows = [[cell.strip() for cell in row] for row in rows]
    for upper, lower, *index in (rows[-2:], rows[-3:]) if len(rows) > 1 else ():
        if len(upper) == len(lower) and any(map(SCORE_WORD.fullmatch, upper)) and len(set(lower)) < len(lower):
            names, group = [], ""
            for above, name in zip(upper, lower, strict=True):
                group = above or group  # Merged cells are blank.
                names.append(f"{group}_{name}" if name and SCORE_WORD.fullmatch(group) else name or above)
            return [own or name for own, name in itertools.zip_longest(index[0] if index else (), names)]
    names = rows[-1] if rows else []
    while names and not names[-1]:
        names = names[:-1]
    return names


def _has_row_names(file: Path, lines: list[Line], delimiter: str, width: int) -> bool:
    """R leaves its column of row names unnamed. They are distinct, and not fractions."""
    rows = _split(file, [lines[0][1]], delimiter)
    if len(rows[0]) == width + 1:
        rows = _split(file, (line for _, line in lines), delimiter)
    return len({row[0] for row in rows}) == len(rows) and all(
        len(row) == width + 1 and row[-1].strip() and not re.fullmatch(r"-.*|\d*[.,]\d\d+.*", row[0]) for row in rows
    )
