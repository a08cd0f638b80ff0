"""Which columns of a plain table are coordinates, which are their scores, and which only keep the books."""

from __future__ import annotations

import difflib
import re

import numpy as np

from adaptvr._base.typing import Array
from adaptvr._mcmc.csv_table import SCORE_WORDS, CsvTable
from adaptvr._stein.polynomials import monomials

NAMED_AFTER = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"(?:{SCORE_WORDS})[_. (\[]?(.+?)[)\]]?",
        rf"(?:{SCORE_WORDS})[_. ]?(.+)",
        r"(?:score|grad)(.+)",
        rf"(.+)[_. ](?:{SCORE_WORDS})",
        r"[gs]_(.+)",
    )
]
CLEARLY_A_SCORE = re.compile(rf"(?:{SCORE_WORDS})[_. (\[](.+?)[)\]]?|(.+)[_. ](?:{SCORE_WORDS})", re.IGNORECASE)
NUMBERED = re.compile(r"(.*?)[_. \[]*(\d*)\]?")
CHAIN = re.compile(r"[._]*chains?([_. -]?(id|idx|index|label|name|no|nr|num|number))?[._]*", re.IGNORECASE)
DIVERGENT = re.compile(r"(n_|is_)?diverg(ent|ing|ence)_*", re.IGNORECASE)
DRAW = re.compile(r"[._]?(draw|iter|iteration)([_. ]?(id|index|no|number))?_*", re.IGNORECASE)
WARM_UP = re.compile(r"(is_)?(warm_?up|tune|tuning|burn_?in)_*", re.IGNORECASE)
COUNTER = re.compile(r"\.?(sample|step|row|index|id)([_. ]?(id|index|no|number))?|unnamed: \d+", re.IGNORECASE)
OF_SAMPLER = re.compile(r"|.*__|lp|log_?(p|prob|density|posterior)", re.IGNORECASE)
BY_HAND = "pass `samples=[...]` and `scores=[...]`"


def keeps_books(name: str, values: Array | None = None) -> bool:
    """Whether a column is about the sampler, and not a quantity. A counter or a flag must have whole `values`."""
    if CHAIN.fullmatch(name) or OF_SAMPLER.fullmatch(name):
        return True
    is_named = any(pattern.fullmatch(name) for pattern in (DIVERGENT, DRAW, WARM_UP, COUNTER))
    return is_named and (values is None or _is_whole(values))


def whole_column(table: CsvTable, pattern: re.Pattern[str]) -> Array | None:
    """The first column of whole numbers whose name has this pattern."""
    positions = [position for position, name in enumerate(table.names) if pattern.fullmatch(name)]
    return next((own for own in table.numbers(positions, finite=False).T if _is_whole(own)), None)


def _is_whole(values: Array) -> bool:
    return bool((values == np.round(values)).all())


def paired(table: CsvTable) -> dict[str, str]:
    """Map each coordinate's column to its score's, going by their names. A coordinate left without one is an error."""
    names = [name for name in table.names if name]
    pairs = _named_after(names) or _numbered_alike(names)
    used = {*pairs, *pairs.values(), "energy"}
    others = [name for name in names if name not in used and not keeps_books(name)] if pairs else []
    orphans = {name: match[1] or match[2] for name in others if (match := CLEARLY_A_SCORE.fullmatch(name))}
    for orphan, stem in orphans.items():
        for close in difflib.get_close_matches(stem, [name for name in others if name not in orphans], 1):
            raise ValueError(
                f"In {table.file}, {orphan!r} is the score of no column, and {close!r} has no score. If they belong "
                f"together, rename the first 'score_{close}'. Otherwise {BY_HAND}."
            )
    # Coordinates come before the scores, and other quantities either come after or are functions of them.
    first_score = min(map(names.index, pairs.values()), default=0)
    if early := [name for name in others if names.index(name) < first_score]:
        points = table.numbers([table.position(name) for name in pairs])
        values = table.numbers([table.names.index(name) for name in early], finite=False)
        for name in np.array(early)[~_are_derived(points, values)].tolist():
            raise ValueError(
                f"In {table.file}, {name!r} stands among the coordinates, but has no score. Add the column "
                f"'score_{name}'. If it is not a coordinate, move it after the scores, or {BY_HAND}."
            )
    return {name: pairs[name] for name in sorted(pairs, key=names.index)}


def _named_after(names: list[str]) -> dict[str, str]:
    known, pairs = {name.casefold(): name for name in names} | {name: name for name in names}, dict[str, str]()
    # Suffixes and the short prefixes could mean other things, so they get only the columns that are left.
    for patterns in (NAMED_AFTER[:3], NAMED_AFTER[3:4], NAMED_AFTER[4:]):
        stems = [(match[1], name) for name in names for pattern in patterns if (match := pattern.fullmatch(name))]
        used = {*pairs, *pairs.values()}
        found = {own: name for stem, name in stems if (own := known.get(stem) or known.get(stem.casefold()))}
        pairs |= {own: name for own, name in found.items() if not {own, name} & used}
    return pairs


def _numbered_alike(names: list[str]) -> dict[str, str]:
    groups: dict[str, dict[str, str]] = {}
    for match in filter(None, map(NUMBERED.fullmatch, names)):
        groups.setdefault(match[1], {})[match[2]] = match[0]
    scores = [group for stem, group in groups.items() if re.fullmatch(f"{SCORE_WORDS}|g|s", stem, re.IGNORECASE)]
    if len(scores) != 1:
        return {}
    others = [group for group in groups.values() if group is not scores[0] and group.keys() >= scores[0].keys()]
    others = [group for group in others if group.keys() == scores[0].keys()] or others
    return {others[0][number]: name for number, name in scores[0].items()} if len(others) == 1 else {}


def _are_derived(points: Array, values: Array) -> Array:
    """Whether each column of values cannot be a coordinate: it is text, whole numbers, or a function of the points."""
    points, values = points[:2000], values[:2000]
    found = ~np.isfinite(values).all(axis=0) | (values == np.round(values)).all(axis=0) | (np.ptp(values, axis=0) == 0)
    values = np.where(found, 0, values)
    ranks, own_ranks = (np.argsort(np.argsort(own, axis=0, kind="stable"), axis=0) for own in (points, values))
    is_monotone = np.abs(np.corrcoef(own_ranks.T, ranks.T)[: values.shape[1], values.shape[1] :]).max(axis=1) > 0.9999
    standard = (points - points.mean(axis=0)) / np.maximum(points.std(axis=0), 1e-300)
    powers = np.hstack([standard**power for power in range(4)])
    left = [values.var(axis=0)]
    for degree in (1, 2, 3):
        if (factors := monomials(points.shape[1], degree, most=min(len(points) / 4, 500))) is not None:
            columns = np.column_stack([np.ones(len(points)), powers[:, factors].prod(axis=2)])
            left.append(np.square(values - columns @ np.linalg.lstsq(columns, values)[0]).mean(axis=0))
    # A coordinate may be well correlated with the others, so a linear relation counts only if it is exact.
    return found | is_monotone | (left[-1] < 1e-6 * left[0]) | (left[-1] < left[min(1, len(left) - 1)] / 2)
