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
from adaptvr._mcmc.score_columns import CHAIN, DIVERGENT, DRAW, WARM_UP, whole_column
from adaptvr._mcmc.stan_files import companion, sampled_rows
from adaptvr._sampling.draw_arrays import LONG_FORMAT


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
        flags = [whole_column(table, DIVERGENT) for table in self.tables]
        counts = [np.count_nonzero(own[rows]) for number, rows in self.chains if (own := flags[number]) is not None]
        return int(sum(counts)) if counts else None


def is_same_chain(first: CsvTable, second: CsvTable) -> bool:
    """Whether two of Stan's files hold the same draws, going by their log-densities."""
    if not all("lp__" in table.names for table in (first, second)):
        return False
    one, other = (
        table.numbers([table.position("lp__")], finite=False)[np.hstack(sampled_rows(table))]
        for table in (first, second)
    )
    return one.shape == other.shape and np.allclose(one, other, rtol=1e-4, atol=1e-8, equal_nan=True)


def _chains(table: CsvTable) -> list[Array]:
    chains, counts, is_warm_up = sampled_rows(table), whole_column(table, DRAW), whole_column(table, WARM_UP)
    counts = counts if counts is not None and np.ptp(counts) else None  # A constant counts something else.
    position = next((position for position, name in enumerate(table.names) if CHAIN.fullmatch(name)), None)
    if position is not None and len(rows := np.hstack(chains)):
        labels = table.labels(position)[rows]
        chains = [rows[labels == label] for label in dict.fromkeys(labels.tolist())]
    elif counts is not None and len(chains) == 1 and len(np.unique(counts)) < len(counts):
        chains = np.split(chains[0], np.flatnonzero(np.diff(counts[chains[0]]) < 0) + 1)  # The count starts again.
    if is_warm_up is not None:
        chains = [rows[is_warm_up[rows] == 0] for rows in chains]
    if counts is None:
        return chains
    if any(len(np.unique(counts[rows])) < len(rows) for rows in chains):
        raise ValueError(f"{table.file} has several rows for one draw of a chain. {LONG_FORMAT}")
    return [rows[np.argsort(counts[rows], kind="stable")] for rows in chains]
