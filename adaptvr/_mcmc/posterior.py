"""What a summary needs from a fit, whichever sampler made it."""

from __future__ import annotations

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from adaptvr._base.typing import Array
from adaptvr._mcmc.stan_files import bracketed


@dataclass(frozen=True)
class Posterior:
    """Arrays of shape (chains, draws, columns)."""

    samples: Array  # These are on the sampler's scale, as are the scores.
    scores: Array
    coordinates: Sequence[str]
    values: Array
    names: Sequence[str]
    divergences: int | None = None
    notes: tuple[str, ...] = ()
    is_unconstrained: bool = False  # If so, the values too are on the sampler's scale.
    is_plain_table: bool = False
    listed: int | None = None  # So many of the values are summarised by default. The rest are the sampler's own.

    def only(self, wanted: str | Sequence[str] | None) -> Posterior:
        """The quantities with these names, or the entries of the variables with these names."""
        places: dict[str, list[int]] = {}
        for column, name in enumerate(self.names):
            for key in {name, name.partition("[")[0], re.split(r"[\[#:]|\.(?:real|imag)$", name)[0]}:
                places.setdefault(key, []).append(column)
        columns = [] if wanted is not None else list(range(len(self.names)))[: self.listed]
        for name in [wanted] if isinstance(wanted, str) else () if wanted is None else wanted:
            keys = [key for key in (name, bracketed(str(name)), str(name).replace(", ", ",")) if key in places]
            if not keys:
                known = list(dict.fromkeys(own.partition("[")[0] for own in self.names))
                shown = ", ".join(repr(own[:40]) for own in known[:20]) + ", …" * (len(known) > 20)
                raise ValueError(
                    f"The fit has no quantity named {name!r}. It has {shown}. {' '.join(self.notes)}".strip()
                )
            columns += places[keys[0]]
        if not (columns := list(dict.fromkeys(columns))):
            raise ValueError("There are no quantities to summarise. Name some, or leave out `quantities`.")
        values = self.values if columns == list(range(len(self.names))) else self.values[..., columns]
        return replace(self, values=values, names=[self.names[column] for column in columns], listed=None)


def flattened(
    variables: Mapping[str, Any], labels: Mapping[str, Sequence[Any]] | None = None
) -> tuple[Array, list[str]]:
    """A column and a name for each entry of arrays (chains, draws, ...). `labels` may have those of an array's axes."""
    parts, names = [], list[str]()
    for variable, array in variables.items():
        axes = (labels or {}).get(variable) or [range(size) for size in array.shape[2:]]
        entries = itertools.product(*axes)
        names += [f"{variable}[{','.join(map(str, entry))}]" if entry else str(variable) for entry in entries]
        parts.append(np.asarray(array, dtype=float).reshape(*array.shape[:2], -1))
    return np.concatenate(parts, axis=2), names
