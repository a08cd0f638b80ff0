"""The conventions of Stan's CSV files."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from adaptvr._base.typing import Array
from adaptvr._mcmc.csv_table import CsvTable
from adaptvr._mcmc.score_columns import keeps_books

HOW_TO_GET_GRADIENTS = (
    "Sample with `output diagnostic_file=diagnostic.csv`, which keeps the unconstrained draws and their gradients. In "
    "CmdStanPy that is `save_diagnostics=True`, or `save_latent_dynamics=True` before version 2."
)
SHORTEST_CHAIN = 10
INDICES = re.compile(r"(?:\.\d+)+(?=$|[.:])")


def bracketed(name: str) -> str:
    """``B[2,1]`` for ``B.2.1``."""
    return INDICES.sub(lambda match: f"[{match[0][1:].replace('.', ',')}]", name)


def dotted(name: str) -> str:
    """``B.2.1`` for ``B[2,1]``."""
    return re.sub(r"\[([\d,]+)\]", lambda match: "." + match[1].replace(",", "."), name)


def settings_of(table: CsvTable) -> dict[str, str]:
    found = (re.match(r"\s*(\w+)\s*=\s*(.*?)(\s*\(Default\))?[\s,;\"]*$", comment) for comment in table.comments)
    return {match[1]: match[2] for match in found if match}


def sampled_rows(table: CsvTable) -> list[Array]:
    """The rows after warm-up, for which CmdStan and RStan have different names. There is a part for each chain."""
    settings, rows = settings_of(table), np.arange(len(table))
    if settings.get("save_warmup", "").lower() in ("1", "true"):
        iterations = int(settings.get("num_warmup", settings.get("warmup", 0)))
        return [rows[math.ceil(iterations / int(settings.get("thin", 1))) :]]
    if "save_warmup" in settings or "stepsize__" not in table.names:
        return [rows]
    # The comments have been stripped, but the step size changes only in warm-up, and from one chain to the next.
    runs = np.split(rows, np.flatnonzero(np.diff(table.numbers([table.position("stepsize__")])[:, 0])) + 1)
    return [run for run in runs if len(run) >= SHORTEST_CHAIN] or [rows]


def diagnostic_columns(table: CsvTable) -> tuple[list[int], list[int]] | None:
    """The positions of a diagnostic file's draws and gradients; None if it is another kind of table."""
    positions = [position for position, name in enumerate(table.names) if not name.endswith("__")]
    names, size = [table.names[position] for position in positions], len(positions) // 3
    # Position comes first, since a parameter's own name may begin with p_ or g_.
    if size and names[size:] == [prefix + name for prefix in ("p_", "g_") for name in names[:size]]:
        return positions[:size], positions[2 * size :]
    known = set(names)
    parameters = [name for name in names if {f"p_{name}", f"g_{name}"} <= known]
    if not parameters:
        return None
    used = {prefix + name for name in parameters for prefix in ("", "p_", "g_")}
    others = [name for name in names if name not in used and not keeps_books(name)]
    for name in others:
        stem = name[2:] if name[:2] in ("p_", "g_") else name
        if len(missing := {stem, f"p_{stem}", f"g_{stem}"} - known) == 1:
            raise ValueError(
                f"{table.file} is a Stan diagnostic file that lacks the column {missing.pop()!r}. Read the file as "
                "Stan wrote it."
            )
    if len(others) > len(used):
        return None
    return list(map(table.position, parameters)), [table.position(f"g_{name}") for name in parameters]


def companion(table: CsvTable, setting: str, number: int) -> list[Path]:
    """The files beside this one that may be from the same chain. `setting` is the one that names the kind wanted."""
    named = [Path(name.replace("\\", "/")).name for name in settings_of(table).get(setting, "").split(",") if name]
    chain = settings_of(table).get("id", str(number + 1))
    # One process that runs several chains adds each one's number to the name.
    named += [f"{Path(name).stem}_{chain}{Path(name).suffix}" for name in named]
    files = (table.file.parent / f"{name}{ending}" for name in named for ending in ("", ".gz"))
    return [file for file in files if file.is_file() and file != table.file]


def true_order(names: list[str], values: Array, alike: dict[str, Array]) -> tuple[Array, list[str]]:
    """For each name, the column of `values` that holds it; and the variables whose order stays unknown.

    Stan's header lists every variable with its first index running fastest. Its unconstrained values are in that order
    for a matrix, but an array's own indices run slowest, the last of them the least so. The header does not tell which
    a variable is. `alike` does: by name, it has columns that rise or fall with the true ones.
    """
    order, unknown, variables = np.arange(len(names)), [], defaultdict(list)
    for column, name in enumerate(names):
        variables[INDICES.sub("", name)].append(column)
    for variable, columns in variables.items():
        indices = np.array([[int(i) for own in INDICES.findall(names[c]) for i in own[1:].split(".")] for c in columns])
        if (np.ptp(indices, axis=0) > 0).sum() < 2:
            continue
        # With so many leading indices of an array, this is where each name's value lies.
        keys = ([*indices.T[count:], *indices.T[:count][::-1]] for count in range(indices.shape[1] + 1))
        options = [np.array(columns), *(np.array(columns)[np.argsort(np.lexsort(own))] for own in keys)]
        if not all(names[column] in alike for column in columns):
            unknown.append(variable)
            continue
        guide = _ranks(np.column_stack([alike[names[column]] for column in columns]))
        order[columns] = max(options, key=lambda own: np.abs((_ranks(values[:, own]) * guide).sum(axis=0)).sum())
    return order, unknown


def _ranks(columns: Array) -> Array:
    return np.argsort(np.argsort(columns[:500], axis=0, kind="stable"), axis=0) - (len(columns[:500]) - 1) / 2
