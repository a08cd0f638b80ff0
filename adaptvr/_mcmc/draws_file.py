"""Draws and their scores, from CmdStan's files or from a plain table."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from adaptvr._base.calls import usual_errors
from adaptvr._base.estimate import warn
from adaptvr._base.typing import Array
from adaptvr._mcmc.csv_table import CsvTable
from adaptvr._mcmc.file_chains import FileChains, Reader, is_same_chain
from adaptvr._mcmc.file_text import Paths, files_of
from adaptvr._mcmc.score_columns import BY_HAND, paired
from adaptvr._mcmc.stan_files import HOW_TO_GET_GRADIENTS, INDICES, diagnostic_columns, dotted, true_order

Names = Sequence[str] | None


@dataclass(frozen=True, repr=False)
class Draws:
    """What `read_draws` returns. ``draws["name"]`` is any column of the file, with one number for each draw.

    Attributes
    ----------
    samples, scores : ndarray, shape (n, d), or (chains, draws, d) for several chains
    names : tuple of str
        The names of the d coordinates.
    divergences : int or None
        The number of divergent transitions, if the file records them.
    """

    samples: Array
    scores: Array
    divergences: int | None
    _names: tuple[str, ...]
    _chains: FileChains
    _score_columns: frozenset[int] = frozenset()  # With Stan's momenta, these are the columns that are not quantities.
    _is_unconstrained: bool = False
    _outputs: FileChains | None = None  # These are Stan's usual files for the same draws.
    _unordered: tuple[str, ...] = ()  # These variables' values may not be in the order of their names.
    _moved: dict[str, int] = field(default_factory=dict)  # A name's true column, where it is not that of the header.

    @property
    def names(self) -> tuple[str, ...]:
        self._warn_if_unordered(self._names)
        return self._names

    def __getitem__(self, name: str) -> Array:
        name = name if name in self._chains.names or dotted(name) not in self._chains.names else dotted(name)
        self._warn_if_unordered([name])
        column = self._chains.columns([self._moved.get(name, self._chains.tables[0].position(name))])[..., 0]
        return column if len(column) > 1 else column[0]

    def __repr__(self) -> str:
        divergences = f", divergences={self.divergences}" * bool(self.divergences)
        return f"Draws(names={self._names}{divergences})"

    def _warn_if_unordered(self, names: Sequence[str]) -> None:
        if variables := sorted({INDICES.sub("", name) for name in names} & set(self._unordered)):
            warn(
                f"If {variables[0]} is a matrix, its columns are named rightly. If it is an array, Stan has written "
                "its values in another order than their names. Keep the output files beside the diagnostic ones, under "
                "the names that Stan gave them, or pass both to av.stein_summary.",
                UserWarning,
            )


@usual_errors
def read_draws(
    path: Paths,
    *,
    samples: Sequence[str] | None = None,
    scores: Sequence[str] | None = None,
    gradients: Paths | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Draws:
    """Read draws and scores for `stein_control_variates`, from CmdStan's diagnostic file or from a plain table.

    A diagnostic file has the gradient of minus the log-density, so it is negated. Its warm-up is left out. In a plain
    table, the score of a column ``x`` is named ``score_x``, ``grad_x`` or ``x_score``, or that of ``x1`` is named
    ``score1``. A column ``chain`` splits the rows into chains. To get every quantity's mean on its own scale, use
    `stein_summary`.

    Parameters
    ----------
    path : path, or a sequence with one for each chain
        A path may be a pattern with ``*``. A file may be compressed or an xlsx workbook, and hold 300 MB.
    samples, scores : sequence of str, optional
        The columns of a plain table, in matching order, if they are named in another way.
    gradients : path or sequence of paths, optional
        The output of CmdStan's `log_prob` for the draws in `path`. Its gradients are on the unconstrained scale, so
        a bounded parameter's draws must be put on that scale too.
    decimal : {".", ","}, optional
    encoding : str, optional
        Both are found by default. If the file leaves a doubt, the error says so.

    Returns
    -------
    Draws

    Examples
    --------
    >>> _ = __import__("pathlib").Path("draws.csv").write_text("mu;score_mu\\n0,5;-0,5\\n-1,25;1,25\\n")
    >>> draws = av.read_draws("draws.csv")
    >>> draws.names, draws["mu"].tolist(), draws.scores.tolist()
    (('mu',), [0.5, -1.25], [[-0.5], [1.25]])
    """
    reader = Reader(encoding, decimal)
    tables = reader.tables(files_of("path", path))
    if gradients is not None:
        return _with_gradients(tables, reader.tables(files_of("gradients", gradients)), samples, scores)
    return draws_of(tables, reader, samples, scores)


def draws_of(tables: list[CsvTable], reader: Reader, samples: Names, scores: Names) -> Draws:
    """Stan's two kinds of file may come mixed. If one kind is missing, it is looked for beside the other."""
    if samples is not None or scores is not None:
        return _draws_in(tables, [], samples, scores)
    own = [table for table in tables if diagnostic_columns(table)]
    others = [table for table in tables if table not in own]
    if not own and not (own := reader.companions(others, "diagnostic_file")):
        return _draws_in(others, [])
    if not all("lp__" in table.names for table in others):
        return _draws_in(tables, [])
    return _draws_in(own, others or reader.companions(own, "file"))


