"""The one state that a condition on the initial states allows."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np

from adaptvr._base.typing import Array
from adaptvr._model_files.network import Variable
from adaptvr._model_files.places import Place, shown
from adaptvr._model_files.terms import Term, Terms

MOST_ENTRIES = 2_000_000  # of the states that are tried, times the terms that each needs


def only_state(
    terms: Terms, variables: Sequence[Variable], free: Iterable[int], condition: Term, place: Place
) -> tuple[Variable, ...]:
    """The variables, with initial values for the `free` columns. The others keep theirs."""
    values = [np.array([own.initial]) for own in variables]
    alone: dict[int, list[Term]] = {column: [] for column in free}
    for part in terms.parts("&", condition):
        if len(columns := terms.columns([part])) == 1 and (column := columns.pop()) in alone:
            alone[column].append(part)
    for column, parts in alone.items():
        values[column] = _allowed(terms, variables[column], column, terms.joined("&", parts))
    most = max(MOST_ENTRIES // (len(variables) + len(terms.below([condition]))), 1)
    states = np.array(list(itertools.islice(itertools.product(*values), most)), np.int64).reshape(-1, len(variables))
    states = states[terms.evaluated([condition], states)[:, 0] != 0]
    remedy = "Give each variable one initial value."
    if len(states) > 1:
        free_name = shown(variables[int(np.argmax(states[0] != states[1]))].name)
        raise place.error(
            f"The model has several initial states, which differ in {free_name}, and only one is supported. {remedy}"
        )
    if math.prod(map(len, values)) > most:
        raise place.error(f"The model may have several initial states, and only one is supported. {remedy}")
    if len(states) == 0:
        raise place.error(f"No initial state meets this condition. {remedy}")
    return tuple(own._replace(initial=value) for own, value in zip(variables, states[0].tolist(), strict=True))


def _allowed(terms: Terms, variable: Variable, column: int, condition: Term) -> Array:
    """In a wide range, only values near the ends and the condition's constants are tried. Two of them say "several"."""
    constants = [value for own in terms.below([condition]) if (value := terms.value(own)) is not None]
    centres = [variable.low, variable.high, 0, *(round(own) for own in constants[:50] if abs(own) < 2**53)]
    tried = np.unique((np.array(centres)[:, None] + np.arange(-256, 257)).clip(variable.low, variable.high))
    states = np.broadcast_to(tried[:, None], (len(tried), column + 1))
    return tried[terms.evaluated([condition], states)[:, 0] != 0]
