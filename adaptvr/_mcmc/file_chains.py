"""The chains in a set of files, without their warm-up."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from adaptvr._base.arguments import one_of
from adaptvr._base.typing import Array
from adaptvr._mcmc.csv_table import CsvTable, tables_in
from adaptvr._mcmc.file_text import text_of
from adaptvr._mcmc.score_columns import CHAIN, DIVERGENT
from adaptvr._mcmc.stan_files import companion, warm_up


@dataclass(frozen=True)
class Reader:
    encoding: str | None
    decimal: str | None

    def __post_init__(self) -> None:
        one_of("decimal", self.decimal, (None, ".", ","))

    def tables(self, files: Sequence[Path]) -> list[CsvTable]:
        return [table for file in files for table in tables_in(file, text_of(file, self.encoding), self.decimal)]

    def companions(self, tables: list[CsvTable], setting: str) -> list[CsvTable]:
        """The tables of the same chains that Stan's `setting` names, if they all lie beside these."""
        found = []
        for number, table in enumerate(tables):
            for file in companion(table, setting, number):
                with contextlib.suppress(ValueError, OSError):
                    if own := [own for own in self.tables([file]) if is_same_chain(table, own)]:
                        found.append(own[0])
                        break
        return found if len(found) == len(tables) else []


@dataclass(frozen=True, eq=False)
class FileChains:
    """Tables with the same columns. Each chain is a table's number and some of its rows."""

    tables: list[CsvTable]
    chains: list[tuple[int, Array]]

    @classmethod
    def of(cls, tables: list[CsvTable]) -> FileChains:
        chains = [(number, rows) for number, table in enumerate(tables) for rows in _chains(table)]
        if len(lengths := {len(rows) for _, rows in chains}) > 1 or 0 in lengths:
            raise ValueError(
                f"The chains must have one length after warm-up, but have from {min(lengths):,} to {max(lengths):,} "
                "draws. Let them finish, or cut them to one length."
            )
        return cls(tables, chains)

    @property
    def names(self) -> list[str]:
        return self.tables[0].names

    def columns(self, positions: Sequence[int], *, finite: bool = True) -> Array:
        """The shape is (chains, draws, columns). The positions are those in the first table."""
        whole = []
        for table in self.tables:
            own = positions if table.names == self.names else [table.position(self.names[at]) for at in positions]
            whole.append(table.numbers(own, finite=finite))
        return np.array([whole[number][rows] for number, rows in self.chains])

    def divergences(self) -> int | None:
        positions = [position for position, name in enumerate(self.names) if DIVERGENT.fullmatch(name)]
        return int((self.columns(positions[:1], finite=False) > 0).sum()) if positions else None


def is_same_chain(first: CsvTable, second: CsvTable) -> bool:
    """Whether two of Stan's files hold the same draws, going by their log-densities."""
    if not all("lp__" in table.names for table in (first, second)):
        return False
    one, other = (table.numbers([table.position("lp__")], finite=False)[warm_up(table) :] for table in (first, second))
    return one.shape == other.shape and np.allclose(one, other, rtol=1e-4, atol=1e-8, equal_nan=True)


def _chains(table: CsvTable) -> list[Array]:
    rows = np.arange(len(table))[warm_up(table) :]
    position = next((position for position, name in enumerate(table.names) if CHAIN.fullmatch(name)), None)
    if position is None or len(rows) == 0:
        return [rows]
    labels = table.labels(position)[rows]
    return [rows[labels == label] for label in dict.fromkeys(labels.tolist())]
