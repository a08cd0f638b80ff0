"""The table that `stein_summary` returns."""

from __future__ import annotations

import difflib
import html
import math
from typing import Any, NamedTuple

from adaptvr._base.arguments import optional_module
from adaptvr._base.estimate import Estimate
from adaptvr._base.text_table import TextTable

SHOWN = 40  # rows, unless the whole table is asked for


class SummaryRow(NamedTuple):
    """One quantity. `low` and `high` are the ends of the 95% interval for its mean."""

    name: str
    mean: float
    standard_error: float
    low: float
    high: float
    plain_mean: float
    plain_standard_error: float
    gain: float
    standard_deviation: float
    reliable: bool
    status: str  # "ok", "doubtful" or "constant"
    warning: str
    scale: str  # "own", or "unconstrained" if only Stan's diagnostic files were given


class SteinSummary(TextTable[SummaryRow]):
    """Posterior means, with a row for each quantity. ``table["tau"]`` or ``table[0]`` is a row.

    A row has the fields `name`, `mean`, `standard_error`, `low` and `high` (the 95% interval for the mean),
    `plain_mean`, `plain_standard_error`, `gain`, `standard_deviation`, `reliable`, `status`, `warning` and `scale`.

    Attributes
    ----------
    reliable : bool
        Whether no row is doubtful.
    warnings : tuple of str
        Why some are.
    notes : tuple of str
        What else a reader should know.
    estimate : Estimate
        The same means as one vector. Its `approximator` is the fitted control.

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(2, 1, size=(500, 2))
    >>> av.stein_summary({"b": x}, scores=lambda x: 2 - x, rng=0).to_pandas()["mean"].round(6).to_dict()
    {'b[0]': 2.0, 'b[1]': 2.0}
    """

    def __init__(self, rows: list[SummaryRow], estimate: Estimate, notes: tuple[str, ...] = ()) -> None:
        super().__init__(rows)
        self.estimate, self.notes = estimate, notes

    @property
    def reliable(self) -> bool:
        return self.estimate.reliable

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.estimate.warnings

    def __getitem__(self, index: Any) -> Any:
        if not isinstance(index, str):
            return super().__getitem__(index)
        if index not in self.estimate.names:
            (closest,) = difflib.get_close_matches(index, self.estimate.names, 1, 0)
            raise KeyError(f"There is no row {index!r}. The closest is {closest!r}.")
        return self._rows[self.estimate.names.index(index)]

    def to_pandas(self) -> Any:
        """A DataFrame whose index has the quantities' names, with a column for each other field of a row."""
        pandas = optional_module("pandas", "`to_pandas` needs pandas")
        return pandas.DataFrame(self._rows, columns=SummaryRow._fields).set_index("name")

    def to_text(self) -> str:
        """The whole table, however long. Printing shows 40 rows, with the doubtful ones sure to be among them."""
        return self._text(self._rows)

    def __repr__(self) -> str:
        return self._text(self._shown)

    def _repr_html_(self) -> str:
        return super()._repr_html_() + "".join(f"<p>{html.escape(line)}</p>" for line in self._footer(self._shown))

    @property
    def _shown(self) -> list[SummaryRow]:
        chosen = sorted(range(len(self)), key=lambda number: self._rows[number].status != "doubtful")[:SHOWN]
        return [self._rows[number] for number in sorted(chosen)]

    def _text(self, rows: list[SummaryRow]) -> str:
        return "\n".join([self._aligned(self._cells(rows)), *self._footer(rows)])

    def _cells(self, rows: list[SummaryRow] | None = None) -> list[list[str]]:
        heading = ["", "Mean", "Std. error", "Plain mean", "Std. error", "Gain", "Verdict"]
        return [heading, *map(_cells, self._shown if rows is None else rows)]

    def _footer(self, rows: list[SummaryRow]) -> list[str]:
        estimate, hidden = self.estimate, len(self) - len(rows)
        lines = [f"and {hidden:,} more, which to_text() and to_pandas() have"] * bool(hidden)
        lines.append(f"({estimate.n:,} draws, {estimate.seconds:.2g} s, {estimate.method})")
        return lines + [f"NOTE: {own}" for own in self.notes] + [f"UNRELIABLE: {own}" for own in self.warnings]


def _cells(row: SummaryRow) -> list[str]:
    gain = f"{row.gain:,.0f}" if 10 <= row.gain < 1e7 else f"{row.gain:.2g}"
    name = row.name + " (unconstrained)" * (row.scale != "own")
    return [
        name,
        *_rounded(row.mean, row.standard_error),
        *_rounded(row.plain_mean, row.plain_standard_error),
        gain,
        row.status,
    ]


def _rounded(mean: float, error: float) -> tuple[str, str]:
    """Two digits of the error, and the mean to the same place."""
    if not (0 < error < math.inf and 0 < abs(mean) < math.inf):
        return f"{mean: .8g}", f"{error:.2g}"
    digits = math.floor(math.log10(abs(mean))) - math.floor(math.log10(error)) + 2
    if 1e-4 <= max(abs(mean), error) < 1e7 and digits <= 10:
        return f"{mean: .{max(1 - math.floor(math.log10(error)), 0)}f}", f"{error:.2g}"
    return f"{mean: .{min(max(digits, 1), 10)}g}", f"{error:.2g}"
