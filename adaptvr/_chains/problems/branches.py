"""The possible next steps from a batch of states.

A branch is one transition of positive probability. States have different numbers of them, so they are stored like the
rows of a compressed sparse row (CSR) matrix. Most of this folder works on flat arrays with one entry for each branch:
`spread` goes from states to branches, and `sum` goes back.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from adaptvr._base.compile import compiled
from adaptvr._base.typing import Array


@dataclass(frozen=True)
class Branches:
    """Transitions of positive probability, in compressed rows: one row a state, and no row empty."""

    offsets: Array  # State i owns the branches offsets[i]:offsets[i + 1].
    probabilities: Array
    costs: Array
    stops: Array  # This is true where the branch ends the path.
    kinds: Array  # This says which of the model's jumps each branch is.

    @classmethod
    def join(cls, parts: list[Branches]) -> Branches:
        counts = np.concatenate([part.counts for part in parts])
        columns = (np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)[1:])
        return cls(offsets_of(counts), *columns)

    @cached_property
    def counts(self) -> Array:
        return self.offsets[1:] - self.offsets[:-1]

    @property
    def owners(self) -> Array:
        """The row of each branch."""
        return self.spread(np.arange(len(self.counts)))

    @property
    def can_pay(self) -> Array:
        """Which branches do not stop unpaid."""
        return ~self.stops | (self.costs != 0)

    @property
    def worth_searching(self) -> Array:
        """Those that can pay, or all of a row in which none can, as a path must take one."""
        can_pay = self.can_pay
        return can_pay | self.spread(self.sum(can_pay) == 0)

    def successor_rows(self, taken: Array) -> Array:
        """Where these branches' successors lie among those of all that go on. It means nothing for one that stops."""
        return np.cumsum(~self.stops)[taken] - 1

    def spread(self, per_state: Array) -> Array:
        """Repeat each state's entry for each of its branches."""
        return np.repeat(per_state, self.counts, axis=0)

    def sum(self, per_branch: Array) -> Array:
        """Add up the entries of each state's branches."""
        return np.add.reduceat(per_branch, self.offsets[:-1])

    def log_sum(self, log_terms: Array) -> Array:
        """log Σ exp over each row; -inf for a row of zeros."""
        return _log_sums(self.offsets, log_terms)

    def fill(self, per_successor: Array, at_stops: float) -> Array:
        """One entry for each branch: its successor's if the path goes on, and `at_stops` if not."""
        values = np.full(len(self.stops), at_stops, dtype=per_successor.dtype)
        values[~self.stops] = per_successor
        return values

    def rows(self, chosen: Array) -> tuple[Branches, Array]:
        """The branches of some rows, and their positions here."""
        offsets, positions = select_rows(self.offsets, chosen)
        return Branches(offsets, *(getattr(self, f.name)[positions] for f in fields(self)[1:])), positions


def offsets_of(counts: Array) -> Array:
    offsets = np.zeros(len(counts) + 1, dtype=np.int64)
    np.cumsum(counts, out=offsets[1:])
    return offsets


def select_rows(offsets: Array, chosen: Array) -> tuple[Array, Array]:
    """Offsets of the chosen compressed rows laid end to end, and the positions of their entries."""
    counts = offsets[chosen + 1] - offsets[chosen]
    selected = offsets_of(counts)
    return selected, np.arange(selected[-1]) + np.repeat(offsets[chosen] - selected[:-1], counts)


@compiled
def _log_sums(offsets: Array, log_terms: Array) -> Array:
    sums = np.empty(len(offsets) - 1)
    for row in range(len(sums)):
        largest = -np.inf
        for branch in range(offsets[row], offsets[row + 1]):
            largest = max(largest, log_terms[branch])
        total = 0.0
        for branch in range(offsets[row], offsets[row + 1]):
            if log_terms[branch] > largest - 40.0:  # Smaller terms are lost to rounding.
                total += np.exp(log_terms[branch] - largest)
        sums[row] = largest + np.log(total)
    return sums


@compiled
def drawn_rows(offsets: Array, weights: Array, draws: Array, evened: int) -> Array:
    """An entry of each row, in proportion to `weights` that sum to 1; but in the first `evened` rows, all alike."""
    taken = offsets[:-1].copy()
    for row in range(len(draws)):
        left, last = draws[row], offsets[row + 1] - 1
        if row < evened:
            taken[row] += int(left * (last + 1 - taken[row]))
            continue
        while taken[row] < last and left >= weights[taken[row]]:
            left -= weights[taken[row]]
            taken[row] += 1
    return taken
