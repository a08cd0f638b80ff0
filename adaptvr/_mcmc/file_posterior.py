"""A `Posterior` from files, or from what `read_draws` made of them."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

import numpy as np

from adaptvr._mcmc.draws_file import Draws, Names, draws_of
from adaptvr._mcmc.file_chains import Reader
from adaptvr._mcmc.file_text import Paths, files_of
from adaptvr._mcmc.posterior import Posterior
from adaptvr._mcmc.score_columns import keeps_books
from adaptvr._mcmc.stan_files import INDICES, bracketed, diagnostic_columns

UNCONSTRAINED = (
    "Only diagnostic files were given, so these are means on Stan's unconstrained scale: for a positive parameter, "
    "that of its logarithm. Give the output files too, for each quantity on its own scale."
)
UNORDERED = "Without the output files, the order of the entries of {} is unknown, so they are numbered as in the file."


def from_files(paths: Paths, diagnostics: Paths | None, reader: Reader, samples: Names, scores: Names) -> Posterior:
    files = files_of("fit", paths) + ([] if diagnostics is None else files_of("diagnostics", diagnostics))
    tables = reader.tables(list({file.resolve(): file for file in files}.values()))
    if diagnostics is not None and scores is None and not any(map(diagnostic_columns, tables)):
        raise ValueError(f"{files[-1]} is not a diagnostic file, which has columns p_x and g_x for each parameter x.")
    return from_draws(draws_of(tables, reader, samples, scores))


def from_draws(draws: Draws) -> Posterior:
    chains = draws._outputs or draws._chains
    names, skipped = chains.names, frozenset() if draws._outputs else draws._score_columns
    is_stan, coordinates = "lp__" in names or draws._is_unconstrained, set(draws._names)

    whole = chains.columns(range(len(names)), finite=False)

    def is_listed(position: int) -> bool:
        if (name := names[position]) in coordinates or (is_stan and draws._outputs):
            return position not in skipped and not name.endswith("__")
        return position not in skipped and not keeps_books(name, whole[..., position])

    # A column of text is a label.
    positions = [at for at, name in enumerate(names) if name and (is_stan or np.isfinite(whole[..., at]).any())]
    positions.sort(key=lambda at: not is_listed(at))
    values = whole[..., positions]
    shape = (*values.shape[:2], -1)
    found = Posterior(
        draws.samples.reshape(shape),
        draws.scores.reshape(shape),
        _labels(draws._names, draws._unordered) if is_stan else draws._names,
        values,
        [names[at] for at in positions],
        draws.divergences,
        is_plain_table=not is_stan,
        listed=sum(map(is_listed, positions)),
    )
    if not draws._is_unconstrained or draws._outputs:
        return replace(found, names=list(map(bracketed, found.names))) if is_stan else found
    notes = (UNCONSTRAINED, *[UNORDERED.format(", ".join(draws._unordered))] * bool(draws._unordered))
    return replace(found, names=_labels(found.names, draws._unordered), notes=notes, is_unconstrained=True)


def _labels(names: Names, unordered: tuple[str, ...]) -> list[str]:
    labels, counts = [], Counter[str]()
    for name in names or ():
        counts[variable := INDICES.sub("", name)] += 1
        labels.append(f"{variable}#{counts[variable]}" if variable in unordered else bracketed(name))
    return labels