def _draws_in(tables: list[CsvTable], outputs: list[CsvTable], samples: Names = None, scores: Names = None) -> Draws:
    """The draws of plain tables, or of diagnostic files and any output files of the same chains."""
    layouts = [_columns(table, samples, scores) for table in tables]
    _require_one_model(tables, [[table.names[at] for at in own[0]] for table, own in zip(tables, layouts, strict=True)])
    (points, gradients, sign), chains = layouts[0], FileChains.of(tables)
    names, shape = tuple(chains.names[at] for at in points), slice(None) if len(chains.chains) > 1 else 0
    values = chains.columns(points)
    draws = Draws(values[shape], sign * chains.columns(gradients)[shape], chains.divergences(), names, chains)
    if sign > 0:
        return replace(draws, _score_columns=frozenset(gradients))
    _require_one_model(outputs, [own.names for own in outputs])
    usual = FileChains.of(_in_order_of(tables, outputs)) if outputs else None
    shared = sorted(set(names) & set(usual.names), key=usual.names.index) if usual else []
    alike = usual.columns(list(map(usual.names.index, shared)), finite=False)[0].T if usual else ()
    order, unordered = true_order(list(names), values[0], dict(zip(shared, alike, strict=True)))
    momenta = {
        at for at, name in enumerate(chains.names) if name[:2] == "p_" and name[2:] in names and at not in points
    }
    return replace(
        draws,
        samples=draws.samples[..., order],
        scores=draws.scores[..., order],
        _score_columns=frozenset({*gradients, *momenta}),
        _is_unconstrained=True,
        _outputs=usual,
        _unordered=tuple(unordered),
        _moved={
            prefix + name: chains.names.index(prefix + names[own])
            for name, own in zip(names, order.tolist(), strict=True)
            for prefix in ("", "p_", "g_")
            if name != names[own]
        },
    )


def _with_gradients(tables: list[CsvTable], sources: list[CsvTable], samples: Names, scores: Names) -> Draws:
    """Draws whose scores are in other files, such as those of Stan's `log_prob`."""
    if list(map(len, tables)) != list(map(len, sources)):
        raise ValueError("`gradients` must have one file for each in `path`, with one row for each of its draws.")
    source, sign, is_stan = sources[0], 1, samples is None and scores is None
    if not is_stan:
        names, gradients = _given_names(samples, scores)
    elif found := diagnostic_columns(source):
        names, gradients, sign = *([source.names[at] for at in own] for own in found), -1
    elif gradients := [name for name in source.names if name.startswith("g_")]:
        names = [name[2:] for name in gradients]
    else:
        raise ValueError(f"{source.file} has no columns named g_…, so it is not the output of `log_prob`.")
    chains = FileChains.of(tables)
    points = chains.columns(list(map(tables[0].position, names)))
    slopes = sign * FileChains(sources, chains.chains).columns(list(map(source.position, gradients)))
    if is_stan:
        slopes = slopes[..., true_order(names, slopes[0], dict(zip(names, points[0].T, strict=True)))[0]]
    shape = slice(None) if len(points) > 1 else 0
    return Draws(points[shape], slopes[shape], chains.divergences(), tuple(names), chains)


def _require_one_model(tables: list[CsvTable], names: list[list[str]]) -> None:
    for table, own in zip(tables, names, strict=True):
        if own != names[0]:
            raise ValueError(f"{table.file} does not have the columns of {tables[0].file}. Give chains of one model.")


def _in_order_of(diagnostics: list[CsvTable], outputs: list[CsvTable]) -> list[CsvTable]:
    if len(diagnostics) != len(outputs):
        raise ValueError(
            f"There are {len(outputs)} chain(s) of output and {len(diagnostics)} of diagnostics. Give both for each."
        )
    ordered, left = [], list(outputs)
    for table in diagnostics:
        if (own := next((own for own in left if is_same_chain(table, own)), None)) is None:
            raise ValueError(
                f"No output file has the draws of {table.file}, going by lp__. Give files from one run, all whole."
            )
        ordered.append(own)
        left.remove(own)
    return ordered


def _given_names(samples: Names, scores: Names) -> tuple[list[str], list[str]]:
    names, gradients = (
        [own] if isinstance(own, str) else list(() if own is None else own) for own in (samples, scores)
    )
    if not 0 < len(names) == len(gradients):
        raise ValueError("Give both `samples` and `scores`, as lists of as many column names.")
    return names, gradients


def _columns(table: CsvTable, samples: Names, scores: Names) -> tuple[list[int], list[int], int]:
    """The positions of the draws' columns and of their gradients', and the sign that makes a gradient a score."""
    if samples is not None or scores is not None:
        names, gradients = _given_names(samples, scores)
        return list(map(table.position, names)), list(map(table.position, gradients)), 1
    if found := diagnostic_columns(table):
        return *found, -1
    stan, is_stan = [name[2:] for name in table.names if name.startswith("g_")], "lp__" in table.names
    if is_stan and stan and all(name == "lp__" or name[:2] == "g_" for name in table.names):
        raise ValueError(
            f"{table.file} is the output of Stan's `log_prob`: it has gradients but no draws. Pass it as `gradients=`, "
            f"with the file of draws as `path`. Or: {HOW_TO_GET_GRADIENTS}"
        )
    if is_stan and stan and all(name in table.names for name in stan):
        raise ValueError(
            f"{table.file} has Stan's g_ columns without the p_ columns of a diagnostic file, so their sign is "
            "unknown. Read the original file, or name the columns with `samples=` and `scores=`."
        )
    if not (pairs := paired(table)):
        raise ValueError(
            f"{table.file} is Stan output with no gradients. {HOW_TO_GET_GRADIENTS}"
            if is_stan
            else f"No scores were found among the columns of {table.file}: {table.quoted_names}. Name the score of x "
            f"`score_x`, in the last row above the numbers, or {BY_HAND}."
        )
    return list(map(table.position, pairs)), list(map(table.position, pairs.values())), 1
